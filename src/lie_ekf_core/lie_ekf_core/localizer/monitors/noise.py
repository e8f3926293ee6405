"""The IMU's and the wheels' noise as it is now, from how their samples scatter."""

from __future__ import annotations

from collections.abc import Sequence

from lie_ekf_core.models.inertial import NO_SHAKE, TREND, ImuNoise

# Seconds over which a scatter is averaged.
SCATTER = 0.3
# The estimate of a variance itself scatters, so up to this many times the fleet file's is no news.
_MARGIN = 1.3
# A running mean's variance is a squared density over 2 TREND; five sigmas of it are a real change.
_PLAINLY = 5**2 / (2 * TREND)


class Trend:
    """A signal without its noise: `steady` stays as it is until the signal has plainly left it.

    A running mean alone would still wobble, and over minutes a filter takes that for excitation.
    """

    def __init__(self, size: int) -> None:
        self.mean: Sequence[float] = (0.0,) * size
        self.steady = self.mean

    def note(self, sample: Sequence[float], densities: Sequence[float], period: float) -> None:
        """Take a sample, with the squared density of its noise on each axis."""
        rate = period / (period + TREND)
        self.mean = mean = [m + rate * (s - m) for m, s in zip(self.mean, sample, strict=False)]
        for axis, (now, steady) in enumerate(zip(mean, self.steady, strict=True)):
            if (now - steady) * (now - steady) > _PLAINLY * densities[axis]:
                self.steady = (*self.steady[:axis], now, *self.steady[axis + 1 :])


class Vibration:
    """White noise of density q moves a sample from the last by sqrt(2 q^2 / period).

    So does a jolt, which is just as badly integrated.
    """

    def __init__(self, noise: ImuNoise) -> None:
        self.shake: Sequence[float] = NO_SHAKE
        """The squared densities beyond the fleet file's: gyro, then accelerometer."""
        self.rate = Trend(3)
        self._least = [_MARGIN * noise.gyro**2] * 3 + [_MARGIN * noise.accel**2] * 3
        self.squares = [noise.gyro**2] * 3 + [noise.accel**2] * 3

    def note(self, before: Sequence[float], sample: Sequence[float], period: float) -> None:
        """Take two samples in a row, each of six readings."""
        rate, half = period / (period + SCATTER), period / 2
        self.squares = squares = [
            square + rate * ((a - b) * (a - b) * half - square)
            for square, a, b in zip(self.squares, before, sample, strict=True)
        ]
        self.shake = [s - q if s > q else 0.0 for s, q in zip(squares, self._least, strict=True)]
        self.rate.note(before, squares, period)


class WheelNoise:
    """The second difference of white noise has six times its variance; a ramp has none."""

    def __init__(self) -> None:
        self.velocity = Trend(2)
        self.squares: Sequence[float] = (0.0, 0.0, 0.0)
        self._last: list[Sequence[float]] = []

    def variance(self, least: Sequence[float]) -> list[float]:
        """For the next sample."""
        return [q + max(s - _MARGIN * q, 0.0) for s, q in zip(self.squares, least, strict=True)]

    def note(self, velocity: Sequence[float], variance: Sequence[float], period: float) -> None:
        """Take a sample with the variance that it was given. A spike counts for little."""
        if len(self._last) == 2:
            rate = period / (period + 3 * SCATTER)
            self.squares = [
                square + rate * (min((a - 2 * b + c) ** 2 / 6, 9 * limit) - square)
                for square, a, b, c, limit in zip(
                    self.squares, *self._last, velocity, variance, strict=True
                )
            ]
        self._last = [*self._last[-1:], velocity]
        self.velocity.note(velocity, (self.squares[0] * period, self.squares[1] * period), period)
