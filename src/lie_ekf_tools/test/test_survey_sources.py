"""Surveys by other sources than a robot's camera, and what a drive drops."""

import copy
import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import load_fleet, parse_fleet
from lie_ekf_core.groups.poses import to_xyz_quat, to_xyz_rpy
from lie_ekf_core.measurements import Detections, PoseSample, SourceMessage, VelocitySample
from lie_ekf_core.results import Level
from lie_ekf_core.sources import register, registry
from lie_ekf_tools.drive.cleaning import credible
from lie_ekf_tools.drive.drive import drive_of
from lie_ekf_tools.drive.rotations import about_z, angle_of, transforms
from lie_ekf_tools.simulator import SCENARIOS, Fixed, Flaws, Simulation
from lie_ekf_tools.survey import scoring
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.motion import KNOT_WIDTH
from lie_ekf_tools.survey.rewrite import FleetText
from lie_ekf_tools.survey.run import survey
from lie_ekf_tools.survey.start import start

ROOM = replace(
    SCENARIOS["taped_room"], robots=1, radius=1.2, stretch=1.0, speed=0.45, duration=22.0
)
EXAMPLE = Path(__file__).parents[3] / "examples/landmarks/lie_ekf_landmarks.py"
T_MAP_SIM = transforms(about_z(np.array(2.5)), np.array([300.0, -40.0, 0.0]))


@pytest.fixture(scope="module")
def sim():
    return Simulation(ROOM, seed=1)


@pytest.fixture(scope="module")
def events(sim):
    return list(sim.events())


def unmapped(sim):
    document = sim.site.description(mounts=True)
    markers = document.get("markers", {})
    markers |= {n: {"size": m["size"]} for n, m in markers.items() if "robot" not in m}
    return document


def surveyed(document, events):
    """The result, and the fleet of the file that is written."""
    fleet = parse_fleet(document)
    result = survey(fleet, [drive_of("drive", fleet, events)])
    text = FleetText(yaml.safe_dump(document)).surveyed(result)
    return result, parse_fleet(yaml.safe_load(text))


def said(result, level):
    return "\n".join(finding.message for finding in result.findings if finding.level is level)


def true_start(sim):
    xyz, rpy = to_xyz_rpy(sim.truth("limo1", [sim.start])[0])
    return {"xyz": [*map(float, xyz)], "rpy": [*map(float, rpy)]}


def errors_in_world(fleet, sim, T_map_sim):
    """Of each fixed marker's position, and its written tolerance."""
    built, fixed = (
        scoring.built_markers(sim),
        {n: m for n, m in fleet.markers.items() if not m.robot},
    )
    assert len(fixed) > 4
    errors = [(m.T_parent_marker - T_map_sim @ built[n])[:3, 3] for n, m in fixed.items()]
    return np.array(errors), np.array([m.tolerances.position for m in fixed.values()])


def every(sim, period):
    stamps = sim.start + np.arange(1, ROOM.duration - 1, period)
    return zip(stamps, T_MAP_SIM @ sim.truth("limo1", stamps), strict=True)


def poses(sim):
    rng, covariance = np.random.default_rng(1), np.diag([0.02**2] * 6).ravel()
    for stamp, T in every(sim, 0.5):
        T[:3, 3] += rng.normal(0, 0.01, 3)
        yield stamp, "limo1", PoseSample(stamp, "map", "/limo1/pose", to_xyz_quat(T), covariance)


def test_markers_come_out_in_the_frame_of_a_pose_source(sim, events):
    document = unmapped(sim)
    document["robots"]["limo1"]["pose_sources"] = [{"topic": "pose"}]
    result, fleet = surveyed(document, [*events, *poses(sim)])
    errors, tolerances = errors_in_world(fleet, sim, T_MAP_SIM)
    assert abs(errors).max() < 0.05 and (abs(errors) < 3 * tolerances).all()
    assert "sets the world frame" not in said(result, Level.OK)


def test_a_source_of_another_package_gives_the_world_frame(sim, events, monkeypatch):
    landmarks = runpy.run_path(str(EXAMPLE))["Landmarks"]
    for table, name in (
        ("KINDS", "landmarks"),
        ("BY_KIND", "landmark"),
        ("MESSAGE_TYPES", "landmark"),
    ):
        monkeypatch.setitem(getattr(registry, table), name, None)  # to be undone afterwards
        del getattr(registry, table)[name]
    register(landmarks)
    rng, heard = np.random.default_rng(2), []
    places = {i: T_MAP_SIM @ (x, y, 0.15, 1) for i, (x, y) in enumerate(((4, 0), (-3, 3), (0, -4)))}
    for stamp, T in every(sim, 0.25):
        points = {i: complex(*np.linalg.solve(T, place)[:2]) for i, place in places.items()}
        seen = [
            SimpleNamespace(
                id=i, range=rng.normal(abs(z), 0.03), bearing=rng.normal(np.angle(z), 0.02)
            )
            for i, z in points.items()
        ]
        message = SimpleNamespace(landmarks=seen)
        heard.append((stamp, "limo1", SourceMessage(stamp, "", "/limo1/scan", message)))
    document, listed = unmapped(sim), {i: place[:3].tolist() for i, place in places.items()}
    document["robots"]["limo1"]["landmarks"] = [{"topic": "scan", "places": listed}]
    _, fleet = surveyed(document, [*events, *heard])
    errors, tolerances = errors_in_world(fleet, sim, T_MAP_SIM)
    assert abs(errors[:, :2]).max() < 0.05 and (abs(errors) < 3 * tolerances)[:, :2].all()


