"""The satellites, headings and ranging radios of a starting fleet file, with their site's keys."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.sources.gnss import has_fix
from lie_ekf_core.sources.ranges import REACH
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.inspection.draft_cameras import quoted

__all__ = ["RadioDraft"]

_ENOUGH = 5000  # messages of a topic
_MOST_ANCHORS = 200
_NAME = re.compile(r"[A-Za-z0-9_]+([./:-]+[A-Za-z0-9_]+)*")


class RadioDraft:
    """Gives each robot's lines, and then the site's. `place` finds a frame in the world, by TF."""

    def __init__(
        self, bag: Bag, robots: Collection[str], place: Callable[[str], Array | None]
    ) -> None:
        self._bag, self._robots, self._place = bag, robots, place
        self._first_fix: Any = None
        self._anchors: Counter[str] = Counter()
        self._fixed: dict[str, set[str]] = {}  # the anchors that no robot carries, by topic

    def gnss(
        self, topics: Sequence[str], mounted: Callable[[str], bool], mapped: bool
    ) -> Iterator[str]:
        """A robot that is `mapped` by a pose source has a world whose datum no bag gives."""
        firsts = {topic: self._fix_of(topic) for topic in topics}
        usable = [topic for topic, first in firsts.items() if first is not None]
        if not usable:
            return
        topic, frame = usable[0], firsts[usable[0]].header.frame_id.lstrip("/")
        self._first_fix = self._first_fix or firsts[topic]
        yield "gnss_sources:"
        yield f"- topic: {quoted(topic)}" + "".join(f"  # or {quoted(t)}" for t in usable[1:2])
        if frame and not mounted(frame):
            yield f"  mount: {{xyz: [0, 0, 0]}}  # TODO: TF lacks {quoted(frame)}; measure it"
        if mapped:
            yield "  enabled: false  # TODO: first set the datum to the pose source's origin"

    def headings(self, topics: Sequence[str]) -> Iterator[str]:
        """Nothing in a message says whether its yaw is from north, so the user must choose."""
        oriented = [topic for topic in topics if any(map(_is_oriented, self._some(topic, 200)))]
        if oriented:
            yield "# Only if its yaw is from a compass or two antennas, and zero facing east:"
            yield "# heading_sources:  # a compass needs its declination: radians, east positive"
            yield from (f"# - {{topic: {quoted(topic)}, declination: 0}}" for topic in oriented)

    def ranges(self, topics: Sequence[str]) -> Iterator[str]:
        """Topics whose frames don't tell their anchors apart are each named as one anchor."""
        heard = {topic: self._some(topic) for topic in topics}
        frames = {t: Counter(m.header.frame_id.lstrip("/") for m in ms) for t, ms in heard.items()}
        yield from ["range_sources:  # TODO: give each radio its mount"] * bool(topics)
        for topic, names in frames.items():
            yield f"- topic: {quoted(topic)}"
            alike = len(names) == 1 and [*frames.values()].count(names) > 1
            if alike or not all(map(_NAME.fullmatch, names)):
                names = Counter({_own_part(topic, topics): len(heard[topic])})
                yield f"  anchor: {quoted(*names)}"
            self._anchors += names
            self._fixed[topic] = {name for name in names if not self._carrier(name)}
            ranges = [m.range for m in heard[topic] if 0 < m.range < math.inf]
            if ranges and (usual := float(np.median(ranges))) > REACH:
                yield f"  unit: mm  # TODO: or cm; its ranges are about {usual:,.0f}"

    def locates(self, topics: Sequence[str]) -> bool:
        """Whether these `ranges` give a pose. About one fixed anchor, a robot's path could turn."""
        return len({name for topic in topics for name in self._fixed[topic]}) > 1

    def site(self) -> Iterator[str]:
        """The datum and the anchors."""
        if (fix := self._first_fix) is not None:
            altitude = f", altitude: {fix.altitude:.2f}" * math.isfinite(fix.altitude)
            yield "# The first fix. x is east and y north, unless it has a yaw."
            place = f"latitude: {fix.latitude:.8f}, longitude: {fix.longitude:.8f}"
            yield f"datum: {{{place}{altitude}}}"
        yield from ["anchors:"] * bool(self._anchors)
        for name, count in sorted(self._anchors.most_common(_MOST_ANCHORS)):
            keys, remark = "", "TODO: give its xyz, or run `lie-ekf survey`"
            if carrier := self._carrier(name):
                keys, remark = f"robot: {carrier}, xyz: [0, 0, 0]", "TODO: measure its xyz"
            elif (T_map_anchor := self._place(name)) is not None:
                keys, remark = f"xyz: {T_map_anchor[:3, 3].round(4).tolist()}", "from /tf_static"
            yield f"  {quoted(name)}: {{{keys}}}  # {remark}; heard {count:,} times"

    def _carrier(self, anchor: str) -> str | None:
        return next((r for r in self._robots if r in (anchor, *anchor.split("/"))), None)

    def _some(self, topic: str, count: int = _ENOUGH) -> list[Any]:
        return [message for _, message, _ in islice(self._bag.messages([topic]), count)]

    def _fix_of(self, topic: str) -> Any:
        fixes = (message for _, message, _ in self._bag.messages([topic]) if has_fix(message))
        return next((f for f in fixes if abs(f.latitude) <= 90 and abs(f.longitude) <= 180), None)


def _is_oriented(message: Any) -> bool:
    return bool(message.orientation_covariance[0] != -1 and abs(message.orientation.z) > 0)


def _own_part(topic: str, topics: Sequence[str]) -> str:
    """The last part of a topic's name that no other has."""
    others = {part for other in topics if other != topic for part in other.split("/")}
    parts = topic.strip("/").split("/")
    return next((part for part in reversed(parts) if part not in others), parts[-1])
