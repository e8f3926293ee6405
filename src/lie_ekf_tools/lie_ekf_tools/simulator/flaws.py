"""How far a simulated site is from its fleet file. Metres, radians, seconds."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lie_ekf_core.errors import InputError
from lie_ekf_core.settings.robot import Vector3

VIBRATION_SPEED = 0.3  # m/s, at which the vibration has its stated size
_DEGREE = math.radians(1)
_SHARES = ("wheel_scale", "gyro_scale", "focal_length", "range_scale")
_NEVER_FIXED = ("accel_vibration", "gyro_vibration", "corner_px")


@dataclass(frozen=True)
class Fixed:
    """An error of just this value in every such part, in place of a draw."""

    value: float | Vector3


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The defaults are a site measured by tape.

    A number is the standard deviation, on each axis, of an error that each seed draws for each
    marker, camera or robot. `built.py` gives the errors' signs and axes.
    """

    marker_position: float | Fixed = 0.01
    marker_angle: float | Fixed = _DEGREE
    carried_marker_position: float | Fixed = 0.003
    carried_marker_angle: float | Fixed = _DEGREE
    camera_position: float | Fixed = 0.003
    camera_angle: float | Fixed = _DEGREE
    imu_angle: float | Fixed = 0.3 * _DEGREE

    wheel_scale: float | Fixed = 0.015
    gyro_scale: float | Fixed = 0.005
    focal_length: float | Fixed = 0.005
    range_scale: float | Fixed = 0.007
    pivot: float | Fixed = 0.03
    delay: tuple[float, float] | Fixed = (0.02, 0.04)  # drawn evenly from (least, most)

    # White noise in each IMU sample at 0.3 m/s, in m/s^2 and rad/s; it is proportional to speed.
    accel_vibration: float = 0.5
    gyro_vibration: float = 0.02
    corner_px: float = 0.2  # the error of a corner that changes only with the viewpoint

    def __post_init__(self) -> None:
        for field in fields(self):
            _check(field.name, getattr(self, field.name))

    @classmethod
    def only(cls, **sizes: Any) -> Flaws:
        """These flaws and no others, as `Flaws.only(wheel_scale=Fixed(0.03))`."""
        none: dict[str, Any] = {field.name: 0.0 for field in fields(cls)}
        return cls(**{**none, "delay": (0.0, 0.0), **sizes})


def _check(name: str, size: Any) -> None:
    if isinstance(size, Fixed):
        if name in _NEVER_FIXED:
            raise InputError(f"{name} is noise; give its standard deviation, not Fixed")
        size, has_axes = size.value, name.endswith(("_position", "_angle"))
        if np.shape(size) not in ((), (3,) if has_axes else ()) or not np.isfinite(size).all():
            count = "one or three finite numbers" if has_axes else "one finite number"
            raise InputError(f"a Fixed {name} is {count}, not {size}")
    elif name == "delay":
        if np.shape(size) != (2,) or not -math.inf < size[0] <= size[1] < math.inf:
            raise InputError(f"delay is (least, most) or Fixed(seconds), not {size}")
    elif np.shape(size) != () or not 0 <= size < math.inf:
        raise InputError(
            f"{name} is a standard deviation, 0 or more, not {size}; for a value, use Fixed"
        )
    if name in _SHARES and size <= -1:
        raise InputError(f"{name} is a share over -1, as -0.03 for 3 % short; not {size}")
