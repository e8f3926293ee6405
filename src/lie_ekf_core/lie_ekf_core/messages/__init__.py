"""ROS messages to measurements and back, once: rclpy's and rosbags' have the same attributes."""

from lie_ekf_core.localizer.frontend.neighbour import neighbour_topic
from lie_ekf_core.localizer.frontend.teammate import records_topic
from lie_ekf_core.messages.reading import deliver, input_topics, to_measurement
from lie_ekf_core.messages.writing import (
    fill_fix,
    fill_header,
    fill_odometry,
    fill_pose,
    fill_pose_with_covariance,
    fill_records,
    fill_shared,
    fill_smooth_odometry,
    fill_stamp,
)
from lie_ekf_core.sources.registry import MESSAGE_TYPES

__all__ = [
    "MESSAGE_TYPES",
    "deliver",
    "fill_fix",
    "fill_header",
    "fill_odometry",
    "fill_pose",
    "fill_pose_with_covariance",
    "fill_records",
    "fill_shared",
    "fill_smooth_odometry",
    "fill_stamp",
    "input_topics",
    "neighbour_topic",
    "records_topic",
    "to_measurement",
]
