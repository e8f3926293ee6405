"""Which robot carries a marker, guessed from how the marker moves while another robot watches.

Seen from above, as complex numbers, a robot's wheels give its position p and heading h in a frame
of its own. A marker that it sees at q, by a detector that is off by a real factor k, is then at
p + k h q: a constant if it is fixed, and a + b p' + c h' if it rides on the robot with p' and h'.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.signals import gravity_reading, has_gravity
from lie_ekf_tools.drive.streams import Stream

__all__ = ["Carrier", "Watcher", "guess_carriers"]

_WINDOW, _ENOUGH, _MOST_WINDOWS = 15.0, 10, 12  # s over which wheels don't drift far; sightings
_LEAST_DRIVE = 0.1  # m about its middle, that a watcher must cover in a window
_FACTORS = np.geomspace(0.2, 5, 81)
_STILL = 0.4  # a marker that moves by less than this share of its watcher's way is fixed
_OFFSET_WEIGHT = 0.05  # metres of miss that a metre of c costs: robots are small
_LIKE, _LEAST_MISS = 2.0, 0.01  # candidates that miss by less than this times the best are alike


class Watcher(NamedTuple):
    """A robot's wheels, its IMU's stamps and SI readings, and its cameras with T_base_camera."""

    wheels: Stream
    imu: tuple[Array, Array] | None
    cameras: Sequence[tuple[Stream, Array]]


class Carrier(NamedTuple):
    """`sure` is False if other robots, as in a convoy at one speed, move just the same."""

    robot: str
    sure: bool


class _Window(NamedTuple):
    watcher: str
    stamps: Array
    where: Array  # the marker, for each of the factors


def guess_carriers(robots: Mapping[str, Watcher]) -> dict[int, Carrier]:
    paths = {name: _reckon(robot) for name, robot in robots.items()}
    windows: dict[int, list[_Window]] = defaultdict(list)
    for name, robot in robots.items():
        for stream, T_base_camera in robot.cameras:
            for number, window in _windows(name, paths[name], stream, T_base_camera):
                windows[number].append(window)
    carriers = {}
    for number, found in windows.items():
        found = found[:: len(found) // _MOST_WINDOWS + 1]
        others = [name for name in robots if all(window.watcher != name for window in found)]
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


def _reckon(robot: Watcher) -> tuple[Array, Array, Array]:
    stamps, rows = np.unique(robot.wheels.stamps, return_index=True)
    vx, vy, *_, rate = robot.wheels.values[rows].T
    if robot.imu is not None:  # Wheels that skid overstate a turn.
        (times, values), up = robot.imu, gravity_reading(robot.imu[1])
        if has_gravity(up):
            order = np.argsort(times)
            rate = np.interp(stamps, times[order], values[order, :3] @ up / np.linalg.norm(up))
    heading = np.exp(1j * cumulative_trapezoid(rate, stamps, initial=0))
    return stamps, cumulative_trapezoid(heading * (vx + 1j * vy), stamps, initial=0), heading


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
