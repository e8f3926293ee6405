"""The `cameras` of a starting fleet file: detections on a topic or on /tf, or else images."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from lie_ekf_core.fleet import Camera
from lie_ekf_core.groups.poses import to_xyz_rpy
from lie_ekf_core.measurements import RawPose
from lie_ekf_core.messages import MESSAGE_TYPES
from lie_ekf_core.messages.reading import to_transforms
from lie_ekf_core.settings.tags import named_in
from lie_ekf_core.sources.camera.detections import CORNERS_TYPE
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive.inspection import Inspection, topics_of
from lie_ekf_tools.inspection.discovery import FoundRobot, info_topic
from lie_ekf_tools.replay.topics import tf_topics

__all__ = ["Tags", "camera_lines", "fixed_camera_lines", "quoted", "tags_on_tf"]

Tags = Counter[tuple[str, int]]
"""How often each family and id was seen."""

_MAY_NAME_A_MARKER = re.compile(rb"tag|marker|aruco|fiducial|[0-9]h[0-9]+:")
_NO_CAMERA = re.compile(r"(^|/)(map|world|odom)$")
_TOLD = "  # detector_marker_size: 0.1  # TODO: the one size that its detector was told"


def tags_on_tf(bag: Bag, robots: Iterable[str]) -> dict[str, Tags]:
    """The markers under each frame. One that never moves there is mounted, and not detected."""
    tags: dict[str, Tags] = defaultdict(Counter)
    first: dict[tuple[str, str], RawPose] = {}
    moving = set()
    for _, message, _ in bag.messages(
        tf_topics(bag, robots), wanted=lambda _, data: bool(_MAY_NAME_A_MARKER.search(data))
    ):
        for _, parent, child, pose in to_transforms(message).transforms:
            if (tag := named_in(child.lstrip("/"))) and not _NO_CAMERA.search(parent):
                tags[parent.lstrip("/")][tag] += 1
                if first.setdefault((parent, child), pose) != pose:
                    moving.add(parent.lstrip("/"))
    return {frame: seen for frame, seen in tags.items() if frame in moving}


def camera_lines(
    robot: FoundRobot,
    tf_frames: list[str],
    bag: Bag,
    inspection: Inspection,
    mounted: Callable[[str], bool],
) -> Iterator[str]:
    """`tf_frames` are those under which this robot's detections are on /tf alone."""
    for topic in robot.topics["camera"]:
        frame = inspection.streams[topic].frame
        yield f"- topic: {quoted(topic)}"
        if bag.topics[topic] == CORNERS_TYPE:
            yield from _calibration(bag, topic, frame)
        else:
            yield from [_TOLD] * (not bag.topics[topic].startswith("lie_ekf_msgs/"))
            yield from _lens(info_topic(bag, topic))
        yield from _mount(frame, mounted)
    for frame in tf_frames:
        yield f"- tf_frame: {quoted(frame)}  # its detector publishes markers under this, on /tf"
        yield _TOLD
        yield from _lens(next(iter(_infos_of(bag, frame)), None))
        yield from _mount(frame, mounted)
    if robot.topics["camera"] or tf_frames:
        return
    images = [t for t in robot.topics["image"] if f"{t}/compressed" not in robot.topics["image"]]
    for number, topic in enumerate(images, 1):
        first = _first(bag, topic)
        yield f"- topic: markers{number}  # what our detector finds in these images"
        yield f"  image_topic: {quoted(topic)}"
        yield f"  dictionary: {Camera.dictionary}  # TODO: the one that you printed"
        yield from _lens(info_topic(bag, topic))
        yield from _mount(first.header.frame_id if first else "", mounted)


def fixed_camera_lines(robots: list[FoundRobot], bag: Bag, inspection: Inspection) -> Iterator[str]:
    """An entry of `robots` for each camera that TF has in the world, or on a base of its own.

    Those are taken from the robots' topics.
    """
    for topic in topics_of(bag, MESSAGE_TYPES["camera"]):
        frame, space = inspection.streams[topic].frame, topic.split("/")[1]
        T_map_camera, root = inspection.place(frame), inspection.root(space, frame)
        on_a_stand = root.startswith(f"{space}/base_") and all(r.name != space for r in robots)
        if not on_a_stand and (T_map_camera is None or root == frame):
            continue
        for robot in robots:
            robot.topics["camera"] = [each for each in robot.topics["camera"] if each != topic]
        name = space if on_a_stand else re.sub(r"[\W_]+", "_", f"fixed_{frame}").strip("_")
        xyz, rpy = to_xyz_rpy(np.eye(4) if T_map_camera is None else T_map_camera)
        yield f"  {name}:  # a camera that is fixed; give each marker that it sees its `robot`"
        yield f"    base_frame: {quoted(root if on_a_stand else frame)}"
        yield from (f"    {kind}: {{enabled: false}}" for kind in ("imu", "odometry"))
        pose = f"{{xyz: {np.round(xyz, 4).tolist()}, rpy: {(np.round(rpy, 5) + 0.0).tolist()}}}"
        yield f"    initial_pose: {pose}" + "  # TODO: where it stands" * on_a_stand
        yield "    cameras:"
        alone = FoundRobot(name, {"camera": [topic]})
        yield from (f"    {x}" for x in camera_lines(alone, [], bag, inspection, lambda _: True))


def _first(bag: Bag, topic: str) -> Any:
    return next((message for _, message, _ in bag.messages([topic])), None)


def _infos_of(bag: Bag, frame: str) -> list[str]:
    """The topics of CameraInfo with this frame. Depth may have the colour image's."""
    found = []
    for topic in topics_of(bag, MESSAGE_TYPES["camera_info"]):
        first = _first(bag, topic)
        if first is not None and first.header.frame_id.lstrip("/") == frame:
            found.append(topic)
    return sorted(found, key=lambda topic: "depth" in topic)


def _calibration(bag: Bag, topic: str, frame: str) -> Iterator[str]:
    infos = _infos_of(bag, frame)
    beside = info_topic(bag, topic)
    info = beside if beside in infos or not infos else infos[0]
    first = _first(bag, info) if info else None
    if info is None or first is None:
        yield "  # TODO: corners need their camera's CameraInfo, and the bag has none."
        return
    yield f"  info_topic: {quoted(info)}"
    if any(first.d):
        yield "  # rectified: false  # TODO: if apriltag_ros reads image_raw"


def _lens(info: str | None) -> Iterator[str]:
    if info:
        yield f"  info_topic: {quoted(info)}"
    else:
        yield f"  focal_px: {Camera.focal_px:g}  # TODO: a LIMO's; or give an info_topic"


def _mount(frame: str, mounted: Callable[[str], bool]) -> Iterator[str]:
    if frame and not mounted(frame):
        yield f"  # TODO: TF has no path to {quoted(frame)}. This looks straight ahead."
        yield "  mount: {xyz: [0, 0, 0], rpy: [-1.5708, 0, -1.5708]}"


def quoted(name: str) -> str:
    """A name from the bag, quoted unless it is plain."""
    return name if re.fullmatch(r"[A-Za-z/_][\w/.-]*", name, re.ASCII) else json.dumps(name)
