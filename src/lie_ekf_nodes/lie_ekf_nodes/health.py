"""A localizer's status as lie_ekf_msgs/Status, as /diagnostics, and in the log."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Header

from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.results import Level, Mode, Problem, Reason, SourceStatus, Status
from lie_ekf_msgs import msg as messages
from lie_ekf_nodes import qos

# A problem is logged again only after it has been gone for so long (s).
FORGET_AFTER = 30.0


class Health:
    """Tells people and programs how one robot is doing."""

    def __init__(self, node: Node, fleet: Fleet, robot: Robot) -> None:
        self._logger = node.get_logger()
        self.frame = fleet.world_frame
        topic = f"/{robot.name}/lie_ekf/status"
        self._status_out = node.create_publisher(messages.Status, topic, qos.OUTPUT)
        self._diagnostics_out = node.create_publisher(DiagnosticArray, "/diagnostics", qos.OUTPUT)
        self._last_seen: dict[tuple[str, Reason], float] = {}
        self._mode = Mode.STARTING
        self._resets: dict[Reason, int] = {}
        self._team = _team_words(())

    def report(self, status: Status, ros_problems: Sequence[Problem], now: float) -> None:
        """Log what is new and publish the rest; `ros_problems` are those only the node can see."""
        status = _with_problems(status, ros_problems)
        self._log(status)
        header = Header(stamp=_time(now), frame_id=self.frame)
        if self._status_out.get_subscription_count():
            self._status_out.publish(_status_message(status, header))
        if self._diagnostics_out.get_subscription_count():
            self._diagnostics_out.publish(_diagnostics(status, header))

    def _log(self, status: Status) -> None:
        now = time.monotonic()
        self._last_seen = {key: t for key, t in self._last_seen.items() if now - t < FORGET_AFTER}
        for problem in status.problems:
            if (problem.source, problem.reason) not in self._last_seen:
                # Two calls, since rclpy ties a severity to each line of code.
                if problem.level == Level.ERROR:
                    self._logger.error(problem.message)
                else:
                    self._logger.warning(problem.message)
            self._last_seen[problem.source, problem.reason] = now
        for reason, count in status.resets.items():
            if count > self._resets.get(reason, 0) and reason is not Reason.RESET_REQUESTED:
                self._logger.warning(f"Reset: {_words(reason.name.removeprefix('RESET_'))}.")
        self._resets = dict(status.resets)
        if status.mode != self._mode:
            self._mode = status.mode
            self._logger.info(f"Now {_words(status.mode.name)}; role: {_words(status.role.name)}.")
        if (team := _team_words(status.team)) != self._team:
            self._team = team
            self._logger.info(f"Teammates: {team}.")


def _with_problems(status: Status, problems: Sequence[Problem]) -> Status:
    """A problem with a topic replaces the localizer's, which can only say that it is silent."""
    if not problems:
        return status
    explained = {problem.source: problem for problem in problems}
    others = [p for p in status.problems if p.source not in explained or p.reason != Reason.SILENT]
    ordered = sorted([*problems, *others], key=lambda problem: -problem.level)
    sources = [
        replace(source, level=p.level, message=p.message.removeprefix(f"{source.name}: "))
        if (p := explained.get(source.name))
        else source
        for source in status.sources
    ]
    status = replace(status, problems=tuple(ordered), sources=tuple(sources))
    if ordered[0].level >= status.level:
        status = replace(status, level=ordered[0].level, message=ordered[0].message)
    return status


def _status_message(status: Status, header: Header) -> messages.Status:
    return messages.Status(
        header=header,
        robot=status.robot,
        mode=int(status.mode),
        role=int(status.role),
        level=int(status.level),
        message=status.message,
        method=status.method,
        backend=status.backend,
        standing_still=bool(status.standing_still),
        sources=[_source_message(source) for source in status.sources],
        sightings=[
            messages.Sighting(
                stamp=_time(sighting.stamp),
                marker=int(sighting.marker),
                robot=sighting.robot or "",
                fused=sighting.reason.used,
                reason=sighting.reason.value,
            )
            for sighting in status.sightings
        ],
        problems=[problem.message for problem in status.problems],
        reset_reasons=[reason.value for reason in status.resets],
        reset_counts=list(status.resets.values()),
    )


def _source_message(source: SourceStatus) -> messages.SourceStatus:
    # In the text, since a new field would break recorded bags.
    learnt = (f"{each.name} {each}" for each in source.learnt)
    return messages.SourceStatus(
        name=source.name,
        kind=source.kind,
        level=int(source.level),
        message="; ".join((source.message, *learnt)),
        received=source.received,
        reasons=[reason.value for reason in source.counts],
        counts=list(source.counts.values()),
        last_reason=source.last_reason.value if source.last_reason else "",
        last_fused=_time(source.last_fused),
        innovation=[float(value) for value in source.innovation],
        test_ratio=float(source.test_ratio),
    )


def _diagnostics(status: Status, header: Header) -> DiagnosticArray:
    def entry(name: str, level: Level, message: str, values: dict[str, object]) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=bytes([level]),
            name=f"{status.robot}/lie_ekf: {name}",
            message=message,
            hardware_id=status.robot,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )

    summary: dict[str, object] = {
        "mode": _words(status.mode.name),
        "role": _words(status.role.name),
        "teammates": _team_words(status.team),
        "method": status.method,
        "backend": status.backend,
        "standing still": status.standing_still,
        **{reason.value: count for reason, count in status.resets.items()},
        **{f"problem {n}": problem.message for n, problem in enumerate(status.problems, 1)},
    }
    entries = [entry("localizer", status.level, status.message, summary)]
    for source in status.sources:
        values: dict[str, object] = {"kind": source.kind, "received": source.received}
        values.update({reason.value: count for reason, count in source.counts.items()})
        if not math.isnan(source.last_fused):
            values["last fused (s ago)"] = f"{status.stamp - source.last_fused:.2f}"
        if not math.isnan(source.test_ratio):
            values["test ratio"] = f"{source.test_ratio:.2f}"
        values.update({each.name: each for each in source.learnt})
        entries.append(entry(source.name, source.level, source.message, values))
    return DiagnosticArray(header=header, status=entries)


def _time(seconds: float) -> Time:
    """Zero for what ROS can't hold, NaN included."""
    if not 0 <= seconds < 2**31 - 1:
        return Time()
    return Time(sec=int(seconds), nanosec=int(seconds % 1 * 1e9))


def _team_words(team: Sequence[str]) -> str:
    return ", ".join(sorted(team)) or "none"


def _words(name: str) -> str:
    return name.lower().replace("_", " ")
