"""What the sources tell the first layout: points, seen from a robot, that stay in one place."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import inverse, rotate
from lie_ekf_tools.drive.solver import robust_fit
from lie_ekf_tools.drive.tables import Table, groups
from lie_ekf_tools.survey.observations import Observations
from lie_ekf_tools.survey.parameters import ANCHOR_HEIGHT
from lie_ekf_tools.survey.sightings import FIXED

_SLOT = 0.5  # s, in which one clue of a target is enough
_WINDOWS = (30.0, 120.0)  # s of dead reckoning from which an anchor is trilaterated
_ENOUGH, _MOST = 10, 60  # ranges in one
_RANGE_SHARE = 0.02  # by which a range and dead reckoning may differ
_CONVINCING = 10.0  # a chi-square, against the mirror image
_ANYWHERE = 1e3  # m


@dataclass
class Ties(Table):
    """A `point` in the base's frame is an anchor's `place`; or with none, at `actual` in the world.

    `heading` is the base's in the world. What a source does not tell is NaN.
    """

    track: Array
    stamp: Array
    place: Array
    sigma: Array
    heading: Array
    point: Array
    actual: Array

    @property
    def in_world(self) -> Array:
        return np.asarray(np.isfinite(self.actual[:, 0]))

    def linking(self) -> Ties:
        """Those that hold a track in place. It could turn about a single anchor."""
        keep = self.in_world
        for _, rows in groups(self.track):
            anchored = rows[self.place[rows] != FIXED]
            keep[anchored] = len(set(self.place[anchored])) > 1
        return self[keep]


def find_ties(observed: Sequence[Observations], guesses: Sequence[Reckoning]) -> Ties:
    found = np.reshape([row for each in observed for row in _ties(each, guesses)], (-1, 11))
    track, stamp, place, sigma, heading = found[:, :5].T
    return Ties(
        track.astype(int), stamp, place.astype(int), sigma, heading, found[:, 5:8], found[:, 8:]
    )


def _ties(observed: Observations, guesses: Sequence[Reckoning]) -> Iterator[Sequence[float]]:
    rows, nowhere = observed.rows[observed.rows.carrier == FIXED], (math.nan,) * 3
    slots = np.c_[rows.target, rows.stamp // _SLOT]
    rows, ranges = rows[np.unique(slots, axis=0, return_index=True)[1]], []
    for index, stamp, track, place in zip(
        rows.sample, rows.stamp, rows.observer, rows.place, strict=True
    ):
        if (clue := observed.samples.clue(observed.samples.samples[index], np.eye(4))) is None:
            continue
        sigma = math.hypot(clue.white, clue.drift)
        if math.isnan(clue.distance):
            actual = nowhere if clue.point is None else clue.point
            yield (track, stamp, FIXED, sigma, clue.turn, *clue.seen, *actual)
        elif place != FIXED:
            ranges.append((track, place, stamp, clue.distance, sigma, *clue.seen))
    table = np.reshape(ranges, (-1, 8))
    for window in _WINDOWS:
        keys = np.c_[table[:, :2], (table[:, 2] - table[:, 2].min(initial=math.inf)) // window]
        for _, its in groups(np.unique(keys, axis=0, return_inverse=True)[1].ravel()):
            some = table[its[:: len(its) // _MOST + 1]]
            track, place, stamp = some[len(some) // 2, :3]
            R, p = guesses[int(track)].at(some[:, 2])
            radio = rotate(
                inverse(R[len(some) // 2]), p + rotate(R, some[:, 5:]) - p[len(some) // 2]
            )
            if len(some) >= _ENOUGH and (anchor := _trilaterate(radio, *some[:, 3:5].T)):
                yield (track, stamp, place, anchor[1], math.nan, *anchor[0], *nowhere)


def _trilaterate(radio: Array, distance: Array, noise: Array) -> tuple[Array, float] | None:
    """The anchor and its sigma, unless its mirror image about a straight path fits as well."""
    centre, noise = radio.mean(axis=0), np.hypot(noise, _RANGE_SHARE * distance)
    radio = radio - centre
    along, across = np.linalg.svd(radio[:, :2], full_matrices=False)[2]
    # Along the path, the squared ranges are linear in the anchor's place.
    s = radio[:, :2] @ along
    (slope, level), *_ = np.linalg.lstsq(
        np.c_[-2 * s, np.ones(len(s))], distance**2 - s**2, rcond=None
    )
    aside = math.sqrt(max(level - slope**2, 1.0))
    best, other = sorted(
        (
            robust_fit(
                lambda x: (np.linalg.norm(radio - x, axis=1) - distance) / noise,
                np.r_[slope * along + side * across, ANCHOR_HEIGHT],
                np.array([_ANYWHERE, _ANYWHERE, ANCHOR_HEIGHT]),
            )
            for side in (aside, -aside)
        ),
        key=lambda solution: solution.cost,
    )
    sigma = math.sqrt(best.covariance[:2, :2].trace()) + noise.mean()
    mirrored = (
        math.dist(best.x[:2], other.x[:2]) > 3 * sigma and other.cost - best.cost < _CONVINCING
    )
    if mirrored or 2 * sigma > distance.mean():
        return None
    return centre + np.r_[best.x[:2], max(abs(best.x[2]), ANCHOR_HEIGHT / 2)], sigma
