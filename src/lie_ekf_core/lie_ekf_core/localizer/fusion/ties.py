"""What a large correction costs the ties between teammates.

Sightings fix where two robots are from each other far better than how they swing about the marker.
The reset Jacobian leaves the axis of that swing where it was in the world, though the marker has
moved. The next sighting would read the swing from that offset, and be far too sure of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.filter import Kalman
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.member import Member

# A correction (rad, or m) matters if it is this large, and if times the sigma of the robot's
# heading it comes to this (m), a fraction of what a near sighting can show.
_LARGE, _VISIBLE = 0.002, 3e-5
# The offset is no noise but a function of the swing. Noise of this many times its size lets a
# sighting take a tenth of the swing's variance from it at most.
_COVER = 3.0
_POSE = np.arange(6)


def loosen(kalman: Kalman, own: Member, others: Sequence[Member], correction: Array) -> None:
    """Add the reset's term of second order, [a teammate's correction, its error from ours].

    An error that the whole team shares has no part in it, so a team that is adrift stays rigid.
    """
    first, *starts = [kalman.estimated[member.motion].span.start for member in (own, *others)]
    numbers, variances = correction.tolist(), kalman.joint.diagonal().tolist()
    for other, start in zip(others, starts, strict=True):
        step = numbers[start : start + 6]
        size = math.hypot(*step)
        if size < _LARGE or size**2 * variances[start + 2] < _VISIBLE**2:
            continue
        T_map_other, covariance = other.pose()
        Ad = SE3.Ad(SE3.inverse(T_map_other) @ own.pose()[0])
        J = _COVER * SE3.ad(np.array(step)) @ np.hstack((identity(6), -Ad))
        both = np.concatenate((start + _POSE, first + _POSE))
        covariance += J @ kalman.joint[np.ix_(both, both)] @ J.T
