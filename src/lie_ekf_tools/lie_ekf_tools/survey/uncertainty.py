"""From the fit's covariance to what a fleet file can say: values, and independent tolerances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.parameters import (
    ANGLE,
    DELAY,
    EXACT,
    FOCAL,
    GYRO_SCALE,
    PIVOT,
    RANGE,
    WHEEL_ANGLE,
    WHEEL_SCALE,
    Parameters,
)

_REVEALED = 0.9  # of its tolerance, to which a drive must narrow a value to change it
# The filter takes markers' errors as independent, and a pose rests on about this many at a time.
_MARKERS_AT_ONCE = 4
# No fit knows better than a part stays the same from one day to the next.
_LEAST_POSE = np.repeat([0.001, 0.0005], 3)
_LEAST_OF_ROBOT = (
    (ANGLE, 0.001),
    (GYRO_SCALE, 0.0005),
    (WHEEL_SCALE, 0.002),
    (PIVOT, 0.002),
    (WHEEL_ANGLE, 0.001),
)
_LEAST_OF_CAMERA = ((slice(0, 6), _LEAST_POSE), (DELAY, 0.002), (RANGE, 0.001), (FOCAL, 0.001))


class Conclusion(NamedTuple):
    """By the parameters' columns. `sigma` is a value's own, and `tolerance` the one to write.

    A camera's range is its whole error of depth here, the focal length's part included.
    """

    values: Array
    sigma: Array
    tolerance: Array
    revealed: Array
    surprising: Array


def conclude(fit: Fit, placed: Array) -> Conclusion:
    """Also returns what was not revealed to its old value. `placed` indexes the fixed places."""
    problem, parameters = fit.problem, fit.problem.parameters
    cameras = parameters.of_camera(np.arange(len(parameters.cameras)))
    ranges, focals = cameras[:, RANGE.start], cameras[:, FOCAL.start]
    given = parameters.sigma
    # No `focal_scale` is written, so the range scale takes what it does to depth.
    mix = np.eye(len(given))
    mix[ranges, focals] = np.where(given[ranges] > EXACT, -1, 0)
    P = mix @ fit.equations.covariance @ mix.T
    P_prior = mix * fit.prior_sigma**2 @ mix.T
    revealed = (P.diagonal() < _REVEALED**2 * P_prior.diagonal()) & (given > EXACT)
    surprising = fit.prior_sigma > given
    revealed |= surprising

    # Hold the others at their old values, and let all that is correlated with them follow.
    held = ~revealed & (given > EXACT)
    held[focals] = held[parameters.first_block : len(held) - parameters.place_values.size] = False
    for index, place in enumerate(parameters.places):  # These have no old value.
        held[parameters.of_place(index)] &= place.taped or not place.anchor
    scale = np.sqrt(P.diagonal()[held])
    gain = np.linalg.solve(P[held][:, held] / np.outer(scale, scale), P[held] / scale[:, None])
    gain = gain.T / scale
    change = -gain @ (mix @ parameters.values)[held]
    problem.move(fit.equations.following(np.linalg.solve(mix, change)))
    P = P + gain @ (P_prior - P)[held][:, held] @ gain.T

    columns = parameters.of_place(placed)
    values, sigma = mix @ parameters.values, np.sqrt(P.diagonal())
    tolerance = sigma.copy()
    for axis in columns.T:
        shared = np.sort(np.maximum(P[np.ix_(axis, axis)], 0) * (1 - np.eye(len(axis))))
        tolerance[axis] = np.sqrt(sigma[axis] ** 2 + shared[:, 1 - _MARKERS_AT_ONCE :].sum(axis=1))
    tolerance = np.maximum(tolerance, _least(parameters))
    tolerance = np.where(revealed, np.minimum(tolerance, np.maximum(fit.prior_sigma, sigma)), given)
    # What is left of a focal length's error shifts markers sideways, which takes both to describe.
    left = np.hypot(values[focals], tolerance[focals])
    tolerance[focals] = np.where(revealed[focals], left, given[focals])
    both = np.hypot(tolerance[ranges], tolerance[focals])
    tolerance[ranges] = np.where(revealed[ranges], both, given[ranges])
    values[~revealed] = 0
    return Conclusion(values, sigma, np.where(given > EXACT, tolerance, 0.0), revealed, surprising)


def _least(parameters: Parameters) -> Array:
    least = np.zeros(len(parameters.values))
    least[parameters.of_place(np.arange(len(parameters.places)))] = _LEAST_POSE
    for name in parameters.robots:
        for part, value in _LEAST_OF_ROBOT:
            least[parameters.of_robot(name)[part]] = value
    for part, floor in _LEAST_OF_CAMERA:
        least[parameters.of_camera(np.arange(len(parameters.cameras)))[:, part]] = floor
    return least
