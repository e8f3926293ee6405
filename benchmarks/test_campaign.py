"""The campaign plans faults that bite, and keeps its score, however well the localizer does."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lie_ekf_core.measurements import Detections
from lie_ekf_tools.simulator import Fault, Simulation


@pytest.fixture
def campaign(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("campaign")


def test_seeds_cover_every_kind_and_can_be_rerun_by_their_kind(campaign):
    plans = [campaign.plan(seed) for seed in range(80)]
    kinds = [fault.kind if fault else "none" for _, fault in plans]
    assert set(kinds) == set(campaign.KINDS)
    assert 10 <= sum(scenario.robots == 2 for scenario, _ in plans) <= 30
    assert {fault.robot for _, fault in plans if fault} == {"limo1", "limo2", None}
    assert all(campaign.plan(seed, [kinds[seed]]) == plans[seed] for seed in range(5))


@pytest.mark.parametrize("seed", range(6))
def test_a_sign_is_lost_while_reversing(campaign, seed):
    scenario, fault = campaign.plan(seed, ["unsigned"])
    sim = Simulation(scenario, seed)
    before, after = sim.truth(fault.robot, sim.start + fault.start + np.array([0, 0.1]))
    assert np.linalg.solve(before, after)[0, 3] < -0.005


def test_with_no_witness_the_same_fault_is_out_of_sight(campaign):
    scenario, fault = campaign.plan(1, ["slip"], witness=False)
    assert fault == campaign.plan(1, ["slip"])[1]
    sim = Simulation(replace(scenario, camera_rate=3.0, imu_rate=1.0, wheel_rate=1.0), 1)
    t = np.array([m.stamp - sim.start for _, _, m in sim.events() if isinstance(m, Detections)])
    assert not fault.active(t).any() and t.min() < fault.start and t.max() > fault.end


def test_only_the_faulty_sensor_may_be_blamed_and_only_once_it_is_faulty(campaign):
    blames = [
        campaign.Blame(*blame)
        for blame in [
            (9.0, "limo2", "wheel_slip"),
            (10.2, "limo1", "wheel_slip"),
            (10.4, "limo2", "outlier"),
            (10.6, "limo2", "outlier"),
            (11.0, "limo2", "floor_moves"),
            (13.0, "limo2", "wheel_slip"),
        ]
    ]
    assert campaign.judge(Fault("stuck", "limo2", 10.0, 12.0), blames) == (1.0, tuple(blames[:3]))
    assert campaign.judge(None, blames[4:]) == (None, tuple(blames[4:]))


def test_the_limits_are_shares_of_the_runs(campaign):
    good = campaign.Outcome(1, 1, None, None, (), 0.02, 1.0)
    off, sure = replace(good, rmse=0.11), replace(good, nees=3.1)
    blaming = replace(good, wrong=(campaign.Blame(1.0, "limo1", "noisy"),))
    assert campaign.report([good] * 93 + [off] * 3 + [sure] * 2 + [blaming] * 2)
    assert not campaign.report([good] * 94 + [off] * 3 + [sure] * 3)
    assert not campaign.report([good] * 97 + [blaming] * 3)


def test_a_run_is_printed_and_sets_the_exit_status(campaign, capsys):
    status = campaign.main(["--runs", "1", "--kinds", "stuck", "--jobs", "1", "--verbose"])
    printed = capsys.readouterr().out
    assert "seed 1, " in printed and "| stuck | 1 |" in printed
    assert status == ("**missed**" in printed)
