"""`lie-ekf check`."""

from __future__ import annotations

import argparse
from collections import ChainMap, Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from lie_ekf_core.fleet import Fleet, load_fleet
from lie_ekf_core.messages import input_topics
from lie_ekf_core.results import Level, Reason
from lie_ekf_tools.bags import Bag, open_bag
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.diagnosis.symptoms import with_causes
from lie_ekf_tools.diagnosis.trial import Trial, harmless, play
from lie_ekf_tools.diagnosis.verdict import diagnose
from lie_ekf_tools.drive.drive import read_drive
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.inspection.quirks import robot_quirks
from lie_ekf_tools.inspection.site import site_findings, unseen_markers
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.topics import topic_findings

__all__ = ["add_arguments", "run"]

_BETTER_TOLD_WHOLE = (Reason.SILENT, Reason.UNKNOWN_MARKER, Reason.OUT_OF_RANGE)
# Errors on a live robot, but in a recording only a bad stretch, with no setting to mend.
_MISHAPS = (Reason.SILENT, Reason.FROZEN)
_IMAGE_PERIOD = 0.15  # s between the images that are searched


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
    trials: dict[Fleet, Trial] = {}

    def tried(its: Fleet) -> Trial:
        if its not in trials:
            trials[its] = play(its, bag, unusable)
        return trials[its]

    def said(its: Fleet) -> dict[str, list[Finding]]:
        """What each robot's localizer says, and what its streams show."""
        return {
            name: _merged([*robot_quirks(its, its.robots[name], inspection, bag)], theirs)
            for name, theirs in tried(its).findings.items()
        }

    read = partial(read_drive, bag, inspection=inspection, image_period=_IMAGE_PERIOD)
    diagnosis = harmless(fleet, diagnose(fleet, read, lambda its: tried(its).routes), tried)
    findings = with_causes(diagnosis, said(fleet), said(diagnosis.mended))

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


def _merged(ours: list[Finding], localizers: list[Finding]) -> list[Finding]:
    """Say each thing once. The localizer's words win, but where the whole bag tells more."""
    whole = {(f.source, f.reason) for f in ours if f.reason in _BETTER_TOLD_WHOLE}
    theirs = [f for f in localizers if (f.source, f.reason) not in whole]
    for finding in theirs:
        if finding.reason in _MISHAPS:
            finding.level = Level.WARN
    said = {(f.source, f.reason) for f in theirs if f.reason}
    return theirs + [f for f in ours if (f.source, f.reason) not in said]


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
