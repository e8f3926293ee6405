"""An uncertain member of a group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.groups import Group
from lie_ekf_core.stochastic.matrices import as_covariance, as_member, sigmas, transformed

__all__ = ["Uncertain"]

_EXACT = 1e-13  # An eigenvalue of the scaled covariance that is only rounding.


@dataclass(frozen=True, eq=False, init=False)
class Uncertain:
    """X = mean Exp(zeta), with zeta ~ N(0, covariance) in the frame of the member itself.

    `a @ b` takes its operands as independent; either may be a plain, exactly known matrix.
    """

    group: Group
    mean: Array
    covariance: Array

    __array_ufunc__ = None  # so that numpy leaves `matrix @ uncertain` to __rmatmul__

    def __init__(self, group: Group, mean: ArrayLike, covariance: ArrayLike) -> None:
        if not isinstance(group, Group):
            raise InputError(f"the first argument must be a group such as SE3, not {group!r:.60}")
        X = as_member(group, mean, "the mean")
        P = as_covariance(covariance, group.dim, f"the covariance on {group}")
        X.flags.writeable = P.flags.writeable = False
        self.__dict__.update(group=group, mean=X, covariance=P)

    @classmethod
    def unchecked(cls, group: Group, mean: Array, covariance: Array) -> Uncertain:
        """Wrap arrays that are known to be valid, with no check and no copy."""
        self = object.__new__(cls)
        self.__dict__.update(group=group, mean=mean, covariance=covariance)
        return self

    def inverse(self) -> Uncertain:
        """X^-1, with covariance Ad(mean) P Ad(mean)^T."""
        G = self.group
        P = transformed(G.Ad(self.mean), self.covariance)
        return Uncertain.unchecked(G, G.inverse(self.mean), P)

    def __matmul__(self, other: Uncertain | Array) -> Uncertain:
        """X_a X_b, with covariance Ad(b^-1) P_a Ad(b^-1)^T + P_b."""
        G = self.group
        if not isinstance(other, Uncertain):
            exact = as_member(G, other, "the right operand")
            other = Uncertain.unchecked(G, exact, np.zeros((G.dim, G.dim)))
        common_group(self, other)
        P = transformed(G.Ad(G.inverse(other.mean)), self.covariance) + other.covariance
        return Uncertain.unchecked(G, self.mean @ other.mean, P)

    def __rmatmul__(self, other: Array) -> Uncertain:
        exact = as_member(self.group, other, "the left operand")
        return Uncertain.unchecked(self.group, exact @ self.mean, self.covariance)

    def mahalanobis2(self, X: ArrayLike) -> float:
        """zeta^T P^-1 zeta, where X = mean Exp(zeta). Over `group.dim`, the NEES of a truth X."""
        zeta = self.group.minus(as_member(self.group, X, "X"), self.mean)
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(self.covariance), zeta)
        except np.linalg.LinAlgError:
            raise InputError("the covariance is singular, so it measures no distance") from None
        return float(whitened @ whitened)

    def sample(self, count: int, rng: np.random.Generator | int | None = None) -> Array:
        """Random members, shaped (count, size, size). `rng` is a generator or a seed."""
        if count < 0:
            raise InputError(f"count must be 0 or more, not {count}")
        G, scale = self.group, sigmas(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / scale / scale[:, None])
        root = scale[:, None] * vectors * np.sqrt(np.where(values > _EXACT, values, 0))
        zetas = np.random.default_rng(rng).standard_normal((count, G.dim)) @ root.T
        return np.reshape([G.plus(self.mean, zeta) for zeta in zetas], (count, G.size, G.size))


def common_group(*members: Uncertain) -> Group:
    """The one group of all these members."""
    if not members:
        raise InputError("there are no members; give at least one")
    for member in members:
        if not isinstance(member, Uncertain):
            raise InputError(
                f"expected an Uncertain, not {type(member).__name__}; give an exactly known "
                "member a covariance of zero"
            )
        if member.group != members[0].group:
            raise InputError(
                f"members of different groups can't be mixed: {members[0].group} and {member.group}"
            )
    return members[0].group
