"""What a filter has learnt of its robot's sensors, apart from that filter."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array


class Calibration(NamedTuple):
    """The mean of one block, of the sensor with this `topic`."""

    topic: str
    kind: str
    mean: tuple[float, ...]


class SiteValue(NamedTuple):
    """One of the site's calibrations, as the source with this `topic` knew it at the `stamp`."""

    topic: str
    kind: str
    mean: tuple[float, ...]
    variances: tuple[float, ...]
    stamp: float

    def at(
        self, stamp: float, sigmas: Sequence[float], time_constant: float
    ) -> tuple[Array, Array]:
        """Its mean and covariance after the Gauss-Markov steps since.

        Twice the variances cover the lost correlation of a range's scale with its bias.
        """
        kept, prior = math.exp(-abs(stamp - self.stamp) / time_constant), np.square(sigmas)
        variances = kept**2 * 2 * np.array(self.variances) + (1 - kept**2) * prior
        return kept * np.array(self.mean), np.diag(np.minimum(variances, prior))


class Calibrations(NamedTuple):
    """`covariance` is that of all the `blocks`, in a row."""

    blocks: tuple[Calibration, ...] = ()
    covariance: Array = np.zeros((0, 0))
    site: tuple[SiteValue, ...] = ()

    def of(self, topics: Container[str]) -> Calibrations:
        """The marginal of these sensors'."""
        rows = np.array([block.topic in topics for block in self.blocks for _ in block.mean], bool)
        return Calibrations(
            tuple(block for block in self.blocks if block.topic in topics),
            self.covariance[np.ix_(rows, rows)],
            tuple(value for value in self.site if value.topic in topics),
        )
