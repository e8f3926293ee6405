"""How a replay went, and its closing summary."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.groups.poses import from_xyz_quat, to_xyz_rpy
from lie_ekf_core.localizer.integrity.blame import OUTVOTED
from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_core.results import Mode, Reason, SourceStatus, Status
from lie_ekf_tools.replay.findings import Finding, why_not, wrapped
from lie_ekf_tools.replay.history import History
from lie_ekf_tools.replay.words import MODES, ROLES, counted

__all__ = ["Outcome", "RobotOutcome", "fates"]

_MOST_TEAMMATES = 8


@dataclass(frozen=True)
class RobotOutcome:
    status: Status
    history: History
    findings: list[Finding]

    @property
    def end_pose(self) -> str:
        assert self.history.last is not None
        (x, y, _), (_, _, yaw) = to_xyz_rpy(from_xyz_quat(self.history.last.poses[0]))
        return f"x {x:.3f} m, y {y:.3f} m, yaw {math.degrees(yaw):.1f} deg"

    @property
    def states(self) -> str:
        """As "leader 80 %, dead reckoning 20 %"."""
        rows = self.history.states.sum(axis=0)
        counts = {name: rows[Mode.TRACKING, role] for role, name in ROLES.items()}
        counts |= {name: rows[mode].sum() for mode, name in MODES.items() if mode != Mode.TRACKING}
        shares = sorted(((100 * n / rows.sum(), name) for name, n in counts.items()), reverse=True)
        return ", ".join(f"{name} {share:.0f} %" for share, name in shares if share >= 0.5)

    @property
    def teammates(self) -> str:
        """As "limo2 98 %, limo3 40 %", of the bag's time; empty for a robot that had none."""
        shares = [f"{name} {100 * share:.0f} %" for name, share in self.history.team_shares.items()]
        more = len(shares) - _MOST_TEAMMATES
        return ", ".join(shares[:_MOST_TEAMMATES]) + f" and {more} more" * (more > 0)

    def summary(self) -> list[str]:
        history, robot = self.history, self.status.robot
        if history.last is None or history.last.covariances is None:
            lines = [wrapped(f"{robot}: NEVER LOCALIZED: {why_not(self.status)}", indent=0)]
        else:
            sigma = math.sqrt(np.trace(history.last.covariances[0, :2, :2]))
            lines = [
                f"{robot}: {history.rows:,} poses from {history.first:.1f} s on; {self.states}",
                f"  ends at {self.end_pose} (position sigma {sigma:.3f} m)",
            ]
        if history.scored:
            position, angle, nees = history.accuracy
            lines.append(
                f"  against truth: RMSE {100 * position:.2f} cm and {math.degrees(angle):.2f} deg, "
                f"NEES {nees:.2f} (1 is honest)"
            )
        if self.teammates:
            lines.append(wrapped(f"teammates, by share of the time: {self.teammates}"))
        width = max((len(source.name) for source in self.status.sources), default=0)
        for source in self.status.sources:
            used, others = fates(source)
            fate = f"{used}; not used: {others}" if others else used
            lines.append(wrapped(f"{source.name:{width}}  {fate}"))
        lines.append(wrapped(f"resets: {counted(self.status.resets) or 'none'}"))
        return lines + [finding.wrapped() for finding in self.findings]


@dataclass(frozen=True)
class Outcome:
    """`warnings` concern the bag or the truth, and no one robot."""

    bag: str
    duration: float
    fleet: Fleet
    robots: dict[str, RobotOutcome]
    warnings: list[str]

    @property
    def never_localized(self) -> list[str]:
        return [name for name, robot in self.robots.items() if not robot.history.rows]

    def summary(self) -> str:
        return "\n\n".join("\n".join(robot.summary()) for robot in self.robots.values())


def fates(source: SourceStatus) -> tuple[str, str]:
    """In words, what of a source was used and what was not."""
    used = {reason: count for reason, count in source.counts.items() if reason.used}
    others = {reason: count for reason, count in source.counts.items() if not reason.used}
    if not source.received:
        return "nothing received", ""
    if source.kind == "teammate":
        return _teammate_fates(used.get(Reason.FUSED, 0), others)
    if source.kind == "neighbour" and not used.get(Reason.FUSED):
        return f"{source.received:,} poses heard", counted(others)
    # A sensor that is outvoted gets one verdict a record, and its samples are mended, not dropped.
    outvoted = sum(others.pop(reason, 0) for reason in OUTVOTED) / RECORDS_A_SECOND
    mended = f", outvoted for {outvoted:.1f} s" * (outvoted > 0)
    return (counted(used) or "none fused") + mended, counted(others)


def _teammate_fates(inside: int, others: dict[Reason, int]) -> tuple[str, str]:
    """Its counts are of messages, but for the drops."""
    outside, drops = others.pop(Reason.NEIGHBOUR_SPARE, 0), others.pop(Reason.TEAMMATE_DROPPED, 0)
    used = f"{inside:,} messages while in the team" if inside else "never in the team"
    if drops:
        used += ", dropped " + ("once" if drops == 1 else f"{drops:,} times")
    unused = (f"{outside:,} while outside it" * (outside > 0), counted(others))
    return used, ", ".join(filter(None, unused))
