"""A fix as a residual by blocks, linearised where its own correction would end."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from operator import sub
from typing import NamedTuple

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.filter import Innovation, Kalman, Residual
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.lasting import Lasting
from lie_ekf_core.localizer.fusion.member import OFFSET, Member
from lie_ekf_core.localizer.fusion.site import Site, corner_modes
from lie_ekf_core.localizer.monitors.corners import unmeasured
from lie_ekf_core.localizer.monitors.excitation import CAMERA_ROTATION, DELAY
from lie_ekf_core.models import sighting
from lie_ekf_core.models.pose import pose_residual
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix, PoseFix
from lie_ekf_core.models.sighting import Moving
from lie_ekf_core.models.velocity import VelocityFix, drift_jacobian, source_residual

# A correction larger than this (rad, or m) is linearised again where it ends.
_ITERATE_ABOVE, _ITERATIONS = 0.01, 4
# How far off a twist that is taken from trends may be (m/s, rad/s), as when a robot sets off.
_TWIST_ERROR = 0.06
_IDENTITY, _AT_REST = np.eye(4), np.zeros(6)


class Trial(NamedTuple):
    """A fix against the state: also as a pose's tangent, and the marker as it was predicted."""

    innovation: Innovation
    tangent: Array
    predicted: Array


def _in_step(J: Array) -> bool:
    """Whether a marker moves so nearly with the camera that a delay can't be read from it.

    Its Jacobian is then the difference of two twists, and mostly their errors.
    """
    by_pose, by_delay = J[:, sighting.OBSERVER].ravel(), J[:, sighting.DELAY.start]
    return bool(by_delay @ by_delay <= _TWIST_ERROR**2 * (by_pose @ by_pose))


