"""The state of blocks, against a plain Kalman filter and against Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from lie_ekf_core.filter import Kalman
from lie_ekf_core.filter.gauss_markov import GaussMarkov
from lie_ekf_core.filter.statistics import FailureCounter, NoiseEstimator
from lie_ekf_core.groups import Rn
from lie_ekf_core.stochastic import Split, Uncertain, intersect_measurement


def covariance(rng, n):
    root = rng.standard_normal((n, 2 * n))
    return root @ root.T / (2 * n)


def terms(kalman, jacobians):
    return [((kalman.estimated | kalman.considered)[name], J) for name, J in jacobians.items()]


def test_blocks_come_and_go_without_disturbing_the_others():
    rng, kalman = np.random.default_rng(0), Kalman()
    kalman.add("a", np.ones(2), covariance(rng, 2))
    kalman.consider("site", (1.0, 2.0, 3.0))
    kalman.add("b", np.zeros(3), covariance(rng, 3))
    kalman.add("c", np.zeros(1), np.eye(1))
    jacobians = {
        n: rng.standard_normal((2, d)) for n, d in {"a": 2, "b": 3, "c": 1, "site": 3}.items()
    }
    kalman.update(terms(kalman, jacobians), np.ones(2), np.eye(2))
    probe = (
        terms(kalman, {name: jacobians[name] for name in ("c", "site")}),
        np.ones(2),
        np.eye(2),
    )
    before, distance = kalman.marginal(["c"]), kalman.innovate(*probe)[0]
    kalman.remove(["a", "b"])
    kalman.add("d", np.zeros(4), np.eye(4))
    assert "a" not in kalman and kalman.n == 5
    assert_allclose(np.c_[kalman.marginal(["c"])], np.c_[before])
    assert kalman.innovate(*probe)[0] == pytest.approx(distance)


@pytest.mark.parametrize("held", [(), ("scale",)])
def test_the_covariance_is_true_with_considered_held_and_fading_blocks(held):
    rng, errors = np.random.default_rng(1), []
    sizes = {"pose": 3, "scale": 2, "site": 2, "view": 1}
    jacobians = [{n: rng.standard_normal((2, d)) for n, d in sizes.items()} for _ in range(4)]
    for _ in range(1500):
        kalman, truth = Kalman(), {name: rng.standard_normal(d) for name, d in sizes.items()}
        kalman.add("pose", np.zeros(3), np.eye(3))
        kalman.add("scale", np.zeros(2), np.eye(2))
        kalman.consider("site", (1.0, 1.0))
        kalman.consider("view", (1.0,))
        for index, J in enumerate(jacobians):
            kalman.hold(held if index % 2 else ())
            for name in ("scale", "view"):
                kalman.fade(name, 0.8)
                truth[name] = 0.8 * truth[name] + 0.6 * rng.standard_normal(sizes[name])
            miss = {n: v - kalman.mean(n) if n in kalman.estimated else v for n, v in truth.items()}
            value = sum(J[name] @ miss[name] for name in sizes) + 0.3 * rng.standard_normal(2)
            before = kalman.mean("scale").copy()
            kalman.update(terms(kalman, J), value, 0.09 * np.eye(2))
            assert np.array_equal(before, kalman.mean("scale")) == bool(held and index % 2)
        errors.append(np.r_[truth["pose"], truth["scale"]] - kalman.x)
    white = np.linalg.solve(np.linalg.cholesky(kalman.P), np.transpose(errors))
    assert_allclose(white @ white.T / len(errors), np.eye(5), atol=0.12)


def test_a_pseudo_pose_is_fused_as_by_the_librarys_split_intersection():
    rng, G, kalman = np.random.default_rng(3), Rn(4), Kalman()
    dependent, H = covariance(rng, 4), rng.standard_normal((3, 4))
    P, R, R_shared = dependent + covariance(rng, 4), 0.1 * covariance(rng, 3), covariance(rng, 3)
    value = rng.standard_normal(3)
    kalman.add("robot", np.zeros(4), P)
    kalman.shared = dependent.copy()
    kalman.update(terms(kalman, {"robot": H}), value, R, R_shared)
    prior = Split(Uncertain(G, G.identity(), P), dependent)
    expected = intersect_measurement(prior, value, H, R, R_shared)
    assert_allclose(kalman.x, G.log(expected.estimate.mean), atol=2e-3)
    assert_allclose(kalman.P, expected.estimate.covariance, atol=2e-3)
    assert_allclose(kalman.shared, expected.dependent, atol=2e-3)


def test_forgetting_mixes_what_is_known_with_the_prior_in_information():
    rng, kalman = np.random.default_rng(4), Kalman()
    priors = np.diag((0.5, 2.0)), np.diag((1.5,))
    kalman.add("pose", np.zeros(2), np.eye(2))
    kalman.add("a", np.zeros(2), priors[0])
    kalman.add("b", np.zeros(1), priors[1])
    jacobians = {"pose": rng.random((4, 2)), "a": rng.random((4, 2)), "b": rng.random((4, 1))}
    kalman.update(terms(kalman, jacobians), np.ones(4), 0.01 * np.eye(4))
    mean, P = kalman.marginal(["a", "b"])
    kalman.hold(["b"])
    kalman.forget(["a", "b"], 0.7)
    expected = np.linalg.inv(0.7 * np.linalg.inv(P) + 0.3 * np.linalg.inv(block_diag(*priors)))
    assert_allclose(kalman.marginal(["a", "b"])[1], expected)
    assert_allclose(kalman.marginal(["a", "b"])[0], 0.7 * expected @ np.linalg.solve(P, mean))


def test_inflation_scales_some_states_and_keeps_what_is_known_given_them():
    kalman, P = Kalman(), covariance(np.random.default_rng(5), 4)
    kalman.add("a", np.zeros(4), P)
    kalman.inflate([0, 2], 3.0)
    assert_allclose(kalman.P[::2, ::2], 3 * P[::2, ::2])
    assert_allclose(np.linalg.inv(kalman.P)[1::2, 1::2], np.linalg.inv(P)[1::2, 1::2])


def test_a_gauss_markov_error_is_shared_by_near_samples_and_not_by_far_ones():
    def variance_after(way):
        kalman = Kalman()
        level, errors = kalman.add("level", np.zeros(1), 1e6 * np.eye(1)), GaussMarkov(kalman, 4)
        for step in range(2):
            place = errors.use("error", (1.0,), 0.0)
            errors.move("error", (step * way,), 1.0, np.inf)
            kalman.update([(level, np.eye(1)), (place, np.eye(1))], np.zeros(1), 1e-6 * np.eye(1))
        return kalman.P[0, 0]

    for way in (0.0, 1.0, 30.0):
        assert variance_after(way) == pytest.approx((1 + np.exp(-way)) / 2, rel=1e-3)


def test_gauss_markov_blocks_end_with_their_lifetime_or_for_want_of_room():
    kalman = Kalman()
    errors = GaussMarkov(kalman, 20)
    errors.use("brief", (1.0,), 0.0, lifetime=3.0)
    for number in range(40):
        errors.use(number, (1.0,), float(number))
        errors.tidy(float(number))
        assert ("brief" in kalman) == (number <= 3) and len(kalman.considered) <= 20
    assert 39 in kalman and 0 not in kalman


def test_a_noise_estimate_finds_the_variance_and_ignores_a_wild_sample():
    noise = NoiseEstimator(1.0)
    for sample in np.random.default_rng(6).normal(0, 3, 400):
        noise.note(sample**2, noise.variance)
    assert 6 < (before := noise.variance) < 12
    noise.note(1e9, noise.variance)
    assert noise.variance < 1.3 * before


@pytest.mark.parametrize(
    ("counter", "trials", "expected"),
    [
        (FailureCounter(3), "xx.xxx.", ".....x."),
        (FailureCounter(2, seconds=3.0), "xxxxx", "...xx"),
        (FailureCounter(3, forgiven=1), "xx.xx.", "....x."),
        (FailureCounter(3, fading=1.0), "xxxxxx", "......"),
    ],
)
def test_a_failure_counter(counter, trials, expected):
    said = [counter.note(trial == "x", float(second)) for second, trial in enumerate(trials)]
    assert said == [each == "x" for each in expected]
