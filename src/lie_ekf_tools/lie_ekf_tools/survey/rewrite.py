"""The new fleet file: the old one's text, comments and all, with the surveyed values put in."""

from __future__ import annotations

import copy
import io
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups.poses import to_xyz_rpy
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_tools.inspection.draft import STAND_IN_POSE
from lie_ekf_tools.survey.result import Quantity, Result, SurveyedSensor

_DIGITS, _TOLERANCE_DIGITS = 6, 2
_LARGEST_TOLERANCE = {"angle": 0.25, "delay": 1.0}  # that a fleet file may have
_LARGEST_OTHER, LARGEST_IN_WORLD = 0.2, 0.5
_STATION_SIGMAS = {"position_sigma": 0.001, "angle_sigma": 0.001}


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
        markers: Any
        anchors: Any
        markers, robots = _own(root, "markers") if result.markers else (), _own(root, "robots")
        if result.datum is not None and result.fleet.datum is None:
            given = {k: v for k, v in asdict(result.datum).items() if k != "yaw" and v is not None}
            _put(root, {"datum": _flow(CommentedMap(given))})
        anchors = _own(root, "anchors") if result.anchors else ()
        for key in list(anchors):
            anchor = result.anchors.get(str(key).strip().lstrip("/"))
            if anchor and anchor.quantities["position"].revealed.any():
                entry = _own(anchors, key)
                _put(entry or _flow(entry), {"xyz": _numbers(anchor.T_parent_marker[:3, 3])})
        for key in list(markers):
            marker = result.markers.get(int(float(key)))
            if marker and any(quantity.revealed.any() for quantity in marker.quantities.values()):
                entry, new = _own(markers, key), int(float(key)) in result.fleet.unplaced_markers
                _put(entry, _placement(marker.T_parent_marker))
                longest = _LARGEST_OTHER if marker.robot else LARGEST_IN_WORLD
                _put_tolerances(entry, marker.quantities, longest, every=new)
        for sensor in result.sensors:
            quantities = {key: q for key, q in sensor.quantities.items() if q.unit is None}
            revealed = any(quantity.revealed.any() for quantity in quantities.values())
            if sensor.settings or revealed:
                robot = _own(robots, next(k for k in robots if _name(k) == sensor.robot.lower()))
                if sensor.key in ("imu", "odometry"):
                    entry = _own(robot, sensor.key)
                else:
                    entry = self._listed(robot, result.fleet.robots[sensor.robot], sensor)
                for key, value in sensor.settings.items():
                    _put_setting(entry, key, value)
                if revealed:
                    _put_tolerances(entry, quantities, _LARGEST_OTHER, every=False)
                if (T_map_base := result.stations.get(sensor.robot)) is not None:
                    pose = _own(robot, "initial_pose")  # The camera's tolerances hold its error.
                    _put(pose or _flow(pose), {**_placement(T_map_base), **_STATION_SIGMAS})
        text = io.StringIO()
        self._yaml.dump(root, text)
        return text.getvalue()

    def _listed(self, entry: CommentedMap, robot: Robot, sensor: SurveyedSensor) -> CommentedMap:
        """A robot's list replaces that of `defaults` whole, so it starts as a copy of it."""
        if (key := sensor.key) not in entry:
            _put(entry, {key: CommentedSeq(map(_uncommented, self._root["defaults"][key]))})
        listed = (settings for kind, settings in sources_of(robot) if kind.key == key)
        index = next(i for i, s in enumerate(listed) if s.enabled and s.topic == sensor.topic)
        own: CommentedMap = _own(_own(entry, key), index)
        if not _ends_in_comment(own) and index not in entry[key].ca.items:
            own.fa.set_block_style()  # One line would be too long.
        return own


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
