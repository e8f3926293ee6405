"""What makes a recording's sensors disagree, or that no simple cause does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Level
from lie_ekf_tools.diagnosis.comparison import MISHAP, Comparison, apart_from_a_mishap, disagree
from lie_ekf_tools.diagnosis.edits import edited, lines
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.recording import Recording
from lie_ekf_tools.diagnosis.remedies import Remedy, remedy
from lie_ekf_tools.diagnosis.search import search
from lie_ekf_tools.diagnosis.views import Views
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.words import listing

__all__ = ["Cause", "Diagnosis", "diagnose"]

_LASTING, _MISHAPS = 0.2, 2  # This share of stretches, apart from so many mishaps, is lasting.
_MOSTLY = 0.5  # of a marker's pairs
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

    def finding(self, level: Level) -> Finding:
        if not self.remedies:
            return Finding(level, "", self.disagreement)
        first = self.remedies[0]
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
    mended: Fleet


def diagnose(fleet: Fleet, drive: Recording) -> Diagnosis:
    evidence = Evidence(fleet, drive)
    outcome = search(evidence)
    causes, mended = [], fleet
    for each in outcome.explanations:
        found = [remedy(evidence, guess, each.before) for guess in each.guesses]
        remedies = tuple(sorted(found, key=lambda one: not one.whole))
        owners = {part.robot for one in remedies for part in one.parts}
        causes.append(Cause(each.robots, owners.pop() if len(owners) == 1 else None, remedies))
        mended = edited(mended, remedies[0].edits)
    for comparison in evidence.comparisons:
        if words := _disagreement(comparison, outcome.x):
            causes.append(Cause(frozenset(comparison.robots), comparison.robots[0], (), words))
    return Diagnosis(causes, mended)


def _said(each: Remedy) -> str:
    topics = [part.name for part in each.parts if part.kind != "marker"]
    return f"{listing(topics)}: {each.words}" if topics else each.words


def _disagreement(comparison: Comparison, x: Array) -> str:
    bad = disagree(comparison.misses(x))
    rest, spans = bad, comparison.spans
    for _ in range(_MISHAPS):
        kept = apart_from_a_mishap(rest, spans, MISHAP)
        rest, spans = rest[kept], spans[kept]
    if rest.sum() <= _LASTING * max(len(rest), len(bad) / 2):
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
    return f"{words}. Look for several faults at once, a loose sensor, or a floor that slopes."
