"""The demo's page: robots that help each other, beside the same robots alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.evaluation import Errors, Trajectory, compare
from lie_ekf_tools.report import html
from lie_ekf_tools.report.figures import WIDTH
from lie_ekf_tools.report.svg import Scale, band, figure, line, path, rect, runs, text
from lie_ekf_tools.simulator import Simulation

__all__ = ["Compared", "render"]

_MOST_POINTS = 700
_MAP_HEIGHT, _PLOT_HEIGHT, _LEFT = 300, 116, 50
_ALONE = "c9"
_SIGHT_BIN = 0.5  # s


@dataclass(frozen=True)
class Compared:
    """One robot. `sightings` are the times at which it saw another."""

    truth: Trajectory
    together: Trajectory
    alone: Trajectory
    sightings: Sequence[float]

    @cached_property
    def errors(self) -> tuple[Errors, Errors]:
        """Together, and alone."""
        return compare(self.together, self.truth), compare(self.alone, self.truth)


def render(
    simulation: Simulation, robots: Mapping[str, Compared], how: str, replays: Sequence[str]
) -> str:
    """`replays` name the folders beside the page that have a report of their own."""
    plan = simulation.scenario
    rows = [
        [
            f'<i class="c{index}"></i>{name}',
            "ceiling markers" if name in plan.leaders else "only the robot ahead",
            *(
                cell
                for e in robot.errors
                for cell in (f"{100 * e.position_rmse:.1f} cm", f"{e.mean_nees:.2f}")
            ),
        ]
        for index, (name, robot) in enumerate(robots.items())
    ]
    links = ", ".join(f'<a href="{name}/report.html">{name}</a>' for name in replays)
    parts = [
        "<h1>Three robots, together and alone</h1>",
        html.note(
            f"Simulated (seed {simulation.seed}), and {how}. Each has an IMU, wheels, one camera "
            "and a known start, on a site that was measured by tape."
        ),
        _maps(simulation, robots),
        _errors(simulation, robots),
        html.key(
            {
                "c0": "error together, in the robot's colour",
                "bound": "its three sigma",
                _ALONE: "error alone",
            }
        ),
        html.table(["Robot", "Sees", "RMSE together", "NEES", "RMSE alone", "NEES"], rows, 2),
        html.note(
            "Alone is the same recording, with no sightings of robots and no messages between "
            "them. NEES is per degree of freedom: 1 is honest, more is overconfident."
        ),
        f"<p>Every sensor's fate, and what was learnt: {links}.</p>",
    ]
    return html.document("demo", parts)


def _maps(simulation: Simulation, robots: Mapping[str, Compared]) -> str:
    """Two views from above, at one scale."""
    paths = [t.poses[:, :2] for r in robots.values() for t in (r.truth, r.together, r.alone)]
    low, high = np.vstack(paths).min(axis=0), np.vstack(paths).max(axis=0)
    size = np.array([WIDTH / 2 - 20, _MAP_HEIGHT - 30])
    half = ((high - low + 1) / size).max() * size / 2
    low, high = (low + high) / 2 - half, (low + high) / 2 + half
    markers = [m.T_parent_marker[:2, 3] for m in simulation.fleet.markers.values() if not m.robot]
    y, parts = Scale(low[1], high[1], _MAP_HEIGHT, 30), []
    for left, title in ((0.0, "Together"), (WIDTH / 2, "Alone")):
        x = Scale(low[0], high[0], left, left + size[0])
        parts.append(text(left, 20, f"{title}. Dashed: truth. Squares: markers. Grid: 1 m", "ink"))
        for at in x(np.arange(np.ceil(low[0]), high[0])):
            parts.append(line(at, y.begin, at, y.end))
        for at in y(np.arange(np.ceil(low[1]), high[1])):
            parts.append(line(x.begin, at, x.end, at))
        for xy in (xy for xy in markers if (low < xy).all() and (xy < high).all()):
            parts.append(rect(float(x(xy[0])) - 3, float(y(xy[1])) - 3, 6, 6, "marker"))
        for index, (name, robot) in enumerate(robots.items()):
            true = _thinned(robot.truth.poses)
            parts.append(path([(x(true[:, 0]), y(true[:, 1]))], "truth", f"{name}, truth"))
            if len(poses := _thinned((robot.alone if left else robot.together).poses)):
                px, py = x(poses[:, 0]), y(poses[:, 1])
                parts.append(path([(px, py)], f"trail c{index}", name))
                parts.append(
                    f'<circle cx="{px[-1]:.1f}" cy="{py[-1]:.1f}" r="5" class="stop c{index}"/>'
                )
    return figure(WIDTH, _MAP_HEIGHT + 6, "Paths together and alone", parts)


def _errors(simulation: Simulation, robots: Mapping[str, Compared]) -> str:
    """Each robot's distance from the truth over time, all at one scale."""
    plan, height = simulation.scenario, _PLOT_HEIGHT * len(robots)
    time = Scale(0, plan.duration, _LEFT, WIDTH - 20)
    top = 1.05 * max(_cm(e.errors).max(initial=1.0) for r in robots.values() for e in r.errors)
    parts = [text(at, height + 16, f"{label} s", "middle") for at, label in time.ticks(10)]
    for index, (name, robot) in enumerate(robots.items()):
        y = Scale(0, top, (index + 1) * _PLOT_HEIGHT, index * _PLOT_HEIGHT + 38)
        parts.append(text(0, y.end - 8, name, f"name c{index}"))
        for at, label in y.ticks(4):
            parts += [line(_LEFT, at, time.end, at), text(_LEFT - 6, at + 4, f"{label} cm", "end")]
        together, alone = robot.errors
        t = time(_thinned(together.stamps) - simulation.start)
        bound = np.minimum(3 * _thinned(_cm(together.sigmas)), top)
        parts.append(band(t, y(0 * bound), y(bound), "bound"))
        for errors, colour, tip in ((alone, _ALONE, "alone"), (together, f"c{index}", "together")):
            curve = (
                time(_thinned(errors.stamps) - simulation.start),
                y(_thinned(_cm(errors.errors))),
            )
            parts.append(path([curve], f"trail {colour}", f"{name}, {tip}"))
        spans = [(f.start, f.end, str(f.kind), "lost") for f in plan.faults_of(name, "stuck")]
        if robot.sightings:
            edges = np.arange(0, plan.duration + _SIGHT_BIN, _SIGHT_BIN)
            seen = np.histogram(np.subtract(robot.sightings, simulation.start), edges)[0] > 0
            spans[:0] = [
                (edges[a], edges[b], "out of sight of the robot ahead", "recovering")
                for a, b, sees in runs(seen)
                if not sees
            ]
        for begin, end, words, style in spans:
            a, b = float(time(begin)), float(time(end))
            bar, baseline = (0, 17) if style == "lost" else (-6, -10)  # One below the other.
            parts.append(rect(a, y.end + bar, b - a, 4, style, words))
            if b - a > 6 * len(words):
                parts.append(text(a, y.end + baseline, words, f"name {style}"))
    return figure(WIDTH, height + 24, "Position errors over time", parts)


def _cm(vectors: Array) -> Array:
    return np.asarray(100 * np.linalg.norm(vectors[:, :3], axis=1))


def _thinned(rows: Array) -> Array:
    return rows[:: len(rows) // _MOST_POINTS + 1]
