"""Any source's fix: its model is given the state, and its residual is gated and fused."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.filter import Kalman
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.filter.gauss_markov import GaussMarkov
from lie_ekf_core.fleet import Robot
from lie_ekf_core.groups import SE3, skew
from lie_ekf_core.kernel.sightings import ITERATE_ABOVE, ITERATIONS
from lie_ekf_core.kernel.types import Place
from lie_ekf_core.localizer.estimator.calibrations import SiteValue
from lie_ekf_core.localizer.estimator.interfaces import Outcome
from lie_ekf_core.localizer.estimator.member import Member
from lie_ekf_core.localizer.frontend.bugs import Bugs
from lie_ekf_core.localizer.frontend.source_input import Fix
from lie_ekf_core.models import state
from lie_ekf_core.models.fault_witness import Testimony, pack_testimony
from lie_ekf_core.models.velocity import drift_jacobian
from lie_ekf_core.results import Learnt, Reason
from lie_ekf_core.sources.source import Block, Drift, Residual, SiteCalibration, Source, State

# Up to this many times the gate, a fix counts for less instead of being dropped.
WEIGHED = 10.0
# A fix that misses the gate by this ratio says nothing about a drift of the filter.
UNRELATED = 100.0
# A witness's error may only walk slowly, so so many seconds of a drift count as its noise.
_DRIFT_AS_NOISE = 10.0
# So many Gauss-Markov blocks of sources are kept in the filter.
_MOST_BLOCKS = 128


class _End(NamedTuple):
    """The sensor, or the base of the robot that it sees. The last two are `kernel.pose_at`'s."""

    T_map_body: Array
    T_body_part: Array
    twist: Array
    member: Member | None = None
    by_state: Array = identity(6)
    variance: Array = identity(3)[0]


class _Linearization(NamedTuple):
    """value = terms times errors + noise of R + R_shared; `by_ends` are by the bodies' poses.

    The last terms are the `drifts`. Their estimates have been taken off the value.
    """

    value: Array
    terms: list[tuple[Place, Array]]
    R: Array
    R_shared: Array | None
    by_ends: list[Array]
    residual: Residual
    drifts: list[tuple[Drift, Place, Array]]


