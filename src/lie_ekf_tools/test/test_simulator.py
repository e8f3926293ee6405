"""The simulator against physics and its own stated noise: the filter plays no part here."""

import itertools
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.measurements import Detections, ImuSample, PoseSample, VelocitySample
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.cli import main
from lie_ekf_tools.evaluation import read_tum
from lie_ekf_tools.simulator import SCENARIOS, Fault, Scenario, Simulation, recording

NOISES = [
    "gyro_noise",
    "accel_noise",
    "gyro_bias_walk",
    "accel_bias_walk",
    "gyro_bias_sigma",
    "accel_bias_sigma",
    "wheel_sigma",
    "corner_sigma_px",
]
EXACT = Scenario(robots=1, duration=10.0, stand=1.0, **dict.fromkeys(NOISES, 0.0))
BLIND = replace(EXACT, leaders=())
ROUGH = {"path": "corners", "bumps": 0.015, "speed": 0.4, "ramp": 0.3, "drive": 3.0, "pause": 1.0}


def samples(sim, kind, robot="limo1"):
    return [m for _, name, m in sim.events() if isinstance(m, kind) and name == robot]


def column(items, field):
    return np.array([getattr(item, field) for item in items])


def sightings(sim, robot="limo1"):
    """(id, measured pose, true pose) of each marker, in the camera's frame."""
    mounts = {camera.topic: camera.T_base_sensor for camera in sim.fleet.robots[robot].cameras}
    for image in samples(sim, Detections, robot):
        T_map_camera = sim.truth(robot, [image.stamp])[0] @ mounts[image.topic]
        for marker_id, pose in zip(image.ids, image.poses, strict=True):
            marker = sim.fleet.markers[marker_id]
            parent = sim.truth(marker.robot, [image.stamp])[0] if marker.robot else np.eye(4)
            true = np.linalg.solve(T_map_camera, parent @ marker.T_parent_marker)
            yield marker_id, from_xyz_quat(pose), true


def misses(sim, robot="limo1"):
    """Each sighting's error in position, (n, 3), and in angle, (n,)."""
    _, seen, true = map(np.array, zip(*sightings(sim, robot), strict=True))
    turn = Rotation.from_matrix(seen[:, :3, :3] @ true[:, :3, :3].transpose(0, 2, 1))
    return (seen - true)[:, :3, 3], turn.magnitude()


@pytest.mark.parametrize("faults", [(), (Fault("carry", start=3.0, end=6.0, amount=2.0),)])
def test_an_exact_imu_integrates_to_the_truth_from_any_mounting(faults):
    mounted = replace(BLIND, imu_xyz=(0.1, -0.2, 0.05), imu_rpy=(2.9, 0.4, 1.6), **ROUGH)
    sim = Simulation(replace(mounted, imu_rate=1000.0, faults=faults))
    imu = samples(sim, ImuSample)
    gyro, accel, dt = column(imu, "gyro"), column(imu, "accel"), 1e-3
    true = sim.truth("limo1", column(imu, "stamp")) @ sim.fleet.robots["limo1"].imu.T_base_sensor
    turns = Rotation.from_rotvec((gyro[1:] + gyro[:-1]) * dt / 2).as_matrix()
    R = np.array(list(itertools.accumulate(turns, np.matmul, initial=true[0, :3, :3])))
    velocity = np.cumsum(np.einsum("nij,nj->ni", R, accel) - (0, 0, sim.fleet.gravity), axis=0) * dt
    position = true[0, :3, 3] + np.cumsum(velocity, axis=0) * dt
    assert np.ptp(true[:, 0, 3]) > 0.5
    assert np.abs(R - true[:, :3, :3]).max() < 1e-4
    assert np.abs(position - true[:, :3, 3]).max() < 3e-3


def test_exact_wheels_integrate_to_the_truth_unless_their_yaw_rate_is_off():
    def end_miss(scenario):
        sim = Simulation(scenario)
        last = samples(sim, VelocitySample)[-1]
        return np.linalg.norm(sim.truth("limo1", [last.stamp])[0, :2, 3] - last.pose[:2])

    assert end_miss(replace(BLIND, speed=0.4)) < 0.01
    assert end_miss(replace(BLIND, speed=0.4, wheel_yaw_error=0.1)) > 0.2


