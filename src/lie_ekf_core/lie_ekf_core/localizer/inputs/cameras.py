"""A camera's input: markers of the fleet file at their true scale, or the reason why not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera, Fleet, Marker
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.inputs.checks import Refusal
from lie_ekf_core.localizer.inputs.clocks import Lateness, Now
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.images import Image, ImageLine, Mount
from lie_ekf_core.localizer.inputs.markers import MarkerReader
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import Detections
from lie_ekf_core.results import Level, Reason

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


@dataclass(slots=True)
class Seen:
    """One marker in one image."""

    stamp: float
    camera: CameraInput
    id: int
    marker: Marker
    T_base_camera: Array
    T_camera_marker: Array
    crowd: int
    """How many of the fleet file's markers the image shows."""
    leftover: Array | None = None
    """The measured corners less those of `T_camera_marker`, if the detector gave corners."""
    sweep: Array | None = None
    """The camera's twist against the base, in the base's frame, if its mount is moving."""

    def exposed(self, delay: Callable[[str], float]) -> Seen:
        """With the mount as at the exposure, given how late each camera's images are stamped."""
        if self.sweep is None:
            return self
        back = SE3.exp(-delay(self.camera.source.name) * self.sweep)
        return replace(self, T_base_camera=back @ self.T_base_camera, sweep=None)


class CameraInput:
    """Converts and thins detections."""

    def __init__(
        self,
        settings: Camera,
        fleet: Fleet,
        robot: str,
        frames: Frames,
        source: Source,
        max_delay: float,
    ) -> None:
        self.source = source
        self.told_focal_px = settings.focal_px
        self.reader = MarkerReader(fleet, robot, settings)
        self.line = ImageLine(settings, frames, self.reader.calibration, source, max_delay)
        self.settings = settings
        self._markers, self._unplaced = fleet.markers, fleet.unplaced_markers
        self._tags = fleet.tags
        self._frames = frames
        self._families: dict[int, str] = {}
        self._lateness = Lateness(source, max_delay)
        self._recent: dict[tuple[float, int], None] = {}
        self._frame = ""
        self._askew = 0
        self._kept: dict[int, float] = {}

    @property
    def focal_px(self) -> float:
        """That of the images in which corners were found, else as told."""
        lens = self.reader.calibration.lens
        return self.told_focal_px if lens is None else lens.focal_px

    def take(self, detections: Detections, now: Now) -> None:
        """Put an image in line for `release`, if its stamp will do."""
        matches, stamp = (
            self.reader.matches(detections),
            detections.stamp + self.settings.time_offset,
        )
        if matches:
            self.source.resolve(Reason.ONLY_BOARDS)
            if (fault := self._lateness.fault(stamp, now)) is not None:
                self.source.verdict(stamp, fault)
            else:
                self.line.add(Image(stamp, now.filter, detections, matches))
        elif detections.boards:
            message = (
                f"it reports the board '{detections.boards[0][:60]}' and no single marker, and "
                "boards are not used; have the detector report the board's markers, and list each "
                "in the fleet file"
            )
            self.source.refuse(stamp, Reason.ONLY_BOARDS, message)

    def release(self, now: Now) -> list[list[Seen]]:
        """The usable markers of each image that need wait no longer; the others get verdicts."""
        return [self._markers_of(*each) for each in self.line.release(now.filter)]

    def forget(self) -> None:
        """Time has jumped back, so stamps will rightly come again."""
        self._recent.clear()
        self._kept.clear()
        self.line.waiting.clear()

    def _markers_of(self, image: Image, mount: Mount) -> list[Seen]:
        stamp, _, detections, matches = image
        source, self._frame, (T_base_camera, sweep) = self.source, detections.frame, mount
        seen, crowd = (
            [],
            sum(match is not None and match.number in self._markers for match in matches),
        )
        interval = min(max(_INTERVAL_EACH * crowd, _INTERVALS[0]), _INTERVALS[1])
        for index, match in enumerate(matches):
            if match is None:
                self._note_unknown(stamp, detections, index)
                continue
            number = match.number
            if detections.families:
                self._note_family(number, detections.families[index])
            if (stamp, number) in self._recent:
                source.verdict(stamp, Reason.REPEATED, number)
            elif number in self._unplaced:
                source.refuse(stamp, Reason.UNPLACED_MARKER, _UNPLACED.format(number), number)
            elif abs(stamp - self._kept.get(number, -math.inf)) < interval:
                source.verdict(stamp, Reason.THINNED, number)
            else:
                marker = self._markers[number]
                try:
                    T, leftover = self._measured(detections, index, match.turned, marker)
                    seen.append(
                        Seen(stamp, self, number, marker, T_base_camera, T, crowd, leftover, sweep)
                    )
                except Refusal as refusal:
                    source.refuse(stamp, refusal.reason, f"marker {number}: {refusal}", number)
        for item in seen:
            self._recent[stamp, item.id] = None
            self._kept[item.id] = stamp
        if len(self._recent) > 2 * _REMEMBERED:
            self._recent = dict.fromkeys(list(self._recent)[-_REMEMBERED:])
        return seen

    def _note_unknown(self, stamp: float, detections: Detections, index: int) -> None:
        number = detections.ids[index]
        self.source.verdict(stamp, Reason.UNKNOWN_MARKER, number)
        if not detections.families and (tag := self._tags.get(number)) and tag.id == number:
            message = (
                f"marker {number} is a {tag.family}, but this camera's dictionary is "
                f"{self.settings.dictionary}; set it to the one that its detector reads"
            )
            self.source.report(Level.WARN, Reason.UNKNOWN_MARKER, message)

    def _note_family(self, number: int, family: str) -> None:
        last, self._families[number] = self._families.get(number, family), family
        if last != family:
            message = (
                f"the id {number} is seen as a {last[:40]} and as a {family[:40]}, and both pass "
                "for one marker; give that marker its `family` in the fleet file"
            )
            self.source.report(Level.WARN, Reason.UNKNOWN_MARKER, message)

    def _measured(
        self, detections: Detections, index: int, turned: bool, marker: Marker
    ) -> tuple[Array, Array | None]:
        """T_camera_marker at the marker's true size, and what it leaves of measured corners."""
        if len(detections.corners):
            T, leftover = self.reader.fit(detections, index, turned, marker.size)
            return self._scaled(T, marker, marker.size), leftover
        told = self.settings.detector_marker_size or marker.size
        T = self._scaled(self.reader.pose(detections, index, turned), marker, told)
        return self._undistorted(T, marker) if self.settings.has_lens_errors else T, None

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

    def _scaled(self, T_camera_marker: Array, marker: Marker, told: float) -> Array:
        """A detector that was told another size scales the translation, and nothing else."""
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

        mended = undistorted_pose(
            T_camera_marker, marker.size, self.settings.distortion, self.settings.focal_scale
        )
        if mended is None:
            message = "no lens with the camera's distortion shows it there; check distortion"
            raise Refusal(Reason.OUT_OF_RANGE, message)
        return mended
