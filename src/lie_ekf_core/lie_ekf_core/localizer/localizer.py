"""The `Localizer`: measurements go in, and estimates, verdicts and a status come out."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Datum, Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed, robot_named
from lie_ekf_core.frames import Frames
from lie_ekf_core.localizer.estimator.odometry import DeadReckoning
from lie_ekf_core.localizer.frontend.bugs import malformation
from lie_ekf_core.localizer.frontend.clocks import LAST_STAMP
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.health import status
from lie_ekf_core.localizer.memory import Circumstances, Memory, World
from lie_ekf_core.localizer.method import Method, default_method
from lie_ekf_core.localizer.recall import Saved, pose_of
from lie_ekf_core.localizer.sharing import Sender, shared_estimate, team_records
from lie_ekf_core.localizer.supervisor import NUMERICAL, Supervisor
from lie_ekf_core.measurements import Measurement
from lie_ekf_core.results import (
    Estimate,
    Reason,
    SharedEstimate,
    SmoothOdometry,
    Status,
    TeamRecords,
    Verdict,
)
from lie_ekf_core.sources.checks import Refusal, is_rigid

_NOBODY = frozenset[str]()


def _method(fleet: Fleet, robot: Robot) -> Method:
    if robot.method == "paper":
        from lie_ekf_core.paper import paper_method  # A robot loads only what it runs.

        return paper_method(robot, fleet.gravity)
    return default_method(fleet, robot)


class Localizer:
    """One robot's estimator. It has no clock, socket or thread.

    `session` tells this process from any other with the robot's name: a random number when live.
    `on_verdict` hears of every marker and pose, every dropped sample, and every reset.
    """

    def __init__(
        self,
        fleet: Fleet,
        robot: str,
        *,
        session: int = 0,
        on_verdict: Callable[[Verdict], None] | None = None,
    ) -> None:
        self.fleet, self.robot = fleet, robot_named(fleet, robot)
        if self.robot.pose_topic is not None:
            raise InputError(f"{robot} has a pose_topic, so other software localizes it")
        self._session = session
        self._inputs = Inputs(fleet, self.robot, session, on_verdict)
        self._supervisor = Supervisor(self.robot, _method(fleet, self.robot), self._inputs)
        self._dead_reckoning = DeadReckoning()

    @property
    def wanted_neighbours(self) -> frozenset[str]:
        """The robots seen lately, but for teammates, whose estimates should be passed to `add`."""
        return self._inputs.wanted

    @property
    def wanted_teammates(self) -> frozenset[str]:
        """The robots whose records should be passed to `add`."""
        run = self._supervisor.run
        return _NOBODY if run is None else run.team.wanted

    @property
    def wanted_frames(self) -> frozenset[str]:
        """A message of /tf that names none of these need not be passed to `add`. Mostly empty."""
        watched, on_tf = self._inputs.frames.watched, self._inputs.on_tf
        return watched.union(str(c.settings.tf_frame) for c in on_tf) if on_tf else watched

    @property
    def frames(self) -> Frames:
        """The robot's tree of frames, for the node that broadcasts into it."""
        return self._inputs.frames

    @property
    def datum(self) -> Datum | None:
        """The fleet file's, or else a lone robot's first satellite fix."""
        return self._inputs.frames.datum

    def set_transform(self, parent: str, child: str, T_parent_child: Array) -> None:
        """A fixed transform, as on /tf_static."""
        T = np.array(T_parent_child, float)
        if not is_rigid(T):
            raise InputError(
                f"the transform from '{parent}' to '{child}' is not a rigid 4x4 matrix"
            )
        self._inputs.frames.set(parent, child, T)

    def set_focal_length(self, camera_topic: str, pixels: float) -> None:
        """Replace a camera's `focal_px`. An uncalibrated camera's zero is ignored."""
        if camera_topic in self._inputs.cameras and 10 < pixels < 1e5:
            self._inputs.cameras[camera_topic].told_focal_px = pixels

    @property
    def seeks_camera_info(self) -> bool:
        """Whether a camera gives corners and has no `info_topic`."""
        return any(c.reader.calibration.seeking for c in self._inputs.cameras.values())

    def wants_camera_info(self, topic: str) -> bool:
        """Whether a camera that gives corners may have its CameraInfo on this topic."""
        return any(c.reader.calibration.wants(topic) for c in self._inputs.cameras.values())

    def set_camera_info(self, topic: str, message: Any) -> None:
        """Take a sensor_msgs/CameraInfo, for the cameras that it may belong to."""
        focal_px = float(message.k[0] + message.k[4]) / 2
        for name, camera in self._inputs.cameras.items():
            camera.reader.calibration.offer(topic, message)
            if camera.settings.info_topic == topic:
                self.set_focal_length(name, focal_px)

    def add(self, measurement: Measurement, received: float | None = None) -> None:
        """Take a measurement, or count why not. Nothing in it can make this raise.

        `received` is its arrival by the robot's clock; without it, clocks can't be compared. A bug
        in here is a problem in the status, and its traceback goes to the logger "lie_ekf".
        """
        inputs = self._inputs
        inputs.current = inputs.own
        try:
            arrival = received if received is not None and 0 < received < LAST_STAMP else math.nan
            self._supervisor.add(measurement, arrival)
        except Refusal as refusal:
            inputs.current.refuse(inputs.now, refusal.reason, str(refusal))
        except NUMERICAL:
            self._supervisor.restart(Reason.RESET_NUMERICAL)
        except Exception as error:
            if (cause := malformation(measurement)) is not None:
                self.drop(inputs.current.name, cause)
            else:
                inputs.note_bug(error)

    def advance(self, now: float) -> None:
        """Tell a fixed camera the time, every 0.05 s or sooner: it has no IMU to do so.

        For a robot that moves, this does nothing.
        """
        if is_fixed(self.robot) and 0 < now < LAST_STAMP:
            try:
                self._supervisor.advance(now)
            except NUMERICAL:
                self._supervisor.restart(Reason.RESET_NUMERICAL)
            except Exception as error:
                self._inputs.note_bug(error)

    def drop(self, topic: str, cause: str) -> None:
        """Count and report a message that could not even be read."""
        self._inputs.drop(topic, cause)

    def reset(self, T_map_base: Array | None = None, covariance: Array | None = None) -> None:
        """Take a given heading and position; with none, start again as at power-on.

        The covariance is in ROS order. Where it has no variance for z, the height is kept.
        """
        self._supervisor.give(T_map_base, covariance)

    def continue_from(self, other: Localizer) -> None:
        """Go on, with no pause, from a localizer with an earlier fleet file, which is then spent.

        The pose, the smooth odometry and the frames stay, and so does what was learnt of each
        sensor whose settings are the same.
        """
        before, after = (each._supervisor.settings for each in (other, self))
        self._dead_reckoning = other._dead_reckoning
        self._inputs.continue_from(other._inputs, dict(before.items() & after.items()))
        self._supervisor.continue_from(other._supervisor)

    def remember(self, circumstances: Circumstances) -> Memory | None:
        """What to save; None while it starts, when the last that was saved is still the best."""
        supervisor, estimate = self._supervisor, self._supervisor.unconstrained()
        run, learning = supervisor.run, supervisor.learning()
        if run is None or learning is None or supervisor.resumption is not None:
            return None
        pose = None if estimate is None or is_fixed(self.robot) else pose_of(run, estimate)
        return Memory(
            self.robot.name, self._world, circumstances, run.builder.newest, pose, learning
        )

    def recall(self, memory: Memory, circumstances: Callable[[], Circumstances]) -> None:
        """Start from what was saved, as far as that still holds: at first, or after a clock's step.

        `InputError` says why none of it does. `take_notes` will tell what became of its parts.
        """
        saved = Saved(memory, circumstances)
        if (objection := saved.objection(self.fleet, self.robot)) is not None:
            raise InputError(objection)
        self._supervisor.start_from(saved)

    def take_notes(self) -> list[str]:
        """Sentences for the log, each once, on what `recall` and `continue_from` have kept."""
        notes, self._supervisor.notes[:] = self._supervisor.notes[:], ()
        return notes

    def estimate(self) -> Estimate | None:
        """The newest estimate; None until the pose in the world is known."""
        return self._supervisor.estimate()

    def due_estimate(self) -> Estimate | None:
        """After each `add`: the estimate, at `output.rate`. Stamps rise unless time jumps back."""
        run, pacer = self._supervisor.run, self._supervisor.estimates
        if run is None or run.builder.newest < pacer.next or not run.relocalization.located:
            return None
        pacer.take(run.builder.newest)
        return self._supervisor.estimate()

    def due_odometry(self) -> SmoothOdometry | None:
        """After each `add`: dead reckoning since the first call, at `output.rate`.

        It needs no pose in the world, and goes on through every reset.
        """
        run, pacer = self._supervisor.run, self._supervisor.odometry
        if run is None:
            return None
        motion = run.monitor.motion()
        self._dead_reckoning.follow(run.builder.newest, motion, run.builder.longest_pause)
        if run.builder.newest < pacer.next or (estimate := self._supervisor.local()) is None:
            return None
        pacer.take(run.builder.newest)
        return self._dead_reckoning.advance(estimate, motion)

    def due_shared(self) -> SharedEstimate | None:
        """After each `add`: what to tell the neighbours, at `output.share_rate`."""
        run, pacer = self._supervisor.run, self._supervisor.shared
        if run is None or run.builder.newest < pacer.next:
            return None
        estimate = self._supervisor.unconstrained()  # A neighbour's camera sees the real tilt.
        if estimate is None:
            return None
        pacer.take(estimate.stamp)
        return shared_estimate(run, estimate, self._sender())

    def due_records(self) -> TeamRecords | None:
        """After each `add`: what to tell the teammates, ten times a second.

        Pass it to each robot whose `wanted_teammates` names this one. If it has a `state`, pass it
        also to this one's `wanted_neighbours`, which can't know that they are seen.
        """
        run = self._supervisor.run
        if run is None or (writer := run.writer) is None:
            return None
        if run.builder.closed <= writer.sent_until or not writer.can_send():
            return None
        try:
            return team_records(run, self._sender())
        except NUMERICAL:
            self._supervisor.restart(Reason.RESET_NUMERICAL)
            return None

    def status(self, now: float | None = None) -> Status:
        """The robot's health. Given the robot's clock, it also notices that all input is silent."""
        inputs, supervisor = self._inputs, self._supervisor
        stamp = now + inputs.clocks.offset if now and 0 < now < LAST_STAMP else inputs.now
        supervisor.local()  # A run whose arithmetic has failed ends here.
        return status(
            self.robot, supervisor.method.backend, inputs, supervisor.run, supervisor.resets, stamp
        )

    @cached_property
    def _world(self) -> World:
        return World.of(self.fleet)

    def _sender(self) -> Sender:
        return Sender(
            self.fleet.world_frame, self.robot.name, self._session, self._supervisor.epoch
        )
