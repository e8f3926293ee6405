"""Every accepted message type gives the same measurement as its siblings."""

import numpy as np
import pytest

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import Detections, VelocitySample
from lie_ekf_core.messages import MESSAGE_TYPES, deliver, input_topics, to_measurement
from lie_ekf_core.results import Reason
from lie_ekf_tools.bags import typestore

POSE = (0.1, 0.2, 3.0, 1.0, 0.0, 0.0, 0.0)


def make(name, *fields):
    return typestore().types[name if "/msg/" in name else f"geometry_msgs/msg/{name}"](*fields)


def header(frame, stamp=10.5):
    time = make("builtin_interfaces/msg/Time", int(stamp), round(stamp % 1 * 1e9))
    return make("std_msgs/msg/Header", time, frame)


def pose():
    return make("Pose", make("Point", *POSE[:3]), make("Quaternion", *POSE[3:]))


def uncertain(name, value):
    return make(f"{name}WithCovariance", value, np.zeros(36))


def twist():
    return make("Twist", make("Vector3", 0.3, 0.1, 0.0), make("Vector3", 0.0, 0.0, 0.2))


def detections(name, head):
    if name == "aruco_msgs/msg/MarkerArray":
        return make(
            name, head, [make("aruco_msgs/msg/Marker", head, 25, uncertain("Pose", pose()), 1)]
        )
    if name == "aruco_opencv_msgs/msg/ArucoDetection":
        return make(name, head, [make("aruco_opencv_msgs/msg/MarkerPose", 25, pose())], [])
    return make(name, head, np.array([25]), [pose()])


@pytest.mark.parametrize(
    "name", [name for name in MESSAGE_TYPES["camera"] if "apriltag" not in name]
)
def test_every_detector(name):
    found = to_measurement("camera", "/markers", detections(name, header("optical")))
    assert found == Detections(10.5, "optical", "/markers", [25], [POSE])


@pytest.mark.parametrize("name", MESSAGE_TYPES["odometry"])
def test_every_kind_of_velocity(name):
    if name.endswith("Odometry"):
        fields = header("odom"), "base", uncertain("Pose", pose()), uncertain("Twist", twist())
    else:
        fields = header("base"), uncertain("Twist", twist()) if "Covariance" in name else twist()
    expected = VelocitySample(
        10.5, "base", (0.3, 0.1, 0), (0, 0, 0.2), POSE if len(fields) > 2 else None
    )
    assert to_measurement("odometry", "/odom", make(name, *fields)) == expected


@pytest.mark.parametrize("name", [name for name in MESSAGE_TYPES["pose"] if "Point" not in name])
def test_every_kind_of_pose(name):
    fields = [uncertain("Pose", pose()) if "Covariance" in name else pose()]
    if name.endswith("Odometry"):
        fields = ["lidar", uncertain("Pose", pose()), uncertain("Twist", twist())]
    found = to_measurement("pose", "/slam", make(name, header("map"), *fields))
    assert (found.frame, found.topic, found.pose) == ("map", "/slam", POSE)
    assert found.child == ("lidar" if len(fields) > 1 else "") and len(found.covariance) == 36


@pytest.fixture
def localizer():
    camera = {"topic": "/markers", "info_topic": "/info", "mount": {"xyz": [0, 0, 0]}}
    marker = {"size": 0.36, "xyz": [0, 0, 3], "rpy": [3.141593, 0, 0]}
    robot = {"cameras": [camera], "imu": {"enabled": False}}
    site = {"tolerances": "exact", "markers": {25: marker}, "robots": {"a": robot}}
    return Localizer(parse_fleet(site), "a")


def test_only_enabled_sensors_are_read(localizer):
    expected = {"/a/odom": "odometry", "/markers": "camera", "/info": "camera_info"}
    assert input_topics(localizer.robot) == expected


def test_camera_info_replaces_the_focal_length_unless_it_is_uncalibrated(localizer):
    def sigma(focal_px):
        fresh = Localizer(localizer.fleet, "a")
        roi = make("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, False)
        k = np.diag((focal_px, focal_px, 1.0)).ravel()
        info = make("sensor_msgs/msg/CameraInfo", header(""), 0, 0, "", [], k, k, k, 0, 0, roi)
        deliver(fresh, "camera_info", "/info", info, 10.0)
        for stamp in 10 + 0.0625 * np.arange(4):
            fresh.add(VelocitySample(stamp, "", (0, 0, 0), (0, 0, 0)), stamp)
            seen = detections("lie_ekf_msgs/msg/Markers", header("optical", stamp))
            deliver(fresh, "camera", "/markers", seen, stamp)
        return fresh.estimate().covariance[5, 5] ** 0.5

    assert sigma(0.0) == sigma(475.0)
    # The pixels' share of the variance goes as 1 / f^2, and the site's tolerances stay.
    short, usual, long = (sigma(focal_px) ** 2 for focal_px in (475.0, 950.0, 1900.0))
    assert (short - usual) / (usual - long) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("kind", MESSAGE_TYPES)
def test_a_message_of_the_wrong_type_is_named(localizer, kind):
    topic = "/info" if kind == "camera_info" else "/a/odom"
    deliver(localizer, kind, topic, twist(), 10.0)
    (problem,) = localizer.status().problems
    assert problem.reason is Reason.MALFORMED and topic in problem.message
