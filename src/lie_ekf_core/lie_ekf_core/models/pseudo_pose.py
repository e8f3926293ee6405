"""Pose fixes: what a marker, on the ceiling or on a neighbour, or a pose source says of a robot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Marker
from lie_ekf_core.groups import SE3
from lie_ekf_core.models.marker import marker_covariance
from lie_ekf_core.stochastic import Uncertain


@dataclass(slots=True)
class NeighbourPose:
    """A neighbour's base at `stamp`, and its twist. Tangents put the rotation first.

    `covariance` is what it published, of a right perturbation; that error lasts, and may be
    correlated with ours. The variances of `jitter`, from carrying the pose to `stamp`, are new.
    """

    robot: str
    stamp: float
    T_map_base: Array
    twist: Array
    covariance: Array
    jitter: Sequence[float]
    in_team: bool = False
    """Then this is its own block of the filter, with that block's covariance."""


@dataclass(slots=True)
class MarkerFix:
    """One detection by the camera with this topic. Noises are in pixels over the focal length.

    `sigma` is the corners' error that is new with each image, and `lasting` the one that persists.
    """

    stamp: float
    camera: str
    T_body_camera: Array
    id: int
    marker: Marker
    T_camera_marker: Array
    sigma: float
    lasting: float = 0.0
    neighbour: NeighbourPose | None = None
    observer: str | None = None
    """The teammate whose camera it is, if not the robot's own."""
    leftover: Array | None = None
    """The measured corners less those of `T_camera_marker`, if the detector gave corners."""
    sweep: Array | None = None
    """The camera's twist against the body, in the body's frame, if its mount is moving."""

    @property
    def T_map_marker(self) -> Array:
        """Where the fleet file and the neighbour put it."""
        if self.neighbour is None:
            return self.marker.T_parent_marker
        return self.neighbour.T_map_base @ self.marker.T_parent_marker


@dataclass(slots=True)
class PoseFix:
    """A sensor's world pose, with the covariance of its right perturbation.

    Of that covariance, the part `lasting lasting^T` persists among the poses of this `source`.
    """

    stamp: float
    T_body_sensor: Array
    T_map_sensor: Array
    covariance: Array
    source: str = ""
    lasting: Array | None = None


Fix = MarkerFix | PoseFix


def pseudo_pose(fix: Fix, marker_noise: Array | None = None) -> Uncertain:
    """T_map_body = T_map_marker (T_body_camera T_camera_marker)^-1, with its covariance.

    A leader's marker is exact. A follower's, of either type, is as uncertain as the neighbour
    that carries it. `marker_noise` replaces the covariance that the marker's geometry gives.
    """
    if isinstance(fix, PoseFix):
        sensor = Uncertain(SE3, fix.T_map_sensor, fix.covariance)
        return sensor @ SE3.inverse(fix.T_body_sensor)
    if marker_noise is None:
        marker_noise = marker_covariance(fix.T_camera_marker, fix.marker.size, fix.sigma)
    marker_body = (fix.T_body_camera @ Uncertain(SE3, fix.T_camera_marker, marker_noise)).inverse()
    if fix.neighbour is None:
        return fix.T_map_marker @ marker_body
    base = Uncertain(
        SE3, fix.neighbour.T_map_base, fix.neighbour.covariance + np.diag(fix.neighbour.jitter)
    )
    return base @ fix.marker.T_parent_marker @ marker_body
