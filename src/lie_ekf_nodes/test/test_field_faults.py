"""What goes wrong in the field, where it concerns ROS: QoS, types, clocks, messages, restarts."""

import math
import os
import signal

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from tf2_msgs.msg import TFMessage

from lie_ekf_harness.feed import advertise, encode
from lie_ekf_harness.harness import trajectory_of
from lie_ekf_msgs.msg import Estimate
from lie_ekf_nodes import qos
from lie_ekf_tools.bags import typestore

pytestmark = pytest.mark.slow

IMU, WHEELS, CAMERA = "/limo1/imu", "/limo1/odom", "/limo1/up/aruco_markers"


def verdicts(source):
    return dict(zip(source.reasons, source.counts, strict=True))


def test_best_effort_publishers_are_received(ros, simulated):
    fleet = simulated()
    del fleet.types["/tf_static"]
    feed = fleet.start(profile=qos.SENSOR)
    feed.publishers["/tf_static"] = ros.node.create_publisher(TFMessage, "/tf_static", qos.SENSOR)
    mounts = next(fleet.records())
    feed.edit = lambda record: [mounts, record] if record[0] == CAMERA else [record]
    fleet.localize()
    feed.until(lambda: all("fused" in s.reasons for s in fleet.status().sources), "every source")


def test_types_are_taken_from_the_publishers_which_may_change(ros, simulated):
    fleet = simulated()
    fleet.types[WHEELS] = "geometry_msgs/msg/TwistStamped"
    feed = fleet.start()
    types = typestore().types

    def as_twist(record):
        topic, message, received = record
        if topic == WHEELS:
            message.header.frame_id = message.child_frame_id
            message = types[fleet.types[WHEELS]](message.header, message.twist.twist)
        elif topic == CAMERA and fleet.types[CAMERA].startswith("aruco_opencv"):
            marker = types["aruco_opencv_msgs/msg/MarkerPose"]
            markers = list(map(marker, message.marker_ids, message.poses))
            message = types[fleet.types[CAMERA]](message.header, markers, [])
        return [(topic, message, received)]

    feed.edit = as_twist
    fleet.localize()
    feed.until(lambda: all("fused" in s.reasons for s in fleet.status().sources), "every source")

    ros.node.destroy_publisher(feed.publishers[CAMERA])
    fleet.types[CAMERA] = "aruco_opencv_msgs/msg/ArucoDetection"
    feed.publishers.update(advertise(ros.node, {CAMERA: fleet.types[CAMERA]}))
    before = verdicts(fleet.source(CAMERA))["fused"]
    feed.until(lambda: verdicts(fleet.source(CAMERA))["fused"] > before + 15, "the new detector")


def test_silent_and_unreadable_topics_are_named_once(ros, simulated, tmp_path):
    fleet = simulated()
    wrong, unknown, silent = "/limo1/wrong", "/limo1/unknown", "/limo1/silent"
    fleet.description["robots"]["limo1"]["cameras"] += [
        {"topic": t} for t in (wrong, unknown, silent)
    ]
    fleet.types |= {wrong: "sensor_msgs/msg/Image", unknown: "aruco_msgs/msg/MarkerArray"}
    (tmp_path / "aruco_msgs.py").write_text("raise ImportError('hidden from the node')")
    diagnostics = ros.record(DiagnosticArray, "/diagnostics")
    path = f"PYTHONPATH={tmp_path}:{os.environ.get('PYTHONPATH', '')}"
    feed = fleet.start(connect=False, prefix=["env", path])
    fleet.localize()

    expected = {
        wrong: "it carries sensor_msgs/msg/Image, but must carry",
        unknown: "install aruco_msgs",
        silent: "nothing has been received",
    }
    feed.until(lambda: all(fleet.problem(*item) for item in expected.items()), "three problems")
    diagnostics.clear()
    feed.until(lambda: len(diagnostics) > 3, "diagnostics")
    entries = {entry.name: entry for entry in diagnostics[-1].status}
    assert entries["limo1/lie_ekf: localizer"].level == DiagnosticStatus.ERROR
    for topic, words in expected.items():
        entry = entries[f"limo1/lie_ekf: {topic}"]
        assert entry.level != DiagnosticStatus.OK
        assert words in entry.message
        lines = fleet.nodes["limo1"].log.splitlines()
        assert sum(topic in line and words in line for line in lines) == 1


def test_a_clock_that_starts_late_and_then_loops(ros, simulated):
    fleet = simulated()
    feed = fleet.start()
    feed.clock_on = False
    feed.play(2.0)
    ros.wait(lambda: fleet.problem("/clock", "use_sim_time"), "a word about /clock")
    feed.clock_on = True
    fleet.localize(seconds=5)
    feed.play(5.0)
    feed.until(lambda: not fleet.problem("/clock"), "the end of that word")
    assert fleet.error() < 0.05

    feed.restart(fleet.records())
    fleet.localize(seconds=4)
    feed.until(lambda: "reset_time_jump" in fleet.status().reset_reasons, "a named restart")
    assert np.sum(np.diff(trajectory_of(fleet.poses["limo1"]).stamps) <= 0) == 1


