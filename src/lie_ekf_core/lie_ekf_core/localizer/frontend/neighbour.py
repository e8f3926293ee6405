"""A neighbour's input, and its recent estimates. Nothing that it sends is trusted."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.types import NeighbourPose
from lie_ekf_core.localizer.frontend.clocks import Lateness, Now
from lie_ekf_core.localizer.frontend.identity import Identity
from lie_ekf_core.measurements import PoseSample
from lie_ekf_core.results import Mode, Reason, Role, SharedEstimate
from lie_ekf_core.sources.checks import (
    Refusal,
    check_world_frame,
    checked_covariance,
    checked_pose,
    without_rounding,
)
from lie_ekf_core.sources.log import SourceLog

MAX_UPSTREAM = 16
# An estimate is carried at most this far (s) to an image's stamp.
REACH = 0.15
# What that adds: the twist's error (rad/s, m/s), and a change of twist (rad/s^2, m/s^2).
_TWIST_SIGMA = (0.01, 0.01, 0.01, 0.008, 0.008, 0.008)
_ACCELERATION_SIGMA = (0.3, 0.3, 1.0, 1.0, 0.3, 0.1)
# Other software may leave variances at zero.
_FOREIGN_VARIANCES = (0.02**2,) * 6


def neighbour_topic(robot: Robot) -> str:
    """Where a robot tells its neighbours its pose."""
    return robot.pose_topic or f"/{robot.name}/lie_ekf/estimate"


@dataclass(slots=True)
class Report:
    """A checked estimate. The covariance is in ROS order."""

    stamp: float
    T_map_base: Array
    covariance: Array
    twist: Sequence[float]
    usable: bool
    role: int
    upstream: Sequence[str]
    anchor_stamp: float


class Neighbour:
    """What one other robot has said in the last second or so, since its last reset."""

    def __init__(self, name: str, world: str, log: SourceLog, max_delay: float) -> None:
        self.name = name
        self.log = log
        self._has_reset = False
        self._world = world
        self._lateness = Lateness(log, max_delay)
        self._reports: deque[Report] = deque()
        self._span = 2 * max_delay + 0.5
        self._identity = Identity(name, log)

    @property
    def newest(self) -> Report | None:
        """The last estimate."""
        return self._reports[-1] if self._reports else None

    def add(self, estimate: SharedEstimate, now: Now) -> None:
        """Take an estimate from a lie_ekf robot."""
        check_world_frame(estimate.frame, self._world)
        T_map_base = checked_pose(estimate.pose)
        covariance = checked_covariance(estimate.covariance)
        twist, drift, jitter = estimate.twist, estimate.drift, estimate.jitter
        variances = (*drift, *jitter)
        if not math.isfinite(sum(twist) + sum(variances) + estimate.anchor_stamp):
            raise Refusal(Reason.NOT_FINITE, "an estimate holds NaN or infinity")
        if (
            not len(twist) == len(drift) == len(jitter) == 6
            or len(estimate.upstream) > MAX_UPSTREAM
        ):
            raise Refusal(Reason.MALFORMED, "an estimate has lists of the wrong length")
        if math.hypot(*twist) > 100 or not 0 <= min(variances) <= max(variances) < 100:
            raise Refusal(Reason.OUT_OF_RANGE, "an estimate's twist or drift is not credible")
        if not self._in_time(estimate.stamp, now) or not self._identify(estimate, now.clock):
            return
        usable = estimate.mode in (Mode.TRACKING, Mode.DEAD_RECKONING)
        anchor_stamp = min(estimate.anchor_stamp, estimate.stamp)
        self._keep(
            Report(
                estimate.stamp, T_map_base, covariance, twist, usable,
                estimate.role, estimate.upstream, anchor_stamp,
            )
        )  # fmt: skip

    def add_foreign(self, sample: PoseSample, now: Now) -> None:
        """Take a pose from a robot that runs other software."""
        check_world_frame(sample.frame, self._world)
        T_map_base = checked_pose(sample.pose)
        claimed = without_rounding(sample.covariance, sample.pose)
        covariance = checked_covariance(claimed, _FOREIGN_VARIANCES)
        stamp, twist = sample.stamp, [0.0] * 6
        if not self._in_time(stamp, now):
            return
        before = next((r for r in reversed(self._reports) if stamp - r.stamp > 0.08), None)
        if before is not None:
            step = SE3.log(SE3.inverse(before.T_map_base) @ T_map_base) / (stamp - before.stamp)
            twist = [*step[3:], *step[:3]]
        self._keep(Report(stamp, T_map_base, covariance, twist, True, Role.LEADER, (), stamp))

    def nearest(self, stamp: float) -> Report | None:
        """The estimate nearest to a stamp, if one is within `REACH`."""
        best, gap = None, REACH
        for report in reversed(self._reports):
            if abs(report.stamp - stamp) <= gap:
                best, gap = report, abs(report.stamp - stamp)
            if report.stamp < stamp:
                break
        return best

    def pose_at(self, report: Report, stamp: float) -> NeighbourPose:
        """One estimate carried to the stamp by its twist.

        Interpolating would blend in a correction that this estimate's covariance doesn't know of.
        """
        dt, twist = stamp - report.stamp, report.twist
        T_map_base, covariance = kernel.carry_pose(report.T_map_base, report.covariance, twist, dt)
        jitter = [
            (speed * dt) ** 2 + (change * dt * dt / 2) ** 2
            for speed, change in zip(_TWIST_SIGMA, _ACCELERATION_SIGMA, strict=True)
        ]
        tangent = np.array((*twist[3:], *twist[:3]))
        return NeighbourPose(stamp, T_map_base, tangent, covariance, jitter)

    def forget(self) -> None:
        """Its earlier estimates no longer count."""
        self._reports.clear()
        self._has_reset = True

    def has_reset(self) -> bool:
        """Whether it has reset or restarted since this was last asked."""
        answer, self._has_reset = self._has_reset, False
        return answer

    def _in_time(self, stamp: float, now: Now) -> bool:
        fault = self._lateness.fault(stamp, now)
        if fault is not None:
            self.log.verdict(stamp, fault)
        return fault is None

    def _identify(self, estimate: SharedEstimate, now: float) -> bool:
        identity, known = self._identity, self._identity.current
        admitted = identity.admits(estimate.stamp, estimate.session, estimate.epoch, now)
        if known not in (None, identity.current):
            self.forget()
        return admitted

    def _keep(self, report: Report) -> None:
        reports = self._reports
        if reports and report.stamp <= reports[-1].stamp:
            repeated = report.stamp == reports[-1].stamp
            self.log.verdict(report.stamp, Reason.REPEATED if repeated else Reason.TOO_LATE)
            return
        reports.append(report)
        while report.stamp - reports[0].stamp > self._span or len(reports) > 1000:
            reports.popleft()
