"""A guess that fits, in words and as changes to the fleet file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera
from lie_ekf_core.groups import SO3
from lie_ekf_tools.diagnosis.edits import (
    UNPLACE,
    Edit,
    Part,
    Remedy,
    digits,
    placement,
    rounded,
    settings_of,
    times,
)
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.fitting import Guess
from lie_ekf_tools.diagnosis.twists import AXES
from lie_ekf_tools.replay.words import listing

__all__ = ["remedy"]

_FACTORS = (0.2, 5.0)  # what the fleet file takes
_ROUND_UNIT = 0.1  # A gyro's factor within this share of 57.3, or of its inverse, is a unit.
_THAT_LENS = 0.6  # the share by which a fitted k1 may differ from a calibration's
_JITTER = 0.15  # s by which some messages come later than most
_FITTED_PLACE = {"position": 0.03, "angle": 0.03}
_ABOUT_AN_AXIS = 0.99
_OPTICAL = Rotation.from_euler("xyz", (-math.pi / 2, 0, -math.pi / 2))
_NOUNS = {"imu": "IMU", "odometry": "odometry", "camera": "camera"}


def remedy(evidence: Evidence, guess: Guess, before: Array) -> Remedy:
    """`before` holds the corrections that earlier remedies make."""
    writer = _Writer(evidence, guess, before)
    name, parts = guess.hypothesis.names[0], guess.hypothesis.parts
    words = getattr(writer, "marker_place" if writer.moves_a_marker else name)()
    name = "twin" if "twin" in guess.hypothesis.names else name
    return Remedy(name, parts, words, tuple(writer.edits), writer.whole)


class _Writer:
    """A method for each correction, which gives the words and leaves the edits."""

    def __init__(self, evidence: Evidence, guess: Guess, before: Array) -> None:
        self._evidence, self._fleet = evidence, evidence.fleet
        hypothesis, self._values = guess
        self._names, self._parts = hypothesis.names, hypothesis.parts
        self._x = hypothesis.added(before, self._values)
        self._kind, self._value = self._parts[0].kind, float(self._values[0])
        self._noun = _NOUNS.get(self._kind, f"{self._kind} source")
        self.moves_a_marker = self._kind == "marker" and self._names[0] != "size"
        self.edits: list[Edit] = []
        self.whole = True

    def scale(self) -> str:
        reading = 1 / (1 + self._value)
        if self._kind == "imu":
            return self._gyro_scale(reading)
        subject = "the wheels read" if self._kind == "odometry" else "it reads"
        words = f"{subject} {times(reading, 'speed')}{self._set_factor('scale', 'scale')}"
        return words + f", and {self.spin()}" if "spin" in self._names else words

    def spin(self) -> str:
        return self._axis("spin", 2, "rate of turn")

    def forward(self) -> str:
        return self._axis("forward", 0, "forward speed")

    def sideways(self) -> str:
        return self._axis("sideways", 1, "sideways speed")

    def force(self) -> str:
        return f"the accelerometer has the wrong sign{self._set_factor('force', 'accel_scale')}"

    def pivot(self) -> str:
        for part, wheels, change in self._each("pivot"):
            self._set(part, "pivot", rounded(np.add(wheels.pivot, change), 3))
        side = "ahead of" if self._value > 0 else "behind"
        return f"the robot turns about a point {abs(self._value):.2f} m {side} the one assumed"

    def delay(self) -> str:
        for part, sensor, (change,) in self._each("delay"):
            self._set(part, "time_offset", round(float(sensor.time_offset + change), 3))
            needed = self._evidence.lags[part] - change + _JITTER
            if needed > self._fleet.robots[str(part.robot)].max_delay and part.kind != "imu":
                self._set(Part("robot", "", part.robot), "max_delay", math.ceil(10 * needed) / 10)
        side = "late" if self._value < 0 else "early"
        return f"the {self._noun}'s stamps are {abs(self._value):.2f} s {side}"

    def range(self) -> str:
        words = f"markers seem to be at {times(1 / (1 + self._value), 'distance')}"
        told = [self._told(part, camera) for part, camera, _ in self._each("range")]
        if not all(told):
            return words + self._set_factor("range", "range_scale")
        for size, (part, _, (change,)) in zip(told, self._each("range"), strict=True):
            self._set(part, "detector_marker_size", digits(size / (1 + change)))
        return f"the detector was told another size than the fleet file assumes, so {words}"

    def focal(self) -> str:
        return (
            f"the lens has {1 + self._value:.2f} times the focal length that the detector uses"
            f"{self._set_factor('focal', 'focal_scale')}. Calibrating the camera is better"
        )

    def resolution(self) -> str:
        self.whole, factor = False, 1 + self._value
        info = self._evidence.drive.infos.get(str(self._parts[0].name))
        sizes = ""
        if info is not None and info.width:
            sizes = f" Its CameraInfo is of {info.width} by {info.height} pixels."
        return (
            f"the calibration is for another resolution: the images are {factor:.2f} times as "
            f"wide as those that it was made with.{sizes} Calibrate at the resolution in use, or "
            f"multiply fx, fy, cx and cy in the driver's calibration file by {factor:.2f}"
        )

    def distortion(self) -> str:
        drive, unused = self._evidence.drive, []
        for _, camera, _ in self._each("distortion"):
            ignored = (
                camera.topic in drive.solved_here and camera.rectified and not camera.image_topic
            )
            info = drive.infos.get(camera.topic) if ignored else None
            unused.append(info.d[0] if info is not None and len(info.d) else 0.0)
        if all(abs(self._value - k1) < _THAT_LENS * abs(k1) for k1 in unused):
            self.edits += [Edit(part, "rectified", False) for part in self._parts]
            return "its corners have the distortion of its CameraInfo, so they are from raw images"
        for part, camera, change in self._each("distortion"):
            total = np.add(camera.distortion, (*change, 0, 0, 0)).round(3)
            self._set(part, "distortion", rounded(np.trim_zeros(total, "b"), 3))
        shape = "barrel" if self._value < 0 else "pincushion"
        return (
            f"the lens has a {shape} distortion of k1 = {self._value:.3f} that the detector does "
            "not undo. Calibrating the camera is better"
        )

    def size(self) -> str:
        markers, changes = self._fleet.markers, {}
        for _, marker, (change,) in self._each("size"):
            changes[marker.robot is None, marker.size] = change
        numbers = [int(part.name) for part in self._parts]
        if len(numbers) > 1:  # Those that were not seen came from the same printer.
            seen = {part.name for part in self._evidence.markers}
            alike = (n for n, m in markers.items() if (m.robot is None, m.size) in changes)
            numbers = sorted({*numbers, *(n for n in alike if n not in seen)})
        for number in numbers:
            marker = markers[number]
            size = marker.size * (1 + changes[marker.robot is None, marker.size])
            self._set(Part("marker", number, marker.robot), "size", digits(size))
        words = (
            f"the `size` of {_markers(numbers)} is {times(1 / (1 + self._value), 'size')}, which "
            "is the side of the black square, without the border"
        )
        solved_here = self._evidence.drive.solved_here
        cameras = [
            settings_of(self._fleet, part)
            for views in self._evidence.views
            if not set(views.markers).isdisjoint(self._parts)
            for part in views.cameras.values()
        ]
        self.whole = all(c.detector_marker_size or c.topic in solved_here for c in cameras)
        return words + ". A detector that has a list of sizes needs it too" * (not self.whole)

    def turn(self) -> str:
        self._set_mounts()
        turn = Rotation.from_rotvec(self._values)
        mixed_up = self._kind == "camera" and any(
            (turn * each).magnitude() < math.radians(1) for each in (_OPTICAL, _OPTICAL.inv())
        )
        if mixed_up:
            return (
                "the camera's optical frame (z forward, y down) and its body's frame (x forward, "
                f"z up) are mixed up in {self._mount_origin()}"
            )
        return f"the {self._noun} is {_turned(self._values)} from {self._mount_origin()}"

    def yaw(self) -> str:
        self._set_mounts()
        turned = _turned(np.array([0, 0, self._value]))
        return f"the {self._noun}'s frame is {turned} from {self._mount_origin()}"

    def shift(self) -> str:
        self._set_mounts()
        return (
            f"the {self._noun} is {np.linalg.norm(self._values):.2f} m from {self._mount_origin()}"
        )

    def marker_place(self) -> str:
        names, values = self._names, self._values
        subject = _markers([int(part.name) for part in self._parts])
        for part, marker, turn in self._each("turn"):
            T = marker.T_parent_marker.copy()
            T[:3, :3] = T[:3, :3] @ SO3.exp(turn)
            T[:3, 3] += self._x[self._evidence.unknowns[part, "shift"]]
            place = placement(T)
            if "twin" in names:
                entry = {"size": marker.size}
                if tag := self._fleet.tags.get(int(part.name)):
                    entry |= {key: value for key, value in vars(tag).items() if value is not None}
                    entry = {k: v for k, v in entry.items() if (k, v) != ("id", part.name)}
                self._set(part, UNPLACE, entry)
                return (
                    f"{subject} is seen in two places: where the fleet file says, and "
                    f"{np.linalg.norm(values[:3]):.1f} m from there, at {rounded(T[:3, 3], 2)}. "
                    "It was printed twice, or moved. Take one print down; until then, leave it out"
                )
            for name, key in (("shift", "xyz"), ("turn", "rpy")):
                if name in names:
                    self._set(part, key, place[key])
            if "shift" in names:
                self._set(part, "tolerances", _FITTED_PLACE)
        how = [f"{np.linalg.norm(values[:3]):.2f} m"] * ("shift" in names)
        how += [_turned(values[-3:])] * ("turn" in names)
        verb = "is" if len(self._parts) == 1 else "are each"
        return f"{subject} {verb} {' and '.join(how)} from what the fleet file says"

    def _axis(self, name: str, axis: int, what: str) -> str:
        for part, wheels, (change,) in self._each(name):
            scales = [*wheels.axis_scales]
            scales[axis] = digits(scales[axis] * (1 + change))
            self._set(part, "axis_scales", scales)
        return f"the wheels' {AXES[axis]} is {times(1 / (1 + change), what)}"

    def _gyro_scale(self, reading: float) -> str:
        for unit, factor in (("deg/s", math.degrees(1)), ("rad/s", math.radians(1))):
            already = any(imu.gyro_unit == unit for _, imu, _ in self._each("scale"))
            if abs(reading / factor - 1) < _ROUND_UNIT and not already:
                self.edits += [Edit(part, "gyro_unit", unit) for part in self._parts]
                return f"the gyro's readings are in {unit}"
        return f"the gyro reads {times(reading, 'rate')}{self._set_factor('scale', 'gyro_scale')}"

    def _set_factor(self, name: str, key: str) -> str:
        """Gives the words to add, if the fleet file takes no such factor."""
        for part, sensor, (change,) in self._each(name):
            factor = getattr(sensor, key, math.inf) * (1 + change)
            if not _FACTORS[0] <= abs(factor) <= _FACTORS[1]:
                self.whole = False
                return f". That is too much for `{key}`: mend the units at their source"
            self._set(part, key, digits(factor))
        return ""

    def _set_mounts(self) -> None:
        unknowns, x = self._evidence.unknowns, self._x
        for part in self._parts:
            T = self._evidence.mount(part).copy()
            if (part.robot, part.name) in self._evidence.drive.moving:
                self.whole = False  # A `mount` would hold the joint still.
                continue
            if part.kind in ("imu", "camera"):
                T[:3, :3] = T[:3, :3] @ SO3.exp(x[unknowns[part, "turn"]])
            else:
                T[:3, :3] = SO3.exp((0, 0, x[unknowns[part, "yaw"]][0])) @ T[:3, :3]
            if not part.is_base:
                T[:2, 3] += x[unknowns[part, "shift"]]
            self._set(part, "mount", placement(T))

    def _told(self, part: Part, camera: Camera) -> float:
        """The one size that the fleet file takes its detector to have been told; 0 if several."""
        sizes = {
            self._fleet.markers[int(marker.name)].size
            for views in self._evidence.views
            if part in views.cameras.values()
            for marker in views.markers
        }
        return camera.detector_marker_size or (sizes.pop() if len(sizes) == 1 else 0.0)

    def _mount_origin(self) -> str:
        given = settings_of(self._fleet, self._parts[0]).T_base_sensor is not None
        return "what its `mount` says" if given else "what TF says"

    def _each(self, name: str) -> Iterator[tuple[Part, Any, Array]]:
        """Each part, with its settings and its whole correction of this name."""
        for part in self._parts:
            yield part, settings_of(self._fleet, part), self._x[self._evidence.unknowns[part, name]]

    def _set(self, part: Part, key: str, value: Any) -> None:
        self.edits.append(Edit(part, key, value))


def _turned(turn: Array) -> str:
    turn = Rotation.from_rotvec(turn).as_rotvec()
    angle = float(np.linalg.norm(turn))
    axis = int(np.argmax(abs(turn)))
    about = f" about its {'xyz'[axis]} axis" * bool(abs(turn[axis]) > _ABOUT_AN_AXIS * angle)
    degrees = round(math.degrees(angle))
    return {90: "a quarter turn", 180: "half a turn"}.get(degrees, f"{degrees} degrees") + about


def _markers(numbers: list[int]) -> str:
    return f"marker{'s' * (len(numbers) > 1)} {listing(numbers)}"
