"""Fusion of several estimates of one member, whose correlation is known."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.stochastic.matrices import as_member, pseudo_inverse, sigmas, transformed
from lie_ekf_core.stochastic.operations import Cross, average, joint
from lie_ekf_core.stochastic.uncertain import Uncertain, common_group

__all__ = ["fuse"]

_SETTLED = 1e-13  # A step this small is the last.


def fuse(
    members: Sequence[Uncertain],
    cross: Cross | None = None,
    *,
    reference: ArrayLike | None = None,
    iterations: int = 1,
) -> Uncertain:
    """The X that minimises e^T P^-1 e, with e_i = Log(X_i^-1 X) and P the joint covariance.

    Write X = reference Exp(x), the reference being the average by default. With z the stacked
    z_i = Log(X_i^-1 reference) and A the stacked Jr(z_i)^-1,

        C = (A^T P^-1 A)^-1,   x = -C A^T P^-1 z,   covariance = Jr(x) C Jr(x)^T.

    Further `iterations` repeat this about the result, until it stops moving.
    P may be singular: a member may be exact, and errors that are the same are counted once.
    """
    G = common_group(*members)
    if iterations < 1:
        raise InputError(f"iterations must be 1 or more, not {iterations}")
    P = joint(members, cross)
    X = average(members).mean if reference is None else as_member(G, reference, "the reference")
    J = np.zeros_like(P)
    for _ in range(iterations):
        z = [G.minus(X, member.mean) for member in members]
        for i, z_i in enumerate(z):
            block = slice(i * G.dim, (i + 1) * G.dim)
            J[block, block] = G.Jr(z_i)
        # As Jr(z) z = z, each -z_i is a direct reading of x, whose error is Jr(z_i) zeta_i.
        noise = transformed(J, P)
        L = _best_combination(noise, G.dim)
        x = -L @ np.concatenate(z)
        X = G.plus(X, x)
        if np.abs(x).max() < _SETTLED:
            break
    return Uncertain.unchecked(G, X, transformed(G.Jr(x) @ L, noise))


def _best_combination(noise: Array, dim: int) -> Array:
    """The gain L of the least-variance unbiased estimate from stacked readings of one vector.

    It takes the best reading of each coordinate, less what the differences between readings say
    of its error. Unlike the information form, this needs no inverse of `noise`.
    """
    variances, unit = np.diag(noise).reshape(-1, dim), np.eye(len(noise))
    best = variances.argmin(axis=0) * dim + np.arange(dim)
    others = np.setdiff1d(np.arange(len(noise)), best)
    B, D = unit[best], unit[others] - unit[best[others % dim]]
    if not others.size:
        return B
    scale = sigmas(variances).ravel()[others]
    return B - B @ noise @ D.T @ pseudo_inverse(D @ noise @ D.T, scale) @ D
