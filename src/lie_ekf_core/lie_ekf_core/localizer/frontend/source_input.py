"""From a source's messages to its fixes: stamps, order and mounts, for every kind alike."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.errors import InputError
from lie_ekf_core.frames import Gap
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.types import NeighbourPose
from lie_ekf_core.localizer.frontend.bugs import Bugs
from lie_ekf_core.localizer.frontend.clocks import Lateness, Now
from lie_ekf_core.localizer.frontend.mounting import Mounting, no_route
from lie_ekf_core.measurements import SourceMessage
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.checks import Refusal
from lie_ekf_core.sources.source import Context, Sample, Source

_MOST_WAITING = 60
# What has not begun to come is missed only after this long (s): a node must find its publisher.
_PATIENCE = 1.5
# A message that has waited until it is this much (s) older than `max_delay` is of no more use.
_OVERDUE = 0.1
# A moving mount's twist is taken over this long (s) before the stamp.
_DIFFERENCE = 0.03
# A first message that is old was latched, and not late, if the robot stands for this long (s) and
# no other follows. A source that latches would have spoken again within the travel (m and rad).
_UNFOLLOWED, _LATCHED_TRAVEL = 0.6, 0.3


@dataclass(slots=True)
class Fix:
    """A sample on its way to the filter, from a `source` of the robot named `observer`.

    Its `stamp` is the sample's, less the delay that has been learnt of that source.
    """

    stamp: float
    observer: str
    source: Source
    sample: Sample
    neighbour: NeighbourPose | None = None
    """The sample's robot as it has published itself, if it is not in the filter."""
    fuse: bool = True
    """If not, it is only tested."""
    may_reset: bool = True
    """Whether it has a say in relocalization, for the pose or against it."""


@dataclass(slots=True)
class _Latched:
    """A message, the wheels' travel at its arrival, and since when that has been `travel`."""

    measurement: Any
    first_travel: float
    travel: float
    since: float


class _NotYet(Exception):
    pass


