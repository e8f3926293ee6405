"""From bags to drives: each robot's readings and samples, with its sensors' mounts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera, Fleet, Robot, Sensor
from lie_ekf_core.frames import Frames
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.measurements import Measurement, Transforms
from lie_ekf_core.messages import MESSAGE_TYPES, input_topics
from lie_ekf_core.results import Level
from lie_ekf_core.sources import Source
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_tools.bags import Bag, open_bag
from lie_ekf_tools.drive.images import detect
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.drive.samples import Samples, read_samples
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.replay.topics import IMAGE_TYPES, info_candidates, needs_detector, topic_findings

Progress = Callable[[str], None]

_ONE_MOUNT = 0.02  # m and rad


@dataclass
class Drive:
    """One time's recordings. `start` and `end` are by the recorder's clock.

    `streams` and `infos` (a camera's CameraInfo) go by topic; `mounts` and `moving` by robot and
    topic. `moving` gives T_base_sensor at a stamp, for a sensor on a joint. `sources` has all but
    the cameras. `solved_here` are the cameras whose poses we solve, from images or corners.
    `dropped` counts what is not used, by topic and reason. `unfixed` says why a sensor has no
    fixed mount, and `datum` is the fleet file's or else the first fix.
    """

    name: str
    start: float
    end: float
    streams: dict[str, Stream] = field(default_factory=dict)
    mounts: dict[tuple[str, str], Array] = field(default_factory=dict)
    focal_px: dict[str, float] = field(default_factory=dict)
    infos: dict[str, Any] = field(default_factory=dict)
    moving: dict[tuple[str, str], Callable[[float], Array | None]] = field(default_factory=dict)
    solved_here: set[str] = field(default_factory=set)
    sources: list[Samples] = field(default_factory=list)
    dropped: dict[tuple[str, str], int] = field(default_factory=dict)
    unfixed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    datum: Datum | None = None

    @property
    def topics(self) -> set[str]:
        return {*self.streams, *(each.topic for each in self.sources)}

    def keep(self, topic: str, rows: Array, reason: str) -> Array:
        """Count the false `rows` as dropped, and give them all back."""
        self.dropped[topic, reason] = self.dropped.get((topic, reason), 0) + int((~rows).sum())
        return rows

    def absorb(self, other: Drive) -> None:
        """Take in another recording of the same time."""
        self.start, self.end = min(self.start, other.start), max(self.end, other.end)
        self.datum = self.datum or other.datum
        for name, own in vars(self).items():
            if isinstance(own, list):
                own.extend(getattr(other, name))
            elif isinstance(own, dict | set):
                own.update(getattr(other, name))


def surveyed_robots(fleet: Fleet) -> list[Robot]:
    """Those that run other software publish no readings to survey."""
    return [robot for robot in fleet.robots.values() if robot.pose_topic is None]


def read_drives(paths: Sequence[Path], fleet: Fleet, progress: Progress) -> list[Drive]:
    """Bags of one time and of different topics, such as one from each robot, are one drive."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a bag is given twice, and would count twice; give each once.")
    drives: list[Drive] = []
    lacks: list[dict[str, str]] = []
    for path in paths:
        with open_bag(path) as bag:
            progress(f"reading {bag.name}")
            findings = (f for found in topic_findings(fleet, bag).values() for f in found)
            lacks.append({f.source: f.message for f in findings if f.level is Level.ERROR})
            contents = bag.describe()
            part = read_drive(bag, fleet, progress=progress)
            part.warnings += bag.warnings
        fleet = replace(fleet, datum=part.datum)
        if same := next((drive for drive in drives if _belong_together(drive, part)), None):
            same.absorb(part)
        else:
            drives.append(part)
    lacking = [message for topic, message in lacks[0].items() if all(topic in x for x in lacks)]
    if lacking and not any(d.sources or any(s.ids for s in d.streams.values()) for d in drives):
        raise InputError("\n".join([*lacking, f"The bag has:\n{contents}"]))
    drives[0].warnings += lacking
    # Simulated drives all start together, and then keep the order in which they were given.
    return sorted(drives, key=lambda drive: round(drive.start))


