"""Faults that users report, each done to a simulated leader and follower."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import zip_longest

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import PoseSource
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_rpy, to_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import Detections, ImuSample, PoseSample, VelocitySample
from lie_ekf_core.results import Level, Mode, Reason, Role
from lie_ekf_tools.evaluation import Trajectory, compare
from lie_ekf_tools.simulator import SCENARIOS, Simulation

SIM = Simulation(replace(SCENARIOS["circle"], robots=2, duration=16.0, stand=1.5, speed=0.25), 5)
START, LEADER, FOLLOWER = SIM.start, "limo1", "limo2"


@cache
def events():
    return list(SIM.events())


@dataclass
class Result:
    localizer: Localizer
    estimates: list
    reasons: Counter
    problems: dict

    def errors(self, since):
        path = Trajectory.from_estimates([e for e in self.estimates if e.stamp > START + since])
        truth = SIM.truth(self.localizer.robot.name, path.stamps)
        return compare(path, Trajectory.from_matrices(path.stamps, truth))

    def assert_sound(self, since=8.0, within=0.03):
        errors = self.errors(since)
        assert len(errors) > 20 * (15.5 - since)
        assert errors.position_rmse < within and errors.mean_nees < 3

    def said(self, reason):
        return self.problems[reason].message


def run(messages, robot=LEADER, fleet=SIM.fleet, prepare=None, **settings):
    fleet = replace(fleet, robots={**fleet.robots, robot: replace(fleet.robots[robot], **settings)})
    reasons, problems, estimates = Counter(), {}, []
    localizer = Localizer(fleet, robot, on_verdict=lambda v: reasons.update([v.reason]))
    if prepare:
        prepare(localizer)
    for index, (received, message) in enumerate(messages):
        localizer.add(message, received)
        if estimate := localizer.due_estimate():
            estimates.append(estimate)
        if index % 50 == 0:
            problems |= {p.reason: p for p in localizer.status(received).problems}
    return Result(localizer, estimates, reasons, problems)


@cache
def inbox(robot=LEADER):
    """All that a robot receives; for the follower, that includes the leader's estimates."""
    leader, found = Localizer(SIM.fleet, LEADER, session=7), []
    for received, owner, message in events():
        if owner == robot:
            found.append((received, message))
        elif owner == LEADER:
            leader.add(message, received)
            if shared := leader.due_shared():
                found.append((received, shared))
    return found


def changed(kind, change, robot=LEADER, start=-1.0, end=math.inf, every=1):
    """The inbox with `change` done to some messages; it may give None, or a list."""
    count = 0
    for received, message in inbox(robot):
        if type(message).__name__ == kind and start <= received - START < end:
            count += 1
            message = change(message) if count % every == 0 else message
        for each in message if isinstance(message, list) else [message] if message else []:
            yield received, each


def poses(change):
    return lambda message: replace(message, poses=[change(list(pose)) for pose in message.poses])


def later(seconds):
    return lambda message: replace(message, stamp=message.stamp + seconds)


@cache
def clean():
    return run(inbox())


def assert_same_as_clean(result):
    found, expected = ([e.T_map_base for e in r.estimates] for r in (result, clean()))
    assert_allclose(found, expected, atol=1e-7)


def test_a_clean_run_has_no_problems_and_no_pose_before_its_markers():
    clean().assert_sound(within=0.015)
    assert not clean().problems and clean().estimates[-1].role is Role.LEADER
    blind = run(changed("Detections", lambda m: None))
    assert not blind.estimates and blind.localizer.status().mode is Mode.STARTING


