"""What goes into a `Localizer`: sensors' readings as they came, and neighbours' estimates.

Nothing here is checked or corrected. The localizer does that, so that a bad value is counted and
named wherever it came from. Stamps are seconds; `frame` is the frame that the values are in.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lie_ekf_core.arrays import Array
from lie_ekf_core.results import SharedEstimate, TeamRecords

__all__ = [
    "AccelSample",
    "Detections",
    "ImuSample",
    "Measurement",
    "PoseSample",
    "RawPose",
    "SourceMessage",
    "Transform",
    "Transforms",
    "VelocitySample",
]

RawPose = Sequence[float]
"""x, y, z, qx, qy, qz, qw."""


@dataclass(slots=True)
class ImuSample:
    """Angular rate and specific force."""

    stamp: float
    frame: str
    gyro: Sequence[float]
    accel: Sequence[float]


@dataclass(slots=True)
class AccelSample:
    """Specific force from `imu.accel_topic`."""

    stamp: float
    frame: str
    accel: Sequence[float]


@dataclass(slots=True)
class VelocitySample:
    """A twist. The integrated `pose` stands in for one that is always zero.

    It is the wheels', unless its `topic` is that of one of the robot's `velocity_sources`.
    """

    stamp: float
    frame: str
    linear: Sequence[float]
    angular: Sequence[float]
    pose: RawPose | None = None
    topic: str = ""


@dataclass(slots=True)
class Detections:
    """The markers of one image, each in the optical frame of the camera with this `topic`.

    A detector gives `poses` or `corners`: four pixels a marker, clockwise from its top left, where
    a pixel's centre has whole coordinates. With no `families`, each is of the camera's dictionary.
    `boards` names the groups of markers that it reported, which are not used.
    """

    stamp: float
    frame: str
    topic: str
    ids: Sequence[int]
    poses: Sequence[RawPose]
    families: Sequence[str] = ()
    corners: Sequence[Sequence[Sequence[float]]] = ()
    boards: Sequence[str] = ()


class Transform(NamedTuple):
    """A frame's pose in its parent, at one time."""

    stamp: float
    parent: str
    child: str
    pose: RawPose


@dataclass(slots=True)
class Transforms:
    """One message of /tf: mounts that may move, and the markers of a camera with a `tf_frame`."""

    transforms: Sequence[Transform]


@dataclass(slots=True)
class PoseSample:
    """A world pose from a pose source or from a robot's `pose_topic`; covariance in ROS order.

    `child` is the frame whose pose it is, if the message says.
    """

    stamp: float
    frame: str
    topic: str
    pose: RawPose
    covariance: Array
    child: str = ""


@dataclass(slots=True)
class SourceMessage:
    """A message that its source reads itself: a fix, a range, a heading, or another package's."""

    stamp: float
    frame: str
    topic: str
    message: Any


Measurement = (
    ImuSample
    | AccelSample
    | VelocitySample
    | Detections
    | PoseSample
    | SourceMessage
    | SharedEstimate
    | TeamRecords
    | Transforms
)
