"""The numbers of a record, as lie_ekf_msgs/TeamRecords lays them out: packed, and unpacked."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, Doubt, Motion
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import WheelVelocity

RECORDS_A_SECOND = 10
MAX_RECORDS, MAX_SIGHTINGS, MAX_CONTACTS = 10, 80, 16
MOTION_WIDTH, SIGHTING_WIDTH = 46, 13
# Only earlier releases say that they slip, which now counts as any other trouble.
WELL, TROUBLED, SLIPPING = range(3)

_HALF = 0.5 / RECORDS_A_SECOND
_HALVES = (18, 32)
_NO_WHEELS = (0.0,) * 7

# What a record of motion may hold: the widest ranges of sensors, and sigmas that mean something.
_HALF_LIMITS = [
    (0, BLIND),
    *[(-61, 61)] * 3,
    *[(-272, 272)] * 3,
    *[(-50, 50)] * 3,
    *[(0, 1e13)] * 3,
    (0, 1),
]
LEAST, MOST = np.transpose(
    [(0, SLIPPING), *[(0, 1e4)] * 6, *[(-61, 61)] * 5, *[(0, 1e4)] * 6, *_HALF_LIMITS * 2]
)


def pack_motion(number: int, health: int, since: float, steps: Sequence[Step]) -> list[float]:
    """Record `number`, from steps that begin at `since`, in order, and cover it."""
    end = number / RECORDS_A_SECOND
    inside = [step for step in steps if end - 2 * _HALF < step.stamp <= end]
    last = inside[-1].motion if inside else steps[-1].motion
    wheel_trend = next((s.wheels.trend for s in reversed(inside) if s.wheels), ()) or (0.0, 0.0)
    doubts = [step.doubt for step in inside if step.doubt] or [Doubt()]
    row = [
        health,
        *last.shake,
        *(last.trend or last.gyro),
        *wheel_trend,
        *map(max, *doubts, Doubt()),
    ]
    for start in (end - 2 * _HALF, end - _HALF):
        row += _mean_motion(start, since, steps)
        row += _mean_wheels(start, inside)
    return row


def unpack_motion(
    number: int,
    row: Sequence[float],
    lever: Sequence[float],
    least_variance: Sequence[float],
    gate: float,
) -> list[Step]:
    """The steps of a record. The wheels' point is at `lever`."""
    shake, trend, wheel_trend, steps = row[1:7], row[7:10], row[10:12], []
    for index, at in enumerate(_HALVES):
        kind, end = int(row[at]), number / RECORDS_A_SECOND - (1 - index) * _HALF
        motion = Motion(
            kind, row[at + 1 : at + 4], row[at + 4 : at + 7], shake, trend if kind <= STILL else ()
        )
        if row[at + 10]:
            variance = list(map(max, row[at + 10 : at + 13], least_variance))
            wheels = WheelVelocity(row[at + 7 : at + 10], variance, lever, wheel_trend, gate)
            steps.append(Step(end - (1 - row[at + 13]) * _HALF, motion, wheels))
        steps.append(
            Step(end, motion, None, Doubt(*row[12:18]) if not index and any(row[12:18]) else None)
        )
    return steps


def pack_root(covariance: Array) -> Array:
    """The lower Cholesky factor, row by row: however it is rounded, it gives a covariance."""
    return np.linalg.cholesky(covariance)[_lower(len(covariance))]


def unpack_root(numbers: Array, size: int) -> Array:
    """The covariance again."""
    L = np.zeros((size, size))
    L[_lower(size)] = numbers
    return L @ L.T


@cache
def _lower(size: int) -> Array:
    return np.tri(size, dtype=bool)


def _mean_motion(start: float, since: float, steps: Sequence[Step]) -> list[float]:
    """Of the worst kind within the half, so that no step passes for better than it was."""
    parts = []
    for step in steps:
        span = min(step.stamp, start + _HALF) - max(since, start)
        since = step.stamp
        if span > 0:
            parts.append((span, step.motion))
    kind = max(motion.kind for _, motion in parts)
    if kind > STILL:
        parts = [(span, motion) for span, motion in parts if motion.kind == kind]
    elif any(motion.kind == INERTIAL for _, motion in parts):
        kind = INERTIAL
    gx = gy = gz = ax = ay = az = total = 0.0
    for span, (_, (a, b, c), (d, e, f), _, _) in parts:
        gx, gy, gz, total = gx + span * a, gy + span * b, gz + span * c, total + span
        ax, ay, az = ax + span * d, ay + span * e, az + span * f
    return [kind, gx / total, gy / total, gz / total, ax / total, ay / total, az / total]


def _mean_wheels(start: float, steps: Sequence[Step]) -> Sequence[float]:
    rows = [
        (*step.wheels.velocity, *step.wheels.variance, (step.stamp - start) / _HALF)
        for step in steps
        if step.wheels and start < step.stamp <= start + _HALF
    ]
    if not rows:
        return _NO_WHEELS
    count = len(rows)
    x, y, z, *variances, time = (sum(column) / count for column in zip(*rows, strict=True))
    return (x, y, z, *(variance / count for variance in variances), min(time, 1.0))
