"""`lie-ekf replay` on simulated recordings."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from lie_ekf_core.results import Estimate, Mode, Role
from lie_ekf_tools.bags import open_bag, typestore
from lie_ekf_tools.evaluation import compare, read_csv, read_tum
from lie_ekf_tools.replay.history import History
from lie_ekf_tools.replay.track import Track
from lie_ekf_tools.replay.truth import TruthFile
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording

ROBOTS = ("limo1", "limo2")
CAMERA2 = "/limo2/front/aruco_markers"


@pytest.fixture
def replay(lie_ekf, pair, tmp_path):
    def run(*options, bag=pair / "bag", fleet=pair / "fleet.yaml"):
        return lie_ekf("replay", bag, "--config", fleet, "--out", tmp_path / "out", *options)

    return run


def without(unwanted):
    return lambda topic, message, _: [] if topic == unwanted else [(topic, message)]


@pytest.mark.parametrize("robot", ROBOTS)
def test_the_files_hold_accurate_poses_in_the_promised_form(pair, pair_results, robot):
    header, *_, last = (pair_results / f"{robot}.csv").read_text().splitlines()
    assert header.startswith("t,x,y,z,qx,qy,qz,qw,c00,c01,") and header.endswith(",c55,mode,role")
    role = Role.LEADER if robot == "limo1" else Role.FOLLOWER_1
    assert last.split(",")[44:] == [str(int(Mode.TRACKING)), str(int(role))]
    rows = read_csv(pair_results / f"{robot}.csv")
    assert rows.stamps[-1] - rows.stamps[0] > 5
    assert np.diff(rows.stamps).min() > 0 and np.diff(rows.stamps).max() <= 0.05
    assert compare(rows, read_tum(pair / f"truth/{robot}.tum")).position_rmse < 0.05
    np.testing.assert_allclose(read_tum(pair_results / f"{robot}.tum").poses, rows.poses, atol=1e-8)


def test_evo_reads_the_tum_files(pair_results):
    file_interface = pytest.importorskip("evo.tools.file_interface")
    trajectory = file_interface.read_tum_trajectory_file(str(pair_results / "limo2.tum"))
    assert trajectory.check()[0]
    assert np.array_equal(
        trajectory.positions_xyz, read_csv(pair_results / "limo2.csv").poses[:, :3]
    )


def test_digits_suffice_far_from_the_origin_and_for_a_thin_covariance(tmp_path):
    T = np.eye(4)
    T[:3, 3] = 5_432_109.876543, -470.123456, 3
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    covariance = axes @ np.diag([100, 1, 1e-2, 1e-4, 1e-6, 1e-8]) @ axes.T
    track = Track(tmp_path / "a.csv", tmp_path / "a.tum", History(1, 1), None)
    stamp = 1_750_000_000.123456
    track.add(0, Estimate(stamp, T, covariance, np.zeros(6), np.eye(6), Mode.TRACKING, Role.LEADER))
    track.flush()
    rows = read_csv(tmp_path / "a.csv")
    assert rows.stamps[0] == stamp and np.array_equal(rows.poses[0, :3], T[:3, 3])
    assert np.linalg.eigvalsh(rows.covariances[0])[0] == pytest.approx(1e-8, rel=0.01)


def test_cutting_the_end_off_a_bag_leaves_earlier_rows_as_they_were(
    replay, pair, pair_results, tmp_path
):
    (file,) = (pair / "bag").glob("*.mcap")
    data = file.read_bytes()
    (tmp_path / "dead battery.mcap").write_bytes(data[: int(0.7 * len(data))])
    result = replay(bag=tmp_path / "dead battery.mcap")
    assert result.status == 0 and "cut short" in result.err
    for robot in ROBOTS:
        short, whole = ((f / f"{robot}.csv").read_text() for f in (tmp_path / "out", pair_results))
        assert whole.startswith(short) and 0.3 < len(short) / len(whole) < 0.8


def test_records_in_the_bag_are_not_read(replay, lie_ekf, pair, pair_results, tmp_path):
    """Replay's robots make their own, so even those that make no sense change nothing."""
    name, store = "lie_ekf_msgs/msg/TeamRecords", get_typestore(Stores.ROS2_HUMBLE)
    store.register(
        get_types_from_msg((Path(__file__).parents[2] / f"{name}.msg").read_text(), name)
    )
    path = tmp_path / "recorded"
    with (
        open_bag(pair / "bag") as bag,
        Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        records = writer.add_connection("/limo1/lie_ekf/records", name, typestore=store)
        to = {t: writer.add_connection(t, k, typestore=typestore()) for t, k in bag.topics.items()}
        for topic, data, received in bag.raw_messages(bag.topics):
            for connection in (to[topic], records):
                writer.write(connection, int(received) * 10**9 + round(received % 1 * 1e9), data)
    done = replay(bag=path)
    assert (done.status, done.err) == (0, "")
    assert "teammates, by share of the time: limo1" in done.out
    assert (tmp_path / "out/limo2.tum").read_text() == (pair_results / "limo2.tum").read_text()
    assert lie_ekf("check", path, "--config", pair / "fleet.yaml").status == 0
    assert lie_ekf("init", path).status == 0


def test_the_summary_counts_rejections_by_source_and_reason(replay, edited_bag):
    def spoil(topic, message, seconds):
        if topic == "/limo1/imu" and 4.005 < seconds < 4.035:
            message.angular_velocity.x = np.nan
        if topic == CAMERA2 and 1 < seconds < 1.5:
            message.marker_ids = message.marker_ids + 700
        return [(topic, message)]

    out = replay(bag=edited_bag(spoil)).out
    assert re.search(r"/limo1/imu +[\d,]+ fused; not used: .*\b3 NaN or infinite", out)
    assert re.search(rf"{CAMERA2} .*not used: .*\d id not in the fleet file", out)
    assert re.search(r"warning: /limo1/imu: .*NaN.* s\]", out) and "resets: none" in out


def test_the_method_and_a_low_rate_are_overridden(replay, edited_fleet, tmp_path):
    fleet = edited_fleet(lambda d: d["robots"]["limo1"].update(output={"rate": 2}))
    assert replay("--method", "paper", fleet=fleet).status == 0
    assert "paper method" in (tmp_path / "out/report.html").read_text("utf-8")
    stamps = read_csv(tmp_path / "out/limo1.csv").stamps
    assert len(stamps) / (stamps[-1] - stamps[0]) >= 20


def refused(result, tmp_path, *words):
    assert result.status == 2 and not (tmp_path / "out").exists()
    assert result.err.count("lie-ekf: error:") == 1
    assert all(word in result.err for word in words), result.err


def test_a_missing_bag_or_fleet_file_is_refused(replay, tmp_path):
    refused(replay(bag=tmp_path / "nowhere"), tmp_path, "nowhere", "does not exist")
    refused(replay(fleet=tmp_path / "none.yaml"), tmp_path, "none.yaml")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"imu": {"topic": "/imu2"}},
            ["no topic /imu2", "Did you mean /limo2/imu?", "/limo1/odom"],
        ),
        ({"imu": {"topic": "/limo1/odom"}}, ["is a nav_msgs/Odometry", "takes sensor_msgs/Imu"]),
        ({"cameras": [{"topic": "/front"}], "initial_pose": {}}, [f"Did you mean {CAMERA2}?"]),
        ({"base_frame": "chassis"}, ["chassis", "/tf_static"]),
    ],
)
def test_a_wrong_topic_or_frame_is_refused(replay, edited_fleet, tmp_path, settings, words):
    fleet = edited_fleet(lambda d: d["robots"]["limo2"].update(settings))
    refused(replay(fleet=fleet), tmp_path, *words)


