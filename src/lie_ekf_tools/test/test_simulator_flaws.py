"""Each flaw of a simulated site against truth: the filter plays no part here."""

import re
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import MarkerTolerances, load_fleet
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.measurements import Detections, ImuSample, VelocitySample
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.simulator import SCENARIOS, Fixed, Flaws, Scenario, Simulation

NOISES = [f.name for f in fields(Scenario) if re.search("_noise|_walk|_sigma", f.name)]
NOISELESS = dict.fromkeys(NOISES, 0.0)
CIRCLE = Scenario(robots=2, duration=6.0, stand=1.0, speed=0.3, **NOISELESS)
DOCS = Path(__file__).parents[3] / "docs/simulator.md"


def flawed(scenario=CIRCLE, **sizes):
    return Simulation(replace(scenario, flaws=Flaws.only(**sizes)))


def read(sim, kind, field, robot="limo1"):
    found = [m for _, name, m in sim.events() if isinstance(m, kind) and name == robot]
    return np.array([getattr(m, field) for m in found])


def sightings(sim):
    """(robot, camera, stamp, id, T_camera_marker), rescaled to the marker's size."""
    for _, robot, image in sim.events():
        if isinstance(image, Detections):
            (camera,) = sim.fleet.robots[robot].cameras
            for marker_id, pose in zip(image.ids, image.poses, strict=True):
                T = from_xyz_quat(pose)
                T[:3, 3] *= sim.fleet.markers[marker_id].size / camera.detector_marker_size
                yield robot, camera, image.stamp, marker_id, T


def worst_miss(sim, built):
    """The largest entry of measured less true pose, were the site as in `built`."""
    misses = []
    for robot, camera, stamp, marker_id, T_seen in sightings(sim):
        errors, marker = built.robots[robot].cameras[camera.topic], sim.fleet.markers[marker_id]
        exposure = [stamp - errors.delay]
        T_camera = sim.truth(robot, exposure)[0] @ errors.mount.applied_to(camera.T_base_sensor)
        T_parent = sim.truth(marker.robot, exposure)[0] if marker.robot else np.eye(4)
        T_marker = T_parent @ built.markers[marker_id].applied_to(marker.T_parent_marker)
        T_true = np.linalg.solve(T_camera, T_marker)
        T_true[:3, 3] *= 1 + errors.range_scale
        misses.append(np.abs(T_seen - T_true).max())
    return max(misses)


def test_an_exact_site_says_so_and_a_taped_one_has_the_same_file_otherwise():
    exact = Simulation(CIRCLE)
    taped = Simulation(replace(CIRCLE, flaws=Flaws(pivot=0.2)))
    assert exact.site.description(True) == {**taped.site.description(True), "tolerances": "exact"}
    assert not any(exact.fleet.markers[25].tolerances.position)
    assert taped.fleet.markers[25].tolerances == MarkerTolerances()


def test_flaws_leave_the_noise_and_each_other_as_they_were():
    noisy = Scenario(duration=2.0)
    exact, moved = Simulation(noisy), flawed(noisy, marker_position=0.01)
    assert list(exact.events()) == list(flawed(noisy).events())
    assert (read(exact, ImuSample, "gyro") == read(moved, ImuSample, "gyro")).all()
    first, second = (Simulation(replace(noisy, flaws=Flaws()), s).built.markers for s in (1, 2))
    assert moved.built.markers[25].position == first[25].position != second[25].position


def test_errors_are_drawn_at_their_sizes():
    built = Simulation(Scenario(robots=100, ceiling_markers=70, flaws=Flaws())).built
    robots = built.robots.values()
    cameras = [camera for robot in robots for camera in robot.cameras.values()]
    drawn = {
        "imu_angle": [robot.imu.angle for robot in robots],
        **{k: [getattr(r, k) for r in robots] for k in ("wheel_scale", "gyro_scale", "pivot")},
        **{k: [getattr(c, k) for c in cameras] for k in ("focal_length", "range_scale")},
    }
    for kind, parts in {
        "marker": [error for i, error in built.markers.items() if i < 100],
        "carried_marker": [error for i, error in built.markers.items() if i > 100],
        "camera": [camera.mount for camera in cameras],
    }.items():
        drawn |= {f"{kind}_{k}": [getattr(p, k) for p in parts] for k in ("position", "angle")}
    for name, values in drawn.items():
        assert np.std(values) == pytest.approx(getattr(Flaws(), name), rel=0.25), name
    delays = [camera.delay for camera in cameras]
    assert (min(delays), max(delays)) == pytest.approx((0.02, 0.04), abs=0.002)


