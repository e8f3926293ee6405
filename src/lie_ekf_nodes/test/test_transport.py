"""config/fastdds.xml, and the choice of it."""

import sys
from pathlib import Path

import pytest
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Image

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
