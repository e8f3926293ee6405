"""A fix goes to the estimator if a gate can test it, and to recovery if it fails or none can."""

from __future__ import annotations

import math
from collections.abc import Callable

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Test
from lie_ekf_core.localizer.method import Estimator, Outcome
from lie_ekf_core.localizer.monitors.recovery import PLAUSIBLE, Move, Recovery
from lie_ekf_core.localizer.monitors.votes import Vote, make_vote
from lie_ekf_core.models import state
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix
from lie_ekf_core.results import Reason

# After this long (s) with no fix, and beyond these sigmas (rad, m), the gate would pass a wrong
# marker, so agreement must stand in for it.
_ADRIFT, _UNTESTABLE = 1.0, (0.2, 0.3)
# Beyond this sigma of the heading (rad), no update finds its way by itself.
_NONLINEAR = 0.7
_UNTESTED = Outcome(Reason.STARTING, Test(math.nan, ()))


def wider(P: Array, sigmas: tuple[float, float]) -> bool:
    """Whether any angle or any position is less certain than these."""
    a, b, c, x, y, z = P.diagonal()[:6].tolist()
    return max(a, b, c) > sigmas[0] ** 2 or max(x, y, z) > sigmas[1] ** 2


class Corrector:
    """`on_move` gets the stamp, and whether a pose that had been claimed was reset."""

    def __init__(
        self, estimator: Estimator, recovery: Recovery, on_move: Callable[[float, bool], None]
    ) -> None:
        self.upright = True
        """Whether the last fix agreed with gravity."""
        self._estimator, self._recovery, self._on_move = estimator, recovery, on_move
        self._last_fix = -math.inf

    def correct(self, fix: Fix, fuse: bool = True, may_reset: bool = True) -> Outcome:
        """`may_reset` is whether the fix has a say in recovery, for the pose or against it."""
        self.upright = True
        outcome = (
            self._find(fix, fuse) if self._is_unknown(fix) else self._check(fix, fuse, may_reset)
        )
        if outcome.reason.used and fuse:
            self._last_fix = fix.stamp
        return outcome

    def place(self, T_map_base: Array, covariance: Array, T_body_base: Array) -> None:
        """Take a given heading and position, with their 4x4 covariance. Tilt stays gravity's."""
        T_old = state.body_pose(self._estimator.robot()[0]) @ T_body_base
        yaw = state.heading(T_map_base[:3, :3] @ T_old[:3, :3].T)
        self._move(Move(yaw, T_old[:3, 3], T_map_base[:3, 3], covariance), False)

    def _is_unknown(self, fix: Fix) -> bool:
        recovery = self._recovery
        if not recovery.located:
            return True
        adrift = isinstance(fix, MarkerFix) and fix.stamp - self._last_fix > _ADRIFT
        return adrift and recovery.resets_allowed and wider(self._estimator.robot()[1], _UNTESTABLE)

    def _find(self, fix: Fix, fuse: bool) -> Outcome:
        """The covariance has admitted that the pose is unknown, so finding it is no reset."""
        vote, recovery, estimator = self._vote(fix), self._recovery, self._estimator
        move = None if vote is None else recovery.cast(vote, True)
        if move is None:
            return _UNTESTED
        linear = recovery.located and state.heading_variance(*estimator.robot()) < _NONLINEAR**2
        if linear and estimator.correct(fix, False).test.ratio <= 1:
            recovery.settle()
        else:
            self._move(move, linear)
        return estimator.correct(fix, True)

    def _check(self, fix: Fix, fuse: bool, may_reset: bool) -> Outcome:
        estimator, recovery = self._estimator, self._recovery
        outcome = estimator.correct(fix, fuse)
        if not recovery.resets_allowed:
            return outcome
        passed, vote = outcome.test.ratio <= 1, None
        if isinstance(fix, MarkerFix) and fix.observer is None:
            dissent = recovery.agreement.dissent
            if fix.neighbour is None:
                dissent.note(fix.stamp, fix.camera, fix.id, outcome.test.ratio)
            may_reset &= not dissent.is_outvoted(fix.id)
        if not passed or outcome.reason is Reason.POSITION_ONLY:
            vote = self._vote(fix)
        # A position that fits is no reason to move, unless the orientation refutes the heading.
        if passed and (vote is None or vote.cost[0] < PLAUSIBLE):
            if may_reset:
                recovery.confirm(not isinstance(fix, MarkerFix) or fix.neighbour is None)
        elif vote is not None and may_reset and (move := recovery.cast(vote, False)) is not None:
            self._move(move, True)
            return estimator.correct(fix, True)
        return outcome

    def _vote(self, fix: Fix) -> Vote | None:
        x, P = self._estimator.robot()
        tilt_variance = P[:3, :3].trace() - state.heading_variance(x, P)
        vote = make_vote(fix, self._estimator.sensor_pose(fix), tilt_variance)
        self.upright = vote is not None
        return vote

    def _move(self, move: Move, is_reset: bool) -> None:
        estimator, stamp = self._estimator, self._estimator.stamp
        before = estimator.robot()[0][state.POSITION]
        estimator.relocate(move)
        self._recovery.moved(stamp)
        if is_reset:
            distance = math.dist(before, estimator.robot()[0][state.POSITION])
            self._recovery.note_reset(stamp, move.yaw, distance)
        self._on_move(stamp, is_reset)
