"""Whatever a detector says, as the fleet file's markers with the fleet file's axes."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.measurements import Detections, RawPose, Transforms
from lie_ekf_core.results import Reason
from lie_ekf_core.ros_fields import raw_pose, seconds
from lie_ekf_core.settings.robot import Fleet
from lie_ekf_core.settings.tags import Match, Tags
from lie_ekf_core.sources.camera.calibration import Calibration
from lie_ekf_core.sources.camera.settings import Camera
from lie_ekf_core.sources.checks import Refusal, check_pose, checked_pose

CORNERS_TYPE = "apriltag_msgs/msg/AprilTagDetectionArray"
DETECTION_TYPES = (
    "lie_ekf_msgs/msg/Markers",
    "ros2_aruco_interfaces/msg/ArucoMarkers",
    "aruco_msgs/msg/MarkerArray",
    "aruco_opencv_msgs/msg/ArucoDetection",
    CORNERS_TYPE,
)
MAX_MARKERS = 100
# The AprilTag library puts the first pixel's centre here; CameraInfo and OpenCV put it at 0.
_APRILTAG_CENTRE = 0.5
# An id that the fleet file lacks is given a pose all the same, so that it can be named.
_UNKNOWN_SIZE = 0.1
_HALF_TURN = np.diag([-1.0, -1.0, 1.0, 1.0])
_OTHER_FACE = np.diag([1.0, -1.0, -1.0])
# apriltag_ros's `homography` method gives this times the AprilTag library's rotation, since 3.3.
_SWAPPED_ROWS = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])


def to_detections(topic: str, message: Any) -> Detections:
    """The detectors of poses all use OpenCV's marker axes."""
    stamp, frame = seconds((header := message.header).stamp), header.frame_id
    if hasattr(message, "raw_poses"):  # It was read straight from its bytes.
        return Detections(stamp, frame, topic, message.marker_ids, message.raw_poses)
    if hasattr(message, "detections"):
        return _corners(stamp, frame, topic, message.detections)
    boards = tuple(board.board_name for board in getattr(message, "boards", ()))
    if hasattr(message, "marker_ids"):
        ids, poses = message.marker_ids, message.poses
    elif hasattr(message, "boards"):
        ids, poses = [m.marker_id for m in message.markers], [m.pose for m in message.markers]
    else:
        ids, poses = [m.id for m in message.markers], [m.pose.pose for m in message.markers]
    return Detections(
        stamp, frame, topic, [int(i) for i in ids], [raw_pose(p) for p in poses], boards=boards
    )


def _corners(stamp: float, frame: str, topic: str, tags: Any) -> Detections:
    """The AprilTag library goes round a tag against the clock, from its bottom left."""
    ids = [int(tag.id) for tag in tags]
    families = [f"tag{tag.family.removeprefix('tag')}" for tag in tags]
    corners = [
        [(p.x - _APRILTAG_CENTRE, p.y - _APRILTAG_CENTRE) for p in reversed(tag.corners)]
        for tag in tags
    ]
    return Detections(stamp, frame, topic, ids, (), families, corners)


class MarkerReader:
    """One camera's. The localizer asks it marker by marker, and the tools for whole messages."""

    def __init__(self, fleet: Fleet, robot: str, camera: Camera) -> None:
        self.calibration = Calibration(fleet, robot, camera)
        self.robot, self.camera = robot, camera
        self._fleet, self._tags = fleet, Tags(fleet)

    def on_tf(self, message: Transforms) -> list[Detections]:
        """The marker frames under the camera's `tf_frame`, image by image."""
        camera, images = self.camera, defaultdict(list)
        for stamp, parent, child, pose in message.transforms:
            ours = parent.lstrip("/") == camera.tf_frame
            if (
                ours
                and (tag := self._tags.of_frame(child.lstrip("/"), camera.dictionary)) is not None
            ):
                images[stamp].append((*tag, pose))
        found = []
        for stamp, rows in images.items():
            families, ids, poses = zip(*rows, strict=True)
            found.append(
                Detections(stamp, str(camera.tf_frame), camera.topic, ids, poses, families)
            )
        return found

    def count(self, detections: Detections) -> int:
        """How many markers there are, if the message is sound."""
        ids = detections.ids
        shapes = detections.corners if len(detections.corners) else detections.poses
        if len(ids) != len(shapes) or len(ids) > MAX_MARKERS:
            message = f"a message has {len(ids)} ids and {len(shapes)} poses; check the detector"
            raise Refusal(Reason.MALFORMED, message)
        return len(ids)

    def matches(self, detections: Detections) -> list[Match | None]:
        """The marker that each id stands for."""
        count = self.count(detections)
        families = detections.families or [self.camera.dictionary] * count
        return [self._tags.find(*name) for name in zip(families, detections.ids, strict=True)]

    def pose(self, detections: Detections, index: int, turned: bool) -> RawPose:
        """T_camera_marker from a detector that gives poses, at the size that it was told."""
        pose = detections.poses[index]
        if not (turned or self.camera.tf_frame):
            check_pose(pose)
            return pose
        T = checked_pose(pose)
        if self.camera.tf_frame:
            if self.camera.pose_method == "homography":
                T[:3, :3] = _SWAPPED_ROWS @ T[:3, :3]
            if T[:3, 2] @ T[:3, 3] > 0:  # The AprilTag library's own z points into the marker.
                T[:3, :3] = T[:3, :3] @ _OTHER_FACE
        return to_xyz_quat(T @ _HALF_TURN if turned else T)

    def fit(
        self, detections: Detections, index: int, turned: bool, size: float, mend: bool = True
    ) -> tuple[Array, Array]:
        """`fit_square` for a detector that gives corners, once the calibration has a lens."""
        from lie_ekf_core.vision.squares import fit_square  # OpenCV is slow to load.

        pixels = np.array(detections.corners[index], float).reshape(4, 2)
        if not np.isfinite(pixels).all():
            raise Refusal(Reason.NOT_FINITE, "a corner is NaN or infinite; check the detector")
        assert self.calibration.lens is not None
        errors = (self.camera.distortion, self.camera.focal_scale) if mend else ((), 1.0)
        try:
            return fit_square(
                pixels[[2, 3, 0, 1]] if turned else pixels, size, self.calibration.lens, *errors
            )
        except InputError as error:
            raise Refusal(Reason.OUT_OF_RANGE, str(error)) from None

    def plain(self, detections: Detections) -> Detections:
        """As a detector of poses would have reported it, with the fleet file's keys for ids.

        What is unusable is left out. The keys that correct ranges and the lens are not applied.
        """
        ids, poses, fleet = [], [], self._fleet
        with suppress(Refusal, InputError):
            if len(detections.corners):
                self.calibration.lens_for(detections.frame)
            for index, match in enumerate(self.matches(detections)):
                number, turned = match or (detections.ids[index], False)
                marker = fleet.markers.get(number) or fleet.unplaced_markers.get(number)
                if marker is not None and match is None:
                    continue  # Of another family: under this id it would pass for that marker.
                size = self.camera.detector_marker_size or getattr(marker, "size", _UNKNOWN_SIZE)
                with suppress(Refusal):
                    if len(detections.corners):
                        T = self.fit(detections, index, turned, size, mend=False)[0]
                    else:
                        T = checked_pose(self.pose(detections, index, turned))
                    ids.append(number)
                    poses.append(to_xyz_quat(T))
        return Detections(detections.stamp, detections.frame, detections.topic, ids, poses)
