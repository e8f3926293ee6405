"""How far a sensor really errs, beside the sigma that it claims: the white part, and the drift."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.statistics import NoiseEstimator

# Shares of the claimed variance: the white noise's at first, and either part's least and most.
_FIRST, _LEAST, _MOST, _MOST_WHITE = 0.1, 0.01, 50.0, 400.0
# Drift shows over this long (s). It comes in bursts, so its estimate rises over the first of these
# times (s), and falls only over the second.
_LAG, _RISE, _FALL = 5.0, 15.0, 100.0
# Dead reckoning may miss by this share of the way, which says nothing of the sensor.
_RECKONING = 0.08
# A heading that is wrong by less (rad) is mended by updates, and wandering fixes often feign it.
_GROSS_TURN = 0.7
# Up to so many times its variance, a step may be white noise alone.
_MARGIN = 3.0
# No sample counts for more than this many times the variance that was expected of it.
_CLIP = 9.0
# In sigmas: a residual that says nothing of the drift, and the most that a step counts for.
_STRAY, _JUMP = 7.0, 6.0
# A claim is held until it has changed by this factor. The filter would take each small change for
# a chance to tell the drift from the pose.
_HELD_WITHIN = 1.4


class _Step(NamedTuple):
    """A measurement, and the sum of the residual's steps so far: whole, and with jumps clipped."""

    stamp: float
    claim: float
    place: Array
    whole: Array
    clipped: Array


class Scatter:
    """Compares a sensor's steps with dead reckoning's, so a wrong pose is not taken for noise.

    `white` and `drift` are shares of the claimed variance. The drift has this time constant (s).
    Over a lag, half the mean square of their difference is white + drift * lag / time_constant:
    one sample's lag gives the first, and a long one the second.
    """

    def __init__(self, time_constant: float) -> None:
        self.claim, self.white, self.drift = 0.0, _FIRST, _LEAST
        self._time_constant, self._white = time_constant, NoiseEstimator(_FIRST, _MOST_WHITE)
        self._after: Array | None = None
        self._steps: deque[_Step] = deque()

    def hold(self, claim: float) -> float:
        """The sigma to go by."""
        if not self.claim / _HELD_WITHIN < claim < self.claim * _HELD_WITHIN:
            self.claim = claim
        return self.claim

    def sigmas(self) -> tuple[float, float]:
        """Of the white noise and of the drift."""
        return self.claim * math.sqrt(self.white), self.claim * math.sqrt(self.drift)

    def note(self, stamp: float, claim: float, place: Array, before: Array, after: Array) -> None:
        """Take a residual before and after its update; `place` is what was measured."""
        steps, last, self._after = self._steps, self._after, after
        if last is None or not 0 < (dt := stamp - steps[-1].stamp) < _LAG:
            steps.clear()
            return steps.append(_Step(stamp, claim, place, 0 * before, 0 * before))
        step, previous = before - last, steps[-1]
        most = _JUMP * claim * math.sqrt(self.white + self.drift * dt / self._time_constant)
        clipped = previous.clipped + step * (most / max(math.hypot(*step), most))
        steps.append(newest := _Step(stamp, claim, place, previous.whole + step, clipped))
        stray = before @ before > _STRAY**2 * claim**2 * (1 + self.drift + self.white)
        self._white.note(max(_half_square(previous, newest, 1.0), 0.0), self.white)
        self.white = max(self._white.variance, _LEAST)
        if stray:  # It, or the pose, has jumped, which is no drift.
            self._steps = deque([newest])
        elif (lag := stamp - steps[0].stamp) >= _LAG:
            oldest, renewed = steps.popleft(), lag / self._time_constant
            square = _half_square(oldest, newest, _not_of_heading(oldest, newest))
            square = min(square, _CLIP * (self.white + renewed * max(self.drift, 1)))
            surplus = max(square - _MARGIN * self.white, 0.0) / renewed - self.drift
            self.drift += surplus * dt / (_RISE if surplus > 0 else _FALL)
            self.drift = min(max(self.drift, _LEAST), _MOST * max(self.white, 1.0))


def _half_square(first: _Step, last: _Step, weight: float) -> float:
    """Half the mean square of the residual's change, as a share of the claimed variance."""
    step, way = last.clipped - first.clipped, _RECKONING * (last.place - first.place)
    square = float(weight * step @ step - way @ way)
    return square / (2 * len(step) * max(first.claim, last.claim) ** 2)


def _not_of_heading(first: _Step, last: _Step) -> float:
    """The share of a position's change that a grossly wrong heading would not cause.

    Such a heading turns the way but keeps its length, so only the change of length is left.
    """
    step, way = last.whole - first.whole, last.place - first.place
    if len(step) != 2:
        return 1.0
    square, length, reckoned = float(step @ step), math.hypot(*way), math.dist(way, step)
    if not _GROSS_TURN * reckoned < math.sqrt(square) < 2 * reckoned:
        return 1.0
    return min(2 * (length - reckoned) ** 2 / square, 1.0)  # It stands for both axes.
