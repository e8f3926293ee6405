"""What one seed builds: each part's error against the fleet file. All zero on an exact site."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.settings.robot import Vector3
from lie_ekf_tools.simulator.flaws import Fixed, Flaws

_WAVES = 8
_VIEWPOINT_SCALE = 0.5  # m that a camera moves before a corner's error is another


@dataclass(frozen=True)
class Misplacement:
    """A shift and a rotation vector, both in the parent's axes; a part turns about its centre."""

    position: Vector3
    angle: Vector3

    def applied_to(self, T_nominal: Array) -> Array:
        """T_parent_part as built, from the one in the fleet file."""
        T = np.array(T_nominal)
        T[:3, :3] = Rotation.from_rotvec(self.angle).as_matrix() @ T[:3, :3]
        T[:3, 3] += self.position
        return T


@dataclass(frozen=True)
class BuiltCamera:
    mount: Misplacement
    delay: float  # stamp = time of the exposure + delay
    range_scale: float  # reported position = (1 + range_scale) solved position
    focal_length: float  # the lens's = (1 + focal_length) the detector's


@dataclass(frozen=True)
class BuiltRobot:
    imu: Misplacement
    gyro_scale: float  # reading = (1 + gyro_scale) rate
    wheel_scale: float  # reading = (1 + wheel_scale) twist
    pivot: float  # x, on the base, of the point that it turns about
    cameras: Mapping[str, BuiltCamera]  # by topic


@dataclass(frozen=True)
class Built:
    markers: Mapping[int, Misplacement]
    robots: Mapping[str, BuiltRobot]


class Builder:
    """Each error has a random stream of its own, so changing one leaves the others as they were."""

    def __init__(self, flaws: Flaws | None, seed: int) -> None:
        self.flaws, self._seed = flaws or Flaws.only(), seed

    def marker(self, marker_id: int, carried: bool) -> Misplacement:
        kind = "carried_marker" if carried else "marker"
        return self._misplacement(kind, marker_id)

    def robot(self, name: str, topics: Iterable[str]) -> BuiltRobot:
        return BuiltRobot(
            imu=Misplacement((0.0, 0.0, 0.0), self._vector("imu_angle", name)),
            gyro_scale=self._number("gyro_scale", name),
            wheel_scale=self._number("wheel_scale", name),
            pivot=self._number("pivot", name),
            cameras={topic: self._camera(topic) for topic in topics},
        )

    def corner_error(self, topic: str, marker_id: int, T_camera_marker: Array) -> Array:
        """Pixels, (n, 4, 2): for each, a sum of sines of where each of the two sees the other."""
        rng = self.stream("corner_px", f"{topic} {marker_id}")
        waves = rng.standard_normal((6, 8 * _WAVES)) / _VIEWPOINT_SCALE
        phases = rng.uniform(0, math.tau, 8 * _WAVES)
        R, p = T_camera_marker[:, :3, :3], T_camera_marker[:, :3, 3]
        viewpoint = np.hstack([p, np.einsum("nji,nj->ni", R, p)])
        sines = np.sin(viewpoint @ waves + phases).reshape(-1, 4, 2, _WAVES)
        return np.asarray(self.flaws.corner_px * math.sqrt(2 / _WAVES) * sines.sum(axis=3))

    def _camera(self, topic: str) -> BuiltCamera:
        return BuiltCamera(
            mount=self._misplacement("camera", topic),
            delay=self._number("delay", topic),
            range_scale=self._number("range_scale", topic),
            focal_length=self._number("focal_length", topic),
        )

    def _misplacement(self, kind: str, part: int | str) -> Misplacement:
        return Misplacement(
            self._vector(f"{kind}_position", part), self._vector(f"{kind}_angle", part)
        )

    def _number(self, flaw: str, part: str) -> float:
        return self._vector(flaw, part)[0]

    def _vector(self, flaw: str, part: int | str) -> Vector3:
        size = getattr(self.flaws, flaw)
        if isinstance(size, Fixed):
            drawn = np.full(3, size.value, dtype=float)
        elif flaw == "delay":
            drawn = self.stream(flaw, part).uniform(size[0], size[1], 3)
        else:
            drawn = self.stream(flaw, part).normal(0, size, 3)
        x, y, z = drawn.tolist()
        return x, y, z

    def stream(self, flaw: str, part: int | str) -> np.random.Generator:
        key = (zlib.crc32(flaw.encode()), zlib.crc32(str(part).encode()))
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
