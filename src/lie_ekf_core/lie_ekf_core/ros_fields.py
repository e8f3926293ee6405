"""The fields that many ROS messages share. rclpy's and rosbags' have the same attributes."""

from __future__ import annotations

from typing import Any

import numpy as np

from lie_ekf_core.measurements import PoseSample, RawPose, VelocitySample

POSE_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"
POINT_TYPE = "geometry_msgs/msg/PointStamped"
TWIST_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
)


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


def to_velocity(topic: str, message: Any) -> VelocitySample:
    """Any of `TWIST_TYPES`."""
    frame, pose = message.header.frame_id, None
    if hasattr(message, "child_frame_id"):
        frame, pose = message.child_frame_id, raw_pose(message.pose.pose)
    twist = getattr(given := message.twist, "twist", given)
    v, w, stamp = twist.linear, twist.angular, seconds(message.header.stamp)
    return VelocitySample(stamp, frame, (v.x, v.y, v.z), (w.x, w.y, w.z), pose, topic)


def to_pose(topic: str, message: Any) -> PoseSample:
    """A message with a point, or with a pose, which may have a covariance and a child frame."""
    stamp, frame = seconds(message.header.stamp), message.header.frame_id
    if (p := getattr(message, "point", None)) is not None:
        unoriented = np.diag((0.0, 0.0, 0.0, -1.0, -1.0, -1.0)).ravel()
        return PoseSample(stamp, frame, topic, (p.x, p.y, p.z, 0.0, 0.0, 0.0, 1.0), unoriented)
    if hasattr(given := message.pose, "position"):
        return PoseSample(stamp, frame, topic, raw_pose(given), np.zeros(36))
    child = getattr(message, "child_frame_id", "")
    return PoseSample(stamp, frame, topic, raw_pose(given.pose), given.covariance, child)
