"""The experiments run, briefly, and give their figures and their rows."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_quick_look(tmp_path):
    command = [sys.executable, Path(__file__).parent / "experiments", "--out", tmp_path]
    options = ["--seeds", "1", "--duration", "4", "--only", "sensors", "set-up", "planar"]
    subprocess.run([*command, *options], check=True, capture_output=True)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"sensors", "set-up", "planar"}
    lines = (tmp_path / "table.md").read_text(encoding="utf-8").splitlines()[2:]
    cells = [line[2:].split(" | ") for line in lines]
    position = {(case, estimator): float(cm.split()[0]) for _, case, estimator, cm, *_ in cells}
    assert len(lines) == 28
    assert position["circular", "IMU + wheels"] < position["circular", "IMU"]
    assert position["no glare", "pseudo-poses"] < position["36 cm, 10 cm/s, glare", "pseudo-poses"]