def test_a_bag_without_transforms_is_refused(replay, edited_bag, tmp_path):
    refused(replay(bag=edited_bag(without("/tf_static"))), tmp_path, "limo1/imu_link", "mount")


def test_a_robot_whose_detector_saw_nothing_is_said_to_be_never_localized(
    replay, edited_bag, tmp_path
):
    result = replay(bag=edited_bag(without(CAMERA2), empty=[CAMERA2]))
    assert result.status == 0 and "limo2: NEVER LOCALIZED" in result.out
    assert "silent throughout" in result.out and "limo2" in result.err
    assert (
        len(read_csv(tmp_path / "out/limo2.csv")) == 0 < len(read_csv(tmp_path / "out/limo1.csv"))
    )


def test_an_unrecorded_camera_is_an_error_unless_the_robot_can_start_without(
    replay, edited_bag, edited_fleet, tmp_path
):
    bag = edited_bag(without(CAMERA2))
    refused(replay(bag=bag), tmp_path, f"no topic {CAMERA2}")
    fleet = edited_fleet(lambda d: d["robots"]["limo2"].update(initial_pose={}))
    assert replay(bag=bag, fleet=fleet).status == 0


def test_a_replay_that_localizes_nobody_is_refused(replay, edited_fleet, tmp_path):
    def renumber(document):
        document["markers"] = {n + 500: marker for n, marker in document["markers"].items()}

    refused(replay(fleet=edited_fleet(renumber)), tmp_path, "no robot was ever localized", "id not")


