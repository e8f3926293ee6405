"""Wrong settings: the robot says that its sensors disagree, is that unsure, and blames no other."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from trial import Trial, sigma

from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.models.marker import corners
from lie_ekf_core.results import Reason
from lie_ekf_tools.simulator import Fault, Fixed, Flaws

ROBOT, SIZE = "limo1", 0.36


class Drive(Trial):
    """Stop and go under ceiling markers, with every problem that the status showed."""

    def __init__(self, seed=11, **changes):
        plan = {"robots": 1, "duration": 20.0, "drive": 8.0, "pause": 2.0, "speed": 0.3}
        super().__init__("taped_ceiling", seed, **{**plan, "faults": (), **changes})
        self.said = {}

    def markers(self, change):
        fixed = {i: change(i, m) for i, m in self.fleet.markers.items() if m.robot is None}
        self.fleet = replace(self.fleet, markers={**self.fleet.markers, **fixed})
        return self

    def play(self, **options):
        return super().play(edit=self._listen, **options)

    def _listen(self, events):
        for index, event in enumerate(events):
            if index % 50 == 0:
                self.said = {p.reason: p.message for p in self.status(ROBOT).problems} | self.said
            yield event

    def assert_honest_and_says_only(self, robot=ROBOT, reason=Reason.SENSORS_DISAGREE):
        assert set(self.said) - {Reason.REPEATED_RESETS} == {reason}
        assert "lie-ekf check" in self.said[reason]
        assert 0.02 < self.errors(robot, 9.0).mean_nees < 3


def moved(marker, shift):
    T = marker.T_parent_marker.copy()
    T[:2, 3] += shift
    return replace(marker, T_parent_marker=T)


def distorted(k1):
    def tamper(t, robot, image):
        for index, pose in enumerate(image.poses):
            points = corners(from_xyz_quat(pose), SIZE)
            flat = points[:, :2] / points[:, 2:]
            flat *= 1 + k1 * (flat**2).sum(axis=1, keepdims=True)
            _, turn, place = cv2.solvePnP(corners(np.eye(4), SIZE), flat, np.eye(3), None)
            image.poses[index] = [*place.ravel(), *Rotation.from_rotvec(turn.ravel()).as_quat()]

    return tamper


@pytest.mark.parametrize("scale", [1.0, 0.3])
def test_wheels_of_another_size(scale):
    drive = Drive(flaws=Flaws(wheel_scale=Fixed(scale)))
    drive.play().assert_honest_and_says_only(reason=Reason.WHEEL_SLIP)


def test_an_imu_that_is_turned():
    drive = Drive(flaws=Flaws(imu_angle=Fixed((0, 0, math.pi / 2))))
    drive.play().assert_honest_and_says_only(reason=Reason.ACCEL_FAULT)


@pytest.mark.parametrize("factor", [0.8, 2.0])
def test_markers_of_another_size(factor):
    drive = Drive().markers(lambda _, marker: replace(marker, size=factor * marker.size))
    drive.play().assert_honest_and_says_only()


def test_a_teammate_of_such_a_robot_is_as_unsure():
    drive = Drive(robots=2, duration=16.0).markers(lambda _, m: replace(m, size=1.25 * m.size))
    drive.play().assert_honest_and_says_only("limo2")
    assert "lie-ekf check" in drive.status("limo2").message


def test_a_lens_that_is_not_corrected():
    Drive().play(tamper=distorted(-0.25)).assert_honest_and_says_only()


def test_markers_that_all_hang_elsewhere():
    drive = Drive().markers(lambda i, m: moved(m, (math.cos(2 * i), math.sin(2 * i))))
    drive.play().assert_honest_and_says_only()


def test_two_prints_in_one_image_are_not_glare():
    def tamper(t, robot, image):
        image.ids = [25 if each == 26 else each for each in image.ids]

    drive = Drive(duration=14.0).play(tamper=tamper)
    assert Reason.OUTLIER in drive.reasons(ROBOT) and Reason.NOISY not in drive.said


def test_a_second_print_is_named_and_does_not_move_the_robot():
    def tamper(t, robot, image):
        image.ids = [25 if each == 28 else each for each in image.ids]

    drive = Drive(duration=32.0).play(tamper=tamper)
    assert list(drive.said) == [Reason.OUTLIER] and "marker 25 " in drive.said[Reason.OUTLIER]
    assert not drive.resets(ROBOT)
    drive.assert_localized(within=0.25)  # It passes that marker blind.


@pytest.mark.parametrize(
    "fault",
    [
        Fault("slip", start=15.0, end=16.0, amount=0.4),
        Fault("slip", start=3.0, end=3.5, amount=0.4, every=5.0),
        Fault("glare", amount=8.0),
        Fault("teleport", start=9.0, amount=0.15),
        Fault("wrong_ids", amount=0.2),
    ],
    ids=lambda fault: f"{fault.kind} {fault.start}",
)
def test_an_accident_is_no_lasting_disagreement(fault):
    drive = Drive(faults=(fault,)).play()
    assert Reason.SENSORS_DISAGREE not in drive.said and sigma(drive.estimates(ROBOT)[-1]) < 0.1


def test_a_slip_ends_when_the_wheels_drop_back_though_the_imu_has_drifted():
    faults = (Fault("no_ceiling", start=12, end=18), Fault("slip", start=15, end=16, amount=0.4))
    drive = Drive(duration=18.0, pause=3.0, faults=faults).play()
    assert Reason.WHEEL_SLIP in drive.reasons(ROBOT, 15, 16)
    assert Reason.WHEEL_SLIP not in drive.reasons(ROBOT, 16.2)
