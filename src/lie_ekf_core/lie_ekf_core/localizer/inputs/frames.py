"""The fixed transforms between a robot's frames."""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3

MAX_TRANSFORMS = 20_000


class Frames:
    """Finds T_base_frame along /tf_static.

    Stock LIMOs all call their IMU `imu_link`, so a frame may have several parents; the shortest
    path from this robot's base is then the one that means its own.
    """

    def __init__(self, base: str) -> None:
        self.base = base
        self._edges: dict[str, dict[str, Array]] = {}
        self._count = 0
        self._found: dict[str, Array | None] = {}

    def set(self, parent: str, child: str, T_parent_child: Array) -> None:
        """Add or replace a transform. Drivers repeat theirs, which changes nothing."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        known = self._edges.get(parent, {}).get(child)
        if known is None:
            if parent == child or self._count >= MAX_TRANSFORMS:
                return
            self._count += 1
        elif (known == T_parent_child).all():
            return
        self._edges.setdefault(parent, {})[child] = T_parent_child
        self._edges.setdefault(child, {})[parent] = SE3.inverse(T_parent_child)
        self._found.clear()

    def base_from(self, frame: str) -> Array | None:
        """T_base_frame, the same object until a transform changes; None if there is no path."""
        if frame not in self._found:
            if len(self._found) > 100:
                self._found.clear()
            self._found[frame] = self._search(frame.lstrip("/"))
        return self._found[frame]

    def optical_child(self, frame: str) -> str | None:
        """A frame next to this one that is named as optical frames are."""
        return next((name for name in self._edges.get(frame, ()) if "optical" in name), None)

    def _search(self, goal: str) -> Array | None:
        reached = {self.base: np.eye(4)}
        queue = [self.base]
        for frame in queue:
            if frame == goal:
                return reached[frame]
            for other, T in self._edges.get(frame, {}).items():
                if other not in reached:
                    reached[other] = reached[frame] @ T
                    queue.append(other)
        return None
