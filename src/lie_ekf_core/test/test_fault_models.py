"""The fault modes' model against finite differences, and their bank against Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lie_ekf_core import kernel
from lie_ekf_core.groups import SE3, SO3
from lie_ekf_core.kernel.samples import first_memory
from lie_ekf_core.kernel.types import SensorNoise
from lie_ekf_core.models import fault_model as states
from lie_ekf_core.models import fault_witness, state
from lie_ekf_core.models.fault_modes import MODES, WELL, modes_over
from lie_ekf_core.models.fault_wheels import wheel_rows
from lie_ekf_core.models.imm import Bank, Modes, Observation, Transition
from lie_ekf_core.models.inertial import INERTIAL, ImuNoise, Motion, inertial_step
from lie_ekf_core.models.preintegration import preintegrate
from lie_ekf_core.models.record import Record
from lie_ekf_core.models.velocity import drift_jacobian, point_velocity

NOISE = ImuNoise(0.001, 0.02, 5e-5, 5e-4, 9.81)
LEVER, RATE, FORCE = (0.1, -0.05, 0.1), np.array((0.05, -0.1, 0.6)), np.array((0.5, 0.3, 9.7))
ABOUT = np.zeros(states.CORE)
ABOUT[:6] = 0.4, 0.05, 0.0, 0.2, -0.1, 9.8
# With rates and forces this steady, the record is right to second order in its turn.
SECOND_ORDER = 5e-3


def derivative(function, size):
    return np.transpose([(function(h) - function(-h)) / 2e-6 for h in 1e-6 * np.eye(size)])


def preintegrated(rate=RATE, force=FORCE):
    """Ten periods of the IMU, with the wheels at the sixth."""
    rates, forces = np.broadcast_to(rate, (11, 3)), np.broadcast_to(force, (11, 3))
    imu = [(0.01 * i, INERTIAL, *rates[i], *forces[i], None) for i in range(11)]
    wheels, fixed = (
        [(0.06, 0.4, 0.0, 0.0, 0.6, *[1e-4] * 4)],
        SensorNoise(0, 0, 0.1, 0, False, False),
    )
    motion, turn, _ = kernel.summarize(0.0, 0.1, imu, wheels, fixed, first_memory(0, 0), False)
    return preintegrate(Record(0.0, 0.1, motion, LEVER, turn), NOISE)


def truth(x, count=10):
    """By the filter's own integration: T_start_end, and u and g, after so many samples."""
    rate = RATE - x[states.GYRO_BIAS] - x[states.GYRO_ERROR]
    rate[2] -= x[states.GYRO_SCALE] * RATE[2]
    motion = Motion(INERTIAL, rate, FORCE - x[states.ACCEL_BIAS] - x[states.ACCEL_ERROR])
    y, g = state.pack(np.eye(4), x[states.VELOCITY], np.zeros(3), np.zeros(3)), x[states.GRAVITY]
    for _ in range(count):
        y = inertial_step(y, motion, 0.01, 0.0)[0]
    y[state.POSITION] -= g * (0.01 * count) ** 2 / 2
    y[state.VELOCITY] -= g * 0.01 * count
    R = state.rotation(y)
    return state.body_pose(y), np.r_[y[state.VELOCITY] @ R, g @ R], y, motion


MODEL = states.linearize(preintegrated(), ABOUT, NOISE)


def test_a_record_moves_the_state_as_its_samples_do():
    T_start_end, moved, *_ = truth(ABOUT)
    assert_allclose(MODEL.T_start_end, T_start_end, atol=1e-5)
    assert_allclose(MODEL.end[:6], moved, atol=2e-4)
    F, shift, _ = MODEL.transition
    assert_allclose(F @ ABOUT + shift, MODEL.end, atol=1e-12)


def test_the_jacobians_of_the_state_and_of_the_way():
    F = derivative(lambda h: truth(ABOUT + h)[1], states.CORE)
    assert_allclose(MODEL.transition.F[:3], F[:3], atol=SECOND_ORDER)
    assert_allclose(MODEL.transition.F[3:6], F[3:], atol=10 * SECOND_ORDER)
    back = SE3.inverse(truth(ABOUT)[0])
    moved = derivative(lambda h: SE3.log(back @ truth(ABOUT + h)[0]), states.CORE)
    assert_allclose(MODEL.moved, moved, atol=SECOND_ORDER)