def test_all_input_stops_for_ten_seconds(simulated):
    fleet = simulated()
    feed = fleet.start()
    fleet.localize()
    feed.play(3.0)
    before = len(fleet.poses["limo1"])
    feed.edit = lambda record: []
    feed.play(10.0)
    assert fleet.problem(IMU, "silent")
    feed.edit = lambda record: [record]
    fleet.localize(seconds=3)
    variances = trajectory_of(fleet.poses["limo1"][before - 1 :]).covariances[:, 0, 0]
    assert variances.max() > 100 * variances[0]


def test_bad_messages_do_not_kill_it(ros, simulated):
    fleet = simulated()
    feed = fleet.start()
    fleet.localize()
    rng = np.random.default_rng(1)
    mounts = next(fleet.records())[1]

    def spoil(record):
        topic, message, received = record
        good = encode(message)
        kind = rng.integers(8 if topic == CAMERA else 60)
        if kind == 0:
            return [(topic, good[: len(good) // 2], received), ("/tf_static", good[:14], received)]
        if kind == 1:
            message.header.stamp.sec = int(rng.choice([0, -5, 2**31 - 1]))
        elif kind == 2:
            message.header.frame_id = "nowhere %s {} \N{SNOWMAN}"
        elif kind == 3 and topic == IMU:
            message.angular_velocity.x = math.nan
        elif kind == 3 and topic == WHEELS:
            message.twist.twist.linear.x = message.pose.pose.position.y = math.inf
        elif kind == 3:
            message.marker_ids = np.array([25, 2**62, -1])
        elif kind == 4 and topic == CAMERA:
            rotation = message.poses[0].orientation
            rotation.x = rotation.y = rotation.z = rotation.w = 0.0
        elif kind == 5:
            mounts.transforms[0].transform.translation.x = math.nan
            return [record, record, ("/tf_static", mounts, received)]
        return [record]

    feed.edit = spoil
    feed.play(6.0)
    assert fleet.error() < 0.05
    assert np.isfinite(trajectory_of(fleet.poses["limo1"]).covariances).all()
    assert {"not_finite", "repeated", "bad_stamp"} <= set(fleet.source(IMU).reasons)
    assert "bad_quaternion" in fleet.source(CAMERA).reasons
    assert len(fleet.nodes["limo1"].log.split("[limo1.localizer]")) < 40, "the log is flooded"


def test_a_leader_killed_and_restarted(ros, simulated):
    fleet = simulated(robots=3)
    feed = fleet.start()
    fleet.localize()

    def listeners(topic):
        return [ros.node.count_subscribers(f"/{name}/lie_ekf/{topic}") for name in fleet.names]

    feed.until(
        lambda: (listeners("records"), listeners("estimate")) == ([2, 2, 2], [0, 0, 0]),
        "each to hear its teammates' records, and so no estimates",
    )

    feed.play(2.0)
    feed.leave("limo1")
    fleet.nodes["limo1"].stop(signal.SIGKILL)
    variance = fleet.poses["limo2"][-1].pose.covariance[35]
    feed.until(lambda: fleet.status("limo2").mode == Estimate.MODE_DEAD_RECKONING, "it alone")
    feed.until(lambda: fleet.problem("/limo1/lie_ekf/estimate", name="limo2"), "a named neighbour")
    assert fleet.poses["limo2"][-1].pose.covariance[35] > variance
    assert fleet.error("limo2") < 0.2

    heard = fleet.source("/limo1/lie_ekf/estimate", "limo2").received
    fleet.start_node("limo1")
    feed.join("limo1")
    feed.until(lambda: fleet.source("/limo1/lie_ekf/estimate", "limo2").received > heard, "it")
    feed.play(3.0)
    assert max(map(fleet.error, fleet.names)) < 0.05
    assert [fleet.status(name).mode for name in fleet.names] == [Estimate.MODE_TRACKING] * 3
    assert [list(fleet.status(name).problems) for name in fleet.names] == [[]] * 3


def test_a_second_robot_with_its_name_is_named(ros, simulated):
    fleet = simulated()
    feed = fleet.start()
    twin = ros.start(
        "localizer",
        remaps={"__node": "twin", "/limo1/lie_ekf/status": "/twin/status"},
        robot="limo1",
        fleet=fleet.path,
        use_sim_time=True,
    )
    ros.wait(lambda: "Localizing" in twin.log, "the twin")
    feed.until(lambda: fleet.problem("limo1", "name"), "a word about the twin")
