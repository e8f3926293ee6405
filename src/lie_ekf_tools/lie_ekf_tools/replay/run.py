"""A whole replay: from a fleet and a bag to the files of the output folder."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Estimate, Level
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.history import History
from lie_ekf_tools.replay.outcome import Outcome, RobotOutcome
from lie_ekf_tools.replay.playback import Playback
from lie_ekf_tools.replay.topics import topic_findings, unread_hints
from lie_ekf_tools.replay.track import Track
from lie_ekf_tools.replay.truth import open_truth
from lie_ekf_tools.report.page import render
from lie_ekf_tools.staging import staged

__all__ = ["replay"]

_LEAST_RATE = 20.0
_MOST_ERRORS = 5


def replay(
    bag: Bag, fleet: Fleet, out: Path, truth: Sequence[str] = (), write_bag: bool = False
) -> Outcome:
    """Write <robot>.csv, <robot>.tum and report.html in `out`: all of them, or none."""
    robots = [name for name, robot in fleet.robots.items() if robot.pose_topic is None]
    if not robots:
        raise InputError("every robot has a pose_topic, so there is none to localize.")
    findings = topic_findings(fleet, bag)
    errors = [f for found in findings.values() for f in found if f.level is Level.ERROR]
    _refuse(errors, f"The bag has:\n{bag.describe()}", *bag.warnings)

    warnings = [*unread_hints(fleet, bag)]
    histories = {name: History(bag.end - bag.start, len(robots)) for name in robots}
    with staged(out) as result, ExitStack() as stack:
        truths = open_truth(truth, robots, fleet.world_frame, bag, result, warnings)
        replaced = {(out / f"{name}.tum").resolve() for name in robots}
        for file in truths.values():
            if file.path.resolve() in replaced:
                raise InputError(f"the results would replace the truth {file.path}; change --out.")
        tracks = {
            name: Track(result(f"{name}.csv"), result(f"{name}.tum"), history, truths.get(name))
            for name, history in histories.items()
        }
        record = None
        if write_bag:
            from lie_ekf_tools.replay.estimate_bag import estimate_bag

            record = stack.enter_context(estimate_bag(result("estimates.mcap"), fleet, robots))

        def on_estimate(robot: str, elapsed: float, estimate: Estimate) -> None:
            tracks[robot].add(elapsed, estimate)
            if record is not None:
                record(robot, bag.start + elapsed, estimate)

        playback = Playback(
            _at_least_rate(fleet),
            bag,
            on_estimate,
            lambda robot, elapsed, verdict: histories[robot].add_verdict(elapsed, verdict),
        )
        for elapsed in playback.play():
            for name, history in histories.items():
                history.add_team(elapsed, playback.statuses[name].team)
            _refuse(playback.missing_transforms(at_end=False))
        _refuse(playback.missing_transforms(at_end=True))

        outcomes = {}
        for name, history in histories.items():
            tracks[name].flush()
            history.add_team(history.duration, playback.statuses[name].team)
            said = {(finding.source, finding.reason) for finding in findings[name]}
            found = [f for f in playback.findings(name) if (f.source, f.reason) not in said]
            outcomes[name] = RobotOutcome(playback.statuses[name], history, findings[name] + found)
            if truth and history.rows and not history.scored:
                cause = "covers none of its stamps" if name in truths else "was not found"
                warnings.append(f"The truth for {name} {cause}.")
        outcome = Outcome(bag.name, bag.end - bag.start, fleet, outcomes, bag.warnings + warnings)
        if len(outcome.never_localized) == len(robots):
            lines = ["no robot was ever localized.", outcome.summary(), *outcome.warnings]
            raise InputError("\n".join(lines))
        result("report.html").write_text(render(outcome), "utf-8", "replace")
    return outcome


def _refuse(errors: Sequence[Finding], *context: str) -> None:
    if errors:
        lines = [str(error) for error in errors[:_MOST_ERRORS]]
        if len(errors) > _MOST_ERRORS:
            lines.append(f"`lie-ekf check` lists {len(errors) - _MOST_ERRORS} more.")
        raise InputError("\n".join([*lines, *context]))


def _at_least_rate(fleet: Fleet) -> Fleet:
    robots = {
        name: replace(robot, output=replace(robot.output, rate=max(robot.output.rate, _LEAST_RATE)))
        for name, robot in fleet.robots.items()
    }
    return replace(fleet, robots=robots)
