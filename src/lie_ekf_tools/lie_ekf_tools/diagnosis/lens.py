"""What a detector would have found, had it known the lens: many markers at once, in closed form.

A small square's pose follows from where its centre is in the image and how its plane is stretched
there (Collins and Bartoli's IPPE). Another lens moves the one and stretches the other.
"""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import hat, inverse

__all__ = ["through_lens"]

_NEWTON_STEPS = 6
_LEAST_SLOPE = 0.2  # Where a lens would fold the image over, it is held at this.
_TINY = 1e-12


def through_lens(
    R: Array, p: Array, focal: float, k1: float, k2: float, axis: Array | float = 0.0
) -> tuple[Array, Array]:
    """R_camera_marker and p, for a focal length `focal` times the detector's and radial distortion.

    The true optical `axis` is at this point of the detector's image, at a depth of one.
    R may be the mirror image of the one given, which has the same picture.
    """
    centre = p[:, :2] / p[:, 2:]
    stretch = _flatten(centre) @ R[:, :, :2] / (focal * p[:, 2, None, None])
    centre = centre - axis
    seen = np.maximum(np.linalg.norm(centre, axis=1), _TINY)
    outward, radius = centre / seen[:, None], seen / focal
    for _ in range(_NEWTON_STEPS):
        slope = np.maximum(1 + 3 * k1 * radius**2 + 5 * k2 * radius**4, _LEAST_SLOPE)
        miss = radius * (1 + k1 * radius**2 + k2 * radius**4) - seen / focal
        radius = np.clip(radius - miss / slope, seen / focal / 2, 2 * seen / focal)
    around = (radius * focal / seen)[:, None, None]
    radial = outward[:, :, None] * outward[:, None]
    stretch = (around * (np.eye(2) - radial) + radial / slope[:, None, None]) @ stretch
    return _solve(outward * radius[:, None], stretch)


def _flatten(centre: Array) -> Array:
    """[I | -centre]: the change of an image point with its point in space, at a depth of one."""
    return np.eye(2, 3) - centre[:, :, None] * (0, 0, 1)


def _solve(centre: Array, stretch: Array) -> tuple[Array, Array]:
    ray = np.c_[centre, np.ones(len(centre))]
    sight = ray / np.linalg.norm(ray, axis=1, keepdims=True)
    K = hat(np.cross((0, 0, 1), sight))
    R_camera_sight = np.eye(3) + K + K @ K / (1 + sight[:, 2, None, None])
    A = np.linalg.solve(_flatten(centre) @ R_camera_sight[:, :, :2], stretch)
    # The direction that is not foreshortened gives the depth, and the other one the lean.
    G = inverse(A) @ A
    a, b, c = G[:, 0, 0], G[:, 0, 1], G[:, 1, 1]
    most = (a + c + np.hypot(a - c, 2 * b)) / 2
    lean = np.sqrt(np.maximum(1 - np.c_[a, c] / most[:, None], 0))
    lean[:, 1] *= np.where(b > 0, -1, 1)
    axes = np.concatenate([A / np.sqrt(most)[:, None, None], lean[:, None]], axis=1)
    normal = np.cross(axes[:, :, 0], axes[:, :, 1])
    R = R_camera_sight @ np.concatenate([axes, normal[:, :, None]], axis=2)
    return R, ray / np.sqrt(most)[:, None]
