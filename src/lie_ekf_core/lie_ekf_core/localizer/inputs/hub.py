"""All of one robot's inputs, and the time base that they share."""

from __future__ import annotations

import math
from collections.abc import Callable

from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.localizer.inputs.cameras import CameraInput, Seen
from lie_ekf_core.localizer.inputs.checks import Refusal
from lie_ekf_core.localizer.inputs.clocks import Clocks, Now
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.imu import ImuInput, ImuReading
from lie_ekf_core.localizer.inputs.neighbour import Neighbour
from lie_ekf_core.localizer.inputs.poses import PoseInput, SeenPose
from lie_ekf_core.localizer.inputs.source import SILENT_AFTER, Source
from lie_ekf_core.localizer.inputs.teammate import Reported, Teammate, records_topic
from lie_ekf_core.localizer.inputs.velocities import SeenVelocity, VelocityInput
from lie_ekf_core.localizer.inputs.wheels import WheelInput, WheelReading
from lie_ekf_core.measurements import (
    AccelSample,
    Detections,
    ImuSample,
    PoseSample,
    Transforms,
    VelocitySample,
)
from lie_ekf_core.results import Level, Problem, Reason, SharedEstimate, TeamRecords, Verdict

# A neighbour is listened to until this long (s) after its marker was last seen.
LISTEN = 30.0
# A backlog of messages longer than this (s) is no longer waited for.
BACKLOG = 2.0
# Detectors are silent until they see a marker, so a robot with a pose gives them this long (s).
_OUT_OF_SIGHT = 10.0


