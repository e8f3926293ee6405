"""Whether a bag holds what a fleet file asks of it."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Iterator

from lie_ekf_core.fleet import Camera, Fleet, Robot
from lie_ekf_core.messages import MESSAGE_TYPES, input_topics
from lie_ekf_core.messages.reading import FOREIGN_TYPES
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.camera.detections import CORNERS_TYPE
from lie_ekf_core.sources.gnss import FIX_TYPE
from lie_ekf_core.sources.ranges import RANGE_TYPE
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.words import listing

__all__ = [
    "IMAGE_TYPES",
    "info_candidates",
    "needs_detector",
    "radio_topics",
    "tf_topics",
    "topic_findings",
    "unread_hints",
]

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_TF_FRAME = (
    " If this detector also publishes its markers on /tf, replace the camera's `topic` with "
    "`tf_frame`: the optical frame that they hang under."
)
_RADIO = re.compile(r"uwb|anchor|dwm|toa|twr", re.IGNORECASE)
_ECHO_SOUNDER = re.compile(r"sonar|ultras|infrared|cliff|(\b|_)(ir|tof)(\b|_|\d)", re.IGNORECASE)


def needs_detector(camera: Camera, bag: Bag) -> bool:
    """Recorded detections are what the robot had, so images are used only in their absence."""
    return camera.enabled and camera.image_topic is not None and not bag.counts[camera.topic]


def info_candidates(camera: Camera, bag: Bag) -> list[str]:
    """The topics among which a camera that gives corners, and has no info_topic, finds its own."""
    if camera.info_topic or not camera.enabled or bag.topics.get(camera.topic) != CORNERS_TYPE:
        return []
    types = MESSAGE_TYPES["camera_info"]
    return [topic for topic, name in bag.topics.items() if name in types and bag.counts[topic]]


def tf_topics(bag: Bag, robots: Iterable[str]) -> list[str]:
    """Those of /tf and each robot's own /<robot>/tf that the bag has."""
    topics = ("/tf", *(f"/{robot}/tf" for robot in robots))
    return [t for t in topics if bag.topics.get(t) in MESSAGE_TYPES["tf"] and bag.counts[t]]


def radio_topics(bag: Bag) -> list[str]:
    """Those of sensor_msgs/Range that are no sonar's or infrared sensor's, by how they begin."""
    found = []
    for topic in sorted(t for t, name in bag.topics.items() if name == RANGE_TYPE):
        first = next((message for _, message, _ in bag.messages([topic])), None)
        if first is not None and not _ECHO_SOUNDER.search(f"{topic} {first.header.frame_id}"):
            is_wide = not 0 < first.field_of_view < 3
            found += [topic] * bool(is_wide or _RADIO.search(f"{topic} {first.header.frame_id}"))
    return found


def unread_hints(fleet: Fleet, bag: Bag) -> Iterator[str]:
    """That the bag has fixes or ranges, where the fleet file lists none at all."""
    fixes = [t for t, name in bag.topics.items() if name == FIX_TYPE and "/lie_ekf/" not in t]
    for key, topics in (("gnss_sources", fixes), ("range_sources", radio_topics(bag))):
        topics = [topic for topic in topics if bag.counts[topic]]
        if topics and not any(getattr(robot, key) for robot in fleet.robots.values()):
            yield f"Nothing reads {listing(topics)}. To fuse it, list it under a robot's `{key}`."


def topic_findings(fleet: Fleet, bag: Bag) -> dict[str, list[Finding]]:
    """Each robot's missing, empty and mistyped topics. An error means that it can't be replayed."""
    read = {topic for robot in fleet.robots.values() for topic in input_topics(robot)}
    unread = {topic: name for topic, name in bag.topics.items() if topic not in read}
    return {name: list(_examine(robot, bag, unread)) for name, robot in fleet.robots.items()}


