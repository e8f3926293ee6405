"""A simulated fleet: a scenario is written as a bag, which replay.launch.py then plays."""

import shutil
import tempfile
from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnShutdown
from launch.events.process import ProcessExited

from lie_ekf_nodes._install import require_tools


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "scenario", default_value="circle", description="See `lie-ekf simulate -h`."
            ),
            DeclareLaunchArgument("seed", default_value="1", description="Of the noise."),
            DeclareLaunchArgument(
                "duration", default_value="", description="Seconds, in place of the scenario's."
            ),
            DeclareLaunchArgument(
                "rviz",
                default_value="true",
                choices=["true", "false"],
                description="Start RViz. The other arguments of replay.launch.py hold here too.",
            ),
            OpaqueFunction(function=actions),
        ]
    )


def actions(context: LaunchContext) -> list[Action]:
    require_tools("simulation.launch.py")
    given = context.launch_configurations
    folder = tempfile.mkdtemp(prefix="lie_ekf_simulation_")
    command = ["lie-ekf", "simulate", given["scenario"], "--out", folder, "--seed", given["seed"]]
    command += ["--detector", "lie_ekf"]  # the one type of detections that is sure to be installed
    if given["duration"]:
        command += ["--duration", given["duration"]]

    def play(event: ProcessExited, context: LaunchContext) -> list[Action]:
        if event.returncode != 0 or context.is_shutdown:
            return []
        replay = str(Path(__file__).with_name("replay.launch.py"))
        arguments = [("bag", f"{folder}/bag"), ("fleet", f"{folder}/fleet.yaml")]
        return [IncludeLaunchDescription(replay, launch_arguments=arguments)]

    tidy = OnShutdown(on_shutdown=lambda *_: shutil.rmtree(folder, ignore_errors=True))
    return [RegisterEventHandler(tidy), ExecuteProcess(cmd=command, output="screen", on_exit=play)]
