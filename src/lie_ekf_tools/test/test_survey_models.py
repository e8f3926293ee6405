"""The survey's Jacobians against finite differences, and its solver against a dense one."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lie_ekf_tools.drive import rotations
from lie_ekf_tools.drive.drive import drive_of
from lie_ekf_tools.drive.solver import Block, NormalEquations
from lie_ekf_tools.simulator import SCENARIOS, Flaws, Simulation
from lie_ekf_tools.survey import corners, motion
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.motion import KNOT_WIDTH, Bodies, motion_sigmas
from lie_ekf_tools.survey.parameters import DELAY, changed
from lie_ekf_tools.survey.start import start


@pytest.fixture(scope="module")
def problem():
    """Two robots that speed up and turn with no noise, near the solution."""
    usual = replace(SCENARIOS["taped_ceiling"], robots=2, duration=12.0, stand=0.5)
    flaws = Flaws(accel_vibration=0.0, gyro_vibration=0.0)
    quiet = replace(usual, flaws=flaws, gyro_noise=1e-6, accel_noise=1e-6, wheel_sigma=1e-6)
    fleet = Simulation(usual).fleet
    problem = start(fleet, [drive_of("", fleet, Simulation(quiet).events())]).problem
    Fit(problem, lambda _: None).approach()
    return problem


def test_stacked_rotations_agree_with_scipy():
    phi = np.random.default_rng(0).normal(size=(7, 3)) * np.c_[[0, 1e-9, 1e-4, 0.1, 0.5, 1, 1]]
    R = rotations.exp(phi)
    np.testing.assert_allclose(R, Rotation.from_rotvec(phi).as_matrix(), atol=1e-14)
    np.testing.assert_allclose(rotations.log(R), phi, atol=1e-12)
    np.testing.assert_allclose(rotations.running_product(R)[-1], np.linalg.multi_dot(R), atol=1e-14)


def test_a_mirrored_pose_shows_only_in_the_perspective_rows():
    R, p, size = rotations.exp(np.array([2.7, 0.3, 0.2])), np.array([0.4, -0.2, 2.0]), np.array(0.1)
    other = corners.mirrored(R, p)
    assert rotations.angle_of(R.T @ other) > 0.5 and np.linalg.det(other) == pytest.approx(1)
    miss_px = 475 * abs(corners.image_of(R, p, size) - corners.image_of(other, p, size))
    assert miss_px[corners.SHAPE].max() < 0.05 < miss_px[corners.PERSPECTIVE].max()


def test_the_corners_jacobian_matches_finite_differences():
    rng = np.random.default_rng(1)
    R, p, twists = (
        rotations.exp(rng.normal(0, 0.2, (4, 1, 3))),
        rng.normal(0, 0.1, (4, 1, 3)),
        rng.normal(size=(2, 2, 1, 3)),
    )
    p[1, 0, 2] += 1.5
    T = np.tile(np.eye(4), (2, 1, 1, 1))
    T[:, :, :3, :3], T[:, :, :3, 3] = R[2:], p[2:]
    own = rng.normal(0, 0.02, (1, corners.MARKER.stop))

    def predict(delta):
        camera, marker = np.split(own + delta[: corners.MARKER.stop], [corners.CAMERA.stop], 1)
        bodies = []
        for i, columns in enumerate((corners.OBSERVER, corners.CARRIER)):
            turn, shift = delta[columns].reshape(2, 1, 3) - delta[DELAY] * twists[i]
            moved = {"R": rotations.exp(turn) @ R[i], "p": p[i] + shift}
            bodies.append(
                Bodies.at_rest(1)._replace(**moved, rate=twists[i, 0], velocity=twists[i, 1])
            )
        T_base_camera, T_parent_marker = changed(T[0], camera), changed(T[1], marker)
        size = np.array([0.2])
        return corners.predict(
            bodies[0], T_base_camera, camera, bodies[1], T_parent_marker, marker, size
        )

    steps = 1e-6 * np.eye(corners.CARRIER.stop)
    numeric = np.array([predict(step)[0][0] - predict(-step)[0][0] for step in steps]).T / 2e-6
    np.testing.assert_allclose(predict(0 * steps[0])[1][0], numeric, atol=1e-5)


def whitened_blocks(problem):
    sigma = np.concatenate([motion_sigmas(track) for track in problem.tracks])
    sightings = problem.sighting_blocks(
        problem.compare(problem.seen), np.ones((len(problem.seen), 8))
    )
    priors = problem.prior_block(problem.parameters.sigma)
    return [problem.motion_block().weighted(1 / sigma), *sightings[:2], priors]


def test_every_column_of_the_whole_problem_matches_finite_differences(problem, monkeypatch):
    """Not exactly: corrections act to first order, and the wheels' scale has extra rows."""
    monkeypatch.setattr(motion, "_SIGNIFICANT", 0.0)  # These readings have no noise to leave out.
    blocks, rng = whitened_blocks(problem), np.random.default_rng(2)
    parameters, first = problem.parameters, problem.knots.x.size
    seen_places = problem.seen.place[[0, -1]]
    own = [parameters.of_robot("limo2"), parameters.of_camera(0), *parameters.of_place(seen_places)]
    kinds = [np.arange(i, first, KNOT_WIDTH) for i in range(KNOT_WIDTH)]
    kinds += [first + column[None] for column in np.concatenate(own)]
    misses = []
    for columns in kinds:
        step = np.zeros(problem.size)
        step[columns] = 1e-4 * rng.choice((-1, 1), len(columns))
        moved = copy.deepcopy(problem)
        moved.move(step)
        # A robot's calibration also bends its path between knots, which sightings take as given.
        compared = blocks[:1] if columns[0] - first in own[0] else blocks[:3]
        pairs = zip(whitened_blocks(moved), compared, strict=False)
        numeric = np.concatenate([(new.residual - old.residual).ravel() for new, old in pairs])
        analytic = [np.einsum("nmc,nc->nm", b.jacobian, step[b.columns]).ravel() for b in compared]
        misses.append(np.linalg.norm(numeric - np.concatenate(analytic)) / np.linalg.norm(numeric))
    assert max(misses) < 0.1 and np.mean(np.less(misses, 0.002)) > 0.7, np.round(misses, 3)


