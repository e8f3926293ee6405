"""The output predictor: the robot's own state, carried from the horizon to the newest sample."""

from __future__ import annotations

from dataclasses import dataclass

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.steps import Steps
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.step import Step


@dataclass(slots=True)
class _Point:
    """The state after the first `done` steps."""

    done: int
    stamp: float
    x: Array
    P: Array


class Predictor:
    """Runs the IMU and the wheels on a copy of the robot's marginal, and only when asked."""

    def __init__(self, steps: Steps, noise: ImuNoise, x: Array, P: Array) -> None:
        self._steps, self._noise = steps, noise
        self.restart(x, P)

    def restart(self, x: Array, P: Array) -> None:
        """Take the filter's state at the steps' `oldest` stamp."""
        self._horizon = self._late = self._head = _Point(0, self._steps.oldest, x, P)

    def changed(self, index: int) -> None:
        """The steps from this place on are not what they were."""
        if index < self._late.done:
            self._late = self._horizon
        if index < self._head.done:
            self._head = self._late

    def state(self) -> tuple[Array, Array]:
        """The newest mean and covariance."""
        head, count = self._head, len(self._steps.items)
        if head.done < count:
            self._head = head = self._run(head, count)
        return head.x, head.P

    def state_at(self, stamp: float) -> tuple[Array, Array]:
        """The same at an earlier stamp, for wheels that come late. They come in order."""
        count = self._steps.count_until(stamp)
        start = self._late if self._late.done <= count else self._horizon
        self._late = late = self._run(start, count)
        rest = Step(stamp, self._steps.motion_at(stamp))
        return kernel.predict(late.x, late.P, late.stamp, (rest,), self._noise)

    def _run(self, start: _Point, count: int) -> _Point:
        steps = self._steps.items[start.done : count]
        if not steps:
            return start
        x, P = kernel.predict(start.x, start.P, start.stamp, steps, self._noise)
        return _Point(count, steps[-1].stamp, x, P)
