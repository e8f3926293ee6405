"""A pose from fixes that each give only a part of one: positions, ranges and headings.

They are joined by dead reckoning, and fitted by one turn about the vertical and one shift.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.localizer.integrity.pose_fit import Fit, Placed, fit_pose
from lie_ekf_core.localizer.integrity.relocalization import Move
from lie_ekf_core.models.state import heading
from lie_ekf_core.sources.hypothesis import Clue

# So many clues are kept of each sensor or anchor, over at most this long (s).
_KEPT, _MEMORY = 24, 120.0
# A fit is tried at most this often (s).
_EVERY = 0.5
# A heading is taken once its sigma (rad) is under this, where the filter's updates are linear.
_HEADING = 0.2
# A source disputes the pose after so many failures and this long (s). A pass takes half of one
# back, so one blocked anchor among three is no dispute.
_FAILURES, _DISPUTED_FOR, _FORGIVEN = 3, 1.0, 0.5
# A heading that is wrong by so many sigmas, and so much (rad), needs only this share of patience:
# a sensor's error is more often a jump than a turn.
_REFUTED, _LEAST_TURN, _HASTE = 4.0, 0.15, 1 / 6
# The clues' errors go on after the move, so its covariance is this many sigmas wide.
_WIDER, _HEADING_WIDER = 5.0, 1.5


class Alignment:
    """Takes every clue while the pose is unknown, and later only while a source disputes it."""

    def __init__(self) -> None:
        self.obstacle = ""
        """Why the clues give no pose yet."""
        self._clues: dict[Hashable, list[Placed]] = {}
        self._disputes: dict[Hashable, FailureCounter] = {}
        self._tried_at, self._rival = -math.inf, (-math.inf, np.zeros(3))

    def clear(self) -> None:
        """The pose has been moved, or a whole one has confirmed it."""
        if self._clues or self._disputes:
            self._clues, self._disputes, self.obstacle = {}, {}, ""
            self._rival = (-math.inf, self._rival[1])

    def is_disputed(self, source: Hashable, failed: bool, stamp: float) -> bool:
        """Take a fix's fate at the gate; gives whether `add` wants its clue."""
        if failed and source not in self._disputes:
            self._disputes[source] = FailureCounter(_FAILURES, _DISPUTED_FOR, _FORGIVEN)
        if (dispute := self._disputes.get(source)) is not None:
            dispute.note(failed, stamp)
            if not dispute.failures:
                del self._disputes[source]
        if not self._disputes:
            self.clear()
        return bool(self._disputes)

    def keeps_disputing(self, source: Hashable) -> bool:
        """Whether its failures are more than a few strays."""
        return source in self._disputes and self._disputes[source].keeps_failing

    def add(self, name: Hashable, stamp: float, clue: Clue, T_map_odom: Array) -> None:
        """Keep a clue in the frame of dead reckoning, which no correction moves."""
        R, kept = T_map_odom[:3, :3], self._clues.setdefault(name, [])
        seen, turn = (clue.seen - T_map_odom[:3, 3]) @ R, clue.turn + heading(R)
        kept.append(Placed(stamp, clue._replace(seen=seen, turn=turn)))
        while stamp - kept[0].stamp > _MEMORY:
            del kept[0]
        if len(kept) > _KEPT:  # The one that adds least goes: standing must not push out driving.
            stamps, places = (
                np.array(each) for each in zip(*map(_when_and_where, kept), strict=True)
            )
            gaps = np.linalg.norm(places[2:] - places[:-2], axis=1) + 0.01 * (
                stamps[2:] - stamps[:-2]
            )
            del kept[1 + int(gaps.argmin())]

    def first_pose(self, stamp: float, T_map_odom: Array) -> Move | None:
        """Once the clues allow only one."""
        fit = self._fit(stamp, T_map_odom, False)
        if fit is None:
            return None
        self.obstacle = fit.obstacle or ("" if fit.sigmas[0] < _HEADING else "heading")
        return None if self.obstacle else _move(fit)

    def other_pose(
        self, source: Hashable, stamp: float, patience: float, T_map_odom: Array
    ) -> Move | None:
        """Once a source has disputed the pose for its `patience` (s), or refutes the heading."""
        dispute = self._disputes.get(source)
        if dispute is None or not dispute.keeps_failing or math.isinf(patience):
            return None
        if (fit := self._fit(stamp, T_map_odom, True)) is None:
            return None
        if fit.obstacle:
            if stamp - dispute.first > 2 * patience:  # Its oldest clues may be from before a jump.
                for kept in self._clues.values():
                    del kept[: len(kept) // 2]
            return None
        self._rival = (stamp, fit.goal - fit.point)
        wander = max(kept[-1].clue.wander for kept in self._clues.values() if kept)
        least_turn = max(_REFUTED * fit.sigmas[0], _LEAST_TURN * wander)
        if fit.sigmas[0] < _HEADING and abs(fit.yaw) > least_turn:
            patience *= _HASTE
        return _move(fit) if stamp - dispute.first >= patience else None

    def widening(self, stamp: float) -> Array | None:
        """While a reset waits, either pose may be right: what to add to the ROS covariance."""
        found_at, shift = self._rival
        if stamp - found_at > _MEMORY / 10:
            return None
        return np.pad(np.outer(shift, shift) / 4, (0, 3))

    def _fit(self, stamp: float, T_map_odom: Array, located: bool) -> Fit | None:
        if abs(stamp - self._tried_at) < _EVERY:
            return None
        self._tried_at = stamp
        groups = [
            kept for kept in self._clues.values() if kept and stamp - kept[-1].stamp < _MEMORY
        ]
        return fit_pose(groups, T_map_odom, located)


def _when_and_where(placed: Placed) -> tuple[float, Array]:
    return placed.stamp, placed.clue.seen


def _move(fit: Fit) -> Move:
    sigmas = fit.sigmas * (_HEADING_WIDER, _WIDER, _WIDER, _WIDER if fit.has_height else 1.0)
    return Move(fit.yaw, fit.point, fit.goal, np.diag(sigmas**2))