def read_drive(
    bag: Bag,
    fleet: Fleet,
    inspection: Inspection | None = None,
    image_period: float = 0.07,
    progress: Progress = lambda _: None,
) -> Drive:
    """Of a camera that recorded no detections, one image in each `image_period` is searched."""
    robots = surveyed_robots(fleet)
    if inspection is None:
        inspection = Inspection(
            bag, {t: k for r in robots for t, k in input_topics(r).items()}, fleet
        )
    drive, streams = (
        Drive(bag.name, bag.start, bag.end, datum=fleet.datum),
        dict(inspection.streams),
    )
    drive.focal_px, drive.solved_here = dict(inspection.focal_px), set(inspection.focal_px)
    if inspection.cut_at is not None:
        drive.end = bag.start + inspection.cut_at
        drive.warnings.append(f"only the first {inspection.cut_at:.0f} s of {bag.name} are used.")
    for robot in robots:
        for camera in robot.cameras:
            if (
                needs_detector(camera, bag)
                and bag.topics.get(str(camera.image_topic)) in IMAGE_TYPES
            ):
                streams[camera.topic], skipped = detect(bag, fleet, camera, image_period, progress)
                drive.warnings += skipped
                drive.solved_here.add(camera.topic)
            if stream := streams.get(camera.topic):
                _read_info(drive, bag, camera, stream.frame)
        for topic, sensor in _sensors_of(robot).items():
            if stream := streams.get(topic):
                _add_stream(drive, inspection, robot, sensor, stream)
        drive.warnings += _about_halves(drive, robot)
        for kind, settings in _others_of(robot):
            if bag.topics.get(settings.topic) in kind.message_types:
                heard = list(_decoded(bag, kind, settings.topic, drive))
                first = heard[0][0] if heard else None
                frame = getattr(first, "child", getattr(first, "frame", "")).lstrip("/")
                frames = inspection.frames(robot.name, robot.base_frame, frame or robot.base_frame)
                _add_source(drive, fleet, robot, kind, settings, frames, heard)
    return drive


def drive_of(name: str, fleet: Fleet, events: Iterable[tuple[float, str, Measurement]]) -> Drive:
    """From measurements as the simulator gives them, for a fleet whose sensors have mounts."""
    drive = Drive(name, math.inf, -math.inf, datum=fleet.datum)
    heard: dict[tuple[str, str], list[tuple[Any, float]]] = defaultdict(list)
    for received, owner, sample in events:
        if not isinstance(sample, Transforms):
            robot = fleet.robots[owner]
            own = robot.imu if hasattr(sample, "gyro") else robot.odometry
            heard[owner, getattr(sample, "topic", "") or own.topic].append((sample, received))
            drive.start, drive.end = min(drive.start, received), max(drive.end, received)
    for robot in surveyed_robots(fleet):
        kinds = input_topics(robot)
        for topic, sensor in _sensors_of(robot).items():
            if kinds.get(topic, "camera") in Stream.KINDS and heard[robot.name, topic]:
                drive.streams[topic] = stream = Stream(topic, kinds.get(topic, "camera"))
                for sample, received in heard[robot.name, topic]:
                    stream.add(sample, received)
                if getattr(sensor, "from_pose", False):
                    drive.streams[topic] = stream.from_poses()[0]
                mount = sensor.T_base_sensor
                drive.mounts[robot.name, topic] = np.eye(4) if mount is None else mount
        for kind, settings in _others_of(robot):
            its = [
                x for x in heard[robot.name, settings.topic] if isinstance(x[0], kind._measurement)
            ]
            frames = Frames(robot.base_frame, fleet.world_frame)
            _add_source(drive, fleet, robot, kind, settings, frames, its)
    return drive


def _others_of(robot: Robot) -> list[tuple[type[Source], Sensor]]:
    """A camera's samples are too many for its own `read`, so they stay a `Stream`."""
    return [(k, s) for k, s in sources_of(robot) if s.enabled and not isinstance(s, Camera)]


def _decoded(bag: Bag, kind: type[Source], topic: str, drive: Drive) -> Iterator[tuple[Any, float]]:
    for _, message, received in bag.messages([topic]):
        if received <= drive.end:
            yield kind._decode(topic, message), received


