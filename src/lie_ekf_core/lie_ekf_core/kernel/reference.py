"""The kernel in NumPy: the definition that the compiled extension is tested against."""

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.dense import innovate, intersection_weight, transform, update
from lie_ekf_core.kernel.imm import imm_step
from lie_ekf_core.kernel.motion import base_estimate, pose_at, predict, propagate
from lie_ekf_core.kernel.samples import summarize
from lie_ekf_core.kernel.sightings import fuse_sightings
from lie_ekf_core.models.fault_wheels import fault_model
from lie_ekf_core.models.fault_witness import with_witnesses

__all__ = [
    "base_estimate",
    "carry_pose",
    "fault_model",
    "fuse_sightings",
    "imm_step",
    "innovate",
    "inspect_covariance",
    "intersection_weight",
    "pack_root",
    "pose_at",
    "predict",
    "propagate",
    "summarize",
    "transform",
    "unpack_root",
    "update",
    "with_witnesses",
]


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


def pack_root(P: Array) -> Array:
    """The lower Cholesky factor, row by row: however it is rounded, it gives a covariance."""
    return np.linalg.cholesky(P)[np.tri(len(P), dtype=bool)]


def unpack_root(numbers: Array, size: int) -> tuple[Array, float]:
    """The covariance again, and the least share of a variance that the ones before it leave."""
    L = np.zeros((size, size))
    L[np.tri(size, dtype=bool)] = numbers
    P = L @ L.T
    return P, float((L.diagonal() ** 2 / np.maximum(P.diagonal(), 1e-300)).min())
