"""One pass over a bag that keeps each sensor's stamps and readings."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Robot, Sensor
from lie_ekf_core.frames import Frames
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.measurements import ImuSample, Measurement, VelocitySample
from lie_ekf_core.messages import MESSAGE_TYPES, to_measurement
from lie_ekf_core.messages.reading import to_transforms
from lie_ekf_core.ros_fields import seconds
from lie_ekf_core.sources.camera.detections import MarkerReader
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.replay.reading import needs_reading, read_detections, read_moving
from lie_ekf_tools.replay.topics import IMAGE_TYPES

__all__ = ["Inspection", "topics_of"]

_TYPES = {kind: MESSAGE_TYPES[kind] for kind in Stream.KINDS} | {"image": IMAGE_TYPES}
_MOST_SAMPLES = 2_000_000  # Shared among the topics; 64 bytes each.


def topics_of(bag: Bag, types: Collection[str]) -> list[str]:
    return sorted(topic for topic, name in bag.topics.items() if name in types)


class Inspection:
    """`topics` maps each to its kind, which a type alone doesn't always give.

    `cut_at` is the second of the bag at which a long one's samples stop, if they do. With a
    `fleet`, each camera's stream has poses under the fleet file's keys and axes, whatever its
    detector gives, and `focal_px` has the focal length of those that give corners.
    """

    def __init__(self, bag: Bag, topics: Mapping[str, str], fleet: Fleet | None = None) -> None:
        self._bag, self._world = bag, fleet.world_frame if fleet else Fleet.world_frame
        self._frames: dict[tuple[str, str, str], Frames] = {}
        self.focal_px: dict[str, float] = {}
        self.streams: dict[str, Stream] = {}
        for topic, kind in sorted(topics.items()):
            if bag.topics.get(topic) in _TYPES.get(kind, ()):
                self.streams[topic] = Stream(topic, kind)
        self.cut_at: float | None = None
        self._transforms: dict[str, dict[tuple[str, str], Array]] = defaultdict(dict)
        static = {t for t in topics_of(bag, MESSAGE_TYPES["tf_static"]) if t.endswith("/tf_static")}
        messages = bag.messages({*self.streams, *static}, quick=True)
        for count, (topic, message, received) in enumerate(messages):
            if count == _MOST_SAMPLES:
                self.cut_at = received - bag.start
                break
            try:
                if topic in static:
                    self._add_transforms(topic, message)
                else:
                    _add(self.streams[topic], message, received)
            except ValueError:
                continue  # A malformed message, which the localizer counts and names.
        if fleet is not None:
            self.read_cameras(fleet)

    def mount(self, robot: str, base: str, frame: str) -> Array | None:
        """T_base_frame as the localizer will find it; if it moves, as it is last."""
        return self.frames(robot, base, frame).base_from(frame)

    def frames(self, robot: str, base: str, frame: str) -> Frames:
        """The robot's fixed frames, and all that /tf says of the way from its base to `frame`."""
        if (robot, base, frame) not in self._frames:
            frames = self._frames[robot, base, frame] = Frames(base, self._world, math.inf)
            for (parent, child), T_parent_child in self._known_to(robot).items():
                frames.set(parent, child, T_parent_child)
            if frames.route(frame) is None:
                read_moving(self._bag, robot, frames)
        return self._frames[robot, base, frame]

    def mount_of(self, robot: Robot, sensor: Sensor, stream: Stream) -> Array | None:
        """The fleet file's, else TF's. A twist with no frame is the base's."""
        if sensor.T_base_sensor is not None:
            return sensor.T_base_sensor
        frame = stream.child if stream.kind == "pose" else stream.frame
        if not frame and stream.kind in ("odometry", "velocity", "pose"):
            frame = robot.base_frame
        return self.mount(robot.name, robot.base_frame, frame)

    def moving_mount(
        self, robot: Robot, sensor: Sensor, stream: Stream
    ) -> Callable[[float], Array | None] | None:
        """For a sensor on a joint, what gives T_base_sensor at a stamp, if /tf does."""
        if sensor.T_base_sensor is not None:
            return None
        frames = self.frames(robot.name, robot.base_frame, stream.frame)
        route = frames.route(stream.frame)

        def at(stamp: float) -> Array | None:
            T_base_sensor = frames.base_from_at(stream.frame, stamp, hold=True)
            return T_base_sensor if isinstance(T_base_sensor, np.ndarray) else None

        return at if route is not None and frames.joint(route, math.inf) else None

    def imu_of(self, robot: Robot) -> Stream | None:
        """Both halves as one stream, though they may have a topic each."""
        gyro, accel = (self.streams.get(t or "") for t in (robot.imu.topic, robot.imu.accel_topic))
        if gyro is None or accel is None:
            return gyro
        mounts = (self.mount_of(robot, robot.imu, half) for half in (gyro, accel))
        return gyro.with_accelerometer(accel, *mounts)

    def place(self, frame: str) -> Array | None:
        """T_map_frame, if /tf_static fixes the frame in the world."""
        T, links = np.eye(4), {c: (p, T) for (p, c), T in self._transforms["/tf_static"].items()}
        while frame in links:
            frame, T_parent_child = links.pop(frame)
            T = T_parent_child @ T
        return T if frame in (self._world, "world") else None

    def root(self, robot: str, frame: str) -> str:
        """The top of the static tree that holds `frame`."""
        parents = {child: parent for parent, child in self._known_to(robot)}
        while frame in parents:
            frame = parents.pop(frame)
        return frame

    def read_cameras(self, fleet: Fleet) -> None:
        """Make poses of what only a fleet file lets one read: corners, /tf, and families."""
        for name, robot in fleet.robots.items():
            for camera in filter(lambda c: needs_reading(fleet, c, self._bag), robot.cameras):
                reader = MarkerReader(fleet, name, camera)
                stream = self.streams[camera.topic] = Stream(camera.topic, "camera")
                for detections, received in read_detections(self._bag, reader):
                    if self.cut_at is not None and received - self._bag.start > self.cut_at:
                        break
                    stream.add(detections, received)
                if (lens := reader.calibration.lens) is not None:
                    self.focal_px[camera.topic] = lens.focal_px

    def _known_to(self, robot: str) -> dict[tuple[str, str], Array]:
        return self._transforms["/tf_static"] | self._transforms[f"/{robot}/tf_static"]

    def _add_transforms(self, topic: str, message: Any) -> None:
        for _, parent, child, pose in to_transforms(message).transforms:
            self._transforms[topic][parent.lstrip("/"), child.lstrip("/")] = from_xyz_quat(pose)


def _covariance(sample: Measurement, message: Any) -> Array | None:
    if isinstance(sample, ImuSample):
        return message.angular_velocity_covariance
    if isinstance(sample, VelocitySample):
        return getattr(message.twist, "covariance", None)
    return None


def _add(stream: Stream, message: Any, received: float) -> None:
    if stream.kind == "image":
        return stream.note(seconds(message.header.stamp), message.header.frame_id, received)
    sample = to_measurement(stream.kind, stream.topic, message)
    if not stream.frames and (covariance := _covariance(sample, message)) is not None:
        stream.zero_covariance = not covariance.any()
    stream.add(sample, received)
