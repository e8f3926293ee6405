"""A fix of our own pose goes to the gate if that can test it, and else to relocalization."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.localizer.estimator.interfaces import Estimator, Outcome
from lie_ekf_core.localizer.frontend.bugs import Bugs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.alignment import Alignment
from lie_ekf_core.localizer.integrity.dissent import Dissent
from lie_ekf_core.localizer.integrity.relocalization import (
    PLAUSIBLE,
    Move,
    PoseHypothesis,
    Relocalization,
)
from lie_ekf_core.models import state
from lie_ekf_core.results import Reason
from lie_ekf_core.sources.camera.source import Seen
from lie_ekf_core.sources.source import Source

# After this long (s) with no fix, and beyond these sigmas (rad, m), the gate would pass a wrong
# marker, so agreement must stand in for it.
_ADRIFT, _UNTESTABLE = 1.0, (0.2, 0.3)
# Beyond this sigma of the heading (rad), no update finds its way by itself.
_NONLINEAR = 0.7
# Nor does it from this far (m), which is about a marker's distance.
_NONLINEAR_SHIFT = 1.0
# A pose that nothing has confirmed gives way to clues after this long (s).
_UNCONFIRMED = 1.0
# A teammate confirms a saved pose within so few sigmas, since being overruled costs little.
_AGREEING = 2.0
_UNTESTED = Outcome(Reason.STARTING, math.nan)


def wider(P: Array, sigmas: tuple[float, float]) -> bool:
    """Whether any angle or the position along the floor is less certain than these."""
    a, b, c, x, y, *_ = P.diagonal().tolist()
    return max(a, b, c) > sigmas[0] ** 2 or max(x, y) > sigmas[1] ** 2


def _is_expected(move: Move, x: Array, P: Array) -> bool:
    """Whether the covariance allows for a shift that is too long for the gate's linearization."""
    shift = (move.goal - move.point) @ state.rotation(x)
    distance = shift @ np.linalg.solve(P[3:6, 3:6], shift)
    return bool(math.hypot(*shift) > _NONLINEAR_SHIFT and distance < gate(0.999, 3))


def _places(source: Source) -> bool:
    """Whether it can say where a robot is. One that can't, like a compass, can't vouch for that."""
    return type(source).hypothesis is not Source.hypothesis


