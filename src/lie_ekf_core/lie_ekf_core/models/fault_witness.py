"""What a witness says to the fault modes of `fault_model`.

`change` is always how much the body's twist changed with the record, rotation first.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.groups import SE3
from lie_ekf_core.models.fault_model import CORE, VELOCITY, Linearized
from lie_ekf_core.models.imm import Observation, Transition
from lie_ekf_core.models.preintegration import Preintegrated

# The covariance of a new witness's six states (rad and m, or m/s), which says nothing.
_UNKNOWN = np.diag(np.repeat((0.3**2, 1.0), 3))
# A witness's own error walks (rad and m) a root second, and a root metre or radian moved.
_WALK, _WALK_MOVING = (0.001, 0.003), (0.006, 0.012)
# A change of twist goes on for about so many records, in which a delay's error adds up.
_RAMP = 5
# A velocity source's scale and angle are not learnt here, so its offset changes by this share.
_SPEED_ERROR = 0.05
# A packed testimony: its rows, the two variances, then T_frame_body, value, H and R for six rows.
PACKED = 3 + 16 + 6 + 36 + 36


class Testimony(NamedTuple):
    """A measurement as the filter linearized it: value = H zeta + white noise of covariance R.

    The body is at T_frame_body Exp(zeta). The frame is the map, or for a teammate its dead
    reckoning, which no correction moves. If it is `of_velocity`, zeta is the body's velocity
    instead. A witness is `fixed` unless it is another robot.
    """

    witness: Hashable
    stamp: float
    fixed: bool
    of_velocity: bool
    packed: Array


class Slot(NamedTuple):
    """Six states of the bank, for the witness whose `last` word this is, and who just `spoke`.

    They are the body's pose by this witness, as a tangent at `T_frame_body`; or three of them are
    a velocity's offset. Unless the slot is `new`, that is. The pose is kept up to date in place.
    """

    last: Testimony
    new: bool
    spoke: bool
    T_frame_body: Array


def pack_testimony(
    T_frame_body: Array, value: Array, H: Array, R: Array, mount: float = 0.0, delay: float = 0.0
) -> Array:
    """Of its first six rows. The last two are the variances of a camera's rotation and delay."""
    packed, m = np.zeros(PACKED), min(len(value), 6)
    packed[:3], packed[3:19], packed[19 : 19 + m] = (
        (m, mount, delay),
        T_frame_body.ravel(),
        value[:m],
    )
    packed[25:61].reshape(6, 6)[:m, : H.shape[1]] = H[:m]
    packed[61:].reshape(6, 6)[:m, :m] = R[:m, :m]
    return packed


def _unpack(packed: Array) -> tuple[Array, Array, Array, Array]:
    m = int(packed[0])
    H, R = packed[25:61].reshape(6, 6)[:m], packed[61:].reshape(6, 6)[:m, :m]
    return packed[3:19].reshape(4, 4), packed[19 : 19 + m], H, R


def with_witnesses(
    model: Linearized, twist_before: Array, slots: Sequence[Slot | None]
) -> tuple[Transition, list[Observation]]:
    """A record's transition with the witnesses' states, and the observations of those who spoke."""
    change = model.twist - twist_before
    change[3:] = model.end[VELOCITY] - model.about[VELOCITY]
    size = CORE + 6 * len(slots)
    F, shift, Q = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
    F[:CORE, :CORE], shift[:CORE], Q[:CORE, :CORE] = model.transition
    Ad, expected = SE3.Ad(SE3.inverse(model.T_start_end)), model.moved.dot(model.about)
    observations, moving = [], []
    for index, slot in enumerate(slots):
        if slot is None:
            continue
        (last, new, spoke, T_frame_body), span = slot, slice(CORE + 6 * index, CORE + 6 * index + 6)
        if new:
            Q[span, span] = _UNKNOWN
        elif last.of_velocity:
            F[span, span], Q[span, span] = identity(6), _offset_noise(change)
        else:
            F[span, span], F[span, :CORE], shift[span] = Ad, model.moved, -expected
            Q[span, span] = _pose_noise(model, change, *last.packed[1:3])
            T_frame_body[:] = T_frame_body.dot(model.T_start_end)
            moving.append(span)
        if spoke and last.of_velocity:
            observations.append(of_velocity(model, change, last, span))
        elif spoke:
            T_frame_end, observation = of_pose(model, change, last, span)
            if not new:  # The tangent moves to where the measurement was linear.
                shift[span] += SE3.log(SE3.inverse(T_frame_end).dot(T_frame_body))
            T_frame_body[:] = T_frame_end
            observations.append(observation)
    _add_force_noise(Q, model.record, moving)
    return Transition(F, shift, Q), observations


def _pose_noise(model: Linearized, change: Array, mount: float, delay: float) -> Array:
    """What a record adds to the covariance of a witness's pose for the body."""
    record, (rx, ry, rz, u, v, w) = model.record, model.twist.tolist()
    dt, moving = record.dt, math.hypot(rx, ry, rz) + math.hypot(u, v, w)
    angle = _WALK[0] ** 2 + (_WALK_MOVING[0] ** 2 + mount) * moving
    place = _WALK[1] ** 2 + _WALK_MOVING[1] ** 2 * moving
    densities = [angle + q for q in record.densities[:3]] + [place] * 3
    return np.diag(densities) * dt + np.outer(change, change * (_RAMP * delay))


def _add_force_noise(Q: Array, record: Preintegrated, spans: Sequence[slice]) -> None:
    """The accelerometer's noise moves the velocity and every witness's position together."""
    q, dt = np.diag(record.densities[3:]), record.dt
    positions = [slice(span.start + 3, span.stop) for span in spans]
    for rows in positions:
        Q[rows, VELOCITY] = Q[VELOCITY, rows] = q * (dt**2 / 2)
        for columns in positions:
            Q[rows, columns] += q * (dt**3 / 3)


def of_pose(
    model: Linearized, change: Array, testimony: Testimony, span: slice
) -> tuple[Array, Observation]:
    """The testimony's T_frame_body at the record's end, and its observation of the tangent there.

    It is carried to the end by the mean twist, which errs as the twist changes.
    """
    back, dt = model.record.stamp - testimony.stamp, model.record.dt
    T_then_end = SE3.exp(model.twist * back)
    T_frame_body, value, by_pose, R = _unpack(testimony.packed)
    H = np.zeros((len(value), span.stop))
    H[:, span] = by_pose.dot(SE3.Ad(T_then_end))
    H[:, :CORE] = by_core = by_pose.dot(model.moved) * (-back / dt)
    missed = by_pose * (change * (back * abs(dt - back) / (2 * dt)))
    z, R = value + by_core.dot(model.about), R + missed.dot(missed.T)
    return T_frame_body.dot(T_then_end), Observation(z, H, R)


def _offset_noise(change: Array) -> Array:
    """What a record adds to the covariance of a velocity source's offset: three states of six."""
    return np.diag([*(_WALK[1] ** 2 + _RAMP * (_SPEED_ERROR * change[3:]) ** 2), 0.0, 0.0, 0.0])


def of_velocity(model: Linearized, change: Array, testimony: Testimony, span: slice) -> Observation:
    """value = H (u + offset), as if at the record's end."""
    _, value, by_velocity, R = _unpack(testimony.packed)
    back = (model.record.stamp - testimony.stamp) / model.record.dt
    missed, H = by_velocity[:, :3] * (change[3:] * back), np.zeros((len(value), span.stop))
    H[:, VELOCITY] = H[:, span.start : span.start + 3] = by_velocity[:, :3]
    return Observation(value, H, R + missed.dot(missed.T))
