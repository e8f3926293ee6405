"""The site and the fleet as shapes. What has no size of its own is sized in the view's pixels."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle

import numpy as np
from visualization_msgs.msg import Marker

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.messages import records_topic
from lie_ekf_core.results import Level, Reason
from lie_ekf_nodes import shapes
from lie_ekf_nodes.shapes import Colour
from lie_ekf_nodes.tracks import Track
from lie_ekf_nodes.trouble import Trouble, is_refused, troubles
from lie_ekf_nodes.view import EDGES, View, fixed_place, landmarks

__all__ = ["Drawing", "Picture", "site"]

Drawing = Iterator[tuple[str, int, Marker]]
"""Namespace, id and shape."""

# Green, amber and red are kept for what goes well or badly.
PALETTE = (
    (0.3, 0.7, 1.0),
    (0.95, 0.55, 0.85),
    (0.3, 0.9, 0.85),
    (0.7, 0.6, 1.0),
    (0.9, 0.85, 0.7),
)
WHITE, GREY, GREEN = (1.0, 1.0, 1.0), (0.65, 0.65, 0.65), (0.2, 0.7, 0.35)
AMBER, RED = (1.0, 0.75, 0.15), (1.0, 0.35, 0.3)
SEVERITY = {Level.OK: GREY, Level.WARN: AMBER, Level.ERROR: RED}

# In pixels: the height of a line of text, the least radius of a robot, and the top of the list.
LINE, SMALL_LINE, LEAST_RADIUS, LIST_TOP = 20.0, 16.0, 13.0, 385.0
LETTER = 0.46  # a letter's mean width, as a share of its line's height
LIST_LINES, LIST_LETTERS, MOST_TAGS = 5, 115, 2

_SQUARE = np.array([(1, 1), (1, -1), (1, -1), (-1, -1), (-1, -1), (-1, 1), (-1, 1), (1, 1)])


def site(fleet: Fleet, view: View) -> Drawing:
    """The fixed markers and anchors."""
    outlines: list[Array] = []
    for index, (id_, marker) in enumerate(fleet.markers.items()):
        if marker.robot is None:
            T, place = marker.T_parent_marker, marker.T_parent_marker[:3, 3]
            pixel = view.pixel_at(place)
            size = max(marker.size, 5 * pixel)
            yield "map", index, shapes.box(T, (size, size, 0), WHITE, 0.35)
            outlines += list(place + size / 2 * _SQUARE @ T[:3, :2].T)
            # The way that it faces, and its top: a wrong rpy shows at once.
            for ns, axis, colour in (("map/face", 2, WHITE), ("map/top", 1, GREY)):
                tip = place + 0.7 * size * T[:3, axis]
                yield ns, index, shapes.arrow(place, tip, size / 30, colour)
            yield "map/id", index, _caption(view, str(id_), place, 0.6 * size)
    for index, (name, anchor) in enumerate(fleet.anchors.items()):
        if anchor.robot is None:
            place = np.array(anchor.xyz)
            radius = 6 * view.pixel_at(place)
            yield "anchor", index, shapes.ellipsoid(place, np.eye(3), radius, WHITE, 1.0)
            yield "anchor/name", index, _caption(view, name, place, radius)
    if outlines:  # RViz doesn't light lines, so they show where a square is dark or edge-on.
        yield "map/outline", 0, shapes.segments(outlines, 1.5 * view.pixel, WHITE)
    # Without a line down to the floor, what is high looks far away.
    if ends := [
        end for p in landmarks(fleet) for end in (p, np.append(p[:2], min(p[2], view.focus[2])))
    ]:
        yield "map/height", 0, shapes.segments(ends, view.pixel, _dimmed(GREY))


class Picture:
    """The robots as they are now."""

    def __init__(self, fleet: Fleet, tracks: Mapping[str, Track], sigmas: float) -> None:
        self._fleet, self._tracks, self._sigmas = fleet, tracks, sigmas
        self._colours = dict(zip(tracks, cycle(PALETTE)))
        self._fixed = {name: fixed_place(track.robot) for name, track in tracks.items()}
        self._landmarks = landmarks(fleet)
        self._by_records = {records_topic(name): track for name, track in tracks.items()}

    def draw(self, view: View) -> Drawing:
        """Everything but the site."""
        found = {name: troubles(track) for name, track in self._tracks.items()}
        places = {
            n: p for n, track in self._tracks.items() if (p := self._place(track)) is not None
        }
        bodies = [(place, self._radius(name, view, place)) for name, place in places.items()]
        labels = _Labels(view, bodies + [(p, SMALL_LINE * view.pixel) for p in self._landmarks])
        for index, (name, track) in enumerate(self._tracks.items()):
            if (place := places.get(name)) is None:
                continue
            pixel, radius = view.pixel_at(place), self._radius(name, view, place)
            colour = GREY if track.silence else self._colours[name]
            if self._fixed[name] is not None:
                T = np.eye(4)
                T[:3, 3] = place
                yield "body", index, shapes.box(T, (1.2 * radius,) * 3, colour)
            elif track.T_map_base is not None:
                yield from self._robot(index, track, track.T_map_base, pixel, radius, colour)
            if level := max((trouble.level for trouble in found[name]), default=Level.OK):
                ring = shapes.ring(place, 1.5 * radius, 3 * pixel, SEVERITY[level])
                yield "trouble/ring", index, ring
            yield from labels.draw(index, name, found[name], place, radius, colour)
            if not track.silence:
                yield from self._sightings(track, place, pixel)
                yield from self._refused_ranges(track, place, pixel)
                yield from self._team(index, track, place, pixel)
        yield from _listed(view, found)

    def _place(self, track: Track) -> Array | None:
        if (fixed := self._fixed[track.robot.name]) is not None:
            return fixed
        return None if track.T_map_base is None else track.T_map_base[:3, 3]

    def _radius(self, name: str, view: View, place: Array) -> float:
        """Of the circle around its body, or of the one that stands for a body too small to see."""
        length, width, _ = self._tracks[name].robot.body_size
        own = math.hypot(length, width) / 2 if self._fixed[name] is None else 0.0
        return max(own, LEAST_RADIUS * view.pixel_at(place))

    def _robot(
        self, index: int, track: Track, T: Array, pixel: float, radius: float, colour: Colour
    ) -> Drawing:
        place, P, size = T[:3, 3], track.covariance, track.robot.body_size
        yield "body", index, shapes.box(T, size, colour)
        if radius > math.hypot(*size[:2]) / 2:
            yield "body/ring", index, shapes.ring(place, radius, 3 * pixel, colour)
        roof, ahead = place + size[2] / 2 * T[:3, 2], radius * T[:3, 0]
        yield "pose", index, shapes.arrow(roof - 0.6 * ahead, roof + ahead, radius / 4, WHITE)
        trail = [*track.trail, shapes.point(place)]
        yield "trail", index, shapes.line(trail, 2 * pixel, _dimmed(colour))
        if not track.silence:
            yield "covariance", index, shapes.ellipsoid(place, P[:3, :3], self._sigmas, colour)
            half_angle = self._sigmas * math.sqrt(max(P[5, 5], 0))
            wedge = shapes.wedge(T, half_angle, 1.8 * radius, pixel, colour)
            yield "covariance/heading", index, wedge
        for number, marker in enumerate(self._fleet.markers.values()):
            if marker.robot == track.robot.name:
                square = (marker.size, marker.size, 0)
                yield "carried", number, shapes.box(T @ marker.T_parent_marker, square, WHITE, 0.6)

    def _sightings(self, track: Track, start: Array, pixel: float) -> Drawing:
        ns = f"sees/{track.robot.name}"
        for index, sighting in enumerate(status.sightings if (status := track.status) else ()):
            if (marker := self._fleet.markers.get(sighting.marker)) is None:
                continue
            if (end := self._in_world(marker.robot, marker.T_parent_marker[:3, 3])) is None:
                continue
            colour = RED if is_refused(sighting) else GREEN if sighting.fused else GREY
            yield ns, index, shapes.arrow(start, end, 1.5 * pixel, colour)

    def _refused_ranges(self, track: Track, start: Array, pixel: float) -> Drawing:
        """The status has no field for an anchor, so these are the ones that its problems name."""
        problems = " ".join(status.problems) if (status := track.status) else ""
        for index, (name, anchor) in enumerate(self._fleet.anchors.items() if problems else ()):
            end = self._in_world(anchor.robot, np.array(anchor.xyz))
            if end is not None and f"anchor {name} " in problems:
                yield f"ranges/{track.robot.name}", index, shapes.arrow(start, end, 2 * pixel, RED)

    def _team(self, index: int, track: Track, start: Array, pixel: float) -> Drawing:
        """A line halfway to each teammate: two robots that have each other make a whole one."""
        ends = []
        for source in status.sources if (status := track.status) else ():
            teammate = self._by_records.get(source.name)
            in_team = source.kind == "teammate" and source.last_reason == Reason.FUSED
            if teammate and in_team and (place := self._place(teammate)) is not None:
                ends += [start, (start + place) / 2]
        if ends:
            yield "team", index, shapes.segments(ends, pixel, self._colours[track.robot.name])

    def _in_world(self, carrier: str | None, xyz: Array) -> Array | None:
        T = self._tracks[carrier].T_map_base if carrier else np.eye(4)
        return None if T is None else np.asarray(T[:3, :3] @ xyz + T[:3, 3])


class _Labels:
    """Puts each label on the side of its robot where it covers least, as the view shows them."""

    def __init__(self, view: View, bodies: Sequence[tuple[Array, float]]) -> None:
        self._view = view
        self._taken = [  # Middles and half sizes, in pixels.
            (*view.project(place)[:2], *(radius / view.pixel_at(place),) * 2)
            for place, radius in bodies
        ]

    def draw(
        self,
        index: int,
        name: str,
        found: Sequence[Trouble],
        place: Array,
        radius: float,
        colour: Colour,
    ) -> Drawing:
        levels = {trouble.tag: trouble.level for trouble in reversed(found)}
        tags = list(dict.fromkeys(trouble.tag for trouble in found if trouble.tag))[:MOST_TAGS]
        view, pixel = self._view, self._view.pixel_at(place)
        x, y, depth = view.project(place)
        half_width = LINE * LETTER * max(map(len, (name, *tags))) / 2 + 3
        half_height = LINE * (1 + len(tags)) / 2
        gap = (1.6 if tags else 1.2) * radius / pixel + 2
        sideways, upward = gap + half_width, gap + half_height
        steps = [(0, upward), (0, -upward), (sideways, 0), (-sideways, 0)]
        options = np.array([(x + dx, y + dy, half_width, half_height) for dx, dy in steps])[:, None]
        taken = np.array(self._taken)
        overlaps = options[..., 2:] + taken[:, 2:] - np.abs(options[..., :2] - taken[:, :2])
        covered = overlaps.clip(0).prod(axis=2).sum(axis=1)
        cut_off = (np.abs(options[:, 0, :2]) + options[:, 0, 2:] > EDGES).any(axis=1)
        x, y = options[np.lexsort((covered, cut_off))[0], 0, :2].tolist()
        self._taken.append((x, y, half_width, half_height))
        depth = max(depth - 2 * radius, view.distance / 4)  # In front of the bodies.
        height, top = LINE * view.pixel * depth / view.distance, y + half_height - LINE / 2
        yield "label", index, shapes.text(name, view.place(x, top, depth), height, colour)
        for row, tag in enumerate(tags):
            under = view.place(x, top - LINE * (row + 1), depth)
            words = shapes.text(tag, under, height, SEVERITY[levels[tag]])
            yield "trouble", MOST_TAGS * index + row, words


def _listed(view: View, found: Mapping[str, Sequence[Trouble]]) -> Drawing:
    """The sentences along the top of the view. Robots that have one in common share its line."""
    robots: dict[tuple[Level, str], list[str]] = {}
    rank: dict[tuple[Level, str], int] = {}
    for name, each in found.items():
        for number, trouble in enumerate(t for t in each if t.sentence):
            robots.setdefault(key := (trouble.level, trouble.sentence), []).append(name)
            rank.setdefault(key, number)
    # Every robot's first sentence comes before any robot's second.
    ordered = sorted(robots, key=lambda key: (rank[key] > 0 or not key[0], -key[0]))
    lines = [
        (f"{_some(robots[level, sentence])}: {sentence}", SEVERITY[level])
        for level, sentence in ordered[:LIST_LINES]
    ]
    if rest := ordered[LIST_LINES:]:
        names = list(dict.fromkeys(name for key in rest for name in robots[key]))
        lines.append((f"and {len(rest)} more, of {_some(names)}: see /diagnostics", AMBER))
    top = LIST_TOP
    for index, (words, colour) in enumerate(lines):
        rows = textwrap.wrap(words, LIST_LETTERS, max_lines=2, placeholder=" ...")
        # Halfway to the camera, where nothing of the site is in front of it.
        middle = view.place(0, top - LINE * len(rows) / 2, view.distance / 2)
        top -= LINE * len(rows) + 3
        marker = shapes.text("\n".join(rows), middle, LINE * view.pixel / 2, colour)
        yield "trouble/list", index, marker


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _caption(view: View, words: str, place: Array, clearance: float) -> Marker:
    """Small words above a place."""
    pixel, (x, y, depth) = view.pixel_at(place), view.project(place)
    raised = view.place(x, y + clearance / pixel + 0.6 * SMALL_LINE, depth)
    above = place + raised - view.place(x, y, depth)  # It may be behind the camera.
    return shapes.text(words, above, SMALL_LINE * pixel, GREY)


def _dimmed(colour: Colour) -> Colour:
    r, g, b = (0.55 * part for part in colour)
    return r, g, b
