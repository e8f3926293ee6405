"""The fleet file: one YAML description of the site and every robot, checked once."""

from lie_ekf_core.fleet.schema import load_fleet, parse_fleet
from lie_ekf_core.fleet.settings import (
    Camera,
    CameraTolerances,
    Fleet,
    Imu,
    ImuTolerances,
    Marker,
    MarkerTolerances,
    Odometry,
    OdometryTolerances,
    Output,
    PoseSource,
    Robot,
    Sensor,
    Tag,
    UnplacedMarker,
    VelocitySource,
)

__all__ = [
    "Camera",
    "CameraTolerances",
    "Fleet",
    "Imu",
    "ImuTolerances",
    "Marker",
    "MarkerTolerances",
    "Odometry",
    "OdometryTolerances",
    "Output",
    "PoseSource",
    "Robot",
    "Sensor",
    "Tag",
    "UnplacedMarker",
    "VelocitySource",
    "load_fleet",
    "parse_fleet",
]
