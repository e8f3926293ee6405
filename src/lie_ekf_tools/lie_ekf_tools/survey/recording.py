"""From bags to drives: each robot's samples, with its sensors' mounts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot, Sensor
from lie_ekf_core.measurements import Detections, ImuSample, Measurement, VelocitySample
from lie_ekf_core.messages import MESSAGE_TYPES, input_topics
from lie_ekf_core.results import Level
from lie_ekf_tools.bags import Bag, open_bag
from lie_ekf_tools.inspection.images import detect
from lie_ekf_tools.inspection.inspection import Inspection
from lie_ekf_tools.inspection.streams import Stream
from lie_ekf_tools.replay.topics import needs_detector, topic_findings

Progress = Callable[[str], None]

_READ = ("imu", "accelerometer", "odometry", "camera")
_ONE_MOUNT = 0.02  # m and rad
_IMAGE_PERIOD = 0.07  # s; the fit would use no more images


@dataclass
class Drive:
    """One time's recordings. `streams` and `focal_px` go by topic, `mounts` by robot too."""

    name: str
    start: float
    end: float
    streams: dict[str, Stream] = field(default_factory=dict)
    mounts: dict[tuple[str, str], Array] = field(default_factory=dict)
    focal_px: dict[str, float] = field(default_factory=dict)


def surveyed_robots(fleet: Fleet) -> list[Robot]:
    """Those that run other software publish no readings to survey."""
    return [robot for robot in fleet.robots.values() if robot.pose_topic is None]


def read_drives(
    paths: Sequence[Path], fleet: Fleet, warnings: list[str], progress: Progress
) -> list[Drive]:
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
            part = read_drive(bag, fleet, warnings, progress)
            warnings += bag.warnings
        same = next((drive for drive in drives if _belong_together(drive, part)), None)
        if same is None:
            drives.append(part)
        else:
            same.start, same.end = min(same.start, part.start), max(same.end, part.end)
            same.streams |= part.streams
            same.mounts |= part.mounts
            same.focal_px |= part.focal_px
    lacking = [message for topic, message in lacks[0].items() if all(topic in x for x in lacks)]
    cameras = any(stream.ids for drive in drives for stream in drive.streams.values())
    if lacking and not cameras:
        raise InputError("\n".join([*lacking, f"The bag has:\n{contents}"]))
    warnings += lacking
    # Simulated drives all start together, and then keep the order in which they were given.
    return sorted(drives, key=lambda drive: round(drive.start))


def read_drive(bag: Bag, fleet: Fleet, warnings: list[str], progress: Progress) -> Drive:
    robots = surveyed_robots(fleet)
    kinds = (item for robot in robots for item in input_topics(robot).items())
    inspection = Inspection(bag, {topic: kind for topic, kind in kinds if kind in _READ}, fleet)
    if inspection.cut_at is not None:
        warnings.append(f"only the first {inspection.cut_at:.0f} s of {bag.name} are surveyed.")
    drive = Drive(bag.name, bag.start, bag.end)
    streams = inspection.streams
    for robot in robots:
        for camera in robot.cameras:
            if needs_detector(camera, bag):
                streams[camera.topic], skipped = detect(bag, fleet, camera, _IMAGE_PERIOD, progress)
                warnings += skipped
            if camera.topic in inspection.focal_px:
                drive.focal_px[camera.topic] = inspection.focal_px[camera.topic]
            elif camera.info_topic and (focal_px := _focal_length(bag, camera.info_topic)):
                drive.focal_px[camera.topic] = focal_px
        for topic, sensor in _sensors_of(robot).items():
            if stream := streams.get(topic):
                drive.streams[topic] = stream
                mount = _mount(inspection, robot, sensor, stream, warnings)
                drive.mounts[robot.name, topic] = mount
        warnings += _about_halves(drive, robot)
    return drive


def drive_of(name: str, fleet: Fleet, events: Iterable[tuple[float, str, Measurement]]) -> Drive:
    """From measurements as the simulator gives them, for a fleet whose sensors have mounts."""
    drive = Drive(name, math.inf, -math.inf)
    for received, owner, sample in events:
        robot = fleet.robots[owner]
        if isinstance(sample, Detections):
            sensor: Sensor = next(c for c in robot.cameras if c.topic == sample.topic)
        elif isinstance(sample, ImuSample | VelocitySample):
            sensor = robot.imu if isinstance(sample, ImuSample) else robot.odometry
        else:
            continue
        if sensor.topic not in drive.streams:
            drive.streams[sensor.topic] = Stream(sensor.topic, input_topics(robot)[sensor.topic])
            T_base_sensor = sensor.T_base_sensor
            drive.mounts[owner, sensor.topic] = (
                np.eye(4) if T_base_sensor is None else T_base_sensor
            )
        drive.streams[sensor.topic].add(sample, received)
        drive.start, drive.end = min(drive.start, received), max(drive.end, received)
    return drive


def _sensors_of(robot: Robot) -> dict[str, Sensor]:
    """Those that a survey uses, by topic."""
    sensors = {s.topic: s for s in (robot.imu, robot.odometry, *robot.cameras) if s.enabled}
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
    return overlap and drive.streams.keys().isdisjoint(part.streams)


def _mount(
    inspection: Inspection, robot: Robot, sensor: Sensor, stream: Stream, warnings: list[str]
) -> Array:
    if sensor.T_base_sensor is not None:
        return sensor.T_base_sensor
    frame = stream.frame or (robot.base_frame if sensor is robot.odometry else "")
    frames = inspection.frames(robot.name, robot.base_frame, frame)
    route = frames.route(frame)
    if route is None:
        raise InputError(
            f"{stream.topic}: /tf_static has no transform from '{robot.base_frame}' to "
            f"'{frame[:60]}', nor has /tf; give this sensor a mount in the fleet file. A rough "
            "one will do."
        )
    if joint := frames.joint(route, math.inf):
        raise InputError(
            f"{stream.topic}: /tf moves '{joint[:60]}' during the drive, and a survey needs each "
            "sensor fixed on its robot. Record the drive with that joint at rest, or set "
            "`enabled: false` on this sensor for the survey."
        )
    if route.on_tf:
        warnings.append(
            f"{stream.topic} has its mount from /tf. A `mount` in the new file replaces that; "
            f"remove it if '{route.on_tf[0][:60]}' is a joint that can move."
        )
    return route.T


def _focal_length(bag: Bag, topic: str) -> float | None:
    if bag.topics.get(topic) not in MESSAGE_TYPES["camera_info"]:
        return None
    lengths = (float(info.k[0] + info.k[4]) / 2 for _, info, _ in bag.messages([topic]))
    return next((length for length in lengths if 0 < length < math.inf), None)
