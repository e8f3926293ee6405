"""Checks that several kinds of input share."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.results import Reason

# Farther than any UTM coordinate (m).
MAX_POSITION = 1e8
# No robot knows its pose to 10 micrometres or microradians.
MIN_VARIANCE, MAX_VARIANCE = 1e-10, 1e12
# A sum over thousands of particles errs by this share of the squared position; at most so much.
_ROUNDING, _MOST_ROUNDING = 1e-12, 1e-6


class Refusal(Exception):
    """An item that must be dropped, and why."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def is_rigid(T: Array) -> bool:
    """Whether a caller's matrix is a finite member of SE(3) within reach."""
    return bool(T.shape == (4, 4) and abs(T).max() < MAX_POSITION and SE3.contains(T))


def checked_pose(pose: Sequence[float]) -> Array:
    """The matrix of x, y, z and a quaternion of any length or sign."""
    check_pose(pose)
    return from_xyz_quat(pose)


def check_pose(pose: Sequence[float]) -> None:
    """Refuses seven numbers that are no pose."""
    x, y, z, qx, qy, qz, qw = pose
    distance, norm = math.hypot(x, y, z), math.hypot(qx, qy, qz, qw)
    if not math.isfinite(distance + norm):
        raise Refusal(Reason.NOT_FINITE, "a pose holds NaN or infinity; check its publisher")
    if norm < 1e-6:
        raise Refusal(Reason.BAD_QUATERNION, "a quaternion is zero; check its publisher")
    if distance > MAX_POSITION:
        raise Refusal(Reason.OUT_OF_RANGE, f"a pose is {distance:.3g} m away; check its publisher")


def without_rounding(covariance: Array, pose: Sequence[float]) -> Array:
    """The 6x6 covariance of a pose, with zero for what is only a rounding error, of either sign.

    AMCL takes the squared mean off the mean square, also of particles that are all in one place.
    """
    P, reach = np.asarray(covariance, float).reshape(6, 6), math.hypot(*pose[:2])
    rounding = min(_ROUNDING * reach * reach + MIN_VARIANCE, _MOST_ROUNDING)
    return np.where(abs(P) < rounding, 0.0, P) if abs(P[0, 0]) < rounding else P


def checked_covariance(covariance: Array, fallback: Sequence[float] | None = None) -> Array:
    """A usable 6x6 covariance. `fallback` stands in for variances that ROS marks as unknown."""
    P = np.asarray(covariance, float).reshape(6, 6)
    if fallback is not None:
        P = np.diag(fallback) if P[0, 0] == -1 else P + np.diag((P.diagonal() == 0) * fallback)
    P, definite, least, most = kernel.inspect_covariance(P)
    if not definite and not np.isfinite(P).all():
        raise Refusal(Reason.NOT_FINITE, "a covariance holds NaN or infinity; check its publisher")
    if not definite:
        message = "a covariance is not positive definite; check its publisher"
        raise Refusal(Reason.BAD_COVARIANCE, message)
    if least < MIN_VARIANCE or most > MAX_VARIANCE:
        raise Refusal(
            Reason.BAD_COVARIANCE,
            f"variances from {least:.1g} to {most:.1g} are not credible; check its publisher",
        )
    return P


def check_world_frame(frame: str, world: str) -> None:
    """Poses in another frame can't be compared with ours."""
    if frame != world and frame.lstrip("/") != world:
        raise Refusal(
            Reason.WRONG_FRAME,
            f"its poses are in '{frame[:60]}', not '{world}'; give every robot one world_frame",
        )
