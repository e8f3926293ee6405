"""A marker that was moved, or an id that was printed twice, is seen in more than one place."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import angle_of, inverse, rotate
from lie_ekf_tools.drive.solver import Block, NormalEquations
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.survey.corners import MARKER
from lie_ekf_tools.survey.parameters import POSITION, Place, changed
from lie_ekf_tools.survey.placing import Votes
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.sightings import FIXED
from lie_ekf_tools.survey.weights import judge

NUDGE = 0.3
"""Metres within which two places are one marker that moved, and not two prints."""

_HOPELESS = 1e4  # a misfit
_UNDERSTATED = 1.5  # times that a shift is, by weights that favour the present place
_CONVINCING = 30.0  # a chi-square with three degrees of freedom
_ENOUGH, _BETTER = 10, 3.0  # sightings, and how many times better they fit the new place
_BY_CHANCE = 0.005  # of a marker's sightings: so many of a long drive's outliers may agree
_SLACK = 0.01  # m; a new place is only a median of its sightings
_APART, _TURNED = 0.025, 0.25  # m or rad, by which two places differ at least
_RANGE_ERROR = 0.02  # of the distance between two viewpoints: so far may a marker seem to move
# Someone who moves a marker hides it for some seconds; a change in plain view needs more proof.
_HIDDEN, _IN_VIEW_COST = 1.0, 20.0


def add_second_places(problem: Problem, accepted: Array) -> bool:
    """Give a marker another place where many of its rejected sightings agree on one."""
    parameters, added = problem.parameters, False
    rejected = np.flatnonzero(~accepted)
    for index, some in groups(problem.seen.place[rejected]):
        enough = max(_ENOUGH, _BY_CHANCE * (problem.seen.place == index).sum())
        if len(some) < enough:
            continue
        rows, old = rejected[some], parameters.places[index]
        seen = problem.seen[rows]
        T = Votes(problem, seen).pose()
        others = np.flatnonzero(accepted & (problem.seen.place == index))
        if len(others) and not _apart(problem, T, rows, parameters.T_parent_marker[index], others):
            continue
        new = parameters.add(Place.free(old.id, old.size, old.robot, T))
        there = judge(problem, replace(seen, place=np.full(len(seen), new)), _SLACK)
        agree = there.accepted & (_BETTER * there.misfit < judge(problem, seen, _SLACK).misfit)
        if agree.sum() >= enough:
            problem.seen.place[rows[agree]], added = new, True
        else:
            parameters.remove_last()
    return added


def split_nudged(problem: Problem, equations: NormalEquations, fixed: Block) -> bool:
    """Find a move so small that the trajectories hid it. `fixed` is the fixed markers' block.

    A score test of a shift of each marker, from the time at which its residuals change most.
    """
    seen, parameters = problem.seen, problem.parameters
    nudges = []
    in_block = np.cumsum((seen.carrier == FIXED) & (seen.observer != FIXED)) - 1
    T = parameters.T_parent_marker
    for index, its in groups(seen.place):
        its = its[seen.observer[its] != FIXED]
        if parameters.places[index].robot is not None or len(its) <= 2 * _ENOUGH:
            continue
        rows = problem.in_time(its)
        own = Block(*(column[in_block[rows]] for column in fixed))
        Z = own.jacobian[:, :, MARKER][:, :, POSITION]
        first = _likeliest_change(Z, own.residual)
        later, Z = Block(*(column[first:] for column in own)), Z[first:]
        score = np.einsum("nmk,nm->k", Z, later.residual)
        information = np.einsum("nmk,nml->kl", Z, Z) - equations.absorbed(later, Z)
        shift = -np.linalg.lstsq(information, score, rcond=None)[0]
        T_later = changed(T[index], np.r_[np.zeros(3), _UNDERSTATED * shift])
        if -shift @ score > _CONVINCING and _apart(
            problem, T[index], rows[:first], T_later, rows[first:]
        ):
            nudges.append((-shift @ score, rows[first:], T_later))
    if nudges:  # Only the clearest, since it disturbs its neighbours' residuals too.
        _, rows, T_later = max(nudges, key=lambda nudge: nudge[0])
        old = parameters.places[seen.place[rows[0]]]
        seen.place[rows] = parameters.add(Place.free(old.id, old.size, None, T_later))
    return bool(nudges)


def _likeliest_change(Z: Array, residual: Array) -> int:
    """The first of the sightings that, with the trajectories held, ask most for a shift."""
    scores = np.cumsum(np.einsum("nmk,nm->nk", Z, residual), axis=0)
    before = np.cumsum(np.einsum("nmk,nml->nkl", Z, Z), axis=0)
    chi_square = np.zeros(len(Z))
    for score, information in ((scores, before), (scores[-1] - scores, before[-1] - before)):
        chi_square += np.einsum("nk,nkl,nl->n", score, np.linalg.pinv(information), score)
    return _ENOUGH + int(np.argmax(chi_square[_ENOUGH - 1 : -_ENOUGH]))


def merge_places(problem: Problem) -> bool:
    """Take back each second place that the fit has brought to another. True if there was one."""
    seen, places, merged = problem.seen, problem.parameters.places, False
    T = problem.parameters.T_parent_marker
    for first, second in combinations(np.unique(seen.place), 2):
        if places[first].id == places[second].id:
            one, other = seen.place == first, seen.place == second
            if one.any() and other.any() and not _apart(problem, T[first], one, T[second], other):
                seen.place[other], merged = first, True
    return merged


def assign_places(problem: Problem) -> None:
    """Give each sighting of such an id to the place that explains it best."""
    ids = np.array([place.id for place in problem.parameters.places])
    positions = problem.parameters.T_parent_marker[:, :3, 3]
    for _, its in groups(ids[problem.seen.place]):
        if len(places := np.unique(problem.seen.place[its])) > 1:
            rows = problem.in_time(its)
            seen = problem.seen[rows]
            trials = (replace(seen, place=np.full(len(seen), place)) for place in places)
            misfits = [judge(problem, trial, 0.0).misfit for trial in trials]
            best = np.argmin(misfits, axis=0)
            if len(places) == 2 and math.dist(*positions[places]) < NUDGE:
                best = _one_change(np.log1p(np.minimum(misfits, _HOPELESS)), seen.stamp)
            problem.seen.place[rows] = places[best]


def _one_change(costs: Array, stamps: Array) -> Array:
    """The cheapest choice of a row for each column that changes only once."""
    gain = np.r_[0, np.cumsum(costs[0] - costs[1])]
    columns = np.arange(costs.shape[1])
    toll = _IN_VIEW_COST * np.r_[False, abs(np.diff(stamps)) < _HIDDEN, False]
    to_second, to_first = gain + toll, gain[-1] - gain + toll
    if to_second.min() < to_first.min():
        return (columns >= np.argmin(to_second)).astype(int)
    return (columns < np.argmin(to_first)).astype(int)


def _apart(problem: Problem, T_one: Array, one: Array, T_other: Array, other: Array) -> bool:
    """Whether two places, seen in these rows, differ by more than a detector's flaws explain."""
    stands = []
    for rows in (one, other):
        observer, carrier = problem.bodies(problem.seen[rows])
        stands.append(rotate(inverse(carrier.R), observer.p - carrier.p).mean(axis=0))
    distance, turn = (
        math.dist(T_one[:3, 3], T_other[:3, 3]),
        angle_of(T_one[:3, :3] @ T_other[:3, :3].T),
    )
    return bool(distance > _APART + _RANGE_ERROR * math.dist(*stands) or turn > _TURNED)
