"""One pass over a bag that keeps each sensor's stamps and readings."""

from __future__ import annotations

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.markers import MarkerReader
from lie_ekf_core.measurements import Detections, ImuSample, Measurement, Transforms, VelocitySample
from lie_ekf_core.messages import MESSAGE_TYPES, to_measurement
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.replay.reading import needs_reading, read_detections, read_moving

__all__ = ["Inspection", "Stream", "topics_of"]

_KINDS = ("imu", "odometry", "camera", "pose")
_MOST_SAMPLES = 2_000_000  # Shared among the topics; 64 bytes each.


def topics_of(bag: Bag, types: Collection[str]) -> list[str]:
    return sorted(topic for topic, name in bag.topics.items() if name in types)


@dataclass
class Stream:
    """A topic's samples. `values` are gyro then accelerometer, or linear then angular velocity."""

    topic: str
    kind: str
    frames: Counter[str] = field(default_factory=Counter)
    ids: Counter[int] = field(default_factory=Counter)
    zero_covariance: bool = False
    has_twist: bool = False
    last_pose: tuple[float, Array] | None = None
    numbers: array[float] = field(default_factory=lambda: array("d"))
    detected: array[float] = field(default_factory=lambda: array("d"))

    def add(self, sample: Measurement, received: float) -> None:
        assert not isinstance(sample, Transforms)
        values: tuple[float, ...] = (0.0,) * 6
        if isinstance(sample, ImuSample):
            values = (*sample.gyro, *sample.accel)
        elif isinstance(sample, VelocitySample):
            values = _twist(self, sample)
        elif isinstance(sample, Detections):
            self.ids.update(int(marker) for marker in sample.ids)
            if len(sample.ids) == len(sample.poses):
                for marker, pose in zip(sample.ids, sample.poses, strict=True):
                    self.detected.extend((sample.stamp, received, marker, *pose))
        self.frames[sample.frame] += 1
        self.numbers.extend((sample.stamp, received, *values))

    @property
    def detections(self) -> Array:
        """A row for each marker in each image: stamp, received, id, x y z, qx qy qz qw."""
        rows = np.array(self.detected).reshape(-1, 10)
        return rows[np.isfinite(rows).all(axis=1)]

    @cached_property
    def _rows(self) -> Array:
        rows = np.array(self.numbers).reshape(-1, 8)
        del self.numbers[:]
        return rows[np.isfinite(rows).all(axis=1)]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def frame(self) -> str:
        return self.frames.most_common(1)[0][0].lstrip("/") if self.frames else ""

    @property
    def stamps(self) -> Array:
        return self._rows[:, 0]

    @property
    def received(self) -> Array:
        return self._rows[:, 1]

    @property
    def values(self) -> Array:
        return self._rows[:, 2:]

    @cached_property
    def period(self) -> float:
        """The typical step of the stamps, or of the arrivals if the stamps stand still."""
        for times in (self.stamps, self.received):
            if len(steps := np.diff(times)) and (step := float(np.median(steps))) > 0:
                return step
        return float("nan")


class Inspection:
    """`cut_at` is the second of the bag at which a long one's samples stop, if they do.

    With a `fleet`, each camera's stream has poses under the fleet file's keys, whatever its
    detector gives, and `focal_px` has the focal length of those that give corners.
    """

    def __init__(self, bag: Bag, topics: Collection[str], fleet: Fleet | None = None) -> None:
        self._bag, self._world = bag, fleet.world_frame if fleet else Fleet.world_frame
        self._frames: dict[tuple[str, str, str], Frames] = {}
        self.focal_px: dict[str, float] = {}
        self.streams = {
            topic: Stream(topic, kind)
            for kind in reversed(_KINDS)  # An Odometry is first of all the wheels'.
            for topic in topics_of(bag, MESSAGE_TYPES[kind])
            if topic in topics
        }
        self.cut_at: float | None = None
        self._transforms: dict[str, dict[tuple[str, str], Array]] = defaultdict(dict)
        static = {t for t in topics_of(bag, MESSAGE_TYPES["tf_static"]) if t.endswith("/tf_static")}
        messages = bag.messages({*self.streams, *static}, reuse=True)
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
            self._read_cameras(fleet)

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

    def root(self, robot: str, frame: str) -> str:
        """The top of the static tree that holds `frame`."""
        parents = {child: parent for parent, child in self._known_to(robot)}
        while frame in parents:
            frame = parents.pop(frame)
        return frame

    def _read_cameras(self, fleet: Fleet) -> None:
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
        for stamped in message.transforms:
            p, q = stamped.transform.translation, stamped.transform.rotation
            frames = stamped.header.frame_id.lstrip("/"), stamped.child_frame_id.lstrip("/")
            self._transforms[topic][frames] = from_xyz_quat((p.x, p.y, p.z, q.x, q.y, q.z, q.w))


def _twist(stream: Stream, sample: VelocitySample) -> tuple[float, ...]:
    """As in a localizer, the pose stands in for a twist that has always been zero."""
    twist = (*sample.linear, *sample.angular)
    stream.has_twist |= max(map(abs, twist)) > 1e-6
    if stream.has_twist or sample.pose is None or not any(sample.pose[3:]):
        return twist
    last, stream.last_pose = stream.last_pose, (sample.stamp, from_xyz_quat(sample.pose))
    if last is None or sample.stamp <= last[0]:
        return twist
    rate = SE3.log(SE3.inverse(last[1]) @ stream.last_pose[1]) / (sample.stamp - last[0])
    return (*rate[3:], *rate[:3])


def _add(stream: Stream, message: Any, received: float) -> None:
    sample = to_measurement(stream.kind, stream.topic, message)
    covariance = None
    if isinstance(sample, ImuSample):
        covariance = message.angular_velocity_covariance
    elif isinstance(sample, VelocitySample):
        covariance = getattr(message.twist, "covariance", None)
    if not stream.frames and covariance is not None:
        stream.zero_covariance = not covariance.any()
    stream.add(sample, received)
