"""What `check` sees in whole streams. What a localizer can see for itself is left to it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Odometry, Robot, Sensor
from lie_ekf_core.localizer.frontend.clocks import TOLERANCE
from lie_ekf_core.results import Level, Reason
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.cleaning import TWIST_SPIKE, calm, lag, standing
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.inspection.site import unknown_markers
from lie_ekf_tools.replay.findings import Finding

__all__ = ["robot_quirks"]

_JUMP = 1.0  # s
_SLOW_IMU = 19.0  # Hz
_SIMULATED_STAMP, _EXACT_TICK = 1e7, 1e-6  # s
_GAP_PERIODS, _LEAST_GAP, _ARRIVAL_PAUSE = 5, 0.25, 0.1  # periods, s, and a share of the gap
_USUAL_DELAY, _HELD, _FEW_HELD = (-0.05, 0.1), 0.1, 2  # s, s and messages
_BIASED = (0.025, 0.3)  # shares of gravity: less is usual, and more is no bias
_UPRIGHT = 0.9  # a cosine
_ABOUT = 0.3  # a share
_NOISIER = 2.0  # times the fleet file's
_LEAST_TURN, _LEAST_APART, _APART_SHARE = 1.0, 0.5, 0.5  # rad, rad and a share of the turning
_SPIKE = {"linear.x": (0, "m/s"), "linear.y": (1, "m/s"), "angular.z": (5, "rad/s")}
_STOPPING = 0.06  # m/s and rad/s
_SMOOTH_PERIOD = 0.15  # s; between slower samples, the motion itself looks like noise


def robot_quirks(fleet: Fleet, robot: Robot, inspection: Inspection, bag: Bag) -> Iterator[Finding]:
    def stream_of(sensor: Sensor, kind: str) -> Stream | None:
        stream = inspection.imu_of(robot) if kind == "imu" else inspection.streams.get(sensor.topic)
        usable = sensor.enabled and stream and stream.kind == kind and len(stream) >= signals.ENOUGH
        return stream if usable else None

    yield from unknown_markers(fleet, robot, inspection)
    imu, wheels = stream_of(robot.imu, "imu"), stream_of(robot.odometry, "odometry")
    for stream, sensor in ((imu, robot.imu), (wheels, robot.odometry)):
        if stream:
            yield from _timing(stream, sensor, robot.max_delay, bag.start)
            if stream.zero_covariance:
                message = "its covariance is zero, which is harmless: noise is the fleet file's."
                yield Finding(Level.OK, stream.topic, message)
    if wheels:
        yield from _wheels(wheels, robot)
    if imu:
        values, mount = signals.as_set(imu, robot.imu), inspection.mount_of(robot, robot.imu, imu)
        yield from _imu(imu, values, robot, fleet.gravity, mount)
        if wheels and wheels.period < _SMOOTH_PERIOD:
            yield from _turning(imu, values, wheels, mount, robot.odometry)


def _timing(stream: Stream, sensor: Sensor, max_delay: float, start: float) -> Iterator[Finding]:
    topic, steps = stream.topic, np.diff(stream.stamps)
    if stream.kind == "imu" and stream.period > 1 / _SLOW_IMU:
        message = f"at {1 / stream.period:.1f} Hz it limits the rate of poses; 50 Hz is better."
        yield Finding(Level.WARN, topic, message)
    jitter = np.percentile(abs(steps - stream.period), 90)
    if stream.stamps.max() < _SIMULATED_STAMP and jitter < _EXACT_TICK:
        message = (
            f"its clock starts at {stream.stamps[0]:.2f} s and ticks exactly every "
            f"{1000 * stream.period:.0f} ms, as a simulator's does; live, set use_sim_time."
        )
        yield Finding(Level.OK, topic, message)

    # Stray stamps are no gap, so the arrivals must pause as well.
    pauses = np.minimum(steps, np.diff(stream.received) / _ARRIVAL_PAUSE)
    gaps = np.flatnonzero((pauses > _GAP_PERIODS * stream.period) & (steps > _LEAST_GAP))
    if (
        len(gaps)
        and stream.kind == "odometry"
        and abs(stream.values[np.r_[gaps, gaps + 1]]).max() < _STOPPING
    ):
        message = "it is silent while the robot stands, which is harmless."
        yield Finding(Level.OK, topic, message, Reason.SILENT)
    elif len(gaps):
        worst = gaps[np.argmax(steps[gaps])]
        message = (
            f"{len(gaps)} gap{'s' * (len(gaps) > 1)} in its stamps, the longest {steps[worst]:.1f} "
            f"s at {stream.received[worst] - start:.0f} s. Motion in a gap is not measured; "
            "record on the robot itself, and check its load and its cables."
        )
        yield Finding(Level.WARN, topic, message, Reason.SILENT)

    delays = stream.received - stream.stamps
    if jump := _jump(stream):
        message = (
            f"its stamps jump {'back' if jump[0] < 0 else 'ahead'} by {abs(jump[0]):.1f} s at "
            f"{jump[1] - start:.0f} s: a clock was set, or a bag looped. No setting mends that; "
            "set the clock before the drivers start."
        )
        yield Finding(Level.WARN, topic, message, Reason.CLOCK_OFFSET)
        return
    if abs(growth := lag(stream.stamps, stream.received)[1]) > _JUMP:
        message = (
            f"its arrivals drift by {growth:+.1f} s against its stamps, so the recorder falls "
            "behind, or one of the two clocks runs at a wrong rate. No setting mends that."
        )
        yield Finding(Level.WARN, topic, message, Reason.CLOCK_OFFSET)
        return
    # A `time_offset` that undoes a sensor's delay takes the stamps further from their arrival.
    if abs(np.median(delays) - sensor.time_offset) < abs(np.median(delays)):
        delays = delays - sensor.time_offset
    usual = float(np.median(delays))
    if not _USUAL_DELAY[0] < usual < _USUAL_DELAY[1]:
        side = "behind" if usual > 0 else "ahead of"
        message = (
            f"its stamps are {abs(usual):.2f} s {side} the recorder's clock. That is harmless if "
            "every robot and camera shares its clock; otherwise synchronise them (chrony)."
        )
        # A small offset is not the one that a localizer would name, so it stands beside that.
        reason = Reason.CLOCK_OFFSET if abs(usual) > TOLERANCE else None
        yield Finding(Level.WARN, topic, message, reason)
    held = delays[delays - usual > max(max_delay, _HELD)] - usual
    if len(held) > _FEW_HELD:
        message = (
            f"{len(held)} messages came up to {held.max():.1f} s later than usual, as over weak "
            "Wi-Fi; run the localizer and the recorder on the robot itself."
        )
        yield Finding(Level.WARN, topic, message, Reason.TOO_LATE)


def _jump(stream: Stream) -> tuple[float, float] | None:
    """The size and time of the largest lasting step that the stamps take and arrivals don't."""
    ahead = median_filter(stream.stamps - stream.received, signals.ENOUGH + 1, mode="mirror")
    worst = int(np.argmax(abs(np.diff(ahead)))) + 1
    # A stall delays some messages too, but never the quickest ones.
    step = ahead[worst:].max() - ahead[:worst].max()
    sudden = abs(ahead[worst] - ahead[worst - 1]) > _JUMP
    return (step, stream.received[worst]) if sudden and abs(step) > _JUMP else None


