"""The considered blocks of a site: each marker's placement, and its corners' lasting error."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman
from lie_ekf_core.models.pseudo_pose import MarkerFix

# Beyond this many, the markers seen longest ago are marginalised, a few at a time. By then the
# pose owes them next to nothing, so little is counted twice if they are met again.
MAX_MARKERS, _AT_A_TIME = 64, 8
# The corners' error is another one after the marker has moved by this share of its range, or after
# this long (s); unseen for so long (s), it is forgotten.
_VIEW, _CORNER_LIFE, _UNSEEN = 0.5, 300.0, 3.0
# It is renewed in steps of at least this share, or the estimate's jitter would add up to a journey.
_LEAST_RENEWAL = 0.03
_MODES = 10


def corner_modes(T_camera_marker: Array) -> Array:
    """8x10, with orthonormal rows: the corners' errors, from a smooth warp of the image there.

    The warp belongs to the camera, so it does not turn with the marker. An error that did would
    average out over each lap under a ceiling marker, and a lens's does not.
    """
    angle = math.atan2(T_camera_marker[1, 0], T_camera_marker[0, 0])
    return _modes_at(round(math.degrees(angle)))


@cache
def _modes_at(degrees: int) -> Array:
    around = np.radians(degrees + 90 * np.arange(4))  # The corners follow each other clockwise.
    waves = (np.ones(4), np.cos(around), np.sin(around), np.cos(2 * around), np.sin(2 * around))
    return np.kron(np.transpose(waves) * np.sqrt((0.25, 0.5, 0.5, 0.25, 0.25)), np.eye(2))


@dataclass(slots=True)
class _View:
    """When and where in the camera's frame its block was last renewed, and when it was seen."""

    stamp: float
    position: list[float]
    seen: float


class Site:
    """A block enters when its marker is first seen, so the fleet file's size costs nothing."""

    def __init__(self, kalman: Kalman) -> None:
        self._kalman = kalman
        self._placements: dict[Hashable, None] = {}  # The one seen last is last.
        self._views: dict[Hashable, _View] = {}

    def placement(self, fix: MarkerFix) -> Hashable:
        """The name of the marker's block, which the state lacks if the marker is exact."""
        name, marker = ("marker", fix.id), fix.marker
        if name in self._kalman:
            del self._placements[name]
        elif any(sigmas := (*marker.tolerances.angle, *marker.tolerances.position)):
            if len(self._placements) >= MAX_MARKERS:
                self._forget(self._placements, list(self._placements)[:_AT_A_TIME])
            self._kalman.consider(
                name, np.kron(np.eye(2), marker.T_parent_marker[:3, :3].T) * sigmas
            )
        else:
            return name
        self._placements[name] = None
        return name

    def view(self, observer: str, fix: MarkerFix) -> Hashable:
        """The name of the block of the corners' lasting error, which has unit variance."""
        return (observer, fix.camera, fix.id)

    def move_view(self, observer: str, fix: MarkerFix, T_camera_marker: Array) -> None:
        """Bring that block to where the marker is now predicted."""
        name, position = self.view(observer, fix), T_camera_marker[:3, 3].tolist()
        if (view := self._views.get(name)) is not None:
            moved = math.dist(position, view.position) / (_VIEW * math.hypot(*view.position))
            renewal, view.seen = moved + abs(fix.stamp - view.stamp) / _CORNER_LIFE, fix.stamp
            if renewal < _LEAST_RENEWAL:
                return
            self._kalman.fade(name, math.exp(-renewal))
        elif fix.lasting:
            if len(self._views) >= 2 * MAX_MARKERS:
                self._forget(self._views, list(self._views)[:_AT_A_TIME])
            self._kalman.consider(name, np.eye(_MODES))
        else:
            return
        self._views[name] = _View(fix.stamp, position, fix.stamp)

    def tidy(self, stamp: float) -> None:
        """Forget the views that have ended."""
        ended = [name for name, view in self._views.items() if stamp - view.seen > _UNSEEN]
        if ended:
            self._forget(self._views, ended)

    def _forget(self, index: dict, names: list[Hashable]) -> None:
        self._kalman.remove(names)
        for name in names:
            del index[name]
