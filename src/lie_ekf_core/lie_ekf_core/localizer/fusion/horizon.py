"""The delayed horizon: a little in the past, where all that is late has arrived."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter

from lie_ekf_core.localizer.fusion.observer import Item, Observer
from lie_ekf_core.localizer.fusion.predictor import Predictor
from lie_ekf_core.localizer.fusion.recorder import FORGETTING, Recorder
from lie_ekf_core.localizer.inputs.cameras import Seen
from lie_ekf_core.localizer.inputs.teammate import Reported
from lie_ekf_core.localizer.method import CARRIED, QUARANTINE, Alone, Estimator
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.results import Reason

# The horizon trails by this much (s), or by up to `max_delay` once something has come that late.
LAG = 0.4
# In a team: the least lag (s), and the margin (s) over the latest fix or wheel sample.
_LEAST_LAG, _MARGIN = 0.1, 0.02
# These bound memory whatever the rates are.
MAX_STEPS, MAX_WAITING = 4000, 500
# With the IMU and the wheels both silent for this long (s), a sighting moves time on by itself.
_ALONE = 0.3


class Horizon:
    """Hands steps and fixes to the estimator in the order of time, then restarts the predictor."""

    def __init__(
        self,
        estimator: Estimator,
        steps: Steps,
        recorder: Recorder,
        predictor: Predictor,
        observer: Observer,
        team: Alone,
        max_delay: float,
    ) -> None:
        self.lag = LAG
        self._due, self._lateness = -math.inf, 0.0
        self._estimator, self._steps, self._observer = estimator, steps, observer
        self._recorder, self._predictor, self._team = recorder, predictor, team
        self._max_delay = max_delay
        self._waiting: list[Item] = []
        self._record = math.floor(steps.oldest * RECORDS_A_SECOND)
        self._stuck = (math.nan, math.nan)

    def add(self, items: Sequence[Item]) -> None:
        """Take the fixes of one message; with none, note that a neighbour has spoken."""
        if items:
            steps, stamp = self._steps, items[0].stamp
            self.lag = max(self.lag, min(steps.newest - stamp, self._max_delay))
            self._lateness = max(FORGETTING * self._lateness, steps.newest - self._time(items[0]))
            if stamp > steps.newest and self._alone(stamp):
                self._recorder.coast(stamp)
                self._stuck = (steps.newest, -math.inf)
            self._waiting += items
            while len(self._waiting) > MAX_WAITING:
                self._observer.conclude(self._waiting.pop(0), Reason.TOO_LATE)
        if self._waiting and self._observer.urgent:
            self._due = -math.inf
        self.tick()

    def tick(self) -> None:
        """After any new step: do what is due."""
        if self._steps.newest >= self._due or len(self._steps.items) > MAX_STEPS:
            self._work()
        self._recorder.close_records(self._estimator.stamp)

    def _work(self) -> None:
        """Take each record that is old enough. While the pose is in doubt, wait for nothing."""
        steps, observer, waiting = self._steps, self._observer, self._waiting
        waiting.sort(key=self._time)
        lag = self._needed_lag()
        last = math.floor((steps.newest - lag) * RECORDS_A_SECOND)
        moved = False
        while self._record < last:
            # Records in which nothing ends are passed over, however long a gap is.
            first = min((steps.items[0].stamp, *map(self._time, waiting[:1]))) if steps.items else 0
            record = min(max(self._record + 1, math.ceil(first * RECORDS_A_SECOND)), last)
            end = record / RECORDS_A_SECOND
            if not (self._team.ready(end) and self._neighbours_ready(end)):
                break
            self._record = record
            self._take_fixes(end, self._team.begin_record(end))
            self._advance(end, False)
            self._team.end_record(end)
            troubled = max(self._recorder.troubled_at, observer.recovery.doubted_at)
            self._estimator.end_record(end - troubled < QUARANTINE)
            moved = True
        if observer.urgent:
            moved |= self._take_urgent()
        if len(steps.items) > MAX_STEPS:
            self._advance(steps.items[MAX_STEPS // 4].stamp, False)
            moved = True
        if moved:
            self._predictor.restart(*self._estimator.robot())
        self._due = (self._record + 1) / RECORDS_A_SECOND + lag
        if observer.urgent and waiting:
            self._due = min(self._due, self._time(waiting[0]))

    def catch_up(self) -> None:
        """Bring the estimator to the present, for a pose that is given now."""
        self._take_fixes(self._steps.newest)
        self._advance(self._steps.newest, False)

    def _needed_lag(self) -> float:
        """A team's accuracy lies in its members' newest records, so it waits only as long as things
        have lately taken."""
        if not self._team.hurried:
            return self.lag
        lateness = max(self._lateness, self._recorder.lateness)
        return min(max(lateness + _MARGIN, _LEAST_LAG), self.lag)

    def _time(self, item: Item) -> float:
        if not isinstance(item, Seen):
            return item.stamp
        return item.stamp - self._estimator.delay(item.camera.source.name)

    def _neighbours_ready(self, end: float) -> bool:
        """Short of the full lag, a neighbour's estimate may still be on its way."""
        if self._steps.newest - end >= self.lag:
            return True
        timed = ((item, self._time(item)) for item in self._waiting)
        return all(self._observer.ready(item, time, True) for item, time in timed if time <= end)

    def _take_fixes(self, until: float, reported: Sequence[tuple[float, Reported]] = ()) -> None:
        due: list[tuple[float, Item | Reported]] = [*reported]
        while self._waiting and (time := self._time(self._waiting[0])) <= until:
            due.append((time, self._waiting.pop(0)))
        for time, item in sorted(due, key=itemgetter(0)):
            if isinstance(item, Reported):
                self._observer.take_reported(item, time)
            else:
                self._take(item, time)

    def _take_urgent(self) -> bool:
        """Take our own fixes, up to one that waits for another robot; whether there was any."""
        waiting, before = self._waiting, len(self._waiting)
        while waiting and (time := self._time(waiting[0])) <= self._steps.newest:
            if not self._observer.ready(waiting[0], time, False):
                break
            self._take(waiting.pop(0), time)
        return len(waiting) < before

    def _take(self, item: Item, time: float) -> None:
        if time > self._estimator.stamp:
            self._advance(min(time, self._steps.newest), True)
        if time < self._estimator.stamp - CARRIED:
            self._observer.conclude(item, Reason.TOO_LATE)
        else:
            self._observer.take(item, time)

    def _advance(self, until: float, exactly: bool) -> None:
        self._estimator.advance(self._steps.take(until, exactly), self._steps.around(until))

    def _alone(self, newest: float) -> bool:
        """Whether sightings have gone on while the steps have not: not merely a backlog."""
        if self._stuck[0] != self._steps.newest:
            self._stuck = (self._steps.newest, newest)
        return newest - self._stuck[1] > _ALONE
