"""The paper's method as pure functions of a belief."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core import ekf
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter import Test
from lie_ekf_core.fleet import Robot
from lie_ekf_core.models.inertial import Motion
from lie_ekf_core.models.state import DIM, GROUP
from lie_ekf_core.models.velocity import WheelVelocity
from lie_ekf_core.paper import model
from lie_ekf_core.paper.bank import Bank
from lie_ekf_core.stochastic import Uncertain

_PAIRING = 0.05  # s for which a wheel sample can still join a pose
_NEIGHBOUR_TIMEOUT = 1.0  # s unseen, after which its filter is merged into the others


class _Held(NamedTuple):
    """The last wheel sample, and what it takes to redo the time since without it."""

    wheels: WheelVelocity
    motion: Motion
    before: Bank
    since: tuple[tuple[Motion, float], ...] = ()


class Belief(NamedTuple):
    """`seen` holds when each neighbour was last fused, in the order of the bank's filters."""

    bank: Bank
    seen: Mapping[str, float]
    held: _Held | None = None


class PaperFilter:
    """Euler steps, fixed covariances, one threshold, and neighbours taken as independent.

    A wheel sample is fused when it comes. If a pose follows before the next one, that is undone,
    and the two are tested and fused as one measurement on SE(3) x R^3.
    """

    def __init__(self, robot: Robot, gravity: float) -> None:
        self._gravity = gravity
        self._P0 = robot.paper_initial_variance * np.eye(DIM)

    def begin(self, x: Array) -> Belief:
        """The paper starts from its own P(0|0), however the mean was found."""
        return Belief(Bank.of(Uncertain.unchecked(GROUP, model.member(x), self._P0)), {})

    def state(self, belief: Belief) -> tuple[Array, Array]:
        fused = belief.bank.fused
        return model.packed(fused.mean), fused.covariance

    def predict(self, belief: Belief, motion: Motion, dt: float) -> Belief:
        bank, seen, held = belief
        if held is not None:
            since = (*held.since, (motion, dt))
            fresh = sum(span for _, span in since) <= _PAIRING
            held = _Held(held.wheels, held.motion, held.before, since) if fresh else None
        return Belief(self._predicted(bank, motion, dt), seen, held)

    def update_velocity(
        self, belief: Belief, wheels: WheelVelocity, motion: Motion
    ) -> tuple[Belief, Test]:
        bank = belief.bank
        innovations = [model.innovate(x, None, (wheels, motion)) for x in bank.estimates]
        updated = bank.after([ekf.update(each) for each in innovations], model.R_VELOCITY)
        return Belief(updated, belief.seen, _Held(wheels, motion, bank)), _test(innovations)

    def update_pose(
        self, belief: Belief, pose: Uncertain, stamp: float, name: str | None
    ) -> tuple[Belief, Test]:
        """Take a pseudo-pose, which may rest on the neighbour with this name."""
        bank, seen, held = belief
        if held is not None:
            bank = held.before
            for motion, dt in held.since:
                bank = self._predicted(bank, motion, dt)

        bank, seen = _regrouped(bank, seen, name, stamp)
        # A neighbour's pose goes to its own filter, a fixed marker's to them all.
        takers = range(len(bank.estimates)) if name is None else [list(seen).index(name)]
        wheels = None if held is None else (held.wheels, held.motion)
        innovations = {
            i: model.innovate(x, pose if i in takers else None, wheels)
            for i, x in enumerate(bank.estimates)
            if i in takers or wheels
        }
        steps = [
            ekf.update(innovations[i]) if i in innovations else None
            for i in range(len(bank.estimates))
        ]
        tested = [innovations[i] for i in takers]
        return Belief(bank.after(steps, tested[0].R), seen), _test(tested)

    def _predicted(self, bank: Bank, motion: Motion, dt: float) -> Bank:
        results = [model.predict(x, motion, dt, self._gravity) for x in bank.estimates]
        return bank.after([step for step, _ in results], results[0][1])


def _regrouped(
    bank: Bank, seen: Mapping[str, float], name: str | None, stamp: float
) -> tuple[Bank, Mapping[str, float]]:
    """When a neighbour comes or goes, every filter starts again from the fused estimate."""
    now = {other: last for other, last in seen.items() if stamp - last < _NEIGHBOUR_TIMEOUT}
    if name is not None:
        now[name] = stamp
    return bank if list(now) == list(seen) else Bank.of(bank.fused, max(len(now), 1)), now


def _test(innovations: Sequence[ekf.Innovation]) -> Test:
    worst = max(innovations, key=lambda innovation: innovation.mahalanobis2)
    return Test(worst.mahalanobis2 / model.THRESHOLD, worst.residual.tolist())
