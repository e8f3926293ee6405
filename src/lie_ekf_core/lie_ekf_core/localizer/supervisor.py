"""The life of a robot's filter: it is started, fed with checked input, and started again."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.localizer.fusion.observer import Item
from lie_ekf_core.localizer.fusion.outputs import Pacer
from lie_ekf_core.localizer.fusion.run import Run
from lie_ekf_core.localizer.fusion.startup import Warmup, given_pose
from lie_ekf_core.localizer.inputs.clocks import Stream
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.poses import SeenPose
from lie_ekf_core.localizer.method import Method
from lie_ekf_core.measurements import (
    AccelSample,
    Detections,
    ImuSample,
    Measurement,
    PoseSample,
    Transforms,
    VelocitySample,
)
from lie_ekf_core.results import Estimate, Reason, TeamRecords

# Stamps this far (s) before the filter's mean that time itself has jumped back: the first if their
# stream has been seen to rewind, and else the second.
_JUMP, _LONG_JUMP = 1.0, 10.0
NUMERICAL = (np.linalg.LinAlgError, ArithmeticError)


class Supervisor:
    """`run` is None until the IMU or the wheels have warmed up."""

    def __init__(self, robot: Robot, method: Method, inputs: Inputs) -> None:
        self.method = method
        self.run: Run | None = None
        self.resets: Counter[Reason] = Counter()
        self.epoch = 0
        """Counts the resets that void what others have heard of the pose."""
        self._robot, self._inputs = robot, inputs
        self._further = {source.topic for source in robot.velocity_sources}
        self._given: tuple[Array, Array] | None = None
        self._early: tuple[float, SeenPose] | None = None
        self._warmup = Warmup(robot.imu.enabled)
        self._latest: Estimate | None = None
        self._pace()

    def add(self, measurement: Measurement, received: float) -> None:
        """Route a measurement to its input, and what that gives to the run."""
        self._latest = None
        if isinstance(measurement, ImuSample):
            self._add_imu(measurement, received)
        elif isinstance(measurement, VelocitySample) and measurement.topic not in self._further:
            self._add_wheels(measurement, received)
        else:
            self._observe(measurement, received)
        if self._inputs.images_wait:
            self._release()

    def give(self, T_map_base: Array | None, covariance: Array | None) -> None:
        """As `Localizer.reset`."""
        if T_map_base is None:
            self._given = None
            self.restart(Reason.RESET_REQUESTED)
            return
        self._given = given_pose(T_map_base, covariance, self.estimate())
        if self.run is not None:
            self._place(self.run)
            self._note_reset(self._inputs.now, Reason.RESET_REQUESTED)

    def restart(self, reason: Reason) -> None:
        """Drop the run, and warm up again."""
        self.run = self._latest = None
        self._warmup = Warmup(self._robot.imu.enabled)
        self._note_reset(self._inputs.now, reason)

    def estimate(self) -> Estimate | None:
        """As it is published: on the floor, if the robot is `planar`."""
        estimate = self.unconstrained()
        if self._robot.planar and estimate is not None and self.run is not None:
            return self.run.on_floor(estimate)
        return estimate

    def unconstrained(self) -> Estimate | None:
        """The newest estimate; None until the pose in the world is known."""
        run = self.sound_run()
        if self._latest is None and run is not None and run.recovery.located:
            self._latest = run.estimate()
        return self._latest

    def sound_run(self) -> Run | None:
        """The predictor runs only when it is asked, so this is where its arithmetic can fail."""
        if self._latest is None and self.run is not None:
            try:
                x, P = self.run.predictor.state()
                if math.isfinite(x.item(0) + x.item(9) + P.item(3, 3)):
                    return self.run
            except NUMERICAL:
                pass
            self.restart(Reason.RESET_NUMERICAL)
        return self.run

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

    def _add_wheels(self, sample: VelocitySample, received: float) -> None:
        inputs = self._inputs
        reading = inputs.read_wheels(sample, received)
        if reading is None:
            return
        imu_leads = abs(inputs.now - inputs.imu.source.last_fused) < _JUMP
        run = self.run if imu_leads else self._running(reading.stamp, inputs.wheels.stream)
        if run is None:
            inputs.wheels.source.tally(Reason.STARTING)
            self._start(reading.stamp, self._warmup.wheels(reading))
            return
        run.recorder.add_wheels(reading)
        run.horizon.tick()

    def _observe(self, message: Measurement, received: float) -> None:
        inputs, run = self._inputs, self.run
        reached = math.nan if run is None else run.steps.newest
        items: Sequence[Item] = ()
        if isinstance(message, Detections):
            inputs.read_detections(message, received, reached)
        elif isinstance(message, Transforms):
            inputs.read_transforms(message, received, reached)
        elif isinstance(message, TeamRecords):
            for reported in inputs.read_records(message, received, reached):
                if run is not None and reported.marker.robot == self._robot.name:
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
        run = self.run
        for items in self._inputs.release(math.nan if run is None else run.steps.newest):
            if run is None:
                for seen in items:
                    seen.camera.source.verdict(seen.stamp, Reason.STARTING, seen.id)
                continue
            if run.writer is not None:
                run.writer.note([seen.exposed(run.estimator.delay) for seen in items])
                for seen in items:
                    if seen.marker.robot not in (None, self._robot.name):
                        run.team.contact(str(seen.marker.robot), seen.stamp, True)
            run.horizon.add(items)

    def _running(self, stamp: float, stream: Stream) -> Run | None:
        """The run that a stream's stamp belongs to. A stream that merely lags will catch up."""
        behind = 0.0 if self.run is None else self.run.steps.newest - stamp
        if behind > _JUMP and (stream.rewound or behind > _LONG_JUMP):
            self._inputs.forget()
            self.restart(Reason.RESET_TIME_JUMP)
            self._pace()
        return self.run

    def _start(self, stamp: float, force: Array | None) -> Run | None:
        if force is not None:
            self.run = Run(
                self._robot,
                self.method,
                self._inputs,
                stamp,
                force,
                self._warmup.displacement(),
                self._note_reset,
            )
            self._place(self.run)
            # AMCL won't speak again until the robot moves.
            if self._early is not None and self._early[0] == self._inputs.wheels.travel:
                self.run.horizon.add([self._early[1]._replace(stamp=stamp)])
            self._early = None
        return self.run

    def _remount(self) -> None:
        """The IMU has turned up late, or elsewhere: start again, from the pose so far."""
        estimate = self.estimate()
        if estimate is not None:
            self._given = given_pose(estimate.T_map_base, estimate.covariance, estimate)
        self.restart(Reason.RESET_NEW_MOUNT)

    def _place(self, run: Run) -> None:
        if self._given is not None:
            run.place(*self._given)
            self._given = self._latest = None

    def _pace(self) -> None:
        """When each output is next due."""
        self.estimates = Pacer(self._robot.output.rate)
        self.odometry = Pacer(self._robot.output.rate)
        self.shared = Pacer(self._robot.output.share_rate)

    def _note_reset(self, stamp: float, reason: Reason) -> None:
        self.resets[reason] += 1
        self.epoch += 1
        self._inputs.own.verdict(stamp, reason)
