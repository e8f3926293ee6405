"""From drives to a problem that is near its solution, in the world frame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import about_z, heading_of
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.drive.tracks import INTERVAL, Track, make_tracks
from lie_ekf_tools.survey.layout import lay_out
from lie_ekf_tools.survey.motion import ACCEL_BIAS, GYRO_BIAS, SHIFT, SPEED, Knots
from lie_ekf_tools.survey.parameters import POSITION, MountedCamera, Parameters, Place
from lie_ekf_tools.survey.placing import Votes, mend_orientations
from lie_ekf_tools.survey.problem import Origin, Problem
from lie_ekf_tools.survey.sightings import FIXED, Sightings, gather

# A placed marker is elsewhere if the first layout misses it by more than this: metres, a share of
# its distance from the others, and its tolerances.
_ELSEWHERE, _ELSEWHERE_SHARE, _ELSEWHERE_SIGMAS = 0.25, 0.05, 4.0
_MOST_ANCHORS = 20  # whose pairs are tried


@dataclass
class Start:
    """`adrift` lists the ids of each group that nothing ties to the world frame."""

    problem: Problem
    unknown_ids: Counter[int]
    adrift: list[list[int]]


def start(fleet: Fleet, drives: Sequence[Drive]) -> Start:
    robots, parameters = surveyed_robots(fleet), _parameters(fleet, drives)
    tracks = [
        track
        for robot in robots
        for index, drive in enumerate(drives)
        for track in make_tracks(drive, index, robot, fleet.gravity)
    ]
    guesses = [Reckoning(track) for track in _numbered(tracks)]
    seen, unknown_ids = gather(drives, guesses, parameters)
    if seen is None:
        ids = ", ".join(str(number) for number, _ in unknown_ids.most_common(20))
        raise InputError(
            "no marker of the fleet file was seen steadily while an IMU or wheels were recorded. "
            + (f"Add the ids {ids} to `markers`, each with its size." if ids else "")
            + ("" if ids else "`lie-ekf check` examines the cameras and their clocks.")
        )
    problem = Problem(tracks, seen, lay_out(guesses, seen, parameters), parameters, fleet.gravity)
    T_found = {index: Votes(problem, seen[rows]).pose() for index, rows in groups(seen.place)}

    # Fixed markers and tracks are nodes, and each sighting joins two.
    ends = np.where(seen.carrier == FIXED, len(tracks) + seen.place, seen.carrier)
    count = len(tracks) + len(parameters.places)
    links = sparse.coo_matrix((np.ones(len(seen)), (seen.observer, ends)), (count, count))
    labels = connected_components(links, directed=False)[1]
    of_track, of_place = np.split(labels, [len(tracks)])
    fixed = [index for index in T_found if parameters.places[index].robot is None]
    T_map_group = {}
    for group in set(of_place[fixed].tolist()):
        anchors = [i for i in fixed if of_place[i] == group and parameters.places[i].taped]
        if anchors:
            T_map_group[group] = _align([(parameters.places[i], T_found[i]) for i in anchors])
    origin = None
    if not T_map_group:
        origin, T_map_layout = _origin(problem, of_track, of_place[fixed])
        T_map_group[of_track[origin.track]] = T_map_layout
    adrift = [
        [parameters.places[i].id for i in fixed if of_place[i] == group]
        for group in sorted(set(of_place[fixed].tolist()) - T_map_group.keys())
    ]

    kept = np.isin(of_track, list(T_map_group))
    problem = _in_world(problem, kept, [T_map_group[group] for group in of_track[kept]])
    if origin is not None:
        problem.origin = origin._replace(track=int(kept[: origin.track].sum()))
    _place_markers(problem)
    return Start(problem, unknown_ids, adrift)


def _parameters(fleet: Fleet, drives: Sequence[Drive]) -> Parameters:
    robots, cameras = surveyed_robots(fleet), []
    for robot in robots:
        for camera in robot.cameras:
            drive = next((d for d in drives if (robot.name, camera.topic) in d.mounts), None)
            if drive is not None:
                T_base_camera = drive.mounts[robot.name, camera.topic]
                focal_px = drive.focal_px.get(camera.topic, camera.focal_px)
                cameras.append(MountedCamera(robot.name, camera, T_base_camera, focal_px))
    if not cameras:
        raise InputError("no camera of the fleet file has detections or images in the bag.")
    parameters = Parameters(robots, cameras)
    for number, marker in fleet.markers.items():
        parameters.add(Place.written(number, marker))
    for number, unplaced in fleet.unplaced_markers.items():
        parameters.add(Place.free(number, unplaced.size, unplaced.robot, np.eye(4)))
    return parameters


def _numbered(tracks: list[Track]) -> list[Track]:
    first = 0
    for track in tracks:
        track.first_knot, first = first, first + track.intervals + 1
    return tracks


def _origin(problem: Problem, of_track: Array, with_markers: Array) -> tuple[Origin, Array]:
    """The first track from which fixed markers can be reached, and T_map_layout."""
    if not len(with_markers):
        raise InputError(
            "no fixed marker was seen, so nothing gives the world frame. Hang some, list them "
            "under `markers` with no `robot`, and drive past them."
        )
    index = int(np.flatnonzero(np.isin(of_track, with_markers))[0])
    track = problem.tracks[index]
    given = track.robot.T_map_initial if track.drive == 0 else None
    T_map_start = np.eye(4) if given is None else given
    R, p = problem.knots.R[track.first_knot], problem.knots.x[track.first_knot, SHIFT]
    return Origin(index, T_map_start), _level(
        heading_of(T_map_start[:3, :3] @ R.T), p, T_map_start[:3, 3]
    )


def _level(heading: Array, point: Array, goal: Array) -> Array:
    """The turn about z by a complex `heading`, and the shift, that take `point` to `goal`."""
    T = np.eye(4)
    T[:3, :3] = about_z(np.angle(heading))
    T[:3, 3] = goal - T[:3, :3] @ point
    return T


def _align(anchors: Sequence[tuple[Place, Array]]) -> Array:
    """T_map_layout from placed markers and their poses in the layout; some may have been moved."""
    goals = np.array([place.T_nominal for place, _ in anchors])
    found = np.array([T for _, T in anchors])
    facings = heading_of(goals[:, :3, :3] @ found[:, :3, :3].swapaxes(1, 2))

    def fit(rows: list[int]) -> Array:
        goal, point = goals[rows, :3, 3], found[rows, :3, 3]
        a, b = ((p - p.mean(axis=0))[:, :2] @ (1, 1j) for p in (goal, point))
        # A facing counts as a lever of the length that the layout may miss by.
        heading = np.vdot(b, a) + _ELSEWHERE**2 * facings[rows].sum()
        return _level(heading, point.mean(axis=0), goal.mean(axis=0))

    def misses(T: Array) -> Array:
        return np.asarray(np.linalg.norm((T @ found - goals)[:, :3, 3], axis=1))

    some = range(0, len(anchors), -(-len(anchors) // _MOST_ANCHORS))
    trials = [fit(list(rows)) for count in (1, 2) for rows in combinations(some, count)]
    miss = min(map(misses, trials), key=lambda miss: np.log1p((miss / _ELSEWHERE) ** 2).sum())
    return fit(np.flatnonzero(miss <= miss.min() + _ELSEWHERE).tolist())


def _in_world(problem: Problem, kept: Array, T_map_layout: Sequence[Array]) -> Problem:
    """The problem of the kept tracks, each moved by its transform and given speeds and biases."""
    tracks = [track for track, keep in zip(problem.tracks, kept, strict=True) if keep]
    parts = []
    for track, T in zip(tracks, T_map_layout, strict=True):
        knots = problem.knots[track.knots]
        R, x = T[:3, :3] @ knots.R, knots.x.copy()
        x[:, SHIFT] = x[:, SHIFT] @ T[:3, :3].T + T[:3, 3]
        x[:, SPEED] = np.gradient(x[:, SHIFT], INTERVAL, axis=0)
        x[:, GYRO_BIAS], x[:, ACCEL_BIAS] = track.gyro_bias, track.accel_bias
        parts.append((R, x))
    seen: Sightings = problem.seen[kept[problem.seen.observer]]
    number = np.r_[np.cumsum(kept) - 1, FIXED]
    seen = replace(seen, observer=number[seen.observer], carrier=number[seen.carrier])
    knots = Knots(*map(np.concatenate, zip(*parts, strict=True)))
    return Problem(_numbered(tracks), seen, knots, problem.parameters, problem.gravity)


def _place_markers(problem: Problem) -> None:
    seen, parameters = problem.seen, problem.parameters
    found = {index: Votes(problem, seen[rows]).pose() for index, rows in groups(seen.place)}
    taped = [i for i in found if parameters.places[i].taped and not parameters.places[i].robot]
    centre = np.median([found[i][:3, 3] for i in taped], axis=0) if taped else np.zeros(3)
    for index, T in found.items():
        place = parameters.places[index]
        reach = _ELSEWHERE + _ELSEWHERE_SIGMAS * place.sigma[POSITION].max()
        if place.robot is None:
            reach += _ELSEWHERE_SHARE * np.linalg.norm(T[:3, 3] - centre)
        if not place.taped or np.linalg.norm(T[:3, 3] - place.T_nominal[:3, 3]) > reach:
            parameters.release(index, T)
    mend_orientations(problem, np.ones(len(seen), bool))
