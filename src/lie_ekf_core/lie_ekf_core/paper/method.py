"""The paper's filter and its fixed noise, as the parts of a `Localizer`."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.localizer.estimator.calibrations import Calibrations
from lie_ekf_core.localizer.estimator.following import Graph
from lie_ekf_core.localizer.estimator.interfaces import Outcome
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.relocalization import Move
from lie_ekf_core.localizer.method import Method
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND, INERTIAL, MAX_BLIND, NO_EXTRA_NOISE, Motion
from lie_ekf_core.models.record import Record
from lie_ekf_core.models.velocity import WheelVelocity
from lie_ekf_core.paper import model
from lie_ekf_core.paper.filter import PaperFilter
from lie_ekf_core.paper.pseudo_pose import pseudo_pose
from lie_ekf_core.results import Learnt, Reason
from lie_ekf_core.sources.camera.source import Seen
from lie_ekf_core.sources.registry import BUILT_IN, KINDS
from lie_ekf_core.sources.source import PartialSource, State
from lie_ekf_core.stochastic import Uncertain

_VARIANCE = (model.WHEEL_VARIANCE,) * 3


class PaperEstimator:
    """An `Estimator` that learns nothing, and takes a pose whole or not at all.

    It goes through a record's samples one by one, and only as far as each fix.
    """

    uneven_at = -math.inf

    def __init__(
        self, robot: Robot, inputs: Inputs, stamp: float, x: Array, P: Array, base: Sequence[float]
    ) -> None:
        self.stamp = self._reached = stamp
        self._filter = PaperFilter(robot, inputs.fleet.gravity)
        self._belief, self._T_body_base = self._filter.begin(x), SE3.exp((0.0, 0.0, 0.0, *base))
        self._limit = 1.0 if robot.fault_detection else math.inf
        self._motion, self._located = (
            Motion(BLIND, (0.0,) * 3, (0.0,) * 3),
            robot.T_map_initial is not None,
        )
        self._steps: deque[tuple[float, Motion, WheelVelocity | None]] = deque()

    def robot(self) -> tuple[Array, Array]:
        return self._filter.state(self._belief)

    def propagate(self, records: Mapping[str, Record]) -> list[str]:
        (record,) = records.values()
        imu, wheels = record.samples[0], deque(sorted(record.samples[1]))
        for before, row in pairwise(imu):
            values = (
                (np.add(before[2:8], row[2:8]) / 2).tolist() if row[1] == INERTIAL else row[2:8]
            )
            motion, end = (
                Motion(row[1], values[:3], values[3:], row[8] or NO_EXTRA_NOISE),
                min(row[0], record.end),
            )
            while wheels and wheels[0][0] <= end:
                stamp, *velocity = wheels.popleft()[:4]
                self._steps.append(
                    (stamp, motion, WheelVelocity(velocity, _VARIANCE, record.lever))
                )
            self._steps.append((end, motion, None))
        self.stamp = record.end
        return []

    def fuse(self, fixes: Sequence[Fix]) -> list[Outcome]:
        return [self._fuse(fix) for fix in fixes]

    def end_record(self, troubled: bool) -> None:
        self._advance(self.stamp)

    def state_at(self, fix: Fix) -> State:
        self._advance(fix.stamp)
        (x, P), other = self.robot(), fix.neighbour
        T_map_sensor = state.body_pose(x) @ self._T_body_base @ fix.sample.T_base_sensor
        tilt_variance = min(P[:3, :3].trace() - state.heading_variance(x, P), 0.3**2)
        T_map_robot = None if other is None else other.T_map_base
        return State(
            T_map_sensor,
            np.zeros(3),
            T_map_robot,
            {},
            tilt_variance,
            0.0 if self._located else math.inf,
        )

    def T_map_odom(self) -> Array:
        return np.eye(4)

    def delay(self, fix: Fix) -> float:
        return 0.0

    def meet(self) -> None:
        pass

    def relocate(self, move: Move, proven: bool) -> None:
        self._belief, self._located = (
            self._filter.begin(state.placed(self.robot()[0], *move)[0]),
            True,
        )

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        return {}

    def calibrations(self) -> Calibrations:
        return Calibrations()

    def recall(self, calibrations: Calibrations, kept: float) -> None:
        pass

    def unlearn(self, topic: str) -> None:
        pass

    def locate(self) -> None:
        self._located = True

    def _advance(self, until: float) -> None:
        steps = self._steps
        while steps and (steps[0][0] <= until or self._reached < until):
            stamp, self._motion, wheels = (
                steps.popleft() if steps[0][0] <= until else (until, steps[0][1], None)
            )
            if stamp > self._reached:
                dt, self._reached = min(stamp - self._reached, MAX_BLIND), stamp
                self._belief = self._filter.predict(self._belief, self._motion, dt)
            if wheels is not None:
                self._belief, _ = self._filter.update_velocity(self._belief, wheels, self._motion)

    def _fuse(self, fix: Fix) -> Outcome:
        self._advance(fix.stamp)
        T_body_sensor = self._T_body_base @ fix.sample.T_base_sensor
        if not fix.source.absolute:
            velocity = WheelVelocity(
                fix.sample.values[:3], _VARIANCE, T_body_sensor[:3, 3].tolist()
            )
            self._belief, test = self._filter.update_velocity(self._belief, velocity, self._motion)
            return Outcome(Reason.FUSED, test.ratio, test.innovation)
        pose = self._pose(fix, T_body_sensor)
        belief, test = self._filter.update_pose(self._belief, pose, fix.stamp, fix.sample.robot)
        if not (test.ratio <= self._limit and math.isfinite(test.ratio)):
            return Outcome(Reason.OUTLIER, test.ratio, test.innovation)
        if fix.fuse:
            self._belief = belief
        return Outcome(Reason.FUSED, test.ratio, test.innovation)

    def _pose(self, fix: Fix, T_body_sensor: Array) -> Uncertain:
        """T_map_body by a marker or by a pose source, whose errors all count as white."""
        if not isinstance(fix.sample, Seen):
            believed = self.state_at(fix)
            residual = fix.source.linearize(fix.sample, believed)
            assert residual is not None and residual.by_blocks is not None
            covariance = residual.R + sum(J @ J.T for J in residual.by_blocks.values())
            T_map_sensor = believed.T_map_sensor @ SE3.exp(residual.value)
            return Uncertain(SE3, T_map_sensor, covariance) @ SE3.inverse(T_body_sensor)
        noise, parent = model.R_FIXED_MARKER, None
        if (other := fix.neighbour) is not None:
            noise = model.R_MOBILE_MARKER
            parent = Uncertain(SE3, other.T_map_base, other.covariance + np.diag(other.jitter))
        detected = Uncertain(SE3, from_xyz_quat(fix.sample.values[:7]), noise)
        marker = fix.source.fleet.markers[fix.sample.target or 0]
        return pseudo_pose(T_body_sensor, detected, marker.T_parent_marker, parent)


def paper_method(robot: Robot, gravity: float) -> Method:
    """It never stands still, doubts the wheels, orders its neighbours or resets a pose."""
    if is_fixed(robot):
        raise InputError(f"{robot.name}: `method: paper` needs an IMU or wheels; remove that key")
    beyond = {key: getattr(robot, key) for key in BUILT_IN if issubclass(KINDS[key], PartialSource)}
    for key, sensors in (beyond | dict(robot.other_sources)).items():
        if any(sensor.enabled for sensor in sensors):
            raise InputError(
                f"{robot.name}: `method: paper` has no model of {key}; remove one of the two"
            )
    return Method(
        "numpy", model.imu_noise(gravity), PaperEstimator, Graph, False, model.WHEEL_VARIANCE
    )
