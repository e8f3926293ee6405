"""Detections as one table of sightings: at true scale, thinned, and without stray ids."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera
from lie_ekf_tools.drive.cleaning import credible
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import from_quaternions, rotate
from lie_ekf_tools.drive.tables import Table, groups
from lie_ekf_tools.drive.tracks import Track
from lie_ekf_tools.survey.parameters import MountedCamera, Parameters

FIXED = -1
"""In place of a track, for a marker or a camera that no robot carries."""

NO_MOTION = "no IMU or wheels were recorded at their stamps"

_SLOT = 0.1  # s, in which one sighting of a marker is enough
_LEAST_PIXELS, _WIDEST = 2.0, 4.0  # across a marker; the tangent of its bearing
_LEAST_QUATERNION = 1e-6
# A sighting needs so many of its neighbours in time to agree with it. They agree within a distance
# that grows with the range and, for a marker that moves, with the time between them.
_NEIGHBOURS, _SUPPORT, _WINDOW = 4, 2, 1.5
_NEAR, _NEAR_PER_METRE, _CARRIER_SPEED = 0.1, 0.1, 1.0

_Keep = Callable[[Array, str], Array]


@dataclass
class Sightings(Table):
    """`R` and `p` are the marker in the camera's frame; the other columns are indices.

    `observer` and `carrier` are tracks. `stamp` includes the fleet file's `time_offset`. `noise`
    holds two variances of a corner (px^2): of what changes between images, and of what lasts.
    """

    stamp: Array
    camera: Array
    place: Array
    observer: Array
    carrier: Array
    drive: Array
    R: Array
    p: Array
    noise: Array


def undistorted(R: Array, p: Array, size: float, camera: Camera) -> tuple[Array, Array, Array]:
    """Which poses can be solved again through the lens of the fleet file, and their R and p."""
    if not camera.has_lens_errors:
        return np.ones(len(p), bool), R, p
    from lie_ekf_core.vision.distortion import undistorted_pose  # OpenCV is slow to load.

    T = np.tile(np.eye(4), (len(p), 1, 1))
    T[:, :3, :3], T[:, :3, 3] = R, p
    mended = [undistorted_pose(each, size, camera.distortion, camera.focal_scale) for each in T]
    T = np.reshape([each for each in mended if each is not None], (-1, 4, 4))
    return np.array([each is not None for each in mended], bool), T[:, :3, :3], T[:, :3, 3]


def gather(
    drives: Sequence[Drive], guesses: Sequence[Reckoning], parameters: Parameters
) -> tuple[Sightings, Counter[int]]:
    """The usable sightings, and how often each id that has no place to find was seen."""
    tracks = [guess.track for guess in guesses]
    places = {place.id: index for index, place in enumerate(parameters.places) if not place.anchor}
    none = np.zeros((5, 0), int)
    parts = [Sightings(np.zeros(0), *none, *(np.zeros((0, *n)) for n in ((3, 3), (3,), (2,))))]
    unknown: Counter[int] = Counter()
    for number, drive in enumerate(drives):
        for index, camera in enumerate(parameters.cameras):
            if not (stream := drive.streams.get(camera.settings.topic)):
                continue
            if not len(rows := stream.detections):
                continue
            keep = partial(drive.keep, stream.topic)
            rows = rows[keep(credible(rows[:, 0], rows[:, 1]), "their stamps stray")]
            for marker, some in groups(rows[:, 2].astype(np.int64)):
                if marker not in places:
                    unknown[marker] += len(some)
                    continue
                place = parameters.places[places[marker]]
                stamp, R, p = _poses(rows[some], camera, place.size)
                keep(
                    np.arange(len(some)) < len(p),
                    "they repeat, or are no pose that a camera can see",
                )
                observer = track_at(stamp, tracks, number, camera.robot.name)
                carrier, usable = np.full(len(p), FIXED), (observer >= 0) | camera.is_fixed
                if place.robot is not None:
                    carrier = track_at(stamp, tracks, number, place.robot)
                    usable &= carrier >= 0
                usable = keep(usable, NO_MOTION) & (place.robot != camera.robot.name)
                labels = np.full(len(p), index), np.full(len(p), places[marker]), observer, carrier
                noise = np.tile((camera.settings.corner_sigma_px**2, 0.0), (len(p), 1))
                seen = Sightings(stamp, *labels, np.full(len(p), number), R, p, noise)[usable]
                for track, its in groups(seen.observer):
                    guess = None if track == FIXED else guesses[track]
                    parts.append(_supported(seen[its], guess, camera, keep))
    return Sightings.joined(parts), unknown


def _poses(rows: Array, camera: MountedCamera, size: float) -> tuple[Array, Array, Array]:
    """Stamps, R and p of the detections that a camera can have made, in order of time."""
    settings, rows = camera.settings, np.unique(rows[:, [0, *range(3, 10)]], axis=0)
    p = rows[:, 1:4] * settings.range_scale * size / (settings.detector_marker_size or size)
    possible = (
        (size < p[:, 2])
        & (p[:, 2] < camera.focal_px * size / _LEAST_PIXELS)
        & (abs(p[:, :2]).max(axis=1) < _WIDEST * p[:, 2])
        & (abs(rows[:, 4:]).max(axis=1) > _LEAST_QUATERNION)
    )
    rows = rows[possible]
    xyzw = rows[:, 4:] / abs(rows[:, 4:]).max(axis=1, keepdims=True)
    solved, R, p = undistorted(from_quaternions(xyzw), p[possible], size, settings)
    return rows[solved, 0] + settings.time_offset, R, p


def track_at(stamps: Array, tracks: Sequence[Track], drive: int, robot: str) -> Array:
    """-1 where the robot has none."""
    found = np.full(len(stamps), -1)
    for index, track in enumerate(tracks):
        if track.drive == drive and track.robot.name == robot:
            found[(track.start <= stamps) & (stamps <= track.end)] = index
    return found


def _supported(
    seen: Sightings, guess: Reckoning | None, camera: MountedCamera, keep: _Keep
) -> Sightings:
    """Of one marker's sightings on one track, a thinned set of those that others bear out."""
    R, p = guess.at(seen.stamp) if guess else (np.eye(3), np.zeros(3))
    start = guess.track.start if guess else seen.stamp[0]
    T_base_camera = camera.T_nominal
    where = p + rotate(R, seen.p @ T_base_camera[:3, :3].T + T_base_camera[:3, 3])
    near = _NEAR + _NEAR_PER_METRE * seen.p[:, 2]
    speed = _CARRIER_SPEED * (seen.carrier != FIXED)
    support = np.zeros(len(seen), int)
    for lag in range(1, _NEIGHBOURS + 1):
        wait = seen.stamp[lag:] - seen.stamp[:-lag]
        apart = np.linalg.norm(where[lag:] - where[:-lag], axis=1)
        agree = (wait < _WINDOW) & (apart < near[lag:] + speed[lag:] * wait)
        support[lag:] += agree
        support[:-lag] += agree
    seen = seen[keep(support >= _SUPPORT, "no sighting just before or after is like them")]
    # Whole images are kept, since one may show an id twice.
    slots = np.floor((seen.stamp - start) / _SLOT)
    return seen[np.isin(seen.stamp, seen.stamp[np.unique(slots, return_index=True)[1]])]
