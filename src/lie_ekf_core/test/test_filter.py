"""The state of blocks, against a plain Kalman filter and against Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from lie_ekf_core import kernel
from lie_ekf_core.filter import Kalman, Progress, Residual
from lie_ekf_core.groups import Rn
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import INERTIAL, ImuNoise, Motion, inertial_noise, inertial_step
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import WheelVelocity, velocity_innovation
from lie_ekf_core.stochastic import Split, Uncertain, intersect_measurement


def covariance(rng, n):
    root = rng.standard_normal((n, 2 * n))
    return root @ root.T / (2 * n)


def test_blocks_come_and_go_without_disturbing_the_others():
    rng, kalman = np.random.default_rng(0), Kalman()
    kalman.add("a", np.ones(2), covariance(rng, 2))
    kalman.consider("site", np.eye(3))
    kalman.add("b", np.zeros(3), covariance(rng, 3))
    kalman.add("c", np.zeros(1), np.eye(1))
    jacobians = {
        n: rng.standard_normal((2, d)) for n, d in {"a": 2, "b": 3, "c": 1, "site": 3}.items()
    }
    kalman.update(kalman.innovate(Residual(np.ones(2), jacobians, np.eye(2))))
    probe = Residual(np.ones(2), {name: jacobians[name] for name in ("c", "site")}, np.eye(2))
    before, distance = kalman.marginal(["c"]), kalman.innovate(probe).distance
    kalman.remove(["a", "b"])
    kalman.add("d", np.zeros(4), np.eye(4))
    assert "a" not in kalman and kalman.n == 5
    assert_allclose(np.c_[kalman.marginal(["c"])], np.c_[before])
    assert kalman.innovate(probe).distance == pytest.approx(distance)


@pytest.mark.parametrize("held", [(), ("scale",)])
def test_the_covariance_is_true_with_considered_held_and_fading_blocks(held):
    rng, errors = np.random.default_rng(1), []
    sizes = {"pose": 3, "scale": 2, "site": 2, "view": 1}
    jacobians = [{n: rng.standard_normal((2, d)) for n, d in sizes.items()} for _ in range(4)]
    for _ in range(1500):
        kalman, truth = Kalman(), {name: rng.standard_normal(d) for name, d in sizes.items()}
        kalman.add("pose", np.zeros(3), np.eye(3))
        kalman.add("scale", np.zeros(2), np.eye(2))
        kalman.consider("site", np.eye(2))
        kalman.consider("view", np.eye(1))
        for index, J in enumerate(jacobians):
            kalman.hold(held if index % 2 else ())
            for name in ("scale", "view"):
                kalman.fade(name, 0.8)
                truth[name] = 0.8 * truth[name] + 0.6 * rng.standard_normal(sizes[name])
            miss = {n: v - kalman.mean(n) if n in kalman.estimated else v for n, v in truth.items()}
            value = sum(J[name] @ miss[name] for name in sizes) + 0.3 * rng.standard_normal(2)
            before = kalman.mean("scale").copy()
            kalman.update(kalman.innovate(Residual(value, J, 0.09 * np.eye(2))))
            assert np.array_equal(before, kalman.mean("scale")) == bool(held and index % 2)
        errors.append(np.r_[truth["pose"], truth["scale"]] - kalman.x)
    white = np.linalg.solve(np.linalg.cholesky(kalman.P), np.transpose(errors))
    assert_allclose(white @ white.T / len(errors), np.eye(5), atol=0.12)


def test_steps_on_one_robots_marginal_equal_steps_on_the_whole_state():
    rng, noise = np.random.default_rng(2), ImuNoise(0.001, 0.02, 5e-5, 5e-4, 9.81)
    root, value = 0.1 * rng.standard_normal((2, 2)), rng.normal(0, 0.01, 6)
    ties = {
        "robot": rng.standard_normal((6, 15)),
        "other": rng.random((6, 4)),
        "site": np.eye(6, 2),
    }
    motion = Motion(INERTIAL, (0.1, 0.0, 0.4), (0.2, 0.1, 9.8))
    wheels = WheelVelocity((0.31, 0.01, 0.0), (1e-4,) * 3, (0.0, 0.0, 0.1))

    def start():
        kalman = Kalman()
        kalman.add("other", np.zeros(4), 1e-3 * np.eye(4))
        x = state.pack(np.eye(4), np.r_[0.3, 0, 0], np.zeros(3), np.zeros(3))
        kalman.add("robot", x, 1e-3 * np.eye(15), curved=True)
        kalman.consider("site", root)
        kalman.update(kalman.innovate(Residual(value, ties, 1e-4 * np.eye(6))))
        kalman.share("robot", np.eye(4, 6))
        return kalman

    whole, compressed = start(), start()
    for _ in range(5):
        x, F = inertial_step(whole.mean("robot"), motion, 0.02, noise.gravity)
        whole.predict("robot", x, F, inertial_noise(0.02, noise))
        innovation, H = velocity_innovation(x, wheels, motion)
        whole.update(whole.innovate(Residual(innovation, {"robot": H}, np.diag(wheels.variance))))
    steps = [Step(0.02 * (k + 1), motion, wheels) for k in range(5)]
    done = kernel.progress(*compressed.marginal(["robot"]), 0.0, steps, noise)
    compressed.absorb(["robot"], Progress(*done))
    for part in ("x", "joint", "shared"):
        assert_allclose(getattr(compressed, part), getattr(whole, part), atol=1e-12)


def test_a_pseudo_pose_is_fused_as_by_the_librarys_split_intersection():
    rng, G, kalman = np.random.default_rng(3), Rn(4), Kalman()
    dependent, H = covariance(rng, 4), rng.standard_normal((3, 4))
    P, R, R_shared = dependent + covariance(rng, 4), 0.1 * covariance(rng, 3), covariance(rng, 3)
    value = rng.standard_normal(3)
    kalman.add("robot", np.zeros(4), P)
    kalman.shared = dependent.copy()
    kalman.update(kalman.intersect(kalman.innovate(Residual(value, {"robot": H}, R, R_shared))))
    prior = Split(Uncertain(G, G.identity(), P), dependent)
    expected = intersect_measurement(prior, value, H, R, R_shared)
    assert_allclose(kalman.x, G.log(expected.estimate.mean), atol=2e-3)
    assert_allclose(kalman.P, expected.estimate.covariance, atol=2e-3)
    assert_allclose(kalman.shared, expected.dependent, atol=2e-3)


def test_forgetting_mixes_what_is_known_with_the_prior_in_information():
    rng, kalman = np.random.default_rng(4), Kalman()
    priors = covariance(rng, 2), covariance(rng, 1)
    kalman.add("pose", np.zeros(2), np.eye(2))
    kalman.add("a", np.zeros(2), priors[0])
    kalman.add("b", np.zeros(1), priors[1])
    jacobians = {"pose": rng.random((4, 2)), "a": rng.random((4, 2)), "b": rng.random((4, 1))}
    kalman.update(kalman.innovate(Residual(np.ones(4), jacobians, 0.01 * np.eye(4))))
    mean, P = kalman.marginal(["a", "b"])
    kalman.hold(["b"])
    kalman.forget(["a", "b"], 0.7)
    expected = np.linalg.inv(0.7 * np.linalg.inv(P) + 0.3 * np.linalg.inv(block_diag(*priors)))
    assert_allclose(kalman.marginal(["a", "b"])[1], expected)
    assert_allclose(kalman.marginal(["a", "b"])[0], 0.7 * expected @ np.linalg.solve(P, mean))
