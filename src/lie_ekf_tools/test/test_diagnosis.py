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
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat, to_xyz_rpy
from lie_ekf_core.measurements import (
    Detections,
    ImuSample,
    PoseSample,
    SourceMessage,
    VelocitySample,
)
from lie_ekf_core.models.marker import corners
from lie_ekf_core.results import Level
from lie_ekf_core.sources import Residual, Sample, Source, registry
from lie_ekf_core.vision.distortion import undistorted_pose
from lie_ekf_tools.diagnosis.lens import through_lens
from lie_ekf_tools.diagnosis.trial import Trial, harmless
from lie_ekf_tools.diagnosis.verdict import diagnose
from lie_ekf_tools.drive.drive import drive_of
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

    def distort(self, k1, resolution=1.0):
        square = corners(np.eye(4), self.entry(self.file, "camera")["detector_marker_size"])

        def solved(pose):
            points = Rotation.from_quat(pose[3:]).apply(square) + pose[:3]
            rays = points[:, :2] / points[:, 2:]
            rays *= 1 + k1 * (rays**2).sum(axis=1, keepdims=True)
            rays = resolution * rays + (resolution - 1) * np.array([320, 240]) / 475
            _, turn, shift = cv2.solvePnP(square, rays, np.eye(3), None)
            return [*shift.ravel(), *Rotation.from_rotvec(turn.ravel()).as_quat()]

        self.change(Detections, poses=lambda m: [solved(pose) for pose in m.poses])

    def add_source(self, key, sample, **keys):
        """`sample(T_map_base, wheels)` gives its message, at 10 Hz."""
        self.file["robots"][self.name].setdefault(key, []).append({"topic": "/further", **keys})
        wheels = [m for _, _, m in simulated("ceiling", 1)[1] if isinstance(m, VelocitySample)][::5]
        truth = self.sim.truth(self.name, [m.stamp for m in wheels])
        more = [
            (m.stamp + 0.03, self.name, sample(T, m)) for T, m in zip(truth, wheels, strict=True)
        ]
        self.events = sorted(self.events + more, key=lambda event: event[0])

    def add_poses(self, T_world_map=None, T_base_body=None):
        before, after = (np.eye(4) if T is None else T for T in (T_world_map, T_base_body))

        def pose(T, m):
            return PoseSample(
                m.stamp, "map", "/further", to_xyz_quat(before @ T @ after), np.zeros(36)
            )

        self.add_source("pose_sources", pose)

    def blind(self):
        self.entry(self.file, "camera")["enabled"] = False
        self.events = [event for event in self.events if not isinstance(event[2], Detections)]

    def restamp(self, seconds, *kinds):
        """A wrong clock leaves the arrivals as they were."""
        self.change(kinds, stamp=lambda m: m.stamp + seconds)

    def causes(self):
        self.diagnosis = diagnose(parse_fleet(self.file), lambda f: drive_of("", f, self.events))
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
    case = Case("ceiling")
    case.blind()
    case.scale(VelocitySample, "linear", 1.25)
    case.add_poses()
    wheels = case.entry(pasted(case.file, case.said()), "odometry")
    assert wheels["scale"] == pytest.approx(0.8, abs=0.03)

    case = Case("ceiling")
    case.add_source(
        "velocity_sources",
        lambda _, m: replace(m, topic="/further", frame="", linear=-np.array(m.linear)),
    )
    robot = pasted(case.file, case.said())["robots"][case.name]
    assert robot["velocity_sources"][0]["scale"] == -1 and "odometry" not in robot


@pytest.mark.parametrize(
    ("site", "seed"),
    [("ceiling", 4), ("room", 2), ("bumpy", 3), ("mishaps", 7), ("kidnapped", 8)],
)
def test_tolerances_and_mishaps_are_no_cause(site, seed):
    assert Case(site, seed).said() == ""


@pytest.mark.parametrize("seconds", [-40.0, 0.6])
def test_a_clock_is_judged_against_the_recorders(seconds):
    case = Case("ceiling")
    case.restamp(seconds, ImuSample, VelocitySample)
    file = pasted(case.file, case.said())
    offsets = [case.entry(file, part).get("time_offset") for part in ("imu", "odometry", "camera")]
    assert offsets == [pytest.approx(-seconds, abs=0.06)] * 2 + [None]


@pytest.mark.parametrize(
    ("world", "body", "words"),
    [
        (((0, 0, 0), (-QUARTER, 0, 0)), (-QUARTER, 0, 0), "its world has y up"),
        (((0, 0, 0), (np.pi, 0, QUARTER)), (np.pi, 0, 0), "its world has -z up"),
        (((1, -2, 0), (0, 0, 0.6)), (0, 0, 0), "degrees and shifted by 2.2"),
    ],
)
def test_a_pose_sources_world_is_turned_back(world, body, words):
    case, T_world_map = Case("ceiling"), from_xyz_rpy(*world)
    case.add_poses(T_world_map, from_xyz_rpy((0, 0, 0), body))
    said = case.said()
    fleet = parse_fleet(pasted(case.file, said))
    assert words in said and said.count("warning") == 1, said
    origin = fleet.robots[case.name].pose_sources[0].origin
    assert origin @ T_world_map == pytest.approx(np.eye(4), abs=0.06)
    assert case.error(fleet) < min(0.05, case.error(parse_fleet(case.file)))


def test_a_twist_in_the_wrong_frame_is_replaced_by_its_pose():
    case = Case("ceiling")
    case.change(VelocitySample, linear=lambda m: Rotation.from_quat(m.pose[3:]).apply(m.linear))
    said = case.said()
    assert "fixed frame" in said and said.count("warning") == 1
    assert (
        case.error(parse_fleet(pasted(case.file, said))) < 0.05 < case.error(parse_fleet(case.file))
    )


