"""The output predictor: the robot's own state, carried from the horizon to the newest sample."""

from __future__ import annotations

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.estimator.interfaces import Estimator
from lie_ekf_core.localizer.frontend.record_builder import RecordBuilder
from lie_ekf_core.localizer.integrity.monitor import Monitor
from lie_ekf_core.models.inertial import ImuNoise


class Predictor:
    """Runs the records on a copy of the robot's marginal, and only when it is asked."""

    def __init__(
        self,
        builder: RecordBuilder,
        monitor: Monitor,
        estimator: Estimator,
        noise: ImuNoise,
        gate: float,
    ) -> None:
        self._builder, self._monitor, self._estimator = builder, monitor, estimator
        self._noise, self._gate, self._moving_since = noise, gate, monitor.moving_since
        self.restart()

    def restart(self) -> None:
        """The filter at the horizon changes."""
        self._closed: tuple[float, Array, Array] | None = None

    def closed(self) -> tuple[Array, Array]:
        """The mean and covariance at the end of the last closed record."""
        records = self._monitor.records
        if self._closed is None or self._moving_since != self._monitor.moving_since:
            self._closed = (self._estimator.stamp, *self._estimator.robot())
            self._moving_since = self._monitor.moving_since
        stamp, x, P = self._closed
        if records and records[-1].end > stamp:
            x, P = kernel.predict(
                x, P, [r for r in records if r.end > stamp], self._noise, self._gate
            )
            self._closed = (records[-1].end, x, P)
        return x, P

    def state(self) -> tuple[Array, Array]:
        """The newest mean and covariance."""
        x, P = self.closed()
        if self._builder.newest <= self._builder.closed:
            return x, P
        return kernel.predict(x, P, [self._monitor.open_record()], self._noise, self._gate)
