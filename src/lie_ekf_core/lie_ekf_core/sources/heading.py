"""Headings from a compass or from two antennas, as the orientation of a sensor_msgs/Imu."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import skew
from lie_ekf_core.results import Learnt, Reason
from lie_ekf_core.settings import values
from lie_ekf_core.settings.robot import Robot
from lie_ekf_core.settings.sensor import Sensor, key
from lie_ekf_core.sources.checks import Refusal, checked_pose
from lie_ekf_core.sources.hypothesis import Clue
from lie_ekf_core.sources.scatter import Scatter
from lie_ekf_core.sources.source import (
    Block,
    Context,
    Drift,
    PartialSource,
    Residual,
    Sample,
    State,
)

# The least sigma (rad) of a compass, whose claim knows nothing of the iron nearby, and of antennas.
_COMPASS, _ANTENNAS = 0.07, 0.003
# u-blox drivers say that they have no heading by a variance (rad^2) far beyond this.
_UNMEASURED = 1.0
# More headings than one in so long (s) add cost and little else.
_INTERVAL = 0.19
_DRIFT = Drift("drift", (1.0,), time_constant=30.0)
# The declination and the mount err alike at every heading. The robot's own iron turns with it.
_OFFSET, _IRON = Block("offset", (0.035,), "rad"), Block("hard iron", (0.035,) * 2, "rad")


@dataclass(frozen=True, eq=False, kw_only=True)
class HeadingSource(Sensor):
    """An orientation against east, north and up. With a `declination`, north is magnetic.

    `yaw_offset` is added to its yaw, and `sigma` replaces the one that it claims.
    """

    declination: float | None = key(None, values.optional(values.angle))
    yaw_offset: float = key(0.0, values.angle)
    sigma: float | None = key(None, values.optional(values.angle_sigma))


class Headings(PartialSource):
    """A sample's values are the base's yaw in the world, and the sigmas of its drift and noise.

    The drift is as claimed: a poor gyro strays as far in seconds, and nothing would tell which.
    """

    key, kind, Settings = "heading_sources", "heading", HeadingSource
    message_types, absolute, _sizes = ("sensor_msgs/msg/Imu",), False, (3,)
    _carried = ("_scatter", "_turned")

    def __init__(self, settings: HeadingSource, context: Context) -> None:
        super().__init__(settings, context)
        self.calibrations = (_OFFSET,) if settings.declination is None else (_OFFSET, _IRON)
        self._scatter, self._turned = Scatter(_DRIFT.time_constant), 0.0

    def linearize(self, sample: Sample, state: State) -> Residual:
        """measured = yaw + offset + iron . (cos yaw, sin yaw) + drift + white noise."""
        measured, drift, white = sample.values
        ahead, R_map_sensor = sample.T_base_sensor[0, :3], state.T_map_sensor[:3, :3]
        x, y, _ = (R_map_sensor @ ahead).tolist()
        by_sensor = np.zeros((1, 6))
        by_sensor[0, :3] = np.array((y, -x, 0.0)) @ R_map_sensor @ skew(ahead) / (x * x + y * y)
        yaw = math.atan2(y, x)
        parts = {_OFFSET: np.ones((1, 1)), _IRON: np.array([[math.cos(yaw), math.sin(yaw)]])}
        by_blocks = {block: parts[block] for block in self.calibrations}
        error = sum(float(J[0] @ state.calibrations[block]) for block, J in by_blocks.items())
        value = np.array([math.remainder(measured - yaw - error, math.tau)])
        by_blocks[_DRIFT] = np.array([[drift]])
        return Residual(value, np.array([[white**2]]), by_sensor, by_blocks=by_blocks)

    def learn(self, sample: Sample, before: Array, after: Array) -> None:
        self._turned += math.remainder(sample.values[0] - self._turned, math.tau)
        self._scatter.note(sample.stamp, sample.values[1], np.array([self._turned]), before, after)

    def measured(self) -> list[Learnt]:
        noise = self._scatter.sigmas()[0]
        return [Learnt("heading noise", (noise,), (), "rad")] if noise else []

    def calibrated(self, errors: Mapping[Block, Array]) -> dict[str, float]:
        offset = self.settings.yaw_offset - errors.get(_OFFSET, (0.0,))[0]
        return {"yaw_offset": math.remainder(offset, math.tau)}

    @classmethod
    def _named(cls, settings: Sensor, robot: Robot) -> str:
        return settings.topic + " (heading)" * (settings.topic == robot.imu.topic)

    def _heard(self, measurement: Any) -> bool:
        return not self._thins(None, measurement.stamp, _INTERVAL)

    def _samples(self, measurement: Any, stamp: float, T_base_sensor: Array) -> list[Sample]:
        q, covariance = measurement.message.orientation, measurement.message.orientation_covariance
        if covariance[0] == -1:
            message = "its messages say that they have no orientation; turn that on in its driver"
            raise Refusal(Reason.MALFORMED, message)
        R_enu_base = checked_pose((0.0, 0.0, 0.0, q.x, q.y, q.z, q.w))[:3, :3]
        R_enu_base = R_enu_base @ T_base_sensor[:3, :3].T
        if not math.isfinite(variance := float(covariance[8])):
            raise Refusal(Reason.NOT_FINITE, "a covariance holds NaN or infinity; check its driver")
        if variance > _UNMEASURED:
            raise Refusal(Reason.NO_FIX, "it says that it has no heading at present")
        if R_enu_base[2, 2] < 0.5:
            message = (
                "its orientation has the robot upside down or on its side; check its mount, and "
                "have its driver publish east-north-up, not north-east-down"
            )
            raise Refusal(Reason.WRONG_FRAME, message)
        settings, datum = self.settings, self._context.frames.datum
        yaw = math.atan2(R_enu_base[1, 0], R_enu_base[0, 0]) + settings.yaw_offset
        yaw -= (settings.declination or 0.0) + (datum.yaw if datum else 0.0)
        least = _ANTENNAS if settings.declination is None and variance > 0 else _COMPASS
        sigma = settings.sigma or max(math.sqrt(max(variance, 0.0)), least)
        drift = self._scatter.hold(sigma)
        return [Sample((math.remainder(yaw, math.tau), drift, self._scatter.sigmas()[0]))]

    def _clue(self, sample: Sample, state: State) -> Clue:
        _, drift, white = sample.values
        sigma = math.hypot(white, drift, *(block.sigmas[0] for block in self.calibrations))
        turn = float(self.linearize(sample, state).value[0])
        # A magnet can hold a compass for as long as a robot stands, so it never resets a pose.
        return Clue(state.T_map_sensor[:3, 3], sigma, 0.0, 0.0, math.inf, turn=turn)

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        return (
            f"its heading is {math.degrees(miss[0]) if len(miss) else math.nan:+.0f} deg from the "
            "other sensors', so it is not fused. Iron or a motor may disturb it; if it is always "
            "so, check its declination, the datum's yaw, and that it reads zero facing east "
            "(yaw_offset: 1.5708 mends one that reads zero facing north)"
        )
