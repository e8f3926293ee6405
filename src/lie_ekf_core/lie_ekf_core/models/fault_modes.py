"""The ways in which a robot's sensors can be wrong. docs/method.md has this table in words.

Each fault is a state, the sensor's present error, which the healthy mode holds at zero. As mere
noise it would lose to any rival that keeps the wheels' tight likelihood.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lie_ekf_core.models.fault_model import (
    ACCEL_ERROR,
    FORWARD,
    GYRO_ERROR,
    RAMP,
    ROCKING,
    SIDEWAYS,
    SIZE,
    TURN_SCALE,
    TURNING,
    UP,
    WHEEL_ERROR,
    WITNESSES,
)
from lie_ekf_core.models.imm import Modes

_WHEELS, _RAMPS, _GYRO, _ACCEL, _ROCKING, _POSES = (
    tuple(range(SIZE)[part])
    for part in (WHEEL_ERROR, RAMP, GYRO_ERROR, ACCEL_ERROR, ROCKING, WITNESSES)
)
_ALL_WHEELS = (*_WHEELS, *_RAMPS, *_ROCKING)
_ERRORS = (*_ALL_WHEELS, *_GYRO, *_ACCEL)
# An error this near to zero is over (m/s, rad/s, m/s^2).
_TOLERANCES = {
    **dict.fromkeys((*_WHEELS, *_ROCKING), 0.02),
    **dict.fromkeys(_GYRO, 0.005),
    **dict.fromkeys((*_RAMPS, *_ACCEL), 0.1),
}


class FaultMode(NamedTuple):
    """The states that it holds at zero; the others' random walks, a root second; the time (s) over
    which those that walk fade; and how often a second each other mode follows it."""

    held: tuple[int, ...]
    walks: dict[int, float]
    then: dict[str, float]
    fading: float = np.inf


# Wheels go wrong far more often than an IMU does.
_RARE, _VERY_RARE = 3e-3, 1e-4
# The wheels' modes leave the gyro's error as it is, so that both can be wrong at once. A mode that
# lasts must walk little, or with no witness it would lose to "well" merely by predicting less.
MODES = {
    "well": FaultMode(
        _ERRORS,
        {},
        {
            **dict.fromkeys(("slip jumps", "slip ramps", "floor moves", "bouncing"), _RARE),
            **dict.fromkeys(("slipping", "gyro off", "skid changes", "witness wrong"), _RARE),
            "skidding": 0.03,
            **dict.fromkeys(("carried", "gyro jumps", "accel jumps"), _VERY_RARE),
        },
    ),
    "slipping": FaultMode(
        (UP, *_RAMPS, *_ROCKING, *_ACCEL),
        {FORWARD: 0.015, SIDEWAYS: 0.005, TURNING: 0.003},
        {
            "well": 0.5,
            "slip jumps": 0.2,
            "slip ramps": 0.2,
            "gyro off": _RARE,
            "skid changes": _RARE,
        },
    ),
    "slip ramps": FaultMode(
        (UP, _RAMPS[2], *_ROCKING, *_ACCEL),
        {_RAMPS[0]: 0.4, _RAMPS[1]: 0.15},
        {"slipping": 1.0, "well": 1.0, "slip jumps": 0.3},
        fading=1.5,
    ),
    "slip jumps": FaultMode(
        (UP, *_RAMPS, *_ROCKING, *_ACCEL),
        {FORWARD: 0.4, SIDEWAYS: 0.1, TURNING: 1.0},
        {"slipping": 1.0, "well": 1.0, "slip ramps": 0.3, "carried": 0.03},
    ),
    "floor glides": FaultMode(
        (FORWARD, SIDEWAYS, TURNING, *_RAMPS, *_ROCKING, *_ACCEL),
        {UP: 0.005},
        {"well": 0.5, "floor moves": 0.2},
    ),
    "floor moves": FaultMode(
        (FORWARD, SIDEWAYS, TURNING, *_RAMPS[:2], *_ROCKING, *_ACCEL),
        {_RAMPS[2]: 0.5},
        {"well": 1.0, "floor glides": 0.5, "carried": _RARE},
        fading=3.0,
    ),
    "bouncing": FaultMode(
        (TURNING, *_RAMPS, *_ACCEL),
        {FORWARD: 0.2, SIDEWAYS: 0.2, UP: 0.8, **dict.fromkeys(_ROCKING, 1.5)},
        {"well": 0.5, "slip jumps": _RARE, "carried": _RARE},
        fading=0.05,
    ),
    "carried": FaultMode(
        _ACCEL,
        {
            **dict.fromkeys(_WHEELS, 0.2),
            **dict.fromkeys(_RAMPS, 2.0),
            **dict.fromkeys(_ROCKING, 0.5),
        },
        {"well": 0.3, "slip jumps": 0.3},
        fading=0.7,
    ),
    "gyro off": FaultMode(
        (*_ALL_WHEELS, *_ACCEL),
        dict(zip(_GYRO, (0.001, 0.001, 0.01), strict=True)),
        {"well": 0.3, "gyro jumps": 0.1, "slip jumps": _RARE, "skid changes": _RARE},
    ),
    "gyro jumps": FaultMode(
        (*_ALL_WHEELS, *_ACCEL),
        dict(zip(_GYRO, (0.05, 0.05, 0.2), strict=True)),
        {"gyro off": 1.0, "well": 1.0},
    ),
    "accel off": FaultMode(
        (*_ALL_WHEELS, *_GYRO), dict.fromkeys(_ACCEL, 0.02), {"well": 0.3, "accel jumps": 0.1}
    ),
    "accel jumps": FaultMode(
        (*_ALL_WHEELS, *_GYRO), dict.fromkeys(_ACCEL, 8.0), {"accel off": 3.0, "well": 3.0}
    ),
    "skid changes": FaultMode(_ERRORS, {TURN_SCALE: 0.5}, {"well": 2.0, "skidding": 1.0}),
    "skidding": FaultMode(
        tuple(state for state in _ERRORS if state not in (TURNING, _GYRO[2])),
        {TURNING: 0.2, _GYRO[2]: 0.1},
        {"well": 0.5, "skid changes": 0.1, "gyro off": 0.1},
        fading=0.5,
    ),
    "witness wrong": FaultMode(_ERRORS, dict.fromkeys(_POSES, 0.1), {"well": 1.0}),
}
WELL, BOUNCING = map(list(MODES).index, ("well", "bouncing"))
# A bounce goes nowhere, so from further off it is white noise of these squared densities.
BOUNCE_DENSITIES = np.square(
    [MODES["bouncing"].walks[axis] * MODES["bouncing"].fading for axis in (FORWARD, SIDEWAYS, UP)]
)


@lru_cache(maxsize=64)
def modes_over(dt: float) -> Modes:
    """The table as arrays, for a step of this length."""
    names = list(MODES)
    rates, (tolerance, walk) = np.zeros((len(names),) * 2), np.zeros((2, len(names), SIZE))
    kept = np.ones((len(names), SIZE))
    for row, (held, walks, then, fading) in enumerate(MODES.values()):
        rates[row, [names.index(name) for name in then]] = list(then.values())
        tolerance[row, held] = [_TOLERANCES[state] for state in held]
        kept[row, list(walks)] = np.exp(-dt / fading)
        lasts = dt if np.isinf(fading) else -fading / 2 * np.expm1(-2 * dt / fading)
        walk[row, list(walks)] = np.square(list(walks.values())) * lasts
    leaving = rates.sum(axis=1, keepdims=True)
    # However long the step, half of each mode stays: none may be emptied.
    switch = rates / leaving * np.minimum(-np.expm1(-leaving * dt), 0.5)
    return Modes(switch, tolerance, kept, walk)
