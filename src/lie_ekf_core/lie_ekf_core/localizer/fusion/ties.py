"""What a large correction costs the ties between teammates.

Sightings fix where two robots are from each other far better than how they swing about the marker.
The reset Jacobian leaves the axis of that swing where it was in the world, though the marker has
moved. The next sighting would read the swing from that offset, and be far too sure of it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.member import Member

# A smaller correction (rad, or m) moves no axis by enough to matter.
_LARGE = 0.002
# The offset is no noise but a function of the swing. Noise of this many times its size lets a
# sighting take a tenth of the swing's variance from it at most.
_COVER = 3.0
_POSE = np.arange(6)


def loosen(kalman: Kalman, own: Member, others: Sequence[Member], correction: Array) -> None:
    """Add the reset's term of second order, [a teammate's correction, its error from ours].

    An error that the whole team shares has no part in it, so a team that is adrift stays rigid.
    """
    first, *starts = (kalman.estimated[member.motion].span.start for member in (own, *others))
    steps = correction[np.add.outer(starts, _POSE)]
    for index in np.flatnonzero(abs(steps).max(axis=1) > _LARGE):
        T_map_other, covariance = others[index].pose()
        Ad = SE3.Ad(SE3.inverse(T_map_other) @ own.pose()[0])
        J = _COVER * SE3.ad(steps[index]) @ np.hstack((np.eye(6), -Ad))
        both = np.concatenate((starts[index] + _POSE, first + _POSE))
        covariance += J @ kalman.joint[np.ix_(both, both)] @ J.T
