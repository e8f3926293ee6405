"""Bags of AprilTag detectors and of a camera on a joint, through the commands."""

from dataclasses import replace

import pytest

from lie_ekf_tools.evaluation import compare, read_csv, read_tum
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording

SHORT = replace(SCENARIOS["circle"], robots=1, duration=6.0, stand=1.0, speed=0.3)


@pytest.mark.parametrize(
    ("detector", "pan"), [("apriltag_ros", 0.0), ("apriltag_tf", 0.0), ("ros2_aruco", 0.8)]
)
def test_a_simulated_bag_is_replayed_and_surveyed(lie_ekf, tmp_path, detector, pan):
    write_recording(Simulation(replace(SHORT, pan=pan)), tmp_path, detector=detector)
    given = (tmp_path / "bag", "--config", tmp_path / "fleet.yaml")
    assert lie_ekf("replay", *given, "--out", tmp_path / "out").status == 0
    errors = compare(read_csv(tmp_path / "out/limo1.csv"), read_tum(tmp_path / "truth/limo1.tum"))
    assert len(errors) > 250 and errors.position_rmse < 0.02 and errors.mean_nees < 3
    surveyed = lie_ekf("survey", *given, "--out", tmp_path / "new.yaml")
    if pan:
        assert surveyed.status == 2 and "with that joint at rest" in surveyed.err
    else:
        assert surveyed.status == 0 and "Corners miss by 0.3" in surveyed.out
