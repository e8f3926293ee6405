"""Spans in which only the wheels, or only the robot, move. No scale or mount can cause that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.diagnosis.edits import Part
from lie_ekf_tools.diagnosis.motion import Path

__all__ = ["Event", "Witness", "events"]

_SPAN, _LONGEST_SPAN = 1.5, 4.0  # s between two samples of a witness
_SHORTEST = 3.5  # s; a delay could cause less
_SHARE, _SIGMAS, _LEAST, _STRAIGHT = 0.2, 4, 0.1, 0.05  # of the way; a count; m; rad
_MARGIN = 1.5  # s in which an event may already have begun


class Witness(NamedTuple):
    """Points that stay put, within `sigma`, for as long as the robot does."""

    times: Array
    points: Array
    sigma: Array


class Event(NamedTuple):
    part: Part
    words: str
    span: tuple[float, float]


def events(path: Path, x: Array, witnesses: Iterable[Witness]) -> list[Event]:
    """Also leaves each out of the path's readings, so that no setting is fitted to it."""
    steps = [_steps(witness) for witness in witnesses]
    if not (steps and path.readings.wheels):
        return []
    since, until, moved, sigma = np.concatenate(steps).T
    a, b, readings = path.at(x, since), path.at(x, until), path.readings
    driven, moving = b.driven - a.driven, np.cumsum(readings.moving)
    rolling = moving[readings.index(until)] - moving[readings.index(since)]
    usable = readings.measured(since, until) & (moved > 0)  # A frozen source is no witness.
    drives = usable & (driven > np.maximum(_SIGMAS * sigma, _LEAST))
    # With a wrong unit the wheels always go much further, so the drive's best ratio is the norm.
    ratios = (moved / np.maximum(driven, _LEAST))[drives]
    norm = min(np.sort(ratios)[-3:].min(), 1.0) if len(ratios) else 1.0
    stuck = drives & (moved < _SHARE * norm * driven) & (abs(b.heading - a.heading) < _STRAIGHT)
    pushed = usable & (rolling == 0) & (moved > np.maximum(_SIGMAS * sigma, _LEAST))
    found = []
    for rows, among, words in (
        (
            stuck,
            drives,
            "the wheels turn while the robot stands: it is stuck, or lifted off the floor",
        ),
        (pushed, usable, "the robot moves while the wheels stand: it is pushed, carried or lifted"),
    ):
        for first, last in _spans(since[rows], until[rows]):
            inside = among & (first <= since) & (until <= last)
            # One jump of a witness shows in every step across it, and those all share a moment.
            lasts = since[rows & inside].max() > until[rows & inside].min()
            if last - first > _SHORTEST and lasts and rows[inside].mean() > 0.5:
                found.append(Event(path.wheels, f"{words}. No setting mends that.", (first, last)))
                readings.leave_out(first - _MARGIN, last + _MARGIN)
    return found


def _steps(witness: Witness) -> Array:
    times, points, sigma = witness
    b = np.searchsorted(times, times + _SPAN)
    a = np.flatnonzero(times[np.minimum(b, len(times) - 1)] < times + _LONGEST_SPAN)
    a = a[b[a] < len(times)]
    moved = np.linalg.norm(points[b[a]] - points[a], axis=1)
    return np.asarray(np.c_[times[a], times[b[a]], moved, sigma[a]])


def _spans(since: Array, until: Array) -> Iterator[tuple[float, float]]:
    """The unions of those that overlap, or nearly do."""
    order = np.argsort(since)
    since, until = since[order], np.maximum.accumulate(until[order])
    for rows in np.split(np.arange(len(since)), np.flatnonzero(since[1:] > until[:-1] + _SPAN) + 1):
        if len(rows):
            yield float(since[rows[0]]), float(until[rows[-1]])
