"""From errors to words. The modes flicker, so a fault is reported by its size and its length."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lie_ekf_core.models.fault_errors import ACCEL, ALONG_FLOOR, GYRO, TURNING, UP, Errors
from lie_ekf_core.models.preintegration import Preintegrated
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.log import SourceLog

OUTVOTED = (Reason.WHEEL_SLIP, Reason.FLOOR_MOVES, Reason.GYRO_FAULT, Reason.ACCEL_FAULT)
# A fault is counted while it is this likely, and is over after so long (s) without that.
_SURE, _OVER = 0.9, 1.5
# A lens or a marker's size can belie this share of the speed, so the wheels are not blamed.
_OF_SPEED = 0.15
# Slower than this (m/s) is standing.
_STANDS = 0.04
_SETTING = "If it is so on every drive, run `lie-ekf check` on a recording"

Vector = Sequence[float]


def _slip(error: Vector, said: Vector) -> str:
    forward, sideways = said[0] - error[0], said[1] - error[1]
    if math.hypot(*said[:2]) < _STANDS:
        return "the wheels say that the robot stands, but it moves; it may be pushed or picked up"
    if math.hypot(forward, sideways) < _STANDS:
        return f"the wheels say {said[0]:.2f} m/s, but the robot stands; it may be stuck"
    if abs(error[1]) > abs(error[0]):
        return f"the wheels miss that the robot slides sideways at {abs(error[1]):.2f} m/s"
    unsigned = abs(said[0] + forward) < said[0] / 3
    cause = "their twist may lack its sign" if unsigned else "they may slip"
    return (
        f"the wheels say {said[0]:.2f} m/s, but the robot goes {forward:.2f}; {cause}. {_SETTING}"
    )


def _turn(error: Vector, said: Vector) -> str:
    wrong = math.degrees(abs(error[0]))
    return f"the wheels' turn is {wrong:.0f} deg/s from the robot's; one may slip. {_SETTING}"


def _floor(error: Vector, said: Vector) -> str:
    return (
        f"the wheels miss that the robot {'rises' if error[0] < 0 else 'sinks'} at "
        f"{abs(error[0]):.2f} m/s; it may ride a lift, or have been picked up"
    )


def _bounce(error: Vector, said: Vector) -> str:
    return "the wheels miss that the body bounces; if it is built to, raise odometry.sigma"


def _gyro(error: Vector, said: Vector) -> str:
    size, axis = max(zip(error, "xyz", strict=True), key=lambda pair: abs(pair[0]))
    return (
        f"the gyro is off by {math.degrees(size):+.1f} deg/s about {axis}; its bias or scale may "
        f"have changed, or its firmware zeroes slow turns. {_SETTING}"
    )


def _accelerometer(error: Vector, said: Vector) -> str:
    size, axis = max(zip(error, "xyz", strict=True), key=lambda pair: abs(pair[0]))
    return (
        f"the accelerometer is off by {size:+.1f} m/s^2 along {axis}; it may be loose or have been "
        f"knocked. {_SETTING}"
    )


@dataclass
class _Fault:
    """A `part` of the errors, or with none a bounce; the integral that is `worth` a warning."""

    log: SourceLog
    reason: Reason
    part: slice | None
    worth: float
    words: Callable[[Vector, Vector], str]
    since: float = -math.inf
    last: float = -math.inf
    total: float = 0.0
    usual: float = 0.0
    message: str = ""


class Blame:
    """Raises a problem on the source that is outvoted."""

    def __init__(self, wheels: SourceLog, gyro: SourceLog, accelerometer: SourceLog) -> None:
        self._faults = (  # Of two with one source and reason, the later has the last word.
            _Fault(wheels, Reason.WHEEL_SLIP, TURNING, 0.5, _turn),
            _Fault(wheels, Reason.WHEEL_SLIP, ALONG_FLOOR, 0.1, _slip),
            _Fault(wheels, Reason.FLOOR_MOVES, UP, 0.1, _floor),
            _Fault(wheels, Reason.FLOOR_MOVES, None, 2.0, _bounce),
            _Fault(accelerometer, Reason.ACCEL_FAULT, ACCEL, 0.3, _accelerometer),
            _Fault(gyro, Reason.GYRO_FAULT, GYRO, 0.06, _gyro),
        )

    def note(self, errors: Errors, record: Preintegrated) -> None:
        """Take the errors in the next record, once the witnesses have been heard."""
        stamp, dt, blamed = record.stamp, record.dt, {}
        said = record.wheels.twist if record.wheels else (0.0, 0.0)
        for fault in self._faults:
            if fault.part is None:
                sure, error = errors.bouncing > _SURE, [1.0]
            else:
                sure = errors.chance[fault.part].max() > _SURE and errors.is_significant(fault.part)
                error = errors.mean[fault.part].tolist()
            size = math.hypot(*error)
            if not sure or (fault.part is ALONG_FLOOR and size < _OF_SPEED * math.hypot(*said[:2])):
                continue
            if stamp - fault.last > _OVER:
                fault.since, fault.total, fault.usual = stamp - dt, 0.0, 0.0
            fault.last, fault.total = stamp, fault.total + size * dt
            # The words are those of its last moment at full size, not of its dying away.
            fault.usual += min(dt, 1.0) * (size - fault.usual)
            if size >= 0.9 * fault.usual and (record.wheels or not fault.message):
                fault.message = fault.words(error, said)
            if fault.total > fault.worth:
                blamed[fault.log] = fault.reason
                fault.log.report(Level.WARN, fault.reason, fault.message, fault.since)
        for log, reason in blamed.items():
            log.verdict(stamp, reason)
