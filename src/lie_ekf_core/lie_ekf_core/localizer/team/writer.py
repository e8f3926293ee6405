"""A robot's own records and fixes, as the numbers that it sends to its teammates."""

from __future__ import annotations

import math
from array import array
from collections import deque
from collections.abc import Sequence
from struct import Struct
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat, to_xyz_quat
from lie_ekf_core.localizer.frontend.packing import SIGHTING_WIDTH
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.models.record import RECORDS_A_SECOND, WIDTH, Record
from lie_ekf_core.sources.camera.source import Seen
from lie_ekf_core.sources.registry import sources_of

# Each record is sent so many times, or as often as fits in so many numbers: that bounds a link.
_REPEATS, _BUDGET = 8, 400
_FIXES_A_RECORD = 8
# A float32 holds whole numbers up to this.
_LARGEST_ID = 2**24
# A sighting is left out once its camera has turned so far (the cosine) since: corners that are
# turned further no longer have the noise that is stated for them.
_TURNED = math.cos(0.3)
_NUMBER = Struct("f")


class _Packed(NamedTuple):
    """A fix's numbers after the first, as from this mount of the source with this index."""

    fix: Fix
    source: int
    T_base_sensor: Array
    numbers: bytes


class Writer:
    """Does no work until it is asked. `recent` are the closed records; `base` is the body's."""

    def __init__(self, robot: Robot, recent: deque[Record], base: Sequence[float]) -> None:
        self.lateness = 0.0
        """How long after its stamp a fix is in a record, at worst, lately."""
        self.newest = 0
        """The number of the last record that was sent."""
        self._recent, self._base, self.sent_until = recent, base, -math.inf
        self._fixes: deque[Fix] = deque(maxlen=_FIXES_A_RECORD)
        self._sealed: deque[tuple[Record, bytes, list[_Packed]]] = deque(maxlen=_REPEATS)
        topics = [settings.topic for kind, settings in sources_of(robot) if kind.shared]
        self._indices = {topic: index for index, topic in enumerate(topics)}
        self._mounts = np.zeros(6 + 7 * len(topics), np.float32)
        self._mounts[:3] = base
        self._mounted: dict[int, Array] = {}

    def can_send(self) -> bool:
        """Whether the newest record has a place in a message."""
        return bool(self._recent) and _is_regular(self._recent[-1])

    def note(self, fix: Fix) -> None:
        """Take a fix as it arrives. It goes out in the next record, whatever its stamp."""
        if abs(fix.sample.target or 0) < _LARGEST_ID:
            self._fixes.append(fix)

    def seal(self) -> tuple[Array, Array, Array]:
        """Pack the records that are closed; gives the mounts, the motion and the sightings."""
        sealed = self._sealed
        for record in self._recent:
            if record.end > self.sent_until and _is_regular(record):
                if sealed and sealed[-1][0].end != record.start:
                    sealed.clear()
                sealed.append((record, array("f", record.motion).tobytes(), []))
        record, _, packed = sealed[-1]
        self.sent_until = end = record.end
        self.newest, self._mounts[3:6] = round(end * RECORDS_A_SECOND), record.lever
        fresh = [fix for fix in self._fixes if end - fix.stamp < _REPEATS / RECORDS_A_SECOND]
        packed += [self._pack(fix, end) for fix in fresh]
        self._fixes.clear()
        self.lateness = max([0.99 * self.lateness] + [end - fix.stamp for fix in fresh])

        motion, sightings, size = b"", b"", 0
        for back, (_, numbers, packed) in enumerate(reversed(sealed)):
            if (size := size + WIDTH + SIGHTING_WIDTH * len(packed)) > _BUDGET:
                break
            motion, first = numbers + motion, _NUMBER.pack(back)
            for each in reversed(packed):
                moved = each.T_base_sensor is not self._mounted[each.source]
                if rest := self._remounted(each) if moved else each.numbers:
                    sightings = first + rest + sightings
        return (
            self._mounts.copy(),
            np.frombuffer(motion, np.float32),
            np.frombuffer(sightings, np.float32),
        )

    def _pack(self, fix: Fix, end: float) -> _Packed:
        sample, index = fix.sample, self._indices[fix.source.settings.topic]
        T_base_sensor, target = (
            sample.T_base_sensor,
            math.nan if sample.target is None else sample.target,
        )
        if sample._sweep is not None:  # Teammates are given the mount as at the exposure.
            T_base_sensor = SE3.exp((fix.stamp - sample.stamp) * sample._sweep) @ T_base_sensor
        if self._mounted.get(index) is not T_base_sensor:
            self._mounted[index] = T_base_sensor
            self._mounts[6 + 7 * index : 13 + 7 * index] = to_xyz_quat(T_base_sensor)
            self._mounts[6 + 7 * index : 9 + 7 * index] += self._base
        numbers = array("f", (sample.stamp - end, index, target, *fix.source._pack(sample)))
        return _Packed(fix, index, T_base_sensor, numbers.tobytes())

    def _remounted(self, packed: _Packed) -> bytes:
        """A message has one mount a sensor, so a moving camera's earlier sightings are moved."""
        fix, index, T_base_then, data = packed
        numbers = array("f", data).tolist()
        T_now_then = SE3.inverse(self._mounted[index]) @ T_base_then
        if type(fix.sample) is not Seen:
            return data if np.allclose(T_now_then, np.eye(4), atol=1e-6) else b""
        T_camera_marker = T_now_then @ from_xyz_quat(numbers[3:10])
        size = fix.source.fleet.markers[fix.sample.target or 0].size
        if T_now_then[2, 2] < _TURNED or T_camera_marker[2, 3] <= size:
            return b""
        return array("f", (*numbers[:3], *to_xyz_quat(T_camera_marker), *numbers[10:])).tobytes()


def _is_regular(record: Record) -> bool:
    """The first of a run, and one that spans a long gap, have no place in a message."""
    return abs((record.end - record.start) * RECORDS_A_SECOND - 1) < 1e-3
