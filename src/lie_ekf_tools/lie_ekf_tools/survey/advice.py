"""What a user should know of a survey: surprises, gaps, and how to drive to close them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Level
from lie_ekf_tools.drive.cleaning import lag
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.rotations import angle_of
from lie_ekf_tools.drive.tracks import INTERVAL
from lie_ekf_tools.evaluation import Trajectory
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.words import listing
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.result import SurveyedMarker, SurveyedSensor
from lie_ekf_tools.survey.rewrite import LARGEST_IN_WORLD
from lie_ekf_tools.survey.sightings import NO_MOTION
from lie_ekf_tools.survey.start import Start
from lie_ekf_tools.survey.weights import SURPRISE
from lie_ekf_tools.survey.world import ELSEWHERE

_BOTH_WAYS = "Turn both ways, fast and slowly, with markers in view."
_TO_SEE = "Drive towards each marker for a few seconds; follow one that a robot carries."
_REMEDIES = {
    ("imu", "angle"): "Speed up, brake and turn briskly.",
    ("imu", "gyro_scale"): _BOTH_WAYS,
    ("odometry", "scale"): "Drive some metres towards a marker.",
    ("odometry", "pivot"): _BOTH_WAYS,
    ("odometry", "angle"): "Speed up, brake and turn briskly.",
    ("cameras", "angle"): "Drive both straight and in curves, with markers in view.",
    ("cameras", "position"): "A drive shows little of it: measure it with a ruler.",
    ("cameras", "delay"): "Start, stop and turn with markers in view.",
    ("cameras", "range_scale"): "Place two markers that are far apart by tape, and drive to both.",
    ("cameras", "focal_length"): "Turn, so that markers cross the whole image.",
}
_LEAST_SURPRISE = 0.02  # m and rad, for a marker that is said to be exact
_VAGUE_POSITION, _VAGUE_ANGLE = 0.04, math.radians(3)
_MANY_REJECTED, _MANY_DROPPED = 0.2, 1 / 3
_FAR_OFF = 8.0  # sigmas; radios and receivers often err by several times their claim
_OTHER_CLOCK = 1.0  # s
# A pivot (x and y, m) that is worth a note, and one that few robots have.
_ODD_PIVOT, _FAR_PIVOT = 0.02, (0.15, 0.03)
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
            f"these markers are only roughly known: {listing(vague)}. See each from nearer and "
            "from both sides, and drive back to the start. For one on a robot, measure its `xyz` "
            "with a ruler."
        )
    if loose := [
        number
        for number, marker in markers.items()
        if marker.quantities["position"].sigma.max() > LARGEST_IN_WORLD
    ]:
        yield _warning(
            f"these markers may be further off than the {LARGEST_IN_WORLD} m that a tolerance "
            f"can say: {listing(loose)}. Place two of them by tape or by RTK."
        )
    if often := [
        f"{n} ({count:,} times)" for n, count in begun.unknown_ids.items() if count >= _OFTEN
    ]:
        yield _warning(f"ids not in the fleet file: {listing(often)}. Add each with its `size`.")


def about_anchors(fleet: Fleet, anchors: Mapping[str, SurveyedMarker]) -> Iterator[Finding]:
    for name, anchor in anchors.items():
        position, written = anchor.quantities["position"], fleet.anchors.get(name)
        distance = math.dist(written.xyz, anchor.T_parent_marker[:3, 3]) if written else 0.0
        if distance > ELSEWHERE + SURPRISE * position.sigma[:2].max():
            yield _warning(
                f"anchor {name} is {distance:.2f} m from where the fleet file has it: it moved, or "
                "was measured wrongly. Its new place is written."
            )
    if unheard := sorted({*fleet.unplaced_anchors} - anchors.keys()):
        yield _warning(
            f"these anchors have no place yet, and their ranges are not used: {listing(unheard)}. "
            "Drive in curves within their reach: from a straight line, either side would fit."
        )
    if new := sorted({*fleet.unplaced_anchors} & anchors.keys()):
        yield _note(
            f"ranges from a floor tell little of a height, so {listing(new)} are taken to hang "
            "above the robots' radios. Measure each z with a tape, and correct it."
        )


def about_pivots(fleet: Fleet, sensors: Sequence[SurveyedSensor]) -> Iterator[Finding]:
    """The base is where the mounts say that it is, so a wrong mount looks like a pivot."""
    for sensor in sensors:
        if (pivot := sensor.quantities.get("pivot")) is None or sensor.key != "odometry":
            continue
        beyond = abs(pivot.change) - 2 * pivot.sigma
        if math.hypot(*pivot.change) > _ODD_PIVOT and (beyond > 0).any():
            whose = "camera's" if fleet.robots[sensor.robot].cameras else "sensors'"
            x, y = pivot.change
            yield (_warning if (beyond > _FAR_PIVOT).any() else _note)(
                f"{sensor.robot} seems to turn about a point {100 * math.hypot(x, y):.1f} cm from "
                f"where the fleet file has it. The {whose} mount may be wrong instead, and then "
                f"every pose is off by as much. If a ruler agrees, add [{-x:.3f}, {-y:.3f}, 0] to "
                "the mount's xyz in the old file, and survey again."
            )


def about_drops(drives: Sequence[Drive]) -> Iterator[Finding]:
    """All that was read and not used, but for what is thinned on purpose."""
    for drive in drives:
        of_drive, streams = f" in {drive.name}" * (len(drives) > 1), drive.streams
        totals = {topic: len(each.detections) or len(each) for topic, each in streams.items()}
        totals |= {each.name: each.heard for each in drive.sources}
        lags = {topic: lag(each.stamps, each.received) for topic, each in streams.items()}
        lags |= {each.name: lag(each.stamps, each.received) for each in drive.sources}
        own = [lags[t] for t, each in streams.items() if each.kind in ("imu", "odometry")]
        if own and abs(own[0][1]) > _OTHER_CLOCK:
            yield _note(
                f"the recorder's clock drifts by {own[0][1]:+.1f} s against the stamps{of_drive}. "
                "The survey goes by the stamps, so nothing is lost."
            )
        reasons: dict[str, dict[str, int]] = defaultdict(dict)
        for (topic, reason), count in drive.dropped.items():
            if count:
                reasons[topic][reason] = count
        for topic, counts in reasons.items():
            lost = sum(counts.values())
            total = max(totals.get(topic, 0), lost)
            why = "; ".join(f"{count:,} because {reason}" for reason, count in counts.items())
            ahead = min((x - lags.get(topic, (x,))[0] for x, _ in own), key=abs, default=0.0)
            if NO_MOTION in counts and abs(ahead) > _OTHER_CLOCK:
                why += f". Its clock is {ahead:+.1f} s from theirs: set a time_offset"
            say = _warning if lost > _MANY_DROPPED * total else _note
            yield say(f"{topic}: {lost:,} of {total:,} are not used{of_drive}: {why}.")


def about_sensors(sensors: Sequence[SurveyedSensor]) -> Iterator[Finding]:
    hidden = defaultdict(list)
    for sensor in sensors:
        if (seen := sensor.residuals) and len(seen.pixels) < (1 - _MANY_REJECTED) * seen.count:
            what, keys = "samples", "its frame and its keys"
            if sensor.key == "cameras":
                what, keys = "sightings", "its lens's calibration, and for glare"
            yield _warning(
                f"{sensor.topic}: {seen.count - len(seen.pixels):,} of its {seen.count:,} {what} "
                f"were rejected. Check its mount, {keys}."
            )
        for name, quantity in sensor.quantities.items():
            unrevealed = ~quantity.revealed & (quantity.tolerance > 0)
            if unrevealed.any() and quantity.unit is None:
                axes = ", ".join("xyz"[axis] for axis in np.flatnonzero(unrevealed))
                which = "" if unrevealed.all() else f" ({axes})"
                hidden[sensor.key, name].append(sensor.robot + which)
            if not quantity.surprising.any():
                continue
            if name == "focal_length":
                remedy = "A survey does not correct that: calibrate the camera."
            elif name == "range_scale":
                remedy = "It is corrected; but check the markers' sizes and detector_marker_size."
            elif name == "pivot":
                continue
            elif sensor.key not in ("imu", "odometry", "cameras"):
                remedy = "Check its mount, its units and its keys."
                if sensor.settings:
                    remedy = "It is corrected. If that makes no sense, check its mount and units."
            else:
                remedy = "It is corrected. If that makes no sense, check the mounts and lenses."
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
    tracked |= {problem.parameters.cameras[index].robot.name for index in set(problem.seen.camera)}
    if lost := [robot.name for robot in surveyed_robots(fleet) if robot.name not in tracked]:
        yield _warning(
            f"no sighting or other source ties these robots to the map: {listing(lost)}."
        )
    starts = []
    for index, origin in problem.origins.items():
        name = problem.tracks[index].robot.name
        if np.isfinite(origin.sigma[-2]):
            starts.append(name)
        else:
            yield _note(
                f"no source gives a height, so {name}'s base is put at z = "
                f"{origin.T_map_start[2, 3]:.2f} m. To choose another, give it an initial_pose."
            )
    if starts:
        yield _note(
            f"too little has a place, so the start of {listing(starts)} sets the world frame."
        )
    if foreign := [name for name, robot in fleet.robots.items() if robot.pose_topic]:
        yield (_warning if starts else _note)(
            f"these robots run other software, and are not surveyed: {listing(foreign)}. Their "
            "poses must be in this map's frame; if they are not, place two markers in theirs."
        )
    for camera in problem.parameters.cameras:
        if camera.free and (T := camera.T_written) is not None:
            yield _warning(
                f"{camera.settings.topic} is {math.dist(T[:3, 3], camera.T_nominal[:3, 3]):.1f} m "
                f"and {math.degrees(angle_of(T[:3, :3] @ camera.T_nominal[:3, :3].T)):.0f}° from "
                "where the fleet file has it. Its new place is written."
            )
    for each in problem.observed:
        if each.excess > _FAR_OFF:
            yield _warning(
                f"{each.samples.name} misses the other sensors by {each.excess:.0f} sigmas, "
                "so it counts for little. Check its mount, and that it shares their world "
                "frame; `lie-ekf check` examines both. Then survey again."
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
