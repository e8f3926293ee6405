"""`lie-ekf calibrate imu`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot, load_fleet, parse_fleet
from lie_ekf_core.messages import input_topics
from lie_ekf_tools.bags import Bag, open_bag
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.inspection.calibration import calibrate, local_gravity, standing
from lie_ekf_tools.inspection.discovery import discover
from lie_ekf_tools.inspection.roles import roles_of

__all__ = ["add_arguments", "run"]

_READ = ("imu", "accelerometer", "odometry")
_HEIGHTS = (-500, 9000)  # m
_MOST_BIAS, _LEVEL, _BRIEF = 2.0, 0.15, 30.0  # m/s^2, rad and s
_LEAST_GYRO_NOISE, _LEAST_ACCEL_NOISE = 1e-6, 1e-5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sensor", choices=["imu"])
    parser.add_argument("bag", type=Path, metavar="BAG", help=BAG_HELP)
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FLEET.yaml",
        help="the fleet file, for topics, units and mounts; without it, every robot of the bag",
    )
    parser.add_argument("--latitude", type=float, metavar="DEGREES", help="for local gravity")
    parser.add_argument("--height", type=float, metavar="METRES", help="above sea level")
    parser.epilog = "Prints settings to merge into the fleet file."


def run(args: argparse.Namespace) -> int:
    if args.latitude is None and args.height is not None:
        raise InputError("--height needs --latitude.")
    low, high = _HEIGHTS
    if not (abs(args.latitude or 0) <= 90 and low <= (args.height or 0) <= high):
        raise InputError(
            f"--latitude is in degrees, -90 to 90, and --height in metres, {low} to {high}."
        )
    with open_bag(args.bag) as bag:
        fleet = load_fleet(args.config) if args.config else _guess_fleet(bag)
        gravity, remark = fleet.gravity, "--latitude and --height give your site's"
        if args.latitude is not None:
            gravity = local_gravity(args.latitude, args.height or 0)
            remark = f"at latitude {args.latitude} and {args.height or 0:g} m"
        robots = [robot for robot in fleet.robots.values() if robot.pose_topic is None]
        kinds = (item for robot in robots for item in input_topics(robot).items())
        inspection = Inspection(bag, {topic: kind for topic, kind in kinds if kind in _READ})
        lines, failures = [], []
        for robot in robots:
            try:
                settings = [*_settings(robot, inspection, bag, gravity)]
                lines += [f"  {robot.name}:", "    imu:", *(f"      {x}" for x in settings)]
            except InputError as error:
                failures.append(str(error))
        if not lines:
            raise InputError("\n".join(failures) or "the fleet file has no robot with an IMU.")
        print(f"gravity: {gravity:.5f}  # {remark}", "robots:", *lines, sep="\n", flush=True)
        for warning in bag.warnings + failures:
            print(f"lie-ekf: warning: {warning}", file=sys.stderr)
    return 0


def _guess_fleet(bag: Bag) -> Fleet:
    robots = {}
    for robot in discover(bag):
        roles = roles_of(robot, bag)
        if roles.imu:
            imu = {"topic": roles.imu[0], "accel_topic": next(iter(roles.accelerometer), None)}
            wheels = {"topic": roles.odometry[0]} if roles.odometry else {}
            robots[robot.name] = {"imu": imu, "odometry": wheels}
    if not robots:
        raise InputError(f"{bag.path} has no IMU. It has:\n{bag.describe()}")
    return parse_fleet({"robots": robots})


def _settings(robot: Robot, inspection: Inspection, bag: Bag, gravity: float) -> Iterator[str]:
    imu, wheels = inspection.imu_of(robot), inspection.streams.get(robot.odometry.topic)
    if imu is None or imu.kind != "imu" or len(imu) < signals.ENOUGH or not imu.period > 0:
        raise InputError(
            f"too few IMU messages on {robot.imu.topic}. The bag has:\n{bag.describe()}"
        )
    values = signals.as_set(imu, robot.imu)
    force = signals.gravity_reading(values)
    size = float(np.linalg.norm(force))
    missing = signals.missing_half(values)
    if abs(size - gravity) > _MOST_BIAS and not missing:
        raise InputError(
            f"gravity reads {size:.2f} on {imu.topic}. If that is in g, say `accel_unit: g` in a "
            "fleet file and give it as --config."
        )
    still = standing(imu, values, wheels)

    mount = robot.imu.T_base_sensor
    if mount is None:
        mount = inspection.mount(robot.name, robot.base_frame, imu.frame)
    if mount is None and wheels:
        mount = inspection.mount(robot.name, wheels.frame, imu.frame)
    level = mount is not None and mount[2, :3] @ force > np.cos(_LEVEL) * size
    up = mount[2, :3] if mount is not None and level else None
    result = calibrate(values[still], imu.period, gravity, np.zeros(3) if missing else up)

    first, last = imu.received[still][[0, -1]] - bag.start
    yield f"# {imu.topic}, standing from {first:.1f} s to {last:.1f} s of the bag"
    if last - first < _BRIEF:
        error = result.gyro_bias_sigma
        yield f"# That is brief: the gyro's bias is good to about {error:.1g}. A minute is better."
    yield f"gyro_bias: {_vector(result.gyro_bias, 5)}"
    remark = "if the floor is level: 1 degree adds 0.17" if level else "along gravity only"
    if missing:
        yield f"# No accel_bias: {missing}."
    else:
        yield f"accel_bias: {_vector(result.accel_bias, 3)}  # {remark}"
    yield "# The least noise, at rest. The default method measures vibration while it runs."
    yield f"gyro_noise: {max(result.noise[0], _LEAST_GYRO_NOISE):.2g}"
    if not missing:
        yield f"accel_noise: {max(result.noise[1], _LEAST_ACCEL_NOISE):.2g}"
    if result.bias_walk is None:
        yield "# The biases' walks need five minutes of standing."
    else:
        yield f"gyro_bias_walk: {result.bias_walk[0]:.2g}"
        if not missing:
            yield f"accel_bias_walk: {result.bias_walk[1]:.2g}"


def _vector(values: Array, digits: int) -> str:
    return "[" + ", ".join(f"{value:.{digits}f}" for value in values) + "]"
