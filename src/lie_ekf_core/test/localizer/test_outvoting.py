"""A sensor that is wrong is outvoted and named, for as long as it is wrong, and no other."""

import re
from dataclasses import replace

import numpy as np
import pytest
from trial import Trial, sigma

from lie_ekf_core.measurements import VelocitySample
from lie_ekf_core.results import Reason
from lie_ekf_tools.simulator import Fault

ROBOT = "limo1"
WHEELS, FLOOR, GYRO, ACCEL = (
    Reason.WHEEL_SLIP,
    Reason.FLOOR_MOVES,
    Reason.GYRO_FAULT,
    Reason.ACCEL_FAULT,
)


class Drive(Trial):
    """Laps of a taped site, with every problem that each status showed."""

    def __init__(self, *faults, name="taped_ceiling", seed=3, **changes):
        plan = {"robots": 1, "duration": 26.0, "drive": 30.0, "faults": faults}
        super().__init__(name, seed, **{**plan, **changes})
        self.said = {}
        self.play(edit=self._listen)

    def _listen(self, events):
        for index, event in enumerate(events):
            for robot in self.fleet.robots if index % 40 == 0 else ():
                self.said |= {(robot, p.reason): p for p in self.status(robot).problems}
            yield event

    def assert_honest(self, within):
        for robot in self.fleet.robots:
            errors = self.errors(robot, 8.0)
            assert errors.position_rmse < within and errors.mean_nees < 3, robot


@pytest.mark.parametrize(
    ("kind", "amount", "reason", "words"),
    [
        ("stuck", 1.0, WHEELS, r"odom: the wheels say 0\.\d\d m/s, but the robot stands"),
        ("pushed", 1.5, WHEELS, "odom: the wheels say that the robot stands, but it moves"),
        ("slip", -0.15, WHEELS, "they may slip"),
        ("creeping_slip", 0.3, WHEELS, "they may slip"),
        ("lift", 0.9, FLOOR, "odom: the wheels miss that the robot rises"),
        ("bounce", 0.02, FLOOR, "bounces"),
        ("gyro_bias", 0.08, GYRO, r"imu: the gyro is off by \+[45]\.\d deg/s about z"),
        ("accel_bias", 1.0, ACCEL, r"imu: the accelerometer is off by \+(0\.9|1\.\d) m/s"),
    ],
)
def test_a_sensor_is_outvoted_named_and_taken_back(kind, amount, reason, words):
    drive = Drive(Fault(kind, ROBOT, 10.0, 16.0, amount))
    drive.assert_honest(within=0.1)
    assert list(drive.said) == [(ROBOT, reason)] and not drive.resets(ROBOT)
    problem = drive.said[ROBOT, reason]
    assert re.search(words, problem.message) and re.search(r"began \d+ s ago", problem.message)
    assert 10.0 <= problem.since - drive.sim.start + 0.1 < 14.0
    assert reason in drive.reasons(ROBOT, 14.0, 15.0) and reason not in drive.reasons(ROBOT, 18.0)
    assert not drive.status(ROBOT).problems


@pytest.mark.parametrize("robot", ["limo1", "limo2"])
def test_one_of_a_team_that_is_stuck_is_found_and_stays_a_member(robot):
    drive = Drive(Fault("stuck", robot, 10.0, 16.0), robots=2, duration=20.0)
    drive.assert_honest(within=0.06)
    assert list(drive.said) == [(robot, WHEELS)]


def test_a_teammate_alone_is_witness_enough_for_a_slip_that_the_imu_misses():
    drive = Drive(Fault("creeping_slip", "limo2", 8.0, 16.0, 0.3), robots=2, duration=20.0)
    drive.assert_honest(within=0.06)
    # It may doubt its pose for a moment, before the slip is found.
    assert set(drive.said) - {("limo1", Reason.TEAMMATE_DROPPED)} == {("limo2", WHEELS)}


def test_two_sensors_can_be_wrong_at_once():
    drive = Drive(Fault("gyro_bias", ROBOT, 8.0, 20.0, 0.08), Fault("slip", ROBOT, 13.0, 17.0, 0.3))
    drive.assert_honest(within=0.08)
    assert set(drive.said) == {(ROBOT, GYRO), (ROBOT, WHEELS)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "amount"), [("stuck", 1.0), ("slip", 0.3), ("jolt", 0.4), ("gyro_bias", 0.06)]
)
def test_with_no_witness_the_covariance_covers_the_error(kind, amount):
    fault, nees = Fault(kind, ROBOT, 12.0, 12.1 if kind == "jolt" else 17.0, amount), []
    for seed in range(4):
        drive = Drive(fault, Fault("no_ceiling", start=11.0), seed=seed, duration=19.0)
        nees.append(drive.errors(ROBOT, 12.0).mean_nees)
    assert 0.1 < np.mean(nees) < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_healthy_robot_that_wanders_from_a_start_in_motion_has_no_warning(seed):
    drive = Drive(name="wander", seed=seed, stand=-2.0, duration=40.0, drive=np.inf)
    drive.assert_honest(within=0.06)
    assert not drive.said


def test_skid_steering_is_no_fault():
    drive = Drive(wheel_yaw_error=0.6)
    drive.assert_honest(within=0.05)
    assert not drive.said


def test_the_status_has_the_wheels_innovation_and_a_verdict_for_each_record():
    drive = Drive(Fault("stuck", ROBOT, 8.0, 20.0), duration=14.0)
    (wheels,) = (source for source in drive.status(ROBOT).sources if source.kind == "odometry")
    assert wheels.innovation[0] > 0.1 and wheels.test_ratio > 0
    assert 40 < wheels.counts[WHEELS] <= 60


def test_one_stale_message_does_not_move_a_given_start():
    plan = {"robots": 1, "stand": -5.0, "duration": 3.0, "start_known": True}
    trial = Trial("circle", faults=(Fault("no_ceiling"),), **plan)
    at, robot, first = next(e for e in trial.sim.events() if isinstance(e[2], VelocitySample))
    stale = (at - 60, robot, replace(first, stamp=first.stamp - 60))
    assert trial.play(edit=lambda events: [stale, *events]).misses(ROBOT, 2.5).max() < 0.1


def test_a_given_start_belongs_to_the_first_message_though_the_robot_is_under_way():
    plan = {"stand": -5.0, "speed": 1.5, "radius": 8.0, "start_known": True, "duration": 2.0}
    drive = Drive(Fault("no_ceiling"), **plan)
    assert drive.misses(ROBOT, 0.5).max() < 0.1 and sigma(drive.estimates(ROBOT)[-1]) < 0.3
