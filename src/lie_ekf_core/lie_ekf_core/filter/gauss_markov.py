"""Errors that change with time and with place."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.filter.kalman import Kalman
from lie_ekf_core.kernel.types import Place

# A block is renewed in steps of at least this share, or the estimate's jitter would count as
# distance travelled.
_LEAST_RENEWAL = 0.03
# An estimated one takes finer steps, since it follows its measurements closely.
_LEAST_DRIFT = 0.002
# To make room, so many blocks are marginalised at a time.
_AT_A_TIME = 8
# After so many time constants unused, an estimated block has nothing left to tell.
_FORGOTTEN = 3.0


@dataclass(slots=True)
class _Error:
    """When it was last `used`, and when and where it was last renewed."""

    place: Place
    lifetime: float
    used: float
    stamp: float
    position: Sequence[float] = ()
    size: float = 0.0
    peak: float = 0.0


class GaussMarkov:
    """First-order Gauss-Markov errors, each added when it is first needed.

    Beyond `most` of them, those used longest ago are marginalised. By then the pose owes them next
    to nothing, so little is counted twice if they are met again.
    """

    def __init__(self, kalman: Kalman, most: int) -> None:
        self._kalman, self._most = kalman, most
        self._errors: dict[Hashable, _Error] = {}

    def use(
        self, name: Hashable, sigmas: Sequence[float], stamp: float, lifetime: float = math.inf
    ) -> Place:
        """The Schmidt block of this name. It is marginalised once unused for its `lifetime` (s)."""
        if (error := self._errors.get(name)) is None:
            place = self._kalman.consider(name, sigmas)
            error = self._errors[name] = _Error(place, lifetime, stamp, stamp)
        error.used = stamp
        return error.place

    def drift(
        self,
        name: Hashable,
        sigmas: Sequence[float],
        stamp: float,
        time_constant: float,
        size: float | None,
    ) -> Place:
        """As `use` and `move`, for a block that is estimated. Its `sigmas` may change.

        One that is in units of a `size` is as correlated with its past as the ratio of its sizes.
        Any other has always been as large as its largest sigmas, and all that rests on it widens.
        """
        lasting, size = size is None, size or 1.0
        if (error := self._errors.get(name)) is None:
            place = self._kalman.add(name, np.zeros(len(sigmas)), np.diag(np.square(sigmas)))
            error = _Error(place, _FORGOTTEN * time_constant, stamp, stamp, (), size, sigmas[0])
            self._errors[name] = error
        if lasting and sigmas[0] > error.peak * (1 + _LEAST_RENEWAL):
            span = error.place.span
            self._kalman.inflate(range(span.start, span.stop), (sigmas[0] / error.peak) ** 2)
            error.peak = sigmas[0]
        error.used, error.place.sigmas = max(error.used, stamp), sigmas
        renewal = (error.used - error.stamp) / time_constant + abs(math.log(size / error.size))
        if renewal >= _LEAST_DRIFT:
            self._kalman.fade(name, math.exp(-renewal))
            error.stamp, error.size = error.used, size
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

    def forget_estimates(self) -> None:
        """Marginalise those that are estimated."""
        if names := [name for name in self._errors if name in self._kalman.estimated]:
            self._remove(names)

    def clear(self) -> None:
        """Marginalise them all."""
        self._remove(list(self._errors))

    def _remove(self, names: list[Hashable]) -> None:
        self._kalman.remove(names)
        for name in names:
            del self._errors[name]
