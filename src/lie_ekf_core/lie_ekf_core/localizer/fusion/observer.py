"""From sightings and poses at the horizon to fixes, and from their fates to roles and verdicts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Camera
from lie_ekf_core.groups import SE3
from lie_ekf_core.localizer.fusion.aiding import Poses, Velocities
from lie_ekf_core.localizer.fusion.corrector import Corrector
from lie_ekf_core.localizer.fusion.graph import Graph
from lie_ekf_core.localizer.inputs.cameras import Seen
from lie_ekf_core.localizer.inputs.hub import Inputs
from lie_ekf_core.localizer.inputs.poses import SeenPose
from lie_ekf_core.localizer.inputs.teammate import Reported
from lie_ekf_core.localizer.inputs.velocities import SeenVelocity
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.method import Alone, Estimator, Outcome
from lie_ekf_core.localizer.monitors.corners import CornerNoise
from lie_ekf_core.localizer.monitors.recovery import Recovery
from lie_ekf_core.models.pseudo_pose import MarkerFix, NeighbourPose
from lie_ekf_core.results import Level, Reason, Role, Sighting

# A role, a doubt, and a sighting in the status, last this long (s).
FRESH = 1.0
# A marker refused this often in a row is probably misplaced.
_MISPLACED = 45
# A pose or velocity source that has been refused for this long (s) is reported.
_REFUSED = 3.0
# Corners that scatter this many times as much as the fleet file says, by a pixel, and by more than
# their lasting error, are reported.
_GLARE = 3.0
# An estimate this close (s) behind an image is as good as a later one.
_NEAR_ENOUGH = 0.03

Item = Seen | SeenPose | SeenVelocity


class Observer:
    """Knows from what was fused which role the robot has."""

    def __init__(
        self,
        robot: str,
        inputs: Inputs,
        T_body_base: Array,
        estimator: Estimator,
        bank: FaultBank | None,
        recovery: Recovery,
        graph: Graph,
        team: Alone,
        on_reset: Callable[[float, Reason], None],
    ) -> None:
        self.recovery, self.graph, self._team = recovery, graph, team
        self.corrector = Corrector(estimator, recovery, self._moved)
        self.corners = {
            topic: CornerNoise(camera.settings) for topic, camera in inputs.cameras.items()
        }
        self.poses = Poses(estimator, T_body_base, recovery.located)
        self.velocities = Velocities(estimator, T_body_base)
        self._robot, self._inputs, self._T_body_base = robot, inputs, T_body_base
        self._estimator, self._bank, self._on_reset = estimator, bank, on_reset
        self._roles = dict.fromkeys((Role.LEADER, Role.FOLLOWER_1, Role.FOLLOWER_2), -math.inf)
        self._last: dict[int, tuple[Seen, Reason]] = {}
        self._refused_since: dict[str, float] = {}
        self._refusals: dict[int, int] = {}

    @property
    def urgent(self) -> bool:
        """Whether the pose is unknown, doubted or new: then a fix now beats order among fixes."""
        recovery = self.recovery
        unsettled_at = max(recovery.doubted_at, recovery.moved_at)
        return not recovery.located or self._estimator.stamp - unsettled_at < FRESH

    def role(self, now: float) -> Role:
        """The best kind of thing fused lately."""
        for role, stamp in self._roles.items():
            if now - stamp < FRESH:
                return role
        return Role.NONE

    def sightings(self, now: float) -> tuple[Sighting, ...]:
        """The last verdict on each marker in view."""
        self._last = {id: last for id, last in self._last.items() if now - last[0].stamp < FRESH}
        return tuple(
            Sighting(seen.stamp, seen.id, seen.marker.robot, reason)
            for seen, reason in self._last.values()
        )

    def ready(self, item: Item, time: float, with_team: bool) -> bool:
        """Whether nothing better is to come: from the robot that it shows, or `with_team`."""
        if not isinstance(item, Seen) or item.marker.robot in (None, self._robot):
            return True
        if item.marker.robot in self._team.members:
            return with_team
        newest = self._inputs.neighbour(str(item.marker.robot)).newest
        return newest is not None and newest.stamp >= time - _NEAR_ENOUGH

    def take(self, item: Item, time: float) -> None:
        """Judge what was seen at `time`, which the estimator has reached."""
        if isinstance(item, SeenVelocity):
            outcome = self.velocities.take(item, time)
            self.conclude(item, outcome.reason, outcome)
        elif isinstance(item, SeenPose):
            self._anchor(item, self.poses.take(item, time, self.corrector.correct))
        elif item.marker.robot is None:
            outcome = self.corrector.correct(fix := self._fix(item, None))
            self._weigh_site(fix, item.camera.settings, outcome)
            self._anchor(item, outcome)
        elif item.marker.robot == self._robot:
            self.conclude(item, Reason.UNKNOWN_MARKER)
        elif item.marker.robot in self._team.members:
            self._see_teammate(item, time)
        else:
            self._follow(item, item.marker.robot, time)

    def take_reported(self, item: Reported, time: float) -> None:
        """Judge what a teammate saw at `time`."""
        fix = self._team.fix(item, time)
        if fix is None:
            return
        if item.marker.robot != self._robot:
            cameras = self._inputs.fleet.robots[item.observer].cameras
            camera = next(each for each in cameras if each.topic == item.camera)
            outcome = self._estimator.correct(fix, True)
            self._weigh_site(fix, camera, outcome)
            self._team.judge(fix, outcome)
            return
        self._testify(self._with_teammate(fix, item.observer))

    def conclude(self, item: Item, reason: Reason, outcome: Outcome | None = None) -> None:
        """Give the verdict, and pass the fix on to the fault models."""
        test = None if outcome is None or reason is Reason.STARTING else outcome.test
        if outcome is not None and reason is not Reason.NEIGHBOUR_SPARE:
            self._testify(outcome)
        if not isinstance(item, Seen):
            item.origin.source.verdict(item.stamp, reason, None, test)
            if outcome is not None:
                self._watch_source(item, outcome)
            return
        camera, carrier = item.camera, item.marker.robot
        camera.source.verdict(item.stamp, reason, item.id, test)
        if reason.used:
            self.poses.renew_height()
        self._last[item.id] = (item, reason)
        if carrier is not None and carrier != self._robot:
            self._inputs.neighbour(carrier).source.note(item.stamp, reason, test)
        if outcome is not None:
            camera.note_upright(self.corrector.upright)
            self._watch(item, outcome)

    def _weigh_site(self, fix: MarkerFix, camera: Camera, outcome: Outcome) -> None:
        if fix.neighbour is None and outcome.reason is not Reason.STARTING:
            whole = outcome.reason is not Reason.POSITION_ONLY
            self.recovery.agreement.note(
                fix, camera, whole, lambda: self._estimator.sensor_pose(fix)
            )

    def _testify(self, outcome: Outcome) -> None:
        if self._bank is not None and outcome.testimony is not None:
            self._bank.hear(outcome.testimony)

    def _fix(self, seen: Seen, neighbour: NeighbourPose | None) -> MarkerFix:
        topic, focal_px = seen.camera.source.name, seen.camera.focal_px
        noise = self.corners[topic]
        lasting = noise.lasting_among(seen.crowd)
        sweep = None if seen.sweep is None else SE3.Ad(self._T_body_base) @ seen.sweep
        return MarkerFix(
            seen.stamp, topic, self._T_body_base.dot(seen.T_base_camera), seen.id, seen.marker,
            seen.T_camera_marker, noise.sigma / focal_px, lasting / focal_px, neighbour,
            leftover=seen.leftover, sweep=sweep,
        )  # fmt: skip

    def _anchor(self, item: Seen | SeenPose, outcome: Outcome) -> None:
        if outcome.reason.used:
            self._roles[Role.LEADER] = max(self._roles[Role.LEADER], item.stamp)
            self.graph.anchor_stamp = max(self.graph.anchor_stamp, item.stamp)
        self.conclude(item, outcome.reason, outcome)

    def _see_teammate(self, seen: Seen, time: float) -> None:
        found = self._team.carrier(seen.marker, seen.id, time)
        if found is None:
            return self.conclude(seen, Reason.NEIGHBOUR_STALE)
        marker, pose = found
        outcome = self._with_teammate(self._fix(replace(seen, marker=marker), pose), pose.robot)
        return self.conclude(seen, outcome.reason, outcome)

    def _with_teammate(self, fix: MarkerFix, name: str) -> Outcome:
        # In a dispute, the robot that a fixed marker reached last is right.
        outcome = self.corrector.correct(
            fix, True, self._team.anchor(name) > self.graph.anchor_stamp
        )
        if (role := self._team.judge(fix, outcome)) is not Role.NONE:
            self._roles[role] = max(self._roles[role], fix.stamp)
        return outcome

    def _follow(self, seen: Seen, name: str, time: float) -> None:
        neighbour, graph = self._inputs.neighbour(name), self.graph
        report, newest = neighbour.nearest(time), neighbour.newest
        if report is None or newest is None:
            return self.conclude(seen, Reason.NEIGHBOUR_STALE)
        if not (report.usable and newest.usable):
            return self.conclude(seen, Reason.NEIGHBOUR_LOST)
        if neighbour.has_reset():
            graph.lapse(name)
            self.recovery.confirmed = False  # What it had confirmed may have been its mistake.
        objection = None
        if self.recovery.located:
            variance = sum(self._estimator.robot()[1].diagonal()[:6].tolist())
            objection = graph.objection(name, newest, variance, time)
            if objection is Reason.NEIGHBOUR_DOWNSTREAM:
                return self.conclude(seen, objection)
            if objection is None and not graph.is_linked(name, time):
                self._estimator.meet()
        # In a dispute, the robot that saw a fixed marker last is right.
        may_reset = newest.anchor_stamp >= graph.anchor_stamp
        fix = self._fix(seen, neighbour.pose_at(report, time))
        outcome = self.corrector.correct(fix, objection is None, may_reset)
        reason = outcome.reason
        if reason.used and objection is not None and self.recovery.moved_at < self._estimator.stamp:
            reason = objection
        if reason.used:
            graph.fused(name, newest, time)
            role = Role.FOLLOWER_2 if newest.role >= Role.FOLLOWER_1 else Role.FOLLOWER_1
            self._roles[role] = max(self._roles[role], seen.stamp)
        return self.conclude(seen, reason, outcome)

    def _watch_source(self, item: SeenPose | SeenVelocity, outcome: Outcome) -> None:
        source, miss = item.origin.source, outcome.test.innovation
        if outcome.reason.used:
            self._refused_since.pop(source.name, None)
        elif item.stamp - self._refused_since.setdefault(source.name, item.stamp) > _REFUSED:
            if isinstance(item, SeenVelocity):
                how = f"it is {math.hypot(*miss):.2f} m/s from the other sensors"
            elif self.corrector.upright and len(miss):
                how = f"it is {math.hypot(*miss[3:]):.2f} m from the other sensors"
            else:
                how = "it disagrees with gravity, as if its z were not up,"
            remedy = "it has lost track, or its frame, mount or scale is wrong"
            source.report(Level.WARN, Reason.OUTLIER, f"{how} and is not fused: {remedy}")

    def _watch(self, seen: Seen, outcome: Outcome) -> None:
        camera, source, agreement = seen.camera, seen.camera.source, self.recovery.agreement
        if outcome.evidence is not None:
            noise = self.corners[source.name]
            noise.note(seen.stamp, seen.id, outcome.evidence, camera.focal_px)
            if noise.sigma > max(_GLARE * camera.settings.corner_sigma_px, 1, noise.lasting):
                message = (
                    f"corners scatter by {noise.sigma:.1f} px, so they count for less: look for "
                    "glare, blur or poor focus"
                )
                source.report(Level.WARN, Reason.NOISY, message)
        self._refusals[seen.id] = (
            self._refusals.get(seen.id, 0) + 1 if outcome.test.ratio > 1 else 0
        )
        if self._refusals[seen.id] >= _MISPLACED and (
            seen.marker.robot or agreement.may_blame(seen.id)
        ):
            message = (
                f"marker {seen.id} keeps disagreeing with the pose; check its size, xyz and "
                "rpy in the fleet file, and that no other marker has its id"
            )
            source.report(Level.WARN, Reason.OUTLIER, message)

    def _moved(self, stamp: float, is_reset: bool) -> None:
        self.graph.clear()
        self._team.untie()
        if self._bank is not None:
            self._bank.forget_witnesses()
        if is_reset:
            self._on_reset(stamp, Reason.RESET_MARKERS_AGREE)
