"""Robots moved through their records, in NumPy: the IMU propagates, and the wheels update."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3, SO3, skew
from lie_ekf_core.kernel.dense import Joint
from lie_ekf_core.kernel.types import Body, Gaussian, Place
from lie_ekf_core.models import inertial, state
from lie_ekf_core.models.inertial import INERTIAL, STILL, ImuNoise, Motion
from lie_ekf_core.models.record import WHEEL_TREND, Half, Record, halves, inflation
from lie_ekf_core.models.state import DIM, SIZE
from lie_ekf_core.models.velocity import point_velocity, velocity_innovation

# A rate that is so many sigmas from its trend has really left it.
_REAL_RATE = 4.0


class _Mover:
    """One body of a joint state."""

    def __init__(self, joint: Joint, body: Body) -> None:
        self._joint, self._body = joint, body
        at, start = body.place.at.start, body.place.span.start
        self._run = (at, start, body.dim)
        self._x = joint.x[at : at + body.dim + SIZE - DIM]
        self._P = joint.joint[start : start + DIM, start : start + DIM]

    def take(self, record: Record) -> bool:
        """False, and no further, at an update that is beyond the body's limit."""
        variances = self._P.diagonal()[state.D_VELOCITY] + inflation(record).velocity ** 2
        self._velocity_variance = np.maximum(variances, 1e-300)
        self._joint.apply(*self._run)
        self._P += inertial.inflation_noise(self._x, inflation(record))
        taken = [self._followed(half) for half in halves(record) if half.end > self._body.stamp]
        self._wheel_motion: Motion | None = None
        if len(taken) == 2 and taken[0].start >= self._body.stamp:
            taken = self._merged(*taken)
        if not all(map(self._take_half, taken)):
            return False
        if taken:
            self._note_steady(record, taken[-1].motion)
        return True

    def _merged(self, a: Half, b: Half) -> list[Half]:
        """One update serves both halves of a robot that stands, or whose IMU carries its velocity
        from one to the other better than the wheels know it."""
        rows = ((a.motion[k], b.motion[k]) for k in (1, 2, 4))
        if a.motion.kind != b.motion.kind or a.motion.kind > STILL:
            return [a, b]
        gyro, accel, trend = (np.mean(pair, axis=0).tolist() for pair in rows)
        motion = a.motion._replace(gyro=gyro, accel=accel, trend=trend)
        if motion.kind == STILL:
            return [a._replace(end=b.end, motion=motion)]
        gained = np.multiply(inertial.densities(motion, self._body.noise)[3:], b.end - b.start)
        if a.wheels is None or b.wheels is None or (gained > a.wheels.variance).any():
            return [a, b]
        velocity, variance = np.add(a.wheels[:2], b.wheels[:2]) / ((2,), (4,))
        wheels, stamp = (
            a.wheels._replace(velocity=velocity, variance=variance),
            (a.wheels_stamp + b.wheels_stamp) / 2,
        )
        self._wheel_motion, first = motion, stamp <= a.end
        return [
            a._replace(wheels=wheels if first else None, wheels_stamp=stamp),
            b._replace(wheels=None if first else wheels, wheels_stamp=stamp),
        ]

    def _followed(self, half: Half) -> Half:
        """A trend lags, so Jacobians take the reading itself where that has plainly left it."""
        motion, dt = half.motion, half.end - half.start
        if not motion.trend:
            return half
        limits = _REAL_RATE**2 * np.array(inertial.densities(motion, self._body.noise)[:3])
        real = np.subtract(motion.gyro, motion.trend) ** 2 * dt > limits
        return half._replace(
            motion=motion._replace(trend=np.where(real, motion.gyro, motion.trend).tolist())
        )

    def _steady_rate(self, motion: Motion) -> Array:
        rate = motion.trend - self._x[state.GYRO_BIAS] if motion.kind == INERTIAL else motion.gyro
        return np.multiply(rate, motion.kind != STILL)

    def _take_half(self, half: Half) -> bool:
        body, x, (start, end, motion, wheels, stamp) = self._body, self._x, half
        start, change, u = max(start, body.stamp), np.zeros(6), state.body_velocity(x)
        if motion.kind == STILL:  # Standing says what the wheels would, more surely.
            self._P[range(DIM), range(DIM)] += inertial.still_noise(end - start, body.noise)
            if not self._update(*inertial.still_innovation(x, motion, end - start, body.noise)):
                return False
        elif wheels is None or stamp < start:
            change += self._move(motion, end - start)
        else:
            change += self._move(motion, stamp - start)
            value, H = velocity_innovation(x, wheels, self._wheel_motion or motion)
            if not self._update(value, H, np.diag(wheels.variance), body.gate):
                return False
            change += self._move(motion, end - stamp)
        self._note_half(motion, end - start, change, state.body_velocity(x) - u)
        return True

    def _note_half(self, motion: Motion, dt: float, change: Array, gain: Array) -> None:
        """What the wheels added to the `gain` of velocity is real as far as it was new with it."""
        history, densities = self._body.history, np.zeros(6)
        if motion.kind != STILL:
            densities[:] = inertial.own_densities(motion, self._body.noise)
        kept = np.maximum(1 - densities[3:] * dt / self._velocity_variance, 0.0)
        gain = kept * change[3:] + (1 - kept) * gain
        history[1:] = history[:-1]
        rates, renewal = (*change[:3] / dt, *gain / dt), (1 - kept) * self._velocity_variance / dt
        steady, by_imu = self._steady_rate(motion), motion.kind == INERTIAL
        history[0] = (dt, *rates, *densities[:3], *kept, *steady, by_imu, *renewal)

    def _move(self, motion: Motion, dt: float) -> Array:
        """Gives the turn, and the change of the body's velocity."""
        if dt <= 0:
            return np.zeros(6)
        x, body = self._x, self._body
        if motion.kind == INERTIAL:
            y, F = inertial.inertial_step(x, motion, dt, body.noise.gravity)
            Q = inertial.inertial_noise(dt, body.noise, motion.extra_noise)
        else:
            dt = min(dt, inertial.MAX_BLIND)
            y, F = inertial.coasting_step(x, motion, dt)
            Q = inertial.coasting_noise(x, motion, dt, body.noise)
        turn = inertial.true_rate(x, motion)[0] * dt
        if inertial.turns_by_wheels(motion):
            turn = SO3.log(state.rotation(x).T @ state.rotation(y))
        gain = state.body_velocity(y) - state.body_velocity(x)
        body.T_odom_body[:] = (
            body.T_odom_body @ SE3.inverse(state.body_pose(x)) @ state.body_pose(y)
        )
        x[:] = y
        self._joint.transform(self._run[1], F)
        self._P += Q
        return np.concatenate((turn, gain))

    def _update(self, value: Array, H: Array, R: Array, gate: float = math.inf) -> bool:
        joint = self._joint
        H = joint.jacobian([(self._body.place, H)])
        distance = joint.innovate(H, value, R).distance
        if distance > self._body.limit:
            return False
        joint.update(H, value, R * max(distance / gate, 1.0), None, 1.0)
        joint.apply(*self._run)
        return True

    def _note_steady(self, record: Record, motion: Motion) -> None:
        x, steady = self._x, self._body.steady
        rate = self._steady_rate(motion)
        steady[:] = (*rate, *state.body_velocity(x))
        if any(half.wheels for half in halves(record)):
            steady[1, 3:] = (*record.motion[WHEEL_TREND], 0.0) - np.cross(rate, record.lever)
        steady *= motion.kind != STILL