def _examine(robot: Robot, bag: Bag, unread: dict[str, str]) -> Iterator[Finding]:
    def candidates(types: Collection[str]) -> list[str]:
        return [topic for topic, name in unread.items() if name in types and bag.counts[topic]]

    def require(topic: str, key: str, types: Collection[str]) -> Iterator[Finding]:
        if topic in bag.topics and bag.topics[topic] not in types:
            message = f"{topic} is a {bag.topics[topic]}; `{key}` takes {' or '.join(types)}."
            if key == "cameras":
                message += _TF_FRAME
            yield Finding(Level.ERROR, topic, message.replace("/msg/", "/"))
        elif not bag.counts[topic]:
            near = difflib.get_close_matches(topic, candidates(types), 1, cutoff=0)
            remedy = f"Did you mean {near[0]}?" if near else "Record it, or correct the fleet file."
            lack = "no messages on" if topic in bag.topics else "no topic"
            message = f"The bag has {lack} {topic} (robots.{robot.name}.{key}). {remedy}"
            yield Finding(Level.ERROR, topic, message, Reason.SILENT)

    if robot.pose_topic is not None:
        yield from require(robot.pose_topic, "pose_topic", FOREIGN_TYPES)
        return
    for kind, sensor in (("imu", robot.imu), ("odometry", robot.odometry)):
        if sensor.enabled:
            yield from require(sensor.topic, f"{kind}.topic", MESSAGE_TYPES[kind])
    if robot.imu.enabled and robot.imu.accel_topic:
        yield from require(robot.imu.accel_topic, "imu.accel_topic", MESSAGE_TYPES["accelerometer"])
    sources = [(kind, sensor) for kind, sensor in sources_of(robot) if sensor.enabled]
    for source, settings in sources:
        unseeing = (
            source.intermittent and settings.topic in bag.topics and not bag.counts[settings.topic]
        )
        if not (unseeing or isinstance(settings, Camera)):
            yield from require(settings.topic, source.key, source.message_types)

    # A detector that sees nothing says nothing, and some recorders then leave its topic out. That
    # is taken for a mistake only if the bag has detections that nobody reads, or if the robot has
    # nothing else to start from.
    cameras = [camera for camera in robot.cameras if camera.enabled]
    can_start = robot.T_map_initial is not None or any(
        source.absolute and bag.counts[sensor.topic] for source, sensor in sources
    )
    can_start |= any(camera.tf_frame for camera in cameras)
    forgiven = can_start and not candidates(MESSAGE_TYPES["camera"])
    for camera in cameras:
        info = ("sensor_msgs/msg/CameraInfo",)
        if camera.tf_frame:
            if not tf_topics(bag, [robot.name]):
                yield from require("/tf", "cameras.tf_frame", MESSAGE_TYPES["tf"])
            continue
        if bag.topics.get(camera.topic) == CORNERS_TYPE and bag.counts[camera.topic]:
            if camera.info_topic:
                yield from require(camera.info_topic, "cameras.info_topic", info)
            elif not info_candidates(camera, bag):
                message = (
                    f"{camera.topic} has corners in pixels, which need the camera's calibration, "
                    "but the bag has no CameraInfo. Record the camera's camera_info too."
                )
                yield Finding(Level.ERROR, camera.topic, message, Reason.NO_CALIBRATION)
            continue
        if camera.image_topic is not None and needs_detector(camera, bag):
            yield from require(camera.image_topic, "cameras.image_topic", IMAGE_TYPES)
            if camera.info_topic:
                yield from require(camera.info_topic, "cameras.info_topic", info)
            continue
        if not bag.counts[camera.topic] and (camera.topic in bag.topics or forgiven):
            message = f"{camera.topic} is silent throughout: its detector was off or saw no marker."
            yield Finding(Level.WARN, camera.topic, message, Reason.SILENT)
        else:
            yield from require(camera.topic, "cameras", MESSAGE_TYPES["camera"])
        if camera.info_topic and bag.counts[camera.info_topic]:
            yield from require(camera.info_topic, "cameras.info_topic", info)
        elif camera.info_topic:
            message = f"The bag has no {camera.info_topic}, so focal_px is {camera.focal_px:g}."
            yield Finding(Level.WARN, camera.info_topic, message, Reason.SILENT)
