"""What has become of each topic's messages, and what is wrong with it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from lie_ekf_core.filter import Test
from lie_ekf_core.results import Learnt, Level, Problem, Reason, SourceStatus, Verdict

# A problem is reported until this long after it was last seen (s).
PROBLEM_LIFE = 5.0
SILENT_AFTER = 2.0

_UNTESTED = Test(math.nan, ())


def _with_age(problem: Problem, seconds: float) -> Problem:
    return replace(problem, message=f"{problem.message} (began {seconds:.0f} s ago)")


class SourceLog:
    """Counts verdicts and holds problems. Times are on the localizer's own time base.

    An `intermittent` source speaks only while it sees something, so a pause is no fault.
    """

    def __init__(
        self,
        name: str,
        kind: str,
        on_verdict: Callable[[Verdict], None] | None,
        intermittent: bool = False,
    ) -> None:
        self.intermittent = intermittent
        self.name = name
        self.kind = kind
        self.received = 0
        self.last_heard = math.nan
        self.last_fused = math.nan
        self.test = _UNTESTED
        self._counts: dict[Reason, int] = defaultdict(int)
        self._last_reason: Reason | None = None
        self._problems: dict[Reason, tuple[float, Problem]] = {}
        self._on_verdict = on_verdict

    def fused(self, stamp: float, count: int = 1) -> None:
        """Count samples of a stream, which are too frequent for a verdict each."""
        self._counts[Reason.FUSED] += count
        self._last_reason = Reason.FUSED
        self.last_fused = stamp

    def tally(self, reason: Reason) -> None:
        """Count a reason, and nothing else."""
        self._counts[reason] += 1
        self._last_reason = reason

    def note(self, stamp: float, reason: Reason, test: Test | None) -> None:
        """Record a verdict that is not this source's to announce."""
        self._last_reason = reason
        if test is not None:
            self.test = test
        if reason.used:
            self.last_fused = stamp

    def verdict(
        self, stamp: float, reason: Reason, marker: int | None = None, test: Test | None = None
    ) -> None:
        """Count and announce what became of a measurement."""
        self._counts[reason] += 1
        self.note(stamp, reason, test)
        if self._on_verdict is not None:
            ratio = math.nan if test is None else test.ratio
            self._on_verdict(Verdict(stamp, self.name, reason, marker, ratio))

    def report(
        self, level: Level, reason: Reason, message: str, since: float | None = None
    ) -> None:
        """Raise a problem, or keep it alive."""
        problem = Problem(level, self.name, reason, f"{self.name}: {message}", since)
        self._problems[reason] = (self.last_heard, problem)

    def refuse(self, stamp: float, reason: Reason, message: str, marker: int | None = None) -> None:
        """Drop a faulty item, and say why."""
        self.verdict(stamp, reason, marker)
        self.report(Level.WARN, reason, message)

    def resolve(self, reason: Reason) -> None:
        """End a problem whose cause is gone."""
        self._problems.pop(reason, None)

    def problems(self, now: float, since: float | None) -> list[Problem]:
        """What is wrong at `now`, worst first. Silence counts if it is expected `since` a time."""
        found = [p for seen, p in self._problems.values() if not abs(now - seen) > PROBLEM_LIFE]
        found = [p if p.since is None else _with_age(p, now - p.since) for p in found]
        stream = self.kind in ("imu", "odometry")
        if since is None:
            pass
        elif self.received == 0 and now - since > SILENT_AFTER:
            remedy = "check its driver, and the topic's name in the fleet file"
            if self.intermittent:
                remedy = f"some detectors say nothing until they see a marker; else {remedy}"
            elif self.kind == "neighbour":
                remedy = "it is silent until it has a pose; else check its node and the network"
            level = Level.ERROR if stream else Level.WARN
            message = f"{self.name}: nothing has been received; {remedy}"
            found.append(Problem(level, self.name, Reason.SILENT, message))
        elif not self.intermittent and now - self.last_heard > SILENT_AFTER:
            message = f"{self.name}: silent for {now - self.last_heard:.0f} s; check its publisher"
            level = Level.ERROR if stream else Level.WARN
            found.append(Problem(level, self.name, Reason.SILENT, message))
        return sorted(found, key=lambda problem: -problem.level)

    def status(self, problems: list[Problem], learnt: Sequence[Learnt]) -> SourceStatus:
        """The record, given this source's `problems`."""
        if problems:
            message = problems[0].message.removeprefix(f"{self.name}: ")
        elif self._last_reason is None:
            message = "receiving" if self.received else "waiting for the first message"
        else:
            message = self._last_reason.value.replace("_", " ")
        return SourceStatus(
            name=self.name,
            kind=self.kind,
            level=problems[0].level if problems else Level.OK,
            message=message,
            received=self.received,
            counts=dict(self._counts),
            last_reason=self._last_reason,
            last_fused=self.last_fused,
            innovation=tuple(self.test.innovation),
            test_ratio=self.test.ratio,
            learnt=tuple(learnt),
        )
