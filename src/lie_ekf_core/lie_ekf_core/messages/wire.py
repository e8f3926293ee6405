"""The frequent messages, read straight from their bytes.

rclpy and rosbags build every field of a message as a Python object, which costs as much as the
filter does. These give objects with the same attributes, but only those that lie_ekf reads.
"""

from __future__ import annotations

from collections.abc import Callable
from struct import Struct, error, unpack_from
from types import SimpleNamespace as Fields
from typing import Any, ClassVar

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.measurements import ImuSample, VelocitySample

# Plain little-endian CDR. A number is aligned to its size, counting from byte 4.
_ENCODING = b"\0\1"
_STAMP = Struct("<iI")
_HEADER = Struct("<iII")  # the stamp, and the length of the frame
_LENGTH = Struct("<I")
_POSE = Struct("<7d")
_IMU = Struct("<32x 72x 3d 72x 3d 72x")  # angular velocity, acceleration
_ODOMETRY = Struct("<7d 288x 6d 288x")  # pose, twist
_ESTIMATE = Struct("<Q I B B 2x 7d 288x 6d")  # session, epoch, mode, role, pose, twist
_RECORDS = Struct("<Q I B B 2x 16x f")  # session, epoch, mode, role, lateness
_TAG = Struct("<i 12x")  # id
_TAG_POINTS = Struct("<16x 8d 72x")  # corners
_NUMBER = Struct("<q")
_RANGE = Struct("<4f")  # field of view, least, most, range


def _length(data: bytes, at: int) -> tuple[int, int]:
    """The length of the next string or sequence, and where its items start."""
    at += -at % 4
    return _LENGTH.unpack_from(data, at)[0], at + 4


def _text(data: bytes, at: int) -> tuple[str, int]:
    at += -at % 4
    end = at + 4 + _LENGTH.unpack_from(data, at)[0]
    return data[at + 4 : end - 1].decode(), end


def _texts(data: bytes, at: int) -> tuple[list[str], int]:
    count, at = _length(data, at)
    texts = []
    for _ in range(count):
        text, at = _text(data, at)
        texts.append(text)
    return texts, at


def _numbers(data: bytes, at: int, dtype: str) -> tuple[Array, int]:
    count, at = _length(data, at)
    at += (4 - at) % np.dtype(dtype).itemsize if count else 0
    values = np.frombuffer(data, dtype, count, at)
    return values, at + values.nbytes


def _stamp(data: bytes, at: int) -> Fields:
    sec, nanosec = _STAMP.unpack_from(data, at)
    return Fields(sec=sec, nanosec=nanosec)


def _header_parts(data: bytes) -> tuple[int, int, str, int]:
    """The stamp's two numbers, the frame, and where the header ends."""
    sec, nanosec, length = _HEADER.unpack_from(data, 4)
    return sec, nanosec, data[16 : 15 + length].decode(), 16 + length


def _header(data: bytes) -> tuple[Fields, int]:
    sec, nanosec, frame, at = _header_parts(data)
    return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=frame), at


def _pose(x: float, y: float, z: float, qx: float, qy: float, qz: float, qw: float) -> Fields:
    return Fields(position=Fields(x=x, y=y, z=z), orientation=Fields(x=qx, y=qy, z=qz, w=qw))


def _twist(vx: float, vy: float, vz: float, wx: float, wy: float, wz: float) -> Fields:
    return Fields(linear=Fields(x=vx, y=vy, z=vz), angular=Fields(x=wx, y=wy, z=wz))


class Sampled:
    """Read at once as the `sample` of one `KIND` of topic, and as a message only on demand."""

    __slots__ = ("_at", "_data")
    KIND: ClassVar[str]
    sample: Any
    _at: int
    _data: bytes

    @property
    def header(self) -> Fields:
        return _header(self._data)[0]

    def _doubles(self, first: int, count: int) -> Array:
        return np.frombuffer(self._data, "<f8", count, self._at + 8 * first)


class Imu(Sampled):
    """sensor_msgs/Imu."""

    KIND = "imu"
    __slots__ = ("sample",)

    def __init__(self, data: bytes) -> None:
        sec, nanosec, length = _HEADER.unpack_from(data, 4)
        self._data, self._at = data, 16 + length + (4 - length) % 8
        v, frame = _IMU.unpack_from(data, self._at), data[16 : 15 + length].decode()
        self.sample = ImuSample(sec + 1e-9 * nanosec, frame, v[:3], v[3:])

    @property
    def orientation(self) -> Fields:
        x, y, z, w = self._doubles(0, 4).tolist()
        return Fields(x=x, y=y, z=z, w=w)

    @property
    def orientation_covariance(self) -> Array:
        return self._doubles(4, 9)

    @property
    def angular_velocity_covariance(self) -> Array:
        return self._doubles(16, 9)

    @property
    def linear_acceleration(self) -> Fields:
        x, y, z = self.sample.accel
        return Fields(x=x, y=y, z=z)


class Odometry(Sampled):
    """nav_msgs/Odometry."""

    KIND = "odometry"
    __slots__ = ("sample",)

    def __init__(self, data: bytes) -> None:
        sec, nanosec, _, at = _header_parts(data)
        child, at = _text(data, at)
        self._data, self._at = data, at + (4 - at) % 8
        v = _ODOMETRY.unpack_from(data, self._at)
        self.sample = VelocitySample(sec + 1e-9 * nanosec, child, v[7:10], v[10:], v[:7])

    @property
    def child_frame_id(self) -> str:
        return self.sample.frame

    @property
    def pose(self) -> Fields:
        pose = _pose(*_POSE.unpack_from(self._data, self._at))
        return Fields(pose=pose, covariance=self._doubles(7, 36))

    @property
    def twist(self) -> Fields:
        twist = _twist(*self.sample.linear, *self.sample.angular)
        return Fields(twist=twist, covariance=self._doubles(49, 36))


