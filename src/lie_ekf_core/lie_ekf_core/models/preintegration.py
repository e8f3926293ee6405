"""A record as one step of the fault models: the IMU preintegrated, and the wheels' mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.models.inertial import MAX_BLIND, STILL, ImuNoise, densities
from lie_ekf_core.models.record import Record, halves

Vector = Sequence[float]


class WheelMean(NamedTuple):
    """The wheels' mean twist (x, y, z, and the rate of turn if they give one), and its variances.

    `before_end` is how long before the record's end their mean stamp is, and `dv` the part of the
    record's `dv` that came after that.
    """

    twist: Vector
    variance: Vector
    lever: Vector
    before_end: float
    dv: Vector


class Preintegrated(NamedTuple):
    """`turn` is the integral of the rate; `dv` and `dp` are the force's, in the first body frame.

    `densities` are squared, of the rate and of the force. Unless it is `inertial`, the IMU was
    missing for some of it: the rate is then free of bias, and the force is unknown.
    """

    stamp: float
    dt: float
    inertial: bool
    turn: Vector
    dv: Vector
    dp: Vector
    densities: Vector
    wheels: WheelMean | None


def preintegrate(record: Record, noise: ImuNoise) -> Preintegrated:
    """Within a record, the turn is taken to first order."""
    (turn, dv, dp), rows, parts = np.zeros((3, 3)), [], list(halves(record))
    for start, end, motion, wheels, stamp in parts:
        dt, rate = min(end - start, MAX_BLIND / 2), np.array(motion.gyro)
        force, sweep = motion.accel + np.cross(turn, motion.accel), np.cross(rate, motion.accel)
        if wheels is not None:
            t = stamp - start
            gained = dv + (force + sweep * (t / 2)) * t
            rows.append((*wheels.velocity, *wheels.variance, record.end - stamp, *gained))
        dp = dp + (dv + (force / 2 + sweep * (dt / 6)) * dt) * dt
        dv, turn = dv + (force + sweep * (dt / 2)) * dt, turn + rate * dt
    mean = None
    if rows:
        means = np.mean(rows, axis=0)
        twist, variance = means[:3].tolist(), (means[3:6] / len(rows)).tolist()
        twist, variance = [*twist, *record.turn[:1]], [*variance, *record.turn[1:]]
        mean = WheelMean(twist, variance, record.lever, means[6], (dv - means[7:]).tolist())
    worst = max((half.motion for half in parts), key=lambda motion: motion.kind)
    dt = min(record.end - record.start, MAX_BLIND)
    return Preintegrated(
        record.end,
        dt,
        worst.kind <= STILL,
        turn.tolist(),
        dv.tolist(),
        dp.tolist(),
        densities(worst, noise),
        mean,
    )
