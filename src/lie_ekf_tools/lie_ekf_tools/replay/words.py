"""Plain words for the localizer's reasons, modes and roles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from lie_ekf_core.results import Mode, Reason, Role

__all__ = ["MODES", "REASONS", "ROLES", "counted", "listing"]

REASONS = {reason: reason.value.replace("_", " ") for reason in Reason} | {
    Reason.POSITION_ONLY: "used for position only",
    Reason.NOT_FINITE: "NaN or infinite",
    Reason.REPEATED: "repeated stamp",
    Reason.UNPLACED_MARKER: "marker has no place yet",
    Reason.THINNED: "left out, as one came just before",
    Reason.CLOCK_OFFSET: "clock is off",
    Reason.UNKNOWN_MARKER: "id not in the fleet file",
    Reason.UNKNOWN_ANCHOR: "anchor has no place in the fleet file",
    Reason.BLOCKED: "too long, as if blocked",
    Reason.STARTING: "before the pose was known",
    Reason.OUTLIER: "far from what was expected",
    Reason.NEIGHBOUR_STALE: "no fresh pose from neighbour",
    Reason.NEIGHBOUR_LOST: "neighbour not localized",
    Reason.NEIGHBOUR_DOWNSTREAM: "neighbour leans on this robot",
    Reason.NEIGHBOUR_SPARE: "another neighbour was used",
    Reason.DUPLICATE_NAME: "two robots with one name",
    Reason.TEAMMATE_DROPPED: "dropped from the team",
    Reason.REPEATED_RESETS: "pose reset again and again",
    Reason.SENSORS_DISAGREE: "markers keep disagreeing",
    Reason.WHEEL_SLIP: "wheels outvoted",
    Reason.FLOOR_MOVES: "body rises, sinks or bounces",
    Reason.GYRO_FAULT: "gyro outvoted",
    Reason.ACCEL_FAULT: "accelerometer outvoted",
    Reason.RESET_MARKERS_AGREE: "pose reset to agreeing sensors",
    Reason.RESET_VELOCITY: "velocity reset to the wheels'",
    Reason.RESET_GYRO_BIAS: "gyro's bias learnt anew",
    Reason.RESET_REQUESTED: "reset on request",
    Reason.RESET_TIME_JUMP: "restart after a jump in time",
    Reason.RESET_NEW_MOUNT: "restart with a new IMU mount",
    Reason.RESET_NUMERICAL: "restart after a numerical fault",
}

MODES = {mode: mode.name.lower().replace("_", " ") for mode in Mode}

ROLES = {
    Role.NONE: "no role",
    Role.LEADER: "leader",
    Role.FOLLOWER_1: "follower of a leader",
    Role.FOLLOWER_2: "follower of a follower",
}


def counted(counts: Mapping[Reason, int]) -> str:
    """As "12 wheel slip, 3 too late", the commonest first."""
    ordered = sorted(counts.items(), key=lambda item: -item[1])
    return ", ".join(f"{count:,} {REASONS[reason]}" for reason, count in ordered if count)


def listing(items: Iterable[object], limit: int = 12) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" * (len(names) > limit))
