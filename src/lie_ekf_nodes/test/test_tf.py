"""TF by REP-105: the tree gives the estimate, and no frame gets a second parent."""

import signal
import sys

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat
from lie_ekf_core.messages import fill_header
from lie_ekf_core.ros_fields import raw_pose, raw_transform
from lie_ekf_nodes import qos

pytestmark = pytest.mark.slow

BASE, ODOM, FOOTPRINT = "limo1/base_link", "limo1/odom", "limo1/base_footprint"
T_FOOTPRINT_BASE = from_xyz_rpy((0.05, 0, 0.15), (0, 0, 0.2))


def seconds(message):
    return message.header.stamp.sec + message.header.stamp.nanosec * 1e-9


class Tree:
    """Plays a robot's other TF publishers, and listens to the localizer's."""

    def __init__(self, ros, fleet, topic="/tf"):
        self._fleet = fleet
        self._messages = ros.record(TFMessage, topic, qos.OUTPUT)
        self._moving = ros.node.create_publisher(TFMessage, topic, 100)
        self._static = ros.node.create_publisher(TFMessage, "/tf_static", qos.STATIC)
        self.on_odometry = lambda stamp, T_odom_base: None
        self.T_odom_base = {}

    def edit(self, record):
        if record[0] == "/limo1/odom":
            stamp, T = seconds(record[1]), from_xyz_quat(raw_pose(record[1].pose.pose))
            self.T_odom_base[stamp] = T
            self.on_odometry(stamp, T)
        return [record]

    def send(self, parent, child, T, stamp=None):
        item = TransformStamped(child_frame_id=child)
        fill_header(item.header, stamp or 0.0, parent)
        p, q = item.transform.translation, item.transform.rotation
        p.x, p.y, p.z, q.x, q.y, q.z, q.w = to_xyz_quat(T)
        (self._moving if stamp else self._static).publish(TFMessage(transforms=[item]))

    def heard(self, parent="map"):
        """What hangs under a frame."""
        items = [item for message in self._messages for item in message.transforms]
        return [item for item in items if item.header.frame_id == parent]

    def forget(self):
        self._messages.clear()

    def assert_gives_truth(self, child, T_child_base):
        """Compose the next broadcasts with the rest of the tree at that time."""
        self._fleet.feed.until(self.heard, "a broadcast")
        self._fleet.feed.play(3.0)
        last = self.heard()[-1]
        assert {item.child_frame_id for item in self.heard()} == {child}
        stamp = max(self.T_odom_base)
        T = from_xyz_quat(raw_transform(last.transform)) @ T_child_base(stamp)
        T_true = self._fleet.simulation.truth("limo1", [stamp])[0]
        np.testing.assert_allclose(T, T_true, atol=0.05)
        return seconds(last) - stamp


@pytest.fixture
def robot(ros, simulated):
    def start(tf, topic="/tf", twin=False, odom_tf=False, prefix=()):
        fleet = simulated()
        fleet.description["defaults"]["output"].update(tf=tf, odom_tf=odom_tf)
        if twin:
            fleet.description["robots"]["limo2"] = {"base_frame": BASE}
        tree = Tree(ros, fleet, topic)
        fleet.start(remaps={"/tf": topic}, prefix=prefix).edit = tree.edit
        return fleet, tree

    return start


def test_map_to_odom_over_a_stock_driver(ros, robot):
    fleet, tree = robot("map_to_odom")
    tree.on_odometry = lambda stamp, T: tree.send(ODOM, BASE, T, stamp)
    ahead = tree.assert_gives_truth(ODOM, tree.T_odom_base.get)
    assert ahead > 0, "a look-up at the newest odometry would have to wait"
    fleet.feed.until(lambda: ros.node.count_subscribers("/tf") == 1, "the end of its survey")
    tree.assert_gives_truth(ODOM, tree.T_odom_base.get)