def propagate(whole: Gaussian, moves: Sequence[tuple[Body, Record]]) -> list[bool]:
    """Move each body from its stamp to its record's end; gives whether each kept to its limit."""
    joint = Joint(whole)
    kept = [_Mover(joint, body).take(record) for body, record in moves]
    joint.settle(False)
    return kept


def predict(
    x: Array, P: Array, records: Sequence[Record], noise: ImuNoise, gate: float
) -> tuple[Array, Array]:
    """One robot's mean and covariance after these records, as new arrays."""
    x, P, n = x.copy(), P.copy(), len(P)
    place = Place(slice(0, len(x)), slice(0, n), (), True)
    body = Body(place, n, noise, (0.0, 0.0, 0.0), gate, math.inf, -math.inf)
    propagate(Gaussian(x, P, None, np.ones(n), [(0, 0, n, True)]), [(body, r) for r in records])
    return x, P


def _rate_change(history: Array, index: int) -> Array:
    """Over one half, by a parabola through the three mean rates that are nearest to it."""
    first = min(max(index - 1, 0), len(history) - 3)
    a, b, c = history[first : first + 3, 1:4] * (history[first + 2, 0] > 0)
    return (a - c) / 2 + (first + 1 - index) * (a - 2 * b + c)


def pose_at(x: Array, body: Body, stamp: float) -> tuple[Array, Array, Array, Array]:
    """A body's T_map_body and twist at a stamp near its own, by the motion in its `history`.

    Also gives that pose's Jacobian by the moving states, and the variances of the way since. The
    twist's rate is without its noise, since it goes into Jacobians.
    """
    x, history = x[body.place.at], body.history
    u = velocity = state.body_velocity(x)
    late = left = body.stamp - stamp
    (way, variance), (lasting, steady_turn), kept = np.zeros((2, 6)), np.zeros((2, 3)), np.ones(3)
    for index, row in enumerate(history, 1):
        dt = left if index == len(history) or not history[index, 0] else min(left, row[0])
        way += np.concatenate((row[1:4], velocity - row[4:7] * (dt / 2))) * dt
        velocity, left = velocity - row[4:7] * dt, left - dt
        kept = kept * row[10:13] if dt > 0 and row[0] > 0 else kept
        variance += np.concatenate((row[7:10], row[17:20] * (late**2 / 3))) * abs(dt)
        lasting, steady_turn = lasting + kept * dt, steady_turn + row[13:16] * dt
        if not left:
            break
    part = min(max(dt, -row[0]), row[0])  # Within that half, the rate is taken to change steadily.
    bend = _rate_change(history, index - 1) * (part * (row[0] - part) / (2 * row[0]) if part else 0)
    way[:3], variance[:3] = way[:3] + bend, variance[:3] + bend**2
    T_now_then, J = SE3.exp(-way), np.zeros((6, body.dim))
    J[:, :6] = SE3.Ad(SE3.inverse(T_now_then))
    J[3:, state.D_ROTATION] -= lasting[:, None] * skew(u)
    J[3:, state.D_VELOCITY] = -np.diag(lasting)
    if body.dim > DIM:  # For the rest of the time, the velocity was what the wheels made of it.
        J[3:5, state.D_WHEEL_SCALE] = np.diag((late - lasting[:2]) * u[:2])
        J[3:5, state.D_WHEEL_ANGLE] = (late - lasting[:2]) * (u[1], -u[0])
    if row[16]:
        J[:3, state.D_GYRO_BIAS] = late * np.eye(3)
        if body.dim > DIM:
            J[:3, state.D_GYRO_SCALE], J[:3, state.D_IMU_ROTATION] = steady_turn, skew(way[:3])
    return state.body_pose(x) @ T_now_then, np.concatenate((row[13:16], velocity)), J, variance


def base_estimate(
    x: Array, P: Array, lever: Sequence[float], motion: Motion, rate_variance: float
) -> tuple[Array, Array, Array, Array]:
    """T_map_base, twist and their covariances as ROS orders them, for the base at `lever`."""
    R = state.rotation(x)
    T_map_base = state.body_pose(x)
    T_map_base[:3, 3] += R @ lever
    J = np.zeros((12, len(P)))
    J[0:3, 0:3] = -R @ skew(lever)
    J[0:3, 3:6] = J[3:6, 0:3] = R
    velocity, J[6:9] = point_velocity(x, np.array(lever), motion)
    rate, J[9:12] = inertial.true_rate(x, motion)
    covariance = J @ P @ J.T
    covariance = (covariance + covariance.T) * 0.5
    covariance[(9, 10, 11), (9, 10, 11)] += rate_variance
    twist = np.concatenate((velocity, rate))
    return T_map_base, covariance[:6, :6].copy(), twist, covariance[6:, 6:].copy()
