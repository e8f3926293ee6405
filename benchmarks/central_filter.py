"""One EKF over every robot's state, with all cross-covariances: what cooperation could reach.

It uses the localizer's models. It takes measurements in the order of their stamps, but each
estimate uses only those that had arrived by then. Truth spares it the localizer's decisions,
which can only favour it: where each robot starts (with a wide covariance), when it stands still,
and when its wheels slip. It has a gate, and no recovery but a new start after a gap in the IMU.
"""

from __future__ import annotations

import copy
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2
from trials import SETTLE, Event

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.groups import SE3, skew
from lie_ekf_core.groups.poses import from_xyz_quat, to_xyz_quat
from lie_ekf_core.measurements import Detections, ImuSample, VelocitySample
from lie_ekf_core.models import inertial, state
from lie_ekf_core.models.marker import corner_residual
from lie_ekf_core.models.velocity import WheelVelocity, rear_axle_speed, velocity_innovation
from lie_ekf_tools.evaluation import Trajectory

GATE = chi2.ppf(0.999, 6)
IMU_GAP = 0.2  # s
SLIP = 0.08  # m/s between the wheels and the truth
START_SIGMAS = (0.05, 0.1, 0.3)  # rad, m, m/s


class Member:
    """What is fixed about one robot. Its body frame has the base's axes and the IMU's origin."""

    def __init__(self, fleet: Fleet, name: str, truth: Trajectory) -> None:
        self.robot, self.truth = fleet.robots[name], truth
        imu, index = self.robot.imu, list(fleet.robots).index(name)
        if imu.T_base_sensor is None or (imu.gyro_unit, imu.accel_unit) != ("rad/s", "m/s^2"):
            raise InputError(f"the central filter needs {name} to have an IMU, in SI units")
        self.block = slice(state.DIM * index, state.DIM * (index + 1))
        self.pose_block = slice(self.block.start, self.block.start + 6)
        self.R_body_imu = imu.T_base_sensor[:3, :3]
        self.T_body_base = np.eye(4)
        self.T_body_base[:3, 3] = -imu.T_base_sensor[:3, 3]
        self.noise = inertial.ImuNoise(
            imu.gyro_noise, imu.accel_noise, imu.gyro_bias_walk, imu.accel_bias_walk, fleet.gravity
        )
        rates = np.gradient(truth.poses, truth.stamps, axis=0)
        self.forward = Rotation.from_quat(truth.poses[:, 3:]).inv().apply(rates[:, :3])[:, 0]
        self.still = np.convolve(np.abs(rates).max(axis=1) > 0, np.ones(5), "same") == 0

    def row(self, stamp: float) -> int:
        return min(int(self.truth.stamps.searchsorted(stamp)), len(self.truth) - 1)


@dataclass
class Running:
    """A robot's mean at `stamp`, and the IMU reading that it holds."""

    x: Array
    stamp: float
    started: float
    motion: inertial.Motion
    imu_stamp: float


