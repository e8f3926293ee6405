"""The `Localizer`: it routes input to where it is checked, and starts and restarts the filter."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.localizer.bugs import Bugs, malformation
from lie_ekf_core.localizer.default import default_method
from lie_ekf_core.localizer.fusion.dead_reckoning import DeadReckoning
from lie_ekf_core.localizer.fusion.observer import Item
from lie_ekf_core.localizer.fusion.outputs import Pacer
from lie_ekf_core.localizer.fusion.run import Run
from lie_ekf_core.localizer.fusion.startup import Warmup, given_pose, handed_over
from lie_ekf_core.localizer.health import status
from lie_ekf_core.localizer.inputs.checks import Refusal, is_rigid
from lie_ekf_core.localizer.inputs.clocks import LAST_STAMP, Stream
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.poses import SeenPose
from lie_ekf_core.localizer.method import Alone, Method
from lie_ekf_core.localizer.speech import Speaker, shared_estimate, team_records
from lie_ekf_core.measurements import (
    AccelSample,
    Detections,
    ImuSample,
    Measurement,
    PoseSample,
    Transforms,
    VelocitySample,
)
from lie_ekf_core.results import (
    Estimate,
    Level,
    Reason,
    SharedEstimate,
    SmoothOdometry,
    Status,
    TeamRecords,
    Verdict,
)

# Stamps this far (s) before the filter's mean that time itself has jumped back.
JUMP = 1.0
_NUMERICAL = (np.linalg.LinAlgError, ArithmeticError)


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
        if robot not in fleet.robots:
            raise InputError(f"the fleet has no robot '{robot}'; it has {', '.join(fleet.robots)}")
        if fleet.robots[robot].pose_topic is not None:
            raise InputError(f"{robot} has a pose_topic, so other software localizes it")
        self.fleet, self.robot = fleet, fleet.robots[robot]
        self._session, self._epoch = session, 0
        self._inputs = Inputs(fleet, self.robot, session, on_verdict)
        self._method = _method(fleet, self.robot)
        self._resets: Counter[Reason] = Counter()
        self._given: tuple[Array, Array] | None = None
        self._early: tuple[float, SeenPose] | None = None
        self._run: Run | None = None
        self._warmup = Warmup(self.robot.imu.enabled)
        self._latest: Estimate | None = None
        self._bugs = Bugs()
        self._dead_reckoning = DeadReckoning()
        self._pace()

    @property
    def wanted_neighbours(self) -> frozenset[str]:
        """The robots seen lately, but for teammates, whose estimates should be passed to `add`."""
        return self._inputs.wanted

    @property
    def wanted_teammates(self) -> frozenset[str]:
        """The robots whose records should be passed to `add`."""
        return (Alone() if self._run is None else self._run.team).wanted

    @property
    def wanted_frames(self) -> frozenset[str]:
        """A message of /tf that names none of these need not be passed to `add`. Mostly empty."""
        watched, on_tf = self._inputs.frames.watched, self._inputs.on_tf
        return watched.union(str(c.settings.tf_frame) for c in on_tf) if on_tf else watched

    @property
    def frames(self) -> Frames:
        """The robot's tree of frames, for the node that broadcasts into it."""
        return self._inputs.frames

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
        self._latest, inputs.speaker = None, inputs.own
        try:
            arrival = received if received is not None and 0 < received < LAST_STAMP else math.nan
            if isinstance(measurement, ImuSample):
                self._add_imu(measurement, arrival)
            elif isinstance(measurement, VelocitySample) and not self._is_further(measurement):
                self._add_wheels(measurement, arrival)
            else:
                self._observe(measurement, arrival)
            if inputs.images_wait:
                self._release()
        except Refusal as refusal:
            inputs.speaker.refuse(inputs.now, refusal.reason, str(refusal))
        except _NUMERICAL:
            self._restart(Reason.RESET_NUMERICAL)
        except Exception as error:
            if (cause := malformation(measurement)) is not None:
                self.drop(inputs.speaker.name, cause)
            else:
                inputs.own.last_heard = inputs.now
                inputs.own.verdict(inputs.now, Reason.BUG)
                inputs.own.report(Level.ERROR, Reason.BUG, self._bugs.note(error))

    def drop(self, topic: str, cause: str) -> None:
        """Count and report a message that could not even be read."""
        self._inputs.drop(topic, cause)

    def reset(self, T_map_base: Array | None = None, covariance: Array | None = None) -> None:
        """Take a given heading and position; with none, start again as at power-on.

        The covariance is in ROS order. Where it has no variance for z, the height is kept.
        """
        if T_map_base is None:
            self._given = None
            self._restart(Reason.RESET_REQUESTED)
            return
        current = self.estimate()
        self._given = given_pose(T_map_base, covariance, current)
        if self._run is not None:
            self._place(self._run)
            self._note_reset(self._inputs.now, Reason.RESET_REQUESTED)

    def continue_from(self, other: Localizer) -> None:
        """Take over the pose and the smooth odometry of a localizer with an earlier fleet file."""
        self._dead_reckoning = other._dead_reckoning
        estimate = other.estimate()
        if estimate is not None and other.fleet.world_frame == self.fleet.world_frame:
            self.reset(estimate.T_map_base, handed_over(estimate))

    def estimate(self) -> Estimate | None:
        """The newest estimate; None until the pose in the world is known."""
        estimate = self._unconstrained()
        if self.robot.planar and estimate is not None and self._run is not None:
            return self._run.on_floor(estimate)
        return estimate

    def _unconstrained(self) -> Estimate | None:
        run = self._sound_run()
        if self._latest is None and run is not None and run.recovery.located:
            self._latest = run.estimate()
        return self._latest

    def _sound_run(self) -> Run | None:
        """The predictor runs only when it is asked, so this is where its arithmetic can fail."""
        if self._latest is None and self._run is not None:
            try:
                x, P = self._run.predictor.state()
                if math.isfinite(x[0] + x[9] + P[3, 3]):
                    return self._run
            except _NUMERICAL:
                pass
            self._restart(Reason.RESET_NUMERICAL)
        return self._run

    def due_estimate(self) -> Estimate | None:
        """After each `add`: the estimate, at `output.rate`. Stamps rise unless time jumps back."""
        run = self._run
        if run is None or run.steps.newest < self._output.next or not run.recovery.located:
            return None
        self._output.take(run.steps.newest)
        return self.estimate()

    def due_odometry(self) -> SmoothOdometry | None:
        """After each `add`: dead reckoning since the first call, at `output.rate`.

        It needs no pose in the world, and goes on through every reset.
        """
        if (run := self._run) is None:
            return None
        self._dead_reckoning.follow(run.steps.newest, run.steps.motion)
        if run.steps.newest < self._odometry.next or self._sound_run() is None:
            return None
        self._odometry.take(run.steps.newest)
        estimate = self._unconstrained() or run.estimate()
        return self._dead_reckoning.advance(estimate, run.recorder.present())

    def due_shared(self) -> SharedEstimate | None:
        """After each `add`: what to tell the neighbours, at `output.share_rate`."""
        run = self._run
        if run is None or run.steps.newest < self._share.next:
            return None
        estimate = self._unconstrained()  # A neighbour's camera sees the real tilt.
        if estimate is None:
            return None
        self._share.take(estimate.stamp)
        return shared_estimate(run, estimate, self._speaker())

    def due_records(self) -> TeamRecords | None:
        """After each `add`: what to tell the teammates, ten times a second.

        Pass it to each robot whose `wanted_teammates` names this one. If it has a `state`, pass it
        also to this one's `wanted_neighbours`, which can't know that they are seen.
        """
        run = self._run
        if run is None or run.writer is None or not run.writer.due or self._sound_run() is None:
            return None
        try:
            return team_records(run, self._speaker())
        except _NUMERICAL:
            self._restart(Reason.RESET_NUMERICAL)
            return None

    def status(self, now: float | None = None) -> Status:
        """The robot's health. Given the robot's clock, it also notices that all input is silent."""
        inputs = self._inputs
        stamp = now + inputs.clocks.offset if now and 0 < now < LAST_STAMP else inputs.now
        return status(
            self.robot, self._method.backend, inputs, self._sound_run(), self._resets, stamp
        )

    def _add_imu(self, sample: ImuSample, received: float) -> None:
        reading, imu = self._inputs.read_imu(sample, received), self._inputs.imu
        if reading is None:
            return
        stamp = reading.stamp
        run = self._running(stamp, imu.stream)
        if run is not None and run.origin == imu.origin:
            run.recorder.add_imu(reading)
            run.horizon.tick()
            return
        if run is not None:
            self._remount()
        imu.source.tally(Reason.STARTING)
        run = self._start(stamp, self._warmup.imu(reading))
        if run is not None:
            run.recorder.prime(reading)

    def _is_further(self, sample: VelocitySample) -> bool:
        return any(source.topic == sample.topic for source in self.robot.velocity_sources)

    def _add_wheels(self, sample: VelocitySample, received: float) -> None:
        inputs = self._inputs
        reading = inputs.read_wheels(sample, received)
        if reading is None:
            return
        imu_leads = abs(inputs.now - inputs.imu.source.last_fused) < JUMP
        run = self._run if imu_leads else self._running(reading.stamp, inputs.wheels.stream)
        if run is None:
            inputs.wheels.source.tally(Reason.STARTING)
            self._start(reading.stamp, self._warmup.wheels(reading.stamp))
            return
        run.recorder.add_wheels(reading)
        run.horizon.tick()

    def _observe(self, message: Measurement, received: float) -> None:
        inputs, run = self._inputs, self._run
        reached = math.nan if run is None else run.steps.newest
        items: Sequence[Item] = ()
        if isinstance(message, Detections):
            inputs.read_detections(message, received, reached)
        elif isinstance(message, Transforms):
            inputs.read_transforms(message, received, reached)
        elif isinstance(message, TeamRecords):
            for reported in inputs.read_records(message, received, reached):
                if run is not None and reported.marker.robot == self.robot.name:
                    run.team.contact(reported.observer, reported.stamp, False)
        elif isinstance(message, PoseSample):
            items = inputs.read_pose(message, received, reached)
        elif isinstance(message, VelocitySample):
            items = inputs.read_velocity(message, received, reached)
        elif isinstance(message, AccelSample):
            return inputs.read_accel(message, received, reached)
        else:
            inputs.read_estimate(message, received, reached)  # type: ignore[arg-type]
        if run is None:
            for item in items:
                if isinstance(item, SeenPose):
                    self._early = (inputs.wheels.travel, item)
                inputs.speaker.verdict(item.stamp, Reason.STARTING)
        else:
            run.horizon.add(items)

    def _release(self) -> None:
        """Pass on the images that have their mount and their lens."""
        run = self._run
        for items in self._inputs.release(math.nan if run is None else run.steps.newest):
            if run is None:
                for seen in items:
                    seen.camera.source.verdict(seen.stamp, Reason.STARTING, seen.id)
                continue
            if run.writer is not None:
                run.writer.note([seen.exposed(run.estimator.delay) for seen in items])
                for seen in items:
                    if seen.marker.robot not in (None, self.robot.name):
                        run.team.contact(str(seen.marker.robot), seen.stamp, True)
            run.horizon.add(items)

    def _running(self, stamp: float, stream: Stream) -> Run | None:
        """The run that a stream's stamp belongs to. A stream that merely lags will catch up."""
        behind = 0.0 if self._run is None else self._run.steps.newest - stamp
        if behind > JUMP and (stream.rewound or behind > 10 * JUMP):
            self._inputs.forget()
            self._restart(Reason.RESET_TIME_JUMP)
            self._pace()
        return self._run

    def _start(self, stamp: float, force: Array | None) -> Run | None:
        if force is not None:
            self._run = Run(self.robot, self._method, self._inputs, stamp, force, self._note_reset)
            self._place(self._run)
            # AMCL won't speak again until the robot moves.
            if self._early is not None and self._early[0] == self._inputs.wheels.travel:
                self._run.horizon.add([self._early[1]._replace(stamp=stamp)])
            self._early = None
        return self._run

    def _remount(self) -> None:
        """The IMU has turned up late, or elsewhere: start again, from the pose so far."""
        estimate = self.estimate()
        if estimate is not None:
            self._given = given_pose(estimate.T_map_base, estimate.covariance, estimate)
        self._restart(Reason.RESET_NEW_MOUNT)

    def _place(self, run: Run) -> None:
        if self._given is not None:
            run.place(*self._given)
            self._given = self._latest = None

    def _speaker(self) -> Speaker:
        return Speaker(self.fleet.world_frame, self.robot.name, self._session, self._epoch)

    def _pace(self) -> None:
        self._output = Pacer(self.robot.output.rate)
        self._odometry = Pacer(self.robot.output.rate)
        self._share = Pacer(self.robot.output.share_rate)

    def _restart(self, reason: Reason) -> None:
        self._run = self._latest = None
        self._warmup = Warmup(self.robot.imu.enabled)
        self._note_reset(self._inputs.now, reason)

    def _note_reset(self, stamp: float, reason: Reason) -> None:
        self._resets[reason] += 1
        self._epoch += reason not in (Reason.RESET_VELOCITY, Reason.RESET_GYRO_BIAS)
        self._inputs.own.verdict(stamp, reason)
