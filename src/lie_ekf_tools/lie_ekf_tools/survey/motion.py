"""What the gyro, the accelerometer and the wheels say of the motion from one knot to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import (
    exp,
    hat,
    inverse,
    left_jacobian,
    log,
    rotate,
)
from lie_ekf_tools.drive.tracks import CELL, CELLS, INTERVAL, Track
from lie_ekf_tools.survey.parameters import (
    ANGLE,
    GYRO_SCALE,
    PIVOT,
    ROBOT_WIDTH,
    WHEEL_ANGLE,
    WHEEL_SCALE,
)

# A knot's columns. It turns about the world's axes; the velocity is the IMU's, in the world.
TURN, SHIFT, SPEED, GYRO_BIAS, ACCEL_BIAS = (slice(i, i + 3) for i in range(0, 15, 3))
KNOT_WIDTH = 15
# An interval's rows.
GYRO, VELOCITY, DISTANCE, WHEELS, WALKS = *(slice(i, i + 3) for i in range(0, 12, 3)), slice(12, 18)
ROWS = 18

_SIGNIFICANT = 4.0  # sigmas
_DRIVING = 2.0  # times that, in some interval of a track
_LEAST_WALK = 1e-6
_TWIST_SPAN = 5  # cells to each side


@dataclass
class Knots:
    """R_map_base of each knot, and its other columns; those of the turn are unused."""

    R: Array
    x: Array

    def __getitem__(self, rows: slice) -> Knots:
        return Knots(self.R[rows], self.x[rows])

    def moved(self, step: Array) -> Knots:
        return Knots(exp(step[:, TURN]) @ self.R, self.x + step)


class Bodies(NamedTuple):
    """Bases at given times: pose and twist in the world, the knot before, and the way beyond it.

    `bulge` is how far p lies from the straight way between the knots. `jitter` holds the variances
    that the readings' noise gives the pose there, rotation first.
    """

    R: Array
    p: Array
    rate: Array
    velocity: Array
    knot: Array
    share: Array
    bulge: Array
    jitter: Array

    @classmethod
    def at_rest(cls, count: int) -> Bodies:
        """The world itself, as the carrier of a fixed marker."""
        p, rate, velocity, bulge = np.zeros((4, count, 3))
        R, knot = np.tile(np.eye(3), (count, 1, 1)), np.zeros(count, int)
        return cls(R, p, rate, velocity, knot, np.zeros(count), bulge, np.zeros((count, 6)))


class Path(Reckoning):
    """A reckoned path that can be bent through knots."""

    def __init__(self, track: Track, calibration: Array, biases: Array) -> None:
        """`calibration` has the robot's columns."""
        angle, gain = calibration[ANGLE], 1 + calibration
        gyro, wheels, yaw = gain[GYRO_SCALE][0], gain[WHEEL_SCALE][0], calibration[WHEEL_ANGLE][0]
        super().__init__(track, biases, angle, gyro, wheels, calibration[PIVOT], yaw)
        self.imu_jacobian = left_jacobian(angle)

    def between(self, knots: Knots, stamps: Array) -> tuple[Array, Array, Array, Array]:
        """R and p in the world: the reckoned path, bent to pass through the knots on both sides."""
        R_knot, p_knot, p = self.R[::CELLS], self.p[::CELLS], knots.x[:, SHIFT]
        R_map_start = knots.R @ inverse(R_knot)
        turn = log(R_map_start[1:] @ inverse(R_map_start[:-1]))
        intervals = (stamps - self.track.start) / INTERVAL
        k = np.clip(intervals.astype(int), 0, self.track.intervals - 1)
        share = (intervals - k)[:, None]
        R_reckoned, p_reckoned = self.at(stamps)
        from_before = p[k] + rotate(R_map_start[k], p_reckoned - p_knot[k])
        from_after = p[k + 1] + rotate(R_map_start[k + 1], p_reckoned - p_knot[k + 1])
        R = exp(share * turn[k]) @ R_map_start[k] @ R_reckoned
        return R, (1 - share) * from_before + share * from_after, k, share[:, 0]

    def bodies(self, knots: Knots, stamps: Array) -> Bodies:
        R, p, k, share = self.between(knots, stamps)
        # Over a span, since one cell's noise is also in the pose, and would bias the delay.
        span = _TWIST_SPAN * CELL
        (R0, p0), (R1, p1) = self.at(stamps - span), self.at(stamps + span)
        R_map_start = R @ inverse(self.at(stamps)[0])
        rate, velocity = log(R1 @ inverse(R0)) / (2 * span), (p1 - p0) / (2 * span)
        noise = self.track.noise[k] / np.sqrt(2 * span)
        rate, velocity = _significant(rate, noise[:, :3]), _significant(velocity, noise[:, 6:])
        rate, velocity = rotate(R_map_start, rate), rotate(R_map_start, velocity)
        before, after = knots.x[k, SHIFT], knots.x[k + 1, SHIFT]
        bulge = p - before - share[:, None] * (after - before)
        density = self.track.noise[k].reshape(-1, 3, 3)[:, ::2].max(axis=2).repeat(3, axis=1)
        jitter = density**2 * INTERVAL * abs(share * (1 - share))[:, None]
        return Bodies(R, p, rate, velocity, self.track.first_knot + k, share, bulge, jitter)


