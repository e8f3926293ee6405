"""What nodes and launch files must agree on about one robot of a fleet."""

from __future__ import annotations

from lie_ekf_core.errors import InputError
from lie_ekf_core.settings.robot import Fleet, Robot


def robot_named(fleet: Fleet, name: str) -> Robot:
    """The robot, or an `InputError` that lists those that there are."""
    if name not in fleet.robots:
        raise InputError(f"the fleet has no robot '{name}'; it has {', '.join(fleet.robots)}")
    return fleet.robots[name]


def odom_frame(robot: Robot) -> str:
    """`output.odom_frame`, or else `odom` after the prefix of the base's frame."""
    prefix, slash, _ = robot.base_frame.rpartition("/")
    return robot.output.odom_frame or f"{prefix}{slash}odom"


def shares_base_frame(fleet: Fleet, robot: Robot) -> bool:
    """Whether another robot's base has the same name, so that the two need a TF tree each."""
    return sum(other.base_frame == robot.base_frame for other in fleet.robots.values()) > 1


def is_fixed(robot: Robot) -> bool:
    """Whether it is a camera or a radio that stays at its `initial_pose`, and no robot at all."""
    own = (robot.imu, robot.odometry, *robot.velocity_sources, *robot.pose_sources)
    moves = any(sensor.enabled for sensor in (*own, *robot.gnss_sources))
    return robot.T_map_initial is not None and not moves
