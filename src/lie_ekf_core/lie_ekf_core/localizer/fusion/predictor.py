"""The output predictor: the robot's own state, carried from the horizon to the newest sample."""

from __future__ import annotations

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.models.inertial import ImuNoise


class Predictor:
    """Runs the IMU and the wheels on a copy of the robot's marginal, and only when asked."""

    def __init__(self, steps: Steps, noise: ImuNoise, x: Array, P: Array) -> None:
        self._steps, self._noise = steps, noise
        self.restart(x, P)

    def restart(self, x: Array, P: Array) -> None:
        """Take the filter's state at the steps' `oldest` stamp."""
        self._horizon = self._head = (0, self._steps.oldest, x, P)  # After so many steps.

    def changed(self, index: int) -> None:
        """The steps from this place on are not what they were."""
        if index < self._head[0]:
            self._head = self._horizon

    def state(self) -> tuple[Array, Array]:
        """The newest mean and covariance."""
        (done, stamp, x, P), steps = self._head, self._steps.items
        if done < len(steps):
            x, P = kernel.predict(x, P, stamp, steps[done:], self._noise)
            self._head = (len(steps), steps[-1].stamp, x, P)
        return x, P
