"""What `diagnose` reads: a survey's drive, and the sensors that a survey leaves out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera, Fleet, PoseSource
from lie_ekf_core.messages import MESSAGE_TYPES
from lie_ekf_core.sources.camera.detections import CORNERS_TYPE
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.images import detect
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.replay.topics import IMAGE_TYPES, info_candidates, needs_detector

__all__ = ["Recording", "recording_of"]

_LONGEST = 3600.0  # s that are used; a recorder whose clock was set may claim decades
_IMAGE_PERIOD = 0.15  # s between the images that are searched


@dataclass
class Recording(Drive):
    """`moving` gives T_base_camera at a stamp, if known, for each camera that is on a joint.

    `solved_here` are the cameras whose poses we solve, from images or corners. `unused_k1`
    is the distortion in the CameraInfo of each that takes its corners for rectified.
    """

    moving: dict[tuple[str, str], Callable[[float], Array | None]] = field(default_factory=dict)
    solved_here: set[str] = field(default_factory=set)
    unused_k1: dict[str, float] = field(default_factory=dict)


def recording_of(fleet: Fleet, bag: Bag, inspection: Inspection) -> Recording:
    """A sensor with no known mount is left out, and it is for the localizer to say so."""
    end = bag.end if inspection.cut_at is None else bag.start + inspection.cut_at
    recording = Recording(bag.name, bag.start, end, focal_px=dict(inspection.focal_px))
    for robot in surveyed_robots(fleet):
        images = {
            camera.topic: detect(bag, fleet, camera, _IMAGE_PERIOD, lambda _: None)[0]
            for camera in robot.cameras
            if needs_detector(camera, bag)
            and bag.topics.get(str(camera.image_topic)) in IMAGE_TYPES
        }
        listed = (*robot.cameras, *robot.pose_sources, *robot.velocity_sources)
        for sensor in (robot.imu, robot.odometry, *listed):
            if sensor is robot.imu:
                stream = inspection.imu_of(robot)
            else:
                stream = images.get(sensor.topic) or inspection.streams.get(sensor.topic)
            if not (sensor.enabled and stream):
                continue
            mount = inspection.mount_of(robot, sensor, stream)
            if mount is None and isinstance(sensor, PoseSource):
                mount = np.eye(4)
            if mount is not None:
                recording.streams[sensor.topic] = stream
                recording.mounts[robot.name, sensor.topic] = mount
        for camera in robot.cameras:
            if stream := recording.streams.get(camera.topic):
                if moving := inspection.moving_mount(robot, camera, stream):
                    recording.moving[robot.name, camera.topic] = moving
                if camera.topic in images or camera.topic in inspection.focal_px:
                    recording.solved_here.add(camera.topic)
                _read_info(recording, bag, camera, stream.frame)
    if arrivals := [stream.received for stream in recording.streams.values()]:
        middle = float(np.median(np.concatenate(arrivals)))
        recording.start = max(recording.start, middle - _LONGEST / 2)
        recording.end = min(recording.end, middle + _LONGEST / 2)
    return recording


def _read_info(recording: Recording, bag: Bag, camera: Camera, frame: str) -> None:
    own = bag.topics.get(str(camera.info_topic)) in MESSAGE_TYPES["camera_info"]
    for topic in [str(camera.info_topic)] if own else info_candidates(camera, bag):
        for _, info, _ in islice(bag.messages([topic]), 1):
            if (own or info.header.frame_id.lstrip("/") == frame) and 0 < info.k[0] < np.inf:
                recording.focal_px.setdefault(camera.topic, float(info.k[0]))
                if (
                    bag.topics.get(camera.topic) == CORNERS_TYPE
                    and camera.rectified
                    and len(info.d)
                ):
                    recording.unused_k1[camera.topic] = float(info.d[0])
