"""Can a detection's orientation be believed? Its position always can."""

from __future__ import annotations

import math

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.marker import is_flipped
from lie_ekf_core.models.pseudo_pose import MarkerFix

# Perspective tells a marker from its mirror image if it moves the corners by this many sigmas.
_NEAR = 8.0
# A filter that knows the marker's direction no better than this (rad) can't tell them either.
_UNSURE = 0.1


def is_doubtful(fix: MarkerFix, T_camera_predicted: Array, heading_variance: float) -> bool:
    """Whether it is the mirror image of the prediction, or might be without anyone knowing."""
    size, detected = fix.marker.size, fix.T_camera_marker
    sigma = math.hypot(fix.sigma, fix.lasting)
    if heading_variance > _UNSURE**2 and (size / detected[2, 3]) ** 2 < _NEAR * sigma:
        sideways = 1 - fix.T_map_marker[2, 2] ** 2  # No heading changes where a ceiling faces.
        if sideways * heading_variance > _UNSURE**2:
            return True
    # Measured corners are the same whichever of the two poses the solver chose.
    return fix.leftover is None and is_flipped(detected, T_camera_predicted[:3, 2], size, sigma)
