"""What `check` sees in a valid fleet file, alone and beside the markers of a bag."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from lie_ekf_core.fleet import Camera, Fleet, Robot
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.settings.robot import carriers
from lie_ekf_core.sources.registry import sources_of
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.replay.words import listing

__all__ = ["site_findings", "unknown_markers", "unseen_markers"]


def _sees_more_than_markers(robot: Robot) -> bool:
    return any(kind.absolute and not isinstance(each, Camera) for kind, each in sources_of(robot))


def site_findings(fleet: Fleet) -> Iterator[Finding]:
    """Settings that are each valid, and don't make sense together."""
    robots = [robot for robot in fleet.robots.values() if robot.pose_topic is None]
    anchored = any(marker.robot is None for marker in fleet.markers.values()) or any(
        robot.pose_topic or robot.T_map_initial is not None or _sees_more_than_markers(robot)
        for robot in fleet.robots.values()
    )
    if fleet.unplaced_markers:
        level = Level.WARN if anchored else Level.ERROR
        message = f"no place yet for {listing(fleet.unplaced_markers)}; run `lie-ekf survey`."
        yield Finding(level, "markers", message)
    elif not anchored and all(robot.cameras for robot in robots):
        message = (
            "none is fixed in the world, and no robot has an initial_pose or a pose source, so "
            "no robot can find its place; add one."
        )
        yield Finding(Level.ERROR, "markers", message)
    if fleet.unplaced_anchors:
        unplaced = listing(fleet.unplaced_anchors)
        message = f"no place yet for {unplaced}; give each its xyz, or run `lie-ekf survey`."
        yield Finding(Level.WARN, "anchors", message)
    for robot in robots:
        if not (robot.cameras or _sees_more_than_markers(robot) or robot.name in carriers(fleet)):
            origin = "the origin" if robot.T_map_initial is None else "its initial_pose"
            message = f"it has no camera and no pose source, so it dead-reckons from {origin}."
            yield Finding(Level.OK, f"robots.{robot.name}", message)

    users = defaultdict(list)
    for robot in robots:
        sensors = (robot.imu, robot.odometry, *(each for _, each in sources_of(robot)))
        for topic in dict.fromkeys(sensor.topic for sensor in sensors if sensor.enabled):
            users["read", topic, "remap each robot's driver"].append(robot.name)
        users["have the base_frame", robot.base_frame, "prefix each robot's"].append(robot.name)
    for (verb, what, remedy), names in users.items():
        if len(names) > 1:
            yield Finding(Level.WARN, "robots", f"{listing(names)} all {verb} {what}; {remedy}.")

    places = defaultdict(list)
    for number, marker in fleet.markers.items():
        places[marker.robot, tuple(np.round(marker.T_parent_marker[:3, 3], 3))].append(number)
    for numbers in places.values():
        if len(numbers) > 1:
            yield Finding(Level.WARN, "markers", f"{listing(numbers)} have one xyz; measure each.")


def unknown_markers(fleet: Fleet, robot: Robot, inspection: Inspection) -> Iterator[Finding]:
    """All the ids that a camera saw and the fleet file lacks; a localizer names only the last."""
    for camera in robot.cameras:
        stream = inspection.streams.get(camera.topic)
        seen = stream.ids.most_common() if stream and camera.enabled else []
        known = fleet.markers.keys() | fleet.unplaced_markers.keys()
        unknown = [f"{n} ({count:,} times)" for n, count in seen if n not in known]
        if unknown:
            message = (
                f"ids not in the fleet file: {listing(unknown)}. Add the real ones to `markers`."
            )
            yield Finding(Level.WARN, camera.topic, message, Reason.UNKNOWN_MARKER)


def unseen_markers(fleet: Fleet, inspection: Inspection) -> Iterator[Finding]:
    seen = sum((stream.ids for stream in inspection.streams.values()), Counter[int]())
    unseen = [n for n, marker in fleet.markers.items() if marker.robot is None and not seen[n]]
    if seen and unseen:
        yield Finding(Level.OK, "markers", f"never seen in this bag: {listing(unseen)}.")
