"""One entry of a robot's record of motion."""

from typing import NamedTuple

from lie_ekf_core.models.inertial import Doubt, Motion
from lie_ekf_core.models.velocity import WheelVelocity


class Step(NamedTuple):
    """Move to `stamp` by `motion`; then add the `doubt`, and fuse the `wheels`."""

    stamp: float
    motion: Motion
    wheels: WheelVelocity | None = None
    doubt: Doubt | None = None
