"""Changes to a fleet file: as lines to paste, and as the fleet that results."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from lie_ekf_core.fleet import Fleet, MarkerTolerances, Robot, UnplacedMarker
from lie_ekf_core.groups.poses import from_xyz_rpy, to_xyz_rpy
from lie_ekf_tools.diagnosis.unknowns import Part

__all__ = ["UNPLACE", "Edit", "edited", "lines"]

UNPLACE = "unplace"
"""The key of an edit that takes a marker's place away. Its value is the entry that is left."""

_LISTS = {"camera": "cameras", "pose": "pose_sources", "velocity": "velocity_sources"}


class Edit(NamedTuple):
    """`value` is as the file has it. A part of the kind "robot" is the robot's own entry."""

    part: Part
    key: str
    value: Any


def lines(edits: Iterable[Edit]) -> list[str]:
    """Each is YAML, with a comment that says where it goes."""
    parts = defaultdict(list)
    found = []
    for part, key, value in edits:
        if key == UNPLACE:
            found.append(f"{part.name}: {_yaml(value)}  # under markers, in place of its entry")
        else:
            parts[f"{key}: {_yaml(value)}"].append(_path(part))
    return [f"{text}  # under {', '.join(paths)}" for text, paths in parts.items()] + found


def _path(part: Part) -> str:
    if part.kind == "marker":
        return f"markers.{part.name}"
    if part.kind in _LISTS:
        return f"robots.{part.robot}.{_LISTS[part.kind]}[{part.name}]"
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
        else:
            name = str(edit.part.robot)
            fleet = replace(fleet, robots={**fleet.robots, name: _robot(fleet.robots[name], edit)})
    return fleet


def _robot(robot: Robot, edit: Edit) -> Robot:
    part, key, value = edit
    change: dict[str, Any] = {key: value}
    if key == "mount":
        change = {"T_base_sensor": from_xyz_rpy(value["xyz"], value["rpy"])}
    elif isinstance(value, list):
        change = {key: (*value, *[0.0] * (5 - len(value))) if key == "distortion" else (*value,)}
    if part.kind in _LISTS:
        sensors = getattr(robot, _LISTS[part.kind])
        changed = tuple(replace(s, **change) if s.topic == part.name else s for s in sensors)
        change = {_LISTS[part.kind]: changed}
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
