"""A teammate's input: its messages as records and fixes. Nothing that it sends is trusted."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.frames import Frames
from lie_ekf_core.localizer.frontend import packing
from lie_ekf_core.localizer.frontend.clocks import Lateness, Now
from lie_ekf_core.localizer.frontend.identity import Identity
from lie_ekf_core.localizer.frontend.packing import require
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.models import record
from lie_ekf_core.models.record import HALVES, RECORDS_A_SECOND, WHEEL_VARIANCE, WIDTH, Record
from lie_ekf_core.results import Mode, Reason, TeamRecords
from lie_ekf_core.sources.checks import check_world_frame, checked_pose
from lie_ekf_core.sources.log import SourceLog
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_core.sources.source import Context

# So many records, and so many fixes, are kept for a team that may take them.
_KEPT, _MOST_FIXES = 40, 400
# Records may be this much (s) older than an estimate may, since each waits for its end.
_GRACE = 0.2
# No mount is further away (m).
_MAX_MOUNT = 10.0
# So many lost records are crossed as a robot crosses a gap in its own sensors.
_BRIDGED = 4
# The mean of the wheel samples of half a record has at least this share of one's variance.
_LEAST_SHARE = 0.02


def records_topic(robot: str) -> str:
    """Where a robot sends its records."""
    return f"/{robot}/lie_ekf/records"


class Teammate:
    """What one other robot has recorded lately, since its last reset or long gap."""

    def __init__(self, name: str, fleet: Fleet, log: SourceLog, max_delay: float) -> None:
        self.name, self.log, self.robot = name, log, fleet.robots[name]
        context = Context(fleet, name, log, Frames(self.robot.base_frame), lambda: 0.0)
        self.sources = [kind(settings, context) for kind, settings in sources_of(self.robot)]
        self.generation = 0
        """Counts the breaks in its records."""
        self.in_team, self.fixed = False, is_fixed(self.robot)
        self.last: TeamRecords | None = None
        self.offered: TeamRecords | None = None
        """The last message that had a state."""
        self.records: deque[Record] = deque(maxlen=_KEPT)
        self.fixes: deque[Fix] = deque(maxlen=_MOST_FIXES)
        self.posed: deque[TeamRecords] = deque(maxlen=_KEPT)
        self.base: list[float] = [0.0] * 3
        """Where its base is in its body frame."""
        self.troubled_at, self.standing = -math.inf, False
        self._world, self._identity = fleet.world_frame, Identity(name, log)
        self._lateness = Lateness(log, max_delay + _GRACE)
        self._least = [_LEAST_SHARE * sigma**2 for sigma in self.robot.odometry.sigma]
        self._shared = [source for source in self.sources if source.shared]
        self._sent, self._lever, self._turn = b"", self.base, 0.0
        self._mounts: list[Array | None] = []

    @property
    def usable(self) -> bool:
        """Whether it says that it has a pose that it trusts."""
        return self.last is not None and self.last.mode in (Mode.TRACKING, Mode.DEAD_RECKONING)

    def add(self, message: TeamRecords, now: Now) -> list[Fix]:
        """Take the records that are new; gives their fixes. A bad message changes nothing."""
        check_world_frame(message.frame, self._world)
        count = packing.checked_count(message)
        if (fault := self._lateness.fault(message.stamp, now)) is not None:
            self.log.verdict(message.stamp, fault)
            return []
        if not self._identity.admits(message.stamp, message.session, message.epoch, now.clock):
            return []
        last = self.last
        if last is not None and (last.session, last.epoch) != (message.session, message.epoch):
            last = None
        due = math.inf if last is None else message.newest - last.newest
        if due <= 0:
            return []
        new, sent = int(min(due, count)), message.mounts.tobytes()
        rows = packing.checked_motion(message.motion[-new * WIDTH :])
        mounts = self._mounts if sent == self._sent else self._read_mounts(message.mounts)
        fixes = self._read_fixes(message, due, mounts)
        if mounts is not self._mounts:
            self._sent, self._mounts = sent, mounts
            self.base, self._lever = message.mounts[:3].tolist(), message.mounts[3:6].tolist()

        first = message.newest - new
        if last is None or due - new > _BRIDGED:
            self.forget()
        elif due > new:
            self.records.append(record.blind(last.stamp, first / RECORDS_A_SECOND, self._turn))
        for number, row in enumerate(rows, first):
            self._keep(number, row)
        if last is not None and message.moving_since != last.moving_since:
            record.undo_standing(self.records, message.moving_since)
        self.last = message
        if self.in_team:
            self.log.fused(message.stamp)
        else:
            self.log.tally(Reason.NEIGHBOUR_SPARE)
        if len(message.state):
            self.offered = message
        if len(message.pose):
            self.posed.append(message)
        self.fixes += fixes
        return fixes

    def forget(self) -> None:
        """Its earlier records no longer lead to its next ones."""
        self.generation += 1
        self.last, self.offered, self.troubled_at = None, None, -math.inf
        for kept in (self.records, self.fixes, self.posed):
            kept.clear()

    def _keep(self, number: int, row: list[float]) -> None:
        for at in HALVES:
            if row[at := at + WHEEL_VARIANCE]:
                row[at : at + 3] = map(max, row[at : at + 3], self._least)
        end = (number + 1) / RECORDS_A_SECOND
        self.records.append(Record(number / RECORDS_A_SECOND, end, row, self._lever))
        self.standing = row[HALVES[1]] == record.STILL and not self.fixed
        self._turn = row[HALVES[1] + record.GYRO + 2]
        if row[record.HEALTH] >= record.TROUBLED:
            self.troubled_at = end

    def _read_mounts(self, numbers: Array) -> list[Array | None]:
        """Each shared source's T_base_sensor, once it is known."""
        require(
            len(numbers) == 6 + 7 * len(self._shared) and abs(numbers).max() < _MAX_MOUNT,
            Reason.MALFORMED,
            "its mounts don't fit the fleet file; give every robot the same file",
        )
        rows = np.reshape(numbers[6:], (-1, 7)).tolist()
        mounts = [checked_pose(row) if any(row) else None for row in rows]
        for T in mounts:
            if T is not None:
                T[:3, 3] -= numbers[:3]
        return mounts

    def _read_fixes(
        self, message: TeamRecords, due: float, mounts: list[Array | None]
    ) -> list[Fix]:
        """Those of the newest `due` records, but for what our fleet file lacks."""
        fixes, flat, width = [], message.sightings.tolist(), packing.SIGHTING_WIDTH
        for start in range(0, len(flat), width):
            if not (back := flat[start]) < due:
                continue
            (age, index, target), numbers = (
                flat[start + 1 : start + 4],
                flat[start + 4 : start + width],
            )
            require(
                0 <= back < packing.MAX_RECORDS
                and abs(age) < packing.MAX_AGE
                and 0 <= index < len(mounts)
                and not math.isinf(target),
                Reason.OUT_OF_RANGE,
                "a sighting is not credible; check that robot",
            )
            source, mount = self._shared[int(index)], mounts[int(index)]
            sample = source._unpack(None if math.isnan(target) else int(target), numbers)
            if (
                sample is not None
                and sample.robot != self.name
                and mount is not None
                and source.settings.enabled
            ):
                sample.stamp = (message.newest - back) / RECORDS_A_SECOND + age
                sample.T_base_sensor = mount
                fixes.append(Fix(sample.stamp, self.name, source, sample))
        return fixes
