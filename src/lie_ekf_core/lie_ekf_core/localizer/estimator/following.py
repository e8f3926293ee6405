"""Whose published poses a robot follows."""

from __future__ import annotations

import math
from typing import NamedTuple

from lie_ekf_core.localizer.frontend.neighbour import MAX_UPSTREAM, Report
from lie_ekf_core.results import Reason

# A link ends this long (s) after its last sighting was fused.
LINK_LIFE = 5.0
# An anchor older than ours by this much (s) means that the neighbour has lost its markers.
_STALER = 2.0


class _Link(NamedTuple):
    last_fused: float
    robots: tuple[str, ...]


class Graph:
    """The neighbours that a robot's pose leans on. It objects to none."""

    def __init__(self, robot: str) -> None:
        self.anchor_stamp = 0.0
        self._robot = robot
        self._links: dict[str, _Link] = {}

    def objection(self, name: str, report: Report, variance: float, now: float) -> Reason | None:
        """Why not to fuse this neighbour, given the trace of our own pose's covariance."""
        return None

    def is_linked(self, name: str, now: float) -> bool:
        """Whether it was fused lately, so that it has not been fusing us."""
        return name in self._live(now)

    def lapse(self, name: str) -> None:
        """The neighbour has reset, so the next sighting of it begins the link again."""
        if name in self._links:
            self._links[name] = self._links[name]._replace(last_fused=-math.inf)

    def fused(self, name: str, report: Report, stamp: float) -> None:
        """Make or renew the link."""
        self._links[name] = _Link(stamp, (name, *report.upstream))
        self.anchor_stamp = max(self.anchor_stamp, report.anchor_stamp)

    def upstream(self, now: float) -> tuple[str, ...]:
        """The robots that our pose leans on, nearest first."""
        links = self._live(now)
        names = [*links, *(name for link in links.values() for name in link.robots)]
        return tuple(dict.fromkeys(names))[:MAX_UPSTREAM]

    def clear(self) -> None:
        """The pose starts afresh, and owes nobody anything."""
        self._links.clear()
        self.anchor_stamp = 0.0

    def _live(self, now: float) -> dict[str, _Link]:
        return {n: link for n, link in self._links.items() if now - link.last_fused < LINK_LIFE}


class OneWayGraph(Graph):
    """Information flows from the surer robot, and never round a loop.

    Split intersection rests on that: what our own sensors have told us since must not come back.
    """

    def objection(self, name: str, report: Report, variance: float, now: float) -> Reason | None:
        if self._robot in report.upstream:
            self._links.pop(name, None)
            return Reason.NEIGHBOUR_DOWNSTREAM
        surer = sum(report.covariance.diagonal().tolist()) < variance
        if not surer and self.anchor_stamp - report.anchor_stamp > _STALER:
            # Let go, so that it is free to follow us.
            self._links.pop(name, None)
            return Reason.NEIGHBOUR_SPARE
        if self.is_linked(name, now):
            return None
        ahead = name in self._links or len(report.upstream) < len(self.upstream(now))
        return None if surer or ahead else Reason.NEIGHBOUR_SPARE
