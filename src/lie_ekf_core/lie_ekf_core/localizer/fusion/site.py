"""The considered blocks of a site: each marker's placement, and its corners' lasting error."""

from __future__ import annotations

import math
from collections.abc import Hashable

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


class Site:
    """A block enters when its marker is first seen, so the fleet file's size costs nothing."""

    def __init__(self, kalman: Kalman) -> None:
        self._kalman = kalman
        self._placements: dict[Hashable, None] = {}  # The one seen last is last.
        self._views: dict[Hashable, tuple[float, list[float]]] = {}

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
        if name in self._views:
            stamp, before = self._views[name]
            moved = math.dist(position, before) / (_VIEW * math.hypot(*before))
            self._kalman.fade(name, math.exp(-moved - abs(fix.stamp - stamp) / _CORNER_LIFE))
        elif fix.lasting:
            if len(self._views) >= 2 * MAX_MARKERS:
                self._forget(self._views, list(self._views)[:_AT_A_TIME])
            self._kalman.consider(name, np.eye(8))
        else:
            return
        self._views[name] = (fix.stamp, position)

    def tidy(self, stamp: float) -> None:
        """Forget the views that have ended."""
        ended = [name for name, (seen, _) in self._views.items() if stamp - seen > _UNSEEN]
        if ended:
            self._forget(self._views, ended)

    def _forget(self, index: dict, names: list[Hashable]) -> None:
        self._kalman.remove(names)
        for name in names:
            del index[name]
