"""Who is in a robot's filter: teammates are admitted when they can be, and dropped when unfit."""

from __future__ import annotations

import math
from dataclasses import dataclass

from lie_ekf_core.localizer.fusion.estimator import BlockEstimator
from lie_ekf_core.localizer.inputs.checks import Refusal
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.teammate import Teammate, read_state
from lie_ekf_core.localizer.method import CARRIED
from lie_ekf_core.localizer.monitors.recovery import Recovery
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.team.disputes import Disputes
from lie_ekf_core.localizer.team.joint import enter
from lie_ekf_core.localizer.team.roster import SILENT, Roster
from lie_ekf_core.models.pseudo_pose import MarkerFix
from lie_ekf_core.results import Level, Reason

# One that was dropped for a fault may join again with a state from this long (s) after.
_EXILE = 1.0
_RESET = "it has reset its pose or restarted, or some of its records were lost"
_UNSURE = "it is not sure of its own pose"


@dataclass
class Seat:
    """`anchor` is when a fixed marker or a pose source last reached the member, in our filter."""

    teammate: Teammate
    generation: int
    anchor: float
    compared_at: float = -math.inf
    tie: MarkerFix | None = None
    """The sighting that linked it to us, directly or through others."""
    heard: bool = False
    """Whether its own pose has been taken in since."""


class Seats:
    """Fills the places that the roster gives."""

    def __init__(
        self, robot: str, inputs: Inputs, estimator: BlockEstimator, recovery: Recovery
    ) -> None:
        self.taken: dict[str, Seat] = {}
        self.roster = Roster(inputs.fleet, robot, inputs.teammates)
        self.disputes = Disputes()
        self._inputs, self._estimator, self._recovery = inputs, estimator, recovery
        self._exiled: dict[str, float] = {}
        self._chosen_at = -math.inf
        for teammate in inputs.teammates.values():
            teammate.in_team = False

    def review(self, now: float) -> None:
        """Once a record."""
        if now - self._chosen_at > 1.5 / RECORDS_A_SECOND:
            self.roster.update(now, self.taken)
            self._chosen_at = now
        for name, seat in list(self.taken.items()):
            if (cause := self._unfit(seat, now)) is not None:
                if cause in (_RESET, _UNSURE):
                    self._recovery.confirmed = False  # It may have confirmed its own mistake.
                self.drop(name, cause)
        for name in self.roster.chosen:
            # Without a pose, a robot in view is followed sooner by its published one.
            if name not in self.taken and (self._recovery.located or not self.roster.sees(name)):
                self._admit(self._inputs.teammates[name])

    def _unfit(self, seat: Seat, now: float) -> str | None:
        """Why a member must go; an empty cause is no fault."""
        teammate, last = seat.teammate, seat.teammate.last
        if last is None or teammate.generation != seat.generation:
            return _RESET
        if now - last.stamp > SILENT:
            return "no usable record is arriving; check its node, its clock and the network"
        if not teammate.usable:
            return _UNSURE
        if self._estimator.members[teammate.name].stamp < teammate.steps.oldest:
            return "its records are too far behind"
        return None if teammate.name in self.roster.chosen else ""

    def _admit(self, teammate: Teammate) -> None:
        name, offered, steps = teammate.name, teammate.offered, teammate.steps
        if offered is None or not teammate.usable:
            return
        stamp = offered.state_stamp
        earliest = self._exiled.get(name, -math.inf) + _EXILE
        if not max(earliest, steps.oldest) <= stamp <= steps.newest:
            return
        teammate.offered = None
        try:
            x, P = read_state(offered)
            if not self._estimator.fits(teammate.robot, x):
                message = "its state doesn't fit the fleet file; give every robot the same file"
                raise Refusal(Reason.MALFORMED, message)
        except Refusal as refusal:
            teammate.source.refuse(stamp, refusal.reason, str(refusal))
            return
        enter(self._estimator, teammate.robot, stamp, x, P, teammate.lever)
        steps.take(stamp, True)
        later = [item for item in teammate.sightings if item.stamp > stamp + CARRIED]
        teammate.sightings.clear()
        teammate.sightings += later
        self.taken[name] = Seat(teammate, teammate.generation, min(offered.anchor_stamp, stamp))
        teammate.in_team = True
        if name in self._inputs.wanted and self._inputs.neighbour(name).has_reset():
            self._recovery.confirmed = False

    def drop(self, name: str, cause: str) -> None:
        """Marginalise a member. With a cause, it is named in a problem."""
        teammate = self.taken.pop(name).teammate
        teammate.in_team = False
        self._estimator.dismiss(name)
        self.disputes.forget(name)
        teammate.source.tally(Reason.TEAMMATE_DROPPED if cause else Reason.NEIGHBOUR_SPARE)
        if cause:
            if cause not in (_RESET, _UNSURE):
                self._exiled[name] = self._estimator.stamp
            teammate.source.report(
                Level.WARN, Reason.TEAMMATE_DROPPED, f"{name} is out of the team: {cause}"
            )
