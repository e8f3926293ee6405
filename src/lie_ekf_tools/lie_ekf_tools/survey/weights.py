"""How much each factor counts: noise as the residuals show it, and little for what is far off."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import inverse, rotate
from lie_ekf_tools.drive.solver import robust_sigma, trust
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.survey.corners import CARRIER, CENTRE, OBSERVER, PERSPECTIVE, SHAPE
from lie_ekf_tools.survey.parameters import Parameters
from lie_ekf_tools.survey.problem import Comparison, Problem
from lie_ekf_tools.survey.sightings import Sightings

SURPRISE = 4.0
"""Tolerances by which a value may change before its prior gives way."""

# The chi-squares at which a factor has half of its weight, and beyond which it is called rejected.
_HALF_SIGHTING, _HALF_PERSPECTIVE, _HALF_WHEELS, _REJECTED = 25.0, 12.0, 16.0, 40.0
# What the fitted pose itself may be off by, when a sighting is tested against it: rad and m.
_POSE_SIGMA = np.repeat([0.001, 0.002], 3)
_SLACK_SHAPE = np.repeat([0.5, 1.0], 3)  # rad and m, for each metre of slack
_WILD = 0.6  # of the range
_VIEWPOINT = 0.5  # m over which a corner's lasting error becomes another
_MOST_VIEWPOINTS = 200
_LEAST_WHITE_PX, _LEAST_LASTING_PX = 0.05, 0.03
_ENOUGH, _NEXT_IMAGE = 30, 0.6  # pairs of images, at most so many seconds apart
_SIZES_AN_OCTAVE = 2


class SightingWeights(NamedTuple):
    """`rows` whitens the residuals; `misfit` is each sighting's chi-square."""

    rows: Array
    misfit: Array

    @property
    def accepted(self) -> Array:
        return self.misfit < _REJECTED


def judge(problem: Problem, seen: Sightings, slack: float) -> SightingWeights:
    return weigh_sightings(seen, problem.compare(seen), np.ones(len(seen)), slack)


def weigh_sightings(
    seen: Sightings, comparison: Comparison, repeats: Array, slack: float
) -> SightingWeights:
    """An error that lasts over n sightings counts n times in the variance of each.

    `slack` is how many metres the poses may still be off.
    """
    white, lasting = seen.noise.T[:, :, None]
    by_pose = comparison.jacobian[:, :, OBSERVER] ** 2
    loose = rotate(by_pose, comparison.observer.jitter + (slack * _SLACK_SHAPE) ** 2)
    loose += rotate(comparison.jacobian[:, :, CARRIER] ** 2, comparison.carrier.jitter)
    squares = comparison.residual**2 / (white + lasting + loose + by_pose @ _POSE_SIGMA**2)
    misfit = squares[:, CENTRE].sum(axis=1) + squares[:, SHAPE].sum(axis=1)
    # Beside or behind the camera, the projection's slope would excuse any miss.
    miss = np.linalg.norm(comparison.p_camera_marker - seen.p, axis=1)
    misfit[miss > _WILD * seen.p[:, 2]] = np.inf
    weight = np.tile(trust(misfit / _HALF_SIGHTING)[:, None], squares.shape[1])
    weight[:, PERSPECTIVE] *= trust(squares[:, PERSPECTIVE].sum(axis=1) / _HALF_PERSPECTIVE)[
        :, None
    ]
    return SightingWeights(np.sqrt(weight / (white + repeats[:, None] * lasting + loose)), misfit)


def trust_wheels(whitened: Array) -> Array:
    """Near 1 for each interval, and near 0 where the wheels slipped."""
    return trust((whitened**2).sum(axis=1) / _HALF_WHEELS)


def prior_sigma(parameters: Parameters) -> Array:
    """A prior that the drive contradicts is widened, so that it bends nothing else."""
    sigma = parameters.sigma
    surprise = abs(parameters.values) / sigma
    of_places = surprise[len(surprise) - parameters.place_values.size :].reshape(-1, 3)
    of_places[:] = of_places.max(axis=1, keepdims=True)
    return np.asarray(sigma * np.maximum(surprise / SURPRISE, 1) ** 2)


def count_repeats(seen: Sightings, comparison: Comparison, problem: Problem) -> Array:
    """For each sighting, how many by its camera of its marker share its viewpoint."""
    observer, carrier = comparison.observer, comparison.carrier
    T_parent_marker = problem.parameters.T_parent_marker[seen.place]
    stand = rotate(inverse(carrier.R), observer.p - carrier.p) - T_parent_marker[:, :3, 3]
    viewpoints, repeats = np.c_[comparison.p_camera_marker, stand] / _VIEWPOINT, np.ones(len(seen))
    for _, rows in groups(seen.place * len(problem.parameters.cameras) + seen.camera):
        some = rows[:: -(-len(rows) // _MOST_VIEWPOINTS)]
        likeness = np.exp(-cdist(viewpoints[rows], viewpoints[some], "sqeuclidean") / 2)
        repeats[rows] = np.maximum(likeness.mean(axis=1) * len(rows), 1)
    return repeats


def learn_corner_noise(problem: Problem, comparison: Comparison) -> None:
    """From the markers' shapes, which a trajectory can't absorb as it does their centres.

    Detectors do worse on some sizes in the image, so each size has its camera's noise or more.
    """
    seen, shapes = problem.seen, comparison.residual[:, SHAPE]
    size = np.array([place.size for place in problem.parameters.places])[seen.place]
    classes = np.floor(_SIZES_AN_OCTAVE * np.log2(size / seen.p[:, 2]))
    for _, rows in groups(seen.camera):
        seen.noise[rows] = _corner_noise(seen[rows], shapes[rows]) or seen.noise[rows]
        for _, its in groups(classes[rows]):
            some = rows[its]
            own = _corner_noise(seen[some], shapes[some]) or 0
            seen.noise[some] = np.maximum(seen.noise[some], own)


def _corner_noise(seen: Sightings, shapes: Array) -> tuple[float, float] | None:
    waits = np.diff(seen.stamp)
    following = (np.diff(seen.place) == 0) & (waits > 0) & (waits < _NEXT_IMAGE)
    if following.sum() < _ENOUGH:
        return None
    white = max(robust_sigma(np.diff(shapes, axis=0)[following]) ** 2 / 2, _LEAST_WHITE_PX**2)
    return white, max(robust_sigma(shapes) ** 2 - white, _LEAST_LASTING_PX**2)