# Stopping the whole process would stop DDS too, which then loses the backlog.
STALLING = """
import os, runpy, signal, sys, time
_, flag, *sys.argv = sys.argv
def stall(*_):
    while os.path.exists(flag):
        time.sleep(0.01)
signal.signal(signal.SIGUSR1, stall)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_map_to_odom_holds_still_through_a_stall(robot, tmp_path):
    (flag := tmp_path / "stalled").touch()
    fleet, tree = robot("map_to_odom", prefix=[sys.executable, "-c", STALLING, str(flag)])
    fleet.localize()
    fleet.feed.until(tree.heard, "a broadcast")
    fleet.feed.play(2.0)
    tree.forget()
    fleet.feed.leave("limo1")
    fleet.nodes["limo1"].popen.send_signal(signal.SIGUSR1)
    fleet.feed.play(0.8)
    assert len(tree.heard()) < 4
    flag.unlink()
    fleet.feed.join("limo1")
    fleet.feed.play(1.0)
    poses = np.array([raw_transform(item.transform) for item in tree.heard()])
    assert len(poses) > 12 and abs(np.diff(poses, axis=0)).max() < 0.02


@pytest.mark.parametrize("tf", ["map_to_odom", "none"])
def test_it_broadcasts_its_own_odom(ros, robot, tf):
    fleet, tree = robot(tf, odom_tf=True)
    odometry = ros.record(Odometry, "/limo1/lie_ekf/odom")
    tree.send(FOOTPRINT, BASE, T_FOOTPRINT_BASE)
    fleet.feed.until(lambda: tree.heard(ODOM), "odom")
    fleet.localize()
    fleet.feed.play(2.0)
    link, message = tree.heard(ODOM)[-1], odometry[-1]
    assert (link.child_frame_id, message.header.frame_id) == (FOOTPRINT, ODOM)
    assert abs(link.transform.translation.z) < 1e-9 and seconds(link) == seconds(message)
    T_odom_base = from_xyz_quat(raw_transform(link.transform)) @ T_FOOTPRINT_BASE
    np.testing.assert_allclose(T_odom_base, from_xyz_quat(raw_pose(message.pose.pose)), atol=1e-9)
    assert message.twist.twist.linear.x == pytest.approx(0.3, abs=0.04)
    if tf == "none":
        assert not tree.heard()
    else:
        T = from_xyz_quat(raw_transform(tree.heard()[-1].transform)) @ T_odom_base
        np.testing.assert_allclose(
            T, fleet.simulation.truth("limo1", [seconds(link)])[0], atol=0.05
        )
    assert not fleet.problem("/tf")


def test_its_own_odom_yields_to_a_drivers(robot):
    fleet, tree = robot("map_to_odom", odom_tf=True)
    tree.on_odometry = lambda stamp, T: tree.send(ODOM, BASE, T, stamp)
    tree.assert_gives_truth(ODOM, tree.T_odom_base.get)
    assert fleet.problem(f"another node broadcasts {ODOM} -> {BASE}")
    assert all(seconds(link) in tree.T_odom_base for link in tree.heard(ODOM))


def test_map_to_odom_over_another_filter_and_a_footprint(robot):
    _, tree = robot("map_to_odom")
    T_fused_wheels = from_xyz_rpy((3, -2, 0), (0, 0, 1))
    tree.send(FOOTPRINT, BASE, T_FOOTPRINT_BASE)
    tree.on_odometry = lambda stamp, T: tree.send(
        ODOM, FOOTPRINT, T_fused_wheels @ T @ np.linalg.inv(T_FOOTPRINT_BASE), stamp
    )
    tree.assert_gives_truth(ODOM, lambda stamp: T_fused_wheels @ tree.T_odom_base[stamp])


def test_it_yields_while_another_node_is_the_parent_of_odom(robot):
    fleet, tree = robot("map_to_odom")
    tree.on_odometry = lambda stamp, T: tree.send("other_map", ODOM, np.eye(4), stamp)
    fleet.localize()
    fleet.feed.until(lambda: fleet.problem(f"other_map -> {ODOM}"), "a word about it")
    fleet.feed.play(2.0)
    assert not tree.heard()
    tree.on_odometry = lambda stamp, T: None
    tree.assert_gives_truth(ODOM, tree.T_odom_base.get)


def test_map_to_base_until_a_driver_claims_the_base(ros, robot):
    fleet, tree = robot("map_to_base")
    tree.send(FOOTPRINT, BASE, T_FOOTPRINT_BASE)
    tree.assert_gives_truth(FOOTPRINT, lambda stamp: T_FOOTPRINT_BASE)

    driver = Tree(ros, fleet)
    tree.on_odometry = lambda stamp, T: driver.send(ODOM, FOOTPRINT, T, stamp)
    fleet.feed.until(lambda: fleet.problem(f"{ODOM} -> {FOOTPRINT}"), "a word about the driver")
    fleet.feed.play(0.5)
    tree.forget()
    fleet.feed.play(1.0)
    assert not tree.heard()


def test_none_leaves_tf_alone(ros, robot):
    fleet, _ = robot("none")
    fleet.localize()
    assert (ros.node.count_publishers("/tf"), ros.node.count_subscribers("/tf")) == (1, 1)


def test_robots_with_the_same_frames_do_not_share_a_tree(ros, robot):
    fleet, _ = robot("map_to_odom", twin=True)
    fleet.localize()
    assert fleet.problem("limo1 and limo2", "/limo1/tf")
    assert ros.node.count_publishers("/tf") == 1


def test_robots_with_the_same_frames_each_have_a_tree(robot):
    _, tree = robot("map_to_odom", topic="/limo1/tf", twin=True)
    tree.assert_gives_truth(ODOM, tree.T_odom_base.get)
