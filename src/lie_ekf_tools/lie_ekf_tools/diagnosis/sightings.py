"""A few trustworthy sightings of each marker, and which of them to compare with which."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_tools.diagnosis.comparison import evenly
from lie_ekf_tools.diagnosis.readings import Readings
from lie_ekf_tools.drive.rotations import from_quaternions
from lie_ekf_tools.drive.tables import Table, groups
from lie_ekf_tools.survey.sightings import undistorted

__all__ = ["Sightings", "choose", "pair_up"]

_SLOT, _STANDING_SLOT = 0.5, 3.0  # s in which one sighting of a marker is enough
_MOST_SIGHTINGS, _MOST_PAIRS = 500, 1500
_SAME_LAGS, _OTHER_LAGS, _LONGEST = (1.0, 3.5), (0.0, 2.0, -2.0), 12.0  # s
_USUAL_SPEED, _SLOWEST = 0.25, 2.5  # m/s; below it those lags grow, by at most this factor
_MOST_PIXELS = 1.5  # A larger corner_sigma_px stands for errors that are fitted here.
_DEPTHS = (1e-3, 1e4)  # m, by a detector that may have been told any size
_WIDEST = 4.0  # the tangent of a bearing
_NEAR, _NEIGHBOUR_PERIODS = 0.25, 2.5  # a share of the range; images
_SUPPORT = 2  # sightings like it
_MEDIAN_OF_NORMAL = 0.6745


@dataclass
class Sightings(Table):
    """`R` and `p` are the marker in the optical frame, as the fleet file says to take them.

    `blur` is a corner's noise as a share of the marker's side. `camera` indexes the robot's.
    """

    time: Array
    arrival: Array
    id: Array
    camera: Array
    R: Array
    p: Array
    blur: Array
    T_base_camera: Array


def choose(fleet: Fleet, readings: Readings, index: int) -> Iterator[Sightings]:
    """Those of each marker by the robot's camera of this index."""
    camera, drive = readings.robot.cameras[index], readings.drive
    if not camera.enabled or (stream := drive.streams.get(camera.topic)) is None:
        return
    focal_px = drive.focal_px.get(camera.topic, camera.focal_px)
    moving = drive.moving.get((readings.robot.name, camera.topic), lambda _: readings.mount(camera))
    rows = stream.detections
    possible = (abs(rows[:, 3:5]).max(axis=1) < _WIDEST * rows[:, 5]) & rows[:, 6:].any(axis=1)
    possible &= (_DEPTHS[0] < rows[:, 5]) & (rows[:, 5] < _DEPTHS[1])
    rows = rows[possible & np.isin(rows[:, 2], list(fleet.markers))]
    if (timed := readings.timed(rows[:, 0] + camera.time_offset, rows[:, 1])) is None:
        return
    rows = rows[timed.rows]
    for number, its in groups(rows[:, 2].astype(np.int64)):
        size = fleet.markers[number].size
        p = rows[its, 3:6] * camera.range_scale * size / (camera.detector_marker_size or size)
        supported = _supported(timed.times[its], p, stream.period)
        its, p = its[supported], p[supported]
        if not len(its):
            continue
        blur = _blur(p, size, min(camera.corner_sigma_px, _MOST_PIXELS) / focal_px)
        keys = _typical(readings, timed.times[its] + timed.lag, p[:, 2])
        keys = keys[evenly(len(keys), _MOST_SIGHTINGS)]
        mounts = [moving(stamp + camera.time_offset) for stamp in rows[its[keys], 0]]
        keys = keys[[mount is not None for mount in mounts]]
        its = its[keys]
        seen = Sightings(
            timed.times[its],
            timed.times[its] + timed.lag,
            np.full(len(its), number),
            np.full(len(its), index),
            from_quaternions(rows[its, 6:] / abs(rows[its, 6:]).max(axis=1, keepdims=True)),
            p[keys],
            blur[keys],
            np.reshape([mount for mount in mounts if mount is not None], (-1, 4, 4)),
        )
        solved, R, p = undistorted(seen.R, seen.p, size, camera)
        yield replace(seen[solved], R=R, p=p)


def _supported(times: Array, p: Array, period: float) -> Array:
    """A misread id has no sighting like it just before or after."""
    support = np.zeros(len(p), int)
    for lag in (1, 2):
        alike = np.linalg.norm(p[lag:] - p[:-lag], axis=1) < _NEAR * p[lag:, 2]
        alike &= times[lag:] - times[:-lag] < _NEIGHBOUR_PERIODS * lag * period
        support[lag:] += alike
        support[:-lag] += alike
    return np.asarray(support >= _SUPPORT)


def _blur(p: Array, size: float, least: float) -> Array:
    """A depth scatters by about the blur, and its second differences by sqrt(6) times that."""
    sides = p[:, 2] / size
    scatter = abs(np.diff(np.log(p[:, 2]), 2)) / sides[1:-1]
    measured = np.median(scatter) / (_MEDIAN_OF_NORMAL * np.sqrt(3)) if len(scatter) else 0.0
    return np.asarray(max(least, measured) * sides)


def _typical(readings: Readings, arrivals: Array, depths: Array) -> Array:
    """From each slot of time, the sighting of the middle depth, which glare seldom is."""
    moving = readings.moving[readings.index(arrivals)]
    slots = np.where(moving, arrivals // _SLOT, -2 - arrivals // _STANDING_SLOT)
    order = np.lexsort((depths, slots))
    _, firsts, counts = np.unique(slots[order], return_index=True, return_counts=True)
    return np.sort(order[firsts + counts // 2])


def pair_up(seen: Sightings, movers: list[Readings]) -> tuple[Sightings, Array, Array]:
    """The sightings that are used, and the earlier and the later one of each pair.

    Each goes with later ones of its own marker and with the nearest of others, wherever the motion
    of all `movers` between the two is known.
    """
    seen = seen[evenly(len(seen), _MOST_SIGHTINGS)]
    seen = seen[np.argsort(seen.arrival, kind="stable")]
    wait = seen.arrival - seen.arrival[:, None]
    same = (seen.id == seen.id[:, None]) & (seen.camera == seen.camera[:, None])
    since = np.minimum(seen.arrival, seen.arrival[:, None])
    usable = abs(wait) < _LONGEST
    for readings in movers:
        usable &= readings.measured(since, since + abs(wait))
    found = []
    same_lags = np.multiply(_SAME_LAGS, np.clip(_USUAL_SPEED / movers[0].speed, 1, _SLOWEST))
    for among, lags in ((same & (wait > _SLOT), same_lags), (~same, _OTHER_LAGS)):
        rows = np.flatnonzero((among & usable).any(axis=1))
        for lag in lags:
            off = np.where(among & usable, abs(wait - lag), np.inf)[rows]
            found.append(np.c_[rows, off.argmin(axis=1)])
    pairs = np.unique(np.sort(np.concatenate(found), axis=1), axis=0)
    pairs = pairs[evenly(len(pairs), _MOST_PAIRS)]
    used, renumbered = np.unique(pairs.ravel(), return_inverse=True)
    return seen[used], renumbered[::2], renumbered[1::2]
