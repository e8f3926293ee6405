"""Half an IMU, pose sources and a second velocity, on a site as built."""

import math
from dataclasses import replace
from heapq import merge
from operator import itemgetter

import numpy as np
import pytest
from trial import Trial, sigma

from lie_ekf_core.fleet import PoseSource, VelocitySource
from lie_ekf_core.groups import SE3, SO3
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat
from lie_ekf_core.measurements import AccelSample, ImuSample, PoseSample, VelocitySample
from lie_ekf_core.results import Reason
from lie_ekf_tools.simulator import Fault

ROBOT = "limo1"
SETTLED = 11.0  # Until the robot has turned, one taped marker leaves it 10 cm off.
OUTAGE = Fault("no_ceiling", start=12.0, end=18.0)


def drive(seed=11, **changes):
    usual = {"robots": 1, "duration": 22.0, "drive": 8.0, "pause": 3.0, "faults": (OUTAGE,)}
    return Trial("taped_ceiling", seed, **{**usual, **changes})


def on_imu(trial, change, start=0.0, end=math.inf):
    def edit(events):
        for received, robot, m in events:
            due = isinstance(m, ImuSample) and start <= m.stamp - trial.sim.start < end
            yield received, robot, change(m) if due else m

    return edit


def beside(extra):
    return lambda events: merge(events, extra, key=itemgetter(0))


def said(trial):
    return " ".join(problem.message for problem in trial.status(ROBOT).problems)


def heading_error(trial, start, end):
    """How much it grew by."""
    yaw = trial.errors(ROBOT, start, end).errors[:, 5]
    return abs(yaw[-1] - yaw[0])


NO_GRAVITY = {
    "zeros": lambda m: replace(m, accel=(0.0, 0.0, 0.0)),
    "taken out": lambda m: replace(m, accel=np.subtract(m.accel, (0, 0, 9.81))),
    "yaw rate only": lambda m: replace(m, gyro=(0.0, 0.0, m.gyro[2]), accel=(0.0, 0.0, 0.0)),
}


@pytest.mark.parametrize("kind", NO_GRAVITY)
def test_a_gyro_is_enough(kind):
    trial = drive(wheel_yaw_error=0.2)
    trial.play(edit=on_imu(trial, NO_GRAVITY[kind])).assert_localized(start=SETTLED, within=0.1)
    assert heading_error(trial, 12, 18) < 0.015
    assert not said(trial) and not trial.resets(ROBOT)


def test_a_gyro_alone_is_honest_over_seeds():
    nees = []
    for seed in range(6):
        trial = drive(seed)
        nees.append(trial.play(edit=on_imu(trial, NO_GRAVITY["zeros"])).errors(ROBOT, 5).mean_nees)
    assert 0.4 < np.mean(nees) < 1.5


@pytest.mark.parametrize("reading", [(math.nan,) * 3, (0.1, 0.2, 9.7), (0.0, 0.0, 500.0)])
def test_the_gyro_goes_on_when_the_accelerometer_fails(reading):
    trial = drive(wheel_yaw_error=0.2, duration=20.0)
    trial.play(edit=on_imu(trial, lambda m: replace(m, accel=reading), start=8))
    trial.assert_localized(start=SETTLED, within=0.1)
    assert heading_error(trial, 12, 18) < 0.015
    assert "accelerometer" in said(trial) and "Only the gyro is used" in said(trial)


@pytest.mark.parametrize("reading", [(math.nan,) * 3, (0.0, 0.0, 0.0), (0.01, 0.0, 0.4)])
def test_the_accelerometer_goes_on_when_the_gyro_fails(reading):
    trial = drive(duration=20.0, faults=(Fault("slip", start=17.0, end=18.0, amount=0.4),))
    trial.play(edit=on_imu(trial, lambda m: replace(m, gyro=reading), start=8))
    trial.assert_localized(start=10.0, within=0.12)
    assert Reason.WHEEL_SLIP in trial.reasons(ROBOT, 17, 18)
    assert "The wheels stand in for the gyro" in said(trial)


def test_a_half_that_comes_back_is_used_again():
    trial = drive(accel_bias_sigma=0.4, duration=26.0)
    trial.play(edit=on_imu(trial, NO_GRAVITY["zeros"], end=12)).assert_localized(
        start=SETTLED, within=0.1
    )
    assert not said(trial) and not trial.resets(ROBOT)


