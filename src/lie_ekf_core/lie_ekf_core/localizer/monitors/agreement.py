"""Do the sensors go on disagreeing? Then a setting is wrong, and no gate can tell which.

Either side may be the truth, so the published pose is as unsure as they are apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera
from lie_ekf_core.groups import SO3
from lie_ekf_core.localizer.monitors.corners import most_lasting
from lie_ekf_core.localizer.monitors.dissent import Dissent
from lie_ekf_core.localizer.monitors.slip import RecurringSlip
from lie_ekf_core.models.pseudo_pose import MarkerFix
from lie_ekf_core.results import Reason

# Corners must be strained for this long (s). That is remembered up to so long (s), and sightings
# that fit take it back at this pace. One sighting stands for so long (s) at most.
_STRAINED, _MOST_STRAIN, _RELIEF, _SIGHTING = 2.0, 10.0, 0.5, 0.5
# Glare swells a teammate's figure too, and that can't be told here. It must be so many times more.
_UNCHECKED = 3.0
# A camera that has seen nothing for this long (s) no longer bears on the pose.
_UNSEEN = 60.0
# A marker's miss is averaged by this share a sighting, and the largest fades by this one.
_AVERAGING, _FADING = 0.1, 0.01
# The wheels' gap leads astray for about this long (s) before a marker corrects it.
_ASTRAY = 0.5
_ADVICE = "so the covariance is widened. Record a drive and run `lie-ekf check` on it for the cause"


class _Strain:
    """For how long a camera's corners have been further off than any lens explains."""

    def __init__(self) -> None:
        self.seconds, self._lasting, self._stamp = 0.0, False, math.inf

    def note(self, stamp: float, strained: bool) -> None:
        dt, self._stamp = min(max(stamp - self._stamp, 0.0), _SIGHTING), stamp
        self.seconds += dt if strained else -_RELIEF * dt
        self.seconds = min(max(self.seconds, 0.0), _MOST_STRAIN)
        self._lasting = self.seconds >= _STRAINED or (self._lasting and self.seconds > 0)

    def lasts(self, stamp: float) -> bool:
        return self._lasting and stamp - self._stamp < _UNSEEN


class Agreement:
    """Of markers with the pose, of markers with each other, and of the wheels with the IMU."""

    def __init__(self, enabled: bool) -> None:
        self.dissent = Dissent()
        self._enabled, self._slip = enabled, RecurringSlip()
        self._strains: dict[str, _Strain] = {}
        self._in_view: dict[str, dict[int, float]] = {}
        self._misses: dict[int, Array] = {}
        self._angle = self._distance = 0.0
        self._fixed_at = 0.0  # By the wheels' clock of driving.

    def wheels(self, stamp: float, speed: float, reason: Reason, gap: float) -> None:
        """Take the verdict on a sample, and how far (m/s) it was from the filter."""
        self._slip.note(stamp, speed, reason, gap)

    def corners(self, stamp: float, camera: str, strained: bool) -> None:
        """Take what `CornerNoise` made of a sighting."""
        if self._enabled and (strained or camera in self._strains):
            self._strains.setdefault(camera, _Strain()).note(stamp, strained)
            if not (strained or self._strains[camera].seconds):
                del self._strains[camera]

    def reported(self, fix: MarkerFix, camera: Camera) -> None:
        """Take a teammate's sighting. Its lasting error is that of `CornerNoise.lasting_among`."""
        seen = self._in_view.get(fix.camera, {}).items()
        in_view = {id: stamp for id, stamp in seen if fix.stamp - stamp < _SIGHTING}
        self._in_view[fix.camera] = in_view = in_view | {fix.id: fix.stamp}
        lasting_px = fix.lasting * camera.focal_px / math.sqrt(len(in_view))
        self.corners(fix.stamp, fix.camera, lasting_px > _UNCHECKED * most_lasting(camera))

    def fixed(self) -> None:
        """Something has confirmed the pose."""
        self._fixed_at = self._slip.driven

    def measure(self, fix: MarkerFix, whole: bool, T_map_camera: Callable[[], Array]) -> None:
        """Note how far a sighting alone would put the camera from where the filter has it."""
        if not (self._strains or self.dissent.pending or self._slip.recurs(fix.stamp)):
            self._misses.clear()
            return
        if self.dissent.is_outvoted(fix.id):
            return
        T, T_map_marker, turn = T_map_camera(), fix.T_map_marker, np.zeros(3)
        R = T[:3, :3]
        if whole:
            R = T_map_marker[:3, :3] @ fix.T_camera_marker[:3, :3].T
            turn = SO3.log(R @ T[:3, :3].T)
        miss = np.concatenate(
            (turn, T_map_marker[:3, 3] - R @ fix.T_camera_marker[:3, 3] - T[:3, 3])
        )
        if not self._misses:
            self._angle = self._distance = 0.0
        mean = self._misses.setdefault(fix.id, np.zeros(6))
        mean += _AVERAGING * (miss - mean)
        self._angle = max((1 - _FADING) * self._angle, math.hypot(*mean[:3]))
        self._distance = max((1 - _FADING) * self._distance, math.hypot(*mean[3:]))

    def may_blame(self, marker: int) -> bool:
        """Whether a fixed marker that keeps being refused is itself the likely cause."""
        return not self._enabled or self.dissent.is_outvoted(marker)

    def in_question(self, stamp: float) -> bool:
        """Whether it is wrong, or too early, to blame slip, glare or one marker."""
        return self._slip.recurs(stamp) or self._slip.undecided(stamp) or self._by_markers(stamp)

    def message(self, stamp: float) -> str | None:
        """What disagrees, and what to do about it."""
        signs = {
            "the wheels with the IMU": self._slip.recurs(stamp),
            "the markers with each other or with the motion": self._by_markers(stamp),
        }
        found = [what for what, disagrees in signs.items() if disagrees]
        return f"sensors keep disagreeing ({'; '.join(found)}), {_ADVICE}" if found else None

    def widening(self, stamp: float) -> Array | None:
        """What to add to the pose's covariance, in ROS order."""
        slip, slipping = self._slip, self._slip.recurs(stamp)
        if not (slipping or self._by_markers(stamp)):
            return None
        way = slip.gap * (_ASTRAY + slip.driven - self._fixed_at) if slipping else 0.0
        # Each is a length, of unknown direction; the wheels' lies in the floor.
        shift, turn = self._distance**2 / 3, self._angle**2 / 3
        return np.diag((shift + way**2 / 2,) * 2 + (shift,) + (turn,) * 3)

    def _by_markers(self, stamp: float) -> bool:
        return self.dissent.is_split(stamp) or any(
            each.lasts(stamp) for each in self._strains.values()
        )
