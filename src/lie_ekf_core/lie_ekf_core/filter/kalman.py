"""What moves a state of blocks: updates, linear maps, and steps taken on a few blocks alone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.blocks import Blocks
from lie_ekf_core.kernel.dense import Layout

# A smaller weight would magnify the rounding in a shared part that is next to nothing.
_LEAST_WEIGHT = 0.02


class Residual(NamedTuple):
    """value = sum of jacobians[block] error[block] + noise. Blocks that the state lacks are exact.

    The noise has the covariance `R`, plus `R_shared`, which may be correlated with the state.
    """

    value: Array
    jacobians: Mapping[Hashable, Array]
    R: Array
    R_shared: Array | None = None


class Innovation(NamedTuple):
    """A residual against a state: H and H P, over all columns, and L^-1 of S = L L^T."""

    residual: Residual
    H: Array
    HP: Array
    whiten: Array
    distance: float
    step: Array
    """K times the residual, with no block held."""


class Progress(NamedTuple):
    """What a filter on some blocks alone made of them, with the sums that carry it to the others.

    With Phi_k the product of its F and I - K H up to update k, and A_k = H_k Phi_k:
    Phi is the last of them, Psi = sum A^T S^-1 A, and theta = sum A^T S^-1 innovation.
    """

    x: Array
    P: Array
    Phi: Array
    Psi: Array
    theta: Array
    misfit: float
    """The largest squared Mahalanobis distance among its updates."""
    T_before_after: Array
    """How far the body moved, without the corrections of its pose."""


class Kalman(Blocks):
    """Every method changes the state in place, but `innovate`."""

    def innovate(self, residual: Residual) -> Innovation:
        """The residual's squared Mahalanobis distance, and all that its update needs."""
        terms: list[tuple[int, Array, Array | None]] = []
        for name, jacobian in residual.jacobians.items():
            if (block := self.estimated.get(name)) is not None:
                terms.append((block.span.start, jacobian, None))
            elif (block := self.considered.get(name)) is not None:
                terms.append((block.span.start, jacobian, block.root))
        R = residual.R if residual.R_shared is None else residual.R + residual.R_shared
        return Innovation(residual, *kernel.innovate(self.joint, terms, residual.value, R))

    def update(self, innovation: Innovation, weight: float = 1.0) -> Array:
        """The Kalman update, as if S were divided by `weight`; gives its correction."""
        residual, H, HP, whiten, _, step = innovation
        if weight != 1.0:
            whiten, step = whiten * weight**0.5, step * weight
        correction = step * self._free
        kernel.update(*self._whole(), H, HP, whiten, residual.R_shared, correction)
        return correction

    def widen(self, name: Hashable, pick: Array, factor: float) -> None:
        """Multiply the covariance of these combinations of a block's first states, and so much of
        everything else's as is tied to them."""
        start = self.estimated[name].span.start
        span = slice(start, start + pick.shape[1])
        cross = self.joint[:, span] @ pick.T
        G = np.linalg.solve(np.linalg.cholesky(pick @ cross[span]), cross.T * self._free)
        self.P[:] += (factor - 1) * G.T @ G

    def forget(self, names: Sequence[Hashable], kept: float) -> None:
        """Keep this share of what is known of plain blocks in a row; their prior fills up."""
        (at, span), held = self.places(names), self._held
        size = span.stop - span.start
        self.hold(())
        self.widen(names[0], np.eye(size), 1 / kept)
        R = np.zeros((size, size))
        for name in names:
            block = self.estimated[name]
            inner = slice(block.span.start - span.start, block.span.stop - span.start)
            R[inner, inner] = block.root @ block.root.T / (1 - kept)
        self.update(self.innovate(Residual(-self.x[at], {names[0]: np.eye(size)}, R)))
        self.hold(held)

    def share(self, name: Hashable, pick: Array) -> None:
        """From now on, others may know all of these combinations of a block's first states."""
        n, start = self.n, self.estimated[name].span.start
        span, C = slice(start, start + pick.shape[1]), self.joint[:, n:]
        cross = (self.joint[:, span] - C @ C[span].T) @ pick.T
        gain = cross @ np.linalg.inv(pick @ cross[span])
        rest = np.eye(n)
        rest[:, span] -= gain @ pick
        self.shared = gain @ cross.T + (0 if self.shared is None else rest @ self.shared @ rest.T)

    def intersect(self, innovation: Innovation) -> Innovation:
        """Widen the state by split covariance intersection; gives the innovation to update with."""
        residual, H, HP = innovation[:3]
        assert residual.R_shared is not None
        if self.shared is None:
            self.shared = np.zeros((self.n, self.n))
        # No update would take back what a held state was widened by.
        growth = self.shared * self._free * self._free[:, None]
        w = kernel.intersection_weight(self.joint, growth, H, HP, residual.R, residual.R_shared)
        w = max(w, _LEAST_WEIGHT)
        growth *= 1 / w - 1
        self.P[:] += growth
        self.shared += growth
        return self.innovate(residual._replace(R_shared=residual.R_shared / (1 - w)))

    def absorb(self, names: Sequence[Hashable], progress: Progress) -> None:
        """Take over a filter's work on the marginal of these blocks, as if it had run on all."""
        first = self.estimated[names[0]]
        kernel.absorb(*self._whole(), first.at.start, first.span.start, *progress[:5])

    def predict(self, name: Hashable, mean: Array, F: Array, Q: Array) -> None:
        """A new mean for one block, whose error becomes F error + noise of covariance Q."""
        block = self.estimated[name]
        self.x[block.at] = mean
        for M in (self.joint,) if self.shared is None else (self.joint, self.shared):
            kernel.transform(M, block.span.start, F)
        self.joint[block.span, block.span] += Q

    def fade(self, name: Hashable, kept: float) -> None:
        """A Gauss-Markov step: `kept` of a plain block's error stays, and its prior renews it."""
        if name in self.considered:
            self.joint[:, self.considered[name].span] *= kept
        else:
            root = self.estimated[name].root
            Q = (1 - kept**2) * root @ root.T
            self.predict(name, kept * self.mean(name), kept * np.eye(len(root)), Q)

    def _whole(self) -> tuple[Array, Array, Array | None, Array, Layout]:
        return self.x, self.joint, self.shared, self._free, self._runs
