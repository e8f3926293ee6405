"""The wheels' input: the velocity of a known point in the base's axes, or the reason why not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Odometry
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.inputs.checks import Refusal, checked_pose, mounting
from lie_ekf_core.localizer.inputs.clocks import Stream
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import VelocitySample
from lie_ekf_core.models.velocity import rear_axle_speed
from lie_ekf_core.results import Level, Reason

MAX_SPEED, MAX_RATE = 50.0, 20.0
_ZERO = (0.0, 0.0, 0.0)
# Stamps jitter, so a velocity taken from two poses errs by about this share of itself.
_DIFFERENCE_ERROR = 0.15


class WheelReading(NamedTuple):
    """The twist of `point`, all in the base frame."""

    stamp: float
    velocity: Sequence[float]
    variance: Sequence[float]
    point: Sequence[float]
    rate: Sequence[float]


class WheelInput:
    """Applies the odometry model, and falls back on the pose where the twist is always zero."""

    def __init__(self, settings: Odometry, frames: Frames, source: Source) -> None:
        self.source = source
        self.stream = Stream(source)
        self._settings = settings
        self._frames = frames
        self._variance = tuple(sigma**2 for sigma in settings.sigma)
        self._mount: Array | None = None
        self._R: Array | None = None
        self._point: Sequence[float] = _ZERO
        self._has_twist = False
        self._last_pose: tuple[float, Array] | None = None
        self._travelled = 0.0

    def read(self, sample: VelocitySample, received: float) -> WheelReading | None:
        """None for a sample that was counted as dropped."""
        settings = self._settings
        linear, angular = sample.linear, sample.angular
        speed, rate = math.hypot(*linear), math.hypot(*angular)
        if not math.isfinite(speed + rate):
            raise Refusal(Reason.NOT_FINITE, "a twist holds NaN or infinity; check the driver")
        stamp = sample.stamp + settings.time_offset
        if not self.stream.admit(stamp, received):
            return None
        frame = sample.frame or self._frames.base
        mount = mounting(settings, self._frames, frame, self.source, stamp)
        if mount is None:
            return None
        if mount is not self._mount:
            self._set_mount(mount)

        variance: Sequence[float] = self._variance
        if speed + rate > 1e-6:
            self._has_twist = self._has_twist or (speed < MAX_SPEED and rate < MAX_RATE)
        elif not self._has_twist and sample.pose is not None and any(sample.pose):
            stamp, linear, angular = self._from_pose(stamp, checked_pose(sample.pose))
            speed, rate = math.hypot(*linear), math.hypot(*angular)
            variance = (variance[0] + (_DIFFERENCE_ERROR * speed) ** 2, *variance[1:])
        if speed > MAX_SPEED or rate > MAX_RATE:
            message = (
                f"a spike of {speed:.1f} m/s and {rate:.1f} rad/s was dropped; check the driver"
            )
            raise Refusal(Reason.OUT_OF_RANGE, message)

        if settings.model == "limo_ackermann":
            linear = (rear_axle_speed(linear[0], linear[1]), 0.0, 0.0)
        if settings.scale != 1:
            linear = [settings.scale * value for value in linear]
        if self._R is not None:
            linear, angular = (self._R @ linear).tolist(), (self._R @ angular).tolist()
        return WheelReading(stamp, linear, variance, self._point, angular)

    def _set_mount(self, mount: Array) -> None:
        self._mount = mount
        self._R = None if (mount[:3, :3] == np.eye(3)).all() else mount[:3, :3]
        behind = self._settings.rear_axle if self._settings.model == "limo_ackermann" else 0.0
        self._point = (mount[:3, 3] - behind * mount[:3, 0] + (*self._settings.pivot, 0)).tolist()

    def _from_pose(
        self, stamp: float, T_odom_base: Array
    ) -> tuple[float, Sequence[float], Sequence[float]]:
        """The mean twist since the last pose, at the middle of that interval."""
        last, self._last_pose = self._last_pose, (stamp, T_odom_base)
        if last is None or not 1e-4 < stamp - last[0] < 1.0:
            return stamp, _ZERO, _ZERO
        step = SE3.log(SE3.inverse(last[1]) @ T_odom_base)
        self._travelled += math.hypot(*step)
        if self._travelled > 0.05:
            message = "its twist is zero while its pose moves, so velocity is taken from the pose"
            self.source.report(Level.WARN, Reason.ZERO_TWIST, message)
        twist = (step / (stamp - last[0])).tolist()
        return (stamp + last[0]) / 2, twist[3:], twist[:3]
