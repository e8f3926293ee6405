"""From checked keys to the frozen `Fleet`: defaults, placements, and what must agree."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import keys
from lie_ekf_core.fleet.document import read_document
from lie_ekf_core.fleet.site import check_site, read_anchors
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.settings import tolerances, values
from lie_ekf_core.settings.entry import Budget, Entry, nearest, wrap
from lie_ekf_core.settings.robot import (
    CameraTolerances,
    Fleet,
    Imu,
    ImuTolerances,
    Marker,
    MarkerTolerances,
    Odometry,
    OdometryTolerances,
    Output,
    Robot,
    Tag,
    UnplacedMarker,
)
from lie_ekf_core.settings.sensor import ON_ROBOT, Sensor
from lie_ekf_core.settings.tags import codes_of
from lie_ekf_core.sources import registry

VERSION = 1
MAX_TEAM_SIZE = 16


def _team_size(entry: Entry) -> int:
    size = values.whole(entry)
    if not 1 <= size <= MAX_TEAM_SIZE:
        entry.fail(f"{size} must be from 1 to {MAX_TEAM_SIZE}; a robot counts in its own team")
    return size


def _robot_keys(entry: Entry) -> dict[str, Any]:
    """Other packages are looked for only when a key is not one of ours."""
    if entry.mapping().keys() - keys.ROBOT.keys() - registry.BUILT_IN.keys():
        registry.load_installed()
    for key, value in entry.mapping().items():
        known = key in keys.ROBOT or key in registry.KINDS
        if (
            not known
            and isinstance(value.value, list)
            and not get_close_matches(key, registry.KINDS)
        ):
            value.fail(
                "unknown key; if it is a kind of source, install its package for this Python"
            )
    lists = {key: values.listed(kind.Settings._read) for key, kind in registry.KINDS.items()}
    return values.read_keys(entry, keys.ROBOT | lists)


FLEET: dict[str, values.Reader] = {
    "version": values.whole,
    "world_frame": values.frame,
    "gravity": values.within(1, 30, "m/s^2"),
    "tolerances": tolerances.of_site,
    "team_size": _team_size,
    "markers": Entry.mapping,
    "anchors": Entry.mapping,
    "datum": values.optional(values.section(keys.DATUM, "latitude", "longitude")),
    "defaults": _robot_keys,
    "robots": Entry.mapping,
}


def load_fleet(path: str | os.PathLike[str]) -> Fleet:
    """Read and check a fleet file. `InputError` names the file, line, key and remedy."""
    try:
        return _fleet(read_document(Path(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_fleet(mapping: Mapping[str, Any]) -> Fleet:
    """Check plain values that are laid out as a fleet file is."""
    return _fleet(wrap(mapping, Entry(None), Budget()))


def _fleet(root: Entry) -> Fleet:
    top = root.mapping()
    # First, because a later version's new keys would be reported as mistakes.
    if "version" in top and (version := values.whole(top["version"])) != VERSION:
        top["version"].fail(
            f"this lie_ekf reads version {VERSION}, not {version}; "
            + ("upgrade lie_ekf" if version > VERSION else f"write {VERSION}")
        )
    given = values.read_keys(root, FLEET)
    if not given.get("robots"):
        top.get("robots", root).fail("no robots; name at least one, as `robots: {limo1: {}}`")
    site_tolerances = given.get("tolerances", {})
    robots: dict[str, Robot] = {}
    taken: dict[str, str] = {}
    for name, entry in given["robots"].items():
        values.name(replace(entry, value=name))
        if name in keys.ROBOT or name in registry.BUILT_IN:
            entry.fail("this is a setting, not a robot; indent it under its robot's name")
        # Robots' names become file names, which on some disks ignore case.
        if (other := taken.setdefault(name.lower(), name)) != name:
            entry.fail(f"differs from the robot '{other}' only in case; rename one")
        own = replace(entry, value=entry.mapping())
        merged = _without_empty_sections(own).merged_over(top.get("defaults"))
        robots[name] = _robot(name, merged, site_tolerances, given.get("defaults", {}))
    site: dict[str, Any] = {
        key: given[key] for key in ("world_frame", "gravity", "team_size") if key in given
    }
    markers, unplaced = _markers(given.get("markers", {}), robots, site_tolerances)
    tags = _tags(given.get("markers", {}))
    site["anchors"], site["unplaced_anchors"] = read_anchors(given.get("anchors", {}), robots)
    site["datum"] = Datum(**given["datum"]) if given.get("datum") else None
    fleet = Fleet(robots=robots, markers=markers, unplaced_markers=unplaced, tags=tags, **site)
    for name, robot in robots.items():
        if robot.base_frame == fleet.world_frame:
            given["robots"][name].fail("its base_frame is the world_frame; they must differ")
        check_site(fleet, robot, given["robots"][name])
    return fleet


def _without_empty_sections(robot: Entry) -> Entry:
    """`imu:` with every line under it commented out must not cancel the defaults."""
    kept = {
        key: entry
        for key, entry in robot.mapping().items()
        if entry.value is not None or key not in ("imu", "odometry", "output")
    }
    return replace(robot, value=kept)


def _markers(
    entries: Mapping[str, Entry], robots: Collection[str], site_tolerances: Mapping[str, Any]
) -> tuple[dict[int, Marker], dict[int, UnplacedMarker]]:
    markers: dict[int, Marker] = {}
    unplaced: dict[int, UnplacedMarker] = {}
    first: dict[int, Entry] = {}
    for key, entry in entries.items():
        marker_id = values.whole(replace(entry, value=key))
        if (other := first.setdefault(marker_id, entry)) is not entry:
            line = f" on line {other.line}" if other.line else ""
            entry.fail(f"the id {marker_id} is given twice, first as {other.path}{line}")
        carrier = entry.mapping().get("robot", Entry(None))
        if carrier.value is None:
            kind, readers = "markers", {**keys.MARKER, **keys.IN_WORLD}
        else:
            kind, readers = "carried_markers", {**keys.CARRIED_MARKER, **ON_ROBOT}
        # An orientation with no position is half a placement, and so a mistake.
        required = ("size", "xyz") if "rpy" in entry.mapping() else ("size",)
        given = values.read_keys(entry, readers, *required)
        robot = given.get("robot")
        if robot is not None and robot not in robots:
            carrier.fail(f"no robot '{robot}' under `robots`; {nearest(robot, robots)}")
        if "xyz" not in given:
            unplaced[marker_id] = UnplacedMarker(size=given["size"], robot=robot)
            continue
        resolved = tolerances.resolve(kind, site_tolerances, given.get("tolerances", {}))
        markers[marker_id] = Marker(
            size=given["size"],
            T_parent_marker=_pose(given),
            robot=robot,
            tolerances=MarkerTolerances(**resolved),
        )
    return markers, unplaced


def _tags(entries: Mapping[str, Entry]) -> dict[int, Tag]:
    tags: dict[int, Tag] = {}
    taken: dict[object, Entry] = {}
    for key, entry in entries.items():
        given = {k: keys.TAG[k](value) for k, value in entry.mapping().items() if k in keys.TAG}
        if "id" in given and not given.get("family"):
            entry.fail("an `id` tells markers of two families apart; give its `family` too")
        if any(given.values()):
            number = values.whole(replace(entry, value=key))
            tags[number] = tag = Tag(**{"id": number, **given})
            names = {
                "frame": tag.frame,
                "family and id": tag.family and (codes_of(tag.family), tag.id),
            }
            for what, name in names.items():
                if name and (other := taken.setdefault(name, entry)) is not entry:
                    entry.fail(
                        f"it has the {what} of {other.path}; no detector can tell them apart"
                    )
    return tags


def _robot(
    name: str, entry: Entry, site_tolerances: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Robot:
    given = _robot_keys(entry)
    given.setdefault("base_frame", f"{name}/base_link")
    for key, values_type in (("imu", ImuTolerances), ("odometry", OdometryTolerances)):
        # Merging the entries would lose an `exact` under `defaults` to a robot's single key.
        shared = defaults.get(key, {}).get("tolerances", {})
        own = given.setdefault(key, {}).get("tolerances", {})
        resolved = tolerances.resolve(key, site_tolerances, shared, own)
        given[key]["tolerances"] = values_type(**resolved)
    for camera in given.get("cameras", ()):
        resolved = tolerances.resolve("cameras", site_tolerances, camera.get("tolerances", {}))
        camera["tolerances"] = CameraTolerances(**resolved)
        camera.setdefault("topic", f"tf:{camera.get('tf_frame')}")
    given["imu"] = Imu(**_sensor(name, {"topic": "imu", **given["imu"]}))
    given["odometry"] = Odometry(**_sensor(name, {"topic": "odom", **given["odometry"]}))
    given["other_sources"] = {}
    for key in [key for key in registry.KINDS if key in given]:
        listed = [registry.KINDS[key].Settings(**_sensor(name, each)) for each in given.pop(key)]
        (given if key in registry.BUILT_IN else given["other_sources"])[key] = tuple(listed)
    if "heading_sources" in given:
        given["heading_sources"] = tuple(
            _as_its_imu(each, given["imu"]) for each in given["heading_sources"]
        )
    given["output"] = Output(**given.get("output", {}))
    if given["output"].odom_tf and given["output"].tf == "map_to_base":
        entry.fail("output.odom_tf would give the base a second parent; set output.tf: map_to_odom")
    given["pose_topic"] = _absolute(name, given.get("pose_topic"))
    if (start := given.pop("initial_pose", None)) is not None:
        given["T_map_initial"] = _pose(start)
        given.update({f"initial_{key}": start[key] for key in start if key.endswith("_sigma")})
    robot = Robot(name=name, **given)
    topics = {robot.imu.accel_topic}
    listed = [settings for _, settings in registry.sources_of(robot)]
    on_imu = [each for each in robot.heading_sources if each.topic == robot.imu.topic]
    for heading in on_imu[:1]:  # One message carries both.
        listed.remove(heading)
    for sensor in (robot.imu, robot.odometry, *listed):
        if sensor.enabled:
            if sensor.topic in topics:
                entry.fail(f"two sources read {sensor.topic}; give each a topic of its own")
            topics.add(sensor.topic)
    return robot


def _as_its_imu(heading: Sensor, imu: Imu) -> Sensor:
    """A heading in the IMU's own messages has its mount and its clock, unless it says otherwise."""
    if heading.topic != imu.topic:
        return heading
    mount = imu.T_base_sensor if heading.T_base_sensor is None else heading.T_base_sensor
    return replace(heading, T_base_sensor=mount, time_offset=heading.time_offset or imu.time_offset)


def _sensor(robot: str, given: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {
        key: _absolute(robot, value) if key.endswith("topic") else value
        for key, value in given.items()
    }
    if (mount := fields.pop("mount", None)) is not None:
        fields["T_base_sensor"] = _pose(mount)
    return fields


def _absolute(robot: str, topic: str | None) -> str | None:
    """As in ROS, a relative topic lies in the robot's namespace: so `defaults` can name one."""
    return topic if topic is None or topic.startswith("/") else f"/{robot}/{topic}"


def _pose(given: Mapping[str, Any]) -> Array:
    return from_xyz_rpy(given.get("xyz", (0.0, 0.0, 0.0)), given.get("rpy", (0.0, 0.0, 0.0)))