def reckon(track: Track, knots: Knots, calibration: Array) -> Path:
    return Path(track, calibration, knots.x[:-1, GYRO_BIAS.start :])


def motion_residuals(reckoning: Path, knots: Knots, gravity: float) -> tuple[Array, Array]:
    """Each interval's residuals, and their Jacobian by its two knots and the robot's columns.

    With the increments dR, dv, dp and d that the readings give in the first knot's axes, T the
    interval, q the IMU's position and w that of the wheels' point:
        Log(R0^T R1 dR^T)
        R0^T (v1 - v0 - g T) - dv
        R0^T (q1 - q0 - (v0 + v1) T / 2) - (dp - dv T / 2), whose noise is apart from dv's
        R0^T (w1 - w0) - d
    and the changes of the biases. What a reading's correction does within one interval is taken
    to first order.
    """
    track, n, T = reckoning.track, reckoning.track.intervals, INTERVAL
    R_knot_start = inverse(reckoning.R[:-1:CELLS])
    R_cell = R_knot_start[:, None] @ reckoning.R_middle.reshape(n, CELLS, 3, 3)
    lead = T / 2 - CELL * (np.arange(CELLS) + 0.5)
    force = rotate(R_cell, reckoning.force.reshape(n, CELLS, 3)) * CELL
    dR, dv, dp = R_knot_start @ reckoning.R[CELLS::CELLS], force.sum(axis=1), lead @ force
    d = rotate(R_knot_start, np.diff(reckoning.wheel_path[::CELLS], axis=0))

    R0, R1, x0, x1 = knots.R[:-1], knots.R[1:], knots.x[:-1], knots.x[1:]
    back, shift = inverse(R0), x1[:, SHIFT] - x0[:, SHIFT]
    residual, J = np.zeros((n, ROWS)), np.zeros((n, ROWS, 2 * KNOT_WIDTH + ROBOT_WIDTH))
    J0, J1, J_robot = np.split(J, [KNOT_WIDTH, 2 * KNOT_WIDTH], axis=2)
    residual[:, GYRO] = log(back @ R1 @ inverse(dR))
    J0[:, GYRO, TURN], J1[:, GYRO, TURN] = -back, back
    gained = x1[:, SPEED] - x0[:, SPEED]
    felt = gained + np.array([0, 0, gravity * T])
    residual[:, VELOCITY] = rotate(back, felt) - dv
    J0[:, VELOCITY, TURN] = back @ hat(felt)
    J0[:, VELOCITY, SPEED], J1[:, VELOCITY, SPEED] = -back, back
    coasted = (x0[:, SPEED] + x1[:, SPEED]) * T / 2
    for rows, point, way, read in (
        (DISTANCE, track.imu_point, shift - coasted, dp),
        (WHEELS, reckoning.wheel_point, shift, d),
    ):
        arm = R1 @ point
        residual[:, rows] = rotate(back, way + arm) - point - read
        J0[:, rows, TURN], J1[:, rows, TURN] = back @ hat(way + arm), -back @ hat(arm)
        J0[:, rows, SHIFT], J1[:, rows, SHIFT] = -back, back
    J0[:, DISTANCE, SPEED] = J1[:, DISTANCE, SPEED] = -back * T / 2
    biases = slice(GYRO_BIAS.start, KNOT_WIDTH)
    residual[:, WALKS] = x1[:, biases] - x0[:, biases]
    J0[:, WALKS, biases], J1[:, WALKS, biases] = -np.eye(6), np.eye(6)

    # A reading that is only noise says nothing of a scale, and as a regressor would bias it.
    noise = track.noise / np.sqrt(T)
    rate = _significant(reckoning.rate.reshape(n, CELLS, 3).mean(axis=1), noise[:, :3])
    reading = rate + x0[:, GYRO_BIAS]
    total = R_cell.sum(axis=1) * CELL
    by_rate = {
        GYRO.start: -total,
        VELOCITY.start: hat(dv) @ total / 2,
        DISTANCE.start: -hat(dv) @ total * T / 12,
        WHEELS.start: hat(d) @ total / 2,
    }
    for first, J_rate in by_rate.items():
        rows = slice(first, first + 3)
        J0[:, rows, GYRO_BIAS] = -J_rate
        J_robot[:, rows, ANGLE] = -J_rate @ hat(reading)
        J_robot[:, rows, GYRO_SCALE] = J_rate @ reading[:, :, None]
    by_imu_turn = R_cell @ hat(reckoning.accel.reshape(n, CELLS, 3))
    for rows, weights in ((VELOCITY, np.full(CELLS, CELL)), (DISTANCE, lead * CELL)):
        J0[:, rows, ACCEL_BIAS] = np.tensordot(weights, R_cell, (0, 1))
        J_robot[:, rows, ANGLE] += np.tensordot(weights, by_imu_turn, (0, 1))
    J_robot[:, :, ANGLE] = J_robot[:, :, ANGLE] @ reckoning.imu_jacobian
    # Scaling the path and the wheels alike must change no row, or noise would set the map's size.
    # So this column holds what was fitted, not what was read, in the accelerometer's rows too.
    if _significant(d, noise[:, 6:] * T * _DRIVING).any():
        fitted = rotate(back, gained), residual[:, DISTANCE] + dp, residual[:, WHEELS] + d
        column = -np.hstack(fitted)[..., None] / reckoning.wheel_gain
        J_robot[:, VELOCITY.start : WHEELS.stop, WHEEL_SCALE] = column
        J_robot[:, WHEELS, WHEEL_ANGLE.start] = -np.cross((0, 0, 1), fitted[2])
    if _significant(rate, noise[:, :3] * _DRIVING).any():
        J_robot[:, WHEELS, PIVOT] = (back @ R1 - np.eye(3))[:, :, :2]
    return residual, J


def motion_sigmas(track: Track) -> Array:
    """The standard deviation of each row of `motion_residuals`."""
    imu, (gyro, accel, wheels) = track.robot.imu, np.split(track.noise, 3, axis=1)
    walks = np.maximum(np.repeat([imu.gyro_bias_walk, imu.accel_bias_walk], 3), _LEAST_WALK)
    columns = gyro, accel, accel * INTERVAL / np.sqrt(12), wheels, np.tile(walks, (len(gyro), 1))
    return np.asarray(np.hstack(columns) * np.sqrt(INTERVAL))


def _significant(values: Array, sigma: Array) -> Array:
    return np.where(abs(values) > _SIGNIFICANT * sigma, values, 0.0)


def knot_columns(knots: Array | int) -> Array:
    return np.add.outer(KNOT_WIDTH * knots, np.arange(KNOT_WIDTH))
