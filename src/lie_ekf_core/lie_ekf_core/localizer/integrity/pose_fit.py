"""The turn and shift that best fit some clues: robust Gauss-Newton from many starts at once.

The unknowns are the turn, the newest clue's position, and for ranges a scale and biases.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.state import heading, wrapped
from lie_ekf_core.sources.hypothesis import Clue
from lie_ekf_core.sources.ranges import BIAS, SCALE

_X, _Y, _Z, _RANGE, _TURN = range(5)
# Dead reckoning errs by this share of the way, and by so much a second (m, rad).
_OF_WAY, _WALK, _TURNING = 0.03, 0.003, 0.003
# Their errors are correlated, so a sensor's positions count as no more than so many, as do the
# ranges to an anchor, and its headings as one.
_INDEPENDENT = {_X: 6, _RANGE: 12, _TURN: 1}
# Where nothing gives the height, the filter's is kept to this sigma (m).
_NEAR_FLOOR = 0.3
# A pose that is disputed keeps its heading to this sigma (rad), unless the clues say otherwise.
_KEPT_HEADING = 0.3
# Of Cauchy's loss, in sigmas; a row beyond the second is an outlier, and so few may be.
_CAUCHY, _OUTLIER, _MOST_OUTLIERS = 2.0, 4.0, 0.3
# Another pose is ruled out by this much more chi-square.
_RULED_OUT = 12.0
# Wandering fixes fit any small turn, so a compass vetoes one beyond its own error (rad). Past the
# second, it is likelier that the compass has north for zero, or is mounted backwards.
_COMPASS_ERROR, _MISCONFIGURED = 0.2, 1.0
_STARTS, _ITERATIONS = 6, 16


class Placed(NamedTuple):
    """A clue whose `seen` and `turn` are in the frame of dead reckoning."""

    stamp: float
    clue: Clue


class Fit(NamedTuple):
    """As a `Move`, with the `sigmas` of yaw, x, y and z.

    Its `obstacle` is empty, or "heading", "ambiguous", or for clues that fit no pose, "misfit"
    with ranges and "erratic" without.
    """

    yaw: float
    point: Array
    goal: Array
    sigmas: Array
    has_height: bool
    obstacle: str


class _Rows(NamedTuple):
    """One scalar measurement each. `way` leads from the newest clue's sensor to its own."""

    kind: Array
    group: Array
    value: Array
    sigma: Array
    weight: Array
    way: Array
    anchor: Array


class _Solution(NamedTuple):
    """The best of all starts. Its rows' `misses` are in sigmas, and typically `spread` large."""

    yaw: float
    place: Array
    sigmas: Array
    misses: Array
    spread: float
    has_rival: np.bool_


def fit_pose(groups: Sequence[Sequence[Placed]], T_map_odom: Array, located: bool) -> Fit:
    """Each group is of one sensor or anchor. If `located`, the filter's heading has a say."""
    R, newest = T_map_odom[:3, :3], max((group[-1] for group in groups), key=lambda p: p.stamp)
    point, last = R @ newest.clue.seen + T_map_odom[:3, 3], [group[-1].clue for group in groups]
    rows, ranged = _rows(groups, newest, R), [c for c in last if not math.isnan(c.distance)]
    points = [c for c in last if c.point is not None and math.isnan(c.distance)]
    has_height, headings = bool((rows.kind == _Z).any()), rows.kind == _TURN
    if not (located or headings.any() or abs(rows.way).max() > min(c.white for c in last)):
        return Fit(0.0, point, point, np.full(4, math.inf), has_height, "heading")
    if not (points or ranged):
        return Fit(0.0, point, point, np.full(4, math.inf), has_height, "ambiguous")

    # Before the first pose, the filter has the base at z = 0, so its height is a prior either way.
    prior = np.array([0.0, 0.0, 0.0, point[2], *np.zeros(2 + len(groups))])
    sigmas = [_KEPT_HEADING if located else 1e3, 1e6, 1e6, 1e6 if has_height else _NEAR_FLOOR]
    sigmas += [*SCALE.sigmas, *BIAS.sigmas, *(clue.drift or 1.0 for clue in last)]
    best = _solve(rows, _starts(points, ranged, prior), prior, np.array(sigmas))
    found, obstacle = best.sigmas, ""
    outliers = best.misses[~headings] > _OUTLIER * (1.0 if located or ranged else best.spread)
    if outliers.mean() > _MOST_OUTLIERS or (located and _vetoed(best.yaw, rows.value[headings])):
        obstacle = "misfit" if ranged else "erratic"
    elif best.has_rival or (not points and found[1:3].max() > min(c.distance for c in ranged) / 4):
        obstacle = "ambiguous" if ranged and not points else "heading"
    if points:  # Their drift is in every one of them.
        surest = min(points, key=lambda clue: clue.drift)
        drift = surest.drift * np.array((1, 1, surest.height_ratio * has_height))
        found[1:] = np.hypot(found[1:], drift)
    return Fit(best.yaw, point, best.place, found, has_height, obstacle)


def _vetoed(yaw: float, asked_for: Array) -> bool:
    """Whether a compass, which asks for these turns, is for the present heading and not `yaw`."""
    if not len(asked_for) or abs(yaw) > _MISCONFIGURED:
        return False
    before, after = (np.median(abs(wrapped(asked_for - turn))) for turn in (0.0, yaw))
    return bool(after > before + _COMPASS_ERROR)


