"""The way back from a wrong or unknown pose: fixes that the filter refuses, but that agree."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.sources.hypothesis import COS, SIN, YAWS, Hypothesis

# Chi-square differences: up to the first a heading is plausible, up to the second two agree.
PLAUSIBLE, _AGREEING = 12.0, 25.0
# A candidate gains one for a hypothesis and loses this for any other fix, so it needs two in three.
_AGAINST, _MOST_SUPPORT = 2, 20
_MAX_CANDIDATES = 12
# Hypotheses show a shift if their mean's square is this many times their variance, on some axis.
_SHIFTED = 2.0
# Older (s) than this, a hypothesis is of a pose that has drifted away since.
_MEMORY = 10.0
# So wide (m) that a position taken from a fix doesn't count that fix twice. A scanner never tells
# the height again, so that is only so many of the fix's sigmas.
_UNKNOWN_POSITION, _HEIGHT_SIGMAS = 2.0, 5.0
# The filter drifts by so much between two hypotheses (m/s).
_DRIFT = 0.05
# A chi-square that the best heading can't be left with, unless the fix contradicts gravity.
_ASKEW = 50.0
# Two places of a point give a heading if they are so many sigmas apart, and this far (m).
_APART, _LEAST_APART = 10.0, 0.3
# So many resets within this time (s) are a problem of their own.
_REPEATS, _REPEAT_TIME = 3, 60.0


class Quorum(NamedTuple):
    """How many images must agree, and for how long (s)."""

    images: float
    seconds: float


class Quorums(NamedTuple):
    """To take a first pose, to doubt one, to drop one that nothing has confirmed, and any other."""

    unknown: Quorum = Quorum(3, 0.1)
    doubt: Quorum = Quorum(2, 0.5)
    unconfirmed: Quorum = Quorum(3, 0.5)
    confirmed: Quorum = Quorum(3, 2.0)


class Move(NamedTuple):
    """Turn the world by `yaw` and shift `point` to `goal`; `covariance` is of yaw, x, y, z."""

    yaw: float
    point: Array
    goal: Array
    covariance: Array


class PoseHypothesis(NamedTuple):
    """A source's `Hypothesis` for our own pose, whose least cost is 0.

    It is `anchored` unless it rests on another robot, whose heading then has `yaw_variance`. A
    `certain` one has no `target` that could have been mistaken for another.
    """

    stamp: float
    target: Hashable
    anchored: bool
    certain: bool
    cost: Array
    seen: Array
    actual: Array
    sigma: float
    yaw_variance: float

    @classmethod
    def of(
        cls, fix: Fix, given: Hypothesis, ours: bool, yaw_variance: float
    ) -> PoseHypothesis | None:
        """None if it contradicts gravity. Unless the fix is `ours`, it is its target that moves."""
        seen, actual = np.reshape(given[:2], (2, 3))
        cost = np.zeros(len(YAWS)) if given.cost is None else np.reshape(given.cost, len(YAWS))
        if not (math.isfinite(seen @ seen + actual @ actual) and (sigma := given.sigma) > 0):
            raise ValueError("a hypothesis needs finite points and a positive sigma")
        if not ours:
            seen, actual, cost = actual, seen, cost[-np.arange(len(YAWS))]
        if not (least := cost.min()) < _ASKEW:
            return None
        target, robot = fix.sample.target, fix.sample.robot
        certain = target is None and robot is None
        name: Hashable = (fix.source.kind, target, robot)
        if given.cost is None:  # A point that has moved on is another, and the two give a heading.
            name = (name, *np.round(actual[:2] / max(_APART * sigma, _LEAST_APART)).tolist())
        return cls(
            fix.sample.stamp,
            name,
            robot is None,
            certain,
            cost - least,
            seen,
            actual,
            sigma,
            yaw_variance,
        )


def _pair_cost(a: PoseHypothesis, b: PoseHypothesis) -> Array:
    """The chi-square of each turn, by how it maps the line between the two points."""
    (x, y, z), (u, v, w) = (a.seen - b.seen).tolist(), (a.actual - b.actual).tolist()
    variance = a.sigma**2 + b.sigma**2 + (_DRIFT * (a.stamp - b.stamp)) ** 2
    constant = x * x + y * y + u * u + v * v + (z - w) ** 2
    return (constant - 2 * (x * u + y * v) * COS - 2 * (x * v - y * u) * SIN) / variance


class Candidate:
    """Hypotheses that agree. A marker's errors repeat, so each marker counts once, by its mean."""

    def __init__(self, hypothesis: PoseHypothesis) -> None:
        self.first, self.newest, self.anchored = hypothesis.stamp, hypothesis, hypothesis.anchored
        self.support = self.images = 1
        self._by_target: dict[Hashable, tuple[PoseHypothesis, Array, int]] = {
            hypothesis.target: (hypothesis, hypothesis.cost, 1)
        }
        self._cost = hypothesis.cost
        self._misses = deque([hypothesis.actual - hypothesis.seen], maxlen=_MOST_SUPPORT)

    def accepts(self, hypothesis: PoseHypothesis) -> bool:
        """Whether one move satisfies both."""
        return bool(
            (self._cost + hypothesis.cost + _pair_cost(self.newest, hypothesis)).min() < _AGREEING
        )

    def add(self, hypothesis: PoseHypothesis) -> None:
        """Take a hypothesis that it `accepts`."""
        self.images += hypothesis.stamp != self.newest.stamp
        self.support = min(self.support + 1, _MOST_SUPPORT)
        self._misses.append(hypothesis.actual - hypothesis.seen)
        self.newest, self.anchored = hypothesis, self.anchored or hypothesis.anchored
        _, mean, count = self._by_target.get(hypothesis.target, (hypothesis, hypothesis.cost, 0))
        self._by_target[hypothesis.target] = (
            hypothesis,
            mean + (hypothesis.cost - mean) / (count + 1),
            min(count + 1, 9),
        )
        self._by_target = {
            k: v for k, v in self._by_target.items() if hypothesis.stamp - v[0].stamp < _MEMORY
        }
        # Every pair with the newest shares its error, so together they count as one.
        pairs = [
            _pair_cost(hypothesis, other)
            for other, _, _ in self._by_target.values()
            if other is not hypothesis
        ]
        cost = sum(mean for _, mean, _ in self._by_target.values()) + sum(pairs) / max(
            len(pairs), 1
        )
        self._cost = np.subtract(cost, np.min(cost))

    def reaches(self, quorum: Quorum) -> bool:
        """Whether enough images have agreed for long enough."""
        return self.images >= quorum.images and self.newest.stamp - self.first >= quorum.seconds

    def has_heading(self) -> bool:
        """Whether they rule out most headings, as one point alone does not."""
        return bool(np.count_nonzero(self._cost < PLAUSIBLE) < len(YAWS) / 2)

    def refutes(self) -> bool:
        """Whether the hypotheses are to one side of the pose, and not merely scattered about it."""
        shifted = np.mean(self._misses, axis=0) ** 2 > _SHIFTED * np.var(self._misses, axis=0)
        return bool(shifted.any() or self._cost[0] >= PLAUSIBLE)

    def move(self, located: bool) -> Move:
        """The heading changes only if they refute it, and its sigma covers all they allow."""
        best = 0 if located and self._cost[0] < PLAUSIBLE else int(self._cost.argmin())
        sigma = abs(YAWS[np.flatnonzero(self._cost < PLAUSIBLE) - best]).max() / 2 + YAWS[1]
        hypothesis = self.newest
        place = (
            _UNKNOWN_POSITION,
            _UNKNOWN_POSITION,
            min(_HEIGHT_SIGMAS * hypothesis.sigma, _UNKNOWN_POSITION),
        )
        variances = (sigma**2 + 4 * hypothesis.yaw_variance, *np.square(place))
        return Move(float(YAWS[best]), hypothesis.seen, hypothesis.actual, np.diag(variances))


