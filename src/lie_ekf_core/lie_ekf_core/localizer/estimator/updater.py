"""The fixes of one record: which may be fused, and what their fates mean for the robot."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from lie_ekf_core.localizer.estimator.following import Graph
from lie_ekf_core.localizer.estimator.interfaces import Estimator, Outcome, Teamwork
from lie_ekf_core.localizer.estimator.recovery import Recovery
from lie_ekf_core.localizer.estimator.verdicts import FRESH, Verdicts
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.agreement import Agreement
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.integrity.relocalization import Relocalization
from lie_ekf_core.results import Reason, Role
from lie_ekf_core.sources.camera.source import Seen

# An estimate this close (s) behind an image is as good as a later one.
_NEAR_ENOUGH = 0.03


class Updater:
    """Knows from what was fused which role the robot has."""

    def __init__(
        self,
        robot: str,
        inputs: Inputs,
        estimator: Estimator,
        bank: FaultBank | None,
        relocalization: Relocalization,
        graph: Graph,
        team: Teamwork,
        on_reset: Callable[[float, Reason], None],
    ) -> None:
        self.agreement = Agreement(relocalization.resets_allowed)
        self.recovery = Recovery(
            robot, estimator, relocalization, self.agreement.dissent, inputs.bugs, self._moved
        )
        self.verdicts = Verdicts(robot, inputs, self.agreement)
        self._robot, self._inputs, self._estimator, self._bank = robot, inputs, estimator, bank
        self._relocalization, self._graph, self._team, self._on_reset = (
            relocalization,
            graph,
            team,
            on_reset,
        )
        self._roles = dict.fromkeys((Role.LEADER, Role.FOLLOWER_1, Role.FOLLOWER_2), -math.inf)

    def is_urgent(self) -> bool:
        """Whether the pose is unknown, doubted or new: then a fix now beats order among fixes."""
        unsettled_at = max(self._relocalization.doubted_at, self._relocalization.moved_at)
        unproven = not self._relocalization.located or self._relocalization.remembered
        return unproven or self._estimator.stamp - unsettled_at < FRESH

    def role(self, now: float) -> Role:
        """The best kind of thing fused lately."""
        for role, stamp in self._roles.items():
            if now - stamp < FRESH:
                return role
        return Role.NONE

    def hold(self, stamp: float) -> None:
        """It is fixed in the world, which anchors it as a marker would."""
        self._roles[Role.LEADER] = self._graph.anchor_stamp = stamp

    def awaits(self, fix: Fix, teammates_too: bool) -> bool:
        """Whether something better is yet to come from the robot that one of our fixes shows."""
        if (name := fix.sample.robot) is None or name == self._robot:
            return False
        if name in self._team.members:
            return teammates_too
        newest = self._inputs.neighbour(name).newest
        return newest is None or newest.stamp < fix.stamp - _NEAR_ENOUGH

    def take(self, fixes: Sequence[Fix]) -> None:
        """All at once; but while the pose may move, each must wait for the fate of the last."""
        if not (self.is_urgent() or self.recovery.is_adrift(fixes[0].stamp)):
            return self._fuse([fix for fix in fixes if self._prepare(fix)])
        for fix in filter(self._prepare, fixes):
            if self._bears_on_pose(fix) and self.recovery.is_beyond_gate(fix):
                self._conclude(fix, self.recovery.try_by_teammate(fix))
            elif self._bears_on_pose(fix) and self.recovery.is_adrift(fix.stamp):
                self._conclude(fix, self.recovery.find(fix))
            else:
                self._fuse([fix])

    def _fuse(self, fixes: list[Fix]) -> None:
        recovery, moves = self.recovery, self.recovery.moves
        for fix, outcome in zip(fixes, self._estimator.fuse(fixes), strict=True):
            if recovery.moves != moves:  # It was tested against a pose that is void now.
                outcome = outcome._replace(reason=Reason.STARTING, testimony=None)
            elif self._bears_on_pose(fix) and self._is_present(fix):
                outcome = recovery.check(fix, outcome)
            self._conclude(fix, outcome)

    def _bears_on_pose(self, fix: Fix) -> bool:
        of_pose = fix.source.absolute or fix.source._is_partial(fix.sample)
        return of_pose and self._robot in (fix.observer, fix.sample.robot)

    def _is_present(self, fix: Fix) -> bool:
        """Whether no robot of a fix has been dropped over an earlier one."""
        other = fix.sample.robot if fix.observer == self._robot else fix.observer
        return other is None or fix.neighbour is not None or other in self._team.members

    def _prepare(self, fix: Fix) -> bool:
        """Whether it can be tested. If not, one of ours has had its verdict."""
        team, observer, carrier = self._team, fix.observer, fix.sample.robot
        if observer != self._robot:
            # What it sees of a robot beyond the team comes in its published pose.
            if not team.reaches(observer, fix.stamp) or (
                carrier and not team.reaches(carrier, fix.stamp)
            ):
                return False
        elif carrier is None:
            return True
        elif (refusal := self._refusal(fix, carrier)) is not None:
            self.verdicts.give(fix, refusal)
            return False
        if fix.neighbour is None and self._robot in (observer, carrier):
            # In a dispute, the robot that something fixed reached last is right.
            other = str(carrier) if observer == self._robot else observer
            fix.may_reset = (
                team.anchor(other) > self._graph.anchor_stamp or self._relocalization.remembered
            )
        return True

    def _refusal(self, fix: Fix, name: str) -> Reason | None:
        """Why not to test our fix of a robot. If that is no teammate, the fix is given its pose."""
        if name == self._robot:
            return Reason.UNKNOWN_MARKER
        if name in self._team.members:
            return None if self._team.reaches(name, fix.stamp) else Reason.NEIGHBOUR_STALE
        neighbour, graph, time = self._inputs.neighbour(name), self._graph, fix.stamp
        report, newest = neighbour.nearest(time), neighbour.newest
        if report is None or newest is None:
            return Reason.NEIGHBOUR_STALE
        if not (report.usable and newest.usable):
            return Reason.NEIGHBOUR_LOST
        if neighbour.has_reset():
            graph.lapse(name)
            self._relocalization.confirmed = False  # What it confirmed may have been its mistake.
        if self._relocalization.located:
            variance = sum(self._estimator.robot()[1].diagonal()[:6].tolist())
            if (
                objection := graph.objection(name, newest, variance, time)
            ) is Reason.NEIGHBOUR_DOWNSTREAM:
                return objection
            fix.fuse = objection is None
            if fix.fuse and not graph.is_linked(name, time):
                self._estimator.meet()
        fix.neighbour, fix.may_reset = (
            neighbour.pose_at(report, time),
            newest.anchor_stamp >= graph.anchor_stamp,
        )
        return None

    def _conclude(self, fix: Fix, outcome: Outcome) -> None:
        reason, carrier, ours = outcome.reason, fix.sample.robot, fix.observer == self._robot
        role = Role.NONE
        if (
            carrier is None
            and type(fix.sample) is Seen
            and reason is not Reason.STARTING
            and self._is_present(fix)
        ):
            self.agreement.note(fix, reason is not Reason.POSITION_ONLY, self._estimator.state_at)
        if fix.neighbour is not None:
            if reason.used and not fix.fuse:
                reason = Reason.NEIGHBOUR_SPARE
            elif reason.used and (newest := self._inputs.neighbour(str(carrier)).newest):
                self._graph.fused(str(carrier), newest, fix.stamp)
                role = Role.FOLLOWER_2 if newest.role >= Role.FOLLOWER_1 else Role.FOLLOWER_1
        elif carrier is not None or not ours:
            role = self._team.judge(fix, outcome)
        elif reason.used and fix.source.absolute:
            role, self._graph.anchor_stamp = Role.LEADER, max(self._graph.anchor_stamp, fix.stamp)
        if role is not Role.NONE:
            slow = FRESH * fix.source._is_partial(fix.sample)  # Receivers often speak at 1 Hz.
            self._roles[role] = max(self._roles[role], fix.stamp + slow)
        if outcome.testimony is not None and self._bank is not None and fix.fuse:
            self._bank.hear(outcome.testimony)
        if ours:
            self.verdicts.give(fix, reason, outcome, self.recovery.upright)

    def _moved(self, stamp: float, is_reset: bool) -> None:
        self._graph.clear()
        self._team.untie()
        if self._bank is not None:
            self._bank.forget_witnesses()
        if is_reset:
            self._on_reset(stamp, Reason.RESET_MARKERS_AGREE)
