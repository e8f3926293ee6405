"""A pose source's input: motion capture, AMCL, or anything else that gives a world pose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import PoseSource
from lie_ekf_core.localizer.inputs.checks import (
    body_covariance,
    check_world_frame,
    checked_covariance,
    checked_pose,
)
from lie_ekf_core.localizer.inputs.clocks import Lateness, Now
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import PoseSample
from lie_ekf_core.results import Reason


class SeenPose(NamedTuple):
    """A checked pose, with the covariance of its right perturbation."""

    stamp: float
    origin: PoseInput
    T_map_sensor: Array
    covariance: Array


class PoseInput:
    """Checks poses. They are the base's, unless the source has a mount."""

    def __init__(self, settings: PoseSource, world: str, source: Source, max_delay: float) -> None:
        self.source = source
        mount = settings.T_base_sensor
        self.T_base_sensor = np.eye(4) if mount is None else mount
        self._settings = settings
        self._world = world
        self._lateness = Lateness(source, max_delay)
        self._variances = (settings.position_sigma**2,) * 3 + (settings.angle_sigma**2,) * 3
        self._last = -math.inf

    def read(self, sample: PoseSample, now: Now) -> list[SeenPose]:
        """The pose, unless it has had its verdict."""
        check_world_frame(sample.frame, self._world)
        T_map_sensor = checked_pose(sample.pose)
        covariance = checked_covariance(sample.covariance, self._variances)
        stamp = sample.stamp + self._settings.time_offset
        fault = self._lateness.fault(stamp, now)
        if fault is None and stamp <= self._last:
            fault = Reason.REPEATED if stamp == self._last else Reason.TOO_LATE
        if fault is not None:
            self.source.verdict(stamp, fault)
            return []
        self._last = stamp
        return [SeenPose(stamp, self, T_map_sensor, body_covariance(T_map_sensor, covariance))]

    def forget(self) -> None:
        """Time has jumped back."""
        self._last = -math.inf
