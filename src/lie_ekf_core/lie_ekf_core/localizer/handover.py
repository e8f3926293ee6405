"""A running filter's motion, for a new one that is to go on from the very next sample."""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Imu, Robot
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.estimator.startup import GIVEN_SIGMA, initial_state
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.memory import World
from lie_ekf_core.localizer.run import Run
from lie_ekf_core.models import state
from lie_ekf_core.results import Estimate
from lie_ekf_core.settings.fingerprint import plain
from lie_ekf_core.sources.registry import sources_of

# The twist carries a pose across a gap of so long (s). Of a longer one, so much counts as unseen.
_BRIDGED, _UNSEEN = 1.5, 10.0


class Handover:
    """From the `old` run, at its `estimate`, to one with these settings and inputs."""

    def __init__(self, old: Run, estimate: Estimate, robot: Robot, inputs: Inputs) -> None:
        self.old, self.estimate, self._robot, self._inputs = old, estimate, robot, inputs
        self._x, self._P = old.predictor.state()
        self.force: Array = inputs.fleet.gravity * estimate.T_map_base[2, :3]
        """The specific force at rest."""
        log = old.inputs.imu.log
        self.imu_expected = robot.imu.enabled and abs(estimate.stamp - log.last_fused) < _BRIDGED
        self._located = (
            old.relocalization.located
            and old.inputs.fleet.world_frame == inputs.fleet.world_frame
            and old.inputs.frames.datum in (None, inputs.frames.datum)
        )

    def state(self, stamp: float) -> tuple[Array, Array]:
        """The first mean and covariance. The biases stay while the IMU reads the same."""
        old, origin, twist = self.old, np.array(self._inputs.imu.origin), self.estimate.twist
        T_base_body = SE3.exp((0.0, 0.0, 0.0, *origin))
        x, P = initial_state(self._robot, self.force.tolist(), np.eye(4), np.zeros(6))
        gap = stamp - self.estimate.stamp
        bridged, unseen = (gap, 0.0) if abs(gap) < _BRIDGED else (0.0, min(abs(gap), _UNSEEN))
        T_map_base = self.estimate.T_map_base @ SE3.exp(bridged * twist[[3, 4, 5, 0, 1, 2]])
        velocity = T_map_base[:3, :3] @ (twist[:3] + np.cross(twist[3:], origin))
        same_imu = _reading(old.robot.imu) == _reading(self._robot.imu)
        biases = self._x if same_imu else x
        x = state.pack(
            T_map_base @ T_base_body, velocity, biases[state.GYRO_BIAS], biases[state.ACCEL_BIAS]
        )
        kept, F = slice(state.DIM if same_imu else state.D_VELOCITY.stop), np.eye(state.DIM)
        P[kept, kept] = self._P[kept, kept]
        F[:6, :6] = SE3.Ad(SE3.exp((0.0, 0.0, 0.0, *(old.origin - origin))))
        P = F @ P @ F.T

        # The pose's ties to the site's errors are lost, and doubling its variances covers them.
        # If markers or mounts have been changed, it may be off as far as a pose that a user gives.
        G = state.heading_and_position(x)
        own = np.minimum((G[:6].T @ P[:6, :6] @ G[:6]).diagonal(), GIVEN_SIGMA**2)
        way, turn = unseen * np.linalg.norm(twist[:3]), unseen * twist[5]
        added = GIVEN_SIGMA**2 if self._is_disturbed() else own
        return x, P + (G * (added + np.square((turn, way, way, 0.0)))) @ G.T

    def finish(self, run: Run) -> None:
        """Give the new run the standing of the pose."""
        old, robot = self.old, self._robot
        if self._located:
            run.locate()
            # Either the markers have moved, or the world's origin has: only a fix can tell.
            moved = World.of(old.inputs.fleet).has_moved(self._inputs.fleet)
            unconfirmed = old.relocalization.remembered or moved
            run.relocalization.remembered = unconfirmed and run.relocalization.resets_allowed
            run.graph.anchor_stamp = old.graph.anchor_stamp
        elif run.relocalization.located:
            sigmas = (robot.initial_angle_sigma, *(robot.initial_position_sigma,) * 3)
            T_map_base = np.eye(4) if robot.T_map_initial is None else robot.T_map_initial
            run.place(T_map_base, np.diag(np.square(sigmas)))
        if plain((old.robot.imu, old.robot.odometry)) == plain((robot.imu, robot.odometry)):
            run.builder.continue_from(old.builder)

    def _is_disturbed(self) -> bool:
        """Whether anything that the pose rested on has been changed. What is new doesn't count."""
        before = _references(self.old.inputs.fleet, self.old.robot)
        after = _references(self._inputs.fleet, self._robot)
        return any(plain(before[name]) != plain(after[name]) for name in before.keys() & after)


def _references(fleet: Fleet, robot: Robot) -> dict[object, object]:
    named = [
        ("base", robot.base_frame),
        *((settings.topic, settings) for kind, settings in sources_of(robot) if kind.absolute),
        *fleet.markers.items(),
        *((("anchor", name), anchor) for name, anchor in fleet.anchors.items()),
    ]
    return dict(named)


def _reading(imu: Imu) -> object:
    """The settings that the values of its samples depend on, and so its biases."""
    rotation = None if imu.T_base_sensor is None else imu.T_base_sensor[:3, :3]
    gyro = (imu.topic, imu.gyro_unit, imu.gyro_scale, imu.gyro_bias)
    accel = (imu.accel_topic, imu.accel_unit, imu.accel_scale, imu.accel_bias)
    return plain((imu.enabled, rotation, gyro, accel))
