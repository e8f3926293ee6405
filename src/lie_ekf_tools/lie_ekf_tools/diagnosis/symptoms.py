"""Puts the causes in place of what the localizers made of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from lie_ekf_core.localizer.integrity.blame import OUTVOTED
from lie_ekf_core.results import Level, Reason
from lie_ekf_tools.diagnosis.verdict import Cause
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
_ASKEW = (Reason.WRONG_MOUNT, Reason.WRONG_FRAME)


def with_causes(
    causes: Sequence[Cause],
    found: Mapping[str, list[Finding]],
    mended: Mapping[str, list[Finding]],
) -> dict[str | None, list[Finding]]:
    """Each robot's findings, and under None those of the site.

    `found` is with the fleet file as it is, and `mended` with the causes' remedies. A finding that
    those end is a symptom; one that outlasts them, such as a real slip, stays. Where no file can
    show that, everything vague goes. A cause is as grave as its worst symptom.
    """
    result: dict[str | None, list[Finding]] = {None: []}
    gravest = {}
    for robot, findings in found.items():
        still = {(finding.source, finding.reason): finding for finding in mended[robot]}
        for cause in causes:
            if robot in cause.robots and not cause.mendable:
                told = _VAGUE + _ASKEW * bool(cause.remedies)
                still = {key: finding for key, finding in still.items() if key[1] not in told}
        gone = [f for f in findings if (f.source, f.reason) not in still]
        before = {(finding.source, finding.reason) for finding in findings}
        result[robot] = [
            f for f in mended[robot] if (key := (f.source, f.reason)) in still and key in before
        ]
        gravest[robot] = max((finding.level for finding in gone), default=Level.WARN)
    for cause in reversed(causes):
        level = max(Level.WARN, *(gravest.get(robot, Level.WARN) for robot in cause.robots))
        result[cause.owner].insert(0, cause.finding(level))
    return result
