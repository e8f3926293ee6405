"""A camera's input: markers of the fleet file at their true scale, or the reason why not."""

from __future__ import annotations

import math
from typing import NamedTuple

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera, Fleet, Marker
from lie_ekf_core.localizer.inputs.checks import Refusal, checked_pose, mounting
from lie_ekf_core.localizer.inputs.clocks import Lateness, Now
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import Detections
from lie_ekf_core.results import Level, Reason

MAX_MARKERS = 100
_REMEMBERED = 500
# A marker narrower than this many pixels can't be decoded.
_MIN_PIXELS = 2.0
# So many markers in a row must be askew before the frame is blamed.
_ASKEW = 15
# More sightings of a marker add cost and little else. The least time (s) between two of them, for
# each marker in the image, and its bounds: 15 a second of one marker, 5 of each of many.
_INTERVAL_EACH, _INTERVALS = 0.03, (0.055, 0.19)
_UNPLACED = (
    "marker {} has no place yet, so it is not used; record a drive, and use the fleet file that "
    "`lie-ekf survey` writes from it"
)


class Seen(NamedTuple):
    """One marker in one image."""

    stamp: float
    camera: CameraInput
    id: int
    marker: Marker
    T_base_camera: Array
    T_camera_marker: Array
    crowd: int
    """How many of the fleet file's markers the image shows."""


class CameraInput:
    """Converts and thins detections."""

    def __init__(
        self,
        settings: Camera,
        fleet: Fleet,
        frames: Frames,
        source: Source,
        max_delay: float,
    ) -> None:
        self.source = source
        self.focal_px = settings.focal_px
        self.settings = settings
        self._markers, self._unplaced = fleet.markers, fleet.unplaced_markers
        self._frames = frames
        self._lateness = Lateness(source, max_delay)
        self._recent: dict[tuple[float, int], None] = {}
        self._frame = ""
        self._askew = 0
        self._kept: dict[int, float] = {}

    def read(self, detections: Detections, now: Now) -> list[Seen]:
        """The usable markers; each of the others has had its verdict."""
        ids, poses, source = detections.ids, detections.poses, self.source
        if len(ids) != len(poses) or len(ids) > MAX_MARKERS:
            message = f"a message has {len(ids)} ids and {len(poses)} poses; check the detector"
            raise Refusal(Reason.MALFORMED, message)
        if len(ids) == 0:
            return []
        stamp = detections.stamp + self.settings.time_offset
        fault = self._lateness.fault(stamp, now)
        if fault is not None:
            source.verdict(stamp, fault)
            return []
        self._frame = detections.frame
        mount = mounting(self.settings, self._frames, detections.frame, source, stamp)
        if mount is None:
            return []
        seen, crowd = [], sum(number in self._markers for number in ids)
        interval = min(max(_INTERVAL_EACH * crowd, _INTERVALS[0]), _INTERVALS[1])
        for number, pose in zip(ids, poses, strict=True):
            marker = self._markers.get(number)
            if (stamp, number) in self._recent:
                source.verdict(stamp, Reason.REPEATED, number)
            elif number in self._unplaced:
                source.refuse(stamp, Reason.UNPLACED_MARKER, _UNPLACED.format(number), number)
            elif marker is None:
                source.verdict(stamp, Reason.UNKNOWN_MARKER, number)
            elif abs(stamp - self._kept.get(number, -math.inf)) < interval:
                source.verdict(stamp, Reason.THINNED, number)
            else:
                try:
                    T_camera_marker = self._scaled(checked_pose(pose), marker)
                    if any(self.settings.distortion):
                        T_camera_marker = self._undistorted(T_camera_marker, marker)
                    seen.append(Seen(stamp, self, number, marker, mount, T_camera_marker, crowd))
                except Refusal as refusal:
                    source.refuse(stamp, refusal.reason, f"marker {number}: {refusal}", number)
        for item in seen:
            self._recent[stamp, item.id] = None
            self._kept[item.id] = stamp
        if len(self._recent) > 2 * _REMEMBERED:
            self._recent = dict.fromkeys(list(self._recent)[-_REMEMBERED:])
        return seen

    def forget(self) -> None:
        """Time has jumped back, so stamps will rightly come again."""
        self._recent.clear()
        self._kept.clear()

    def note_upright(self, upright: bool) -> None:
        """Whether a marker's orientation agreed with gravity. If none does, the frame is wrong."""
        self._askew = 0 if upright else self._askew + 1
        if self._askew >= _ASKEW:
            optical = None if "optical" in self._frame else self._frames.optical_child(self._frame)
            remedy = f"have the detector name '{optical}'" if optical else "check its transform"
            self.source.report(
                Level.ERROR,
                Reason.WRONG_FRAME,
                f"the markers' orientations disagree with gravity. '{self._frame[:60]}' must be an "
                f"optical frame (z forward, y down): {remedy}, or set the camera's mount; else "
                "check the markers' rpy",
            )

    def _scaled(self, T_camera_marker: Array, marker: Marker) -> Array:
        """A detector that was told another size scales the translation, and nothing else."""
        told = self.settings.detector_marker_size or marker.size
        if (scale := self.settings.range_scale * marker.size / told) != 1:
            T_camera_marker[:3, 3] *= scale
        x, y, z = T_camera_marker[:3, 3].tolist()
        if x == y == z == 0:
            raise Refusal(
                Reason.OUT_OF_RANGE, "it is at (0, 0, 0); give the detector a calibration"
            )
        if z <= marker.size or max(abs(x), abs(y)) > 4 * z:
            self.note_upright(False)
            raise Refusal(Reason.OUT_OF_RANGE, "it is not in front of the camera; check the frame")
        if self.focal_px * marker.size < _MIN_PIXELS * z:
            message = f"it is {z:.3g} m away, too far to be seen; check detector_marker_size"
            raise Refusal(Reason.OUT_OF_RANGE, message)
        return T_camera_marker

    def _undistorted(self, T_camera_marker: Array, marker: Marker) -> Array:
        from lie_ekf_core.vision.distortion import undistorted_pose  # OpenCV is slow to load.

        mended = undistorted_pose(T_camera_marker, marker.size, self.settings.distortion)
        if mended is None:
            message = "no lens with the camera's distortion shows it there; check distortion"
            raise Refusal(Reason.OUT_OF_RANGE, message)
        return mended
