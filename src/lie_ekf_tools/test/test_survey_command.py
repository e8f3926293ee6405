"""`lie-ekf survey` on bags: the new file, what is beside it, and what is refused."""

import io
from contextlib import redirect_stdout
from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from lie_ekf_core.fleet import load_fleet, parse_fleet
from lie_ekf_tools.cli import main
from lie_ekf_tools.evaluation import Trajectory, compare, read_tum
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Fixed, Flaws, Simulation, write_recording
from lie_ekf_tools.survey.scoring import built_markers, distances

pytestmark = pytest.mark.slow

CONVOY = replace(
    SCENARIOS["taped_room"], robots=2, radius=1.2, stretch=1.0, speed=0.45, duration=22.0
)
FLEET = """\
# The lab, caf\xe9 side.
gravity: 9.80637  # measured

markers:
  025: &wall {size: 0.15}   # by the door
  "26": *wall
  27:
    <<: *wall
    # behind the bench
  # the far wall
  28: {size: 0.15}
  29: {size: 0.15}
  30: {size: 0.15}
  31: {size: 0.15}
  32: {size: 0.15}
  33: {size: 0.15}
  34: {size: 0.15}
  77: {size: 0.2, xyz: [9, 9, 9]}  # next door
  101: {size: 0.085, robot: limo1}

defaults:
  imu: {gyro_noise: 1e-3}  # from the data sheet
  odometry: {tolerances: {pivot: 0.1}}
  cameras:
    - topic: front/aruco_markers  # the stock one
      detector_marker_size: 0.15
      time_offset: -0.01

robots:
  limo1:  # the leader
    max_delay: 0.3
    odometry:
      scale: 1.01  # new tyres

  # the follower
  limo2:
# the end
"""


@pytest.fixture(scope="module")
def convoy(tmp_path_factory):
    folder, sim = tmp_path_factory.mktemp("a convoy"), Simulation(CONVOY, seed=1)
    write_recording(sim, folder)
    return folder, sim


@pytest.fixture(scope="module")
def pair_survey(pair, tmp_path_factory):
    new = tmp_path_factory.mktemp("surveyed") / "new.yaml"
    with redirect_stdout(io.StringIO()) as out:
        main(
            [
                str(x)
                for x in ("survey", pair / "bag", "--config", pair / "fleet.yaml", "--out", new)
            ]
        )
    return SimpleNamespace(folder=new.with_suffix(".survey"), out=out.getvalue())


def fixed(fleet):
    return {n: marker.T_parent_marker for n, marker in fleet.markers.items() if not marker.robot}


def test_the_new_file_has_the_values_and_keeps_settings_and_comments(lie_ekf, convoy, tmp_path):
    (folder, sim), old, new = convoy, tmp_path / "old.yaml", tmp_path / "a b" / "new.yaml"
    old.write_bytes(FLEET.replace("\n", "\r\n").encode("cp1252"))
    before = old.read_bytes()
    new.with_suffix(".survey").mkdir(parents=True)
    for name in ("limo1.2.tum", "limo1.truth.tum"):  # an earlier survey's, and the user's
        (new.with_suffix(".survey") / name).touch()
    result = lie_ekf("survey", folder / "bag", "--config", old, "--out", new)
    assert result.status == 0 and "fitting" in result.err and "stamps late" in result.out
    assert old.read_bytes() == before

    text, fleet = new.read_text("utf-8"), load_fleet(new)
    comments = [line[line.index("#") :] for line in FLEET.splitlines() if "#" in line]
    kept = dict.fromkeys(line[line.index("#") :] for line in text.splitlines() if "#" in line)
    assert list(kept) == comments
    assert "77: {size: 0.2, xyz: [9, 9, 9]}" in text
    assert (fleet.gravity, fleet.robots["limo1"].max_delay) == (9.80637, 0.3)

    found = fixed(fleet)
    del found[77]
    assert len(found) == 10 and distances(found, built_markers(sim)).max() < 0.04
    assert fleet.markers[101].robot == "limo1"
    for name, robot in fleet.robots.items():
        built, (camera,) = sim.built.robots[name], robot.cameras
        true = built.cameras[camera.topic]
        assert (robot.imu.gyro_noise, camera.detector_marker_size) == (1e-3, 0.15)
        assert camera.time_offset == pytest.approx(-true.delay, abs=3 * camera.tolerances.delay)
        assert camera.tolerances.delay < 0.005
        wheels, imu = robot.odometry, robot.imu
        assert wheels.scale * (1 + built.wheel_scale) == pytest.approx(
            1, abs=3 * wheels.tolerances.scale
        )
        assert wheels.pivot == pytest.approx((built.pivot, 0), abs=3 * wheels.tolerances.pivot)
        assert imu.gyro_scale * (1 + built.gyro_scale) == pytest.approx(
            1, abs=3 * imu.tolerances.gyro_scale
        )
        T_true = true.mount.applied_to(sim.fleet.robots[name].cameras[0].T_base_sensor)
        np.testing.assert_allclose(camera.T_base_sensor, T_true, atol=0.015)
    beside = {path.name for path in new.with_suffix(".survey").iterdir()}
    assert beside == {"report.html", "limo1.tum", "limo2.tum", "limo1.truth.tum"}
    assert "where the old file has" not in (new.with_suffix(".survey") / "report.html").read_text(
        "utf-8"
    )