@pytest.mark.slow
def test_satellites_put_markers_on_the_earth_and_give_a_datum():
    sim = Simulation(replace(ROOM, gnss=("limo1",), gnss_sigma=0.02), seed=2)
    document = unmapped(sim)
    del document["datum"]
    _, fleet = surveyed(document, sim.events())
    origin = fleet.datum.to_map(*sim.fleet.datum.to_earth((0, 0, 0)))
    errors, tolerances = errors_in_world(fleet, sim, transforms(np.eye(3), origin))
    assert abs(errors).max() < 0.12 and (abs(errors) < 3 * tolerances).all()


@pytest.mark.slow
def test_anchors_are_placed_and_the_ranges_are_calibrated():
    sim = Simulation(replace(SCENARIOS["uwb"], duration=40.0), seed=2)
    document = sim.site.description(mounts=True)
    document["anchors"] |= dict.fromkeys([*sim.site.anchors, "unheard"])
    document["robots"]["limo1"]["initial_pose"] = true_start(sim)
    result, fleet = surveyed(document, sim.events())
    assert fleet.unplaced_anchors == ("unheard",) and "unheard" in said(result, Level.WARN)
    for name, anchor in result.anchors.items():
        error = np.subtract(fleet.anchors[name].xyz, sim.fleet.anchors[name].xyz)
        assert np.hypot(*error[:2]) < 0.6
        assert (abs(error) < 3 * anchor.quantities["position"].sigma).all()

    # With true places, ranges that read 8 % long are mended by the keys that are written.
    document, long = sim.site.description(mounts=True), list(sim.events())
    for _, _, sample in long:
        if isinstance(sample, SourceMessage):
            sample.message.range *= 1.08
    _, fleet = surveyed(document, long)
    assert fleet.robots["limo1"].range_sources[0].scale < 0.97
    (ranges,) = drive_of("", fleet, long).sources
    samples = ranges.samples[:400]
    truth = sim.truth("limo1", ranges.stamps[:400])
    misses = [
        ranges.linearize(s, T, np.zeros(3)).value[0] for s, T in zip(samples, truth, strict=True)
    ]
    assert abs(np.mean(misses)) < 0.15


@pytest.mark.slow
def test_real_anchors_are_placed_within_a_metre(lie_ekf, shared, tmp_path):
    folder = shared / "sensors/uwb_plaza2"
    document = yaml.safe_load((folder / "fleet.yaml").read_text())
    document["anchors"] = dict.fromkeys(document["anchors"])
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(document))
    options = "--config", tmp_path / "old.yaml", "--out", tmp_path / "new.yaml"
    assert lie_ekf("survey", folder / "bag", *options).status == 0
    found, true = (
        {
            name: transforms(np.eye(3), np.array(a.xyz))
            for name, a in load_fleet(file).anchors.items()
        }
        for file in (tmp_path / "new.yaml", folder / "fleet.yaml")
    )
    assert found.keys() == true.keys() and scoring.distances(found, true).max() < 1.0


def test_a_fixed_camera_with_no_pose_is_placed():
    sim = Simulation(replace(SCENARIOS["overhead"], robots=1, duration=25.0), seed=2)
    document, (given,) = sim.site.description(mounts=True), sim.fleet.robots["tower"].cameras
    tower = document["robots"]["tower"]
    del tower["initial_pose"]
    tower["cameras"][0]["mount"] = {"xyz": [0, 0, 0]}
    document["robots"]["limo1"]["initial_pose"] = true_start(sim)
    tower = surveyed(document, sim.events())[1].robots["tower"]
    T = tower.T_map_initial @ tower.cameras[0].T_base_sensor
    T_true = sim.built.robots["tower"].cameras[given.topic].mount.applied_to(given.T_base_sensor)
    assert (abs(T - T_true)[:3, 3] < 3 * np.array(tower.cameras[0].tolerances.position)).all()
    assert (
        np.linalg.norm((T - T_true)[:3, 3]) < 0.1 and angle_of(T[:3, :3] @ T_true[:3, :3].T) < 0.04
    )


