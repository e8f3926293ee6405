"""One robot: its localizer and, by choice, its marker detector and the stock LIMO driver."""

from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.events.process import ProcessExited
from launch_ros.actions import Node

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Robot, load_fleet
from lie_ekf_core.fleet.robots import odom_frame, robot_named, shares_base_frame
from lie_ekf_nodes._install import dds_environment

BOOLEAN = ["true", "false"]
RESPAWN_DELAY = 2.0
BAD_INPUT = 2  # The exit status of our nodes for a parameter or fleet file that they can't use.


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("robot", description="This robot's name in the fleet file."),
            DeclareLaunchArgument("fleet", description="The path of the fleet file."),
            DeclareLaunchArgument(
                "use_sim_time", default_value="false", choices=BOOLEAN, description="Follow /clock."
            ),
            DeclareLaunchArgument(
                "method",
                default_value="",
                choices=["", "default", "paper"],
                description="In place of the fleet file's.",
            ),
            DeclareLaunchArgument(
                "remember",
                default_value="true",
                choices=BOOLEAN,
                description="false: neither save nor resume, whatever the fleet file says.",
            ),
            DeclareLaunchArgument(
                "detector",
                default_value="auto",
                choices=["auto", *BOOLEAN],
                description="Start the marker detector; auto: if a camera has an image_topic.",
            ),
            DeclareLaunchArgument(
                "private_tf",
                default_value="auto",
                choices=["auto", *BOOLEAN],
                description="Use /<robot>/tf and /<robot>/tf_static; auto: if another robot has "
                "the same base_frame.",
            ),
            DeclareLaunchArgument(
                "driver",
                default_value="false",
                choices=BOOLEAN,
                description="Start limo_base with the fleet file's topics and frames.",
            ),
            DeclareLaunchArgument(
                "port", default_value="ttylimo", description="The driver's serial port in /dev."
            ),
            DeclareLaunchArgument(
                "mecanum",
                default_value="false",
                choices=BOOLEAN,
                description="Tell the driver that mecanum wheels are fitted.",
            ),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    name, path = given["robot"], Path(given["fleet"]).expanduser().absolute()
    fleet = load_fleet(path)
    robot = robot_named(fleet, name)

    def chosen(argument: str, auto: bool) -> bool:
        return auto if given[argument] == "auto" else given[argument] == "true"

    private_tf = chosen("private_tf", shares_base_frame(fleet, robot))
    tf = {topic: f"/{name}{topic}" for topic in ("/tf", "/tf_static") if private_tf}
    common = {"robot": name, "fleet": str(path), "use_sim_time": given["use_sim_time"] == "true"}
    ours = {"package": "lie_ekf_nodes", "on_exit": stop_at_bad_input, **kept_running(name)}

    started = [
        Node(
            executable="localizer",
            parameters=[
                {**common, "method": given["method"], "remember": chosen("remember", True)}
            ],
            remappings=list(tf.items()),
            **ours,
        )
    ]
    if chosen("detector", any(camera.enabled and camera.image_topic for camera in robot.cameras)):
        started.append(Node(executable="detector", parameters=[common], **ours))
    if given["driver"] == "true":
        if len(fleet.robots) > 1 and not private_tf and robot.imu.T_base_sensor is None:
            raise InputError(
                "every LIMO's driver names its IMU's frame imu_link, so in a shared TF tree that "
                f"frame can't place the IMU of {name}; give imu a mount in the fleet file"
            )
        # First: if it is not installed, launch gives up and leaves what it had started running.
        started.insert(0, limo_driver(robot, tf, given["port"], given["mecanum"] == "true"))
    return started


def kept_running(robot: str) -> dict[str, Any]:
    """The options of each of a robot's nodes."""
    return {
        "namespace": robot,
        "output": "screen",
        "respawn": True,
        "respawn_delay": RESPAWN_DELAY,
        "additional_env": dds_environment(),
    }


def stop_at_bad_input(event: ProcessExited, context: LaunchContext) -> None:
    """Starting again would not help. Unlike a Shutdown action, an error gives exit status 1."""
    if event.returncode == BAD_INPUT and not context.is_shutdown:
        raise InputError(f"{event.process_name} can't run as it is set up; see its error above")


def limo_driver(robot: Robot, tf: dict[str, str], port: str, mecanum: bool) -> Node:
    """The driver's topics are absolute, so a namespace alone would not move them."""
    remappings = {
        "/imu": robot.imu.topic,
        "/odom": robot.odometry.topic,
        "/cmd_vel": f"/{robot.name}/cmd_vel",
        "/limo_status": f"/{robot.name}/limo_status",
        **tf,
    }
    if robot.imu.T_base_sensor is not None:
        # With each IMU sample it sends base -> imu_link again, a frame that takes no prefix.
        remappings["/tf_static"] = f"/{robot.name}/limo_base/unused_transforms"
    parameters = {
        "port_name": port.removeprefix("/dev/"),
        "base_frame": robot.base_frame,
        "odom_frame": odom_frame(robot),
        # Otherwise the base would have two parents.
        "pub_odom_tf": robot.output.tf != "map_to_base" and not robot.output.odom_tf,
        "use_mcnamu": mecanum,
    }
    return Node(
        package="limo_base",
        executable="limo_base",
        parameters=[parameters],
        remappings=list(remappings.items()),
        **kept_running(robot.name),
    )
