"""Errors that are allowed for but not estimated, and that change with time and with place."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from lie_ekf_core.filter.kalman import Kalman
from lie_ekf_core.kernel.types import Place

# A block is renewed in steps of at least this share, or the estimate's jitter would count as
# distance travelled.
_LEAST_RENEWAL = 0.03
# To make room, so many blocks are marginalised at a time.
_AT_A_TIME = 8


@dataclass(slots=True)
class _Error:
    """When it was last `used`, and when and where it was last renewed."""

    place: Place
    lifetime: float
    used: float
    stamp: float
    position: Sequence[float] = ()


class GaussMarkov:
    """First-order Gauss-Markov errors as Schmidt states, each added when it is first needed.

    Beyond `most` of them, those used longest ago are marginalised. By then the pose owes them next
    to nothing, so little is counted twice if they are met again.
    """

    def __init__(self, kalman: Kalman, most: int) -> None:
        self._kalman, self._most = kalman, most
        self._errors: dict[Hashable, _Error] = {}

    def use(
        self, name: Hashable, sigmas: Sequence[float], stamp: float, lifetime: float = math.inf
    ) -> Place:
        """The block with this name. It is marginalised once it is unused for its `lifetime` (s)."""
        if (error := self._errors.get(name)) is None:
            place = self._kalman.consider(name, sigmas)
            error = self._errors[name] = _Error(place, lifetime, stamp, stamp)
        error.used = stamp
        return error.place

    def move(
        self, name: Hashable, position: Sequence[float], distance: float, time_constant: float
    ) -> None:
        """Bring a block to where and when it was just used, given its correlation scales."""
        error = self._errors[name]
        error.position = error.position or position
        renewal = math.dist(position, error.position) / distance
        renewal += abs(error.used - error.stamp) / time_constant
        if renewal >= _LEAST_RENEWAL:
            self._kalman.fade(name, math.exp(-renewal))
            error.stamp, error.position = error.used, position

    def tidy(self, stamp: float) -> None:
        """Marginalise those that have ended, or for which there is no room."""
        errors = self._errors
        ended = [name for name, error in errors.items() if stamp - error.used > error.lifetime]
        if (surplus := len(errors) - self._most) > len(ended):
            ended = sorted(errors, key=lambda name: errors[name].used)[: surplus + _AT_A_TIME]
        if ended:
            self._remove(ended)

    def clear(self) -> None:
        """Marginalise them all."""
        self._remove(list(self._errors))

    def _remove(self, names: list[Hashable]) -> None:
        self._kalman.remove(names)
        for name in names:
            del self._errors[name]
