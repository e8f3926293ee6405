"""A LIMO's Orbbec camera, under the topics that the example fleet file reads."""

from pathlib import Path

from ament_index_python import PackageNotFoundError, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
    SetEnvironmentVariable,
    Shutdown,
)
from launch.event_handlers import OnProcessExit

from lie_ekf_core.errors import InputError
from lie_ekf_nodes._install import dds_environment

# The driver turns these on, and lie_ekf reads neither.
UNUSED = ("enable_ir", "enable_point_cloud")


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("robot", description="This robot's name in the fleet file."),
            DeclareLaunchArgument(
                "model",
                default_value="dabai",
                description="Which of orbbec_camera's launch files. Its arguments hold here too.",
            ),
            DeclareLaunchArgument(
                "enable_depth",
                default_value="true",
                description="Without depth, Orbbec's SDK may give no calibration of the colour "
                "camera. Turn it off only with a color_info_url, or if camera_info stays filled.",
            ),
            *(DeclareLaunchArgument(name, default_value="false") for name in UNUSED),
            OpaqueFunction(function=actions),
        ]
    )


def actions(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    try:
        folder = Path(get_package_share_directory("orbbec_camera"), "launch")
    except PackageNotFoundError:
        raise InputError(
            "the camera's driver, orbbec_camera, is not installed; build the `main` branch of "
            "OrbbecSDK_ROS2 (for the container, put it in docker/drivers)"
        ) from None
    models = sorted(path.name.removesuffix(".launch.py") for path in folder.glob("*.launch.py"))
    if given["model"] not in models:
        raise InputError(
            f"orbbec_camera has no model '{given['model']}'; it has {', '.join(models)}. "
            "A DaBai needs the `main` branch of OrbbecSDK_ROS2"
        )
    driver = str(folder / f"{given['model']}.launch.py")
    return [
        *(SetEnvironmentVariable(*variable) for variable in dds_environment().items()),
        # The driver's own file has no respawn, so end, for the container to start again.
        RegisterEventHandler(OnProcessExit(on_exit=[Shutdown(reason="the camera's driver ended")])),
        IncludeLaunchDescription(driver, launch_arguments=[("camera_name", given["robot"])]),
    ]