def _imu(
    imu: Stream, values: Array, robot: Robot, gravity: float, mount: Array | None
) -> Iterator[Finding]:
    force = signals.gravity_reading(values) - robot.imu.accel_bias
    size, axis = float(np.linalg.norm(force)), signals.up_axis(force)
    if missing := signals.missing_half(values):
        message = f"{missing}. A slip then shows only against markers or a velocity source."
        yield Finding(Level.OK, imu.topic, message)
        return
    if _BIASED[0] < abs(size / gravity - 1) < _BIASED[1]:
        message = (
            f"gravity reads {size:.2f} m/s^2, not {gravity:.2f}. The filter learns the bias; "
            "`lie-ekf calibrate imu` gives it a start."
        )
        yield Finding(Level.WARN, imu.topic, message)
    if axis != "+z":
        if mount is not None and (mount[:3, :3] @ force)[2] > _UPRIGHT * size:
            yield Finding(Level.OK, imu.topic, f"gravity is on its {axis} axis, as its mount says.")
        else:
            rpy = ", ".join(f"{angle:.4f}" for angle in signals.level_rpy(axis))
            message = (
                f"gravity is on its {axis} axis; `imu.mount: {{rpy: [{rpy}]}}` levels it, and "
                "then its yaw is yours to set."
            )
            yield Finding(Level.WARN, imu.topic, message, Reason.WRONG_MOUNT)
    # The default method measures this noise as it runs.
    if robot.method == "paper" and math.isfinite(imu.period) and abs(size / gravity - 1) < _ABOUT:
        measured = signals.imu_noise(values, imu.period)
        for key, noise in zip(("gyro_noise", "accel_noise"), measured, strict=True):
            yield from _understated(imu, f"imu.{key}", getattr(robot.imu, key), noise)


