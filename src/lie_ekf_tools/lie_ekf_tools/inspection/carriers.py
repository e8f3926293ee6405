"""Which robot carries a marker, guessed from how the marker moves while another robot watches.

Seen from above, as complex numbers, a robot's wheels give its position p and heading h in a frame
of its own. A marker that it sees at q, by a detector that is off by a real factor k, is then at
p + k h q: a constant if it is fixed, and a + b p' + c h' if it rides on the robot with p' and h'.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import heading_of
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.drive.tracks import CELL, Track, make_tracks

__all__ = ["Carrier", "guess_carriers"]

_WINDOW, _ENOUGH, _MOST_WINDOWS = 15.0, 10, 12  # s over which wheels don't drift far; sightings
_LEAST_DRIVE = 0.1  # m about its middle, that a watcher must cover in a window
_FACTORS = np.geomspace(0.2, 5, 81)
_STILL = 0.4  # a marker that moves by less than this share of its watcher's way is fixed
_OFFSET_WEIGHT = 0.05  # metres of miss that a metre of c costs: robots are small
_LIKE, _LEAST_MISS = 2.0, 0.01  # candidates that miss by less than this times the best are alike


class Carrier(NamedTuple):
    """`sure` is False if other robots, as in a convoy at one speed, move just the same."""

    robot: str
    sure: bool


class _Window(NamedTuple):
    watcher: str
    stamps: Array
    where: Array  # the marker, for each of the factors


def guess_carriers(fleet: Fleet, drive: Drive) -> dict[int, Carrier]:
    paths, windows = {}, defaultdict(list)
    for name, robot in fleet.robots.items():
        tracks = [*make_tracks(drive, 0, robot, fleet.gravity, screened=False)]
        if len(fleet.robots) > 1 and any(track.known[:, 2].any() for track in tracks):
            paths[name] = _reckon(tracks)
            for camera in robot.cameras:
                if (key := (name, camera.topic)) in drive.mounts and key not in drive.moving:
                    seen = _windows(
                        name, paths[name], drive.streams[camera.topic], drive.mounts[key]
                    )
                    for number, window in seen:
                        windows[number].append(window)
    carriers = {}
    for number, found in windows.items():
        found = found[:: len(found) // _MOST_WINDOWS + 1]
        others = [name for name in paths if all(window.watcher != name for window in found)]
        if others and np.median([_movement(w, paths[w.watcher]) for w in found]) > _STILL:
            misses = {
                name: _LEAST_MISS + np.mean([_miss(window, paths[name]) for window in found])
                for name in others
            }
            if min(misses.values()) > _STILL * np.mean([_spread(w.where).min() for w in found]):
                continue
            alike = [name for name in others if misses[name] < _LIKE * min(misses.values())]
            # People give limo2 the id 2 or 102.
            named = [n for n in alike if re.sub(r"\D", "", n).lstrip("0") == str(number % 100)]
            carriers[number] = Carrier(min(named or alike, key=misses.__getitem__), len(alike) == 1)
    return carriers


def _reckon(tracks: list[Track]) -> tuple[Array, Array, Array]:
    """Stamps, positions and headings. Each track has a frame of its own."""
    parts = [(t.start + CELL * np.arange(len(t.twist) + 1), Reckoning(t)) for t in tracks]
    columns = [(stamps, r.p @ (1, 1j, 0), heading_of(r.R)) for stamps, r in parts]
    stamps, p, h = map(np.concatenate, zip(*columns, strict=True))
    return stamps, p, h


def _at(path: tuple[Array, Array, Array], stamps: Array) -> tuple[Array, Array]:
    return np.interp(stamps, path[0], path[1]), np.interp(stamps, path[0], path[2])


def _windows(
    name: str, path: tuple[Array, Array, Array], stream: Stream, T_base_camera: Array
) -> Iterator[tuple[int, _Window]]:
    rows = stream.detections
    keys = np.c_[rows[:, 2], rows[:, 0] // _WINDOW]
    for number, window in np.unique(keys, axis=0):
        its = rows[(keys == (number, window)).all(axis=1)]
        seen = its[:, 3:6] @ T_base_camera[:2, :3].T @ (1, 1j)
        p, h = _at(path, its[:, 0])
        if len(its) >= _ENOUGH and _spread(p) > _LEAST_DRIVE:
            q = T_base_camera[:2, 3] @ (1, 1j) + np.outer(_FACTORS, seen)
            yield int(number), _Window(name, its[:, 0], p + h * q)


def _spread(points: Array) -> Array:
    """The median distance from the middle, which a few wrong ids don't change."""
    middle = np.median(points.real, axis=-1) + 1j * np.median(points.imag, axis=-1)
    return np.asarray(np.median(abs(points - np.asarray(middle)[..., None]), axis=-1))


def _movement(window: _Window, path: tuple[Array, Array, Array]) -> float:
    return float(_spread(window.where).min() / _spread(_at(path, window.stamps)[0]))


def _miss(window: _Window, path: tuple[Array, Array, Array]) -> float:
    """How far the marker's way is from the best rigid fit of this robot's."""
    p, h = (values - values.mean() for values in _at(path, window.stamps))
    where = window.where - window.where.mean(axis=1, keepdims=True)
    turn = np.exp(1j * np.angle(where @ p.conj()))[:, None]
    left = where - turn * p
    offset = left @ h.conj() / (np.vdot(h, h) + len(h) * _OFFSET_WEIGHT**2)
    squares = (abs(left - np.outer(offset, h)) ** 2).mean(axis=1)
    return float(np.sqrt(squares + abs(_OFFSET_WEIGHT * offset) ** 2).min())
