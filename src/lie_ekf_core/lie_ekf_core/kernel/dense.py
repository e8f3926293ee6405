"""Dense work on a state of blocks, in NumPy. A function with no result works in place.

`joint` is as in `filter.Blocks`. `free` is 1 for each estimated state, or 0 if it is held.
"""

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.state import DIM, SIZE, retract
from lie_ekf_core.stochastic.intersection import split_weight

_TOLERANCE = 0.005


def innovate(
    joint: Array, terms: Sequence[tuple[int, Array, Array | None]], value: Array, R: Array
) -> tuple[Array, Array, Array, float, Array]:
    """H, H times the whole covariance, L^-1 of S = L L^T, the squared distance, and K value.

    A term is its first column, a Jacobian, and for a considered block the root that scales it.
    """
    n, H = len(joint), np.zeros((len(value), joint.shape[1]))
    for start, jacobian, root in terms:
        H[:, start : start + jacobian.shape[1]] = jacobian if root is None else jacobian @ root
    HP = H[:, :n] @ joint
    HP[:, :n] += H[:, n:] @ joint[:, n:].T
    HP[:, n:] += H[:, n:]
    whiten = np.linalg.inv(np.linalg.cholesky(HP @ H.T + R))
    white = whiten @ value
    return H, HP, whiten, float(white @ white), white @ whiten @ HP[:, :n]


def intersection_weight(
    joint: Array, shared: Array, H: Array, HP: Array, R: Array, R_shared: Array
) -> float:
    """The library's weight. What considered states add to a residual is in part mere noise, and in
    part told by the estimated ones: so H and R are those of its regression on them."""
    n = len(joint)
    regression = np.linalg.solve(joint[:, :n], HP[:, :n].T).T
    noise = HP @ H.T + R - regression @ HP[:, :n].T
    return split_weight(joint[:, :n], shared, regression, noise, R_shared, _TOLERANCE)


def subtract_gram(joint: Array, G: Array, free: Array) -> None:
    """joint -= G^T G, but between states that are held or considered."""
    _change(joint, -G[:, : len(joint)].T @ G, free)


def absorb(joint: Array, start: int, P: Array, Phi: Array, Psi: Array, free: Array) -> None:
    """What a filter did to the block at `start`, as in `filter.Progress`, done to the whole."""
    n, span = len(joint), slice(start, start + len(P))
    rows = joint[span]
    change = -rows[:, :n].T @ Psi @ rows
    change[span] = Phi @ rows - rows
    change[:, span] = change[span, :n].T.copy()
    change[span, span] = P - rows[:, span]
    _change(joint, change, free)


def transform(M: Array, start: int, F: Array) -> None:
    """M = F M F^T on the states from `start`, and F M in the columns beyond the square part."""
    span = slice(start, start + len(F))
    M[span] = F @ M[span]
    M[:, span] = M[:, span] @ F.T


def correct(
    x: Array,
    joint: Array,
    shared: Array | None,
    correction: Array,
    layout: Sequence[tuple[int, int, int, bool]],
) -> None:
    """Move the mean by a tangent, and the covariances into its new frame.

    Each run of `layout` is a place in the mean, one in the tangent, a dimension, and whether it
    starts with a member of SE_2(3) x R^3 x R^3.
    """
    for at, start, dim, curved in layout:
        step = correction[start : start + dim]
        if not curved:
            x[at : at + dim] += step
        elif step.any():
            mean = x[at : at + dim + SIZE - DIM]
            mean[:], reset = retract(mean, step)
            for M in (joint,) if shared is None else (joint, shared):
                transform(M, start, reset)


def _change(joint: Array, change: Array, free: Array) -> None:
    n = len(joint)
    joint += change * np.maximum.outer(free, np.append(free, np.zeros(joint.shape[1] - n)))
    joint[:, :n] = (joint[:, :n] + joint[:, :n].T) * 0.5
