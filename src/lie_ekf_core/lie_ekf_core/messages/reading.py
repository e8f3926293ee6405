"""Where ROS messages enter. Values pass unchecked: the localizer counts and names bad ones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import (
    AccelSample,
    Detections,
    ImuSample,
    Measurement,
    PoseSample,
    RawPose,
    Transform,
    Transforms,
    VelocitySample,
)
from lie_ekf_core.messages import wire
from lie_ekf_core.results import SharedEstimate, TeamRecords

_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
_TWISTS = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
)
CORNERS_TYPE = "apriltag_msgs/msg/AprilTagDetectionArray"
MESSAGE_TYPES: dict[str, tuple[str, ...]] = {
    "imu": ("sensor_msgs/msg/Imu",),
    "accelerometer": ("sensor_msgs/msg/Imu",),
    "odometry": _TWISTS,
    "velocity": _TWISTS,
    "camera": (
        "lie_ekf_msgs/msg/Markers",
        "ros2_aruco_interfaces/msg/ArucoMarkers",
        "aruco_msgs/msg/MarkerArray",
        "aruco_opencv_msgs/msg/ArucoDetection",
        CORNERS_TYPE,
    ),
    "camera_info": ("sensor_msgs/msg/CameraInfo",),
    "pose": (_POSE, "geometry_msgs/msg/PoseStamped", "nav_msgs/msg/Odometry"),
    "neighbour": ("lie_ekf_msgs/msg/Estimate", _POSE),
    "teammate": ("lie_ekf_msgs/msg/TeamRecords",),
    "tf_static": ("tf2_msgs/msg/TFMessage",),
    "tf": ("tf2_msgs/msg/TFMessage",),
}
"""The types that each kind of topic may have."""
FOREIGN_TYPES = (_POSE,)
"""Those of a robot's `pose_topic`."""

# The AprilTag library puts the first pixel's centre here; CameraInfo and OpenCV put it at 0.
_APRILTAG_CENTRE = 0.5
_UNREADABLE = (AttributeError, TypeError, ValueError, IndexError, OverflowError)


def input_topics(robot: Robot) -> dict[str, str]:
    """The topics of a robot's enabled sensors, each with its kind."""
    cameras = [camera for camera in robot.cameras if camera.enabled]
    sensors = [(robot.imu, "imu"), (robot.odometry, "odometry")]
    sensors += [(camera, "camera") for camera in cameras if not camera.tf_frame]
    sensors += [(source, "pose") for source in robot.pose_sources]
    sensors += [(source, "velocity") for source in robot.velocity_sources]
    topics = {sensor.topic: kind for sensor, kind in sensors if sensor.enabled}
    if robot.imu.enabled and robot.imu.accel_topic:
        topics[robot.imu.accel_topic] = "accelerometer"
    return topics | {camera.info_topic: "camera_info" for camera in cameras if camera.info_topic}


def deliver(
    localizer: Localizer, kind: str, topic: str, message: Any, received: float | None
) -> None:
    """Hand any message to a localizer. One that can't be read is counted, and raises nothing."""
    if kind == "tf_static":
        _deliver_transforms(localizer, topic, message)
        return
    try:
        if kind == "camera_info":
            localizer.set_camera_info(topic, message)
            return
        measurement = to_measurement(kind, topic, message)
    except _UNREADABLE as error:
        localizer.drop(topic, f"{error}; expected {' or '.join(MESSAGE_TYPES[kind])}")
        return
    localizer.add(measurement, received)


