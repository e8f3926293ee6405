"""`init` and `replay` on bags with satellites, radios and a fixed camera."""

from dataclasses import replace

import numpy as np
import pytest

from lie_ekf_core.fleet import load_fleet
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.evaluation import compare, read_csv, read_tum
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording


def drafted(lie_ekf, folder, name, **changes):
    write_recording(Simulation(replace(SCENARIOS[name], **{"duration": 8.0, **changes})), folder)
    result = lie_ekf("init", folder / "bag", "--out", folder / "draft.yaml")
    assert result.status == 0
    return load_fleet(folder / "draft.yaml"), result.out


def replay(lie_ekf, folder, fleet="draft.yaml"):
    result = lie_ekf("replay", folder / "bag", "--config", folder / fleet, "--out", folder / "out")
    assert result.status == 0
    return result.out + result.err


def test_fixes_are_found_and_a_compass_is_only_offered(lie_ekf, tmp_path):
    fleet, out = drafted(lie_ekf, tmp_path, "rtk_faults")
    robot, text = fleet.robots["limo1"], (tmp_path / "draft.yaml").read_text()
    assert fleet.datum.latitude == pytest.approx(45.385, abs=1e-4)
    assert [s.topic for s in robot.gnss_sources] == ["/limo1/fix"] and not robot.heading_sources
    assert "# - {topic: /limo1/compass" in text and "/limo1/compass (sensor_msgs/Imu)" in out
    assert "marker" not in text and "survey" not in text
    assert "leader" in replay(lie_ekf, tmp_path)

    (tmp_path / "bare.yaml").write_text("robots: {limo1: {}}")
    assert "Nothing reads /limo1/fix" in replay(lie_ekf, tmp_path, "bare.yaml")


def test_anchors_are_listed_and_the_report_draws_those_that_have_a_place(lie_ekf, tmp_path):
    fleet, _ = drafted(lie_ekf, tmp_path, "uwb_team", robots=3, radios=("limo1", "limo2"))
    assert fleet.unplaced_anchors == ("a0",) and fleet.anchors["limo2"].robot == "limo2"
    assert (tmp_path / "draft.yaml").read_text().count("# TODO: where it starts") == 2
    assert "the anchor a0 has no place yet" in replay(lie_ekf, tmp_path)
    replay(lie_ekf, tmp_path, "fleet.yaml")
    assert ">a0<" in (tmp_path / "out" / "report.html").read_text()


def test_anchors_whose_places_are_filled_in_give_the_start(lie_ekf, tmp_path):
    fleet, _ = drafted(lie_ekf, tmp_path, "uwb", duration=20.0)
    assert fleet.robots["limo1"].T_map_initial is None
    text = (tmp_path / "draft.yaml").read_text()
    for name, anchor in load_fleet(tmp_path / "fleet.yaml").anchors.items():
        text = text.replace(f"{name}: {{}}", f"{name}: {{xyz: {[*map(float, anchor.xyz)]}}}")
    (tmp_path / "draft.yaml").write_text(text)
    replay(lie_ekf, tmp_path)
    errors = compare(read_csv(tmp_path / "out/limo1.csv"), read_tum(tmp_path / "truth/limo1.tum"))
    assert np.linalg.norm(errors.errors[:, :2], axis=1).max() < 0.5


def test_a_camera_on_a_base_of_its_own_is_a_fixed_one(lie_ekf, tmp_path):
    fleet, _ = drafted(lie_ekf, tmp_path, "overhead", robots=1)
    assert not fleet.robots["limo1"].cameras and not fleet.robots["tower"].imu.enabled
    assert fleet.robots["tower"].cameras[0].topic == "/tower/down/aruco_markers"
    assert "dead-reckons" not in (tmp_path / "draft.yaml").read_text()


def test_a_pose_that_never_turns_is_a_position(lie_ekf, tmp_path):
    fleet, _ = drafted(lie_ekf, tmp_path, "beacon")
    assert not fleet.robots["limo1"].pose_sources[0].orientation


@pytest.mark.slow
def test_a_real_husky_follows_its_fixes_with_no_edit(lie_ekf, shared, tmp_path):
    path, draft = shared / "public/robot_localization/test1.bag", tmp_path / "fleet.yaml"
    assert lie_ekf("init", path, "--out", draft).status == 0
    assert lie_ekf("replay", path, "--config", draft, "--out", tmp_path).status == 0
    datum, estimate = load_fleet(draft).datum, read_csv(tmp_path / "robot.csv")
    with open_bag(path) as bag:
        fixes = np.array(
            [(at, *datum.to_map(m.latitude, m.longitude)) for _, m, at in bag.messages(["/fix"])]
        )
    misses = np.linalg.norm(estimate.poses_at(fixes[:, 0])[:, :2] - fixes[:, 1:3], axis=1)
    assert np.median(misses) < 2.5 and misses.max() < 10  # Of a path 150 m across.
