"""Constrained fusion: the member nearest to an estimate that meets a constraint.

Nearest means least e^T W e, with e = Log(mean^-1 X). The default weight, the inverse covariance,
gives the least variance.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import matrix_rank
from numpy.typing import ArrayLike

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.stochastic.matrices import (
    as_array,
    as_covariance,
    as_member,
    pseudo_inverse,
    sigmas,
    transformed,
)
from lie_ekf_core.stochastic.uncertain import Uncertain, common_group

__all__ = ["constrain", "constrain_linear"]

_STEP = 1e-5  # of the central differences
_SETTLED = 1e-10  # A step of this share of the member's largest entry is the last.
_DEPENDENT = 1e-8  # A singular value of the constraints' unit rows that counts as zero.
_UNMET = 1e-6  # By more than this, a linear constraint is not missed through rounding.


def constrain_linear(
    estimate: Uncertain,
    Gamma: ArrayLike,
    d: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    reference: ArrayLike | None = None,
) -> Uncertain:
    """The nearest X = reference Exp(x) with Gamma x = d, in closed form.

    With z = Log(mean^-1 reference), J = Jr(z) and V = J W^-1 J^T,

        K = V Gamma^T (Gamma V Gamma^T)^-1,   x = -z + K (d + Gamma z),

    and the covariance goes through the same map, Jr(x) (I - K Gamma) J. This is exact about the
    default reference, the mean, and good to first order in x about another.
    """
    G = common_group(estimate)
    rows = as_array(Gamma, (None, G.dim), "Gamma")
    values = as_array(d, (len(rows),), "d, one number a row of Gamma,")
    X = estimate.mean if reference is None else as_member(G, reference, "the reference")
    return _project(estimate, _spread(estimate, weight), X, rows, values)[0]


def constrain(
    estimate: Uncertain,
    g: Callable[[Array], ArrayLike],
    *,
    jacobian: Callable[[Array], ArrayLike] | None = None,
    weight: ArrayLike | None = None,
    iterations: int = 100,
) -> Uncertain:
    """The nearest X with g(X) = 0, by solving the linearised constraint until X stops moving.

    `jacobian(X)` is the derivative of g(X Exp(x)) at x = 0; by default, central differences.
    """
    G = common_group(estimate)
    spread, X = _spread(estimate, weight), estimate.mean

    def value(X: Array) -> Array:
        return as_array(np.atleast_1d(g(X)), (None,), "the constraint's value")

    def differences(X: Array) -> Array:
        steps = _STEP * np.eye(G.dim)
        changes = [value(G.plus(X, h)) - value(G.plus(X, -h)) for h in steps]
        return np.transpose(changes) / (2 * _STEP)

    for _ in range(iterations):
        d = -value(X)
        Gamma = as_array((jacobian or differences)(X), (len(d), G.dim), "the constraint's Jacobian")
        result, x = _project(estimate, spread, X, Gamma, d)
        X = result.mean
        if np.abs(x).max() < _SETTLED * np.abs(X).max():
            return result
    raise InputError(
        f"the constraint was not met in {iterations} iterations; check that it is smooth and "
        "has a solution near the estimate"
    )


def _spread(estimate: Uncertain, weight: ArrayLike | None) -> Array:
    """W^-1."""
    if weight is None:
        return estimate.covariance
    W = as_covariance(weight, estimate.group.dim, "the weight")
    try:
        root = np.linalg.inv(np.linalg.cholesky(W))
    except np.linalg.LinAlgError:
        raise InputError("the weight is singular; it must be positive definite") from None
    return root.T @ root


def _project(
    estimate: Uncertain, spread: Array, reference: Array, Gamma: Array, d: Array
) -> tuple[Uncertain, Array]:
    """The result of `constrain_linear`, and its x."""
    G = estimate.group
    lengths = np.linalg.norm(Gamma, axis=1)
    if not lengths.all() or matrix_rank(Gamma / lengths[:, None], _DEPENDENT) < len(Gamma):
        raise InputError(
            "the constraints are linearly dependent: one follows from the others, contradicts "
            "them, or has no slope here; remove it"
        )
    Gamma, d = Gamma / lengths[:, None], d / lengths
    z = G.minus(reference, estimate.mean)
    J = G.Jr(z)
    V = transformed(J, spread)
    scale = np.abs(Gamma) @ sigmas(np.diag(V))
    K = V @ Gamma.T @ pseudo_inverse(Gamma @ V @ Gamma.T, scale)
    x = K @ (d + Gamma @ z) - z
    if np.abs(Gamma @ x - d).max() > _UNMET * (1 + np.abs(x).max()):
        raise InputError(
            "the estimate has no variance along a constraint that it breaks; give a `weight` "
            "to move it all the same"
        )
    M = G.Jr(x) @ (np.eye(G.dim) - K @ Gamma) @ J
    return Uncertain.unchecked(G, G.plus(reference, x), transformed(M, estimate.covariance)), x
