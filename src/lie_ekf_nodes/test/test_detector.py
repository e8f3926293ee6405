"""The detector as a process: images in, lie_ekf_msgs/Markers out."""

import array
import os
import re
import time

import cv2
import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.qos import QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from std_srvs.srv import Trigger

from lie_ekf_msgs.msg import Markers
from lie_ekf_nodes import qos

pytestmark = pytest.mark.slow

FOCAL = 500.0
MARKERS = {25: {"size": 0.36, "xyz": [0, 0, 3]}, 102: {"size": 0.085, "xyz": [1, 0, 0]}}


def fleet_file(tmp_path, *cameras):
    path = tmp_path / "fleet.yaml"
    robots = {"limo1": {"cameras": list(cameras)}}
    path.write_text(yaml.safe_dump({"markers": MARKERS, "robots": robots}))
    return path


def picture(marker=None):
    """640x480 in colour, with the marker head-on in the middle, 140 pixels wide."""
    grey = np.full((480, 640), 255, np.uint8)
    if marker is not None:
        draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
        codes = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_ARUCO_ORIGINAL)
        grey[170:310, 250:390] = draw(codes, marker, 140)
    return cv2.cvtColor(cv2.GaussianBlur(grey, (0, 0), 0.8), cv2.COLOR_GRAY2BGR)


def raw(marker=None, encoding="bgr8"):
    data = array.array("B", picture(marker).tobytes())
    image = Image(height=480, width=640, step=1920, encoding=encoding, data=data)
    image.header.frame_id = "front_optical"
    image.header.stamp.sec, image.header.stamp.nanosec = 1_800_000_000, 123_456_789
    return image


def send_until(ros, condition, what, *publications):
    """Publish at 30 Hz, as a camera does."""

    def send():
        for publisher, message in publications:
            publisher.publish(message)

    timer = ros.node.create_timer(1 / 30, send)
    ros.wait(condition, what)
    ros.node.destroy_timer(timer)


def test_it_takes_up_a_changed_fleet_file_with_the_localizer(ros, tmp_path):
    fleet = fleet_file(tmp_path, {"topic": "markers", "image_topic": "image"})
    for executable in ("detector", "localizer"):
        ros.start(executable, robot="limo1", fleet=fleet)
    found = ros.record(Markers, "/limo1/markers")
    camera = (ros.node.create_publisher(Image, "/limo1/image", 1), raw(25))
    send_until(ros, lambda: found and found[-1].poses, "a marker", camera)
    distance = found[-1].poses[0].position.z

    fleet.write_text(fleet.read_text().replace("0.36", "0.18"))
    client = ros.node.create_client(Trigger, "/limo1/lie_ekf/reload")
    ros.wait(client.service_is_ready, "the service")
    client.call_async(Trigger.Request())
    half = pytest.approx(distance / 2, rel=0.01)
    send_until(ros, lambda: found[-1].poses[0].position.z == half, "the new size", camera)


def test_raw_and_compressed_images_from_best_effort_cameras(ros, tmp_path):
    fleet = fleet_file(
        tmp_path,
        {"topic": "front/markers", "image_topic": "front/image_raw", "info_topic": "front/info"},
        {"topic": "up/markers", "image_topic": "up/image_raw/compressed", "focal_px": 400},
        {"topic": "another_detector"},
    )
    node = ros.start("detector", robot="limo1", fleet=fleet, max_rate=5)
    front, up = (ros.record(Markers, f"/limo1/{name}/markers") for name in ("front", "up"))
    images, infos, jpegs = (
        ros.node.create_publisher(kind, f"/limo1/{topic}", qos_profile_sensor_data)
        for kind, topic in (
            (Image, "front/image_raw"),
            (CameraInfo, "front/info"),
            (CompressedImage, "up/image_raw/compressed"),
        )
    )
    info = CameraInfo(
        width=640, height=480, k=[FOCAL, 0.0, 319.5, 0.0, FOCAL, 239.5, 0.0, 0.0, 1.0]
    )
    jpeg = CompressedImage(format="jpeg", data=cv2.imencode(".jpg", picture(25))[1].tobytes())
    cameras = (images, raw(102)), (infos, info), (jpegs, jpeg)
    send_until(ros, lambda: front and up, "detections", *cameras)

    assert front[0].header == raw().header
    for message, marker, focal in ((front[0], 102, FOCAL), (up[0], 25, 400)):
        assert list(message.marker_ids) == [marker]
        p, q = message.poses[0].position, message.poses[0].orientation
        depth = focal * MARKERS[marker]["size"] / 140
        assert (p.x, p.y, p.z) == pytest.approx((0, 0, depth), abs=0.002)
        assert abs(q.x) == pytest.approx(1, abs=1e-3)  # diag(1, -1, -1)

    began, before = time.monotonic(), len(up)
    send_until(ros, lambda: len(up) >= before + 10, "more detections", *cameras)
    assert time.monotonic() - began > 1.2  # 10 at 5 Hz, less a few that were on their way

    send_until(ros, lambda: not front[-1].marker_ids, "an empty message", (images, raw()))
    assert not ros.node.count_publishers("/limo1/another_detector")
    assert node.stop() == 0


