"""The default method's filter at the horizon: one Gaussian over a robot and its teammates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Kalman
from lie_ekf_core.fleet import Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.estimator.assumptions import Assumption
from lie_ekf_core.localizer.estimator.calibrations import Calibrations
from lie_ekf_core.localizer.estimator.floor import Floor
from lie_ekf_core.localizer.estimator.following import LINK_LIFE
from lie_ekf_core.localizer.estimator.interfaces import Outcome
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.localizer.estimator.residuals import Residuals
from lie_ekf_core.localizer.estimator.sightings import Sightings
from lie_ekf_core.localizer.estimator.turn_noise import TurnNoise
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.localizer.integrity.relocalization import Move
from lie_ekf_core.models import state
from lie_ekf_core.models.record import Record
from lie_ekf_core.results import Learnt
from lie_ekf_core.sources.camera.source import DELAY, Seen
from lie_ekf_core.sources.source import Source, State

# A pose that had to be reset may have been wrong because of a calibration: this share of it stays.
_KEPT_AT_RESET = 0.9
# A record with a larger squared Mahalanobis distance would have failed its sender's own gate.
_MISFIT = 100.0


class JointFilter:
    """An `Estimator`. It starts from x and P, with the robot's base at `base` in its body frame."""

    def __init__(
        self, robot: Robot, inputs: Inputs, stamp: float, x: Array, P: Array, base: Sequence[float]
    ) -> None:
        self.stamp, self.kalman, self._gravity = stamp, Kalman(), inputs.fleet.gravity
        sources = [reader.source for reader in inputs.sources.values()]
        self._own = own = Member(self.kalman, robot, sources, self._gravity, stamp, base)
        self.kalman.assign([own.name], x, P)
        self.kalman.hold(own.held)
        self.members = {own.name: own}
        self._sightings = Sightings(self.kalman, self.members, robot, inputs.fleet.markers)
        self._residuals = Residuals(self.kalman, self.members, robot, inputs.bugs)
        self._floors: dict[str, Floor] = {}
        self._assumptions: dict[str, Assumption] = {}
        self._constrain(robot, own)
        self._turn_noise = None if robot.imu.enabled else TurnNoise(own, inputs.wheels)
        self._intersected_at, self._held = -math.inf, [own.held]
        self._recalled = False

    @property
    def uneven_at(self) -> float:
        floor = self._floors.get(self._own.name)
        return -math.inf if floor is None else floor.uneven_at

    def robot(self) -> tuple[Array, Array]:
        return self._own.marginal()

    def propagate(self, records: Mapping[str, Record]) -> list[str]:
        moves = [(self.members[name].body, record) for name, record in records.items()]
        kept = kernel.propagate(self.kalman.gaussian, moves)
        for body, record in moves:
            body.stamp = record.end
        self.stamp = self._own.body.stamp
        return [name for name, fits in zip(records, kept, strict=True) if not fits]

    def fuse(self, fixes: Sequence[Fix]) -> list[Outcome]:
        if self._turn_noise is None:
            return self._fuse(fixes)
        before, outcomes = self._turn_noise.heading(), self._fuse(fixes)
        self._turn_noise.note(before)
        return outcomes

    def _fuse(self, fixes: Sequence[Fix]) -> list[Outcome]:
        """Markers go to the kernel in one call, and then each other fix to its source's model."""
        if any(fix.neighbour is not None and fix.fuse for fix in fixes):
            self.kalman.track_shared()
            self._intersected_at = self.stamp
        markers = [fix for fix in fixes if type(fix.sample) is Seen]
        outcomes = self._sightings.fuse(markers) if markers else []
        if len(markers) == len(fixes):
            return outcomes
        outcomes.reverse()
        return [
            outcomes.pop() if type(fix.sample) is Seen else self._residuals.fuse(fix)
            for fix in fixes
        ]

    def end_record(self, troubled: bool) -> None:
        self._own.end_record(troubled)
        if (held := [member.held for member in self.members.values()]) != self._held:
            self._held = held
            self.kalman.hold(frozenset().union(*held))
        self._sightings.tidy(self.stamp)
        self._residuals.tidy(self.stamp)
        for floor in self._floors.values():
            floor.update()
        for assumptions in self._assumptions.values():
            assumptions.update()
        if self.stamp - self._intersected_at > LINK_LIFE + 1:
            self.kalman.shared = None  # It costs as much as the covariance, and `meet` renews it.

    def state_at(self, fix: Fix) -> State:
        mount = self._sightings.mount(fix) if type(fix.sample) is Seen else fix.sample.T_base_sensor
        return self._residuals.state_at(fix, mount)

    def T_map_odom(self) -> Array:
        return SE3.inverse(self._own.T_odom_map())

    def delay(self, fix: Fix) -> float:
        if type(fix.sample) is not Seen:
            return 0.0
        place = self.members[fix.observer].calibration(fix.source.settings.topic, DELAY)
        return 0.0 if place is None else self.kalman.x.item(place.at.start)

    def meet(self) -> None:
        name = self._own.name
        self.kalman.share(name, state.pick_heading_and_position(self.kalman.mean(name)))
        self._intersected_at = self.stamp

    def relocate(self, move: Move, proven: bool) -> None:
        name = self._own.name
        self.kalman.predict(name, *state.placed(self.kalman.mean(name), *move))
        if proven or not self._recalled:  # Recalled ones had no part in a first pose.
            self._own.unlearn(_KEPT_AT_RESET)
            self._residuals.recalled.clear()
        self._residuals.forget_drifts()
        self._residuals.located = True
        if name in self._floors:
            self._floors[name].forget()

    def learnt(self) -> Mapping[str, Sequence[Learnt]]:
        return self._own.learnt() | self._residuals.learnt()

    def calibrations(self) -> Calibrations:
        return self._own.calibrations()._replace(site=self._residuals.site_values(self.stamp))

    def recall(self, calibrations: Calibrations, kept: float) -> None:
        self._own.recall(calibrations, kept)
        self._residuals.recalled = {(each.topic, each.kind): each for each in calibrations.site}
        self._recalled = True

    def unlearn(self, topic: str) -> None:
        self._own.unlearn(0.0, topic)
        recalled = self._residuals.recalled
        self._residuals.recalled = {key: each for key, each in recalled.items() if key[0] != topic}

    def locate(self) -> None:
        self._residuals.located = True

    def admit(
        self,
        robot: Robot,
        sources: Iterable[Source],
        stamp: float,
        x: Array,
        P: Array,
        base: Sequence[float],
    ) -> Member | None:
        """Add a teammate as independent of the rest; None if its state is of another size."""
        member = Member(self.kalman, robot, sources, self._gravity, stamp, base, _MISFIT)
        if len(x) != len(self.kalman.marginal(member.blocks)[0]):
            member.leave()
            return None
        self.kalman.assign(member.blocks, x, P)
        self.members[robot.name] = member
        self._constrain(robot, member)
        return member

    def own_state(self) -> tuple[Array, Array]:
        """All that a teammate's `admit` needs of this robot."""
        return self.kalman.marginal(self._own.blocks)

    def dismiss(self, name: str) -> None:
        """Marginalise a teammate."""
        if name in self._floors:
            self._floors.pop(name).forget()
        self._assumptions.pop(name, None)
        self.members.pop(name).leave()

    def _constrain(self, robot: Robot, member: Member) -> None:
        if robot.planar and not is_fixed(robot):
            self._floors[robot.name] = Floor(self.kalman, member)
        elif not robot.imu.enabled:
            self._assumptions[robot.name] = Assumption(self.kalman, member, robot)
