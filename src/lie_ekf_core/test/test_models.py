"""Every Jacobian against finite differences, every covariance against Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.stats import chi2

from lie_ekf_core.filter.gate import gate
from lie_ekf_core.groups import SE3, SE23, SO3, skew
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.kernel import reference
from lie_ekf_core.models import inertial, marker, sighting, state
from lie_ekf_core.models.floor import floor_residual
from lie_ekf_core.models.inertial import INERTIAL, STILL, WHEELS, ImuNoise, Motion
from lie_ekf_core.models.record import Record
from lie_ekf_core.models.velocity import WheelVelocity, rear_axle_speed, velocity_innovation
from lie_ekf_core.paper.pseudo_pose import pseudo_pose
from lie_ekf_core.stochastic import Uncertain

NOISE = ImuNoise(0.001, 0.02, 5e-5, 5e-4, 9.81)
T_MAP_BODY = from_xyz_rpy((411, -233, 0.2), (0.1, -0.2, 2.0))
X = state.pack(T_MAP_BODY, np.r_[0.3, -0.4, 0.05], np.r_[0.01, -0.02, 0.03], np.r_[0.2, 0.1, -0.3])
CALIBRATED = np.r_[X, 0.01, 0.004, -0.006, 0.005, 0.02, -0.01, -0.08, 0.01, 0.015]
MOTION = Motion(INERTIAL, (0.3, -0.2, 0.8), (0.5, -1.0, 9.6))
T_CAMERA_MARKER = from_xyz_rpy((0.1, -0.05, 0.7), (np.pi + 0.2, 0.5, 0.1))
T_BODY_CAMERA = from_xyz_rpy((0.08, 0, 0.13), (-np.pi / 2, 0, -np.pi / 2))


def plus(x, zeta):
    return state.retract(x, zeta)[0]


def minus(y, x):
    def matrix(z):
        X = np.eye(5)
        X[:3] = np.c_[state.rotation(z), z[state.POSITION], z[state.VELOCITY]]
        return X

    return np.r_[SE23.log(SE23.inverse(matrix(x)) @ matrix(y)), y[15:] - x[15:]]


def derivative(function, n):
    return np.transpose([function(h) - function(-h) for h in 1e-5 * np.eye(n)]) / 2e-5


def assert_covers(samples, covariance, tolerance):
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.transpose(samples))
    second_moment = whitened @ whitened.T / len(samples)
    assert_allclose(second_moment, np.eye(len(covariance)), atol=tolerance)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: inertial.inertial_step(x, MOTION, 0.01, 9.81),
        lambda x: inertial.coasting_step(x, Motion(WHEELS, MOTION.gyro, (0, 0, 0)), 0.3),
        lambda x: inertial.coasting_step(x, Motion(WHEELS, (0, 0, 0.8), (0.01, 0.5, 0)), 0.01),
    ],
)
@pytest.mark.parametrize("x", [X, CALIBRATED])
def test_process_jacobians(step, x):
    y, F = step(x)
    assert_allclose(F, derivative(lambda h: minus(step(plus(x, h))[0], y), len(F)), atol=5e-6)


def test_a_rolling_and_pitching_second_is_integrated_to_a_tenth_of_a_millimetre():
    w, a = MOTION.gyro - X[state.GYRO_BIAS], MOTION.accel - X[state.ACCEL_BIAS]

    def rates(_, y):
        R = y[:9].reshape(3, 3)
        return np.r_[(R @ skew(w)).ravel(), y[12:], R @ a - (0, 0, 9.81)]

    x = X
    for _ in range(100):
        x, _ = inertial.inertial_step(x, MOTION, 0.01, 9.81)
    exact = solve_ivp(rates, (0, 1), X[:15], rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(x[:15], exact, atol=1e-4)


def test_inertial_covariance():
    rng, dt, errors = np.random.default_rng(1), 0.01, []
    extra = np.square((0.001, 0.0, 0.002, 0.0, 0.05, 0.03))
    numbers = [
        0.0,
        *extra,
        *MOTION.gyro,
        *[0.0] * 8,
        *[INERTIAL, *MOTION.gyro, *MOTION.accel, *[0.0] * 7] * 2,
    ]
    mean, P = reference.predict(
        X, np.zeros((15, 15)), [Record(0, 0.1, numbers, (0, 0, 0))], NOISE, 1
    )
    sigmas = np.sqrt(np.repeat(np.square(NOISE[:4]), 3) + np.r_[extra, np.zeros(6)]).reshape(4, 3)
    for _ in range(1000):
        x = X
        for white in rng.standard_normal((10, 4, 3)) * sigmas:
            motion = Motion(INERTIAL, *(np.array(MOTION[1:3]) + white[:2] / dt**0.5))
            x, _ = inertial.inertial_step(x, motion, dt, NOISE.gravity)
            x[15:] += white[2:].ravel() * dt**0.5
        errors.append(minus(x, mean))
    assert_covers(errors, P, 0.15)


@pytest.mark.parametrize("mean", [X, CALIBRATED])
def test_velocity_and_standstill_jacobians(mean):
    wheels = WheelVelocity((0.1, 0, 0), (1, 1, 1), (-0.1, 0.02, 0.1))
    for x, model in (
        (mean, lambda x: velocity_innovation(x, wheels, MOTION)),
        (mean, lambda x: velocity_innovation(x, wheels, MOTION._replace(kind=WHEELS))),
        (mean, lambda x: inertial.still_innovation(x, MOTION._replace(kind=STILL), 0.01, NOISE)),
    ):
        expected = derivative(lambda h, x=x, model=model: -model(plus(x, h))[0], len(mean) - 6)
        assert_allclose(model(x)[1], expected, atol=1e-6)


def test_the_jacobian_of_a_scale_or_an_arm_does_not_share_the_newest_samples_noise():
    def jacobians(noise):
        motion = Motion(INERTIAL, np.add(MOTION.gyro, noise), MOTION.accel, trend=(0.3,) * 3)
        wheels = WheelVelocity((0.1 + noise, 0, 0), (1, 1, 1), (0, 0, 0.1), trend=(0.1, 0.0))
        H = velocity_innovation(CALIBRATED, wheels, motion)[1]
        return np.r_[H, inertial.true_rate(CALIBRATED, motion)[1]][:, [15, 19, 20, 21, 22]]

    assert_allclose(jacobians(0.0), jacobians(0.1))


def test_the_floors_jacobian():
    def model(T):
        return floor_residual(T, np.r_[0.1, -0.2, 0.3], 0.15)

    expected = derivative(lambda h: -model(T_MAP_BODY @ SE3.exp(h))[0], 6)
    assert_allclose(model(T_MAP_BODY)[1], expected, atol=1e-6)


def test_a_correction_leaves_a_move_of_the_world_a_move_of_the_world():
    y, J = state.retract(X, np.linspace(-0.3, 0.4, 15))
    turn = SE3.exp(1e-6 * np.r_[0, 0, 1, -233, -411, 0.5])
    before, after = (minus(state.moved(x, turn), x)[:9] for x in (X, y))
    assert_allclose(J @ before, after, atol=1e-11)


def test_heading_and_position_tangents():
    def move(h):
        T = SE3.exp(np.r_[0, 0, h[0], 0, 0, 0])
        T[:3, 3] = X[state.POSITION] - T[:3, :3] @ X[state.POSITION] + h[1:]
        return minus(state.moved(X, T), X)

    assert_allclose(state.heading_and_position(X), derivative(move, 4), atol=1e-6)


@pytest.mark.parametrize("position_only", [False, True])
def test_a_sightings_jacobian_by_every_block(position_only):
    """Each error is put into the true detection, and the residual must follow it."""
    T_carrier_marker = from_xyz_rpy((-0.16, 0, 0.11), (np.pi / 2, 0, -np.pi / 2))
    T_map_carrier = T_MAP_BODY @ T_BODY_CAMERA @ T_CAMERA_MARKER @ SE3.inverse(T_carrier_marker)
    size = 0.085

    def detected(h):
        T_body_camera = sighting.turned(T_BODY_CAMERA, h[6:9])
        T_body_camera[:3, 3] += h[9:12]
        camera = T_MAP_BODY @ SE3.exp(h[:6]) @ T_body_camera
        carrier = T_map_carrier @ SE3.exp(h[20:26])
        T = SE3.inverse(camera) @ carrier @ T_carrier_marker @ SE3.exp(h[14:20])
        T[:3, 3] *= 1 + h[12]
        pixels, (_, Q, U) = (
            marker.project(marker.corners(T, size)),
            marker.corner_residual(T, T, size),
        )
        return T @ SE3.exp(np.linalg.solve(U, (h[13] * pixels + h[26:]) @ Q))

    def model(T):
        ends = (T_MAP_BODY, T_BODY_CAMERA, T_map_carrier, T_carrier_marker)
        return sighting.sighting(*ends, T, size, position_only)

    value, J, _, predicted = model(T_CAMERA_MARKER)
    assert_allclose(value, 0, atol=1e-9)
    assert_allclose(predicted, T_CAMERA_MARKER, atol=1e-9)
    assert_allclose(J, derivative(lambda h: model(detected(h))[0], 34), atol=1e-5)


def test_marker_covariance_against_poses_solved_from_noisy_corners():
    rng, size, sigma = np.random.default_rng(2), 0.085, 0.2 / 475

    def pixels(zeta):
        return marker.project(marker.corners(T_CAMERA_MARKER @ SE3.exp(zeta), size))

    assert_allclose(marker.corner_jacobian(T_CAMERA_MARKER, size), derivative(pixels, 6), atol=1e-7)
    residuals = []
    for seen in pixels(np.zeros(6)) + sigma * rng.standard_normal((600, 8)):
        solved = least_squares(lambda z, seen=seen: pixels(z) - seen, np.zeros(6), method="lm").x
        detected = T_CAMERA_MARKER @ SE3.exp(solved)
        miss, Q, U = marker.corner_residual(T_CAMERA_MARKER, detected, size)
        residuals.append(miss @ Q)
    assert_covers(residuals, sigma**2 * np.eye(6), 0.2)
    assert_allclose(
        sigma**2 * np.linalg.inv(U.T @ U), marker.marker_covariance(T_CAMERA_MARKER, size, sigma)
    )


@pytest.mark.parametrize(("lean", "expected"), [(0.5, True), (0.05, False)])
def test_a_mirrored_marker_is_flipped_unless_it_is_head_on(lean, expected):
    actual, mirrored = (from_xyz_rpy((0, 0, 0.7), (np.pi, a, 0)) for a in (lean, -lean))
    assert marker.is_flipped(mirrored, actual[:3, 2], 0.085, 1e-3) is expected
    assert not marker.is_flipped(actual, actual[:3, 2], 0.085, 1e-3)


def test_a_followers_pseudo_pose_covariance():
    rng = np.random.default_rng(3)
    P, R = np.diag([1, 2, 3, 4, 5, 6]) * 1e-5, np.diag([6, 5, 4, 1, 1, 2]) * 1e-5
    T_base_marker = from_xyz_rpy((-0.16, 0, 0.11), (np.pi / 2, 0, -np.pi / 2))
    detected, other = Uncertain(SE3, T_CAMERA_MARKER, R), Uncertain(SE3, T_MAP_BODY, P)
    pose = pseudo_pose(T_BODY_CAMERA, detected, T_base_marker, other)
    errors = []
    for e, m in rng.standard_normal((3000, 2, 6)) * np.sqrt([P.diagonal(), R.diagonal()]):
        seen = SE3.inverse(T_BODY_CAMERA @ T_CAMERA_MARKER @ SE3.exp(m))
        errors.append(SE3.minus(T_MAP_BODY @ SE3.exp(e) @ T_base_marker @ seen, pose.mean))
    assert_covers(errors, pose.covariance, 0.1)


def test_the_published_covariances_are_of_the_base_and_in_ros_order():
    root = np.random.default_rng(4).standard_normal((24, 24))
    P, lever = root @ root.T, (0.1, -0.2, 0.3)
    T, covariance, twist, twist_covariance = reference.base_estimate(
        CALIBRATED, P, lever, MOTION, 0
    )

    def output(h):
        U, _, speed, _ = reference.base_estimate(plus(CALIBRATED, h), P, lever, MOTION, 0)
        return np.r_[U[:3, 3] - T[:3, 3], SO3.log(U[:3, :3] @ T[:3, :3].T), speed - twist]

    J = derivative(output, 24)
    assert_allclose(covariance, (J @ P @ J.T)[:6, :6], atol=1e-5)
    assert_allclose(twist_covariance, (J @ P @ J.T)[6:, 6:], atol=1e-5)


@pytest.mark.parametrize("speed", [0.4, -0.4])
def test_the_ackermann_twist_gives_the_rear_axles_speed(speed):
    assert rear_axle_speed(speed * np.cos(0.3), abs(speed) * np.sin(0.3)) == pytest.approx(speed)


@pytest.mark.parametrize("dof", [2, 3, 6])
@pytest.mark.parametrize("probability", [0.9, 0.999, 0.999999])
def test_gates_are_chi_square_quantiles(probability, dof):
    assert gate(probability, dof) == pytest.approx(chi2.ppf(probability, dof), rel=1e-8)