@pytest.mark.parametrize(
    ("kind", "change", "reason"),
    [
        ("ImuSample", lambda m: replace(m, gyro=(0, math.nan, 0)), Reason.NOT_FINITE),
        ("ImuSample", lambda m: replace(m, accel=(math.inf, 0, 0)), Reason.NOT_FINITE),
        ("ImuSample", lambda m: replace(m, accel=(1e4, 0, 0)), Reason.OUT_OF_RANGE),
        ("ImuSample", lambda m: replace(m, stamp=0.0), Reason.BAD_STAMP),
        ("ImuSample", lambda m: replace(m, stamp=math.nan), Reason.BAD_STAMP),
        ("ImuSample", later(1e5), Reason.BAD_STAMP),
        ("ImuSample", later(-0.05), Reason.TOO_LATE),
        ("VelocitySample", lambda m: replace(m, linear=(math.nan, 0, 0)), Reason.NOT_FINITE),
        ("VelocitySample", lambda m: replace(m, linear=(3.0, 0, 0)), Reason.OUTLIER),
        ("VelocitySample", lambda m: replace(m, angular=(0, 0, 125.0)), Reason.OUT_OF_RANGE),
        ("VelocitySample", later(1e5), Reason.BAD_STAMP),
        ("Detections", poses(lambda p: [math.nan, *p[1:]]), Reason.NOT_FINITE),
        ("Detections", poses(lambda p: [0, 0, 0, *p[3:]]), Reason.OUT_OF_RANGE),
        ("Detections", poses(lambda p: [*p[:3], 0, 0, 0, 0]), Reason.BAD_QUATERNION),
        ("Detections", lambda m: replace(m, ids=[*m.ids, 25]), Reason.MALFORMED),
        ("Detections", lambda m: replace(m, ids=[999] * len(m.ids)), Reason.UNKNOWN_MARKER),
        ("Detections", lambda m: replace(m, stamp=0.0), Reason.BAD_STAMP),
        ("Detections", later(1e5), Reason.BAD_STAMP),
    ],
)
def test_a_bad_item_is_dropped_counted_and_named(kind, change, reason):
    result = run(changed(kind, change, every=23))
    result.assert_sound()
    assert result.reasons[reason] >= 5 and not result.localizer.status().resets


@pytest.mark.parametrize("kind", ["ImuSample", "VelocitySample", "Detections"])
def test_a_first_stamp_far_in_the_future_does_not_stall_the_filter(kind):
    first = next(received for received, m in inbox() if type(m).__name__ == kind) - START
    run(changed(kind, later(1e6), end=first + 1e-4)).assert_sound()


def test_numpy_scalars_serve_as_well_as_floats():
    result = run((np.float64(at), replace(m, stamp=np.float64(m.stamp))) for at, m in inbox())
    assert_same_as_clean(result)


def test_a_quaternions_length_and_sign_do_not_matter():
    assert_same_as_clean(
        run(changed("Detections", poses(lambda p: p[:3] + [-3 * q for q in p[3:]])))
    )


@pytest.mark.parametrize("kind", ["ImuSample", "VelocitySample", "Detections"])
def test_nothing_is_fused_twice(kind):
    result = run(changed(kind, lambda m: [m, m]))
    assert_same_as_clean(result)
    assert result.reasons[Reason.REPEATED] > 100


def test_detections_give_the_same_pose_in_whatever_order_they_arrive():
    def delayed(index, received, message):
        late = isinstance(message, Detections) and index % 2 and 4 < received - START < 15
        return received + 0.2 * late

    shuffled = sorted(((delayed(i, *e), e[1]) for i, e in enumerate(inbox())), key=lambda e: e[0])
    assert_allclose(
        run(shuffled).estimates[-1].T_map_base, clean().estimates[-1].T_map_base, atol=1e-6
    )


IMU = SIM.fleet.robots[LEADER].imu
UPSIDE_DOWN = IMU.T_base_sensor @ from_xyz_rpy((0, 0, 0), (math.pi, 0, 0))


@pytest.mark.parametrize(
    ("gyro", "accel", "reason", "remedy", "mended"),
    [
        (1, 1 / 9.80665, Reason.WRONG_UNITS, "imu.accel_unit: g", {"accel_unit": "g"}),
        (180 / math.pi, 1, Reason.WRONG_UNITS, "imu.gyro_unit: deg/s", {"gyro_unit": "deg/s"}),
        ((1, -1, -1), (1, -1, -1), Reason.WRONG_MOUNT, "imu.mount", {"T_base_sensor": UPSIDE_DOWN}),
    ],
)
def test_a_wrong_imu_is_named_with_the_setting_that_mends_it(gyro, accel, reason, remedy, mended):
    def change(m):
        return replace(m, gyro=np.multiply(m.gyro, gyro), accel=np.multiply(m.accel, accel))

    result = run(changed("ImuSample", change))
    assert remedy in result.said(reason) and result.problems[reason].level is Level.ERROR
    result.assert_sound(since=10, within=0.3)  # On the wheels and the markers.
    assert_same_as_clean(run(changed("ImuSample", change), imu=replace(IMU, **mended)))


