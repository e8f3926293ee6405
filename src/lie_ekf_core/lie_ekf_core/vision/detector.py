"""One camera's image messages to `Detections`."""

from __future__ import annotations

from operator import itemgetter
from typing import Any

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera, Fleet
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.measurements import Detections
from lie_ekf_core.settings.tags import Tags
from lie_ekf_core.vision.corners import CornerFinder
from lie_ekf_core.vision.images import to_grey
from lie_ekf_core.vision.lens import Lens
from lie_ekf_core.vision.pnp import solve_square

__all__ = ["MarkerDetector"]

# An id that the fleet file lacks is reported all the same, so that the localizer can name it.
_UNKNOWN_SIZE = 0.1


class MarkerDetector:
    """Finds the fleet's markers in one camera's images. Messages may be rclpy's or rosbags'.

    A camera with an `info_topic` needs its CameraInfo. One without is taken as a centred pinhole
    of `focal_px`. Images count as rectified if their topic has `image_rect` in its name.

    Give it the images in order. Those that follow quickly, by their stamps, share the search, so a
    new marker may be found up to 0.3 s late. An image whose stamp is no later than the last
    is searched in full. OpenCV's threads are left as they are; one takes the least CPU.
    """

    def __init__(self, fleet: Fleet, camera: Camera) -> None:
        self._sizes = {n: marker.size for n, marker in fleet.markers.items()}
        self._sizes |= {n: marker.size for n, marker in fleet.unplaced_markers.items()}
        self._camera, self._tags = camera, Tags(fleet)
        self._finder = CornerFinder(camera.dictionary)
        self._lens: Lens | None = None

    @property
    def ready(self) -> bool:
        """False while the CameraInfo that `detect` needs has not come."""
        return self._lens is not None or self._camera.info_topic is None

    def set_camera_info(self, message: Any) -> None:
        """Take the calibration of a sensor_msgs/CameraInfo, or raise InputError."""
        rectified = "image_rect" in (self._camera.image_topic or "")
        self._lens = Lens.from_camera_info(message, rectified)

    def detect(self, message: Any) -> Detections:
        """The markers in a sensor_msgs/Image or CompressedImage, by id; or raise InputError.

        Poses are in the optical frame, with OpenCV's marker axes, at each marker's own size. If
        the camera has a `detector_marker_size` they are at that size, which the localizer undoes.
        """
        grey = to_grey(message)
        lens = self._lens_for((grey.shape[1], grey.shape[0]))
        header = message.header
        stamp = header.stamp.sec + 1e-9 * header.stamp.nanosec
        ids, poses = [], []
        for marker, corners in sorted(self._finder.find(grey, lens, stamp), key=itemgetter(0)):
            T_camera_marker = solve_square(corners, self._size_of(marker), lens.K)
            if T_camera_marker is not None:
                ids.append(marker)
                poses.append(to_xyz_quat(T_camera_marker))
        return Detections(stamp, header.frame_id, self._camera.topic, ids, poses)

    def _size_of(self, marker: int) -> float:
        match = self._tags.find(self._camera.dictionary, marker)
        known = _UNKNOWN_SIZE if match is None else self._sizes[match.number]
        return self._camera.detector_marker_size or known

    def _lens_for(self, size: tuple[int, int]) -> Lens:
        if not self.ready:
            raise InputError(
                f"no usable CameraInfo has come on {self._camera.info_topic}; correct "
                "info_topic in the fleet file, or remove it and give focal_px"
            )
        lens = self._lens or Lens.ideal(size, self._camera.focal_px)
        if lens.size != size:
            raise InputError(
                f"the images are {size[0]}x{size[1]} but the CameraInfo is for "
                f"{lens.size[0]}x{lens.size[1]}; set info_topic to this camera's, or calibrate "
                "it at this resolution"
            )
        return lens
