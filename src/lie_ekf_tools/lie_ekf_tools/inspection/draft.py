"""The text of a starting fleet file. What the bag can't tell is marked TODO."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Odometry
from lie_ekf_core.messages import MESSAGE_TYPES
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.inspection import Inspection, topics_of
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.inspection.discovery import FoundRobot, discover
from lie_ekf_tools.inspection.draft_cameras import (
    Tags,
    camera_lines,
    fixed_camera_lines,
    quoted,
    tags_on_tf,
)
from lie_ekf_tools.inspection.draft_imu import imu_lines, noise_line
from lie_ekf_tools.inspection.draft_markers import marker_lines
from lie_ekf_tools.inspection.draft_radio import RadioDraft
from lie_ekf_tools.inspection.roles import Roles, roles_of

__all__ = ["STAND_IN_POSE", "UNUSED", "draft_fleet"]

STAND_IN_POSE = "initial_pose: {xyz: [0, 0, 0], rpy: [0, 0, 0]}  # until the markers are surveyed"
"""Lets a robot run with no map. A survey takes this line out."""

UNUSED = "# These topics of the bag are not used:"

_OTHER_DETECTOR = re.compile(r"\(.*(fiducial|apriltag|aruco|alvar|stag_)", re.IGNORECASE)
_POSE_STEP, _POSE_MISS = 1.0, 0.1  # s, and the metres by which a step may miss the wheels'


class _Site(NamedTuple):
    bag: Bag
    inspection: Inspection
    world: str
    tf_frames: list[str]
    alone: bool
    watched: bool
    radio: RadioDraft


def draft_fleet(bag: Bag) -> str:
    robots = discover(bag)
    if not robots:
        raise InputError(f"{bag.path} has no IMU and no odometry. It has:\n{bag.describe()}")
    roles = {robot.name: roles_of(robot, bag) for robot in robots}
    kinds = dict.fromkeys(topics_of(bag, MESSAGE_TYPES["camera"]), "camera")
    for each in roles.values():
        kinds |= each.kinds()
    inspection = Inspection(bag, kinds)
    frames = [inspection.streams[topic].frame for each in roles.values() for topic in each.pose]
    world = next(filter(None, frames), "map")
    # apriltag_ros publishes on /tf as well, and its corners say more.
    heard = {stream.frame for stream in inspection.streams.values() if stream.kind == "camera"}
    on_tf = {frame: tags for frame, tags in tags_on_tf(bag, roles).items() if frame not in heard}
    radio = RadioDraft(bag, roles, inspection.place)
    entries, fixed = ["robots:"], [*fixed_camera_lines(robots, bag, inspection)]
    site = _Site(bag, inspection, world, [*on_tf], len(robots) == 1, bool(fixed), radio)
    for robot in robots:
        entries += [
            f"  {quoted(robot.name)}:",
            *(f"    {x}" for x in _robot(robot, roles[robot.name], site)),
        ]
    entries = [*radio.site(), *entries, *fixed]
    markers = []
    if any(line.strip() == "cameras:" for line in entries):
        markers = [*marker_lines(bag, inspection, "\n".join(entries), sum(on_tf.values(), Tags()))]
    then = "survey" if markers else "check"
    lines = [
        f"# Written by `lie-ekf init` from {quoted(bag.name)}.",
        f"# Metres, radians, seconds. Settle each TODO, then run `lie-ekf {then}` on it.",
        f"world_frame: {quoted(world)}",
        f"gravity: {signals.STANDARD_GRAVITY}  # `lie-ekf calibrate imu` gives your site's",
        "",
        *markers,
        *[""] * bool(markers),
        *entries,
    ]
    unused = [
        f"#   {quoted(t)} ({bag.topics[t].replace('/msg/', '/')})" for t in _unused(bag, lines)
    ]
    if not on_tf and any(_OTHER_DETECTOR.search(line) for line in unused):
        unused += [
            "# A detector's type that lie_ekf can't read works through /tf, if it publishes there:",
            "# record /tf, and give a camera `tf_frame`, the optical frame, in place of `topic`.",
        ]
    return "\n".join([*lines, *["", UNUSED] * bool(unused), *unused]) + "\n"


def _unused(bag: Bag, lines: list[str]) -> list[str]:
    """The topics with messages that no line names, outside its comment."""
    named = {word for line in lines for word in line.partition("#")[0].split()}
    topics = (topic for topic in sorted(bag.topics) if bag.counts[topic])
    return [t for t in topics if quoted(t) not in named and not t.endswith(("/tf", "/tf_static"))]


def _robot(robot: FoundRobot, roles: Roles, site: _Site) -> Iterator[str]:
    bag, inspection, world, tf_frames, alone, watched, radio = site
    imu, accel, wheels = (
        next((inspection.streams[topic] for topic in topics[:1]), None)
        for topics in (roles.imu, roles.accelerometer, roles.odometry)
    )
    base = (
        (wheels and wheels.frame) or (imu and inspection.root(robot.name, imu.frame)) or "base_link"
    )

    def mount(frame: str) -> Array | None:
        return inspection.mount(robot.name, base, frame)

    def mounted(frame: str) -> bool:
        return mount(frame) is not None

    its_frames = [f for f in tf_frames if alone or mounted(f) or robot.name in f.split("/")]
    cameras = [*camera_lines(robot, its_frames, bag, inspection, mounted)]
    poses = [t for t in roles.pose if _follows(inspection.streams[t], wheels, world)][:1]
    aided = robot.topics["GNSS"] or robot.topics["range"]
    yield f"base_frame: {quoted(base)}"
    for kind, stream in (("imu", imu), ("odometry", wheels)):
        if stream is None:
            yield f"{kind}: {{enabled: false}}  # TODO: the bag has none"
            continue
        others = "".join(f"; or {quoted(topic)}" for topic in getattr(roles, kind)[1:])
        yield f"{kind}:"
        yield f"  topic: {quoted(stream.topic)}  # {1 / stream.period:.0f} Hz{others}"
        if stream is imu and accel is not None:
            yield f"  accel_topic: {quoted(accel.topic)}  # {1 / accel.period:.0f} Hz"
            stream = stream.with_accelerometer(accel, mount(stream.frame), mount(accel.frame))
        if len(stream) >= signals.ENOUGH and math.isfinite(stream.period):
            details = (
                imu_lines(
                    stream, wheels, mount(stream.frame), blind=not (cameras or poses or aided)
                )
                if kind == "imu"
                else _wheels(stream)
            )
            yield from (f"  {line}" for line in details)

    if roles.velocity:
        yield "velocity_sources:"
    for topic in roles.velocity:
        yield f"- topic: {quoted(topic)}"
        if (frame := inspection.streams[topic].frame) and mount(frame) is None:
            yield f"  enabled: false  # TODO: TF has no path to {quoted(frame)}; give it a mount"
    if cameras:
        yield "cameras:"
        yield from cameras
    gnss = [*radio.gnss(robot.topics["GNSS"], mounted, bool(poses))]
    ranges = [*radio.ranges(robot.topics["range"])]
    yield from (*gnss, *radio.headings(robot.topics["heading"] + roles.imu), *ranges)
    if poses or gnss or radio.locates(robot.topics["range"]):
        pass
    elif cameras:
        yield STAND_IN_POSE
    elif ranges:
        yield "# It hears too few fixed anchors to find its own pose."
        yield "initial_pose: {xyz: [0, 0, 0], rpy: [0, 0, 0]}  # TODO: where it starts"
    elif watched:
        yield "# A fixed camera gives it its pose, once the marker that it carries has a place."
    else:
        yield "# The bag has no detections for it, so it dead-reckons from the origin."
        yield from ["# If it carries a marker, it waits to be seen instead."] * (not alone)
    yield from _pose_sources(poses, roles, inspection, bool(cameras))


def _follows(poses: Stream, wheels: Stream | None, world: str) -> bool:
    """Whether they are in the world frame, and cover about the way that the wheels do."""
    if not len(poses) or poses.frame not in (world, ""):
        return False
    if not wheels:
        return True
    rows = np.unique(poses.received // _POSE_STEP, return_index=True)[1]
    driven = cumulative_trapezoid(wheels.values[:, 0], wheels.received, initial=0)
    driven = abs(np.diff(np.interp(poses.received[rows], wheels.received, driven)))
    moved = np.linalg.norm(np.diff(poses.values[rows, :2], axis=0), axis=1)
    return not len(moved) or bool(np.median(abs(moved - driven)) < _POSE_MISS + driven.mean() / 2)


def _pose_sources(
    chosen: list[str], roles: Roles, inspection: Inspection, has_cameras: bool
) -> Iterator[str]:
    spare = [topic for topic in roles.pose + roles.spare_poses if topic not in chosen]
    if chosen and has_cameras:
        yield "# TODO: the markers' places must be in this source's frame."
    if chosen or spare:
        yield f"{'# ' * (not chosen)}pose_sources:  # world poses, from motion capture or AMCL"
    for topic in chosen:
        yield f"- topic: {quoted(topic)}"
        moved = np.ptp(inspection.streams[topic].values, axis=0)
        if moved[:2].any() and not moved[3:].any():
            yield "  orientation: false  # it never turns, so only its position is read"
        if not inspection.streams[topic].values[:, 2].any():
            yield "  # TODO: its z is always 0. If that is the floor, give minus the base's height:"
            yield "  # mount: {xyz: [0, 0, -0.15]}"
    yield from (f"# - topic: {quoted(topic)}" for topic in spare)


def _wheels(wheels: Stream) -> Iterator[str]:
    if signals.looks_steered(wheels):
        yield "model: limo_ackermann  # its sideways speed follows its steering; else body_velocity"
    else:
        yield "model: body_velocity  # limo_ackermann for a LIMO in Ackermann mode"
    yield from noise_line("sigma", signals.wheel_noise(wheels), Odometry.sigma[0])
