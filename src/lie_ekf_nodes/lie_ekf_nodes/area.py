"""Where the robots go, when the fleet file doesn't tell: read from a bag, or asked of them."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Datum, Fleet
from lie_ekf_core.ros_fields import to_pose
from lie_ekf_core.sources.gnss import has_fix
from lie_ekf_nodes import qos
from lie_ekf_nodes.discovery import discovery_environment
from lie_ekf_nodes.tracks import pose_topic
from lie_ekf_nodes.view import FARTHEST, OUTDOORS, landmarks

__all__ = ["heard_area", "place_topics", "recorded_area"]

PATIENCE = 4.0  # s by which RViz may be delayed
_STRAY = 1.0  # per cent of a recording's places, at each end, that may be false


def place_topics(fleet: Fleet) -> set[str]:
    """The topics that tell where a robot is, with no landmark of the fleet file."""
    robots = fleet.robots.values()
    sources = [s for robot in robots for s in (*robot.gnss_sources, *robot.pose_sources)]
    return {s.topic for s in sources if s.enabled} | {r.pose_topic for r in robots if r.pose_topic}


def recorded_area(fleet: Fleet, messages: Iterable[tuple[str, Any, float]]) -> str:
    """The box around a bag's messages on `place_topics`, as far as they are read in time."""
    places, datum, deadline = [], fleet.datum, time.monotonic() + PATIENCE
    for topic, message, _ in messages:
        if hasattr(message, "latitude"):
            latitude, longitude = message.latitude, message.longitude
            if has_fix(message) and abs(latitude) <= 90 and abs(longitude) <= 360:
                datum = datum or Datum(latitude=latitude, longitude=longitude)
                altitude = message.altitude if math.isfinite(message.altitude) else math.nan
                places.append(datum.to_map(latitude, longitude, altitude))
        elif hasattr(message, "header") and any(hasattr(message, f) for f in ("pose", "point")):
            places += _in_world(fleet, topic, message)
        if time.monotonic() > deadline:
            break
    if not places:
        return ""
    return _written(np.percentile(places, (_STRAY, 100 - _STRAY), axis=0))


def heard_area(fleet: Fleet, patience: float = PATIENCE) -> str:
    """The box around the running robots; nothing, at once, if landmarks bound their way."""
    if len(landmarks(fleet)) and not place_topics(fleet):
        return ""
    heard: dict[str, list[Array]] = {}
    os.environ.update(discovery_environment())
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = rclpy.create_node("lie_ekf_first_view", context=context)
        topics = {pose_topic(robot) for robot in fleet.robots.values()}
        for topic in topics:

            def note(message: PoseWithCovarianceStamped, topic: str = topic) -> None:
                heard[topic] = _in_world(fleet, topic, message)

            node.create_subscription(PoseWithCovarianceStamped, topic, note, qos.SHARED)
        executor, deadline = SingleThreadedExecutor(context=context), time.monotonic() + patience
        executor.add_node(node)
        while len(heard) < len(topics) and time.monotonic() < deadline:
            executor.spin_once(timeout_sec=0.1)
        executor.shutdown()
        node.destroy_node()
    finally:
        context.try_shutdown()
    if not (places := [place for each in heard.values() for place in each]):
        return ""
    outdoors = any(s.enabled for robot in fleet.robots.values() for s in robot.gnss_sources)
    room = np.array([OUTDOORS, OUTDOORS, 0.0]) * outdoors
    return _written(np.array([np.min(places, axis=0) - room, np.max(places, axis=0) + room]))


def _in_world(fleet: Fleet, topic: str, message: Any) -> list[Array]:
    """The message's place, or nothing if it has none in the world frame."""
    sample = to_pose(topic, message)
    place = np.array(sample.pose[:3])
    usable = sample.frame.lstrip("/") == fleet.world_frame and (np.abs(place) < FARTHEST).all()
    return [place] if usable else []


def _written(places: Array) -> str:
    return ";".join(",".join(f"{value:.2f}" for value in place) for place in places)
