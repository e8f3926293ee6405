"""Who should be in a robot's team: those it sees or is seen by, then theirs, while room lasts."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.localizer.frontend.packing import MAX_CONTACTS
from lie_ekf_core.localizer.frontend.teammate import Teammate
from lie_ekf_core.results import Role

# Two sightings within this time (s) make a contact, since one may be a wrong id; it lasts so long.
_TWICE, _CONTACT_LIFE = 3.0, 30.0
# Unheard for this long (s), a robot takes up no room.
SILENT = 2.0
_RANKS = {Role.LEADER: 0, Role.FOLLOWER_1: 1, Role.FOLLOWER_2: 2}


class Roster:
    """Teams need not agree with each other. One that `holds_fleet` waits for no sighting."""

    def __init__(self, fleet: Fleet, robot: str, teammates: Mapping[str, Teammate]) -> None:
        self.chosen: list[str] = []
        """Those that are heard and have room, nearest first."""
        others = [n for n, each in fleet.robots.items() if n != robot and not each.pose_topic]
        self.holds_fleet = len(others) < fleet.team_size
        self.wanted = frozenset(others if self.holds_fleet else ())
        """These, and a few more that have yet to be heard: they may run another release."""
        self._fleet, self._robot, self._teammates = fleet, robot, teammates
        self._sighted: dict[str, float] = {}
        self._contacts: dict[str, float] = {}
        self._ahead: set[str] = set()

    def note(self, other: str, stamp: float, by_us: bool) -> None:
        """Take one sighting of another robot by us, or of us by it."""
        if 0 < abs(stamp - self._sighted.get(other, -math.inf)) < _TWICE:
            self._contacts[other] = stamp
            if by_us:
                self._ahead.add(other)
        self._sighted[other] = stamp

    def contacts(self, now: float) -> list[str]:
        """The newest first."""
        self._contacts = {n: at for n, at in self._contacts.items() if now - at < _CONTACT_LIFE}
        self._ahead &= self._contacts.keys()
        return sorted(self._contacts, key=self._contacts.__getitem__, reverse=True)[:MAX_CONTACTS]

    def sees(self, other: str) -> bool:
        """Whether this contact is one that we see."""
        return other in self._ahead

    def update(self, now: float, members: Collection[str]) -> None:
        """Choose again. A member that is no contact any more stays until its room is needed."""
        if self.holds_fleet:
            self.chosen = sorted(name for name in self.wanted if self._is_heard(name, now))
            return
        room, robots = self._fleet.team_size - 1, self._fleet.robots
        chosen: list[str] = []
        wanted: list[str] = []
        met, ring, rest = {self._robot}, self.contacts(now), list(members)
        while (ring or rest) and len(chosen) < room and len(wanted) < 2 * room:
            ring, rest = (ring, rest) if ring else (rest, [])
            ring = [
                n
                for n in dict.fromkeys(ring)
                if n not in met and n in robots and not robots[n].pose_topic
            ]
            met.update(ring)
            beyond: list[str] = []
            for name in sorted(ring, key=lambda name: self._preference(name, members)):
                if len(chosen) < room and len(wanted) < 2 * room:
                    wanted.append(name)
                    if self._is_heard(name, now):
                        chosen.append(name)
                        beyond += self._teammates[name].last.contacts  # type: ignore[union-attr]
            ring = beyond
        self.chosen = chosen
        if self.wanted != set(wanted):
            self.wanted = frozenset(wanted)

    def _is_heard(self, name: str, now: float) -> bool:
        last = self._teammates[name].last if name in self._teammates else None
        return last is not None and now - last.stamp < SILENT

    def _preference(self, name: str, members: Collection[str]) -> tuple[int, bool, bool, str]:
        """Among equally near ones: nearer to a fixed marker, then seen by us, then a member."""
        last = self._teammates[name].last if name in self._teammates else None
        rank = len(_RANKS) if last is None else _RANKS.get(last.role, len(_RANKS))  # type: ignore[call-overload]
        return rank, name not in self._ahead, name not in members, name
