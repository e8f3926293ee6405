"""One unbroken run of a robot's filter, from its start to a restart: its parts, put together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.types import SensorNoise
from lie_ekf_core.localizer.estimator.horizon import Horizon
from lie_ekf_core.localizer.estimator.interfaces import Teamwork
from lie_ekf_core.localizer.estimator.joint_filter import JointFilter
from lie_ekf_core.localizer.estimator.predictor import Predictor
from lie_ekf_core.localizer.estimator.startup import can_be_located, initial_state
from lie_ekf_core.localizer.estimator.updater import Updater
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.record_builder import RecordBuilder
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.frontend.stand_in import StandIn
from lie_ekf_core.localizer.frontend.wheels import wheel_gate
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.integrity.blame import Blame
from lie_ekf_core.localizer.integrity.monitor import Monitor
from lie_ekf_core.localizer.integrity.relocalization import Move, Quorums, Relocalization
from lie_ekf_core.localizer.integrity.zero_velocity import ZeroVelocityDetector
from lie_ekf_core.localizer.method import Method
from lie_ekf_core.localizer.team.team import Team
from lie_ekf_core.localizer.team.writer import Writer
from lie_ekf_core.models import state
from lie_ekf_core.results import Reason
from lie_ekf_core.settings.robot import carriers
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_core.sources.source import Source

# A robot rolls and pitches about one wheel or another, which moves the base unseen by them. The
# arm (m) is more than a wheel's distance, because that error lasts for several samples. Wheels
# whose pivot is exact have none.
_ROCKING_ARM = 0.3


class Run:
    """Starts at `stamp`, tilted as the mean specific `force` says, having `moved` till then.

    A run that goes on from another is given its `first` mean and covariance instead.
    """

    def __init__(
        self,
        robot: Robot,
        method: Method,
        inputs: Inputs,
        stamp: float,
        force: Array,
        moved: Array,
        on_reset: Callable[[float, Reason], None],
        first: tuple[Array, Array] | None = None,
    ) -> None:
        self.robot, self.inputs, self.started, self.origin = robot, inputs, stamp, inputs.imu.origin
        self.base = [-each for each in self.origin]
        """Where the base is in the body frame."""
        name, noise, adaptive = robot.name, method.noise, method.wheel_variance is None
        self._T_body_base = SE3.exp((0.0, 0.0, 0.0, *self.base))
        x, P = first or initial_state(robot, force.tolist(), self._T_body_base, moved)
        self.estimator = estimator = method.estimator(robot, inputs, stamp, x, P, self.base)

        rocking = _ROCKING_ARM**2 * bool(robot.odometry.tolerances.pivot)
        sensors = SensorNoise(
            noise.gyro**2, noise.accel**2, 0.02, rocking, adaptive, method.detects_faults
        )
        stand_in = StandIn(noise.gravity, self._closed_state)
        self.builder = builder = RecordBuilder(
            inputs.imu, inputs.wheels, sensors, stand_in, self._closed_state, stamp, robot.max_delay
        )
        blame = Blame(inputs.wheels.log, inputs.imu.log, inputs.imu.accel_log)
        bank = FaultBank(robot, noise, force, blame) if method.detects_faults else None
        fixed = is_fixed(robot)
        detector = (
            ZeroVelocityDetector(noise, self._closed_state) if adaptive and not fixed else None
        )
        if method.wheel_variance is not None:
            inputs.wheels.variance = (method.wheel_variance,) * 3
        self.monitor = monitor = Monitor(builder, bank, detector)
        monitor.standing = fixed
        self.predictor = Predictor(
            builder, monitor, estimator, noise, wheel_gate(robot) if adaptive else math.inf
        )

        self.locatable = can_be_located(inputs.fleet, robot)
        # Where robots see each other, one may have its pose from another's sources.
        robots = inputs.fleet.robots.values() if carriers(inputs.fleet) - {None} else (robot,)
        kinds = (kind for each in robots for kind, sensor in sources_of(each) if sensor.enabled)
        self.lost_beyond = max([Source._lost_beyond, *(kind._lost_beyond for kind in kinds)])
        """The sigma (m) beyond which a position is of no use to anyone."""
        located = robot.T_map_initial is not None or not self.locatable
        self.relocalization = relocalization = Relocalization(
            Quorums() if method.detects_faults else None, located
        )
        self.graph, self.team, self.writer = method.graph(name), Teamwork(), None
        if isinstance(estimator, JointFilter) and inputs.fleet.team_size > 1:
            self.team = Team(name, inputs, estimator, self.graph, relocalization)
            self.writer = Writer(robot, monitor.recent, self.base)
        self.updater = Updater(
            name, inputs, estimator, bank, relocalization, self.graph, self.team, on_reset
        )
        self.horizon = Horizon(
            name, builder, monitor, relocalization, estimator, self.predictor, self.updater,
            self.team, robot.max_delay,
        )  # fmt: skip

    def add(self, fixes: Sequence[Fix]) -> None:
        """Take fixes as they arrive, which go to the horizon and to the teammates."""
        for fix in fixes:
            fix.stamp -= self.estimator.delay(fix)
            if self.writer is not None and fix.source.shared:
                self.writer.note(fix)
                if fix.sample.robot is not None and fix.sample.robot != self.robot.name:
                    self.team.contact(fix.sample.robot, fix.stamp, True)
        self.horizon.add(fixes)

    def place(self, T_map_base: Array, covariance: Array) -> None:
        """Take a heading and position for now, with their 4x4 covariance. Tilt stays gravity's."""
        self.horizon.catch_up()
        for _ in range(2):  # The new covariance changes what the wheels add since the horizon.
            T_old = state.body_pose(self.predictor.state()[0]) @ self._T_body_base
            yaw = state.heading(T_map_base[:3, :3] @ T_old[:3, :3].T)
            move = Move(yaw, T_old[:3, 3], T_map_base[:3, 3], covariance)
            self.updater.recovery.move(move, False)
            self.predictor.restart()

    def locate(self) -> None:
        """Its first pose is one in the world."""
        self.relocalization.located = True
        self.estimator.locate()

    def _closed_state(self) -> tuple[Array, Array]:
        return self.predictor.closed()
