"""`lie-ekf demo`, and the scenario that it shows."""

import re
import subprocess
import sys

import numpy as np
import pytest

from lie_ekf_tools.demo import SCENARIO
from lie_ekf_tools.simulator import Simulation

WITHOUT_ROS = """
import sys
sys.modules["rclpy"] = sys.modules["lie_ekf_nodes"] = sys.modules["lie_ekf_msgs"] = None
from lie_ekf_tools.cli import main
sys.exit(main(["demo"]))
"""


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_robots_part_and_meet_again_and_never_collide(seed):
    simulation = Simulation(SCENARIO, seed)
    stamps = simulation.start + np.arange(0, SCENARIO.duration, 0.1)
    places = [simulation.truth(name, stamps)[:, :3, 3] for name in SCENARIO.names]
    for gap in np.linalg.norm(np.diff(places, axis=0), axis=2):
        assert gap.min() > 0.5 and gap.max() > 3 and gap[-1] < 1


@pytest.mark.slow
def test_it_needs_no_ros_and_ends_with_its_report(tmp_path):
    command = [sys.executable, "-c", WITHOUT_ROS]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines()[-1] == "Report: out/demo/report.html"
    page = (tmp_path / "out/demo/report.html").read_text()
    rows = re.findall(r"limo\d +(\S+) cm +(\S+) +(\S+) cm +(\S+)", result.stdout)
    assert len(rows) == 3 and all(f"{row[0]} cm" in page for row in rows)
    together, nees, alone, _ = np.array(rows, dtype=float).T
    assert (together[1:] < alone[1:]).all() and nees.max() < 2
    assert ">stuck<" in page and "out of sight" in page
    for link in re.findall(r'href="(.*?)"', page):
        assert (tmp_path / "out/demo" / link).is_file()
    assert "teammate" not in (tmp_path / "out/demo/alone/report.html").read_text()
