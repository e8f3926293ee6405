"""The words for a robot's trouble, from the statuses of real localizers on simulated faults."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from std_msgs.msg import Header

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.results import Level, Mode
from lie_ekf_msgs.msg import Sighting, SourceStatus, Status
from lie_ekf_nodes.health import _status_message
from lie_ekf_nodes.picture import Picture
from lie_ekf_nodes.trouble import troubles
from lie_ekf_nodes.view import first_view, parse_area
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Fault, Simulation

ONE = parse_fleet({"robots": {"one": {}}}).robots["one"]


def track(status, robot=ONE, **changes):
    heard = {"silence": 0.0, "unheard": 0.0, "wrong_frame": None, "hears": lambda _: True}
    heard |= {"T_map_base": np.eye(4), "covariance": np.zeros((6, 6)), "trail": []}
    return SimpleNamespace(status=status, robot=robot, **heard | changes)


def simulated(scenario, **changes):
    """The fleet, and each robot's track at the scenario's end."""
    simulation = Simulation(replace(SCENARIOS[scenario], **changes))
    fleet, poses = simulation.fleet, {}
    run = FleetRun(fleet, lambda name, estimate: poses.update({name: estimate.T_map_base}))
    for received, robot, measurement in simulation.events():
        run.add(robot, measurement, received)
    return fleet, {
        name: track(
            _status_message(localizer.status(received), Header()),
            fleet.robots[name],
            T_map_base=poses.get(name),
            silence=0.0 if name in poses else np.inf,
        )
        for name, localizer in run.localizers.items()
    }


def drawn(fleet, tracks):
    shapes = {}
    for ns, _, marker in Picture(fleet, tracks, 3.0).draw(first_view(fleet, parse_area(""))):
        shapes.setdefault(ns, []).append(marker)
    return shapes


def words(shapes, ns=""):
    return [m.text for n, each in shapes.items() if ns in ("", n) for m in each if m.text]


def test_a_healthy_fleet_shows_nothing_but_names():
    assert words(drawn(*simulated("circle", duration=5.0))) == ["limo1", "limo2", "limo3"]


def test_a_fixed_camera_is_drawn_where_it_hangs_and_sees_from_there():
    shapes = drawn(*simulated("overhead", duration=5.0))
    assert sorted(words(shapes)) == ["limo1", "limo2", "tower"] and len(shapes["trail"]) == 2
    assert max(body.pose.position.z for body in shapes["body"]) == pytest.approx(3)
    assert [arrow.points[0].z for arrow in shapes["sees/tower"]] == pytest.approx([3, 3])


def test_a_robot_with_no_pose_is_listed_with_the_reason():
    shapes = drawn(*simulated("beacon", duration=1.5))
    (line,) = words(shapes)
    assert line.startswith("limo1: no pose yet: its heading is unknown") and "body" not in shapes


def test_slipping_wheels_are_named():
    slip = Fault("slip", "limo1", 8.0, 12.0, amount=0.2)
    shapes = drawn(*simulated("circle", robots=1, duration=10.5, faults=(slip,)))
    assert words(shapes, "trouble") == ["check wheels"] and shapes["trouble/ring"]
    assert words(shapes, "trouble/list")[0].startswith("limo1: wheels (/limo1/odom): the wheels")


@pytest.mark.slow
def test_a_blocked_anchor_is_pointed_at():
    fleet, tracks = simulated("uwb", duration=33.0)
    shapes = drawn(fleet, tracks)
    (arrow,) = shapes["ranges/limo1"]
    assert (arrow.points[1].x, arrow.points[1].y) == fleet.anchors["a0"].xyz[:2]
    assert words(shapes, "trouble") == ["check ranges"]
    assert "anchor a0 reads" in words(shapes, "trouble/list")[0]


def test_a_saved_pose_is_called_unconfirmed():
    message = "unconfirmed: it carries on from its saved pose"
    (trouble,) = troubles(track(Status(mode=Mode.RECOVERING, level=1, message=message)))
    assert (trouble.tag, trouble.sentence) == ("unconfirmed", message)


def test_a_teammate_that_is_heard_has_no_lost_link():
    source = SourceStatus(name="/two/lie_ekf/records", kind="teammate", level=1, message="reset")
    status = Status(mode=Mode.TRACKING, sources=[source])
    assert [each.tag for each in troubles(track(status))] == ["not using two"]


def test_a_robot_in_view_whose_estimate_is_missed_is_a_lost_link():
    stale = Sighting(marker=101, robot="two", reason="neighbour_stale")
    found = troubles(track(Status(mode=Mode.DEAD_RECKONING, sightings=[stale])))
    assert [each.tag for each in found] == ["link to two lost", "dead reckoning"]


def test_a_problem_of_no_source_is_listed_in_letters_that_rviz_has():
    fleet = parse_fleet({"robots": {"one": {}}})
    status = Status(mode=Mode.TRACKING, level=Level.WARN, problems=["/clock: 5 \u00b5s\x1b late"])
    assert words(drawn(fleet, {"one": track(status)}), "trouble/list") == [
        "one: /clock: 5 ?s? late"
    ]


def test_a_long_list_is_cut_and_puts_the_worst_first():
    fleet = parse_fleet({"robots": {f"r{index}": {} for index in range(30)}})
    tracks = {
        name: track(Status(message=f"no pose yet: {name}"), robot, T_map_base=None)
        for name, robot in fleet.robots.items()
    }
    tracks["r29"].status = Status(mode=Mode.LOST, message="lost: no marker")
    first, *middle, last = words(drawn(fleet, tracks))
    assert first == "r29: lost: no marker" and len(middle) == 4 and last.startswith("and 25 more")


def test_the_labels_of_robots_in_a_row_keep_apart():
    fleet = parse_fleet({"robots": {f"robot_number_{index}": {} for index in range(2)}})
    tracks = {name: track(Status(mode=Mode.TRACKING), r) for name, r in fleet.robots.items()}
    tracks["robot_number_1"].T_map_base[0, 3] = 0.35
    view, labels = first_view(fleet, parse_area("")), drawn(fleet, tracks)["label"]
    places = [np.array([(p := label.pose.position).x, p.y, p.z]) for label in labels]
    assert abs(view.project(places[0])[1] - view.project(places[1])[1]) > 20


def test_a_label_at_the_edge_stays_in_the_picture():
    fleet = parse_fleet({"robots": {"one": {}}})
    view, tracks = first_view(fleet, parse_area("")), {"one": track(Status(mode=Mode.LOST))}
    tracks["one"].T_map_base[:3, 3] = view.place(0, 370, view.distance)
    p = drawn(fleet, tracks)["label"][0].pose.position
    assert view.shows(np.array([p.x, p.y, p.z]))
