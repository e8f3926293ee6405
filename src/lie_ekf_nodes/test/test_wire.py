"""The quick readers against rclpy's own."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from rclpy.serialization import serialize_message

from lie_ekf_core.messages import fill_records, to_measurement
from lie_ekf_msgs.msg import TeamRecords
from lie_ekf_nodes.graph import message_class, reader
from lie_ekf_tools.bags import typestore

KINDS = {
    "sensor_msgs/msg/Imu": "imu",
    "nav_msgs/msg/Odometry": "odometry",
    "lie_ekf_msgs/msg/Markers": "camera",
    "ros2_aruco_interfaces/msg/ArucoMarkers": "camera",
    "apriltag_msgs/msg/AprilTagDetectionArray": "camera",
    "tf2_msgs/msg/TFMessage": "tf",
    "lie_ekf_msgs/msg/Estimate": "neighbour",
    "lie_ekf_msgs/msg/TeamRecords": "teammate",
}
OTHER_KINDS = {"imu": ["accelerometer"], "odometry": ["pose", "velocity"]}


def randomized(message, rng):
    def text():
        return "".join(rng.choice(list("abc/é"), rng.integers(20)))

    makers = {
        "string": text,
        "double": rng.normal,
        "float": lambda: float(np.float32(rng.normal())),
        "int64": lambda: int(rng.integers(-(2**62), 2**62)),
    }

    def item(kind):
        if kind in makers:
            return makers[kind]()
        return randomized(message_class(kind.replace("/", "/msg/"))(), rng)

    for name, kind in message.get_fields_and_field_types().items():
        value = getattr(message, name)
        if kind.startswith("sequence<"):
            setattr(message, name, [item(kind[9:-1]) for _ in range(rng.integers(4))])
        elif isinstance(value, list):
            setattr(message, name, [item(kind.partition("[")[0]) for _ in value])
        elif isinstance(value, np.ndarray):
            value[:] = rng.normal(size=len(value))
        elif kind in makers:
            setattr(message, name, makers[kind]())
        elif isinstance(value, int):
            setattr(message, name, int(rng.integers(2 ** (int(kind.split("int")[1]) - 1))))
        else:
            randomized(value, rng)
    return message


def assert_same(name, first, second):
    assert KINDS[name] == "tf" or first.header.frame_id == second.header.frame_id
    for kind in (KINDS[name], *OTHER_KINDS.get(KINDS[name], ())):
        np.testing.assert_equal(*(asdict(to_measurement(kind, "", m)) for m in (first, second)))
    if name.endswith("Odometry"):
        np.testing.assert_equal(first.twist.covariance, second.twist.covariance)
    if name.endswith("Imu"):
        np.testing.assert_equal(*(m.angular_velocity_covariance for m in (first, second)))


@pytest.mark.parametrize("name", KINDS)
def test_they_agree_at_every_alignment(name):
    rng, message_type = np.random.default_rng(1), message_class(name)
    for _ in range(200):
        message = randomized(message_type(), rng)
        quick = reader(name)(serialize_message(message))
        assert not isinstance(quick, message_type), "it was left to rclpy"
        assert_same(name, quick, message)


@pytest.mark.parametrize("name", KINDS)
def test_damaged_bytes_raise_nothing(name):
    rng, read = np.random.default_rng(2), reader(name)
    data = serialize_message(randomized(message_class(name)(), rng))
    for length in range(len(data) - 8):
        assert read(data[:length]) is None
    for at in range(4, len(data)):
        read(data[:at] + b"\xff" + data[at + 1 :])


def test_records_come_back_from_a_message_that_is_used_again():
    rng, message = np.random.default_rng(4), TeamRecords()
    for _ in range(50):
        sent = to_measurement("teammate", "", randomized(TeamRecords(), rng))
        sent = replace(sent, stamp=9.5, anchor_stamp=8.25, moving_since=np.nan, state_stamp=9.0)
        sent.motion[:1] = np.inf
        fill_records(message, sent)
        read = reader("lie_ekf_msgs/msg/TeamRecords")(serialize_message(message))
        heard = to_measurement("teammate", "", read)
        np.testing.assert_equal(asdict(heard), asdict(replace(sent, moving_since=0.0)))
        assert (heard.motion.dtype, heard.state.dtype) == (np.float32, np.float64)
        assert heard.state.flags.aligned and heard.state.flags.writeable


def test_big_endian_bytes_are_left_to_rclpy():
    name, store = "nav_msgs/msg/Odometry", typestore()
    message = randomized(message_class(name)(), np.random.default_rng(3))
    theirs = store.deserialize_cdr(serialize_message(message), name)
    big = bytes(store.serialize_cdr(theirs, name, little_endian=False))
    assert_same(name, reader(name)(big), message)


def test_ranges_of_humble_and_of_jazzy_are_both_read():
    rng, name = np.random.default_rng(3), "sensor_msgs/msg/Range"
    for _ in range(20):
        message = randomized(message_class(name)(), rng)
        data = serialize_message(message)
        humble = data[:-4] if hasattr(message, "variance") else data
        for quick in map(reader(name), (humble, humble + bytes(4))):
            assert quick.header.frame_id == message.header.frame_id
            assert (quick.range, quick.max_range) == (message.range, message.max_range)