def test_truth_from_a_topic_and_from_a_file_give_the_evaluations_figures(
    replay, edited_bag, pair, pair_results, tmp_path
):
    truth, types = read_tum(pair / "truth/limo1.tum"), typestore().types

    def add_truth(topic, message, _):
        yield topic, message
        if topic == "/limo1/odom":
            stamp = message.header.stamp.sec + message.header.stamp.nanosec / 1e9
            values = truth.poses_at(np.array([stamp]))[0]
            pose = types["geometry_msgs/msg/Pose"](
                types["geometry_msgs/msg/Point"](*values[:3]),
                types["geometry_msgs/msg/Quaternion"](*values[3:]),
            )
            header = replace(message.header, frame_id="mocap")
            yield "/mocap/limo1", types["geometry_msgs/msg/PoseStamped"](header, pose)

    file = shutil.copy(pair / "truth/limo2.tum", tmp_path / "second.txt")
    bag = edited_bag(add_truth)
    result = replay("--truth", "/mocap/{robot}", "--truth", f"limo2={file}", bag=bag)
    printed = re.findall(r"RMSE ([\d.]+) cm .* NEES ([\d.]+)", result.out)
    for robot, figures in zip(ROBOTS, printed, strict=True):
        errors = compare(
            read_csv(pair_results / f"{robot}.csv"), read_tum(pair / f"truth/{robot}.tum")
        )
        expected = 100 * errors.position_rmse, errors.mean_nees
        assert [float(x) for x in figures] == pytest.approx(expected, abs=0.011)
    assert "in the frame 'mocap'" in result.err
    assert len(read_tum(tmp_path / "out/limo1.truth.tum")) > 300


def test_truth_that_cannot_be_used_is_refused(replay, pair, tmp_path):
    other = shutil.copy(pair / "truth/limo2.tum", tmp_path / "whose.tum")
    refused(replay("--truth", "/vicon"), tmp_path, "/vicon is neither", "/limo1/imu")
    refused(replay("--truth", other), tmp_path, "say whose it is")
    refused(replay("--truth", "/limo1/imu"), tmp_path, "PoseStamped")
    refused(replay("--truth", f"limo1={pair / 'fleet.yaml'}"), tmp_path, "t x y z")


