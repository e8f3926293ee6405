"""Velocities from beside the wheels, such as lidar or visual odometry."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.statistics import NoiseEstimator
from lie_ekf_core.groups import skew
from lie_ekf_core.measurements import VelocitySample
from lie_ekf_core.results import Learnt
from lie_ekf_core.ros_fields import TWIST_TYPES, to_velocity
from lie_ekf_core.settings import values
from lie_ekf_core.settings.sensor import Sensor, key
from lie_ekf_core.sources.source import Block, Context, Residual, Sample, Source, State
from lie_ekf_core.sources.twists import Twists

# Over a longer time (s), a robot is taken to have done too much for a mean to tell.
_LONGEST_SPAN = 5.0
# Its scale, and its angle (rad) on each axis, depend on what it sees.
_SCENE_ERROR = Block("scene error", (0.02,) * 4, time_constant=300.0, distance=5.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class VelocitySource(Sensor):
    """Lidar or visual odometry, beside the wheels. Speeds are multiplied by `scale`."""

    sigma: float = key(0.02, values.within(1e-6, 1e6, "m/s"))
    scale: float = key(1.0, values.signed_factor)
    from_pose: bool = key(False, values.flag)


class Velocities(Source):
    """Only the linear part is read: the gyro knows the rate better.

    A sample's values are the velocity in the base's axes, and its three variances.
    """

    key, kind, Settings = "velocity_sources", "velocity", VelocitySource
    message_types, absolute, _measurement = TWIST_TYPES, False, VelocitySample

    def __init__(self, settings: VelocitySource, context: Context) -> None:
        super().__init__(settings, context)
        # Such odometry often gives only its pose, so that is no problem.
        self._twists = Twists(context.log, None, _LONGEST_SPAN, settings.from_pose)
        self._noise = [NoiseEstimator(settings.sigma**2) for _ in range(3)]
        self._before: list[Array] = []

    def linearize(self, sample: Sample, state: State) -> Residual:
        """measured = (1 + scale) Exp(angle) velocity + white noise."""
        R_base_sensor = sample.T_base_sensor[:3, :3]
        h = R_base_sensor @ state.velocity
        return Residual(
            sample.values[:3] - h,
            np.diag(sample.values[3:]),
            by_velocity=R_base_sensor,
            by_blocks={_SCENE_ERROR: np.column_stack((h, -skew(h)))},
        )

    def measured(self) -> list[Learnt]:
        sigmas = tuple(math.sqrt(noise.variance) for noise in self._noise)
        return [Learnt("noise", sigmas, (), "m/s")] if self._before else []

    @classmethod
    def _decode(cls, topic: str, message: Any) -> VelocitySample:
        return to_velocity(topic, message)

    def _samples(
        self, measurement: VelocitySample, stamp: float, T_base_sensor: Array
    ) -> list[Sample]:
        if (twist := self._twists.read(stamp, measurement)) is None:
            return []
        linear, _, surplus, span = twist
        velocity = self.settings.scale * T_base_sensor[:3, :3] @ np.array(linear, float)
        least, before = self.settings.sigma**2 + surplus, self._before
        variance = np.maximum([noise.variance for noise in self._noise], least)
        if len(before) == 2:  # The second difference of white noise has six times its variance.
            squares = (before[0] - 2 * before[1] + velocity) ** 2 / 6
            for noise, square, expected in zip(
                self._noise, squares.tolist(), variance.tolist(), strict=True
            ):
                noise.note(square, expected)
        if (
            before
        ):  # Such a twist is often the mean since the last one, and then half a step behind.
            variance += np.maximum((velocity - before[-1]) ** 2 - 2 * variance, 0.0) / 4
        self._before = [*before[-1:], velocity]
        return [Sample((*velocity.tolist(), *variance.tolist()), span=span)]

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        return (
            f"it is {math.hypot(*miss):.2f} m/s from the other sensors and is not fused: it has "
            "lost track, or its frame, mount or scale is wrong"
        )
