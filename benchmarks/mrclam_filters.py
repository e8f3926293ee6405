"""Four ways to localize a planar fleet with the library's EKF, on the same models and gate."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from mrclam_data import ROBOTS, Dataset, Sighting
from scipy.linalg import block_diag

from lie_ekf_core import ekf
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.groups import SE2, Product
from lie_ekf_core.stochastic import Split, Uncertain, intersect_measurement

# Variances a second of yaw, forward and sideways motion: the odometry's drift over 20 s of truth.
DRIFT = np.square([0.05, 0.02, 0.007])
# Depth and bearing err by 0.05 m and 0.012 rad. Twice that allows for how long an error lasts.
R = np.diag(np.square([0.1, 0.024]))
P0 = 0.01**2 * np.eye(3)
GATE = gate(0.999, 2)

Model = Callable[[Array], tuple[Array, Array, Array]]
"""The residual, H and R of a sighting, at any state."""


def sight(T_map_base: Array, T_map_subject: Array, seen: Sighting) -> tuple[Array, Array, Array]:
    """The residual of depth and bearing, and its H for the observer and for the subject."""
    T = SE2.inverse(T_map_base) @ T_map_subject
    x, y = T[:2, 2]
    residual = np.array([seen.depth - x, math.remainder(seen.bearing - math.atan2(y, x), math.tau)])
    by_point = np.array([[1, 0], np.array([-y, x]) / (x * x + y * y)])
    H_subject = by_point @ np.column_stack([np.zeros(2), T[:2, :2]])
    return residual, by_point @ np.array([[y, -1, 0], [-x, 0, -1]]), H_subject


def weigh(prior: Uncertain, model: Model) -> ekf.Innovation | None:
    """Linearise again where the correction ends, as the `Localizer` does. None for an outlier."""
    G, x = prior.group, np.zeros(prior.group.dim)
    for _ in range(5):
        residual, H, noise = model(G.plus(prior.mean, x))
        H = H @ G.Jr(x)
        innovation = ekf.innovate(prior, residual + H @ x, H, noise, check=False)
        before, x = x, innovation.gain @ innovation.residual
        if np.abs(x - before).max() < 0.01:
            break
    return innovation if innovation.mahalanobis2 <= GATE else None


def against(other: Uncertain, seen: Sighting) -> Model:
    """A sighting by a filter that holds the observer alone: the subject's error is noise."""

    def model(X: Array) -> tuple[Array, Array, Array]:
        residual, H, J = sight(X, other.mean, seen)
        return residual, H, R + J @ other.covariance @ J.T

    return model


class DeadReckoning:
    """A filter a robot, started at the truth. Its state may go on after the pose."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.states = {r: Uncertain(SE2, data.truth(r, data.start), P0) for r in ROBOTS}
        self.stamps = dict.fromkeys(ROBOTS, data.start)

    def pose(self, robot: int, stamp: float) -> Uncertain:
        """Move the robot's filter on to `stamp`, and give its estimate."""
        x = self.states[robot]
        if stamp > self.stamps[robot]:
            f, Q = np.zeros(x.group.dim), np.zeros_like(x.covariance)
            f[:3], Q[:3, :3] = self.motion(robot, stamp)
            self.take(robot, ekf.predict(x, f, Q, check=False))
        x = self.states[robot]
        return Uncertain.unchecked(SE2, x.mean[:3, :3], x.covariance[:3, :3])

    def motion(self, robot: int, stamp: float) -> tuple[Array, Array]:
        """f and Q since the last call."""
        before, self.stamps[robot] = self.stamps[robot], stamp
        f = SE2.minus(self.data.odometry(robot, stamp), self.data.odometry(robot, before))
        return f, np.diag(DRIFT * (stamp - before))

    def take(self, robot: int, step: ekf.Step) -> None:
        self.states[robot] = step.estimate

    def fuse(self, robot: int, prior: Uncertain, model: Model) -> bool:
        innovation = weigh(prior, model)
        if innovation is not None:
            self.take(robot, ekf.update(innovation))
        return innovation is not None

    def landmark(self, seen: Sighting) -> Array:
        return SE2.exp([0, *self.data.landmarks[seen.subject]])

    def see_landmark(self, seen: Sighting) -> bool:
        """Whether it was fused."""
        return False

    def see_robot(self, seen: Sighting) -> bool:
        return False


