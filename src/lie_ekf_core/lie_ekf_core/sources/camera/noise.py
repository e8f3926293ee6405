"""How far a camera's corners really err: the white part, and the time-correlated part."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.statistics import NoiseEstimator
from lie_ekf_core.results import Learnt
from lie_ekf_core.sources.camera.settings import Camera

# A change so many times this quantile of the last so many is a stray, and no sample of the noise.
_STRAY, _QUANTILE, _WINDOW = 12.0, 0.3, 20
# No corner is taken to err by more than this (px): beyond it, something else is wrong.
_MOST = 8.0
# A sighting beyond this ratio to the gate says nothing of the correlated part.
_PLAUSIBLE = 10.0
# Sightings further apart (s) than this say nothing of what changes from image to image.
_CONSECUTIVE = 0.5
# The estimates' own scatter, as a share of the white part's variance.
_MARGIN = 0.2
# So much (px) may be correlated without showing, unless the camera is said to be exact.
_UNSEEN = 0.15


class CornerNoise:
    """Both variances are weighted by S^-2, so they are read off where corner noise dominates S.

    A wrong pose makes residuals large but steady, so it is not mistaken for white noise.
    """

    def __init__(self, camera: Camera) -> None:
        loose = camera.tolerances
        self.white, self.correlated = camera.corner_sigma_px, 0.0
        """The sigmas (px) of what is new with each image, and of what stays with the view."""
        self._unseen = _UNSEEN if loose.range_scale or loose.focal_length else 0.0
        self._least = camera.corner_sigma_px**2
        self._white = NoiseEstimator(self._least, _MOST**2)
        self._correlated = NoiseEstimator(0.0, _MOST**2)
        self._recent = deque([self._least] * 3, maxlen=_WINDOW)
        self._residuals: dict[int, Array] = {}
        self._stamps: dict[int, float] = {}

    def last_residual(self, marker: int) -> Array:
        """Where the kernel keeps what its last update left of a marker's residual."""
        if marker not in self._residuals:
            self._residuals[marker] = np.zeros(6)
        return self._residuals[marker]

    def note(
        self, stamp: float, marker: int, terms: Sequence[float], allowed: float, focal_px: float
    ) -> None:
        """Take a sighting's `NoiseTerms`, and the correlated sigma (px) that it was given."""
        change, surplus, ratio = terms
        consecutive = stamp - self._stamps.get(marker, -math.inf) < _CONSECUTIVE
        self._stamps[marker], white = stamp, self._white.variance
        if consecutive:
            self._recent.append(white := min(focal_px**2 * change / 2, _MOST**2))
            if white > _STRAY * self._least / 4:
                usual = sorted(self._recent)[int(_QUANTILE * len(self._recent))]
                if white > _STRAY * usual:
                    return  # The gate deals with a bad image among good ones.
        self._white.note(white)
        if ratio <= _PLAUSIBLE:  # A step of Fisher scoring on the variance that all rows share.
            self._correlated.note(allowed**2 + focal_px**2 * surplus, self.white**2 + allowed**2)
        self._split()

    def correlated_among(self, markers: int) -> float:
        """What to allow for each of an image's markers. They may all share what was measured, since
        it comes from the lens and the detector."""
        return max(self.correlated * math.sqrt(markers), self._unseen)

    def measured(self) -> list[Learnt]:
        """Both parts, once there has been a sighting."""
        parts = (("corner noise", self.white), ("lasting corner error", self.correlated))
        return [Learnt(name, (sigma,), (), "px") for name, sigma in parts if self._white.count]

    def _split(self) -> None:
        """The two variances sum to at least `corner_sigma_px` squared.

        What they lack of that counts as correlated if the corners are far steadier than it says.
        """
        white = self._white.variance
        correlated = max(self._correlated.variance - _MARGIN * white, 0.0)
        lack = max(self._least - white - correlated, 0.0)
        steady = min(max(2 - 4 * white / self._least, 0.0), 0.9)
        self.white = math.sqrt(white + (1 - steady) * lack + 1e-3 * self._least)
        self.correlated = math.sqrt(correlated + steady * lack)