class Recovery:
    """`on_move` gets the stamp, and whether a pose that had been claimed was reset."""

    def __init__(
        self,
        robot: str,
        estimator: Estimator,
        relocalization: Relocalization,
        dissent: Dissent,
        bugs: Bugs,
        on_move: Callable[[float, bool], None],
    ) -> None:
        self.upright = True
        """Whether the last fix agreed with gravity."""
        self.moves, self.alignment, self._bugs = 0, Alignment(), bugs
        self._robot, self._estimator, self._relocalization = robot, estimator, relocalization
        self._dissent, self._on_move, self._last_fix = dissent, on_move, -math.inf
        self._agreed_since = math.inf

    def is_adrift(self, stamp: float) -> bool:
        """Whether the pose is unknown, or too unsure for the gate to tell targets apart."""
        if not self._relocalization.located:
            return True
        unaided = stamp - self._last_fix > _ADRIFT and self._relocalization.resets_allowed
        return unaided and wider(self._estimator.robot()[1], _UNTESTABLE)

    def find(self, fix: Fix) -> Outcome:
        """While adrift. The covariance has admitted to that, so finding the pose is no reset."""
        estimator, relocalization = self._estimator, self._relocalization
        if fix.source._is_partial(fix.sample):
            return self._align(
                fix, estimator.fuse([fix])[0] if relocalization.located else _UNTESTED
            )
        mistakable = fix.sample.target is not None and _places(fix.source)
        if relocalization.located and not mistakable:
            return self.check(fix, estimator.fuse([fix])[0])
        hypothesis = self._hypothesis(fix)
        if hypothesis is None or (move := relocalization.add(hypothesis, True)) is None:
            return _UNTESTED
        linear = (
            relocalization.located and state.heading_variance(*estimator.robot()) < _NONLINEAR**2
        )
        if linear and estimator.fuse([replace(fix, fuse=False)])[0].ratio <= 1:
            relocalization.settle()
        else:
            self.move(move, linear and not _is_expected(move, *estimator.robot()))
        return self._force(fix)

    def is_beyond_gate(self, fix: Fix) -> bool:
        """Whether it is a sighting between a teammate and a saved pose.

        A teammate joins with so wide a covariance that the gate would pass a wrong pose of ours.
        """
        by_teammate = fix.sample.robot is not None and fix.neighbour is None
        whole = _places(fix.source) and not fix.source._is_partial(fix.sample)
        return self._relocalization.remembered and by_teammate and whole

    def try_by_teammate(self, fix: Fix) -> Outcome:
        """Take the teammate's pose as it stands: it confirms ours, or gives another."""
        if (hypothesis := self._hypothesis(fix)) is None:
            return _UNTESTED
        miss = math.dist(hypothesis.seen, hypothesis.actual) / hypothesis.sigma
        if miss < _AGREEING and hypothesis.cost[0] < PLAUSIBLE:
            self._relocalization.confirm(False)
        elif (move := self._relocalization.add(hypothesis, True)) is not None:
            self.move(move, True)
        else:
            return _UNTESTED
        return self._force(fix)

    def check(self, fix: Fix, outcome: Outcome) -> Outcome:
        """Take what the gate made of a fix; gives what has become of it in the end."""
        relocalization, seen, may_reset = self._relocalization, fix.sample, fix.may_reset
        self.upright = True
        if fix.source._is_partial(seen):
            return self._align(fix, outcome)
        if not _places(fix.source):
            return outcome
        if outcome.reason.used and fix.fuse:
            self._last_fix = fix.stamp
        if not relocalization.resets_allowed or outcome.reason is Reason.BUG:
            return outcome
        if type(seen) is Seen and fix.observer == self._robot:
            if seen.robot is None:
                self._dissent.note(
                    seen.stamp, fix.source.settings.topic, seen.target or 0, outcome.ratio
                )
            may_reset = may_reset and not self._dissent.is_outvoted(seen.target or 0)
        passed, hypothesis = outcome.ratio <= 1, None
        if not passed or outcome.reason is Reason.POSITION_ONLY:
            hypothesis = self._hypothesis(fix)
        # A position that fits is no reason to move, unless the orientation refutes the heading.
        if passed and (hypothesis is None or hypothesis.cost[0] < PLAUSIBLE):
            if may_reset:
                relocalization.confirm(seen.robot is None)
                if seen.robot is None:
                    self.alignment.clear()
        elif (
            hypothesis is not None
            and may_reset
            and (move := relocalization.add(hypothesis, relocalization.remembered))
        ):
            self.move(move, True)
            return self._force(fix)
        return outcome

    def move(self, move: Move, is_reset: bool) -> None:
        """Take another heading and position."""
        estimator, stamp = self._estimator, self._estimator.stamp
        before = estimator.robot()[0][state.POSITION]
        estimator.relocate(move, self._relocalization.confirmed)
        self.moves += 1
        self._relocalization.moved(stamp)
        self._dissent.moved()
        self.alignment.clear()
        if is_reset:
            distance = math.dist(before, estimator.robot()[0][state.POSITION])
            self._relocalization.note_reset(stamp, move.yaw, distance)
        self._on_move(stamp, is_reset)

    def _align(self, fix: Fix, outcome: Outcome) -> Outcome:
        """A fix of a part of the pose. It can't vouch for a marker's id, nor outvote a marker."""
        relocalization, alignment, source = self._relocalization, self.alignment, fix.source
        if located := relocalization.located:
            if (
                not (relocalization.resets_allowed and fix.may_reset)
                or outcome.reason is Reason.BUG
            ):
                return outcome
            failed = not outcome.ratio <= 1
            disputed = alignment.is_disputed(source.kind, failed, fix.stamp)
            if relocalization.remembered:
                self._try_remembered(fix, disputed)
            else:
                relocalization.confirmed |= source.absolute and not failed
            if not disputed:
                return outcome
        clue, T_map_odom = (
            source._clue(fix.sample, self._estimator.state_at(fix)),
            self._estimator.T_map_odom(),
        )
        if fix.observer != self._robot and clue.point is not None:  # The far end is ours.
            clue = clue._replace(seen=clue.point, point=clue.seen)
        alignment.add((fix.observer, source._name, fix.sample.target), fix.stamp, clue, T_map_odom)
        if not relocalization.located or relocalization.remembered:
            move = alignment.first_pose(fix.stamp, T_map_odom)
        elif outcome.ratio <= 1:  # A fix that agrees with the pose is no reason to leave it.
            return outcome
        else:
            patience = clue.patience if source.absolute else math.inf
            if source.absolute and not relocalization.confirmed:
                patience = min(patience, _UNCONFIRMED)
            move = alignment.other_pose(source.kind, fix.stamp, patience, T_map_odom)
        if move is None:
            return outcome
        self.move(move, located)
        fix.fuse = True
        return self._estimator.fuse([fix])[0]

    def _try_remembered(self, fix: Fix, disputed: bool) -> None:
        """One range may fit a wrong pose, so a saved one is confirmed only once all have spoken.

        If it is refuted and the clues give no other yet, the robot has none, as at a fresh start.
        """
        relocalization = self._relocalization
        if disputed:
            self._agreed_since = math.inf
            if fix.source.absolute and self.alignment.keeps_disputing(fix.source.kind):
                relocalization.located = relocalization.remembered = False
        elif fix.source.absolute:
            self._agreed_since = min(self._agreed_since, fix.stamp)
            if fix.stamp - self._agreed_since >= _UNCONFIRMED:
                relocalization.confirm(fix.sample.robot is None)

    def _force(self, fix: Fix) -> Outcome:
        """A fix that has just given the pose is fused, whatever stood against that before."""
        fix.fuse, self._last_fix = True, fix.stamp
        return self._estimator.fuse([fix])[0]

    def _hypothesis(self, fix: Fix) -> PoseHypothesis | None:
        self.upright = True
        believed, ours = self._estimator.state_at(fix), fix.observer == self._robot
        yaw_variance = 0.0 if fix.neighbour is None else fix.neighbour.covariance[2, 2]
        try:
            if (given := fix.source.hypothesis(fix.sample, believed)) is None:
                return None
            hypothesis = PoseHypothesis.of(fix, given, ours, yaw_variance)
        except Exception as error:
            self._bugs.note_in(fix.source, error)
            return None
        self.upright = hypothesis is not None
        return hypothesis
