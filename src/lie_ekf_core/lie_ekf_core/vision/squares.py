"""From a marker's corners, as a detector measured them, to the pose that explains them best."""

from __future__ import annotations

from collections.abc import Sequence

import cv2

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.models.marker import corners, project
from lie_ekf_core.vision.distortion import undistorted_rays
from lie_ekf_core.vision.lens import Lens
from lie_ekf_core.vision.pnp import solve_square

__all__ = ["fit_square"]

# A corner that is extrapolated from its edges may lie this share of the image outside it.
_OUTSIDE = 0.05


def fit_square(
    pixels: Array,
    size: float,
    lens: Lens,
    distortion: Sequence[float] = (),
    focal_scale: float = 1.0,
) -> tuple[Array, Array]:
    """T_camera_marker, and the eight numbers by which the corners differ from that pose's.

    `pixels` are (4, 2), clockwise from the marker's top left. The difference is in pixels over the
    focal length, undistorted. Raises InputError if no marker can look so.
    """
    if not (abs(pixels / lens.size - 0.5) < 0.5 + _OUTSIDE).all():
        raise InputError(
            f"its corners are not in the CameraInfo's image of {lens.size[0]}x{lens.size[1]}; set "
            "info_topic to that of the images which the detector reads"
        )
    x, y = (pixels[[1, 2, 3, 0]] - pixels).T
    if not (x * y[[1, 2, 3, 0]] - y * x[[1, 2, 3, 0]] > 0).all():
        raise InputError("its corners are not those of a square's face; check the detector")
    focal_px, centre = lens.K.diagonal()[:2], lens.K[:2, 2]
    try:
        seen = (lens.undistort(pixels) - centre) / (focal_px * focal_scale)
        rays = undistorted_rays(seen, distortion) if any(distortion) else seen
        T = None if rays is None else solve_square(rays * focal_px + centre, size, lens.K)
    except cv2.error:
        rays = T = None
    if rays is None or T is None:
        raise InputError("no pose gives its corners; check the camera's calibration")
    return T, rays.ravel() - project(corners(T, size))
