"""The fit, and then the search for markers that were in more than one place."""

from __future__ import annotations

import copy

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from lie_ekf_tools.drive.drive import Progress
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.second_places import add_second_places, merge_places, split_nudged
from lie_ekf_tools.survey.sightings import FIXED

_MOST_SEARCHES = 5
_AROUND, _OFTEN = 25, 0.1  # intervals about a slip, and a share of one marker's sightings
_FEW = 0.01  # of the sightings


def solve(problem: Problem, progress: Progress) -> Fit:
    fit = Fit(problem, progress)
    fit.approach()
    fit.settle()
    if _slips_by_a_marker(fit):
        # A marker that moves while it alone is in view looks like slip. Try that explanation.
        trial = Fit(copy.deepcopy(problem), progress, fit.steps)
        trial.trust_wheels()
        if _gain_a_place(trial) and _explains_slip(trial, fit):
            fit = trial
        del trial
    for _ in range(_MOST_SEARCHES):
        if not _gain_a_place(fit):
            break
    return fit


def _slips_by_a_marker(fit: Fit) -> bool:
    """One slip in many passes is no marker's doing, and not worth a second fit."""
    seen = fit.problem.seen
    interval = fit.observers.knot - seen.observer  # Each track has one knot more than intervals.
    near = maximum_filter1d(fit.slipping.astype(int), _AROUND)[interval] * (seen.observer != FIXED)
    return any(near[rows].mean() > _OFTEN for _, rows in groups(seen.place))


def _gain_a_place(fit: Fit) -> bool:
    problem = fit.problem
    before = len(np.unique(problem.seen.place))
    if add_second_places(problem, fit.sightings.accepted) or split_nudged(
        problem, fit.equations, fit.fixed_markers
    ):
        fit.refine()
        fit.settle()
        if merge_places(problem):
            fit.settle()
    return len(np.unique(problem.seen.place)) > before


def _explains_slip(trial: Fit, fit: Fit) -> bool:
    """Whether one whole stretch of slip is gone, at no cost elsewhere."""
    stretches, count = label(fit.slipping)
    left = len(np.unique(stretches[trial.slipping & fit.slipping]))
    worse = (trial.slipping & ~fit.slipping).any()
    return (
        left < count
        and not worse
        and trial.sightings.accepted.mean() > (fit.sightings.accepted.mean() - _FEW)
    )
