"""A camera's images in line, until the mount at each one's stamp, and the lens, are known."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera
from lie_ekf_core.fleet.tags import Match
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.inputs.calibration import Calibration
from lie_ekf_core.localizer.inputs.frames import Frames, Gap
from lie_ekf_core.localizer.inputs.mounting import no_route
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.measurements import Detections
from lie_ekf_core.results import Level, Reason

_MAX_WAITING = 60
# What has not begun to come is missed only after this long (s): a node must find its publisher.
_PATIENCE = 1.5
# An image that has waited until it is this much (s) older than `max_delay` is of no more use.
_OVERDUE = 0.1
# A moving mount's twist is taken over this long (s) before the image.
_SWEEP = 0.03


class Image(NamedTuple):
    """Its stamp includes the `time_offset`. `matches` are the markers that its ids stand for."""

    stamp: float
    arrived: float
    detections: Detections
    matches: list[Match | None]


class Mount(NamedTuple):
    """Where a camera is on the base, and its twist there, in the base's frame, if it is moving."""

    T_base_camera: Array
    sweep: Array | None = None


class _NotYet(Exception):
    pass


class ImageLine:
    """An image waits for the transform that follows it until it is `max_delay` old."""

    def __init__(
        self,
        camera: Camera,
        frames: Frames,
        calibration: Calibration,
        source: Source,
        max_delay: float,
    ) -> None:
        self.waiting: deque[tuple[Image, object]] = deque()
        """Each with the situation in which it was last tried."""
        self._given, self._frames, self._calibration = camera.T_base_sensor, frames, calibration
        self._source, self._max_delay = source, max_delay
        self._gap_since = math.nan

    def add(self, image: Image) -> None:
        """Put an image in line."""
        self.waiting.append((image, None))

    def release(self, now: float) -> Iterator[tuple[Image, Mount]]:
        """The images that need wait no longer. Those that waited in vain get their verdict.

        One that waits, as for a frame that doesn't exist, holds up no other.
        """
        for left in range(len(self.waiting), 0, -1):
            image, tried = self.waiting.popleft()
            full = left > _MAX_WAITING
            due = full or now - image.stamp >= self._max_delay
            missed = full or now - image.arrived > _PATIENCE
            situation = (None if due else self._frames.version, missed)
            try:
                if situation == tried:
                    raise _NotYet
                T_base_camera = self._mount(image, due, missed)
            except _NotYet:
                self.waiting.append((image, situation))
                continue
            if T_base_camera is None:
                continue
            if now - image.stamp > self._max_delay + _OVERDUE:
                self._source.verdict(image.stamp, Reason.STARTING)
            else:
                yield image, Mount(T_base_camera, self._sweep(image, T_base_camera))

    def _mount(self, image: Image, due: bool, missed: bool) -> Array | None:
        """T_base_camera at the image's stamp, if there is a lens too; None after a verdict."""
        source, stamp, frame = self._source, image.stamp, image.detections.frame
        mount: Array | Gap | None = self._given
        if mount is None:
            mount = self._frames.base_from_at(frame, stamp, hold=due)
        lack = None if mount is not None else (Reason.NO_TRANSFORM, no_route(self._frames, frame))
        if len(image.detections.corners):
            try:
                self._calibration.lens_for(frame)
                source.resolve(Reason.NO_CALIBRATION)
            except InputError as error:
                lack = lack or (Reason.NO_CALIBRATION, str(error))
        if lack is not None:
            if not missed:
                raise _NotYet
            source.verdict(stamp, lack[0])
            source.report(Level.ERROR, *lack)
            return None
        if isinstance(mount, Gap):
            if not due:
                raise _NotYet
            self._note_gap(stamp, mount)
            return None
        self._gap_since = math.nan
        source.resolve(Reason.NO_TRANSFORM)
        return mount

    def _note_gap(self, stamp: float, gap: Gap) -> None:
        self._source.verdict(stamp, Reason.NO_TRANSFORM)
        if not self._gap_since <= stamp:
            self._gap_since = stamp
        if stamp - self._gap_since > _PATIENCE:
            message = (
                f"/tf doesn't give '{gap.child[:60]}' at the time of its images: the newest "
                f"transform is {gap.newest - stamp:+.2f} s from one; publish it at 10 Hz or more "
                "and by the same clock, or if it is only slow, raise max_delay"
            )
            self._source.report(Level.ERROR, Reason.NO_TRANSFORM, message)

    def _sweep(self, image: Image, T_base_camera: Array) -> Array | None:
        if self._given is not None:
            return None
        before = self._frames.base_from_at(image.detections.frame, image.stamp - _SWEEP, hold=True)
        if before is None or isinstance(before, Gap) or before is T_base_camera:
            return None
        return SE3.log(T_base_camera @ SE3.inverse(before)) / _SWEEP
