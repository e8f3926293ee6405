"""A square marker's pose from its four corners."""

import math

import cv2
import numpy as np

from lie_ekf_core.arrays import Array

__all__ = ["solve_square"]

_SQUARE = np.array([[-0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 0]])
_FLIP = np.diag([1.0, -1.0, -1.0])
_QUARTER_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
# For each number of quarter turns: the corners' new order, and the rotation that undoes it.
_ORDERS = [np.roll(np.arange(4), -turns)[::-1] for turns in range(4)]
_UNTURN = [_FLIP @ np.linalg.matrix_power(_QUARTER_TURN, turns) for turns in range(4)]
_IDENTITY = np.eye(4)
_NO_DISTORTION = np.zeros(4)
_UNTIL_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6)
_TWO_STEPS = (cv2.TERM_CRITERIA_COUNT, 2, 0.0)
# A start with so many times the other's error is not refined. Among 15,000 random squares, none
# with over 1.5 times ended as the better.
_HOPELESS = 3.0
_SQUARE_PIXELS = 0.02  # The share by which fx and fy may differ.


def solve_square(corners: Array, size: float, K: Array) -> Array | None:
    """T_camera_marker with the least sum of squared reprojection errors; None if there is none.

    `corners` are undistorted pixels, clockwise from the marker's top left. A square has two local
    minima, mirrored about the line of sight. IPPE gives a start for each, and these are refined:
    the localizer's noise model, sigma^2 (J^T J)^-1, is that of the minimum.
    """
    # A marker seen head-on is turned by pi, where IPPE's rotation vector is NaN or wrong. So the
    # corners are renumbered to those of a marker that faces away and stands nearly upright.
    x = corners[:, 0].tolist()
    turns = max(range(4), key=lambda n: x[(n + 1) % 4] - x[n])
    pixels = corners.take(_ORDERS[turns], 0)
    minima = [(cv2.Rodrigues(r)[0], t.ravel()) for r, t in _minima(pixels, K) if t[2, 0] > 0]
    if not minima:
        return None
    R, t = min(minima, key=lambda pose: _error(pose, pixels, K)) if minima[1:] else minima[0]
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = R @ _UNTURN[turns], size * t
    return T


def _minima(pixels: Array, K: Array) -> list[tuple[Array, Array]]:
    """The rotation vectors and translations of those that may be the least."""
    problem = _SQUARE, pixels, K, _NO_DISTORTION
    _, rotations, translations, errors = cv2.solvePnPGeneric(
        *problem, flags=cv2.SOLVEPNP_IPPE_SQUARE
    )
    starts = list(zip(rotations, translations, strict=True))
    first, second = errors.ravel().tolist() if len(starts) == 2 else (math.nan, math.nan)
    # Far from the ambiguity, two undamped steps do, at a third of the cost. They weigh x and y
    # as rays rather than as pixels, so they are for square pixels only.
    if _HOPELESS * first < second and math.isclose(K[0, 0], K[1, 1], rel_tol=_SQUARE_PIXELS):
        minima = [cv2.solvePnPRefineVVS(*problem, *starts[0], _TWO_STEPS)]
    else:
        starts = [start for start in starts if np.isfinite(start).all()] or [_head_on(pixels, K)]
        minima = [cv2.solvePnPRefineLM(*problem, *start, _UNTIL_CONVERGED) for start in starts]
    return [(r, t) for r, t in minima if math.isfinite(sum(r.flat) + sum(t.flat))]


def _error(pose: tuple[Array, Array], pixels: Array, K: Array) -> float:
    R, t = pose
    seen = (_SQUARE @ R.T + t) @ K.T
    misses = (seen[:, :2] / seen[:, 2:] - pixels).ravel()
    return float(misses @ misses)


def _head_on(pixels: Array, K: Array) -> tuple[Array, Array]:
    """A start for a marker with no tilt at all, where rounding can leave IPPE with NaN."""
    rays = np.linalg.solve(K, np.c_[pixels, np.ones(4)].T)
    side = np.linalg.norm(rays[:, 1] - rays[:, 0])
    return np.zeros((3, 1)), rays.mean(axis=1, keepdims=True) / side
