"""Markers as the kernel takes them: each with the bodies and the blocks that it touches."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.filter.gauss_markov import GaussMarkov
from lie_ekf_core.fleet import Marker, Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.types import Gates, Place, Sighting
from lie_ekf_core.localizer.estimator.interfaces import Outcome
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.localizer.estimator.residuals import UNRELATED, WEIGHED
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.models.fault_witness import Testimony
from lie_ekf_core.models.sighting import turned
from lie_ekf_core.results import Reason
from lie_ekf_core.sources.camera.source import DELAY, ROTATION
from lie_ekf_core.sources.source import Sample

# So many markers' placements are kept in the filter.
MAX_MARKERS = 64
# The corners' error is another one after the marker has moved by this share of its range, or after
# this long (s); unseen for so long (s), it is forgotten.
_VIEW, _VIEW_TIME, _UNSEEN = 0.5, 300.0, 3.0
_VIEW_SIGMAS = (1.0,) * 10
_REASONS = (Reason.FUSED, Reason.POSITION_ONLY, Reason.OUTLIER)


class Sightings:
    """A block enters when it is first needed, so the fleet file's size costs nothing."""

    def __init__(
        self,
        kalman: Kalman,
        members: Mapping[str, Member],
        robot: Robot,
        markers: Mapping[int, Marker],
    ) -> None:
        self._kalman, self._members, self._robot, self._markers = (
            kalman,
            members,
            robot.name,
            markers,
        )
        limit, chance = 1.0 if robot.fault_detection else math.inf, robot.gate_probability
        self._gates = Gates(gate(chance, 3), gate(chance, 6), limit, WEIGHED * limit)
        self._placements = GaussMarkov(kalman, MAX_MARKERS)
        self._views = GaussMarkov(kalman, 2 * MAX_MARKERS)
        self._depths: dict[Hashable, float] = {}
        self._cameras: dict[tuple[str, str], tuple[Member, tuple[Place | None, ...], Array]] = {}

    def fuse(self, fixes: Sequence[Fix]) -> list[Outcome]:
        """As `Estimator.fuse`."""
        sightings = [self._sighting(fix) for fix in fixes]
        results, packed = kernel.fuse_sightings(self._kalman.gaussian, sightings, self._gates)
        outcomes = []
        for index, (verdict, ratio, tangent, predicted, reveals_delay, noise) in enumerate(results):
            fix: Any = fixes[index]
            member, seen, topic = self._members[fix.observer], fix.sample, fix.source.settings.topic
            if reveals_delay:
                member.swept_at[topic] = member.body.stamp
            if predicted:
                self._depths[fix.observer, topic, seen.target] = predicted[2]
            if noise is not None:
                fix.source.note_noise(seen, noise)
            testimony = None
            if ratio < UNRELATED and self._robot in (fix.observer, seen.robot):
                other = self._members.get(seen.robot) if fix.observer == self._robot else member
                witness = (other, topic, seen.target)
                testimony = Testimony(witness, fix.stamp, seen.robot is None, False, packed[index])
            outcomes.append(Outcome(_REASONS[verdict], ratio, tangent, testimony))
        return outcomes

    def mount(self, fix: Fix) -> Array:
        """T_base_camera at the exposure, by what has been learnt of the camera."""
        seen, rotation = fix.sample, self._camera(fix)[1][0]
        T = seen.T_base_sensor
        if seen._sweep is not None:
            T = SE3.exp((fix.stamp - seen.stamp) * seen._sweep) @ T
        return T if rotation is None else turned(T, self._kalman.x[rotation.at])

    def tidy(self, stamp: float) -> None:
        """Marginalise the blocks that have ended."""
        self._placements.tidy(stamp)
        self._views.tidy(stamp)
        if len(self._depths) > 4 * MAX_MARKERS:
            self._depths.clear()

    def _sighting(self, fix: Any) -> Sighting:
        seen, stamp, camera = fix.sample, fix.sample.stamp, fix.source
        observer, blocks, T_first = self._camera(fix)
        marker, topic, last_residual = self._markers[seen.target], camera.settings.topic, None
        if fix.observer == self._robot:  # Its noise has been estimated further since it was read.
            seen.values = (*seen.values[:7], *camera.sigmas(seen.crowd))
            last_residual = camera.noise.last_residual(seen.target)
        placement = view = joint = turn = None
        if any(sigmas := (*marker.tolerances.angle, *marker.tolerances.position)):
            placement = self._placements.use(("marker", seen.target), sigmas, stamp)
        if seen.values[8]:
            view = self._view((fix.observer, topic, seen.target), seen)
        if seen.T_base_sensor is not T_first:
            # A camera's rotation and offset are in the body's axes, but on a joint they turn too.
            turn = seen.T_base_sensor[:3, :3] @ T_first[:3, :3].T - np.eye(3)
            loose = camera.settings.tolerances
            if abs(turn).max() > 1e-6:
                joint = observer.consider(
                    topic, "beyond the joint", (*loose.angle, *loose.position)
                )
        carrier = None if seen.robot is None or fix.neighbour else self._members[seen.robot]
        return Sighting(
            observer.body, fix.neighbour if carrier is None else carrier.body, stamp, seen.values,
            seen.T_base_sensor, marker.size, marker.T_parent_marker,
            (*blocks, placement, view, joint), fix.fuse, last_residual, seen.leftover,
            seen._sweep, None if joint is None else turn,
        )  # fmt: skip

    def _view(self, name: Hashable, seen: Sample) -> Place:
        """The corners' time-correlated error, brought to where the marker is now.

        That is in the measured direction, but at the predicted depth: the measured one jitters.
        """
        place, (x, y, z) = self._views.use(name, _VIEW_SIGMAS, seen.stamp, _UNSEEN), seen.values[:3]
        depth = self._depths.get(name, z)
        position = (x / z * depth, y / z * depth, depth)
        self._views.move(name, position, _VIEW * math.hypot(*position), _VIEW_TIME)
        return place

    def _camera(self, fix: Fix) -> tuple[Member, tuple[Place | None, ...], Array]:
        """The observer; its camera's rotation, delay and offset; and the mount first seen."""
        member, topic = self._members[fix.observer], fix.source.settings.topic
        known = self._cameras.get((fix.observer, topic))
        if known is None or known[0] is not member:
            loose = fix.source.settings.tolerances
            offset = member.consider(
                topic, "offset", (*loose.position, loose.range_scale, loose.focal_length)
            )
            blocks = (member.calibration(topic, ROTATION), member.calibration(topic, DELAY), offset)
            known = self._cameras[fix.observer, topic] = (member, blocks, fix.sample.T_base_sensor)
        return known
