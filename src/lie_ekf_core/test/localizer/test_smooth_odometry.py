"""odom -> base, from the IMU and the wheels alone."""

from itertools import pairwise

import numpy as np
import pytest
from trial import Trial

from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer import Localizer
from lie_ekf_tools.simulator import Fault


def reckon(faults=(), reset_at=np.inf, **changes):
    """The odometry's poses and the true ones, from the same start, and the localizer."""
    sim = Trial("taped_ceiling", robots=1, duration=20.0, faults=faults, **changes).sim
    localizer, found = Localizer(sim.fleet, "limo1"), []
    for received, _, sample in sim.events():
        if received - sim.start > reset_at:
            reset_at = np.inf
            localizer.reset()
        localizer.add(sample, received)
        if odometry := localizer.due_odometry():
            found.append(odometry)
    stamps = np.array([each.stamp for each in found])
    truth = sim.truth("limo1", stamps)
    poses = np.array([each.T_odom_base for each in found])
    return stamps, poses, SE3.inverse(truth[0]) @ truth, localizer


def steps(poses):
    return np.array([SE3.log(SE3.inverse(a) @ b) for a, b in pairwise(poses)])


def test_it_needs_no_marker_and_turns_by_the_gyro():
    stamps, poses, truth, localizer = reckon((Fault("no_cameras"),), wheel_yaw_error=0.2)
    assert localizer.estimate() is None
    assert np.diff(stamps).max() < 0.031 and stamps[-1] - stamps[0] > 19.5
    way, error = abs(steps(truth)[:, 3]).sum(), SE3.log(SE3.inverse(truth[-1]) @ poses[-1])
    assert way > 3 and np.linalg.norm(error[3:]) < 0.04 * way and abs(error[2]) < 0.03
    assert (poses[:, 2] == (0, 0, 1, 0)).all()


@pytest.mark.parametrize(
    ("faults", "reset_at"),
    [
        ((Fault("teleport", start=8.0, amount=1.0),), np.inf),
        ((Fault("no_ceiling", end=9.0),), np.inf),
        ((Fault("silent", start=8.0, end=11.0),), np.inf),
        ((), 8.0),
    ],
)
def test_it_never_jumps(faults, reset_at):
    stamps, poses, _, localizer = reckon(faults, reset_at, speed=0.3)
    assert localizer.estimate() is not None
    # The robot does 0.39 m/s and 1 rad/s at most, and across a gap nothing is guessed.
    pace = steps(poses) / np.minimum(np.diff(stamps), 0.5)[:, None]
    assert abs(pace[:, 3:]).max() < 0.45 and abs(pace[:, :3]).max() < 1.1
