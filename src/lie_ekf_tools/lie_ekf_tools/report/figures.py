"""The report's pictures: the site from above, and each robot's run along the bag's time."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Mode, Role
from lie_ekf_tools.replay.history import History, Trail
from lie_ekf_tools.replay.words import MODES, REASONS, ROLES
from lie_ekf_tools.report.svg import Scale, band, figure, line, path, rect, runs, text

__all__ = [
    "COLOURS",
    "STATES",
    "WIDTH",
    "error_plots",
    "event_strips",
    "map_axes",
    "role_strips",
    "site_map",
    "team_strips",
]

COLOURS = 10
STATES = {
    "leader": ROLES[Role.LEADER],
    "follower1": ROLES[Role.FOLLOWER_1],
    "follower2": ROLES[Role.FOLLOWER_2],
    "reckoning": MODES[Mode.DEAD_RECKONING],
    "recovering": MODES[Mode.RECOVERING],
    "lost": MODES[Mode.LOST],
}
"""The style and the name of each state in the strips of roles."""

WIDTH, _LEFT, _RIGHT = 960, 210, 945
_MOST_LABELS, _MOST_MARKERS, _MOST_STRIPS = 60, 2000, 12


def map_axes(everything: Array) -> tuple[Scale, Scale, list[str]]:
    """Scales that hold these points, alike on both axes, and their grid."""
    centre = (everything.max(axis=0) + everything.min(axis=0)) / 2
    span = np.maximum(np.ptp(everything, axis=0), 0.5) * 1.15
    left = 70
    height = float(np.clip((_RIGHT - left) * span[1] / span[0], 240, 520))
    half = max(span[0] / (_RIGHT - left), span[1] / height) * np.array([_RIGHT - left, height]) / 2
    x = Scale(centre[0] - half[0], centre[0] + half[0], left, _RIGHT)
    y = Scale(centre[1] - half[1], centre[1] + half[1], height + 22, 22)
    parts = [text(left, 12, "y (m)", "end"), text(_RIGHT, height + 54, "x (m)", "end")]
    for at, label in x.ticks(10):
        parts += [line(at, y.begin, at, y.end), text(at, y.begin + 16, label, "middle")]
    for at, label in y.ticks(10 * height / (_RIGHT - left)):
        parts += [line(left, at, _RIGHT, at), text(left - 8, at + 4, label, "end")]
    return x, y, parts


def site_map(fleet: Fleet, histories: Mapping[str, History]) -> str:
    """Trajectories, truth, and fixed markers and anchors, at one scale on both axes."""
    fixed = [(n, m.T_parent_marker[:2, 3]) for n, m in fleet.markers.items() if m.robot is None]
    anchors = [(name, np.array(a.xyz[:2])) for name, a in fleet.anchors.items() if a.robot is None]
    trails = [t.points for h in histories.values() for t in (h.trail, h.true_trail)]
    everything = np.vstack([*trails, *(xy for _, xy in (*fixed, *anchors))])
    x, y, parts = map_axes(everything)

    def on_page(trail: Trail) -> list[tuple[Array, Array]]:
        return [(x(piece[:, 0]), y(piece[:, 1])) for piece in trail.pieces]

    for index, (robot, history) in enumerate(histories.items()):
        if history.rows:
            colour, xy = f"c{index % COLOURS}", history.trail.points
            px, py = x(xy[:, 0]), y(xy[:, 1])
            parts.append(path(on_page(history.trail), f"trail {colour}", robot))
            for i, style in ((0, "start"), (-1, "stop")):
                parts.append(
                    f'<circle cx="{px[i]:.1f}" cy="{py[i]:.1f}" r="4" class="{style} {colour}"/>'
                )
            if len(histories) <= COLOURS:
                parts.append(text(px[-1] + 8, py[-1] - 8, robot, f"name {colour}"))
    for robot, history in histories.items():
        parts.append(path(on_page(history.true_trail), "truth", f"{robot}, truth"))
    for number, xy in fixed[:_MOST_MARKERS]:
        mx, my = float(x(xy[0])), float(y(xy[1]))
        parts.append(rect(mx - 4, my - 4, 8, 8, "marker", f"marker {number}"))
        if len(fixed) <= _MOST_LABELS:
            parts.append(text(mx + 8, my + 14, str(number), "name"))
    for name, xy in anchors[:_MOST_MARKERS]:
        ax, ay = float(x(xy[0])), float(y(xy[1]))
        parts.append(f'<path d="M{ax:.1f} {ay - 6:.1f}l6 10h-12z" class="marker"/>')
        parts += [text(ax + 8, ay + 14, name, "name")] * (len(anchors) <= _MOST_LABELS)
    return figure(WIDTH, y.begin + 38, "Trajectories on the site's map", parts)


def role_strips(histories: Mapping[str, History]) -> str:
    """A strip a robot, coloured by its commonest state in each bin, or by any trouble in it."""
    step = 24 if len(histories) <= 20 else 14
    time, parts = _time_axis(next(iter(histories.values())), step * len(histories))
    for row, (robot, history) in enumerate(histories.items()):
        tracking, modes = history.states[:, Mode.TRACKING], history.states.sum(axis=2)
        reckoning = modes[:, Mode.DEAD_RECKONING] + tracking[:, Role.NONE]
        counts = np.column_stack([tracking[:, Role.LEADER :], reckoning])
        state = np.where(counts.any(axis=1), counts.argmax(axis=1), -1)
        state[modes[:, Mode.RECOVERING] > 0] = list(STATES).index("recovering")
        state[modes[:, Mode.LOST] > 0] = list(STATES).index("lost")
        parts.append(text(_LEFT - 8, (row + 0.5) * step + 3, _short(robot), "end ink"))
        seconds = history.duration / history.bins
        for begin, end, index in runs(state):
            if index >= 0:
                style, name = list(STATES.items())[index]
                a, b = float(time(begin * seconds)), float(time(end * seconds))
                tip = f"{name}, {begin * seconds:.1f} to {end * seconds:.1f} s"
                parts.append(rect(a, row * step + 1, b - a, step - 4, style, tip))
    return figure(WIDTH, step * len(histories) + 26, "Roles over time", parts)


def team_strips(history: History, colours: Mapping[str, int]) -> str:
    """A strip for each of a robot's teammates, in that one's colour, while it was in the team."""
    step, team = 18, list(history.team_shares)[:_MOST_STRIPS]
    time, parts = _time_axis(history, step * len(team))
    seconds = history.duration / history.bins
    for row, robot in enumerate(team):
        parts.append(text(_LEFT - 8, (row + 0.5) * step + 3, _short(robot), "end ink"))
        for begin, end, member in runs(history.team[robot]):
            if member:
                a, b = float(time(begin * seconds)), float(time(end * seconds))
                tip = f"{robot}, {begin * seconds:.0f} to {end * seconds:.0f} s"
                style = f"c{colours[robot] % COLOURS}"
                parts.append(rect(a, row * step + 3, b - a, step - 8, style, tip))
    return figure(WIDTH, step * len(team) + 26, "Teammates over time", parts)


def error_plots(history: History) -> str:
    """x, y, z and yaw: the range of the error in each bin inside the three-sigma bounds."""
    step = 86
    time, parts = _time_axis(history, 4 * step)
    x = time((np.arange(history.bins) + 0.5) * history.duration / history.bins)
    for column, name in enumerate(("x", "y", "z", "yaw")):
        bound = 3 * history.sigma[:, column]
        low, high = history.error_low[:, column], history.error_high[:, column]
        # A moment's large error must not flatten the rest: it is marked, and its size given.
        size = np.fmax(-low, high)
        usual, worst = np.nanpercentile(np.fmax(bound, size), 90), float(np.nanmax(size))
        reach = max(1.3 * usual, min(1.05 * worst, 3 * usual), 1e-6)
        unit, factor = ("°", 180 / math.pi) if name == "yaw" else ("cm", 100.0)
        if name != "yaw" and reach >= 2:
            unit, factor = "m", 1.0
        y = Scale(-reach * factor, reach * factor, (column + 1) * step - 10, column * step + 6)
        for at, label in y.ticks(5):
            parts += [line(_LEFT, at, _RIGHT, at), text(_LEFT - 8, at + 4, label, "end")]
        parts.append(text(_LEFT - 60, float(y(0)) + 4, f"{name} ({unit})", "end ink"))
        bound = np.minimum(bound, reach)
        parts.append(band(x, y(-bound * factor), y(bound * factor), "bound"))
        low, high = np.clip([low, high], -reach, reach)
        parts.append(band(x, y(low * factor), y(high * factor), "error"))
        for begin, end, beyond in runs(size > reach):
            if beyond:
                parts.append(rect(x[begin] - 1, y.end - 5, x[end - 1] - x[begin] + 2, 4, "beyond"))
        if worst > reach:
            peak = f"up to {worst * factor:.1f} {unit}".replace(" °", "°")
            parts.append(text(_LEFT - 60, float(y(0)) + 19, peak, "end small beyond"))
    return figure(WIDTH, 4 * step + 26, "Error and three-sigma bounds over time", parts)


def event_strips(history: History) -> str:
    """A strip for each source and reason, commonest first, with a bar for each bin's count."""
    step = 34
    events = sorted(history.events.items(), key=lambda item: -item[1].sum())[:_MOST_STRIPS]
    time, parts = _time_axis(history, step * len(events))
    width = (time.end - time.begin) / history.bins
    for row, ((source, reason), counts) in enumerate(events):
        floor = (row + 1) * step - 6
        parts.append(text(_LEFT - 8, floor - 13, _short(REASONS[reason]), "end ink"))
        parts.append(text(_LEFT - 8, floor, _short(source), "end small"))
        parts.append(line(_LEFT, floor, _RIGHT, floor))
        heights: Array = 5 + 17 * counts / counts.max()
        bars = "".join(
            f"M{_LEFT + i * width:.1f} {floor}v-{heights[i]:.0f}h{width:.1f}V{floor}"
            for i in np.flatnonzero(counts)
        )
        parts.append(f'<path d="{bars}" class="event"/>')
    return figure(WIDTH, step * len(events) + 26, "Rejections and resets over time", parts)


def _time_axis(history: History, height: float) -> tuple[Scale, list[str]]:
    time = Scale(0, history.duration, _LEFT, _RIGHT)
    parts = [text(_LEFT - 24, height + 16, "seconds into the bag", "end")]
    for at, label in time.ticks(10):
        parts += [line(at, 0, at, height), text(at, height + 16, label, "middle")]
    return time, parts


def _short(words: str) -> str:
    return words if len(words) <= 32 else "…" + words[-31:]
