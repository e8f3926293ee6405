"""The fleet file: one YAML description of the site and every robot, checked once."""

from lie_ekf_core.fleet.schema import load_fleet, parse_fleet
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.settings.robot import (
    Anchor,
    CameraTolerances,
    Fleet,
    Imu,
    ImuTolerances,
    Marker,
    MarkerTolerances,
    Odometry,
    OdometryTolerances,
    Output,
    Robot,
    Tag,
    UnplacedMarker,
)
from lie_ekf_core.settings.sensor import Sensor
from lie_ekf_core.sources.camera.settings import Camera
from lie_ekf_core.sources.gnss import GnssSource
from lie_ekf_core.sources.heading import HeadingSource
from lie_ekf_core.sources.pose import PoseSource
from lie_ekf_core.sources.ranges import RangeSource
from lie_ekf_core.sources.velocity import VelocitySource

__all__ = [
    "Anchor",
    "Camera",
    "CameraTolerances",
    "Datum",
    "Fleet",
    "GnssSource",
    "HeadingSource",
    "Imu",
    "ImuTolerances",
    "Marker",
    "MarkerTolerances",
    "Odometry",
    "OdometryTolerances",
    "Output",
    "PoseSource",
    "RangeSource",
    "Robot",
    "Sensor",
    "Tag",
    "UnplacedMarker",
    "VelocitySource",
    "load_fleet",
    "parse_fleet",
]
