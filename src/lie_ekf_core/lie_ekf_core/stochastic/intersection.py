"""Split covariance intersection: fusion that is honest whatever the correlation.

Each covariance is the sum of an independent part and a dependent one, which may be correlated in
any way with the other side's. For any weight w in (0, 1), dividing one dependent part by w and the
other by 1 - w bounds the joint covariance, and a Kalman update of the bounds is consistent.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.stochastic.matrices import as_array, as_covariance, transformed
from lie_ekf_core.stochastic.uncertain import Uncertain, common_group

__all__ = ["Split", "intersect", "intersect_measurement"]

# The search for log(w / (1 - w)) goes this far either way.
_ODDS = 12.0
_ROUNDING = 1e-9  # The share of a variance by which its dependent part may exceed it.
_RIDGE = 1e-14  # This share of the largest entry keeps exact directions from zeroing a determinant.


@dataclass(frozen=True, eq=False)
class Split:
    """An estimate, and the part of its covariance that others may share."""

    estimate: Uncertain
    dependent: Array

    def __post_init__(self) -> None:
        dim = common_group(self.estimate).dim
        dependent = as_covariance(self.dependent, dim, "the dependent part")
        P = self.estimate.covariance
        rounding = _ROUNDING * np.diag(np.diag(P))
        as_covariance(P + rounding - dependent, dim, "the covariance less its dependent part")
        object.__setattr__(self, "dependent", dependent)


def intersect(a: Split | Uncertain, b: Split | Uncertain) -> Split:
    """Fuse two estimates of one member. All of a plain `Uncertain` is taken as dependent."""
    a, b = _as_split(a), _as_split(b)
    G = common_group(a.estimate, b.estimate)
    residual = G.minus(b.estimate.mean, a.estimate.mean)
    J = G.Jr_inv(residual)  # takes b's error to a's tangent space
    R_dependent = transformed(J, b.dependent)
    R = transformed(J, b.estimate.covariance) - R_dependent
    return _update(a, residual, np.eye(G.dim), R, R_dependent)


def intersect_measurement(
    prior: Split, residual: ArrayLike, H: ArrayLike, R: ArrayLike, R_dependent: ArrayLike
) -> Split:
    """Fuse residual = H zeta + noise, whose noise has an independent part R and a dependent one."""
    prior = _as_split(prior)
    vector = as_array(residual, (None,), "the residual")
    return _update(
        prior,
        vector,
        as_array(H, (len(vector), prior.estimate.group.dim), "H"),
        as_covariance(R, len(vector), "R"),
        as_covariance(R_dependent, len(vector), "R_dependent"),
    )


def _as_split(value: Split | Uncertain) -> Split:
    if isinstance(value, Split):
        return value
    common_group(value)
    return Split(value, value.covariance)


def split_weight(
    P: Array, dependent: Array, H: Array, R: Array, R_dependent: Array, tolerance: float = 4e-5
) -> float:
    """The w that gives the least determinant: det(P+) = det(P) det(R) / det(H P H^T + R).

    `P` includes its `dependent` part, and `R` does not. `tolerance` is of log(w / (1 - w)).
    """

    def log_determinant(odds: float) -> float:
        bound, noise = P + dependent * math.exp(-odds), R + R_dependent * (1 + math.exp(odds))
        logs = [np.linalg.slogdet(M)[1] for M in (bound, noise, H @ bound @ H.T + noise)]
        return logs[0] + logs[1] - logs[2]

    return 1 / (1 + math.exp(-_least(log_determinant, tolerance)))


def _update(prior: Split, residual: Array, H: Array, R: Array, R_dependent: Array) -> Split:
    G, P = prior.estimate.group, prior.estimate.covariance
    independent, P_bound, R_bound = P - prior.dependent, prior.dependent, R_dependent
    if P_bound.any() and R_bound.any():  # else nothing can be shared
        P_ridge, R_ridge = (_RIDGE * M.max() * np.eye(len(M)) for M in (P_bound, R_bound))
        w = split_weight(P + P_ridge, P_bound, H, R + R_ridge, R_bound)
        P_bound, R_bound = P_bound / w, R_bound / (1 - w)
    P = independent + P_bound
    try:
        K = np.linalg.solve(H @ P @ H.T + R + R_bound, H @ P).T
    except np.linalg.LinAlgError:
        raise InputError("both sides are exact in one direction; give one some variance") from None
    x = K @ residual
    reset = G.Jr(x)
    A, B = reset @ (np.eye(G.dim) - K @ H), reset @ K
    dependent = transformed(A, P_bound) + transformed(B, R_bound)
    total = transformed(A, independent) + transformed(B, R) + dependent
    return Split(Uncertain.unchecked(G, G.plus(prior.estimate.mean, x), total), dependent)


def _least(f: Callable[[float], float], tolerance: float) -> float:
    """Where a function of log(w / (1 - w)) with one valley is least, by golden section."""
    ratio = (math.sqrt(5) - 1) / 2
    low, left, right, high = (_ODDS * (2 * share - 1) for share in (0, 1 - ratio, ratio, 1))
    f_left, f_right = f(left), f(right)
    while high - low > tolerance:
        if f_left < f_right:
            high, right, f_right = right, left, f_left
            left = high - ratio * (high - low)
            f_left = f(left)
        else:
            low, left, f_left = left, right, f_right
            right = low + ratio * (high - low)
            f_right = f(right)
    return (low + high) / 2
