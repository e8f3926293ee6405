"""What every comparison between sensors has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.solver import KNEE

__all__ = ["MISHAP", "Comparison", "Memo", "Placings", "apart_from_a_mishap", "evenly"]

MISHAP = 3.0
"""Seconds. What shows only around one such span is a slip or a kidnapping, and no setting."""

_Value = TypeVar("_Value")
_REMEMBERED = 4  # values of a Memo
_DISAGREEMENT = 4.0  # standard deviations


class Placings(NamedTuple):
    """Where a source puts dead reckoning's frame at some times, as complex numbers.

    The point that is `reckoned` is `in_world`, and the frame must `turn`, within `sigma`.
    """

    times: Array
    turn: Array
    sigma: Array
    in_world: Array
    reckoned: Array


class Memo(Generic[_Value]):
    """A function of the corrections that is run again only when its own columns change."""

    def __init__(self, compute: Callable[[Array], _Value], columns: Array) -> None:
        self._columns, self._compute = columns, compute
        self._values: dict[bytes, _Value] = {}

    def __call__(self, x: Array) -> _Value:
        key = x[self._columns].tobytes()
        value = self._values.pop(key) if key in self._values else self._compute(x)
        self._values[key] = value
        if len(self._values) > _REMEMBERED:
            del self._values[next(iter(self._values))]
        return value


class Comparison(ABC):
    """Many short stretches of a recording, in each of which some sensors should agree.

    `spans` holds each stretch's first and last second. Stretches overlap, so each counts as only
    `weight` of an independent measurement. `robots` are those whose sensors take part.
    """

    subject: str
    """What is compared, in words."""

    def __init__(
        self, robots: tuple[str, ...], columns: list[Array], spans: Array, weight: float
    ) -> None:
        self.robots, self.spans, self.weight = robots, spans, weight
        self.columns = np.unique(np.concatenate(columns))
        self.misses = Memo(self.compare, self.columns)

    @abstractmethod
    def compare(self, x: Array) -> Array:
        """A row of misses for each stretch, in standard deviations, under the corrections `x`."""

    def costs(self, x: Array) -> Array:
        """Cauchy's, weighted, for each stretch: a chi-square while the misses are small."""
        return np.asarray(
            self.weight * KNEE**2 * np.log1p((self.misses(x) / KNEE) ** 2).sum(axis=1)
        )

    def disagrees(self, x: Array, limit: float = _DISAGREEMENT) -> Array:
        """For each stretch."""
        return np.asarray(abs(self.misses(x)).max(axis=1) > limit)


def apart_from_a_mishap(values: Array, spans: Array, seconds: float) -> Array:
    """Which stretches don't touch the span of so many seconds that holds most of their values."""
    if not len(values):
        return np.zeros(0, bool)
    first, last = spans.T
    begun, ended = np.argsort(first), np.argsort(last)
    sums = [np.r_[0, np.cumsum(values[order])] for order in (begun, ended)]
    touching = (
        sums[0][np.searchsorted(first[begun], last + seconds, "right")]
        - sums[1][np.searchsorted(last[ended], last)]
    )
    worst = last[touching.argmax()]
    return np.asarray((last < worst) | (first > worst + seconds))


def evenly(count: int, most: int) -> Array:
    """At most `most` of so many indices, spread over all of them with no period."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))
