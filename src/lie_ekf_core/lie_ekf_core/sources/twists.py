"""A checked twist from a driver's sample, also from a driver that fills in only its pose."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3
from lie_ekf_core.measurements import VelocitySample
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.checks import Refusal, checked_pose
from lie_ekf_core.sources.log import SourceLog

MAX_SPEED, MAX_RATE = 50.0, 20.0
# Stamps jitter by this much (s), so a velocity taken from two poses errs; by this share at most.
_JITTER, _DIFFERENCE_ERROR = 0.015, 0.15


class Twist(NamedTuple):
    """In the sample's frame. `surplus` adds to the variance of the forward speed.

    One that is taken from poses is the mean over the `span` (s) before the sample's stamp.
    """

    linear: Sequence[float]
    angular: Sequence[float]
    surplus: float = 0.0
    span: float = 0.0


class Twists:
    """`level` is that of the problem which says that the pose stands in; None if it is none.

    Poses further apart than `longest` (s) give no twist. With `from_pose`, it always stands in.
    """

    def __init__(
        self, log: SourceLog, level: Level | None, longest: float, from_pose: bool = False
    ) -> None:
        self._log, self._level, self._longest = log, None if from_pose else level, longest
        self._only_pose = from_pose
        self._has_twist = False
        self._last_pose: tuple[float, Array] | None = None
        self._travelled = 0.0

    def continue_from(self, other: Twists) -> None:
        """Go on from its last sample."""
        self._has_twist, self._last_pose = other._has_twist, other._last_pose

    def read(self, stamp: float, sample: VelocitySample) -> Twist | None:
        """The sample's own twist, once it has had one. None for a pose with none before it."""
        (u, v, w), (p, q, r) = sample.linear, sample.angular
        twist = Twist((u, v, w), (p, q, r))
        speed, rate = math.hypot(u, v, w), math.hypot(p, q, r)
        if self._only_pose:
            if sample.pose is None or not any(sample.pose):
                raise Refusal(Reason.MALFORMED, "its messages have no pose; remove `from_pose`")
            speed = rate = 0.0
        if not math.isfinite(speed + rate):
            raise Refusal(Reason.NOT_FINITE, "a twist holds NaN or infinity; check the driver")
        if speed + rate > 1e-6:
            self._has_twist = self._has_twist or (speed < MAX_SPEED and rate < MAX_RATE)
        elif not self._has_twist and sample.pose is not None and any(sample.pose):
            if (mean := self._from_pose(stamp, checked_pose(sample.pose))) is None:
                self._log.tally(Reason.STARTING)
                return None
            twist = mean
            speed, rate = math.hypot(*twist.linear), math.hypot(*twist.angular)
        if speed > MAX_SPEED or rate > MAX_RATE:
            message = (
                f"a spike of {speed:.1f} m/s and {rate:.1f} rad/s was dropped; check the driver"
            )
            raise Refusal(Reason.OUT_OF_RANGE, message)
        return twist

    def _from_pose(self, stamp: float, T_odom_base: Array) -> Twist | None:
        last, self._last_pose = self._last_pose, (stamp, T_odom_base)
        if last is None or not 1e-4 < (span := stamp - last[0]) < self._longest:
            return None
        step = SE3.log(SE3.inverse(last[1]) @ T_odom_base)
        self._travelled += math.hypot(*step)
        if self._travelled > 0.05 and self._level is not None:
            message = "its twist is zero while its pose moves, so velocity is taken from the pose"
            self._log.report(self._level, Reason.ZERO_TWIST, message)
        twist = (step / span).tolist()
        surplus = (min(_JITTER / span, _DIFFERENCE_ERROR) * math.hypot(*twist[3:])) ** 2
        return Twist(twist[3:], twist[:3], surplus, span)
