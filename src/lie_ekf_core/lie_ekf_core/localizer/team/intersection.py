"""Estimates that come from teammates, and so may repeat what the team knows already.

They are taken by covariance intersection on the poses, tilt included, since a sighting passes on
all six axes, and on a newcomer's calibrations. The rest of a state is assumed to be shared only as
far as it is tied to the pose.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.groups import SE3, skew
from lie_ekf_core.localizer.estimator.joint_filter import JointFilter
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.localizer.estimator.startup import LEVEL_SIGMA

# Neither side of an intersection has less weight than this.
_LEAST_WEIGHT = 0.05
# A newcomer that is further from level, in squared Mahalanobis distance, is not taken to be so.
_ON_A_SLOPE = 6.0
_GATE = gate(0.999, 6)


def _pose_states(members: Iterable[Member]) -> list[int]:
    return [member.body.place.span.start + axis for member in members for axis in range(6)]


def intersect_newcomer(estimator: JointFilter, newcomer: Member) -> None:
    """Bound any correlation between its pose and the others', with the least weight on its own.

    Sightings then tie it to the team, and `compare` takes what it really knew.
    """
    kalman, others = estimator.kalman, [m for m in estimator.members.values() if m is not newcomer]
    if calibrations := newcomer.blocks[1:]:
        # They were learnt against our poses, and would count again each time that it joins.
        kalman.forget(calibrations, _LEAST_WEIGHT)
    kalman.inflate(_pose_states([newcomer]), 1 / _LEAST_WEIGHT)
    kalman.inflate(_pose_states(others), 1 / (1 - _LEAST_WEIGHT))
    # That it is about level is its own knowledge, so what the inflation took of that is given back.
    up, R = newcomer.pose()[0][2, :3], LEVEL_SIGMA**2 / (1 - _LEAST_WEIGHT) * identity(2)
    terms = [(newcomer.body.place, skew(up)[:2])]
    if kalman.innovate(terms, -up[:2], R)[0] < _ON_A_SLOPE:
        kalman.update(terms, -up[:2], R)


def compare(
    estimator: JointFilter,
    name: str,
    stamp: float,
    T_map_body: Array,
    B: Array,
    rivals: Sequence[str],
) -> float:
    """A teammate's published pose, of covariance B, against its block, as a ratio to the gate.

    The two rest on the same records, so a gate for independent ones is a lenient test. If it passes
    and is surer than our poses of all the `rivals`, it is taken. With none, it is only tested.
    """
    kalman, members = estimator.kalman, estimator.members
    member = members[name]
    T_ours, _, J, _ = kernel.pose_at(kalman.x, member.body, stamp)
    value, terms = SE3.log(SE3.inverse(T_ours).dot(T_map_body)), [(member.body.place, J)]
    ratio = kalman.innovate(terms, value, B)[0] / _GATE
    if (
        rivals
        and ratio <= 1
        and np.linalg.det(B) < np.linalg.det([members[n].pose()[1] for n in rivals]).min()
    ):
        A = member.pose()[1].copy()
        w = kernel.intersection_weight(A, A, identity(6), A, np.zeros_like(A), B)
        w = min(max(w, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
        kalman.inflate(_pose_states([member]), 1 / w)
        kalman.update(terms, value, B / (1 - w))
    return ratio
