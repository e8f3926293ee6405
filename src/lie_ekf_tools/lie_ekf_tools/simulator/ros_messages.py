"""Simulated measurements as the ROS messages that a LIMO's driver and a detector publish."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.measurements import (
    Detections,
    ImuSample,
    PoseSample,
    SourceMessage,
    Transform,
    Transforms,
    VelocitySample,
)
from lie_ekf_tools.bags import typestore
from lie_ekf_tools.simulator.camera import FAMILY, IMAGE, K
from lie_ekf_tools.simulator.sensors import imu_frame, nanoseconds
from lie_ekf_tools.simulator.simulation import Simulation
from lie_ekf_tools.simulator.site import ANTENNA, Placement

_UNKNOWN_3, _UNKNOWN_6 = np.zeros(9), np.zeros(36)
_ABSENT_3 = np.array([-1.0, *np.zeros(8)])
_DECISION_MARGIN = 90.0

DETECTORS = {
    "ros2_aruco": "ros2_aruco_interfaces/msg/ArucoMarkers",
    "lie_ekf": "lie_ekf_msgs/msg/Markers",
    "apriltag_ros": "apriltag_msgs/msg/AprilTagDetectionArray",
    "apriltag_tf": "tf2_msgs/msg/TFMessage",
}


def ros_messages(
    simulation: Simulation, detector: str, odom_tf: bool = False
) -> Iterator[tuple[str, Any, float]]:
    """(topic, message, received) in order of arrival, /tf_static first.

    With `odom_tf`, each pose of the wheels is also on /tf, as a driver has it.
    """
    make = _Factory()
    yield "/tf_static", make.transforms(_fixed(simulation)), simulation.start
    for received, robot, sample in simulation.events(corners=detector == "apriltag_ros"):
        settings = simulation.fleet.robots[robot]
        if isinstance(sample, ImuSample):
            yield settings.imu.topic, make.imu(sample), received
        elif isinstance(sample, VelocitySample):
            yield settings.odometry.topic, make.odometry(sample, f"{robot}/odom"), received
            if odom_tf and sample.pose is not None:
                link = Transform(sample.stamp, f"{robot}/odom", sample.frame, sample.pose)
                yield "/tf", make.transforms([link]), received
        elif isinstance(sample, Transforms):
            yield "/tf", make.transforms(sample.transforms), received
        elif isinstance(sample, Detections) and detector == "apriltag_ros":
            yield info_topic(sample.topic), make.camera_info(sample), received
            yield sample.topic, make.tags(sample), received
        elif isinstance(sample, Detections) and detector == "apriltag_tf":
            tags = zip(sample.ids, sample.poses, strict=True)
            links = [
                Transform(sample.stamp, sample.frame, f"{FAMILY}:{n}", pose) for n, pose in tags
            ]
            yield "/tf", make.transforms(links), received
        elif isinstance(sample, Detections):
            yield sample.topic, make.markers(sample, DETECTORS[detector]), received
        elif isinstance(sample, PoseSample):
            yield sample.topic, make.pose_stamped(sample), received
        elif isinstance(sample, SourceMessage):
            yield sample.topic, sample.message, received


def info_topic(camera_topic: str) -> str:
    return f"{camera_topic.rpartition('/')[0]}/camera_info"


def describe(simulation: Simulation, detector: str) -> dict[str, Any]:
    """The content of the fleet file that goes with these messages."""
    description = simulation.site.description(mounts=False)
    for name, robot in description["robots"].items():
        for entry, camera in zip(
            robot.get("cameras", ()), simulation.site.cameras[name], strict=True
        ):
            if detector == "apriltag_ros":
                del entry["detector_marker_size"], entry["focal_px"]
            elif detector == "apriltag_tf":
                del entry["topic"]
                entry["tf_frame"] = camera.frame
    return description


def _fixed(simulation: Simulation) -> Iterator[Transform]:
    site = simulation.site
    for robot, cameras in site.cameras.items():
        frames = {imu_frame(robot): site.imu}
        if robot in site.scenario.gnss:
            frames[f"{robot}/antenna"] = Placement(ANTENNA, (0.0, 0.0, 0.0))
        frames |= {camera.frame: camera.placement for camera in cameras if not site.scenario.pan}
        for frame, placement in frames.items():
            yield Transform(simulation.start, f"{robot}/base_link", frame, to_xyz_quat(placement.T))


class _Factory:
    def __init__(self) -> None:
        self._types: dict[str, Any] = typestore().types

    def transforms(self, links: Iterable[Transform]) -> Any:
        transforms = []
        for stamp, parent, child, pose in links:
            rotation = self._geometry("Quaternion", *pose[3:])
            transform = self._geometry("Transform", self._vector(pose[:3]), rotation)
            header = self._header(stamp, parent)
            transforms.append(self._geometry("TransformStamped", header, child, transform))
        return self._types["tf2_msgs/msg/TFMessage"](transforms)

    def imu(self, sample: ImuSample) -> Any:
        return self._types["sensor_msgs/msg/Imu"](
            header=self._header(sample.stamp, sample.frame),
            orientation=self._geometry("Quaternion", 0.0, 0.0, 0.0, 1.0),
            orientation_covariance=_ABSENT_3,
            angular_velocity=self._vector(sample.gyro),
            angular_velocity_covariance=_UNKNOWN_3,
            linear_acceleration=self._vector(sample.accel),
            linear_acceleration_covariance=_UNKNOWN_3,
        )

    def odometry(self, sample: VelocitySample, frame: str) -> Any:
        assert sample.pose is not None
        twist = self._geometry("Twist", self._vector(sample.linear), self._vector(sample.angular))
        return self._types["nav_msgs/msg/Odometry"](
            header=self._header(sample.stamp, frame),
            child_frame_id=sample.frame,
            pose=self._geometry("PoseWithCovariance", self._pose(sample.pose), _UNKNOWN_6),
            twist=self._geometry("TwistWithCovariance", twist, _UNKNOWN_6),
        )

    def markers(self, sample: Detections, kind: str) -> Any:
        return self._types[kind](
            header=self._header(sample.stamp, sample.frame),
            marker_ids=np.array(sample.ids, dtype=np.int64),
            poses=[self._pose(pose) for pose in sample.poses],
        )

    def tags(self, sample: Detections) -> Any:
        """The AprilTag library starts at the bottom left, and centres its first pixel at 0.5."""
        point, tag = (self._types[f"apriltag_msgs/msg/{n}"] for n in ("Point", "AprilTagDetection"))
        tags = []
        for number, clockwise in zip(sample.ids, sample.corners, strict=True):
            pixels = np.add(clockwise, 0.5)[[3, 2, 1, 0]]
            centre, corners = point(*pixels.mean(axis=0)), [point(*xy) for xy in pixels]
            tags.append(tag(FAMILY, number, 0, 0.0, _DECISION_MARGIN, centre, corners, _UNKNOWN_3))
        return self._types[DETECTORS["apriltag_ros"]](
            self._header(sample.stamp, sample.frame), tags
        )

    def camera_info(self, sample: Detections) -> Any:
        return self._types["sensor_msgs/msg/CameraInfo"](
            header=self._header(sample.stamp, sample.frame),
            height=int(IMAGE[1]),
            width=int(IMAGE[0]),
            distortion_model="plumb_bob",
            d=np.zeros(5),
            k=K.ravel(),
            r=np.eye(3).ravel(),
            p=np.c_[K, np.zeros(3)].ravel(),
            binning_x=0,
            binning_y=0,
            roi=self._types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False),
        )

    def pose_stamped(self, sample: PoseSample) -> Any:
        header = self._header(sample.stamp, sample.frame)
        covariance = sample.covariance.ravel()
        pose = self._geometry("PoseWithCovariance", self._pose(sample.pose), covariance)
        return self._geometry("PoseWithCovarianceStamped", header, pose)

    def _header(self, stamp: float, frame: str) -> Any:
        time = self._types["builtin_interfaces/msg/Time"](*divmod(nanoseconds(stamp), 10**9))
        return self._types["std_msgs/msg/Header"](time, frame)

    def _geometry(self, name: str, *fields: Any) -> Any:
        return self._types[f"geometry_msgs/msg/{name}"](*fields)

    def _vector(self, xyz: Sequence[float]) -> Any:
        return self._geometry("Vector3", *xyz)

    def _pose(self, pose: Sequence[float]) -> Any:
        position = self._geometry("Point", *pose[:3])
        return self._geometry("Pose", position, self._geometry("Quaternion", *pose[3:]))