class SourceInput:
    """Where a mount may move, a message waits for the transform after it, up to `max_delay`."""

    def __init__(self, source: Source, context: Context, bugs: Bugs, max_delay: float) -> None:
        self.source, self.log, self._bugs = source, context.log, bugs
        self.waiting: deque[tuple[float, float, Any, object]] = deque()
        """Stamp, arrival, measurement, and the situation in which it was last tried."""
        self._robot, self._frames, self._max_delay = context.robot, context.frames, max_delay
        self._lateness = Lateness(self.log, max_delay)
        self._mounting = Mounting(source.settings, self._frames, self.log)
        self._last: tuple[float, set[int | None]] = (-math.inf, set())
        self._gap_since = math.nan
        self.mount: Array | None = None
        """T_base_sensor of the last sample, unless that moves."""
        self._travel = context.travel
        self._latched: _Latched | None = None

    @property
    def waits(self) -> bool:
        """Whether `release` may give more."""
        return bool(self.waiting) or self._latched is not None

    def take(self, measurement: Any, now: Now) -> list[Fix]:
        """Its fixes, unless it must wait. Whatever is dropped has had its verdict."""
        source = self.source
        if not source._heard(measurement):
            return []
        stamp = measurement.stamp + source.settings.time_offset
        self._drop_latched()
        if (fault := self._lateness.fault(stamp, now)) is not None:
            if source._latches and self.log.received == 1 and stamp > 0 and not stamp > now.clock:
                self._latched = _Latched(measurement, self._travel(), self._travel(), now.filter)
            else:
                self.log.verdict(stamp, fault)
            return []
        if not source._may_move:
            return self._take_in_order(measurement, stamp)
        self.waiting.append((stamp, now.filter, measurement, None))
        return self.release(now.filter)

    def release(self, now: float) -> list[Fix]:
        """The fixes that need wait no longer. One that waits, as for a frame, holds up no other."""
        if self._latched is not None:
            return self._release_latched(self._latched, now)
        fixes: list[Fix] = []
        for left in range(len(self.waiting), 0, -1):
            stamp, arrived, measurement, tried = self.waiting.popleft()
            due = left > _MOST_WAITING or now - stamp >= self._max_delay
            missed = left > _MOST_WAITING or now - arrived > _PATIENCE
            situation = (None if due else self._frames.version, missed)
            try:
                if situation == tried:
                    raise _NotYet
                mount = self._moving_mount(measurement, stamp, due, missed)
            except _NotYet:
                self.waiting.append((stamp, arrived, measurement, situation))
                continue
            if mount is not None and now - stamp > self._max_delay + _OVERDUE:
                self.log.verdict(stamp, Reason.STARTING)
            elif mount is not None and (found := self._read(measurement, stamp, mount)):
                if (sweep := self._sweep(measurement, stamp, mount)) is not None:
                    self.mount = None
                for fix in found:
                    fix.sample._sweep = sweep
                fixes += found
        return fixes

    def continue_from(self, other: SourceInput) -> None:
        """Take over what it has found out about the same sensor."""
        self._last, self._latched, self.mount = other._last, other._latched, other.mount
        self.log.received, self.log.last_heard = other.log.received, other.log.last_heard
        for name in self.source._carried:
            setattr(self.source, name, getattr(other.source, name))

    def forget(self) -> None:
        """Time has jumped back, so stamps will rightly come again."""
        self._last = (-math.inf, set())
        self.waiting.clear()
        self.source._forget()

    def _release_latched(self, latched: _Latched, now: float) -> list[Fix]:
        """AMCL won't speak again until the robot moves, nor will Nav2 move it without a pose."""
        if (travel := self._travel()) != latched.travel or not latched.since <= now:
            latched.travel, latched.since = travel, now
        if travel - latched.first_travel > _LATCHED_TRAVEL:
            self._drop_latched()
        elif now - latched.since > _UNFOLLOWED:
            self._latched, last = None, self._last
            fixes = self._take_in_order(latched.measurement, now)
            self._last = last  # Its next message may be stamped before now.
            if all(self.source._bring_forward(fix.sample) for fix in fixes):
                return fixes
            self.log.verdict(latched.measurement.stamp, Reason.TOO_LATE)
        return []

    def _drop_latched(self) -> None:
        if self._latched is not None:
            self.log.verdict(self._latched.measurement.stamp, Reason.TOO_LATE)
            self._latched = None

    def _take_in_order(self, measurement: Any, stamp: float) -> list[Fix]:
        """Nothing is fused twice. Messages may share a stamp if they are of different targets."""
        source, (last, targets) = self.source, self._last
        if stamp < last or (stamp == last and None in targets):
            self.log.verdict(stamp, Reason.REPEATED if stamp == last else Reason.TOO_LATE)
            return []
        frame, mount = source._frame(measurement), source.settings.T_base_sensor
        if source._needs_mount:
            if (mount := self._mounting.of(frame, stamp)) is None:
                return []
        elif mount is None and (mount := self._frames.base_from(frame) if frame else None) is None:
            mount = identity(4)
        fixes, targets = [], targets if stamp == last else set()
        for fix in self._read(measurement, stamp, mount):
            if (target := fix.sample.target) is not None and target in targets:
                self.log.verdict(stamp, Reason.REPEATED, target)
            else:
                fixes.append(fix)
                targets.add(target)
        self._last = (stamp, targets if fixes or source.intermittent else targets | {None})
        return fixes

    def _read(self, measurement: Any, stamp: float, T_base_sensor: Array) -> list[Fix]:
        try:
            samples = list(self.source._samples(measurement, stamp, T_base_sensor))
        except Refusal:
            raise
        except InputError as error:
            raise Refusal(Reason.MALFORMED, str(error)) from None
        except Exception as error:
            if not isinstance(measurement, SourceMessage):
                raise
            self._bugs.note_in(self.source, error)
            self.log.verdict(stamp, Reason.BUG)
            return []
        self.mount = T_base_sensor
        for sample in samples:
            if sample.robot is not None and sample.robot not in self.source.fleet.robots:
                message = (
                    f"it sees '{sample.robot}', which is no robot of the fleet file; check its keys"
                )
                raise Refusal(Reason.MALFORMED, message)
            sample.stamp, sample.T_base_sensor = stamp, T_base_sensor
        return [Fix(stamp, self._robot, self.source, sample) for sample in samples]

    def _moving_mount(
        self, measurement: Any, stamp: float, due: bool, missed: bool
    ) -> Array | None:
        """T_base_sensor at the stamp, if the source lacks nothing else; None after a verdict."""
        log, frame = self.log, self.source._frame(measurement)
        mount: Array | Gap | None = self.source.settings.T_base_sensor
        if mount is None:
            mount = self._frames.base_from_at(frame, stamp, hold=due)
        reason, lack = Reason.NO_CALIBRATION, self.source._lacks(measurement)
        if mount is None:
            reason, lack = Reason.NO_TRANSFORM, no_route(self._frames, frame)
        if lack is not None:
            if not missed:
                raise _NotYet
            log.verdict(stamp, reason)
            log.report(Level.ERROR, reason, lack)
            return None
        if isinstance(mount, Gap):
            if not due:
                raise _NotYet
            self._note_gap(stamp, mount)
            return None
        self._gap_since = math.nan
        log.resolve(Reason.NO_TRANSFORM)
        return mount

    def _note_gap(self, stamp: float, gap: Gap) -> None:
        self.log.verdict(stamp, Reason.NO_TRANSFORM)
        if not self._gap_since <= stamp:
            self._gap_since = stamp
        if stamp - self._gap_since > _PATIENCE:
            message = (
                f"/tf doesn't give '{gap.child[:60]}' at the time of its images: the newest "
                f"transform is {gap.newest - stamp:+.2f} s from one; publish it at 10 Hz or more "
                "and by the same clock, or if it is only slow, raise max_delay"
            )
            self.log.report(Level.ERROR, Reason.NO_TRANSFORM, message)

    def _sweep(self, measurement: Any, stamp: float, T_base_sensor: Array) -> Array | None:
        if self.source.settings.T_base_sensor is not None:
            return None
        before = self._frames.base_from_at(
            self.source._frame(measurement), stamp - _DIFFERENCE, hold=True
        )
        if before is None or isinstance(before, Gap) or before is T_base_sensor:
            return None
        return SE3.log(T_base_sensor @ SE3.inverse(before)) / _DIFFERENCE
