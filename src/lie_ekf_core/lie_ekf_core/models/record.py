"""A record: a tenth of a second of one robot's motion. Ours and a teammate's are alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, Inflation, Motion, blind_noise
from lie_ekf_core.models.velocity import WheelVelocity

RECORDS_A_SECOND = 10
HALF = 0.5 / RECORDS_A_SECOND

# Places in a record's `motion`, which lie_ekf_msgs/TeamRecords sends as it is and explains.
WIDTH, HEALTH, HALVES = 46, 0, (18, 32)
EXTRA_NOISE, GYRO_TREND, WHEEL_TREND = slice(1, 7), slice(7, 10), slice(10, 12)
INFLATION = slice(12, 18)
# Places within a half: its kind of motion is first.
GYRO, ACCEL, WHEELS, WHEEL_VARIANCE, WHEEL_TIME = 1, 4, 7, 10, 13
# Values of HEALTH. Only earlier releases send the last, which counts as TROUBLED.
WELL, TROUBLED, SLIPPING = range(3)


class Record(NamedTuple):
    """The wheels measure the point at `lever` in the body frame.

    The last two stay on the robot: the wheels' mean rate of turn and its variance, if they give
    one, and the IMU and wheel samples that the record was made of.
    """

    start: float
    end: float
    motion: list[float]
    lever: Sequence[float]
    turn: Sequence[float] = ()
    samples: tuple[Sequence[tuple], Sequence[tuple]] = ((), ())


class Half(NamedTuple):
    """Half a record: its mean motion, and the mean of its wheel samples with their mean stamp."""

    start: float
    end: float
    motion: Motion
    wheels: WheelVelocity | None
    wheels_stamp: float


def bounds(start: float, end: float) -> tuple[float, float, float]:
    """Where a record's halves begin and end. A short one has an empty second half."""
    return start, min(start + max(HALF, (end - start) / 2), end), end


def halves(record: Record) -> Iterator[Half]:
    """Those that are not empty."""
    numbers, stamps = record.motion, bounds(record.start, record.end)
    for at, start, end in zip(HALVES, stamps, stamps[1:], strict=False):
        half, wheels = numbers[at : at + WHEEL_TIME + 1], None
        kind = int(half[0])
        trend = numbers[GYRO_TREND] if kind <= STILL else ()
        motion = Motion(kind, half[GYRO:ACCEL], half[ACCEL:WHEELS], numbers[EXTRA_NOISE], trend)
        if half[WHEEL_VARIANCE]:
            velocity, variance = half[WHEELS:WHEEL_VARIANCE], half[WHEEL_VARIANCE:WHEEL_TIME]
            wheels = WheelVelocity(velocity, variance, record.lever, numbers[WHEEL_TREND])
        if end > start:
            yield Half(start, end, motion, wheels, start + half[WHEEL_TIME] * (end - start))


def inflation(record: Record) -> Inflation:
    """What to add to the covariance at its start."""
    return Inflation(*record.motion[INFLATION])


def blind(start: float, end: float, turn: float) -> Record:
    """A record of a time in which nothing was measured, and the body went on turning."""
    motion = [0.0] * WIDTH
    motion[EXTRA_NOISE] = blind_noise(end - start)
    for at in HALVES:
        motion[at], motion[at + GYRO + 2] = BLIND, turn
    return Record(start, end, motion, (0.0, 0.0, 0.0))


def undo_standing(records: Iterable[Record], since: float) -> None:
    """The robot had already begun to move: integrate the IMU from `since` after all."""
    for record in records:
        for at in HALVES:
            if record.end > since and record.motion[at] == STILL:
                record.motion[at] = INERTIAL
