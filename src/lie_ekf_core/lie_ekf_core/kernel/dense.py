"""Dense work on a Gaussian state of blocks, in NumPy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.types import Gaussian, Place
from lie_ekf_core.models.state import DIM, SIZE, body_pose, retract
from lie_ekf_core.stochastic.intersection import split_weight

_TOLERANCE = 0.005
# A smaller weight would magnify the rounding in a shared part that is next to nothing.
_LEAST_WEIGHT = 0.02
# A correction (rad, or m) has second-order effects if it is this large, and if times the sigma of
# the robot's heading it comes to this (m), a fraction of what a near sighting can show.
_LARGE, _VISIBLE = 0.002, 3e-5
# Those effects are no noise but a function of the state. Noise of this many times their size lets
# a sighting take at most a tenth of a variance from them.
_COVER = 3.0

Terms = Sequence[tuple[Place, Array]]
"""Jacobians by the first states of blocks."""


class Innovation(NamedTuple):
    """H and H P over all columns, L^-1 of S = L L^T, the squared distance, and K times `value`."""

    value: Array
    H: Array
    HP: Array
    whiten: Array
    distance: float
    step: Array


class Joint:
    """A state whose corrections are `pending` until they are applied to its mean.

    Moving the mean moves the covariance into its new frame, so that is best done seldom.
    """

    def __init__(self, state: Gaussian) -> None:
        self.x, self.joint, self.shared, self.free, self.layout = state
        self.n = len(self.joint)
        self.pending = np.zeros(self.n)

    def jacobian(self, terms: Terms) -> Array:
        """H over all columns. A considered state has unit variance, so its sigma goes in here."""
        H = np.zeros((len(terms[0][1]), self.joint.shape[1]))
        for place, J in terms:
            start = place.span.start
            H[:, start : start + J.shape[1]] += J if start < self.n else J * place.sigmas
        return H

    def innovate(self, H: Array, value: Array, R: Array) -> Innovation:
        """For a `value` at the mean, without what is pending."""
        n, joint = self.n, self.joint
        HP = H[:, :n] @ joint
        HP[:, :n] += H[:, n:] @ joint[:, n:].T
        HP[:, n:] += H[:, n:]
        whiten = np.linalg.inv(np.linalg.cholesky(HP @ H.T + R))
        value = value - H[:, :n] @ self.pending
        white = whiten @ value
        return Innovation(value, H, HP, whiten, float(white @ white), white @ whiten @ HP[:, :n])

    def update(
        self, H: Array, value: Array, R: Array, R_shared: Array | None, weight: float
    ) -> Array:
        """The Kalman update, as if S were divided by `weight`; gives its correction.

        With `R_shared`, which may be correlated with `shared`, it is a split intersection.
        """
        if R_shared is not None:
            R_shared = self._intersect(H, value, R, R_shared)
            R = R + R_shared
        _, _, HP, whiten, _, step = self.innovate(H, value, R)
        n, free, whiten = self.n, self.free, whiten * weight**0.5
        G = whiten @ HP
        changes = np.maximum.outer(free, np.append(free, np.zeros(self.joint.shape[1] - n)))
        self.joint -= G[:, :n].T @ G * changes
        self.joint[:, :n] = (self.joint[:, :n] + self.joint[:, :n].T) * 0.5
        if self.shared is not None:
            K, HD = (G[:, :n] * free).T @ whiten, H[:, :n] @ self.shared
            middle = HD @ H[:, :n].T + (0 if R_shared is None else R_shared)
            half = K @ (0.5 * middle @ K.T - HD)
            self.shared += half + half.T
        self.pending += (correction := step * free * weight)
        return correction

    def transform(self, start: int, F: Array) -> None:
        """The error of the states from `start` becomes F times itself."""
        for M in (self.joint,) if self.shared is None else (self.joint, self.shared):
            transform(M, start, F)

    def apply(self, at: int, start: int, dim: int, curved: bool = True) -> None:
        """Move one run of the mean by what is pending for it."""
        step = self.pending[start : start + dim]
        if not curved:
            self.x[at : at + dim] += step
        elif step.any():
            mean = self.x[at : at + dim + SIZE - DIM]
            mean[:], reset = retract(mean, step)
            self.transform(start, reset)
        step[:] = 0.0

    def settle(self, second_order: bool) -> None:
        """Apply all that is pending."""
        correction = self.pending.copy()
        for run in self.layout:
            self.apply(*run)
        if second_order:
            self._add_second_order(correction)

    def _intersect(self, H: Array, value: Array, R: Array, R_shared: Array) -> Array:
        assert self.shared is not None
        # No update would take back what a held state was widened by.
        growth = self.shared * self.free * self.free[:, None]
        HP = self.innovate(H, value, R + R_shared).HP
        w = max(intersection_weight(self.joint, growth, H, HP, R, R_shared), _LEAST_WEIGHT)
        self.joint[:, : self.n] += growth * (1 / w - 1)
        self.shared += growth * (1 / w - 1)
        return R_shared / (1 - w)

    def _add_second_order(self, correction: Array) -> None:
        """The reset's term [a teammate's correction, its error from the first robot's], as noise.

        Sightings fix where two robots are from each other far better than how they swing about the
        marker. The reset Jacobian leaves the axis of that swing where it was, though the marker has
        moved. The next sighting would read the swing from that offset, and be far too sure of it.
        """
        bodies = [(at, start) for at, start, _, curved in self.layout if curved]
        for at, start in bodies[1:]:
            step, (first_at, first) = correction[start : start + 6], bodies[0]
            size = math.hypot(*step)
            if size < _LARGE or size**2 * self.joint[start + 2, start + 2] < _VISIBLE**2:
                continue
            Ad = SE3.Ad(SE3.inverse(body_pose(self.x[at:])) @ body_pose(self.x[first_at:]))
            J = _COVER * SE3.ad(step) @ np.hstack((identity(6), -Ad))
            both = np.r_[start : start + 6, first : first + 6]
            added = J @ self.joint[np.ix_(both, both)] @ J.T
            self.joint[start : start + 6, start : start + 6] += (added + added.T) / 2


def innovate(state: Gaussian, terms: Terms, value: Array, R: Array) -> tuple[float, Array]:
    """A residual's squared Mahalanobis distance, and its correction if no state were held."""
    joint = Joint(state)
    return joint.innovate(joint.jacobian(terms), value, R)[4:]


def update(
    state: Gaussian, terms: Terms, value: Array, R: Array, R_shared: Array | None, weight: float
) -> Array:
    """`Joint.update`, applied at once; gives what it leaves of the residual."""
    joint = Joint(state)
    H = joint.jacobian(terms)
    left = value - H[:, : joint.n] @ joint.update(H, value, R, R_shared, weight)
    joint.settle(True)
    return left


def intersection_weight(
    joint: Array, shared: Array, H: Array, HP: Array, R: Array, R_shared: Array
) -> float:
    """The library's weight. What considered states add to a residual is in part mere noise, and in
    part told by the estimated ones: so H and R are those of its regression on them."""
    n = len(joint)
    regression = np.linalg.solve(joint[:, :n], HP[:, :n].T).T
    noise = HP @ H.T + R - regression @ HP[:, :n].T
    return split_weight(joint[:, :n], shared, regression, noise, R_shared, _TOLERANCE)


def transform(M: Array, start: int, F: Array) -> None:
    """M = F M F^T on the states from `start`, and F M in the columns beyond the square part."""
    span = slice(start, start + len(F))
    M[span] = F @ M[span]
    M[:, span] = M[:, span] @ F.T
