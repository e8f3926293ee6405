"""A teammate's input: its records, as steps and sightings. Nothing that it sends is trusted."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.groups import SO3
from lie_ekf_core.localizer import records
from lie_ekf_core.localizer.inputs.checks import (
    MAX_POSITION,
    MAX_VARIANCE,
    MIN_VARIANCE,
    Refusal,
    check_world_frame,
    checked_pose,
)
from lie_ekf_core.localizer.inputs.clocks import Lateness, Now
from lie_ekf_core.localizer.inputs.identity import Identity
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.localizer.inputs.wheels import wheel_gate
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND, Motion
from lie_ekf_core.models.pseudo_pose import MarkerFix
from lie_ekf_core.models.step import Step
from lie_ekf_core.results import Mode, Reason, TeamRecords

# Steps and sightings are kept this long (s) for a team that may take them, and at most so many.
_KEPT, _MAX_SIGHTINGS = 2.5, 400
# Records may be this much (s) older than an estimate may, since each waits for its end.
_GRACE = 0.2
# Bounds on a mount (m), a sighting's age (s) and a corner's noise over the focal length.
_MAX_MOUNT, _MAX_AGE, _CORNER_NOISE = 10.0, 11.0, (1e-6, 1.0)
_MAX_STATE = 200
# So many lost records are crossed as a robot crosses a gap in its own sensors.
_BRIDGED = 4
# The mean of the wheel samples of half a record has at least this share of one's variance.
_LEAST_SHARE = 0.02
_NOT_MOVING = Motion(BLIND, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))


def records_topic(robot: str) -> str:
    """Where a robot sends its records."""
    return f"/{robot}/lie_ekf/records"


@dataclass(slots=True)
class Reported(MarkerFix):
    """One marker in one of a teammate's images."""

    observer: str = ""


class _Mounts(NamedTuple):
    """In its body frame, and as they were `sent`."""

    sent: bytes
    base: Array
    wheels: list[float]
    cameras: list[Array | None]