def _solve(rows: _Rows, x: Array, prior: Array, sigmas: Array) -> _Solution:
    """Each row of `x` is a start: the turn, x, y, z, the ranges' scale and bias, each group's."""
    count = len(rows.kind)
    for _ in range(_ITERATIONS):
        residual, J, share = _linearize(rows, x, prior, sigmas)
        # While a start is far off, its loss is as wide as its residuals.
        spread = np.maximum(1.5 * np.median(abs(residual[:, :count]), axis=1), 1.0)
        weight = share / (1 + (residual / (_CAUCHY * spread[:, None])) ** 2)
        weighted = J.transpose(0, 2, 1) * weight[:, None]
        information = weighted @ J + 1e-12 * np.eye(len(prior))
        step = np.linalg.solve(information, weighted @ residual[:, :, None])[:, :, 0]
        x += step / np.maximum(abs(step[:, :1]), 1.0)
        if abs(step[:, :4]).max() < 1e-3:
            break

    residual, _, share = _linearize(rows, x, prior, sigmas)
    cost = _CAUCHY**2 * np.log1p((residual / (_CAUCHY * spread.min())) ** 2) @ share
    best, yaws, places = int(cost.argmin()), wrapped(x[:, 0]), x[:, 1:4]
    found = spread[best] * np.sqrt(np.linalg.inv(information[best]).diagonal()[:4])
    apart = abs(np.column_stack((wrapped(yaws - yaws[best]), (places - places[best])[:, :2])))
    rivals = (apart > _OUTLIER * found[:3]).any(axis=1) & (cost < cost[best] + _RULED_OUT)
    misses = abs(residual[best, :count])
    return _Solution(float(yaws[best]), places[best], found, misses, spread[best], rivals.any())


def _rows(groups: Sequence[Sequence[Placed]], newest: Placed, R_map_odom: Array) -> _Rows:
    rows = []
    for index, group in enumerate(groups):
        span = group[-1].stamp - group[0].stamp
        for stamp, clue in group:
            way, age = R_map_odom @ (clue.seen - newest.clue.seen), newest.stamp - stamp
            sigma = math.sqrt(clue.white**2 + clue.drift**2 * min(clue.renewal * span, 1.0))
            reckoned = _OF_WAY * math.hypot(*way) + _WALK * age
            if clue.point is None:
                parts = [
                    (_TURN, clue.turn - heading(R_map_odom), math.hypot(sigma, _TURNING * age))
                ]
            elif math.isnan(clue.distance):
                sigmas = np.hypot((sigma, sigma, sigma * clue.height_ratio), reckoned)
                parts = [*zip((_X, _Y, _Z), clue.point, sigmas, strict=True)]
            else:
                parts = [(_RANGE, clue.distance, math.hypot(sigma, reckoned))]
            weight = min(_INDEPENDENT[parts[0][0]] / len(group), 1.0)
            anchor = np.zeros(3) if math.isnan(clue.distance) else clue.point
            rows += [
                (k, index, v, s, weight, way, anchor) for k, v, s in parts if not math.isnan(v)
            ]
    return _Rows(*map(np.array, zip(*rows, strict=True)))


def _starts(points: Sequence[Clue], ranged: Sequence[Clue], prior: Array) -> Array:
    """Every few headings: at the last position, or else all round the nearest anchor."""
    angles = np.arange(_STARTS) * (math.tau / _STARTS)
    clue = points[0] if points else min(ranged, key=lambda clue: clue.distance)
    assert clue.point is not None
    x, y, z = clue.point
    if points:
        places = [(x, y, prior[3] if math.isnan(z) else z)]
    else:
        reach = clue.distance
        places = [
            (x + reach * math.cos(a), y + reach * math.sin(a), prior[3]) for a in angles + 0.1
        ]
    return np.array([(yaw, *place, *prior[4:]) for yaw in angles for place in places])


def _linearize(rows: _Rows, x: Array, prior: Array, sigmas: Array) -> tuple[Array, Array, Array]:
    """For each start, the whitened residuals and Jacobian, the priors' last; and their weights."""
    c, s, (ahead, left, up) = np.cos(x[:, :1]), np.sin(x[:, :1]), rows.way.T
    way = np.stack(np.broadcast_arrays(c * ahead - s * left, s * ahead + c * left, up), axis=2)
    line, ranged = x[:, None, 1:4] + way - rows.anchor, rows.kind == _RANGE
    distance = np.linalg.norm(line, axis=2) + 1e-9
    along = (1 + x[:, 4, None, None]) * line / distance[:, :, None]
    along = np.where(ranged[:, None], along, np.eye(5, 3)[rows.kind])
    J = np.zeros((*distance.shape, len(prior)))
    J[:, :, 0] = (
        along[:, :, 1] * way[:, :, 0] - along[:, :, 0] * way[:, :, 1] + (rows.kind == _TURN)
    )
    J[:, :, 1:4], J[:, :, 4], J[:, :, 5] = along, distance * ranged, ranged
    J[:, np.arange(len(ranged)), 6 + rows.group] = ranged
    residual = rows.value - (along * line).sum(axis=2) - (x[:, 5:6] + x[:, 6 + rows.group]) * ranged
    residual = np.where(rows.kind == _TURN, wrapped(residual - x[:, :1]), residual)
    misses = prior - x
    misses[:, 0] = wrapped(misses[:, 0])
    by_prior = np.broadcast_to(np.diag(1 / sigmas), (len(x), len(prior), len(prior)))
    return (
        np.hstack((residual / rows.sigma, misses / sigmas)),
        np.concatenate((J / rows.sigma[:, None], by_prior), axis=1),
        np.append(rows.weight, np.ones(len(prior))),
    )