class Independent(DeadReckoning):
    """A neighbour's error is taken as white noise."""

    def see_landmark(self, seen: Sighting) -> bool:
        self.pose(seen.robot, seen.stamp)
        prior = self.states[seen.robot]

        def model(X: Array) -> tuple[Array, Array, Array]:
            residual, H, _ = sight(X[:3, :3], self.landmark(seen), seen)
            return residual, H @ np.eye(3, prior.group.dim), R

        return self.fuse(seen.robot, prior, model)

    def see_robot(self, seen: Sighting) -> bool:
        own, other = self.pose(seen.robot, seen.stamp), self.pose(seen.subject, seen.stamp)
        return self.fuse(seen.robot, own, against(other, seen))


class SplitIntersection(Independent):
    """All of a neighbour's error, and what a robot has taken from neighbours, may be shared."""

    def __init__(self, data: Dataset) -> None:
        super().__init__(data)
        self.dependent = dict.fromkeys(ROBOTS, np.zeros((3, 3)))

    def take(self, robot: int, step: ekf.Step) -> None:
        self.dependent[robot] = ekf.cross_covariance(self.dependent[robot], step, step)
        super().take(robot, step)

    def see_robot(self, seen: Sighting) -> bool:
        own, other = self.pose(seen.robot, seen.stamp), self.pose(seen.subject, seen.stamp)
        innovation = weigh(own, against(other, seen))
        if innovation is None:
            return False
        prior = Split(own, self.dependent[seen.robot])
        result = intersect_measurement(
            prior, innovation.residual, innovation.H, R, innovation.R - R
        )
        self.states[seen.robot], self.dependent[seen.robot] = result.estimate, result.dependent
        # The observer now holds all of the neighbour's error, and may hand it back.
        self.dependent[seen.subject] = other.covariance
        return True


class Central(DeadReckoning):
    """One filter on SE(2)^5, in which a sighting also corrects the robot that is seen."""

    GROUP = Product(*[SE2] * len(ROBOTS))

    def __init__(self, data: Dataset) -> None:
        super().__init__(data)
        mean = self.GROUP.join(*(x.mean for x in self.states.values()))
        self.x = Uncertain(self.GROUP, mean, np.kron(np.eye(len(ROBOTS)), P0))

    def pose(self, robot: int, stamp: float) -> Uncertain:
        if stamp > self.stamps[robot]:
            f, Q = zip(*(self.motion(r, stamp) for r in ROBOTS), strict=True)
            self.x = ekf.predict(self.x, np.concatenate(f), block_diag(*Q), check=False).estimate
        pick = _pick(robot)
        return Uncertain.unchecked(
            SE2, pick @ self.x.mean @ pick.T, pick @ self.x.covariance @ pick.T
        )

    def take(self, robot: int, step: ekf.Step) -> None:
        self.x = step.estimate

    def see_robot(self, seen: Sighting) -> bool:
        self.pose(seen.robot, seen.stamp)
        own, other = _pick(seen.robot), _pick(seen.subject)

        def model(X: Array) -> tuple[Array, Array, Array]:
            T_map_subject = other @ X @ other.T if other.any() else self.landmark(seen)
            residual, H, J = sight(own @ X @ own.T, T_map_subject, seen)
            return residual, H @ own + J @ other, R

        return self.fuse(seen.robot, self.x, model)

    see_landmark = see_robot


def _pick(robot: int) -> Array:
    """The rows that pick a robot from the central state; zeros for a landmark."""
    return np.eye(3, 3 * len(ROBOTS), 3 * (robot - 1))


METHODS = {
    "Dead reckoning": DeadReckoning,
    "Independent fusion": Independent,
    "Split covariance intersection": SplitIntersection,
    "Central filter": Central,
}
