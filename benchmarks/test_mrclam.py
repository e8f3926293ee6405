"""The MRCLAM benchmark: its model's Jacobians, and its methods on the real robots."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lie_ekf_core.groups import SE2

HERE = Path(__file__).parent


def run(*arguments):
    command = [sys.executable, HERE / "mrclam.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_a_sightings_jacobians(monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    from mrclam_data import Sighting
    from mrclam_filters import sight

    a, b, seen = SE2.exp([0.4, 1, 2]), SE2.exp([-1, 3, 5]), Sighting(0.0, 1, 2, 3.0, 0.1)

    def residual(zeta):
        return sight(SE2.plus(a, zeta[:3]), SE2.plus(b, zeta[3:]), seen)[0]

    H = np.transpose([residual(-h) - residual(h) for h in 1e-6 * np.eye(6)]) / 2e-6
    assert np.hstack(sight(a, b, seen)[1:]) == pytest.approx(H, abs=1e-7)


@pytest.mark.slow
def test_cooperation_helps_real_followers_and_stays_honest(shared):
    result = run(
        shared / "public/mrclam/MRCLAM_Dataset6", "--leaders", "1", "2", "--duration", "400"
    )
    assert result.returncode == 0, result.stderr
    rows = [line.strip("| ").split(" | ") for line in result.stdout.splitlines()[4:]]
    rmse, nees = ({row[0]: float(row[k].split()[0]) for row in rows} for k in (3, 4))
    assert rmse["Ours"] < min(1.25 * rmse["Central filter"], rmse["Dead reckoning"] / 2)
    assert 0.25 < nees["Ours"] < 3 < nees["Independent fusion"]


def test_a_folder_without_the_data_is_named(tmp_path):
    result = run(tmp_path)
    assert result.returncode == 2
    assert "Barcodes.dat" in result.stderr
    assert "Traceback" not in result.stderr
