"""Estimates that come from teammates, and so may repeat what the team knows already.

What robots know in common is their poses, tilt included: a sighting passes on all six axes. So it
is the pose that is weighed, and the rest of a state only as far as it is tied to the pose.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Residual
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import skew
from lie_ekf_core.localizer.fusion.estimator import BlockEstimator
from lie_ekf_core.localizer.fusion.startup import LEVEL_SIGMA
from lie_ekf_core.models import state
from lie_ekf_core.models.pseudo_pose import PoseFix

# Neither side of an intersection has less weight than this.
_LEAST_WEIGHT = 0.05
# A newcomer that is further from level, in squared Mahalanobis distance, is not taken to be so.
_ON_A_SLOPE = 6.0
_POSE = np.eye(6)


def enter(
    estimator: BlockEstimator, robot: Robot, stamp: float, x: Array, P: Array, lever: Array
) -> None:
    """Add a teammate with the state that it offers, and the least weight on its pose.

    Sightings then tie it to the team, and `compare` takes what it really knew.
    """
    kalman, member = estimator.kalman, estimator.admit(robot, stamp, x, P, lever)
    kalman.widen(member.motion, _POSE, 1 / _LEAST_WEIGHT)
    # That it is about level is its own knowledge, so what the widening took of that is given back.
    up, R = state.rotation(x)[2], LEVEL_SIGMA**2 / (1 - _LEAST_WEIGHT) * np.eye(2)
    level = kalman.innovate(Residual(-up[:2], {member.motion: skew(up)[:2] @ _POSE[:3]}, R))
    if level.distance < _ON_A_SLOPE:
        kalman.update(level)


def compare(estimator: BlockEstimator, name: str, fix: PoseFix, rivals: Sequence[str]) -> float:
    """A teammate's published pose against its block, as a ratio to the gate.

    If it passes and is surer than our poses of all the `rivals`, it is taken by covariance
    intersection. With none, it is only tested.
    """
    kalman, member = estimator.kalman, estimator.members[name]
    trial, ratio = estimator.attempt(member, fix)
    if trial is not None and rivals and ratio <= 1:
        value, jacobians, B, _ = trial.innovation.residual
        if all(np.linalg.det(B) < np.linalg.det(estimator.members[n].pose()[1]) for n in rivals):
            A = member.pose()[1]
            w = kernel.intersection_weight(A, A, _POSE, A, np.zeros_like(A), B)
            w = min(max(w, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
            kalman.widen(member.motion, _POSE, 1 / w)
            estimator.update(kalman.innovate(Residual(value, jacobians, B / (1 - w))))
    return ratio
