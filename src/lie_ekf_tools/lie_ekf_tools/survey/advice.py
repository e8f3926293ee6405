"""What a user should know of a survey: surprises, gaps, and how to drive to close them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Level
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.rotations import angle_of
from lie_ekf_tools.drive.tracks import INTERVAL
from lie_ekf_tools.evaluation import Trajectory
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.words import listing
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.result import SurveyedMarker, SurveyedSensor
from lie_ekf_tools.survey.start import Start
from lie_ekf_tools.survey.weights import SURPRISE

_BOTH_WAYS = "Turn both ways, fast and slowly, with markers in view."
_TO_SEE = "Drive towards each marker for a few seconds; follow one that a robot carries."
_REMEDIES = {
    ("imu", "angle"): "Speed up, brake and turn briskly.",
    ("imu", "gyro_scale"): _BOTH_WAYS,
    ("odometry", "scale"): "Drive some metres towards a marker.",
    ("odometry", "pivot"): _BOTH_WAYS,
    ("cameras", "angle"): "Drive both straight and in curves, with markers in view.",
    ("cameras", "position"): "A drive shows little of it: measure it with a ruler.",
    ("cameras", "delay"): "Start, stop and turn with markers in view.",
    ("cameras", "range_scale"): "Place two markers that are far apart by tape, and drive to both.",
    ("cameras", "focal_length"): "Turn, so that markers cross the whole image.",
}
_LEAST_SURPRISE = 0.02  # m and rad, for a marker that is said to be exact
_VAGUE_POSITION, _VAGUE_ANGLE = 0.04, math.radians(3)
_MANY_REJECTED = 0.2
_OFTEN = 10  # sightings of an unknown id; fewer are misreadings


def about_markers(
    fleet: Fleet, begun: Start, markers: Mapping[int, SurveyedMarker], named: Iterable[int]
) -> Iterator[Finding]:
    """The markers that are `named` have had their warning."""
    said = set(named)
    for ids in begun.adrift:
        said.update(ids)
        yield _warning(
            f"no drive connects the markers {listing(ids)} to the others, so they are left as they "
            "were. Drive from them to the others in one recording, or place one of them by tape."
        )
    for number, marker in markers.items():
        if number not in said and (written := fleet.markers.get(number)):
            T, T_old, given = marker.T_parent_marker, written.T_parent_marker, written.tolerances
            shift, turn = T[:3, 3] - T_old[:3, 3], float(angle_of(T[:3, :3] @ T_old[:3, :3].T))
            spread = np.hypot(given.position, marker.quantities["position"].sigma)
            angle_spread = np.hypot(given.angle, marker.quantities["angle"].sigma).max()
            far = abs(shift) > np.maximum(SURPRISE * spread, _LEAST_SURPRISE)
            if far.any() or turn > max(math.sqrt(2) * SURPRISE * angle_spread, _LEAST_SURPRISE):
                yield _warning(
                    f"marker {number} is {100 * np.linalg.norm(shift):.1f} cm and "
                    f"{math.degrees(turn):.1f}° from where the fleet file has it: it moved, or "
                    "was measured wrongly. Its new place is written."
                )
    said.update(markers)
    if unseen := sorted(fleet.unplaced_markers.keys() - said):
        yield _warning(f"not seen enough, so with no place yet: {listing(unseen)}. {_TO_SEE}")
    if unseen := sorted(fleet.markers.keys() - said):
        yield _note(f"not seen enough, so left as they were: {listing(unseen)}. {_TO_SEE}")
    if vague := [number for number, marker in markers.items() if _is_vague(marker)]:
        yield _note(
            f"these markers are only roughly known: {listing(vague)}. See each from nearer, and "
            "from both sides. For one on a robot, measure its `xyz` with a ruler."
        )
    if often := [
        f"{n} ({count:,} times)" for n, count in begun.unknown_ids.items() if count >= _OFTEN
    ]:
        yield _warning(f"ids not in the fleet file: {listing(often)}. Add each with its `size`.")


def about_sensors(sensors: Sequence[SurveyedSensor]) -> Iterator[Finding]:
    hidden = defaultdict(list)
    for sensor in sensors:
        if (seen := sensor.residuals) and len(seen.pixels) < (1 - _MANY_REJECTED) * seen.count:
            yield _warning(
                f"{sensor.topic}: {seen.count - len(seen.pixels):,} of its {seen.count:,} "
                "sightings were rejected. Check its mount, its lens's calibration, and for glare."
            )
        for name, quantity in sensor.quantities.items():
            unrevealed = ~quantity.revealed & (quantity.tolerance > 0)
            if unrevealed.any():
                axes = ", ".join("xyz"[axis] for axis in np.flatnonzero(unrevealed))
                which = "" if unrevealed.all() else f" ({axes})"
                hidden[sensor.key, name].append(sensor.robot + which)
            if not quantity.surprising.any():
                continue
            if name == "focal_length":
                remedy = "A survey does not correct that: calibrate the camera."
            elif name == "range_scale":
                remedy = "It is corrected; but check the markers' sizes and detector_marker_size."
            else:
                remedy = "It is corrected. If that makes no sense, look for distortion in a lens."
            yield _warning(f"{sensor.topic}: its {name} is far beyond its tolerance. {remedy}")
    for (key, name), robots in hidden.items():
        yield _note(
            f"{key}.{name} was not revealed, and keeps its value and tolerance, on "
            f"{listing(dict.fromkeys(robots))}. {_REMEDIES[key, name]}"
        )


def about_drives(fleet: Fleet, drives: Sequence[Drive], fit: Fit) -> Iterator[Finding]:
    problem = fit.problem
    yield from (_warning(warning) for drive in drives for warning in drive.warnings)
    if not fit.settled:
        yield _warning("the fit did not settle; look at the residuals before you trust it.")
    tracked = {track.robot.name for track in problem.tracks}
    if lost := [robot.name for robot in surveyed_robots(fleet) if robot.name not in tracked]:
        yield _warning(f"no sighting ties these robots to the map: {listing(lost)}.")
    if problem.origin is not None:
        name = problem.tracks[problem.origin.track].robot.name
        yield _note(f"no placed marker was seen, so the world frame is set by {name}'s start.")
        if any(robot.pose_sources or robot.pose_topic for robot in fleet.robots.values()):
            yield _warning(
                "poses from other software are in another frame than this map. Place two markers "
                "in their frame, and survey again."
            )
    slips = defaultdict(list)
    ends = np.cumsum([track.intervals for track in problem.tracks])
    for track, slipping in zip(problem.tracks, np.split(fit.slipping, ends[:-1]), strict=True):
        edges = np.flatnonzero(np.diff(slipping, prepend=False, append=False))
        for first, last in (
            track.start - drives[track.drive].start + INTERVAL * edges.reshape(-1, 2)
        ):
            slips[track.robot.name].append(f"{first:.1f} to {last:.1f} s")
    for name, spans in slips.items():
        yield _note(f"{name}'s wheels slipped, and were set aside, from {listing(spans)}.")


def about_initial_poses(
    fleet: Fleet, trajectories: Mapping[tuple[str, int], Trajectory]
) -> Iterator[Finding]:
    for name, robot in fleet.robots.items():
        if robot.T_map_initial is not None and (name, 0) in trajectories:
            distance = math.dist(robot.T_map_initial[:3, 3], trajectories[name, 0].poses[0, :3])
            if distance > max(SURPRISE * robot.initial_position_sigma, _VAGUE_POSITION):
                yield _warning(
                    f"{name} started {distance:.2f} m from its initial_pose. Remove that: with a "
                    "map, a robot finds its own place."
                )


def _is_vague(marker: SurveyedMarker) -> bool:
    position, angle = (marker.quantities[name].sigma.max() for name in ("position", "angle"))
    return bool(position > _VAGUE_POSITION or angle > _VAGUE_ANGLE)


def _warning(message: str) -> Finding:
    return Finding(Level.WARN, "", message)


def _note(message: str) -> Finding:
    return Finding(Level.OK, "", message)
