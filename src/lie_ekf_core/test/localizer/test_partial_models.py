"""The models of fixes, headings and ranges, and the fit that finds a pose from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.frames import Frames
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.localizer.integrity.pose_fit import Placed, fit_pose
from lie_ekf_core.sources import Sample, State
from lie_ekf_core.sources.hypothesis import Clue
from lie_ekf_core.sources.log import SourceLog
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_core.sources.source import Context

ROBOT = {
    "gnss_sources": [{"topic": "fix"}],
    "heading_sources": [{"topic": "compass", "declination": 0.1}],
    "range_sources": [{"topic": "ranges"}],
}
FLEET = parse_fleet(
    {
        "datum": {"latitude": 1, "longitude": 2},
        "anchors": {"fixed": {"xyz": [1, -2, 3]}, "on_b": {"robot": "b", "xyz": [0.1, -0.2, 0.3]}},
        "robots": {"a": ROBOT, "b": {}},
    }
)
CONTEXT = Context(FLEET, "a", SourceLog("", "", None), Frames("base"), lambda: 0.0)
SOURCES = {kind.kind: kind(settings, CONTEXT) for kind, settings in sources_of(FLEET.robots["a"])}
T_SENSOR, T_OTHER = (
    from_xyz_rpy((4, 5, 0.3), (0.2, -0.1, 2.5)),
    from_xyz_rpy((1, 3, 0), (0, 0.1, 1)),
)


def slope(function, size):
    return np.transpose([function(-h) - function(h) for h in 1e-6 * np.eye(size)]) / 2e-6


@pytest.mark.parametrize(
    ("kind", "sample"),
    [
        ("GNSS", Sample((4.1, 5.2, 1.0, 0.1, 0.1))),
        ("GNSS", Sample((4.1, 5.2, 1.0, 0.1, 0.1, 0.5, 2.0))),
        ("heading", Sample((2.0, 0.1, 0.02))),
        ("range", Sample((8.0, 0.05, 0.1), 0)),
        ("range", Sample((3.0, 0.05, 0.1), 1, "b")),
    ],
)
def test_jacobians(kind, sample):
    source, zero = SOURCES[kind], np.zeros(6)
    sample.T_base_sensor = from_xyz_rpy((0.1, 0, 0.2), (0.1, 0.2, 0.3))
    priors = {block: np.zeros(len(block.sigmas)) for block in source.calibrations}

    def residual(sensor=zero, robot=zero, blocks=()):
        other = T_OTHER @ SE3.exp(robot) if sample.robot else None
        velocity, calibrations = np.array((3.0, 0.1, -0.2)), priors | dict(blocks)
        state = State(T_SENSOR @ SE3.exp(sensor), velocity, other, calibrations, 0.0, 0.0)
        return source.linearize(sample, state)

    found = residual()
    assert_allclose(found.by_sensor, slope(lambda h: residual(h).value, 6), atol=1e-6)
    if sample.robot:
        assert_allclose(found.by_robot, slope(lambda h: residual(robot=h).value, 6), atol=1e-6)
    for block in priors:
        numeric = slope(lambda h, b=block: residual(blocks={b: h}).value, len(block.sigmas))
        assert_allclose(found.by_blocks[block], numeric, atol=1e-6)


ANCHORS = np.array([(-4, -3, 2.4), (6, -2, 2.4), (5, 6, 2.4), (-3, 5, 2.4)])
T_TRUE = from_xyz_rpy((1, 0.5, 0), (0, 0, 2.2))


def ranged(rng, anchors, bend, blocked=0.0):
    """Three metres of driving, whose dead reckoning begins at the origin."""
    way = np.linspace(0, 3, 24)
    seen = np.column_stack((way, bend * way**2, np.full(24, 0.2)))
    true, groups = seen @ T_TRUE[:3, :3].T + T_TRUE[:3, 3], []
    scale, bias = rng.normal(1, 0.03), rng.normal(0, 0.2)
    for anchor in anchors:
        ranges = scale * np.linalg.norm(true - anchor, axis=1) + bias + rng.normal(0, 0.06)
        ranges += rng.normal(0, 0.1, 24) + blocked * (way > 2) * (not groups)
        clues = (Clue(p, 0.1, 0.06, 0, 2, anchor, r) for p, r in zip(seen, ranges, strict=True))
        groups.append([*map(Placed, 3 * way, clues)])
    return fit_pose(groups, np.eye(4), False), true[-1]


def test_ranges_under_coplanar_anchors_give_the_pose_on_the_floor_within_the_fit_s_sigmas():
    rng, errors = np.random.default_rng(3), []
    for trial in range(40):
        fit, goal = ranged(rng, ANCHORS, 0.1, blocked=trial % 2)
        assert not fit.obstacle and fit.sigmas[0] < 0.1
        errors.append(np.append(fit.yaw - 2.2, fit.goal - goal) / fit.sigmas)
    assert 0.2 < np.mean(np.square(errors)[:, :3]) < 1.5 and np.abs(errors).max() < 4


@pytest.mark.parametrize(("count", "bend"), [(1, 0.2), (2, 0.0)])
def test_one_anchor_or_a_mirror_image_gives_no_pose(count, bend):
    rng = np.random.default_rng(4)
    assert {ranged(rng, ANCHORS[:count], bend)[0].obstacle for _ in range(5)} == {"ambiguous"}
