"""One robot's blocks in a filter: its motion, and what is learnt or allowed for of its sensors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from operator import sub

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman, Progress
from lie_ekf_core.fleet import Robot
from lie_ekf_core.localizer.monitors import excitation as kinds
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, ImuNoise, Motion
from lie_ekf_core.models.step import Step
from lie_ekf_core.results import Learnt

MOTION, OFFSET = "motion", "offset"
# What was learnt is forgotten over so long (s) of further learning, in such steps. Tyres wear, and
# where one route reveals little, the linearisation's bias drags a calibration a sigma in 200 s.
_MEMORY, _FORGETTING_STEP = 70.0, 5.0
# A block needs some variance, even on an axis that is exact.
_EXACT = 1e-9
# A robot is nearly symmetric, so its pivot strays sideways by only this share of its tolerance.
_SIDEWAYS = 0.2
# A sweep counts for this long (s), which is more than lies between two sightings.
_SWEEP = 0.3
_NO_ROTATION = np.zeros(3)


def imu_noise(robot: Robot, gravity: float) -> ImuNoise:
    """The model's noise, from the fleet file's."""
    imu = robot.imu
    return ImuNoise(
        imu.gyro_noise, imu.accel_noise, imu.gyro_bias_walk, imu.accel_bias_walk, gravity
    )


class Member:
    """A block's name is the robot's, the kind, and for a sensor's block its topic."""

    def __init__(
        self, kalman: Kalman, robot: Robot, gravity: float, stamp: float, x: Array, P: Array
    ) -> None:
        self.name, self.stamp = robot.name, stamp
        self.motion: Hashable = (robot.name, MOTION)
        self.T_odom_body = np.eye(4)
        """Its dead reckoning, which no correction moves."""
        self._kalman, self.noise = kalman, imu_noise(robot, gravity)
        self._around = Step(stamp, Motion(BLIND, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)))
        self._swept_at: dict[str, float] = {}
        self._cameras = {camera.topic: camera.tolerances for camera in robot.cameras}
        self._first_seen: dict[str, Array] = {}
        self._images: dict[str, tuple[float, int]] = {}
        self._twists: dict[bool, Array] = {}
        self._excitation, self._learning = kinds.Excitation(), 0.0
        self._units: dict[tuple[str, str, str], str] = {}
        kalman.add(self.motion, x, P, curved=True)

        imu, wheels = robot.imu, robot.odometry
        drive = (  # In the order of `models.state`.
            (kinds.GYRO_SCALE, imu.topic, (imu.tolerances.gyro_scale,), ""),
            (kinds.IMU_ROTATION, imu.topic, imu.tolerances.angle, "rad"),
            (kinds.WHEEL_SCALE, wheels.topic, (wheels.tolerances.scale,) * 2, ""),
            (
                kinds.PIVOT,
                wheels.topic,
                (wheels.tolerances.pivot, _SIDEWAYS * wheels.tolerances.pivot),
                "m",
            ),
            (kinds.WHEEL_ANGLE, wheels.topic, (wheels.tolerances.angle,), "rad"),
        )
        if any(any(sigmas) for _, _, sigmas, _ in drive):
            for calibration in drive:
                self._learn(*calibration)
        self._moving: list[Hashable] = [self.motion, *self._units]
        self._considered: list[Hashable] = []
        for camera in filter(lambda camera: camera.enabled, robot.cameras):
            loose = camera.tolerances
            if any(loose.angle):
                self._learn(kinds.CAMERA_ROTATION, camera.topic, loose.angle, "rad")
            if loose.delay:
                self._learn(kinds.DELAY, camera.topic, (loose.delay,), "s")
            if any(sigmas := (*loose.position, loose.range_scale, loose.focal_length)):
                self._considered.append((robot.name, OFFSET, camera.topic))
                kalman.consider(self._considered[-1], np.diag(sigmas))
        self.held = frozenset(self._units)
        """The calibrations that are not to be learnt at present."""
        self.blocks: list[Hashable] = [self.motion, *self._units]
        """Those that are estimated, which stand in a row."""

    def leave(self) -> None:
        """Marginalise all its blocks."""
        self._kalman.remove((*self.blocks, *self._considered))

    def marginal(self) -> tuple[Array, Array]:
        """Its mean and covariance, as in `models.state`."""
        return self._kalman.marginal(self._moving)

    def advance(self, steps: Sequence[Step], around: Step, limit: float = math.inf) -> bool:
        """Take its next steps, unless one has a squared Mahalanobis distance over the `limit`."""
        self._around, self._twists = around, {}
        if steps:
            progress = Progress(*kernel.progress(*self.marginal(), self.stamp, steps, self.noise))
            if progress.misfit > limit:
                return False
            self._kalman.absorb(self._moving, progress)
            self.stamp = steps[-1].stamp
            self.T_odom_body = self.T_odom_body.dot(progress.T_before_after)
        return True

    def pose(self) -> tuple[Array, Array]:
        """T_map_body, and a view of its covariance."""
        block = self._kalman.estimated[self.motion]
        span = slice(block.span.start, block.span.start + 6)
        return state.body_pose(self._kalman.x[block.at]), self._kalman.joint[span, span]

    def twist(self, by_wheels: bool = False) -> Array:
        """Of its body, rotation first. It is a delay's Jacobian, so the rate is the gyro's trend.

        Between two robots that drive alike, the velocity must be the wheels' trend too: the
        filter's own errs together with its position, and would take 20 ms off the delay.
        """
        if by_wheels not in self._twists:
            _, (kind, rate, *_), wheels, _ = self._around
            x = self._kalman.mean(self.motion)
            wx, wy, wz = map(sub, rate, x[state.GYRO_BIAS].tolist()) if kind == INERTIAL else rate
            if by_wheels and wheels is not None and wheels.trend:
                (u, v), (a, b, c) = wheels.trend, wheels.lever
                velocity = (u - wy * c + wz * b, v - wz * a + wx * c, wy * a - wx * b)
            else:
                velocity = x[state.VELOCITY].dot(state.rotation(x)).tolist()
            twist = (0.0,) * 6 if kind == STILL else (wx, wy, wz, *velocity)
            self._twists[by_wheels] = np.array(twist)
        return self._twists[by_wheels]

    def rotation(self, camera: str) -> Array:
        """How a camera is turned from its mount."""
        name = (self.name, kinds.CAMERA_ROTATION, camera)
        return self._kalman.mean(name) if name in self._units else _NO_ROTATION

    def delay(self, camera: str) -> float:
        """How late a camera's images are stamped."""
        name = (self.name, kinds.DELAY, camera)
        return float(self._kalman.mean(name)[0]) if name in self._units else 0.0

    def camera_variances(self, camera: str) -> tuple[float, float]:
        """The largest of its rotation, and that of its delay."""
        estimated, variances = self._kalman.estimated, self._kalman.joint.diagonal()
        rotation, delay = (
            max(variances[block.span].tolist()) if block else 0.0
            for block in (
                estimated.get((self.name, kind, camera))
                for kind in (kinds.CAMERA_ROTATION, kinds.DELAY)
            )
        )
        return rotation, delay

    def learns_delay(self, camera: str) -> bool:
        """Whether this camera's delay is a block."""
        return (self.name, kinds.DELAY, camera) in self._units

    def turned_errors(self, camera: str, T_body_camera: Array) -> tuple[Hashable, Array] | None:
        """For a camera that has turned on a joint: a block, and its effect on rotation and offset.

        Those two are in the body's axes, but the errors beyond the joint have turned with it.
        """
        R, loose = T_body_camera[:3, :3], self._cameras[camera]
        first = self._first_seen.setdefault(camera, R)
        if first.tolist() == R.tolist() or not any(sigmas := (*loose.angle, *loose.position)):
            return None
        if (name := (self.name, "beyond the joint", camera)) not in self._kalman:
            self._considered.append(name)
            self._kalman.consider(name, np.diag(sigmas))
        return name, np.kron(np.eye(2), R @ first.T - np.eye(3))

    def note_sweep(self, camera: str) -> None:
        """A marker is moving across this camera's image. Without that, no delay can show."""
        self._swept_at[camera] = self.stamp

    def images(self, camera: str, stamp: float) -> int:
        """How many of a camera's images, its own or of it, came before the one with this stamp."""
        last, count = self._images.get(camera, (stamp, 0))
        self._images[camera] = (stamp, count := count + (stamp != last))
        return count

    def end_record(self, troubled: bool) -> None:
        """Decide what to learn from the next one."""
        if not self._units:
            return
        revealed = self._excitation.revealed(self.twist().tolist())
        swept = [camera for camera, at in self._swept_at.items() if self.stamp - at < _SWEEP]
        self.held = frozenset(
            (robot, kind, topic)
            for robot, kind, topic in self._units
            if troubled or kind not in revealed or (kind == kinds.DELAY and topic not in swept)
        )
        self._learning += (len(self.held) < len(self._units)) / RECORDS_A_SECOND
        if self._learning >= _FORGETTING_STEP:
            self._kalman.forget(self.blocks[1:], 1 - self._learning / _MEMORY)
            self._learning = 0.0

    def unlearn(self, kept: float) -> None:
        """Move each calibration back towards the fleet file's, keeping this share."""
        for name in self._units:
            self._kalman.fade(name, kept)

    def learnt(self) -> dict[str, list[Learnt]]:
        """By topic."""
        found: dict[str, list[Learnt]] = {}
        for name, unit in self._units.items():
            mean, P = self._kalman.marginal([name])
            sigmas = np.sqrt(P.diagonal())
            if sigmas.max() > 2 * _EXACT:
                learnt = Learnt(name[1], tuple(mean.tolist()), tuple(sigmas.tolist()), unit)
                found.setdefault(name[2], []).append(learnt)
        return found

    def _learn(self, kind: str, topic: str, sigmas: Sequence[float], unit: str) -> None:
        name = (self.name, kind, topic)
        self._kalman.add(name, np.zeros(len(sigmas)), np.diag(np.maximum(sigmas, _EXACT) ** 2))
        self._units[name] = unit
