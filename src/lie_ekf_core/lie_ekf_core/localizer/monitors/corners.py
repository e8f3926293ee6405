"""How far a camera's corners really err: the part that changes, and the part that persists."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera
from lie_ekf_core.results import Learnt

# Each sighting moves an estimate by this share, after the first few, and by at most so many times.
_RATE, _PRIOR_COUNT, _CLIP = 0.03, 3, 9.0
# A change so many times this quantile of the last so many is a stray, and no sample of the noise.
_STRAY, _QUANTILE, _WINDOW = 12.0, 0.3, 20
# No corner is taken to err by more than this (px): beyond it, something else is wrong.
_MOST = 8.0
# No noise gives such a squared Mahalanobis distance: it is another print with the same id.
_ELSEWHERE = 5000.0
# Sightings further apart (s) than this say nothing of what changes from image to image.
_CONSECUTIVE = 0.5
# The estimates' own scatter, as a share of the changing part's variance.
_MARGIN = 0.2
# So much (px) may last without showing, unless the camera is said to be exact.
_UNSEEN = 0.15
# Before it is measured, the noise may be this many times the fleet file's.
_UNMEASURED = 4.0


def unmeasured(images: int) -> float:
    """The factor on the corners' variance that covers its own doubt, after so many images."""
    return 1 + (_UNMEASURED**2 - 1) / (1 + images) ** 2


class Evidence(NamedTuple):
    """A sighting's residual before and after its update, and L^-1 for its covariance L L^T.

    `lasting` is the error that this covariance allowed for. It is `plausible` if it came near
    enough to the gate to be fused.
    """

    before: Array
    after: Array
    whiten: Array
    lasting: float
    plausible: bool


class CornerNoise:
    """Both variances are weighted by S^-2, so they are read off where corner noise dominates S.

    A wrong pose makes residuals large but steady, so it is not mistaken for the changing part.
    """

    def __init__(self, camera: Camera) -> None:
        least_px, loose = camera.corner_sigma_px, camera.tolerances
        self._unseen = _UNSEEN if loose.range_scale or loose.focal_length else 0.0
        self.sigma = least_px
        """Of what is new with each image (px)."""
        self.lasting = 0.0
        """Of what persists while the view stays the same (px)."""
        self._least = self._changing = least_px**2
        self._lasting = 0.0
        self._count = 0
        self._recent = deque([self._least] * _PRIOR_COUNT, maxlen=_WINDOW)
        self._last: dict[int, tuple[float, Array]] = {}

    def note(self, stamp: float, marker: int, evidence: Evidence, focal_px: float) -> None:
        """Take one sighting."""
        residual, after, whiten, lasting, plausible = evidence
        W = whiten.T.dot(whiten)
        weighted = W.dot(residual)
        if residual.dot(weighted) > _ELSEWHERE:
            return
        scale = focal_px**2 / float(np.vdot(W, W))
        before, left = self._last.get(marker, (-math.inf, after))
        self._last[marker] = (stamp, after)
        if stamp - before < _CONSECUTIVE:
            change = W.dot(residual - left)
            changing = min(scale * float(change.dot(change)) / 2, _MOST**2)
            self._recent.append(changing)
            usual = max(sorted(self._recent)[int(_QUANTILE * len(self._recent))], self._least / 4)
            if changing > _STRAY * usual:
                return  # The gate deals with a bad image among good ones.
        else:
            changing = self._changing
        self._count += 1
        rate = max(_RATE, 1 / (self._count + _PRIOR_COUNT))
        self._changing += rate * (changing - self._changing)
        if plausible:
            # A step of Fisher scoring on the variance that all six rows have in common.
            allowed = (lasting * focal_px) ** 2
            trace = np.vdot(whiten, whiten)  # Of W.
            surplus = scale * float(weighted.dot(weighted) - trace)
            found = allowed + min(surplus, _CLIP * (self.sigma**2 + allowed))
            self._lasting += rate * (min(found, _MOST**2) - self._lasting)
        self._settle()

    def lasting_among(self, markers: int) -> float:
        """What to allow for each of an image's markers. They may all share what was measured, since
        it comes from the lens and the detector."""
        return max(self.lasting * math.sqrt(markers), self._unseen)

    def measured(self) -> list[Learnt]:
        """Both parts, once there has been a sighting."""
        parts = (("corner noise", self.sigma), ("lasting corner error", self.lasting))
        return [Learnt(name, (sigma,), (), "px") for name, sigma in parts if self._count]

    def _settle(self) -> None:
        """The fleet file's noise is the least in all. What of it plainly doesn't change, lasts."""
        changing = self._changing
        lasting = max(self._lasting - _MARGIN * changing, 0.0)
        lack = max(self._least - changing - lasting, 0.0)
        steady = min(max(2 - 4 * changing / self._least, 0.0), 0.9)
        self.sigma = math.sqrt(changing + (1 - steady) * lack + 1e-3 * self._least)
        self.lasting = math.sqrt(lasting + steady * lack)
