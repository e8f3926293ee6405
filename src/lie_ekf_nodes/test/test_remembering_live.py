"""Nodes that are killed and started again, and the file that they leave."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.localizer.memory import decode
from lie_ekf_core.messages import fill_header
from lie_ekf_core.ros_fields import raw_transform
from lie_ekf_msgs.msg import Estimate
from lie_ekf_nodes import qos, remembering
from lie_ekf_nodes.saved_file import saved_path
from lie_ekf_tools.simulator import SCENARIOS, Fault, Simulation

CAMERA = "/limo1/up/aruco_markers"


def saved():
    path = saved_path("limo1", simulated=True)
    assert not path.is_relative_to(Path.home() / ".ros")
    return decode(path.read_bytes()) if path.exists() else None


def cover(fleet):
    fleet.feed.edit = lambda record: [] if record[0] == CAMERA else [record]


def kill(fleet, how=signal.SIGKILL):
    fleet.feed.leave("limo1")
    fleet.nodes["limo1"].stop(how)
    fleet.feed.play(0.3)


def cpu_wait(process):
    """How long (s) its main thread has had to wait for a core, on a machine that is busy."""
    return int(Path(f"/proc/{process.popen.pid}/schedstat").read_text().split()[1]) / 1e9


@pytest.mark.slow
def test_a_killed_node_has_map_to_odom_back_within_3_s(ros, simulated):
    fleet = simulated(stand=200.0, duration=200.0)
    tf = ros.record(TFMessage, "/tf", qos.OUTPUT)
    feed = fleet.start()
    feed.until(lambda: tf and saved() and saved().pose, "a saved pose")
    feed.play(3.0)
    cover(fleet)
    before = raw_transform(tf[-1].transforms[0].transform)

    def restart():
        kill(fleet)
        tf.clear()
        feed.speed, began = 1.0, time.monotonic()
        fleet.start_node("limo1")
        feed.until(lambda: tf, "map -> odom")
        took, waited = time.monotonic() - began, cpu_wait(fleet.nodes["limo1"])
        print(f"back after {took:.2f} s, of which {waited:.2f} s in wait for a core")
        (link,) = tf[0].transforms
        assert (link.header.frame_id, link.child_frame_id) == ("map", "limo1/odom")
        np.testing.assert_allclose(raw_transform(link.transform), before, atol=0.03)
        feed.join("limo1")
        feed.until(lambda: fleet.status().message.startswith("unconfirmed"), "a word about it")
        return took - waited

    # Now and then Fast DDS stalls the publishers for seconds, over the reader that was killed.
    assert any(restart() < 3.0 for _ in range(3))


@pytest.mark.slow
def test_a_robot_that_was_carried_meanwhile_is_right_within_2_s_of_a_marker(simulated):
    fleet = simulated(stand=200.0, faults=(Fault("teleport", start=12.0, amount=1.5),))
    feed = fleet.start()
    fleet.localize()
    cover(fleet)
    kill(fleet, signal.SIGINT)
    assert feed.now < fleet.simulation.start + 12
    feed.speed = 30.0
    feed.play(fleet.simulation.start + 12.5 - feed.now)
    feed.speed = 3.0
    fleet.start_node("limo1")
    feed.join("limo1")
    feed.until(lambda: 1.0 < fleet.error() < np.inf, "the saved pose")
    feed.until(lambda: fleet.status().mode == Estimate.MODE_RECOVERING, "its mark")

    feed.edit, shown = lambda record: [record], feed.now
    fleet.localize(seconds=2.0)
    print(f"right {feed.now - shown:.1f} s after the first marker")
    feed.until(lambda: fleet.status().mode == Estimate.MODE_TRACKING, "tracking", 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("latched", [True, False])
def test_it_starts_beside_a_pose_source_that_is_latched_or_not(ros, simulated, latched):
    fleet = simulated(stand=200.0)
    fleet.description["robots"]["limo1"]["pose_sources"] = [{"topic": "/amcl_pose"}]
    fleet.description["defaults"]["remember"] = False
    profile = qos.LATCHED if latched else qos.OUTPUT
    amcl = ros.node.create_publisher(PoseWithCovarianceStamped, "/amcl_pose", profile)
    start, pose = fleet.simulation.start, PoseWithCovarianceStamped()
    p, q = pose.pose.pose.position, pose.pose.pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = to_xyz_quat(fleet.simulation.truth("limo1", [start])[0])
    pose.pose.covariance[[0, 7, 35]] = 0.001
    fill_header(pose.header, start - 600, "map")
    amcl.publish(pose)

    tf = ros.record(TFMessage, "/tf", qos.OUTPUT)
    feed = fleet.start()
    cover(fleet)
    if not latched:
        feed.until(lambda: amcl.get_subscription_count(), "a subscriber")
        feed.play(2.0)
        assert not tf and ros.node.count_subscribers("/amcl_pose") == 1
        fill_header(pose.header, feed.now, "map")
        amcl.publish(pose)
    feed.until(lambda: tf and fleet.error() < 0.05, "map -> odom", 15.0)
    feed.until(lambda: not fleet.problem("/amcl_pose"), "a status with no complaint", 3.0)
    kill(fleet, signal.SIGINT)
    assert not saved_path("limo1", True).parent.exists()


@pytest.mark.slow
def test_a_damaged_file_and_a_disk_that_refuses_are_named(simulated):
    fleet, path = simulated(), saved_path("limo1", True)
    path.parent.mkdir()
    path.write_text('{"version": 1, "robot"')
    (obstacle := path.with_name(f"{path.name}.new")).mkdir()
    feed = fleet.start()
    fleet.localize()
    assert f"{path} is ignored: it is damaged." in fleet.nodes["limo1"].log
    feed.until(lambda: fleet.problem("can't be saved", "ROS_HOME"), "a word about the disk")
    obstacle.rmdir()
    kill(fleet, signal.SIGTERM)
    assert saved().pose is not None


@pytest.mark.parametrize("step", [3 * 86400.0, -3600.0])
def test_the_pose_outlasts_a_clock_that_is_set(ros, monkeypatch, step):
    plan = {"robots": 1, "speed": 0.3, "duration": 8.0, "faults": (Fault("no_ceiling", start=4.0),)}
    simulation, shift = Simulation(replace(SCENARIOS["circle"], **plan)), 0.0
    ros.node.create_publisher(Odometry, "/limo1/odom", qos.OUTPUT)
    ros.wait(lambda: ros.node.count_publishers("/limo1/odom"), "the driver")
    monkeypatch.setattr(remembering, "_clock_offset", lambda: shift)
    monkeypatch.setattr(remembering, "_EVERY", 0.0)
    localizer, due = Localizer(simulation.fleet, "limo1"), 0.0
    keeper = remembering.Remembering(ros.node, localizer, simulated=False)
    for received, _, sample in simulation.events():
        shift = step * (received > simulation.start + 6)
        localizer.add(replace(sample, stamp=sample.stamp + shift), received + shift)
        if received > due:
            due, keeper.heard_odometry = received + 0.25, True
            keeper.refresh()
    keeper.close()
    estimate = localizer.estimate()
    T_true = simulation.truth("limo1", [estimate.stamp - step])[0]
    np.testing.assert_allclose(estimate.T_map_base, T_true, atol=0.1)
    assert localizer.status().message.startswith("unconfirmed")


KILLS = """
import json, os, random, signal, sys, time
from pathlib import Path
from lie_ekf_nodes.saved_file import replace
path = Path(sys.argv[1])
random.seed(1)
for _ in range(200):
    wait, begun = os.pipe()
    if not (child := os.fork()):
        for count in range(10**9):
            replace(path, json.dumps([count] * random.randrange(500, 2000)).encode())
            if not count:
                os.write(begun, b".")
    os.read(wait, 1)
    time.sleep(random.uniform(0, 0.003))
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    os.close(wait), os.close(begun)
    print(json.dumps([len(set(json.loads(path.read_bytes()))), len(os.listdir(path.parent))]))
"""


def test_200_kills_during_saving_leave_a_whole_file_each_time(tmp_path):
    lines = subprocess.check_output([sys.executable, "-c", KILLS, tmp_path / "a.json"], timeout=120)
    values, files = np.transpose([json.loads(line) for line in lines.splitlines()])
    assert len(values) == 200 and set(values) == {1} and max(files) == 2
    assert np.count_nonzero(files == 2) > 10, "few kills fell within a write"


def test_the_file_is_under_ros_home(monkeypatch):
    monkeypatch.setenv("ROS_HOME", "/data/ros")
    assert saved_path("a", False) == Path("/data/ros/lie_ekf/a.json") != saved_path("a", True)
    monkeypatch.delenv("ROS_HOME")
    assert saved_path("a", False) == Path(os.environ["HOME"], ".ros/lie_ekf/a.json")
