"""A robot's own steps and sightings, as the records that it sends."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.localizer import records
from lie_ekf_core.localizer.inputs.cameras import Seen
from lie_ekf_core.localizer.integrity.referee import Referee
from lie_ekf_core.localizer.monitors.corners import CornerNoise
from lie_ekf_core.localizer.records import RECORDS_A_SECOND

# Each record is sent so many times, or as often as fits in so many numbers: that bounds a link.
_REPEATS, _BUDGET = 8, 400
_SIGHTINGS_A_RECORD = 8
# A float32 holds whole numbers up to this.
_LARGEST_ID = 2**24
# A sighting is left out once its camera has turned so far (the cosine) since: corners that are
# turned further no longer have the noise that is stated for them.
_TURNED = math.cos(0.3)


class Writer:
    """Does no work until it is asked for records."""

    def __init__(self, robot: Robot, referee: Referee, T_body_base: Array) -> None:
        self.lateness = 0.0
        """How long after an image its sightings are in a record, at worst, lately."""
        self.newest = referee.closed + 1
        self._referee, self._T_body_base = referee, T_body_base
        self._seen: deque[Seen] = deque(maxlen=_SIGHTINGS_A_RECORD)
        self._sealed: deque[tuple[list[float], list[tuple[Seen, list[float]]]]] = deque(
            maxlen=_REPEATS
        )
        self._cameras = {camera.topic: index for index, camera in enumerate(robot.cameras)}
        self._mounts = np.zeros(6 + 7 * len(robot.cameras), np.float32)
        self._mounts[:3] = T_body_base[:3, 3]
        self._mounted: dict[int, Array] = {}

    @property
    def due(self) -> bool:
        """Whether another record is complete."""
        return self._referee.closed > self.newest

    def note(self, seen: Sequence[Seen]) -> None:
        """Take sightings as they arrive. They go out in the next record, whatever their stamps."""
        self._seen += (item for item in seen if item.id < _LARGEST_ID)

    def seal(self, health: int, corners: Mapping[str, CornerNoise]) -> tuple[Array, Array, Array]:
        """Pack the records that are closed; gives the mounts, the motion and the sightings."""
        last, log = self._referee.closed, self._referee.log
        first = max(self.newest + 1, last - _REPEATS + 1)
        if first > self.newest + 1:
            self._sealed.clear()
        steps = [*log, *self._referee.open_steps()]
        log.clear()
        for number in range(first, last + 1):
            self._sealed.append((records.pack_motion(number, health, -math.inf, steps), []))
        if (wheels := next((step.wheels for step in steps if step.wheels), None)) is not None:
            self._mounts[3:6] = wheels.lever
        self.newest, end = last, last / RECORDS_A_SECOND
        fresh = [seen for seen in self._seen if end - seen.stamp < _REPEATS / RECORDS_A_SECOND]
        self._sealed[-1][1].extend((seen, self._sighting(seen, end, corners)) for seen in fresh)
        self._seen.clear()
        self.lateness = max((0.99 * self.lateness, *(end - seen.stamp for seen in fresh)))

        motion: list[float] = []
        sightings: list[float] = []
        for back, (row, sealed) in enumerate(reversed(self._sealed)):
            seen_rows = [each for pair in sealed if (each := self._from_mount(*pair))]
            size = len(row) + records.SIGHTING_WIDTH * len(seen_rows)
            if len(motion) + len(sightings) + size > _BUDGET:
                break
            motion[:0] = row
            sightings[:0] = [number for each in seen_rows for number in (back, *each)]
        return self._mounts.copy(), np.array(motion, np.float32), np.array(sightings, np.float32)

    def _sighting(self, seen: Seen, end: float, corners: Mapping[str, CornerNoise]) -> list[float]:
        topic, focal_px = seen.camera.source.name, seen.camera.focal_px
        index, noise = self._cameras[topic], corners[topic]
        if self._mounted.get(index) is not seen.T_base_camera:
            self._mounted[index] = seen.T_base_camera
            place = slice(6 + 7 * index, 13 + 7 * index)
            self._mounts[place] = to_xyz_quat(self._T_body_base @ seen.T_base_camera)
        sigmas = (noise.sigma / focal_px, noise.lasting_among(seen.crowd) / focal_px)
        return [seen.stamp - end, index, seen.id, *to_xyz_quat(seen.T_camera_marker), *sigmas]

    def _from_mount(self, seen: Seen, row: list[float]) -> list[float] | None:
        """A message has one mount a camera, so what a moving one saw earlier is seen from there."""
        mount = self._mounted[int(row[1])]
        if mount is seen.T_base_camera:
            return row
        T_now_then = SE3.inverse(mount) @ seen.T_base_camera
        T_camera_marker = T_now_then @ seen.T_camera_marker
        if T_now_then[2, 2] < _TURNED or T_camera_marker[2, 3] <= seen.marker.size:
            return None
        return [*row[:3], *to_xyz_quat(T_camera_marker), *row[10:]]
