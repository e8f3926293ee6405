"""config/fastdds.xml and the choice of it, and what differs between middlewares."""

import sys
from pathlib import Path

import pytest
import rclpy
from ament_index_python import get_resources
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Image
from std_msgs.msg import Empty

from lie_ekf_nodes import graph
from lie_ekf_nodes._install import dds_environment

PROFILE = Path(__file__).resolve().parents[1] / "config" / "fastdds.xml"
VARIABLE = "FASTRTPS_DEFAULT_PROFILES_FILE"
BURST = 6

# It never runs ahead of its reader by more than the burst, so the machine's load can't matter.
CAMERA = f"""
import array, os, sys, time, rclpy
from sensor_msgs.msg import Image
rclpy.init()
publisher = rclpy.create_node("camera").create_publisher(Image, "/image", 10)
while not os.path.exists(sys.argv[1]):
    publisher.publish(Image())
    time.sleep(0.1)
image = Image(width=640, data=array.array("B", bytes(640 * 480 * 3)))
for _ in range({BURST}):
    publisher.publish(image)
try:
    time.sleep(60)
except KeyboardInterrupt:
    pass
"""


def test_a_burst_of_colour_images_reaches_a_best_effort_reader(ros, tmp_path):
    best_effort = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
    images = ros.record(Image, "/image", best_effort)
    go = tmp_path / "go"
    ros.spawn(["env", f"{VARIABLE}={PROFILE}", sys.executable, "-c", CAMERA, str(go)], "camera")
    ros.wait(lambda: images, "the camera")
    go.touch()
    ros.wait(lambda: sum(image.width > 0 for image in images) == BURST, "every image")


@pytest.mark.parametrize(
    "name, value",
    [(VARIABLE, "mine.xml"), ("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4"), ("ROS_LOCALHOST_ONLY", "1")],
)
def test_the_users_own_transports_are_kept(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert dds_environment() == {}
    monkeypatch.delenv(name)
    assert dds_environment()[VARIABLE].endswith("/config/fastdds.xml")


BACKLOG = """
import time, rclpy
from std_msgs.msg import Int32
from lie_ekf_nodes.loop import Loop
rclpy.init()
node, heard = rclpy.create_node("stalled"), []
publishers = [node.create_publisher(Int32, topic, 10) for topic in "ab"]
for topic in "ab":
    node.create_subscription(Int32, topic, lambda message: heard.append(message.data), 10)
while not all(publisher.get_subscription_count() for publisher in publishers):
    time.sleep(0.01)
for number in range(8):
    publishers[number % 2].publish(Int32(data=number))
    publishers[number % 2].wait_for_all_acked()
Loop(node).turn()
print(heard)
"""


@pytest.mark.parametrize("rmw", ["rmw_fastrtps_cpp", "rmw_cyclonedds_cpp"])
def test_a_backlog_is_handed_over_in_order_across_topics(ros, rmw):
    if rmw not in get_resources("rmw_typesupport"):
        pytest.skip(f"{rmw} is not installed")
    node = ros.spawn(["env", f"RMW_IMPLEMENTATION={rmw}", sys.executable, "-c", BACKLOG], rmw)
    ros.wait(lambda: not node.running, "its exit")
    assert str(list(range(8))) in node.log


def test_a_node_is_known_on_two_topics_even_if_ids_do_not_tell_its_process(ros, monkeypatch):
    def same_reader():
        return graph.subscribers(ros.node, "/a") == graph.subscribers(ros.node, "/b") != set()

    reader = rclpy.create_node("localizer", context=ros.node.context)
    for topic in ("/a", "/b"):
        reader.create_subscription(Empty, topic, print, 1)
    with monkeypatch.context() as zenoh:
        zenoh.setattr(graph, "_GUID_PREFIX", 16)  # No two endpoints' ids then begin alike.
        ros.wait(same_reader, "one reader", timeout=10)
    reader.destroy_node()


NAMESAKE = """
import sys, time, rclpy
from std_msgs.msg import Empty
rclpy.init()
node = rclpy.create_node("localizer")
for topic in sys.argv[1:]:
    node.create_subscription(Empty, topic, print, 1)
try:
    time.sleep(60)
except KeyboardInterrupt:
    pass
"""


def test_nodes_of_one_name_are_told_apart_by_their_processes(ros):
    for topics in (["/a", "/b"], ["/b"]):
        ros.spawn([sys.executable, "-c", NAMESAKE, *topics], "namesake")
    ros.wait(lambda: ros.node.get_node_names().count("localizer") == 2, "both")
    ros.wait(
        lambda: (ros.node.count_subscribers("/a"), ros.node.count_subscribers("/b")) == (1, 2), "it"
    )
    a, b = (graph.subscribers(ros.node, topic) for topic in ("/a", "/b"))
    assert len(a) == 1 and len(b) == 2 and a < b
