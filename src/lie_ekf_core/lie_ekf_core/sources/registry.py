"""Every kind of source: ours, and those that other packages add by an entry point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import is_dataclass
from functools import cache

from lie_ekf_core.errors import InputError
from lie_ekf_core.ros_fields import POSE_TYPE, TWIST_TYPES
from lie_ekf_core.settings.robot import Robot
from lie_ekf_core.settings.sensor import Sensor
from lie_ekf_core.sources.camera.source import CameraSource
from lie_ekf_core.sources.gnss import Gnss
from lie_ekf_core.sources.heading import Headings
from lie_ekf_core.sources.pose import Poses
from lie_ekf_core.sources.ranges import Ranges
from lie_ekf_core.sources.source import Source
from lie_ekf_core.sources.velocity import Velocities

ENTRY_POINTS = "lie_ekf.sources"
_BUILT_IN = (CameraSource, Poses, Velocities, Gnss, Headings, Ranges)
_ROBOT_KEYS = {*Robot.__annotations__, "initial_pose"}

KINDS: dict[str, type[Source]] = {}
"""By their key in the fleet file."""
BY_KIND: dict[str, type[Source]] = {}
MESSAGE_TYPES: dict[str, tuple[str, ...]] = {
    "imu": ("sensor_msgs/msg/Imu",),
    "accelerometer": ("sensor_msgs/msg/Imu",),
    "odometry": TWIST_TYPES,
    "camera_info": ("sensor_msgs/msg/CameraInfo",),
    "neighbour": ("lie_ekf_msgs/msg/Estimate", POSE_TYPE),
    "teammate": ("lie_ekf_msgs/msg/TeamRecords",),
    "tf_static": ("tf2_msgs/msg/TFMessage",),
    "tf": ("tf2_msgs/msg/TFMessage",),
}
"""The types that each kind of topic may have."""


def register(source: type[Source]) -> type[Source]:
    """Let fleet files list this kind of source, as an entry point does. It can decorate a class."""
    name = getattr(source, "__qualname__", repr(source))
    if not (isinstance(source, type) and issubclass(source, Source)):
        raise InputError(f"{name} must be a subclass of lie_ekf_core.sources.Source")
    if missing := [each for each in ("key", "kind", "message_types") if not hasattr(source, each)]:
        raise InputError(f"the source {name} lacks `{missing[0]}`; set it in its class")
    if isinstance(source.message_types, str):
        raise InputError(f"{name}.message_types must be a tuple of names, not one name")
    if not (issubclass(source.Settings, Sensor) and is_dataclass(source.Settings)):
        raise InputError(f"{name}.Settings must be a dataclass that extends Sensor")
    if KINDS.get(source.key) is source:
        return source
    taken = source.key in KINDS or (source.key in _ROBOT_KEYS and source not in _BUILT_IN)
    if taken or source.kind in MESSAGE_TYPES:
        raise InputError(
            f"the key '{source.key}' or the kind '{source.kind}' is taken; rename it in {name}"
        )
    KINDS[source.key] = BY_KIND[source.kind] = source
    MESSAGE_TYPES[source.kind] = tuple(source.message_types)
    return source


BUILT_IN = {source.key: register(source) for source in _BUILT_IN}


@cache
def load_installed() -> None:
    """Register the sources of every installed package."""
    from importlib.metadata import entry_points  # Slow to load.

    for point in entry_points(group=ENTRY_POINTS):
        try:
            register(point.load())
        except Exception as error:
            raise InputError(
                f"the installed source '{point.name}' ({point.value}) can't be loaded: {error}; "
                "mend or uninstall its package"
            ) from error


def sources_of(robot: Robot) -> Iterator[tuple[type[Source], Sensor]]:
    """A robot's sources, enabled or not, in an order that all robots agree on."""
    for key, source in BUILT_IN.items():
        yield from ((source, settings) for settings in getattr(robot, key))
    for key in sorted(robot.other_sources):
        if key not in KINDS:  # The fleet was read in another process.
            load_installed()
        yield from ((KINDS[key], settings) for settings in robot.other_sources[key])
