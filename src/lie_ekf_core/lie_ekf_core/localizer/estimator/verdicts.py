"""What a robot says of its own fixes: a verdict on each, and a warning if one keeps failing."""

from __future__ import annotations

from collections.abc import Hashable

from lie_ekf_core.filter import Test
from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.localizer.estimator.interfaces import Outcome
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.agreement import Agreement
from lie_ekf_core.results import Level, Reason, Sighting
from lie_ekf_core.sources.camera.source import CameraSource

# A role, a doubt, and a sighting in the status, last this long (s).
FRESH = 1.0
# A target that is refused so often in a row is probably misplaced. A source with no targets, which
# nothing can stand in for, is reported after two refusals and this long (s).
_MISPLACED, _REFUSED = 45, 3.0
# This bounds memory whatever ids come.
_MOST_COUNTERS = 1000


class Verdicts:
    """Writes to each source's log."""

    def __init__(self, robot: str, inputs: Inputs, agreement: Agreement) -> None:
        self._robot, self._inputs, self._agreement = robot, inputs, agreement
        self._last: dict[int, tuple[Fix, Reason]] = {}
        self._refusals: dict[Hashable, FailureCounter] = {}

    def give(
        self, fix: Fix, reason: Reason, outcome: Outcome | None = None, upright: bool = True
    ) -> None:
        """`upright` is whether the fix agreed with gravity."""
        source, target, carrier, test = fix.source, fix.sample.target, fix.sample.robot, None
        if outcome is not None and reason is not Reason.STARTING:
            test = Test(outcome.ratio, outcome.innovation)
        source._log.verdict(fix.sample.stamp, reason, target, test)
        if carrier is not None and carrier != self._robot:
            self._inputs.neighbour(carrier).log.note(fix.sample.stamp, reason, test)
        if isinstance(source, CameraSource):
            self._last[target or 0] = (fix, reason)
            if outcome is not None:
                source.note_upright(upright)
        if outcome is None or reason is Reason.BUG:
            return
        if outcome.ratio > 1 if target is not None else reason is Reason.OUTLIER or not upright:
            self._refused(fix, outcome, upright)
        elif self._refusals:
            self._refusals.pop((source, target), None)

    def sightings(self, now: float) -> tuple[Sighting, ...]:
        """The last verdict on each marker in view."""
        self._last = {id: last for id, last in self._last.items() if now - last[0].stamp < FRESH}
        return tuple(
            Sighting(fix.sample.stamp, id, fix.sample.robot, reason)
            for id, (fix, reason) in self._last.items()
        )

    def _refused(self, fix: Fix, outcome: Outcome, upright: bool) -> None:
        source, target = fix.source, fix.sample.target
        if (source, target) not in self._refusals:
            if len(self._refusals) >= _MOST_COUNTERS:
                del self._refusals[next(iter(self._refusals))]
            limits = (2, _REFUSED) if target is None else (_MISPLACED, 0.0)
            self._refusals[source, target] = FailureCounter(*limits)
        fixed_marker = isinstance(source, CameraSource) and fix.sample.robot is None
        if self._refusals[source, target].note(True, fix.stamp) and (
            not fixed_marker or self._agreement.may_blame(target or 0)
        ):
            source._log.report(
                Level.WARN, Reason.OUTLIER, source._explain(fix.sample, outcome.innovation, upright)
            )