class CentralFilter:
    def __init__(self, fleet: Fleet, truths: Mapping[str, Trajectory]) -> None:
        self.fleet = fleet
        self.members = {name: Member(fleet, name, truths[name]) for name in fleet.robots}
        self.running: dict[str, Running] = {}
        self.P = np.zeros((state.DIM * len(self.members),) * 2)

    def fork(self) -> CentralFilter:
        fork = copy.copy(self)
        fork.running = {name: copy.copy(robot) for name, robot in self.running.items()}
        fork.P = self.P.copy()
        return fork

    def add(self, stamp: float, name: str, sample: object) -> None:
        if isinstance(sample, ImuSample):
            self._imu(stamp, name, sample)
        elif isinstance(sample, VelocitySample) and self.advance(name, stamp):
            self._wheels(stamp, name, sample)
        elif isinstance(sample, Detections) and self.advance(name, stamp):
            for marker_id, pose in zip(sample.ids, sample.poses, strict=True):
                self._marker(stamp, name, sample.topic, marker_id, from_xyz_quat(pose))

    def advance(self, name: str, stamp: float) -> bool:
        """Predict one robot up to `stamp`; False if its IMU is silent."""
        robot, member = self.running.get(name), self.members[name]
        if robot is None or stamp - robot.imu_stamp > IMU_GAP:
            return False
        dt, block, P = stamp - robot.stamp, member.block, self.P
        if dt <= 0:
            return True
        robot.stamp = stamp
        if robot.motion.kind == inertial.STILL:
            P[block, block] += np.diag(inertial.still_noise(dt, member.noise))
            nu, H, R = inertial.still_innovation(robot.x, robot.motion, dt, member.noise)
            self._update(nu, [(block, H)], R)
        else:
            robot.x, F = inertial.inertial_step(robot.x, robot.motion, dt, member.noise.gravity)
            P[block] = F @ P[block]
            P[:, block] = P[:, block] @ F.T
            P[block, block] += inertial.inertial_noise(dt, member.noise)
        return True

    def base_pose(self, name: str) -> tuple[Array, Array]:
        """T_map_base and its covariance as ROS orders it."""
        member, x = self.members[name], self.running[name].x
        R, J = state.rotation(x), np.zeros((6, 6))
        J[:3, :3], J[:3, 3:], J[3:, :3] = -R @ skew(member.T_body_base[:3, 3]), R, R
        covariance = J @ self.P[member.pose_block, member.pose_block] @ J.T
        return state.body_pose(x) @ member.T_body_base, covariance

    def _imu(self, stamp: float, name: str, sample: ImuSample) -> None:
        member, robot = self.members[name], self.running.get(name)
        kind = inertial.STILL if member.still[member.row(stamp)] else inertial.INERTIAL
        R = member.R_body_imu
        motion = inertial.Motion(kind, (R @ sample.gyro).tolist(), (R @ sample.accel).tolist())
        if robot is not None and stamp - robot.imu_stamp <= IMU_GAP:
            self.advance(name, (robot.imu_stamp + stamp) / 2)  # A reading holds on both its sides.
            robot.motion, robot.imu_stamp = motion, stamp
            return
        imu = member.robot.imu
        T_map_base = from_xyz_quat(member.truth.poses_at(np.array([stamp]))[0])
        T_map_body = T_map_base @ SE3.inverse(member.T_body_base)
        x = state.pack(T_map_body, np.zeros(3), R @ imu.gyro_bias, R @ imu.accel_bias)
        self.running[name] = Running(x, stamp, stamp, motion, stamp)
        sigmas = np.repeat([*START_SIGMAS, imu.gyro_bias_sigma, imu.accel_bias_sigma], 3)
        self.P[member.block] = self.P[:, member.block] = 0
        self.P[member.block, member.block] = np.diag(sigmas**2)

    def _wheels(self, stamp: float, name: str, sample: VelocitySample) -> None:
        member, robot = self.members[name], self.running[name]
        odometry, velocity = member.robot.odometry, sample.linear
        lever = member.T_body_base[:3, 3]
        if odometry.model == "limo_ackermann":
            velocity = (rear_axle_speed(velocity[0], velocity[1]), 0.0, 0.0)
            lever = lever - (odometry.rear_axle, 0, 0)
        slips = abs(velocity[0] - member.forward[member.row(stamp)]) > SLIP
        if robot.motion.kind == inertial.STILL or slips:
            return
        variance = [sigma**2 for sigma in odometry.sigma]
        wheels = WheelVelocity(velocity, variance, lever.tolist())
        nu, H = velocity_innovation(robot.x, wheels, robot.motion)
        self._update(nu, [(member.block, H)], np.diag(variance))

    def _marker(self, stamp: float, name: str, topic: str, marker_id: int, T_seen: Array) -> None:
        member, marker = self.members[name], self.fleet.markers.get(marker_id)
        if marker is None or marker.robot == name:
            return
        camera = next(camera for camera in member.robot.cameras if camera.topic == topic)
        if camera.T_base_sensor is None:
            raise InputError(f"the camera of {topic} has no mount and no static transform")
        T_seen[:3, 3] *= marker.size / (camera.detector_marker_size or marker.size)
        T_map_marker, H = marker.T_parent_marker, []
        if marker.robot is not None:
            if not self.advance(marker.robot, stamp):
                return
            carrier = self.members[marker.robot]
            T_carrier_marker = carrier.T_body_base @ marker.T_parent_marker
            T_map_marker = state.body_pose(self.running[marker.robot].x) @ T_carrier_marker
            H.append((carrier.pose_block, SE3.Ad(SE3.inverse(T_carrier_marker))))
        T_body_marker = SE3.inverse(state.body_pose(self.running[name].x)) @ T_map_marker
        T_expected = SE3.inverse(member.T_body_base @ camera.T_base_sensor) @ T_body_marker
        if T_expected[2, 3] > marker.size:
            H.append((member.pose_block, -SE3.Ad(SE3.inverse(T_body_marker))))
            sigma = camera.corner_sigma_px / camera.focal_px
            miss, Q, U = corner_residual(T_expected, T_seen, marker.size)
            self._update(miss @ Q, [(block, U @ J) for block, J in H], sigma**2 * np.eye(6), GATE)

    def _update(
        self, nu: Array, H: Sequence[tuple[slice, Array]], R: Array, gate: float = np.inf
    ) -> None:
        """`H` lists the Jacobian's blocks that are not zero."""
        HP: Any = sum(part @ self.P[block] for block, part in H)
        S_inverse = np.linalg.inv(sum(HP[:, block] @ part.T for block, part in H) + R)
        if nu @ S_inverse @ nu > gate:
            return
        correction = nu @ S_inverse @ HP
        P = self.P - HP.T @ S_inverse @ HP
        for name, robot in self.running.items():
            block = self.members[name].block
            robot.x, J = state.retract(robot.x, correction[block])
            top = slice(block.start, block.start + 9)
            P[top] = J @ P[top]
            P[:, top] = P[:, top] @ J.T
        self.P = (P + P.T) / 2