def neighbour_topic(robot: Robot) -> str:
    """Where a robot tells its neighbours its pose."""
    return robot.pose_topic or f"/{robot.name}/lie_ekf/estimate"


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
        def source(name: str, kind: str) -> Source:
            return Source(name, kind, on_verdict)

        self.fleet, self._robot, self._session, self._new_source = fleet, robot, session, source
        world, delay = fleet.world_frame, robot.max_delay
        self.frames = frames = Frames(robot.base_frame, world)
        gyro = source(robot.imu.topic, "imu")
        accel = source(robot.imu.accel_topic, "imu") if robot.imu.accel_topic else gyro
        self.imu = ImuInput(robot.imu, frames, gyro, accel, delay)
        self.wheels = WheelInput(robot.odometry, frames, source(robot.odometry.topic, "odometry"))
        trailing = robot.imu.time_offset - robot.odometry.time_offset
        self.clocks = Clocks(self.imu.stream, self.wheels.stream, min(max(trailing, 0), delay))
        self.cameras = {
            c.topic: CameraInput(c, fleet, robot.name, frames, source(c.topic, "camera"), delay)
            for c in robot.cameras
            if c.enabled
        }
        self.on_tf = [camera for camera in self.cameras.values() if camera.settings.tf_frame]
        """The cameras whose detectors publish on /tf."""
        self.images_wait = False
        self.poses = {
            p.topic: PoseInput(p, world, frames, source(p.topic, "pose"), delay)
            for p in robot.pose_sources
            if p.enabled
        }
        self.velocities = {
            v.topic: VelocityInput(v, frames, source(v.topic, "velocity"), delay)
            for v in robot.velocity_sources
            if v.enabled
        }
        self.own = source(neighbour_topic(robot), "localizer")
        """Speaks for the localizer itself: resets, and input that belongs to no source."""
        self.speaker = self.own
        """The source of the message being read."""
        self.now = math.nan
        self.wanted: frozenset[str] = frozenset()
        self._since = math.nan
        self._neighbours: dict[str, Neighbour] = {}
        self.teammates: dict[str, Teammate] = {}
        self._seen: dict[str, float] = {}
        self._wanted_at: dict[str, float] = {}
        self._foreign = {r.pose_topic: r.name for r in fleet.robots.values() if r.pose_topic}

    def read_imu(self, sample: ImuSample, received: float) -> ImuReading | None:
        """Rate and specific force."""
        if not self._robot.imu.enabled:
            return None
        self._hear(self.imu.source, received)
        reading = self.imu.read(sample, received)
        self.clocks.reconcile()
        if reading is not None:
            reading.stamp += self.imu.stream.correction
            self._tick(reading.stamp, received)
        return reading

    def read_accel(self, sample: AccelSample, received: float, reached: float) -> None:
        """Keep it for the gyro's next sample."""
        if self._robot.imu.enabled and self._robot.imu.accel_topic:
            self._hear(self.imu.accel_source, received)
            self.imu.read_accel(sample, self._times(reached))

    def read_velocity(
        self, sample: VelocitySample, received: float, reached: float
    ) -> list[SeenVelocity]:
        """A further source's velocity."""
        if (velocity := self.velocities.get(sample.topic)) is None:
            return []
        self._hear(velocity.source, received)
        return velocity.read(sample, self._times(reached))

    def read_wheels(self, sample: VelocitySample, received: float) -> WheelReading | None:
        """The wheels' twist."""
        if not self._robot.odometry.enabled:
            return None
        self._hear(self.wheels.source, received)
        reading = self.wheels.read(sample, received)
        self.clocks.reconcile()
        if reading is not None:
            self.imu.compare(reading)
            reading.stamp += self.wheels.stream.correction
            self._tick(reading.stamp, received)
        return reading

    def read_detections(self, message: Detections, received: float, reached: float) -> None:
        """Put an image in line for `release`."""
        camera = self.cameras.get(message.topic)
        if camera is not None:
            self._hear(camera.source, received)
            self.images_wait = True
            camera.take(message, self._times(reached))

    def read_transforms(self, message: Transforms, received: float, reached: float) -> None:
        """Keep the links that a mount needs, and put the markers among them in line."""
        self.frames.take(message)
        for camera in self.on_tf:
            for detections in camera.reader.on_tf(message):
                self.read_detections(detections, received, reached)

    def release(self, reached: float) -> list[list[Seen]]:
        """The usable markers of each image that has all it needs. Carriers become `wanted`."""
        images, now = [], self._times(reached)
        for camera in self.cameras.values():
            if camera.line.waiting:
                self.speaker = camera.source
                images += camera.release(now)
        self.images_wait = any(camera.line.waiting for camera in self.cameras.values())
        if images or not self.images_wait:
            self._note_carriers([item for seen in images for item in seen])
        return images

    def _note_carriers(self, seen: list[Seen]) -> None:
        for item in seen:
            if item.marker.robot is not None and item.marker.robot != self._robot.name:
                self._seen[item.marker.robot] = self.now
        self._seen = {name: at for name, at in self._seen.items() if abs(self.now - at) < LISTEN}
        wanted = {name for name in self._seen if not self._is_partner(name)}
        if wanted != self.wanted:
            self.wanted = frozenset(wanted)
            self._wanted_at = {name: self._wanted_at.get(name, self.now) for name in wanted}

    def read_pose(self, sample: PoseSample, received: float, reached: float) -> list[SeenPose]:
        """A pose source's pose. That of a robot with other software is kept as a neighbour's."""
        if sample.topic in self.poses:
            self._hear(self.poses[sample.topic].source, received)
            return self.poses[sample.topic].read(sample, self._times(reached), self.wheels.travel)
        if sample.topic in self._foreign:
            neighbour = self.neighbour(self._foreign[sample.topic])
            self._hear(neighbour.source, received)
            neighbour.add_foreign(sample, self._times(reached))
        return []

    def read_estimate(self, estimate: SharedEstimate, received: float, reached: float) -> None:
        """Keep a neighbour's estimate."""
        name = estimate.robot
        if name in self.fleet.robots and name != self._robot.name:
            neighbour = self.neighbour(name)
            self._hear(neighbour.source, received)
            neighbour.add(estimate, self._times(reached))
            return
        self._hear(self.own, received)
        if name != self._robot.name:
            raise _stranger(name)
        if estimate.session != self._session:
            message = f"another robot also calls itself {name}; rename one"
            self.own.report(Level.ERROR, Reason.DUPLICATE_NAME, message)

    def read_records(self, message: TeamRecords, received: float, reached: float) -> list[Reported]:
        """Keep another robot's records; gives the sightings that are new."""
        name, robot = message.robot, self.fleet.robots.get(message.robot)
        if robot is None or robot.pose_topic:
            self._hear(self.own, received)
            raise _stranger(name)
        if name == self._robot.name:
            return []
        if name not in self.teammates:
            source = self._new_source(records_topic(name), "teammate")
            self.teammates[name] = Teammate(name, self.fleet, source, self._robot.max_delay)
        self._hear(self.teammates[name].source, received)
        return self.teammates[name].add(message, self._times(reached))

    def drop(self, topic: str, cause: str) -> None:
        """Count a message that could not be read."""
        sources = [*self._sensors(), *(n.source for n in self._neighbours.values())]
        sources += [teammate.source for teammate in self.teammates.values()]
        source = next((s for s in sources if s.name == topic), self.own)
        source.last_heard = self.now
        source.refuse(self.now, Reason.MALFORMED, f"a message on {topic} is unusable: {cause}")

    def neighbour(self, name: str) -> Neighbour:
        """The input from another robot of the fleet, made when it is first needed."""
        if name not in self._neighbours:
            source = self._new_source(neighbour_topic(self.fleet.robots[name]), "neighbour")
            world, delay = self.fleet.world_frame, self._robot.max_delay
            self._neighbours[name] = Neighbour(name, world, source, delay)
        return self._neighbours[name]

    def problems(self, now: float, located: bool) -> dict[Source, list[Problem]]:
        """What is wrong with each source, `own` last."""
        if not self._since <= now:
            self._since = now
        found = {source: source.problems(now, self._since) for source in self._sensors()}
        if located and now - self._since < _OUT_OF_SIGHT:
            found |= {c.source: c.source.problems(now, None) for c in self.cameras.values()}
        for pose in self.poses.values():
            if pose.is_resting(self.wheels.travel):
                found[pose.source] = pose.source.problems(now, None)
        for name, neighbour in self._neighbours.items():
            # A wrong id names a robot for one image, and its silence is then no fault.
            expected = name in self.wanted and now - self._seen.get(name, -math.inf) < 1.0
            expected &= now - self._wanted_at.get(name, now) > SILENT_AFTER
            since = self._since if expected else None
            found[neighbour.source] = neighbour.source.problems(now, since)
        found |= {each.source: each.source.problems(now, None) for each in self.teammates.values()}
        return found | {self.own: self.own.problems(now, None)}

    def forget(self) -> None:
        """Time has jumped back."""
        self.frames.forget()
        self.imu.forget()
        for inputs in (self.cameras, self.poses, self.velocities, self._neighbours, self.teammates):
            for each in inputs.values():
                each.forget()

    def _is_partner(self, name: str) -> bool:
        """Whether it is in our team and knows of us, so that its estimates would add nothing."""
        teammate = self.teammates.get(name)
        last = teammate.last if teammate is not None and teammate.in_team else None
        return last is not None and self._robot.name in last.contacts

    def _sensors(self) -> list[Source]:
        imu = dict.fromkeys((self.imu.source, self.imu.accel_source), self._robot.imu)
        streams = {**imu, self.wheels.source: self._robot.odometry}
        sources = [source for source, settings in streams.items() if settings.enabled]
        sources += [velocity.source for velocity in self.velocities.values()]
        sources += [camera.source for camera in self.cameras.values()]
        return sources + [pose.source for pose in self.poses.values()]

    def _hear(self, source: Source, received: float) -> None:
        if not math.isnan(received):
            self.now = received + self.clocks.offset
        self.speaker = source
        source.received += 1
        source.last_heard = self.now

    def _tick(self, stamp: float, received: float) -> None:
        """The IMU and the wheels set the time base."""
        self.now = stamp if math.isnan(received) else received + self.clocks.offset
        self.speaker.last_heard = self.now
        if not self._since <= self.now:
            self._since = self.now

    def _times(self, reached: float) -> Now:
        return Now(self.now, reached if 0 < self.now - reached < BACKLOG else self.now)
