"""The visualizer as a process: poses and statuses in, what RViz would hold out."""

import math
from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.results import Mode, Role
from lie_ekf_msgs.msg import Sighting, SourceStatus, Status
from lie_ekf_nodes import qos
from lie_ekf_nodes.view import FRAME, first_view, parse_area

FLEET = """
world_frame: lab
markers:
  25: {size: 0.36, xyz: [0, 1, 3], rpy: [3.141593, 0, 0]}
  101: {size: 0.085, robot: limo1, xyz: [-0.16, 0, 0.11], rpy: [1.570796, 0, -1.570796]}
  103: {size: 0.085, robot: limo3, xyz: [-0.16, 0, 0.11]}
robots:
  limo1: {pose_topic: /mocap/pose}
  limo2: {body_size: [0.9, 0.6, 0.4]}
  limo3: {}
"""
POSITION_COVARIANCE = np.array([[4e-4, 1e-4, 0], [1e-4, 1e-4, 0], [0, 0, 9e-6]])


class Desk:
    """Publishes what the robots would, and keeps the markers as RViz does."""

    def __init__(self, ros, tmp_path, **parameters):
        (tmp_path / "fleet.yaml").write_text(FLEET)
        self.ros, self.scene, self.sending = ros, {}, {}
        self.latest, self.stalled = None, False
        self.process = ros.start("visualizer", fleet=tmp_path / "fleet.yaml", **parameters)
        self.publishers = {
            name: ros.node.create_publisher(kind, topic, qos.OUTPUT)
            for name, kind, topic in (
                ("limo1", PoseWithCovarianceStamped, "/mocap/pose"),
                ("limo2", PoseWithCovarianceStamped, "/limo2/lie_ekf/pose"),
                ("status", Status, "/limo2/lie_ekf/status"),
            )
        }
        ros.node.create_subscription(
            MarkerArray, "/lie_ekf/visualization", self.receive, qos.OUTPUT
        )
        ros.node.create_timer(0.05, self.send)

    def send(self):
        for name, message in self.sending.items():
            self.publishers[name].publish(message)

    def receive(self, message):
        self.latest = message
        if not self.stalled:
            self.draw(message)

    def draw(self, message):
        assert len({(m.ns, m.id) for m in message.markers}) == len(message.markers)
        for marker in message.markers:
            assert marker.header.frame_id == "lab"
            if marker.action == Marker.DELETE:
                self.scene.pop((marker.ns, marker.id), None)
            else:
                assert marker.color.a > 0 and marker.lifetime.sec > 0
                self.scene[marker.ns, marker.id] = marker

    def shapes(self, ns, kind=None):
        return [m for (n, _), m in sorted(self.scene.items()) if n == ns and kind in (None, m.type)]

    def words(self, ns):
        return [m.text for m in self.shapes(ns)]

    def move(self, x, stamp):
        self.sending["limo2"] = pose(x, 0.0, stamp=stamp)
        self.ros.wait(
            lambda: [m for m in self.shapes("body") if m.pose.position.x == x], "the move"
        )


def pose(x, y, yaw=0.0, stamp=100, frame="lab"):
    message = PoseWithCovarianceStamped()
    message.header.frame_id, message.header.stamp.sec = frame, stamp
    p, q = message.pose.pose.position, message.pose.pose.orientation
    p.x, p.y, q.z, q.w = x, y, math.sin(yaw / 2), math.cos(yaw / 2)
    covariance = np.diag([0, 0, 0, 1e-4, 1e-4, 0.01])
    covariance[:3, :3] = POSITION_COVARIANCE
    message.pose.covariance = covariance.ravel().tolist()
    return message


def xyz(point):
    return (point.x, point.y, point.z)


def placement(marker):
    q = marker.pose.orientation
    return from_xyz_quat((*xyz(marker.pose.position), *xyz(q), q.w))


@pytest.fixture
def desk(ros, tmp_path):
    return Desk(ros, tmp_path)


@pytest.mark.slow
def test_the_map_the_robots_and_who_sees_whom(ros, desk):
    sightings = [
        Sighting(marker=101, robot="limo1", fused=True, reason="fused"),
        Sighting(marker=25, fused=False, reason="outlier"),
        Sighting(marker=101, robot="limo1", fused=False, reason="neighbour_spare"),
        Sighting(marker=103, robot="limo3", fused=False, reason="neighbour_stale"),
        Sighting(marker=999, fused=False, reason="unknown_marker"),
    ]
    desk.sending = {
        "limo1": pose(1.0, 2.0, yaw=math.pi / 2),
        "limo2": pose(1.0, 1.0),
        "status": Status(mode=Mode.TRACKING, role=Role.FOLLOWER_1, sightings=sightings),
    }
    ros.wait(lambda: len(desk.shapes("sees/limo2", Marker.ARROW)) == 3, "the sightings")

    (ceiling,), (face,) = desk.shapes("map"), desk.shapes("map/face")
    assert xyz(ceiling.pose.position) == (0, 1, 3) and ceiling.scale.x == 0.36
    assert face.points[1].z < 3 and desk.shapes("map/id")[0].text == "25"

    tail, tip = desk.shapes("pose")[0].points
    assert tail.y < 2 < tip.y and tip.x == pytest.approx(1)
    assert [xyz(m.scale) for m in desk.shapes("body")] == [(0.32, 0.22, 0.25), (0.9, 0.6, 0.4)]
    body, trail = desk.shapes("body")[1], desk.shapes("trail")[1]
    assert trail.scale.x < 0.02 and trail.color.r < 0.6 * body.color.r
    assert desk.words("label") == ["limo1", "limo2"]
    ellipsoid = desk.shapes("covariance")[1]
    axes = placement(ellipsoid)[:3, :3] * xyz(ellipsoid.scale) / 6
    np.testing.assert_allclose(axes @ axes.T, POSITION_COVARIANCE, atol=1e-12)
    edge = desk.shapes("covariance/heading")[1].points[1]
    assert math.atan2(edge.y - 1, edge.x - 1) == pytest.approx(-0.3)

    fused, rejected, spare = desk.shapes("sees/limo2", Marker.ARROW)
    assert xyz(fused.points[0]) == (1, 1, 0)
    assert xyz(fused.points[1]) == pytest.approx((1, 1.84, 0.11))
    assert xyz(desk.shapes("carried")[0].pose.position) == pytest.approx((1, 1.84, 0.11))
    assert xyz(rejected.points[1]) == (0, 1, 3)
    assert fused.color.g > 2 * fused.color.r and rejected.color.r > 2 * rejected.color.g
    assert spare.color.r == spare.color.g
    assert desk.words("trouble") == ["marker 25: outlier", "marker 999: unknown marker"]
    assert desk.words("trouble/list") == ["limo3: nothing heard yet; is its localizer running?"]

    del desk.sending["status"], desk.sending["limo2"]
    ros.wait(lambda: desk.words("trouble") == ["silent"], "the silence")
    assert not desk.shapes("sees/limo2") and len(desk.shapes("covariance")) == 1
    assert desk.words("trouble/list")[0].startswith("limo2: its localizer has been silent for")
    assert desk.process.stop() == 0


