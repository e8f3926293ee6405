"""Where ROS messages enter. Values pass unchecked: the localizer counts and names bad ones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from lie_ekf_core.fleet import Robot, Sensor
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import (
    AccelSample,
    ImuSample,
    Measurement,
    Transform,
    Transforms,
)
from lie_ekf_core.messages import wire
from lie_ekf_core.results import SharedEstimate, TeamRecords
from lie_ekf_core.ros_fields import (
    POSE_TYPE,
    raw_pose,
    raw_transform,
    seconds,
    to_pose,
    to_velocity,
)
from lie_ekf_core.sources.registry import BY_KIND, MESSAGE_TYPES, sources_of

FOREIGN_TYPES = (POSE_TYPE,)
"""Those of a robot's `pose_topic`."""

_UNREADABLE = (AttributeError, TypeError, ValueError, IndexError, OverflowError)


def input_topics(robot: Robot) -> dict[str, str]:
    """The topics of a robot's enabled sensors, each with its kind."""
    cameras = [camera for camera in robot.cameras if camera.enabled]
    sensors: list[tuple[Sensor, str]] = [(robot.imu, "imu"), (robot.odometry, "odometry")]
    sensors += [(settings, kind.kind) for kind, settings in sources_of(robot)]
    topics = {sensor.topic: kind for sensor, kind in sensors if sensor.enabled}
    if robot.imu.enabled:  # `deliver` gives its messages to a heading source too.
        topics[robot.imu.topic] = "imu"
    for camera in cameras:
        if camera.tf_frame:
            del topics[camera.topic]
    if robot.imu.enabled and robot.imu.accel_topic:
        topics[robot.imu.accel_topic] = "accelerometer"
    return topics | {camera.info_topic: "camera_info" for camera in cameras if camera.info_topic}


def deliver(
    localizer: Localizer, kind: str, topic: str, message: Any, received: float | None
) -> None:
    """Hand any message to a localizer. One that can't be read is counted, and raises nothing."""
    if localizer.robot.heading_sources and kind == "imu":
        for source in localizer.robot.heading_sources:
            if source.topic == topic:
                deliver(localizer, "heading", topic, message, received)
    if isinstance(message, wire.Sampled) and kind == message.KIND:
        localizer.add(message.sample, received)
        return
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
    if isinstance(message, wire.Sampled) and kind == message.KIND:
        return message.sample
    if kind in BY_KIND:
        return BY_KIND[kind]._decode(topic, message)
    if kind == "tf":
        return to_transforms(message)
    if kind == "odometry":
        return to_velocity("", message)
    header = message.header
    stamp, frame = seconds(header.stamp), header.frame_id
    if kind == "imu":
        w, a = message.angular_velocity, message.linear_acceleration
        return ImuSample(stamp, frame, (w.x, w.y, w.z), (a.x, a.y, a.z))
    if kind == "accelerometer":
        a = message.linear_acceleration
        return AccelSample(stamp, frame, (a.x, a.y, a.z))
    if kind == "teammate":
        return _records(stamp, frame, message)
    if not hasattr(message, "robot"):
        return to_pose(topic, message)
    v, w = message.twist.linear, message.twist.angular
    return SharedEstimate(
        stamp=stamp,
        frame=frame,
        robot=message.robot,
        session=message.session,
        epoch=message.epoch,
        mode=message.mode,
        role=message.role,
        pose=raw_pose(message.pose.pose),
        covariance=message.pose.covariance,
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
