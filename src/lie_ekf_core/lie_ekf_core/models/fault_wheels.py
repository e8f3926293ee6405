"""What the wheels say to the fault modes of `fault_model`, record after record."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.groups import SO3, skew
from lie_ekf_core.models import fault_model as states
from lie_ekf_core.models.fault_model import CORE, MIN_EXCITATION, TURN_SCALE, Linearized, linearize
from lie_ekf_core.models.imm import Observation
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.preintegration import WheelMean, preintegrate
from lie_ekf_core.models.record import Record

# The speed in the Jacobians follows the reading only once that has left it by this share. Noise
# there would pass for excitation, and shrink the scale.
_HYSTERESIS = 0.2
# Beyond the lag that is learnt, the wheels and the IMU may be this far (s) out of step. A change
# of either counts for so much of itself in the next record.
_OUT_OF_STEP, _RECENT = 0.05, 0.75
# In a record, the wheels also err by these shares of their speed and of their turn.
_ROUGH_SPEED, _ROUGH_TURN = 0.02, 0.05
# Wheels that often skid say little of a turn. That is averaged over so many records, and a skid
# lasts for about so many. A larger error (rad/s) is a fault, and no habit of theirs.
_SKID_MEMORY, _SKID_LASTS, _MOST_SKID = 600, 20.0, 0.2
# The accelerometer's noise blurs the time from the wheels' stamp to the record's end. A density
# beyond this stands for having none, and the velocity then merely trails by that time.
_NOISIEST = 0.1
# A parked body sways on its tyres (rad/s), and the axis that it turns about may be askew (rad).
_SWAY, _ASKEW = 0.05, 0.15
# The size of the memory that goes from record to record, and two places in it.
MEMORY, _SKID, _COUNT = 20, 18, 19
_BY_TURN = (0, 1, 3), range(states.BY_TURN.start, states.BY_TURN.stop)


def fault_model(
    record: Record, about: Array, noise: ImuNoise, memory: Array
) -> tuple[Linearized, list[Observation]]:
    """A record's motion about the core states' estimate, and what its wheels observe.

    The `memory`, which starts as zeros, is renewed.
    """
    model = linearize(preintegrate(record, noise), about, noise)
    return model, _observations(model, memory)


def _observations(model: Linearized, memory: Array) -> list[Observation]:
    """z = (u + w x lever, w_z) + calibration + error, at the wheels' mean stamp less their lag."""
    record, wheels = model.record, model.record.wheels
    if wheels is None:
        return []
    # Each has the twist by the wheels, and by the IMU.
    last, changed, speeds = memory[:8].reshape(2, 4), memory[8:16].reshape(2, 4), memory[16:18]
    now = np.array(((*wheels.twist, 0.0)[:4], (*model.end[states.VELOCITY], model.twist[2])))
    change = (now - last) * (memory[_COUNT] > 0)
    change[1, :3] = now[1, :3] - model.about[states.VELOCITY]
    last[:] = now
    changed[:] = np.where(abs(change) >= _RECENT * abs(changed), change, _RECENT * changed)
    memory[_COUNT] = min(memory[_COUNT] + 1, _SKID_MEMORY)
    skid = min(abs(model.about[states.TURNING]), _MOST_SKID)
    memory[_SKID] += (skid**2 - memory[_SKID]) / memory[_COUNT]
    for axis, reading in enumerate(wheels.twist[:2]):
        if abs(reading - speeds[axis]) > MIN_EXCITATION + _HYSTERESIS * abs(speeds[axis]):
            speeds[axis] = reading * (abs(reading) > MIN_EXCITATION)

    rate = float(model.twist[2]) if abs(model.twist[2]) > MIN_EXCITATION else 0.0
    variance = np.full(4, (_ROUGH_SPEED * math.hypot(*speeds)) ** 2)
    variance[3] = (_ROUGH_TURN * rate) ** 2 + _SKID_LASTS * memory[_SKID]
    variance += (abs(changed).min(axis=0) * min(_OUT_OF_STEP / record.dt, 1.0)) ** 2
    variance[:3] += np.minimum(record.densities[3:], _NOISIEST**2) * wheels.before_end
    variance[3] += record.densities[2] / record.dt
    # A lag can only repeat a change that the IMU has felt, and in the same direction.
    slope = np.clip(change[0], np.minimum(changed[1], 0), np.maximum(changed[1], 0))
    slope *= (abs(slope) > MIN_EXCITATION) / record.dt
    H, offset = wheel_rows(model, wheels, speeds.tolist(), rate, slope)
    rows = len(wheels.twist) if record.inertial else 3
    R = np.diag(variance[:rows] + wheels.variance[:rows])
    found = [Observation(wheels.twist[:rows] - offset[:rows], H[:rows], R)]
    if record.inertial and math.hypot(*wheels.twist[:2]) < MIN_EXCITATION:
        found.append(_parked(model))
    return found


def wheel_rows(
    model: Linearized, wheels: WheelMean, speeds: Sequence[float], rate: float, slope: Array
) -> tuple[Array, Array]:
    """z = H x + offset, for x at the record's end, given steady speeds, rate and twist's slope."""
    back, end, w = wheels.before_end, model.end, model.twist[:3]
    by_rate, arm = model.moved[:3] / model.record.dt, skew(wheels.lever)
    gain = max(1 + end[TURN_SCALE], 0.5)  # Wheels that seem to turn far less don't outvote a gyro.
    H, offset = np.zeros((4, CORE)), np.zeros(4)
    H[:3], H[3] = -arm.dot(by_rate), gain * by_rate[2]
    H[:3] -= skew(end[states.VELOCITY] * back).dot(by_rate)
    offset[:3], offset[3] = -arm.dot(w), w[2]
    offset -= H.dot(end)
    H[:3, states.VELOCITY] = identity(3)
    if model.record.inertial:
        H[:3, states.VELOCITY] = turned = identity(3) + skew(w * back)
        H[:3, states.GRAVITY] = turned * back
        H[:3, states.ACCEL_BIAS] = H[:3, states.ACCEL_ERROR] = turned * back
        # The force was turned by the gyro as it read, so it is turned back by that too.
        offset[:3] -= turned.dot(np.dot(wheels.dv, SO3.exp(model.record.turn)))
    H[:, states.WHEEL_ERROR], H[:3, states.RAMP] = identity(4), -back * identity(3)
    H[:, states.BY_SPEED], H[_BY_TURN], H[:, states.LAG] = speeds[0] * identity(4), rate, -slope
    H[1, states.SIDEWAYS_SCALE] = speeds[1]
    return H, offset


def _parked(model: Linearized) -> Observation:
    """A body that goes nowhere may turn, but only rolls or pitches if it is off the floor."""
    record, w = model.record, model.twist[:3]
    H = model.moved[:2] / -record.dt
    z = w[:2] + H.dot(model.about)
    H[:, states.ROCKING] = identity(2)
    variance = _SWAY**2 + (_ASKEW * w[2]) ** 2 + max(record.densities[:2]) / record.dt
    return Observation(z, H, variance * identity(2))
