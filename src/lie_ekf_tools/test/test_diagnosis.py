"""`check` names a fault and its value, on simulated sites as built; and its lines can be pasted."""

import re
from copy import deepcopy
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_rpy
from lie_ekf_core.measurements import Detections, ImuSample, PoseSample, VelocitySample
from lie_ekf_core.models.marker import corners
from lie_ekf_core.results import Level
from lie_ekf_core.vision.distortion import undistorted_pose
from lie_ekf_tools.diagnosis.lens import through_lens
from lie_ekf_tools.diagnosis.recording import Recording
from lie_ekf_tools.diagnosis.verdict import diagnose
from lie_ekf_tools.drive.drive import drive_of
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.evaluation import Trajectory, compare, read_csv, read_tum
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Fault, Fixed, Flaws, Simulation, write_recording
from lie_ekf_tools.survey.corners import mirrored

pytestmark = pytest.mark.slow

CEILING = replace(SCENARIOS["taped_ceiling"], robots=1, duration=26.0, drive=6.0, pause=1.5)
ROOM = replace(SCENARIOS["taped_room"], robots=1, duration=30.0, camera_rate=8.0)
SITES = {
    "ceiling": CEILING,
    "room": ROOM,
    "convoy": replace(CEILING, robots=2, camera_rate=8.0),
    "one marker": replace(SCENARIOS["circular"], duration=25.0, flaws=Flaws()),
    "long lens": replace(ROOM, flaws=Flaws(focal_length=Fixed(0.25))),
    "mishaps": replace(
        CEILING,
        faults=(
            Fault("wrong_ids", amount=0.03),
            Fault("glare", start=5.0, end=12.0, amount=8.0),
            Fault("slip", start=13.0, end=15.0, amount=0.2),
        ),
    ),
    "bumpy": replace(SCENARIOS["outage"], robots=1, flaws=Flaws()),
    "kidnapped": replace(CEILING, faults=(Fault("teleport", start=12.0, amount=1.0),)),
}
QUARTER = np.pi / 2


@cache
def simulated(site, seed):
    sim = Simulation(SITES[site], seed)
    return sim, list(sim.events())


class Case:
    """A site's fleet file and measurements, to be spoilt for its last robot."""

    def __init__(self, site, seed=1):
        self.sim, self.events = simulated(site, seed)
        self.true = self.sim.site.description(mounts=True)
        self.file, self.name = deepcopy(self.true), self.sim.scenario.names[-1]
        self.further = {}

    def entry(self, file, part):
        robot = file["robots"][self.name]
        if isinstance(part, int):
            return file["markers"][part]
        return robot["cameras"][0] if part == "camera" else robot.setdefault(part, {})

    def change(self, kind, **fields):
        self.events = [
            (at, who, replace(m, **{k: f(m) for k, f in fields.items()}))
            if who == self.name and isinstance(m, kind)
            else (at, who, m)
            for at, who, m in self.events
        ]

    def scale(self, kind, field, factor):
        self.change(kind, **{field: lambda m: np.multiply(getattr(m, field), factor).tolist()})

    def delay(self, kind, seconds):
        self.change(kind, stamp=lambda m: m.stamp + seconds)
        late = (at + seconds * (w == self.name and isinstance(m, kind)) for at, w, m in self.events)
        moved = [(at, *event[1:]) for at, event in zip(late, self.events, strict=True)]
        self.events = sorted(moved, key=lambda event: event[0])

    def turn(self, part, rpy):
        entry = self.entry(self.file, part)
        entry = entry.get("mount", entry)
        turned = from_xyz_rpy((0, 0, 0), entry["rpy"]) @ from_xyz_rpy((0, 0, 0), rpy)
        entry["rpy"] = list(to_xyz_rpy(turned)[1])

    def resize(self, numbers, factor):
        for number in numbers or self.file["markers"]:
            self.file["markers"][number]["size"] *= factor

    def distort(self, k1):
        square = corners(np.eye(4), self.entry(self.file, "camera")["detector_marker_size"])

        def solved(pose):
            points = Rotation.from_quat(pose[3:]).apply(square) + pose[:3]
            rays = points[:, :2] / points[:, 2:]
            rays *= 1 + k1 * (rays**2).sum(axis=1, keepdims=True)
            _, turn, shift = cv2.solvePnP(square, rays, np.eye(3), None)
            return [*shift.ravel(), *Rotation.from_rotvec(turn.ravel()).as_quat()]

        self.change(Detections, poses=lambda m: [solved(pose) for pose in m.poses])

    def add_source(self, key, kind, sample):
        """`sample(T_map_base, wheels)` gives its message, at 10 Hz."""
        self.file["robots"][self.name][key] = [{"topic": "/further"}]
        stream = self.further["/further"] = Stream("/further", kind)
        wheels = [m for _, _, m in simulated("ceiling", 1)[1] if isinstance(m, VelocitySample)][::5]
        for T, m in zip(self.sim.truth(self.name, [m.stamp for m in wheels]), wheels, strict=True):
            stream.add(sample(T, m), m.stamp + 0.03)

    def causes(self):
        fleet = parse_fleet(self.file)
        recording = Recording(**vars(drive_of("", fleet, self.events)))
        recording.streams |= self.further
        recording.mounts |= {(self.name, topic): np.eye(4) for topic in self.further}
        self.diagnosis = diagnose(fleet, recording)
        return self.diagnosis.causes

    def said(self):
        return "\n".join(cause.finding(Level.WARN).wrapped() for cause in self.causes())

    def error(self, fleet):
        estimates = []
        run = FleetRun(fleet, lambda robot, e: estimates.extend([e] * (robot == self.name)))
        for received, robot, sample in self.events:
            run.add(robot, sample, received)
        path = Trajectory.from_estimates([e for e in estimates if e.stamp > self.sim.start + 5])
        if len(path) < 100:
            return np.inf
        truth = Trajectory.from_matrices(path.stamps, self.sim.truth(self.name, path.stamps))
        return compare(path, truth).position_rmse


