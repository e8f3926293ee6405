"""What a fleet file says, as frozen values. Metres, radians, seconds; defaults fit a LIMO."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from lie_ekf_core.arrays import Array
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.settings.sensor import Sensor
from lie_ekf_core.settings.values import Vector3

if TYPE_CHECKING:  # Each source has its own settings.
    from lie_ekf_core.sources.camera.settings import Camera
    from lie_ekf_core.sources.gnss import GnssSource
    from lie_ekf_core.sources.heading import HeadingSource
    from lie_ekf_core.sources.pose import PoseSource
    from lie_ekf_core.sources.ranges import RangeSource
    from lie_ekf_core.sources.velocity import VelocitySource

STANDARD_GRAVITY = 9.80665
_DEGREE = math.radians(1)


@dataclass(frozen=True, kw_only=True)
class MarkerTolerances:
    """How far a marker may be from its placement: one standard deviation, 0 for exact.

    Along and about the axes of its parent, the world or a base; it turns about its own centre.
    """

    position: Vector3 = (0.01, 0.01, 0.01)
    angle: Vector3 = (_DEGREE, _DEGREE, _DEGREE)


@dataclass(frozen=True, kw_only=True)
class CameraTolerances:
    """Standard deviations: of the mount in the base's axes, of the stamps, and of two shares."""

    position: Vector3 = (0.003, 0.003, 0.003)
    angle: Vector3 = (_DEGREE, _DEGREE, _DEGREE)
    delay: float = 0.05
    range_scale: float = 0.01
    focal_length: float = 0.005


@dataclass(frozen=True, kw_only=True)
class ImuTolerances:
    """Standard deviations: of the mount about the base's axes, and of the gyro's scale, a share."""

    angle: Vector3 = (math.radians(0.3),) * 3
    gyro_scale: float = 0.005


@dataclass(frozen=True, kw_only=True)
class OdometryTolerances:
    """Standard deviations: of the wheels' scale, a share, and of the point that it turns about."""

    scale: float = 0.02
    pivot: float = 0.05
    angle: float = math.radians(0.5)


@dataclass(frozen=True, eq=False, kw_only=True)
class Marker:
    """A square marker, fixed in the world or on the base of `robot`."""

    size: float
    T_parent_marker: Array
    robot: str | None = None
    tolerances: MarkerTolerances = field(default_factory=MarkerTolerances)


@dataclass(frozen=True, kw_only=True)
class UnplacedMarker:
    """A marker that has no place until `lie-ekf survey` finds it."""

    size: float
    robot: str | None = None


@dataclass(frozen=True, kw_only=True)
class Anchor:
    """A ranging radio, fixed in the world or on the base of `robot`."""

    xyz: Vector3
    robot: str | None = None


@dataclass(frozen=True, kw_only=True)
class Tag:
    """What detectors call a marker, where its key in the file doesn't say it all."""

    id: int
    family: str | None = None
    frame: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Imu(Sensor):
    """Noises are densities; biases are in the IMU's own axes, in SI units.

    The rate is `gyro_scale` times the reading, less the bias; the force likewise.
    """

    gyro_noise: float = 0.001
    accel_noise: float = 0.02
    gyro_bias_walk: float = 5e-5
    accel_bias_walk: float = 5e-4
    gyro_bias: Vector3 = (0.0, 0.0, 0.0)
    accel_bias: Vector3 = (0.0, 0.0, 0.0)
    gyro_bias_sigma: float = 0.02
    accel_bias_sigma: float = 0.5
    gyro_unit: Literal["rad/s", "deg/s"] = "rad/s"
    accel_unit: Literal["m/s^2", "g"] = "m/s^2"
    tolerances: ImuTolerances = field(default_factory=ImuTolerances)
    gyro_scale: float = 1.0
    accel_scale: float = 1.0
    accel_topic: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Odometry(Sensor):
    """Wheel velocity. `rear_axle` is how far behind the base `limo_ackermann` applies it.

    Speeds are multiplied by `scale`, and belong to a point that is `pivot` (x and y, in the base's
    axes) from where the mount and the model put it.
    """

    model: Literal["body_velocity", "limo_ackermann"] = "body_velocity"
    sigma: Vector3 = (0.012, 0.012, 0.012)
    rear_axle: float = 0.1
    tolerances: OdometryTolerances = field(default_factory=OdometryTolerances)
    scale: float = 1.0
    pivot: tuple[float, float] = (0.0, 0.0)
    axis_scales: Vector3 = (1.0, 1.0, 1.0)
    """Further factors for the twist's linear.x, linear.y and angular.z."""
    from_pose: bool = False
    """Whether the twist is always taken from the messages' poses."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Output:
    """What a robot publishes, and how often (Hz)."""

    rate: float = 50.0
    share_rate: float = 20.0
    status_rate: float = 1.0
    tf: Literal["map_to_odom", "map_to_base", "none"] = "map_to_odom"
    odom_tf: bool = False
    odom_frame: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Robot:
    """One robot. With a `pose_topic` it runs other software, and only leads."""

    name: str
    base_frame: str
    imu: Imu
    odometry: Odometry
    cameras: tuple[Camera, ...] = ()
    pose_sources: tuple[PoseSource, ...] = ()
    T_map_initial: Array | None = None
    initial_position_sigma: float = 0.01
    initial_angle_sigma: float = 0.01
    pose_topic: str | None = None
    method: Literal["default", "paper"] = "default"
    planar: bool = False
    fault_detection: bool = True
    gate_probability: float = 0.999
    max_delay: float = 0.4
    paper_initial_variance: float = 0.01
    output: Output = field(default_factory=Output)
    velocity_sources: tuple[VelocitySource, ...] = ()
    gnss_sources: tuple[GnssSource, ...] = ()
    heading_sources: tuple[HeadingSource, ...] = ()
    range_sources: tuple[RangeSource, ...] = ()
    other_sources: Mapping[str, tuple[Sensor, ...]] = field(default_factory=dict)
    """Those of other packages' kinds, by their key in the fleet file."""
    body_size: Vector3 = (0.32, 0.22, 0.25)
    """Length, width and height, for drawing."""
    remember: bool = True
    """Whether its node saves its pose and calibrations, and takes them up at its next start."""
    resume_after_reboot: bool = False
    """Whether to start from the saved pose also where the odometry can't tell of the way since."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Fleet:
    """The site and every robot in it. `markers` and `anchors` hold only those that have a place."""

    robots: Mapping[str, Robot]
    markers: Mapping[int, Marker] = field(default_factory=dict)
    world_frame: str = "map"
    gravity: float = STANDARD_GRAVITY
    team_size: int = 8
    unplaced_markers: Mapping[int, UnplacedMarker] = field(default_factory=dict)
    tags: Mapping[int, Tag] = field(default_factory=dict)
    datum: Datum | None = None
    anchors: Mapping[str, Anchor] = field(default_factory=dict)
    unplaced_anchors: tuple[str, ...] = ()


def carriers(fleet: Fleet) -> set[str | None]:
    """The robots that carry a marker or an anchor, and None if one is fixed in the world."""
    return {marker.robot for marker in fleet.markers.values()} | {
        anchor.robot for anchor in fleet.anchors.values()
    }
