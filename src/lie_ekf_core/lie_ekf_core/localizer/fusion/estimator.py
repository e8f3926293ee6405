"""The default method's filter at the horizon: a robot's blocks, the site's, and its fixes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Innovation, Kalman, Test
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.fixes import Fixes, Trial
from lie_ekf_core.localizer.fusion.floor import Floor
from lie_ekf_core.localizer.fusion.graph import LINK_LIFE
from lie_ekf_core.localizer.fusion.member import Member
from lie_ekf_core.localizer.fusion.site import Site
from lie_ekf_core.localizer.fusion.ties import loosen
from lie_ekf_core.localizer.method import Outcome
from lie_ekf_core.localizer.monitors.corners import Evidence
from lie_ekf_core.localizer.monitors.orientation import is_doubtful
from lie_ekf_core.localizer.monitors.recovery import Move
from lie_ekf_core.models import state
from lie_ekf_core.models.fault_witness import Speed, Testimony
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix, PoseFix
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import VelocityFix
from lie_ekf_core.results import Learnt, Reason

# Up to this many times the gate, a fix counts for less instead of being dropped.
WEIGHED = 10.0
# A fix that misses the gate by this ratio says nothing about a drift of the filter.
_UNRELATED = 100.0
# A pose that had to be reset may have been wrong because of a calibration: this share of it stays.
_KEPT_AT_RESET = 0.9


class BlockEstimator:
    """A `method.Estimator`, which can also hold teammates."""

    fixes_type = Fixes

    def __init__(
        self, robot: Robot, gravity: float, stamp: float, x: Array, P: Array, lever: Array
    ) -> None:
        self.stamp = stamp
        self._kalman = kalman = Kalman()
        self._own, self._gravity = Member(kalman, robot, gravity, stamp, x, P), gravity
        self.members = {robot.name: self._own}
        kalman.hold(self._own.held)
        self._site = Site(kalman)
        self._fixes = self.fixes_type(kalman, self._site, self.members)
        self._floors = {robot.name: Floor(kalman, self._own, lever)} if robot.planar else {}
        self._intersected_at = -math.inf
        self._gates = {rows: gate(robot.gate_probability, rows) for rows in (3, 6)}
        self._limit = 1.0 if robot.fault_detection else math.inf

    @property
    def kalman(self) -> Kalman:
        """All the blocks."""
        return self._kalman

    @property
    def uneven_at(self) -> float:
        floor = self._floors.get(self._own.name)
        return -math.inf if floor is None else floor.uneven_at

    def robot(self) -> tuple[Array, Array]:
        return self._own.marginal()

    def advance(self, steps: Sequence[Step], around: Step) -> None:
        self._own.advance(steps, around)
        self.stamp = self._own.stamp

    def end_record(self, troubled: bool) -> None:
        self._own.end_record(troubled)
        self._kalman.hold(frozenset().union(*(member.held for member in self.members.values())))
        self._site.tidy(self.stamp)
        for floor in self._floors.values():
            floor.update()
        if self.stamp - self._intersected_at > LINK_LIFE + 1:
            self._kalman.shared = None  # It costs as much as the covariance, and `meet` renews it.

    def delay(self, camera: str) -> float:
        return self._own.delay(camera)

    def sensor_pose(self, fix: Fix) -> Array:
        return self._fixes.sensor_pose(self._observer(fix), fix)

    def correct(self, fix: Fix, fuse: bool) -> Outcome:
        """The whole fix if it passes the gate, else its position if that does, else less of it."""
        own, fixes = self._observer(fix), self._fixes
        whole = fixes.trial(own, fix, False)
        test = self._test(whole)
        if whole is None:
            return Outcome(Reason.OUTLIER, test)
        chosen, reason, ratio, doubtful = whole, Reason.FUSED, test.ratio, False
        if isinstance(fix, MarkerFix) and self._limit < math.inf:
            doubtful = is_doubtful(fix, whole.predicted, self._heading_variance(own, fix))
            if doubtful or ratio > 1:
                position = fixes.trial(own, fix, True)
                if position is not None and (
                    (other := self._test(position).ratio) <= 1 or doubtful
                ):
                    chosen, reason, ratio = position, Reason.POSITION_ONLY, other
        if not ratio <= WEIGHED * self._limit or not math.isfinite(ratio):
            reason = Reason.OUTLIER
        correction, evidence = None, None
        testimony = self._testimony(fix, chosen) if ratio < _UNRELATED else None
        if fuse and reason.used:
            correction = self.update(chosen.innovation, 1.0 if ratio <= self._limit else 1 / ratio)
        if isinstance(fix, MarkerFix) and not doubtful and fix.observer is None:
            (before, *_), H, _, whiten, _, _ = whole.innovation
            moved = 0.0 if correction is None else H[:, : len(correction)].dot(correction)
            evidence = Evidence(before, before - moved, whiten, fix.lasting, test.ratio <= WEIGHED)
        return Outcome(reason, Test(ratio, test.innovation), evidence, testimony)

    def correct_velocity(self, fix: VelocityFix) -> Outcome:
        innovation = self._fixes.velocity(self._own, fix)
        test = Test(innovation.distance / self._gates[3], innovation.residual.value.tolist())
        if not test.ratio <= self._limit:
            return Outcome(Reason.OUTLIER, test)
        x, (value, _, R, _) = self._kalman.mean(self._own.motion), innovation.residual
        speed = Speed(fix.source, fix.stamp, x[state.VELOCITY].dot(state.rotation(x)) + value, R)
        self._kalman.update(innovation)
        return Outcome(Reason.FUSED, test, None, speed)

    def meet(self) -> None:
        motion = self._own.motion
        self._kalman.share(motion, state.pick_heading_and_position(self._kalman.mean(motion)))
        self._intersected_at = self.stamp

    def relocate(self, move: Move) -> None:
        motion = self._own.motion
        self._kalman.predict(motion, *state.placed(self._kalman.mean(motion), *move))
        self._own.unlearn(_KEPT_AT_RESET)
        if self._own.name in self._floors:
            self._floors[self._own.name].forget()

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        return self._own.learnt()

    def fits(self, robot: Robot, x: Array) -> bool:
        """Whether a teammate's state is of the size that its settings give."""
        alone = Kalman()
        Member(alone, robot, self._gravity, self.stamp, x[: state.SIZE], np.eye(state.DIM))
        return len(alone.x) == len(x)

    def admit(self, robot: Robot, stamp: float, x: Array, P: Array, lever: Array) -> Member:
        """Add the blocks of a teammate whose state fits, as independent of the rest."""
        kalman = self._kalman
        member = Member(kalman, robot, self._gravity, stamp, x[: state.SIZE], np.eye(state.DIM))
        kalman.assign(member.blocks, x, P)
        self.members[robot.name] = member
        if robot.planar:
            self._floors[robot.name] = Floor(kalman, member, lever)
        return member

    def own_state(self) -> tuple[Array, Array]:
        """All that `admit` needs of this robot."""
        return self._kalman.marginal(self._own.blocks)

    def dismiss(self, name: str) -> None:
        """Marginalise a teammate."""
        if name in self._floors:
            self._floors.pop(name).forget()
        self.members.pop(name).leave()

    def attempt(self, member: Member, fix: Fix) -> tuple[Trial | None, float]:
        """A member's fix against the state, and its ratio to the gate."""
        trial = self._fixes.trial(member, fix, False)
        return trial, self._test(trial).ratio

    def update(self, innovation: Innovation, weight: float = 1.0) -> Array:
        """Fuse what has passed its test; gives the correction."""
        if innovation.residual.R_shared is not None:
            innovation, self._intersected_at = self._kalman.intersect(innovation), self.stamp
        correction = self._kalman.update(innovation, weight)
        own, *others = self.members.values()
        if others:
            loosen(self._kalman, own, others, correction)
        return correction

    def _testimony(self, fix: Fix, trial: Trial) -> Testimony | None:
        """What a fix says of how this robot moves, if it touches this robot at all."""
        own, (value, jacobians, R, R_shared) = self._own, trial.innovation.residual
        if own.motion not in jacobians:
            return None
        witness: Hashable
        T_frame_body, other = own.pose()[0], None
        unlearnt = (0.0, 0.0)
        if isinstance(fix, PoseFix):
            witness = fix.source
        else:
            carrier = fix.neighbour
            unlearnt = self._observer(fix).camera_variances(fix.camera)
            if carrier is not None and carrier.in_team:
                other = self.members[fix.observer or carrier.robot]
                T_frame_body = other.T_odom_body.dot(SE3.inverse(other.pose()[0])).dot(T_frame_body)
            witness = (other, fix.camera, fix.id)  # One that joins anew has a new frame.
        if R_shared is not None:  # A neighbour's published pose moves as it is corrected.
            R = R + R_shared
        H = jacobians[own.motion]
        return Testimony(
            witness,
            own.stamp,
            other is None and R_shared is None,
            T_frame_body,
            value,
            H,
            R,
            *unlearnt,
        )

    def _observer(self, fix: Fix) -> Member:
        return (
            self.members[fix.observer] if isinstance(fix, MarkerFix) and fix.observer else self._own
        )

    def _heading_variance(self, observer: Member, fix: MarkerFix) -> float:
        """Of the observer, or of a teammate that it sees, whichever is less sure of its own."""
        start = self._kalman.estimated[observer.motion].span.start + 2
        variance = self._kalman.joint[start, start]
        if fix.neighbour is not None and fix.neighbour.in_team:
            return float(max(variance, fix.neighbour.covariance[2, 2]))
        return float(variance)

    def _test(self, trial: Trial | None) -> Test:
        if trial is None:
            return Test(math.inf, ())
        return Test(
            trial.innovation.distance / self._gates[len(trial.tangent)], trial.tangent.tolist()
        )