@pytest.mark.parametrize("rate", [50.0, 200.0])
def test_white_noise_is_what_the_fleet_file_says(rate):
    sim = Simulation(Scenario(robots=1, leaders=(), speed=0.0, imu_rate=rate))
    robot, imu = sim.fleet.robots["limo1"], samples(sim, ImuSample)
    assert len(imu) == pytest.approx(60 * rate, abs=1)
    for field, density in (("gyro", robot.imu.gyro_noise), ("accel", robot.imu.accel_noise)):
        assert column(imu, field).std(axis=0) == pytest.approx(density * rate**0.5, rel=0.05)
    wheels = column(samples(sim, VelocitySample), "linear")
    assert wheels.std(axis=0) == pytest.approx(robot.odometry.sigma, rel=0.05)


def test_biases_start_at_their_sigma_and_walk_with_the_root_of_time():
    scenario = replace(BLIND, imu_rate=10.0, wheel_rate=1.0, speed=0.0, duration=16.0)
    scenario = replace(scenario, gyro_bias_sigma=0.01, gyro_bias_walk=1e-3)
    gyro = np.array(
        [column(samples(Simulation(scenario, s), ImuSample), "gyro") for s in range(80)]
    )
    assert gyro[:, 0].std() == pytest.approx(0.01, rel=0.15)
    assert (gyro[:, -1] - gyro[:, 0]).std() == pytest.approx(4e-3, rel=0.15)


def test_wheels_can_be_quiet_at_rest():
    sim = Simulation(replace(BLIND, wheel_sigma=0.01, wheels_quiet_at_rest=True))
    sideways = column(samples(sim, VelocitySample), "linear")[:, 1]
    assert not sideways[:45].any() and sideways[55:].all()


@pytest.mark.parametrize("robot", ["limo1", "limo2"])
def test_exact_corners_give_the_true_pose(robot):
    scenario = replace(EXACT, robots=3, formation="mutual", origin=(400.0, -250.0), duration=4.0)
    position, angle = misses(Simulation(replace(scenario, **ROUGH)), robot)
    assert len(angle) > 60
    assert np.abs(position).max() < 1e-4 and angle.max() < 1e-3


def test_depth_is_noisier_than_bearing_and_small_markers_flip_by_themselves():
    def run(size):
        return misses(Simulation(Scenario(robots=1, duration=20.0, ceiling_marker_size=size)))

    (position, angle), (small_position, small_angle) = run(0.56), run(0.1)
    assert position[:, 2].std() > 3 * position[:, 1].std()
    assert small_position[:, 2].std() > 3 * position[:, 2].std()
    assert angle.max() < 0.3 < small_angle.max()


def test_only_markers_within_the_image_are_seen():
    sim = Simulation(replace(EXACT, radius=3.0, ceiling_markers=2, speed=0.5, duration=30.0))
    position = np.array([true[:3, 3] for _, _, true in sightings(sim)])
    assert 0.1 < len(position) / (30 * 15) < 0.5
    assert (np.abs(475 * position[:, :2] / position[:, 2:]) < (320, 240)).all()


def test_events_arrive_in_order_and_detections_late():
    events = list(Simulation(replace(SCENARIOS["circle"], duration=12.0)).events())
    assert (np.diff([received for received, _, _ in events]) >= 0).all()
    delays = [received - m.stamp for received, _, m in events if isinstance(m, Detections)]
    assert 0.05 <= min(delays) < 0.055 and 0.115 < max(delays) <= 0.12
    assert len(delays) == pytest.approx(3 * 12 * 15, abs=8)


def test_a_seed_fixes_the_run_whatever_its_length():
    def run(duration, seed):
        return list(Simulation(replace(SCENARIOS["faults"], duration=duration), seed).events())

    short = run(2.0, seed=3)
    assert short == run(6.0, seed=3)[: len(short)]
    assert short[:10] != run(2.0, seed=4)[:10]


