"""What a survey found, in the fleet file's terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.geodesy import Datum
from lie_ekf_tools.evaluation import Trajectory
from lie_ekf_tools.replay.findings import Finding


@dataclass(frozen=True)
class Quantity:
    """One key of `tolerances`, by axis: the change, its own sigma, and the tolerance to write."""

    change: Array
    sigma: Array
    tolerance: Array
    revealed: Array
    surprising: Array
    unit: str | None = None
    """Of a source's own calibration, which has no tolerance in the fleet file."""


@dataclass(frozen=True)
class Residuals:
    """How many sightings there were, and the RMS miss of each accepted one's corners.

    For any other source, `pixels` holds the miss of each accepted sample, in the source's units.
    """

    count: int
    pixels: Array


@dataclass(frozen=True)
class SurveyedMarker:
    T_parent_marker: Array
    robot: str | None
    quantities: dict[str, Quantity]
    residuals: Residuals


@dataclass(frozen=True)
class SurveyedSensor:
    """`key` is imu, odometry or a source's, and `settings` are the keys that change under it."""

    robot: str
    key: str
    topic: str
    settings: dict[str, Any]
    quantities: dict[str, Quantity]
    residuals: Residuals | None = None


@dataclass(frozen=True)
class Result:
    """`trajectories` go by robot and drive. Markers that could not be measured are left out.

    `stations` has T_map_base for each robot that is only a fixed camera.
    """

    fleet: Fleet
    drives: list[str]
    duration: float
    markers: dict[int, SurveyedMarker]
    sensors: list[SurveyedSensor]
    trajectories: dict[tuple[str, int], Trajectory]
    findings: list[Finding]
    anchors: dict[str, SurveyedMarker]
    stations: dict[str, Array]
    datum: Datum | None