def test_without_an_accelerometer_wall_markers_show_that_the_robot_is_stuck():
    plan = {"robots": 1, "duration": 16.0, "faults": (Fault("stuck", ROBOT, 9.0, 20.0),)}
    trial = Trial("taped_room", 4, **plan)
    errors = trial.play(edit=on_imu(trial, NO_GRAVITY["zeros"])).errors(ROBOT, 6)
    assert errors.position_rmse < 0.1 and errors.mean_nees < 3
    assert [problem.reason for problem in trial.status(ROBOT).problems] == [Reason.WHEEL_SLIP]


def test_without_an_accelerometer_wheels_that_die_are_not_taken_for_a_stop():
    trial = drive(
        duration=9.0, radius=30.0, ceiling_markers=90, faults=(Fault("no_wheels", start=7.0),)
    )
    trial.play(edit=on_imu(trial, NO_GRAVITY["zeros"]))
    assert not trial.status(ROBOT).standing_still


@pytest.mark.parametrize(("every", "delay"), [(1, 0.0), (2, 0.004), (1, -0.03)])
def test_the_halves_may_have_topics_of_their_own(every, delay):
    def apart(events):
        found = []
        for received, robot, m in events:
            if isinstance(m, ImuSample):
                if round(m.stamp * 100) % every == 0:
                    found.append((received + delay, robot, AccelSample(m.stamp, m.frame, m.accel)))
                m = replace(m, accel=(0.0, 0.0, 0.0))
            found.append((received, robot, m))
        return sorted(found, key=itemgetter(0))

    trial = drive(faults=(OUTAGE, Fault("slip", start=15.0, end=15.5, amount=0.4)))
    trial.configure(imu=replace(trial.fleet.robots[ROBOT].imu, accel_topic="/accel"))
    trial.play(edit=apart).assert_localized(start=SETTLED, within=0.1)
    assert Reason.WHEEL_SLIP in trial.reasons(ROBOT, 15, 16)
    assert not said(trial)


def amcl(trial, seed, kept=0.9, z=0.0, first=0.5):
    """Flat poses every 0.25 m, whose error of 4 cm and 0.02 rad keeps this share of itself."""
    rng, sigmas = np.random.default_rng(seed), np.array((0.04, 0.04, 0.02))
    covariance = np.diag(np.square((0.04, 0.04, 0, 0, 0, 0.02)))
    error, last = sigmas * rng.normal(size=3), None
    stamps = trial.sim.start + np.arange(first, trial.sim.scenario.duration, 0.1)
    for stamp, T in zip(stamps, trial.sim.truth(ROBOT, stamps), strict=True):
        if last is None or math.dist(last, T[:2, 3]) > 0.25:
            error = kept * error + math.sqrt(1 - kept**2) * sigmas * rng.normal(size=3)
            last, yaw = T[:2, 3], math.atan2(T[1, 0], T[0, 0]) + error[2]
            pose = to_xyz_quat(from_xyz_rpy((*last + error[:2], z), (0, 0, yaw)))
            yield stamp + 0.05, ROBOT, PoseSample(stamp, "map", "/pose", pose, covariance)


POSES = (PoseSource(topic="/pose"),)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [0.0, 0.9, 1.0])
def test_amcl_is_taken_honestly_however_long_its_errors_last(kept):
    squares = []
    for seed in range(8):
        trial = drive(seed, camera_rate=1.0).configure(cameras=(), pose_sources=POSES)
        errors = trial.play(edit=beside(amcl(trial, seed, kept))).errors(ROBOT, 5)
        squares.append(np.mean((errors.errors / errors.sigmas)[:, [0, 1, 5]] ** 2))
        assert not trial.resets(ROBOT) and errors.sigmas[-1, 2] < 0.25
    assert 0.4 < np.mean(squares) < 1.6


def test_a_flat_source_says_nothing_against_the_markers_height():
    trial = drive().configure(pose_sources=POSES)
    trial.play(edit=beside(amcl(trial, 1))).assert_localized(start=SETTLED, within=0.08)
    aids = [s for s in trial.status(ROBOT).sources if s.kind in ("camera", "pose")]
    assert not any(Reason.OUTLIER in s.counts for s in aids) and not trial.resets(ROBOT)
    assert not said(trial)


def test_a_pose_source_may_be_silent_at_rest_but_not_on_the_way():
    trial = drive(stand=9.0, duration=8.0).configure(cameras=(), pose_sources=POSES)
    trial.play(edit=beside(amcl(trial, 1, first=0.05)))  # Its one pose precedes the filter's start.
    assert trial.estimates(ROBOT, 1) and not said(trial)
    trial = drive(duration=11.0).configure(cameras=(), pose_sources=POSES)
    assert "/pose: silent" in said(trial.play(edit=beside(list(amcl(trial, 1))[:2])))


