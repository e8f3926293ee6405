"""The paper's filter and its fixed noise, as the parts of a `Localizer`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.localizer.fusion.graph import Graph
from lie_ekf_core.localizer.inputs.wheels import WheelReading
from lie_ekf_core.localizer.method import Method, Outcome
from lie_ekf_core.localizer.monitors.motion import GetState, MotionMonitors
from lie_ekf_core.localizer.monitors.recovery import Move
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND, MAX_BLIND, Motion
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import VelocityFix, WheelVelocity
from lie_ekf_core.paper import model
from lie_ekf_core.paper.filter import PaperFilter
from lie_ekf_core.results import Learnt, Reason


class _FixedNoise(MotionMonitors):
    def __init__(self, get_state: GetState) -> None:
        super().__init__()

    def weigh(self, reading: WheelReading, lever: Sequence[float], period: float) -> WheelVelocity:
        return WheelVelocity(reading.velocity, (model.WHEEL_VARIANCE,) * 3, lever)


class PaperEstimator:
    """A `method.Estimator` that learns nothing, and takes a pose whole or not at all."""

    uneven_at = -math.inf

    def __init__(
        self, robot: Robot, gravity: float, stamp: float, x: Array, P: Array, lever: Array
    ) -> None:
        self.stamp = stamp
        self._filter = PaperFilter(robot, gravity)
        self._belief = self._filter.begin(x)
        self._limit = 1.0 if robot.fault_detection else math.inf
        self._motion = Motion(BLIND, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))

    def robot(self) -> tuple[Array, Array]:
        return self._filter.state(self._belief)

    def advance(self, steps: Sequence[Step], around: Step) -> None:
        self._motion = around.motion
        for stamp, motion, wheels, _ in steps:
            if stamp > self.stamp:
                dt, self.stamp = min(stamp - self.stamp, MAX_BLIND), stamp
                self._belief = self._filter.predict(self._belief, motion, dt)
            if wheels is not None:
                self._belief, _ = self._filter.update_velocity(self._belief, wheels, motion)

    def end_record(self, troubled: bool) -> None:
        pass

    def delay(self, camera: str) -> float:
        return 0.0

    def sensor_pose(self, fix: Fix) -> Array:
        T_body_sensor = fix.T_body_camera if isinstance(fix, MarkerFix) else fix.T_body_sensor
        return state.body_pose(self.robot()[0]) @ T_body_sensor

    def correct(self, fix: Fix, fuse: bool) -> Outcome:
        belief, test = self._filter.update_pose(self._belief, fix)
        if not (test.ratio <= self._limit and math.isfinite(test.ratio)):
            return Outcome(Reason.OUTLIER, test)
        if fuse:
            self._belief = belief
        return Outcome(Reason.FUSED, test)

    def correct_velocity(self, fix: VelocityFix) -> Outcome:
        variance = (model.WHEEL_VARIANCE,) * 3
        wheels = WheelVelocity(fix.velocity.tolist(), variance, fix.lever.tolist())
        self._belief, test = self._filter.update_velocity(self._belief, wheels, self._motion)
        return Outcome(Reason.FUSED, test)

    def meet(self) -> None:
        pass

    def relocate(self, move: Move) -> None:
        self._belief = self._filter.begin(state.placed(self.robot()[0], *move)[0])

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        return {}


def paper_method(robot: Robot, gravity: float) -> Method:
    """It never stands still, doubts the wheels, orders its neighbours or resets a pose."""
    estimator = partial(PaperEstimator, robot, gravity)
    return Method("numpy", model.imu_noise(gravity), estimator, _FixedNoise, Graph, None)
