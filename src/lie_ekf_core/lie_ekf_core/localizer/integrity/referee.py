"""Closes each record, has the fault modes judge it, and corrects its steps."""

from __future__ import annotations

import math
from collections import deque

from lie_ekf_core.localizer.fusion.predictor import Predictor
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.integrity.correction import Correction, correction_for
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.record import summarise
from lie_ekf_core.models.step import Step

# This bounds memory whatever the rates are.
_MOST_STEPS = 2000


class Referee:
    """`raw` has the steps of the open records as they were measured; the filter's are mended."""

    def __init__(
        self,
        steps: Steps,
        predictor: Predictor,
        noise: ImuNoise,
        bank: FaultBank | None,
    ) -> None:
        self.raw = Steps(steps.oldest, steps.motion)
        self.closed = math.floor(steps.oldest * RECORDS_A_SECOND)
        """The number of the newest record that is closed."""
        self.log = deque[Step](maxlen=_MOST_STEPS)
        """The mended steps of closed records, for teammates."""
        self.correction: Correction | None = None
        self.bank = bank
        self._steps, self._predictor, self._noise = steps, predictor, noise
        self._period = 1.0

    def add(self, step: Step) -> None:
        """Until its record is judged, a step is taken to be as wrong as the last."""
        if step.stamp > self.closed / RECORDS_A_SECOND:
            if self.raw.add(step) > _MOST_STEPS:
                self.raw.take(self.raw.items[_MOST_STEPS // 4].stamp, False)
            if self.correction is not None:
                (step,) = self._ahead([step])
        else:  # Wheels that come after their record was judged count only while all is well.
            step = step if self.correction is None else step._replace(wheels=None)
        self._predictor.changed(self._steps.add(step))

    def undo_standing(self, since: float) -> None:
        """As `Steps.undo_standing`."""
        self.raw.undo_standing(since)
        self._steps.undo_standing(since)
        self._predictor.changed(0)

    def close(self, until: float, horizon: float, period: float) -> None:
        """Close the records that end by then. `period` is the wheels'."""
        last, raw, self._period = math.floor(until * RECORDS_A_SECOND), self.raw, period
        while self.closed < last:
            # Records in which nothing ends are passed over, however long a gap is.
            first = math.ceil(raw.items[0].stamp * RECORDS_A_SECOND) if raw.items else last
            self.closed = min(max(self.closed + 1, first), last)
            since, steps = raw.oldest, raw.take(self.closed / RECORDS_A_SECOND, False)
            if steps and self.bank is not None and raw.oldest > since:
                steps = self._judge(self.bank, since, steps, horizon)
            self.log += steps

    def open_steps(self) -> list[Step]:
        """Those after the closed records."""
        return self._ahead(self.raw.items)

    def _ahead(self, steps: list[Step]) -> list[Step]:
        if self.correction is None:
            return steps
        steps = self.correction.apply(steps, self._period)
        # The wheels' error may have changed or ended, and nothing can have shown that yet.
        return [s._replace(wheels=None) for s in steps] if self.correction.doubts_wheels else steps

    def _judge(
        self, bank: FaultBank, since: float, steps: list[Step], horizon: float
    ) -> list[Step]:
        errors = bank.add(summarise(since, steps, self._noise), horizon)
        before, self.correction = self.correction, correction_for(errors)
        if self.correction is not None:
            steps = self.correction.apply(steps, self._period)
            steps[-1] = self.correction.with_onset(steps[-1], before)
        if self.correction is not None or before is not None:
            self._predictor.changed(self._steps.replace_newest(steps + self.open_steps()))
        return steps
