"""Who is speaking under a robot's name: the same process, a restarted one, or two at once."""

from __future__ import annotations

import math
from collections import deque

from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.log import SourceLog

# Two robots with one name are both refused until this long (s) after the last sign of it.
_CLASH = 2.0


class Identity:
    """A new session is a restart, unless an old one speaks again: then there are two."""

    def __init__(self, name: str, log: SourceLog) -> None:
        self.current: tuple[int, int] | None = None
        """Its session and epoch."""
        self._name, self._log = name, log
        self._past_sessions: deque[int] = deque(maxlen=4)
        self._clashed_at = -math.inf

    def admits(self, stamp: float, session: int, epoch: int, now: float) -> bool:
        """Whether a message may be used. If not, it has had its verdict."""
        known, log = self.current, self._log
        if known is not None and session == known[0] and epoch < known[1]:
            log.verdict(stamp, Reason.TOO_LATE)
            return False
        if known is not None and session != known[0]:
            if session in self._past_sessions:
                self._clashed_at = now
            self._past_sessions.append(known[0])
        self.current = (session, epoch)
        if 0 <= now - self._clashed_at < _CLASH:
            log.verdict(stamp, Reason.DUPLICATE_NAME)
            message = f"two robots call themselves {self._name}, so neither is fused; rename one"
            log.report(Level.ERROR, Reason.DUPLICATE_NAME, message)
            return False
        return True
