"""The tree of frames, against tf2's rules."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from lie_ekf_core.frames import MAX_MOVING, MAX_SAMPLES, Frames, Gap, Link
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat
from lie_ekf_core.measurements import Transform, Transforms

A, B = from_xyz_rpy((1, 0, 0), (0.3, -0.2, 3.0)), from_xyz_rpy((0, 2, 1), (0.1, 0.4, -2.8))


def tree(*samples, wanted="head"):
    """Each sample is said twice, as a chain is found one link at a time."""
    frames = Frames("base", "map")
    frames.route(wanted)
    for stamp, parent, child, T in sorted(samples * 2, key=samples.index):
        frames.take(Transforms([Transform(stamp, parent, child, to_xyz_quat(T))]))
    return frames


def test_it_interpolates_along_a_line_and_the_shorter_arc():
    frames = tree((10.4, "/base", "/head", B), (10.0, "base", "head", A))
    frames.set("head", "/optical", B)
    arc = Slerp([0, 1], Rotation.from_matrix([A[:3, :3], B[:3, :3]]))
    for share in (0, 0.25, 0.9, 1):
        position = (1 - share) * A[:3, 3] + share * B[:3, 3]
        expected = from_xyz_quat((*position, *arc(share).as_quat())) @ B
        assert np.allclose(frames.base_from_at("/optical", 10 + 0.4 * share), expected)


@pytest.mark.parametrize("stamp", [9.99, 10.41, 11.0, 12.01])
def test_it_does_not_extrapolate_nor_bridge_a_long_gap(stamp):
    frames = tree((10.0, "base", "head", A), (10.4, "base", "head", B), (12.0, "base", "head", A))
    assert frames.base_from_at("head", stamp, hold=True) == Gap("head", 12.0)


def test_a_link_that_never_changed_is_held_for_a_while_if_asked():
    frames = tree((10.0, "base", "head", A), (11.0, "base", "head", A))
    assert isinstance(frames.base_from_at("head", 11.5), Gap)
    assert frames.base_from_at("head", 11.5, hold=True) is frames.base_from("head")
    assert isinstance(frames.base_from_at("head", 20.0, hold=True), Gap)
    assert frames.joint(frames.route("head")) is None


def test_a_frame_has_the_parent_that_it_had_at_the_time():
    frames = tree((10.0, "base", "head", A), (10.2, "arm", "head", A), (10.4, "arm", "head", A))
    assert frames.watched >= {"arm", "head"} and frames.base_from("head") is None
    frames.set("base", "arm", B)
    assert np.allclose(frames.base_from_at("head", 10.1), A)
    assert np.allclose(frames.base_from_at("head", 10.3), B @ A)


def test_the_last_fixed_parent_that_leads_to_the_base_counts():
    frames = Frames("base")
    frames.set("base", "arm", B)
    for parent, expected in (("base", A), ("arm", B @ A), ("base", A), ("other/base", A)):
        frames.set(parent, "imu", A)
        assert np.allclose(frames.base_from("imu"), expected)


def test_a_route_may_climb_above_the_base_but_not_to_odom_or_the_world():
    samples = [(10.0, "footprint", "base", A), (10.0, "footprint", "head", B)]
    assert np.allclose(tree(*samples).base_from("head"), np.linalg.inv(A) @ B)
    for top in ("map", "limo1/odom"):
        frames = tree((10.0, top, "base", A), (10.0, top, "head", B))
        assert frames.base_from("head") is None and frames.base_from_at("head", 10.0) is None


def test_only_the_links_that_a_sensor_needs_are_watched():
    frames = tree((10.0, "base", "head", A), (10.0, "odom", "base", B))
    frames.set("base", "imu", A)
    frames.route("imu")
    assert frames.watched == {"head"}
    frames.set("base", "head", A)
    assert not frames.watched


@pytest.mark.parametrize("stray", [[], [(1e9, "base", "head", A)]])
def test_it_follows_time_back_and_survives_a_stamp_from_the_future(stray):
    early = [(10.0, "base", "head", A), (10.1, "base", "head", A)]
    frames = tree(*early, *stray, (5.0, "base", "head", B), (5.1, "base", "head", B))
    assert np.allclose(frames.base_from_at("head", 5.05), B)
    assert isinstance(frames.base_from_at("head", 10.05, hold=True), Gap)


@pytest.mark.parametrize(
    "pose", [(math.nan, 0, 0, 0, 0, 0, 1), (0,) * 7, (1e300, 0, 0, 0, 0, 0, 1)]
)
def test_what_is_no_pose_makes_no_link(pose):
    assert Link.of("base", "head", 1.0, pose) is None


def test_a_loop_leads_nowhere():
    frames = tree((1.0, "arm", "head", A), (1.0, "head", "arm", B))
    assert frames.base_from("head") is None and len(frames.above("head", {"head", "arm"})) == 2


def test_memory_is_bounded():
    frames = tree((0.0, "base", "head", A))
    for index in range(2 * MAX_SAMPLES):
        frames.add(Link("base", "head", index / 1000, A))
        frames.add(Link("base", f"frame{index}", 0.0, A))
    assert len(frames._moving) == MAX_MOVING and len(frames._moving["head"].links) == MAX_SAMPLES
    frames.add(Link("base", "head", 100.0, A))
    assert len(frames._moving["head"].links) == 1
