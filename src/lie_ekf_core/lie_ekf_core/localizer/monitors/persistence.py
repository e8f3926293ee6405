"""How much of a pose source's error is new with each pose. The rest persists, as AMCL's does."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.results import Learnt

# As shares of the variance that the source claims: at first, and the least of either part.
_PRIOR, _LEAST = 0.3, 0.1
# Each pose moves the share by this much, after the first few, and by at most so many times itself.
_RATE, _PRIOR_COUNT, _CLIP = 0.03, 3, 9.0
# Beyond this many times its claim, a source is not noisy but wrong.
_MOST = 100.0
# The filter's own drift between two poses (m/s, rad/s) is no noise of the source.
_DRIFT = 0.01


class Persistence:
    """A persisting error leaves the same residual again, so the residual's steps show the rest."""

    def __init__(self) -> None:
        self._changing = np.full(6, _PRIOR)
        self._count = 0
        self._last = (-math.inf, np.zeros(6))
        self._sigmas: Array | None = None

    def split(self, covariance: Array) -> tuple[Array, Array]:
        """Square roots of the part that changes and of the part that lasts, all in ROS order."""
        root = np.linalg.cholesky(covariance)
        changing, lasting = np.maximum((self._changing, 1 - self._changing), _LEAST)
        return np.sqrt(changing)[:, None] * root, np.sqrt(lasting)[:, None] * root

    def note(self, stamp: float, before: Array, after: Array, covariance: Array) -> None:
        """Take a pose's residual before and after its update, and the claim, all in ROS order."""
        (last, left), self._last = self._last, (stamp, after)
        if last == -math.inf:
            return
        variances = covariance.diagonal()
        steps = np.maximum((before - left) ** 2 - (_DRIFT * (stamp - last)) ** 2, 0.0)
        most = np.minimum(_CLIP * np.maximum(self._changing, _LEAST), _MOST)
        self._count += 1
        rate = max(_RATE, 1 / (self._count + _PRIOR_COUNT))
        self._changing += rate * (np.minimum(steps / (2 * variances), most) - self._changing)
        self._sigmas = np.sqrt(variances)

    def measured(self) -> list[Learnt]:
        """What changes from pose to pose, along x and y and in heading."""
        if self._sigmas is None:
            return []
        x, y, *_, yaw = (self._sigmas * np.sqrt(self._changing)).tolist()
        return [
            Learnt("position noise", (x, y), (), "m"),
            Learnt("heading noise", (yaw,), (), "rad"),
        ]