def central_estimates(
    fleet: Fleet, events: Sequence[Event], truths: Mapping[str, Trajectory], ticks: Array
) -> dict[str, Trajectory]:
    """Each robot's estimate at the ticks, from the events that had been received by each."""
    ordered = sorted(_stamped(fleet, events), key=lambda event: event[0])
    stamps = [event[0] for event in ordered]
    settled, done = CentralFilter(fleet, truths), 0
    rows: dict[str, list[tuple]] = {name: [] for name in fleet.robots}
    for tick in ticks.tolist():
        end = bisect_right(stamps, tick)
        while done < end and ordered[done][1] <= tick:
            stamp, _, name, sample = ordered[done]
            settled.add(stamp, name, sample)
            done += 1
        # Past the first measurement that is still on its way, work on a copy.
        now = settled.fork()
        for stamp, received, name, sample in ordered[done:end]:
            if received <= tick:
                now.add(stamp, name, sample)
        for name, robot in now.running.items():
            if tick - robot.started >= SETTLE and now.advance(name, tick):
                T_map_base, covariance = now.base_pose(name)
                rows[name].append((tick, to_xyz_quat(T_map_base), covariance))
    return {name: Trajectory(*map(np.array, zip(*r, strict=True))) for name, r in rows.items() if r}


def _stamped(fleet: Fleet, events: Sequence[Event]) -> Iterator[tuple[float, float, str, object]]:
    for received, name, sample in events:
        robot = fleet.robots[name]
        if isinstance(sample, Detections):
            offset = next(c.time_offset for c in robot.cameras if c.topic == sample.topic)
        else:
            offset = (robot.imu if isinstance(sample, ImuSample) else robot.odometry).time_offset
        yield sample.stamp + offset, received, name, sample