def _add_source(
    drive: Drive,
    fleet: Fleet,
    robot: Robot,
    kind: type[Source],
    settings: Sensor,
    frames: Frames,
    heard: list[tuple[Any, float]],
) -> None:
    frames.datum = drive.datum
    found, dropped = read_samples(fleet, robot.name, kind, settings, frames, heard)
    drive.datum = frames.datum
    drive.dropped |= {(found.name, reason): count for reason, count in dropped.items()}
    drive.sources += [found] * bool(found.samples)


def _sensors_of(robot: Robot) -> dict[str, Sensor]:
    """By topic."""
    listed = (*(settings for _, settings in sources_of(robot)), robot.imu, robot.odometry)
    sensors = {sensor.topic: sensor for sensor in listed if sensor.enabled}
    if robot.imu.enabled and robot.imu.accel_topic:
        sensors[robot.imu.accel_topic] = robot.imu
    return sensors


def _about_halves(drive: Drive, robot: Robot) -> list[str]:
    """The fleet file has one `mount` for the gyro and the accelerometer."""
    topics = robot.imu.topic, robot.imu.accel_topic or robot.imu.topic
    T_base_gyro, T_base_accel = (drive.mounts.get((robot.name, topic)) for topic in topics)
    if T_base_gyro is None or T_base_accel is None:
        return []
    if np.allclose(T_base_gyro, T_base_accel, atol=_ONE_MOUNT):
        return []
    return [
        f"TF mounts {topics[1]} otherwise than {topics[0]}. If the new file gives this IMU a "
        "`mount`, remove that: it is the gyro's, and would be taken for both."
    ]


def _belong_together(drive: Drive, part: Drive) -> bool:
    overlap = drive.start < part.end and part.start < drive.end
    return overlap and drive.topics.isdisjoint(part.topics)


def _add_stream(
    drive: Drive, inspection: Inspection, robot: Robot, sensor: Sensor, stream: Stream
) -> None:
    """Unless its mount is unknown."""
    key, mount = (robot.name, stream.topic), inspection.mount_of(robot, sensor, stream)
    if mount is None and stream.kind == "pose":  # Motion capture names a robot as it likes.
        mount = np.eye(4)
    if mount is None:
        drive.unfixed.append(
            f"{stream.topic}: /tf_static has no transform from '{robot.base_frame}' to "
            f"'{stream.frame[:60]}', nor has /tf; give this sensor a mount in the fleet file. A "
            "rough one will do."
        )
        return
    if getattr(sensor, "from_pose", False):
        stream = stream.from_poses()[0]
    drive.streams[stream.topic], drive.mounts[key] = stream, mount
    if sensor.T_base_sensor is not None or stream.kind == "pose" or not stream.frame:
        return
    frames = inspection.frames(robot.name, robot.base_frame, stream.frame)
    route = frames.route(stream.frame)
    if route is not None and (moving := inspection.moving_mount(robot, sensor, stream)):
        drive.moving[key] = moving
        drive.unfixed.append(
            f"{stream.topic}: /tf moves '{str(frames.joint(route, math.inf))[:60]}' during the "
            "drive, and a survey needs each sensor fixed on its robot. Record the drive with that "
            "joint at rest, or set `enabled: false` on this sensor for the survey."
        )
    elif route is not None and route.on_tf:
        drive.warnings.append(
            f"{stream.topic} has its mount from /tf. A `mount` in the new file replaces that; "
            f"remove it if '{route.on_tf[0][:60]}' is a joint that can move."
        )


def _read_info(drive: Drive, bag: Bag, camera: Camera, frame: str) -> None:
    own = bag.topics.get(str(camera.info_topic)) in MESSAGE_TYPES["camera_info"]
    for topic in [str(camera.info_topic)] if own else info_candidates(camera, bag):
        infos = (
            info for _, info, _ in bag.messages([topic]) if 0 < info.k[0] + info.k[4] < math.inf
        )
        if (info := next(infos, None)) and (own or info.header.frame_id.lstrip("/") == frame):
            drive.infos[camera.topic] = info
            drive.focal_px.setdefault(camera.topic, float(info.k[0] + info.k[4]) / 2)
