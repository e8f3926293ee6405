"""What the horizon needs of an estimator and of a team. The paper's method has others."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.estimator.calibrations import Calibrations
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.relocalization import Move
from lie_ekf_core.models.fault_witness import Testimony
from lie_ekf_core.models.record import Record
from lie_ekf_core.results import Learnt, Reason, Role
from lie_ekf_core.sources.source import State

# A robot's pose is carried by its twist to a fix up to so long (s) before its state, or after it.
CARRIED_BACK, CARRIED_ON = 0.25, 0.06
# Nothing is learnt from this long (s) before a fault until as long after it.
QUARANTINE = 1.0


class Outcome(NamedTuple):
    """FUSED, POSITION_ONLY, BLOCKED or OUTLIER, with the innovation and its ratio to the gate."""

    reason: Reason
    ratio: float
    innovation: Sequence[float] = ()
    testimony: Testimony | None = None


class Estimator(Protocol):
    """The filter at the delayed horizon. It takes everything once, and in order."""

    stamp: float

    @property
    def uneven_at(self) -> float:
        """When the floor last belied `planar`."""

    def robot(self) -> tuple[Array, Array]:
        """The robot's own mean and covariance, as in `models.state`."""

    def propagate(self, records: Mapping[str, Record]) -> list[str]:
        """Move each robot through its record; gives those whose sensors contradict each other."""

    def fuse(self, fixes: Sequence[Fix]) -> list[Outcome]:
        """Test each fix, and take what is good of it."""

    def end_record(self, troubled: bool) -> None:
        """Do what is due each 0.1 s. `troubled` is whether a sensor has lately been wrong."""

    def state_at(self, fix: Fix) -> State:
        """What the filter believes of a fix's sensor and its target."""

    def T_map_odom(self) -> Array:
        """The frame of the robot's dead reckoning, in which no correction moves it."""

    def delay(self, fix: Fix) -> float:
        """How late its source stamps its samples (s)."""

    def meet(self) -> None:
        """A neighbour is about to be fused that may have had any of our past estimates."""

    def relocate(self, move: Move, proven: bool) -> None:
        """Take another heading and position. The old one was `proven` if a fix had confirmed it."""

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        """The calibrations, by topic."""

    def calibrations(self) -> Calibrations:
        """The same, as `recall` takes them."""

    def recall(self, calibrations: Calibrations, kept: float) -> None:
        """Start from these. Beyond the share `kept`, their covariance is the prior's."""

    def unlearn(self, topic: str) -> None:
        """Go back to the fleet file for one sensor."""

    def locate(self) -> None:
        """The pose that it started from is in the world."""


class Teamwork:
    """What the horizon asks of a team. By itself it is a team of one; `team.Team` has teammates."""

    members: Mapping[str, object] = {}
    """The other robots in the filter."""
    wanted: frozenset[str] = frozenset()
    """The robots whose records should be listened to."""

    def tied(self) -> tuple[str, ...]:
        """The members that our pose leans on."""
        return ()

    def untie(self) -> None:
        """Our pose starts afresh."""

    def contact(self, other: str, stamp: float, by_us: bool) -> None:
        """Note one sighting of another robot by us, or of us by it."""

    def is_hurried(self, standing: bool) -> bool:
        """Whether the horizon should trail by no more than it must."""
        return False

    def is_ready(self, end: float, now: float) -> bool:
        """Whether the horizon may move on to the end of this record."""
        return True

    def review(self, now: float) -> None:
        """Let members come and go."""

    def next_end(self) -> float:
        """Of the members' oldest record."""
        return math.inf

    def records(self, end: float) -> dict[str, Record]:
        """Hand over the members' records that end then."""
        return {}

    def fixes(self, end: float, misfits: Sequence[str]) -> list[Fix]:
        """Drop the `misfits`, and hand over the others' fixes up to then."""
        return []

    def end_record(self, names: Sequence[str]) -> None:
        """These members have had a record and its fixes."""

    def reaches(self, name: str, stamp: float) -> bool:
        """Whether a robot is in the filter, and near enough in time for a fix with this stamp."""
        return False

    def anchor(self, name: str) -> float:
        """When something fixed in the world last reached a member."""
        return 0.0

    def judge(self, fix: Fix, outcome: Outcome) -> Role:
        """Take the fate of a fix by or of a member; gives the role that it gave us, if any."""
        return Role.NONE
