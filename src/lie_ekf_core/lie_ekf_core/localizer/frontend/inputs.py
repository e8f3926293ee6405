"""All of one robot's inputs, and the time base that they share."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from typing import Any

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.frames import Frames
from lie_ekf_core.localizer.frontend.bugs import Bugs
from lie_ekf_core.localizer.frontend.clocks import Clocks, Now
from lie_ekf_core.localizer.frontend.imu import ImuInput, ImuReading
from lie_ekf_core.localizer.frontend.neighbour import Neighbour, neighbour_topic
from lie_ekf_core.localizer.frontend.source_input import Fix, SourceInput
from lie_ekf_core.localizer.frontend.teammate import Teammate, records_topic
from lie_ekf_core.localizer.frontend.wheels import WheelInput, WheelReading
from lie_ekf_core.measurements import AccelSample, ImuSample, Transforms, VelocitySample
from lie_ekf_core.results import Level, Problem, Reason, SharedEstimate, TeamRecords, Verdict
from lie_ekf_core.sources.camera.source import CameraSource
from lie_ekf_core.sources.checks import Refusal
from lie_ekf_core.sources.log import SILENT_AFTER, SourceLog
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_core.sources.source import Context

# A neighbour is listened to until this long (s) after it was last seen.
LISTEN = 30.0
# A backlog of messages longer than this (s) is no longer waited for.
BACKLOG = 2.0
# Detectors are silent until they see a marker, so a robot with a pose gives them this long (s).
_OUT_OF_SIGHT = 10.0


def _stranger(name: str) -> Refusal:
    message = f"'{name[:60]}' is not in the fleet file; give every robot the same file"
    return Refusal(Reason.MALFORMED, message)


class Inputs:
    """They outlast restarts of the filter.

    Each `read_` takes an arrival time, NaN if unknown; `reached` is the filter's newest stamp.
    """

    def __init__(
        self, fleet: Fleet, robot: Robot, session: int, on_verdict: Callable[[Verdict], None] | None
    ) -> None:
        self.fleet, self._robot, self._session, self._on_verdict = fleet, robot, session, on_verdict
        self.frames = frames = Frames(robot.base_frame, fleet.world_frame)
        frames.datum = fleet.datum
        gyro = self._new_log(robot.imu.topic, "imu")
        accel = self._new_log(robot.imu.accel_topic, "imu") if robot.imu.accel_topic else gyro
        self.imu = ImuInput(robot.imu, frames, gyro, accel, robot.max_delay)
        self.wheels = WheelInput(
            robot.odometry, frames, self._new_log(robot.odometry.topic, "odometry")
        )
        trailing = min(max(robot.imu.time_offset - robot.odometry.time_offset, 0), robot.max_delay)
        self.clocks = Clocks(self.imu.stream, self.wheels.stream, trailing)
        self.bugs = Bugs()
        self.sources: dict[str, SourceInput] = {}
        odometers = (lambda: self.wheels.travel, lambda: self.wheels.driven)
        for kind, settings in sources_of(robot):
            if settings.enabled:
                log = self._new_log(kind._named(settings, robot), kind.kind, kind.intermittent)
                context = Context(fleet, robot.name, log, frames, *odometers)
                self.sources[settings.topic] = SourceInput(
                    kind(settings, context), context, self.bugs, robot.max_delay
                )
        self.cameras = {
            topic: each.source
            for topic, each in self.sources.items()
            if isinstance(each.source, CameraSource)
        }
        self.on_tf = [camera for camera in self.cameras.values() if camera.settings.tf_frame]
        """The cameras whose detectors publish on /tf."""
        self.some_wait = False
        """Whether `release` may give more."""
        self.own = self._new_log(neighbour_topic(robot), "localizer")
        """For the localizer itself: resets, and input that belongs to no source."""
        self.current = self.own
        """The log of the message being read."""
        self.now = self._since = math.nan
        self.wanted: frozenset[str] = frozenset()
        self.teammates: dict[str, Teammate] = {}
        self._neighbours: dict[str, Neighbour] = {}
        self._seen: dict[str, float] = {}
        self._wanted_at: dict[str, float] = {}
        self._foreign = {r.pose_topic: r.name for r in fleet.robots.values() if r.pose_topic}

    def read_imu(self, sample: ImuSample, received: float) -> ImuReading | None:
        """Rate and specific force."""
        return self._read_stream(self.imu, sample, received) if self._robot.imu.enabled else None

    def read_wheels(self, sample: VelocitySample, received: float) -> WheelReading | None:
        """The wheels' twist."""
        if not self._robot.odometry.enabled:
            return None
        if (reading := self._read_stream(self.wheels, sample, received)) is not None:
            self.imu.compare(reading)
        return reading

    def read_accel(self, sample: AccelSample, received: float, reached: float) -> None:
        """Keep it for the gyro's next sample."""
        if self._robot.imu.enabled and self._robot.imu.accel_topic:
            self.imu.read_accel(sample, self._hear(self.imu.accel_log, received, reached))

    def read_source(self, measurement: Any, received: float, reached: float) -> list[Fix]:
        """A source's fixes. The pose of a robot with other software is kept as a neighbour's."""
        reader = self.sources.get(measurement.topic)
        if reader is not None and isinstance(measurement, reader.source._measurement):
            fixes = reader.take(measurement, self._hear(reader.log, received, reached))
            self.some_wait = self.some_wait or reader.waits
            return self._noting_robots(fixes)
        if measurement.topic in self._foreign:
            neighbour = self.neighbour(self._foreign[measurement.topic])
            neighbour.add_foreign(measurement, self._hear(neighbour.log, received, reached))
        return []

    def read_transforms(self, message: Transforms, received: float, reached: float) -> list[Fix]:
        """Keep the links that a mount needs; gives the markers among them."""
        self.frames.take(message)
        images = [image for camera in self.on_tf for image in camera.reader.on_tf(message)]
        return [fix for image in images for fix in self.read_source(image, received, reached)]

    def release(self, reached: float) -> list[Fix]:
        """The fixes of messages that have waited for a mount or a lens, and now have it."""
        fixes, now = [], self._times(reached).filter
        for reader in self.sources.values():
            if reader.waits:
                self.current = reader.log
                fixes += reader.release(now)
        self.some_wait = any(reader.waits for reader in self.sources.values())
        return self._noting_robots(fixes)

    def read_estimate(self, estimate: SharedEstimate, received: float, reached: float) -> None:
        """Keep a neighbour's estimate."""
        name = estimate.robot
        if name in self.fleet.robots and name != self._robot.name:
            neighbour = self.neighbour(name)
            return neighbour.add(estimate, self._hear(neighbour.log, received, reached))
        self._hear(self.own, received, reached)
        if name != self._robot.name:
            raise _stranger(name)
        if estimate.session != self._session:
            message = f"another robot also calls itself {name}; rename one"
            self.own.report(Level.ERROR, Reason.DUPLICATE_NAME, message)

    def read_records(self, message: TeamRecords, received: float, reached: float) -> list[Fix]:
        """Keep another robot's records; gives its fixes that are new."""
        name = message.robot
        if name not in self.teammates:
            if name not in self.fleet.robots or self.fleet.robots[name].pose_topic:
                self._hear(self.own, received, reached)
                raise _stranger(name)
            if name == self._robot.name:
                return []
            log = self._new_log(records_topic(name), "teammate")
            self.teammates[name] = Teammate(name, self.fleet, log, self._robot.max_delay)
        teammate = self.teammates[name]
        return teammate.add(message, self._hear(teammate.log, received, reached))

    def drop(self, topic: str, cause: str) -> None:
        """Count a message that could not be read."""
        others = (*self._neighbours.values(), *self.teammates.values())
        logs = (*self._sensors(), *(other.log for other in others))  # type: ignore[attr-defined]
        log = next((log for log in logs if log.name == topic), self.own)
        log.last_heard = self.now
        log.refuse(self.now, Reason.MALFORMED, f"a message on {topic} is unusable: {cause}")

    def note_bug(self, error: Exception) -> None:
        """Count and report an exception that no input should have caused."""
        self.own.last_heard = self.now
        self.own.verdict(self.now, Reason.BUG)
        self.own.report(Level.ERROR, Reason.BUG, self.bugs.note(error))

    def neighbour(self, name: str) -> Neighbour:
        """The input from another robot of the fleet, made when it is first needed."""
        if name not in self._neighbours:
            log = self._new_log(neighbour_topic(self.fleet.robots[name]), "neighbour")
            self._neighbours[name] = Neighbour(
                name, self.fleet.world_frame, log, self._robot.max_delay
            )
        return self._neighbours[name]

    def problems(self, now: float, located: bool) -> dict[SourceLog, list[Problem]]:
        """What is wrong with each source, `own` last."""
        if not self._since <= now:
            self._since = now
        expected: dict[SourceLog, bool] = dict.fromkeys(self._sensors(), True)
        for reader in self.sources.values():
            unseeing = reader.log.intermittent and located and now - self._since < _OUT_OF_SIGHT
            expected[reader.log] = not (unseeing or reader.source._is_resting())
        for name, neighbour in self._neighbours.items():
            # A wrong id names a robot for one image, and its silence is then no fault.
            seen = name in self.wanted and now - self._seen.get(name, -math.inf) < 1.0
            expected[neighbour.log] = seen and now - self._wanted_at[name] > SILENT_AFTER
        expected |= {each.log: False for each in self.teammates.values()} | {self.own: False}
        return {
            log: log.problems(now, self._since if due else None) for log, due in expected.items()
        }

    def mounts(self) -> dict[str, Array]:
        """By topic, T_base_sensor of each sensor that has been heard and does not move."""
        sensors = (self.imu, self.wheels, *self.sources.values())
        return {each.log.name: each.mount for each in sensors if each.mount is not None}  # type: ignore[attr-defined]

    def continue_from(self, other: Inputs, unchanged: Container[str]) -> None:
        """Take over the frames, and what is known of the sensors with these topics."""
        self.frames.continue_from(other.frames)
        self.wheels.travel, self.wheels.driven = other.wheels.travel, other.wheels.driven
        if self.imu.log.name in unchanged:
            self.imu.continue_from(other.imu)
        if self.wheels.log.name in unchanged:
            self.wheels.continue_from(other.wheels)
        for topic, reader in self.sources.items():
            if reader.log.name in unchanged and topic in other.sources:
                reader.continue_from(other.sources[topic])
        self.some_wait = any(reader.waits for reader in self.sources.values())

    def forget(self) -> None:
        """Time has jumped back."""
        self.frames.forget()
        self.imu.forget()
        for inputs in (self.sources, self._neighbours, self.teammates):
            for each in inputs.values():
                each.forget()

    def _new_log(self, topic: str, kind: str, intermittent: bool = False) -> SourceLog:
        return SourceLog(topic, kind, self._on_verdict, intermittent)

    def _sensors(self) -> list[SourceLog]:
        imu = dict.fromkeys((self.imu.log, self.imu.accel_log), self._robot.imu)
        streams = {**imu, self.wheels.log: self._robot.odometry}
        readers = sorted(self.sources.values(), key=lambda reader: reader.source.absolute)
        return [log for log, sensor in streams.items() if sensor.enabled] + [r.log for r in readers]

    def _noting_robots(self, fixes: list[Fix]) -> list[Fix]:
        """The robots that were seen lately become `wanted`."""
        for fix in fixes:
            if fix.sample.robot is not None and fix.sample.robot != self._robot.name:
                self._seen[fix.sample.robot] = self.now
        if self._seen:
            self._seen = {
                name: at for name, at in self._seen.items() if abs(self.now - at) < LISTEN
            }
            wanted = {name for name in self._seen if not self._is_partner(name)}
            if wanted != self.wanted:
                self.wanted = frozenset(wanted)
                self._wanted_at = {name: self._wanted_at.get(name, self.now) for name in wanted}
        return fixes

    def _is_partner(self, name: str) -> bool:
        """Whether it is in our team and knows of us, so that its estimates would add nothing."""
        teammate = self.teammates.get(name)
        last = teammate.last if teammate is not None and teammate.in_team else None
        return last is not None and self._robot.name in last.contacts

    def _read_stream(self, sensor: ImuInput | WheelInput, sample: Any, received: float) -> Any:
        """The IMU and the wheels set the time base."""
        log = self.current = sensor.log
        timed = received == received  # It is not NaN.
        if timed:
            self.now = received + self.clocks.offset
        log.received, log.last_heard = log.received + 1, self.now
        reading = sensor.read(sample, received)
        self.clocks.reconcile()
        if reading is not None:
            reading.stamp += sensor.stream.correction
            log.last_heard = self.now = received + self.clocks.offset if timed else reading.stamp
            if not self._since <= self.now:
                self._since = self.now
        return reading

    def _hear(self, log: SourceLog, received: float, reached: float) -> Now:
        if not math.isnan(received):
            self.now = received + self.clocks.offset
        self.current, log.received, log.last_heard = log, log.received + 1, self.now
        return self._times(reached)

    def _times(self, reached: float) -> Now:
        return Now(self.now, reached if 0 < self.now - reached < BACKLOG else self.now)
