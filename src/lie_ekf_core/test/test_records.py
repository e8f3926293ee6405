"""A record sums up its samples, and a pose is carried back through it."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lie_ekf_core import kernel
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.samples import IMU_NOISE, WHEEL_NOISE, first_memory
from lie_ekf_core.kernel.types import Body, Gaussian, Place, SensorNoise
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import INERTIAL, STILL, WHEELS, ImuNoise, Motion, inertial_step
from lie_ekf_core.models.record import HALVES, Record, halves, undo_standing

NOISE = ImuNoise(0.001, 0.02, 5e-5, 5e-4, 9.81)
FIXED = SensorNoise(1e-6, 4e-4, 0.02, 0.0, False, False)
ADAPTIVE = FIXED._replace(adaptive=True, despiked=True)
X = np.r_[state.pack(SE3.exp((0, 0, 1, 2, 3, 0)), np.r_[0.3, 0.4, 0], *np.zeros((2, 3))), [0.0] * 9]


def rocking(t):
    """Rates and forces of a body that turns, and rocks at 2 Hz."""
    wave = np.sin(4 * np.pi * t)
    return 0.3 * wave, 0.2 * np.cos(4 * np.pi * t), 0.8, 0.5, 0.4, 9.81 + wave


def records(count, readings=rocking, wheels=(), noise=FIXED, memory=None):
    memory = first_memory(*noise[:2]) if memory is None else memory
    imu = [(t, INERTIAL, *readings(t), None) for t in np.arange(20 * count + 1) / 200]
    for n in range(count):
        start, end = n / 10, (n + 1) / 10
        rows = [row for row in wheels if start < row[0] <= end]
        motion, turn, spikes = kernel.summarize(
            start, end, imu[20 * n :][:21], rows, noise, memory, True
        )
        yield Record(start, end, motion, (0.0, 0.0, 0.0), turn, (spikes, ()))


def propagated(x, given, variance=1.0):
    x, place = x.copy(), Place(slice(0, 30), slice(0, 24), (), True)
    whole = Gaussian(x, variance * np.eye(24), None, np.ones(24), [(0, 0, 24, True)])
    body = Body(place, 24, NOISE, (0.0, 0.0, 0.0), np.inf, np.inf, 0.0)
    for record in given:
        kernel.propagate(whole, [(body, record)])
        body.stamp = record.end
    return x, body


def by_fine_steps(x, until):
    for t in np.arange(0, until - 1e-9, 0.0005):
        w = rocking(t + 0.00025)
        x = inertial_step(x, Motion(INERTIAL, w[:3], w[3:]), 0.0005, NOISE.gravity)[0]
    return state.body_pose(x)


@pytest.mark.parametrize("stamp", [0.4, 0.385, 0.33, 0.27, 0.2])
def test_a_pose_within_the_last_records_is_that_of_the_samples(stamp):
    x, body = propagated(X, records(4))
    miss = SE3.minus(kernel.pose_at(x, body, stamp)[0], by_fine_steps(X, stamp))
    assert abs(miss).max() < 3e-4 + 0.04 * (0.4 - stamp) ** 2  # Turns are added to first order.


def test_the_jacobian_of_a_pose_that_is_carried_back():
    """By the state at the end, which is what the start's error has become."""

    def outcome(h):
        x, body = propagated(state.retract(X, h)[0], given)
        T, _, J, _ = kernel.pose_at(x, body, 0.22)
        R = state.rotation(end)
        error = np.r_[
            SE3.minus(state.body_pose(x), state.body_pose(end)),
            (x - end)[12:15] @ R,
            (x - end)[15:],
        ]
        return SE3.minus(T, T_then), J @ error

    given = list(records(3, lambda t: (0.2, -0.1, 0.8, 0.0, 0.4, 9.81)))
    end, body = propagated(X, given)
    T_then = kernel.pose_at(end, body, 0.22)[0]
    actual, linear = np.transpose([outcome(h) for h in 1e-6 * np.eye(24)], (1, 2, 0)) / 1e-6
    # It leaves out the accelerations' errors, which are of second order in the time.
    assert_allclose(linear[:3], actual[:3], atol=0.004)
    assert_allclose(linear[3:], actual[3:], atol=0.04)
    assert_allclose(linear[3:, 3:12], actual[3:, 3:12], atol=0.01)


def test_the_variance_of_the_way_back_is_that_of_the_imus_noise():
    rng, misses = np.random.default_rng(0), []
    clean = list(records(3, lambda t: (0, 0, 0, 0, 0, 9.81)))
    for _ in range(400):
        truth = copy.deepcopy(clean)
        for at in HALVES:  # What the IMU missed in the last record.
            truth[-1].motion[at + 1 : at + 4] = rng.normal(0, NOISE.gyro / 0.05**0.5, 3).tolist()
        x, body = propagated(X, clean)
        T_end, T_start = (state.body_pose(propagated(X, truth[:n])[0]) for n in (3, 2))
        T, _, _, variance = kernel.pose_at(x, body, 0.2)
        misses.append(SE3.minus(SE3.inverse(T_end) @ T_start, SE3.inverse(state.body_pose(x)) @ T))
    assert_allclose(np.var(misses, axis=0)[:3], variance[:3], rtol=0.2)


def wheel_rows(speeds):
    return [(0.02 * k + 0.01, v, 0.0, 0.0, 0.1, *[1e-4] * 4) for k, v in enumerate(speeds)]


def test_noise_is_measured_and_a_spike_is_left_out():
    rng, memory = np.random.default_rng(1), first_memory(*ADAPTIVE[:2])
    speeds = rng.normal(0.3, 0.03, 300)
    speeds[200] = 5.0

    def shaken(t):
        return rng.normal((0, 0, 0, 0, 0, 9.81), np.repeat((0.01, 0.2), 3) * 200**0.5)

    found = list(records(60, shaken, wheel_rows(speeds), ADAPTIVE, memory))
    assert_allclose(memory[IMU_NOISE] ** 0.5, np.repeat((0.01, 0.2), 3), rtol=0.3)
    assert memory[WHEEL_NOISE][0] ** 0.5 == pytest.approx(0.03, rel=0.35)
    assert [stamp for record in found for stamp in record.samples[0]] == [pytest.approx(4.01)]
    assert max(half.wheels.velocity[0] for record in found for half in halves(record)) < 0.4


def test_a_half_is_of_the_worst_kind_within_it():
    imu = [(t, WHEELS if t == 0.08 else INERTIAL, *rocking(t), None) for t in (0, 0.05, 0.08, 0.1)]
    motion, _, _ = kernel.summarize(0.0, 0.1, imu, [], FIXED, first_memory(0, 0), False)
    assert [motion[at] for at in HALVES] == [INERTIAL, WHEELS]


def test_standing_is_undone_only_from_when_the_robot_moved():
    standing = list(records(3))
    for record in standing:
        record.motion[HALVES[0]] = record.motion[HALVES[1]] = STILL
    undo_standing(standing, 0.15)
    assert [record.motion[HALVES[0]] for record in standing] == [STILL, INERTIAL, INERTIAL]