class Teammate:
    """What one other robot has recorded lately, since its last reset or long gap."""

    def __init__(self, name: str, fleet: Fleet, source: Source, max_delay: float) -> None:
        self.name, self.source, self.robot = name, source, fleet.robots[name]
        self.generation = 0
        """Counts the breaks in its records."""
        self.in_team = False
        self.last: TeamRecords | None = None
        self.steps = Steps(-math.inf, _NOT_MOVING)
        self.sightings: deque[Reported] = deque(maxlen=_MAX_SIGHTINGS)
        self.posed: deque[TeamRecords] = deque(maxlen=int(_KEPT * RECORDS_A_SECOND))
        self.offered: TeamRecords | None = None
        """The last message that had a state."""
        self.troubled_at = -math.inf
        self._fleet, self._identity = fleet, Identity(name, source)
        self._lateness = Lateness(source, max_delay + _GRACE)
        self._least = [_LEAST_SHARE * sigma**2 for sigma in self.robot.odometry.sigma]
        self._gate = wheel_gate(self.robot)
        self._mounts = _Mounts(b"", np.zeros(3), [], [])

    @property
    def lever(self) -> Array:
        """Where its base is in its body frame."""
        return self._mounts.base

    @property
    def usable(self) -> bool:
        """Whether it says that it has a pose that it trusts."""
        return self.last is not None and self.last.mode in (Mode.TRACKING, Mode.DEAD_RECKONING)

    def add(self, message: TeamRecords, now: Now) -> list[Reported]:
        """Take the records that are new; gives their sightings. A bad message changes nothing."""
        check_world_frame(message.frame, self._fleet.world_frame)
        motion, sightings = self._checked(message)
        if (fault := self._lateness.fault(message.stamp, now)) is not None:
            self.source.verdict(message.stamp, fault)
            return []
        if not self._identity.admits(message.stamp, message.session, message.epoch, now.clock):
            return []
        last = self.last
        known = last is not None and (last.session, last.epoch) == (message.session, message.epoch)
        new = message.newest - last.newest if last is not None and known else math.inf
        if new <= 0:
            return []
        mounts = self._read_mounts(message.mounts)
        rows = [row for row in sightings.tolist() if row[0] < new]
        seen = [self._sighting(message.newest, row, mounts.cameras) for row in rows]
        self._mounts = mounts
        lost, new = new - len(motion), int(min(new, len(motion)))
        start = (message.newest - new) / RECORDS_A_SECOND
        if lost > _BRIDGED:
            self.forget(start)
        elif lost > 0:
            turning = (0.0, 0.0, self.steps.motion.gyro[2])
            self.steps.add(Step(start, _NOT_MOVING._replace(gyro=turning)))
        for number, row in enumerate(motion[-new:].tolist(), message.newest - new + 1):
            for step in records.unpack_motion(number, row, mounts.wheels, self._least, self._gate):
                self.steps.add(step)
            if row[0] >= records.TROUBLED:
                self.troubled_at = self.steps.newest
        if last is not None and known and message.moving_since != last.moving_since:
            self.steps.undo_standing(message.moving_since)
        self.last = message
        if self.in_team:
            self.source.fused(message.stamp)
        else:
            self.source.tally(Reason.NEIGHBOUR_SPARE)
        self.offered = message if len(message.state) else self.offered
        if len(message.pose):
            self.posed.append(message)
        found = [item for item in seen if item is not None]
        self.sightings += found
        if self.steps.oldest < message.stamp - 2 * _KEPT:
            self.steps.take(message.stamp - _KEPT, False)
        return found

    def forget(self, stamp: float = -math.inf) -> None:
        """Its earlier records no longer lead to its next ones, which begin at `stamp`."""
        self.generation += 1
        self.steps, self.last, self.offered = Steps(stamp, _NOT_MOVING), None, None
        self.troubled_at = -math.inf
        self.sightings.clear()
        self.posed.clear()

    def _checked(self, message: TeamRecords) -> tuple[Array, Array]:
        """Its records of motion and its sightings, a row each."""
        rows, rest = divmod(len(message.motion), records.MOTION_WIDTH)
        count, more = divmod(len(message.sightings), records.SIGHTING_WIDTH)
        size = state.dimension(message.state)
        _require(
            not rest + more
            and 0 < rows <= records.MAX_RECORDS
            and count <= records.MAX_SIGHTINGS
            and len(message.contacts) <= records.MAX_CONTACTS
            and len(message.pose) in (0, 29)
            and (not len(message.state) or state.DIM <= size <= _MAX_STATE)
            and len(message.state_root) == (size * (size + 1) // 2 if len(message.state) else 0),
            Reason.MALFORMED,
            "its lists have the wrong lengths; give every robot the same release",
        )
        motion = np.reshape(message.motion, (rows, records.MOTION_WIDTH))
        _require(
            ((motion >= records.LEAST) & (motion <= records.MOST)).all()
            and abs(message.newest / RECORDS_A_SECOND - message.stamp) < 1e-3
            and 0 <= message.lateness < _MAX_AGE
            and math.isfinite(message.anchor_stamp + message.moving_since + message.state_stamp),
            Reason.OUT_OF_RANGE,
            "a record is not finite, or is beyond any sensor's range; check that robot",
        )
        return motion, np.reshape(message.sightings, (count, records.SIGHTING_WIDTH))

    def _read_mounts(self, mounts: Array) -> _Mounts:
        if mounts.tobytes() == self._mounts.sent:
            return self._mounts
        _require(
            len(mounts) == 6 + 7 * len(self.robot.cameras) and abs(mounts).max() < _MAX_MOUNT,
            Reason.MALFORMED,
            "its mounts don't fit the fleet file; give every robot the same file",
        )
        rows = np.reshape(mounts[6:], (-1, 7)).tolist()
        cameras = [checked_pose(row) if any(row) else None for row in rows]
        return _Mounts(mounts.tobytes(), np.array(mounts[:3], float), mounts[3:6].tolist(), cameras)

    def _sighting(
        self, newest: int, row: list[float], cameras: list[Array | None]
    ) -> Reported | None:
        """None for a marker that our fleet file lacks, or that is the robot's own."""
        back, age, camera, number, *pose, sigma, lasting = row
        _require(
            0 <= back < records.MAX_RECORDS
            and abs(age) < _MAX_AGE
            and 0 <= camera < len(cameras)
            and math.isfinite(number)
            and _CORNER_NOISE[0] <= sigma <= _CORNER_NOISE[1]
            and 0 <= lasting <= _CORNER_NOISE[1],
            Reason.OUT_OF_RANGE,
            "a sighting is not credible; check that robot",
        )
        marker, T_body_camera = self._fleet.markers.get(int(number)), cameras[int(camera)]
        if marker is None or marker.robot == self.name or T_body_camera is None:
            return None
        T_camera_marker = checked_pose(pose)
        _require(marker.size < pose[2] < MAX_POSITION, Reason.OUT_OF_RANGE, "a marker is behind it")
        topic = self.robot.cameras[int(camera)].topic
        return Reported(
            (newest - back) / RECORDS_A_SECOND + age, topic, T_body_camera, int(number), marker,
            T_camera_marker, sigma, lasting, observer=self.name,
        )  # fmt: skip


def read_pose(message: TeamRecords) -> tuple[float, Array, Array]:
    """The stamp, T_map_body and covariance that a message carries."""
    covariance = _checked_covariance(message.pose[8:], 6)
    return message.stamp + message.pose[0], checked_pose(message.pose[1:8].tolist()), covariance


def read_state(message: TeamRecords) -> tuple[Array, Array]:
    """The mean and covariance that a message carries."""
    x = np.array(message.state, float)
    _require(
        abs(x[: state.VELOCITY.start]).max() < MAX_POSITION
        and abs(x[state.VELOCITY.start :]).max() < 50
        and SO3.contains(state.rotation(x)),
        Reason.OUT_OF_RANGE,
        "its state is not credible; check that robot",
    )
    return x, _checked_covariance(message.state_root, state.dimension(x))


def _checked_covariance(root: Array, size: int) -> Array:
    _require(
        abs(root).max() < MAX_VARIANCE**0.5, Reason.BAD_COVARIANCE, "a covariance is not finite"
    )
    P = records.unpack_root(root, size)
    pivots = root[np.cumsum(np.arange(1, size + 1)) - 1]
    _require(
        (pivots**2 > 1e-12 * P.diagonal()).all() and P.diagonal()[:6].min() > MIN_VARIANCE,
        Reason.BAD_COVARIANCE,
        "a covariance is singular; check that robot",
    )
    return P


def _require(condition: object, reason: Reason, message: str) -> None:
    if not condition:
        raise Refusal(reason, message)
