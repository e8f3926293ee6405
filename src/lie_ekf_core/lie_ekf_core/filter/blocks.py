"""A Gaussian state as named blocks, which come and go without any caller's index moving."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.kernel.types import Place


def _length(part: slice) -> int:
    return int(part.stop - part.start)


class Blocks:
    """Estimated blocks have a mean and are corrected. Considered ones (Schmidt's) never are.

    `joint` has a row for each estimated state. Its first `n` columns are their covariance, and the
    others their covariance with the considered states, which are scaled to unit variance and stay
    independent of each other. So the cost of a considered block is linear.
    """

    def __init__(self) -> None:
        self.x: Array = np.zeros(0)
        self.joint: Array = np.zeros((0, 0))
        self.shared: Array | None = None
        """The part of the covariance that came from other filters' estimates, once one has."""
        self.estimated: dict[Hashable, Place] = {}
        self.considered: dict[Hashable, Place] = {}
        self._held: Collection[Hashable] = ()
        self._lay_out()

    def __contains__(self, name: Hashable) -> bool:
        return name in self.estimated or name in self.considered

    @property
    def P(self) -> Array:
        """The estimated states' covariance, as a view."""
        return self.joint[:, : self.n]

    def add(self, name: Hashable, mean: Array, covariance: Array, curved: bool = False) -> Place:
        """A new estimated block, independent of the rest."""
        n, dim, old = self.n, len(covariance), self.joint
        self.joint = np.zeros((n + dim, old.shape[1] + dim))
        self.joint[:n, :n], self.joint[:n, n + dim :] = old[:, :n], old[:, n:]
        self.joint[n:, n : n + dim] = covariance
        if self.shared is not None:
            self.shared = np.pad(self.shared, (0, dim))
        self.x, sigmas = np.concatenate((self.x, mean)), np.sqrt(covariance.diagonal()).tolist()
        self.estimated[name] = Place(slice(0, len(mean)), slice(0, dim), sigmas, curved)
        self._lay_out()
        return self.estimated[name]

    def consider(self, name: Hashable, sigmas: Sequence[float]) -> Place:
        """New independent errors of zero mean."""
        width = self.joint.shape[1]
        self.joint = np.concatenate((self.joint, np.zeros((self.n, len(sigmas)))), axis=1)
        self.considered[name] = Place(slice(0, 0), slice(width, width + len(sigmas)), sigmas)
        return self.considered[name]

    def remove(self, names: Iterable[Hashable]) -> None:
        """Marginalise blocks of either kind."""
        in_mean, columns = np.ones(len(self.x), bool), np.ones(self.joint.shape[1], bool)
        for name in names:
            block = self.estimated.pop(name, None) or self.considered.pop(name)
            in_mean[block.at] = columns[block.span] = False
        rows = columns[: self.n]
        joint = self.joint if rows.all() else self.joint[rows]
        self.x, self.joint = self.x[in_mean], joint.compress(columns, axis=1)
        if self.shared is not None:
            self.shared = np.ascontiguousarray(self.shared[rows][:, rows])
        self._lay_out()

    def hold(self, names: Collection[Hashable]) -> None:
        """Treat these estimated blocks, which must be constants, as considered for the present."""
        if names != self._held:
            self._held = names
            self._mask()

    def mean(self, name: Hashable) -> Array:
        """An estimated block's mean, as a view."""
        return self.x[self.estimated[name].at]

    def places(self, names: Sequence[Hashable]) -> tuple[slice, slice]:
        """Where blocks that were added in a row stand, in the mean and in the covariance."""
        first, last = self.estimated[names[0]], self.estimated[names[-1]]
        return slice(first.at.start, last.at.stop), slice(first.span.start, last.span.stop)

    def marginal(self, names: Sequence[Hashable]) -> tuple[Array, Array]:
        """Copies of the mean and covariance of blocks that were added in a row."""
        at, span = self.places(names)
        return self.x[at].copy(), self.joint[span, span].copy()

    def assign(self, names: Sequence[Hashable], mean: Array, covariance: Array) -> None:
        """Give blocks that were just added in a row another mean and covariance."""
        at, span = self.places(names)
        self.x[at], self.joint[span, span] = mean, covariance

    def _lay_out(self) -> None:
        size = width = 0
        for block in (*self.estimated.values(), *self.considered.values()):
            block.at = slice(size, size := size + _length(block.at))
            block.span = slice(width, width := width + _length(block.span))
        self.n = len(self.joint)
        # Plain blocks join the run before them, which spares a correction most of its steps.
        self._runs: list[tuple[int, int, int, bool]] = []
        for block in self.estimated.values():
            if block.curved or not self._runs:
                self._runs.append((block.at.start, block.span.start, 0, block.curved))
            at, start, _, curved = self._runs[-1]
            self._runs[-1] = (at, start, block.span.stop - start, curved)
        self._mask()

    def _mask(self) -> None:
        """1 for the states that an update may move."""
        self._free = np.ones(self.n)
        for name in self._held:
            if (block := self.estimated.get(name)) is not None:
                self._free[block.span] = 0.0
