"""What is remembered of a robot's run for the summary and the report, in bounded memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.results import Mode, Reason, Role, Verdict
from lie_ekf_tools.evaluation import Errors, Trajectory

__all__ = ["AXES", "History", "Trail"]

AXES = [0, 1, 2, 5]
"""The components that are plotted: x, y, z and yaw."""

_PAUSE = 1.0
_POINTS_IN_ALL, _BINS_IN_ALL = 24_000, 6_000  # Shared among the fleet's robots.
_POINTS, _BINS, _SHORTEST_BIN = (100, 4000), (10, 400), 0.1  # least and most of a robot; s


class Trail:
    """At most `limit` evenly thinned points of a path, and its last."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._kept = self._last = np.empty((0, 3))  # x, y, and the number of pauses so far
        self._stride, self._seen, self._pauses, self._stamp = 1, 0, 0, np.inf

    def extend(self, stamps: Array, xy: Array) -> None:
        pauses = self._pauses + np.cumsum(np.diff(stamps, prepend=self._stamp) > _PAUSE)
        rows = np.column_stack([xy, pauses])
        self._kept = np.vstack([self._kept, rows[-self._seen % self._stride :: self._stride]])
        self._last, self._pauses, self._stamp = rows[-1:], pauses[-1], stamps[-1]
        self._seen += len(rows)
        while len(self._kept) >= self._limit:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    @property
    def points(self) -> Array:
        return np.vstack([self._kept, self._last])[:, :2]

    @property
    def pieces(self) -> list[Array]:
        """`points`, split wherever the poses paused: no line should be drawn there."""
        pauses = np.append(self._kept[:, 2], self._last[:, 2])
        return np.split(self.points, np.flatnonzero(np.diff(pauses)) + 1)


class History:
    """Totals, and extremes in equal bins of the bag's time, so that a brief spike still shows.

    `sigma`, `error_low` and `error_high` have a column for each of `AXES`, NaN in an empty bin.
    `states[bin, mode, role]` counts rows, and `events[source, reason][bin]` verdicts.
    `team[robot][bin]` is whether that robot was a teammate.
    """

    def __init__(self, duration: float, robots: int) -> None:
        self.bins = int(np.clip(min(_BINS_IN_ALL // robots, duration / _SHORTEST_BIN), *_BINS))
        self.duration = max(duration, 1e-3)
        points = int(np.clip(_POINTS_IN_ALL // robots, *_POINTS))
        self.trail, self.true_trail = Trail(points), Trail(points)
        self.sigma, self.error_low, self.error_high = np.full((3, self.bins, len(AXES)), np.nan)
        self.states = np.zeros((self.bins, len(Mode), len(Role)), dtype=np.int32)
        self.events: dict[tuple[str, Reason], Array] = defaultdict(
            lambda: np.zeros(self.bins, dtype=np.int32)
        )
        self.team: dict[str, Array] = defaultdict(lambda: np.zeros(self.bins, dtype=bool))
        self._team_seconds: dict[str, float] = defaultdict(float)
        self._team_noted = 0.0
        self.rows = self.scored = 0
        self.first = float("nan")
        self.last: Trajectory | None = None
        self._sums = np.zeros(3)

    def add_rows(self, elapsed: Array, rows: Trajectory, modes: Array, roles: Array) -> None:
        """`elapsed` is each row's time since the bag's start."""
        assert rows.covariances is not None
        if not self.rows:
            self.first = float(elapsed[0])
        self.rows += len(rows)
        self.last = rows[np.array([-1])]
        self.trail.extend(rows.stamps, rows.poses[:, :2])
        bins = self._bin(elapsed)
        np.fmax.at(self.sigma, bins, np.sqrt(rows.covariances[:, AXES, AXES]))
        np.add.at(self.states, (bins, modes, roles), 1)

    def add_errors(self, elapsed: Array, errors: Errors, true_xy: Array) -> None:
        if len(errors):
            self.scored += len(errors)
            means = [errors.position_rmse**2, errors.angle_rmse**2, errors.mean_nees]
            self._sums += len(errors) * np.array(means)
            self.true_trail.extend(errors.stamps, true_xy)
            np.fmin.at(self.error_low, self._bin(elapsed), errors.errors[:, AXES])
            np.fmax.at(self.error_high, self._bin(elapsed), errors.errors[:, AXES])

    def add_verdict(self, elapsed: float, verdict: Verdict) -> None:
        if verdict.reason not in (Reason.FUSED, Reason.THINNED):
            index = min(max(int(elapsed / self.duration * self.bins), 0), self.bins - 1)
            self.events[verdict.source, verdict.reason][index] += 1

    def add_team(self, elapsed: float, team: Iterable[str]) -> None:
        """The teammates at this time, which stand for the time since the last call."""
        if elapsed > self._team_noted:
            first, last = self._bin(np.array([self._team_noted, elapsed]))
            for robot in team:
                self.team[robot][first : last + 1] = True
                self._team_seconds[robot] += elapsed - self._team_noted
            self._team_noted = elapsed

    @property
    def team_shares(self) -> dict[str, float]:
        """The share of the time for which each robot was a teammate, the largest first."""
        ordered = sorted(self._team_seconds.items(), key=lambda item: (-item[1], item[0]))
        return {robot: seconds / self._team_noted for robot, seconds in ordered}

    @property
    def accuracy(self) -> tuple[float, float, float]:
        """Position RMSE (m), angle RMSE (rad) and mean NEES over the `scored` rows."""
        position, angle, nees = self._sums / self.scored
        return position**0.5, angle**0.5, nees

    def _bin(self, elapsed: Array) -> Array:
        return np.clip((elapsed / self.duration * self.bins).astype(int), 0, self.bins - 1)
