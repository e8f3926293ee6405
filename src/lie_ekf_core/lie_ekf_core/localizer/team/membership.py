"""Who is in a robot's filter: teammates are admitted when they can be, and dropped when unfit."""

from __future__ import annotations

import math
from dataclasses import dataclass

from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.localizer.estimator.joint_filter import JointFilter
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.packing import read_state
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.frontend.teammate import Teammate
from lie_ekf_core.localizer.integrity.relocalization import Relocalization
from lie_ekf_core.localizer.team.intersection import intersect_newcomer
from lie_ekf_core.localizer.team.roster import SILENT, Roster
from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.checks import Refusal

# One that was dropped for a fault may join again with a state from this long (s) after.
_EXILE = 1.0
# A state may hold fixes that are stamped up to this long (s) after it.
_FUSED_AHEAD = 0.15
# After so long (s) unheard, a robot's next records may not follow on from those that we have.
_UNHEARD = 0.25
_RESET = "it has reset its pose or restarted, or some of its records were lost"
_UNSURE = "it is not sure of its own pose"
_OTHER_FILE = "its state doesn't fit the fleet file; give every robot the same file"


@dataclass
class Membership:
    """`anchor` is when something fixed in the world last reached the member, in our filter."""

    teammate: Teammate
    member: Member
    generation: int
    anchor: float
    heard: bool
    """Whether what it knew before it joined has been taken in."""
    compared_at: float = -math.inf
    tie: Fix | None = None
    """The sighting that linked it to us, directly or through others."""


class Memberships:
    """Fills the places that the roster gives."""

    def __init__(
        self, robot: str, inputs: Inputs, estimator: JointFilter, relocalization: Relocalization
    ) -> None:
        self.current: dict[str, Membership] = {}
        self.roster = Roster(inputs.fleet, robot, inputs.teammates)
        self.disputes: dict[tuple[str, str], FailureCounter] = {}
        """Of an observer's fixes of another robot."""
        self._inputs, self._estimator, self._relocalization = inputs, estimator, relocalization
        self._exiled: dict[str, float] = {}
        self._met: set[str] = set()
        self._chosen_at = -math.inf
        for teammate in inputs.teammates.values():
            teammate.in_team = False

    def review(self, now: float) -> None:
        """Once a record."""
        if now - self._chosen_at > 1.5 / RECORDS_A_SECOND:
            self.roster.update(now, self.current)
            self._chosen_at = now
        for name, each in list(self.current.items()):
            if (cause := self._unfit(each, now)) is not None:
                if cause in (_RESET, _UNSURE):
                    self._relocalization.confirmed = False  # It may have confirmed its own mistake.
                self.drop(name, cause)
        for name in self.roster.chosen:
            # Without a pose, a robot in view is followed sooner by its published one.
            if name not in self.current and (
                self.roster.holds_fleet
                or self._relocalization.located
                or not self.roster.sees(name)
            ):
                self._admit(self._inputs.teammates[name])

    def drop(self, name: str, cause: str) -> None:
        """Marginalise a member. With a cause, it is named in a problem."""
        teammate = self.current.pop(name).teammate
        teammate.in_team = False
        self._estimator.dismiss(name)
        self.disputes = {pair: each for pair, each in self.disputes.items() if name not in pair}
        teammate.log.tally(Reason.TEAMMATE_DROPPED if cause else Reason.NEIGHBOUR_SPARE)
        if cause:
            if cause not in (_RESET, _UNSURE):
                self._exiled[name] = self._estimator.stamp
            teammate.log.report(
                Level.WARN, Reason.TEAMMATE_DROPPED, f"{name} is out of the team: {cause}"
            )

    def _unfit(self, each: Membership, now: float) -> str | None:
        """Why a member must go; an empty cause is no fault."""
        teammate, last = each.teammate, each.teammate.last
        if last is None or teammate.generation != each.generation:
            return _RESET
        if now - last.stamp > SILENT:
            return "no usable record is arriving; check its node, its clock and the network"
        if not teammate.usable:
            return _UNSURE
        if teammate.records and teammate.records[0].start > each.member.body.stamp + 1e-3:
            return "its records are too far behind"
        return None if teammate.name in self.roster.chosen else ""

    def _admit(self, teammate: Teammate) -> None:
        name, offered, records = teammate.name, teammate.offered, teammate.records
        if offered is None or not teammate.usable or not records:
            return
        if self._inputs.now - teammate.log.last_heard > _UNHEARD:
            return
        stamp, earliest = offered.state_stamp, self._exiled.get(name, -math.inf) + _EXILE
        if not max(earliest, records[0].start - 1e-3) <= stamp <= records[-1].end + 1e-3:
            return
        teammate.offered = None
        try:
            x, P = read_state(offered)
            member = self._estimator.admit(
                teammate.robot, teammate.sources, stamp, x, P, teammate.base
            )
            if member is None:
                raise Refusal(Reason.MALFORMED, _OTHER_FILE)
        except Refusal as refusal:
            return teammate.log.refuse(stamp, refusal.reason, str(refusal))
        # Its state holds nothing but its own start and motion, so nobody can know any of it.
        independent = not (offered.anchor_stamp or offered.contacts or name in self._met)
        if not independent:
            intersect_newcomer(self._estimator, member)
            member.since += _FUSED_AHEAD
        while records and records[0].end <= stamp + 1e-3:
            records.popleft()
        anchor, teammate.in_team = min(offered.anchor_stamp, stamp), True
        self.current[name] = Membership(teammate, member, teammate.generation, anchor, independent)
        self._met.add(name)
        if name in self._inputs.wanted and self._inputs.neighbour(name).has_reset():
            self._relocalization.confirmed = False
