"""Whose clock is wrong. Sensors show only that they differ, so the recorder's clock decides."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.localizer.frontend.clocks import TOLERANCE
from lie_ekf_tools.diagnosis.edits import Edit, Part, Remedy, parts_of
from lie_ekf_tools.drive.cleaning import credible, lag
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.signals import ENOUGH

__all__ = ["Clock", "base_clock", "clocks_of", "late_base", "wrong_bases", "wrong_sources"]

_APART = 1.0  # s; less may be a latency, and only a fit can tell
_STEADY = 0.9  # of a sensor's stamps, or else no one time_offset can mend it
_LATENCY = 0.1  # s by which the IMU and the wheels reach a recorder, at most


class Clock(NamedTuple):
    """A sensor's stamps with its `time_offset`, and their arrivals by the recorder's clock."""

    stamps: Array
    received: Array

    @property
    def lag(self) -> float:
        return lag(self.stamps, self.received)[0]

    def behind(self, other: Clock) -> tuple[float, Array]:
        """By how much it trails the other at the same arrival, and which stamps keep to that."""
        sound = credible(*other) | (not credible(*other).any())
        theirs = (other.received - other.stamps)[sound]
        lags = self.received - self.stamps - np.interp(self.received, other.received[sound], theirs)
        usual = float(np.sort(lags)[len(lags) // 2])
        steady = abs(lags - usual) < _APART
        return usual, steady & (abs(usual) < _APART or steady.mean() > _STEADY)


def clocks_of(robot: Robot, drive: Drive) -> dict[Part, Clock]:
    found = {}
    samples = {(s.source.kind, s.topic): s for s in drive.sources if s.robot == robot.name}
    for part, sensor in parts_of(robot).items():
        if its := samples.get((part.kind, sensor.topic)):
            found[part] = Clock(its.stamps, its.received)
        elif stream := drive.streams.get(sensor.topic):
            found[part] = Clock(stream.stamps + sensor.time_offset, stream.received)
    return {p: c for p, c in found.items() if (c.stamps > _APART).sum() >= ENOUGH}


def base_clock(robot: Robot, drive: Drive) -> Clock | None:
    """As in a localizer: the IMU's or the wheels', whichever is nearer the arrivals."""
    own = [clock for part, clock in clocks_of(robot, drive).items() if part.is_base]
    return min(own, key=lambda clock: abs(clock.lag), default=None)


def wrong_bases(fleet: Fleet, drive: Drive) -> Iterator[Remedy]:
    """IMUs and wheels that are far from a sensor of the fleet that is nearer the recorder."""
    robots = {robot.name: clocks_of(robot, drive) for robot in surveyed_robots(fleet)}
    every = [item for clocks in robots.values() for item in clocks.items()]
    if not every:
        return
    witness, right = min(every, key=lambda item: abs(item[1].lag))
    if abs(right.lag) > _APART:  # The recorder's own clock is off.
        witness, right = min(every, key=lambda item: (not item[0].is_base, abs(item[1].lag)))
    for name, clocks in robots.items():
        behind = {part: clock.behind(right) for part, clock in clocks.items()}
        off = {p: by for p, (by, steady) in behind.items() if abs(by) > _APART and steady.any()}
        while base := min(
            (part for part in off if part.is_base), key=off.__getitem__, default=None
        ):
            change = off[base] + right.lag * (abs(right.lag) < _APART)
            alike = [part for part in off if abs(off[part] - off[base]) < _APART]
            yield _shifted(fleet.robots[name], alike, change, witness, right.lag)
            off = {part: by for part, by in off.items() if part not in alike}


def late_base(fleet: Fleet, drive: Drive, source: Part, change: float) -> Remedy | None:
    """For a source whose stamps fit with this `change`: the base's remedy, if it is to blame."""
    robot = fleet.robots[str(source.robot)]
    clocks, base = clocks_of(robot, drive), base_clock(robot, drive)
    if source.is_base or base is None or not abs(base.lag + change) < _LATENCY < abs(base.lag):
        return None
    return _shifted(robot, [part for part in clocks if part.is_base], -change, source, 0.0)


def wrong_sources(fleet: Fleet, drive: Drive, judged: Collection[Part]) -> Iterator[Remedy]:
    """Sources that are far from their base's clock, and that no fit has `judged`."""
    for robot in surveyed_robots(fleet):
        base = base_clock(robot, drive)
        for part, clock in clocks_of(robot, drive).items():
            if base is not None and not part.is_base and part not in judged:
                change, steady = clock.behind(base)
                # Nothing is stamped after it arrives, but a slow detector may trail by a second.
                early = max(change, clock.lag) < -TOLERANCE
                if steady.any() and (early or abs(change) > 2 * _APART):
                    yield _shifted(robot, [part], change, None, base.lag)


def _shifted(
    robot: Robot, parts: list[Part], change: float, witness: Part | None, its_lag: float
) -> Remedy:
    sensors = parts_of(robot)
    edits = [Edit(p, "time_offset", round(sensors[p].time_offset + change, 3)) for p in parts]
    whose = "the base's clock" if sum(part.is_base for part in parts) > 1 else "its clock"
    right = f"that of {witness.name if witness else 'the IMU and the wheels'}"
    right = f"the recorder's and {right}" if abs(its_lag) < _APART else right
    words = (
        f"{whose} is {abs(change):.2f} s {'behind' if change > 0 else 'ahead of'} {right}. "
        "Synchronise it (chrony); an offset holds only until that clock is next set"
    )
    return Remedy("clock", tuple(parts), words, tuple(edits))
