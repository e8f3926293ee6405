"""The delayed horizon: a little in the past, where all that is late has arrived."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from operator import attrgetter

from lie_ekf_core.localizer.estimator.interfaces import (
    CARRIED_BACK,
    CARRIED_ON,
    QUARANTINE,
    Estimator,
    Teamwork,
)
from lie_ekf_core.localizer.estimator.predictor import Predictor
from lie_ekf_core.localizer.estimator.updater import Updater
from lie_ekf_core.localizer.frontend.record_builder import FORGETTING, RecordBuilder
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.monitor import Monitor
from lie_ekf_core.localizer.integrity.relocalization import Relocalization
from lie_ekf_core.models.record import Record
from lie_ekf_core.results import Reason

# The horizon trails by this much (s), or by up to `max_delay` once something has come that late.
LAG = 0.4
# In a team: the least lag (s), and the margin (s) over the latest fix.
_LEAST_LAG, _MARGIN = 0.1, 0.02
# This bounds memory whatever the rates are.
_MOST_WAITING = 500
# With the IMU and the wheels both silent for this long (s), a fix moves time on by itself.
_ALONE = 0.3
_STAMP = attrgetter("stamp")


class Horizon:
    """The loop over records: all members are propagated through one, then its fixes are fused."""

    def __init__(
        self,
        robot: str,
        builder: RecordBuilder,
        monitor: Monitor,
        relocalization: Relocalization,
        estimator: Estimator,
        predictor: Predictor,
        updater: Updater,
        team: Teamwork,
        max_delay: float,
    ) -> None:
        self.lag = LAG
        self._robot, self._builder, self._monitor, self._relocalization = (
            robot,
            builder,
            monitor,
            relocalization,
        )
        self._estimator, self._predictor, self._updater, self._team = (
            estimator,
            predictor,
            updater,
            team,
        )
        self._max_delay, self._lateness, self._due = max_delay, 0.0, math.inf
        self._waiting: list[Fix] = []
        self._stuck = (math.nan, math.nan)

    def add(self, fixes: Sequence[Fix]) -> None:
        """Take our fixes of one message; with none, note that another robot has spoken."""
        builder, waiting = self._builder, self._waiting
        if fixes:
            stamp = fixes[0].stamp
            self.lag = max(self.lag, min(builder.newest - stamp, self._max_delay))
            self._lateness = max(FORGETTING * self._lateness, builder.newest - stamp)
            if stamp > builder.newest and self._is_alone(stamp):
                builder.coast(stamp)
                self._stuck = (builder.newest, -math.inf)
            waiting += fixes
            waiting.sort(key=_STAMP)
            while len(waiting) > _MOST_WAITING:
                self._updater.verdicts.give(waiting.pop(0), Reason.TOO_LATE)
        if waiting and self._updater.is_urgent():
            self._due = -math.inf
        self.tick()

    def tick(self) -> None:
        """After any new sample: do what is due."""
        builder = self._builder
        while builder.newest >= builder.due:
            self._monitor.close(self._estimator.stamp)
            self._work()
        if builder.newest >= self._due:
            self._work()

    def catch_up(self) -> None:
        """Take every closed record, for a pose that is given now."""
        while self._monitor.records:
            self._take(self._monitor.records.popleft())

    def _work(self) -> None:
        """Take each record that is old enough. While the pose is in doubt, a fix waits for none."""
        records, now, lag = self._monitor.records, self._builder.newest, self._needed_lag()
        while True:
            urgent, reach = self._urgent_fixes(), self._estimator.stamp + CARRIED_ON * (not records)
            if urgent and urgent[0].stamp <= reach:
                self._predictor.restart()
                self._fuse(self._own_fixes(min(urgent[-1].stamp, reach)))
            elif records and (
                urgent or (records[0].end <= now - lag and self._is_ready(records[0].end))
            ):
                self._take(records.popleft())
            else:
                break
        self._due = records[0].end + lag if records else math.inf

    def _take(self, record: Record) -> None:
        """Teammates whose records came late catch up first."""
        self._predictor.restart()
        self._team.review(self._builder.newest)
        while (end := self._team.next_end()) < record.end:
            self._round(end, self._team.records(end))
        self._round(record.end, self._team.records(record.end) | {self._robot: record})
        troubled_at = max(self._monitor.troubled_at, self._relocalization.doubted_at)
        self._estimator.end_record(record.end - troubled_at < QUARANTINE)

    def _round(self, end: float, records: dict[str, Record]) -> None:
        fixes = self._team.fixes(end, self._estimator.propagate(records))
        self._fuse(fixes + self._own_fixes(end) if self._robot in records else fixes)
        self._team.end_record(list(records))

    def _fuse(self, fixes: list[Fix]) -> None:
        if fixes:
            self._updater.take(sorted(fixes, key=_STAMP))

    def _own_fixes(self, until: float) -> list[Fix]:
        waiting, oldest = self._waiting, self._estimator.stamp - CARRIED_BACK
        while waiting and waiting[0].stamp < oldest:
            self._updater.verdicts.give(waiting.pop(0), Reason.TOO_LATE)
        count = bisect_right(waiting, until, key=_STAMP)
        fixes, waiting[:count] = waiting[:count], ()
        return fixes

    def _urgent_fixes(self) -> list[Fix]:
        """Ours within reach of the closed records, up to one that waits for another robot."""
        fixes = []
        for fix in self._waiting if self._updater.is_urgent() else ():
            if fix.stamp > self._builder.closed + CARRIED_ON or self._updater.awaits(fix, True):
                break
            fixes.append(fix)
        return fixes

    def _needed_lag(self) -> float:
        """A team's accuracy lies in its newest records, so it waits no longer than it must."""
        if not self._team.is_hurried(self._monitor.standing):
            return self.lag
        return min(max(self._lateness + _MARGIN, _LEAST_LAG), self.lag)

    def _is_ready(self, end: float) -> bool:
        """Whether neither teammates' records nor a neighbour's estimate are worth waiting for."""
        if not self._team.is_ready(end, self._builder.newest):
            return False
        return self._builder.newest - end >= self.lag or not any(
            self._updater.awaits(fix, False) for fix in self._waiting if fix.stamp <= end
        )

    def _is_alone(self, newest: float) -> bool:
        """Whether fixes have gone on while the samples have not: not merely a backlog."""
        if self._stuck[0] != self._builder.newest:
            self._stuck = (self._builder.newest, newest)
        return newest - self._stuck[1] > max(_ALONE, self._builder.longest_pause)