def test_an_imu_that_hangs_is_named_and_left_out():
    last = next(m for received, m in inbox() if isinstance(m, ImuSample) and received > START + 6)
    result = run(changed("ImuSample", lambda m: replace(last, stamp=m.stamp), start=6))
    assert "hung" in result.said(Reason.FROZEN)
    result.assert_sound(within=0.3)


CAMERA = SIM.fleet.robots[LEADER].cameras[0]
T_LINK_OPTICAL = from_xyz_rpy((0, 0, 0), (-math.pi / 2, 0, -math.pi / 2))


@pytest.mark.parametrize(
    ("frame", "reason", "words"),
    [
        ("camera_optical", None, None),
        ("camera_link", Reason.WRONG_FRAME, "name 'camera_optical'"),
        ("elsewhere", Reason.NO_TRANSFORM, "from 'limo1/base_link' to 'elsewhere'"),
    ],
)
def test_a_wrong_or_missing_frame_is_named(frame, reason, words):
    def publish(localizer):
        T_base_link = CAMERA.T_base_sensor @ SE3.inverse(T_LINK_OPTICAL)
        localizer.set_transform("limo1/base_link", "camera_link", T_base_link)
        localizer.set_transform("camera_link", "camera_optical", T_LINK_OPTICAL)

    messages = changed("Detections", lambda m: replace(m, frame=frame))
    result = run(messages, prepare=publish, cameras=(replace(CAMERA, T_base_sensor=None),))
    if reason is None:
        assert_same_as_clean(result)
    else:
        assert words in result.said(reason) and not result.estimates


def test_an_imu_whose_transform_comes_late_takes_over_from_the_wheels():
    holder = []

    def messages():
        for received, message in inbox():
            if received > START + 5:
                holder[0].set_transform("limo1/base_link", "limo1/imu_link", IMU.T_base_sensor)
            yield received, message

    result = run(messages(), prepare=holder.append, imu=replace(IMU, T_base_sensor=None))
    assert result.reasons[Reason.RESET_NEW_MOUNT] == 1
    result.assert_sound(since=10)


def test_a_twist_that_is_always_zero_is_replaced_by_the_poses():
    def change(m):
        pose = to_xyz_quat(SIM.truth(LEADER, np.array([m.stamp]))[0])
        return VelocitySample(m.stamp, m.frame, (0, 0, 0), (0, 0, 0), pose)

    result = run(changed("VelocitySample", change))
    assert "from the pose" in result.said(Reason.ZERO_TWIST)
    assert result.reasons[Reason.WHEEL_SLIP] == 0
    result.assert_sound()


@pytest.mark.parametrize("offset", [0.5, -0.5, 3, -3, 86400, -86400])
@pytest.mark.parametrize("start", [-1, 7])
@pytest.mark.parametrize("kind", ["ImuSample", "VelocitySample", "Detections", "SharedEstimate"])
def test_a_wrong_clock_is_named_with_its_offset_and_the_rest_goes_on(kind, start, offset):
    robot = FOLLOWER if kind == "SharedEstimate" else LEADER
    result = run(changed(kind, later(offset), robot, start), robot)
    problem = result.problems[Reason.CLOCK_OFFSET]
    topic = {"Imu": "imu", "Vel": "odom", "Det": "aruco_markers", "Sha": "estimate"}[kind[:3]]
    assert problem.source.endswith(topic)
    named = next(word for word in problem.message.split() if word[0] in "+-")
    assert float(named) == pytest.approx(offset, abs=0.13)
    if start > 0 or kind in ("ImuSample", "VelocitySample"):
        result.assert_sound(within=0.06)
    else:
        assert not result.estimates


def test_a_stall_is_not_a_wrong_clock():
    result = run((START + 8 if 6.5 < at - START < 8 else at, m) for at, m in inbox())
    assert not result.problems
    assert_same_as_clean(result)


