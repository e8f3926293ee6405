"""The life of a robot's filter: it is started, fed with checked input, and started again."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.localizer.estimator.outputs import Pacer
from lie_ekf_core.localizer.estimator.startup import Warmup, given_pose
from lie_ekf_core.localizer.frontend.clocks import Stream
from lie_ekf_core.localizer.frontend.imu import ImuReading
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.handover import Handover
from lie_ekf_core.localizer.memory import Learning
from lie_ekf_core.localizer.method import Method
from lie_ekf_core.localizer.publishing import estimate_of, on_floor
from lie_ekf_core.localizer.recall import (
    KEPT_WHEN_SAVED,
    Recall,
    Resumption,
    Saved,
    sensor_settings,
)
from lie_ekf_core.localizer.run import Run
from lie_ekf_core.measurements import (
    AccelSample,
    ImuSample,
    Measurement,
    Transforms,
    VelocitySample,
)
from lie_ekf_core.results import Estimate, Reason, SharedEstimate, TeamRecords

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
        self._not_wheels = {source.topic for source in robot.velocity_sources}
        self._given: tuple[Array, Array] | None = None
        self._early: tuple[float, Fix] | None = None
        self._warmup = Warmup(robot.imu.enabled)
        self._latest: Estimate | None = None
        self.saved: Saved | None = None
        """Until the first run starts, and shows by which clock."""
        self.recall: Recall | None = None
        """The calibrations that a run starts from, if an earlier one has left any."""
        self.resumption: Resumption | None = None
        self._handover: Handover | None = None
        self.notes: list[str] = []
        """What became of the things that were left, in words, until someone takes them."""
        self._pace()

    @cached_property
    def settings(self) -> dict[str, str]:
        """The fingerprints of its sensors' settings."""
        return sensor_settings(self._inputs.fleet, self._robot)

    def add(self, measurement: Measurement, received: float) -> None:
        """Route a measurement to its input, and what that gives to the run."""
        self._latest = None
        if isinstance(measurement, ImuSample):
            self._add_imu(measurement, received)
        elif isinstance(measurement, VelocitySample) and measurement.topic not in self._not_wheels:
            self._add_wheels(measurement, received)
        else:
            self._pass_on(self._read(measurement, received))
        if self._inputs.some_wait:
            self._pass_on(self._inputs.release(self._reached()))

    def continue_from(self, other: Supervisor) -> None:
        """Go on from the next sample, with all that it knows and that still holds."""
        estimate, robot, inputs = other.local(), self._robot, self._inputs
        if (learning := other.learning()) is not None:
            self.recall = Recall(robot, inputs, learning, 1.0, self.notes.append)
        if other.run is not None and estimate is not None:
            self._hand_over(other.run, estimate)
        elif other._handover is not None:
            self._hand_over(other._handover.old, other._handover.estimate)
        if other._inputs.fleet.world_frame == inputs.fleet.world_frame:
            self._given = self._given or other._given
        self.saved, waiting = other.saved, other.resumption
        if waiting is not None and waiting.saved.objection(inputs.fleet, robot) is None:
            self.resumption = Resumption(robot, inputs, waiting.saved, self.notes.append)

    def start_from(self, saved: Saved) -> None:
        """The next run takes it up. One that is under way has met a jump in time, and ends."""
        if self.run is not None:
            self._jump()
        self.saved = saved

    def learning(self) -> Learning | None:
        """What has been learnt, and what it belongs to."""
        run, recall = self.run, self.recall
        if run is None:
            return None if recall is None else recall.learning
        if recall is not None:
            recall.check(run)
        mounts = self._inputs.mounts() | (recall.unchecked if recall else {})
        return Learning(run.estimator.calibrations(), self.settings, mounts)

    def advance(self, now: float) -> None:
        """Time passes for a robot that is fixed, as if a perfect IMU said that it stands."""
        inputs, T_map_base = self._inputs, self._robot.T_map_initial
        assert T_map_base is not None
        force, inputs.now, self._latest = inputs.fleet.gravity * T_map_base[2, :3], now, None
        if self.run is not None and abs(now - self.run.builder.newest) > _JUMP:
            self._jump()
        if (run := self.run or self._start(now, force)) is not None and now > run.builder.newest:
            run.builder.add_imu(ImuReading(now, (0.0, 0.0, 0.0), tuple(force.tolist()), True))
            run.updater.hold(now)
            run.horizon.tick()

    def give(self, T_map_base: Array | None, covariance: Array | None) -> None:
        """As `Localizer.reset`."""
        if T_map_base is None:
            self._given = self.saved = self.resumption = None
            self.restart(Reason.RESET_REQUESTED)
            return
        self._given = given_pose(T_map_base, covariance, self.estimate())
        if self.run is not None:
            self._place(self.run)
            self._resume(self.run)
            self._note_reset(self._inputs.now, Reason.RESET_REQUESTED)

    def restart(self, reason: Reason) -> None:
        """Drop the run, and warm up again."""
        self.run = self._latest = self._handover = self.recall = None
        self._warmup = Warmup(self._robot.imu.enabled)
        self._note_reset(self._inputs.now, reason)

    def estimate(self) -> Estimate | None:
        """As it is published: on the floor, if the robot is `planar`."""
        estimate = self.unconstrained()
        if self._robot.planar and estimate is not None and self.run is not None:
            return on_floor(self.run, estimate)
        return estimate

    def unconstrained(self) -> Estimate | None:
        """The newest estimate; None until the pose in the world is known."""
        return self.local() if self.run is not None and self.run.relocalization.located else None

    def local(self) -> Estimate | None:
        """The same in whatever frame the filter has. The predictor's arithmetic can fail here."""
        if self._latest is None and self.run is not None:
            try:
                x, P = self.run.predictor.state()
                if math.isfinite(x.item(0) + x.item(9) + P.item(3, 3)):
                    self._latest = estimate_of(self.run, x, P)
                    return self._latest
            except NUMERICAL:
                pass
            self.restart(Reason.RESET_NUMERICAL)
        return self._latest

    def _add_imu(self, sample: ImuSample, received: float) -> None:
        reading, imu = self._inputs.read_imu(sample, received), self._inputs.imu
        if reading is None:
            return
        stamp, run = reading.stamp, self.run
        if run is not None and stamp < run.builder.newest:
            run = self._running(stamp, imu.stream)
        if run is not None and run.origin == imu.origin:
            run.builder.add_imu(reading)
            run.horizon.tick()
            return
        if run is not None:
            self._remount()
        imu.log.tally(Reason.STARTING)
        run = self._start(stamp, self._warmup.imu(reading))
        if run is not None:
            run.builder.add_imu(reading)

    def _add_wheels(self, sample: VelocitySample, received: float) -> None:
        inputs = self._inputs
        reading = inputs.read_wheels(sample, received)
        if reading is None:
            return
        run = self.run
        if not abs(inputs.now - inputs.imu.log.last_fused) < _JUMP:  # The IMU does not lead.
            run = self._running(reading.stamp, inputs.wheels.stream)
        if run is None:
            inputs.wheels.log.tally(Reason.STARTING)
            self._start(reading.stamp, self._warmup.wheels(reading))
            return
        run.builder.add_wheels(reading)
        if self.resumption is not None:
            self._resume(run)
        if run.monitor.standing:
            run.monitor.check_wheels()
        run.horizon.tick()

    def _read(self, message: Measurement, received: float) -> Sequence[Fix]:
        """Our own fixes in it."""
        inputs, reached = self._inputs, self._reached()
        if isinstance(message, TeamRecords):
            for fix in inputs.read_records(message, received, reached):
                if self.run is not None and fix.sample.robot == self._robot.name:
                    self.run.team.contact(fix.observer, fix.stamp, False)
        elif isinstance(message, SharedEstimate):
            inputs.read_estimate(message, received, reached)
        elif isinstance(message, AccelSample):
            inputs.read_accel(message, received, reached)
        elif isinstance(message, Transforms):
            return inputs.read_transforms(message, received, reached)
        else:
            return inputs.read_source(message, received, reached)
        return ()

    def _pass_on(self, fixes: Sequence[Fix]) -> None:
        if self.run is not None:
            if fixes and self.recall is not None and self.recall.unchecked:
                self.recall.check(self.run)
            return self.run.add(fixes)
        for fix in fixes:
            fix.source._log.verdict(fix.stamp, Reason.STARTING, fix.sample.target)
            if fix.source.absolute and fix.sample.target is None:
                self._early = (self._inputs.wheels.travel, fix)

    def _reached(self) -> float:
        return math.nan if self.run is None else self.run.builder.newest

    def _running(self, stamp: float, stream: Stream) -> Run | None:
        """The run that a stream's stamp belongs to. A stream that merely lags will catch up."""
        behind = 0.0 if self.run is None else self.run.builder.newest - stamp
        if behind > _JUMP and (stream.rewound or behind > _LONG_JUMP):
            self._jump()
        return self.run

    def _jump(self) -> None:
        self._inputs.forget()
        self.restart(Reason.RESET_TIME_JUMP)
        self._pace()
        self.resumption = None

    def _start(self, stamp: float, force: Array | None) -> Run | None:
        if force is not None and self.saved is not None:
            self._take_up(self.saved, stamp)
        if force is not None and not (self.resumption and self.resumption.awaits_wheels(stamp)):
            handover, self._handover, datum = self._handover, None, self._inputs.frames.datum
            self.run = Run(
                self._robot,
                self.method,
                self._inputs,
                stamp,
                force,
                self._warmup.displacement(),
                self._note_reset,
                None if handover is None else handover.state(stamp),
            )
            if self.recall is not None:
                self.recall.begin(self.run)
            if handover is not None:
                handover.finish(self.run)
            self._place(self.run)
            self._resume(self.run)
            if datum not in (None, self._inputs.frames.datum):  # It is of another world frame.
                self._early = None
            # AMCL won't speak again until the robot moves.
            if self._early is not None and self._early[0] == self._inputs.wheels.travel:
                fix = self._early[1]
                fix.stamp = fix.sample.stamp = stamp
                self.run.horizon.add([fix])
            self._early = None
        return self.run

    def _remount(self) -> None:
        """The IMU has turned up late, or elsewhere: start again, from the pose so far."""
        estimate, run = self.estimate(), self.run
        learning = None if self.recall is None else self.learning()
        self.restart(Reason.RESET_NEW_MOUNT)
        if learning is not None:  # A pose that is given would count as confirmed.
            self.recall = Recall(self._robot, self._inputs, learning, 1.0, self.notes.append)
            if run is not None and estimate is not None:
                self._hand_over(run, estimate)
        elif estimate is not None:
            self._given = given_pose(estimate.T_map_base, estimate.covariance, estimate)

    def _take_up(self, saved: Saved, stamp: float) -> None:
        robot, inputs, say, self.saved = self._robot, self._inputs, self.notes.append, None
        if (objection := saved.objection(inputs.fleet, robot, stamp)) is not None:
            return say(f"What was saved is ignored: {objection}.")
        self.recall = Recall(robot, inputs, saved.memory.learning, KEPT_WHEN_SAVED, say)
        if saved.memory.pose is not None and not is_fixed(robot):
            self.resumption = Resumption(robot, inputs, saved, say)

    def _hand_over(self, old: Run, estimate: Estimate) -> None:
        if not (is_fixed(self._robot) or is_fixed(old.robot)):
            self._handover = Handover(old, estimate, self._robot, self._inputs)
            self._warmup = Warmup(self._handover.imu_expected, self._handover.force)

    def _resume(self, run: Run) -> None:
        if self.resumption is not None and self.resumption.settle(run):
            self.resumption = self._latest = None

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
