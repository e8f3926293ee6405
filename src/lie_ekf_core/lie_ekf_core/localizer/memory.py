"""What a robot keeps from one process to the next, and the bytes that it is kept as."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Datum, Fleet
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.localizer.estimator.calibrations import Calibration, Calibrations, SiteValue
from lie_ekf_core.settings.fingerprint import fingerprint
from lie_ekf_core.sources.checks import Refusal, checked_covariance, checked_pose

VERSION = 1
# So many fixed markers and anchors tell one site from another.
_LANDMARKS = 16
# A survey moves a marker by less than this (m).
_SAME_PLACE = 0.25


class Circumstances(NamedTuple):
    """What only a node can know: ids of this boot, and of the publishers of the odometry and clock.

    `clock` is None for the system's.
    """

    boot: str = ""
    drivers: frozenset[str] = frozenset()
    clock: frozenset[str] | None = None


class World(NamedTuple):
    """The world frame's name, a fingerprint of the fleet file's datum, and a few landmarks."""

    frame: str
    datum: str
    landmarks: Mapping[str, tuple[float, ...]]

    @classmethod
    def of(cls, fleet: Fleet) -> World:
        """A fleet file's."""
        first = list(landmarks(fleet).items())[:_LANDMARKS]
        return cls(fleet.world_frame, fingerprint(fleet.datum), dict(first))

    def difference(self, fleet: Fleet) -> str | None:
        """Why a fleet file is of another world. Most sites call their frame "map"."""
        if self.frame != fleet.world_frame:
            return f"its frame is '{self.frame[:60]}', not '{fleet.world_frame}'"
        if self.datum != fingerprint(fleet.datum):
            return "the datum has changed"
        if self.has_moved(fleet):
            return "its markers and anchors are others, or stand elsewhere"
        return None

    def has_moved(self, fleet: Fleet) -> bool:
        """Whether half of the landmarks are elsewhere in a fleet file, or it has only others."""
        places = landmarks(fleet)
        moved = [
            math.dist(xyz, places[name]) > _SAME_PLACE
            for name, xyz in self.landmarks.items()
            if name in places
        ]
        return bool(self.landmarks and places) and 2 * sum(moved) >= len(moved)


def landmarks(fleet: Fleet) -> dict[str, tuple[float, ...]]:
    """Where each marker and anchor is that is fixed in the world."""
    return {
        f"marker {number}": tuple(marker.T_parent_marker[:3, 3].tolist())
        for number, marker in sorted(fleet.markers.items())
        if marker.robot is None
    } | {f"anchor {n}": a.xyz for n, a in sorted(fleet.anchors.items()) if a.robot is None}


class SavedPose(NamedTuple):
    """The covariance is in ROS order. `T_odom_base` is the driver's at that time, if it gives one.

    The robot went at `speed` (m/s) and turned at `rate` (rad/s). A `datum` is one from a first fix.
    """

    base_frame: str
    T_map_base: Array
    covariance: Array
    speed: float
    rate: float
    T_odom_base: Array | None
    datum: Datum | None


class Learning(NamedTuple):
    """Calibrations, with what they belong to, by topic: settings' fingerprints, and mounts."""

    calibrations: Calibrations
    settings: Mapping[str, str]
    mounts: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Memory:
    """One robot's pose, if it had one, and what it had learnt, at the `stamp`."""

    robot: str
    world: World
    circumstances: Circumstances
    stamp: float
    pose: SavedPose | None
    learning: Learning


def encode(memory: Memory) -> bytes:
    """As JSON with a checksum."""
    (boot, drivers, clock), pose = memory.circumstances, memory.pose
    (blocks, covariance, site), settings, mounts = memory.learning
    content: dict[str, Any] = {
        "version": VERSION,
        "robot": memory.robot,
        "world": memory.world._asdict(),
        "stamp": memory.stamp,
        "boot": boot,
        "drivers": sorted(drivers),
        "simulated_clock": None if clock is None else sorted(clock),
        "pose": None
        if pose is None
        else {
            "base_frame": pose.base_frame,
            "in_world": to_xyz_quat(pose.T_map_base),
            "covariance": _lower(pose.covariance),
            "speed": pose.speed,
            "rate": pose.rate,
            "in_odom": None if pose.T_odom_base is None else to_xyz_quat(pose.T_odom_base),
            "datum": pose.datum and asdict(pose.datum),
        },
        "calibrations": blocks,
        "covariance": _lower(covariance),
        "site": site,
        "settings": settings,
        "mounts": {topic: to_xyz_quat(T) for topic, T in mounts.items()},
    }
    return json.dumps(content | {"checksum": _checksum(content)}).encode() + b"\n"


def decode(data: bytes) -> Memory:
    """`InputError` says why the bytes are of no use."""
    try:
        content = json.loads(data)
        version, checksum = content["version"], content.pop("checksum", None)
        if version == VERSION and checksum == _checksum(content):
            return _memory(content)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, Refusal):
        version = VERSION
    if version != VERSION:
        raise InputError(f"it is of version {version!r:.20}, and this lie_ekf reads {VERSION}")
    raise InputError("it is damaged")


def _memory(content: Mapping[str, Any]) -> Memory:
    world, clock, pose = content["world"], content["simulated_clock"], content["pose"]
    blocks = tuple(Calibration(str(t), str(k), _numbers(v)) for t, k, v in content["calibrations"])
    site = tuple(
        SiteValue(str(topic), str(kind), _numbers(mean), _numbers(variances), float(stamp))
        for topic, kind, mean, variances, stamp in content["site"]
    )
    covariance = _whole(content["covariance"], sum(len(block.mean) for block in blocks))
    places = {name: _numbers((x, y, z)) for name, (x, y, z) in world["landmarks"].items()}
    mounts = {topic: checked_pose(each) for topic, each in content["mounts"].items()}
    return Memory(
        str(content["robot"]),
        World(str(world["frame"]), world["datum"], places),
        Circumstances(
            content["boot"],
            frozenset(content["drivers"]),
            None if clock is None else frozenset(clock),
        ),
        _numbers([content["stamp"]])[0],
        None if pose is None else _pose(pose),
        Learning(Calibrations(blocks, covariance, site), {**content["settings"]}, mounts),
    )


def _pose(pose: Mapping[str, Any]) -> SavedPose:
    speed, rate = _numbers((pose["speed"], pose["rate"]))
    return SavedPose(
        str(pose["base_frame"]),
        checked_pose(pose["in_world"]),
        checked_covariance(_whole(pose["covariance"], 6)),
        speed,
        rate,
        None if pose["in_odom"] is None else checked_pose(pose["in_odom"]),
        None if pose["datum"] is None else Datum(**pose["datum"]),
    )


def _numbers(values: Any) -> tuple[float, ...]:
    numbers = tuple(map(float, values))
    if not math.isfinite(sum(numbers)):
        raise ValueError("not finite")
    return numbers


def _lower(P: Array) -> list[float]:
    """Of a symmetric matrix, row by row. Nine digits keep the file small."""
    return [float(f"{value:.9g}") for value in P[np.tril_indices(len(P))].tolist()]


def _whole(lower: Any, size: int) -> Array:
    P = np.zeros((size, size))
    P[np.tril_indices(size)] = _numbers(lower)
    return P + np.tril(P, -1).T


def _checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