def test_a_backlog_taken_a_message_a_topic_in_turn_loses_nothing():
    """That is how Humble's executor clears one: the slower topics run far ahead of the IMU."""
    queues = {}
    for at, message in inbox():
        if 7 < at - START < 8:
            queues.setdefault(type(message), []).append((START + 8, message))
    backlog = [item for turn in zip_longest(*queues.values()) for item in turn if item]
    before = [(at, m) for at, m in inbox() if at - START <= 7]
    after = [(at, m) for at, m in inbox() if at - START >= 8]
    result = run(before + backlog + after)
    assert (
        not result.problems and result.reasons[Reason.TOO_LATE] == clean().reasons[Reason.TOO_LATE]
    )
    assert_allclose(result.estimates[-1].T_map_base, clean().estimates[-1].T_map_base, atol=1e-6)


def test_markers_alone_carry_a_robot_whose_imu_and_wheels_both_stop():
    result = run((at, m) for at, m in inbox() if at < START + 8 or isinstance(m, Detections))
    assert result.estimates[-1].stamp > START + 15.5 and result.errors(10).position_rmse < 0.3


@pytest.mark.parametrize(
    "clock", [lambda at: None, lambda at: at + 3e7, lambda at: at if at > START + 4 else None]
)
def test_an_absent_late_or_unrelated_arrival_clock_does_no_harm(clock):
    assert_same_as_clean(run((clock(at), message) for at, message in inbox()))


def test_uncertainty_grows_over_ten_silent_seconds_and_it_resumes():
    before = [(at, m) for at, m in inbox() if at < START + 2.5]
    assert run(before).localizer.status(START + 6).mode is Mode.LOST
    result = run(before + [(at, m) for at, m in inbox() if at > START + 12.5])
    first = next(e for e in result.estimates if e.stamp > START + 12.4)
    assert first.mode is Mode.LOST and first.covariance[0, 0] > 1
    result.assert_sound(since=14.5, within=0.05)


@pytest.mark.parametrize("arrivals_jump", [True, False])
def test_a_looping_bag_restarts_cleanly(arrivals_jump):
    result = run(inbox() + [(at + 16.2 * (not arrivals_jump), m) for at, m in inbox()])
    assert result.localizer.status().resets == {Reason.RESET_TIME_JUMP: 1}
    (jump,) = np.flatnonzero(np.diff([e.stamp for e in result.estimates]) <= 0)
    del result.estimates[: jump + 1]
    result.assert_sound()


@pytest.mark.parametrize("kind", ["ImuSample", "VelocitySample", "Detections"])
def test_a_topic_that_never_speaks_is_named(kind):
    problem = run(changed(kind, lambda m: None)).problems[Reason.SILENT]
    topic = {"Imu": "imu", "Vel": "odom", "Det": "aruco_markers"}[kind[:3]]
    assert problem.source.endswith(topic) and "nothing has been received" in problem.message


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda m: replace(m, covariance=m.covariance * math.nan), Reason.NOT_FINITE),
        (lambda m: replace(m, covariance=m.covariance - np.eye(6)[::-1]), Reason.BAD_COVARIANCE),
        (lambda m: replace(m, covariance=m.covariance * 1e-9), Reason.BAD_COVARIANCE),
        (lambda m: replace(m, drift=[-1.0] * 6), Reason.OUT_OF_RANGE),
        (lambda m: replace(m, frame="odom"), Reason.WRONG_FRAME),
        (lambda m: replace(m, robot="stranger"), Reason.MALFORMED),
        (lambda m: [m, replace(m, session=8, pose=[9, 9, 0, 0, 0, 0, 1])], Reason.DUPLICATE_NAME),
        (lambda m: replace(m, robot=FOLLOWER), Reason.DUPLICATE_NAME),
    ],
)
def test_a_neighbours_bad_estimate_is_refused_and_named(change, reason):
    result = run(changed("SharedEstimate", change, FOLLOWER, start=10), FOLLOWER)
    assert reason in result.problems and result.estimates[-1].mode is Mode.DEAD_RECKONING
    result.assert_sound(within=0.05)


def test_a_follower_bears_a_slow_and_lossy_network():
    rng = np.random.default_rng(0)
    shared = [(at + rng.uniform(0.15, 0.25), m) for at, m in inbox(FOLLOWER) if hasattr(m, "robot")]
    own = [(at, m) for at, m in inbox(FOLLOWER) if not hasattr(m, "robot")]
    result = run(
        sorted(own + [e for e in shared if rng.random() > 0.3], key=lambda e: e[0]), FOLLOWER
    )
    result.assert_sound()
    assert result.reasons[Reason.FUSED] > 200 and not result.problems


