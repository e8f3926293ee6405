"""A camera as a source: markers of the fleet file at their true scale, or the reason why not.

Its model is `models.sighting`, which `kernel.fuse_sightings` runs for a whole record at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.groups.poses import from_xyz_quat, to_xyz_quat
from lie_ekf_core.measurements import Detections, RawPose
from lie_ekf_core.models.marker import corner_jacobian, corners, project
from lie_ekf_core.results import Learnt, Level, Reason
from lie_ekf_core.settings.robot import Fleet, Marker
from lie_ekf_core.sources.camera.detections import DETECTION_TYPES, MarkerReader, to_detections
from lie_ekf_core.sources.camera.noise import CornerNoise
from lie_ekf_core.sources.camera.settings import Camera
from lie_ekf_core.sources.checks import MAX_POSITION, Refusal, check_pose
from lie_ekf_core.sources.hypothesis import ANGLE, COS, PLACE, SIN, Hypothesis
from lie_ekf_core.sources.source import Block, Context, Sample, Source, State

ROTATION, DELAY = "camera rotation", "delay"

_REMEMBERED = 500
# A marker narrower than this many pixels can't be decoded.
_MIN_PIXELS = 2.0
# So many markers in a row must be askew before the frame is blamed.
_ASKEW = 15
# More sightings of a marker add cost and little else. The least time (s) between two of them, for
# each marker in the image, and its bounds: 18 a second of one marker, 5 of each of many.
_INTERVAL_EACH, _INTERVALS = 0.03, (0.055, 0.19)
# A hypothesis allows for this share of the range.
_RANGE = 0.02
# Corners that scatter this many times as much as the fleet file says, by a pixel, and by more than
# their correlated error, are reported.
_GLARE = 3.0
_UNPLACED = (
    "marker {} has no place yet, so it is not used; record a drive, and use the fleet file that "
    "`lie-ekf survey` writes from it"
)


@dataclass(slots=True)
class Seen(Sample):
    """One marker in one image. Its values and `leftover` are a `kernel.Sighting`'s."""

    crowd: int = 1
    """How many of the fleet file's markers the image shows."""
    leftover: Array | None = None


