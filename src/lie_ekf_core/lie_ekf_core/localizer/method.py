"""The parts of a `Localizer` that a method replaces."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Test
from lie_ekf_core.fleet import Marker
from lie_ekf_core.localizer.fusion.graph import Graph
from lie_ekf_core.localizer.inputs.teammate import Reported
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.integrity.blame import Blame
from lie_ekf_core.localizer.monitors.corners import Evidence
from lie_ekf_core.localizer.monitors.motion import MotionMonitors
from lie_ekf_core.localizer.monitors.recovery import Move, Quorums
from lie_ekf_core.models.fault_witness import Speed, Testimony
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.pseudo_pose import Fix, MarkerFix, NeighbourPose
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import VelocityFix
from lie_ekf_core.results import Learnt, Reason, Role

# A fix this far (s) behind a robot's state is still carried there by the twist.
CARRIED = 0.15
# Nothing is learnt from this long (s) before a fault until as long after it.
QUARANTINE = 1.0
_NOBODY = frozenset[str]()


class Outcome(NamedTuple):
    """What became of a fix: FUSED, POSITION_ONLY or OUTLIER."""

    reason: Reason
    test: Test
    evidence: Evidence | None = None
    testimony: Testimony | Speed | None = None


class Estimator(Protocol):
    """The filter at the delayed horizon. It takes everything once, and in order."""

    stamp: float

    @property
    def uneven_at(self) -> float:
        """When the floor last belied `planar`."""

    def robot(self) -> tuple[Array, Array]:
        """The robot's own mean and covariance, as in `models.state`."""

    def advance(self, steps: Sequence[Step], around: Step) -> None:
        """Take the next steps. `around` is the motion at their end, with its noise averaged out."""

    def end_record(self, troubled: bool) -> None:
        """Do what is due each 0.1 s. `troubled` is whether a monitor has lately seen a fault."""

    def delay(self, camera: str) -> float:
        """How late this camera's images are stamped (s)."""

    def sensor_pose(self, fix: Fix) -> Array:
        """Where the camera or the pose source was, by this filter, when it took the fix."""

    def correct(self, fix: Fix, fuse: bool) -> Outcome:
        """Test a fix and, if `fuse`, take what is good of it."""

    def correct_velocity(self, fix: VelocityFix) -> Outcome:
        """Test a further source's velocity, and fuse it if it passes."""

    def meet(self) -> None:
        """A neighbour is about to be fused that may have had any of our past estimates."""

    def relocate(self, move: Move) -> None:
        """Take another heading and position."""

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        """The calibrations, by topic."""


class Alone:
    """A team of one. `team.Team` has teammates."""

    @property
    def members(self) -> tuple[str, ...]:
        """The other robots in the filter."""
        return ()

    @property
    def wanted(self) -> frozenset[str]:
        """The robots whose records should be listened to."""
        return _NOBODY

    @property
    def tied(self) -> tuple[str, ...]:
        """The members that our pose leans on."""
        return ()

    @property
    def hurried(self) -> bool:
        """Whether the horizon should trail by no more than it must."""
        return False

    def untie(self) -> None:
        """Our pose starts afresh."""

    def contact(self, other: str, stamp: float, by_us: bool) -> None:
        """Note one sighting of another robot by us, or of us by it."""

    def ready(self, end: float) -> bool:
        """Whether the horizon may move on to the end of this record."""
        return True

    def begin_record(self, end: float) -> list[tuple[float, Reported]]:
        """Let members come and go; gives their sightings up to `end`, each with its time."""
        return []

    def end_record(self, end: float) -> None:
        """Move the members on to `end`."""

    def carrier(
        self, marker: Marker, number: int, time: float
    ) -> tuple[Marker, NeighbourPose] | None:
        """A member's marker in its body frame, and that body at `time`, if its records reach."""
        return None

    def fix(self, item: Reported, time: float) -> MarkerFix | None:
        """A member's sighting, with all that it touches moved to its time, if they can be."""
        return None

    def anchor(self, name: str) -> float:
        """When a fixed marker or a pose source last reached a member."""
        return 0.0

    def judge(self, fix: MarkerFix, outcome: Outcome) -> Role:
        """Take the fate of a sighting by or of a member; gives the role that it gave us, if any."""
        return Role.NONE


@dataclass(frozen=True)
class Method:
    """`estimator` takes a stamp, a first mean and covariance, and the base's place in the body."""

    backend: str
    noise: ImuNoise
    estimator: Callable[[float, Array, Array, Array], Estimator]
    monitors: Callable[[Callable[[], tuple[Array, Array]]], MotionMonitors]
    graph: Callable[[str], Graph]
    quorums: Quorums | None
    """None if a pose, once found, is never reset."""
    team: Callable[..., Alone] | None = None
    """Takes the arguments of `team.Team`."""
    bank: Callable[[Array, Blame], FaultBank] | None = None
    """Takes the mean specific force at the start, and whom to tell of faults."""
