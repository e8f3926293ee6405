"""Live nodes with satellites, radios and a fixed camera."""

import math
from dataclasses import replace

import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import NavSatFix

from lie_ekf_harness.feed import Feed, advertise, records_of, types_of
from lie_ekf_harness.harness import trajectory_of
from lie_ekf_tools.simulator import SCENARIOS, Simulation
from lie_ekf_tools.simulator.ros_messages import describe

ONE = ("limo1",)


def test_fixes_go_in_and_come_out_and_waypoints_are_converted(ros, simulated):
    services = pytest.importorskip("robot_localization.srv")
    aids = {"gnss": ONE, "compasses": ONE, "radios": ONE, "anchors": 3, "gnss_sigma": 0.01}
    fleet = simulated(leaders=(), **aids)
    fixes, datum = ros.record(NavSatFix, "/limo1/lie_ekf/fix"), fleet.simulation.fleet.datum
    fleet.start()
    fleet.localize()
    fix = fleet.feed.until(lambda: fleet.feed.play(1.0) or fixes, "a fix")[-1]
    true = fleet.simulation.truth("limo1", [fix.header.stamp.sec + fix.header.stamp.nanosec / 1e9])
    assert math.dist(datum.to_map(fix.latitude, fix.longitude, fix.altitude), true[0, :3, 3]) < 0.1
    for topic in ("fix", "compass", "ranges"):
        assert "fused" in fleet.source(f"/limo1/{topic}").reasons

    def call(kind, name, request):
        client = ros.node.create_client(kind, name)
        ros.wait(client.service_is_ready, name)
        answers = []  # The first can be lost to discovery.
        while not any(answer.done() for answer in answers) and len(answers) < 60:
            answers.append(client.call_async(request))
            ros.spin(0.5)
        return next(answer.result() for answer in answers if answer.done())

    request = services.ToLL.Request()
    request.map_point.x, request.map_point.y = 300.0, -200.0
    place = call(services.ToLL, "/limo1/toLL", request).ll_point
    place.altitude = 0.0  # As in Nav2's files of waypoints.
    point = call(services.FromLL, "/fromLL", services.FromLL.Request(ll_point=place)).map_point
    assert (point.x, point.y) == pytest.approx((300, -200), abs=1e-3)
    if hasattr(services, "FromLLArray"):
        many = services.FromLLArray.Request(ll_points=[place, replace_latitude(place, math.nan)])
        good, bad = call(services.FromLLArray, "/fromLLArray", many).map_points
        assert good == point and math.isnan(bad.x)


def replace_latitude(place, latitude):
    return type(place)(latitude=latitude, longitude=place.longitude)


def test_a_fixed_camera_s_node_localizes_a_robot(ros, tmp_path):
    sim = Simulation(replace(SCENARIOS["overhead"], robots=1, flaws=None))
    path, names = tmp_path / "fleet.yaml", ("limo1", "tower")
    path.write_text(yaml.safe_dump(describe(sim, "ros2_aruco")))
    poses = ros.record(PoseWithCovarianceStamped, "/limo1/lie_ekf/pose")
    for name in names:
        ros.start("localizer", fleet=path, robot=name, use_sim_time=True)
    publishers = advertise(ros.node, types_of(sim, names))
    feed = Feed(ros, publishers, records_of(sim, names), names, speed=1.0)
    feed.connect()
    feed.until(lambda: len(poses) > 100, "poses")
    last = trajectory_of(poses[-1:])
    assert math.dist(last.poses[0, :3], sim.truth("limo1", last.stamps)[0, :3, 3]) < 0.05
