"""ROS messages to measurements and back, once: rclpy's and rosbags' have the same attributes."""

from lie_ekf_core.localizer.inputs.hub import neighbour_topic
from lie_ekf_core.localizer.inputs.teammate import records_topic
from lie_ekf_core.messages.reading import MESSAGE_TYPES, deliver, input_topics, to_measurement
from lie_ekf_core.messages.writing import (
    fill_header,
    fill_odometry,
    fill_pose,
    fill_pose_with_covariance,
    fill_records,
    fill_shared,
    fill_smooth_odometry,
    fill_stamp,
)

__all__ = [
    "MESSAGE_TYPES",
    "deliver",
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
