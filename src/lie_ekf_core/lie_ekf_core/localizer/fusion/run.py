"""One unbroken run of a robot's filter, from its start to a restart, and what it publishes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.corrector import wider
from lie_ekf_core.localizer.fusion.floor import SUSPENSION
from lie_ekf_core.localizer.fusion.horizon import Horizon
from lie_ekf_core.localizer.fusion.observer import FRESH, Observer
from lie_ekf_core.localizer.fusion.outputs import levelled
from lie_ekf_core.localizer.fusion.predictor import Predictor
from lie_ekf_core.localizer.fusion.recorder import Recorder
from lie_ekf_core.localizer.fusion.startup import can_be_located, initial_state
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.integrity.blame import Blame
from lie_ekf_core.localizer.integrity.referee import Referee
from lie_ekf_core.localizer.method import Alone, Method
from lie_ekf_core.localizer.monitors.agreement import DISAGREEMENT
from lie_ekf_core.localizer.monitors.recovery import Recovery
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.localizer.team.writer import Writer
from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, WHEEL_TURN_NOISE, Motion
from lie_ekf_core.models.state import D_VELOCITY
from lie_ekf_core.results import Estimate, Learnt, Level, Mode, Reason, Role

# Beyond these sigmas (rad, m) a pose is of no use to anyone.
LOST = (0.5, 1.0)
# How long a velocity's error lasts (s), and how far off a rate is without a gyro (rad/s).
_MOMENT, _BLIND_RATE = 0.1, 0.1
# A tilt (rad) that is never projected away, whatever the horizon has yet to find.
_STEEP = 0.03
_ZERO = (0.0, 0.0, 0.0)


class Run:
    """Starts at `stamp`, tilted as the mean specific `force` says, having `moved` till then."""

    def __init__(
        self,
        robot: Robot,
        method: Method,
        inputs: Inputs,
        stamp: float,
        force: Array,
        moved: Array,
        on_reset: Callable[[float, Reason], None],
    ) -> None:
        self._robot, self._inputs = robot, inputs
        self.origin = inputs.imu.origin
        self._T_body_base = SE3.inverse(SE3.exp((*_ZERO, *self.origin)))
        self._lever = self._T_body_base[:3, 3].tolist()
        x, P = initial_state(robot, force.tolist(), self._T_body_base, moved)
        self.estimator = estimator = method.estimator(stamp, x, P, self._T_body_base[:3, 3])
        self.steps = steps = Steps(stamp, Motion(BLIND, _ZERO, _ZERO))
        self.predictor = predictor = Predictor(steps, method.noise, *estimator.robot())
        self.monitors = monitors = method.monitors(predictor.state)
        self._sighted = can_be_located(inputs.fleet, robot)
        located = robot.T_map_initial is not None or not self._sighted
        self.recovery, graph = Recovery(method.quorums, located), method.graph(robot.name)
        self._agreement = self.recovery.agreement
        blame = Blame(inputs.wheels.source, inputs.imu.source, inputs.imu.accel_source)
        bank = None if method.bank is None else method.bank(force, blame)
        referee = Referee(steps, predictor, method.noise, bank)
        self.recorder = Recorder(steps, predictor, monitors, referee, inputs)
        self.team, self.writer = Alone(), None
        if method.team is not None:
            self.team = method.team(
                robot.name, inputs, estimator, steps, graph, self.recovery, self._T_body_base[:3, 3]
            )
            self.writer = Writer(robot, referee, self._T_body_base)
        self.observer = Observer(
            robot.name, inputs, self._T_body_base, estimator, bank, self.recovery, graph,
            self.team, on_reset,
        )  # fmt: skip
        self.horizon = Horizon(
            estimator, steps, self.recorder, predictor, self.observer, self.team, robot.max_delay
        )

    def place(self, T_map_base: Array, covariance: Array) -> None:
        """Take a given heading and position at the present, with their 4x4 covariance."""
        self.horizon.catch_up()
        self.observer.corrector.place(T_map_base, covariance, self._T_body_base)
        self.predictor.restart(*self.estimator.robot())

    def role(self) -> Role:
        """At the horizon."""
        return self.observer.role(min(self.estimator.stamp, self.steps.newest - self.horizon.lag))

    def mode(self, P: Array, role: Role) -> Mode:
        """How far the pose can be trusted."""
        if not self.recovery.located:
            return Mode.STARTING
        if self._sighted and wider(P, LOST):
            return Mode.LOST
        if self.estimator.stamp - self.recovery.doubted_at < FRESH:
            return Mode.RECOVERING
        return Mode.DEAD_RECKONING if role is Role.NONE else Mode.TRACKING

    def estimate(self) -> Estimate:
        """The base at the newest stamp."""
        stamp, motion, (x, P) = self.steps.newest, self.steps.motion, self.predictor.state()
        density = self._robot.imu.gyro_noise**2 + max(motion.shake[:3])
        rate_variance = density / self._inputs.imu.stream.period
        if motion.kind > STILL:
            rate_variance = _BLIND_RATE**2
        T_map_base, covariance, twist, twist_covariance = kernel.base_estimate(
            x, P, self._lever, self.recorder.present(), rate_variance
        )
        if motion.kind == STILL:
            twist[:] = 0.0
        if (unrest := self.recovery.unrest(stamp)) is not None:
            yaw, distance = unrest
            covariance += np.diag((distance, distance, distance / 4, 0.0, 0.0, yaw))
        if (widening := self._agreement.widening(stamp)) is not None:
            covariance += widening
        role = self.role()
        return Estimate(
            stamp, T_map_base, covariance, twist, twist_covariance, self.mode(P, role), role
        )

    def on_floor(self, estimate: Estimate) -> Estimate:
        """The estimate with no roll or pitch, unless the floor has lately belied that."""
        if self._uneven() or estimate.T_map_base[2, 2] < 1 - _STEEP**2 / 2:
            return estimate
        T_map_base, covariance = levelled(estimate.T_map_base, estimate.covariance)
        return replace(estimate, T_map_base=T_map_base, covariance=covariance)

    def drift(self, others: int) -> tuple[list[float], list[float]]:
        """For followers on the first release: how fast the pose's error wanders, and its variances
        over a moment, rotation first. It is safe to say that an error lasts, and also flickers.

        The filter pools our odometry with that of so many `others`; the predictor's is ours alone.
        """
        robot, motion = self._robot, self.steps.motion
        if motion.kind == STILL:
            return [0.0] * 6, [0.0] * 6
        turning = robot.imu.gyro_noise if motion.kind == INERTIAL else WHEEL_TURN_NOISE
        drift = [turning**2 + shake for shake in motion.shake[:3]]
        # The wheels' noise; or, while they are not fused, the velocity's error for a moment.
        period = self._inputs.wheels.stream.period
        speeds = self.predictor.state()[1].diagonal()[D_VELOCITY].tolist()
        for sigma, speed in zip(robot.odometry.sigma, speeds, strict=True):
            drift.append(min(max(sigma**2 * period, speed * _MOMENT), 10.0))
        return [each / (1 + others) for each in drift], [each * self.horizon.lag for each in drift]

    def learnt(self) -> dict[str, list[Learnt]]:
        """The calibrations and the measured noise, by topic."""
        found = {topic: list(each) for topic, each in self.estimator.learnt().items()}
        measured = self.monitors.measured()
        for kind, each in measured.items():
            found.setdefault(getattr(self._robot, kind).topic, []).extend(each)
        for topic, noise in self.observer.corners.items():
            found.setdefault(topic, []).extend(noise.measured())
        return found | self.observer.poses.measured() | self.observer.velocities.measured()

    def report(self) -> None:
        """Raise the problems that belong to no one source."""
        self.recorder.test_wheels()
        own, stamp = self._inputs.own, self.steps.newest
        if self._uneven():
            own.last_heard = stamp
            message = "the robot is not level, so planar is suspended; turn it off on this floor"
            own.report(Level.WARN, Reason.NOT_LEVEL, message)
        if (unrest := self.recovery.unrest(stamp)) is not None:
            own.last_heard = stamp
            message = (
                f"the pose keeps being reset, by {unrest[1] ** 0.5:.2f} m, so its covariance is "
                "left that wide; check the markers' places and sizes, the mounts, and that no id "
                "hangs twice"
            )
            own.report(Level.ERROR, Reason.REPEATED_RESETS, message)
        if self._agreement.in_question(stamp):
            own.last_heard = stamp
            own.report(Level.WARN, Reason.SENSORS_DISAGREE, DISAGREEMENT)

    def _uneven(self) -> bool:
        return self.estimator.stamp - self.estimator.uneven_at < SUSPENSION