def test_a_long_run_is_made_as_it_is_read():
    def peak(duration):
        tracemalloc.start()
        for _ in Simulation(replace(BLIND, duration=duration)).events():
            pass
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(150.0) < 1.2 * peak(15.0)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("circle", {1: {25}, 2: {101}, 3: {102}}),
        ("ring", {1: {25, 104}, 2: {101}, 3: {102}, 4: {103}}),
        ("diamond", {2: {101}, 3: {101}, 4: {102, 103}}),
        ("two_leaders", {1: {25, 302}, 2: {101, 303}, 4: {25, 103}}),
    ],
)
def test_who_sees_whom(name, expected):
    sim = Simulation(replace(SCENARIOS[name], duration=1.0))
    for index, ids in expected.items():
        assert {i for m in samples(sim, Detections, f"limo{index}") for i in m.ids} == ids


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_is_documented_and_describes_its_robots(name):
    sim = Simulation(SCENARIOS[name])
    assert tuple(sim.fleet.robots) == sim.scenario.names + ("tower",) * sim.scenario.tower
    assert f"`{name}`" in (Path(__file__).parents[3] / "docs/simulator.md").read_text()


def test_a_known_start_is_the_true_one():
    sim = Simulation(replace(SCENARIOS["awkward"], start_known=True, bumps=0.01))
    for name, robot in sim.fleet.robots.items():
        assert robot.T_map_initial == pytest.approx(sim.truth(name, [sim.start])[0], abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "missing"),
    [
        ("silent", {ImuSample, VelocitySample, Detections}),
        ("no_imu", {ImuSample}),
        ("no_wheels", {VelocitySample}),
        ("no_cameras", {Detections}),
        ("no_ceiling", {Detections}),
    ],
)
def test_gaps_strike_one_robot_and_repeat(kind, missing):
    fault = Fault(kind, "limo1", 1.0, 2.0, every=2.0)
    sim = Simulation(replace(EXACT, robots=2, duration=5.0, faults=(fault,)))
    heard = {(robot, type(m), int(m.stamp - sim.start)) for _, robot, m in sim.events()}
    kinds = (ImuSample, VelocitySample, Detections)
    absent = set(itertools.product(sim.fleet.robots, kinds, range(5))) - heard
    assert absent == set(itertools.product(["limo1"], missing, (1, 3)))


def test_slip_adds_to_the_wheels_speed():
    sim = Simulation(replace(BLIND, faults=(Fault("slip", start=4.0, end=6.0, amount=0.2),)))
    speed = column(samples(sim, VelocitySample), "linear")[:, 0]
    assert speed[[150, 250, 350]] == pytest.approx([0.1, 0.3, 0.1], abs=1e-4)


def test_wrong_ids_come_from_the_map_at_the_given_rate():
    sim = Simulation(replace(EXACT, duration=30.0, faults=(Fault("wrong_ids", amount=0.2),)))
    ids = np.array([m.ids[0] for m in samples(sim, Detections)])
    assert set(ids) == {25, 101} and np.mean(ids != 25) == pytest.approx(0.2, abs=0.05)


def test_a_flip_keeps_the_position():
    position, angle = misses(Simulation(replace(EXACT, faults=(Fault("flips", amount=0.5),))))
    assert np.abs(position).max() < 1e-4
    assert np.mean(angle > 0.5) == pytest.approx(0.5, abs=0.12)


def test_glare_makes_some_detections_much_worse():
    clear, glaring = (
        np.abs(misses(Simulation(replace(SCENARIOS[name], duration=15.0)))[0][:, 2])
        for name in ("circular", "glare")
    )
    assert glaring.max() > 4 * clear.max() and np.median(glaring) < 2 * np.median(clear)


@pytest.mark.parametrize(
    ("name", "end", "felt"), [("carried", 18, True), ("teleported", 15, False)]
)
def test_a_moved_robot_ends_two_metres_away(name, end, felt):
    sim = Simulation(replace(BLIND, radius=3.0, duration=20.0, faults=SCENARIOS[name].faults))
    before, after = sim.truth("limo1", sim.start + np.array([14.999, end + 0.001]))[:, :3, 3]
    assert np.linalg.norm(after - before) == pytest.approx(2.0, abs=0.05)
    assert (np.abs(column(samples(sim, ImuSample), "accel")[:, 0]).max() > 0.5) == felt
    assert column(samples(sim, VelocitySample), "linear").max() < 0.101


