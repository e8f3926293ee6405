"""`lie-ekf check`."""

from __future__ import annotations

import argparse
from collections import ChainMap, Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lie_ekf_core.fleet import Fleet, load_fleet
from lie_ekf_core.messages import input_topics
from lie_ekf_core.results import Level, Mode, Reason, Status
from lie_ekf_core.sources.registry import BY_KIND
from lie_ekf_tools.bags import Bag, open_bag
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.diagnosis.recording import recording_of
from lie_ekf_tools.diagnosis.symptoms import with_causes
from lie_ekf_tools.diagnosis.verdict import diagnose
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.inspection.quirks import robot_quirks
from lie_ekf_tools.inspection.site import site_findings, unknown_markers, unseen_markers
from lie_ekf_tools.replay.findings import Finding, why_not
from lie_ekf_tools.replay.playback import Playback
from lie_ekf_tools.replay.topics import topic_findings

__all__ = ["add_arguments", "run"]

_BETTER_TOLD_WHOLE = (Reason.SILENT, Reason.UNKNOWN_MARKER, Reason.OUT_OF_RANGE)
# Errors on a live robot, but in a recording only a bad stretch, with no setting to mend.
_MISHAPS = (Reason.SILENT, Reason.FROZEN)
_REFUSED_SHARE, _FEW_REFUSED = 0.1, 5  # of a source's samples, which chance explains


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, nargs="?", metavar="BAG", help=BAG_HELP)
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FLEET.yaml", help="the fleet file"
    )
    parser.epilog = "The exit status is 2 if there is an error, else 0."


def run(args: argparse.Namespace) -> int:
    fleet = load_fleet(args.config)
    title = f"{args.config}: {_number(len(fleet.robots), 'robot')}"
    levels = _show(
        [f"{title}, {_number(len(fleet.markers) + len(fleet.unplaced_markers), 'marker')}"],
        [*site_findings(fleet)],
    )
    if args.bag is not None:
        with open_bag(args.bag) as bag:
            for lines, findings in _examine(fleet, bag):
                levels += _show(lines, findings)
    print(f"{_number(levels[Level.ERROR], 'error')}, {_number(levels[Level.WARN], 'warning')}")
    return 2 if levels[Level.ERROR] else 0


def _examine(fleet: Fleet, bag: Bag) -> Iterator[tuple[list[str], list[Finding]]]:
    """A heading and the findings for the bag, then for each robot."""
    missing = topic_findings(fleet, bag)
    kinds = {
        name: input_topics(robot)
        | {c.image_topic: "image" for c in robot.cameras if c.enabled and c.image_topic}
        for name, robot in fleet.robots.items()
    }
    inspection = Inspection(bag, dict(ChainMap(*kinds.values())), fleet)
    streams = {}
    for name, robot in fleet.robots.items():
        topics = dict.fromkeys([*kinds[name], *(camera.topic for camera in robot.cameras)])
        streams[name] = [stream for topic in topics if (stream := inspection.streams.get(topic))]
    unusable = {f.source for found in missing.values() for f in found if f.level is Level.ERROR}
    found = mended = _run(fleet, bag, inspection, unusable)
    diagnosis = diagnose(fleet, recording_of(fleet, bag, inspection))
    if diagnosis.mended is not fleet:
        mended = _run(diagnosis.mended, bag, inspection, unusable)
    findings = with_causes(diagnosis.causes, found, mended)

    heading = [f"{bag.path}: {bag.end - bag.start:.1f} s, {bag.counts.total():,} messages"]
    general = [Finding(Level.WARN, "", warning) for warning in bag.warnings]
    if inspection.cut_at is not None:
        message = f"rates, gaps, ids, noise and causes are of the first {inspection.cut_at:.0f} s."
        general.append(Finding(Level.OK, "", message))
    yield (
        heading + [bag.describe()] * bool(unusable),
        [*findings[None], *general, *unseen_markers(fleet, inspection)],
    )
    for name in fleet.robots:
        width = max((len(stream.topic) for stream in streams[name]), default=0)
        rows = (f"  {stream.topic:{width}}  {_describe(stream)}" for stream in streams[name])
        named = {(finding.source, finding.reason) for finding in missing[name]}
        others = [f for f in findings.get(name, []) if (f.source, f.reason) not in named]
        yield [name, *rows], others + missing[name]


def _run(
    fleet: Fleet, bag: Bag, inspection: Inspection, unusable: set[str]
) -> dict[str, list[Finding]]:
    """What each robot's localizer says, and what its streams show."""
    playback = Playback(fleet, bag, lambda *_: None, lambda *_: None, skip=unusable)
    localized = set()
    for _ in playback.play():
        localized |= {name for name, s in playback.statuses.items() if s.mode is not Mode.STARTING}
    findings = {}
    for name, status in playback.statuses.items():
        robot = fleet.robots[name]
        found = [*unknown_markers(fleet, robot, inspection)]
        found += robot_quirks(fleet, robot, inspection, bag.start)
        found = [*_merged(found, playback.findings(name)), *_rejections(status)]
        if name not in localized and status.mode is Mode.STARTING:
            found.append(Finding(Level.ERROR, "", f"never localized: {why_not(status)}"))
        findings[name] = found
    return findings


def _merged(ours: list[Finding], localizers: list[Finding]) -> list[Finding]:
    """Say each thing once. The localizer's words win, but where the whole bag tells more."""
    whole = {(f.source, f.reason) for f in ours if f.reason in _BETTER_TOLD_WHOLE}
    theirs = [f for f in localizers if (f.source, f.reason) not in whole]
    for finding in theirs:
        if finding.reason in _MISHAPS:
            finding.level = Level.WARN
    said = {(f.source, f.reason) for f in theirs if f.reason}
    return theirs + [f for f in ours if (f.source, f.reason) not in said]


def _rejections(status: Status) -> Iterator[Finding]:
    remedies = {
        "camera": "check its mount, detector_marker_size, focal_px and the markers' places",
        "pose": "check its frame, its mount and its covariance",
        "velocity": "check its frame, its mount and its sigma",
    }
    for source in status.sources:
        refused = source.counts.get(Reason.OUTLIER, 0)
        tested = refused + sum(count for reason, count in source.counts.items() if reason.used)
        if refused > _REFUSED_SHARE * tested + _FEW_REFUSED and source.kind in BY_KIND:
            message = (
                f"{refused / tested:.0%} of it disagrees with the other sensors, and no one "
                f"setting is found to explain that; {remedies.get(source.kind, 'check its keys')}."
            )
            yield Finding(Level.WARN, source.name, message, Reason.OUTLIER)


def _describe(stream: Stream) -> str:
    delays = 1000 * (stream.received - stream.stamps)
    low, usual, high = np.percentile(delays, [5, 50, 95])
    gap = np.diff(stream.received).max(initial=0)
    return (
        f"{1 / stream.period:5.1f} Hz, latency {usual:.0f} ms ({low:.0f} to {high:.0f}), "
        f"longest pause {gap:.2f} s, frame {stream.frame or '(none)'}"
    )


def _show(heading: list[str], findings: list[Finding]) -> Counter[Level]:
    ordered = sorted(findings, key=lambda finding: -finding.level)
    print(*heading, *(finding.wrapped() for finding in ordered), "", sep="\n", flush=True)
    return Counter(finding.level for finding in findings)


def _number(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
