"""`init`, `check` and `calibrate` on simulated recordings."""

import re
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

from lie_ekf_core.fleet import Imu, load_fleet, parse_fleet
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.localizer.frontend.imu_halves import Accelerometer
from lie_ekf_core.measurements import VelocitySample
from lie_ekf_tools.bags import typestore
from lie_ekf_tools.cli import main
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.inspection import draft_markers
from lie_ekf_tools.inspection.calibration import calibrate, local_gravity
from lie_ekf_tools.inspection.discovery import discover
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording

IMU, ODOMETRY = "sensor_msgs/msg/Imu", "nav_msgs/msg/Odometry"


def scale(vector, factor):
    vector.x, vector.y, vector.z = vector.x * factor, vector.y * factor, vector.z * factor


def test_init_writes_a_fleet_file_that_runs_and_replaces_nothing(lie_ekf, pair, tmp_path):
    file = tmp_path / "fleet.yaml"
    assert lie_ekf("init", pair / "bag", "--out", file).status == 0
    fleet, true = load_fleet(file), load_fleet(pair / "fleet.yaml")
    assert list(fleet.robots) == list(true.robots)
    for robot in fleet.robots.values():
        expected = true.robots[robot.name]
        assert (robot.base_frame, robot.imu.topic) == (expected.base_frame, expected.imu.topic)
        assert [c.topic for c in robot.cameras] == [c.topic for c in expected.cameras]
        assert robot.imu.gyro_noise == 0.001 and robot.imu.T_base_sensor is None
        assert robot.odometry.model == "body_velocity"
    text = file.read_text()
    assert not fleet.markers and list(fleet.unplaced_markers) == [25, 101]
    assert lie_ekf("replay", pair / "bag", "--config", file, "--out", tmp_path / "out").status == 0
    assert lie_ekf("init", pair / "bag", "--out", file).status == 2 and file.read_text() == text


def test_init_measures_the_gyros_bias_for_a_robot_without_cameras(lie_ekf, edited_bag):
    def blind(topic, message, _):
        if topic == "/limo2/imu":
            message.angular_velocity.z += 0.05
        return [(topic, message)] * ("front" not in topic)

    robots = parse_fleet(yaml.safe_load(lie_ekf("init", edited_bag(blind)).out)).robots
    assert robots["limo1"].imu.gyro_bias == (0, 0, 0)
    assert robots["limo2"].imu.gyro_bias[2] == pytest.approx(0.05, abs=0.015)
    assert robots["limo2"].imu.gyro_bias_sigma == pytest.approx(0.001 / 3**0.5, rel=0.3)


def test_init_finds_units_noise_and_a_mount_that_tf_lacks(lie_ekf, edited_bag):
    rng = np.random.default_rng(0)

    def spoil(topic, message, _):
        if topic == "/limo2/imu":
            w, a = message.angular_velocity, message.linear_acceleration
            a.y, a.z, w.y, w.z = -a.y, -a.z + rng.normal(0, 1.0), -w.y, -w.z
            message.header.frame_id = "odd: frame"
            scale(w, 180 / np.pi)
            scale(a, 1 / 9.80665)
        return [(topic, message)]

    imu = parse_fleet(yaml.safe_load(lie_ekf("init", edited_bag(spoil)).out)).robots["limo2"].imu
    assert (imu.gyro_unit, imu.accel_unit) == ("deg/s", "g")
    assert imu.T_base_sensor[2, 2] == pytest.approx(-1)
    assert imu.accel_noise == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("topics", "expected"),
    [
        (["/imu", "/wheel/odom", "/odometry/filtered"], {"robot": ("/imu", "/wheel/odom")}),
        (["/camera/imu", "/imu/data", "/base/odom"], {"robot": ("/imu/data", "/base/odom")}),
        (
            [
                "/lab/a/imu/data",
                "/lab/a/odom",
                "/lab/ab/imu",
                "/lab/ab/odom",
                "/lab/a/lie_ekf/odometry",
            ],
            {
                "lab_a": ("/lab/a/imu/data", "/lab/a/odom"),
                "lab_ab": ("/lab/ab/imu", "/lab/ab/odom"),
            },
        ),
        (["/a/odom", "/b/wheel/odom"], {"a": ("/a/odom",), "b": ("/b/wheel/odom",)}),
        (
            ["/a/imu", "/a/odom", "/b/odom"],
            {"a": ("/a/imu", "/a/odom"), "b": ("/b/odom",)},
        ),
        (
            ["/imu", "/odom", "/camera/imu", "/camera/odom/sample"],
            {"robot": ("/imu", "/odom")},
        ),
    ],
)
def test_robots_are_told_apart_by_namespace(topics, expected):
    types = {topic: IMU if "imu" in topic else ODOMETRY for topic in topics}
    robots = discover(SimpleNamespace(topics=types, counts=dict.fromkeys(topics, 1)))
    assert {r.name: (*r.topics["imu"][:1], *r.topics["odometry"][:1]) for r in robots} == expected