def test_the_wheels_rows():
    def reading(x):
        *_, y, motion = truth(x, 6)
        twist = np.r_[point_velocity(y, np.array(LEVER), motion)[0], motion.gyro[2]]
        twist[[0, 1, 3]] += 0.6 * x[states.BY_TURN]
        twist[1] += 0.1 * x[states.SIDEWAYS_SCALE]
        twist[:3] += 0.06 * x[states.RAMP]
        return twist + x[states.WHEEL_ERROR] + 0.4 * x[states.BY_SPEED] - slope * x[states.LAG]

    slope = np.array((0.5, 0.0, 0.0, -1.0))
    H, offset = wheel_rows(MODEL, MODEL.record.wheels, (0.4, 0.1), 0.6, slope)
    assert_allclose(H @ MODEL.end + offset, reading(ABOUT), atol=1e-3)
    J = derivative(lambda h: reading(ABOUT + h), states.CORE)
    assert_allclose(H @ MODEL.transition.F, J, atol=2 * SECOND_ORDER)


def test_a_witness_is_carried_to_the_end_of_its_record():
    packed = fault_witness.pack_testimony(np.eye(4), np.zeros(6), np.eye(6), np.eye(6))
    said = fault_witness.Testimony(0, 0.06, True, False, packed)
    span = slice(states.CORE, states.CORE + 6)
    T_frame_end, (_, H, _) = fault_witness.of_pose(MODEL, np.zeros(6), said, span)

    def then(h):
        twist = MODEL.twist + MODEL.moved @ h[: states.CORE] / 0.1
        return SE3.log(T_frame_end @ SE3.exp(h[span]) @ SE3.exp(-0.04 * twist))

    assert_allclose(H, derivative(then, span.stop), atol=SECOND_ORDER)


def test_the_drift_of_a_mean_velocity():
    x = state.pack(SE3.exp((0.1, -0.2, 1.0, 0, 0, 0)), *np.zeros((3, 3)))

    def acceleration(h):
        y = state.retract(x, h)[0]
        return FORCE - y[state.ACCEL_BIAS] - 9.81 * state.rotation(y)[2]

    assert_allclose(drift_jacobian(x, 9.81), derivative(acceleration, 15), atol=1e-6)


def test_a_records_noise_by_monte_carlo():
    rng, ends = np.random.default_rng(0), []
    for _ in range(1500):
        rate, force = rng.standard_normal((2, 11, 3)) * [[[0.01]], [[0.2]]]
        record = preintegrated(RATE + rate, FORCE + force)
        R, g = SO3.exp(record.turn), ABOUT[states.GRAVITY]
        ends.append(np.r_[(ABOUT[:3] + record.dv - 0.1 * g) @ R, g @ R])
    assert_allclose(np.var(ends, axis=0)[:5], MODEL.transition.Q.diagonal()[:5], rtol=0.12)


@pytest.mark.parametrize("dt", [0.01, 0.1, 10.0])
def test_every_mode_can_be_reached_and_left_and_keeps_some_of_itself(dt):
    switch = modes_over(dt).switch
    assert (switch.sum(axis=1) <= 0.5 + 1e-12).all() and not switch.diagonal().any()
    reach = np.linalg.matrix_power(switch + np.eye(len(MODES)), 2)
    assert reach[WELL].all() and reach[:, WELL].all()


def test_a_bank_is_honest_about_a_system_that_switches_as_it_assumes():
    """A level that is measured twice; now and then one of the two readings wanders off."""
    switch, held = np.array(((0, 0.02), (0.3, 0))), np.array(((0, 0.1), (0, 0)))
    modes = Modes(switch, held, np.ones((2, 2)), np.array(((0, 0), (0, 0.3**2))))
    transition = Transition(np.eye(2), np.zeros(2), np.diag((0.02**2, 0)))
    H, R = np.array(((1.0, 1.0), (1.0, 0.0))), np.diag((0.03, 0.3)) ** 2
    rng, squares, right = np.random.default_rng(1), [], []
    bank, x, wrong = Bank(np.zeros((2, 2)), np.zeros((2, 2, 2)), np.array((1, 1e-9))), [0, 0], False
    for _ in range(6000):
        wrong ^= rng.random() < (0.3 * np.exp(-0.5 * (x[1] / 0.1) ** 2) if wrong else 0.02)
        x = np.array((x[0] + rng.normal(0, 0.02), (x[1] + rng.normal(0, 0.3)) * wrong))
        seen = Observation(H @ x + rng.normal(0, (0.03, 0.3)), H, R)
        means, P, probability = bank = Bank(*kernel.imm_step(bank, modes, transition, [seen])[:3])
        mean = probability @ means[:, 0]
        squares.append(
            (x[0] - mean) ** 2 / (probability @ (P[:, 0, 0] + (means[:, 0] - mean) ** 2))
        )
        right.append((probability[1] > 0.5) == wrong)
    assert 0.7 < np.mean(squares) < 1.4 and np.mean(right) > 0.9
