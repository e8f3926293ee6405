"""Fixed markers that the gate keeps refusing: is one outvoted, or is there no telling who errs?

The fault modes take a witness's time-correlated error for granted, so they can't find a
marker that hangs in the wrong place, or twice.
"""

from __future__ import annotations

import math

from lie_ekf_core.filter.statistics import FailureCounter

# Refusals are one streak if they are this close (s), beyond so many of the camera's periods.
# Stray wrong ids are further apart.
_CLOSE, _PERIODS, _LONGEST_PERIOD = 0.25, 1.5, 2.0
# A streak is dissent after so many refusals, if others passed so often meanwhile; or after this
# long (s), by when recovery would have moved a robot that was merely carried.
_REFUSALS, _WITNESSED, _UNRESOLVED = 15, 5, 4.0
# Markers back each other if the pose went from one to the next unconfirmed for no longer (s).
_CHAIN = 3.0
# No wrong marker drags the pose so far that a right one misses the gate by this ratio. An id that
# does so after it has passed hangs in two places, and the first still backs the pose.
_ELSEWHERE = 100.0
# Dissent is remembered for this long (s).
_MEMORY = 30.0


class _Streak(FailureCounter):
    """A marker's refusals, and how often others passed meanwhile."""

    def __init__(self) -> None:
        super().__init__(_REFUSALS)
        self.witnessed, self.dissents, self.outvoted = 0, False, False


class Dissent:
    """One marker is outvoted by two that back each other. Anything less clear is a split."""

    def __init__(self) -> None:
        self._streaks: dict[int, _Streak] = {}
        self._backers: set[int] = set()
        self._images: dict[str, tuple[float, float]] = {}
        self._passed_at = self._split_at = self._now = -math.inf

    @property
    def pending(self) -> bool:
        """Whether a marker is being refused, or there is a split."""
        recent = [self._now - streak.last < _CHAIN for streak in self._streaks.values()]
        return any(recent) or self.is_split(self._now)

    def note(self, stamp: float, camera: str, marker: int, ratio: float) -> None:
        """Take a sighting's ratio to the gate."""
        last, period = self._images.get(camera, (stamp, 0.0))
        period = min(stamp - last, _LONGEST_PERIOD) or period
        self._images[camera], self._now = (stamp, period), stamp
        if self._streaks:
            close = _CLOSE + _PERIODS * period
            self._streaks = {
                id: streak
                for id, streak in self._streaks.items()
                if stamp - streak.last < (_MEMORY if streak.dissents else close)
            }
        if not ratio <= 1:
            return self._refuse(stamp, marker, ratio)
        if stamp - self._passed_at > _CHAIN:
            self._backers.clear()
        self._passed_at = stamp
        self._backers.add(marker)
        self._streaks.pop(marker, None)
        for streak in self._streaks.values():
            streak.witnessed += 1
        return None

    def moved(self) -> None:
        """The pose starts afresh, with no marker for or against it."""
        self._streaks.clear()
        self._backers.clear()

    def is_outvoted(self, marker: int) -> bool:
        """Whether it is refused where others, which back each other, have passed."""
        return marker in self._streaks and self._streaks[marker].outvoted

    def is_split(self, stamp: float) -> bool:
        """Whether markers have lately disagreed with no clear majority."""
        return stamp - self._split_at < _MEMORY

    def _refuse(self, stamp: float, marker: int, ratio: float) -> None:
        streak = self._streaks.setdefault(marker, _Streak())
        streak.note(True, stamp)
        lasted = streak.witnessed >= _WITNESSED or stamp - streak.first > _UNRESOLVED
        if not (streak.keeps_failing and lasted):
            return
        others = [each for each in self._streaks.values() if each.dissents and each is not streak]
        if not streak.dissents:
            if ratio < _ELSEWHERE:
                self._backers.discard(marker)
            majority = len(self._backers) > 1 + len(others)
            streak.dissents, streak.outvoted = True, majority and not self.is_split(stamp)
        if any(stamp - other.last < _CHAIN for other in others):
            streak.outvoted = False  # Two at once may well be right.
        if not streak.outvoted:
            self._split_at = stamp
