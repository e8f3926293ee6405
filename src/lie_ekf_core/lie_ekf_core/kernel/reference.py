"""The hot arithmetic in NumPy: the definition that the compiled extension is tested against.

`x` and `P` are one robot's packed mean and covariance, as in `models.state`, with or without its
calibrations. The functions defined here return new arrays.
"""

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3, skew
from lie_ekf_core.kernel.dense import absorb, innovate, intersection_weight, transform, update
from lie_ekf_core.kernel.imm import imm_step
from lie_ekf_core.models import inertial, state
from lie_ekf_core.models.inertial import INERTIAL, STILL, ImuNoise, Motion
from lie_ekf_core.models.sighting import sighting
from lie_ekf_core.models.state import DIM, retract
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import point_velocity, velocity_innovation

__all__ = [
    "absorb",
    "imm_step",
    "innovate",
    "intersection_weight",
    "sighting",
    "transform",
    "update",
]


class _Filter:
    """An EKF on one robot. If `tracked`, it also keeps the sums of `filter.Progress`."""

    def __init__(self, x: Array, P: Array, tracked: bool) -> None:
        self.x, self.P, self._tracked = x.copy(), P.copy(), tracked
        self.Phi, self.Psi, self.theta = np.eye(len(P)), np.zeros_like(P), np.zeros(len(P))
        self.misfit, self.T_before_after = 0.0, np.eye(4)

    def run(self, stamp: float, steps: Sequence[Step], noise: ImuNoise) -> None:
        for next_stamp, motion, wheels, doubt in steps:
            if next_stamp > stamp:
                self._predict(motion, next_stamp - stamp, noise)
            if doubt is not None:
                self.P[:DIM, :DIM] += inertial.doubt_noise(self.x, doubt)
            if wheels is not None and motion.kind != STILL:  # Standing says the same, more surely.
                innovation, H = velocity_innovation(self.x, wheels, motion)
                self._update(innovation, H, np.diag(wheels.variance), wheels.gate)
            stamp = next_stamp

    def _predict(self, motion: Motion, dt: float, noise: ImuNoise) -> None:
        x = self.x
        if motion.kind == STILL:
            self.P[range(DIM), range(DIM)] += inertial.still_noise(dt, noise)
            return self._update(*inertial.still_innovation(x, motion, dt, noise))
        if motion.kind == INERTIAL:
            self.x, F = inertial.inertial_step(x, motion, dt, noise.gravity)
            Q = inertial.inertial_noise(dt, noise, motion.shake)
        else:
            dt = min(dt, inertial.MAX_BLIND)
            self.x, F = inertial.coasting_step(x, motion, dt)
            Q = inertial.coasting_noise(x, motion, dt, noise)
        self.P = F @ self.P @ F.T
        self.P[:DIM, :DIM] += Q
        if self._tracked:
            self.Phi = F @ self.Phi
            moved = SE3.inverse(state.body_pose(x)) @ state.body_pose(self.x)
            self.T_before_after = self.T_before_after @ moved

    def _update(self, innovation: Array, H: Array, R: Array, gate: float = np.inf) -> None:
        HP = H @ self.P
        S_inverse = np.linalg.inv(HP @ H.T + R)
        distance = float(innovation @ S_inverse @ innovation)
        if distance > gate:
            S_inverse = np.linalg.inv(HP @ H.T + R * distance / gate)
        K = HP.T @ S_inverse
        self.x, reset = retract(self.x, K @ innovation)
        P = self.P - K @ HP
        P[:9] = reset @ P[:9]
        P[:, :9] = P[:, :9] @ reset.T
        self.P = (P + P.T) * 0.5
        if self._tracked:
            A = H @ self.Phi
            self.Psi += A.T @ S_inverse @ A
            self.theta += innovation @ S_inverse @ A
            self.misfit = max(self.misfit, distance)
            self.Phi -= K @ A
            self.Phi[:9] = reset @ self.Phi[:9]


def predict(
    x: Array, P: Array, stamp: float, steps: Sequence[Step], noise: ImuNoise
) -> tuple[Array, Array]:
    """The mean and covariance after these steps from `stamp`."""
    ekf = _Filter(x, P, False)
    ekf.run(stamp, steps, noise)
    return ekf.x, ekf.P


def progress(
    x: Array, P: Array, stamp: float, steps: Sequence[Step], noise: ImuNoise
) -> tuple[Array, Array, Array, Array, Array, float, Array]:
    """The same as the fields of a `filter.Progress`, for a robot that is part of a larger state."""
    ekf = _Filter(x, P, True)
    ekf.run(stamp, steps, noise)
    return ekf.x, ekf.P, ekf.Phi, ekf.Psi, ekf.theta, ekf.misfit, ekf.T_before_after


def inspect_covariance(C: Array) -> tuple[Array, bool, float, float]:
    """A 6x6 matrix made symmetric, whether it is positive definite, and its extreme variances."""
    C = (C + C.T) * 0.5
    try:
        definite = bool(np.isfinite(np.linalg.cholesky(C)).all())
    except np.linalg.LinAlgError:
        definite = False
    return C, definite, float(C.diagonal().min()), float(C.diagonal().max())


def carry_pose(T: Array, C: Array, twist: Sequence[float], dt: float) -> tuple[Array, Array]:
    """A pose moved on by its twist (linear first), and its ROS covariance for T Exp(zeta)."""
    J = np.zeros((6, 6))
    J[:3, 3:] = J[3:, :3] = T[:3, :3]
    return T @ SE3.exp(np.multiply((*twist[3:], *twist[:3]), dt)), J.T @ C @ J


def base_estimate(
    x: Array, P: Array, lever: Sequence[float], motion: Motion, rate_variance: float
) -> tuple[Array, Array, Array, Array]:
    """T_map_base, twist and their covariances as ROS orders them, for the base at `lever`."""
    R = state.rotation(x)
    T_map_base = state.body_pose(x)
    T_map_base[:3, 3] += R @ lever
    J = np.zeros((12, len(P)))
    J[0:3, 0:3] = -R @ skew(lever)
    J[0:3, 3:6] = J[3:6, 0:3] = R
    velocity, J[6:9] = point_velocity(x, np.array(lever), motion)
    rate, J[9:12] = inertial.true_rate(x, motion)
    covariance = J @ P @ J.T
    covariance = (covariance + covariance.T) * 0.5
    covariance[(9, 10, 11), (9, 10, 11)] += rate_variance
    twist = np.concatenate((velocity, rate))
    return T_map_base, covariance[:6, :6].copy(), twist, covariance[6:, 6:].copy()
