"""A tenth of a second of a robot's motion, summed up: the IMU preintegrated, the wheels' mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from lie_ekf_core.models.inertial import (
    BLIND,
    MAX_BLIND,
    STILL,
    UNSEEN_ACCEL,
    WHEEL_TURN_NOISE,
    ImuNoise,
    blind_yaw_noise,
    wheel_yaw_noise,
)
from lie_ekf_core.models.step import Step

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


class Record(NamedTuple):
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


def summarise(since: float, steps: Sequence[Step], noise: ImuNoise) -> Record:
    """Of the steps that follow `since`. Within them, the turn is taken to first order."""
    rx = ry = rz = vx = vy = vz = px = py = pz = 0.0
    stamp, worst, rows, last = since, steps[-1].motion, [], None
    for end, motion, wheels, _ in steps:
        if end > stamp:
            dt, stamp = min(end - stamp, MAX_BLIND), end
            (wx, wy, wz), (ax, ay, az), half = motion.gyro, motion.accel, dt / 2
            mx, my, mz = rx + wx * half, ry + wy * half, rz + wz * half
            fx, fy, fz = ax + my * az - mz * ay, ay + mz * ax - mx * az, az + mx * ay - my * ax
            px, vx = px + (vx + fx * half) * dt, vx + fx * dt
            py, vy = py + (vy + fy * half) * dt, vy + fy * dt
            pz, vz = pz + (vz + fz * half) * dt, vz + fz * dt
            rx, ry, rz = rx + wx * dt, ry + wy * dt, rz + wz * dt
            if motion.kind > STILL and motion.kind > worst.kind:
                worst = motion
        if wheels is not None:
            last = wheels
            rate, variance = wheels.turn or (0.0, 0.0)
            rows.append((*wheels.velocity, rate, *wheels.variance, variance, end, vx, vy, vz))
    dt, mean = min(stamp - since, MAX_BLIND), None
    if last is not None:
        count, size = len(rows), 4 if last.turn else 3
        *means, at, x, y, z = (sum(column) / count for column in zip(*rows, strict=True))
        variances = [variance / count for variance in means[4 : 4 + size]]
        mean = WheelMean(means[:size], variances, last.lever, stamp - at, (vx - x, vy - y, vz - z))
    least = (noise.gyro**2,) * 3 + (noise.accel**2,) * 3
    densities = [a + b for a, b in zip(least, worst.shake, strict=True)]
    if worst.kind > STILL:
        yaw = blind_yaw_noise(dt) if worst.kind == BLIND else wheel_yaw_noise(worst.gyro[2])
        densities = [WHEEL_TURN_NOISE**2] * 2 + [yaw**2] + [UNSEEN_ACCEL**2] * 3
    return Record(
        stamp, dt, worst.kind <= STILL, (rx, ry, rz), (vx, vy, vz), (px, py, pz), densities, mean
    )
