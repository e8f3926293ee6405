"""What one sample says of the heading and the position, given the tilt that gravity shows.

The heading is a cost over every turn, not one number: a far marker allows two, its own
orientation and the mirror image, and a point allows all.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array

YAWS = np.fft.fftfreq(360) * math.tau
"""Every degree, from 0 up and then from -180."""
COS, SIN = np.cos(YAWS), np.sin(YAWS)
# What a hypothesis allows for errors of the site and the mounts (rad, m).
ANGLE, PLACE = 0.04, 0.03


class Hypothesis(NamedTuple):
    """The filter puts a point at `seen` in the world that is at `actual`, within `sigma` (m).

    Two points give a heading. A sample that gives one by itself has a `cost`: the chi-square of
    turning the filter's world by each whole degree, from 0 up to 179 and then from -180.
    """

    seen: Array
    actual: Array
    sigma: float
    cost: Array | None = None


class Clue(NamedTuple):
    """A part of a pose. The filter has the sensor at `seen`, and one of these is so:

    it is at `point`, whose z may be NaN; it is a `distance` from that point; or with no point, the
    filter's world must `turn`. Of the `drift`'s variance, the share `renewal` is new each second.
    It may be wrong for as long as its `patience` (s). Its sensor has lately drifted `wander` times
    as far as it claims, or less.
    """

    seen: Array
    white: float
    drift: float
    renewal: float
    patience: float
    point: Array | None = None
    distance: float = math.nan
    turn: float = math.nan
    height_ratio: float = 1.0
    wander: float = 1.0