def test_a_second_survey_finds_little_left_to_change(lie_ekf, convoy, tmp_path):
    """So every key is written in the sense in which it is read."""
    folder, _ = convoy
    files = [folder / "fleet.yaml", tmp_path / "once.yaml", tmp_path / "twice.yaml"]
    for config, out in pairwise(files):
        assert lie_ekf("survey", folder / "bag", "--config", config, "--out", out).status == 0
    once, twice = (load_fleet(file).robots["limo2"] for file in files[1:])
    for sensor, key, tolerance in (
        (lambda robot: robot.imu, "gyro_scale", "gyro_scale"),
        (lambda robot: robot.odometry, "scale", "scale"),
        (lambda robot: robot.odometry, "pivot", "pivot"),
        (lambda robot: robot.cameras[0], "time_offset", "delay"),
        (lambda robot: robot.cameras[0], "range_scale", "range_scale"),
    ):
        sigma = getattr(sensor(once).tolerances, tolerance)
        assert getattr(sensor(twice), key) == pytest.approx(getattr(sensor(once), key), abs=sigma)

    errors = compare(
        read_tum(tmp_path / "once.survey/limo2.tum"), read_tum(folder / "truth/limo2.tum")
    )
    assert np.sqrt(np.mean(np.sum(errors.errors[:, :3] ** 2, axis=1))) < 0.015
    report = (tmp_path / "once.survey/report.html").read_text("utf-8")
    assert report.count("<ellipse") == 10 and "miss of a corner (px)" in report
    assert "where the old file has a marker" in report


def test_init_writes_a_file_that_is_ready_to_survey(lie_ekf, convoy, tmp_path):
    (folder, sim), draft, new = convoy, tmp_path / "draft.yaml", tmp_path / "new.yaml"
    assert lie_ekf("init", folder / "bag", "--out", draft).status == 0
    carriers = {n: m.robot for n, m in load_fleet(draft).unplaced_markers.items() if m.robot}
    assert carriers == {101: "limo1"}
    text = draft.read_text().replace("size: 0.1, robot", "size: 0.085, robot")
    text = text.replace("size: 0.1}", "size: 0.15}")
    draft.write_text(text)
    result = lie_ekf("survey", folder / "bag", "--config", draft, "--out", new)
    assert result.status == 2 and not new.exists()
    assert "`detector_marker_size: 0.15` for /limo2/" in " ".join(result.err.split())
    draft.write_text(text.replace("# detector_marker_size: 0.1 ", "detector_marker_size: 0.15 "))
    result = lie_ekf("survey", folder / "bag", "--config", draft, "--out", new)
    assert result.status == 0 and "warning" not in result.out
    fleet = load_fleet(new)
    assert distances(fixed(fleet), built_markers(sim)).max() < 0.04
    assert all(robot.T_map_initial is None for robot in fleet.robots.values())


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda fleet: fleet.update(markers={7: {"size": 0.1}}), "Add the ids"),
        (lambda fleet: fleet["markers"].pop(25), "no fixed marker was seen"),
        (lambda fleet: fleet["robots"]["limo1"].update(base_frame="nowhere"), "give this sensor"),
        (lambda fleet: fleet["robots"]["limo1"].update(imu={"accel_unit": "g"}), "accel_unit"),
        (lambda fleet: fleet.update(robots={"limo1": {}, "limo2": {}}), "no camera"),
    ],
)
def test_unusable_input_is_explained_and_leaves_nothing(lie_ekf, pair, edited_fleet, edit, words):
    config = edited_fleet(edit)
    result = lie_ekf(
        "survey", pair / "bag", "--config", config, "--out", config.with_name("new.yaml")
    )
    assert result.status == 2 and words in result.err
    assert list(config.parent.iterdir()) == [config]


def test_no_file_is_replaced_and_no_bag_counts_twice(lie_ekf, pair, tmp_path):
    config, bag = pair / "fleet.yaml", pair / "bag"
    before = config.read_bytes()
    result = lie_ekf("survey", bag, "--config", config, "--out", config)
    assert result.status == 2 and "exists" in result.err and config.read_bytes() == before
    result = lie_ekf("survey", bag, bag, "--config", config, "--out", tmp_path / "new.yaml")
    assert result.status == 2 and "twice" in result.err


def test_a_bag_from_each_robot_makes_one_drive(lie_ekf, pair, pair_survey, edited_bag, tmp_path):
    bags = []
    for other in ("/limo2/", "/limo1/"):
        bag = edited_bag(lambda topic, message, _, x=other: [(topic, message)] * (x not in topic))
        bags.append(bag.rename(tmp_path / f"without {other.strip('/')}"))
    options = "--config", pair / "fleet.yaml", "--out", tmp_path / "parts.yaml"
    assert "warning" not in lie_ekf("survey", *bags, *options).out + pair_survey.out
    parts, whole = (
        read_tum(f / "limo2.tum") for f in (tmp_path / "parts.survey", pair_survey.folder)
    )
    np.testing.assert_allclose(parts.poses, whole.poses, atol=1e-6)


