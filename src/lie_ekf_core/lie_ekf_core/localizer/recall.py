"""A pose and calibrations are taken from a run, and given to a later one, where they still hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.estimator.startup import IMU_PATIENCE, given_pose, has_fixed_reference
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.memory import Circumstances, Learning, Memory, SavedPose
from lie_ekf_core.localizer.run import Run
from lie_ekf_core.localizer.saving import SAVING_PERIOD
from lie_ekf_core.models.state import heading
from lie_ekf_core.results import Estimate
from lie_ekf_core.settings.fingerprint import fingerprint
from lie_ekf_core.sources.registry import sources_of

KEPT_WHEN_SAVED = 0.95
"""The share of a saved calibration's covariance that is kept; the rest is its prior's. Its ties to
the markers' errors are lost, and a robot that is off gets knocked."""
# A slower twist (m/s, rad/s) is noise, where no IMU shows that the robot stands.
_AT_REST = (0.03, 0.05)
# A mount that differs by more (m, or of a rotation matrix) is another.
_SAME_MOUNT = 1e-4
# A driver's odometry errs by these shares of the way and of the turn, and veers so much (rad/m).
_WAY_ERROR, _TURN_ERROR, _VEERING = 0.03, 0.1, 0.02
# A saved pose has lost its ties to the site's errors, which would count twice (m, rad).
_UNTIED = 0.01
# Odometry this near (m) its origin has begun anew, if it was twice as far from there.
_ORIGIN = 0.05


def sensor_settings(fleet: Fleet, robot: Robot) -> dict[str, str]:
    """By topic, a fingerprint of all in the fleet file that a sensor's calibrations rest on."""
    common = (robot.base_frame, robot.T_map_initial if is_fixed(robot) else None)
    found = {each.topic: fingerprint(common, each) for each in (robot.imu, robot.odometry)}
    clock = (robot.imu if robot.imu.enabled else robot.odometry).time_offset
    for kind, settings in sources_of(robot):
        # A radio's scale makes up for the anchors' places, and a compass's offset for the datum.
        site = {"range": fleet.anchors, "heading": fleet.datum}.get(kind.kind)
        found[kind._named(settings, robot)] = fingerprint(common, settings, clock, site)
    return found


def pose_of(run: Run, estimate: Estimate) -> SavedPose:
    """The run's estimate, beside the driver's own."""
    inputs, twist = run.inputs, estimate.twist * (not run.monitor.standing)
    speed, rate = math.hypot(*twist[:3]), abs(float(twist[5]))
    return SavedPose(
        run.robot.base_frame,
        estimate.T_map_base,
        estimate.covariance,
        speed * (speed > _AT_REST[0]),
        rate * (rate > _AT_REST[1]),
        inputs.wheels.pose_at(estimate.stamp),
        None if inputs.fleet.datum else inputs.frames.datum,
    )


class Recall:
    """Gives a run its calibrations. A mount from TF shows only later, with the first sample."""

    def __init__(
        self,
        robot: Robot,
        inputs: Inputs,
        learning: Learning,
        kept: float,
        say: Callable[[str], None],
    ) -> None:
        settings, before = sensor_settings(inputs.fleet, robot), learning.calibrations
        same = {topic for topic, each in learning.settings.items() if settings.get(topic) == each}
        self._inputs, self._kept, self._say = inputs, kept, say
        self.unchecked = {topic: T for topic, T in learning.mounts.items() if topic in same}
        """The mounts that the calibrations were learnt with, until the present ones are known."""
        self.learning = Learning(before.of(same), settings, self.unchecked)
        for topic in sorted({str(each[0]) for each in (*before.blocks, *before.site)} - same):
            say(f"What was learnt of {topic[:60]} is dropped, since its settings have changed.")

    def begin(self, run: Run) -> None:
        """Call it before the run has had any input."""
        run.estimator.recall(self.learning.calibrations, self._kept)
        self.check(run)

    def check(self, run: Run) -> None:
        """Drop the calibrations of each sensor that proves to be mounted otherwise now."""
        for topic, T_base_sensor in self._inputs.mounts().items():
            before = self.unchecked.pop(topic, None)
            if before is not None and abs(before - T_base_sensor).max() > _SAME_MOUNT:
                run.estimator.unlearn(topic)
                self._say(f"What was learnt of {topic} is dropped, since its mount has changed.")


class Saved(NamedTuple):
    """What an earlier process has left, and how to ask for the present circumstances."""

    memory: Memory
    circumstances: Callable[[], Circumstances]

    def objection(self, fleet: Fleet, robot: Robot, stamp: float = math.inf) -> str | None:
        """Why none of it holds. The `stamp` is that of the first sample."""
        memory, then, now = self.memory, self.memory.circumstances.clock, self.circumstances().clock
        if memory.robot != robot.name:
            return f"it is of the robot '{memory.robot[:60]}'"
        if (difference := memory.world.difference(fleet)) is not None:
            return f"it is of another world: {difference}"
        if then is None or now is None:
            return None if then is now else "it is of another clock: one of the two is simulated"
        if stamp < memory.stamp or (then and now and not then & now):
            return "it is of another run of the simulated clock"
        return None


