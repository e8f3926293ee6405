"""Do the markers go on disagreeing, with each other or with the motion? Then the site is wrong.

The fault modes assume that a witness moves truly, which a wrong size, place or lens breaks. Either
side may be the truth then, so the published pose is as unsure as they are apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SO3
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.dissent import Dissent
from lie_ekf_core.sources.source import Source, State

DISAGREEMENT = (
    "the markers keep disagreeing with each other or with the motion, so the covariance is "
    "widened. Record a drive and run `lie-ekf check` on it for the cause"
)
# A time-correlated corner error is a strain beyond this (px) and so many times the corners' noise.
# Two markers of a taped site can leave 3 px between them.
_STRAIN_PX, _STRAIN = 5.0, 2.5
# From this share of a strain on, it is too early to blame anything else.
_RISING = 0.6
# A marker is in view for this long (s), and a strain is remembered for so long.
_IN_VIEW, _MEMORY = 0.5, 20.0
# A marker's miss is averaged by this share a sighting, and the largest fades by this one.
_AVERAGING, _FADING = 0.1, 0.01


class Agreement:
    """A teammate's camera counts too, since its faults reach our pose."""

    def __init__(self, enabled: bool) -> None:
        self.dissent, self._enabled = Dissent(), enabled
        self._rising_at = self._strained_at = -math.inf
        self._seen: dict[tuple[Source, int], float] = {}
        self._misses: dict[int, Array] = {}
        self._angle = self._distance = 0.0

    def note(self, fix: Fix, whole: bool, state_at: Callable[[Fix], State]) -> None:
        """Take a sighting of a fixed marker; `whole` is whether its orientation can be believed."""
        stamp, camera, seen, marker = fix.stamp, fix.source, self._seen, fix.sample.target or 0
        seen[camera, marker], (white, correlated) = stamp, fix.sample.values[7:]
        most = max(_STRAIN_PX / camera.settings.focal_px, _STRAIN * white)
        if self._enabled and correlated > _RISING * most:
            # The correlated error is that of `CornerNoise.correlated_among`.
            crowd = sum(each is camera and stamp - at < _IN_VIEW for (each, _), at in seen.items())
            strain = correlated / (most * math.sqrt(crowd))
            self._rising_at = stamp if strain > _RISING else self._rising_at
            self._strained_at = stamp if strain > 1 else self._strained_at
        if not (self.is_unsettled(stamp) or self.dissent.pending):
            self._misses.clear()
            self._angle = self._distance = 0.0
        elif not self.dissent.is_outvoted(marker):
            mean = self._misses.setdefault(marker, np.zeros(6))
            mean += _AVERAGING * (_miss(fix, whole, state_at(fix).T_map_sensor) - mean)
            self._angle = max((1 - _FADING) * self._angle, math.hypot(*mean[:3]))
            self._distance = max((1 - _FADING) * self._distance, math.hypot(*mean[3:]))

    def may_blame(self, marker: int) -> bool:
        """Whether a fixed marker that keeps being refused is itself the likely cause."""
        return not self._enabled or self.dissent.is_outvoted(marker)

    def in_question(self, stamp: float) -> bool:
        """Whether the markers disagree."""
        return stamp - self._strained_at < _MEMORY or self.dissent.is_split(stamp)

    def is_unsettled(self, stamp: float) -> bool:
        """Whether they disagree, or may be about to."""
        return stamp - self._rising_at < 2 * _IN_VIEW or self.in_question(stamp)

    def widening(self, stamp: float) -> Array | None:
        """What to add to the pose's covariance, in ROS order: two lengths of unknown direction."""
        if not self.in_question(stamp):
            return None
        return np.diag((self._distance**2 / 3,) * 3 + (self._angle**2 / 3,) * 3)


def _miss(fix: Fix, whole: bool, T_map_camera: Array) -> Array:
    """How far a sighting alone would turn and move the camera from where the filter has it."""
    T_map_marker = fix.source.fleet.markers[fix.sample.target or 0].T_parent_marker
    T_camera_marker, R_filter = from_xyz_quat(fix.sample.values[:7]), T_map_camera[:3, :3]
    R = T_map_marker[:3, :3] @ T_camera_marker[:3, :3].T if whole else R_filter
    shift = T_map_marker[:3, 3] - R @ T_camera_marker[:3, 3] - T_map_camera[:3, 3]
    return np.concatenate((SO3.log(R @ R_filter.T), shift))
