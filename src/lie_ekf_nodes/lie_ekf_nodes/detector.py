"""The `detector` executable: markers from the images of each camera that has an `image_topic`."""

from __future__ import annotations

import math
import os
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import Point, Pose, Quaternion
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from std_msgs.msg import Empty

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera, Fleet, Robot
from lie_ekf_core.results import Level
from lie_ekf_core.vision import MarkerDetector
from lie_ekf_msgs.msg import Markers
from lie_ekf_nodes import qos
from lie_ekf_nodes.graph import decode, subscribe
from lie_ekf_nodes.newest import Newest
from lie_ekf_nodes.reloading import RobotNode, reloaded_topic
from lie_ekf_nodes.runtime import parameter, run, steady_timer

__all__ = ["main"]

LATEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For CameraInfo, which comes again with each image."""

PATIENCE = 5.0
"""Seconds of silence before a warning, and between two of the same warning."""

OVERLOAD = 0.1
"""The share of its images that a camera must shed, within `PATIENCE`, for a warning."""

_REPORT_PERIOD = 1.0
_LASTS = 2 * _REPORT_PERIOD  # So long a problem stays in the diagnostics.
_NICEST = 19


class DetectorNode(RobotNode):
    """Publishes lie_ekf_msgs/Markers on each camera's `topic`."""

    def __init__(self) -> None:
        super().__init__("detector")
        max_rate = parameter(self, "max_rate", "images a second to search, for each camera", 15.0)
        if not max_rate > 0:
            raise InputError(f"parameter 'max_rate' must be above 0, not {max_rate}")
        nice = parameter(self, "nice", "how far to lower the search's priority", 10)
        if not 0 <= nice <= _NICEST:
            raise InputError(f"parameter 'nice' must be from 0 to {_NICEST}, not {nice}")
        # OpenCV's threads double the CPU for an image, and take every core from the localizer.
        cv2.setNumThreads(1)
        self._period, self._stale = 1 / max_rate, False
        subscribe(self, Empty, reloaded_topic(self.robot_name), self._on_reloaded, qos.LATCHED)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", qos.OUTPUT)
        steady_timer(self, _REPORT_PERIOD, self._report)
        self.start()
        # On Linux that is this thread alone: DDS's go on receiving, so the camera resends nothing.
        os.nice(nice)

    def check(self, fleet: Fleet, robot: Robot) -> None:
        if not _searched(robot):
            raise InputError(
                f"no camera of {robot.name} has an image_topic; give one in the fleet file"
            )

    def wire(self, fleet: Fleet, robot: Robot) -> None:
        self._cameras = [CameraWorker(self, fleet, each, self._period) for each in _searched(robot)]

    def _on_reloaded(self, _: Empty) -> None:
        self._stale = True  # Not now: images for the old workers may be in hand.

    def _report(self) -> None:
        report = DiagnosticArray(status=[camera.check(self.robot_name) for camera in self._cameras])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
        if self._stale:
            self._stale = False
            self.reload()


def _searched(robot: Robot) -> list[Camera]:
    return [camera for camera in robot.cameras if camera.enabled and camera.image_topic]


class CameraWorker:
    """One camera's subscriptions and publisher."""

    def __init__(self, node: Node, fleet: Fleet, camera: Camera, period: float) -> None:
        self._logger = node.get_logger()
        self._detector = MarkerDetector(fleet, camera)
        self._topic = str(camera.image_topic)
        self._started = time.monotonic()
        self._searched = 0
        # At each of the last reports: the time, and the images searched and shed until then.
        self._counts = deque([(self._started, 0, 0)], maxlen=round(PATIENCE / _REPORT_PERIOD))
        self._warned: dict[str, float] = {}
        self._problems: dict[str, tuple[float, str]] = {}
        self._publisher = node.create_publisher(Markers, camera.topic, qos.OUTPUT)

        self._kind = CompressedImage if self._topic.endswith("/compressed") else Image
        on_image = partial(self._guarded, self._topic, self._on_image)
        self._images = Newest(node, self._kind, self._topic, period, on_image)
        if camera.info_topic:
            on_info = partial(self._guarded, camera.info_topic, self._detector.set_camera_info)
            subscribe(node, CameraInfo, camera.info_topic, on_info, LATEST)
        else:
            self._logger.warning(
                f"{self._topic}: with no info_topic, the lens is taken as free of distortion, "
                f"centred, and of {camera.focal_px:g} px"
            )
        self._logger.info(f"{self._topic}: {camera.dictionary} markers go to {camera.topic}")

    def _on_image(self, data: bytes) -> None:
        if not self._detector.ready and time.monotonic() - self._started < PATIENCE:
            return
        if (image := decode(data, self._kind)) is None:
            raise InputError("an image is damaged; check the camera's driver")
        found = self._detector.detect(image)
        self._searched += 1
        poses = [
            Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))
            for x, y, z, qx, qy, qz, qw in found.poses
        ]
        # An empty message too: it tells a camera that sees nothing from one that is dead.
        self._publisher.publish(Markers(header=image.header, marker_ids=found.ids, poses=poses))

    def check(self, robot: str) -> DiagnosticStatus:
        """Warn of silence and of overload, and give the camera's diagnostics."""
        now, images = time.monotonic(), self._images
        then, searched, shed = self._counts[0]
        self._counts.append((now, self._searched, images.shed))
        searched, shed = self._searched - searched, images.shed - shed
        if now - images.heard > PATIENCE:
            self._warn(
                self._topic,
                f"no sensor_msgs/{self._kind.__name__} is coming; start the camera, or correct "
                "image_topic (the name of a topic of compressed images must end in /compressed)",
            )
        elif searched and shed > OVERLOAD * (searched + shed):
            self._warn(
                self._topic,
                f"short of CPU: shed {shed} of {searched + shed} images in {now - then:.0f} s, to "
                "search the newest; lower max_rate or the camera's resolution",
            )
        problems = [text for seen, text in self._problems.values() if now - seen < _LASTS]
        values = {
            "received": images.received,
            "searched": self._searched,
            "shed": images.shed,
            "reliability": "reliable" if images.reliable else "best effort",
        }
        return DiagnosticStatus(
            level=bytes([Level.WARN if problems else Level.OK]),
            name=f"{robot}/lie_ekf: detector {self._topic}",
            message="; ".join(problems) or f"{searched / (now - then):.1f} images a second",
            hardware_id=robot,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )

    def _guarded(self, topic: str, callback: Callable[[Any], None], message: Any) -> None:
        try:
            callback(message)
        except InputError as error:
            self._warn(topic, str(error))

    def _warn(self, topic: str, text: str) -> None:
        now = time.monotonic()
        self._problems[topic] = now, text
        # rclpy throttles by line of code, so one camera's warning would hide another's.
        if now - self._warned.get(topic, -math.inf) >= PATIENCE:
            self._warned[topic] = now
            self._logger.warning(f"{topic}: {text}")


def main() -> int:
    """Run the detector."""
    return run(DetectorNode)
