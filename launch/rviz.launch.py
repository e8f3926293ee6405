"""At the desk: the visualizer, which draws the whole fleet, and RViz."""

from pathlib import Path

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.substitutions import PathJoinSubstitution
from launch_ros.actions import Node
from launch_ros.substitutions import FindPackageShare

from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.fleet.robots import robot_named, shares_base_frame

BOOLEAN = ["true", "false"]


def generate_launch_description() -> LaunchDescription:
    config = PathJoinSubstitution([FindPackageShare("lie_ekf_nodes"), "config", "fleet.rviz"])
    return LaunchDescription(
        [
            DeclareLaunchArgument("fleet", description="The path of the fleet file."),
            DeclareLaunchArgument(
                "robot",
                default_value="",
                description="Who gets RViz's 2D Pose Estimate; by default the first robot.",
            ),
            DeclareLaunchArgument(
                "use_sim_time", default_value="false", choices=BOOLEAN, description="Follow /clock."
            ),
            DeclareLaunchArgument(
                "rviz",
                default_value="true",
                choices=BOOLEAN,
                description="With false only the visualizer starts, for another viewer.",
            ),
            DeclareLaunchArgument("rviz_config", default_value=config, description="For RViz."),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    path = Path(given["fleet"]).expanduser().absolute()
    fleet = load_fleet(path)
    robot = robot_named(fleet, given["robot"] or next(iter(fleet.robots)))
    visualizer = Node(
        package="lie_ekf_nodes",
        executable="visualizer",
        parameters=[{"fleet": str(path)}],
        output="screen",
    )
    if given["rviz"] == "false":
        return [visualizer]

    private_tf = shares_base_frame(fleet, robot)
    topics = ["/initialpose", "/tf", "/tf_static"] if private_tf else ["/initialpose"]
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", given["rviz_config"], "-f", fleet.world_frame],
        parameters=[{"use_sim_time": given["use_sim_time"] == "true"}],
        remappings=[(topic, f"/{robot.name}{topic}") for topic in topics],
        on_exit=Shutdown(reason="RViz was closed"),
    )
    # RViz first: if it is not installed, launch gives up and leaves what it had started running.
    return [rviz, visualizer]
