"""Which hypotheses make the sensors agree: the best first, then the next for what is left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.diagnosis.comparison import MISHAP, Comparison, apart_from_a_mishap
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.fitting import Guess, Solution, refine
from lie_ekf_tools.diagnosis.screening import finalists

__all__ = ["Explanation", "Outcome", "search"]

# Costs, which count as a chi-square does.
_CONVINCING = 9.0
_TIE, _TIE_SHARE = 6.0, 0.01  # and a share of what the best one gains
_SAME = 1.0

_TRIAL_STEPS, _SETTLING_STEPS = 2, 4
_SUSPECT = 0.03  # the share of stretches that may disagree with nothing being tried
_MOST_CAUSES, _MOST_MARKERS = 6, 3
_NO_MISREADING = 4  # sightings; a detector may give a marker a wrong id for a second or two
_LASTING = 0.1  # the share of a gain that must lie outside any one mishap
_CHANGED, _STRICT = 1.0, 3.0  # standard deviations
_LEFT, _LEFT_AT_MOST = 0.08, 0.4  # of the changed stretches: without one mishap, and with it


class _Trial(NamedTuple):
    """A solution whose last guess is on trial. `gain` is net of the price of its freedom."""

    gain: float
    solution: Solution

    @property
    def guess(self) -> Guess:
        return self.solution.guesses[-1]


@dataclass(frozen=True)
class Explanation:
    """Guesses that fit equally well, each on top of the corrections `before`."""

    guesses: list[Guess]
    before: Array
    robots: frozenset[str]


@dataclass(frozen=True)
class Outcome:
    """`x` holds the corrections of the explanations, and those within tolerance."""

    explanations: list[Explanation]
    x: Array


def search(evidence: Evidence) -> Outcome:
    solution = unexplained = _settled(evidence, Solution(np.zeros(len(evidence.unknowns))))
    rivals: list[list[Guess]] = []

    def extend() -> bool:
        nonlocal solution
        if best := _best(evidence, solution):
            solution = _settled(evidence, best[0].solution)
            rivals.append([trial.guess for trial in best[1:]])
        return bool(best)

    while len(rivals) < _MOST_CAUSES and extend():
        if _blames_the_map(evidence, solution.guesses):
            return Outcome([], unexplained.x)
    # One that was chosen while a later fault clouded the view may now have a better rival.
    for _ in range(len(rivals) - 1):
        solution = _settled(evidence, replace(solution, guesses=solution.guesses[1:]))
        del rivals[0]
        extend()

    # A guess that leaned on one that fails must then hold without it.
    while failed := [g for g in solution.guesses if not _holds(evidence, solution, g)]:
        index = [guess is failed[0] for guess in solution.guesses].index(True)
        del rivals[index]
        rest = solution.guesses[:index] + solution.guesses[index + 1 :]
        solution = _settled(evidence, replace(unexplained, guesses=rest)) if rest else unexplained

    explanations, before = [], np.zeros(len(solution.slight))
    for guess, others in zip(solution.guesses, rivals, strict=True):
        if all(hypothesis.matters(values) for hypothesis, values in (guess, *others)):
            among = evidence.touched_by(guess.hypothesis.columns)
            robots = frozenset(name for each in among for name in each.robots)
            explanations.append(Explanation([guess, *others], before, robots))
            before = guess.hypothesis.added(before, guess.values)
    return Outcome(explanations, solution.x)


def _settled(evidence: Evidence, solution: Solution) -> Solution:
    columns = np.flatnonzero(evidence.tolerances)
    return refine(evidence, solution, range(len(solution.guesses)), columns, _SETTLING_STEPS)


def _best(evidence: Evidence, now: Solution) -> list[_Trial]:
    """The hypothesis that adds most to `now`, if it convinces, and those that tie with it."""
    suspects = [each for each in evidence.comparisons if _suspect(each, now)]
    if not suspects:
        return []
    # The tolerances have given way to a gross fault, so hypotheses are first screened without
    # them. A slight fault may show only once they are fitted.
    for base in (replace(now, slight=np.zeros(len(now.slight))), now):
        trials = [_tried(evidence, now, guess) for guess in finalists(evidence, base, suspects)]
        trials = [t for t in trials if t.gain > 0 and t.guess.hypothesis.allows(t.guess.values)]
        trials = [trial for trial in trials if _lasts(evidence, trial)]
        if (most := max((trial.gain for trial in trials), default=0.0)) > _CONVINCING:
            break
    else:
        return []
    tied = [trial for trial in trials if trial.gain > most - _TIE - _TIE_SHARE * most]
    tied = [t for t in tied if not any(_repeats(t, other) for other in tied)]
    return sorted(tied, key=lambda trial: -min(trial.gain, most - _SAME))


def _suspect(comparison: Comparison, now: Solution) -> bool:
    strained = now.strain is not None and now.strain[comparison.columns].max() > _CONVINCING
    return bool(strained or comparison.disagrees(now.x, _STRICT).mean() > _SUSPECT)


def _tried(evidence: Evidence, now: Solution, guess: Guess) -> _Trial:
    """Fitted together with the tolerances of every comparison that it touches."""
    columns = np.unique(np.concatenate([c.columns for c in evidence.touched_by(guess[0].columns)]))
    columns = columns[evidence.tolerances[columns] > 0]
    slight = now.slight.copy()
    slight[columns] = 0
    start = Solution(slight, (*now.guesses, guess))
    fitted = refine(evidence, start, range(len(start.guesses)), columns, _TRIAL_STEPS)
    gain = now.cost(evidence, evidence.comparisons) - fitted.cost(evidence, evidence.comparisons)
    hypothesis, values = fitted.guesses[-1]
    return _Trial(gain - hypothesis.price - hypothesis.surprise(values), fitted)


def _lasts(evidence: Evidence, trial: _Trial) -> bool:
    """Whether the gain is spread in time, and does not hang on one moment."""
    hypothesis, values = trial.guess
    among, x = evidence.touched_by(hypothesis.columns), trial.solution.x
    without = hypothesis.added(x, -values)
    if part := hypothesis.marker:
        its = evidence.views_of(part)
        if sum(v.sightings_among(part, _changed(v, without, x)) for v in its) < _NO_MISREADING:
            return False
    gains = np.concatenate([each.costs(without) - each.costs(x) for each in among])
    spans = np.concatenate([each.spans for each in among])
    # A marker may be in view for no longer than a slip lasts, but a slip can't move it alone.
    lasting = gains[apart_from_a_mishap(gains, spans, 0.0 if hypothesis.marker else MISHAP)].sum()
    return bool(lasting > min(_LASTING * gains.sum(), 2 * _CONVINCING))


def _changed(comparison: Comparison, without: Array, x: Array) -> Array:
    return np.asarray(abs(comparison.misses(without) - comparison.misses(x)).max(axis=1) > _CHANGED)


def _repeats(trial: _Trial, other: _Trial) -> bool:
    """Whether it says what the other one does, with more freedom, more parts or less gain."""
    ours, theirs = trial.guess.hypothesis, other.guess.hypothesis
    nested = {*ours.parts} <= {*theirs.parts} or {*theirs.parts} <= {*ours.parts}
    shared = not {*ours.names}.isdisjoint(theirs.names)

    def rank(each: _Trial) -> tuple[float, int, float]:
        return each.guess.hypothesis.price, len(each.guess.hypothesis.parts), -each.gain

    return ours is not theirs and nested and shared and rank(trial) > rank(other)


def _holds(evidence: Evidence, solution: Solution, guess: Guess) -> bool:
    """Whether the stretches that a guess changes then agree, but for one mishap.

    A setting is wrong throughout. If some stretches agree only without the guess, it was an event.
    """
    x, left, spans, spoilt = solution.x, [], [], 0
    without = guess.hypothesis.added(x, -guess.values)
    for each in evidence.touched_by(guess.hypothesis.columns):
        changed = _changed(each, without, x)
        left.append(each.disagrees(x, _STRICT)[changed])
        spans.append(each.spans[changed])
        spoilt += int((left[-1] & ~each.disagrees(without, _STRICT)[changed]).sum())
    still = np.concatenate(left)
    lasting = still[apart_from_a_mishap(still, np.concatenate(spans), MISHAP)].sum()
    agree = max(lasting, spoilt) < _LEFT * len(still) and still.sum() < _LEFT_AT_MOST * len(still)
    return bool(agree and guess.hypothesis.allows(guess.values))


def _blames_the_map(evidence: Evidence, guesses: Sequence[Guess]) -> bool:
    """Whether so many markers are each found wrong that none can vouch for another."""
    blamed = {h.marker for h, values in guesses if h.marker and h.matters(values)}
    fixed = {part for part in blamed if part.robot is None}
    seen = {part for part in evidence.markers if part.robot is None}
    return len(fixed) > _MOST_MARKERS or len(fixed) >= max(len(seen) / 2, 2)