def test_a_pose_source_may_be_silent_through_a_turn_on_the_spot():
    def spinning(events):
        for received, robot, m in events:
            turn = 0.8 * (m.stamp - trial.sim.start > 2)
            if isinstance(m, ImuSample):
                m = replace(m, gyro=np.add(m.gyro, (0, 0, turn)))
            elif isinstance(m, VelocitySample):
                m = replace(m, angular=np.add(m.angular, (0, 0, turn)))
            yield received, robot, m

    trial = drive(stand=11.0, duration=10.0).configure(cameras=(), pose_sources=POSES)
    trial.play(edit=lambda events: beside(amcl(trial, 1))(spinning(events)))
    assert trial.estimates(ROBOT, 9)[-1].twist[5] > 0.7 and "silent" not in said(trial)


@pytest.mark.parametrize(
    ("place", "variances"), [((2, -1), (-3e-14, 1e-14, -2e-14)), ((300, 200), (2e-9, -4e-9, 0))]
)
def test_variances_that_are_rounding_errors_count_as_unknown(place, variances):
    trial = drive(stand=4.0, duration=3.0, origin=place).configure(cameras=(), pose_sources=POSES)
    ((received, _, pose),) = amcl(trial, 1)
    pose.covariance = np.diag((*variances[:2], 0, 0, 0, variances[2]))
    pose.covariance[0, 1] = pose.covariance[1, 0] = variances[0]
    trial.play(edit=beside([(received, ROBOT, pose)]))
    assert trial.estimates(ROBOT, 2)[0].covariance[0, 0] == pytest.approx(0.02**2, rel=0.3)
    assert not said(trial)


@pytest.mark.parametrize("arrival", [0.0, 1.0])
def test_a_latched_pose_of_long_ago_starts_a_standing_robot(arrival):
    trial = drive(stand=5.0, duration=4.0).configure(cameras=(), pose_sources=POSES)
    ((_, _, pose),) = amcl(trial, 1)
    latched = (trial.sim.start + arrival, ROBOT, replace(pose, stamp=pose.stamp - 600))
    first = trial.play(edit=beside([latched])).estimates(ROBOT)[0]
    assert first.stamp - latched[0] < 1.0 and trial.misses(ROBOT, 0).max() < 0.2
    assert 0.1**2 < first.covariance[0, 0] < 0.2**2 and not said(trial)


def test_a_source_whose_clock_is_behind_is_not_taken_for_a_latched_one():
    trial = drive(stand=5.0, duration=4.0).configure(cameras=(), pose_sources=POSES)
    behind = [(at, r, replace(m, stamp=m.stamp - 600)) for at, r, m in captured(trial, 0.001)]
    assert not trial.play(edit=beside(behind)).estimates(ROBOT) and "-600.00 s" in said(trial)


def captured(trial, noise, T_base_child=None, until=math.inf):
    rng = np.random.default_rng(3)
    stamps = trial.sim.start + np.arange(0.5, min(trial.sim.scenario.duration, until), 0.05)
    for stamp, T in zip(stamps, trial.sim.truth(ROBOT, stamps), strict=True):
        T = (T if T_base_child is None else T @ T_base_child) @ SE3.exp(noise * rng.normal(size=6))
        yield stamp, ROBOT, PoseSample(stamp, "map", "/pose", to_xyz_quat(T), np.zeros(36), "lidar")


def test_a_source_that_has_spoken_at_rest_is_missed_at_rest():
    trial = drive(stand=9.0, duration=8.0).configure(cameras=(), pose_sources=POSES)
    assert "/pose: silent" in said(trial.play(edit=beside(captured(trial, 0.001, until=3.0))))


def test_a_pose_source_that_is_noisier_than_it_says_is_measured():
    trial = drive().configure(cameras=(), pose_sources=POSES)
    trial.play(edit=beside(captured(trial, 0.08))).assert_localized(start=8.0, within=0.06)
    (source,) = (s for s in trial.status(ROBOT).sources if s.name == "/pose")
    assert source.learnt[0].value == pytest.approx((0.08, 0.08), rel=0.3)


def test_a_pose_source_whose_poses_are_all_refused_is_named():
    trial = drive(duration=8.0).configure(pose_sources=POSES)
    y_up = from_xyz_rpy((0, 0, 0), (math.pi / 2, 0, 0))
    poses = (
        (at, robot, replace(m, pose=to_xyz_quat(y_up @ from_xyz_quat(m.pose))))
        for at, robot, m in captured(trial, 0.001)
    )
    assert "/pose: it disagrees with gravity" in said(trial.play(edit=beside(poses)))


