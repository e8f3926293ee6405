"""The default method's filter at the horizon: a robot's blocks, the site's, and its fixes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman, Test
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.fleet import Robot
from lie_ekf_core.localizer.fusion.fixes import Fixes, Trial
from lie_ekf_core.localizer.fusion.floor import Floor
from lie_ekf_core.localizer.fusion.member import Member
from lie_ekf_core.localizer.fusion.site import Site
from lie_ekf_core.localizer.method import Outcome
from lie_ekf_core.localizer.monitors.corners import Evidence
from lie_ekf_core.localizer.monitors.orientation import is_doubtful
from lie_ekf_core.localizer.monitors.recovery import Move
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import Motion
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix
from lie_ekf_core.models.step import Step
from lie_ekf_core.results import Learnt, Reason

# Up to this many times the gate, a fix counts for less instead of being dropped.
WEIGHED = 10.0
# A pose that had to be reset may have been wrong because of a calibration: this share of it stays.
_KEPT_AT_RESET = 0.9


class BlockEstimator:
    """A `method.Estimator`."""

    def __init__(
        self, robot: Robot, gravity: float, stamp: float, x: Array, P: Array, lever: Array
    ) -> None:
        self.stamp = stamp
        self._kalman = kalman = Kalman()
        self._own = Member(kalman, robot, gravity, stamp, x, P)
        self._site = Site(kalman)
        self._fixes = Fixes(kalman, self._site)
        self.floor = Floor(kalman, self._own, lever) if robot.planar else None
        self._gates = {rows: gate(robot.gate_probability, rows) for rows in (3, 6)}
        self._limit = 1.0 if robot.fault_detection else math.inf

    @property
    def uneven_at(self) -> float:
        return -math.inf if self.floor is None else self.floor.uneven_at

    def robot(self) -> tuple[Array, Array]:
        return self._own.marginal()

    def advance(self, steps: Sequence[Step], around: Motion) -> None:
        self._own.advance(steps, around)
        self.stamp = self._own.stamp

    def end_record(self, troubled: bool) -> None:
        self._own.end_record(troubled)
        self._kalman.hold(self._own.held)
        self._site.tidy(self.stamp)
        if self.floor is not None:
            self.floor.update()

    def delay(self, camera: str) -> float:
        return self._own.delay(camera)

    def sensor_pose(self, fix: Fix) -> Array:
        return self._fixes.sensor_pose(self._own, fix)

    def correct(self, fix: Fix, fuse: bool) -> Outcome:
        """The whole fix if it passes the gate, else its position if that does, else less of it."""
        own, fixes = self._own, self._fixes
        whole = fixes.trial(own, fix, False)
        test = self._test(whole)
        if whole is None:
            return Outcome(Reason.OUTLIER, test)
        chosen, reason, ratio, doubtful = whole, Reason.FUSED, test.ratio, False
        if isinstance(fix, MarkerFix) and self._limit < math.inf:
            span = self._kalman.estimated[own.motion].span
            variance = state.heading_variance(
                self._kalman.mean(own.motion), self._kalman.joint[span, span]
            )
            doubtful = is_doubtful(fix, whole.predicted, variance)
            if doubtful or ratio > 1:
                position = fixes.trial(own, fix, True)
                if position is not None and (
                    (other := self._test(position).ratio) <= 1 or doubtful
                ):
                    chosen, reason, ratio = position, Reason.POSITION_ONLY, other
        if not ratio <= WEIGHED * self._limit or not math.isfinite(ratio):
            reason = Reason.OUTLIER
        before = after = whole.innovation.residual.value
        if fuse and reason.used:
            correction = self._fuse(chosen, 1.0 if ratio <= self._limit else 1 / ratio)
            after = before - whole.innovation.H[:, : len(correction)] @ correction
        evidence = None
        if isinstance(fix, MarkerFix) and not doubtful:
            evidence = Evidence(
                before, after, whole.innovation.whiten, fix.lasting, test.ratio <= WEIGHED
            )
        return Outcome(reason, Test(ratio, test.innovation), evidence)

    def meet(self) -> None:
        # Tilt and biases come from a robot's own IMU; heading and position are what robots share.
        kalman, motion = self._kalman, self._own.motion
        pick = np.zeros((4, 6))
        pick[0, :3], pick[1:, 3:] = state.rotation(kalman.mean(motion))[2], np.eye(3)
        kalman.share(motion, pick)

    def relocate(self, move: Move) -> None:
        motion = self._own.motion
        self._kalman.predict(motion, *state.placed(self._kalman.mean(motion), *move))
        self._own.unlearn(_KEPT_AT_RESET)
        if self.floor is not None:
            self.floor.forget()

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        return self._own.learnt()

    def _test(self, trial: Trial | None) -> Test:
        if trial is None:
            return Test(math.inf, ())
        return Test(
            trial.innovation.distance / self._gates[len(trial.tangent)], trial.tangent.tolist()
        )

    def _fuse(self, trial: Trial, weight: float) -> Array:
        innovation = trial.innovation
        if innovation.residual.R_shared is not None:
            innovation = self._kalman.intersect(innovation)
        return self._kalman.update(innovation, weight)
