"""Two small judges of a stream: how noisy it is, and whether it keeps failing."""

from __future__ import annotations

import math

# A variance moves by this share of each sample, once its prior of so many samples is outweighed.
_RATE, _PRIOR_COUNT = 0.03, 3
# No sample counts for more than this many times the variance that was expected of it.
_CLIP = 9.0


class NoiseEstimator:
    """A running mean of squares, in which a wild one counts for little. It stays under `most`."""

    def __init__(self, prior: float, most: float = math.inf) -> None:
        self.variance, self.count, self._most = prior, 0, most

    def note(self, square: float, expected: float = math.inf) -> None:
        """Take one sample of the variance."""
        self.count += 1
        rate = max(_RATE, 1 / (self.count + _PRIOR_COUNT))
        self.variance += rate * (min(square, _CLIP * expected, self._most) - self.variance)


class FailureCounter:
    """Something `keeps_failing` after `limit` failures that have gone on for `seconds`.

    A pass takes `forgiven` failures back, and each second `fading` of them.
    """

    def __init__(
        self, limit: float, seconds: float = 0.0, forgiven: float = math.inf, fading: float = 0.0
    ) -> None:
        self.failures, self.keeps_failing = 0.0, False
        self.first = self.last = -math.inf
        """The stamps of the first and the last failure that still count."""
        self._limit, self._seconds, self._forgiven, self._fading = limit, seconds, forgiven, fading
        self._noted = 0.0

    def note(self, failed: bool, stamp: float = 0.0) -> bool:
        """Take one trial; gives `keeps_failing`."""
        if not (failed or self.failures):
            return False
        failures = max(self.failures - self._fading * abs(stamp - self._noted), 0.0)
        if failed:
            self.first, self.last = self.first if failures else stamp, stamp
        self.failures = (
            min(failures + 1, 2 * self._limit) if failed else max(failures - self._forgiven, 0.0)
        )
        self.keeps_failing = (
            self.failures >= self._limit and self.last - self.first >= self._seconds
        )
        self._noted = stamp
        return self.keeps_failing