class Relocalization:
    """Whether the pose is known, doubted or wrong."""

    def __init__(self, quorums: Quorums | None, located: bool) -> None:
        self.located = located
        """Until then, the filter runs in a frame of its own."""
        self.confirmed = False
        self.remembered = False
        """Whether the pose is a saved one, and nothing has agreed with it yet."""
        self.doubted_at = self.moved_at = -math.inf
        self.resets_allowed = quorums is not None
        self._quorums = quorums or Quorums()
        self._candidates: list[Candidate] = []
        self._resets: deque[tuple[float, float, float]] = deque(maxlen=2 * _REPEATS)

    def confirm(self, anchored: bool) -> None:
        """A fix has passed the gate."""
        self.confirmed, self.remembered = True, False
        if self._candidates:
            self._oppose(anchored, None)

    def add(self, hypothesis: PoseHypothesis, unknown: bool) -> Move | None:
        """Take a fix that failed the gate, or that none can test; a move once they agree."""
        live = [c for c in self._candidates if abs(hypothesis.stamp - c.newest.stamp) < _MEMORY]
        self._candidates = live[-_MAX_CANDIDATES:]
        chosen = next((c for c in self._candidates if c.accepts(hypothesis)), None)
        self._oppose(hypothesis.anchored, chosen)
        if chosen is None:
            self._candidates.append(chosen := Candidate(hypothesis))
        else:
            chosen.add(hypothesis)
        first, doubt, unconfirmed, confirmed = self._quorums
        if unknown:
            # A pose source has no ids to get wrong, and AMCL speaks only once until it moves.
            agreed = chosen.reaches(first) or hypothesis.certain
            headed = self.located and not self.remembered
            return chosen.move(headed) if agreed and (headed or chosen.has_heading()) else None
        if not (chosen.reaches(doubt) and chosen.refutes() and chosen.has_heading()):
            return None
        self.doubted_at = hypothesis.stamp
        return (
            chosen.move(True)
            if chosen.reaches(confirmed if self.confirmed else unconfirmed)
            else None
        )

    def settle(self) -> None:
        """The hypotheses so far have had their effect."""
        self._candidates.clear()

    def moved(self, stamp: float) -> None:
        """The pose starts afresh."""
        self.settle()
        self.located, self.confirmed, self.remembered = True, False, False
        self.doubted_at, self.moved_at = -math.inf, stamp

    def note_reset(self, stamp: float, yaw: float, distance: float) -> None:
        """A pose that had been claimed was wrong by this much."""
        self._resets.append((stamp, yaw, distance))

    def repeated_resets(self, stamp: float) -> tuple[float, float] | None:
        """While resets repeat, their mean squared turn and shift: either side may be the truth."""
        if len(self._resets) < _REPEATS or stamp - self._resets[-_REPEATS][0] > _REPEAT_TIME:
            return None
        recent = [reset[1:] for reset in self._resets if stamp - reset[0] <= _REPEAT_TIME]
        yaw, distance = np.square(recent).mean(axis=0).tolist()
        return yaw, distance

    def _oppose(self, anchored: bool, but: Candidate | None) -> None:
        """A neighbour, who may share our error, can't outvote a fixed marker."""
        for candidate in self._candidates:
            if candidate is not but and (anchored or not candidate.anchored):
                candidate.support -= _AGAINST
        self._candidates = [c for c in self._candidates if c.support >= 0]
        if not self._candidates:
            self.doubted_at = -math.inf
