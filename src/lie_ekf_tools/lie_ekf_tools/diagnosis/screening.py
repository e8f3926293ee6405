"""A first look at every hypothesis, with the tolerances held, to find those worth fitting."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.diagnosis.comparison import Comparison
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.fitting import Guess, Solution, refine
from lie_ekf_tools.diagnosis.hypotheses import Hypothesis, hypotheses

__all__ = ["finalists"]

_WORTH_A_FIT = 6.0  # of cost
_SHARE, _SLACK = 0.7, 10.0  # A finalist gains this share of the best gain, less this.
_HOPE = 6  # A fit goes on while so many steps like its last would pass the bar.
_FINALISTS, _MOST_STEPS = 8, 4


class _Rough(NamedTuple):
    gain: float
    guess: Guess


def finalists(evidence: Evidence, base: Solution, suspects: list[Comparison]) -> list[Guess]:
    """Guesses to add to `base`, in the order of their hypotheses."""
    screen = _Screen(evidence, base)
    columns = np.concatenate([each.columns for each in suspects])
    listed = [h for h in hypotheses(evidence, screen.x) if np.isin(h.columns, columns).any()]
    # One marker can mend only its own pairs, which need no look if another cause mends more.
    found: list[_Rough] = []
    for single in (False, True):
        batch = [h for h in listed if (h.marker is not None) == single]
        starts = [s for h in batch if screen.reach(h) > _bar(found) for s in screen.starts(h)]
        for start in sorted(starts, key=lambda rough: -rough.gain):
            rough = screen.fitted(start, _bar(found))
            found += [rough] * start.guess.hypothesis.allows(rough.guess.values)
    if not any(r.gain > _WORTH_A_FIT and r.guess.hypothesis.matters(r.guess.values) for r in found):
        return []
    best = sorted((r for r in found if r.gain > _bar(found)), key=lambda rough: -rough.gain)
    return sorted((r.guess for r in best[:_FINALISTS]), key=lambda g: listed.index(g.hypothesis))


def _bar(found: list[_Rough]) -> float:
    gains = (gain for gain, (hypothesis, values) in found if hypothesis.matters(values))
    return max(0.0, _SHARE * max(gains, default=0.0) - _SLACK)


class _Screen:
    def __init__(self, evidence: Evidence, base: Solution) -> None:
        self._evidence, self._base, self.x = evidence, base, base.x
        self._costs = {c: c.costs(self.x) for c in evidence.comparisons}
        self._gains: dict[bytes, float] = {}

    def reach(self, hypothesis: Hypothesis) -> float:
        """The most that it could gain."""
        if (part := hypothesis.marker) is None:
            return sum(self._costs[c].sum() for c in self._evidence.touched_by(hypothesis.columns))
        its = self._evidence.views_of(part)
        return sum(self._costs[views][views.of_marker(part)].sum() for views in its)

    def starts(self, hypothesis: Hypothesis) -> list[_Rough]:
        """Its best start; or, if it has nothing to fit, all that are about as good."""
        among = self._evidence.touched_by(hypothesis.columns)
        found = [self._judged(Guess(hypothesis, start), among) for start in hypothesis.starts]
        best = max(found, key=lambda rough: rough.gain)
        return [best] if hypothesis.free else [r for r in found if r.gain > best.gain - _SLACK]

    def fitted(self, rough: _Rough, bar: float) -> _Rough:
        """Fitted for as long as it may yet pass the bar."""
        among, last = self._evidence.touched_by(rough.guess[0].columns), len(self._base.guesses)
        for _ in range(_MOST_STEPS * bool(rough.guess.hypothesis.free)):
            start = replace(self._base, guesses=(*self._base.guesses, rough.guess))
            guess = refine(self._evidence, start, [last], np.zeros(0, int), 1).guesses[last]
            before, rough = rough.gain, self._judged(guess, among)
            step = rough.gain - before
            if step < _WORTH_A_FIT / 2 or rough.gain + _HOPE * step < bar:
                break
        return rough

    def _judged(self, guess: Guess, among: list[Comparison]) -> _Rough:
        x: Array = guess.hypothesis.added(self.x, guess.values)
        if (key := x.tobytes()) not in self._gains:
            before = sum(self._costs[each].sum() for each in among)
            self._gains[key] = before - self._evidence.cost(x, among)
        price = guess.hypothesis.price + guess.hypothesis.surprise(guess.values)
        return _Rough(self._gains[key] - price, guess)
