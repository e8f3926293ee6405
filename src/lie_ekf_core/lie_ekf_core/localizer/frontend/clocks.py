"""Stamps that can't be believed: repeats, strays, jumps, and clocks that disagree."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.log import SourceLog

# ROS stamps end here. Beyond it a double also loses the IMU's period.
LAST_STAMP = 2.0**32
# The IMU's and the wheels' clocks may differ by this much (s) before one is blamed.
TOLERANCE = 0.3
_CONFIRMING = 3
_AHEAD = 0.25
# No longer step (s) is a sensor's period.
_SLOWEST = 1.5
_OTHER_FOLLOWS = 0.9  # s


@dataclass(slots=True)
class Now:
    """The time by the robot's clock, and the filter's, which trails it while a backlog clears."""

    clock: float
    filter: float


class Stream:
    """The stamps of a sensor that speaks steadily and at once: the IMU, or the wheels.

    `offset` is how far they run ahead of the arrival times; `correction` is added to mend that.
    An arrival time is NaN while the robot's clock has not started.
    """

    def __init__(self, log: SourceLog) -> None:
        self.log = log
        self.period = 0.02
        self.offset = math.nan
        self.correction = 0.0
        self.new = self.rewound = False
        self.jumped_from = math.nan
        """For a second: whether it has just begun, or jumped back; its offset before a jump."""
        self.last_received = math.nan
        self.last = math.nan
        self._stray, self._strays, self._slow = math.nan, 0, (math.nan, math.nan)
        self._window_end, self._window_offset = -math.inf, -math.inf

    def continue_from(self, other: Stream) -> None:
        """Take over all that it has found out about the same sensor."""
        vars(self).update(vars(other), log=self.log)

    def admit(self, stamp: float, received: float) -> bool:
        """Whether the stamp follows on. A jump is believed once a few samples agree on it."""
        step = stamp - self.last
        if 0 < step <= 0.1:
            self.period += 0.05 * (step - self.period)
        elif not self._admit_odd(stamp, received):
            return False
        self.last, self.last_received, self._strays = stamp, received, 0
        # The quickest arrival of each second shows the offset; a stall only delays the others.
        if stamp - received > self._window_offset:
            self._window_offset = stamp - received
        if received >= self._window_end or received < self._window_end - 2.0:
            if self._window_end > -math.inf:
                self.new, self.rewound, self.jumped_from = False, False, math.nan
            self.offset, self._window_offset = self._window_offset, -math.inf
            self._window_end = received + 1.0
        return True

    def _admit_odd(self, stamp: float, received: float) -> bool:
        if not 0 < stamp < LAST_STAMP:
            message = f"a message is stamped {stamp}; its publisher must set header.stamp"
            self.log.refuse(stamp, Reason.BAD_STAMP, message)
            return False
        step = stamp - self.last
        if math.isnan(step):
            self.new = True
            return True
        before, step_before = self._slow
        self._slow = (stamp, stamp - (before if before > self.last else self.last))
        steady = (
            self.last <= before < self.last + _SLOWEST
            and 0.75 < self._slow[1] / (step_before or math.inf) < 1.33
        )
        if steady and 3 * self.period < self._slow[1] < _SLOWEST:  # Two long steps alike.
            self.period = self._slow[1]
            return True
        if 0 < step <= max(0.1, 3 * self.period) + max(0.0, received - self.last_received):
            self.period += 0.05 * (min(step, 3 * self.period) - self.period)
            return True
        if -TOLERANCE <= step <= 0:
            self.log.verdict(stamp, Reason.TOO_LATE if step else Reason.REPEATED)
            return False
        self._strays = self._strays + 1 if 0 < stamp - self._stray < 1.0 else 1
        self._stray = stamp
        if self._strays < _CONFIRMING:
            message = f"a stamp is {step:+.2f} s from the one before; check its publisher's clock"
            self.log.refuse(stamp, Reason.BAD_STAMP, message)
            return False
        self._window_end, self._window_offset = -math.inf, -math.inf
        self.rewound = step < 0
        if abs(received - self.last_received) < 0.5:  # Else it may only be a backlog with holes.
            self.jumped_from = self.offset
        return True


class Clocks:
    """The time base: the stamps of the IMU and the wheels, or of the one nearer the arrivals."""

    def __init__(self, imu: Stream, wheels: Stream, wheels_delay: float = 0.0) -> None:
        """The fleet file may say that the wheels come `wheels_delay` late, by a sound clock."""
        self._streams, self._wheels_delay = (imu, wheels), wheels_delay
        self._seen = (imu.offset, wheels.offset)
        self._disagreements, self._apart, self._shifted_at = 0, 0.0, math.nan
        self.offset = 0.0
        """Added to an arrival time, it gives the time base."""

    def _agree(self, apart: float) -> bool:
        return min(abs(apart), abs(apart - self._wheels_delay)) <= TOLERANCE

    def reconcile(self) -> None:
        """Blame and mend one stream if the two disagree. Cheap while the offsets stand."""
        imu, wheels = self._streams
        if imu.offset is self._seen[0] and wheels.offset is self._seen[1]:
            return
        self._seen = (imu.offset, wheels.offset)
        heard = [s for s in self._streams if not math.isnan(s.offset + s.last_received)]
        newest = max(s.last_received for s in heard)
        live = [s for s in heard if newest - s.last_received < 1.0]
        if len(live) == 1:
            self.offset = live[0].offset + live[0].correction
        elif self._agree(imu.offset - wheels.offset) or self._agree(imu.last - wheels.last):
            self.offset, imu.correction, wheels.correction = imu.offset, 0.0, 0.0
            self._disagreements = 0
        else:
            # Offsets that crept apart may only show a backlog, so they must hold steady.
            apart, self._apart = self._apart, imu.offset - wheels.offset
            self._disagreements = self._disagreements + 1 if abs(apart - self._apart) < 0.1 else 0
            good, bad = sorted(live, key=lambda s: abs(s.offset))
            jumped = abs(bad.jumped_from - good.offset) < TOLERANCE
            if self._disagreements < 5 and not (jumped or bad.new or good.new or bad.correction):
                return
            self.offset, good.correction = good.offset, 0.0
            if abs(good.offset - bad.offset - bad.correction) > 0.05:
                bad.correction, self._shifted_at = good.offset - bad.offset, newest
            # When the robot's whole clock is set, one stream shows it a moment before the other.
            if jumped and abs(good.last_received - self._shifted_at) < _OTHER_FOLLOWS:
                return
            bad.log.report(
                Level.WARN,
                Reason.CLOCK_OFFSET,
                f"its clock is {-bad.correction:+.2f} s from that of {good.log.name}, so its "
                f"stamps are shifted to match; synchronise the clocks, or add "
                f"{bad.correction:.2f} to its time_offset",
            )


class Lateness:
    """The stamps of a source that speaks late and at will: a camera, a pose, a neighbour."""

    def __init__(self, log: SourceLog, max_delay: float) -> None:
        self._log = log
        self._max_delay = max_delay
        self._ages: deque[float] = deque(maxlen=5)
        self._since = math.nan

    def fault(self, stamp: float, now: Now) -> Reason | None:
        """Why this stamp can't be used now, if so."""
        age, ahead = now.clock - stamp, stamp - max(now.clock, now.filter)
        if ahead <= _AHEAD and now.filter - stamp <= self._max_delay and stamp > 0:
            self._ages.clear()
            return None
        log = self._log
        if not 0 < stamp < LAST_STAMP:
            message = f"a message is stamped {stamp}; its publisher must set header.stamp"
            log.report(Level.WARN, Reason.BAD_STAMP, message)
            return Reason.BAD_STAMP
        if not self._ages or abs(age - self._ages[-1]) > TOLERANCE:
            self._ages.clear()
            self._since = now.clock
        self._ages.append(age)
        # A node that is short of CPU sees stamps early or late too, but not for long.
        if len(self._ages) < 5 or now.clock - self._since < 1.0:
            return Reason.TOO_LATE if age > 0 else Reason.BAD_STAMP
        offset = -sorted(self._ages)[2]
        remedy = "synchronise the clocks (chrony)"
        if log.kind not in ("neighbour", "teammate"):
            remedy += ", or set its time_offset"
        if -2.0 < offset < 0:
            remedy += "; if it is only slow, raise max_delay"
        log.report(
            Level.ERROR,
            Reason.CLOCK_OFFSET,
            f"its stamps are {offset:+.2f} s from this robot's clock, delay included, so it is "
            f"not fused; {remedy}",
        )
        return Reason.CLOCK_OFFSET
