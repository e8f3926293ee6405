"""The numbers of lie_ekf_msgs/TeamRecords: their limits, and the poses and states among them."""

from __future__ import annotations

import math
from operator import le

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SO3
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND
from lie_ekf_core.models.record import RECORDS_A_SECOND, SLIPPING, WIDTH
from lie_ekf_core.results import Reason, TeamRecords
from lie_ekf_core.sources.checks import (
    MAX_POSITION,
    MAX_VARIANCE,
    MIN_VARIANCE,
    Refusal,
    checked_pose,
)

MAX_RECORDS, MAX_SIGHTINGS, MAX_CONTACTS, _MAX_STATE = 10, 80, 16, 200
SIGHTING_WIDTH = 13
# No sighting is older (s) than its record by more.
MAX_AGE = 11.0

# What a record may hold: the widest ranges of sensors, and sigmas that mean something.
_RATE, _FORCE, _SPEED, _SIGMA = (-61, 61), (-272, 272), (-50, 50), (0, 1e4)
_HALF = [(0, BLIND), *[_RATE] * 3, *[_FORCE] * 3, *[_SPEED] * 3, *[(0, 1e13)] * 3, (0, 1)]
_LEAST, _MOST = np.array(
    [(0, SLIPPING), *[_SIGMA] * 6, *[_RATE] * 5, *[_SIGMA] * 6, *_HALF * 2], np.float32
).T.tolist()
_INCREDIBLE = "a record is not finite, or is beyond any sensor's range; check that robot"


def require(condition: object, reason: Reason, message: str) -> None:
    """Refuse the message unless the condition holds."""
    if not condition:
        raise Refusal(reason, message)


def checked_count(message: TeamRecords) -> int:
    """How many records a message has, if its lengths and stamps make sense."""
    count, rest = divmod(len(message.motion), WIDTH)
    sightings, more = divmod(len(message.sightings), SIGHTING_WIDTH)
    size = state.dimension(message.state) if len(message.state) else 0
    require(
        not rest + more
        and 0 < count <= MAX_RECORDS
        and sightings <= MAX_SIGHTINGS
        and len(message.contacts) <= MAX_CONTACTS
        and len(message.pose) in (0, 29)
        and (not len(message.state) or state.DIM <= size <= _MAX_STATE)
        and len(message.state_root) == size * (size + 1) // 2,
        Reason.MALFORMED,
        "its lists have the wrong lengths; give every robot the same release",
    )
    require(
        abs(message.newest / RECORDS_A_SECOND - message.stamp) < 1e-3
        and 0 <= message.lateness < MAX_AGE
        and math.isfinite(message.anchor_stamp + message.moving_since + message.state_stamp),
        Reason.OUT_OF_RANGE,
        _INCREDIBLE,
    )
    return count


def checked_motion(numbers: Array) -> list[list[float]]:
    """A row for each record."""
    flat = numbers.tolist()
    rows = [flat[start : start + WIDTH] for start in range(0, len(flat), WIDTH)]
    for row in rows:
        require(
            all(map(le, _LEAST, row)) and all(map(le, row, _MOST)), Reason.OUT_OF_RANGE, _INCREDIBLE
        )
    return rows


def pack_pose(x: Array, P: Array) -> Array:
    """A state's pose, as at the message's stamp."""
    pose = to_xyz_quat(state.body_pose(x))
    return np.array((0.0, *pose, *kernel.pack_root(P[:6, :6]).tolist()))


def read_pose(message: TeamRecords) -> tuple[float, Array, Array]:
    """The stamp, T_map_body and covariance that a message carries."""
    late, *pose = message.pose[:8].tolist()
    return message.stamp + late, checked_pose(pose), _read_root(message.pose[8:], 6)


def read_state(message: TeamRecords) -> tuple[Array, Array]:
    """The mean and covariance that a message carries."""
    x = np.array(message.state, float)
    require(
        abs(x[: state.VELOCITY.start]).max() < MAX_POSITION
        and abs(x[state.VELOCITY.start : state.SIZE]).max() < _SPEED[1]
        and abs(x).max() < MAX_POSITION
        and SO3.contains(state.rotation(x)),
        Reason.OUT_OF_RANGE,
        "its state is not credible; check that robot",
    )
    return x, _read_root(message.state_root, state.dimension(x))


def _read_root(root: Array, size: int) -> Array:
    P, least_share = kernel.unpack_root(root, size)
    variances = P.diagonal().tolist()
    require(sum(variances) < MAX_VARIANCE, Reason.BAD_COVARIANCE, "a covariance is not finite")
    sound = least_share > 1e-12 and min(variances[:6]) > MIN_VARIANCE
    require(sound, Reason.BAD_COVARIANCE, "a covariance is singular; check that robot")
    return P
