"""At the desk: the visualizer, which draws the whole fleet, and RViz."""

import tempfile
from pathlib import Path

from ament_index_python import get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnShutdown
from launch_ros.actions import Node

from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.fleet.robots import robot_named, shares_base_frame
from lie_ekf_nodes.area import heard_area
from lie_ekf_nodes.discovery import discovery_environment
from lie_ekf_nodes.view import aimed_config, first_view, parse_area

BOOLEAN = ["true", "false"]
CONFIG = Path(get_package_share_directory("lie_ekf_nodes"), "config", "fleet.rviz")


def generate_launch_description() -> LaunchDescription:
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
            DeclareLaunchArgument(
                "rviz_config",
                default_value=str(CONFIG),
                description="For RViz. One of your own keeps its own view.",
            ),
            DeclareLaunchArgument(
                "area",
                default_value="auto",
                description="Places for the first view besides the fleet file's, as 0,0;120,80. "
                "auto: the robots', if GNSS or a pose source may take them anywhere.",
            ),
            OpaqueFunction(function=nodes),
        ]
    )


def nodes(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    path = Path(given["fleet"]).expanduser().absolute()
    fleet = load_fleet(path)
    robot = robot_named(fleet, given["robot"] or next(iter(fleet.robots)))
    area = heard_area(fleet) if given["area"] == "auto" else given["area"]
    view = first_view(fleet, parse_area(area))
    config = Path(given["rviz_config"]).expanduser()
    aimed = given["rviz"] == "true" and config == CONFIG
    private_tf = shares_base_frame(fleet, robot)
    topics = ["/initialpose", "/tf", "/tf_static"] if private_tf else ["/initialpose"]
    remappings = [(topic, f"/{robot.name}{topic}") for topic in topics]
    visualizer = Node(
        package="lie_ekf_nodes",
        executable="visualizer",
        parameters=[{"fleet": str(path), "area": area, "follow": aimed}],
        remappings=remappings,
        output="screen",
    )
    if given["rviz"] == "false":
        return [visualizer]

    folder = tempfile.TemporaryDirectory(prefix="lie_ekf_rviz_")
    tidy = RegisterEventHandler(OnShutdown(on_shutdown=lambda *_: folder.cleanup()))
    if aimed:
        config = Path(folder.name, CONFIG.name)
        config.write_text(aimed_config(CONFIG.read_text(), view))
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(config), "-f", fleet.world_frame],
        parameters=[{"use_sim_time": given["use_sim_time"] == "true"}],
        remappings=remappings,
        additional_env=discovery_environment(),
        on_exit=Shutdown(reason="RViz was closed"),
    )
    # RViz first: if it is not installed, launch gives up and leaves what it had started running.
    return [tidy, rviz, visualizer]