def test_a_foreign_robot_publishes_only_an_honest_pose():
    sim = Simulation(replace(EXACT, foreign=("limo1",), duration=400.0, origin=(5.0, 5.0)))
    poses = [m for _, _, m in sim.events()]
    assert {(type(m), m.topic) for m in poses} == {
        (PoseSample, sim.fleet.robots["limo1"].pose_topic)
    }
    error = column(poses, "pose")[:, :3] - sim.truth("limo1", column(poses, "stamp"))[:, :3, 3]
    assert np.mean(error**2) == pytest.approx(poses[0].covariance[0, 0], rel=0.2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Scenario(robots=101), "1 to 100"),
        (lambda: Scenario(duration=float("nan")), "duration"),
        (lambda: Scenario(path="square"), "circle, corners"),
        (lambda: Scenario(drive=5.0), "pause"),
        (lambda: Scenario(faults=(Fault("slip", "limo9"),)), "limo9"),
        (lambda: Fault("skid"), "slip"),
        (lambda: Fault("carry"), "needs an end"),
        (lambda: Simulation(Scenario(), seed=-1), "seed"),
    ],
)
def test_an_impossible_scenario_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def simulate(folder, *options):
    return main(["simulate", "circle", "--out", str(folder), "--duration", "2", *options])


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(("storage", "detector"), [("mcap", "ros2_aruco"), ("sqlite3", "lie_ekf")])
def test_the_recording_holds_the_same_run(tmp_path, storage, detector):
    assert simulate(tmp_path, "--seed", "7", "--storage", storage, "--detector", detector) == 0
    sim = Simulation(replace(SCENARIOS["circle"], duration=2.0), seed=7)
    with open_bag(tmp_path / "bag") as bag:
        (_, tf, _), *rest = bag.messages(bag.topics.keys() - {"/tf"})
        links = [message.transforms[0] for _, message, _ in bag.messages(["/tf"])]
        assert bag.topics["/limo1/up/aruco_markers"].startswith(detector)
    wheels = [m for topic, m, _ in rest if topic.endswith("/odom")]
    assert [(m.header, m.child_frame_id, m.transform.translation.x) for m in links] == [
        (m.header, m.child_frame_id, m.pose.pose.position.x) for m in wheels
    ]
    assert [t for _, _, t in rest] == pytest.approx([t for t, _, _ in sim.events()], abs=1e-6)
    gyro = [m.angular_velocity.z for topic, m, _ in rest if topic == "/limo2/imu"]
    assert gyro == [m.gyro[2] for m in samples(sim, ImuSample, "limo2")]

    robot = load_fleet(tmp_path / "fleet.yaml").robots["limo2"]
    assert robot.cameras[0].T_base_sensor is None
    image = next(m for topic, m, _ in rest if topic == robot.cameras[0].topic)
    (mount,) = (t.transform for t in tf.transforms if t.child_frame_id == image.header.frame_id)
    p, q = mount.translation, mount.rotation
    expected = sim.fleet.robots["limo2"].cameras[0].T_base_sensor
    assert from_xyz_quat([p.x, p.y, p.z, q.x, q.y, q.z, q.w]) == pytest.approx(expected, abs=1e-8)

    truth = read_tum(tmp_path / "truth/limo2.tum")
    assert truth.stamps[[0, -1]] - sim.start == pytest.approx([0, 2])
    assert truth.poses[:, :3] == pytest.approx(sim.truth("limo2", truth.stamps)[:, :3, 3], abs=1e-6)


def test_a_failed_run_leaves_the_earlier_one_and_a_good_one_replaces_it(tmp_path, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device")

    assert simulate(tmp_path) == 0
    earlier = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(recording, "_write_truth", disk_full)
        assert simulate(tmp_path, "--seed", "2") == 2
    assert contents(tmp_path) == earlier
    assert simulate(tmp_path, "--seed", "2") == 0
    assert contents(tmp_path).keys() == earlier.keys() and contents(tmp_path) != earlier


def test_a_real_recording_is_never_replaced(tmp_path, capsys):
    (tmp_path / "bag").mkdir()
    assert simulate(tmp_path) == 2
    assert "not from a simulation" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["bag"]
