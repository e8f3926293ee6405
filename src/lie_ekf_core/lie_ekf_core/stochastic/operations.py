"""Composition, difference and averaging of members that may be correlated.

Each result's error is M (zeta_1, ..., zeta_n) to first order, with M a block row. So its
covariance is M P M^T, where P is the members' joint covariance.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.groups import Group
from lie_ekf_core.stochastic.matrices import as_array, as_covariance, transformed
from lie_ekf_core.stochastic.uncertain import Uncertain, common_group

__all__ = ["average", "compose", "difference"]

Cross = Mapping[tuple[int, int], ArrayLike]
"""{(i, j): E[zeta_i zeta_j^T]}, by the members' places in the list. Other pairs are independent."""

_SUM_TOLERANCE = 1e-9


def compose(members: Sequence[Uncertain], cross: Cross | None = None) -> Uncertain:
    """X_1 X_2 ... X_n, with M_i = Ad((X_i+1 ... X_n)^-1)."""
    G = common_group(*members)
    mean, M = _product(G, [member.mean for member in members])
    return Uncertain.unchecked(G, mean, transformed(np.hstack(M), joint(members, cross)))


def difference(a: Uncertain, b: Uncertain, cross: Cross | None = None) -> Uncertain:
    """X_a^-1 X_b, which is b as seen from a, with M = [-Ad(X_b^-1 X_a), I]."""
    G = common_group(a, b)
    mean = G.inverse(a.mean) @ b.mean
    M = np.hstack([-G.Ad(G.inverse(mean)), np.eye(G.dim)])
    return Uncertain.unchecked(G, mean, transformed(M, joint([a, b], cross)))


def average(
    members: Sequence[Uncertain], weights: ArrayLike | None = None, cross: Cross | None = None
) -> Uncertain:
    """X_1 D_2^w_2 ... D_n^w_n, with D_i = X_1^-1 X_i; equal weights by default.

    Powers are taken about the first member, so the result doesn't depend on the world frame.
    The Jacobian of D^w = Exp(w x), x = Log(D), is w Jr(w x) Jr(x)^-1.
    """
    G = common_group(*members)
    w = _weights(weights, len(members))
    first = members[0].mean
    logs = [G.minus(member.mean, first) for member in members]
    mean, M = _product(G, [first, *(G.exp(w[i] * logs[i]) for i in range(1, len(members)))])
    for i, x in enumerate(logs[1:], start=1):
        M[i] = w[i] * M[i] @ G.Jr(w[i] * x) @ G.Jr_inv(x)
        M[0] = M[0] - M[i] @ G.Ad(G.exp(-x))
    return Uncertain.unchecked(G, mean, transformed(np.hstack(M), joint(members, cross)))


def joint(members: Sequence[Uncertain], cross: Cross | None) -> Array:
    """The covariance of (zeta_1, ..., zeta_n)."""
    n, dim = len(members), members[0].group.dim
    blocks = np.zeros((n, dim, n, dim))
    for i, member in enumerate(members):
        blocks[i, :, i] = member.covariance
    if cross is None:
        return blocks.reshape(n * dim, n * dim)
    if not isinstance(cross, Mapping):
        raise InputError("cross must map pairs of places to matrices, as in {(0, 1): P_01}")
    pairs = set(product(range(n), repeat=2))
    for pair, value in cross.items():
        if pair not in pairs or pair[0] == pair[1]:
            raise InputError(f"cross has the key {pair}; use two different places in 0..{n - 1}")
        i, j = pair
        if (j, i) in cross:
            raise InputError(
                f"cross has both {(i, j)} and {(j, i)}; give one, as each implies the other"
            )
        P_ij = as_array(value, (dim, dim), f"the cross-covariance {pair}")
        blocks[i, :, j], blocks[j, :, i] = P_ij, P_ij.T
    return as_covariance(blocks.reshape(n * dim, -1), n * dim, "the members' joint covariance")


def _product(G: Group, factors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The product, and its Jacobian with respect to each factor."""
    tail, jacobians = G.identity(), []
    for factor in reversed(factors):
        jacobians.append(G.Ad(G.inverse(tail)))
        tail = factor @ tail
    return tail, jacobians[::-1]


def _weights(weights: ArrayLike | None, n: int) -> Array:
    if weights is None:
        return np.full(n, 1 / n)
    w = as_array(weights, (n,), "weights, one a member,")
    if abs(w.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(f"weights must sum to one, not {w.sum():.10g}; divide them by their sum")
    if w.min() < 0:
        raise InputError(f"weights can't be negative, and one is {w.min():g}")
    return w
