"""Changes to a fleet file: as lines to paste, and as the fleet that results."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, MarkerTolerances, Robot, Sensor, UnplacedMarker
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.groups.poses import from_xyz_rpy, to_xyz_rpy
from lie_ekf_core.sources.registry import BY_KIND, sources_of

UNPLACE = "unplace"
"""The key of an edit that takes a marker's place away. Its value is the entry that is left."""

ONLY_SIGN = 0.03
"""A factor this near to -1 is a sign, and the rest is left to the filter."""


class Part(NamedTuple):
    """A robot's imu, odometry or source of any kind, named by its topic; or a marker, by id."""

    kind: str
    name: str | int
    robot: str | None

    @property
    def is_base(self) -> bool:
        return self.kind in ("imu", "odometry")


SITE = Part("site", "", None)


class Edit(NamedTuple):
    """`value` is as the file has it. A part of the kind "robot" is the robot's own entry."""

    part: Part
    key: str
    value: Any


class Remedy(NamedTuple):
    """`name` is the correction's. Unless `whole`, more than the fleet file needs mending."""

    name: str
    parts: tuple[Part, ...]
    words: str
    edits: tuple[Edit, ...]
    whole: bool = True


def parts_of(robot: Robot) -> dict[Part, Sensor]:
    """Its sensors that are enabled."""
    sources = ((source.kind, settings) for source, settings in sources_of(robot))
    sensors = (("imu", robot.imu), ("odometry", robot.odometry), *sources)
    return {Part(kind, each.topic, robot.name): each for kind, each in sensors if each.enabled}


def settings_of(fleet: Fleet, part: Part) -> Any:
    if part.kind == "marker":
        return fleet.markers[int(part.name)]
    return parts_of(fleet.robots[str(part.robot)])[part]


def placement(T: Array) -> dict[str, list[float]]:
    xyz, rpy = to_xyz_rpy(T.round(9))
    return {"xyz": rounded(xyz, 3), "rpy": rounded(rpy, 4)}


def rounded(values: Iterable[float], decimals: int) -> list[float]:
    return [round(float(value), decimals) + 0.0 for value in values]


def digits(factor: float) -> float:
    if abs(factor + 1) < ONLY_SIGN:
        return -1
    return float(f"{factor:.4g}" if abs(factor) >= 1 else f"{factor:.3g}")


def times(factor: float, what: str) -> str:
    if abs(factor + 1) < ONLY_SIGN:
        return f"the {what} with the wrong sign"
    return f"{abs(factor):.2f} times the true {what}" + ", with the wrong sign" * bool(factor < 0)


def lines(edits: Iterable[Edit]) -> list[str]:
    """Each is YAML, with a comment that says where it goes."""
    parts = defaultdict(list)
    found = []
    for part, key, value in edits:
        if key == UNPLACE:
            found.append(f"{part.name}: {_yaml(value)}  # under markers, in place of its entry")
        elif part is SITE:
            found.append(f"{key}: {_yaml(value)}  # at the top of the file")
        else:
            parts[f"{key}: {_yaml(value)}"].append(_path(part))
    return [f"{text}  # under {', '.join(paths)}" for text, paths in parts.items()] + found


def _path(part: Part) -> str:
    if part.kind == "marker":
        return f"markers.{part.name}"
    if part.kind in BY_KIND:
        return f"robots.{part.robot}.{BY_KIND[part.kind].key}[{part.name}]"
    return f"robots.{part.robot}" + f".{part.kind}" * (part.kind != "robot")


def _yaml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    plain = isinstance(value, str) and value.replace("/", "").isidentifier()
    return str(value) if plain else json.dumps(value)


def edited(fleet: Fleet, edits: Iterable[Edit]) -> Fleet:
    for edit in edits:
        if edit.part.kind == "marker":
            fleet = _with_marker(fleet, edit)
        elif edit.part is SITE:
            fleet = replace(fleet, datum=Datum(**edit.value))
        else:
            name = str(edit.part.robot)
            fleet = replace(fleet, robots={**fleet.robots, name: _robot(fleet.robots[name], edit)})
    return fleet


def _robot(robot: Robot, edit: Edit) -> Robot:
    part, key, value = edit
    change: dict[str, Any] = {key: value}
    if key in ("mount", "origin"):
        change = {key.replace("mount", "T_base_sensor"): from_xyz_rpy(value["xyz"], value["rpy"])}
    elif isinstance(value, list):
        change = {key: (*value, *[0.0] * (5 - len(value))) if key == "distortion" else (*value,)}
    if part.kind in BY_KIND:
        key, others = BY_KIND[part.kind].key, robot.other_sources
        sensors = others[key] if key in others else getattr(robot, key)
        changed = tuple(replace(s, **change) if s.topic == part.name else s for s in sensors)
        change = {"other_sources": {**others, key: changed}} if key in others else {key: changed}
    elif part.kind != "robot":
        change = {part.kind: replace(getattr(robot, part.kind), **change)}
    return replace(robot, **change)


def _with_marker(fleet: Fleet, edit: Edit) -> Fleet:
    (_, name, robot), key, value = edit
    number, markers = int(name), dict(fleet.markers)
    if (marker := markers.pop(number, None)) is None:
        return fleet
    if key == UNPLACE:
        unplaced = {
            **fleet.unplaced_markers,
            number: UnplacedMarker(size=value["size"], robot=robot),
        }
        return replace(fleet, markers=markers, unplaced_markers=unplaced)
    if key == "size":
        marker = replace(marker, size=value)
    elif key == "tolerances":
        tolerances = MarkerTolerances(**{name: (each,) * 3 for name, each in value.items()})
        marker = replace(marker, tolerances=tolerances)
    else:
        xyz, rpy = to_xyz_rpy(marker.T_parent_marker)
        placement = (value, rpy) if key == "xyz" else (xyz, value)
        marker = replace(marker, T_parent_marker=from_xyz_rpy(*placement))
    return replace(fleet, markers={**fleet.markers, number: marker})
