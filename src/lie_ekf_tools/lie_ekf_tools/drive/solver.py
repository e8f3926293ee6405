"""Robust least squares: of a few unknowns, or of the knots' states and the parameters.

In order of time the knots' part of the normal equations is a band, which LAPACK factors; the
parameters are then solved from their Schur complement. The cost is linear in the drive's length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from lie_ekf_core.arrays import Array

KNEE = 2.0
"""Standard deviations, beyond which a miss counts less and less."""

_ENTRIES_AT_ONCE, _LEAST_ROWS = 2_000_000, 64  # bound the memory, and the number of calls
_MEDIAN_OF_NORMAL = 0.6745


def trust(ratio: Array) -> Array:
    """A factor's weight, from its chi-square over the one at which it has half."""
    return 1 / (1 + ratio**2)


def robust_sigma(values: Array) -> float:
    """Of normal values with a mean of zero, among outliers."""
    return float(np.median(abs(values)) / _MEDIAN_OF_NORMAL)


class Solution(NamedTuple):
    """`cost` is a chi-square in which an outlier counts only by its logarithm."""

    x: Array
    covariance: Array
    cost: float


def robust_fit(misses: Callable[[Array], Array], x: Array, sigma: Array) -> Solution:
    """A few unknowns, from `x` and with a prior of `sigma` about it. `misses` are in sigmas."""
    found = optimize.least_squares(
        lambda z: np.r_[misses(x + sigma * z), z], 0 * x, loss="cauchy", f_scale=KNEE, max_nfev=30
    )
    J = found.jac[: -len(x)]
    covariance = np.linalg.inv(J.T @ J + np.eye(len(x))) * np.outer(sigma, sigma)
    return Solution(x + sigma * found.x, covariance, 2 * float(found.cost))


class Block(NamedTuple):
    """n factors of m rows over c unknowns: residual (n, m), jacobian (n, m, c), columns (n, c)."""

    residual: Array
    jacobian: Array
    columns: Array

    def weighted(self, weights: Array) -> Block:
        return Block(self.residual * weights, self.jacobian * weights[..., None], self.columns)


class NormalEquations:
    """Of whitened blocks. `order` lists the knots' columns by time; the others are parameters."""

    def __init__(self, blocks: Sequence[Block], order: Array, size: int) -> None:
        self.blocks, self._count = blocks, len(order)
        self._rank = np.arange(size)
        self._rank[order] = np.arange(len(order))
        count = self._count
        band = np.zeros((max(map(self._bandwidth, blocks)) + 1, count), order="F")
        parts = []
        for block in blocks:
            stride = _ENTRIES_AT_ONCE // math.prod(block.jacobian.shape[1:])
            for first in range(0, len(block.residual), stride):
                J = self._sparse(Block(*(column[first : first + stride] for column in block)))
                H = J.T.tocsr() @ J
                lower = sparse.tril(H[:count], format="coo")
                band[lower.row - lower.col, lower.col] += lower.data
                parts.append(H[count:].tocoo())
        data, *where = (
            np.concatenate([getattr(p, x) for p in parts]) for x in ("data", "row", "col")
        )
        rest = sparse.csr_matrix((data, where), (size - count, size))
        self._border = rest[:, :count]
        self._factor = linalg.cholesky_banded(band, True, lower=True, check_finite=False)
        self.information = rest[:, count:].toarray() - self._taken_by_knots()

    def step(self, residuals: Sequence[Array] | None = None, damping: Array | None = None) -> Array:
        """The change that best cancels the blocks' residuals, or others in their place.

        `damping` is added to the parameters' information.
        """
        gradient = np.zeros(len(self._rank))
        for index, block in enumerate(self.blocks):
            residual = block.residual if residuals is None else residuals[index]
            terms = np.einsum("nm,nmc->nc", residual, block.jacobian).ravel()
            gradient -= np.bincount(self._rank[block.columns].ravel(), terms, len(gradient))
        knots = self._knots(gradient[: self._count])
        information = self.information + (0 if damping is None else np.diag(damping))
        reduced = gradient[self._count :] - self._border @ knots
        step = self.following(linalg.cho_solve(linalg.cho_factor(information), reduced))
        step[: self._count] += knots[self._rank[: self._count]]
        return step

    def following(self, change: Array) -> Array:
        """A change of the parameters, after the change of the knots that goes with it."""
        return np.r_[-self._knots(self._border.T @ change), change][self._rank]

    @cached_property
    def covariance(self) -> Array:
        """The parameters', with the trajectories marginalized."""
        factor = linalg.cho_factor(self.information)
        return np.asarray(linalg.cho_solve(factor, np.eye(len(self.information))))

    def absorbed(self, block: Block, Z: Array) -> Array:
        """Z^T J H^-1 J^T Z: the information on new columns Z (n, m, k) that the unknowns take."""
        terms, rows = (
            np.einsum("nmc,nmk->knc", block.jacobian, Z),
            self._rank[block.columns].ravel(),
        )
        B = np.column_stack([np.bincount(rows, term.ravel(), len(self._rank)) for term in terms])
        knots = self._knots(B[: self._count])
        reduced = B[self._count :] - self._border @ knots
        return np.asarray(B[: self._count].T @ knots + reduced.T @ self.covariance @ reduced)

    def _taken_by_knots(self) -> Array:
        """Y^T Y for Y = L^-1 border^T, a few rows at a time, so that L is read only once."""
        width, border = len(self._factor), self._border.T.tocsr()
        taken, Y = np.zeros((border.shape[1],) * 2), np.zeros((0, border.shape[1]))
        for first in range(0, self._count, stride := max(width, _LEAST_ROWS)):
            last = min(first + stride, self._count)
            columns = np.arange(first - len(Y), last)
            below = np.arange(first, last)[:, None] - columns
            L = np.where((below >= 0) & (below < width), self._factor[below % width, columns], 0)
            right = border[first:last].toarray() - L[:, : len(Y)] @ Y
            Y = linalg.solve_triangular(L[:, len(Y) :], right, lower=True, check_finite=False)
            taken += Y.T @ Y
        return taken

    def _knots(self, right: Array) -> Array:
        return np.asarray(linalg.cho_solve_banded((self._factor, True), right, check_finite=False))

    def _bandwidth(self, block: Block) -> int:
        ranks = self._rank[block.columns]
        last = np.where(ranks < self._count, ranks, 0).max(axis=1)
        return int((last - ranks.min(axis=1)).max(initial=0))

    def _sparse(self, block: Block) -> sparse.csr_matrix:
        n, m, c = block.jacobian.shape
        columns = np.repeat(self._rank[block.columns].astype(np.int32), m, axis=0)
        entries = block.jacobian.flatten(), columns.ravel(), c * np.arange(n * m + 1)
        J = sparse.csr_matrix(entries, shape=(n * m, len(self._rank)))
        J.eliminate_zeros()
        return J
