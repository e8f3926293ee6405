"""A robot's status, summed up in one plain sentence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Test
from lie_ekf_core.fleet import Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.localizer.estimator.verdicts import FRESH
from lie_ekf_core.localizer.frontend.inputs import BACKLOG, Inputs
from lie_ekf_core.localizer.frontend.wheels import wheel_gate
from lie_ekf_core.localizer.integrity.agreement import DISAGREEMENT
from lie_ekf_core.localizer.integrity.blame import OUTVOTED
from lie_ekf_core.localizer.publishing import is_uneven, mode_of, role_of
from lie_ekf_core.localizer.run import Run
from lie_ekf_core.models.velocity import WheelVelocity, velocity_innovation
from lie_ekf_core.results import Learnt, Level, Mode, Problem, Reason, Role, Status
from lie_ekf_core.sources.log import SourceLog

_TRACKING = {
    Role.LEADER: "tracking, as a leader",
    Role.FOLLOWER_1: "tracking, by following a leader",
    Role.FOLLOWER_2: "tracking, by following a follower",
}
_WHY_NOT = {
    Reason.NEIGHBOUR_STALE: "no estimate is arriving from {robot}, which is in view",
    Reason.NEIGHBOUR_LOST: "{robot} is in view, but is not sure of its own pose",
    Reason.NEIGHBOUR_DOWNSTREAM: "{robot} is in view, but is following this robot",
    Reason.NEIGHBOUR_SPARE: "{robot} is in view, but is no surer than this robot",
    Reason.OUTLIER: "marker {marker} is in view, but disagrees with the pose",
    Reason.STARTING: "marker {marker} is in view, and its detections must agree first",
}
_OBSTACLES = {
    "heading": "its heading is unknown until it has driven some way; else give it an initial_pose",
    "ambiguous": (
        "its ranges or headings allow more than one pose; drive it through a bend, bring three "
        "anchors within reach that are not in one line, or give it an initial_pose"
    ),
    "misfit": "its ranges fit no pose; check the anchors' names and xyz, and the source's unit",
    "erratic": "its positions fit no path that it drove; check their source, and its wheels",
}
_UNUSABLE = {
    Reason.NO_FIX: "its receiver has no fix",
    Reason.ONLY_BOARDS: "a detector reports only boards",
    Reason.NO_CALIBRATION: "markers are in view, but their camera has no calibration",
}


def status(
    robot: Robot,
    backend: str,
    inputs: Inputs,
    run: Run | None,
    resets: Mapping[Reason, int],
    now: float,
) -> Status:
    """The status at `now`, on the localizer's time base."""
    if run is not None:
        _report(run)
        x, P = run.predictor.state()
        _test_wheels(run, x, P)
    located = run is not None and run.relocalization.located
    found, learnt = inputs.problems(now, located), {} if run is None else _learnt(run)
    if run is not None and run.updater.agreement.is_unsettled(run.builder.newest):
        found = {s: [p for p in each if not _is_guess(s, p)] for s, each in found.items()}
    problems = sorted((p for each in found.values() for p in each), key=lambda p: -p.level)
    mode, role = Mode.STARTING, Role.NONE
    sightings = () if run is None else run.updater.verdicts.sightings(now - run.horizon.lag)
    if run is not None:
        role = (
            role_of(run)
            if now - run.builder.newest < max(FRESH, run.builder.longest_pause)
            else Role.NONE
        )
        stalled = now - run.builder.newest > BACKLOG and run.relocalization.located
        mode = Mode.LOST if stalled else mode_of(run, P, role)
    why = "no known marker is in view"
    kinds = [reader.log.kind for reader in inputs.sources.values() if reader.source.absolute]
    if run is None:
        why = "the IMU and the wheels have given nothing usable"
        if not (robot.imu.enabled or robot.odometry.enabled or is_fixed(robot)):
            why = "it has no IMU and no wheels; if it is a fixed camera, give it an initial_pose"
    elif mode is Mode.STARTING and (obstacle := run.updater.recovery.alignment.obstacle):
        why = _OBSTACLES[obstacle]
    elif mode is Mode.STARTING and any(p.reason is Reason.UNKNOWN_ANCHOR for p in problems):
        why = "it ranges to an anchor that has no place in the fleet file"
    elif mode is Mode.STARTING and not kinds:
        why = "it waits to be seen by a teammate that has a pose; else give it an initial_pose"
    elif mode is Mode.LOST and role is not Role.NONE:
        why = "what it measures does not fix its whole pose"
    elif set(kinds) == {"pose"}:
        why = "its pose source has not spoken lately"
    elif kinds and not inputs.cameras:
        why = f"its {kinds[-1]} source has given nothing usable lately"
        if mode is Mode.STARTING:
            why = f"its {kinds[-1]} source has not told where it is; else give it an initial_pose"
    why = next((_UNUSABLE[p.reason] for p in problems if run and p.reason in _UNUSABLE), why)
    why = next(
        (_WHY_NOT[s.reason].format(**vars(s)) for s in sightings if s.reason in _WHY_NOT), why
    )
    remembered = run is not None and run.relocalization.remembered
    level, message = _summary(mode, role, why, problems, remembered)
    return Status(
        stamp=now,
        robot=robot.name,
        mode=mode,
        role=role,
        level=level,
        message=message,
        method=robot.method,
        backend=backend,
        standing_still=run is not None and run.monitor.standing,
        sources=tuple(
            s.status(each, learnt.get(s.name, ()))
            for s, each in found.items()
            if s is not inputs.own
        ),
        problems=tuple(problems),
        sightings=sightings,
        resets=dict(resets),
        team=() if run is None else tuple(run.team.members),
    )


