"""Pose and velocity sources at the horizon: their fixes, with the noise that they have shown."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SO3
from lie_ekf_core.localizer.inputs.poses import SeenPose
from lie_ekf_core.localizer.inputs.velocities import SeenVelocity
from lie_ekf_core.localizer.method import Estimator, Outcome
from lie_ekf_core.localizer.monitors.noise import WheelNoise
from lie_ekf_core.localizer.monitors.persistence import Persistence
from lie_ekf_core.models.pseudo_pose import PoseFix
from lie_ekf_core.models.velocity import VelocityFix
from lie_ekf_core.results import Learnt


def _miss(T_map_measured: Array, T_map_predicted: Array) -> Array:
    """In ROS order."""
    turn = SO3.log(T_map_measured[:3, :3] @ T_map_predicted[:3, :3].T)
    return np.concatenate((T_map_measured[:3, 3] - T_map_predicted[:3, 3], turn))


class Poses:
    """`has_height` is whether anything but a flat source has given the robot its height."""

    def __init__(self, estimator: Estimator, T_body_base: Array, has_height: bool) -> None:
        self._estimator, self._T_body_base = estimator, T_body_base
        self._noise: dict[str, Persistence] = defaultdict(Persistence)
        self._floors: dict[str, float] = {}
        self._has_height = has_height

    def renew_height(self) -> None:
        """A marker or a whole pose has been fused."""
        self._has_height = True
        self._floors.clear()

    def take(self, seen: SeenPose, time: float, correct: Callable[[PoseFix], Outcome]) -> Outcome:
        """A flat source keeps the robot at the height that it had; lacking one, at its own."""
        name, T_map_sensor = seen.origin.source.name, seen.T_map_sensor.copy()
        noise, to_body = self._noise[name], np.zeros((6, 6))
        to_body[:3, 3:] = to_body[3:, :3] = T_map_sensor[:3, :3].T
        changing, lasting = (to_body @ root for root in noise.split(seen.covariance))
        covariance = changing @ changing.T + lasting @ lasting.T
        T_body_sensor = self._T_body_base @ seen.T_base_sensor
        fix = PoseFix(time, T_body_sensor, T_map_sensor, covariance, name, lasting)
        T_map_before = self._estimator.sensor_pose(fix)
        if seen.flat and self._has_height:
            T_map_sensor[2, 3] = self._floors.setdefault(name, T_map_before[2, 3])
        outcome = correct(fix)
        after = _miss(T_map_sensor, self._estimator.sensor_pose(fix))
        noise.note(time, _miss(T_map_sensor, T_map_before), after, seen.covariance)
        if outcome.reason.used and not seen.flat:
            self.renew_height()
        return outcome

    def measured(self) -> dict[str, list[Learnt]]:
        """By topic."""
        return {name: noise.measured() for name, noise in self._noise.items()}


class Velocities:
    """They need no pose in the world, and have no say in its recovery."""

    def __init__(self, estimator: Estimator, T_body_base: Array) -> None:
        self._estimator, self._T_body_base = estimator, T_body_base
        self._noise: dict[str, WheelNoise] = defaultdict(WheelNoise)
        self._last: dict[str, SeenVelocity] = {}

    def take(self, seen: SeenVelocity, time: float) -> Outcome:
        """Fuse it if it passes the gate."""
        source = seen.origin.source
        noise, last = self._noise[source.name], self._last.get(source.name, seen)
        self._last[source.name] = seen
        variance = noise.variance((seen.variance,) * 3)
        noise.note(seen.velocity.tolist(), variance, max(seen.stamp - last.stamp, 1e-3))
        # Such a twist is often the mean since the last one, and then half a step behind.
        lag = np.maximum((seen.velocity - last.velocity) ** 2 - 2 * np.array(variance), 0.0) / 4
        lever = seen.point + self._T_body_base[:3, 3]
        return self._estimator.correct_velocity(
            VelocityFix(time, source.name, seen.velocity, variance + lag, lever, seen.span)
        )

    def measured(self) -> dict[str, list[Learnt]]:
        """By topic."""
        return {
            name: [Learnt("noise", tuple(map(math.sqrt, noise.squares)), (), "m/s")]
            for name, noise in self._noise.items()
        }