def test_the_banded_solver_agrees_with_a_dense_one():
    rng, knots, size = np.random.default_rng(3), 30, 100
    order = rng.permutation(knots)
    columns = np.c_[order[:-1], order[1:], rng.integers(knots, size, knots - 1)]
    links = Block(rng.normal(size=(29, 2)), rng.normal(size=(29, 2, 3)), columns)
    priors = Block(rng.normal(size=(size, 1)), np.ones((size, 1, 1)), np.arange(size)[:, None])
    J = np.r_[np.zeros((58, size)), np.eye(size)]
    J[np.arange(58)[:, None], columns.repeat(2, axis=0)] = links.jacobian.reshape(58, 3)
    P, residual = np.linalg.inv(J.T @ J), np.r_[links.residual.ravel(), priors.residual.ravel()]

    equations = NormalEquations([links, priors], order, size)
    np.testing.assert_allclose(equations.step(), -P @ J.T @ residual, atol=1e-12)
    np.testing.assert_allclose(equations.covariance, P[knots:, knots:], atol=1e-12)
    Z = rng.normal(size=(29, 2, 3))
    B = J[:58].T @ Z.reshape(58, 3)
    np.testing.assert_allclose(equations.absorbed(links, Z), B.T @ P @ B, atol=1e-12)


def test_cells_at_the_ends_of_a_track_hold_whole_readings(problem):
    for track in problem.tracks:
        np.testing.assert_allclose(track.accel[:, 2], problem.gravity, atol=0.5)
