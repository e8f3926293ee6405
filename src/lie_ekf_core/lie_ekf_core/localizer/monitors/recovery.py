"""The way back from a wrong or unknown pose: fixes that the filter refuses, but that agree."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.monitors.agreement import Agreement
from lie_ekf_core.localizer.monitors.votes import YAWS, Vote, pair_cost

# Chi-square differences: up to the first a heading is plausible, up to the second two votes agree.
PLAUSIBLE, _AGREEING = 12.0, 25.0
# A candidate gains one for a vote and loses this for any other fix, so it needs two in three.
_AGAINST, _MOST_SUPPORT = 2, 20
_MAX_CANDIDATES = 12
# Votes show a shift if their mean's square is this many times their variance, on some axis.
_SHIFTED = 2.0
# Older (s) than this, a vote is of a pose that has drifted away since.
_MEMORY = 10.0
# So wide (m) that a position taken from a fix doesn't count that fix twice.
_UNKNOWN_POSITION = 2.0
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


class Candidate:
    """Votes that agree. A marker's errors repeat, so each counts once, as its votes' mean."""

    def __init__(self, vote: Vote) -> None:
        self.first, self.newest, self.anchored = vote.stamp, vote, vote.anchored
        self.support = self.images = 1
        self._votes: dict[Hashable, tuple[Vote, Array, int]] = {vote.source: (vote, vote.cost, 1)}
        self._cost = vote.cost
        self._misses = deque([vote.actual - vote.seen], maxlen=_MOST_SUPPORT)

    def accepts(self, vote: Vote) -> bool:
        """Whether one move satisfies both."""
        return bool((self._cost + vote.cost + pair_cost(self.newest, vote)).min() < _AGREEING)

    def add(self, vote: Vote) -> None:
        """Take a vote that it `accepts`."""
        self.images += vote.stamp != self.newest.stamp
        self.support = min(self.support + 1, _MOST_SUPPORT)
        self._misses.append(vote.actual - vote.seen)
        self.newest, self.anchored = vote, self.anchored or vote.anchored
        _, mean, count = self._votes.get(vote.source, (vote, vote.cost, 0))
        self._votes[vote.source] = (
            vote,
            mean + (vote.cost - mean) / (count + 1),
            min(count + 1, 9),
        )
        self._votes = {k: v for k, v in self._votes.items() if vote.stamp - v[0].stamp < _MEMORY}
        # Every pair with the newest shares its error, so together they count as one.
        pairs = [
            pair_cost(vote, other) for other, _, _ in self._votes.values() if other is not vote
        ]
        cost = sum(mean for _, mean, _ in self._votes.values()) + sum(pairs) / max(len(pairs), 1)
        self._cost = np.subtract(cost, np.min(cost))

    def reaches(self, quorum: Quorum) -> bool:
        """Whether enough images have agreed for long enough."""
        return self.images >= quorum.images and self.newest.stamp - self.first >= quorum.seconds

    def refutes(self) -> bool:
        """Whether the votes are to one side of the pose, and not merely scattered about it."""
        shifted = np.mean(self._misses, axis=0) ** 2 > _SHIFTED * np.var(self._misses, axis=0)
        return bool(shifted.any() or self._cost[0] >= PLAUSIBLE)

    def move(self, located: bool) -> Move:
        """The heading changes only if the votes refute it, and its sigma covers all they allow."""
        best = 0 if located and self._cost[0] < PLAUSIBLE else int(self._cost.argmin())
        sigma = abs(YAWS[np.flatnonzero(self._cost < PLAUSIBLE) - best]).max() / 2 + YAWS[1]
        vote = self.newest
        variances = (sigma**2 + 4 * vote.yaw_variance, *(_UNKNOWN_POSITION**2,) * 3)
        return Move(float(YAWS[best]), vote.seen, vote.actual, np.diag(variances))


class Recovery:
    """Whether the pose is known, doubted or wrong."""

    def __init__(self, quorums: Quorums | None, located: bool) -> None:
        self.located = located
        """Until then, the filter runs in a frame of its own."""
        self.confirmed = False
        self.doubted_at = self.moved_at = -math.inf
        self.resets_allowed = quorums is not None
        self.agreement = Agreement(self.resets_allowed)
        self._quorums = quorums or Quorums()
        self._candidates: list[Candidate] = []
        self._resets: deque[tuple[float, float, float]] = deque(maxlen=2 * _REPEATS)

    def confirm(self, anchored: bool) -> None:
        """A fix has passed the gate."""
        self.confirmed = True
        if self._candidates:
            self._oppose(anchored, None)

    def cast(self, vote: Vote, unknown: bool) -> Move | None:
        """Take a fix that failed the gate, or that none can test; a move once they agree."""
        live = [c for c in self._candidates if abs(vote.stamp - c.newest.stamp) < _MEMORY]
        self._candidates = live[-_MAX_CANDIDATES:]
        chosen = next((c for c in self._candidates if c.accepts(vote)), None)
        self._oppose(vote.anchored, chosen)
        if chosen is None:
            self._candidates.append(chosen := Candidate(vote))
        else:
            chosen.add(vote)
        first, doubt, unconfirmed, confirmed = self._quorums
        if unknown:
            # A pose source has no ids to get wrong, and AMCL speaks only once until it moves.
            return chosen.move(self.located) if chosen.reaches(first) or vote.certain else None
        if not (chosen.reaches(doubt) and chosen.refutes()):
            return None
        self.doubted_at = vote.stamp
        return (
            chosen.move(True)
            if chosen.reaches(confirmed if self.confirmed else unconfirmed)
            else None
        )

    def settle(self) -> None:
        """The votes so far have had their effect."""
        self._candidates.clear()

    def moved(self, stamp: float) -> None:
        """The pose starts afresh."""
        self.settle()
        self.agreement.dissent.moved()
        self.located, self.confirmed = True, False
        self.doubted_at, self.moved_at = -math.inf, stamp

    def note_reset(self, stamp: float, yaw: float, distance: float) -> None:
        """A pose that had been claimed was wrong by this much."""
        self._resets.append((stamp, yaw, distance))

    def unrest(self, stamp: float) -> tuple[float, float] | None:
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