class Resumption:
    """A saved pose, until the odometry shows whether its driver has run on."""

    def __init__(
        self, robot: Robot, inputs: Inputs, saved: Saved, say: Callable[[str], None]
    ) -> None:
        assert saved.memory.pose is not None
        self.saved, self._pose, self._since = saved, saved.memory.pose, math.nan
        self._robot, self._inputs, self._say = robot, inputs, say

    def awaits_wheels(self, stamp: float) -> bool:
        """Whether a run should wait a moment, lest it publish the fleet file's pose meanwhile."""
        if not self._since <= stamp:
            self._since = stamp
        unheard = self._robot.odometry.enabled and self._inputs.wheels.mount is None
        return unheard and stamp - self._since < IMU_PATIENCE

    def settle(self, run: Run) -> bool:
        """Give the run the pose, or say why not; False to be asked again."""
        robot, inputs, stamp = self._robot, self._inputs, run.builder.newest
        if run.relocalization.confirmed or run.updater.recovery.moves:
            return True
        if self._pose.base_frame != robot.base_frame:
            self._say("The saved pose is not used, since the base_frame has changed.")
            return True
        if not run.relocalization.resets_allowed:
            self._say(
                "The saved pose is not used: without fault detection, none is ever overruled."
            )
            return True
        obstacle = self._obstacle(T_odom_base := inputs.wheels.pose_at(stamp))
        if obstacle and not robot.resume_after_reboot:
            if robot.odometry.enabled and inputs.wheels.mount is None:
                # Some drivers say nothing until the robot moves. It has left its initial pose.
                if robot.T_map_initial is not None:
                    run.relocalization.remembered = has_fixed_reference(inputs.fleet)
                return False
            remedy = "if nobody moves this robot while it is off, set `resume_after_reboot: true`"
            self._say(f"The saved pose is not used, since {obstacle}; {remedy}.")
            return True
        if obstacle and self._pose.datum is not None:
            self._say(f"The saved pose is not used, since {obstacle} and the fleet has no datum.")
            return True
        T_map_base, covariance = self._carried(None if obstacle else T_odom_base, stamp)
        if obstacle and T_odom_base is not None:
            way, turn = self._driven(T_odom_base)
            covariance += np.diag(np.square((way, way, 0.0, 0.0, 0.0, turn)))
        inputs.frames.datum = self._pose.datum or inputs.frames.datum
        run.place(*given_pose(T_map_base, covariance, None))
        # Where nothing could ever confirm it, it is as good as an initial pose.
        run.relocalization.remembered = has_fixed_reference(inputs.fleet)
        x, y = T_map_base[:2, 3]
        self._say(f"Carrying on from the saved pose, at x = {x:.2f} m, y = {y:.2f} m.")
        return True

    def _obstacle(self, T_odom_base: Array | None) -> str | None:
        """Why the odometry can't tell how the robot has moved since."""
        then, now, T_odom_saved = (
            self.saved.memory.circumstances,
            self.saved.circumstances(),
            self._pose.T_odom_base,
        )
        if then.boot != now.boot:
            return "the computer has been rebooted"
        if T_odom_base is None or T_odom_saved is None:
            return "the odometry gives no pose"
        before, after = T_odom_saved[:2, 3], T_odom_base[:2, 3]
        apart, out = math.dist(before, after), math.hypot(*before)
        if now.drivers and now.drivers <= then.drivers:
            ran_on = math.hypot(*after) > _ORIGIN or apart < 2 * _ORIGIN
        else:  # Another process may pass on the same odometry, as a bridge to the firmware does.
            ran_on = apart < _ORIGIN < out / 2
        return None if ran_on else "the odometry has begun anew"

    def _driven(self, T_odom_base: Array) -> tuple[float, float]:
        """The least way and turn since, whether the odometry began at zero or where it had been."""
        moves = [T_odom_base]
        if self._pose.T_odom_base is not None:
            moves.append(SE3.inverse(self._pose.T_odom_base) @ T_odom_base)
        return min(math.hypot(*T[:2, 3]) for T in moves), min(abs(heading(T)) for T in moves)

    def _carried(self, T_odom_base: Array | None, stamp: float) -> tuple[Array, Array]:
        """The saved pose, moved as the odometry has. The robot may have gone a longer way."""
        pose, T_saved_now, unseen = self._pose, np.eye(4), SAVING_PERIOD
        if T_odom_base is not None and pose.T_odom_base is not None:
            T_saved_now = SE3.inverse(pose.T_odom_base) @ T_odom_base
            T_saved_now[:3, 3] *= self._robot.odometry.scale
            unseen = min(abs(stamp - self.saved.memory.stamp), unseen)
        shift = pose.T_map_base[:3, :3] @ T_saved_now[:3, 3]
        way = max(distance := math.hypot(*shift), pose.speed * unseen)
        turn = max(abs(heading(T_saved_now)), pose.rate * unseen)
        if T_odom_base is None:
            yaw, position = min(turn, math.pi) / 2, way / 2
        else:
            yaw = math.hypot(_TURN_ERROR * turn, _VEERING * way)
            position = math.hypot(_WAY_ERROR * way, yaw * distance / 2)
        J = np.eye(6)
        J[:2, 5] = -shift[1], shift[0]
        added = np.square((position, position, 0.0, 0.0, 0.0, yaw)) + _UNTIED**2
        return pose.T_map_base @ T_saved_now, J @ pose.covariance @ J.T + np.diag(added)
