"""The path `wander`: a seeded track that bends both ways, and seeded moves along it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.simulator.easing import covered
from lie_ekf_tools.simulator.scenario import Scenario

SHORTEST_TRACK = 20.0  # m; on a shorter one, closing the lap leaves little room to turn both ways
_BENDS = (2.0, 7.0)  # m from one bend to the next of the same hand
_CURVATURE, _CONVOY_CURVATURE = 2.0, 1.1  # 1/m; in tighter bends the robot ahead leaves the image
_SPIN_RADIUS = 0.3  # m: spins reach `speed` over this
_ROUNDS = 50  # of moves, after which they repeat from wherever the robot then is


def _stream(seed: int, part: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(part,)))


def winding_heading(scenario: Scenario, seed: int, s: Array) -> Array:
    """The heading at each arc length of one lap. Its two halves are alike, so the lap closes."""
    rng, half = _stream(seed, 0), s[-1] / 2
    k = math.tau / half * np.round(half / rng.uniform(*_BENDS, 4))
    sizes, phases = rng.uniform(0.3, 1, 4), np.outer(s, k) + rng.uniform(0, math.tau, 4)
    lap = math.pi / half
    room = (_CURVATURE if scenario.robots == 1 else _CONVOY_CURVATURE) - lap
    bends = np.sin(phases) @ (sizes / k) * room / np.abs(np.cos(phases) @ sizes).max()
    return np.asarray(rng.choice([-1, 1]) * (lap * s + bends - bends[0]))


class Moves:
    """Rounds of two drives, a reverse, a stop and a spin, in any order, each from rest to rest.

    Spins are half or whole turns, so that the wheels stay along the track. A convoy has none,
    since they would turn its markers and cameras away.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._ramp = scenario.ramp
        self._moves = np.array(list(self._draw(scenario, _stream(seed, 1))))
        self._before = np.vstack([np.zeros(3), np.cumsum(self._moves, axis=0)])

    def at(self, since: Array) -> tuple[Array, Array]:
        """Metres along the track and radians spun, that long after setting off."""
        period, *lap = self._before[-1]
        repeats, since = np.divmod(since, period)
        index = np.searchsorted(self._before[:-1, 0], since, side="right") - 1
        before, move = self._before[index], self._moves[index]
        done = covered(since - before[:, 0], move[:, 0], self._ramp)
        along, spun = (np.outer(repeats, lap) + before[:, 1:] + done[:, None] * move[:, 1:]).T
        return along, spun

    @staticmethod
    def _draw(plan: Scenario, rng: np.random.Generator) -> Iterator[tuple[float, float, float]]:
        """Each move's seconds, metres and radians."""
        kinds = ["drive", "drive", "reverse", "stop"] + ["spin"] * (plan.robots == 1)
        facing = 1
        # It sets off forwards, so that a negative `stand` starts it in motion.
        for kind in ["drive", *np.concatenate([rng.permutation(kinds) for _ in range(_ROUNDS)])]:
            speed = plan.speed * rng.uniform(0.5, 1)
            if kind == "stop":
                yield 2 * plan.ramp + rng.uniform(0, 1), 0.0, 0.0
            elif kind == "spin":
                halves = int(rng.choice([-2, -1, -1, 1, 1, 2]))
                facing *= -1 if halves % 2 else 1
                seconds = max(abs(halves) * math.pi * _SPIN_RADIUS / speed, plan.ramp)
                yield seconds + plan.ramp, 0.0, halves * math.pi
            else:
                seconds = plan.ramp + rng.uniform(2, 6)
                way = facing if kind == "drive" else -facing
                yield seconds + plan.ramp, way * speed * seconds, 0.0
        # The repeat must start facing as the first round did, or drives and reverses would swap.
        if facing < 0:
            yield 2 * plan.ramp + math.pi * _SPIN_RADIUS / plan.speed, 0.0, math.pi
