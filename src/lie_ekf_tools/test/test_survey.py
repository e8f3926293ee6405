"""Surveys of simulated drives, whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from lie_ekf_core.errors import InputError
from lie_ekf_core.measurements import Detections, ImuSample
from lie_ekf_core.results import Level
from lie_ekf_tools.drive.drive import drive_of
from lie_ekf_tools.simulator import SCENARIOS, Fault, Flaws, Simulation
from lie_ekf_tools.survey.run import survey
from lie_ekf_tools.survey.scoring import (
    built_markers,
    distances,
    errors_in_sigmas,
    fixed_markers,
    sizes_only,
)

# Two laps of a small room.
ROOM = replace(
    SCENARIOS["taped_room"], robots=1, radius=1.2, stretch=1.0, speed=0.45, duration=38.0
)
SOME, OTHER = 28, 32


@pytest.fixture(scope="module")
def sim():
    return Simulation(ROOM, seed=1)


@pytest.fixture(scope="module")
def events(sim):
    return list(sim.events())


def run(fleet, sim, *drives):
    return survey(fleet, [drive_of(f"drive {i}", sim.fleet, d) for i, d in enumerate(drives, 1)])


def rms_cm(result, sim, without=()):
    found = {n: T for n, T in fixed_markers(result).items() if n not in without}
    return 100 * np.sqrt(np.mean(distances(found, built_markers(sim)) ** 2))


def warnings(result):
    said = (finding.message for finding in result.findings if finding.level is Level.WARN)
    return [message for message in said if not message.startswith("not seen enough")]


def relabelled(events, new_id):
    """`new_id(id, seconds)` gives each detection's id, or None to drop it."""
    for received, robot, sample in events:
        if isinstance(sample, Detections):
            ids = [new_id(number, received - Simulation.start) for number in sample.ids]
            poses = [pose for pose, new in zip(sample.poses, ids, strict=True) if new is not None]
            sample = replace(sample, ids=[new for new in ids if new is not None], poses=poses)
        yield received, robot, sample


def test_a_gyro_alone_will_do(sim, events):
    halved = [
        (at, robot, replace(m, accel=(0, 0, 0)) if isinstance(m, ImuSample) else m)
        for at, robot, m in events
    ]
    assert rms_cm(run(sim.fleet, sim, halved), sim) < 1.0


@pytest.mark.slow
def test_uncertainties_cover_the_errors_over_seeds():
    ratios = {}
    for seed in range(1, 7):
        sim = Simulation(replace(ROOM, robots=2, duration=24.0), seed)
        result = run(sim.fleet if seed % 2 else sizes_only(sim.fleet), sim, sim.events())
        assert not warnings(result)
        for kind, rows in errors_in_sigmas(result, sim).items():
            ratios.setdefault(kind, []).append(rows)
    for kind, parts in ratios.items():
        by_sigma, by_tolerance = np.sqrt(np.mean(np.concatenate(parts) ** 2, axis=0))
        assert 0.35 < by_sigma < 1.6 and by_tolerance < 1.5, kind
    by_sigma, by_tolerance = np.concatenate([rows for parts in ratios.values() for rows in parts]).T
    assert 0.7 < np.sqrt(np.mean(by_sigma**2)) < 1.2
    assert np.mean(abs(by_tolerance) < 3) > 0.99


def test_noise_does_not_change_the_size_of_a_map_from_sizes_alone():
    flaws = Flaws(range_scale=0.0, wheel_scale=0.0, camera_position=0.0, corner_px=0.0)
    sim = Simulation(replace(ROOM, robots=2, flaws=flaws), seed=2)
    result = run(sizes_only(sim.fleet), sim, sim.events())
    assert rms_cm(result, sim) < 0.4

    start = result.trajectories["limo1", 0].poses[0]
    np.testing.assert_allclose(start[[0, 1, 2, 5]], 0, atol=1e-4)
    up = np.array([T[2, 1] for T in fixed_markers(result).values()])
    assert (up > np.cos(np.radians(4))).all()


@pytest.mark.slow
def test_flips_wrong_ids_slip_and_gaps_are_survived():
    faults = (
        Fault("flips", amount=0.3),
        Fault("wrong_ids", amount=0.1),
        Fault("slip", start=10.0, end=13.0, amount=0.3),
        Fault("silent", start=20.0, end=23.0),
        Fault("no_imu", start=29.0, end=32.0),
    )
    sim = Simulation(replace(ROOM, faults=faults), seed=3)
    result = run(sim.fleet, sim, sim.events())
    assert rms_cm(result, sim) < 0.8 and not warnings(result)
    assert any("slipped, and were set aside, from 10." in f.message for f in result.findings)
    path = result.trajectories["limo1", 0]
    misses = path.poses[:, :3] - sim.truth("limo1", path.stamps)[:, :3, 3]
    assert np.sqrt(np.mean(np.sum(misses**2, axis=1))) < 0.02