@pytest.mark.parametrize("turned", [False, True])
def test_an_accelerometer_on_its_own_topic_counts_as_much(
    lie_ekf, pair_survey, edited_bag, edited_fleet, tmp_path, turned
):
    def split(topic, message, _):
        if topic == "/tf_static":
            (imu,) = (t for t in message.transforms if t.child_frame_id == "limo1/imu_link")
            q = imu.transform.rotation
            half_a_roll = replace(q, x=1.0, y=0.0, z=0.0, w=0.0) if turned else q
            transform = replace(imu.transform, rotation=half_a_roll)
            message.transforms.append(replace(imu, child_frame_id="accel", transform=transform))
        if topic != "/limo1/imu":
            return [(topic, message)]
        accel, sign = deepcopy(message), -1 if turned else 1
        accel.header.frame_id, a = "accel", accel.linear_acceleration
        a.y, a.z = sign * a.y, sign * a.z
        message.linear_acceleration = accel.angular_velocity = replace(a, x=0.0, y=0.0, z=0.0)
        return [(topic, message), ("/limo1/accel", accel)]

    config = edited_fleet(lambda d: d["robots"]["limo1"].update(imu={"accel_topic": "accel"}))
    result = lie_ekf("survey", edited_bag(split), "--config", config, "--out", tmp_path / "a.yaml")
    assert result.status == 0 and ("would be taken for both" in result.out) == turned
    poses = read_tum(tmp_path / "a.survey/limo1.tum").poses
    np.testing.assert_allclose(poses, read_tum(pair_survey.folder / "limo1.tum").poses, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "from_sizes", "truth", "limit"),
    [
        ("taped_room", False, "built.yaml", 0.006),
        ("physics", False, "built.yaml", 0.012),
        ("real_phil", True, "fleet.yaml", 0.052),
    ],
)
def test_recordings_are_mapped_within_their_limits(
    lie_ekf, shared, tmp_path, name, from_sizes, truth, limit
):
    folder = shared / "recordings" / name
    document = yaml.safe_load((folder / "fleet.yaml").read_text())
    true = parse_fleet(
        document | {"markers": yaml.safe_load((folder / truth).read_text())["markers"]}
    )
    if from_sizes:
        document["markers"] = {n: {"size": m["size"]} for n, m in document["markers"].items()}
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(document))
    options = "--config", tmp_path / "old.yaml", "--out", tmp_path / "new.yaml"
    result = lie_ekf("survey", folder / "bag", *options)
    assert result.status == 0 and "warning: marker" not in result.out
    found = fixed(load_fleet(tmp_path / "new.yaml"))
    assert found.keys() == fixed(true).keys()
    assert np.sqrt(np.mean(distances(found, fixed(true)) ** 2)) < limit


def test_replay_and_check_say_that_a_marker_has_no_place_yet(lie_ekf, pair, edited_fleet, tmp_path):
    config = edited_fleet(lambda fleet: fleet["markers"].update({25: {"size": 0.36}}))
    result = lie_ekf("replay", pair / "bag", "--config", config, "--out", tmp_path / "out")
    assert result.status == 2 and "marker 25 has no place yet" in result.err
    assert "lie-ekf survey" in result.err and "not in the fleet file" not in result.err
    result = lie_ekf("check", "--config", config)
    assert result.status == 2 and "no place yet for 25" in result.out


def test_the_localizer_applies_what_a_survey_writes():
    """With large flaws written in and no tolerance, it can't learn them and must not need to."""
    errors = {"wheel_scale": 0.1, "gyro_scale": 0.05, "range_scale": 0.05, "pivot": 0.15}
    flaws = Flaws.only(**{name: Fixed(value) for name, value in errors.items()})
    sim = Simulation(replace(CONVOY, robots=1, duration=12.0, flaws=flaws), seed=1)
    document = sim.site.description(mounts=True) | {"tolerances": "exact"}
    robot = document["robots"]["limo1"]
    robot.setdefault("imu", {})["gyro_scale"] = 1 / 1.05
    robot.setdefault("odometry", {}).update(scale=1 / 1.1, pivot=[0.15, 0])
    robot["cameras"][0]["range_scale"] = 1 / 1.05
    estimates = []
    run = FleetRun(parse_fleet(document), on_estimate=lambda _, found: estimates.append(found))
    for received, name, sample in sim.events():
        run.add(name, sample, received)
    path = Trajectory.from_estimates(estimates[len(estimates) // 3 :])
    scored = compare(path, Trajectory.from_matrices(path.stamps, sim.truth("limo1", path.stamps)))
    assert scored.position_rmse < 0.01 and scored.mean_nees < 3
