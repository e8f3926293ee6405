"""Do two robots' sightings of each other keep failing the gate?"""

from __future__ import annotations

# A failure counts one, and a pass or a second takes this much back. The limit makes a dispute.
_PASS, _FADING, _LIMIT = 2.0, 2.0, 6.0


class Disputes:
    """One wrong id is no dispute; half a second of failures is."""

    def __init__(self) -> None:
        self._scores: dict[tuple[str, str], tuple[float, float]] = {}

    def note(self, observer: str, carrier: str, stamp: float, passed: bool) -> bool:
        """Take one sighting's test; whether the pair is now in dispute."""
        score, before = self._scores.pop((observer, carrier), (0.0, stamp))
        score = max(score - _FADING * abs(stamp - before), 0.0) + (-_PASS if passed else 1.0)
        if score > 0:
            self._scores[observer, carrier] = (min(score, 2 * _LIMIT), stamp)
        return score >= _LIMIT

    def forget(self, name: str) -> None:
        """This robot has left the team."""
        self._scores = {pair: score for pair, score in self._scores.items() if name not in pair}
