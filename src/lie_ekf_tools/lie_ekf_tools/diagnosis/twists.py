"""An odometry's twist against its own pose, which needs no other sensor."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Odometry, VelocitySource
from lie_ekf_tools.diagnosis.edits import Edit, Part, Remedy, digits, parts_of, times
from lie_ekf_tools.drive import signals
from lie_ekf_tools.drive.cleaning import TWIST_SPIKE, calm
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.streams import Stream
from lie_ekf_tools.drive.tables import interpolated

__all__ = ["AXES", "misread_twists", "scaled_twists"]

AXES = ("linear.x", "linear.y", "angular.z")

_SPAN, _FEWEST = 0.5, 4  # s, and so many of those
_MOVES, _APART = np.array([0.04, 0.04, 0.1]), 0.25  # m/s and rad/s, and a share
_LEFT = 0.2  # of the contradictions, which an explanation may leave
_LEAST = (0.06, 0.15, 0.15)  # shares. Wheels that skid miss the last two by nature.
_SKID = 4.0  # the factor by which they may misjudge a turn that a gyro measures


def misread_twists(fleet: Fleet, drive: Drive) -> Iterator[Remedy]:
    """Twists that no factor mends. Their shape shows that the pose is the one that is right."""
    for part, _, twist, moved, yaw in _means(fleet, drive):
        vx, vy, rate = moved.T
        in_parent = (vx + 1j * vy) * np.exp(1j * yaw)
        unsigned = "its twist has no sign {}, where its own pose has: the driver should sign it"
        for words, told in (
            (unsigned.format("in reverse"), np.c_[abs(vx), vy, rate]),
            (unsigned.format("in any direction"), np.c_[np.hypot(vx, vy), 0 * vy, rate]),
            (unsigned.format("on any axis"), abs(moved)),
            (unsigned.format("in right turns"), np.c_[vx, vy, abs(rate)]),
            (
                "its twist is in the odometry's fixed frame, as its own pose shows: the driver "
                "should give it in the child frame",
                np.c_[in_parent.real, in_parent.imag, rate],
            ),
        ):
            # A twist that is always the pose's opposite has a wrong factor, which a fit judges.
            if _explains(twist, moved, told) and not _explains(twist, moved, -moved, told):
                yield Remedy("twist", (part,), words, (Edit(part, "from_pose", True),))
                break


def scaled_twists(fleet: Fleet, drive: Drive, vouched: set[Part]) -> Iterator[Remedy]:
    """Factors between a twist and its pose. Other sensors have judged the `vouched` speeds."""
    for part, sensor, twist, moved, _ in _means(fleet, drive):
        gyro = fleet.robots[str(part.robot)].imu.topic in drive.streams
        speeds = [each[:, :2] @ (1, 1j) for each in (twist, moved)]
        turn = np.exp(1j * np.angle(np.vdot(speeds[1], speeds[0])))
        told = np.c_[(turn * speeds[1]).real, (turn * speeds[1]).imag, moved[:, 2]]
        if abs(turn.imag) > _APART and part not in vouched and _explains(twist, moved, told):
            words = (
                f"its twist is in a frame that is turned by {math.degrees(np.angle(turn)):.0f} "
                "degrees from that of its own pose: the driver should give it in the child frame"
            )
            yield Remedy("twist", (part,), words, (Edit(part, "from_pose", True),))
            continue
        factors = np.array([_factor(twist[:, i], moved[:, i], i) for i in range(3)])
        if part in vouched:
            factors[: 2 if gyro else 3] = 1
        if part.kind != "odometry" or (gyro and 1 / _SKID < factors[2] < _SKID):
            factors[2] = 1
        if (factors != 1).any():
            wrong = (
                f"{AXES[i]} is {times(factors[i], 'value')}" for i in np.flatnonzero(factors != 1)
            )
            edit = Edit(part, "from_pose", True)
            if isinstance(sensor, Odometry):
                scales = [digits(each) for each in sensor.axis_scales / factors]
                edit = Edit(part, "axis_scales", scales)
            words = f"by its own pose, its twist's {' and '.join(wrong)}"
            yield Remedy("twist", (part,), words, (edit,))


def _means(
    fleet: Fleet, drive: Drive
) -> Iterator[tuple[Part, Odometry | VelocitySource, Array, Array, Array]]:
    """Over each span: the twist along `AXES`, the same from the pose, and the pose's yaw."""
    for robot in surveyed_robots(fleet):
        for part, sensor in parts_of(robot).items():
            stream = drive.streams.get(sensor.topic)
            if stream and isinstance(sensor, Odometry | VelocitySource) and not sensor.from_pose:
                posed, yaw = stream.from_poses()
                if min(len(posed), len(stream)) >= signals.ENOUGH and posed.values.any():
                    yield part, sensor, *_in_spans(stream, posed, yaw, sensor)


def _in_spans(
    stream: Stream, posed: Stream, yaw: Array, sensor: Odometry | VelocitySource
) -> tuple[Array, Array, Array]:
    values = (
        signals.unsteered(stream.values, sensor) if isinstance(sensor, Odometry) else stream.values
    )
    order = np.argsort(stream.stamps)
    twist = interpolated(posed.stamps, stream.stamps[order], values[order][:, [0, 1, 5]])
    rows = np.column_stack([twist, posed.values[:, [0, 1, 5]], np.cos(yaw), np.sin(yaw)])
    if isinstance(sensor, Odometry) and sensor.model == "limo_ackermann":
        rows[:, [1, 4]] = 0
    elif signals.looks_steered(stream) and signals.looks_steered(posed):
        rows[:, 1] = rows[:, 4]
    sound = calm(posed.values, TWIST_SPIKE)
    spans = np.unique(posed.stamps[sound] // _SPAN, return_inverse=True)[1]
    means = np.column_stack([np.bincount(spans, c) / np.bincount(spans) for c in rows[sound].T])
    return means[:, :3], means[:, 3:6], np.arctan2(means[:, 7], means[:, 6])


def _differ(a: Array, b: Array) -> Array:
    return np.asarray(abs(a - b) > _MOVES + _APART * np.maximum(abs(a), abs(b)))


def _explains(twist: Array, moved: Array, told: Array, rival: Array | None = None) -> bool:
    """Whether the twist is like `told` rather than the pose, on the axes where `rival` differs."""
    axes = _differ(told if rival is None else rival, moved).sum(axis=0) >= _FEWEST
    before, after = (_differ(twist, each)[:, axes].any(axis=1).sum() for each in (moved, told))
    return bool(before >= _FEWEST and after <= _LEFT * before)


def _factor(twist: Array, moved: Array, axis: int) -> float:
    """The twist over the pose's, if that is steady and far enough from 1; else 1."""
    ratios = (twist / np.where(moved, moved, 1))[abs(moved) > 2 * _MOVES[axis]]
    if len(ratios) < 2 * _FEWEST:
        return 1.0
    low, factor, high = np.percentile(ratios, [25, 50, 75]).tolist()
    steady = high - low < min(abs(factor - 1), _APART * abs(factor)) and abs(factor) > 0.01
    return factor if steady and abs(factor - 1) > _LEAST[axis] else 1.0
