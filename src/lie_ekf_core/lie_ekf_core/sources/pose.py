"""Poses in the world, or only positions: from motion capture, AMCL, beacons and the like."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.filter.statistics import NoiseEstimator
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_rpy, to_xyz_quat
from lie_ekf_core.measurements import PoseSample
from lie_ekf_core.models.state import heading, wrapped
from lie_ekf_core.results import Learnt, Level, Reason
from lie_ekf_core.ros_fields import POINT_TYPE, POSE_TYPE, to_pose
from lie_ekf_core.settings import values
from lie_ekf_core.settings.entry import Entry
from lie_ekf_core.settings.sensor import Sensor, key
from lie_ekf_core.sources.checks import (
    Refusal,
    check_world_frame,
    checked_covariance,
    checked_pose,
    without_rounding,
)
from lie_ekf_core.sources.hypothesis import ANGLE, PLACE, YAWS, Clue, Hypothesis
from lie_ekf_core.sources.position import PositionModel
from lie_ekf_core.sources.source import Block, Context, Residual, Sample, Source, State

# In ROS order: what a 2-D source gives, and what it leaves out.
_PLANE, _OFF_PLANE = np.ix_((0, 1, 5), (0, 1, 5)), [2, 3, 4]
# Of those, we know only that a ground robot is near its map's floor (m), and upright (rad).
_NEAR_FLOOR, _UPRIGHT = 0.2, 0.3
# A variance this large says "not measured"; a tilt this small (rad) was written as zero.
_UNMEASURED, _EXACTLY = 100.0, 1e-9
# A heading of this variance (rad^2) may be any.
_ANY_HEADING = math.pi**2
# Positions that agree on another pose reset it after this long (s).
_PATIENCE = 2.0
# slam_toolbox speaks every 0.5 m, and not for a turn. After this far (m), any source should have.
_OVERDUE = 1.0
# AMCL speaks every 0.25 m or 0.2 rad, so the robot may have gone on unsaid by these sigmas.
_UNSAID = np.diag(np.square((0.125, 0.125, 0.0, 0.0, 0.0, 0.1)))
# So many poses in a row with no travel between them show a source that speaks at rest too.
_AT_REST = 5
# A pose that stays exactly the same for so much travel is reported.
_FROZEN = 0.5
# The white part of the variance that a source claims: at first, at least, and at most.
_WHITE, _LEAST, _MOST = 0.3, 0.1, 100.0
# The filter's own drift between two poses (m/s, rad/s) is no noise of the source.
_DRIFT = 0.01
# The rest is time-correlated, as a map's errors are.
_MAP_ERROR = Block("map error", (1.0,) * 6, time_constant=300.0, distance=5.0)


def _origin(entry: Entry) -> Array:
    readers = {"xyz": values.vector(values.length(-1e7, 1e7)), "rpy": values.vector(values.angle)}
    given = values.read_keys(entry, readers)
    return from_xyz_rpy(given.get("xyz", (0.0, 0.0, 0.0)), given.get("rpy", (0.0, 0.0, 0.0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class PoseSource(Sensor):
    """World poses from motion capture or AMCL. The sigmas stand in for a zero variance.

    `flat` ones say nothing of height and tilt; with None, each pose shows whether it is. With no
    `orientation`, only the position is read.
    """

    position_sigma: float = key(0.02, values.position_sigma)
    angle_sigma: float = key(0.02, values.angle_sigma)
    flat: bool | None = key(None, values.optional(values.flag))
    orientation: bool = key(True, values.flag)
    origin: Array | None = key(None, values.optional(_origin))
    """T_map_world, for a source whose own world is not ours."""
    point_sigma: float = 0.1
    """For positions alone: the file's `position_sigma`, or else a beacon system's."""

    @classmethod
    def _read(cls, entry: Entry) -> dict[str, Any]:
        given = super()._read(entry)
        return {"point_sigma": given.get("position_sigma", cls.point_sigma), **given}


@dataclass(slots=True, kw_only=True)
class WorldPose(Sample):
    """A checked pose, with its covariance in ROS order."""

    T_map_sensor: Array
    covariance: Array
    flat: bool

    def from_ros(self) -> Array:
        """The map from an error in ROS order to a right perturbation of the pose."""
        J = np.zeros((6, 6))
        J[:3, 3:] = J[3:, :3] = self.T_map_sensor[:3, :3].T
        return J


class Poses(Source):
    """Poses are the base's, unless the source has a mount, or names a child frame that TF knows."""

    key, kind, Settings = "pose_sources", "pose", PoseSource
    message_types = (
        POSE_TYPE,
        "geometry_msgs/msg/PoseStamped",
        "nav_msgs/msg/Odometry",
        POINT_TYPE,
    )
    _measurement, _firm_rows = PoseSample, 2
    _needs_mount = False  # Motion capture names a robot as it likes.
    _latches = True
    _carried = ("_white", "_positions", "_floor", "_travel", "_driven", "_at_rest")

    def __init__(self, settings: PoseSource, context: Context) -> None:
        super().__init__(settings, context)
        self._variances = (settings.position_sigma**2,) * 3 + (settings.angle_sigma**2,) * 3
        self._travel, self._driven, self._at_rest = math.nan, math.nan, 0
        self._changed: tuple[tuple[float, ...], float] = ((), math.inf)
        self._floor: float | None = None
        self._white = [NoiseEstimator(_WHITE, _MOST) for _ in range(6)]
        self._last: tuple[WorldPose, Array] | None = None
        self._positions = PositionModel()
        self._by_paper = context.fleet.robots[context.robot].method == "paper"

    def linearize(self, sample: Any, state: State) -> Residual:
        """value = Log(predicted^-1 measured) = the pose's error + the map's error + white noise."""
        if self._is_partial(sample):
            return self._positions.residual(sample, state)
        white = np.array([noise.variance for noise in self._white])
        root, shares = np.linalg.cholesky(sample.covariance), np.maximum((white, 1 - white), _LEAST)
        by_noise, by_map = sample.from_ros() @ (np.sqrt(shares)[:, :, None] * root)
        value = SE3.log(SE3.inverse(state.T_map_sensor) @ self._measured_pose(sample, state))
        return Residual(value, by_noise @ by_noise.T, identity(6), by_blocks={_MAP_ERROR: by_map})

    def hypothesis(self, sample: Any, state: State) -> Hypothesis:
        T_map_sensor, variances = self._measured_pose(sample, state), sample.covariance.diagonal()
        turn = T_map_sensor[:3, :3] @ state.T_map_sensor[:3, :3].T
        tilt = math.acos(min(max(turn[2, 2], -1.0), 1.0))
        cost = wrapped(YAWS - heading(turn)) ** 2 / (variances[5] + ANGLE**2)
        cost += tilt**2 / (ANGLE**2 + state.tilt_variance + variances[3] + variances[4])
        sigma = math.sqrt(PLACE**2 + variances[:3].sum())
        return Hypothesis(state.T_map_sensor[:3, 3], T_map_sensor[:3, 3], sigma, cost)

    def learn(self, sample: Any, before: Array, after: Array) -> None:
        """A time-correlated error leaves the same residual again, so its steps show the rest."""
        if self._is_partial(sample):
            return self._positions.learn(sample, before, after)
        to_ros = sample.from_ros().T
        last, self._last = self._last, (sample, to_ros @ after)
        if last is not None:
            steps = (to_ros @ before - last[1]) ** 2 - (
                _DRIFT * (sample.stamp - last[0].stamp)
            ) ** 2
            shares = np.maximum(steps, 0.0) / (2 * sample.covariance.diagonal())
            for noise, share in zip(self._white, shares.tolist(), strict=True):
                noise.note(share, max(noise.variance, _LEAST))

    def measured(self) -> list[Learnt]:
        if self._last is None or not self._white[0].count:
            return self._positions.measured()
        variances = self._last[0].covariance.diagonal() * [each.variance for each in self._white]
        x, y, *_, yaw = np.sqrt(variances).tolist()
        return [
            Learnt("position noise", (x, y), (), "m"),
            Learnt("heading noise", (yaw,), (), "rad"),
        ]

    @classmethod
    def _decode(cls, topic: str, message: Any) -> PoseSample:
        return to_pose(topic, message)

    def _frame(self, measurement: PoseSample) -> str:
        return measurement.child

    def _heard(self, measurement: PoseSample) -> bool:
        travel, pose = self._context.travel(), tuple(measurement.pose)
        if self._at_rest < _AT_REST:
            self._at_rest = self._at_rest + 1 if travel == self._travel else 0
        self._travel, self._driven = travel, self._context.driven()
        if pose != self._changed[0]:
            self._changed = (pose, travel)
        return True

    def _samples(self, measurement: PoseSample, stamp: float, T_base_sensor: Array) -> list[Sample]:
        given = without_rounding(measurement.covariance, measurement.pose)
        # The paper's method has no model of a position, so it takes any orientation that is given.
        absent = given.diagonal().min() == -1 if self._by_paper else lacks_orientation(given)
        oriented = self.settings.orientation and not absent
        pose = measurement.pose
        if (T_map_world := self.settings.origin) is None:
            check_world_frame(measurement.frame, self.fleet.world_frame)
        else:
            T_world_sensor = checked_pose(pose if oriented else (*pose[:3], 0.0, 0.0, 0.0, 1.0))
            turn = np.kron(identity(2), T_map_world[:3, :3])
            pose, given = to_xyz_quat(T_map_world @ T_world_sensor), turn @ given @ turn.T
        sample = (self._pose if oriented else self._position)(pose, given)
        # The fault modes take a witness to move truly, so a frozen one would outvote the wheels.
        if (unmoved := self._travel - self._changed[1]) > 0:
            if unmoved > _FROZEN:
                message = (
                    "it repeats one pose exactly while the wheels turn; it may have lost track"
                )
                self._log.report(Level.WARN, Reason.FROZEN, message)
            self._log.verdict(stamp, Reason.FROZEN)
            return []
        return [sample]

    def _pose(self, pose: Sequence[float], given: Array) -> Sample:
        T_map_sensor, flat = checked_pose(pose), self.settings.flat
        if flat := _looks_flat(T_map_sensor, given) if flat is None else flat:
            plane, given = given[_PLANE], np.zeros((6, 6))
            given[_PLANE] = plane
        covariance = checked_covariance(given, self._variances)
        if flat:
            covariance[_OFF_PLANE, _OFF_PLANE] = np.square((_NEAR_FLOOR, _UPRIGHT, _UPRIGHT))
        return WorldPose((), T_map_sensor=T_map_sensor, covariance=covariance, flat=flat)

    def _position(self, pose: Sequence[float], given: Array) -> Sample:
        if self._by_paper:
            message = "it gives no orientation, which `method: paper` needs; remove one of the two"
            raise Refusal(Reason.MALFORMED, message)
        xyz = checked_pose((*pose[:3], 0.0, 0.0, 0.0, 1.0))[:3, 3].tolist()
        claimed = np.diag(np.append(np.maximum(given.diagonal()[:3], 0.0), np.ones(3)))
        flat = xyz[2] == 0 or claimed[2, 2] >= _UNMEASURED or given[2, 2] < 0
        if flat := flat if self.settings.flat is None else self.settings.flat:
            claimed[2, 2] = 0.0
        fallback = (self.settings.point_sigma**2,) * 6
        x, y, z = np.sqrt(checked_covariance(claimed, fallback).diagonal()[:3]).tolist()
        return self._positions.sample(xyz, max(x, y), None if flat else z)

    def _is_partial(self, sample: Sample) -> bool:
        return type(sample) is not WorldPose

    def _clue(self, sample: Sample, state: State) -> Clue:
        return self._positions.clue(sample, state, _PATIENCE)

    def _is_resting(self) -> bool:
        return self._at_rest < _AT_REST and self._context.driven() - self._driven < _OVERDUE

    def _bring_forward(self, sample: Sample) -> bool:
        if isinstance(sample, WorldPose):
            sample.covariance = sample.covariance + _UNSAID
        return isinstance(sample, WorldPose)

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        how = "it disagrees with gravity, as if its z were not up,"
        if upright and len(miss):
            how = f"it is {math.hypot(*miss[-3:]):.2f} m from the other sensors"
        return f"{how} and is not fused: it has lost track, or its frame, mount or scale is wrong"

    def _measured_pose(self, sample: WorldPose, state: State) -> Array:
        """2-D sources don't measure z. Use the filter's last known z, else the source's."""
        if not sample.flat:
            return sample.T_map_sensor
        if state.height_variance < (_NEAR_FLOOR / 4) ** 2:
            self._floor = float(state.T_map_sensor[2, 3])
        T_map_sensor = sample.T_map_sensor.copy()
        T_map_sensor[2, 3] = T_map_sensor[2, 3] if self._floor is None else self._floor
        return T_map_sensor


def lacks_orientation(covariance: Array) -> bool:
    """Whether a 6x6 covariance marks the orientation as absent, or the heading as unmeasured."""
    return bool(
        covariance[3, 3] == -1 or covariance[5, 5] == -1 or covariance[5, 5] >= _ANY_HEADING
    )


def _looks_flat(T_map_sensor: Array, covariance: Array) -> bool:
    """Two-dimensional software marks height and tilt as unmeasured, or leaves them at zero."""
    variances = covariance.diagonal()
    unmeasured = variances[_OFF_PLANE] >= _UNMEASURED
    if unmeasured.all() and variances[0] < _UNMEASURED:
        return True
    level = math.hypot(*T_map_sensor[2, :2]) < _EXACTLY
    unfilled = variances[0] > 0 and (unmeasured | (variances[_OFF_PLANE] <= 0)).all()
    return bool(level and (unfilled or T_map_sensor[2, 3] == 0))