@pytest.mark.parametrize(
    "sizes",
    [
        {"marker_position": 0.02},
        {"marker_angle": 0.02},
        {"carried_marker_position": 0.02},
        {"carried_marker_angle": 0.02},
        {"camera_position": 0.02},
        {"camera_angle": 0.02},
        {"range_scale": Fixed(0.03)},
        {"delay": Fixed(0.15)},
    ],
    ids=lambda sizes: next(iter(sizes)),
)
def test_sightings_come_from_the_built_site_and_not_the_written_one(sizes):
    sim = flawed(replace(CIRCLE, duration=3.0), **sizes)
    assert worst_miss(sim, sim.built) < 1e-3
    assert worst_miss(sim, Simulation(CIRCLE).built) > 5e-3


def test_a_marker_turns_about_its_centre_in_its_parents_axes():
    sim = flawed(marker_position=Fixed((0.0, 0.1, 0.0)), marker_angle=Fixed((0.0, 0.0, 0.2)))
    written = sim.fleet.markers[25].T_parent_marker
    built = sim.built.markers[25].applied_to(written)
    assert (built - written)[:3, 3] == pytest.approx([0, 0.1, 0])
    turn = Rotation.from_matrix(built[:3, :3] @ written[:3, :3].T)
    assert turn.as_rotvec() == pytest.approx([0, 0, 0.2])


@pytest.mark.parametrize("delay", [0.15, -0.15])
def test_images_arrive_in_order_after_their_exposure_and_their_stamp(delay):
    events = list(flawed(delay=Fixed(delay)).events())
    assert (np.diff([received for received, _, _ in events]) >= 0).all()
    least = min(received - m.stamp for received, _, m in events if isinstance(m, Detections))
    assert least == pytest.approx(0.05 + max(-delay, 0), abs=0.005)


def test_a_longer_lens_makes_a_marker_seem_nearer_but_no_further_aside():
    exact, longer = (
        read(flawed(focal_length=Fixed(share)), Detections, "poses")[:, 0] for share in (0, 0.02)
    )
    assert longer[:, 2] == pytest.approx(exact[:, 2] / 1.02, rel=1e-4)
    assert longer[:, :2] == pytest.approx(exact[:, :2], abs=1e-4)


def test_the_wheels_and_the_gyro_read_by_their_scales():
    exact, sim = flawed(), flawed(wheel_scale=Fixed(0.03), gyro_scale=Fixed(-0.02))
    for kind, field, scale in [
        (VelocitySample, "linear", 1.03),
        (VelocitySample, "angular", 1.03),
        (ImuSample, "gyro", 0.98),
        (ImuSample, "accel", 1.0),
    ]:
        assert read(sim, kind, field) == pytest.approx(scale * read(exact, kind, field))


def test_a_turned_imu_feels_gravity_from_the_side():
    accel = read(flawed(imu_angle=Fixed((0.01, 0.0, 0.0))), ImuSample, "accel")[0]
    assert accel == pytest.approx(CIRCLE.gravity * np.array([0, np.sin(0.01), np.cos(0.01)]))


def test_a_skidding_base_moves_sideways_and_only_the_imu_knows():
    sim, rate = flawed(pivot=Fixed(-0.1)), CIRCLE.speed / CIRCLE.radius
    before, now, after = sim.truth("limo1", sim.start + np.array([4.99, 5.0, 5.01]))
    velocity = now[:3, :3].T @ (after - before)[:3, 3] / 0.02
    assert velocity == pytest.approx([0.3, 0.1 * rate, 0], abs=1e-4)
    assert read(sim, VelocitySample, "linear")[-1] == pytest.approx([0.3, 0, 0], abs=1e-4)
    assert read(sim, ImuSample, "accel")[-1, 0] == pytest.approx(-0.1 * rate**2, abs=1e-3)


@pytest.mark.parametrize("speed", [0.15, 0.3])
def test_vibration_grows_with_speed_from_none_at_rest(speed):
    scenario = replace(CIRCLE, robots=1, leaders=(), speed=speed, duration=12.0)
    sim = flawed(scenario, accel_vibration=1.5, gyro_vibration=0.05)
    for field, sigma in (("accel", 1.5), ("gyro", 0.05)):
        shaking = read(sim, ImuSample, field) - read(Simulation(scenario), ImuSample, field)
        assert not shaking[:95].any()
        assert shaking[200:].std(axis=0) == pytest.approx(sigma * speed / 0.3, rel=0.1)


