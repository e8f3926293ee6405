"""One robot's blocks in a filter: its motion, and what is learnt or allowed for of its sensors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.types import Body, Place
from lie_ekf_core.localizer.estimator import excitation as kinds
from lie_ekf_core.localizer.estimator.calibrations import Calibration, Calibrations
from lie_ekf_core.localizer.frontend.wheels import wheel_gate
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_core.results import Learnt
from lie_ekf_core.sources.source import Source

# What was learnt is forgotten over so long (s) of further learning, in such steps. Tyres wear, and
# where one route reveals little, the linearization's bias drags a calibration a sigma in 200 s.
_MEMORY, _FORGETTING_STEP = 70.0, 5.0
# Satellites and radios take so much longer (s) to show as much, and have no such bias.
_LONG_MEMORY = 1000.0
# A block needs some variance, even on an axis that is exact.
_EXACT = 1e-9
# A robot is nearly symmetric, so its pivot strays sideways by only this share of its tolerance.
_SIDEWAYS = 0.2
# Tyres scrub in a turn, so the track is so many times less sure than the wheels' size.
_TRACK = 4.0
# A sweep counts for this long (s), which is more than lies between two sightings.
_SWEEP = 0.3


def imu_noise(robot: Robot, gravity: float) -> ImuNoise:
    """The model's noise, from the fleet file's."""
    imu = robot.imu
    return ImuNoise(
        imu.gyro_noise, imu.accel_noise, imu.gyro_bias_walk, imu.accel_bias_walk, gravity
    )


class Member:
    """A calibration's block is named by the robot, the sensor's topic, and the kind.

    Its base is at `base` in its body frame. A record that misfits beyond the `limit` stops it.
    """

    def __init__(
        self,
        kalman: Kalman,
        robot: Robot,
        sources: Iterable[Source],
        gravity: float,
        stamp: float,
        base: Sequence[float],
        limit: float = math.inf,
    ) -> None:
        self.name, self.since, self._kalman = robot.name, stamp, kalman
        self._units: dict[tuple[str, str, Hashable], str] = {}
        self._considered: list[Hashable] = []
        self._excitation, self._learning = kinds.Excitation(), 0.0
        self.swept_at: dict[str, float] = {}
        """When a marker last moved across each camera's image. Without that, no delay can show."""
        self._why_held: object = None
        place = kalman.add(robot.name, np.zeros(state.SIZE), np.eye(state.DIM), curved=True)

        imu, wheels, loose = robot.imu, robot.odometry, robot.odometry.tolerances
        turning = (imu.topic, kinds.GYRO_SCALE, (imu.tolerances.gyro_scale,), "")
        if not imu.enabled:
            turning = (wheels.topic, kinds.TURN_SCALE, (_TRACK * loose.scale,), "")
        drive = (  # In the order of `models.state`.
            turning,
            (imu.topic, kinds.IMU_ROTATION, imu.tolerances.angle, "rad"),
            (wheels.topic, kinds.WHEEL_SCALE, (loose.scale,) * 2, ""),
            (wheels.topic, kinds.PIVOT, (loose.pivot, _SIDEWAYS * loose.pivot), "m"),
            (wheels.topic, kinds.WHEEL_ANGLE, (loose.angle,), "rad"),
        )
        if any(any(sigmas) for _, _, sigmas, _ in drive):
            for calibration in drive:
                self._learn(*calibration)
        self._moving: list[Hashable] = [self.name, *self._units]
        dim, noise = kalman.n - place.span.start, imu_noise(robot, gravity)
        self.body = Body(place, dim, noise, base, wheel_gate(robot), limit, stamp)
        self._cameras = {camera.topic for camera in robot.cameras}
        self._needing_motion = {each.topic for each in (imu, wheels, *robot.gnss_sources)}
        self._needing_motion |= self._cameras
        beyond = any(each.enabled for each in (*robot.gnss_sources, *robot.range_sources))
        self._memory = _LONG_MEMORY if beyond and not robot.cameras else _MEMORY
        for source in sources:
            for block in source.calibrations if source.settings.enabled else ():
                self._learn(source._name, block.name, block.sigmas, block.unit)
        self.held: frozenset[Hashable] = frozenset(self._units)
        """The calibrations that are not to be learnt at present."""
        self.blocks: list[Hashable] = [self.name, *self._units]
        """Those that are estimated, which stand in a row."""

    def leave(self) -> None:
        """Marginalise all its blocks."""
        self._kalman.remove((*self.blocks, *self._considered))

    def marginal(self) -> tuple[Array, Array]:
        """Its mean and covariance, as in `models.state`."""
        return self._kalman.marginal(self._moving)

    def pose(self) -> tuple[Array, Array]:
        """T_map_body, and a view of its covariance."""
        place = self.body.place
        span = slice(place.span.start, place.span.start + 6)
        return state.body_pose(self._kalman.x[place.at]), self._kalman.joint[span, span]

    def T_odom_map(self) -> Array:
        """To the frame of its dead reckoning."""
        return self.body.T_odom_body @ SE3.inverse(self.pose()[0])

    def calibration(self, topic: str, kind: Hashable) -> Place | None:
        """None if the fleet file says that it is exact."""
        return self._kalman.estimated.get((self.name, topic, kind))

    def consider(self, topic: str, kind: str, sigmas: Sequence[float]) -> Place | None:
        """Constant errors of a sensor as a Schmidt block, which is added when first needed."""
        name = (self.name, topic, kind)
        if name not in self._kalman and any(sigmas):
            self._considered.append(name)
            return self._kalman.consider(name, sigmas)
        return self._kalman.considered.get(name)

    def end_record(self, troubled: bool) -> None:
        """Decide what to learn from the next one."""
        if not self._units:
            return
        hidden = self._excitation.hidden(self.body.steady[0].tolist())
        swept = [camera for camera, at in self.swept_at.items() if self.body.stamp - at < _SWEEP]
        if (troubled, hidden, swept) != self._why_held:
            self._why_held = (troubled, hidden, swept)
            self.held = frozenset(
                (robot, topic, kind)
                for robot, topic, kind in self._units
                if troubled
                or (topic in self._needing_motion and kind in hidden)
                or (topic in self._cameras and kind == kinds.DELAY and topic not in swept)
            )
        self._learning += (len(self.held) < len(self._units)) / RECORDS_A_SECOND
        if self._learning >= _FORGETTING_STEP:
            self._kalman.forget(self.blocks[1:], 1 - self._learning / self._memory)
            self._learning = 0.0

    def unlearn(self, kept: float, topic: str | None = None) -> None:
        """Move all calibrations, or one sensor's, towards the fleet file's, keeping this share."""
        for name in self._units:
            if topic in (None, name[1]):
                self._kalman.fade(name, kept)

    def calibrations(self) -> Calibrations:
        """Copies of all that are estimated."""
        if not self._units:
            return Calibrations()
        blocks = tuple(
            Calibration(name[1], str(name[2]), tuple(self._kalman.mean(name).tolist()))
            for name in self._units
        )
        return Calibrations(blocks, self._kalman.marginal(self.blocks[1:])[1])

    def recall(self, calibrations: Calibrations, kept: float) -> None:
        """As `Estimator.recall`, while its blocks are still independent."""
        kalman, start = self._kalman, 0
        ours: list[int] = []
        theirs: list[int] = []
        places = {(name[1], str(name[2])): kalman.estimated[name] for name in self._units}
        for topic, kind, mean in calibrations.blocks:
            if (place := places.get((topic, kind))) is not None and len(place.sigmas) == len(mean):
                kalman.x[place.at] = mean
                ours += range(place.span.start, place.span.stop)
                theirs += range(start, start + len(mean))
            start += len(mean)
        to, learnt = np.ix_(ours, ours), calibrations.covariance[np.ix_(theirs, theirs)]
        kalman.joint[to] = kept * learnt + (1 - kept) * kalman.joint[to]

    def learnt(self) -> dict[str, list[Learnt]]:
        """By topic."""
        found: dict[str, list[Learnt]] = {}
        x, sigmas = self._kalman.x.tolist(), np.sqrt(self._kalman.joint.diagonal()).tolist()
        for name, unit in self._units.items():
            place, (_, topic, kind) = self._kalman.estimated[name], name
            if max(sigmas[place.span]) > 2 * _EXACT:
                learnt = Learnt(str(kind), tuple(x[place.at]), tuple(sigmas[place.span]), unit)
                found.setdefault(topic, []).append(learnt)
        return found

    def _learn(self, topic: str, kind: Hashable, sigmas: Sequence[float], unit: str) -> None:
        name = (self.name, topic, kind)
        self._kalman.add(name, np.zeros(len(sigmas)), np.diag(np.maximum(sigmas, _EXACT) ** 2))
        self._units[name] = unit