def to_measurement(kind: str, topic: str, message: Any) -> Measurement:
    """A message of any kind but camera_info and tf_static, as a measurement."""
    if isinstance(message, (wire.Imu, wire.Odometry)) and kind == message.KIND:
        return message.sample
    if kind == "tf":
        return to_transforms(message)
    header = message.header
    stamp, frame = seconds(header.stamp), header.frame_id
    if kind == "imu":
        w, a = message.angular_velocity, message.linear_acceleration
        return ImuSample(stamp, frame, (w.x, w.y, w.z), (a.x, a.y, a.z))
    if kind == "accelerometer":
        a = message.linear_acceleration
        return AccelSample(stamp, frame, (a.x, a.y, a.z))
    if kind in ("odometry", "velocity"):
        given = message.twist
        twist, pose = getattr(given, "twist", given), None
        if hasattr(message, "child_frame_id"):
            frame, pose = message.child_frame_id, raw_pose(message.pose.pose)
        v, w = twist.linear, twist.angular
        further = topic if kind == "velocity" else ""
        return VelocitySample(stamp, frame, (v.x, v.y, v.z), (w.x, w.y, w.z), pose, further)
    if kind == "camera":
        return _detections(stamp, frame, topic, message)
    if kind == "teammate":
        return _records(stamp, frame, message)
    if hasattr(given := message.pose, "position"):
        return PoseSample(stamp, frame, topic, raw_pose(given), np.zeros(36))
    pose, covariance = raw_pose(given.pose), given.covariance
    if kind == "pose" or not hasattr(message, "robot"):
        return PoseSample(
            stamp, frame, topic, pose, covariance, getattr(message, "child_frame_id", "")
        )
    v, w = message.twist.linear, message.twist.angular
    return SharedEstimate(
        stamp=stamp,
        frame=frame,
        robot=message.robot,
        session=message.session,
        epoch=message.epoch,
        mode=message.mode,
        role=message.role,
        pose=pose,
        covariance=covariance,
        twist=(v.x, v.y, v.z, w.x, w.y, w.z),
        upstream=tuple(message.upstream),
        anchor_stamp=seconds(message.anchor_stamp),
        drift=message.drift.tolist(),
        jitter=message.jitter.tolist(),
    )


def to_transforms(message: Any) -> Transforms:
    """A tf2_msgs/TFMessage."""
    transforms = []
    for item in message.transforms:
        header, pose = item.header, raw_transform(item.transform)
        transforms.append(
            Transform(seconds(header.stamp), header.frame_id, item.child_frame_id, pose)
        )
    return Transforms(transforms)


def mentions(data: bytes, frames: Iterable[str]) -> bool:
    """Whether a message of /tf may name any of these frames, which spares decoding the others."""
    return any(frame.encode() + b"\0" in data for frame in frames)


def seconds(stamp: Any) -> float:
    """A builtin_interfaces/Time."""
    return stamp.sec + 1e-9 * stamp.nanosec  # type: ignore[no-any-return]


def raw_pose(pose: Any) -> RawPose:
    """A geometry_msgs/Pose."""
    p, q = pose.position, pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def raw_transform(transform: Any) -> RawPose:
    """A geometry_msgs/Transform."""
    p, q = transform.translation, transform.rotation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def _detections(stamp: float, frame: str, topic: str, message: Any) -> Detections:
    """The detectors of poses all use OpenCV's marker axes."""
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


def _records(stamp: float, frame: str, message: Any) -> TeamRecords:
    """The arrays are copies: the localizer keeps them, and the message may be used again."""
    return TeamRecords(
        stamp=stamp,
        frame=frame,
        robot=message.robot,
        session=message.session,
        epoch=message.epoch,
        mode=message.mode,
        role=message.role,
        anchor_stamp=seconds(message.anchor_stamp),
        moving_since=seconds(message.moving_since),
        lateness=message.lateness,
        contacts=tuple(message.contacts),
        newest=message.newest,
        mounts=np.array(message.mounts, np.float32),
        motion=np.array(message.motion, np.float32),
        sightings=np.array(message.sightings, np.float32),
        pose=np.array(message.pose, np.float64),
        state_stamp=seconds(message.state_stamp),
        state=np.array(message.state, np.float64),
        state_root=np.array(message.state_root, np.float32),
    )


def _deliver_transforms(localizer: Localizer, topic: str, message: Any) -> None:
    for item in getattr(message, "transforms", (None,)):
        try:
            T_parent_child = from_xyz_quat(raw_transform(item.transform))  # type: ignore[union-attr]
            localizer.set_transform(item.header.frame_id, item.child_frame_id, T_parent_child)  # type: ignore[union-attr]
        except _UNREADABLE as error:
            localizer.drop(topic, str(error))
