"""What one fix says of the heading and the position, given the tilt that gravity shows.

The heading is kept as a cost over every turn, not as one number, because a far marker allows two:
its own orientation and the mirror image.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.marker import corner_jacobian, corners, project
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix, PoseFix
from lie_ekf_core.models.state import heading

YAWS = np.fft.fftfreq(360) * math.tau
"""Every degree, from 0 up and then from -180."""
_COS, _SIN = np.cos(YAWS), np.sin(YAWS)
# What a vote allows for the site and the mounts: rad, m, and a share of the range.
_ANGLE, _PLACE, _RANGE = 0.04, 0.03, 0.02
# And for the filter's drift between two votes (m/s).
_DRIFT = 0.05
# A chi-square that the best heading can't be left with, unless the fix contradicts gravity.
_ASKEW = 50.0


class Vote(NamedTuple):
    """The chi-square of turning the filter's world by each of `YAWS`, the least being 0.

    The filter puts a point at `seen` that is at `actual`, within `sigma`. `yaw_variance` is that of
    the neighbour that it rests on, if any. A `certain` one can't have been mistaken for another.
    """

    stamp: float
    source: Hashable
    anchored: bool
    certain: bool
    cost: Array
    seen: Array
    actual: Array
    sigma: float
    yaw_variance: float = 0.0


def make_vote(fix: Fix, T_map_sensor: Array, tilt_variance: float) -> Vote | None:
    """`T_map_sensor` is by the filter. None if the fix contradicts gravity."""
    variance = _ANGLE**2 + min(tilt_variance, 0.3**2)
    if isinstance(fix, MarkerFix):
        vote = _marker_vote(fix, T_map_sensor, variance)
        if fix.observer is not None:  # Then it is the marker that is ours, and that must move.
            backwards = vote.cost[-np.arange(len(YAWS))]
            vote = vote._replace(
                cost=backwards, seen=vote.actual, actual=vote.seen, yaw_variance=0.0
            )
    else:
        vote = _pose_vote(fix, T_map_sensor, variance)
    least = vote.cost.min()
    return vote._replace(cost=vote.cost - least) if least < _ASKEW else None


def pair_cost(a: Vote, b: Vote) -> Array:
    """The chi-square of each turn, by how it maps the line between the two points."""
    (x, y, z), (u, v, w) = (a.seen - b.seen).tolist(), (a.actual - b.actual).tolist()
    variance = a.sigma**2 + b.sigma**2 + (_DRIFT * (a.stamp - b.stamp)) ** 2
    constant = x * x + y * y + u * u + v * v + (z - w) ** 2
    return (constant - 2 * (x * u + y * v) * _COS - 2 * (x * v - y * u) * _SIN) / variance


def _marker_vote(fix: MarkerFix, T_map_camera: Array, variance: float) -> Vote:
    """Compares corners, with the marker's position left free."""
    detected, size, T_map_marker = fix.T_camera_marker, fix.marker.size, fix.T_map_marker
    x, y, z = (corners(T_map_marker, size) - T_map_marker[:3, 3]).T[:, :, None]
    turned_back = np.stack(np.broadcast_arrays(_COS * x + _SIN * y, _COS * y - _SIN * x, z), axis=2)
    points = turned_back @ T_map_camera[:3, :3] + detected[:3, 3]
    pixels = (points[..., :2] / points[..., 2:]).transpose(1, 0, 2).reshape(-1, 8)
    miss, J = pixels - project(corners(detected, size)), corner_jacobian(detected, size)
    sigma, depth = math.hypot(fix.sigma, fix.lasting), detected[2, 3]
    spread = sigma**2 * np.eye(8) + (J * np.repeat((variance, depth**2), 3)) @ J.T
    cost = (miss @ np.linalg.inv(spread) * miss).sum(axis=1)
    place = math.hypot(_PLACE, _RANGE * depth, sigma * depth**2 / size)
    yaw_variance = 0.0 if fix.neighbour is None else fix.neighbour.covariance[2, 2]
    seen, anchored = (T_map_camera @ detected)[:3, 3], fix.neighbour is None
    return Vote(
        fix.stamp, fix.id, anchored, False, cost, seen, T_map_marker[:3, 3], place, yaw_variance
    )


def _pose_vote(fix: PoseFix, T_map_sensor: Array, variance: float) -> Vote:
    turn, up = fix.T_map_sensor[:3, :3] @ T_map_sensor[:3, :3].T, fix.T_map_sensor[2, :3]
    spread = fix.covariance[:3, :3]
    yaw_variance = up @ spread @ up
    tilt = math.acos(min(max(turn[2, 2], -1.0), 1.0))
    cost = ((YAWS - heading(turn) + math.pi) % math.tau - math.pi) ** 2 / (yaw_variance + _ANGLE**2)
    cost += tilt**2 / (variance + spread.trace() - yaw_variance)
    place = math.sqrt(_PLACE**2 + fix.covariance[3:, 3:].trace())
    return Vote(
        fix.stamp, None, True, True, cost, T_map_sensor[:3, 3], fix.T_map_sensor[:3, 3], place
    )
