"""The new fleet file: the old one's text, comments and all, with the surveyed values put in."""

from __future__ import annotations

import copy
import io
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups.poses import to_xyz_rpy
from lie_ekf_tools.inspection.draft import STAND_IN_POSE
from lie_ekf_tools.survey.result import Quantity, Result

_DIGITS, _TOLERANCE_DIGITS = 6, 2
_LARGEST_TOLERANCE = {"angle": 0.25, "delay": 1.0}  # that a fleet file may have
_LARGEST_OTHER, _LARGEST_IN_WORLD = 0.2, 0.5


class FleetText:
    """Parsed before the survey starts, so that a file that can't be edited costs no waiting."""

    def __init__(self, text: str) -> None:
        self._yaml = YAML()
        self._yaml.preserve_quotes, self._yaml.width = True, 10_000
        if indent := re.search(r"^ +(?=[^\s#])", text, re.M):
            self._yaml.indent(mapping=max(len(indent.group()), 2))
        text, self.stand_ins = re.subn(rf"(?m)^ *{re.escape(STAND_IN_POSE)}$\n?", "", text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of forms that the fleet file allows
                self._root = next(root for root in self._yaml.load_all(text) if root is not None)
        except YAMLError as error:
            raise InputError(f"the fleet file can't be edited with its comments: {error}") from None

    def surveyed(self, result: Result) -> str:
        root = self._root
        markers, robots = _own(root, "markers"), _own(root, "robots")
        for key in list(markers):
            marker = result.markers.get(int(float(key)))
            if marker and any(quantity.revealed.any() for quantity in marker.quantities.values()):
                entry, new = _own(markers, key), int(float(key)) in result.fleet.unplaced_markers
                _put(entry, _placement(marker.T_parent_marker))
                longest = _LARGEST_OTHER if marker.robot else _LARGEST_IN_WORLD
                _put_tolerances(entry, marker.quantities, longest, every=new)
        for sensor in result.sensors:
            if any(quantity.revealed.any() for quantity in sensor.quantities.values()):
                robot = _own(robots, next(k for k in robots if _name(k) == sensor.robot.lower()))
                if sensor.key == "cameras":
                    entry = self._camera(robot, result.fleet.robots[sensor.robot], sensor.topic)
                else:
                    entry = _own(robot, sensor.key)
                for key, value in sensor.settings.items():
                    _put_setting(entry, key, value)
                _put_tolerances(entry, sensor.quantities, _LARGEST_OTHER, every=False)
        text = io.StringIO()
        self._yaml.dump(root, text)
        return text.getvalue()

    def _camera(self, entry: CommentedMap, robot: Robot, topic: str) -> CommentedMap:
        """A robot's list replaces that of `defaults` whole, so it starts as a copy of it."""
        if "cameras" not in entry:
            shared = self._root["defaults"]["cameras"]
            _put(entry, {"cameras": CommentedSeq(map(_uncommented, shared))})
        index = next(i for i, c in enumerate(robot.cameras) if c.enabled and c.topic == topic)
        camera: CommentedMap = _own(_own(entry, "cameras"), index)
        if not _ends_in_comment(camera) and index not in entry["cameras"].ca.items:
            camera.fa.set_block_style()  # One line would be too long.
        return camera


def _own(parent: Any, key: Any) -> Any:
    """`parent[key]` as a copy, since an alias may share it; made if there is none."""
    shared = parent[key] if isinstance(parent, list) else parent.get(key)
    own: Any
    if shared is None:
        own = CommentedMap()
    elif isinstance(shared, list):
        own = CommentedSeq(shared)
    else:
        own = CommentedMap(shared.items())
    if shared is not None:
        if shared and shared.fa.flow_style():
            _flow(own)
        setattr(own, shared.ca.attrib, copy.deepcopy(shared.ca))
    if isinstance(parent, list):
        parent[key] = own
    else:
        _put(parent, {key: own})
    return own


def _put(entry: CommentedMap, values: Mapping[Any, Any]) -> None:
    """New keys go in before the last, which holds the comments and blank lines that follow it."""
    for key, value in values.items():
        if key in entry:
            _keep_comments(entry, key, value)
            entry[key] = value
        elif entry.fa.flow_style() or not _ends_in_comment(entry):
            entry[key] = value
        else:
            entry.insert(len(entry) - 1, key, value)


def _keep_comments(entry: CommentedMap, key: Any, value: Any) -> None:
    """Those inside a list that is replaced, as `- 0.3  # measured twice`, stay in it."""
    old = entry[key]
    if isinstance(old, CommentedSeq) and isinstance(value, CommentedSeq) and len(old) == len(value):
        if not old.fa.flow_style():
            value.fa.set_block_style()
        setattr(value, old.ca.attrib, copy.deepcopy(old.ca))


def _ends_in_comment(node: Any) -> bool:
    if not (isinstance(node, CommentedMap | CommentedSeq) and node):
        return False
    last = list(node)[-1] if isinstance(node, dict) else len(node) - 1
    return last in node.ca.items or _ends_in_comment(node[last])


def _uncommented(node: Any) -> Any:
    if not isinstance(node, dict | list):
        return node
    if isinstance(node, list):
        return _flow(CommentedSeq(map(_uncommented, node)))
    bare = CommentedMap((key, _uncommented(value)) for key, value in node.items())
    return _flow(bare) if "topic" not in node else bare


def _put_tolerances(
    entry: CommentedMap, quantities: Mapping[str, Quantity], longest: float, every: bool
) -> None:
    if isinstance(entry.get("tolerances"), str):  # `exact`, of a marker that was elsewhere
        entry["tolerances"], every = None, True
    own = _own(entry, "tolerances")
    if not own:
        _flow(own)
    for name, quantity in quantities.items():
        if every or quantity.revealed.any():
            limited = np.minimum(quantity.tolerance, _LARGEST_TOLERANCE.get(name, longest))
            values = [*map(_rounded, limited, quantity.revealed)]
            _put(own, {name: _numbers(values) if len(values) == 3 else max(values)})


def _rounded(tolerance: float, revealed: bool) -> float:
    """Upwards, to a few digits; one that is kept stays as it was."""
    if not revealed or not tolerance:
        return round(float(tolerance), _DIGITS)
    digits = _TOLERANCE_DIGITS - 1 - math.floor(math.log10(tolerance))
    return float(math.ceil(round(tolerance * 10**digits, _DIGITS)) / 10**digits)


def _put_setting(entry: CommentedMap, key: str, value: Any) -> None:
    if key == "mount":
        mount = _own(entry, key)
        _put(mount or _flow(mount), _placement(value))
    else:
        _put(entry, {key: _numbers(value) if np.ndim(value) else round(float(value), _DIGITS)})


def _placement(T: Array) -> dict[str, CommentedSeq]:
    xyz, rpy = to_xyz_rpy(T)
    return {"xyz": _numbers(xyz), "rpy": _numbers(rpy)}


def _numbers(values: Any) -> CommentedSeq:
    return _flow(CommentedSeq(round(float(value), _DIGITS) + 0.0 for value in values))


def _flow(node: Any) -> Any:
    node.fa.set_flow_style()
    return node


def _name(key: Any) -> str:
    """YAML takes a robot called `true` for a flag; names differ in more than case."""
    return "null" if key is None else str(key).strip().lower()
