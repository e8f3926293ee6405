"""Replays that put the remedies on trial, since none may make the localizers' work worse."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.localizer.integrity.blame import OUTVOTED
from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_core.results import Estimate, Level, Mode, Reason, Status
from lie_ekf_core.sources.registry import BY_KIND
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.diagnosis.fixes import Route
from lie_ekf_tools.diagnosis.verdict import Diagnosis
from lie_ekf_tools.replay.findings import Finding, why_not
from lie_ekf_tools.replay.playback import Playback

__all__ = ["Trial", "harmless", "play"]

_REFUSED = (Reason.OUTLIER, Reason.BLOCKED, Reason.CLOCK_OFFSET, Reason.TOO_LATE)
_REFUSED_SHARE, _FEW_REFUSED = 0.1, 5  # of a source's samples, which chance explains
_SLACK, _RESET = 0.03, 1.0  # a share of the drive; s of trouble that one reset counts for
_ROUTE_STEP = 0.1  # s
# A robot's advice to run `check`, as the last sentence of its message.
_TO_CHECK = re.compile(r"\. [^.]*`lie-ekf check`[^.]*")


class Trial(NamedTuple):
    """By robot. `trouble` adds up the shares that are refused, outvoted or without a pose."""

    findings: dict[str, list[Finding]]
    routes: dict[str, Route]
    trouble: float


def play(fleet: Fleet, bag: Bag, skip: Collection[str]) -> Trial:
    poses: dict[str, dict[float, Array]] = defaultdict(dict)

    def note(robot: str, elapsed: float, estimate: Estimate) -> None:
        poses[robot].setdefault(elapsed // _ROUTE_STEP, estimate.T_map_base)

    playback = Playback(fleet, bag, note, lambda *_: None, skip)
    localized = set()
    for _ in playback.play():
        localized |= {name for name, s in playback.statuses.items() if s.mode is not Mode.STARTING}
    findings, trouble, seconds = {}, 0.0, max(bag.end - bag.start, 1.0)
    for name, status in playback.statuses.items():
        found = [replace(f, message=_TO_CHECK.sub("", f.message)) for f in playback.findings(name)]
        said = {finding.source for finding in found if finding.reason is Reason.OUTLIER}
        found += [finding for finding in _rejections(status) if finding.source not in said]
        if name not in localized and status.mode is Mode.STARTING:
            why = _TO_CHECK.sub("", why_not(status))
            found.append(Finding(Level.ERROR, "", f"never localized: {why}"))
            trouble += len(status.sources)
        findings[name] = found
        trouble += _RESET * sum(status.resets.values()) / seconds
        for source in status.sources:
            refused, outvoted = (
                sum(source.counts.get(r, 0) for r in x) for x in (_REFUSED, OUTVOTED)
            )
            trouble += refused / max(sum(source.counts.values()), 1)
            trouble += outvoted / RECORDS_A_SECOND / seconds
    routes = {
        name: Route(bag.start + _ROUTE_STEP * np.array([*its]), np.array([*its.values()]))
        for name, its in poses.items()
    }
    return Trial(findings, routes, trouble)


def harmless(fleet: Fleet, diagnosis: Diagnosis, tried: Callable[[Fleet], Trial]) -> Diagnosis:
    """If its remedies together add trouble, only those stay that add none, one after another."""
    if tried(diagnosis.mended).trouble <= tried(fleet).trouble + _SLACK:
        return diagnosis
    kept = []
    for cause in diagnosis.causes:
        if tried(mended := cause.mend(fleet)).trouble <= tried(fleet).trouble + _SLACK:
            kept.append(cause)
            fleet = mended
        elif [each.name for each in cause.remedies] == ["delay"]:
            # Stamps that trail are a fact about a driver, whatever the filter makes of them.
            words = f"{cause.remedies[0].words}, but the replay is worse with an offset"
            told = cause.remedies[0]._replace(words=words, edits=())
            kept.append(replace(cause, remedies=(told,)))
    return replace(diagnosis, causes=kept, mended=fleet)


def _rejections(status: Status) -> Iterator[Finding]:
    for source in status.sources:
        refused = source.counts.get(Reason.OUTLIER, 0)
        tested = refused + sum(count for reason, count in source.counts.items() if reason.used)
        if refused > _REFUSED_SHARE * tested + _FEW_REFUSED and source.kind in BY_KIND:
            keys = "its frame, its mount and the noise that it claims"
            if source.kind == "camera":
                keys = "its mount, detector_marker_size, focal_px and the markers' places"
            message = (
                f"{refused / tested:.0%} of it disagrees with the other sensors, and no one "
                f"setting is found to explain that; check {keys}."
            )
            yield Finding(Level.WARN, source.name, message, Reason.OUTLIER)