def test_the_sources_jacobians_match_finite_differences():
    plan = replace(
        SCENARIOS["uwb_team"], robots=3, radios=("limo1", "limo2"), gnss=("limo1",),
        compasses=("limo2",), duration=8.0, stand=0.5,
    )  # fmt: skip
    sim = Simulation(plan)
    document, events = sim.site.description(mounts=True), list(sim.events())
    document["robots"]["limo1"]["velocity_sources"] = [
        {"topic": "lidar", "mount": {"rpy": [0, 0, 0]}}
    ]
    wheels = (e for e in events if isinstance(e[2], VelocitySample) and e[1] == "limo1")
    events += [(at, robot, replace(m, topic="/limo1/lidar")) for at, robot, m in wheels]
    fleet = parse_fleet(document)
    problem, rng = start(fleet, [drive_of("", fleet, events)]).problem, np.random.default_rng(0)
    Fit(problem, lambda _: None).approach()
    assert {each.samples.source.kind for each in problem.observed} == {
        "range",
        "GNSS",
        "heading",
        "velocity",
    }
    for each in problem.observed:
        each._whitening = lambda found, *_: np.eye(found.residual.shape[1])
    # A steady step for each robot, since a velocity is taken over more than one interval.
    step, first = np.zeros(problem.size), problem.knots.x.size
    for track in problem.tracks:
        ramp = np.outer(np.arange(track.intervals + 1), rng.normal(0, 1e-6, 6) * (0, 0, 0, 1, 1, 1))
        step[:first].reshape(-1, KNOT_WIDTH)[track.knots, :6] = rng.normal(0, 1e-5, 6) + ramp
    rest = step[first + problem.parameters.first_block :]
    rest[:] = rng.normal(0, 1e-5, len(rest))
    moved = copy.copy(problem)
    moved.parameters = copy.copy(problem.parameters)
    moved.move(step)
    for each in problem.observed:
        old, new = problem.source_block(each, 0), moved.source_block(each, 0)
        analytic = np.einsum("nmc,nc->nm", old.jacobian, step[old.columns])
        miss = np.linalg.norm(new.residual - old.residual - analytic) / np.linalg.norm(analytic)
        assert miss < 0.05, each.samples.name


def test_stamps_are_judged_by_their_neighbours():
    stamps = 1000 + np.arange(0, 60, 0.1)
    received, sound = stamps + 0.25 * (stamps - 1000), np.ones(len(stamps), bool)
    stamps[[0, 50, 300]], sound[[0, 50, 300]] = (0, 5000, 900), False
    stamps[500:] -= 4.95  # The clock is set back, and repeats those seconds.
    sound[500:549] = False
    np.testing.assert_array_equal(credible(stamps, received), sound)


def test_a_drifting_recorder_loses_nothing_and_what_is_lost_is_said(sim, events):
    drifting = [(at + 0.25 * (at - sim.start), robot, m) for at, robot, m in events]
    result = survey(sim.fleet, [drive_of("", sim.fleet, drifting)])
    whole = survey(sim.fleet, [drive_of("", sim.fleet, events)])
    assert result.sensors[-1].residuals.count == whole.sensors[-1].residuals.count
    assert "the recorder's clock drifts by +5." in said(result, Level.OK)

    late = [
        (*e[:2], replace(e[2], stamp=e[2].stamp + 40)) if isinstance(e[2], Detections) else e
        for e in events
    ]
    with pytest.raises(InputError, match=r"no IMU or wheels were recorded .* is \+(39.9|40.0) s"):
        survey(sim.fleet, [drive_of("", sim.fleet, late)])


@pytest.mark.slow
def test_a_wrong_camera_mount_is_suspected():
    sim = Simulation(replace(ROOM, flaws=Flaws(pivot=Fixed(0.0))), seed=1)
    document = sim.site.description(mounts=True)
    document["robots"]["limo1"]["cameras"][0]["mount"]["xyz"][1] += 0.1
    result, fleet = surveyed(document, sim.events())
    assert "The camera's mount may be wrong instead" in said(result, Level.WARN)
    assert fleet.robots["limo1"].odometry.pivot[1] == pytest.approx(0.1, abs=0.03)


@pytest.mark.slow
def test_the_wheels_direction_and_turn_scale_and_the_biases_are_written():
    sim = Simulation(replace(ROOM, flaws=Flaws.only()), seed=1)
    document = sim.site.description(mounts=True) | {"tolerances": {"cameras": "exact"}}
    robot = document["robots"]["limo1"]
    robot["odometry"] = {"mount": {"rpy": [0, 0, 0.02]}}
    events = [
        (at, name, replace(m, gyro=np.add(m.gyro, (0, 0, 0.03))) if hasattr(m, "gyro") else m)
        for at, name, m in sim.events()
    ]
    found = surveyed(document, events)[1].robots["limo1"]
    standing = np.mean([m.gyro for _, _, m in events[:200] if hasattr(m, "gyro")], axis=0)
    assert angle_of(found.odometry.T_base_sensor[:3, :3]) < 0.006
    assert found.imu.gyro_bias == pytest.approx(standing, abs=0.004)

    robot.update(imu={"enabled": False}, odometry={"axis_scales": [1, 1, 1.1]})
    found = surveyed(document, events)[1].robots["limo1"]
    assert found.odometry.axis_scales[2] == pytest.approx(1, abs=0.04)
