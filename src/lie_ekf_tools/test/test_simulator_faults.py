"""Wandering, and the faults of the wheels and the IMU, against physics: no filter plays a part."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from lie_ekf_core.errors import InputError
from lie_ekf_core.measurements import Detections, ImuSample, VelocitySample
from lie_ekf_tools.simulator import SCENARIOS, Fault, Scenario, Simulation

EXACT = Scenario(
    robots=1,
    leaders=(),
    duration=8.0,
    stand=0.5,
    speed=0.3,
    imu_xyz=(0.1, -0.2, 0.05),
    imu_rpy=(2.9, 0.4, 1.6),
    gyro_noise=0.0,
    accel_noise=0.0,
    gyro_bias_walk=0.0,
    accel_bias_walk=0.0,
    gyro_bias_sigma=0.0,
    accel_bias_sigma=0.0,
    wheel_sigma=0.0,
)
WANDER = replace(EXACT, path="wander", speed=0.4)
RATE = EXACT.speed / EXACT.radius
OF_MOTION = [("stuck", 1.0), ("pushed", 1.0), ("lift", 1.0), ("bounce", 0.02)]


def with_fault(kind, amount=1.0, scenario=EXACT, robot=None, seed=1):
    return Simulation(replace(scenario, faults=(Fault(kind, robot, 3.0, 6.0, amount),)), seed)


def read(sim, kind, *fields, robot="limo1"):
    found = [m for _, name, m in sim.events() if isinstance(m, kind) and name == robot]
    times = np.array([m.stamp for m in found]) - sim.start
    return times, *(np.array([getattr(m, field) for m in found]) for field in fields)


def wheels(sim, robot="limo1"):
    t, linear, angular = read(sim, VelocitySample, "linear", "angular", robot=robot)
    return t, np.hstack([linear, angular])


def imu_in_base(sim):
    t, gyro, accel = read(sim, ImuSample, "gyro", "accel")
    R = sim.fleet.robots["limo1"].imu.T_base_sensor[:3, :3]
    return t, np.hstack([gyro @ R.T, accel @ R.T])


def places(sim, *times, robot="limo1"):
    return sim.truth(robot, sim.start + np.array(times))[:, :3, 3]


def assert_the_imu_integrates_to_the_truth(sim):
    t, gyro, accel = read(sim, ImuSample, "gyro", "accel")
    dt = 1 / sim.scenario.imu_rate
    true = sim.truth("limo1", sim.start + t) @ sim.fleet.robots["limo1"].imu.T_base_sensor
    turns = Rotation.from_rotvec((gyro[1:] + gyro[:-1]) * dt / 2).as_matrix()
    R = np.array(list(itertools.accumulate(turns, np.matmul, initial=true[0, :3, :3])))
    acceleration = np.einsum("nij,nj->ni", R, accel) - (0, 0, sim.fleet.gravity)
    velocity = cumulative_trapezoid(acceleration, dx=dt, axis=0, initial=0)
    position = true[0, :3, 3] + cumulative_trapezoid(velocity, dx=dt, axis=0, initial=0)
    assert np.abs(R - true[:, :3, :3]).max() < 1e-4
    assert np.abs(position - true[:, :3, 3]).max() < 5e-3


@pytest.mark.parametrize(("kind", "amount"), OF_MOTION)
def test_the_imu_feels_each_fault_of_motion(kind, amount):
    sim = with_fault(kind, amount, replace(WANDER, imu_rate=1000.0))
    assert np.linalg.norm(places(sim, 4.6) - places(Simulation(WANDER), 4.6)) > 0.01
    assert_the_imu_integrates_to_the_truth(sim)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_wanderer_makes_every_move_and_its_sensors_agree(seed):
    sim = Simulation(replace(WANDER, duration=45.0, imu_rate=500.0), seed)
    t, twist = wheels(sim)
    speed, rate = twist[:, 0], twist[:, 5]
    driving, turning = np.abs(speed) > 1e-6, np.abs(rate) > 1e-6
    assert -0.401 < speed.min() < -0.19 and 0.19 < speed.max() < 0.401
    assert (rate * speed).min() < -0.02 and (rate * speed).max() > 0.02
    assert (~driving & turning).sum() > 100 and (~driving & ~turning & (t > 1)).sum() > 90
    assert np.abs(twist[:, 1]).max() < 1e-5
    _, pose = read(sim, VelocitySample, "pose")
    assert np.abs(pose[:, :2] - places(sim, *t)[:, :2]).max() < 0.01
    assert_the_imu_integrates_to_the_truth(sim)


def test_hours_of_wandering_are_seeded_bounded_and_without_a_jump():
    t = np.arange(0, 2 * 3600, 0.25)
    one, other = (places(Simulation(WANDER, seed), *t) for seed in (1, 2))
    assert np.abs(one).max() < 8 and np.abs(one - other).max() > 1
    assert np.linalg.norm(np.diff(one, axis=0), axis=1).max() < 0.25 * 0.401
    assert np.array_equal(one[:99], places(Simulation(replace(WANDER, duration=1.0)), *t[:99]))


@pytest.mark.parametrize("scenario", [EXACT, WANDER])
def test_a_negative_stand_starts_in_motion(scenario):
    assert wheels(Simulation(replace(scenario, stand=-2.0, duration=1.0)))[1][0, 0] > 0.19


@pytest.mark.parametrize(
    ("seed", "fault"),
    list(
        enumerate(
            [
                Fault("stuck", "limo1", 5.0, 15.0),
                Fault("stuck", "limo2", 5.0, 15.0),
                Fault("pushed", "limo1", 5.0, 15.0, -4.0),
                Fault("pushed", "limo2", 5.0, 15.0, 4.0),
                Fault("lift", None, 5.0, 9.0, 1.0),
            ]
        )
    ),
)
def test_a_wandering_convoy_keeps_its_markers_in_view(seed, fault):
    scenario = replace(SCENARIOS["wander"], robots=2, duration=30.0, camera_rate=4.0)
    sim = Simulation(replace(scenario, imu_rate=1.0, wheel_rate=1.0, faults=(fault,)), seed)
    for robot in scenario.names:
        assert len(read(sim, Detections, robot=robot)[0]) >= 30 * 4 - 1


def test_stuck_wheels_spin_while_a_teammate_waits_with_honest_ones():
    sim = with_fault("stuck", scenario=replace(EXACT, robots=2), robot="limo1")
    assert np.ptp(places(sim, 3.15, 4.0, 6.0), axis=0).max() < 1e-6
    assert np.linalg.norm(np.diff(places(sim, 7.0, 8.0), axis=0)) == pytest.approx(0.3, abs=0.01)
    t, twist = wheels(sim)
    assert np.abs(twist[t > 2] - (0.3, 0, 0, 0, 0, RATE)).max() < 1e-3
    t, twist = wheels(sim, "limo2")
    assert np.abs(twist[(t > 3.16) & (t < 5.99)]).max() < 1e-6


@pytest.mark.parametrize(("kind", "moved"), [("pushed", (0.5, 0.0)), ("lift", (0.0, 0.5))])
def test_the_wheels_say_zero_in_a_push_or_a_lift(kind, moved):
    sim = with_fault(kind, 0.5)
    ((x, y, z),) = np.diff(places(sim, 3.0, 6.0), axis=0)
    assert (np.hypot(x, y), z) == pytest.approx(moved, abs=0.01)
    t, twist = wheels(sim)
    assert np.abs(twist[(t > 3) & (t < 6)]).max() < 1e-5
    assert twist[t > 6.6, 0] == pytest.approx(0.3, abs=1e-3)


def test_a_bouncing_body_has_smooth_odometry():
    sim = with_fault("bounce", 0.02)
    assert np.ptp(places(sim, *np.arange(3, 6, 0.01))[:, 2]) == pytest.approx(0.04, abs=1e-3)
    assert np.abs(imu_in_base(sim)[1][:, :2]).max(axis=0).min() > 0.2
    assert np.array_equal(wheels(sim)[1], wheels(Simulation(EXACT))[1])


@pytest.mark.parametrize(
    ("kind", "amount", "speed", "rate"),
    [
        ("wheel_scale", 0.5, lambda t: -0.15, -RATE / 2),
        ("turn_slip", 0.172, lambda t: 0.086, 1.0),
        ("creeping_slip", 0.3, lambda t: 0.1 * (t - 3), 0.0),
        ("unsigned", 1.0, lambda t: 0.6, 0.0),
    ],
)
def test_what_each_fault_adds_to_reversing_wheels(kind, amount, speed, rate):
    reversing = replace(EXACT, speed=-0.3)
    t, twist = wheels(with_fault(kind, amount, reversing))
    expected = np.zeros_like(twist)
    expected[:, 0], expected[:, 5] = speed(t), rate
    expected[(t < 3) | (t > 6)] = 0
    assert np.abs(twist - wheels(Simulation(reversing))[1] - expected).max() < 1e-3


@pytest.mark.parametrize(
    ("kind", "amount", "axis", "error"),
    [
        ("gyro_bias", 0.1, 2, lambda t: 0.1),
        ("gyro_scale", -0.2, 2, lambda t: -0.2 * RATE),
        ("gyro_auto_zero", 0.4, 2, lambda t: -RATE * (1 - np.exp((3 - t) / 3))),
        ("gyro_auto_zero", 0.3, 2, lambda t: 0.0),
        ("accel_bias", 1.0, 3, lambda t: 1.0),
    ],
)
def test_what_each_fault_adds_to_a_turned_imu(kind, amount, axis, error):
    t, reading = imu_in_base(with_fault(kind, amount))
    expected = np.zeros_like(reading)
    expected[:, axis] = error(t) * ((t > 3) & (t < 6))
    assert np.abs(reading - imu_in_base(Simulation(EXACT))[1] - expected).max() < 2e-3


@pytest.mark.parametrize(("length", "every", "count"), [(0.2, None, 1), (0.002, 2.0, 3)])
def test_a_jolt_adds_its_velocity_however_short(length, every, count):
    jolt = Fault("jolt", start=3.0, end=3.0 + length, amount=0.5, every=every)
    _, reading = imu_in_base(Simulation(replace(EXACT, faults=(jolt,))))
    gained = (reading - imu_in_base(Simulation(EXACT))[1]).sum(axis=0) / EXACT.imu_rate
    assert gained == pytest.approx([0, 0, 0, 0.5 * count, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Fault("lift"), "needs an end"),
        (lambda: Fault("stuck", amount=2.0), "share"),
        (lambda: Fault("stuck", end=1.0, every=5.0), "can't repeat"),
        (lambda: Scenario(path="wander", speed=0.0), "positive speed"),
        (lambda: Scenario(faults=(Fault("stuck"), Fault("lift", None, 3.0, 5.0))), "between them"),
    ],
)
def test_an_impossible_fault_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
