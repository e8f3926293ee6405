"""The stamps of a source that speaks late, but once for each time and in order."""

from __future__ import annotations

import math

from lie_ekf_core.localizer.inputs.clocks import Lateness, Now
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.results import Reason


class Ordering:
    """Nothing is fused twice."""

    def __init__(self, source: Source, max_delay: float) -> None:
        self._source, self._lateness = source, Lateness(source, max_delay)
        self._last = -math.inf

    def admit(self, stamp: float, now: Now) -> bool:
        """Whether the stamp can be used. If not, it has had its verdict."""
        fault = self._lateness.fault(stamp, now)
        if fault is None and stamp <= self._last:
            fault = Reason.REPEATED if stamp == self._last else Reason.TOO_LATE
        if fault is not None:
            self._source.verdict(stamp, fault)
            return False
        self._last = stamp
        return True

    def forget(self) -> None:
        """Time has jumped back."""
        self._last = -math.inf
