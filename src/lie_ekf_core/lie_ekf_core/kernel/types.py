"""The plain data that the kernel's functions take and give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.inertial import ImuNoise

# A body remembers its motion for so many half records.
HISTORY = 6
FUSED, POSITION_ONLY, OUTLIER = range(3)

Layout = Sequence[tuple[int, int, int, bool]]


@dataclass(slots=True)
class Place:
    """Where a block is: `at` in the mean, and `span` in the covariance's columns.

    It is a plain vector whose prior has these `sigmas`, or if `curved` a member of
    SE_2(3) x R^3 x R^3, packed as in `models.state`.
    """

    at: slice
    span: slice
    sigmas: Sequence[float]
    curved: bool = False


class Gaussian(NamedTuple):
    """`x`, `joint` and `shared` are as in `filter.Blocks`, and are changed in place.

    `free` is 1 for each estimated state, or 0 if it is held. Each run of the `layout` is a place in
    the mean, one in the tangent, a dimension, and whether it begins with a curved block.
    """

    x: Array
    joint: Array
    shared: Array | None
    free: Array
    layout: Layout


@dataclass(slots=True)
class Body:
    """A robot in the filter, at `stamp`. The kernel keeps its three arrays up to date.

    Its `dim` moving states begin at `place`, and its base is at `base` in its body frame. Wheels
    beyond the squared Mahalanobis distance `gate` count for less, and beyond `limit` they stop it.
    """

    place: Place
    dim: int
    noise: ImuNoise
    base: Sequence[float]
    gate: float
    limit: float
    stamp: float
    T_odom_body: Array = field(default_factory=lambda: np.eye(4))
    """Its dead reckoning, which no correction moves."""
    history: Array = field(default_factory=lambda: np.zeros((HISTORY, 20)))
    """A row for each half record, newest first: its duration; the rate (3); the change of velocity
    a second (3); the rate's squared noise densities (3); the share of the velocity's error that
    outlasted it (3); the rate without its noise (3); 1 if the IMU moved it; and the variance a
    second of the velocity's new error (3)."""
    steady: Array = field(default_factory=lambda: np.zeros((2, 6)))
    """Its twist without noise, rotation first: with the filter's velocity, and with the wheels'."""


@dataclass(slots=True)
class NeighbourPose:
    """The base of a robot that is not in the filter, at `stamp`. Tangents put the rotation first.

    `covariance` is what it published, of a right perturbation; that error persists, and may be
    correlated with ours. The variances of `jitter`, from carrying the pose to `stamp`, are white.
    """

    stamp: float
    T_map_base: Array
    twist: Array
    covariance: Array
    jitter: Sequence[float]


class Sighting(NamedTuple):
    """A marker in an image. It is fixed in the world if it has no `carrier`.

    `values` are its position and quaternion in the optical frame, then the corners' white and
    time-correlated sigmas over the focal length. The `blocks`, each None if it is exact, are the
    camera's rotation, delay, and offset and scales; the marker's placement; the corners'
    time-correlated error; and the errors beyond a joint, which has turned by `turned` + I.
    """

    observer: Body
    carrier: Body | NeighbourPose | None
    stamp: float
    values: Sequence[float]
    T_base_camera: Array
    size: float
    T_parent_marker: Array
    blocks: Sequence[Place | None]
    fuse: bool
    last_residual: Array | None = None
    """Asks for `NoiseTerms`. It is what the last update left of this marker's, and is renewed."""
    leftover: Array | None = None
    """The measured corners less those of the pose, if the detector gave corners."""
    sweep: Array | None = None
    """The camera's twist against the base, in the base's frame, if its mount is moving."""
    turned: Array | None = None


class Gates(NamedTuple):
    """Squared Mahalanobis distances for three and for six rows, and two ratios to them.

    Up to `limit` a sighting is fused whole, and up to `weighed` with less weight.
    """

    three: float
    six: float
    limit: float
    weighed: float


class NoiseTerms(NamedTuple):
    """With W = S^-1, a residual r, and the last one's remainder l."""

    change: float
    """|W (r - l)|^2 / |W|^2."""
    surplus: float
    """(|W r|^2 - trace W) / |W|^2."""
    ratio: float
    """Of the whole sighting to its gate."""


class Outcome(NamedTuple):
    """What became of a sighting: FUSED, POSITION_ONLY or OUTLIER, at this ratio to the gate."""

    verdict: int
    ratio: float
    tangent: Sequence[float]
    """The residual as a pose's; empty if the marker should be behind the camera."""
    predicted: Sequence[float]
    """The marker's position in the optical frame."""
    reveals_delay: bool
    noise: Sequence[float] | None
    """`NoiseTerms`, if they were asked for and mean something."""


class SensorNoise(NamedTuple):
    """The fleet file's squared densities of the gyro and the accelerometer, and the wheels' period.

    `rocking` is the squared arm (m) with which roll and pitch move the wheels unseen. Noise is
    estimated only if `adaptive`, and wheel spikes are left out only if `despiked`.
    """

    gyro: float
    accel: float
    period: float
    rocking: float
    adaptive: bool
    despiked: bool
