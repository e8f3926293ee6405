"""A robot's record of motion, from the horizon to the newest sample."""

from __future__ import annotations

from bisect import bisect_right

from lie_ekf_core.models.inertial import INERTIAL, STILL, TREND, Motion
from lie_ekf_core.models.step import Step


class Steps:
    """Steps in the order of their stamps, all from `oldest` on. `motion` is the newest one's."""

    def __init__(self, stamp: float, motion: Motion) -> None:
        self.moving_since = 0.0
        self.oldest = self.newest = stamp
        self.motion = motion
        self.items: list[Step] = []
        self._stamps: list[float] = []

    def count_until(self, stamp: float) -> int:
        """How many steps end at or before a stamp."""
        return bisect_right(self._stamps, stamp)

    def motion_at(self, stamp: float) -> Motion:
        """Of the step that a stamp falls in, or of the newest."""
        index = self.count_until(stamp)
        return self.items[index].motion if index < len(self.items) else self.motion

    def around(self, stamp: float) -> Step:
        """The motion and the wheels whose trends are centred on a stamp, as near as can be."""
        index = self.count_until(stamp + TREND)
        motion = self.items[index].motion if index < len(self.items) else self.motion
        motion = motion._replace(gyro=motion.trend) if motion.trend else self.motion_at(stamp)
        for step in reversed(self.items[:index]):
            if step.wheels is not None:
                return Step(stamp, motion, step.wheels)
        return Step(stamp, motion)

    def add(self, step: Step) -> int:
        """Put a step in its place, after any with the same stamp; gives that place."""
        stamp, index = step.stamp, len(self.items)
        if stamp >= self.newest:
            self.newest, self.motion = stamp, step.motion
        else:
            index = self.count_until(stamp)
        self.items.insert(index, step)
        self._stamps.insert(index, stamp)
        return index

    def replace_newest(self, steps: list[Step]) -> int:
        """Exchange the newest steps for others with their stamps; gives the first place."""
        count = min(len(steps), len(self.items))
        index = len(self.items) - count
        self.items[index:], self.motion = steps[len(steps) - count :], steps[-1].motion
        return index

    def take(self, until: float, exactly: bool) -> list[Step]:
        """Remove the steps that end by then; `exactly`, also the part of the next that does."""
        count = self.count_until(until)
        taken = self.items[:count]
        del self.items[:count], self._stamps[:count]
        if taken:
            self.oldest = taken[-1].stamp
        if exactly and self.items and until > self.oldest:
            taken.append(Step(until, self.items[0].motion))
            self.oldest = until
        return taken

    def undo_standing(self, since: float) -> None:
        """The robot had already begun to move: integrate the IMU from `since` after all."""
        self.moving_since = since
        for index in range(self.count_until(since), len(self.items)):
            step = self.items[index]
            if step.motion.kind == STILL:
                self.items[index] = step._replace(motion=step.motion._replace(kind=INERTIAL))
