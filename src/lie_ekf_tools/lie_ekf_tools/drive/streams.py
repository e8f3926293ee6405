"""One topic's stamps and readings, as arrays."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups.poses import from_xyz_quat, to_xyz_rpy
from lie_ekf_core.localizer.frontend.wheels import LONGEST_SPAN
from lie_ekf_core.measurements import (
    AccelSample,
    Detections,
    ImuSample,
    Measurement,
    PoseSample,
    Transforms,
    VelocitySample,
)
from lie_ekf_core.sources.checks import Refusal
from lie_ekf_core.sources.log import SourceLog
from lie_ekf_core.sources.twists import Twists
from lie_ekf_tools.drive.rotations import exp, from_quaternions, heading_of, inverse, log, rotate
from lie_ekf_tools.drive.tables import interpolated

__all__ = ["Stream"]

_HUGE = 1e12


@dataclass
class Stream:
    """A topic's samples. `values` are gyro and accelerometer, a twist, or xyz and rpy."""

    KINDS: ClassVar = ("imu", "accelerometer", "odometry", "velocity", "camera", "pose")

    topic: str
    kind: str
    frames: Counter[str] = field(default_factory=Counter)
    ids: Counter[int] = field(default_factory=Counter)
    tags: Counter[tuple[str, int]] = field(default_factory=Counter)
    child: str = ""
    zero_covariance: bool = False
    numbers: array[float] = field(default_factory=lambda: array("d"))
    detected: array[float] = field(default_factory=lambda: array("d"))
    posed: array[float] = field(default_factory=lambda: array("d"))

    def add(self, sample: Measurement, received: float) -> None:
        assert not isinstance(sample, Transforms)
        values: tuple[float, ...] = (0.0,) * 6
        if isinstance(sample, ImuSample):
            values = (*sample.gyro, *sample.accel)
        elif isinstance(sample, AccelSample):
            values = (0.0, 0.0, 0.0, *sample.accel)
        elif isinstance(sample, VelocitySample):
            values = self._twist(sample)
            if sample.pose is not None:
                self.posed.extend((sample.stamp, received, *sample.pose))
        elif isinstance(sample, PoseSample) and any(sample.pose[3:]):
            xyz, rpy = to_xyz_rpy(from_xyz_quat(sample.pose))
            values, self.child = (*xyz, *rpy), sample.child
        elif isinstance(sample, Detections):
            self.ids.update(int(marker) for marker in sample.ids)
            self.tags.update(zip(sample.families, sample.ids, strict=False))
            if len(sample.ids) == len(sample.poses):
                for marker, pose in zip(sample.ids, sample.poses, strict=True):
                    self.detected.extend((sample.stamp, received, marker, *pose))
        self.note(sample.stamp, sample.frame, received, values)

    def note(
        self, stamp: float, frame: str, received: float, values: tuple[float, ...] = (0.0,) * 6
    ) -> None:
        self.frames[frame] += 1
        self.numbers.extend((stamp, received, *values))

    def with_accelerometer(
        self, accel: Stream, T_base_gyro: Array | None, T_base_accel: Array | None
    ) -> Stream:
        """This gyro's samples, with the other's force at their times and in their axes."""
        if not (len(self) and len(accel)):
            return self
        order = np.argsort(accel.stamps)
        force = interpolated(self.stamps, accel.stamps[order], accel.values[order, 3:])
        rows = np.c_[self._rows[:, :5], force]
        if T_base_gyro is not None and T_base_accel is not None:
            rows[:, 5:] = rows[:, 5:] @ T_base_accel[:3, :3].T @ T_base_gyro[:3, :3]
        return replace(self, numbers=array("d", rows.tobytes()))

    def from_poses(self) -> tuple[Stream, Array]:
        """The twists between an odometry's poses, and the yaw at each."""
        rows = np.array(self.posed).reshape(-1, 9)
        rows = rows[(abs(rows) < _HUGE).all(axis=1) & (abs(rows[:, 5:]).max(axis=1) > 1e-6)]
        a = np.flatnonzero((np.diff(rows[:, 0]) > 1e-4) & (np.diff(rows[:, 0]) < LONGEST_SPAN))
        R, steps = from_quaternions(rows[:, 5:]), rows[a + 1] - rows[a]
        turn = log(inverse(R[a]) @ R[a + 1])
        middle = R[a] @ exp(turn / 2)
        twists = np.c_[rotate(inverse(middle), steps[:, 2:5]), turn] / steps[:, :1]
        numbers = np.c_[rows[a, :2] + steps[:, :2] / 2, twists]
        return replace(self, numbers=array("d", numbers.tobytes())), np.angle(heading_of(middle))

    @property
    def detections(self) -> Array:
        """A row for each marker in each image: stamp, received, id, x y z, qx qy qz qw."""
        rows = np.array(self.detected).reshape(-1, 10)
        return rows[np.isfinite(rows).all(axis=1)]

    def _twist(self, sample: VelocitySample) -> tuple[float, ...]:
        """As a localizer takes it, but a spike in the driver's own twist stays, to be named."""
        try:
            twist = self._twists.read(sample.stamp, sample)
        except Refusal:
            given = (*sample.linear, *sample.angular)
            return given if any(given) else (math.nan,) * 6
        return (math.nan,) * 6 if twist is None else (*twist.linear, *twist.angular)

    @cached_property
    def _twists(self) -> Twists:
        return Twists(SourceLog(self.topic, self.kind, None), None, LONGEST_SPAN)

    @cached_property
    def _rows(self) -> Array:
        rows = np.array(self.numbers).reshape(-1, 8)
        del self.numbers[:]
        return rows[np.isfinite(rows).all(axis=1)]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def frame(self) -> str:
        return self.frames.most_common(1)[0][0].lstrip("/") if self.frames else ""

    @property
    def stamps(self) -> Array:
        return self._rows[:, 0]

    @property
    def received(self) -> Array:
        return self._rows[:, 1]

    @property
    def values(self) -> Array:
        return self._rows[:, 2:]

    @cached_property
    def period(self) -> float:
        """The typical step of the stamps, or of the arrivals if the stamps stand still."""
        for times in (self.stamps, self.received):
            if len(steps := np.diff(times)) and (step := float(np.median(steps))) > 0:
                return step
        return float("nan")
