"""A whole survey: drives in, a `Result` out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Level
from lie_ekf_core.sources.source import SiteCalibration
from lie_ekf_tools.drive.drive import Drive, Progress
from lie_ekf_tools.drive.rotations import to_quaternions, transforms
from lie_ekf_tools.evaluation import Trajectory
from lie_ekf_tools.survey import advice
from lie_ekf_tools.survey import parameters as columns
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.motion import ACCEL_BIAS, GYRO_BIAS
from lie_ekf_tools.survey.observations import Observations
from lie_ekf_tools.survey.parameters import ANGLE, POSITION, changed
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.result import Quantity, Residuals, Result, SurveyedMarker, SurveyedSensor
from lie_ekf_tools.survey.search import solve
from lie_ekf_tools.survey.sightings import FIXED
from lie_ekf_tools.survey.start import start
from lie_ekf_tools.survey.uncertainty import Conclusion, conclude
from lie_ekf_tools.survey.verdicts import Verdicts

_POSE = {"position": POSITION, "angle": ANGLE}
_OF_CAMERA = {
    **_POSE,
    "delay": columns.DELAY,
    "range_scale": columns.RANGE,
    "focal_length": columns.FOCAL,
}
_OF_IMU = {"angle": ANGLE, "gyro_scale": columns.GYRO_SCALE}
_OF_ODOMETRY = {"scale": columns.WHEEL_SCALE, "pivot": columns.PIVOT, "angle": columns.WHEEL_ANGLE}

# Beyond these, the fit has found no site: of sightings, and of markers with no place or two.
_LEAST_ACCEPTED, _MOST_PIXELS, _MISFITS, _MISFIT_SHARE = 0.5, 5.0, 2, 0.25
_TRAJECTORY_PERIOD = 0.02
_NO_FIT = (
    "{}, so nothing was written. Check each marker's size, each camera's detector_marker_size and "
    "mount, and the wheels' units; `lie-ekf check` examines the sensors and their clocks."
)


def survey(fleet: Fleet, drives: Sequence[Drive], progress: Progress = lambda _: None) -> Result:
    if unfixed := [why for drive in drives for why in drive.unfixed]:
        raise InputError(unfixed[0])
    progress("laying out the site")
    try:
        begun = start(fleet, drives)
    except InputError as error:
        lost = (f.message for f in advice.about_drops(drives) if f.level is Level.WARN)
        raise InputError("\n".join([str(error), *lost])) from None
    try:
        fit = solve(begun.problem, progress)
    except np.linalg.LinAlgError:
        raise InputError(_NO_FIT.format("the sightings and the motion can't be fitted")) from None
    problem, parameters = fit.problem, fit.problem.parameters
    verdicts = Verdicts(fit, fleet, drives)
    accepted = _residuals(fit, np.ones(len(problem.seen), bool)).pixels
    if len(problem.seen) and (
        len(accepted) < _LEAST_ACCEPTED * len(problem.seen)
        or np.median(accepted) > _MOST_PIXELS
        or verdicts.misfits > max(_MISFITS, _MISFIT_SHARE * len(verdicts.chosen))
    ):
        raise InputError(_NO_FIT.format("too many sightings disagree with the robots' motion"))
    heard = _misses(problem.observed)
    if not len(problem.seen) and len(heard.pixels) < _LEAST_ACCEPTED * heard.count:
        raise InputError(_NO_FIT.format("too many samples disagree with the robots' motion"))
    fixed = [i for i in verdicts.chosen.values() if parameters.places[i].robot is None]
    if not (fixed or problem.observed or (problem.seen.observer == FIXED).any()):
        raise InputError(_NO_FIT.format("no fixed marker could be placed"))
    found = conclude(fit, np.array(fixed, int))

    def placed(index: int, residuals: Residuals) -> SurveyedMarker:
        place, own = parameters.places[index], parameters.of_place(index)
        T = changed(place.T_nominal, found.values[own])
        return SurveyedMarker(T, place.robot, _quantities(found, own, _POSE), residuals)

    markers = {
        number: placed(index, _residuals(fit, problem.seen.place == index))
        for number, index in verdicts.chosen.items()
    }
    anchors = {
        place.anchor: placed(index, ranges)
        for index, place in enumerate(parameters.places)
        if len((ranges := _misses(problem.observed, index)).pixels)
    }
    stations: dict[str, Array] = {}
    sensors = [*_sensors(fit, drives, found, stations), *_sources(problem.observed, found)]
    names, duration = [drive.name for drive in drives], sum(d.end - d.start for d in drives)
    datum = next((drive.datum for drive in drives if drive.datum), None)
    measured = markers, sensors, _trajectories(problem), verdicts.findings, anchors, stations, datum
    result = Result(fleet, names, duration, *measured)
    result.findings.extend(
        [
            *advice.about_markers(fleet, begun, markers, verdicts.named),
            *advice.about_anchors(fleet, anchors),
            *advice.about_drives(fleet, drives, fit),
            *advice.about_drops(drives),
            *advice.about_sensors(sensors),
            *advice.about_pivots(fleet, sensors),
        ]
    )
    return result


def _quantities(found: Conclusion, own: Array, parts: Mapping[str, slice]) -> dict[str, Quantity]:
    return {name: _quantity(found, own[part]) for name, part in parts.items()}


def _quantity(found: Conclusion, own: Array, unit: str | None = None) -> Quantity:
    change, sigma, tolerance, revealed, surprising = (row[own] for row in found)
    return Quantity(change, sigma, tolerance, revealed, surprising, unit)


def _residuals(fit: Fit, rows: Array) -> Residuals:
    misses = fit.misses_px[rows & fit.sightings.accepted]
    return Residuals(int(rows.sum()), np.sqrt((misses**2).mean(axis=1)))


def _misses(observed: Sequence[Observations], place: int | None = None) -> Residuals:
    """Of all these samples, or of those of one place."""
    count, misses = 0, [np.zeros(0)]
    for each in observed:
        rows = (each.rows.place == place) | (place is None)
        count += int(rows.sum())
        misses.append(np.linalg.norm(each.misses[rows & each.accepted], axis=1))
    return Residuals(count, np.concatenate(misses))


def _sensors(
    fit: Fit, drives: Sequence[Drive], found: Conclusion, stations: dict[str, Array]
) -> Iterator[SurveyedSensor]:
    """Also fills in `stations`."""
    problem, parameters = fit.problem, fit.problem.parameters
    mounts = {key: T for drive in reversed(drives) for key, T in drive.mounts.items()}
    for name, robot in {track.robot.name: track.robot for track in problem.tracks}.items():
        own, imu, wheels = parameters.of_robot(name), robot.imu, robot.odometry
        if (name, imu.topic) in mounts:
            was = _quantities(found, own, _OF_IMU)
            mount = changed(mounts[name, imu.topic], np.r_[was["angle"].change, np.zeros(3)])
            settings, scale = _if_revealed(was["angle"], mount=mount), was["gyro_scale"]
            settings |= _if_revealed(scale, gyro_scale=imu.gyro_scale * (1 + scale.change[0]))
            yield SurveyedSensor(
                name, "imu", imu.topic, settings | _biases(problem, name, mount), was
            )
        if (name, wheels.topic) in mounts:
            was = _quantities(found, own, _OF_ODOMETRY)
            settings = _if_revealed(was["scale"], scale=wheels.scale * (1 + was["scale"].change[0]))
            settings |= _if_revealed(was["pivot"], pivot=was["pivot"].change + wheels.pivot)
            turn = np.r_[0, 0, was["angle"].change, np.zeros(3)]
            settings |= _if_revealed(was["angle"], mount=changed(mounts[name, wheels.topic], turn))
            if not imu.enabled:
                scale = was["turn scale"] = _quantity(found, own[columns.GYRO_SCALE], "")
                axes = np.multiply(wheels.axis_scales, (1, 1, 1 + scale.change[0]))
                settings |= _if_revealed(scale, axis_scales=axes)
            yield SurveyedSensor(name, "odometry", wheels.topic, settings, was)
    tracked = {track.robot.name for track in problem.tracks}
    for index, camera in enumerate(parameters.cameras):
        name, own, given = camera.robot.name, parameters.of_camera(index), camera.settings
        residuals = _residuals(fit, problem.seen.camera == index)
        if not (name in tracked or residuals.count):
            continue
        was, mount = (
            _quantities(found, own, _OF_CAMERA),
            changed(camera.T_nominal, found.values[own]),
        )
        if camera.is_fixed:  # Its base stays where it is, or else goes to where the mount has it.
            T_level = transforms(np.eye(3), mount[:3, 3] - camera.T_mount[:3, 3])
            T_given = None if camera.free else camera.robot.T_map_initial
            T_map_base = stations.setdefault(name, T_level if T_given is None else T_given)
            mount, to_base = np.linalg.solve(T_map_base, mount), T_map_base[:3, :3].T ** 2
            for key in _POSE:
                was[key] = replace(was[key], tolerance=np.sqrt(to_base @ was[key].tolerance ** 2))
        delay, scale = was["delay"], was["range_scale"]
        settings = _if_revealed(was["position"], was["angle"], mount=mount)
        settings |= _if_revealed(delay, time_offset=given.time_offset - delay.change[0])
        settings |= _if_revealed(scale, range_scale=given.range_scale / (1 + scale.change[0]))
        yield SurveyedSensor(name, "cameras", given.topic, settings, was, residuals)


def _biases(problem: Problem, name: str, T_base_imu: Array) -> dict[str, Array]:
    """Their means, for the filter to start from. Their sigmas stay, since biases drift."""
    tracks = [track for track in problem.tracks if track.robot.name == name]
    x = np.concatenate([problem.knots.x[track.knots] for track in tracks]).mean(axis=0)
    gyro, accel, _ = map(np.any, np.concatenate([track.known for track in tracks]).T)
    halves = {
        "gyro_bias": (GYRO_BIAS, gyro),
        "accel_bias": (ACCEL_BIAS, accel and not tracks[0].robot.imu.accel_topic),
    }
    return {key: x[part] @ T_base_imu[:3, :3] for key, (part, read) in halves.items() if read}


def _sources(observed: Sequence[Observations], found: Conclusion) -> Iterator[SurveyedSensor]:
    """Each source says itself which of its keys a calibration changes."""
    by_name = defaultdict(list)
    for each in observed:
        by_name[each.samples.robot, each.samples.name].append(each)
    for (robot, _), its in by_name.items():
        source = its[0].samples.source
        was = {
            block: _quantity(found, own, block.unit)
            for each in its
            for block, own in each.columns.items()
            if block in source.calibrations or isinstance(block, SiteCalibration)
        }
        revealed = {block: each.change for block, each in was.items() if each.revealed.any()}
        settings = dict(source.calibrated(revealed)) if revealed else {}
        named = {str(block.name): quantity for block, quantity in was.items()}
        yield SurveyedSensor(robot, source.key, its[0].samples.topic, settings, named, _misses(its))


def _if_revealed(*quantities: Quantity, **settings: Any) -> dict[str, Any]:
    return settings if any(quantity.revealed.any() for quantity in quantities) else {}


def _trajectories(problem: Problem) -> dict[tuple[str, int], Trajectory]:
    pieces = defaultdict(list)
    for reckoning in problem.reckonings:
        track = reckoning.track
        stamps = track.start + np.arange(0, track.end - track.start, _TRAJECTORY_PERIOD)
        R, p, *_ = reckoning.between(problem.knots[track.knots], stamps)
        pieces[track.robot.name, track.drive].append(np.c_[stamps, p, to_quaternions(R)])
    rows = {key: np.concatenate(parts) for key, parts in pieces.items()}
    return {key: Trajectory(table[:, 0], table[:, 1:]) for key, table in rows.items()}
