"""A bag played to live localizers, one for each robot of the fleet file, with RViz."""

import os
from importlib import import_module
from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetEnvironmentVariable,
    Shutdown,
)
from launch_ros.actions import Node

from lie_ekf_core.fleet import Fleet, load_fleet
from lie_ekf_nodes._install import require_tools
from lie_ekf_nodes.area import place_topics, recorded_area

BOOLEAN = ["true", "false"]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The path of the bag."),
            DeclareLaunchArgument("fleet", description="The path of the fleet file."),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed of playing."),
            DeclareLaunchArgument(
                "start_offset", default_value="0.0", description="Seconds of the bag to skip."
            ),
            DeclareLaunchArgument(
                "loop", default_value="false", choices=BOOLEAN, description="Play it endlessly."
            ),
            DeclareLaunchArgument(
                "method",
                default_value="",
                choices=["", "default", "paper"],
                description="In place of the fleet file's.",
            ),
            DeclareLaunchArgument(
                "detector",
                default_value="false",
                choices=["auto", "false"],
                description="auto: find the markers anew in the bag's images.",
            ),
            DeclareLaunchArgument(
                "rviz",
                default_value="true",
                choices=BOOLEAN,
                description="Start RViz. Without it, everything stops at the end of the bag.",
            ),
            DeclareLaunchArgument(
                "localhost",
                default_value="true",
                choices=BOOLEAN,
                description="Keep the bag's messages from real robots on the network.",
            ),
            OpaqueFunction(function=actions),
        ]
    )


def include(file: str, **arguments: str) -> GroupAction:
    path = str(Path(__file__).with_name(file))
    return GroupAction([IncludeLaunchDescription(path, launch_arguments=arguments.items())])


def area_of(fleet: Fleet, path: str) -> str:
    if not (topics := place_topics(fleet)):
        return ""
    with import_module("lie_ekf_tools.bags").open_bag(Path(path).expanduser()) as bag:
        return recorded_area(fleet, bag.messages(topics))


def actions(context: LaunchContext) -> list[Action]:
    require_tools("replay.launch.py")
    given = context.launch_configurations
    fleet = load_fleet(Path(given["fleet"]).expanduser())
    robots = [robot for robot in fleet.robots.values() if robot.pose_topic is None]

    # What the nodes publish now must not also come from the bag. The player sees to their TF.
    exclude = ["/lie_ekf/"]
    if given["detector"] == "auto":
        exclude += [f"^{c.topic}$" for robot in robots for c in robot.cameras if c.image_topic]
    player = Node(
        package="lie_ekf_nodes",
        executable="play",
        parameters=[
            {
                "bag": str(Path(given["bag"]).expanduser().absolute()),
                "fleet": str(Path(given["fleet"]).expanduser().absolute()),
                "start_offset": float(given["start_offset"]),
                "rate": float(given["rate"]),
                "loop": given["loop"] == "true",
                "wait_for": [robot.imu.topic for robot in robots if robot.imu.enabled] or [""],
                "exclude": "|".join(exclude),
            }
        ],
        output="screen",
        on_exit=Shutdown(reason="the bag ended") if given["rviz"] == "false" else None,
    )

    started = []
    if given["localhost"] == "true":
        humble = os.environ.get("ROS_DISTRO") == "humble"
        started.append(
            SetEnvironmentVariable("ROS_LOCALHOST_ONLY", "1")
            if humble
            else SetEnvironmentVariable("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        )
    common = {"fleet": given["fleet"], "use_sim_time": "true"}
    area = area_of(fleet, given["bag"]) if given.get("area", "auto") == "auto" else given["area"]
    started.append(include("rviz.launch.py", area=area, **common))  # first: RViz may be missing
    common |= {"driver": "false", "remember": "false"}
    started += [include("robot.launch.py", robot=r.name, **common) for r in robots]
    return [*started, player]
