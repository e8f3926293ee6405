"""Dead reckoning: a track's corrected readings, integrated in the frame of its start."""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import about_z, exp, rotate, running_product
from lie_ekf_tools.drive.tracks import CELL, CELLS, Track

__all__ = ["Reckoning"]


class Reckoning:
    """`R` and `p` are the base's pose at each edge of a cell; the other arrays have a row a cell.

    `biases` are the gyro's and the accelerometer's for each interval, or else the track's own. The
    other arguments correct the fleet file: a rotation vector, two factors, x and y, and a yaw.
    """

    def __init__(
        self,
        track: Track,
        biases: Array | None = None,
        imu_angle: Array | tuple[float, float, float] = (0.0, 0.0, 0.0),
        gyro_gain: float = 1.0,
        wheel_gain: float = 1.0,
        pivot: Array | tuple[float, float] = (0.0, 0.0),
        wheel_angle: float = 0.0,
    ) -> None:
        self.track, self.wheel_gain, R_imu = track, wheel_gain, exp(np.asarray(imu_angle))
        own = np.r_[track.gyro_bias, track.accel_bias][None]
        biases = own if biases is None else np.repeat(biases, CELLS, axis=0)
        self.rate = gyro_gain * track.gyro @ R_imu.T - biases[:, :3]
        self.accel = track.accel @ R_imu.T
        self.force = self.accel - biases[:, 3:]
        self.wheel_point = track.wheel_point + np.r_[pivot, 0]
        half = exp(self.rate * CELL / 2)
        self.R = running_product(half @ half)
        self.R_middle = self.R[:-1] @ half
        velocity = wheel_gain * track.twist[:, :3] @ about_z(np.array(wheel_angle)).T
        steps = rotate(self.R_middle, velocity) * CELL
        self.wheel_path = np.r_[np.zeros((1, 3)), np.cumsum(steps, axis=0)]
        self.p = self.wheel_path - self.R @ self.wheel_point

    def at(self, stamps: Array) -> tuple[Array, Array]:
        """The reckoned R and p."""
        cells = (stamps - self.track.start) / CELL
        cell = np.clip(cells.astype(int), 0, len(self.rate) - 1)
        part = (cells - cell)[:, None]
        p = self.p[cell] + part * (self.p[cell + 1] - self.p[cell])
        return self.R[cell] @ exp(part * CELL * self.rate[cell]), p
