"""The IMU's and the wheels' noise as it is now, from how their samples scatter.

This runs for every sample, and plain loops cost half as much as `zip` in comprehensions.
"""

from __future__ import annotations

from collections.abc import Sequence

from lie_ekf_core.models.inertial import NO_SHAKE, TREND, ImuNoise

# Seconds over which a scatter is averaged.
SCATTER = 0.3
# The estimate of a variance itself scatters, so up to this many times the fleet file's is no news.
_MARGIN = 1.3
# A wheel sample is a spike beyond so many sigmas, and what this acceleration (m/s^2) explains.
_SPIKE, _MOST_ACCEL = 8.0, 10.0
# A running mean's variance is a squared density over 2 TREND; five sigmas of it are a real change.
_PLAINLY = 5**2 / (2 * TREND)


class Trend:
    """A signal without its noise: `steady` stays as it is until the signal has plainly left it.

    A running mean alone would still wobble, and over minutes a filter takes that for excitation.
    """

    def __init__(self, size: int) -> None:
        self.mean = [0.0] * size
        self.steady: Sequence[float] = (0.0,) * size
        self._axes = range(size)

    def note(self, sample: Sequence[float], densities: Sequence[float], period: float) -> None:
        """Take a sample, with the squared density of its noise on each axis."""
        rate, mean = period / (period + TREND), self.mean
        for axis in self._axes:
            mean[axis] = now = mean[axis] + rate * (sample[axis] - mean[axis])
            gap = now - self.steady[axis]
            if gap * gap > _PLAINLY * densities[axis]:
                self.steady = (*self.steady[:axis], now, *self.steady[axis + 1 :])


class Vibration:
    """White noise of density q moves a sample from the last by sqrt(2 q^2 / period).

    So does a jolt, which is just as badly integrated.
    """

    def __init__(self, noise: ImuNoise) -> None:
        self.shake: Sequence[float] = NO_SHAKE
        """The squared densities beyond the fleet file's: gyro, then accelerometer."""
        self.rate, self._held = Trend(3), 0.0
        self._least = [_MARGIN * noise.gyro**2] * 3 + [_MARGIN * noise.accel**2] * 3
        self.squares = [noise.gyro**2] * 3 + [noise.accel**2] * 3

    def note(self, before: Sequence[float], sample: Sequence[float], period: float) -> None:
        """Take two samples in a row, each of six readings."""
        rate, half, squares = period / (period + SCATTER), period / 2, self.squares
        self.shake = shake = [0.0] * 6
        self._held += period
        for axis, least in enumerate(self._least):
            if axis == 3:  # An accelerometer that is slower than the gyro repeats itself.
                new = before[3:] != sample[3:] or self._held > SCATTER
                rate, half = new * self._held / (self._held + SCATTER), self._held / 2
                self._held *= not new
            step, square = before[axis] - sample[axis], squares[axis]
            squares[axis] = square = square + rate * (step * step * half - square)
            if square > least:
                shake[axis] = square - least
        self.rate.note(before, squares, period)


class WheelNoise:
    """The second difference of white noise has six times its variance; a ramp has none."""

    def __init__(self, axes: int = 3) -> None:
        self.velocity = Trend(2)
        self.squares = [0.0] * axes
        self._older: Sequence[float] = ()
        self._last: Sequence[float] = ()

    def variance(self, least: Sequence[float], added: float = 0.0) -> list[float]:
        """For the next sample, with `added` on each axis."""
        variance = []
        for axis, square in enumerate(self.squares):
            surplus = square - _MARGIN * least[axis]
            variance.append((least[axis] + surplus if surplus > 0 else least[axis]) + added)
        return variance

    def is_spike(self, velocity: Sequence[float], variance: Sequence[float], period: float) -> bool:
        """Whether it is far from both samples before it. A real step costs one sample.

        The fault models take a record's mean, in which a spike would pass for a short slip.
        """
        for axis, older in enumerate(self._older[:3]):
            now, reach = velocity[axis], _SPIKE * variance[axis] ** 0.5 + _MOST_ACCEL * period
            if abs(now - self._last[axis]) > reach < abs(now - older):
                return True
        return False

    def note(self, velocity: Sequence[float], variance: Sequence[float], period: float) -> None:
        """Take a sample with the variance that it was given. A spike counts for little."""
        rate, squares, last = period / (period + 3 * SCATTER), self.squares, self._last
        for axis, older in enumerate(self._older):
            found, most = (older - 2 * last[axis] + velocity[axis]) ** 2 / 6, 9 * variance[axis]
            squares[axis] += rate * ((found if found < most else most) - squares[axis])
        self._older, self._last = last, velocity
        self.velocity.note(velocity, (squares[0] * period, squares[1] * period), period)
