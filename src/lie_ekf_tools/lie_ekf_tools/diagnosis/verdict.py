"""What makes a drive's sensors disagree, or that no simple cause does."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Level
from lie_ekf_tools.diagnosis.clocks import late_base, wrong_bases, wrong_sources
from lie_ekf_tools.diagnosis.comparison import MISHAP, Comparison, apart_from_a_mishap
from lie_ekf_tools.diagnosis.edits import Remedy, edited, lines
from lie_ekf_tools.diagnosis.events import Event
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.fixes import Route
from lie_ekf_tools.diagnosis.remedies import remedy
from lie_ekf_tools.diagnosis.search import Outcome, search
from lie_ekf_tools.diagnosis.twists import misread_twists, scaled_twists
from lie_ekf_tools.diagnosis.views import Views
from lie_ekf_tools.diagnosis.worlds import tilted_worlds, turned_worlds
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.words import listing

__all__ = ["Cause", "Diagnosis", "diagnose"]

_LASTING, _MISHAPS = 0.2, 2  # This share of stretches, apart from so many mishaps, is lasting.
_MOSTLY = 0.5  # of a marker's pairs, or of a drive
_NO_FIT = "No one scale, sign, turn, delay or lens explains it"


@dataclass
class _Advice(Finding):
    """Its `lines` are never folded, so that they can be pasted."""

    lines: Sequence[str] = ()

    def wrapped(self) -> str:
        return "\n      ".join([super().wrapped(), *self.lines])


@dataclass(frozen=True)
class Cause:
    """Several remedies are rivals that the recording can't tell apart; none, that nothing fits.

    `robots` are those whose sensors disagree by it, and `owner` is the one that it lies in, if one.
    """

    robots: frozenset[str]
    owner: str | None
    remedies: tuple[Remedy, ...] = ()
    disagreement: str = ""

    @property
    def mendable(self) -> bool:
        """Whether the fleet file alone mends it, in the recording too."""
        return bool(self.remedies) and self.remedies[0].whole

    def mend(self, fleet: Fleet) -> Fleet:
        return edited(fleet, self.remedies[0].edits) if self.remedies else fleet

    def finding(self, level: Level) -> Finding:
        if not self.remedies:
            return Finding(level, "", self.disagreement)
        first = self.remedies[0]
        level = Level.OK if first.whole and not first.edits else level
        if len(self.remedies) == 1:
            return _Advice(level, "", f"{_said(first)}.", lines=lines(first.edits))
        message = "these fit alike, and this recording can't tell which it is; check, and mend one."
        pasted = []
        for number, each in enumerate(self.remedies, 1):
            message += f" ({number}) {_said(each)}."
            pasted += [f"# if ({number}):", *lines(each.edits)] * bool(each.edits)
        return _Advice(level, "", message, lines=pasted)


@dataclass(frozen=True)
class Diagnosis:
    """`mended` is the fleet after the first remedy of each cause."""

    causes: list[Cause]
    events: list[Event]
    mended: Fleet


def diagnose(
    fleet: Fleet,
    read: Callable[[Fleet], Drive],
    routes: Callable[[Fleet], Mapping[str, Route]] = lambda _: {},
) -> Diagnosis:
    """Gross faults are screened for first. After each remedy the drive is `read` again."""
    causes: list[Cause] = []
    drive = read(fleet)

    def take(remedies: Iterable[Remedy | None]) -> bool:
        nonlocal fleet, drive
        found = [
            Cause(frozenset({str(r.parts[0].robot)}), r.parts[0].robot, (r,)) for r in remedies if r
        ]
        for cause in found:
            fleet = cause.mend(fleet)
        causes.extend(found)
        drive = read(fleet) if found else drive
        return bool(found)

    take(wrong_bases(fleet, drive))
    take(misread_twists(fleet, drive))
    evidence = Evidence(fleet, drive, routes(fleet))
    if take(tilted_worlds(evidence)):
        evidence = Evidence(fleet, drive, routes(fleet))
    outcome = search(evidence)
    if take(_late_bases(evidence, outcome)):
        outcome = search(evidence := Evidence(fleet, drive, routes(fleet)))

    for each in outcome.explanations:
        found = [remedy(evidence, guess, each.before) for guess in each.guesses]
        remedies = tuple(sorted(found, key=lambda one: not one.whole))
        owners = {part.robot for one in remedies for part in one.parts}
        causes.append(Cause(each.robots, owners.pop() if len(owners) == 1 else None, remedies))
        fleet = causes[-1].mend(fleet)
    named = {part for cause in causes for one in cause.remedies for part in one.parts}
    judged = {evidence.paths[name].wheels for name in evidence.witnessed()}
    judged |= {each.part for each in evidence.fixes}
    agree = [c for c in evidence.comparisons if c.disagrees(outcome.x).mean() < _LASTING / 2]
    sound = {each.part for each in evidence.fixes if each in agree}
    sound |= {part for each in evidence.views if each in agree for part in each.cameras.values()}
    scaled = scaled_twists(fleet, drive, judged)
    last = [
        *wrong_sources(fleet, drive, named | sound),
        *(r for r in scaled if r.parts[0] not in named),
    ]
    # Of a source that only belies its claimed noise, the localizer has the better words.
    judges = [each for each in evidence.comparisons if each not in evidence.fixes]
    unexplained = [(each, _disagreement(each, outcome.x)) for each in judges]
    if not any(words for _, words in unexplained):
        last += turned_worlds(evidence, outcome.x)
    take(last)
    mended = {each.parts[0].robot for each in last}
    for judge, words in unexplained:
        if words and judge.robots[0] not in mended:
            causes.append(Cause(frozenset(judge.robots), judge.robots[0], (), words))
    return Diagnosis(causes, evidence.events, fleet)


def _late_bases(evidence: Evidence, outcome: Outcome) -> Iterator[Remedy | None]:
    """In place of the delays of their sources; one for each robot."""
    delays = {
        part.robot: late_base(evidence.fleet, evidence.drive, part, float(values[0]))
        for each in reversed(outcome.explanations)
        for hypothesis, values in each.guesses[:1]
        for part in hypothesis.parts
        if hypothesis.names == ("delay",)
    }
    yield from delays.values()


def _said(each: Remedy) -> str:
    topics = [part.name for part in each.parts if part.kind != "marker"]
    return f"{listing(dict.fromkeys(topics))}: {each.words}" if topics else each.words


def _disagreement(comparison: Comparison, x: Array) -> str:
    """Nothing for mishaps, nor for one long event, after and before which the sensors agree."""
    bad = comparison.disagrees(x)
    rest, spans = bad, comparison.spans
    for _ in range(_MISHAPS):
        kept = apart_from_a_mishap(rest, spans, MISHAP)
        rest, spans = rest[kept], spans[kept]
    if rest.sum() <= _LASTING * max(len(rest), len(bad) / 2):
        return ""
    first, last = np.percentile(comparison.spans[bad].mean(axis=1), [5, 95])
    if last - first < _MOSTLY * np.ptp(comparison.spans):
        return ""
    words = f"{comparison.subject} disagree {bad.mean():.0%} of the time. {_NO_FIT}"
    if isinstance(comparison, Views):
        if bad[comparison.of_one_marker].sum() < _LASTING / 2 * comparison.of_one_marker.sum():
            return (
                "most markers are not where the others put them, though each agrees with the "
                f"robot's motion. {_NO_FIT}: measure their places again, or run `lie-ekf survey`."
            )
        shares = {p.name: bad[comparison.of_marker(p)].mean() for p in comparison.markers}
        fewer = [name for name, share in shares.items() if share > _MOSTLY]
        if fewer and len(fewer) < len(comparison.markers) / 2:
            words += (
                f". It is worst for the ids {listing(fewer)}: check that they are flat and fixed"
            )
    return f"{words}. Look for wheels that slip, a loose sensor, a slope, or several faults."
