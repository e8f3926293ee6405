"""A whole survey: drives in, a `Result` out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet
from lie_ekf_tools.drive.drive import Drive, Progress
from lie_ekf_tools.drive.rotations import to_quaternions
from lie_ekf_tools.evaluation import Trajectory
from lie_ekf_tools.survey import advice
from lie_ekf_tools.survey import parameters as columns
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.parameters import ANGLE, POSITION, changed
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.result import Quantity, Residuals, Result, SurveyedMarker, SurveyedSensor
from lie_ekf_tools.survey.search import solve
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
_OF_ODOMETRY = {"scale": columns.WHEEL_SCALE, "pivot": columns.PIVOT}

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
    begun = start(fleet, drives)
    try:
        fit = solve(begun.problem, progress)
    except np.linalg.LinAlgError:
        raise InputError(_NO_FIT.format("the sightings and the motion can't be fitted")) from None
    problem, parameters = fit.problem, fit.problem.parameters
    verdicts = Verdicts(fit, fleet, drives)
    accepted = _residuals(fit, np.ones(len(problem.seen), bool)).pixels
    if (
        len(accepted) < _LEAST_ACCEPTED * len(problem.seen)
        or np.median(accepted) > _MOST_PIXELS
        or verdicts.misfits > max(_MISFITS, _MISFIT_SHARE * len(verdicts.chosen))
    ):
        raise InputError(_NO_FIT.format("too many sightings disagree with the robots' motion"))
    fixed = [i for i in verdicts.chosen.values() if parameters.places[i].robot is None]
    if not fixed:
        raise InputError(_NO_FIT.format("no fixed marker could be placed"))
    found = conclude(fit, np.array(fixed))
    markers = {
        number: SurveyedMarker(
            changed(parameters.places[index].T_nominal, found.values[parameters.of_place(index)]),
            parameters.places[index].robot,
            _quantities(found, parameters.of_place(index), _POSE),
            _residuals(fit, problem.seen.place == index),
        )
        for number, index in verdicts.chosen.items()
    }
    sensors = list(_sensors(fit, drives, found))
    findings = [
        *verdicts.findings,
        *advice.about_markers(fleet, begun, markers, verdicts.named),
        *advice.about_drives(fleet, drives, fit),
        *advice.about_sensors(sensors),
    ]
    names, duration = [drive.name for drive in drives], sum(d.end - d.start for d in drives)
    return Result(fleet, names, duration, markers, sensors, _trajectories(problem), findings)


def _quantities(found: Conclusion, own: Array, parts: Mapping[str, slice]) -> dict[str, Quantity]:
    return {name: Quantity(*(row[own[part]] for row in found)) for name, part in parts.items()}


def _residuals(fit: Fit, rows: Array) -> Residuals:
    misses = fit.misses_px[rows & fit.sightings.accepted]
    return Residuals(int(rows.sum()), np.sqrt((misses**2).mean(axis=1)))


def _sensors(fit: Fit, drives: Sequence[Drive], found: Conclusion) -> Iterator[SurveyedSensor]:
    problem, parameters = fit.problem, fit.problem.parameters
    mounts = {key: T for drive in reversed(drives) for key, T in drive.mounts.items()}
    for name, robot in {track.robot.name: track.robot for track in problem.tracks}.items():
        own, imu, wheels = parameters.of_robot(name), robot.imu, robot.odometry
        if (name, imu.topic) in mounts:
            was = _quantities(found, own, _OF_IMU)
            turn = np.r_[was["angle"].change, np.zeros(3)]
            settings = _if_revealed(was["angle"], mount=changed(mounts[name, imu.topic], turn))
            scale = was["gyro_scale"]
            settings |= _if_revealed(scale, gyro_scale=imu.gyro_scale * (1 + scale.change[0]))
            yield SurveyedSensor(name, "imu", imu.topic, settings, was)
        if (name, wheels.topic) in mounts:
            was = _quantities(found, own, _OF_ODOMETRY)
            settings = _if_revealed(was["scale"], scale=wheels.scale * (1 + was["scale"].change[0]))
            settings |= _if_revealed(was["pivot"], pivot=was["pivot"].change + wheels.pivot)
            yield SurveyedSensor(name, "odometry", wheels.topic, settings, was)
        for index, camera in enumerate(parameters.cameras):
            if camera.robot == name:
                own, given = parameters.of_camera(index), camera.settings
                was = _quantities(found, own, _OF_CAMERA)
                mount = changed(camera.T_nominal, found.values[own])
                delay, scale = was["delay"], was["range_scale"]
                settings = _if_revealed(was["position"], was["angle"], mount=mount)
                settings |= _if_revealed(delay, time_offset=given.time_offset - delay.change[0])
                settings |= _if_revealed(
                    scale, range_scale=given.range_scale / (1 + scale.change[0])
                )
                residuals = _residuals(fit, problem.seen.camera == index)
                yield SurveyedSensor(name, "cameras", given.topic, settings, was, residuals)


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
