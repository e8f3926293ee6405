"""A fix as a residual by blocks, linearised where its own correction would end."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Innovation, Kalman, Residual
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.member import OFFSET, Member
from lie_ekf_core.localizer.fusion.site import Site
from lie_ekf_core.localizer.monitors.excitation import CAMERA_ROTATION, DELAY
from lie_ekf_core.models import sighting, state
from lie_ekf_core.models.pose import pose_residual
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix, PoseFix
from lie_ekf_core.models.sighting import Moving

# A correction larger than this (rad, or m) is linearised again where it ends.
_ITERATE_ABOVE, _ITERATIONS = 0.01, 5
_IDENTITY, _AT_REST = np.eye(4), np.zeros(6)


class Trial(NamedTuple):
    """A fix against the state: also as a pose's tangent, and the marker as it was predicted."""

    innovation: Innovation
    tangent: Array
    predicted: Array


class Fixes:
    """Knows which blocks each kind of fix touches."""

    def __init__(self, kalman: Kalman, site: Site) -> None:
        self._kalman, self._site = kalman, site

    def sensor_pose(self, member: Member, fix: Fix) -> Array:
        """Where the camera or the pose source was when it took the fix."""
        sensor = self._sensor(member, fix)
        if isinstance(fix, MarkerFix):
            mount = sighting.turned(fix.T_body_camera, member.rotation(fix.camera))
            sensor = sensor._replace(T_body_part=mount)
        return sensor.T_map_body @ sighting.at_image(sensor)

    def trial(self, member: Member, fix: Fix, position_only: bool) -> Trial | None:
        """Iterated, as corners are far from linear in a large correction. None if out of sight."""
        kalman, motion, sensor = self._kalman, member.motion, self._sensor(member, fix)
        start = kalman.estimated[motion].span.start
        step, first = _AT_REST, None
        for _ in range(_ITERATIONS):
            at = (
                sensor
                if first is None
                else sensor._replace(T_map_body=sensor.T_map_body @ SE3.exp(step))
            )
            if isinstance(fix, PoseFix):
                value, H = pose_residual(at.T_map_body, sighting.at_image(at), fix.T_map_sensor)
                residual, tangent, predicted = (
                    Residual(value, {motion: H}, fix.covariance),
                    value,
                    _IDENTITY,
                )
            else:
                residual, tangent, predicted = self._sighting(
                    member, fix, at, position_only, first is None
                )
                if not len(tangent):
                    return None
            if first is None:
                first = (tangent, predicted)
            else:
                H = residual.jacobians[motion] @ SE3.Ad(SE3.exp(-step))  # P is at the prior.
                jacobians = {**residual.jacobians, motion: H}
                residual = residual._replace(value=residual.value + H @ step, jacobians=jacobians)
            innovation = kalman.innovate(residual)
            before, step = step, innovation.step[start : start + 6]
            if not max(map(abs, (step - before).tolist())) > _ITERATE_ABOVE:
                break
        assert first is not None
        return Trial(innovation, *first) if math.isfinite(innovation.distance) else None

    def _sensor(self, member: Member, fix: Fix) -> Moving:
        T_map_body, late = (
            state.body_pose(self._kalman.mean(member.motion)),
            member.stamp - fix.stamp,
        )
        if isinstance(fix, PoseFix):
            return Moving(T_map_body, member.twist(), late, fix.T_body_sensor)
        return Moving(
            T_map_body, member.twist(), late + member.delay(fix.camera), fix.T_body_camera
        )

    def _sighting(
        self, member: Member, fix: MarkerFix, camera: Moving, position_only: bool, new: bool
    ) -> tuple[Residual, Array, Array]:
        other, topic, T_parent_marker = fix.neighbour, fix.camera, fix.marker.T_parent_marker
        marker = Moving(_IDENTITY, _AT_REST, 0.0, T_parent_marker)
        if other is not None:
            late = camera.late + other.stamp - member.stamp
            marker = Moving(other.T_map_base, other.twist, late, T_parent_marker)
        value, J, tangent, predicted = kernel.sighting(
            camera,
            member.rotation(topic),
            marker,
            fix.T_camera_marker,
            fix.marker.size,
            position_only,
        )
        R, R_shared = fix.sigma**2 * np.eye(len(value)), None
        if not len(value):
            return Residual(value, {}, R), tangent, predicted
        if other is not None:
            carrier = J[:, sighting.CARRIER]
            R, R_shared = (
                R + carrier * other.jitter @ carrier.T,
                carrier @ other.covariance @ carrier.T,
            )
        view = predicted if new and not position_only else None
        jacobians: dict[Hashable, Array] = {
            member.motion: J[:, sighting.OBSERVER],
            (member.name, CAMERA_ROTATION, topic): J[:, sighting.ROTATION],
            (member.name, DELAY, topic): J[:, sighting.DELAY],
            (member.name, OFFSET, topic): J[:, sighting.OFFSET_AND_SCALES],
            self._site.placement(fix): J[:, sighting.MARKER],
            self._site.corners(member.name, fix, view): J[:, sighting.CORNERS] * fix.lasting,
        }
        return Residual(value, jacobians, R, R_shared), tangent, predicted
