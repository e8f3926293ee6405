"""What is wrong with a robot, in a few words for its label and in a sentence for the list."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.results import Level, Mode, Reason
from lie_ekf_msgs.msg import Sighting, SourceStatus, Status
from lie_ekf_nodes.tracks import Track

__all__ = ["Trouble", "is_refused", "troubles"]

_SENSORS = {"imu": "IMU", "odometry": "wheels", "range": "ranges", "pose": "pose source"}
_OTHER_ROBOTS = ("teammate", "neighbour")
_NOT_A_FAULT = {Reason.STARTING, Reason.NEIGHBOUR_DOWNSTREAM, Reason.NEIGHBOUR_SPARE}
_UNCONFIRMED = "unconfirmed"  # A saved pose has no mode of its own, only this first word.
_MODES = {
    Mode.STARTING: (Level.WARN, "no pose"),
    Mode.DEAD_RECKONING: (Level.OK, "dead reckoning"),
    Mode.RECOVERING: (Level.WARN, "recovering"),
    Mode.LOST: (Level.ERROR, "lost"),
}


@dataclass(frozen=True)
class Trouble:
    """`tag` goes under the robot's name, and `sentence` into the list. Either may be empty."""

    level: Level
    tag: str
    sentence: str


def troubles(track: Track) -> list[Trouble]:
    """The pose's own trouble first, then the sources', worst first. Nothing if all is well."""
    if track.silence and track.wrong_frame is not None:
        frame = f"its poses are in the frame '{track.wrong_frame}'; give it this fleet file"
        return [Trouble(Level.ERROR, "wrong frame", frame)]
    if (status := track.status) is None:
        return [_silent(track)] if track.silence else []
    found = sorted(_of_sources(track, status), key=lambda trouble: -trouble.level)
    level, tag = _MODES.get(status.mode, (Level.OK, ""))
    if level is not Level.OK:
        summary = _first_sentence(status.message)
        if summary.startswith(f"{_UNCONFIRMED}:"):
            tag = _UNCONFIRMED
        replaced = summary in map(_first_sentence, status.problems)
        return [Trouble(level, tag, summary if summary and not replaced else tag), *found]
    if track.silence:
        since = f"for {track.silence:.0f} s" if track.silence < math.inf else "yet"
        sentence = f"its localizer runs, but no pose has come {since}"
        return [Trouble(Level.WARN, "no new pose", sentence), *found]
    if tag and not is_fixed(track.robot):
        found.append(Trouble(level, tag, ""))
    for sighting in filter(is_refused, status.sightings):
        if sighting.reason != Reason.NEIGHBOUR_STALE:
            words = f"marker {sighting.marker}: {sighting.reason.replace('_', ' ')}"
            found.append(Trouble(Level.OK, words, ""))
    return found


def is_refused(sighting: Sighting) -> bool:
    """Whether it was left unused for a fault, and not for lack of need."""
    return not sighting.fused and sighting.reason not in _NOT_A_FAULT


def _silent(track: Track) -> Trouble:
    who = (
        "its localizer"
        if track.robot.pose_topic is None
        else f"the source of {track.robot.pose_topic}"
    )
    if track.unheard == math.inf:
        return Trouble(Level.WARN, "silent", f"nothing heard yet; is {who} running?")
    sentence = f"{who} has been silent for {track.unheard:.0f} s; check it, and the network"
    return Trouble(Level.ERROR, "silent", sentence)


def _of_sources(track: Track, status: Status) -> Iterator[Trouble]:
    problems = list(status.problems)
    unheard = {s.robot for s in status.sightings if s.reason == Reason.NEIGHBOUR_STALE}
    named = set()
    for source in sorted(status.sources, key=lambda source: source.kind != "teammate"):
        own = [each for each in problems if each.startswith(f"{source.name}: ")]
        problems = [each for each in problems if each not in own]
        if not source.level:
            continue
        level = Level.ERROR if source.level >= Level.ERROR else Level.WARN
        cause = _cause(own[0].removeprefix(f"{source.name}: ") if own else source.message)
        if source.kind in _OTHER_ROBOTS:
            if (other := source.name.split("/lie_ekf/")[0].lstrip("/")) not in named:
                named.add(other)  # Its records and its estimate mostly stop together.
                tag = f"not using {other}" if track.hears(source) else f"link to {other} lost"
                yield Trouble(level, tag, cause if other in cause else f"link to {other}: {cause}")
        elif _awaits_a_marker(source, status):
            yield Trouble(Level.OK, "", f"camera ({source.name}) has reported no marker yet")
        else:
            sensor = _SENSORS.get(source.kind, source.kind)
            yield Trouble(level, f"check {sensor}", f"{sensor} ({source.name}): {cause}")
    for other in sorted(unheard - named) if status.mode == Mode.DEAD_RECKONING else ():
        cause = f"link to {other}: it is in view, but no estimate of it arrives"
        yield Trouble(Level.WARN, f"link to {other} lost", cause)
    for problem in problems:
        yield Trouble(Level.WARN, "warning", _first_sentence(problem))


def _awaits_a_marker(source: SourceStatus, status: Status) -> bool:
    """Some detectors are silent until then, which is no trouble while the robot has a pose."""
    return bool(source.kind == "camera" and not source.received and status.mode == Mode.TRACKING)


def _first_sentence(message: str) -> str:
    return message.partition(". ")[0]


def _cause(message: str) -> str:
    """A problem's cause, and the first thing said after it. The log has the rest."""
    return "; ".join(_first_sentence(message).split("; ")[:2])
