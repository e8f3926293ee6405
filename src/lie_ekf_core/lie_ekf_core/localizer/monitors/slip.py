"""The wheels' gate, with a memory: a slip is not believed just because it goes on."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

from lie_ekf_core.filter import Test
from lie_ekf_core.models.inertial import Doubt
from lie_ekf_core.models.velocity import WheelVelocity
from lie_ekf_core.results import Reason

SLIP_SAMPLES = 3
# How long the IMU alone is preferred (s) when it was the wheels that jumped, and when it was the
# IMU, as it does on a knock.
WHEELS_SUSPECT, IMU_SUSPECT = 3.0, 0.25
# Markers that keep confirming the IMU stretch both by this much.
BACKED = 5.0
# A fix speaks for the filter for this long (s), which includes its wait at the horizon.
_FRESH = 1.0
# Wheels have proved themselves once they have set off, beyond this speed (m/s), and have passed
# for so long (s). A slip that ends by itself does so in that time.
_MOVING, _PROOF = 0.05, 1.5
# Slips this far apart (s) are two. So many in this time (s) that don't end so are no accident.
_APART, _REPEATS, _REPEAT_TIME = 1.0, 3, 30.0
_AVERAGING = 0.2


class SlipGate:
    """While the wheels are rejected the filter grows unsure, until a plain gate passes anything.

    So wheels that spin up, or that stood while the robot was lifted, stay rejected until the
    disagreement itself collapses or time runs out. Wheels that slow down get no such treatment:
    a skid is over in a moment, and a cheap IMU often misses a jolt of braking.
    """

    def __init__(self) -> None:
        self.gap = 0.0
        """The size of the disagreement (m/s)."""
        self._since = math.nan
        self._confirmed_at = self._contradicted_at = -math.inf
        self._rejections = 0
        self._jumped = self._stubborn = False
        self._accepted: Sequence[float] = (0.0, 0.0, 0.0)
        self._last: Sequence[float] = self._accepted

    def markers(self, stamp: float, agree: bool) -> None:
        """Note that a fix has confirmed the filter, or has narrowly contradicted it."""
        if agree:
            self._confirmed_at = stamp
        else:
            self._contradicted_at = stamp

    def judge(
        self, stamp: float, wheels: WheelVelocity, test: Test, parked: bool, lifted: bool
    ) -> Reason:
        """FUSED, OUTLIER, WHEEL_SLIP, or RESET_VELOCITY when the filter should yield.

        `parked` is whether the wheels have gone nowhere for a while, and `lifted` whether the robot
        is known to be in the air.
        """
        before, self._last = self._last, wheels.velocity
        if lifted:
            self._since = self._since if self._rejections else stamp
            self._rejections, self._stubborn = SLIP_SAMPLES + 1, True
            self.gap = math.hypot(*test.innovation)
            return Reason.WHEEL_SLIP
        brief = SLIP_SAMPLES if self._stubborn else 2 * SLIP_SAMPLES
        if test.ratio <= 1 and self._rejections < brief:
            self._rejections, self._accepted = 0, wheels.velocity
            return Reason.FUSED
        gap, sigma = math.hypot(*test.innovation), math.sqrt(max(wheels.variance))
        # The filter may have drifted meanwhile, so it also counts that the wheels drop back.
        gripped = self._jumped and math.hypot(*before) - math.hypot(*wheels.velocity) > self.gap / 2
        if test.ratio <= 1 and (gripped or gap < max(0.4 * self.gap, 2 * sigma)):
            self._rejections, self._accepted = 0, wheels.velocity
            return Reason.FUSED
        if self._rejections == 0:
            self._since, self.gap, self._jumped, self._stubborn = stamp, gap, False, False
        self._rejections += 1
        self.gap += _AVERAGING * (gap - self.gap)
        if self._rejections <= SLIP_SAMPLES:
            speed = math.hypot(*wheels.velocity)
            believed = math.dist(wheels.velocity, test.innovation)
            self._jumped = math.dist(wheels.velocity, self._accepted) > 0.5 * gap
            self._stubborn = parked or (self._jumped and speed > believed)
        if self._rejections < SLIP_SAMPLES:
            return Reason.OUTLIER

        patience = WHEELS_SUSPECT if self._jumped or self._stubborn else IMU_SUSPECT
        if stamp - self._confirmed_at < _FRESH:
            patience *= BACKED
        elif stamp - self._contradicted_at < _FRESH:
            patience = IMU_SUSPECT
        if stamp - self._since < patience and (self._stubborn or test.ratio > 1):
            return Reason.WHEEL_SLIP
        self._rejections, self._accepted = 0, wheels.velocity
        return Reason.RESET_VELOCITY

    def doubt(self, stamp: float) -> Doubt:
        """One of the two was wrong all this time, and nobody knows which."""
        lasted = stamp - self._since
        # If it was the IMU, mending the velocity also takes back the way that it led.
        imu_erred = not self._stubborn and stamp - self._confirmed_at > lasted + _FRESH / 2
        way = self.gap * lasted * (0.5 if imu_erred else 1.0)
        return Doubt(2 * self.gap, lasted * imu_erred, way, tilt=0.01, accel_bias=0.02)


class RecurringSlip:
    """A slip ends by itself. Wheels that stay refused whenever the speed changes are not slipping:
    their scale, or the IMU's mount, is wrong."""

    def __init__(self) -> None:
        self.gap = 0.0
        """The largest mean disagreement (m/s) of the latest slip."""
        self.driven = 0.0
        """For how long (s) the wheels have turned, in all."""
        self._unended: deque[float] = deque(maxlen=_REPEATS)
        self._stamp = self._set_off = math.inf
        self._onset = self._slipped_at = self._recurred_at = -math.inf
        self._mean_gap, self._proven = 0.0, False

    def note(self, stamp: float, speed: float, reason: Reason, gap: float) -> None:
        """Take the verdict on a sample."""
        moving, going_on = speed > _MOVING, stamp - self._slipped_at < _APART
        if not moving or self._stamp == math.inf:  # A run may begin under way.
            self._set_off = stamp
        self.driven += moving * min(max(stamp - self._stamp, 0.0), _APART)
        self._stamp = stamp
        if reason is Reason.WHEEL_SLIP and (moving or going_on):  # Else the robot is carried.
            if not going_on:
                self._onset, self._mean_gap, self.gap = stamp, gap, gap
            self._slipped_at, self._set_off = stamp, max(self._set_off, stamp)
            self._mean_gap += _AVERAGING * (gap - self._mean_gap)
            self.gap = max(self.gap, self._mean_gap)
            if moving and stamp - self._onset > _PROOF:
                self._fail(stamp)
        elif reason is Reason.RESET_VELOCITY and going_on:
            self._fail(stamp)
        else:
            self._proven |= stamp - self._set_off > _PROOF

    def recurs(self, stamp: float) -> bool:
        """Whether slips have lately been no accident."""
        return stamp - self._recurred_at < _REPEAT_TIME

    def undecided(self, stamp: float) -> bool:
        """Whether wheels that have yet to prove themselves are being refused."""
        return not self._proven and stamp - self._slipped_at < _APART

    def _fail(self, stamp: float) -> None:
        """The present slip has not ended by itself."""
        unended, self._set_off = self._unended, math.inf
        if self._onset not in unended:
            unended.append(self._onset)
        if not self._proven or (len(unended) == _REPEATS and stamp - unended[0] < _REPEAT_TIME):
            self._recurred_at, self._proven = stamp, False