def _report(run: Run) -> None:
    """Raise the problems that belong to no one source."""
    own, stamp = run.inputs.own, run.builder.newest
    found = []
    if is_uneven(run):
        message = "the robot is not level, so planar is suspended; turn it off on this floor"
        found.append((Level.WARN, Reason.NOT_LEVEL, message))
    if (resets := run.relocalization.repeated_resets(stamp)) is not None:
        message = (
            f"the pose keeps being reset, by {resets[1] ** 0.5:.2f} m, so its covariance is left "
            "that wide; check the mounts, the places and sizes of the markers or anchors, and "
            "that no id hangs twice"
        )
        found.append((Level.ERROR, Reason.REPEATED_RESETS, message))
    if run.updater.agreement.in_question(stamp):
        found.append((Level.WARN, Reason.SENSORS_DISAGREE, DISAGREEMENT))
    for problem in found:
        own.last_heard = stamp
        own.report(*problem)


def _test_wheels(run: Run, x: Array, P: Array) -> None:
    """Their newest sample against the filter. The kernel keeps no account of its own tests."""
    if (sample := run.builder.last_wheels) and run.monitor.recent:
        wheels = WheelVelocity(sample[1:4], sample[5:8], run.monitor.recent[-1].lever)
        value, H = velocity_innovation(x, wheels, run.monitor.motion())
        distance = value @ np.linalg.solve(H @ P @ H.T + np.diag(wheels.variance), value)
        run.inputs.wheels.log.test = Test(float(distance) / wheel_gate(run.robot), value.tolist())


def _learnt(run: Run) -> dict[str, list[Learnt]]:
    """The calibrations and the measured noise, by topic."""
    found = {topic: list(each) for topic, each in run.estimator.learnt().items()}
    for topic, each in run.builder.measured().items():
        found.setdefault(topic, []).extend(each)
    for reader in run.inputs.sources.values():
        try:
            found.setdefault(reader.log.name, []).extend(reader.source.measured())
        except Exception as error:
            run.inputs.bugs.note_in(reader.source, error)
    return found


def _is_guess(source: SourceLog, problem: Problem) -> bool:
    """Whether it blames a sensor, glare or one marker, as a wrong site makes it seem."""
    of_camera = source.kind == "camera" and problem.reason in (Reason.NOISY, Reason.OUTLIER)
    return of_camera or problem.reason in OUTVOTED


def _summary(
    mode: Mode, role: Role, why: str, problems: Sequence[Problem], remembered: bool
) -> tuple[Level, str]:
    """The level, and the mode with its cause, followed by the worst problem."""
    level, message = {
        Mode.STARTING: (Level.WARN, f"no pose yet: {why}"),
        Mode.TRACKING: (Level.OK, _TRACKING.get(role, "")),
        Mode.DEAD_RECKONING: (Level.OK, f"dead reckoning: {why}"),
        Mode.RECOVERING: (Level.WARN, "recovering: what is in view agrees on another pose"),
        Mode.LOST: (Level.ERROR, f"lost: {why}; show it a marker, or give it an initialpose"),
    }[mode]
    if remembered and mode is Mode.RECOVERING:
        message = f"unconfirmed: it carries on from its saved pose, which no teammate uses; {why}"
    if not problems:
        return level, message
    return max(level, problems[0].level), f"{message}. {problems[0].message}"
