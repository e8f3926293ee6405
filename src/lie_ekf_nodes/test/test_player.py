"""The `play` executable, and bags that are played to a localizer."""

from dataclasses import replace
from pathlib import Path

import pytest
import rclpy
from geometry_msgs.msg import TransformStamped
from rclpy.serialization import deserialize_message, serialize_message
from rosbags.rosbag2 import Writer
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_msgs.msg import Estimate
from lie_ekf_nodes import qos
from lie_ekf_nodes.inputs import StaticTransforms
from lie_ekf_nodes.recorded_tf import RecordedTf
from lie_ekf_nodes.view import FLOOR_FRAME, FRAME
from lie_ekf_tools.bags import open_bag, typestore
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording


@pytest.fixture
def bag(tmp_path):
    write_recording(Simulation(replace(SCENARIOS["circular"], duration=1.0)), tmp_path)
    return tmp_path / "bag"


def test_it_loops_with_a_clock_and_latches_static_transforms(ros, bag):
    clock, imu = ros.record(Clock, "/clock"), ros.record(Imu, "/limo1/imu")
    player = ros.start("play", bag=bag, loop=True, rate=2, exclude="odom", wait_for=["/limo1/imu"])
    ros.wait(lambda: any(m.header == imu[0].header for m in imu[1:]), "a second round")
    times = [m.clock.sec + m.clock.nanosec * 1e-9 - Simulation.start for m in clock]
    assert 0 <= min(times) < 0.2 < 0.8 < max(times) <= 1
    static = ros.record(TFMessage, "/tf_static", qos.STATIC)
    ros.wait(lambda: static, "/tf_static")
    assert ros.node.count_publishers("/limo1/odom") == 0
    assert player.stop() == 0


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"bag": "absent"}, "absent does not exist"),
        ({"bag": "~/an absent bag"}, f"{Path.home() / 'an absent bag'} does not exist"),
        ({"rate": 0}, "must be above 0"),
        ({"start_offset": 5}, "must be from 0 to the bag's 1."),
        ({"wait_for": ["/imu"]}, "/limo1/imu"),
    ],
)
def test_bad_input_gives_status_2(ros, bag, parameters, words):
    player = ros.start("play", **{"bag": bag, **parameters})
    ros.wait(lambda: not player.running, "its exit")
    assert player.stop() == 2
    assert words in player.log


def test_a_start_offset_keeps_the_static_transforms(ros, bag):
    imu, static = ros.record(Imu, "/limo1/imu"), ros.record(TFMessage, "/tf_static", qos.STATIC)
    ros.start("play", bag=bag, start_offset=0.5, loop=True, wait_for=["/limo1/imu", "/tf_static"])
    ros.wait(lambda: static and len(imu) > 60, "a second round, and /tf_static")
    assert 0.45 < min(m.header.stamp.nanosec for m in imu) * 1e-9 < 0.55


def links(*pairs):
    items = [TransformStamped(header=Header(frame_id=a), child_frame_id=b) for a, b in pairs]
    return serialize_message(TFMessage(transforms=items))


def pairs_of(message):
    return [(item.header.frame_id, item.child_frame_id) for item in message.transforms]


def test_with_a_fleet_file_the_recorded_localizers_tf_is_left_out(ros, bag, tmp_path):
    """Its odom -> base_link is the simulated driver's."""
    with open_bag(bag) as source, Writer(tmp_path / "recorded", version=8) as writer:
        tf = writer.add_connection("/tf", "tf2_msgs/msg/TFMessage", typestore=typestore())
        for _, data, at in source.raw_messages(["/tf"]):
            writer.write(tf, round(at * 1e9), data)
            writer.write(tf, round(at * 1e9), links(("map", "limo1/odom"), ("map", "mocap")))
    heard = ros.record(TFMessage, "/tf")
    ros.start("play", bag=tmp_path / "recorded", fleet=tmp_path / "fleet.yaml", loop=True)
    ros.wait(lambda: len(heard) > 20, "/tf")
    found = {pair for message in heard for pair in pairs_of(message)}
    assert found == {("limo1/odom", "limo1/base_link"), ("map", "mocap")}


@pytest.mark.parametrize(
    "output, topic, left_out",
    [
        ({}, "/tf", [("map", "wheels")]),
        ({}, "/a/tf", [("map", "wheels")]),
        ({}, "/b/tf", []),
        ({"tf": "none"}, "/tf", []),
        ({"tf": "none", "odom_tf": True, "odom_frame": "wheels"}, "/tf", [("wheels", "foot")]),
    ],
)
def test_only_what_a_localizer_will_broadcast_is_left_out(output, topic, left_out):
    robots = {"a": {"base_frame": "base", "output": output}, "b": {"pose_topic": "/b/pose"}}
    tf = RecordedTf(parse_fleet({"robots": robots}))
    assert tf.filter("/tf_static", static := links(("foot", "base"))) == static
    recorded = [("map", "wheels"), ("wheels", "foot"), ("base", "pan"), ("map", "b/odom")]
    kept = pairs_of(deserialize_message(tf.filter(topic, links(*recorded)), TFMessage))
    assert kept == [pair for pair in recorded if pair not in left_out]


RVIZ_CAMERA = links(("map", FRAME), ("map", FLOOR_FRAME))


def test_a_bag_does_not_move_the_camera_of_rviz():
    tf = RecordedTf(parse_fleet({"robots": {"a": {}}}))
    assert tf.filter("/tf_static", RVIZ_CAMERA) is None


def test_static_transforms_that_are_not_latched_are_heard_beside_rviz(ros):
    visualizer = ros.node.create_publisher(TFMessage, "/tf_static", qos.LATCHED)
    visualizer.publish(RVIZ_CAMERA)
    heard = []
    static = StaticTransforms(ros.node, lambda kind, topic, message: heard.append(message))
    witness = ros.record(TFMessage, "/tf_static", qos.STATIC)
    ros.wait(lambda: witness, "the visualizer's frames")
    ros.spin(0.2)
    static.refresh()
    player = ros.node.create_publisher(TFMessage, "/tf_static", qos.OUTPUT)
    ros.wait(lambda: player.publish(links(("base", "imu"))) or heard, "the bag's", timeout=10)
    assert [pairs_of(message) for message in heard] == [[("base", "imu")]]


@pytest.mark.slow
def test_a_localizer_names_what_another_player_gets_wrong(ros, simulated):
    """`ros2 bag play --start-offset`, of a bag that was recorded with -a."""
    player = rclpy.create_node("rosbag2_player", context=ros.node.context)
    static = player.create_publisher(TFMessage, "/tf_static", qos.STATIC)
    recorded = player.create_publisher(Estimate, "/limo1/lie_ekf/estimate", qos.SHARED)
    fleet = simulated()
    fleet.start_node("limo1")
    ros.wait(lambda: fleet.problem("/tf_static", "--start-offset"), "the offset to be named")
    assert fleet.problem("a bag is playing", "-x '.*/lie_ekf/.*|/tf|/clock'")
    assert not recorded.get_subscription_count(), "it would take its old self for a twin"
    static.publish(links(("limo1/base_link", "limo1/imu_link")))
    player.destroy_publisher(recorded)
    ros.wait(lambda: not (fleet.problem("offset") or fleet.problem("-x")), "both to be withdrawn")
    player.destroy_node()
