"""Estimates into ROS messages that the caller made, and may reuse."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.results import Estimate, Mode, SharedEstimate, SmoothOdometry, TeamRecords

_COVARIANCE_KNOWN = 3


def fill_stamp(time: Any, stamp: float) -> None:
    """A builtin_interfaces/Time; zero for a stamp that it can't hold, such as NaN for "never"."""
    whole = int(stamp) if 0 < stamp < 2**31 else 0
    time.sec = whole
    time.nanosec = min(round((stamp - whole) * 1e9), 999_999_999) if 0 < stamp < 2**31 else 0


def fill_header(header: Any, stamp: float, frame: str) -> None:
    """A std_msgs/Header."""
    fill_stamp(header.stamp, stamp)
    header.frame_id = frame


def fill_pose(pose: Any, T: Array) -> None:
    """A geometry_msgs/Pose."""
    _fill_pose(pose, to_xyz_quat(T))


def fill_pose_with_covariance(pose: Any, estimate: Estimate) -> None:
    """A geometry_msgs/PoseWithCovariance."""
    fill_pose(pose.pose, estimate.T_map_base)
    pose.covariance[:] = estimate.covariance.ravel()


def fill_odometry(odometry: Any, estimate: Estimate) -> None:
    """A nav_msgs/Odometry, but for its header and child frame."""
    fill_pose_with_covariance(odometry.pose, estimate)
    _fill_twist_with_covariance(odometry.twist, estimate)


def fill_fix(fix: Any, estimate: Estimate, datum: Datum, base_frame: str) -> None:
    """A whole sensor_msgs/NavSatFix, of the base. While the robot is lost, it says "no fix"."""
    fill_header(fix.header, estimate.stamp, base_frame)
    fix.status.status, fix.status.service = -(estimate.mode is Mode.LOST), 0
    fix.latitude, fix.longitude, fix.altitude = datum.to_earth(estimate.T_map_base[:3, 3])
    R_enu_map = datum.R_enu_map
    fix.position_covariance[:] = (R_enu_map @ estimate.covariance[:3, :3] @ R_enu_map.T).ravel()
    fix.position_covariance_type = _COVARIANCE_KNOWN


def fill_smooth_odometry(odometry: Any, smooth: SmoothOdometry) -> None:
    """Likewise. The pose drifts without bound, so its covariance stays zero, which is "unknown"."""
    fill_pose(odometry.pose.pose, smooth.T_odom_base)
    _fill_twist_with_covariance(odometry.twist, smooth)


def fill_shared(message: Any, shared: SharedEstimate) -> None:
    """A whole lie_ekf_msgs/Estimate."""
    fill_header(message.header, shared.stamp, shared.frame)
    message.robot, message.session, message.epoch = shared.robot, shared.session, shared.epoch
    message.mode, message.role = shared.mode, shared.role
    _fill_pose(message.pose.pose, shared.pose)
    message.pose.covariance[:] = shared.covariance.ravel()
    _fill_twist(message.twist, shared.twist)
    message.upstream = list(shared.upstream)
    fill_stamp(message.anchor_stamp, shared.anchor_stamp)
    message.drift[:], message.jitter[:] = shared.drift, shared.jitter


def fill_records(message: Any, records: TeamRecords) -> None:
    """A whole lie_ekf_msgs/TeamRecords of rclpy's."""
    fill_header(message.header, records.stamp, records.frame)
    message.robot, message.session, message.epoch = records.robot, records.session, records.epoch
    message.mode, message.role = records.mode, records.role
    fill_stamp(message.anchor_stamp, records.anchor_stamp)
    fill_stamp(message.moving_since, records.moving_since)
    message.lateness, message.newest = float(records.lateness), int(records.newest)
    message.contacts = list(records.contacts)
    message.mounts = _packed("f", records.mounts)
    message.motion = _packed("f", records.motion)
    message.sightings = _packed("f", records.sightings)
    message.pose = _packed("d", records.pose)
    fill_stamp(message.state_stamp, records.state_stamp)
    message.state = _packed("d", records.state)
    message.state_root = _packed("f", records.state_root)


def _packed(code: str, values: Array) -> array[float]:
    """rclpy takes an `array` as it is, and checks anything else number by number."""
    return array(code, np.asarray(values, code).tobytes())


def _fill_pose(pose: Any, values: Sequence[float]) -> None:
    p, q = pose.position, pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = values


def _fill_twist_with_covariance(twist: Any, estimate: Estimate | SmoothOdometry) -> None:
    _fill_twist(twist.twist, estimate.twist.tolist())
    twist.covariance[:] = estimate.twist_covariance.ravel()


def _fill_twist(twist: Any, values: Sequence[float]) -> None:
    v, w = twist.linear, twist.angular
    v.x, v.y, v.z, w.x, w.y, w.z = values
