"""The wheels' input: the velocity of a known point in the base's axes, or the reason why not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.fleet import Odometry, Robot
from lie_ekf_core.frames import Frames
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.frontend.clocks import Stream
from lie_ekf_core.localizer.frontend.mounting import Mounting
from lie_ekf_core.measurements import RawPose, VelocitySample
from lie_ekf_core.models.velocity import rear_axle_speed
from lie_ekf_core.results import Level
from lie_ekf_core.sources.checks import Refusal, checked_pose
from lie_ekf_core.sources.log import SourceLog
from lie_ekf_core.sources.twists import Twists

_ZERO = (0.0, 0.0, 0.0)
# Slower than this (m/s and rad/s together) may be noise.
_PLAINLY = 0.1
# A pose that is still exactly zero after so much travel is not being filled in.
_UNFILLED = 0.1
# A mean twist is fused at the middle of its span, which after this long (s) is too late.
LONGEST_SPAN = 1.5
# Good wheels misjudge a turn by so much (rad a root second), and by this share of its rate.
_TURN_NOISE, _TURN_SHARE = 0.0015, 0.005


def wheel_gate(robot: Robot) -> float:
    """The squared Mahalanobis distance beyond which its wheels count for less."""
    return gate(robot.gate_probability, 3) if robot.fault_detection else math.inf


@dataclass(slots=True)
class WheelReading:
    """The twist of `point`, all in the base frame."""

    stamp: float
    velocity: Sequence[float]
    variance: Sequence[float]
    point: Sequence[float]
    turn: float


class WheelInput:
    """Applies the odometry model and the mount."""

    def __init__(self, settings: Odometry, frames: Frames, log: SourceLog) -> None:
        self.log = log
        self.stream = Stream(log)
        self.travel = 0.0
        """The metres and radians that they have plainly gone."""
        self.driven = 0.0
        """The metres alone."""
        self.turn_noise = 0.0
        """For a filter that learns their turn: its noise, as a multiple of the least."""
        self._settings = settings
        self._base, self._mounting = frames.base, Mounting(settings, frames, log)
        self.variance = tuple(sigma**2 for sigma in settings.sigma)
        self.mount: Array | None = None
        """T_base_sensor of the last sample."""
        self._last: tuple[WheelReading, float, RawPose | None] | None = None
        self._R: Array | None = None
        self._point: Sequence[float] = _ZERO
        self._twists = Twists(log, Level.WARN, LONGEST_SPAN, settings.from_pose)

    def read(self, sample: VelocitySample, received: float) -> WheelReading | None:
        """None for a sample that was counted as dropped."""
        settings = self._settings
        stamp = sample.stamp + settings.time_offset
        if not self.stream.admit(stamp, received):
            return None
        mount = self._mounting.of(sample.frame or self._base, stamp)
        if mount is None:
            return None
        if mount is not self.mount:
            self._set_mount(mount)

        if (twist := self._twists.read(stamp, sample)) is None:
            return None
        linear, angular, surplus, span = twist
        variance = (self.variance[0] + surplus, *self.variance[1:]) if surplus else self.variance
        if settings.model == "limo_ackermann":
            linear = (rear_axle_speed(linear[0], linear[1]), 0.0, 0.0)
        if settings.axis_scales != (1, 1, 1):
            x, y, yaw = settings.axis_scales
            linear = (x * linear[0], y * linear[1], linear[2])
            angular = (angular[0], angular[1], yaw * angular[2])
        if settings.scale != 1:
            linear = [settings.scale * value for value in linear]
        if self._R is not None:
            linear, angular = (self._R @ linear).tolist(), (self._R @ angular).tolist()
        if (pace := (speed := math.hypot(*linear)) + abs(angular[2])) > _PLAINLY:
            self.travel += pace * self.stream.period
            if speed > _PLAINLY / 2:  # In a turn on the spot, noise would add up.
                self.driven += speed * self.stream.period
        reading = WheelReading(stamp - span / 2, linear, variance, self._point, angular[2])
        self._last = (reading, span / 2, sample.pose)
        return reading

    def pose_at(self, stamp: float) -> Array | None:
        """T_odom_base by the driver itself, about now; None if it leaves its pose unfilled."""
        if self._last is None or self.mount is None:
            return None
        reading, lag, pose = self._last
        if pose is None or (self.travel > _UNFILLED and not any(pose[:6])):
            return None
        try:
            T_odom_base = checked_pose(pose) @ SE3.inverse(self.mount)
        except Refusal:
            return None
        since = stamp - reading.stamp - lag
        since *= abs(since) < 2 * self.stream.period  # Wheels that fall silent have stopped.
        return T_odom_base @ SE3.exp(since * np.array((0.0, 0.0, reading.turn, *reading.velocity)))

    def continue_from(self, other: WheelInput) -> None:
        """Take over all that it has found out about the same wheels."""
        self.stream.continue_from(other.stream)
        self._twists.continue_from(other._twists)
        self._last = other._last
        if other.mount is not None:
            self._set_mount(other.mount)

    def turn_density(self, rate: float) -> float:
        """What is left of the error of this rate of turn, once its scale and bias are learnt."""
        return self.turn_noise * (_TURN_NOISE + _TURN_SHARE * abs(rate))

    def _set_mount(self, mount: Array) -> None:
        self.mount = mount
        self._R = None if (mount[:3, :3] == np.eye(3)).all() else mount[:3, :3]
        behind = self._settings.rear_axle if self._settings.model == "limo_ackermann" else 0.0
        self._point = (mount[:3, 3] - behind * mount[:3, 0] + (*self._settings.pivot, 0)).tolist()