def _wheels(wheels: Stream, robot: Robot) -> Iterator[Finding]:
    for name, (column, unit) in _SPIKE.items():
        values = signals.unsteered(wheels.values, robot.odometry)[:, [column]]
        spikes = abs(values[~calm(values, TWIST_SPIKE[column])])
        if len(spikes) and wheels.period < _SMOOTH_PERIOD:
            message = (
                f"{name} has {len(spikes)} spike{'s' * (len(spikes) > 1)}, of up to "
                f"{spikes.max():.0f} {unit}. The filter leaves spikes out"
            )
            if name == "angular.z" and abs(spikes.max() * wheels.period / math.tau - 1) < _ABOUT:
                message += "; the driver should wrap its change of heading at pi"
            yield Finding(Level.WARN, wheels.topic, message + ".", Reason.OUT_OF_RANGE)
    if robot.odometry.model == "body_velocity" and signals.looks_steered(wheels):
        message = (
            "its sideways speed follows its steering, as a LIMO's does in Ackermann mode; if it "
            "is one, set odometry.model: limo_ackermann."
        )
        yield Finding(Level.WARN, wheels.topic, message)
    if wheels.period < _SMOOTH_PERIOD:
        noise = abs(robot.odometry.scale) * signals.wheel_noise(wheels, slip=0.0)
        yield from _understated(wheels, "odometry.sigma", robot.odometry.sigma[0], noise)


def _understated(stream: Stream, key: str, given: float, measured: float) -> Iterator[Finding]:
    if measured > _NOISIER * given:
        message = (
            f"it is noisier than `{key}: {given:g}` says, so good data may be rejected; "
            f"try {measured:.2g}."
        )
        yield Finding(Level.WARN, stream.topic, message)


def _turning(
    imu: Stream, values: Array, wheels: Stream, mount: Array | None, settings: Odometry
) -> Iterator[Finding]:
    up = signals.gravity_reading(values)
    if signals.missing_half(values):
        if mount is None:
            return
        up = mount[2, :3]
    rate = values[:, :3] @ up / max(float(np.linalg.norm(up)), 1e-9)
    gyro = np.interp(wheels.received, imu.received, rate)
    turning, scale = settings.axis_scales[2] * wheels.values[:, 5], abs(settings.scale)
    steps = np.diff(wheels.stamps, append=wheels.stamps[-1]).clip(0, _GAP_PERIODS * wheels.period)
    steps[~calm(wheels.values, TWIST_SPIKE) | standing(wheels.values, wheels.period)] = 0
    by_wheels, by_gyro, apart = turning @ steps, gyro @ steps, abs(turning - gyro) @ steps
    # A wrong radius, which `scale` mends, is in the wheels' turns as well.
    differ = all(
        abs(turn - by_gyro) > max(_LEAST_TURN, _APART_SHARE * min(abs(by_gyro), abs(turn)))
        for turn in (by_wheels, scale * by_wheels)
    )
    if differ and apart > _APART_SHARE * (abs(turning) @ steps) > _LEAST_APART:
        message = (
            f"the wheels turn by {by_wheels:.1f} rad in all and the gyro by {by_gyro:.1f}. "
            "Heading follows the gyro, which is right if the wheels skid; if they don't, "
            "check imu.gyro_unit and the IMU's mount."
        )
        yield Finding(Level.WARN, wheels.topic, message)
