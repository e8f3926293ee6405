"""From drives to a problem that is near its solution, in the world frame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import angle_of, rotate
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.drive.tracks import INTERVAL, Track, make_tracks
from lie_ekf_tools.survey.layout import Nodes, lay_out
from lie_ekf_tools.survey.motion import ACCEL_BIAS, GYRO_BIAS, SHIFT, SPEED, Knots
from lie_ekf_tools.survey.observations import observe
from lie_ekf_tools.survey.parameters import POSITION, MountedCamera, Parameters, Place
from lie_ekf_tools.survey.placing import Votes, levelled, mend_orientations
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.sightings import FIXED, gather
from lie_ekf_tools.survey.ties import Ties, find_ties
from lie_ekf_tools.survey.world import ELSEWHERE, World

# What is placed is elsewhere if the first layout misses it by `ELSEWHERE`, a share of its distance
# from the others, and so many tolerances. Trilateration is so many times as rough as a camera.
_ELSEWHERE_SHARE, _ELSEWHERE_SIGMAS, _ROUGHER = 0.05, 4.0, 4.0
_TURNED = 0.15  # rad, by which the layout may miss a fixed camera's orientation
_UNTIED = "nothing ties their robot to the world frame"


@dataclass
class Start:
    """`adrift` lists the ids of each group that nothing ties to the world frame."""

    problem: Problem
    unknown_ids: Counter[int]
    adrift: list[list[int]]


def start(fleet: Fleet, drives: Sequence[Drive]) -> Start:
    parameters = _parameters(fleet, drives)
    tracks = [
        track
        for robot in surveyed_robots(fleet)
        for index, drive in enumerate(drives)
        for track in make_tracks(drive, index, robot, fleet.gravity)
    ]
    guesses = [Reckoning(track) for track in _numbered(tracks)]
    seen, unknown_ids = gather(drives, guesses, parameters)
    observed = list(observe(drives, tracks, parameters))
    if not (tracks and (len(seen) or observed)):
        ids = ", ".join(str(number) for number, _ in unknown_ids.most_common(20))
        raise InputError(
            "no marker of the fleet file was seen steadily while an IMU or wheels were recorded, "
            "and no other source was heard. "
            + (f"Add the ids {ids} to `markers`, each with its size." if ids else "")
            + ("" if ids else "`lie-ekf check` examines the cameras and their clocks.")
        )
    stations = [i for i, _ in groups(seen.camera) if parameters.cameras[i].is_fixed]
    for index in stations:
        parameters.cameras[index].T_nominal = levelled(parameters, seen[seen.camera == index])
    ties = find_ties(observed, guesses)
    links = ties.linking()
    knots, T_layout_node = lay_out(guesses, seen, links, parameters)
    for index in stations:
        camera = parameters.cameras[index]
        camera.T_nominal = T_layout_node[len(parameters.places) + index] @ camera.T_nominal
    problem = Problem(tracks, seen, knots, parameters, fleet.gravity, observed)

    # Each sighting, and each tie, joins two of the tracks, the places, the cameras and the world.
    nodes = Nodes.after(len(tracks), parameters)
    ends = (
        np.r_[
            np.where(seen.observer == FIXED, nodes.cameras + seen.camera, seen.observer),
            links.track,
        ],
        np.r_[
            np.where(seen.carrier == FIXED, nodes.places + seen.place, seen.carrier),
            nodes.of(links),
        ],
    )
    graph = sparse.coo_matrix((np.ones(len(ends[0])), ends), (nodes.world + 1,) * 2)
    labels = connected_components(graph, directed=False)[1]
    world = World(problem, nodes, labels, ties, _found(problem, links), T_layout_node[-1])
    for index in stations:
        if (T_map_layout := world.frames.get(labels[nodes.cameras + index])) is not None:
            _place_camera(parameters.cameras[index], T_map_layout)
    kept = np.isin(labels, list(world.frames))
    sound = kept[ends[0][: len(seen)]]
    for row in np.flatnonzero(~sound):
        topic = parameters.cameras[seen.camera[row]].settings.topic
        drives[seen.drive[row]].keep(topic, sound[row : row + 1], _UNTIED)
    problem.seen = seen[sound]
    number = np.r_[np.cumsum(kept[: len(tracks)]) - 1, FIXED]
    ties = ties[kept[ties.track]]
    problem = _in_world(problem, world, drives, number)
    _place(problem, replace(ties, track=number[ties.track]))
    return Start(problem, unknown_ids, world.adrift)


def _parameters(fleet: Fleet, drives: Sequence[Drive]) -> Parameters:
    robots, cameras = surveyed_robots(fleet), []
    for robot in robots:
        for camera in robot.cameras:
            drive = next((d for d in drives if (robot.name, camera.topic) in d.mounts), None)
            if drive is not None:
                T_base_camera = drive.mounts[robot.name, camera.topic]
                focal_px = drive.focal_px.get(camera.topic, camera.focal_px)
                cameras.append(MountedCamera(robot, camera, T_base_camera, T_base_camera, focal_px))
    if not (cameras or any(drive.sources for drive in drives)):
        raise InputError(
            "no camera of the fleet file has detections or images in the bag, and no other source "
            "has a usable message."
        )
    parameters = Parameters(robots, cameras)
    for number, marker in fleet.markers.items():
        parameters.add(Place.written(number, marker))
    for number, unplaced in fleet.unplaced_markers.items():
        parameters.add(Place.free(number, unplaced.size, unplaced.robot, np.eye(4)))
    for name in (*fleet.anchors, *fleet.unplaced_anchors):
        if (anchor := fleet.anchors.get(name)) is None or anchor.robot is None:
            parameters.add(Place.of_anchor(name, anchor))
    return parameters


def _numbered(tracks: list[Track]) -> list[Track]:
    first = 0
    for track in tracks:
        track.first_knot, first = first, first + track.intervals + 1
    return tracks


def _found(problem: Problem, ties: Ties) -> dict[int, Array]:
    """The pose that the trajectories give each place."""
    found = {i: Votes(problem, problem.seen[rows]).pose() for i, rows in groups(problem.seen.place)}
    ties = ties[ties.place != FIXED]
    bodies = problem.bodies_at(ties.track, ties.stamp)
    for index, rows in groups(ties.place):
        best = rows[ties.sigma[rows] <= np.median(ties.sigma[rows])]
        found[index] = np.eye(4)
        found[index][:3, 3] = np.median((bodies.p + rotate(bodies.R, ties.point))[best], axis=0)
    return found


def _in_world(problem: Problem, world: World, drives: Sequence[Drive], number: Array) -> Problem:
    """The problem of the tracks that have a frame, each moved there and given speeds and biases."""
    tracks, parts = [], []
    kept = np.r_[np.isin(world.of_track, list(world.frames)), True]
    for index in np.flatnonzero(kept[:-1]):
        track, T = problem.tracks[index], world.frames[world.of_track[index]]
        knots = problem.knots[track.knots]
        R, x = T[:3, :3] @ knots.R, knots.x.copy()
        x[:, SHIFT] = x[:, SHIFT] @ T[:3, :3].T + T[:3, 3]
        x[:, SPEED] = np.gradient(x[:, SHIFT], INTERVAL, axis=0)
        x[:, GYRO_BIAS], x[:, ACCEL_BIAS] = track.gyro_bias, track.accel_bias
        tracks.append(track)
        parts.append((R, x))
    for each in problem.observed:
        tied = kept[each.rows.observer] & kept[each.rows.carrier]
        rows = each.rows[drives[each.drive].keep(each.samples.name, tied, _UNTIED)]
        each.rows = replace(rows, observer=number[rows.observer], carrier=number[rows.carrier])
    seen = problem.seen
    seen = replace(seen, observer=number[seen.observer], carrier=number[seen.carrier])
    knots = Knots(*map(np.concatenate, zip(*parts, strict=True)))
    origins = {int(number[index]): origin for index, origin in world.origins.items()}
    shared = problem.parameters, problem.gravity, problem.observed
    return Problem(_numbered(tracks), seen, knots, *shared, origins)


def _place_camera(camera: MountedCamera, T_map_layout: Array) -> None:
    T, given = T_map_layout @ camera.T_nominal, camera.T_written
    reach = ELSEWHERE + _ELSEWHERE_SIGMAS * camera.robot.initial_position_sigma
    near = given is not None and np.linalg.norm(T[:3, 3] - given[:3, 3]) < reach
    if given is not None and near and angle_of(T[:3, :3] @ given[:3, :3].T) < _TURNED:
        camera.T_nominal = given
    else:
        camera.T_nominal, camera.free = T, True


def _place(problem: Problem, ties: Ties) -> None:
    """Free what has no place or a wrong one. Ranges to an anchor that still has none must go."""
    parameters, found = problem.parameters, _found(problem, ties)
    taped = [i for i in found if parameters.places[i].taped and not parameters.places[i].robot]
    centre = np.median([found[i][:3, 3] for i in taped], axis=0) if taped else np.zeros(3)
    for index, T in found.items():
        place = parameters.places[index]
        reach = ELSEWHERE + _ELSEWHERE_SIGMAS * place.sigma[POSITION].max()
        if place.robot is None:
            reach += _ELSEWHERE_SHARE * np.linalg.norm(T[:3, 3] - centre)
        miss = T[:3, 3] - place.T_nominal[:3, 3]
        if not place.taped or np.linalg.norm(miss[:2] / _ROUGHER if place.anchor else miss) > reach:
            parameters.release(index, T)
    usable = [FIXED, *found, *(i for i, place in enumerate(parameters.places) if place.taped)]
    for each in problem.observed:
        each.rows = each.rows[np.isin(each.rows.place, usable)]
    problem.observed = [each for each in problem.observed if len(each.rows)]
    seen = problem.seen
    heights = {*seen.observer, *seen.carrier, *ties.track[np.isfinite(ties.actual[:, 2])]}
    problem.floors = {
        index: problem.knots.x[track.first_knot, SHIFT][2]
        for index, track in enumerate(problem.tracks)
        if track.robot.planar or index not in heights
    }
    mend_orientations(problem, np.ones(len(seen), bool))
    for each in problem.observed:
        problem.linearized(each)  # Its blocks become parameters.