def test_check_passes_a_sound_recording(lie_ekf, pair):
    result = lie_ekf("check", pair / "bag", "--config", pair / "fleet.yaml")
    assert result.status == 0 and result.out.endswith("0 errors, 0 warnings\n"), result.out
    assert "100.0 Hz, latency" in result.out


def in_g(topic, message, _):
    if topic == "/limo1/imu":
        scale(message.linear_acceleration, 1 / 9.81)
    return [(topic, message)]


def slow_camera_clock(topic, message, _):
    if topic == "/limo2/front/aruco_markers":
        message.header.stamp.sec -= 3
    return [(topic, message)]


def strange_ids(topic, message, seconds):
    if topic == "/limo2/front/aruco_markers" and 1 < seconds < 2:
        message.marker_ids = message.marker_ids * 0 + (77 if seconds < 1.5 else 78)
    return [(topic, message)]


def gap(topic, message, seconds):
    return [(topic, message)] * (topic != "/limo1/odom" or not 4 < seconds < 5.5)


def no_transforms(topic, message, _):
    return [(topic, message)] * (topic != "/tf_static")


def renamed(topic, message, _):
    return [(topic.replace("/limo1/odom", "/limo1/wheel/odom"), message)]


@pytest.mark.parametrize(
    ("edit", "status", "once"),
    [
        (in_g, 2, ["imu.accel_unit: g"]),
        (slow_camera_clock, 2, ["time_offset"]),
        (strange_ids, 0, ["77 (", "78 (", "warning:"]),
        (gap, 0, ["/limo1/odom: 1 gap in its stamps, the longest 1.5 s at 4 s"]),
        (no_transforms, 2, ["error: /limo2/imu"]),
        (renamed, 2, ["Did you mean /limo1/wheel/odom?", "error: "]),
    ],
)
def test_check_names_each_fault_once(lie_ekf, pair, edited_bag, edit, status, once):
    result = lie_ekf("check", edited_bag(edit), "--config", pair / "fleet.yaml")
    assert result.status == status, result.out
    assert [result.out.count(words) for words in once] == [1] * len(once), result.out


def test_a_detector_of_an_unreadable_type_gets_the_hint_of_tf_frame(lie_ekf, pair, edited_bag):
    point = typestore().types["geometry_msgs/msg/Point"]

    def foreign(topic, message, _):
        return [(topic, point(0.0, 0.0, 0.0) if "/up/" in topic else message)]

    result = lie_ekf("check", edited_bag(foreign), "--config", pair / "fleet.yaml")
    assert result.status == 2 and "`tf_frame`" in result.out


