"""Robust least squares over some hypotheses' values and the corrections that have tolerances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.diagnosis.comparison import Comparison
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.hypotheses import Hypothesis
from lie_ekf_tools.drive.solver import KNEE, trust

__all__ = ["Guess", "Solution", "refine"]

_NUDGE = 1e-6
_LEAP = 0.02  # standard deviations: a miss that a nudge moves so far has changed its mirror image
_DAMPING = 1.0  # A value that nothing measures stays where it starts.
_REWEIGHTINGS, _HALVINGS = 3, 3
_SETTLED = 0.5  # of cost


class Guess(NamedTuple):
    hypothesis: Hypothesis
    values: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """`slight` holds the corrections within tolerance, to which the guesses add theirs.

    `strain` is, for each column, what the cost would lose if its tolerance were lifted.
    """

    slight: Array
    guesses: tuple[Guess, ...] = ()
    strain: Array | None = None

    @property
    def x(self) -> Array:
        x = self.slight
        for hypothesis, values in self.guesses:
            x = hypothesis.added(x, values)
        return x

    def cost(self, evidence: Evidence, among: list[Comparison]) -> float:
        held = evidence.tolerances > 0
        prior = ((self.slight[held] / evidence.tolerances[held]) ** 2).sum()
        return evidence.cost(self.x, among) + float(prior)


def refine(
    evidence: Evidence,
    solution: Solution,
    guesses: Sequence[int],
    columns: Array,
    iterations: int,
) -> Solution:
    """Gauss-Newton on the guesses with these indices, and on `columns` of `slight`."""
    freed = [(g, i) for g in guesses for i in solution.guesses[g].hypothesis.free]
    moves = [solution.guesses[g].hypothesis.columns[:, i] for g, i in freed] + [*columns[:, None]]
    if not moves:
        return solution
    among = evidence.touched_by(np.concatenate(moves))
    sigmas = evidence.tolerances[columns]
    stiffness = np.r_[np.full(len(freed), _DAMPING), sigmas**-2.0]

    def stepped(step: Array, variances: Array) -> Solution:
        slight = solution.slight.copy()
        slight[columns] += step[len(freed) :]
        values = [guess.values.copy() for guess in solution.guesses]
        for (g, i), change in zip(freed, step, strict=False):
            values[g][i] += change
        strain = np.zeros(len(slight))
        measured = np.maximum(sigmas**2 - variances[len(freed) :], np.finfo(float).eps)
        strain[columns] = slight[columns] ** 2 / measured
        moved = (Guess(g.hypothesis, v) for g, v in zip(solution.guesses, values, strict=True))
        return Solution(slight, tuple(moved), strain)

    cost = solution.cost(evidence, among)
    for _ in range(iterations):
        pull = stiffness * np.r_[np.zeros(len(freed)), solution.slight[columns]]
        linear = [_linearised(each, solution.x, moves) for each in among]
        step, variances = _solve(linear, stiffness, pull)
        for halving in range(_HALVINGS):
            trial = stepped(step / 2**halving, variances)
            if (gain := cost - trial.cost(evidence, among)) > 0:
                break
        else:
            return stepped(0 * step, variances)
        solution, cost = trial, cost - gain
        if gain < _SETTLED:
            break
    return solution


class _Linear(NamedTuple):
    misses: Array
    J: Array
    indices: Array
    weight: float


def _linearised(comparison: Comparison, x: Array, moves: list[Array]) -> _Linear:
    misses, its = comparison.misses(x).ravel(), set(comparison.columns.tolist())
    indices = np.array([i for i, move in enumerate(moves) if its.intersection(move.tolist())])
    J = np.empty((len(indices), len(misses)))
    for row, index in enumerate(indices):
        nudged = x.copy()
        nudged[moves[index]] += _NUDGE
        change = comparison.compare(nudged).ravel() - misses
        J[row] = change * (abs(change) < _LEAP) / _NUDGE
    return _Linear(misses, J, indices, comparison.weight)


def _solve(linear: list[_Linear], stiffness: Array, pull: Array) -> tuple[Array, Array]:
    """The step, and its variances."""
    step = np.zeros(len(pull))
    for _ in range(_REWEIGHTINGS):
        H, gradient = np.diag(stiffness), pull.copy()
        for misses, J, indices, weight in linear:
            weighted = J * (weight * trust((misses + step[indices] @ J) / KNEE))
            H[np.ix_(indices, indices)] += weighted @ J.T
            gradient[indices] += weighted @ misses
        covariance = np.linalg.inv(H)
        step = -covariance @ gradient
    return step, np.diag(covariance)
