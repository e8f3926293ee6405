"""The paper's method localizes whole fleets."""

from dataclasses import replace

import pytest

from lie_ekf_tools.cli import main
from lie_ekf_tools.evaluation import compare, read_csv, read_tum
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording


def assert_localized(recording, out):
    """From 5 s on, at 20 Hz or more, within 5 cm and 2 degrees. Returns each robot's errors."""
    arguments = [recording / "bag", "--config", recording / "fleet.yaml", "--out", out]
    assert main(["replay", *map(str, arguments), "--method", "paper"]) == 0
    results = []
    for path in sorted((recording / "truth").glob("*.tum")):
        truth = read_tum(path)
        start = truth.stamps[0] + 5
        errors = compare(read_csv(out / f"{path.stem}.csv"), truth, start=start)
        assert len(errors) > 20 * (truth.stamps[-1] - start), path.stem
        assert errors.position_rmse < 0.05, path.stem
        assert errors.angle_rmse < 0.035, path.stem
        results.append(errors)
    return results


@pytest.mark.slow
def test_a_simulated_diamond(tmp_path):
    write_recording(Simulation(replace(SCENARIOS["diamond"], duration=12)), tmp_path / "run")
    *_, last = results = assert_localized(tmp_path / "run", tmp_path / "out")
    assert len(results) == 4
    assert last.mean_nees < 5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "robots"), [("circle", 3), ("diamond", 4)])
def test_the_recordings(shared, tmp_path, name, robots):
    assert len(assert_localized(shared / "recordings" / name, tmp_path)) == robots
