"""Changes of speed with no jump in acceleration, which central differences would show as spikes."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array


def ramped(t: Array, ramp: float) -> Array:
    """The integral of a speed that rises from 0 to 1 over `ramp`, as half a cosine."""
    u = np.clip(t, 0, ramp)
    return np.asarray(
        (u - ramp / math.pi * np.sin(math.pi * u / ramp)) / 2 + np.maximum(t - ramp, 0)
    )


def covered(t: Array, length: Array | float, ramp: float) -> Array:
    """The share done of a move from rest to rest, which lasts `length`, two ramps or more."""
    t = np.clip(t, 0, length)
    return np.asarray((ramped(t, ramp) - ramped(t - length + ramp, ramp)) / (length - ramp))
