"""The parts of the paper's method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import INERTIAL, WHEELS, Motion
from lie_ekf_core.models.state import DIM, GROUP
from lie_ekf_core.models.velocity import WheelVelocity
from lie_ekf_core.paper import model
from lie_ekf_core.paper.filter import PaperFilter
from lie_ekf_core.paper.pseudo_pose import pseudo_pose
from lie_ekf_core.stochastic import Uncertain

GRAVITY = 9.8
AT_REST = Motion(INERTIAL, (0.0, 0.0, 0.0), (0.0, 0.0, GRAVITY))
T_BODY_MARKER = from_xyz_rpy([0.6, 0.1, 0], [1.5, 0, -1.5])


@pytest.fixture
def paper():
    fleet = parse_fleet({"robots": {"a": {"method": "paper"}}})
    return PaperFilter(fleet.robots["a"], GRAVITY)


@pytest.fixture
def start(paper):
    return paper.begin(model.packed(GROUP.identity()))


def wheels(*velocity):
    return WheelVelocity(velocity, (1.0, 1.0, 1.0), (0.0, 0.0, 0.0))


def fix(error=(0,) * 6, neighbour=None, stamp=0.0, neighbours_error=(0,) * 6):
    """A marker seen from the origin with this error, as the arguments of `update_pose`."""
    noise, parent = model.R_FIXED_MARKER, None
    if neighbour is not None:
        noise, parent = (
            model.R_MOBILE_MARKER,
            Uncertain(SE3, SE3.exp(neighbours_error), 1e-4 * np.eye(6)),
        )
    seen = Uncertain(SE3, SE3.plus(T_BODY_MARKER, error), noise)
    return pseudo_pose(np.eye(4), seen, T_BODY_MARKER, parent), stamp, neighbour


def derivative(function):
    return np.transpose([function(h) - function(-h) for h in 1e-6 * np.eye(DIM)]) / 2e-6


def test_the_models_jacobians():
    X = GROUP.exp(np.random.default_rng(1).normal(size=DIM))
    assert_allclose(model.packed(X), state.retract(model.packed(GROUP.identity()), GROUP.log(X))[0])
    motion = Motion(INERTIAL, (0.1, -0.2, 0.3), (1.0, 2.0, 9.0))
    D = derivative(lambda zeta: model.euler(GROUP.plus(X, zeta), motion, GRAVITY)[0])
    assert_allclose(model.euler(X, motion, GRAVITY)[1], D, atol=1e-7)

    pose = Uncertain(SE3, state.body_pose(model.packed(X)), np.eye(6))
    reading = (WheelVelocity((0, 0, 0), (1, 1, 1), (0.1, 0.2, 0.3)), motion)

    def innovation(zeta):
        return model.innovate(Uncertain(GROUP, GROUP.plus(X, zeta), np.eye(DIM)), pose, reading)

    H = -derivative(lambda zeta: innovation(zeta).residual)
    assert_allclose(innovation(np.zeros(DIM)).H, H, atol=1e-7)


@pytest.mark.parametrize("kind", [INERTIAL, WHEELS])
def test_a_level_turn_is_exact(paper, kind):
    """1 m/s at 1 rad/s, which is a circle of 1 m."""
    belief = paper.begin(state.pack(np.eye(4), [1, 0, 0], np.zeros(3), np.zeros(3)))
    for _ in range(100):
        belief = paper.predict(belief, Motion(kind, (0, 0, 1), (0, 1, GRAVITY)), 0.01)
    assert_allclose(
        paper.state(belief)[0][state.POSITION], [np.sin(1), 1 - np.cos(1), 0], atol=1e-12
    )


def test_the_published_tuning(paper, start):
    assert_allclose(paper.state(start)[1], 0.01 * np.eye(DIM))
    P = paper.state(paper.predict(start, AT_REST, 0.01))[1]
    assert_allclose(np.diag(P)[9:] - 0.01, np.repeat([1e-8, 0.01], 3), rtol=1e-6)


@pytest.mark.parametrize(
    ("neighbour", "variances"), [(None, (0.0075, 0.005)), ("b", (0.005, 0.0016))]
)
def test_the_test_is_on_fixed_covariances_over_forty(paper, start, neighbour, variances):
    error = [0.1, 0, 0, 0.02, 0, 0.05]
    seen, T_camera_marker = fix(error, neighbour), SE3.plus(T_BODY_MARKER, error)
    Ad = SE3.Ad(T_camera_marker)
    T_map_body = T_BODY_MARKER @ SE3.inverse(T_camera_marker)
    S = 0.01 * np.eye(6) + Ad @ np.diag(np.repeat(variances, 3)) @ Ad.T
    if neighbour:
        S += 1e-4 * SE3.Ad(SE3.inverse(T_map_body)) @ SE3.Ad(SE3.inverse(T_map_body)).T
    nu = SE3.log(T_map_body)
    assert paper.update_pose(start, *seen)[1].ratio == pytest.approx(
        nu @ np.linalg.solve(S, nu) / 40
    )


def test_a_pose_is_tested_with_the_last_wheel_sample_which_counts_once(paper, start):
    alone, wheel_test = paper.update_velocity(start, wheels(0.7, 0, 0), AT_REST)
    joint, test = paper.update_pose(paper.predict(alone, AT_REST, 1e-6), *fix())
    assert len(test.innovation) == 9
    assert test.ratio == pytest.approx(wheel_test.ratio, rel=1e-3)
    assert test.ratio > 1  # So a perfect pose fails with bad wheels.
    assert paper.state(joint)[1][6, 6] == pytest.approx(paper.state(alone)[1][6, 6], rel=0.01)

    assert len(paper.update_pose(joint, *fix())[1].innovation) == 6
    assert len(paper.update_pose(paper.predict(alone, AT_REST, 0.1), *fix())[1].innovation) == 6


def test_each_neighbour_has_a_filter_while_it_is_seen(paper, start):
    belief = start
    for stamp, name, count in [
        (0, "b", 1),
        (0.1, "c", 2),
        (0.2, None, 2),
        (0.9, "c", 2),
        (1.5, "c", 1),
    ]:
        before = paper.state(belief)[1]
        belief = paper.update_pose(belief, *fix(neighbour=name, stamp=stamp))[0]
        assert len(belief.bank.estimates) == count
        assert paper.state(belief)[1].trace() < before.trace()


def drive(paper, belief, noise):
    """A parked robot sees two neighbours in turn, and a fixed marker. `noise(n)` is N(0, I)."""
    for k, name in enumerate(["b", "c", "b", None, "c", "b"]):
        gyro, accel = (
            noise(3) * (model.Q_GYRO / 0.05) ** 0.5,
            noise(3) * (model.Q_ACCEL / 0.05) ** 0.5,
        )
        motion = Motion(INERTIAL, gyro, accel + AT_REST.accel)
        belief = paper.predict(belief, motion, 0.05)
        belief = paper.update_velocity(belief, wheels(*noise(3) * 0.00015**0.5), motion)[0]
        R = model.R_MOBILE_MARKER if name else model.R_FIXED_MARKER
        seen = fix(np.diag(R) ** 0.5 * noise(6), name, 0.05 * k, 0.01 * noise(6) if name else None)
        belief = paper.update_pose(belief, *seen)[0]
    return belief


def test_the_banks_joint_covariance_is_that_of_its_errors(paper, start):
    """Monte Carlo with noise a hundredth of the model's, which keeps it linear."""
    rng, runs = np.random.default_rng(1), 160
    draws = rng.standard_normal((runs, 135))
    draws = draws @ np.linalg.inv(np.linalg.cholesky(draws.T @ draws / runs)).T  # exactly white
    errors = []
    for draw in map(iter, 0.01 * draws):

        def noise(n, draw=draw):
            return np.fromiter(draw, float, n)

        belief = paper.begin(model.packed(GROUP.exp(0.1 * noise(DIM))))
        bank = drive(paper, belief, noise).bank
        errors.append([100 * GROUP.log(x.mean)[:6] for x in (*bank.estimates, bank.fused)])
    a, b, fused = np.swapaxes(errors, 0, 1)
    bank = drive(paper, start, np.zeros).bank
    for claimed, actual in [
        (bank.estimates[0].covariance, a.T @ a),
        (bank.cross[0, 1], a.T @ b),
        (bank.fused.covariance, fused.T @ fused),
    ]:
        assert_allclose(np.diag(actual) / runs, np.diag(claimed)[:6], rtol=0.05)


def test_fusion_claims_no_more_than_two_filters_can_know(paper, start):
    """Their different linearisations must not pass for information."""
    belief, rng = start, np.random.default_rng(2)
    for step in range(60):
        belief = paper.predict(belief, AT_REST, 0.01)
        if step % 2:
            belief = paper.update_velocity(belief, wheels(*rng.normal(0, 0.01, 3)), AT_REST)[0]
        for name in "bc" if step % 7 == 0 else "":
            belief = paper.update_pose(belief, *fix(rng.normal(0, 0.01, 6), name))[0]
        own, fused = belief.bank.estimates[0].covariance, belief.bank.fused.covariance
        assert np.linalg.eigvals(np.linalg.solve(own, fused)).real.min() > 0.3