def pasted(file, text):
    """The file with each line put where its comment says; of rivals, the first."""
    file, first = deepcopy(file), True
    for line in map(str.strip, text.splitlines()):
        first = line == "# if (1):" or line.startswith(("warning", "error")) or first
        first = first and not re.fullmatch(r"# if \([2-9]\):", line)
        for path in line.partition("  # under ")[2].split(", ") if first else ():
            if path.startswith(("markers", "robots")):
                entry = file
                for step in re.findall(r"\[.*?\]|[^.\[]+", path):
                    if step.startswith("["):
                        entry = next(each for each in entry if each["topic"] == step[1:-1])
                    else:
                        entry = entry.setdefault(int(step) if step.isdigit() else step, {})
                entry.update(yaml.safe_load(line))
    return file


SPEED, RATE, FORCE = (VelocitySample, "linear"), (ImuSample, "gyro"), (ImuSample, "accel")


@pytest.mark.parametrize(
    ("site", "seed", "spoil", "part", "key", "value", "within"),
    [
        ("room", 2, lambda c: c.scale(*SPEED, 0.85), "odometry", "scale", 1.18, 0.04),
        ("ceiling", 1, lambda c: c.scale(*SPEED, -1), "odometry", "scale", -1, 0.04),
        ("room", 2, lambda c: c.scale(*RATE, 1.25), "imu", "gyro_scale", 0.8, 0.02),
        ("ceiling", 1, lambda c: c.scale(*RATE, -1), "imu", "gyro_scale", -1, 0.02),
        ("ceiling", 4, lambda c: c.scale(*FORCE, -1), "imu", "accel_scale", -1, 0),
        ("ceiling", 1, lambda c: c.distort(-0.15), "camera", "distortion", [-0.15], 0.02),
        ("long lens", 5, lambda c: None, "camera", "focal_scale", 1.25, 0.05),
        ("ceiling", 4, lambda c: c.resize([26], 0.7), 26, "size", 0.36, 0.01),
    ],
)
def test_a_wrong_value_is_named_alone(site, seed, spoil, part, key, value, within):
    case = Case(site, seed)
    spoil(case)
    file = pasted(case.file, case.said())
    assert [len(cause.remedies) for cause in case.diagnosis.causes] == [1]
    assert case.entry(file, part)[key] == pytest.approx(value, abs=within)


@pytest.mark.parametrize(
    ("kind", "part", "late"), [(VelocitySample, "odometry", 0.5), (Detections, "camera", 0.6)]
)
def test_pasting_the_delay_of_a_late_sensor_makes_the_replay_better(kind, part, late):
    case = Case("room", 2)
    case.delay(kind, late)
    file = pasted(case.file, case.said())
    assert case.entry(file, part)["time_offset"] == pytest.approx(-late, abs=0.06)
    assert case.error(parse_fleet(file)) < min(0.05, case.error(parse_fleet(case.file)))


