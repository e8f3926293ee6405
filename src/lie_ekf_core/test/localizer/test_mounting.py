"""A sensor's mount follows the frames."""

import numpy as np

from lie_ekf_core.fleet import Imu
from lie_ekf_core.frames import Frames
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.localizer.frontend.mounting import Mounting
from lie_ekf_core.results import Reason
from lie_ekf_core.sources.log import SourceLog

LOW, HIGH = (from_xyz_rpy((0, 0, z), (0, 0, 0)) for z in (0.1, 0.2))


def mounted():
    frames, source = Frames("base"), SourceLog("/imu", "imu", None)
    frames.set("base", "imu", LOW)
    mounting = Mounting(Imu(topic="/imu"), frames, source)
    for stamp in (1.0, 2.0):
        np.testing.assert_array_equal(mounting.of("imu", stamp), LOW)
    return mounting, frames, source


def test_a_replaced_transform_counts_from_the_next_sample():
    mounting, frames, _ = mounted()
    frames.set("base", "imu", HIGH)
    np.testing.assert_array_equal(mounting.of("imu", 3.0), HIGH)


def test_a_stray_frame_is_refused_and_the_problem_ends_with_it():
    mounting, _, source = mounted()
    assert mounting.of("elsewhere", 3.0) is None
    assert [problem.reason for problem in source.problems(3.0, None)] == [Reason.NO_TRANSFORM]
    np.testing.assert_array_equal(mounting.of("imu", 4.0), LOW)
    assert not source.problems(4.0, None)
