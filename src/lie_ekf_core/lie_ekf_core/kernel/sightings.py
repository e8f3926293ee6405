"""A record's sightings linearized, gated and fused in turn, in NumPy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.kernel.dense import Innovation, Joint
from lie_ekf_core.kernel.motion import pose_at
from lie_ekf_core.kernel.types import (
    FUSED,
    OUTLIER,
    POSITION_ONLY,
    Body,
    Gates,
    Gaussian,
    NeighbourPose,
    NoiseTerms,
    Outcome,
    Sighting,
)
from lie_ekf_core.models import sighting as model
from lie_ekf_core.models.fault_witness import PACKED, pack_testimony
from lie_ekf_core.models.marker import corner_modes, is_ambiguous, is_flipped
from lie_ekf_core.models.state import body_pose

# A correction larger than this (rad, or m) is linearized again where it ends, at most so often.
ITERATE_ABOVE, ITERATIONS = 0.01, 4
# How far off a steady twist may be (m/s, rad/s), as when a robot sets off.
_TWIST_ERROR = 0.06
# No noise gives such a squared Mahalanobis distance: it is another print with the same id.
_ELSEWHERE = 5000.0


class _End(NamedTuple):
    """The observer or the carrier at the exposure. The last three are a `Body`'s."""

    T_map_body: Array
    T_body_part: Array
    twist: Array
    body: Body | None = None
    by_state: Array = np.zeros(0)
    variance: Array = np.zeros(0)


class _Trial(NamedTuple):
    """A linearization: value = H error + noise of covariance R + R_shared."""

    value: Array
    H: Array
    R: Array
    R_shared: Array | None
    by_ends: tuple[Array, Array]
    innovation: Innovation
    tangent: Array
    predicted: Array
    reveals_delay: bool


def fuse_sightings(
    whole: Gaussian, sightings: Sequence[Sighting], gates: Gates
) -> tuple[list[Outcome], Array]:
    """Gives each one's outcome, and its packed testimony on the state's first body, if any."""
    joint, outcomes, testimonies = Joint(whole), [], np.zeros((len(sightings), PACKED))
    poses = [start + axis for _, start, _, curved in joint.layout if curved for axis in range(6)]
    for seen, testimony in zip(sightings, testimonies, strict=True):
        if abs(joint.pending[poses]).max() > ITERATE_ABOVE:
            joint.settle(True)
        outcomes.append(_Fuser(joint, seen).fuse(gates, testimony))
    joint.settle(True)
    return outcomes, testimonies


