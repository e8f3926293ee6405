"""A robot's status, summed up in one plain sentence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from lie_ekf_core.fleet import Robot
from lie_ekf_core.localizer.fusion.observer import FRESH
from lie_ekf_core.localizer.fusion.run import Run
from lie_ekf_core.localizer.inputs.hub import BACKLOG, Inputs
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.localizer.integrity.blame import OUTVOTED
from lie_ekf_core.results import Level, Mode, Problem, Reason, Role, Status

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
_UNUSABLE = {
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
        run.report()
    located = run is not None and run.recovery.located
    found, learnt = inputs.problems(now, located), {} if run is None else run.learnt()
    if run is not None and run.recovery.agreement.is_unsettled(run.steps.newest):
        found = {s: [p for p in each if not _is_guess(s, p)] for s, each in found.items()}
    problems = sorted((p for each in found.values() for p in each), key=lambda p: -p.level)
    mode, role = Mode.STARTING, Role.NONE
    sightings = () if run is None else run.observer.sightings(now - run.horizon.lag)
    if run is not None:
        role = run.role() if now - run.steps.newest < FRESH else Role.NONE
        stalled = now - run.steps.newest > BACKLOG and run.recovery.located
        mode = Mode.LOST if stalled else run.mode(run.predictor.state()[1], role)
    why = "no known marker is in view"
    if run is None:
        why = "the IMU and the wheels have given nothing usable"
    elif mode is Mode.STARTING and not (inputs.cameras or inputs.poses):
        why = "it waits to be seen by a teammate that has a pose; else give it an initial_pose"
    elif inputs.poses and not inputs.cameras:
        why = "its pose source has not spoken lately"
    why = next((_UNUSABLE[p.reason] for p in problems if run and p.reason in _UNUSABLE), why)
    why = next(
        (_WHY_NOT[s.reason].format(**vars(s)) for s in sightings if s.reason in _WHY_NOT), why
    )
    level, message = _summary(mode, role, why, problems)
    return Status(
        stamp=now,
        robot=robot.name,
        mode=mode,
        role=role,
        level=level,
        message=message,
        method=robot.method,
        backend=backend,
        standing_still=run is not None and run.monitors.still,
        sources=tuple(
            s.status(each, learnt.get(s.name, ()))
            for s, each in found.items()
            if s is not inputs.own
        ),
        problems=tuple(problems),
        sightings=sightings,
        resets=dict(resets),
        team=() if run is None else run.team.members,
    )


def _is_guess(source: Source, problem: Problem) -> bool:
    """Whether it blames a sensor, glare or one marker, as a wrong site makes it seem."""
    of_camera = source.kind == "camera" and problem.reason in (Reason.NOISY, Reason.OUTLIER)
    return of_camera or problem.reason in OUTVOTED


def _summary(mode: Mode, role: Role, why: str, problems: Sequence[Problem]) -> tuple[Level, str]:
    """The level, and the mode with its cause, followed by the worst problem."""
    level, message = {
        Mode.STARTING: (Level.WARN, f"no pose yet: {why}"),
        Mode.TRACKING: (Level.OK, _TRACKING.get(role, "")),
        Mode.DEAD_RECKONING: (Level.OK, f"dead reckoning: {why}"),
        Mode.RECOVERING: (Level.WARN, "recovering: what is in view agrees on another pose"),
        Mode.LOST: (Level.ERROR, f"lost: {why}; show it a marker, or give it an initialpose"),
    }[mode]
    if not problems:
        return level, message
    return max(level, problems[0].level), f"{message}. {problems[0].message}"