@pytest.mark.slow
def test_who_is_in_whose_team(ros, desk):
    def status(**last_reasons):
        sources = [
            SourceStatus(name=f"/{name}/lie_ekf/records", kind="teammate", last_reason=reason)
            for name, reason in last_reasons.items()
        ]
        return Status(mode=Mode.TRACKING, sources=sources)

    desk.sending = {"limo1": pose(1.0, 2.0), "limo2": pose(1.0, 1.0)}
    desk.sending["status"] = status(limo1="fused", limo3="fused", stranger="fused")
    (lines,) = ros.wait(lambda: desk.shapes("team"), "the team")
    assert [xyz(point) for point in lines.points] == [(1, 1, 0), (1, 1.5, 0)]

    desk.sending["status"] = status(limo1="teammate_dropped", limo3="neighbour_spare")
    desk.sending["status"].sources[0].level = 1
    ros.wait(lambda: desk.words("trouble") == ["link to limo1 lost"], "the lost link")
    assert not desk.shapes("team")


@pytest.mark.slow
def test_a_viewer_that_skips_messages_is_put_right_by_any_one(ros, desk):
    sighting = Sighting(marker=25, fused=False, reason="outlier")
    desk.sending = {"limo2": pose(1.0, 1.0), "status": Status(mode=Mode.LOST, sightings=[sighting])}
    ros.wait(lambda: desk.shapes("sees/limo2") and desk.words("trouble") == ["lost"], "trouble")
    desk.stalled, desk.sending["status"] = True, Status(mode=Mode.TRACKING)
    ros.wait(lambda: "lost" not in [m.text for m in desk.latest.markers], "health")
    ros.spin(1.0)
    desk.scene = {key: m for key, m in desk.scene.items() if not key[0].startswith("map")}
    desk.draw(desk.latest)
    assert not desk.shapes("sees/limo2") + desk.shapes("trouble") + desk.shapes("trouble/ring")
    assert desk.words("map/id") == ["25"]


@pytest.mark.slow
def test_the_view_widens_for_a_robot_then_goes_with_it_and_comes_back(ros, tmp_path):
    desk, views = Desk(ros, tmp_path, follow=True), []
    first = first_view(load_fleet(tmp_path / "fleet.yaml"), parse_area(""))

    def note(message):
        (sent,) = [each for each in message.transforms if each.child_frame_id == FRAME]
        assert sent.header.frame_id == "lab"
        views.append(replace(first, focus=first.focus + xyz(sent.transform.translation)))

    def shown_after(x, count):
        """Whether RViz's camera then has the robot in view, and the site's marker."""
        desk.move(x, stamp=100)
        ros.wait(lambda: len(views) >= count, "the view's frame")
        assert len(views) == count
        return [views[-1].shows(np.array(place)) for place in ((x, 0, 0), (0, 1, 3))]

    ros.node.create_subscription(TFMessage, "/tf_static", note, qos.STATIC)
    assert shown_after(1.0, 1) == shown_after(9.0, 2) == shown_after(8.0, 2) == [True, True]
    assert shown_after(700.0, 3) == [True, False]
    assert desk.shapes("trouble/list")[0].pose.position.x == pytest.approx(700)
    assert shown_after(0.5, 4) == [True, True]


@pytest.mark.slow
def test_the_trail_skips_bad_poses_and_starts_again_with_the_clock(ros, desk):
    desk.move(0.0, stamp=100)
    desk.sending["limo2"] = pose(5.0, 5.0, frame="odom")
    ros.wait(lambda: "not a valid pose in the frame 'lab'" in desk.process.log, "the warning")
    ros.wait(lambda: desk.words("trouble") == ["wrong frame"], "the words")
    unknown, no_rotation = pose(6.0, 6.0), pose(7.0, 7.0)
    unknown.pose.covariance[0], no_rotation.pose.pose.orientation.w = math.nan, 0.0
    for bad in (pose(math.inf, 0.0), unknown, no_rotation):
        desk.publishers["limo2"].publish(bad)
    desk.move(1.0, stamp=101)
    desk.move(2.0, stamp=102)
    assert sorted({p.x for p in desk.shapes("trail")[0].points}) == [0, 1, 2]
    desk.move(3.0, stamp=50)
    assert {p.x for p in desk.shapes("trail")[0].points} == {3}
