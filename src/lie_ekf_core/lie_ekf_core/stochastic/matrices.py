"""Checks and linear algebra for covariances, whose entries have mixed units.

A variance of 1e-12 rad^2 may stand beside one of 100 m^2, so tolerances apply to the matrix
scaled to a unit diagonal.
"""

import numpy as np
from numpy.typing import ArrayLike

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.groups import Group

__all__ = ["as_array", "as_covariance", "as_member", "pseudo_inverse", "sigmas", "transformed"]

_TINY = 1e-300  # keeps a scale above zero
# What rounding may do to a scaled covariance. Scales have a floor, a share of the largest entry,
# so that a variance which is zero but for rounding may be slightly negative.
_ASYMMETRY, _NEGATIVE, _CHECK_FLOOR = 1e-6, -1e-8, 1e-6
# With these two, `pseudo_inverse` drops what is below 1e-15 of the largest variance.
_SCALE_FLOOR, _LEAST_EIGENVALUE = 1e-3, 1e-12


def as_array(value: ArrayLike, shape: tuple[int | None, ...], what: str) -> Array:
    """A finite float copy of this shape, in which None stands for any length but 0."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers, not {value!r:.60}") from None
    if array.ndim != len(shape) or any(
        n != wanted if wanted is not None else n == 0
        for n, wanted in zip(array.shape, shape, strict=True)
    ):
        wanted_shape = str(shape).replace("None", "n")
        raise InputError(f"{what} must have shape {wanted_shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity")
    return array


def as_member(group: Group, value: ArrayLike, what: str) -> Array:
    """A float copy of a member of the group."""
    X = as_array(value, (group.size, group.size), f"{what}, a member of {group},")
    if not group.contains(X):
        raise InputError(
            f"{what} is not a member of {group}: rotations must be orthonormal and right-handed "
            "to six digits, and the other rows as in the identity; build it with the group's exp"
        )
    return X


def as_covariance(value: ArrayLike, dim: int, what: str) -> Array:
    """A float copy of a symmetric positive semi-definite matrix, made exactly symmetric."""
    P = as_array(value, (dim, dim), what)
    scale = np.sqrt(np.abs(np.diag(P)) + _CHECK_FLOOR * np.abs(P).max() + _TINY)
    scaled = P / scale / scale[:, None]
    if np.abs(scaled - scaled.T).max() > _ASYMMETRY:
        raise InputError(f"{what} is not symmetric")
    if np.linalg.eigvalsh(scaled + scaled.T)[0] < _NEGATIVE:
        raise InputError(
            f"{what} is not positive semi-definite: it has a negative variance, or a correlation "
            f"beyond 1 (its least eigenvalue is {np.linalg.eigvalsh(P)[0]:.3g})"
        )
    return (P + P.T) / 2


def transformed(J: Array, P: Array) -> Array:
    """J P J^T, exactly symmetric."""
    result = J @ P @ J.T
    return (result + result.T) / 2


def sigmas(variances: Array) -> Array:
    """A scale for each of a member's variances (the last axis), to divide by."""
    floor = _SCALE_FLOOR * variances.max(axis=-1, keepdims=True) + _TINY
    return np.sqrt(np.maximum(variances, floor))


def pseudo_inverse(S: Array, scale: Array) -> Array:
    """The inverse of a covariance where it is more than rounding beside the sigmas `scale`."""
    values, vectors = np.linalg.eigh(S / scale / scale[:, None])
    keep = values > _LEAST_EIGENVALUE
    basis = vectors[:, keep] / scale[:, None]
    return basis / values[keep] @ basis.T
