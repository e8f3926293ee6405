"""Live localizers find their teammates, and get along with robots that have none."""

import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.serialization import serialize_message

from lie_ekf_msgs.msg import Estimate, TeamRecords
from lie_ekf_nodes import qos


def team(fleet, name):
    sources = fleet.status(name).sources
    return {
        s.name.split("/")[1] for s in sources if (s.kind, s.last_reason) == ("teammate", "fused")
    }


@pytest.mark.slow
def test_a_robot_with_no_camera_gets_its_pose_from_being_seen(ros, simulated):
    fleet = simulated(robots=2, leaders=("limo2",))
    assert not fleet.description["robots"]["limo1"]["cameras"]
    diagnostics = ros.record(DiagnosticArray, "/diagnostics", qos.OUTPUT)
    feed = fleet.start()
    fleet.localize()
    feed.until(lambda: (team(fleet, "limo1"), team(fleet, "limo2")) == ({"limo2"}, {"limo1"}), "it")
    feed.play(1.0)
    before = fleet.source("/limo2/lie_ekf/records").received, fleet.status().header.stamp
    feed.play(6.0)
    assert fleet.error("limo1") < 0.05
    assert fleet.status().mode == Estimate.MODE_TRACKING
    summary = [m.status[0] for m in diagnostics if m.status[0].hardware_id == "limo1"][-1]
    assert {item.key: item.value for item in summary.values}["teammates"] == "limo2"

    # Once limo1 reads limo2's records, seen_by no longer repeats two of each ten.
    first, last = (t.sec + 1e-9 * t.nanosec for t in (before[1], fleet.status().header.stamp))
    assert 9 < (fleet.source("/limo2/lie_ekf/records").received - before[0]) / (last - first) < 11
    assert not ros.node.count_publishers("/limo1/lie_ekf/seen_by")


@pytest.mark.slow
def test_a_robot_that_sends_no_records_is_followed_by_its_pose(ros, simulated, tmp_path):
    """With team_size 1, limo1 has the topics of a release without teams."""
    fleet = simulated(robots=2)
    (tmp_path / "alone.yaml").write_text(yaml.safe_dump({**fleet.description, "team_size": 1}))
    fleet.options["limo1"] = {"fleet": tmp_path / "alone.yaml"}
    feed = fleet.start()
    fleet.localize()
    feed.play(4.0)
    assert ros.node.count_subscribers("/limo1/lie_ekf/records") == 1
    assert not ros.node.count_publishers("/limo1/lie_ekf/records")
    assert not ros.node.count_subscribers("/limo1/lie_ekf/seen_by")
    status = fleet.status("limo2")
    assert (status.role, list(status.problems)) == (Estimate.ROLE_FOLLOWER_1, [])
    assert not team(fleet, "limo2") and fleet.error("limo2") < 0.05

    # Records that make no sense are named, and change nothing.
    topic = "/limo2/lie_ekf/seen_by"
    publisher = ros.node.create_publisher(TeamRecords, topic, qos.SHARED)
    ros.wait(publisher.get_subscription_count, "a subscriber to seen_by")
    empty = TeamRecords(robot="limo1")
    empty.header.frame_id = "map"
    for message, words in (
        (serialize_message(empty)[:40], "damaged"),
        (TeamRecords(robot="limo9"), "'limo9' is not in the fleet file"),
        (empty, "wrong lengths"),
    ):
        # Each time, since the first can be lost to discovery.
        feed.until(
            lambda m=message, w=words: publisher.publish(m) or fleet.problem(w, name="limo2"), words
        )
    assert fleet.error("limo2") < 0.05
