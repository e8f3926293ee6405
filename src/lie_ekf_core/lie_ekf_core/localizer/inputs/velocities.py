"""A further source of velocity, such as lidar or visual odometry, which may speak late."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import VelocitySource
from lie_ekf_core.localizer.inputs.clocks import Now
from lie_ekf_core.localizer.inputs.frames import Frames
from lie_ekf_core.localizer.inputs.mounting import Mounting
from lie_ekf_core.localizer.inputs.ordering import Ordering
from lie_ekf_core.localizer.inputs.source import Source
from lie_ekf_core.localizer.inputs.twists import Twists
from lie_ekf_core.measurements import VelocitySample

# Over a longer time (s), a robot is taken to have done too much for a mean to tell.
_LONGEST_SPAN = 5.0


class SeenVelocity(NamedTuple):
    """The velocity of `point`, both in the base frame, and the least variance of each axis.

    It is the mean over the `span` (s) before the stamp.
    """

    stamp: float
    origin: VelocityInput
    velocity: Array
    variance: float
    point: Array
    span: float


class VelocityInput:
    """Only the linear part is read: the gyro knows the rate better."""

    def __init__(
        self, settings: VelocitySource, frames: Frames, source: Source, max_delay: float
    ) -> None:
        self.source = source
        self._settings, self._base = settings, frames.base
        self._mounting = Mounting(settings, frames, source)
        self._ordering = Ordering(source, max_delay)
        # Such odometry often gives only its pose, so that is no problem.
        self._twists = Twists(source, None, _LONGEST_SPAN)

    def read(self, sample: VelocitySample, now: Now) -> list[SeenVelocity]:
        """The velocity, unless it has had its verdict."""
        settings = self._settings
        stamp = sample.stamp + settings.time_offset
        if not self._ordering.admit(stamp, now):
            return []
        mount = self._mounting.of(sample.frame or self._base, stamp)
        if mount is None:
            return []
        if (twist := self._twists.read(stamp, sample)) is None:
            return []
        linear, _, surplus, span = twist
        velocity = settings.scale * mount[:3, :3] @ np.array(linear, float)
        return [
            SeenVelocity(stamp, self, velocity, settings.sigma**2 + surplus, mount[:3, 3], span)
        ]

    def forget(self) -> None:
        """Time has jumped back."""
        self._ordering.forget()
