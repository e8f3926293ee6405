"""The fleet file's anchors and datum, and what the robots' sources need of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from lie_ekf_core.fleet import keys
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.settings import values
from lie_ekf_core.settings.entry import Entry, nearest
from lie_ekf_core.settings.robot import Anchor, Fleet, Robot
from lie_ekf_core.settings.sensor import ON_ROBOT


def read_anchors(
    entries: Mapping[str, Entry], robots: Collection[str]
) -> tuple[dict[str, Anchor], tuple[str, ...]]:
    """Those that have a place, and the names of the others. A carried one is at the base."""
    anchors, unplaced = {}, []
    for key, entry in entries.items():
        name, carrier = values.frame(replace(entry, value=key)), entry.mapping().get("robot")
        if name in anchors or name in unplaced:
            entry.fail(f"the anchor '{name}' is given twice; a leading slash makes no difference")
        carried = carrier is not None and carrier.value is not None
        given = values.read_keys(entry, keys.ANCHOR | ({"xyz": ON_ROBOT["xyz"]} if carried else {}))
        if carrier is not None and carried and (robot := given["robot"]) not in robots:
            carrier.fail(f"no robot '{robot}' under `robots`; {nearest(robot, robots)}")
        if carried or "xyz" in given:
            anchors[name] = Anchor(**{"xyz": (0.0, 0.0, 0.0), **given})
        else:
            unplaced.append(name)
    return anchors, tuple(unplaced)


def check_site(fleet: Fleet, robot: Robot, entry: Entry) -> None:
    """Fail at the robot's `entry` if the site lacks what it needs."""
    names = [*fleet.anchors, *fleet.unplaced_anchors]
    for source in robot.range_sources:
        if source.enabled and source.anchor not in (None, *names):
            remedy = nearest(str(source.anchor), names) if names else "add it"
            entry.fail(f"no anchor '{source.anchor}' under `anchors`; {remedy}")
    if fleet.datum is None and any(source.enabled for source in robot.gnss_sources):
        places = {
            "other robots": len(fleet.robots) > 1,
            "markers": any(marker.robot is None for marker in fleet.markers.values()),
            "anchors": any(anchor.robot is None for anchor in fleet.anchors.values()),
            "initial_pose": robot.T_map_initial is not None,
            "pose_sources": any(source.enabled for source in robot.pose_sources),
        }
        for what in (what for what, present in places.items() if present):
            entry.fail(
                f"its fixes must share one world frame with the {what}; say where that frame is, "
                "as `datum: {latitude: 45.385, longitude: -75.696, altitude: 60}`"
            )
    if is_fixed(robot) and robot.cameras and len(fleet.robots) > 1 == fleet.team_size:
        entry.fail("a fixed camera helps only its teammates; set team_size to 2 or more")