def test_it_names_what_is_wrong_and_goes_on(ros, tmp_path):
    fleet = fleet_file(
        tmp_path,
        {"topic": "markers", "image_topic": "image"},
        {"topic": "b", "image_topic": "silent"},
        {"topic": "c", "image_topic": "uncalibrated", "info_topic": "absent"},
    )
    node = ros.start("detector", robot="limo1", fleet=fleet)
    found = ros.record(Markers, "/limo1/markers")
    images = ros.node.create_publisher(Image, "/limo1/image", 1)
    others = ros.node.create_publisher(Image, "/limo1/uncalibrated", 1)
    warnings = (
        "/limo1/image: images in the encoding '32FC1' can't be read",
        "/limo1/silent: no sensor_msgs/Image is coming",
        "/limo1/uncalibrated: no usable CameraInfo has come on /limo1/absent",
    )
    bad = (images, raw(102, "32FC1")), (others, raw(102))
    send_until(ros, lambda: all(text in node.log for text in warnings), "the warnings", *bad)
    assert not found
    send_until(ros, lambda: found, "a detection", (images, raw(102)))
    assert list(found[0].marker_ids) == [102]


class Watched:
    """A detector of one camera, with its detections and diagnostics."""

    def __init__(self, ros, tmp_path, **parameters):
        fleet = fleet_file(tmp_path, {"topic": "markers", "image_topic": "image"})
        self.node = ros.start("detector", robot="limo1", fleet=fleet, **parameters)
        self.found = ros.record(Markers, "/limo1/markers", qos.OUTPUT)
        self._reports = ros.record(DiagnosticArray, "/diagnostics", qos.OUTPUT)
        self._ros = ros

    def report(self):
        """The next status, and its values."""
        self._ros.spin(0)
        self._reports.clear()
        (status,) = self._ros.wait(lambda: self._reports, "diagnostics")[-1].status
        return status, {each.key: each.value for each in status.values}

    def connect(self, profile):
        """A camera's publisher, once it is heard in the way that it offers."""
        ros, topic = self._ros, "/limo1/image"
        camera = ros.node.create_publisher(Image, topic, profile)

        def offered():
            heard = ros.node.get_subscriptions_info_by_topic(topic)
            return [each.qos_profile.reliability for each in heard] == [profile.reliability]

        ros.wait(offered, "a subscription to match")
        self.found.clear()
        send_until(ros, lambda: self.found, "a detection", (camera, raw(102)))
        return camera


RELIABLE = QoSProfile(depth=100, reliability=ReliabilityPolicy.RELIABLE)


def test_a_reliable_camera_loses_no_image_and_a_best_effort_one_may_follow(ros, tmp_path):
    watched = Watched(ros, tmp_path, nice=0)
    camera, image = watched.connect(RELIABLE), raw(102)
    watched.report()  # Those on their way arrive.
    before = int(watched.report()[1]["received"])
    for _ in range(45):
        camera.publish(image)
        ros.spin(1 / 30)
    ros.wait(lambda: int(watched.report()[1]["received"]) == before + 45, "every image", 20)
    assert watched.report()[1]["reliability"] == "reliable"

    ros.node.destroy_publisher(camera)
    watched.connect(qos_profile_sensor_data)
    assert watched.report()[1]["reliability"] == "best effort"


def test_short_of_cpu_it_searches_the_newest_image_and_says_what_it_sheds(ros, tmp_path):
    watched = Watched(ros, tmp_path, max_rate=30)
    camera, pid = watched.connect(RELIABLE), watched.node.popen.pid
    assert os.getpriority(os.PRIO_PROCESS, pid) == min(os.nice(0) + 10, 19)

    # A picture of noise takes many times as long to search as the camera takes to send the next.
    noise = np.random.default_rng(0).integers(0, 256, (1000, 1000), np.uint8)
    data = array.array("B", noise.tobytes())
    slow = Image(height=1000, width=1000, step=1000, encoding="mono8", data=data)
    send_until(ros, lambda: "short of CPU" in watched.node.log, "a warning", (camera, slow))
    shed, of = map(int, re.search(r"shed (\d+) of (\d+) images", watched.node.log).groups())
    status, values = watched.report()
    assert status.name == "limo1/lie_ekf: detector /limo1/image"
    assert status.level == DiagnosticStatus.WARN and "shed" in status.message
    assert 0 < shed < of and shed <= int(values["shed"])
    assert int(values["shed"]) + int(values["searched"]) <= int(values["received"])

    # These arrive while it searches one more, and only the last of them is worth searching.
    watched.found.clear()
    camera.publish(slow)
    for second in range(1, 9):
        image = raw(102)
        image.header.stamp.sec = second
        ros.spin(0.005)
        camera.publish(image)
    ros.wait(lambda: watched.found and watched.found[-1].header.stamp.sec == 8, "the newest")
    assert len(watched.found) < 6
    assert watched.found[-1].poses[0].position.z == pytest.approx(475 * 0.085 / 140, abs=0.002)


def test_a_robot_with_no_image_topic_is_refused(ros, tmp_path):
    node = ros.start("detector", robot="limo1", fleet=fleet_file(tmp_path, {"topic": "markers"}))
    ros.wait(lambda: not node.running, "its exit")
    assert node.popen.returncode == 2
    assert "no camera of limo1 has an image_topic" in node.log
