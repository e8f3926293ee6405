"""The `imu` of a starting fleet file: units, noise, and a mount if TF lacks or mistakes it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Imu
from lie_ekf_core.groups.poses import from_xyz_rpy, to_xyz_rpy
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.inspection.calibration import calibrate, standing

__all__ = ["imu_lines", "noise_line"]

_CLEARLY_MORE = 1.5  # A measured noise replaces a LIMO's from this ratio on.
_MOST_NOISE, _LEAST_BIAS_SIGMA = 100, 1e-4
# A gyro is in deg/s if it reads more than any robot's rad/s, or many times what turning wheels do.
_FASTEST, _WHEELS_TURN, _MANY_TIMES = 8, 0.05, 25


def imu_lines(
    imu: Stream, wheels: Stream | None, mount: Array | None, blind: bool
) -> Iterator[str]:
    """`mount` is TF's. A `blind` robot has nothing that shows its heading."""
    force = signals.gravity_reading(imu.values)
    accel_unit = "g" if signals.looks_in_g(force) else "m/s^2"
    turning = np.percentile(np.linalg.norm(imu.values[:, :3], axis=1), 95)
    by_wheels = np.percentile(abs(wheels.values[:, 5]), 95) if wheels else 0.0
    in_degrees = turning > _FASTEST or _WHEELS_TURN < by_wheels < turning / _MANY_TIMES
    gyro_unit = "deg/s" if in_degrees else "rad/s"
    if accel_unit != Imu.accel_unit:
        yield f"accel_unit: g  # gravity reads {np.linalg.norm(force):.2f}"
    if gyro_unit != Imu.gyro_unit:
        yield f"gyro_unit: deg/s  # it reads up to {turning:.0f}"

    values = signals.in_si_units(imu, gyro_unit, accel_unit)
    if remark := signals.missing_half(values):
        yield f"# {remark[0].upper()}{remark[1:]}; that needs no key."
    yield from _mount(imu, values, wheels, mount)
    noises = signals.imu_noise(values, imu.period)
    for key, noise in zip(("gyro_noise", "accel_noise"), noises, strict=True):
        yield from noise_line(key, noise, getattr(Imu, key))
    if blind:
        yield from _gyro_bias(imu, values, wheels)


def noise_line(key: str, measured: float, default: float) -> Iterator[str]:
    if _CLEARLY_MORE * default < measured < _MOST_NOISE:
        yield f"{key}: {measured:.2g}  # estimated from this bag; a LIMO's is {default:g}"


def _mount(imu: Stream, values: Array, wheels: Stream | None, given: Array | None) -> Iterator[str]:
    """The quarter turns that are missing once the readings are in the axes that TF gives."""
    T = np.eye(4) if given is None else given
    values = (values.reshape(-1, 2, 3) @ T[:3, :3].T).reshape(-1, 6)
    force = signals.gravity_reading(values)
    turning = signals.turning_axis(imu, values, wheels) if wheels else None
    if signals.has_gravity(force):
        up, source = signals.up_axis(force), "gravity"
        if turning is not None and signals.up_axis(-turning) == up != "+z":
            yield "accel_scale: -1  # it reads gravity downwards, against the gyro and the wheels"
            values[:, 3:] *= -1
            up = signals.up_axis(-force)
    else:
        up, source = ("+z", "") if turning is None else (signals.up_axis(turning), "the turns")
    roll, pitch, _ = signals.level_rpy(up)
    yaw = signals.mount_yaw(imu, values, wheels, up) if wheels else None
    if given is not None and up == "+z" and not yaw:
        return
    xyz, rpy = to_xyz_rpy((from_xyz_rpy((0, 0, 0), (roll, pitch, yaw or 0)) @ T).round(9))
    line = f"mount: {{xyz: {_list(T[:3, 3] if given is not None else xyz)}, rpy: {_list(rpy)}}}"
    if given is None:
        yield f"# TODO: TF has no path to {imu.frame[:60]!r}; measure its xyz."
    elif (up == "+z" and abs(yaw or 0) == math.pi) or (up == "-z" and source != "gravity"):
        yield "# TODO: either the wheels have the wrong sign, or TF is wrong and this is its mount:"
        yield f"# {line}"
        return
    else:
        yield f"# TODO: its readings are not in the axes that TF gives {imu.frame[:60]!r}."
    level = f"are from {source}, on {up}" if source else "are a guess"
    how = "is a guess" if yaw is None else "from the wheels' accelerations"
    yield f"# Roll and pitch {level}; yaw {how}."
    yield line


def _list(values: Iterable[float]) -> str:
    return "[" + ", ".join(f"{round(float(value), 4) + 0.0:.5g}" for value in values) + "]"


def _gyro_bias(imu: Stream, values: Array, wheels: Stream | None) -> Iterator[str]:
    """With no markers, nothing but standing still tells the bias that turns the heading."""
    try:
        still = values[standing(imu, values, wheels)]
    except InputError:
        return
    result = calibrate(still, imu.period, 0.0, np.zeros(3))
    yield f"# From {len(still) * imu.period:.1f} s of standing. It may differ after a power-up."
    yield f"gyro_bias: [{', '.join(f'{bias:.5f}' for bias in result.gyro_bias)}]"
    yield f"gyro_bias_sigma: {max(result.gyro_bias_sigma, _LEAST_BIAS_SIGMA):.2g}"
