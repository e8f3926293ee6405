"""A whole replay gives the same rows with and without the compiled extension."""

import os
import subprocess
import sys

import numpy as np
import pytest

from lie_ekf_tools.cli import main

COMMAND = """
import runpy
from lie_ekf_core.kernel import BACKEND
print(BACKEND)
runpy.run_module("lie_ekf_tools", run_name="__main__")
"""


@pytest.mark.slow
def test_the_numpy_path_is_complete_and_agrees(tmp_path):
    pytest.importorskip("lie_ekf_core._kernel", reason="the extension was not built")
    assert main(["simulate", "diamond", "--duration", "6", "--out", str(tmp_path)]) == 0
    rows = []
    for backend in ("compiled", "numpy"):
        env, out = {**os.environ, "LIE_EKF_BACKEND": backend}, tmp_path / backend
        replay = ["replay", tmp_path / "bag", "--config", tmp_path / "fleet.yaml", "--out", out]
        said = subprocess.check_output([sys.executable, "-c", COMMAND, *replay], env=env, text=True)
        assert said.splitlines()[0] == backend
        rows.append(np.loadtxt(out / "limo4.csv", delimiter=",", skiprows=1, usecols=range(44)))
    assert len(rows[0]) > 200
    np.testing.assert_allclose(*rows, rtol=0, atol=1e-5)