@pytest.mark.parametrize(
    ("site", "seed", "part", "rpy", "words"),
    [
        ("room", 2, "imu", (0, 0, QUARTER), "a quarter turn about its z axis"),
        ("ceiling", 4, "imu", (0, -QUARTER, 0), "a quarter turn about its y axis"),
        ("room", 2, "camera", (-QUARTER, 0, -QUARTER), "optical frame"),
        ("ceiling", 4, "camera", (0.35, 0, 0), "degrees"),
        ("ceiling", 1, 26, (0, 0, QUARTER), "marker 26 is a quarter turn"),
    ],
)
def test_a_turned_part_is_turned_back(site, seed, part, rpy, words):
    case = Case(site, seed)
    case.turn(part, rpy)
    said = case.said()
    entries = [case.entry(file, part) for file in (pasted(case.file, said), case.true)]
    found, true = (Rotation.from_euler("xyz", e.get("mount", e)["rpy"]) for e in entries)
    if words == "degrees":  # A fitted turn takes in how the camera was built.
        (built,) = case.sim.built.robots[case.name].cameras.values()
        true = Rotation.from_rotvec(built.mount.angle) * true
    assert words in said and said.count("warning") == 1
    assert (found * true.inv()).magnitude() < (0.03 if words == "degrees" else 1e-3)


@pytest.mark.parametrize(
    ("site", "seed", "numbers", "rivals"),
    [
        ("convoy", 3, (101,), ["size", "range"]),
        ("one marker", 6, (), ["size", "scale", "range"]),
    ],
)
def test_causes_that_the_data_cant_tell_apart_are_all_given(site, seed, numbers, rivals):
    case = Case(site, seed)
    case.resize(numbers, 1.3)
    file = pasted(case.file, case.said())
    (cause,) = case.diagnosis.causes
    assert {remedy.name for remedy in cause.remedies} - {"shift"} == set(rivals)
    for number in numbers or (25,):
        true = case.true["markers"][number]["size"]
        assert file["markers"][number]["size"] == pytest.approx(true, rel=0.06)


def test_an_id_in_two_places_is_named_with_the_other_place():
    case = Case("ceiling")
    case.change(Detections, ids=lambda m: [25 if number == 27 else number for number in m.ids])
    said = case.said()
    place = yaml.safe_load(re.search(r"marker 25 is seen in two places.*? at (\[.*?\])", said)[1])
    assert place == pytest.approx(case.true["markers"][27]["xyz"], abs=0.1)
    fleet = parse_fleet(pasted(case.file, said))
    assert list(fleet.unplaced_markers) == list(case.diagnosis.mended.unplaced_markers) == [25]


def test_a_marker_that_is_misread_for_a_second_is_no_second_print():
    case = Case("ceiling")
    seen = [m.stamp for _, _, m in case.events if isinstance(m, Detections) and 27 in m.ids]
    misread = seen[20:35]
    case.change(
        Detections, ids=lambda m: [25 if n == 27 and m.stamp in misread else n for n in m.ids]
    )
    assert len(misread) == 15 and case.said() == ""


def test_two_faults_are_both_named_and_mended():
    case = Case("ceiling", 4)
    case.scale(VelocitySample, "linear", 0.5)
    case.turn("imu", (np.pi, 0, 0))
    robot = parse_fleet(pasted(case.file, case.said())).robots[case.name]
    assert robot.odometry.scale == pytest.approx(2, rel=0.04)
    assert robot.imu.T_base_sensor[:3, :3] == pytest.approx(np.eye(3), abs=1e-3)
    assert case.error(case.diagnosis.mended) < min(0.08, case.error(parse_fleet(case.file)))


def test_a_pose_source_gives_the_scale_and_a_velocity_source_is_told_from_the_wheels():
    def pose(T, wheels):
        xyzw = Rotation.from_matrix(T[:3, :3]).as_quat()
        return PoseSample(wheels.stamp, "map", "/further", [*T[:3, 3], *xyzw], np.zeros(36))

    case = Case("ceiling")
    case.entry(case.file, "camera")["enabled"] = False
    case.events = [event for event in case.events if not isinstance(event[2], Detections)]
    case.scale(VelocitySample, "linear", 1.25)
    case.add_source("pose_sources", "pose", pose)
    wheels = case.entry(pasted(case.file, case.said()), "odometry")
    assert wheels["scale"] == pytest.approx(0.8, abs=0.03)

    case = Case("ceiling")
    case.add_source(
        "velocity_sources", "velocity", lambda _, m: replace(m, linear=-np.array(m.linear))
    )
    robot = pasted(case.file, case.said())["robots"][case.name]
    assert robot["velocity_sources"][0]["scale"] == -1 and "odometry" not in robot


