"""A pose source's input: motion capture, AMCL, or anything else that gives a world pose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import PoseSource
from lie_ekf_core.localizer.inputs.checks import check_world_frame, checked_covariance, checked_pose
from lie_ekf_core.localizer.inputs.clocks import Now
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.ordering import Ordering
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import PoseSample
from lie_ekf_core.results import Level, Reason

# In ROS order: what a flat source gives, and what it leaves out.
_PLANE, _OFF_PLANE = np.ix_((0, 1, 5), (0, 1, 5)), [2, 3, 4]
# Of those, we know only that a ground robot is near its map's floor (m), and upright (rad).
_NEAR_FLOOR, _UPRIGHT = 0.2, 0.3
# A variance this large says "not measured"; a tilt this small (rad) was written as zero.
_UNMEASURED, _EXACTLY = 100.0, 1e-9
# AMCL speaks every 0.25 m or 0.2 rad. After this much of both together, it should have.
_OVERDUE = 1.5
# So many poses in a row with no travel between them show a source that speaks at rest too.
_AT_REST = 5
# A pose that stays exactly the same for so much travel is reported.
_FROZEN = 0.5


class SeenPose(NamedTuple):
    """A checked pose of the frame at `T_base_sensor`, with its covariance in ROS order."""

    stamp: float
    origin: PoseInput
    T_base_sensor: Array
    T_map_sensor: Array
    covariance: Array
    flat: bool


def _looks_flat(T_map_sensor: Array, covariance: Array) -> bool:
    """Two-dimensional software marks height and tilt as unmeasured, or leaves them at zero."""
    variances = covariance.diagonal()
    unmeasured = variances[_OFF_PLANE] >= _UNMEASURED
    if unmeasured.all() and variances[0] < _UNMEASURED:
        return True
    level = math.hypot(*T_map_sensor[2, :2]) < _EXACTLY
    unfilled = variances[0] > 0 and (unmeasured | (variances[_OFF_PLANE] <= 0)).all()
    return bool(level and (unfilled or T_map_sensor[2, 3] == 0))


class PoseInput:
    """Poses are the base's, unless the source has a mount, or names a child frame that TF knows."""

    def __init__(
        self, settings: PoseSource, world: str, frames: Frames, source: Source, max_delay: float
    ) -> None:
        self.source = source
        self._settings, self._world, self._frames = settings, world, frames
        self._ordering = Ordering(source, max_delay)
        self._variances = (settings.position_sigma**2,) * 3 + (settings.angle_sigma**2,) * 3
        self._travel, self._at_rest = math.nan, 0
        self._changed: tuple[tuple[float, ...], float] = ((), math.inf)

    def read(self, sample: PoseSample, now: Now, travel: float) -> list[SeenPose]:
        """The pose, unless it has had its verdict. `travel` is the wheels' so far (m and rad)."""
        settings = self._settings
        if self._at_rest < _AT_REST:
            self._at_rest = self._at_rest + 1 if travel == self._travel else 0
        self._travel, pose = travel, tuple(sample.pose)
        if pose != self._changed[0]:
            self._changed = (pose, travel)
        check_world_frame(sample.frame, self._world)
        T_map_sensor = checked_pose(sample.pose)
        given = np.asarray(sample.covariance, float).reshape(6, 6)
        flat = _looks_flat(T_map_sensor, given) if settings.flat is None else settings.flat
        if flat:
            plane, given = given[_PLANE], np.zeros((6, 6))
            given[_PLANE] = plane
        covariance = checked_covariance(given, self._variances)
        if flat:
            covariance[_OFF_PLANE, _OFF_PLANE] = np.square((_NEAR_FLOOR, _UPRIGHT, _UPRIGHT))
        stamp = sample.stamp + settings.time_offset
        if not self._ordering.admit(stamp, now):
            return []
        # The fault modes take a witness to move truly, so a frozen one would outvote the wheels.
        if travel > self._changed[1]:
            if travel - self._changed[1] > _FROZEN:
                message = (
                    "it repeats one pose exactly while the wheels turn; it may have lost track"
                )
                self.source.report(Level.WARN, Reason.FROZEN, message)
            self.source.verdict(stamp, Reason.FROZEN)
            return []
        return [SeenPose(stamp, self, self._mount(sample.child), T_map_sensor, covariance, flat)]

    def is_resting(self, travel: float) -> bool:
        """Whether its silence may only mean that the robot has not gone far enough."""
        return self._at_rest < _AT_REST and travel - self._travel < _OVERDUE

    def forget(self) -> None:
        """Time has jumped back."""
        self._ordering.forget()

    def _mount(self, child: str) -> Array:
        """Motion capture names a robot as it likes, so a frame that TF lacks is the base."""
        mount = self._settings.T_base_sensor
        if mount is None and child:
            mount = self._frames.base_from(child)
        return np.eye(4) if mount is None else mount
