"""Puts the causes in place of what the localizers made of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from lie_ekf_core.localizer.integrity.blame import OUTVOTED
from lie_ekf_core.results import Level, Reason
from lie_ekf_tools.diagnosis.comparison import MISHAP
from lie_ekf_tools.diagnosis.events import Event
from lie_ekf_tools.diagnosis.verdict import Diagnosis
from lie_ekf_tools.replay.findings import Finding

__all__ = ["with_causes"]

# What a filter says when its sensors disagree, whatever the reason.
_VAGUE = (
    Reason.OUTLIER,
    Reason.NOISY,
    *OUTVOTED,
    Reason.REPEATED_RESETS,
    Reason.TEAMMATE_DROPPED,
    Reason.NOT_LEVEL,
)
_ASKEW = (Reason.WRONG_MOUNT, Reason.WRONG_FRAME, Reason.SENSORS_DISAGREE, Reason.NO_CALIBRATION)


def with_causes(
    diagnosis: Diagnosis,
    found: Mapping[str, list[Finding]],
    mended: Mapping[str, list[Finding]],
) -> dict[str | None, list[Finding]]:
    """Each robot's findings, and under None those of the site.

    `found` is with the fleet file as it is, and `mended` with the causes' remedies. A finding that
    those end is a symptom; one that outlasts them, such as a real slip, stays. Where no file can
    show that, everything vague goes. A cause is as grave as its worst symptom.
    """
    result: dict[str | None, list[Finding]] = {None: []}
    causes, gravest = diagnosis.causes, {}
    for robot, findings in found.items():
        still = {(finding.source, finding.reason): finding for finding in mended[robot]}
        for cause in causes:
            if robot in cause.robots and not cause.mendable:
                told = _VAGUE + _ASKEW * bool(cause.remedies)
                still = {key: finding for key, finding in still.items() if key[1] not in told}
        events = [event for event in diagnosis.events if event.part.robot == robot]
        if events:  # A localizer blames whatever disagrees meanwhile.
            still = {key: f for key, f in still.items() if not _during(f, events)}
        gone = [f for f in findings if (f.source, f.reason) not in still]
        before = {(finding.source, finding.reason) for finding in findings}
        result[robot] = [
            f for f in mended[robot] if (key := (f.source, f.reason)) in still and key in before
        ]
        result[robot] += [
            Finding(Level.WARN, str(e.part.name), e.words, span=e.span) for e in events
        ]
        gravest[robot] = max((finding.level for finding in gone), default=Level.WARN)
    for cause in reversed(causes):
        level = max(Level.WARN, *(gravest.get(robot, Level.WARN) for robot in cause.robots))
        result[cause.owner].insert(0, cause.finding(level))
    return result


def _during(finding: Finding, events: Sequence[Event]) -> bool:
    first, last = finding.span or (-math.inf, math.inf)
    vague = finding.reason in (*_VAGUE, Reason.SENSORS_DISAGREE)
    vague &= finding.reason is not Reason.FLOOR_MOVES
    return vague and any(first <= e.span[1] + MISHAP and e.span[0] <= last for e in events)