def test_check_examines_a_fleet_file_alone(lie_ekf, edited_fleet):
    def spoil(document):
        document["markers"] = {n: {"size": 0.1, "xyz": [0, 0, 0], "robot": "limo1"} for n in (1, 2)}
        for robot in document["robots"].values():
            robot["imu"] = {"topic": "/imu"}

    result = lie_ekf("check", "--config", edited_fleet(spoil))
    assert result.status == 2
    for words in ("none is fixed in the world", "limo1, limo2 all read /imu", "1, 2 have one xyz"):
        assert words in result.out


def test_one_spike_does_not_end_the_speeds_that_are_taken_from_poses():
    stream = Stream("/odom", "odometry")
    for n in range(10):
        angular, pose = (0, 0, 124.0 * (n == 4)), (0.03 * n, 0, 0, 0, 0, 0, 1)
        sample = VelocitySample(
            stamp=n / 10, frame="", linear=(0, 0, 0), angular=angular, pose=pose
        )
        stream.add(sample, n / 10)
    # The first pose has none before it, and so gives no speed.
    assert stream.values[3, 5] == 124 and stream.values[4:, 0] == pytest.approx(0.3)


def test_local_gravity():
    assert local_gravity(45.424721, 70) == pytest.approx(9.80637, abs=5e-6)
    assert local_gravity(-90, 0) == pytest.approx(9.8321849, abs=1e-6)  # WGS 84's polar value


def test_noise_and_walk_are_recovered_from_an_hour_of_standing():
    rng, period, count = np.random.default_rng(0), 0.05, 72_000
    noise, walk = np.repeat([0.001, 0.02], 3), np.repeat([5e-5, 5e-4], 3)
    values = rng.normal(size=(count, 6)) * noise / period**0.5 + [0, 0, 0, 0, 0, 9.8]
    values += np.cumsum(rng.normal(size=(count, 6)), axis=0) * walk * period**0.5
    result = calibrate(values, period, 9.8, None)
    assert result.noise == pytest.approx((0.001, 0.02), rel=0.05)
    assert result.bias_walk == pytest.approx((5e-5, 5e-4), rel=0.4)


def test_calibrate_gives_settings_from_the_standing_part_alone(lie_ekf, pair, edited_bag):
    def add_bias(topic, message, _):
        if topic == "/limo1/imu":
            message.angular_velocity.z += 0.03
            message.linear_acceleration.x += 0.5
        return [(topic, message)]

    place = "--latitude", 45.424721, "--height", 70
    before, after = (
        lie_ekf("calibrate", "imu", b, *place) for b in (pair / "bag", edited_bag(add_bias))
    )
    assert "standing from 0.0 s to 3.0 s" in after.out
    before, after = (parse_fleet(yaml.safe_load(result.out)) for result in (before, after))
    assert after.gravity == 9.80637
    before, after = before.robots["limo1"].imu, after.robots["limo1"].imu
    np.testing.assert_allclose(
        np.subtract(after.gyro_bias, before.gyro_bias), [0, 0, 0.03], atol=1e-4
    )
    np.testing.assert_allclose(
        np.subtract(after.accel_bias, before.accel_bias), [0.5, 0, 0], atol=2e-3
    )
    assert (after.gyro_noise, after.accel_noise) == pytest.approx((0.001, 0.02), rel=0.25)


def test_calibrate_refuses_a_robot_that_never_stands_and_a_latitude_that_is_none(lie_ekf, tmp_path):
    scenario = replace(SCENARIOS["circular"], stand=0.0, duration=6.0, radius=5.0)
    write_recording(Simulation(scenario, seed=1), tmp_path)
    result = lie_ekf("calibrate", "imu", tmp_path / "bag")
    assert result.status == 2 and "standing still" in result.err
    assert "degrees" in lie_ekf("calibrate", "imu", tmp_path / "bag", "--latitude", 4542).err


