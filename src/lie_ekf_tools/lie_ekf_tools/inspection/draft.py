"""The text of a starting fleet file. It runs as it is; what the bag can't tell is marked TODO."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterator

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera, Imu, Odometry
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.inspection import signals
from lie_ekf_tools.inspection.calibration import calibrate, standing
from lie_ekf_tools.inspection.discovery import FoundRobot, discover, info_topic
from lie_ekf_tools.inspection.draft_markers import marker_lines
from lie_ekf_tools.inspection.streams import Inspection, Stream

__all__ = ["STAND_IN_POSE", "draft_fleet"]

STAND_IN_POSE = "initial_pose: {xyz: [0, 0, 0], rpy: [0, 0, 0]}  # until the markers are surveyed"
"""Lets a robot run with no map. A survey takes this line out."""

_CLEARLY_MORE = 1.5  # A measured noise replaces a LIMO's from this ratio on.


def draft_fleet(bag: Bag) -> str:
    robots = discover(bag)
    if not robots:
        raise InputError(f"{bag.path} has no IMU and no odometry. It has:\n{bag.describe()}")
    chosen = {
        topic
        for robot in robots
        for topic in robot.topics["imu"][:1] + robot.topics["odometry"][:1] + robot.topics["camera"]
    }
    inspection = Inspection(bag, chosen)
    entries = ["robots:"]
    for robot in robots:
        entries += [
            f"  {_text(robot.name)}:",
            *(f"    {x}" for x in _robot(robot, bag, inspection)),
        ]
    lines = [
        f"# Written by `lie-ekf init` from {_text(bag.name)}.",
        "# Metres, radians, seconds. Settle each TODO, then run `lie-ekf survey` on it.",
        "world_frame: map",
        f"gravity: {signals.STANDARD_GRAVITY}  # `lie-ekf calibrate imu` gives your site's",
        "",
        *marker_lines(bag, inspection, "\n".join(entries)),
        "",
        *entries,
    ]
    return "\n".join(lines) + "\n"


def _robot(robot: FoundRobot, bag: Bag, inspection: Inspection) -> Iterator[str]:
    imu, wheels = (
        next((inspection.streams[topic] for topic in robot.topics[kind][:1]), None)
        for kind in ("imu", "odometry")
    )
    base = (
        (wheels and wheels.frame) or (imu and inspection.root(robot.name, imu.frame)) or "base_link"
    )

    def mounted(frame: str) -> bool:
        return inspection.mount(robot.name, base, frame) is not None

    cameras = [*_cameras(robot, bag, inspection, mounted)]
    yield f"base_frame: {_text(base)}"
    for kind, stream in (("imu", imu), ("odometry", wheels)):
        if stream is None:
            yield f"{kind}: {{enabled: false}}  # TODO: the bag has none"
            continue
        others = "".join(f"; or {_text(topic)}" for topic in robot.topics[kind][1:])
        yield f"{kind}:"
        yield f"  topic: {_text(stream.topic)}  # {1 / stream.period:.0f} Hz{others}"
        if len(stream) >= signals.ENOUGH and math.isfinite(stream.period):
            details = (
                _imu(stream, wheels, mounted, blind=not cameras)
                if stream is imu
                else _wheels(stream)
            )
            yield from (f"  {line}" for line in details)

    if cameras:
        yield "cameras:"
        yield from cameras
        yield STAND_IN_POSE
    else:
        yield "# The bag has no detections for it, so it dead-reckons from the origin."
    if robot.topics["pose"]:
        yield "# pose_sources:  # world poses that it could fuse, from motion capture or AMCL"
        yield from (f"# - topic: {_text(topic)}" for topic in robot.topics["pose"])


def _imu(
    imu: Stream, wheels: Stream | None, mounted: Callable[[str], bool], blind: bool
) -> Iterator[str]:
    force = signals.gravity_reading(imu.values)
    accel_unit = "g" if 0.8 < np.linalg.norm(force) < 1.2 else "m/s^2"
    turning = np.percentile(np.linalg.norm(imu.values[:, :3], axis=1), 95)
    by_wheels = np.percentile(abs(wheels.values[:, 5]), 95) if wheels else 0.0
    gyro_unit = "deg/s" if turning > 8 or 0.05 < by_wheels < turning / 25 else "rad/s"
    if accel_unit != Imu.accel_unit:
        yield f"accel_unit: g  # gravity reads {np.linalg.norm(force):.2f}"
    if gyro_unit != Imu.gyro_unit:
        yield f"gyro_unit: deg/s  # it reads up to {turning:.0f}"

    values = signals.in_si_units(imu, gyro_unit, accel_unit)
    if not mounted(imu.frame):
        axis = signals.up_axis(force)
        roll, pitch, _ = signals.level_rpy(axis)
        yaw = signals.mount_yaw(imu, values, wheels) if wheels else None
        rpy = ", ".join(f"{angle:.5g}" for angle in (roll, pitch, yaw or 0))
        how = "is a guess" if yaw is None else "from the wheels' accelerations"
        yield f"# TODO: /tf_static has no path to {_text(imu.frame)}; measure its xyz."
        yield f"# Roll and pitch are from gravity, which is on {axis}; yaw {how}."
        yield f"mount: {{xyz: [0, 0, 0], rpy: [{rpy}]}}"
    noises = signals.imu_noise(values, imu.period)
    for key, noise in zip(("gyro_noise", "accel_noise"), noises, strict=True):
        yield from _noise(key, noise, getattr(Imu, key))
    if blind:
        yield from _gyro_bias(imu, values, wheels)


def _gyro_bias(imu: Stream, values: Array, wheels: Stream | None) -> Iterator[str]:
    """With no markers, nothing but standing still tells the bias that turns the heading."""
    try:
        still = values[standing(imu, values, wheels)]
    except InputError:
        return
    result = calibrate(still, imu.period, signals.STANDARD_GRAVITY, None)
    yield f"# From {len(still) * imu.period:.1f} s of standing. It may differ after a power-up."
    yield f"gyro_bias: [{', '.join(f'{bias:.5f}' for bias in result.gyro_bias)}]"
    yield f"gyro_bias_sigma: {max(result.gyro_bias_sigma, 1e-4):.2g}"


def _wheels(wheels: Stream) -> Iterator[str]:
    if signals.looks_steered(wheels):
        yield "model: limo_ackermann  # its sideways speed follows its steering; else body_velocity"
    else:
        yield "model: body_velocity  # limo_ackermann for a LIMO in Ackermann mode"
    yield from _noise("sigma", signals.wheel_noise(wheels), Odometry.sigma[0])


def _noise(key: str, measured: float, default: float) -> Iterator[str]:
    if _CLEARLY_MORE * default < measured < 100:
        yield f"{key}: {measured:.2g}  # estimated from this bag; a LIMO's is {default:g}"


def _cameras(
    robot: FoundRobot, bag: Bag, inspection: Inspection, mounted: Callable[[str], bool]
) -> Iterator[str]:
    for topic in robot.topics["camera"]:
        frame = inspection.streams[topic].frame
        yield f"- topic: {_text(topic)}"
        if not bag.topics[topic].startswith("lie_ekf_msgs/"):
            yield "  # detector_marker_size: 0.1  # TODO: the one size that its detector was told"
        yield from _lens(info_topic(bag, topic))
        yield from _camera_mount(frame, mounted)
    if robot.topics["camera"]:
        return
    images = [t for t in robot.topics["image"] if f"{t}/compressed" not in robot.topics["image"]]
    for number, topic in enumerate(images, 1):
        first = next((message for _, message, _ in bag.messages([topic])), None)
        yield f"- topic: markers{number}  # what our detector finds in these images"
        yield f"  image_topic: {_text(topic)}"
        yield f"  dictionary: {Camera.dictionary}  # TODO: the one that you printed"
        yield from _lens(info_topic(bag, topic))
        yield from _camera_mount(first.header.frame_id if first else "", mounted)


def _lens(info: str | None) -> Iterator[str]:
    if info:
        yield f"  info_topic: {_text(info)}"
    else:
        yield f"  focal_px: {Camera.focal_px:g}  # TODO: a LIMO's; or give an info_topic"


def _camera_mount(frame: str, mounted: Callable[[str], bool]) -> Iterator[str]:
    if frame and not mounted(frame):
        yield f"  # TODO: /tf_static has no path to {_text(frame)}. This looks straight ahead."
        yield "  mount: {xyz: [0, 0, 0], rpy: [-1.5708, 0, -1.5708]}"


def _text(name: str) -> str:
    """A name from the bag, quoted unless it is plain."""
    return name if re.fullmatch(r"[A-Za-z/_][\w/.-]*", name, re.ASCII) else json.dumps(name)