@pytest.mark.parametrize("shift", [0.05, 0.6])
def test_a_marker_that_moves_is_named_and_gets_its_last_place(sim, events, shift):
    later = Simulation(ROOM, seed=1)
    built = later.built.markers[SOME]
    later.built.markers[SOME] = replace(built, position=np.add(built.position, (0, shift, 0)))
    when = sim.start + 17
    spliced = [e for e in events if e[0] < when] + [e for e in later.events() if e[0] >= when]
    result = run(sim.fleet, sim, spliced)
    (warning,) = warnings(result)
    assert warning.startswith(f"marker {SOME} moved by")
    assert float(warning.split()[4]) == pytest.approx(100 * shift, abs=1.5)
    assert rms_cm(result, later) < 0.8


def test_misplaced_markers_are_named_and_bend_nothing(sim, events):
    markers = dict(sim.fleet.markers)
    far, turned = (markers[number].T_parent_marker.copy() for number in (SOME, OTHER))
    far[:3, 3] += (1.0, 0.5, 0.0)
    turned[:3, :3] = np.eye(3)  # as if `rpy` were left out
    markers[SOME] = replace(markers[SOME], T_parent_marker=far)
    markers[OTHER] = replace(markers[OTHER], T_parent_marker=turned)
    result = run(replace(sim.fleet, markers=markers), sim, events)
    assert [warning.split()[1] for warning in warnings(result)] == [str(SOME), str(OTHER)]
    assert abs(errors_in_sigmas(result, sim)["markers.angle"]).max() < 4
    assert rms_cm(result, sim) < 0.8


def test_a_marker_of_another_size_is_named_and_gets_no_place(sim, events):
    fleet = sizes_only(sim.fleet)
    larger = replace(fleet.unplaced_markers[SOME], size=0.2)
    result = run(
        replace(fleet, unplaced_markers={**fleet.unplaced_markers, SOME: larger}), sim, events
    )
    (said,) = (warning for warning in warnings(result) if warning.startswith("marker"))
    assert said.startswith(f"marker {SOME} appears at") and SOME not in result.markers
    assert float(said.split("`size` of ")[1].split()[0]) == pytest.approx(0.15, abs=0.015)


def test_an_id_in_two_places_is_named(sim, events):
    twice = relabelled(events, lambda number, _: SOME if number == OTHER else number)
    result = run(sim.fleet, sim, twice)
    (warning,) = warnings(result)
    assert warning.startswith(f"marker {SOME} hangs in two places")
    assert OTHER not in result.markers and rms_cm(result, sim) < 0.8


def test_groups_that_no_drive_connects_are_named_and_a_shared_marker_joins_them(sim, events):
    fleet = sizes_only(sim.fleet)
    first = list(relabelled(events, lambda number, _: number if number <= SOME else None))
    again = list(Simulation(ROOM, seed=1).events())
    apart = run(fleet, sim, first, relabelled(again, lambda n, _: n if n > SOME else None))
    assert max(apart.markers) == SOME
    assert f"no drive connects the markers {SOME + 1}, {SOME + 2}," in warnings(apart)[0]

    joined = run(fleet, sim, first, relabelled(again, lambda n, _: n if n >= SOME else None))
    assert max(joined.markers) > OTHER and not warnings(joined)
    assert abs(errors_in_sigmas(joined, sim)["markers.position"]).max() < 4


def test_what_standing_cannot_reveal_is_kept_with_advice():
    sim = Simulation(replace(ROOM, stand=20.0, duration=15.0), seed=4)
    result = run(sim.fleet, sim, sim.events())
    imu, wheels, camera = result.sensors
    assert not wheels.settings and "gyro_scale" not in imu.settings
    assert "time_offset" not in camera.settings
    assert camera.quantities["delay"].tolerance == [0.05]
    assert wheels.quantities["scale"].tolerance == [0.02]
    advice = "\n".join(finding.message for finding in result.findings)
    assert "cameras.delay was not revealed" in advice and "Start, stop and turn" in advice


@pytest.mark.slow
def test_a_camera_that_looks_the_other_way_is_refused(sim, events):
    drive = drive_of("", sim.fleet, events)
    key = "limo1", sim.fleet.robots["limo1"].cameras[0].topic
    drive.mounts[key] = np.diag([1.0, -1, -1, 1]) @ drive.mounts[key]
    with pytest.raises(InputError, match="mount"):
        survey(sizes_only(sim.fleet), [drive])