class Residuals:
    """Sees to what a model need not know: time, lever arms, blocks, iteration and the gate."""

    def __init__(
        self, kalman: Kalman, members: Mapping[str, Member], robot: Robot, bugs: Bugs
    ) -> None:
        self._bugs, self.located = bugs, robot.T_map_initial is not None
        self._kalman, self._members, self._robot = kalman, members, robot
        self._limit = 1.0 if robot.fault_detection else math.inf
        self._errors = GaussMarkov(kalman, _MOST_BLOCKS)
        self._calibrated: dict[tuple[str, Hashable], Block] = {}
        self.recalled: dict[tuple[str, str], SiteValue] = {}
        """By topic and kind: what to start the site's calibrations from, once they are needed."""
        self._reckoned: dict[Source, tuple[float, Array]] = {}

    def state_at(self, fix: Fix, T_base_sensor: Array) -> State:
        """As `Estimator.state_at`, for this mount."""
        return self._state(fix, self._ends(fix, T_base_sensor))

    def fuse(self, fix: Fix) -> Outcome:
        """As `Estimator.fuse`. Nothing has changed yet if a source's model raises."""
        try:
            with np.errstate(all="ignore"):
                return self._fuse(fix)
        except Exception as error:
            self._bugs.note_in(fix.source, error)
            return Outcome(Reason.BUG, math.nan)

    def _fuse(self, fix: Fix) -> Outcome:
        """Linearized again where a large correction ends, though the covariance is the prior's."""
        kalman, ends = self._kalman, self._ends(fix, fix.sample.T_base_sensor)
        prior, steps = self._state(fix, ends), [np.zeros(6)] * len(ends)
        mean = self._mean_velocity(fix, ends[0]) if fix.sample.span > 0 else None
        prior, of_mean = prior if mean is None else prior._replace(velocity=mean), mean is not None
        if (found := self._linearize(fix, ends, prior, steps, of_mean)) is None:
            return Outcome(Reason.OUTLIER, math.inf)
        first, drift = found.value, self._drift(found)
        for left_over in range(ITERATIONS, -1, -1):
            value, terms, R, R_shared, _, residual, _ = found
            distance, correction = kalman.innovate(
                terms, value, R if R_shared is None else R + R_shared
            )
            before, steps = steps, [_step(end, correction) for end in ends]
            if (
                not left_over
                or residual.by_sensor is None
                or abs(np.subtract(steps, before)).max() < ITERATE_ABOVE
            ):
                break
            if (found := self._linearize(fix, ends, prior, steps, of_mean)) is None:
                return Outcome(Reason.OUTLIER, math.inf)
        if not math.isfinite(ratio := distance / gate(self._robot.gate_probability, len(value))):
            return Outcome(Reason.OUTLIER, math.inf)
        source, limit, excess = fix.source, self._limit, 0.0
        if found.drifts:
            found, ratio, excess = self._test_drifts(found, ratio, source._firm_rows)
        if repeated := source._repeated(fix.sample):
            found = found._replace(R=found.R + np.diag(repeated * identity(len(value))[0]))
        reason = Reason.FUSED
        if max(ratio, excess) > limit and source._is_blocked(first.tolist()):
            reason = Reason.BLOCKED
        elif excess > limit or ratio > limit * (
            WEIGHED if source.absolute or found.drifts else 1.0
        ):
            reason = Reason.OUTLIER
        heard = ratio < (UNRELATED if source.absolute else limit) and reason is not Reason.BLOCKED
        testimony, left = self._testimony(fix, ends, found) if heard else None, first
        if reason is Reason.FUSED and fix.fuse:
            left = kalman.update(
                terms, value, found.R, R_shared, 1 / ratio if ratio > limit else 1.0
            )
        if fix.observer == self._robot.name:
            try:
                source.learn(fix.sample, first + drift, left + self._drift(found))
            except Exception as error:
                self._bugs.note_in(source, error)
        if excess > limit:
            return Outcome(reason, max(ratio, excess), (first + drift).tolist(), testimony)
        return Outcome(reason, ratio, first.tolist(), testimony)

    def _drift(self, found: _Linearization) -> Array | float:
        """What the drifts are now estimated to add to the measurement."""
        return sum((J.dot(self._kalman.x[place.at]) for _, place, J in found.drifts), 0.0)

    def _test_drifts(
        self, found: _Linearization, ratio: float, firm_rows: int | None
    ) -> tuple[_Linearization, float, float]:
        """A second ratio to the gate, with the drifts as their priors have them.

        Small steps could otherwise lead a drift's estimate anywhere, and hide a wrong pose.
        """
        value, terms, R, R_shared, _, _, drifts = found
        most, whole = gate(self._robot.gate_probability, len(value)), value + self._drift(found)
        shared, others = 0.0 if R_shared is None else R_shared, terms[: -len(drifts)]
        prior = sum((J * np.square(block.sigmas)).dot(J.T) for block, _, J in drifts)
        excess = self._kalman.innovate(others, whole, R + shared + prior)[0] / most
        if max(ratio, excess) <= self._limit or firm_rows is None or len(value) <= firm_rows:
            return found, ratio, excess
        loose = np.maximum(value**2, whole**2) * (np.arange(len(value)) >= firm_rows)
        found = found._replace(R=R + np.diag(loose))
        ratio = self._kalman.innovate(terms, value, found.R + shared)[0] / most
        return self._test_drifts(found, ratio, None)

    def learnt(self) -> dict[str, list[Learnt]]:
        """The site's calibrations, by the name of each of our sources that has used them."""
        found: dict[str, list[Learnt]] = {}
        x, variances = self._kalman.x, self._kalman.joint.diagonal()
        for (source, name), block in self._calibrated.items():
            if (place := self._kalman.estimated.get(name)) is not None:
                mean, sigmas = x[place.at].tolist(), np.sqrt(variances[place.span]).tolist()
                learnt = Learnt(str(block.name), tuple(mean), tuple(sigmas), block.unit)
                found.setdefault(source, []).append(learnt)
        return found

    def site_values(self, stamp: float) -> tuple[SiteValue, ...]:
        """The site's calibrations, and those that were recalled and have yet to be needed."""
        found = {
            (topic, each.name): SiteValue(
                topic, each.name, each.value, tuple(s * s for s in each.sigma), stamp
            )
            for topic, learnt in self.learnt().items()
            for each in learnt
        }
        return tuple((self.recalled | found).values())

    def forget_drifts(self) -> None:
        """They were estimated against a pose that has proved wrong."""
        self._errors.forget_estimates()

    def tidy(self, stamp: float) -> None:
        """Marginalise the blocks for which there is no room."""
        self._errors.tidy(stamp)

    def _ends(self, fix: Fix, T_base_sensor: Array) -> list[_End]:
        stamp = fix.stamp
        ends = [self._end(self._members[fix.observer], stamp, T_base_sensor)]
        if (other := fix.neighbour) is not None:
            T_map_base = other.T_map_base @ SE3.exp((stamp - other.stamp) * other.twist)
            ends.append(_End(T_map_base, identity(4), other.twist))
        elif fix.sample.robot is not None:
            ends.append(self._end(self._members[fix.sample.robot], stamp, identity(4)))
        return ends

    def _end(self, member: Member, stamp: float, T_base_part: Array) -> _End:
        T_map_body, twist, *carrying = kernel.pose_at(self._kalman.x, member.body, stamp)
        T_body_part = T_base_part.copy()
        T_body_part[:3, 3] += member.body.base
        return _End(T_map_body, T_body_part, twist, member, *carrying)

    def _state(self, fix: Fix, ends: list[_End]) -> State:
        sensor, member, x = ends[0], self._members[fix.observer], self._kalman.x
        T_map_sensor, *robots = (end.T_map_body.dot(end.T_body_part) for end in ends)
        velocity = sensor.twist[3:] + skew(sensor.twist[:3]).dot(sensor.T_body_part[:3, 3])
        places = (
            (b, member.calibration(fix.source._name, b.name)) for b in fix.source.calibrations
        )
        up, P = sensor.T_map_body[2, :3], member.pose()[1]
        tilt_variance = min(float(P[:3, :3].trace() - up.dot(P[:3, :3]).dot(up)), 0.3**2)
        return State(
            T_map_sensor,
            velocity.dot(sensor.T_body_part[:3, :3]),
            robots[0] if robots else None,
            {block: x[place.at].copy() for block, place in places if place is not None},
            tilt_variance,
            float(up.dot(P[3:, 3:]).dot(up)) if self.located else math.inf,
        )

    def _mean_velocity(self, fix: Fix, sensor: _End) -> Array | None:
        """Over the sample's span, by dead reckoning, if that began with the sample before."""
        member, span = self._members[fix.observer], fix.sample.span
        T_odom_sensor = member.T_odom_map() @ sensor.T_map_body @ sensor.T_body_part
        since, T_odom_before = self._reckoned.get(fix.source, (-math.inf, T_odom_sensor))
        self._reckoned[fix.source] = (fix.stamp, T_odom_sensor)
        if not abs(fix.stamp - since - span) < span / 2:
            return None
        return SE3.log(SE3.inverse(T_odom_before) @ T_odom_sensor)[3:] / (fix.stamp - since)

    def _linearize(
        self, fix: Fix, ends: list[_End], prior: State, steps: list[Array], of_mean: bool
    ) -> _Linearization | None:
        moved = [end.T_body_part for end in ends]
        if any(step.any() for step in steps):
            moved = [SE3.exp(step).dot(T) for step, T in zip(steps, moved, strict=True)]
            sensor, *robots = (end.T_map_body.dot(T) for end, T in zip(ends, moved, strict=True))
            prior = prior._replace(T_map_sensor=sensor, T_map_robot=robots[0] if robots else None)
        if (residual := fix.source.linearize(fix.sample, prior)) is None:
            return None
        value, R, R_shared = np.asarray(residual.value, float), np.asarray(residual.R, float), None
        _check_shapes(residual := residual._replace(value=value, R=R))
        terms, by_ends, by_parts = [], [], (residual.by_sensor, residual.by_robot)
        for end, T, step, by_part in zip(ends, moved, steps, by_parts, strict=False):
            by_body = (
                np.zeros((len(value), 6)) if by_part is None else by_part @ SE3.Ad(SE3.inverse(T))
            )
            value = value + by_body.dot(step)
            by_ends.append(by_body)
            if end.member is not None:
                terms.append((end.member.body.place, by_body.dot(end.by_state)))
                R = R + (by_body * end.variance).dot(by_body.T)
            elif fix.neighbour is not None:
                R = R + (by_body * fix.neighbour.jitter).dot(by_body.T)
                R_shared = by_body.dot(fix.neighbour.covariance).dot(by_body.T)
        if residual.by_velocity is not None:
            body, span = self._members[fix.observer].body, fix.sample.span * of_mean
            by_velocity = residual.by_velocity @ ends[0].T_body_part[:3, :3].T
            x = self._kalman.x[body.place.at]
            H = drift_jacobian(x, body.noise.gravity) * (-span / 2)
            H[:, state.D_ROTATION] += skew(state.body_velocity(x))
            H[:, state.D_VELOCITY] = identity(3)
            terms.append((body.place, by_velocity.dot(H)))
            R = R + by_velocity.dot(by_velocity.T) * (body.noise.accel**2 * span / 3)
        drifts = []
        for block, J in (residual.by_blocks or {}).items():
            place, J = self._place(fix, block, J, ends[0]), np.ascontiguousarray(J, float)
            if isinstance(block, Drift):
                value = value - J.dot(self._kalman.x[place.at])
            if type(block) is Drift:
                drifts.append((block, place, J))
            else:
                terms.append((place, J))
        terms += [(place, J) for _, place, J in drifts]
        return _Linearization(value, terms, R, R_shared, by_ends, residual, drifts)

    def _place(self, fix: Fix, block: Block, J: Array, sensor: _End) -> Place:
        topic = fix.source._name
        if (place := self._members[fix.observer].calibration(topic, block.name)) is not None:
            return place
        what = (Drift, block.name) if isinstance(block, Drift) else block
        name: Hashable = (fix.source.key, what) if block.of_site else (fix.observer, topic, what)
        if isinstance(block, SiteCalibration) and fix.observer == self._robot.name:
            self._calibrated[topic, name] = block
            if name not in self._kalman and (value := self.recalled.get((topic, str(block.name)))):
                self._errors.drift(name, block.sigmas, fix.stamp, block.time_constant, None)
                if len(value.mean) == len(value.variances) == len(block.sigmas):
                    self._kalman.assign(
                        [name], *value.at(fix.stamp, block.sigmas, block.time_constant)
                    )
        if isinstance(block, Drift):
            size = None if block.of_site else J.item(0)  # The site's has a size for each robot.
            return self._errors.drift(name, block.sigmas, fix.stamp, block.time_constant, size)
        place = self._errors.use(name, block.sigmas, fix.stamp)
        self._errors.move(
            name, sensor.T_map_body[:3, 3].tolist(), block.distance, block.time_constant
        )
        return place

    def _testimony(self, fix: Fix, ends: list[_End], found: _Linearization) -> Testimony | None:
        """What a fix says of how this robot moves, if it touches this robot at all."""
        value, _, R, R_shared, by_ends, residual, drifts = found
        own, R = self._members[self._robot.name], R if R_shared is None else R + R_shared
        if all(end.member is not own for end in ends):
            return None
        value = value + self._drift(found)  # Its estimate follows the filter, so it is no witness.
        for block, _, J in drifts:
            R = R + (J * np.square(block.sigmas)).dot(J.T) * (
                2 * _DRIFT_AS_NOISE / block.time_constant
            )
        index = int(ends[0].member is not own)
        other, end = ends[1 - index].member if len(ends) > 1 else None, ends[index]
        witness, fixed = (other, fix.source, fix.sample.target), len(ends) == 1
        if residual.by_sensor is None and residual.by_velocity is not None:
            H = residual.by_velocity @ end.T_body_part[:3, :3].T
            packed = pack_testimony(identity(4), value + H.dot(end.twist[3:]), H, R)
            return Testimony(witness, fix.stamp, fixed, True, packed)
        T_frame_body = end.T_map_body if other is None else other.T_odom_map() @ end.T_map_body
        packed = pack_testimony(T_frame_body, value, by_ends[index], R)
        return Testimony(witness, fix.stamp, fixed, False, packed)


def _check_shapes(residual: Residual) -> None:
    """A wrong one might be broadcast, or spill into the next block."""
    widths = {"R": len(residual.value), "by_sensor": 6, "by_robot": 6, "by_velocity": 3}
    parts = [(name, getattr(residual, name), width) for name, width in widths.items()]
    parts += [(b.name, J, len(b.sigmas)) for b, J in (residual.by_blocks or {}).items()]  # type: ignore[misc]
    for name, J, width in parts:
        if J is not None and np.shape(J) != (*residual.value.shape, width):
            raise ValueError(f"the residual's {name} must be {len(residual.value)} x {width}")


def _step(end: _End, correction: Array) -> Array:
    """What a correction of the state does to an end's pose."""
    if end.member is None:
        return np.zeros(6)
    return end.by_state[:, :9].dot(correction[end.member.body.place.span][:9])