class Markers:
    """lie_ekf_msgs/Markers or ros2_aruco_interfaces/ArucoMarkers, with its `raw_poses` at hand."""

    __slots__ = ("_data", "marker_ids", "raw_poses")

    def __init__(self, data: bytes) -> None:
        count, at = _length(data, _header_parts(data)[3])
        at += (4 - at) % 8 if count else 0
        self._data, self.marker_ids = data, list(unpack_from(f"<{count}q", data, at))
        count, at = _length(data, at + 8 * count)
        at += (4 - at) % 8
        self.raw_poses = [_POSE.unpack_from(data, at + _POSE.size * i) for i in range(count)]

    @property
    def header(self) -> Fields:
        return _header(self._data)[0]

    @property
    def poses(self) -> list[Fields]:
        return [_pose(*each) for each in self.raw_poses]


def _tags(data: bytes) -> Fields:
    header, at = _header(data)
    count, at = _length(data, at)
    detections = []
    for _ in range(count):
        family, at = _text(data, at)
        at += -at % 4
        (number,) = _TAG.unpack_from(data, at)
        at += _TAG.size
        at += (4 - at) % 8
        xy = _TAG_POINTS.unpack_from(data, at)
        at += _TAG_POINTS.size
        corners = [Fields(x=x, y=y) for x, y in zip(xy[::2], xy[1::2], strict=True)]
        detections.append(Fields(family=family, id=number, corners=corners))
    return Fields(header=header, detections=detections)


def _range(data: bytes) -> Fields:
    """Jazzy's has a last field that Humble's lacks. This reads both, which rclpy can't."""
    header, at = _header(data)
    at += 1  # The kind of radiation.
    _, least, most, distance = _RANGE.unpack_from(data, at + -at % 4)
    return Fields(header=header, min_range=least, max_range=most, range=distance)


def _transforms(data: bytes) -> Fields:
    count, at = _length(data, 4)
    transforms = []
    for _ in range(count):
        stamp = _stamp(data, at)
        parent, at = _text(data, at + _STAMP.size)
        child, at = _text(data, at)
        at += (4 - at) % 8
        pose = _pose(*_POSE.unpack_from(data, at))
        at += _POSE.size
        header = Fields(stamp=stamp, frame_id=parent)
        transform = Fields(translation=pose.position, rotation=pose.orientation)
        transforms.append(Fields(header=header, child_frame_id=child, transform=transform))
    return Fields(transforms=transforms)


def _estimate(data: bytes) -> Fields:
    header, at = _header(data)
    robot, at = _text(data, at)
    at += (4 - at) % 8
    session, epoch, mode, role, *values = _ESTIMATE.unpack_from(data, at)
    covariance = np.frombuffer(data, "<f8", 36, at + 16 + _POSE.size)
    upstream, at = _texts(data, at + _ESTIMATE.size)
    at += -at % 4
    rates = np.frombuffer(data, "<f4", 12, at + _STAMP.size)
    return Fields(
        header=header,
        robot=robot,
        session=session,
        epoch=epoch,
        mode=mode,
        role=role,
        pose=Fields(pose=_pose(*values[:7]), covariance=covariance),
        twist=_twist(*values[7:]),
        upstream=upstream,
        anchor_stamp=_stamp(data, at),
        drift=rates[:6],
        jitter=rates[6:],
    )


def _records(data: bytes) -> Fields:
    message = Fields()
    message.header, at = _header(data)
    message.robot, at = _text(data, at)
    at += (4 - at) % 8
    message.session, message.epoch, message.mode, message.role, message.lateness = (
        _RECORDS.unpack_from(data, at)
    )
    message.anchor_stamp, message.moving_since = _stamp(data, at + 16), _stamp(data, at + 24)
    message.contacts, at = _texts(data, at + _RECORDS.size)
    at += (4 - at) % 8
    (message.newest,) = _NUMBER.unpack_from(data, at)
    message.mounts, at = _numbers(data, at + _NUMBER.size, "<f4")
    message.motion, at = _numbers(data, at, "<f4")
    message.sightings, at = _numbers(data, at, "<f4")
    message.pose, at = _numbers(data, at, "<f8")
    message.state_stamp = _stamp(data, at)
    message.state, at = _numbers(data, at + _STAMP.size, "<f8")
    message.state_root, _ = _numbers(data, at, "<f4")
    return message


QUICK: dict[str, Callable[[bytes], Any]] = {
    "sensor_msgs/msg/Imu": Imu,
    "nav_msgs/msg/Odometry": Odometry,
    "sensor_msgs/msg/Range": _range,
    "lie_ekf_msgs/msg/Markers": Markers,
    "ros2_aruco_interfaces/msg/ArucoMarkers": Markers,
    "apriltag_msgs/msg/AprilTagDetectionArray": _tags,
    "tf2_msgs/msg/TFMessage": _transforms,
    "lie_ekf_msgs/msg/Estimate": _estimate,
    "lie_ekf_msgs/msg/TeamRecords": _records,
}


def reader(type_name: str, decode: Callable[[bytes], Any]) -> Callable[[bytes], Any]:
    """A function from this type's bytes to a message, or to None if they are damaged.

    What has no quick reader, or is in another encoding, is left to `decode`.
    """
    if (quick := QUICK.get(type_name)) is None:
        return decode

    def read(data: bytes) -> Any:
        if not data.startswith(_ENCODING):
            return decode(data)
        try:
            return quick(data)
        except (error, ValueError):
            return None

    return read
