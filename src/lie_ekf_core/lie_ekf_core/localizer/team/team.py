"""The teammates in a robot's filter: how they move, and what their sightings and poses tell it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Marker
from lie_ekf_core.localizer.fusion.estimator import BlockEstimator
from lie_ekf_core.localizer.fusion.graph import Graph
from lie_ekf_core.localizer.inputs.checks import Refusal
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.teammate import Reported, read_pose
from lie_ekf_core.localizer.method import CARRIED, QUARANTINE, Alone, Outcome
from lie_ekf_core.localizer.monitors.recovery import Recovery
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.localizer.team.joint import compare
from lie_ekf_core.localizer.team.seats import Seat, Seats
from lie_ekf_core.models.inertial import STILL
from lie_ekf_core.models.pseudo_pose import MarkerFix, NeighbourPose, PoseFix
from lie_ekf_core.results import Reason, Role

# The horizon waits for a teammate's records until it trails by this much (s), and then goes on.
_PATIENCE = 0.8
# A step with a larger squared Mahalanobis distance would have failed its sender's own gate.
_MISFIT = 100.0
# So often (s) a member's published pose is compared with its block, and may miss the gate so far.
_COMPARING, _DISOWNED = 0.45, 5.0
# A member is carried by its twist to a sighting that is this near (s) in time.
_NEAR = 0.06
_IDENTITY, _NO_JITTER = np.eye(4), (0.0,) * 6


class Team(Alone):
    """Members may stand at different times: one whose records are late catches up later."""

    def __init__(
        self,
        robot: str,
        inputs: Inputs,
        estimator: BlockEstimator,
        steps: Steps,
        graph: Graph,
        recovery: Recovery,
        lever: Array,
    ) -> None:
        self._robot, self._estimator, self._recovery = robot, estimator, recovery
        self._steps, self._graph, self._lever = steps, graph, lever
        self._seating = Seats(robot, inputs, estimator, recovery)
        self._seats, self.roster = self._seating.taken, self._seating.roster
        self._on_bodies: dict[int, tuple[Array, Marker]] = {}

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(self._seats)

    @property
    def wanted(self) -> frozenset[str]:
        return self.roster.wanted

    @property
    def tied(self) -> tuple[str, ...]:
        return tuple(name for name, seat in self._seats.items() if seat.tie)

    @property
    def hurried(self) -> bool:
        kinds = [seat.teammate.steps.motion.kind for seat in self._seats.values()]
        # A standing robot's start shows only in hindsight, which is worth a wait unless in doubt.
        calm = self._recovery.confirmed and STILL in (*kinds, self._steps.motion.kind)
        return bool(kinds) and not calm

    def untie(self) -> None:
        for seat in self._seats.values():
            seat.tie = None

    def contact(self, other: str, stamp: float, by_us: bool) -> None:
        self.roster.note(other, stamp, by_us)

    def ready(self, end: float) -> bool:
        if self._steps.newest - end > _PATIENCE:
            return True
        for seat in self._seats.values():
            last = seat.teammate.last
            # One that has fallen further behind than our patience is not waited for again.
            if (
                last is not None
                and end - _PATIENCE < last.stamp < end + last.lateness - 1 / RECORDS_A_SECOND
            ):
                return False
        return True

    def begin_record(self, end: float) -> list[tuple[float, Reported]]:
        self._seating.review(self._steps.newest)
        due = []
        for name, seat in self._seats.items():
            member, waiting = self._estimator.members[name], seat.teammate.sightings
            until = min(end, seat.teammate.steps.newest)
            timed = [(item.stamp - member.delay(item.camera), item) for item in waiting]
            waiting.clear()
            waiting += (item for time, item in timed if time > until)
            due += [pair for pair in timed if member.stamp - CARRIED < pair[0] <= until]
        return due

    def end_record(self, end: float) -> None:
        for name, seat in list(self._seats.items()):
            if self._advance(name, end, False):
                member = self._estimator.members[name]
                member.end_record(member.stamp - seat.teammate.troubled_at < QUARANTINE)
                if member.stamp - seat.compared_at > _COMPARING:
                    self._compare(name, seat)

    def carrier(
        self, marker: Marker, number: int, time: float
    ) -> tuple[Marker, NeighbourPose] | None:
        name = str(marker.robot)
        if not self._reach(name, time):
            return None
        lever = self._lever if name == self._robot else self._seats[name].teammate.lever
        if number not in self._on_bodies or self._on_bodies[number][0] is not lever:
            T_body_marker = marker.T_parent_marker.copy()
            T_body_marker[:3, 3] += lever
            self._on_bodies[number] = (lever, replace(marker, T_parent_marker=T_body_marker))
        member = self._estimator.members[name]
        T_map_body, covariance = member.pose()
        pose = NeighbourPose(
            name, member.stamp, T_map_body, member.twist(True), covariance, _NO_JITTER, True
        )
        return self._on_bodies[number][1], pose

    def fix(self, item: Reported, time: float) -> MarkerFix | None:
        carrier = item.marker.robot
        if carrier is not None and carrier not in self._estimator.members:
            return None  # What it tells comes in the observer's published pose.
        if not self._reach(item.observer, time):
            return None
        if carrier is None:
            return item
        found = self.carrier(item.marker, item.id, time)
        return None if found is None else replace(item, marker=found[0], neighbour=found[1])

    def anchor(self, name: str) -> float:
        return self._graph.anchor_stamp if name == self._robot else self._seats[name].anchor

    def judge(self, fix: MarkerFix, outcome: Outcome) -> Role:
        observer = fix.observer or self._robot
        if outcome.reason is Reason.STARTING:
            return Role.NONE
        if fix.neighbour is None:
            if outcome.reason.used:
                self._seats[observer].anchor = max(self.anchor(observer), fix.stamp)
            return Role.NONE
        carrier, passed = fix.neighbour.robot, outcome.test.ratio <= 1
        seats = [self._seats[name] for name in (observer, carrier) if name != self._robot]
        if passed and (len(seats) == 1 or seats[0].tie or seats[1].tie):
            for seat in seats:
                seat.tie = seat.tie or fix
        # Between equals, it is the observer that is behind, and never we.
        behind, ahead = sorted(
            (observer, carrier), key=lambda n: (self.anchor(n), n == self._robot)
        )
        if (
            self._seating.disputes.note(observer, carrier, fix.stamp, passed)
            and behind != self._robot
        ):
            self._seating.drop(behind, self._disagreement(fix))
        elif passed and self.anchor(behind) < self.anchor(ahead):
            if behind != self._robot:
                self._seats[behind].anchor = self.anchor(ahead)
                return Role.NONE
            self._graph.anchor_stamp = self.anchor(ahead)
            last = self._seats[ahead].teammate.last
            return Role.FOLLOWER_2 if last and last.role >= Role.FOLLOWER_1 else Role.FOLLOWER_1
        return Role.NONE

    def _disagreement(self, fix: MarkerFix) -> str:
        return (
            f"{fix.observer or self._robot} keeps seeing marker {fix.id} elsewhere than the poses "
            f"put it. One robot has been moved; or check that marker's place on "
            f"{fix.marker.robot}, the camera's mount and the clocks"
        )

    def _reach(self, name: str, time: float) -> bool:
        """Advance a member to a sighting's time; whether it is now near enough to that."""
        if name == self._robot:
            self._estimator.advance(self._steps.take(time, True), self._steps.around(time))
        elif name not in self._seats or not self._advance(name, time, True):
            return False
        return abs(self._estimator.members[name].stamp - time) < _NEAR

    def _advance(self, name: str, until: float, exactly: bool) -> bool:
        seat, member = self._seats[name], self._estimator.members[name]
        steps = seat.teammate.steps
        if until <= member.stamp or seat.generation != seat.teammate.generation:
            return True
        if member.advance(steps.take(until, exactly), steps.around(until), _MISFIT):
            return True
        self._seating.drop(name, "its IMU and its wheels contradict each other; check that robot")
        return False

    def _at_edge(self, seat: Seat) -> bool:
        """Whether a member can learn of the world in a way that its records don't bring us."""
        robot, last = seat.teammate.robot, seat.teammate.last
        outsiders = last is not None and not self._estimator.members.keys() >= set(last.contacts)
        return outsiders or any(source.enabled for source in robot.pose_sources)

    def _compare(self, name: str, seat: Seat) -> None:
        """What a member knows from beyond the team shows in an anchor that is newer than ours."""
        posed, stamp = seat.teammate.posed, self._estimator.members[name].stamp
        while posed and posed[0].stamp < stamp - _NEAR:
            posed.popleft()
        if not posed or posed[0].stamp > stamp + _NEAR:
            return
        message, seat.compared_at = posed.popleft(), stamp
        anchor = min(message.anchor_stamp, message.stamp)
        try:
            at, T_map_body, covariance = read_pose(message)
        except Refusal as refusal:
            return self._seating.drop(name, str(refusal))
        if not abs(at - stamp) < CARRIED:
            return
        news = seat.tie is not None and (anchor > seat.anchor or not seat.heard)
        fix = PoseFix(at, _IDENTITY, T_map_body, covariance)
        rivals: tuple[str, ...] = ()
        if news and not seat.heard:
            # Our block of a newcomer is wide, so beating that alone shows no knowledge of its own.
            rivals = (self._robot, *self.tied)
        elif news and self._at_edge(seat):
            rivals = (name,)
        ratio = compare(self._estimator, name, fix, rivals)
        if ratio > _DISOWNED:
            cause = "its records don't lead to the pose that it publishes"
            if seat.tie and not seat.heard:  # A newcomer is so unsure that a sighting moves it.
                cause += f", or {self._disagreement(seat.tie)}"
            self._seating.drop(name, cause)
        elif ratio <= 1 and news:
            seat.anchor, seat.heard = max(seat.anchor, anchor), True