def test_a_pose_source_that_freezes_is_named_and_does_not_outvote_the_wheels():
    trial = drive(duration=10.0).configure(cameras=(), pose_sources=POSES)
    poses = list(captured(trial, 0.002))
    frozen = [(at, robot, replace(m, pose=poses[110][2].pose)) for at, robot, m in poses[110:]]
    trial.play(edit=beside(poses[:110] + frozen)).assert_localized(within=0.06)
    assert [problem.reason for problem in trial.status(ROBOT).problems] == [Reason.FROZEN]


def test_a_pose_is_that_of_its_child_frame():
    T_base_lidar = from_xyz_rpy((0.2, 0.0, 0.3), (0, 0, 1.0))
    trial = drive(duration=10.0).configure(cameras=(), pose_sources=POSES)

    def publish(run):
        run.localizers[ROBOT].set_transform(f"{ROBOT}/base_link", "lidar", T_base_lidar)

    trial.play(0.0, publish, edit=beside(captured(trial, 0.01, T_base_lidar)))
    trial.assert_localized(within=0.02)


T_BASE_LIDAR = from_xyz_rpy((0.1, 0.05, 0.2), (0, 0, math.pi / 2))
LIDAR = (VelocitySource(topic="/lidar", T_base_sensor=T_BASE_LIDAR),)


def lidar(trial, seed=0, by_pose=False, scale=1.0, period=0.1):
    """The mean twist of each period, 0.15 s late, off by about 2 % and a degree throughout."""
    rng = np.random.default_rng(seed)
    wrong = scale * (1 + 0.02 * rng.normal()) * SO3.exp(0.02 * rng.normal(size=3))
    stamps = trial.sim.start + np.arange(0.0, trial.sim.scenario.duration, period)
    poses, T_odom_lidar = trial.sim.truth(ROBOT, stamps) @ T_BASE_LIDAR, np.eye(4)
    for stamp, before, T in zip(stamps[1:], poses, poses[1:], strict=False):
        twist = SE3.log(SE3.inverse(before) @ T) / period
        twist[3:] = wrong @ twist[3:] + 0.02 * rng.normal(size=3)
        T_odom_lidar = T_odom_lidar @ SE3.exp(twist * period)
        twist, pose = twist * (not by_pose), to_xyz_quat(T_odom_lidar)
        yield stamp + 0.15, ROBOT, VelocitySample(stamp, "", twist[3:], twist[:3], pose, "/lidar")


@pytest.mark.parametrize("by_pose", [False, True])
def test_a_second_velocity_carries_the_robot_through_a_long_slip(by_pose):
    faults = (Fault("no_ceiling", start=8.0), Fault("slip", start=9.0, end=17.0, amount=0.3))
    alone, aided = drive(faults=faults).play(), drive(faults=faults)
    aided.configure(velocity_sources=LIDAR).play(edit=beside(lidar(aided, by_pose=by_pose)))
    aided.assert_localized(within=0.15)
    assert alone.errors(ROBOT, 9).mean_nees < 3
    assert sigma(aided.estimates(ROBOT)[-1]) < 0.5 * sigma(alone.estimates(ROBOT)[-1])


def test_a_second_velocity_is_honest_over_seeds_when_the_wheels_fail():
    nees, faults = [], (Fault("no_ceiling", start=8.0), Fault("no_wheels", start=7.0))
    for seed in range(6):
        trial = drive(seed, faults=faults).configure(velocity_sources=LIDAR)
        nees.append(trial.play(edit=beside(lidar(trial, seed))).errors(ROBOT, 8).mean_nees)
        assert trial.misses(ROBOT, 8).max() < 0.25
    assert 0.4 < np.mean(nees) < 1.5


@pytest.mark.parametrize("period", [0.5, 1.0])
def test_slow_poses_alone_carry_a_robot_whose_wheels_have_failed(period):
    faults = (Fault("no_ceiling", start=8.0), Fault("no_wheels", start=7.0))
    trial = drive(faults=faults).configure(velocity_sources=LIDAR)
    trial.play(edit=beside(lidar(trial, by_pose=True, period=period)))
    assert trial.misses(ROBOT, 8).max() < 0.4 and trial.errors(ROBOT, 8).mean_nees < 3


def test_a_second_velocity_that_is_wrong_is_left_out_and_named():
    trial = drive(duration=19.0).configure(velocity_sources=LIDAR)
    trial.play(edit=beside(lidar(trial, scale=-1.0))).assert_localized(start=SETTLED, within=0.08)
    assert "/lidar: it is 0." in said(trial)