class CameraSource(Source):
    """Converts and thins detections, and estimates their noise."""

    key, kind, Settings, message_types = "cameras", "camera", Camera, DETECTION_TYPES
    intermittent = shared = _may_move = True
    _measurement, _carried = Detections, ("noise", "told_focal_px")

    def __init__(self, settings: Camera, context: Context) -> None:
        super().__init__(settings, context)
        self.told_focal_px = settings.focal_px
        self.reader = MarkerReader(context.fleet, context.robot, settings)
        self.noise = CornerNoise(settings)
        loose = settings.tolerances
        blocks = (Block(ROTATION, loose.angle, "rad"), Block(DELAY, (loose.delay,), "s"))
        self.calibrations = [block for block in blocks if any(block.sigmas)]
        self._askew, self._last_frame = FailureCounter(_ASKEW), ""
        self._families: dict[int, str] = {}
        self._recent: dict[tuple[float, int], None] = {}
        self._kept: dict[int, float] = {}

    @classmethod
    def robots_seen(cls, settings: Camera, fleet: Fleet) -> set[str]:
        return {marker.robot for marker in fleet.markers.values() if marker.robot is not None}

    @property
    def focal_px(self) -> float:
        """That of the images in which corners were found, else as told."""
        lens = self.reader.calibration.lens
        return self.told_focal_px if lens is None else lens.focal_px

    def sigmas(self, crowd: int) -> tuple[float, float]:
        """The corners' white and time-correlated sigmas at present, over the focal length."""
        focal_px = self.focal_px
        return self.noise.white / focal_px, self.noise.correlated_among(crowd) / focal_px

    def note_noise(self, seen: Sample, terms: Sequence[float]) -> None:
        """Take a sighting's `NoiseTerms`."""
        noise, focal_px = self.noise, self.focal_px
        noise.note(seen.stamp, seen.target or 0, terms, seen.values[8] * focal_px, focal_px)
        if noise.white > max(_GLARE * self.settings.corner_sigma_px, 1, noise.correlated):
            message = (
                f"corners scatter by {noise.white:.1f} px, so they count for less: look for "
                "glare, blur or poor focus"
            )
            self._log.report(Level.WARN, Reason.NOISY, message)

    def note_upright(self, upright: bool) -> None:
        """Whether a marker's orientation agreed with gravity. If none does, the frame is wrong."""
        if self._askew.note(not upright):
            frame = self._last_frame
            optical = None if "optical" in frame else self._context.frames.optical_child(frame)
            remedy = f"have the detector name '{optical}'" if optical else "check its transform"
            self._log.report(
                Level.ERROR,
                Reason.WRONG_FRAME,
                f"the markers' orientations disagree with gravity. '{frame[:60]}' must be an "
                f"optical frame (z forward, y down): {remedy}, or set the camera's mount; else "
                "check the markers' rpy",
            )

    def T_map_marker(self, seen: Any, state: State) -> Array:
        """Where the fleet file and the marker's carrier put it."""
        T = self.fleet.markers[seen.target].T_parent_marker
        return T if state.T_map_robot is None else state.T_map_robot @ T

    def hypothesis(self, sample: Any, state: State) -> Hypothesis:
        """Compares corners for each heading, with the marker's position left free."""
        detected, size = from_xyz_quat(sample.values[:7]), self.fleet.markers[sample.target].size
        T_map_marker, T_map_camera = self.T_map_marker(sample, state), state.T_map_sensor
        x, y, z = (corners(T_map_marker, size) - T_map_marker[:3, 3]).T[:, :, None]
        turned_back = np.stack(np.broadcast_arrays(COS * x + SIN * y, COS * y - SIN * x, z), axis=2)
        points = turned_back @ T_map_camera[:3, :3] + detected[:3, 3]
        pixels = (points[..., :2] / points[..., 2:]).transpose(1, 0, 2).reshape(-1, 8)
        miss, J = pixels - project(corners(detected, size)), corner_jacobian(detected, size)
        sigma, depth = math.hypot(*sample.values[7:]), detected[2, 3]
        variances = np.repeat((ANGLE**2 + state.tilt_variance, depth**2), 3)
        cost = (miss @ np.linalg.inv(sigma**2 * np.eye(8) + (J * variances) @ J.T) * miss).sum(
            axis=1
        )
        place = math.hypot(PLACE, _RANGE * depth, sigma * depth**2 / size)
        return Hypothesis((T_map_camera @ detected)[:3, 3], T_map_marker[:3, 3], place, cost)

    def measured(self) -> list[Learnt]:
        return self.noise.measured()

    @classmethod
    def _decode(cls, topic: str, message: Any) -> Detections:
        return to_detections(topic, message)

    def _frame(self, measurement: Detections) -> str:
        return measurement.frame

    def _heard(self, measurement: Detections) -> bool:
        if self.reader.count(measurement):
            self._log.resolve(Reason.ONLY_BOARDS)
            return True
        if measurement.boards:
            message = (
                f"it reports the board '{measurement.boards[0][:60]}' and no single marker, and "
                "boards are not used; have the detector report the board's markers, and list each "
                "in the fleet file"
            )
            self._log.refuse(measurement.stamp, Reason.ONLY_BOARDS, message)
        return False

    def _lacks(self, measurement: Detections) -> str | None:
        if len(measurement.corners):
            try:
                self.reader.calibration.lens_for(measurement.frame)
            except InputError as error:
                return str(error)
            self._log.resolve(Reason.NO_CALIBRATION)
        return None

    def _samples(self, measurement: Detections, stamp: float, T_base_sensor: Array) -> list[Seen]:
        log, markers, matches = self._log, self.fleet.markers, self.reader.matches(measurement)
        crowd = len([match for match in matches if match and match[0] in markers])
        interval = min(max(_INTERVAL_EACH * crowd, _INTERVALS[0]), _INTERVALS[1])
        self._last_frame, sigmas, found = measurement.frame, self.sigmas(crowd), []
        for index, match in enumerate(matches):
            if match is None:
                self._note_unknown(stamp, measurement, index)
                continue
            number, turned = match
            if measurement.families:
                self._note_family(number, measurement.families[index])
            if (stamp, number) in self._recent:
                log.verdict(stamp, Reason.REPEATED, number)
            elif (marker := markers.get(number)) is None:
                log.refuse(stamp, Reason.UNPLACED_MARKER, _UNPLACED.format(number), number)
            elif abs(stamp - self._kept.get(number, -math.inf)) < interval:
                log.verdict(stamp, Reason.THINNED, number)
            else:
                try:
                    pose, leftover = self._pose(measurement, index, turned, marker)
                    found.append(Seen((*pose, *sigmas), number, marker.robot, 0.0, crowd, leftover))
                except Refusal as refusal:
                    log.refuse(stamp, refusal.reason, f"marker {number}: {refusal}", number)
        for seen in found:
            self._recent[stamp, seen.target or 0], self._kept[seen.target or 0] = None, stamp
        if len(self._recent) > 2 * _REMEMBERED:
            self._recent = dict.fromkeys(list(self._recent)[-_REMEMBERED:])
        return found

    def _forget(self) -> None:
        self._recent.clear()
        self._kept.clear()

    def _target_name(self, sample: Sample) -> str:
        return f"marker {sample.target}"

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        return (
            f"marker {sample.target} keeps disagreeing with the pose; check its size, xyz and rpy "
            "in the fleet file, and that no other marker has its id"
        )

    def _pack(self, sample: Sample) -> Sequence[float]:
        return sample.values

    def _unpack(self, target: int | None, numbers: Sequence[float]) -> Seen | None:
        if not (1e-6 <= numbers[7] <= 1 and 0 <= numbers[8] <= 1):
            raise Refusal(Reason.OUT_OF_RANGE, "a sighting is not credible; check that robot")
        if target is None or (marker := self.fleet.markers.get(target)) is None:
            return None
        check_pose(numbers[:7])
        if not marker.size < numbers[2] < MAX_POSITION:
            raise Refusal(Reason.OUT_OF_RANGE, "a marker is behind it")
        return Seen(numbers, target, marker.robot)

    def _note_unknown(self, stamp: float, detections: Detections, index: int) -> None:
        number = detections.ids[index]
        self._log.verdict(stamp, Reason.UNKNOWN_MARKER, number)
        if not detections.families and (tag := self.fleet.tags.get(number)) and tag.id == number:
            message = (
                f"marker {number} is a {tag.family}, but this camera's dictionary is "
                f"{self.settings.dictionary}; set it to the one that its detector reads"
            )
            self._log.report(Level.WARN, Reason.UNKNOWN_MARKER, message)

    def _note_family(self, number: int, family: str) -> None:
        last, self._families[number] = self._families.get(number, family), family
        if last != family:
            message = (
                f"the id {number} is seen as a {last[:40]} and as a {family[:40]}, and both pass "
                "for one marker; give that marker its `family` in the fleet file"
            )
            self._log.report(Level.WARN, Reason.UNKNOWN_MARKER, message)

    def _pose(
        self, detections: Detections, index: int, turned: bool, marker: Marker
    ) -> tuple[RawPose, Array | None]:
        """T_camera_marker at the marker's true size, and what it leaves of measured corners."""
        if len(detections.corners):
            T, leftover = self.reader.fit(detections, index, turned, marker.size)
            return self._scaled(to_xyz_quat(T), marker, marker.size), leftover
        told = self.settings.detector_marker_size or marker.size
        pose = self._scaled(self.reader.pose(detections, index, turned), marker, told)
        return self._undistorted(pose, marker) if self.settings.has_lens_errors else pose, None

    def _scaled(self, pose: RawPose, marker: Marker, told: float) -> RawPose:
        """A detector that was told another size scales the translation, and nothing else."""
        x, y, z, *quaternion = pose
        scale = self.settings.range_scale * marker.size / told
        x, y, z = x * scale, y * scale, z * scale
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
        return (x, y, z, *quaternion)

    def _undistorted(self, pose: RawPose, marker: Marker) -> RawPose:
        from lie_ekf_core.vision.distortion import undistorted_pose  # OpenCV is slow to load.

        lens = (self.settings.distortion, self.settings.focal_scale)
        if (mended := undistorted_pose(from_xyz_quat(pose), marker.size, *lens)) is None:
            message = "no lens with the camera's distortion shows it there; check distortion"
            raise Refusal(Reason.OUT_OF_RANGE, message)
        return to_xyz_quat(mended)
