"""A bag's detections and mounts outside a localizer, by the localizer's own code."""

from __future__ import annotations

from collections.abc import Iterator

from lie_ekf_core.fleet import Camera, Fleet
from lie_ekf_core.frames import Frames
from lie_ekf_core.measurements import Detections
from lie_ekf_core.messages import MESSAGE_TYPES, to_measurement
from lie_ekf_core.messages.reading import mentions, to_transforms
from lie_ekf_core.sources.camera.detections import CORNERS_TYPE, MarkerReader
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.replay.topics import info_candidates, tf_topics

__all__ = ["needs_reading", "read_detections", "read_moving"]


def needs_reading(fleet: Fleet, camera: Camera, bag: Bag) -> bool:
    """Whether its messages are not yet what `read_detections` gives."""
    type_name = bag.topics.get(camera.topic)
    renamed = bool(fleet.tags) and type_name in MESSAGE_TYPES["camera"]
    return camera.enabled and (renamed or bool(camera.tf_frame) or type_name == CORNERS_TYPE)


def read_detections(bag: Bag, reader: MarkerReader) -> Iterator[tuple[Detections, float]]:
    """Each image as `MarkerReader.plain` gives it, whatever the detector, and when it arrived."""
    robot, camera = reader.robot, reader.camera
    if camera.tf_frame:
        parent, topics = [camera.tf_frame], tf_topics(bag, [robot])
        for _, message, received in bag.messages(topics, wanted=lambda _, x: mentions(x, parent)):
            for detections in reader.on_tf(to_transforms(message)):
                yield reader.plain(detections), received
        return
    infos = info_candidates(camera, bag)
    if camera.info_topic and bag.topics.get(camera.info_topic) in MESSAGE_TYPES["camera_info"]:
        infos = [camera.info_topic]
    for topic, message, received in bag.messages([camera.topic, *infos]):
        if topic in infos:
            reader.calibration.offer(topic, message)
        elif isinstance(image := to_measurement("camera", topic, message), Detections):
            yield reader.plain(image), received


def read_moving(bag: Bag, robot: str, frames: Frames) -> None:
    """Give `frames` all that /tf says of those that it watches."""
    topics = tf_topics(bag, [robot])
    for _, message, _ in bag.messages(topics, wanted=lambda _, x: mentions(x, frames.watched)):
        frames.take(to_transforms(message))
