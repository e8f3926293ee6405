"""Any source's samples, read and evaluated by that source's own code."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Sensor
from lie_ekf_core.frames import Frames
from lie_ekf_core.localizer.frontend.bugs import Bugs
from lie_ekf_core.localizer.frontend.clocks import Now
from lie_ekf_core.localizer.frontend.source_input import SourceInput
from lie_ekf_core.results import Reason
from lie_ekf_core.settings.robot import Anchor
from lie_ekf_core.sources import Block, Residual, Sample, Source, State
from lie_ekf_core.sources.checks import Refusal
from lie_ekf_core.sources.hypothesis import YAWS, Clue
from lie_ekf_core.sources.log import SourceLog
from lie_ekf_core.sources.source import Context
from lie_ekf_tools.drive.cleaning import credible

__all__ = ["Samples", "read_samples"]


@dataclass(eq=False)
class Samples:
    """One source's samples in order of time. Stamps include its `time_offset`.

    `heard` counts its messages.
    """

    robot: str
    source: Source
    samples: list[Sample]
    stamps: Array
    received: Array
    heard: int

    @property
    def topic(self) -> str:
        return str(self.source.settings.topic)

    @property
    def name(self) -> str:
        """As the status has it."""
        return self.source._name

    def anchor(self, sample: Sample) -> str:
        """The name of the fleet file's anchor that it is a range to, if it is one."""
        kind, _, name = self.source._target_name(sample).partition(" ")
        return name if kind == "anchor" else ""

    def linearize(
        self,
        sample: Sample,
        T_map_base: Array,
        velocity: Array,
        T_map_robot: Array | None = None,
        calibrations: Mapping[Block, Array] | None = None,
    ) -> Residual | None:
        """The source's own model. `velocity` is the sensor's, in its own axes."""
        state = self._state(sample, T_map_base, velocity, T_map_robot, calibrations)
        return self.source.linearize(sample, state)

    def clue(self, sample: Sample, T_map_base: Array) -> Clue | None:
        """What a sample of something fixed says of the world, in which this pose may be wrong.

        The point that the pose puts at `seen` is at `point`, or a `distance` from it; the world
        must `turn`. Each may be missing.
        """
        state = self._state(sample, T_map_base, np.zeros(3), None, None)
        if self.source._is_partial(sample):
            return self.source._clue(sample, state)
        if (found := self.source.hypothesis(sample, state)) is None:
            return None
        turn = math.nan if found.cost is None else float(YAWS[np.argmin(found.cost)])
        point = np.array(found.actual, float)
        point[2] = math.nan if point[2] == found.seen[2] else point[2]  # It has left that alone.
        return Clue(found.seen, found.sigma, 0.0, 0.0, 0.0, point, turn=turn)

    def _state(
        self,
        sample: Sample,
        T_map_base: Array,
        velocity: Array,
        T_map_robot: Array | None,
        calibrations: Mapping[Block, Array] | None,
    ) -> State:
        """The height counts as known, so a source that measures none leaves it alone."""
        zeros = {block: np.zeros(len(block.sigmas)) for block in self.source.calibrations}
        T_map_sensor, values = T_map_base @ sample.T_base_sensor, {**zeros, **(calibrations or {})}
        return State(T_map_sensor, velocity, T_map_robot, values, 0.0, 0.0)


def read_samples(
    fleet: Fleet,
    robot: str,
    kind: type[Source],
    settings: Sensor,
    frames: Frames,
    heard: Iterable[tuple[Any, float]],
) -> tuple[Samples, dict[str, int]]:
    """From measurements and their arrivals; also how many were dropped, by the reason in words.

    An anchor that has no place is read as if it were at the origin.
    """
    unplaced = dict.fromkeys(fleet.unplaced_anchors, Anchor(xyz=(0.0, 0.0, 0.0)))
    fleet = replace(fleet, anchors={**fleet.anchors, **unplaced}, unplaced_anchors=())
    log = SourceLog(kind._named(settings, fleet.robots[robot]), kind.kind, None)
    log.last_heard = 0.0
    context = Context(fleet, robot, log, frames, lambda: 0.0)
    reader = SourceInput(kind(settings, context), context, Bugs(), math.inf)
    rows = list(heard)
    stamps, received = np.reshape([(each.stamp, at) for each, at in rows], (-1, 2)).T
    keep, found, words = credible(stamps, received), [], {}
    for row in np.flatnonzero(keep)[np.argsort(stamps[keep], kind="stable")]:
        now = stamps[row] + settings.time_offset
        try:
            found += [(fix.sample, row) for fix in reader.take(rows[row][0], Now(now, now))]
        except Refusal as refusal:
            log.tally(refusal.reason)
            words[refusal.reason] = str(refusal)
    status = log.status([], ())
    for problem in log.problems(0.0, None):
        words[problem.reason] = problem.message.removeprefix(f"{log.name}: ")
    dropped = {
        words.get(reason, f"they are {reason.value}".replace("_", " ")): count
        for reason, count in status.counts.items()
        if reason is not Reason.THINNED
    }
    dropped["their stamps stray"] = int((~keep).sum())
    samples = [sample for sample, _ in found]
    times = np.array([sample.stamp for sample in samples]), received[[row for _, row in found]]
    return Samples(robot, reader.source, samples, *times, len(rows)), dropped