def test_results_never_replace_the_truth(replay, pair, tmp_path):
    out = shutil.copytree(pair / "truth", tmp_path / "out")
    assert "would replace the truth" in replay("--truth", out).err
    assert (out / "limo1.tum").read_bytes() == (pair / "truth/limo1.tum").read_bytes()


def test_a_long_truth_file_is_held_a_piece_at_a_time(tmp_path):
    (tmp_path / "a.tum").write_text("".join(f"{n} {n} 0 0 0 0 0 1\n" for n in range(50_000)))
    file = TruthFile(tmp_path / "a.tum")
    for start in (0.5, 100.5, 30_000.5, 49_000.5):
        held = file.around(start, start + 500)
        assert held.stamps[0] < start and held.stamps[-1] > start + 500 and len(held) < 5000


def test_the_estimates_bag_holds_the_rows_of_the_csv(pair_results):
    rows = read_csv(pair_results / "limo2.csv")
    with AnyReader([pair_results / "estimates.mcap"]) as reader:
        found = {}
        for connection, _, data in reader.messages():
            found.setdefault(connection.topic, []).append(
                reader.deserialize(data, connection.msgtype)
            )
    for topic in ("/limo2/lie_ekf/pose", "/limo2/lie_ekf/odometry"):
        np.testing.assert_allclose(
            [m.pose.pose.position.y for m in found[topic]], rows.poses[:, 1], atol=1e-7
        )
        np.testing.assert_allclose(found[topic][-1].pose.covariance, rows.covariances[-1].ravel())
    assert found["/limo2/lie_ekf/odometry"][-1].twist.twist.linear.x == pytest.approx(0.1, abs=0.02)
    last = [
        m.transforms[0] for m in found["/tf"] if m.transforms[0].child_frame_id == "limo2/estimate"
    ][-1]
    assert last.header.frame_id == "map"
    assert last.transform.translation.x == pytest.approx(rows.poses[-1, 0], abs=1e-7)


def test_a_robot_that_runs_other_software_leads_and_gets_no_files(replay, tmp_path):
    scenario = replace(SCENARIOS["foreign_leader"], robots=2, duration=3.0)
    write_recording(Simulation(scenario, seed=1), tmp_path, storage="sqlite3")
    assert replay(bag=tmp_path / "bag", fleet=tmp_path / "fleet.yaml").status == 0
    assert {file.stem for file in (tmp_path / "out").iterdir()} == {"limo2", "report"}


def test_the_detector_runs_on_a_bags_images(replay, edited_bag, edited_fleet, tmp_path):
    import cv2

    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    picture = np.full((480, 640), 255, np.uint8)
    picture[170:310, 250:390] = draw(
        cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_5X5_50), 7, 140
    )
    png = cv2.imencode(".png", picture)[1].ravel()

    def film(topic, message, seconds):
        if seconds < 2.5:
            yield topic, message
        if seconds < 2.5 and topic == CAMERA2:
            data = png[:9] if 1 < seconds < 1.2 else png
            image = typestore().types["sensor_msgs/msg/CompressedImage"](
                message.header, "png", data
            )
            yield "/image/compressed", image

    def look_at_the_wall(document):
        camera = {"topic": "/found", "image_topic": "/image/compressed", "focal_px": 700}
        camera |= {"dictionary": "DICT_5X5_50", "mount": {"rpy": [-1.5708, 0, -1.5708]}}
        document["robots"] = {"limo2": {"cameras": [camera]}}
        document["markers"] = {7: {"size": 0.2, "xyz": [5, 2, 0], "rpy": [1.5708, 0, -1.5708]}}

    result = replay(bag=edited_bag(film), fleet=edited_fleet(look_at_the_wall))
    # 0.2 m spans 140 px at a focal length of 700 px from 1 m.
    position = read_csv(tmp_path / "out/limo2.csv").poses[-1, :3]
    np.testing.assert_allclose(position, [4, 2, 0], atol=0.03)
    assert "messages skipped: a compressed image" in result.out
