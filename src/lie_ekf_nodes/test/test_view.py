"""RViz's first view, judged through the configuration that RViz gets."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PointStamped, PoseWithCovarianceStamped
from sensor_msgs.msg import NavSatFix

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_nodes import qos
from lie_ekf_nodes.area import heard_area, place_topics, recorded_area
from lie_ekf_nodes.picture import site
from lie_ekf_nodes.view import aimed_config, first_view, parse_area
from lie_ekf_tools.simulator import SCENARIOS, Simulation

TEMPLATE = (Path(__file__).parents[1] / "config" / "fleet.rviz").read_text()
WIDTH, HEIGHT = 1018, 808  # of the picture in RViz's window
DATUM = {"latitude": 45.0, "longitude": -75.0, "altitude": 60.0}
OUTDOORS = {"datum": DATUM, "robots": {"car": {"gnss_sources": [{"topic": "fix"}]}}}


def on_screen(fleet, area, places):
    """Pixels from the middle, and pixels a metre, as RViz's orbiting camera has them."""
    config = yaml.safe_load(aimed_config(TEMPLATE, first_view(fleet, parse_area(area))))
    orbit = config["Visualization Manager"]["Views"]["Current"]
    yaw, pitch = orbit["Yaw"], orbit["Pitch"]
    back = np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)])
    right = np.array([-np.sin(yaw), np.cos(yaw), 0])
    camera = [orbit["Focal Point"][axis] for axis in "XYZ"] + orbit["Distance"] * back
    rays = np.asarray(places, float) - camera
    assert (-rays @ back > orbit["Near Clip Distance"]).all()
    scale = HEIGHT / 2 / math.tan(math.pi / 8) / (-rays @ back)
    return np.c_[rays @ right, rays @ np.cross(back, right)] * scale[:, None], scale


def in_view(pixels):
    return (np.abs(pixels) < (WIDTH / 2, HEIGHT / 2)).all()


def anchored(places):
    anchors = {f"a{index}": {"xyz": list(xyz)} for index, xyz in enumerate(places)}
    return parse_fleet({"anchors": anchors, "robots": {"one": {}}})


@pytest.mark.parametrize(
    "name", ["circle", "taped_room", "awkward", "chain10", "uwb", "uwb_team", "overhead"]
)
def test_a_simulated_site_and_its_robots_are_in_view(name):
    simulation = Simulation(SCENARIOS[name])
    fleet, stamps = simulation.fleet, simulation.start + np.arange(simulation.scenario.duration)
    places = [m.T_parent_marker[:3, 3] for m in fleet.markers.values() if m.robot is None]
    places += [anchor.xyz for anchor in fleet.anchors.values() if anchor.robot is None]
    for robot in simulation.scenario.names:
        places += list(simulation.truth(robot, stamps)[:, :3, 3])
    assert in_view(on_screen(fleet, "", places)[0])


@pytest.mark.parametrize("origin", [(0, 0, 0), (-400, 2500, 0), (30, 30, 120), (5, 5, -8)])
@pytest.mark.parametrize("size", [(5, 4, 2), (80, 40, 8), (3, 60, 2), (4000, 2500, 30)])
def test_any_site_fills_the_view_and_its_names_can_be_read(origin, size):
    corners = np.add(origin, np.array(list(np.ndindex(2, 2, 2))) * size).tolist()
    fleet = anchored(corners)
    pixels, _ = on_screen(fleet, "", corners)
    assert in_view(pixels) and (np.ptp(pixels, axis=0) / (WIDTH, HEIGHT)).max() > 0.6
    names = [m for _, _, m in site(fleet, first_view(fleet, parse_area(""))) if m.text]
    places = [(m.pose.position.x, m.pose.position.y, m.pose.position.z) for m in names]
    pixels, scale = on_screen(fleet, "", places)
    assert len(names) == 8 and in_view(pixels)
    assert scale * [m.scale.z for m in names] == pytest.approx(16, abs=1)


def test_the_room_in_front_of_one_wall_is_in_view():
    wall = {n: {"size": 0.15, "xyz": [0, n, 0.3], "rpy": [1.5708, 0, 1.5708]} for n in range(6)}
    fleet = parse_fleet({"markers": wall, "robots": {"one": {}}})
    assert in_view(on_screen(fleet, "", [(0, 0, 0.3), (7, 0, 0), (7, 5, 0)])[0])


@pytest.mark.parametrize("area", ["auto", "1", "1,2,3,4", "1,2;", "nan,0", "1e30,0", "1 2"])
def test_a_bad_area_is_explained(area):
    with pytest.raises(InputError, match="area must be places in metres, as '0,0;120,80'"):
        parse_area(area)


@pytest.mark.parametrize("has_datum", [True, False])
def test_a_recorded_drive_of_kilometres_is_framed_without_its_false_fixes(has_datum):
    fleet = parse_fleet(OUTDOORS if has_datum else {"robots": OUTDOORS["robots"]})
    assert place_topics(fleet) == {"/car/fix"}
    path = np.linspace((0, 0, 0), (3000, -1000, 0), 400) + has_datum * np.array([900, 0, 0])
    earth = [parse_fleet(OUTDOORS).datum.to_earth(xyz) for xyz in path]
    earth[100:100] = [(0.0, 0.0, 0.0), (math.nan,) * 3, (46.0, -75.0, math.inf), (200.0, 1.0, 0.0)]
    fixes = [NavSatFix(latitude=a, longitude=b, altitude=c) for a, b, c in earth]
    for fix in fixes:
        fix.status.status = 0
    area = recorded_area(fleet, [("/car/fix", fix, 0.0) for fix in fixes])
    pixels, _ = on_screen(fleet, area, path)
    assert in_view(pixels) and np.ptp(pixels[:, 0]) > 0.6 * WIDTH


def test_only_recorded_places_in_the_world_frame_count():
    def told(frame, x):
        message = PointStamped()
        message.header.frame_id, message.point.x = frame, x
        return "/one/beacon", message, 0.0

    fleet = parse_fleet({"robots": {"one": {"pose_sources": [{"topic": "beacon"}]}}})
    others = [told("odom", 9.0), told("map", math.nan), ("/one/beacon", SimpleNamespace(), 0.0)]
    assert recorded_area(fleet, others) == ""
    assert (
        parse_area(recorded_area(fleet, [*others, told("map", 70.0)])).tolist() == [[70, 0, 0]] * 2
    )


@pytest.mark.slow
def test_robots_that_are_far_from_their_datum_are_asked_where_they_are(ros):
    robots = {name: {"gnss_sources": [{"topic": "fix"}]} for name in ("car", "van")}
    fleet = parse_fleet({"datum": DATUM, "robots": robots})
    places = [(5000.0, 2000.0, 40.0), (6200.0, 1500.0, 45.0)]
    for name, place in zip(robots, places, strict=True):
        pose = PoseWithCovarianceStamped()
        pose.header.frame_id, p = "map", pose.pose.pose.position
        p.x, p.y, p.z = place
        out = ros.node.create_publisher(type(pose), f"/{name}/lie_ekf/pose", qos.OUTPUT)
        ros.node.create_timer(0.05, lambda out=out, pose=pose: out.publish(pose))
    with ThreadPoolExecutor() as pool:
        area = pool.submit(heard_area, fleet, 30.0)
        ros.wait(area.done, "the area")
    pixels, _ = on_screen(fleet, area.result(), places)
    assert in_view(pixels) and np.ptp(pixels[:, 0]) > 0.6 * WIDTH
