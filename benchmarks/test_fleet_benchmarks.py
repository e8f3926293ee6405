"""The fleet benchmarks run, and the yardstick is fit to measure with."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lie_ekf_tools.evaluation import Trajectory, compare
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


@pytest.fixture
def central(monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    from central_filter import central_estimates

    def run(sim, events, ticks):
        stamps = sim.start + np.arange(0, sim.scenario.duration, 0.01)
        truths = {
            r: Trajectory.from_matrices(stamps, sim.truth(r, stamps)) for r in sim.fleet.robots
        }
        return central_estimates(sim.fleet, events, truths, sim.start + ticks), truths

    return run


def test_the_central_filter_is_honest(central):
    nees = []
    for seed in range(4):
        sim = Simulation(replace(SCENARIOS["awkward"], robots=2, duration=12.0), seed)
        paths, truths = central(sim, list(sim.events()), np.arange(5, 12, 0.5))
        nees.append([compare(paths[robot], truths[robot]).mean_nees for robot in truths])
    assert np.mean(nees, axis=0) == pytest.approx([1, 1], abs=0.5)


def test_the_central_filter_uses_only_what_has_arrived(central):
    sim = Simulation(replace(SCENARIOS["circle"], robots=1, duration=7.0))
    events = list(sim.events())
    arrived = [event for event in events if event[0] <= sim.start + 6]
    assert any(sample.stamp < sim.start + 6 for _, _, sample in events[len(arrived) :])
    whole, cut = (central(sim, given, np.array([6.0]))[0]["limo1"] for given in (events, arrived))
    assert whole.poses == pytest.approx(cut.poses, abs=1e-12)


def rows(script, *arguments):
    """The cells of the table that it prints."""
    command = [sys.executable, HERE / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == ("missed" in done.stdout) and not done.stderr
    return [line[2:-2].split(" | ") for line in done.stdout.splitlines() if line[:1] == "|"][2:]


def test_the_yardstick_scores_a_recording_as_it_does_the_simulation(tmp_path):
    write_recording(Simulation(replace(SCENARIOS["circular"], duration=8.0)), tmp_path)
    found = rows("yardstick.py", "circular", tmp_path, "--seeds", 1, "--duration", 8)
    simulated, recorded = (np.array(row[2:], dtype=float) for row in found)
    assert recorded == pytest.approx(simulated, rel=0.1)


def test_consistency_prints_a_row_for_each_robot_with_its_resets():
    options = ("--seeds", 1, "--jobs", 1, "--only", "nees", "--scenarios", "teleported")
    ((scenario, robot, *_, resets, _),) = rows("consistency.py", *options)
    assert (scenario, robot) == ("teleported", "limo1") and int(resets) >= 1


def test_consistency_takes_the_method_and_planar_to_the_robots():
    options = ("--seeds", 1, "--jobs", 1, "--only", "nees", "--scenarios", "circular")
    variants = ((), ("--method", "paper"), ("--planar",))
    assert len({tuple(rows("consistency.py", *options, *more)[0]) for more in variants}) == 3


def test_the_markers_benchmark_compares_runs_with_as_many_in_view():
    few, unseen, along = rows("markers.py", "--duration", 30)
    assert few[1:4] == unseen[1:4]
    assert int(few[1]) == 10 < int(along[1])
    assert float(along[2]) == pytest.approx(float(few[2]), rel=0.15)