def test_a_scale_on_one_axis_is_found_and_mended_with_no_imu():
    case = Case("ceiling")
    case.entry(case.file, "imu")["enabled"] = False
    case.events = [event for event in case.events if not isinstance(event[2], ImuSample)]
    case.scale(VelocitySample, "angular", 0.3)
    file = pasted(case.file, case.said())
    assert case.entry(file, "odometry")["axis_scales"] == pytest.approx([1, 1, 3.33], rel=0.08)
    assert case.error(parse_fleet(file)) < case.error(parse_fleet(case.file))


def test_a_sideways_speed_with_the_wrong_sign_is_named_alone():
    """The base's axes are turned, so that the robot drives partly sideways."""
    case, T = Case("ceiling"), from_xyz_rpy((0, 0, 0), (0, 0, 0.5))
    for part in ("imu", "camera"):
        mount = case.entry(case.file, part)["mount"]
        xyz, rpy = to_xyz_rpy(T @ from_xyz_rpy(mount["xyz"], mount["rpy"]))
        mount.update(xyz=[*map(float, xyz)], rpy=[*map(float, rpy)])
    case.change(
        VelocitySample, linear=lambda m: T[:3, :3] @ m.linear * (1, -1, 1), pose=lambda _: None
    )
    scales = case.entry(pasted(case.file, case.said()), "odometry")["axis_scales"]
    assert scales == pytest.approx([1, -1, 1], abs=0.08)


def test_a_calibration_for_another_resolution_is_named_with_its_factor():
    case = Case("room", 2)
    case.distort(0.0, 1.5)
    said = case.said()
    factor = re.search(r"another resolution: the images are (\S+) times", said)[1]
    assert float(factor) == pytest.approx(1.5, abs=0.08) and "# under" not in said


def test_a_new_kind_of_source_gets_its_mount_checked_with_no_code_of_its_own(monkeypatch):
    class Beacon(Source):
        key, kind, message_types = "beacons", "beacon", ("geometry_msgs/msg/PointStamped",)

        def read(self, message):
            return [Sample(message)]

        def linearize(self, sample, state):
            T = state.T_map_sensor
            by_sensor = np.c_[np.zeros((2, 3)), T[:2, :3]]
            return Residual(sample.values - T[:2, 3], 0.01**2 * np.eye(2), by_sensor)

    monkeypatch.setitem(registry.KINDS, "beacons", Beacon)
    monkeypatch.setitem(registry.BY_KIND, "beacon", Beacon)
    case = Case("ceiling")
    case.add_source(
        "beacons",
        lambda T, m: SourceMessage(m.stamp, "", "/further", (T @ (0.5, 0, 0, 1))[:2]),
        mount={"xyz": [0, 0, 0]},
    )
    (beacon,) = pasted(case.file, case.said())["robots"][case.name]["beacons"]
    assert beacon["mount"]["xyz"] == pytest.approx([0.5, 0, 0], abs=0.08)


def test_a_remedy_that_makes_the_replay_worse_is_withheld():
    case = Case("ceiling")
    case.scale(*SPEED, 2.0)
    case.causes()
    fleet = parse_fleet(case.file)

    def kept(trouble_of_remedy):
        def tried(its):
            return Trial({}, {}, 0.2 if its is fleet else trouble_of_remedy)

        return harmless(fleet, case.diagnosis, tried)

    assert len(kept(0.1).causes) == 1 and not kept(0.5).causes and kept(0.5).mended is fleet


@pytest.mark.parametrize(
    ("name", "words"), [("stuck_at_wall", "it is stuck"), ("pushed_motors_off", "it is pushed")]
)
def test_an_event_is_no_setting(lie_ekf, shared, name, words):
    folder = shared / "field" / name
    out = lie_ekf("check", folder / "bag", "--config", folder / "fleet.yaml").out
    assert words in out and out.endswith("0 errors, 1 warning\n") and "# under" not in out, out


def test_a_slip_for_most_of_a_drive_is_no_scale():
    case = Case("ceiling")
    begins = case.sim.start + 9
    case.change(VelocitySample, linear=lambda m: np.multiply(m.linear, 1 + (m.stamp > begins) / 2))
    assert "# under" not in case.said()


def test_check_never_advises_itself(lie_ekf, shared):
    folder = shared / "field" / "gyro_auto_zero"
    out = lie_ekf("check", folder / "bag", "--config", folder / "fleet.yaml").out
    assert "the gyro is off by" in out and "lie-ekf check" not in out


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
    "base_clock_unset": r"time_offset: 40\.0\d*  # under \S+\.imu, \S+\.odometry\n",
    "mocap_y_up": r"its world has y up",
    "reverse_unsigned": r"no sign in reverse.*\n +from_pose: true",
}


@pytest.mark.parametrize("name", NAMED)
def test_the_reported_faults_are_named_and_mended(lie_ekf, shared, tmp_path, name):
    folder = shared / "field" / name
    out = lie_ekf("check", folder / "bag", "--config", folder / "fleet.yaml").out
    assert re.search(NAMED[name], out) and len(re.findall("(warning|error): ", out)) == 1, out
    file = tmp_path / "fleet.yaml"
    file.write_text(
        yaml.safe_dump(pasted(yaml.safe_load((folder / "fleet.yaml").read_text()), out))
    )
    assert lie_ekf("replay", folder / "bag", "--config", file, "--out", tmp_path).status == 0
    path = read_csv(tmp_path / "limo1.csv")
    errors = compare(path[path.stamps > path.stamps[0] + 5], read_tum(folder / "truth/limo1.tum"))
    assert errors.position_rmse < 0.04 and errors.mean_nees < 3
