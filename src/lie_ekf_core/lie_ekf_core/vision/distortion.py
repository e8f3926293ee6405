"""Mending the poses of a detector that took a distorting lens for a pinhole."""

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.marker import corners, project
from lie_ekf_core.vision.lens import Lens
from lie_ekf_core.vision.pnp import solve_square

__all__ = ["undistorted_pose", "undistorted_rays"]

# The coefficients hold for any focal length. This one puts OpenCV's tolerances at pixels' scale.
_FOCAL_PX = 1000.0
_K = np.diag([_FOCAL_PX, _FOCAL_PX, 1.0])
# Beyond the radius where a polynomial turns back, no ray gives the pixel.
_ROUND_TRIP_PX = 0.05


def undistorted_rays(rays: Array, distortion: Sequence[float]) -> Array | None:
    """The (n, 2) points x/z, y/z that OpenCV's k1, k2, p1, p2, k3 move to `rays`; None if none."""
    lens = Lens((0, 0), _K, np.array(distortion, float))
    ideal = lens.undistort(_FOCAL_PX * rays)
    reached = np.abs(lens.distort(ideal) - _FOCAL_PX * rays).max() < _ROUND_TRIP_PX
    return ideal / _FOCAL_PX if reached else None


def undistorted_pose(
    T_camera_marker: Array, size: float, distortion: Sequence[float], focal_scale: float = 1.0
) -> Array | None:
    """The pose that a detector would have found, had it known the lens.

    That has `focal_scale` times the focal length that it was told, and `distortion`. None if no
    such lens could have shown these corners.
    """
    seen = project(corners(T_camera_marker, size)).reshape(4, 2) / focal_scale
    rays = undistorted_rays(seen, distortion)
    return None if rays is None else solve_square(_FOCAL_PX * rays, size, _K)