def test_a_pose_source_stands_in_for_markers():
    rng = np.random.default_rng(1)

    def captured(m):
        T = SIM.truth(LEADER, np.array([m.stamp]))[0] @ SE3.exp(rng.normal(0, 0.005, 6))
        return PoseSample(m.stamp, "map", "/mocap", to_xyz_quat(T), np.zeros((6, 6)))

    source = PoseSource(topic="/mocap", position_sigma=0.005, angle_sigma=0.005)
    result = run(changed("Detections", captured), cameras=(), pose_sources=(source,))
    result.assert_sound(since=2, within=0.005)


@pytest.mark.parametrize("given", [True, False])
def test_a_robot_with_no_cameras_dead_reckons_from_its_initial_pose_or_the_origin(given):
    T_start, T_end = SIM.truth(LEADER, np.array([START, clean().estimates[-1].stamp]))
    unseen = replace(SIM.fleet, markers={25: SIM.fleet.markers[25]})  # Else it waits to be seen.
    last = run(
        inbox(), fleet=unseen, cameras=(), T_map_initial=T_start if given else None
    ).estimates[-1]
    expected = T_end if given else SE3.inverse(T_start) @ T_end
    assert last.mode is Mode.DEAD_RECKONING
    assert_allclose(last.T_map_base, expected, atol=0.05)


def test_a_pose_from_rviz_keeps_the_height_and_markers_overrule_it():
    half = len(inbox()) // 2
    localizer = run(inbox()[:half]).localizer
    height, clicked = localizer.estimate().T_map_base[2, 3], from_xyz_rpy((3, 1, -1), (0, 0, 1))
    localizer.reset(clicked, np.diag((0.25, 0.25, 0, 0, 0, 0.07)))
    assert_allclose(localizer.estimate().T_map_base[:3, 3], (3, 1, height))
    assert_allclose(localizer.estimate().covariance.diagonal()[[0, 5]], (0.25, 0.07), rtol=0.01)
    with pytest.raises(InputError, match="positive definite"):
        localizer.reset(clicked, -2 * np.eye(6))
    for received, message in inbox()[half:]:
        localizer.add(message, received)
    assert_allclose(localizer.estimate().T_map_base, clean().estimates[-1].T_map_base, atol=0.02)


PARKED = Simulation(replace(SCENARIOS["circle"], robots=1, duration=20.0, stand=30.0), 2)


def parked(change):
    return run(((at, change(m)) for at, _, m in PARKED.events()), fleet=PARKED.fleet)


def test_a_standing_camera_that_repeats_its_error_does_not_grow_sure_of_it():
    first = next(m for _, _, m in PARKED.events() if isinstance(m, Detections))
    same = parked(lambda m: replace(first, stamp=m.stamp) if isinstance(m, Detections) else m)
    fresh = parked(lambda m: m)
    assert same.estimates[-1].covariance[5, 5] > 10 * fresh.estimates[-1].covariance[5, 5]


def test_a_gyro_whose_bias_jumps_is_named_and_the_robot_stays_parked():
    def shifted(m):
        jumps = isinstance(m, ImuSample) and m.stamp > PARKED.start + 5
        return replace(m, gyro=np.add(m.gyro, (0, 0, 0.02))) if jumps else m

    messages = ((at, shifted(m)) for at, _, m in PARKED.events())
    result = run(messages, fleet=PARKED.fleet, cameras=())
    assert result.localizer.status().standing_still and list(result.problems) == [Reason.GYRO_FAULT]
    assert abs(SE3.log(result.estimates[-1].T_map_base)[2]) < 0.03  # The jump would give 0.3 rad.


def test_planar_levels_the_pose_and_stands_down_on_bumps():
    level = run(inbox(), planar=True)
    level.assert_sound(within=clean().errors(8).position_rmse)
    assert_allclose(level.estimates[-1].T_map_base[2, :2], 0, atol=1e-5)
    sim = Simulation(replace(SCENARIOS["uneven"], duration=16.0), 1)
    bumpy = run(((at, m) for at, _, m in sim.events()), fleet=sim.fleet, planar=True)
    assert "planar" in bumpy.said(Reason.NOT_LEVEL)
    last = bumpy.estimates[-1]
    assert_allclose(last.T_map_base, sim.truth(LEADER, np.array([last.stamp]))[0], atol=0.04)
