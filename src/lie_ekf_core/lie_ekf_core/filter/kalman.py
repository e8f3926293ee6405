"""What moves a state of blocks: updates, linear maps, and covariance inflation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.blocks import Blocks
from lie_ekf_core.kernel.dense import Terms
from lie_ekf_core.kernel.types import Gaussian


class Kalman(Blocks):
    """A residual is `value` = sum of jacobian times its block's error, plus noise of covariance R.

    Every method changes the state in place, but `innovate`.
    """

    @property
    def gaussian(self) -> Gaussian:
        """The whole state, for the kernel."""
        return Gaussian(self.x, self.joint, self.shared, self._free, self._runs)

    def innovate(self, terms: Terms, value: Array, R: Array) -> tuple[float, Array]:
        """The squared Mahalanobis distance, and the correction if no block were held."""
        return kernel.innovate(self.gaussian, terms, value, R)

    def update(
        self,
        terms: Terms,
        value: Array,
        R: Array,
        R_shared: Array | None = None,
        weight: float = 1.0,
    ) -> Array:
        """The Kalman update, as if S were divided by `weight`; gives what it leaves of `value`.

        Further noise `R_shared`, which may be correlated with the state, makes it a split
        covariance intersection.
        """
        if R_shared is not None:
            self.track_shared()
        return kernel.update(self.gaussian, terms, value, R, R_shared, weight)

    def track_shared(self) -> None:
        """An intersection is to come."""
        if self.shared is None:
            self.shared = np.zeros((self.n, self.n))

    def inflate(self, states: Sequence[int], factor: float) -> None:
        """Multiply the covariance of these states, and the part of the others' tied to them."""
        cross = self.joint[:, states]
        G = np.linalg.solve(np.linalg.cholesky(cross[states]), cross.T * self._free)
        self.P[:] += (factor - 1) * (G.T @ G)

    def forget(self, names: Sequence[Hashable], kept: float) -> None:
        """Keep this share of what is known of plain blocks in a row; their prior fills up."""
        (at, span), held = self.places(names), self._held
        self.hold(())
        self.inflate(list(range(span.start, span.stop)), 1 / kept)
        variances = np.square([sigma for name in names for sigma in self.estimated[name].sigmas])
        terms = [(self.estimated[names[0]], np.eye(len(variances)))]
        self.update(terms, -self.x[at], np.diag(variances / (1 - kept)))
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
            sigmas = self.estimated[name].sigmas
            Q = (1 - kept**2) * np.diag(np.square(sigmas))
            self.predict(name, kept * self.mean(name), kept * np.eye(len(sigmas)), Q)