@pytest.mark.parametrize("method", ["default", "paper"])
def test_check_asks_for_the_imus_noise_only_where_it_is_not_measured(
    lie_ekf, pair, edited_fleet, method
):
    def understate(document):
        document["defaults"]["imu"]["accel_noise"] = 0.005
        document["defaults"]["method"] = method

    done = lie_ekf("check", pair / "bag", "--config", edited_fleet(understate))
    assert ("noisier than `imu.accel_noise" in done.out) == (method == "paper")


def drafted(lie_ekf, bag):
    return parse_fleet(yaml.safe_load(lie_ekf("init", bag).out))


def test_the_version_is_the_packages(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    declared = ElementTree.parse(Path(__file__).parents[1] / "package.xml").findtext("version")
    assert stop.value.code == 0 and capsys.readouterr().out == f"lie-ekf {declared}\n"


@pytest.mark.parametrize("only_the_force", [False, True])
def test_init_mends_an_imu_that_tf_has_upside_down(lie_ekf, edited_bag, only_the_force):
    def spoil(topic, message, _):
        if topic == "/limo1/imu":
            w, a = message.angular_velocity, message.linear_acceleration
            if only_the_force:
                scale(a, -1)
            else:  # forward, right, down
                a.y, a.z, w.y, w.z = -a.y, -a.z, -w.y, -w.z
        return [(topic, message)]

    imu = drafted(lie_ekf, edited_bag(spoil)).robots["limo1"].imu
    if only_the_force:
        assert imu.accel_scale == -1 and imu.T_base_sensor is None
    else:
        expected = from_xyz_rpy((0, 0, -0.1), (np.pi, 0, 0))
        assert imu.accel_scale == 1 and imu.T_base_sensor == pytest.approx(expected, abs=1e-4)


def test_gravity_is_missing_where_the_localizer_says_so():
    for reading in (
        (0, 0, 0.3),
        (0.5, 0, 0.5),
        (0, 0, 1.0),
        (0, 1.5, -2.0),
        (0, 0, 5),
        (0, 0, 9.8),
    ):
        accelerometer = Accelerometer(Imu(topic="/imu"))
        for stamp in (0.0, 0.2):
            accelerometer.read(stamp, reading, np.eye(4))
        assert signals.lacks_gravity(np.array(reading)) != accelerometer.has_gravity, reading


@pytest.mark.parametrize("words", ["gravity taken out", "reads zeros"])
def test_half_an_imu_is_only_a_note(lie_ekf, pair, edited_bag, words):
    def spoil(topic, message, _):
        if topic == "/limo1/imu":
            message.linear_acceleration.z -= 9.9
            scale(message.linear_acceleration, words != "reads zeros")
        return [(topic, message)]

    bag = edited_bag(spoil)
    out = lie_ekf("check", bag, "--config", pair / "fleet.yaml").out
    assert words in out and out.endswith("0 errors, 0 warnings\n"), out
    assert drafted(lie_ekf, bag).robots["limo1"].imu.T_base_sensor is None
    settings = yaml.safe_load(lie_ekf("calibrate", "imu", bag).out)["robots"]["limo1"]["imu"]
    assert "gyro_bias" in settings and "accel_bias" not in settings


def test_init_gives_each_further_topic_its_role(lie_ekf, edited_bag, tmp_path):
    pose_stamped = typestore().types["geometry_msgs/msg/PoseStamped"]

    def more(topic, message, _):
        copy = deepcopy(message)
        if topic == "/limo1/imu":
            scale(message.linear_acceleration, 0)
            scale(copy.angular_velocity, 0)
            return [("/limo1/imu/gyro", message), ("/limo1/imu/acc", copy)]
        if topic.endswith("/odom"):
            copy.header.frame_id = "world"
            pose = pose_stamped(copy.header, copy.pose.pose)
            further = {
                "/limo1/odom": [("/limo1/slam", copy), ("/limo1/goal_pose", pose)],
                "/limo2/odom": [("/mocap/limo2/pose", pose), ("/limo2/ground_truth", copy)],
            }
            names = [topic, f"{topic}_lidar", f"{topic}etry/filtered"]
            return [(name, message) for name in names] + further[topic]
        return [(topic, message)]

    bag, file = edited_bag(more), tmp_path / "fleet.yaml"
    assert lie_ekf("init", bag, "--out", file).status == 0
    fleet = load_fleet(file)
    first, second = fleet.robots.values()
    assert (first.imu.topic, first.imu.accel_topic) == ("/limo1/imu/gyro", "/limo1/imu/acc")
    assert fleet.world_frame == "world" and second.odometry.topic == "/limo2/odom"
    assert [s.topic for s in first.pose_sources] == ["/limo1/slam"]
    assert [s.topic for s in second.pose_sources] == ["/mocap/limo2/pose"]
    assert [s.topic for s in second.velocity_sources] == ["/limo2/odom_lidar"]
    result = lie_ekf("check", bag, "--config", file)
    assert result.status == 0 and result.out.count("Hz, latency") == 11, result.out


@pytest.mark.parametrize("detector", ["apriltag_ros", "apriltag_tf"])
def test_init_finds_apriltags_seen_by_a_camera_on_a_joint(lie_ekf, tmp_path, detector):
    scenario = replace(SCENARIOS["circle"], robots=2, duration=3.0, pan=0.5)
    write_recording(Simulation(scenario, seed=1), tmp_path, detector=detector)
    fleet, true = drafted(lie_ekf, tmp_path / "bag"), load_fleet(tmp_path / "fleet.yaml")
    for name, robot in fleet.robots.items():
        (camera,), (expected,) = robot.cameras, true.robots[name].cameras
        assert (camera.topic, camera.tf_frame) == (expected.topic, expected.tf_frame)
        assert camera.T_base_sensor is None
    assert {n: tag.family for n, tag in fleet.tags.items()} == {25: "tag36h11", 101: "tag36h11"}
    out = lie_ekf("check", tmp_path / "bag", "--config", tmp_path / "fleet.yaml").out
    assert out.count("Hz, latency") == 6 and out.endswith("0 errors, 0 warnings\n"), out


def test_an_id_of_two_families_gets_two_keys():
    seen = Counter({("tag36h11", 25): 90, ("tag25h9", 25): 50, ("", 1025): 20})
    text = "\n".join(draft_markers.entries(seen, {}))
    tags = parse_fleet({"robots": {"a": {}}, "markers": yaml.safe_load(text)}).tags
    assert {key: (t.family, t.id) for key, t in tags.items()} == {
        25: ("tag36h11", 25),
        2025: ("tag25h9", 25),
    }


def test_a_jump_of_every_stamp_is_no_sensors_offset(lie_ekf, pair, edited_bag):
    def jump(topic, message, seconds):
        if seconds > 3.5 and hasattr(message, "header"):
            message.header.stamp.sec -= 10
        return [(topic, message)]

    out = lie_ekf("check", edited_bag(jump), "--config", pair / "fleet.yaml").out
    assert "/limo1/imu: its stamps jump back by 10.0 s" in out and "time_offset" not in out, out


def test_check_gives_the_rate_and_latency_of_images(lie_ekf, edited_bag, edited_fleet):
    image = typestore().types["sensor_msgs/msg/Image"]

    def with_images(topic, message, _):
        if topic != "/limo1/up/aruco_markers":
            return [(topic, message)]
        blank = image(message.header, 2, 2, "mono8", 0, 2, np.zeros(4, np.uint8))
        return [(topic, message), ("/limo1/image", blank)]

    def read_them(document):
        camera = document["robots"]["limo1"]["cameras"][0]
        camera |= {"image_topic": "image", "detector_marker_size": None}

    out = lie_ekf("check", edited_bag(with_images), "--config", edited_fleet(read_them)).out
    assert re.search(r"/limo1/image +15\.0 Hz, latency \d\d ms", out), out