def test_the_corners_error_stays_at_rest_and_changes_smoothly_on_the_way():
    scenario = replace(CIRCLE, robots=1, duration=20.0)
    sim = flawed(scenario, corner_px=0.2)
    true = read(Simulation(scenario), Detections, "poses")[:, 0, 2]
    miss = read(sim, Detections, "poses")[:, 0, 2] - true
    assert miss[0] != 0 and np.ptp(miss[:14]) < 1e-9
    assert 0 < np.diff(miss[30:]).std() < 0.2 * miss[30:].std()
    white = Simulation(replace(scenario, corner_sigma_px=0.2))
    white_miss = read(white, Detections, "poses")[:, 0, 2] - true
    assert miss.std() == pytest.approx(white_miss.std(), rel=0.5)


def test_wheels_can_be_silent_at_rest():
    scenario = replace(CIRCLE, drive=2.0, pause=2.0, wheel_sigma=0.01, wheels_silent_at_rest=True)
    sim = Simulation(scenario)
    seconds = (read(sim, VelocitySample, "stamp") - sim.start).astype(int)
    assert np.bincount(seconds) == pytest.approx([0, 50, 50, 50, 0, 50], abs=1)


def test_one_detector_size_serves_the_walls_and_the_robot_ahead():
    room = replace(SCENARIOS["taped_room"], duration=5.0, flaws=None, **NOISELESS)
    sim = Simulation(replace(room, camera_rate=2.0))
    assert {camera.detector_marker_size for _, camera, *_ in sightings(sim)} == {0.15}
    assert worst_miss(sim, sim.built) < 1e-3


def test_a_lap_of_the_room_has_stops_changes_of_speed_and_every_marker():
    sim = Simulation(replace(SCENARIOS["taped_room"], duration=70.0, camera_rate=1.0))
    walls = {i: m.T_parent_marker[:2, 3] for i, m in sim.fleet.markers.items() if not m.robot}
    assert np.ptp(list(walls.values()), axis=0) == pytest.approx([7, 4.5], abs=0.1)
    seen = {(robot, marker_id) for robot, _, _, marker_id, _ in sightings(sim)}
    everything = {(robot, marker_id) for robot in sim.fleet.robots for marker_id in walls}
    assert seen == everything | {("limo2", 101), ("limo3", 102)}
    path = sim.truth("limo1", sim.start + np.arange(4, 19))[:, :3, 3]
    speed = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert (speed[:11].min(), speed[:11].max()) == pytest.approx((0.21, 0.39), abs=0.02)
    assert speed[13] < 1e-9


def test_a_taped_recording_holds_nominal_values_and_its_errors_apart(tmp_path, lie_ekf):
    def simulate(*options):
        assert (
            lie_ekf("simulate", "circle", "--out", tmp_path, "--duration", 1, *options).status == 0
        )
        with open_bag(tmp_path / "bag") as bag:
            ((_, tf, _),) = bag.messages(["/tf_static"])
        return tf, load_fleet(tmp_path / "fleet.yaml").markers[25]

    taped_tf, taped = simulate("--taped")
    built = Simulation(replace(SCENARIOS["circle"], flaws=Flaws())).built
    written = yaml.safe_load((tmp_path / "built.yaml").read_text())
    assert written == yaml.safe_load(yaml.safe_dump(asdict(built)))
    exact_tf, exact = simulate()
    assert not (tmp_path / "built.yaml").exists()
    assert taped_tf == exact_tf and (taped.T_parent_marker == exact.T_parent_marker).all()
    assert any(taped.tolerances.position) and not any(exact.tolerances.position)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Flaws(pivot=-0.1), "use Fixed"),
        (lambda: Flaws(marker_angle=float("nan")), "standard deviation"),
        (lambda: Flaws(delay=0.15), "least, most"),
        (lambda: Flaws(pivot=Fixed((0.1, 0, 0))), "one finite number"),
        (lambda: Flaws(corner_px=Fixed(0.2)), "not Fixed"),
        (lambda: Flaws(focal_length=Fixed(-3)), "share"),
        (lambda: Scenario(stretch=1.0), "corners"),
        (lambda: Scenario(speed_swing=30), "share"),
        (lambda: Scenario(wall_spacing=0.0), "wall_spacing"),
    ],
)
def test_an_impossible_flaw_or_room_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_the_docs_name_every_flaw_and_their_example_runs():
    text, names = DOCS.read_text(), {}
    assert [field.name for field in fields(Flaws) if f"`{field.name}`" not in text] == []
    exec(re.search(r"```python\n(.*?)```", text, re.S).group(1), names)
    assert names["sim"].built.robots["limo1"].pivot == -0.1