class _Fuser:
    """One sighting."""

    def __init__(self, joint: Joint, seen: Sighting) -> None:
        self._joint, self._seen, self._detected = joint, seen, from_xyz_quat(seen.values[:7])
        rotation, delay = (None if b is None else joint.x[b.at] for b in seen.blocks[:2])
        late = 0.0 if delay is None else delay[0]
        stamp, carrier, T_base_camera = seen.stamp - late, seen.carrier, seen.T_base_camera
        if seen.sweep is not None:  # The mount was looked up at the stamp, not at the exposure.
            T_base_camera = SE3.exp(-late * seen.sweep) @ T_base_camera
        if rotation is not None:
            T_base_camera = model.turned(T_base_camera, rotation)
        self._ends = [self._end(seen.observer, stamp, T_base_camera)]
        if isinstance(carrier, Body):
            self._ends.append(self._end(carrier, stamp, seen.T_parent_marker))
        elif carrier is not None:
            T_map_base = carrier.T_map_base @ SE3.exp((stamp - carrier.stamp) * carrier.twist)
            self._ends.append(_End(T_map_base, seen.T_parent_marker, carrier.twist))
        else:
            self._ends.append(_End(identity(4), seen.T_parent_marker, np.zeros(6)))

    def fuse(self, gates: Gates, testimony: Array) -> Outcome:
        """The whole sighting if it passes the gate, else its position if that does, else less."""
        seen, whole = self._seen, self._trial(False)
        if whole is None:
            return Outcome(OUTLIER, math.inf, (), (), False, None)
        chosen, verdict, doubtful = whole, FUSED, False
        ratio = whole_ratio = whole.innovation.distance / gates.six
        if gates.limit < math.inf:
            doubtful = self._is_doubtful(whole.predicted)
            position = self._trial(True) if doubtful or ratio > 1 else None
            other = math.inf if position is None else position.innovation.distance / gates.three
            if position is not None and (other <= 1 or doubtful):
                chosen, verdict, ratio = position, POSITION_ONLY, other
        self._testify(chosen, testimony)
        correction = np.zeros(self._joint.n)
        if not ratio <= gates.weighed:
            verdict = OUTLIER
        elif seen.fuse:
            weight = 1.0 if ratio <= gates.limit else 1 / ratio
            correction = self._joint.update(chosen.H, chosen.value, *chosen[2:4], weight)
        noise = None
        if (
            seen.last_residual is not None
            and not doubtful
            and whole.innovation.distance < _ELSEWHERE
        ):
            value, H, _, whiten, _, _ = whole.innovation
            W = whiten.T @ whiten
            change, weighted = W @ (value - seen.last_residual), W @ value
            terms = np.array((change @ change, weighted @ weighted - W.trace())) / np.vdot(W, W)
            noise = NoiseTerms(terms[0], terms[1], whole_ratio)
            seen.last_residual[:] = value - H[:, : len(correction)] @ correction
        place = whole.predicted[:3, 3].tolist()
        return Outcome(verdict, ratio, whole.tangent.tolist(), place, whole.reveals_delay, noise)

    def _end(self, body: Body, stamp: float, T_base_part: Array) -> _End:
        """Between two robots that drive alike, a delay's Jacobian must be the wheels' twist: the
        filter's own errs together with its position, and would take 20 ms off the delay."""
        T_map_body, twist, *carrying = pose_at(self._joint.x, body, stamp)
        T_body_part = T_base_part.copy()
        T_body_part[:3, 3] += body.base
        if self._seen.carrier is not None:
            twist[3:] = body.steady[1, 3:]
        return _End(T_map_body, T_body_part, twist, body, *carrying)

    def _trial(self, position_only: bool) -> _Trial | None:
        """Iterated, as corners are far from linear in a large correction. None if out of sight."""
        steps = np.zeros((2, 6))
        first = trial = self._linearize(steps, position_only)
        for _ in range(ITERATIONS):
            if trial is None:
                break
            before, steps = steps, np.zeros((2, 6))
            total = self._joint.pending + trial.innovation.step
            for step, end in zip(steps, self._ends, strict=True):
                if end.body is not None:
                    step[:] = end.by_state[:, :9] @ total[end.body.place.span][:9]
            if not abs(steps - before).max() > ITERATE_ABOVE:
                break
            trial = self._linearize(steps, position_only)
        if first is None or trial is None or not math.isfinite(trial.innovation.distance):
            return None
        return _Trial(*trial[:6], *first[6:])

    def _linearize(self, steps: Array, position_only: bool) -> _Trial | None:
        """With each end moved by its step, though the covariance is still at the prior."""
        seen, (observer, carrier) = self._seen, self._ends
        moves = [SE3.exp(step) for step in steps]
        value, J, tangent, predicted = model.sighting(
            observer.T_map_body @ moves[0], observer.T_body_part,
            carrier.T_map_body @ moves[1], carrier.T_body_part,
            self._detected, seen.size, position_only,
        )  # fmt: skip
        if not len(value):
            return None
        if seen.leftover is not None and not position_only:
            value = value + J[:, model.CORNERS] @ seen.leftover
        by_observer, by_carrier, twist = J[:, model.OBSERVER], J[:, model.CARRIER], observer.twist
        if seen.sweep is not None:
            twist = twist + SE3.Ad(SE3.exp((0, 0, 0, *seen.observer.base))) @ seen.sweep
        by_delay = -by_observer @ twist - by_carrier @ carrier.twist
        # If a marker moves with the camera, this Jacobian is mostly the errors of two twists.
        reveals = by_delay @ by_delay > _TWIST_ERROR**2 * np.vdot(by_observer, by_observer)
        white, correlated = seen.values[7:]
        by_blocks = (
            J[:, model.ROTATION],
            by_delay[:, None],
            J[:, model.OFFSET_AND_SCALES],
            J[:, model.MARKER] @ np.kron(np.eye(2), seen.T_parent_marker[:3, :3].T),
            J[:, model.CORNERS] @ corner_modes(predicted) * correlated,
            None if seen.turned is None else J[:, model.MOUNT] @ np.kron(np.eye(2), seen.turned),
        )
        pairs = zip(seen.blocks, by_blocks, strict=True)
        terms = [(place, by) for place, by in pairs if place is not None and by is not None]
        by_ends = (
            by_observer @ SE3.Ad(SE3.inverse(moves[0])),
            by_carrier @ SE3.Ad(SE3.inverse(moves[1])),
        )
        R, R_shared = white**2 * identity(len(value)), None
        for end, by_end, step in zip(self._ends, by_ends, steps, strict=True):
            value = value + by_end @ step
            if end.body is not None:
                terms.append((end.body.place, by_end @ end.by_state))
                R = R + (by_end * end.variance) @ by_end.T
        if isinstance(seen.carrier, NeighbourPose):
            R = R + (by_carrier * seen.carrier.jitter) @ by_carrier.T
            R_shared = by_carrier @ seen.carrier.covariance @ by_carrier.T
        H = self._joint.jacobian(terms)
        innovation = self._joint.innovate(H, value, R if R_shared is None else R + R_shared)
        reveals = bool(reveals or seen.carrier is None)
        return _Trial(value, H, R, R_shared, by_ends, innovation, tangent, predicted, reveals)

    def _is_doubtful(self, predicted: Array) -> bool:
        """Whether its orientation is the mirror image, or might be without anyone knowing."""
        seen, detected, carrier = self._seen, self._detected, self._ends[1]
        starts = [end.body.place.span.start for end in self._ends if end.body is not None]
        heading_variance = max(self._joint.joint[start + 2, start + 2] for start in starts)
        sigma, up = math.hypot(*seen.values[7:]), (carrier.T_map_body @ carrier.T_body_part)[2, 2]
        if is_ambiguous(detected[2, 3], seen.size, sigma, (1 - up**2) * heading_variance):
            return True
        # Measured corners are the same whichever of the two poses the solver chose.
        return seen.leftover is None and is_flipped(detected, predicted[:3, 2], seen.size, sigma)

    def _testify(self, trial: _Trial, packed: Array) -> None:
        joint = self._joint
        for own, other, H in zip(self._ends, self._ends[::-1], trial.by_ends, strict=True):
            if own.body is None or own.body.place.span.start:
                continue
            T_frame_body = own.T_map_body
            if other.body is not None:
                T_map_other = body_pose(joint.x[other.body.place.at])
                T_frame_body = other.body.T_odom_body @ SE3.inverse(T_map_other) @ T_frame_body
            R = trial.R if trial.R_shared is None else trial.R + trial.R_shared
            variances = joint.joint.diagonal()
            unknown = [0.0 if b is None else variances[b.span].max() for b in self._seen.blocks[:2]]
            packed[:] = pack_testimony(T_frame_body, trial.value, H, R, *unknown)