@pytest.mark.parametrize(
    ("site", "seed"),
    [("ceiling", 4), ("room", 2), ("bumpy", 3), ("mishaps", 7), ("kidnapped", 8)],
)
def test_tolerances_and_mishaps_are_no_cause(site, seed):
    assert Case(site, seed).said() == ""


def test_where_nothing_fits_it_says_so():
    case = Case("ceiling")
    case.change(VelocitySample, linear=lambda m: np.multiply(m.linear, 1.5 + np.sin(m.stamp / 2)))
    said = case.said()
    assert "No one scale, sign, turn, delay or lens explains it" in said and "# under" not in said


def test_no_marker_is_blamed_when_most_are_misplaced():
    case, rng = Case("ceiling"), np.random.default_rng(0)
    for marker in case.file["markers"].values():
        marker["xyz"][:2] = (marker["xyz"][:2] + rng.normal(0, 0.6, 2)).tolist()
    said = case.said()
    assert "most markers are not where the others put them" in said and "# under" not in said


def test_the_closed_form_lens_agrees_with_solving_the_corners_again():
    images = [m for _, _, m in simulated("room", 2)[1] if isinstance(m, Detections)][::10]
    T = np.array([from_xyz_quat(pose) for image in images for pose in image.poses])
    R, p = through_lens(T[:, :3, :3], T[:, :3, 3], 1.0, 0.0, 0.0)
    assert p == pytest.approx(T[:, :3, 3])
    assert abs(np.array([R, mirrored(R, p)]) - T[:, :3, :3]).max(axis=(2, 3)).min(0).max() < 1e-5
    solved = np.array([undistorted_pose(each, 0.15, (-0.1, 0.02, 0, 0, 0), 1.1) for each in T])
    p = through_lens(T[:, :3, :3], T[:, :3, 3], 1.1, -0.1, 0.02)[1]
    assert (np.linalg.norm(p - solved[:, :3, 3], axis=1) / p[:, 2]).max() < 0.01


def test_check_gives_the_cause_in_place_of_its_symptoms(lie_ekf, tmp_path):
    """The camera is on a joint, and its detector gives corners."""
    sim = Simulation(replace(CEILING, duration=18.0, pan=0.6, camera_rate=10.0), 1)
    write_recording(sim, tmp_path, detector="apriltag_ros")
    file = yaml.safe_load((tmp_path / "fleet.yaml").read_text())
    file["robots"]["limo1"]["odometry"] = {"scale": 2}
    (tmp_path / "fleet.yaml").write_text(yaml.safe_dump(file))
    result = lie_ekf("check", tmp_path / "bag", "--config", tmp_path / "fleet.yaml")
    assert "the wheels read 2.0" in result.out and result.out.endswith(" 1 warning\n"), result.out
    scale = pasted(file, result.out)["robots"]["limo1"]["odometry"]["scale"]
    assert scale == pytest.approx(1, abs=0.04)


NAMED = {
    "wheel_radius_doubled": r"scale: 0\.(49|5)",
    "marker_size": r"size: 0\.28[6-9]  # under markers\.25, .*markers\.30",
    "imu_yawed": r"rpy: \[0\.0, 0\.0, -1\.5708\]\}  # under robots\.limo1\.imu",
    "lens_distortion": r"distortion: \[-0\.(09|1)",
    "same_id_twice": r"marker 25 is seen in two places",
}


@pytest.mark.parametrize("name", NAMED)
def test_the_reported_faults_are_named_and_mended(lie_ekf, shared, tmp_path, name):
    folder = shared / "field" / name
    out = lie_ekf("check", folder / "bag", "--config", folder / "fleet.yaml").out
    assert re.search(NAMED[name], out) and out.endswith("0 errors, 1 warning\n"), out
    file = tmp_path / "fleet.yaml"
    file.write_text(
        yaml.safe_dump(pasted(yaml.safe_load((folder / "fleet.yaml").read_text()), out))
    )
    assert lie_ekf("replay", folder / "bag", "--config", file, "--out", tmp_path).status == 0
    path = read_csv(tmp_path / "limo1.csv")
    errors = compare(path[path.stamps > path.stamps[0] + 5], read_tum(folder / "truth/limo1.tum"))
    assert errors.position_rmse < 0.04 and errors.mean_nees < 3