class Fixes:
    """Knows which blocks each kind of fix touches. `members` are the filter's robots, by name."""

    def __init__(self, kalman: Kalman, site: Site, members: Mapping[str, Member]) -> None:
        self._kalman, self._site, self._members = kalman, site, members
        self._lasting = Lasting(kalman)
        self._reckoned: dict[str, tuple[float, Array]] = {}

    def sensor_pose(self, member: Member, fix: Fix) -> Array:
        """Where the camera or the pose source was when it took the fix."""
        sensor = self._sensor(member, fix)
        if isinstance(fix, MarkerFix):
            mount = sighting.turned(sensor.T_body_part, member.rotation(fix.camera))
            sensor = sensor._replace(T_body_part=mount)
        return sensor.T_map_body @ sighting.at_image(sensor)

    def trial(self, member: Member, fix: Fix, position_only: bool) -> Trial | None:
        """Iterated, as corners are far from linear in a large correction. None if out of sight."""
        kalman, bodies = self._kalman, {member.motion: self._sensor(member, fix)}
        if isinstance(fix, MarkerFix) and fix.neighbour is not None and fix.neighbour.in_team:
            carrier = self._members[fix.neighbour.robot]
            late = bodies[member.motion].late + carrier.stamp - member.stamp
            T_body_marker = fix.marker.T_parent_marker
            bodies[carrier.motion] = Moving(
                carrier.pose()[0], carrier.twist(True), late, T_body_marker
            )
        found = self._residual(member, fix, position_only, *bodies.values())
        if found is None:
            return None
        residual, tangent, predicted = found
        if isinstance(fix, MarkerFix) and not position_only:
            self._site.move_view(member.name, fix, predicted)
        innovation, reached = kalman.innovate(residual), [0.0] * 6 * len(bodies)
        starts = [kalman.estimated[name].span.start for name in bodies]
        for _ in range(_ITERATIONS):
            before, reached = reached, []
            for start in starts:
                reached += innovation.step[start : start + 6].tolist()
            if not max(map(abs, map(sub, reached, before))) > _ITERATE_ABOVE:
                break
            steps = dict(zip(bodies, np.reshape(reached, (-1, 6)), strict=True))
            moves = {name: SE3.exp(step) for name, step in steps.items()}
            moved = [b._replace(T_map_body=b.T_map_body @ moves[n]) for n, b in bodies.items()]
            if (found := self._residual(member, fix, position_only, *moved)) is None:
                return None
            value, jacobians = found[0].value, dict(found[0].jacobians)
            for name, move in moves.items():  # The covariance is still at the prior.
                jacobians[name] = jacobians[name] @ SE3.Ad(SE3.inverse(move))
                value = value + jacobians[name] @ steps[name]
            innovation = kalman.innovate(found[0]._replace(value=value, jacobians=jacobians))
        return Trial(innovation, tangent, predicted) if math.isfinite(innovation.distance) else None

    def velocity(self, member: Member, fix: VelocityFix) -> Innovation:
        """It is linear enough to need no iteration."""
        x, rate = self._kalman.mean(member.motion), member.twist()[:3]
        value, H, J = source_residual(x, fix, rate)
        T_odom_point, variance = member.T_odom_body @ SE3.exp((0, 0, 0, *fix.lever)), fix.variance
        since, T_odom_before = self._reckoned.get(fix.source, (-math.inf, T_odom_point))
        self._reckoned[fix.source] = (member.stamp, T_odom_point)
        if abs(member.stamp - since - fix.span) < fix.span / 2:  # Compare two means.
            way = SE3.log(SE3.inverse(T_odom_before) @ T_odom_point)[3:]
            value = fix.velocity - way / (member.stamp - since)
            H = H - drift_jacobian(x, member.noise.gravity) * (fix.span / 2)
            variance = variance + member.noise.accel**2 * fix.span / 3
        lasting = self._lasting.block(fix.source, J.shape[1], fix.stamp, member.pose()[0])
        jacobians = {member.motion: H, lasting: J}
        return self._kalman.innovate(Residual(value, jacobians, np.diag(variance)))

    def _pose_residual(self, member: Member, fix: PoseFix, sensor: Moving) -> Residual:
        value, H = pose_residual(sensor.T_map_body, sighting.at_image(sensor), fix.T_map_sensor)
        if fix.lasting is None:
            return Residual(value, {member.motion: H}, fix.covariance)
        lasting = self._lasting.block(fix.source, len(value), fix.stamp, member.pose()[0])
        changing = fix.covariance - fix.lasting @ fix.lasting.T
        return Residual(value, {member.motion: H, lasting: fix.lasting}, changing)

    def _sensor(self, member: Member, fix: Fix) -> Moving:
        T_map_body, late = member.pose()[0], member.stamp - fix.stamp
        if isinstance(fix, PoseFix):
            return Moving(T_map_body, member.twist(), late, fix.T_body_sensor)
        delay, T_body_camera = member.delay(fix.camera), fix.T_body_camera
        if fix.sweep is not None:  # The mount was looked up at the stamp, not at the exposure.
            T_body_camera = SE3.exp(-delay * fix.sweep) @ T_body_camera
        twist = member.twist(fix.neighbour is not None)
        return Moving(T_map_body, twist, late + delay, T_body_camera)

    def _residual(
        self,
        member: Member,
        fix: Fix,
        position_only: bool,
        sensor: Moving,
        carrier: Moving | None = None,
    ) -> tuple[Residual, Array, Array] | None:
        """With the same residual as a tangent, and the prediction. `carrier` is a teammate."""
        if isinstance(fix, PoseFix):
            residual = self._pose_residual(member, fix, sensor)
            return residual, residual.value, _IDENTITY
        other, topic, T_parent_marker = fix.neighbour, fix.camera, fix.marker.T_parent_marker
        if other is None:
            carrier = Moving(_IDENTITY, _AT_REST, 0.0, T_parent_marker)
        elif carrier is None:
            late = sensor.late + other.stamp - member.stamp
            carrier = Moving(other.T_map_base, other.twist, late, T_parent_marker)
        value, J, tangent, predicted = self._sighting(
            sensor, member.rotation(topic), carrier, fix, position_only
        )
        if not len(value):
            return None
        if fix.leftover is not None and not position_only:
            value = value + J[:, sighting.CORNERS] @ fix.leftover
        if fix.sweep is not None:
            J[:, sighting.DELAY.start] -= J[:, sighting.OBSERVER] @ fix.sweep
        jacobians: dict[Hashable, Array] = {
            member.motion: J[:, sighting.OBSERVER],
            (member.name, CAMERA_ROTATION, topic): J[:, sighting.ROTATION],
            (member.name, DELAY, topic): J[:, sighting.DELAY],
            (member.name, OFFSET, topic): J[:, sighting.OFFSET_AND_SCALES],
            self._site.placement(fix): J[:, sighting.MARKER],
        }
        if turned := member.turned_errors(topic, fix.T_body_camera):
            jacobians[turned[0]] = J[:, sighting.MOUNT] @ turned[1]
        if fix.lasting:
            by_warp = J[:, sighting.CORNERS].dot(corner_modes(predicted) * fix.lasting)
            jacobians[self._site.view(member.name, fix)] = by_warp
        R = self._doubt(member, fix) * fix.sigma**2 * identity(len(value))
        R_shared, by_carrier = None, J[:, sighting.CARRIER]
        if member.learns_delay(topic) and (other is None or not _in_step(J)):
            member.note_sweep(topic)
        if other is not None and other.in_team:
            jacobians[self._members[other.robot].motion] = by_carrier
        elif other is not None:
            R += (by_carrier * other.jitter).dot(by_carrier.T)
            R_shared = by_carrier.dot(other.covariance).dot(by_carrier.T)
        return Residual(value, jacobians, R, R_shared), tangent, predicted

    def _doubt(self, observer: Member, fix: MarkerFix) -> float:
        """A robot that is new to the filter is so unsure that the gate would pass a bad image.

        A teammate's fixed marker needs no doubt: its published pose tests what that led to.
        """
        if fix.observer and fix.neighbour is None:
            return 1.0
        images = observer.images(fix.camera, fix.stamp)
        if fix.neighbour is not None and fix.neighbour.in_team:
            images = min(images, self._members[fix.neighbour.robot].images(fix.camera, fix.stamp))
        return unmeasured(images)

    def _sighting(
        self, camera: Moving, rotation: Array, marker: Moving, fix: MarkerFix, position_only: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The model of `models.sighting`. Another kind of camera would override this."""
        return kernel.sighting(
            camera, rotation, marker, fix.T_camera_marker, fix.marker.size, position_only
        )
