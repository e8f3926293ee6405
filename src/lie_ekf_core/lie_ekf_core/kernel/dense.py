"""Dense work on a state of blocks, in NumPy. A function with no result works in place.

`x`, `joint` and `shared` are as in `filter.Blocks`. `free` is 1 for each estimated state, or 0 if
it is held. Each run of a `layout` is a place in the mean, one in the tangent, a dimension, and
whether it starts with a member of SE_2(3) x R^3 x R^3.
"""

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.models.state import DIM, SIZE, retract
from lie_ekf_core.stochastic.intersection import split_weight

_TOLERANCE = 0.005

Layout = Sequence[tuple[int, int, int, bool]]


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


def update(
    x: Array,
    joint: Array,
    shared: Array | None,
    free: Array,
    layout: Layout,
    H: Array,
    HP: Array,
    whiten: Array,
    R_shared: Array | None,
    correction: Array,
) -> None:
    """The Kalman update, from what `innovate` gave."""
    n, G = len(joint), whiten @ HP
    _change(joint, -G[:, :n].T @ G, free)
    if shared is not None:
        K, HD = (G[:, :n] * free).T @ whiten, H[:, :n] @ shared
        middle = HD @ H[:, :n].T + (0 if R_shared is None else R_shared)
        half = K @ (0.5 * middle @ K.T - HD)
        shared += half + half.T
    _correct(x, joint, shared, layout, correction)


def absorb(
    x: Array,
    joint: Array,
    shared: Array | None,
    free: Array,
    layout: Layout,
    at: int,
    start: int,
    mean: Array,
    P: Array,
    Phi: Array,
    Psi: Array,
    theta: Array,
) -> None:
    """What a filter did to some states, as in `filter.Progress`, done to the whole.

    They begin `at` a place in the mean, and at `start` in the tangent.
    """
    n, span = len(joint), slice(start, start + len(P))
    rows = joint[span]
    correction = theta @ rows[:, :n] * free
    correction[span] = 0.0
    E = -rows[:, :n].T @ Psi  # The error moves as e + E e[span], plus noise that is new.
    E[span] = Phi - identity(len(P))
    change = E @ rows
    change[:, span] = change[span, :n].T.copy()
    change[span, span] = P - rows[:, span]
    _change(joint, change, free)
    if shared is not None:
        E *= free[:, None]
        half = E @ (shared[span] + 0.5 * shared[span, span] @ E.T)
        shared += half + half.T
    # A mean is longer than its tangent by a rotation's surplus, and no rotation is held.
    moves = np.append(np.ones(len(mean) - len(P)), free[span]) != 0
    np.copyto(x[at : at + len(mean)], mean, where=moves)
    _correct(x, joint, shared, layout, correction)


def transform(M: Array, start: int, F: Array) -> None:
    """M = F M F^T on the states from `start`, and F M in the columns beyond the square part."""
    span = slice(start, start + len(F))
    M[span] = F @ M[span]
    M[:, span] = M[:, span] @ F.T


def _correct(
    x: Array, joint: Array, shared: Array | None, layout: Layout, correction: Array
) -> None:
    """Move the mean by a tangent, and the covariances into its new frame."""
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
