"""A localizer that is short of CPU leaves out detections, since the IMU can't be done without."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

from lie_ekf_core.results import Level, Problem, Reason

# When the node is this far (s) behind, detections are left out, but for one in so long a camera.
_BEHIND, _AT_LEAST_EVERY = 0.1, 0.4
# Falling behind that has gone on for this long (s) is no mere stall. Shedding then lasts, and is
# reported, for so long after: a team's filter takes a sighting later, so relief comes late.
_LASTING, _AFTER = 1.0, 5.0


class Shedding:
    """Times are real ones, so it is of no use under a simulated clock."""

    def __init__(self) -> None:
        self._taken_at: dict[str, float] = {}
        self._since = self._behind_at = -math.inf
        self._count = 0

    def sheds(self, topic: str, behind: float) -> bool:
        """Whether to leave out a message of detections."""
        now = time.monotonic()
        if behind >= _BEHIND:
            if now - self._behind_at > _AFTER:
                self._since, self._count = now, 0
            self._behind_at = now
        short = behind >= _BEHIND or self._overloaded(now)
        if not short or now - self._taken_at.get(topic, -math.inf) > _AT_LEAST_EVERY:
            self._taken_at[topic] = now
            return False
        self._count += 1
        return True

    def problems(self) -> Iterator[Problem]:
        """That it sheds."""
        if self._count and self._overloaded(time.monotonic()):
            message = (
                f"short of CPU, so {self._count} images' detections were left out; stop other "
                "programs, or lower the detector's max_rate, output.rate or team_size"
            )
            yield Problem(Level.WARN, "localizer", Reason.THINNED, message)

    def _overloaded(self, now: float) -> bool:
        return now - self._behind_at < _AFTER and self._behind_at - self._since > _LASTING
