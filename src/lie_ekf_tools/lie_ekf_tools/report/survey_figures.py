"""The survey's pictures: the map before and after, and the spread of the residuals."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.report.figures import COLOURS, WIDTH, map_axes
from lie_ekf_tools.report.svg import Scale, figure, line, path, rect, text
from lie_ekf_tools.survey.result import Result, SurveyedMarker

__all__ = ["MAGNIFIED", "histograms", "survey_map"]

MAGNIFIED = 10
"""How many times larger than life the map draws changes and uncertainties."""

_MOST_POINTS, _MOST_LABELS = 2000, 60
_LARGEST_MAGNIFIED = 0.1  # m; a longer move, or a larger sigma, is drawn as it is
_BINS, _ROW, _LEFT = 50, 60, 270
_CROWDED = 45  # pixels, within which markers share a label
_FACE = 16  # pixels of the line that leaves a marker's face


def survey_map(result: Result) -> str:
    fixed: dict[Any, SurveyedMarker] = {n: m for n, m in result.markers.items() if m.robot is None}
    fixed |= result.anchors
    now = {number: marker.T_parent_marker[:2, 3] for number, marker in fixed.items()}
    before = {}
    for number in fixed.keys() & result.fleet.markers.keys():
        way = result.fleet.markers[number].T_parent_marker[:2, 3] - now[number]
        before[number] = now[number] + way * (
            MAGNIFIED if np.hypot(*way) < _LARGEST_MAGNIFIED else 1
        )
    trails = {
        key: trajectory.poses[:: len(trajectory) // _MOST_POINTS + 1, :2]
        for key, trajectory in result.trajectories.items()
    }
    x, y, parts = map_axes(np.vstack([*trails.values(), *now.values(), *before.values()]))
    for (robot, _), xy in trails.items():
        colour = list(result.fleet.robots).index(robot) % COLOURS
        parts.append(path([(x(xy[:, 0]), y(xy[:, 1]))], f"trail c{colour}", robot))
    labels: dict[tuple[float, float], list[object]] = defaultdict(list)
    pixels_a_metre = float(x(1.0) - x(0.0))
    for number, marker in fixed.items():
        mx, my = float(x(now[number][0])), float(y(now[number][1]))
        sigma = marker.quantities["position"].sigma[:2]
        rx, ry = pixels_a_metre * sigma * (MAGNIFIED if sigma.max() < _LARGEST_MAGNIFIED else 1)
        face = _FACE * marker.T_parent_marker[:2, 2]
        parts += [
            f'<ellipse cx="{mx:.1f}" cy="{my:.1f}" rx="{rx:.1f}" ry="{ry:.1f}" class="ellipse"/>',
            line(mx, my, mx + face[0], my - face[1], "face"),
            rect(mx - 2.5, my - 2.5, 5, 5, "marker", str(number)),
        ]
        if number in before:
            bx, by = float(x(before[number][0])), float(y(before[number][1]))
            parts += [line(bx, by, mx, my, "before"), rect(bx - 3, by - 3, 6, 6, "before")]
        near = (at for at in labels if math.dist(at, (mx, my)) < _CROWDED)
        labels[next(near, (mx, my))].append(number)
    if len(labels) <= _MOST_LABELS:
        for (mx, my), numbers in labels.items():
            parts.append(text(mx + 10, my + 20, ", ".join(map(str, numbers)), "name"))
    return figure(WIDTH, y.begin + 38, "The markers before and after the survey", parts)


def histograms(pixels: Mapping[str, Array]) -> str:
    """A row for each camera, on one scale; the last bar holds all that is beyond it."""
    most = max(float(np.percentile(np.concatenate(list(pixels.values())), 99)), 0.1)
    x, bottom = Scale(0, most, _LEFT, WIDTH - 15), _ROW * len(pixels)
    parts = [text(x.end, bottom + 32, "miss of a corner (px)", "end")]
    for at, label in x.ticks(8):
        parts += [line(at, 0, at, bottom), text(at, bottom + 16, label, "middle")]
    for row, (topic, misses) in enumerate(pixels.items(), 1):
        counts, edges = np.histogram(np.minimum(misses, most), _BINS, (0, most))
        parts.append(text(_LEFT - 8, (row - 0.4) * _ROW, topic[-40:], "end ink"))
        heights, width = (_ROW - 8) * counts / max(counts.max(), 1), (x.end - x.begin) / _BINS - 1
        for left, height, count in zip(x(edges), heights, counts, strict=False):
            if count:
                parts.append(rect(left, row * _ROW - height, width, height, "leader", f"{count:,}"))
    return figure(WIDTH, bottom + 38, "Residuals in pixels", parts)
