"""The paper's pseudo-pose: what a marker, fixed or on a neighbour, says of a robot's pose."""

from __future__ import annotations

from lie_ekf_core.arrays import Array
from lie_ekf_core.stochastic import Uncertain


def pseudo_pose(
    T_body_camera: Array,
    camera_marker: Uncertain,
    T_parent_marker: Array,
    map_parent: Uncertain | None,
) -> Uncertain:
    """T_map_body = T_map_marker (T_body_camera T_camera_marker)^-1, with its covariance.

    A leader's marker is exact. A follower's, of either type, is as uncertain as the neighbour that
    is its parent.
    """
    marker_body = (T_body_camera @ camera_marker).inverse()
    if map_parent is None:
        return T_parent_marker @ marker_body
    return map_parent @ T_parent_marker @ marker_body
