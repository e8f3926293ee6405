"""The model of a position with no orientation, which satellites and beacons share."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.results import Learnt
from lie_ekf_core.sources.hypothesis import Clue
from lie_ekf_core.sources.scatter import Scatter
from lie_ekf_core.sources.source import Drift, Residual, Sample, State

# The site's drift, as the atmosphere's, lasts this long (s); the receiver's own so long.
_SITE_TIME, _OWN_TIME = 600.0, 30.0
# The site's drift is too slow to show. It is what is left of the claim, but at least the first of
# these shares, and the second of what shows beyond the claim.
_LEAST_SITE, _OF_SHOWN = 0.2, 0.5


class PositionModel:
    """A sample's values are x, y, the claimed sigma, and the white and own shares of its square.

    If it has a height, z follows, and the ratio of that one's sigma to the claim.
    """

    def __init__(self) -> None:
        self._scatter, self._ratio = Scatter(_OWN_TIME), 1.0

    def sample(self, xyz: Sequence[float], sigma: float, height_sigma: float | None) -> Sample:
        """Given the sigmas that are claimed along the floor and, if it is measured, for z."""
        scatter, before, (x, y, z) = self._scatter, self._scatter.claim, xyz
        values = (x, y, scatter.hold(sigma), scatter.white, scatter.drift)
        if height_sigma is None:
            return Sample(values)
        if scatter.claim != before or not 0.5 < height_sigma / sigma / self._ratio < 2:
            self._ratio = height_sigma / sigma
        return Sample((*values, z, self._ratio))

    def residual(self, sample: Sample, state: State) -> Residual:
        """measured = the sensor's position + the site's drift + its own drift + white noise."""
        x, y, claim, white, own, *height = sample.values
        rows, T_map_sensor = 3 if height else 2, state.T_map_sensor
        z, ratio = height or (0.0, 1.0)
        J, by_sensor = np.diag((claim, claim, claim * ratio))[:rows], np.zeros((rows, 6))
        by_sensor[:, 3:] = T_map_sensor[:rows, :3]
        drifts = (
            Drift("site", (math.sqrt(_site_share(white, own)),) * 3, "", _SITE_TIME, of_site=True),
            Drift("own", (math.sqrt(own),) * 3, "", _OWN_TIME),
        )
        value = ((x, y, z) - T_map_sensor[:3, 3])[:rows]
        return Residual(value, white * J @ J.T, by_sensor, by_blocks=dict.fromkeys(drifts, J))

    def clue(self, sample: Sample, state: State, patience: float) -> Clue:
        """Where it puts the sensor."""
        x, y, claim, white, own, *height = sample.values
        (z, ratio), site = height or (math.nan, 1.0), _site_share(white, own)
        noise, drift = claim * math.sqrt(white), claim * math.sqrt(site + own)
        renewal = (site / _SITE_TIME + own / _OWN_TIME) / (site + own)
        wander = math.sqrt(max(own, 1.0))  # One that wanders is likelier to be what is wrong.
        seen, point = state.T_map_sensor[:3, 3], np.array((x, y, z))
        return Clue(
            seen, noise, drift, renewal, patience * wander, point, height_ratio=ratio, wander=wander
        )

    def learn(self, sample: Sample, before: Array, after: Array) -> None:
        """As `Source.learn`."""
        place = np.array(sample.values[:2])
        self._scatter.note(sample.stamp, sample.values[2], place, before[:2], after[:2])

    def measured(self) -> list[Learnt]:
        """As `Source.measured`."""
        parts = zip(("position noise", "position drift"), self._scatter.sigmas(), strict=True)
        return [Learnt(name, (sigma,), (), "m") for name, sigma in parts if sigma]


def _site_share(white: float, own: float) -> float:
    """A sensor that belies its claim in what shows does so in what doesn't show, too."""
    return max(1 - white - own, _LEAST_SITE, _OF_SHOWN * (white + own - 1))
