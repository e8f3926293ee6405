"""The localizer node at work: its outputs, its commands, and how it starts and ends."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger

from lie_ekf_core.messages import input_topics
from lie_ekf_harness.harness import trajectory_of
from lie_ekf_msgs.msg import Estimate
from lie_ekf_nodes import qos
from lie_ekf_tools import cli
from lie_ekf_tools.evaluation import compare, read_csv
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording

CAMERA = "/limo1/up/aruco_markers"


@pytest.mark.slow
def test_a_bag_played_live_agrees_with_replay(ros, tmp_path):
    simulation = Simulation(replace(SCENARIOS["circle"], duration=16.0, speed=0.2))
    write_recording(simulation, tmp_path)
    bag, fleet, robots = tmp_path / "bag", tmp_path / "fleet.yaml", simulation.fleet.robots
    poses = {n: ros.record(PoseWithCovarianceStamped, f"/{n}/lie_ekf/pose") for n in robots}
    nodes = [ros.start("localizer", robot=n, fleet=fleet, use_sim_time=True) for n in robots]
    inputs = [topic for robot in robots.values() for topic in input_topics(robot)]
    player = ros.start("play", bag=bag, wait_for=inputs)
    ros.wait(lambda: not player.running, "the end of the bag", timeout=180)
    assert [process.stop() for process in (player, *nodes)] == [0] * 4
    for name, node in zip(robots, nodes, strict=True):
        assert f"Teammates: {', '.join(other for other in robots if other != name)}." in node.log

    assert cli.main(["replay", str(bag), "--config", str(fleet), "--out", str(tmp_path / "o")]) == 0
    for name in robots:
        difference = compare(trajectory_of(poses[name]), read_csv(tmp_path / f"o/{name}.csv"))
        print(f"{name}: {1000 * difference.position_rmse:.1f} mm RMS over {len(difference)} poses")
        assert len(difference) > 20 * 10
        assert difference.position_rmse < 0.01


def test_outputs_and_diagnostics(ros, simulated):
    fleet = simulated()
    fleet.description["defaults"]["output"]["rate"] = 25
    odometry = ros.record(Odometry, "/limo1/lie_ekf/odometry", qos.OUTPUT)
    diagnostics = ros.record(DiagnosticArray, "/diagnostics", qos.OUTPUT)
    feed = fleet.start(method="paper")
    fleet.localize()
    feed.play(4.0)
    feed.until(lambda: odometry and diagnostics, "odometry and diagnostics")

    assert np.median(np.diff(trajectory_of(odometry).stamps)) == pytest.approx(1 / 25, abs=0.005)
    pose = fleet.poses["limo1"][-5]
    twin = next(message for message in odometry if message.header == pose.header)
    assert (twin.header.frame_id, twin.child_frame_id) == ("map", "limo1/base_link")
    assert twin.pose == pose.pose
    assert np.linalg.eigvalsh(pose.pose.covariance.reshape(6, 6)).min() > 0
    assert twin.twist.twist.linear.x == pytest.approx(0.3, abs=0.05)
    assert twin.twist.twist.angular.z == pytest.approx(0.3 / 0.9, abs=0.05)

    status = fleet.status()
    assert (status.mode, status.role) == (Estimate.MODE_TRACKING, Estimate.ROLE_LEADER)
    assert status.method == "paper"
    assert [sighting.marker for sighting in status.sightings] == [25]
    entries = {
        entry.name.removeprefix("limo1/lie_ekf: "): entry for entry in diagnostics[-1].status
    }
    assert set(entries) == {"localizer", "/limo1/imu", "/limo1/odom", CAMERA}
    assert {entry.level for entry in entries.values()} == {DiagnosticStatus.OK}
    assert int({item.key: item.value for item in entries[CAMERA].values}["fused"]) > 20


@pytest.mark.slow
def test_initialpose_and_reset(ros, simulated):
    fleet = simulated()
    topics = ("/initialpose", "/limo1/initialpose")
    rviz, own = (ros.node.create_publisher(PoseWithCovarianceStamped, t, 1) for t in topics)
    reset = ros.node.create_client(Trigger, "/limo1/lie_ekf/reset")
    feed = fleet.start()
    fleet.localize()
    feed.edit = lambda record: [] if record[0] == CAMERA else [record]
    ros.wait(lambda: rviz.get_subscription_count() and own.get_subscription_count(), "subscribers")

    def at(x, y):
        position = fleet.poses["limo1"][-1].pose.pose.position
        return np.hypot(position.x - x, position.y - y) < 0.3

    message = PoseWithCovarianceStamped()
    message.pose.covariance[[0, 7, 35]] = 0.25, 0.25, 0.07  # As RViz fills it in.
    for publisher, x in ((rviz, 5.0), (own, 8.0)):
        message.header.frame_id, message.pose.pose.position.x = "map", x
        publisher.publish(message)
        feed.until(lambda x=x: at(x, 0), "the pose that was given")
        assert fleet.poses["limo1"][-1].pose.covariance[0] == pytest.approx(0.25, rel=0.1)

    for count, (frame, x) in enumerate((("odom", 20.0), ("map", float("nan"))), 1):
        message.header.frame_id, message.pose.pose.position.x = frame, x
        own.publish(message)
        ros.wait(lambda n=count: fleet.nodes["limo1"].log.count("ignored") == n, "a refusal")
    feed.play(0.2)
    assert at(8, 0)

    ros.wait(reset.service_is_ready, "the reset service")
    answer = reset.call_async(Trigger.Request())
    assert ros.wait(answer.result, "its answer").success
    feed.until(lambda: fleet.status().mode == Estimate.MODE_STARTING, "a new start")
    feed.edit = lambda record: [record]
    fleet.localize(seconds=5)
    assert "reset_requested" in fleet.status().reset_reasons


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly(simulated, how):
    fleet = simulated()
    feed = fleet.start()
    fleet.localize()
    feed.leave("limo1")
    feed.play(0.1)
    assert fleet.nodes["limo1"].stop(how) == 0


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"fleet": ""}, "parameter 'fleet'"),
        ({"fleet": "absent.yaml"}, "absent.yaml"),
        ({"robot": "limo9"}, "no robot 'limo9'; it has limo1, other"),
        ({"robot": "other"}, "runs other software"),
        ({"method": "best"}, "default or paper, not 'best'"),
        ({"method": 1}, "must be of type str"),
    ],
)
def test_a_bad_parameter_gives_one_message(ros, tmp_path, parameters, words):
    fleet = tmp_path / "a fleet.yaml"
    fleet.write_text("markers: {}\nrobots: {limo1: {}, other: {pose_topic: /other/pose}}")
    node = ros.start("localizer", **{"robot": "limo1", "fleet": fleet, **parameters})
    ros.wait(lambda: not node.running, "its exit")
    assert node.stop() == 2
    (line,) = node.log.splitlines()
    assert words in line


def test_it_loads_nothing_heavy_and_starts_no_blas_threads():
    code = (
        "import os, sys, lie_ekf_nodes, numpy; print(len(os.listdir('/proc/self/task')));"
        "import lie_ekf_nodes.localizer; print(*sys.modules)"
    )
    unset = [f"--unset={name}_NUM_THREADS" for name in ("OPENBLAS", "OMP")]
    threads, *modules = subprocess.check_output(["env", *unset, sys.executable, "-c", code]).split()
    assert threads == b"1"
    assert not {b"scipy", b"cv2", b"matplotlib", b"rosbags", b"lie_ekf_tools"} & set(modules)
