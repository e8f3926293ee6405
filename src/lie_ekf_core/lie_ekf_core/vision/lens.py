"""A camera's calibration: between its pixels and those of an ideal pinhole with the same K."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError

__all__ = ["Lens"]

_COEFFICIENTS = {
    "plumb_bob": (4, 5, 8, 12, 14),
    "rational_polynomial": (4, 5, 8, 12, 14),
    "equidistant": (4,),
}
# OpenCV's default of five iterations leaves pixels of error at the edge of a wide lens.
_UNTIL_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-3)
# Beyond these, a CameraInfo holds zeros or rubbish.
_LEAST_FOCAL_PX, _LARGEST_ENTRY = 10, 1e6


@dataclass(frozen=True, eq=False)
class Lens:
    """`size` is (width, height); a pixel's centre has whole coordinates."""

    size: tuple[int, int]
    K: Array
    distortion: Array | None = None
    fisheye: bool = False

    @classmethod
    def ideal(cls, size: tuple[int, int], focal_px: float) -> Lens:
        """A centred pinhole, for a camera with no CameraInfo."""
        cx, cy = (size[0] - 1) / 2, (size[1] - 1) / 2
        return cls(size, np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1.0]]))

    @classmethod
    def from_camera_info(cls, info: Any, rectified: bool) -> Lens:
        """From a sensor_msgs/CameraInfo of ROS 1 or 2, with its binning and region of interest."""
        k, p, d = (
            np.array(getattr(info, name if hasattr(info, name) else name.upper()), dtype=float)
            for name in "kpd"
        )
        K = p.reshape(3, 4)[:, :3].copy() if rectified else k.reshape(3, 3)
        bounded = (np.abs(np.append(K, d)) < _LARGEST_ENTRY).all()
        if not (bounded and min(K[0, 0], K[1, 1]) > _LEAST_FOCAL_PX):
            raise InputError(
                "the CameraInfo holds no calibration; calibrate the camera, or remove "
                "info_topic from the fleet file and give focal_px. An Orbbec may need "
                "enable_depth:=true to give one"
            )
        distorted = not rectified and bool(d.any())
        if distorted and d.size not in _COEFFICIENTS.get(info.distortion_model, ()):
            raise InputError(
                f"the CameraInfo's distortion model '{info.distortion_model}' with {d.size} "
                f"coefficients is unknown; calibrate with one of {', '.join(_COEFFICIENTS)}"
            )
        # A fisheye with no coefficients is still no pinhole.
        fisheye = not rectified and info.distortion_model == "equidistant"
        if fisheye and not distorted:
            d = np.zeros(4)

        roi = info.roi
        bx, by = max(int(info.binning_x), 1), max(int(info.binning_y), 1)
        size = (int(roi.width or info.width) // bx, int(roi.height or info.height) // by)
        cx, cy = (
            (K[0, 2] - roi.x_offset + 0.5) / bx - 0.5,
            (K[1, 2] - roi.y_offset + 0.5) / by - 0.5,
        )
        K = np.array([[K[0, 0] / bx, 0, cx], [0, K[1, 1] / by, cy], [0, 0, 1.0]])
        return cls(size, K, d if distorted or fisheye else None, fisheye)

    @property
    def focal_px(self) -> float:
        """The mean of the two axes'."""
        return float(self.K[0, 0] + self.K[1, 1]) / 2

    def undistort(self, pixels: Array) -> Array:
        """Where the pinhole would see these (n, 2) pixels."""
        if self.distortion is None:
            return pixels
        points = pixels.reshape(-1, 1, 2)
        if self.fisheye:
            ideal = cv2.fisheye.undistortPoints(points, self.K, self.distortion, P=self.K)
        else:
            undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)  # one, from 5.0
            ideal = undistort(
                points, self.K, self.distortion, R=None, P=self.K, criteria=_UNTIL_CONVERGED
            )
        return ideal.reshape(-1, 2)

    def distort(self, ideal: Array) -> Array:
        """The inverse of `undistort`, for any shape that ends in 2."""
        if self.distortion is None:
            return ideal
        rays = (ideal.reshape(-1, 1, 2) - self.K[:2, 2]) / self.K.diagonal()[:2]
        if self.fisheye:
            pixels = cv2.fisheye.distortPoints(rays, self.K, self.distortion)
        else:
            points, zero = np.dstack([rays, np.ones(rays.shape[:2])]), np.zeros(3)
            pixels = cv2.projectPoints(points, zero, zero, self.K, self.distortion)[0]
        return pixels.reshape(ideal.shape)
