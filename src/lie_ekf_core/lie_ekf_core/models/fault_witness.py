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
from lie_ekf_core.kernel.imm import Observation
from lie_ekf_core.models.fault_model import CORE, VELOCITY, Linearised
from lie_ekf_core.models.record import Record

# The covariance of a new witness's six states (rad and m, or m/s), which says nothing.
UNKNOWN = np.diag(np.repeat((0.3**2, 1.0), 3))
# A witness's lasting error walks (rad and m) a root second, and a root metre or radian moved.
_WALK, _WALK_MOVING = (0.001, 0.003), (0.006, 0.012)
# A change of twist goes on for about so many records, in which a delay's error adds up.
_RAMP = 5
# A velocity source's scale and angle are not learnt here, so its offset changes by this share.
_SPEED_ERROR = 0.05


class Testimony(NamedTuple):
    """A fix as the filter linearised it: value = H zeta + white noise of covariance R.

    The body is at `T_frame_body` Exp(zeta). The frame is the map, or for a teammate its dead
    reckoning, which no correction moves. A witness is `fixed` unless it is another robot. The two
    variances are of what the filter has yet to learn of a camera: its rotation, and its delay.
    """

    witness: Hashable
    stamp: float
    fixed: bool
    T_frame_body: Array
    value: Array
    H: Array
    R: Array
    mount_variance: float = 0.0
    delay_variance: float = 0.0


class Speed(NamedTuple):
    """The body's velocity by a velocity source, and the covariance of its white noise."""

    witness: Hashable
    stamp: float
    velocity: Array
    R: Array
    fixed: bool = True


def pose_noise(model: Linearised, change: Array, last: Testimony) -> Array:
    """What a record adds to the covariance of a witness's pose for the body."""
    record, (rx, ry, rz, u, v, w) = model.record, model.twist.tolist()
    dt, moving = record.dt, math.hypot(rx, ry, rz) + math.hypot(u, v, w)
    angle = _WALK[0] ** 2 + (_WALK_MOVING[0] ** 2 + last.mount_variance) * moving
    place = _WALK[1] ** 2 + _WALK_MOVING[1] ** 2 * moving
    densities = [angle + q for q in record.densities[:3]] + [place] * 3
    return np.diag(densities) * dt + np.outer(change, change * (_RAMP * last.delay_variance))


def add_force_noise(Q: Array, record: Record, spans: Sequence[slice]) -> None:
    """The accelerometer's noise moves the velocity and every witness's position together."""
    q, dt = np.diag(record.densities[3:]), record.dt
    positions = [slice(span.start + 3, span.stop) for span in spans]
    for rows in positions:
        Q[rows, VELOCITY] = Q[VELOCITY, rows] = q * (dt**2 / 2)
        for columns in positions:
            Q[rows, columns] += q * (dt**3 / 3)


def of_pose(
    model: Linearised, change: Array, testimony: Testimony, span: slice
) -> tuple[Array, Observation]:
    """The fix's T_frame_body at the record's end, and its observation of the tangent there.

    It is carried to the end by the mean twist, which errs as the twist changes.
    """
    back, dt = model.record.stamp - testimony.stamp, model.record.dt
    T_then_end = SE3.exp(model.twist * back)
    by_pose, H = testimony.H, np.zeros((len(testimony.value), span.stop))
    H[:, span] = by_pose.dot(SE3.Ad(T_then_end))
    H[:, :CORE] = by_core = by_pose.dot(model.moved) * (-back / dt)
    missed = by_pose * (change * (back * abs(dt - back) / (2 * dt)))
    z, R = testimony.value + by_core.dot(model.about), testimony.R + missed.dot(missed.T)
    return testimony.T_frame_body.dot(T_then_end), Observation(z, H, R)


def offset_noise(change: Array) -> Array:
    """What a record adds to the covariance of a velocity source's offset: three states of six."""
    return np.diag([*(_WALK[1] ** 2 + _RAMP * (_SPEED_ERROR * change[3:]) ** 2), 0.0, 0.0, 0.0])


def of_speed(model: Linearised, change: Array, speed: Speed, span: slice) -> Observation:
    """velocity = u + offset, as if at the record's end."""
    missed = change[3:] * ((model.record.stamp - speed.stamp) / model.record.dt)
    H = np.zeros((3, span.stop))
    H[:, VELOCITY] = H[:, span.start : span.start + 3] = identity(3)
    return Observation(speed.velocity, H, speed.R + np.diag(missed**2))
