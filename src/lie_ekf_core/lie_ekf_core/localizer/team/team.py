"""The teammates in a robot's filter: their records and fixes, and what those tell of each."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.localizer.estimator.following import Graph
from lie_ekf_core.localizer.estimator.interfaces import (
    CARRIED_BACK,
    CARRIED_ON,
    QUARANTINE,
    Outcome,
    Teamwork,
)
from lie_ekf_core.localizer.estimator.joint_filter import JointFilter
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.packing import read_pose
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.relocalization import Relocalization
from lie_ekf_core.localizer.team.intersection import compare
from lie_ekf_core.localizer.team.membership import Membership, Memberships
from lie_ekf_core.models.record import RECORDS_A_SECOND, Record
from lie_ekf_core.results import Reason, Role
from lie_ekf_core.sources.checks import Refusal

# The horizon waits for a teammate's records until it trails by this much (s), and then goes on.
_PATIENCE = 0.8
# So often (s) a member's published pose is compared with its block, and may miss the gate so far.
_COMPARING, _DISOWNED = 0.45, 5.0
# So many failures make a dispute, of which a pass or a second takes two back: half a second's.
_DISPUTE, _FORGIVEN = 6, 2.0


class Team(Teamwork):
    """Members may stand at different times: one whose records are late catches up later."""

    members: dict[str, Membership]

    def __init__(
        self,
        robot: str,
        inputs: Inputs,
        estimator: JointFilter,
        graph: Graph,
        relocalization: Relocalization,
    ) -> None:
        self._robot, self._estimator, self._graph, self._relocalization = (
            robot,
            estimator,
            graph,
            relocalization,
        )
        self._memberships = Memberships(robot, inputs, estimator, relocalization)
        self.members, self.roster = self._memberships.current, self._memberships.roster
        self.wanted = self.roster.wanted

    def tied(self) -> tuple[str, ...]:
        return tuple(name for name, each in self.members.items() if each.tie)

    def untie(self) -> None:
        for each in self.members.values():
            each.tie = None

    def contact(self, other: str, stamp: float, by_us: bool) -> None:
        self.roster.note(other, stamp, by_us)

    def is_hurried(self, standing: bool) -> bool:
        # A standing robot's start shows only in hindsight, which is worth a wait unless in doubt.
        standing = standing or any(each.teammate.standing for each in self.members.values())
        return bool(self.members) and not (standing and self._relocalization.confirmed)

    def is_ready(self, end: float, now: float) -> bool:
        for each in self.members.values() if now - end <= _PATIENCE else ():
            # One that has fallen further behind than our patience is not waited for again.
            last = each.teammate.last
            if last and end - _PATIENCE < last.stamp < end + max(
                last.lateness - 1 / RECORDS_A_SECOND, 0
            ):
                return False
        return True

    def review(self, now: float) -> None:
        self._memberships.review(now)
        self.wanted = self.roster.wanted

    def next_end(self) -> float:
        queues = [each.teammate.records for each in self.members.values()]
        return min([queue[0].end for queue in queues if queue], default=math.inf)

    def records(self, end: float) -> dict[str, Record]:
        queues = [(name, each.teammate.records) for name, each in self.members.items()]
        return {name: queue.popleft() for name, queue in queues if queue and queue[0].end <= end}

    def fixes(self, end: float, misfits: Sequence[str]) -> list[Fix]:
        for name in misfits:
            self._memberships.drop(
                name, "its IMU and its wheels contradict each other; check that robot"
            )
        due: list[Fix] = []
        for each in self.members.values():
            waiting, until = each.teammate.fixes, min(end, each.member.body.stamp)
            for _ in range(len(waiting)):
                fix = waiting.popleft()
                fix.stamp = fix.sample.stamp - self._estimator.delay(fix)
                (due if fix.stamp <= until else waiting).append(fix)
        return due

    def end_record(self, names: Sequence[str]) -> None:
        for name in names:
            if (each := self.members.get(name)) is not None:
                stamp = each.member.body.stamp
                if each.teammate.fixed:
                    each.anchor = stamp
                each.member.end_record(stamp - each.teammate.troubled_at < QUARANTINE)
                if stamp - each.compared_at > _COMPARING:
                    self._compare(name, each)

    def reaches(self, name: str, stamp: float) -> bool:
        member = self._estimator.members.get(name)
        return (
            member is not None
            and member.since < stamp
            and -CARRIED_ON < member.body.stamp - stamp < CARRIED_BACK
        )

    def anchor(self, name: str) -> float:
        return self._graph.anchor_stamp if name == self._robot else self.members[name].anchor

    def judge(self, fix: Fix, outcome: Outcome) -> Role:
        observer, carrier, present = fix.observer, fix.sample.robot, self._estimator.members
        if (
            math.isnan(outcome.ratio)
            or outcome.reason is Reason.STARTING
            or observer not in present
        ):
            return Role.NONE
        if carrier is None:
            if outcome.reason.used and fix.source.absolute:
                self.members[observer].anchor = max(self.anchor(observer), fix.stamp)
            return Role.NONE
        if carrier not in present:
            return Role.NONE
        pair = [self.members[name] for name in (observer, carrier) if name != self._robot]
        passed = outcome.ratio <= 1
        if passed and (len(pair) == 1 or pair[0].tie or pair[1].tie):
            for each in pair:
                each.tie = each.tie or fix
        # Between equals, it is the observer that is behind, and never we.
        behind, ahead = observer, carrier
        if (self.anchor(carrier), carrier == self._robot) < (
            self.anchor(observer),
            observer == self._robot,
        ):
            behind, ahead = carrier, observer
        if outcome.reason is Reason.BLOCKED:  # A wall between two robots is the fault of neither.
            return Role.NONE
        if self._is_disputed(observer, carrier, fix.stamp, passed) and behind != self._robot:
            self._memberships.drop(behind, _disagreement(fix))
        elif passed and self.anchor(behind) < (anchor := self.anchor(ahead)):
            if behind != self._robot:
                self.members[behind].anchor = anchor
                return Role.NONE
            self._graph.anchor_stamp, last = anchor, self.members[ahead].teammate.last
            return Role.FOLLOWER_2 if last and last.role >= Role.FOLLOWER_1 else Role.FOLLOWER_1
        return Role.NONE

    def _is_disputed(self, observer: str, carrier: str, stamp: float, passed: bool) -> bool:
        disputes = self._memberships.disputes
        if not passed and (observer, carrier) not in disputes:
            disputes[observer, carrier] = FailureCounter(_DISPUTE, 0.0, _FORGIVEN, _FORGIVEN)
        return (observer, carrier) in disputes and disputes[observer, carrier].note(
            not passed, stamp
        )

    def _is_at_edge(self, each: Membership) -> bool:
        """Whether a member can learn of the world in a way that its records don't bring us."""
        last, sources = each.teammate.last, each.teammate.sources
        outsiders = last is not None and not self._estimator.members.keys() >= set(last.contacts)
        return outsiders or any(s.absolute and s.settings.enabled and not s.shared for s in sources)

    def _compare(self, name: str, each: Membership) -> None:
        """What a member knows from beyond the team shows in an anchor that is newer than ours."""
        posed, stamp = each.teammate.posed, each.member.body.stamp
        while posed and posed[0].stamp < stamp - CARRIED_ON:
            posed.popleft()
        if not posed or posed[0].stamp > stamp + CARRIED_ON:
            return
        message, each.compared_at = posed.popleft(), stamp
        anchor = min(message.anchor_stamp, message.stamp)
        try:
            at, T_map_body, covariance = read_pose(message)
        except Refusal as refusal:
            return self._memberships.drop(name, str(refusal))
        if not abs(at - stamp) < CARRIED_BACK:
            return
        news = each.tie is not None and (anchor > each.anchor or not each.heard)
        rivals: tuple[str, ...] = ()
        if news and not each.heard:
            # Our block of a newcomer is wide, so beating that alone shows no knowledge of its own.
            rivals = (self._robot, *self.tied())
        elif news and self._is_at_edge(each):
            rivals = (name,)
        ratio = compare(self._estimator, name, at, T_map_body, covariance, rivals)
        if not ratio <= _DISOWNED:
            cause = "its records don't lead to the pose that it publishes"
            if each.tie and not each.heard:  # A newcomer is so unsure that a sighting moves it.
                cause += f", or {_disagreement(each.tie)}"
            self._memberships.drop(name, cause)
        elif ratio <= 1 and news:
            each.anchor, each.heard = max(each.anchor, anchor), True


def _disagreement(fix: Fix) -> str:
    target = fix.source._target_name(fix.sample)
    what, sensor = target.partition(" ")[0], "camera" if fix.source.kind == "camera" else "sensor"
    return (
        f"{fix.observer} keeps seeing {target} elsewhere than the poses put it. "
        f"One robot has been moved; or check that {what}'s place on {fix.sample.robot}, the "
        f"{sensor}'s mount and the clocks"
    )
