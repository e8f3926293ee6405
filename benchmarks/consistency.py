"""Is the covariance true over many seeds, and does the filter recover? Exit status 1 on a miss.

All of it is simulated. NEES is per degree of freedom of the pose; 1 is honest.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import table
from trials import SETTLE, errors, localize

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.groups import skew
from lie_ekf_core.results import Estimate, Verdict
from lie_ekf_tools.evaluation import Errors
from lie_ekf_tools.simulator import SCENARIOS, Scenario, Simulation

LAST = 10.0  # s at the end of a run that decide whether it diverged
PARTS = ("nees", "faults", "parked", "recovery")
NEES_SCENARIOS = ("taped_room", "taped_ceiling", "chain5", "ring", "gnss_room", "uwb_team")

Result = TypeVar("Result")
Settings = dict[str, Any]  # fields of every robot, in place of the simulator's


@dataclass(frozen=True)
class Trials:
    """What every table repeats its runs over, and with."""

    seeds: range
    settings: Settings
    pool: Executor

    def each_seed(self, trial: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        return self.pool.map(partial(trial, self.settings, *arguments), self.seeds)


@dataclass(frozen=True)
class Run:
    errors: dict[str, Errors]
    resets: Counter[str]


def configured(fleet: Fleet, settings: Settings) -> Fleet:
    return replace(fleet, robots={n: replace(r, **settings) for n, r in fleet.robots.items()})


def run_scenario(settings: Settings, name: str, seed: int) -> Run:
    sim, resets = Simulation(SCENARIOS[name], seed), Counter[str]()

    def count(robot: str, verdict: Verdict) -> None:
        resets[robot] += verdict.reason.name.startswith("RESET")

    published = localize(configured(sim.fleet, settings), sim.events(), count)
    return Run({r: errors(sim, r, found, SETTLE) for r, found in published.items()}, resets)


def nees(names: list[str], trials: Trials, limits: table.Limits) -> None:
    table.header("Scenario", "Robot", "RMSE, cm", "Mean NEES", "Over seeds", "Resets", "Limits")
    for name in names:
        runs = list(trials.each_seed(run_scenario, name))
        for robot in SCENARIOS[name].names:
            rmse = np.array([run.errors[robot].position_rmse for run in runs])
            each = np.array([run.errors[robot].mean_nees for run in runs])
            resets = sum(run.resets[robot] for run in runs)
            table.row(
                name,
                robot,
                f"{100 * np.sqrt(np.mean(rmse**2)):.2f}",
                f"{each.mean():.2f}",
                f"{each.min():.2f} to {each.max():.2f}",
                resets,
                limits.check(0.5 <= each.mean() <= 1.5 and (SCENARIOS[name].faults or not resets)),
            )
    print("\nLimits: mean NEES 0.5 to 1.5, and with no fault, no reset in any seed.")


def faults(trials: Trials, limits: table.Limits) -> None:
    table.header("Scenario", "Worst RMSE, cm", "Worst NEES", "Seeds that diverged", "None")
    for name in ("faults", "gaps", "outage"):
        end = Simulation.start + SCENARIOS[name].duration
        figures, diverged = [], []
        for seed, run in zip(trials.seeds, trials.each_seed(run_scenario, name), strict=True):
            figures += [(100 * e.position_rmse, e.mean_nees) for e in run.errors.values()]
            if any(_diverged(e, end) for e in run.errors.values()):
                diverged.append(seed)
        worst = (f"{value:.2f}" for value in np.max(figures, axis=0))
        table.row(name, *worst, diverged or "none", limits.check(not diverged))
    print(
        f"\nDiverged: in the last {LAST:g} s a robot is silent, over 10 cm off, or has NEES over 5."
    )


def _diverged(e: Errors, end: float) -> bool:
    last = e.stamps > end - LAST
    if not last.any() or e.stamps[-1] < end - 0.2:
        return True
    return not (_distance(e)[last].max() < 0.1 and e.nees[last].mean() < 5)


def parked(seed: int, settings: Settings, limits: table.Limits) -> None:
    sim = Simulation(SCENARIOS["parked"], seed)
    published = localize(configured(sim.fleet, settings), sim.events())
    leader, follower = published["limo1"], published["limo2"]
    scored = [e for e in follower if e.stamp > sim.start + SETTLE]
    latest = np.searchsorted([e.stamp for e in leader], [e.stamp for e in scored]) - 1
    ratio = min(
        (_surety(e, leader[i]) for e, i in zip(scored, latest, strict=True)), default=np.nan
    )
    # The follower's own accelerometer knows a little about tilt, hence 0.99.
    table.header("Parked for ten minutes", "Measured", "Limit", "")
    label = "Follower's position sigma over what its leader allows, least"
    table.row(label, f"{ratio:.2f}", "0.99 or more", limits.check(ratio >= 0.99))
    for robot, estimates in published.items():
        worst = 100 * _distance(errors(sim, robot, estimates, 60.0)).max(initial=0)
        met = limits.check(0 < worst < 1)
        table.row(f"{robot}: largest error after the first minute, cm", f"{worst:.2f}", "1", met)


def _surety(follower: Estimate, leader: Estimate) -> float:
    """A perfect sighting would leave the follower with dp_leader + dtheta_leader x offset."""
    J = np.hstack([np.eye(3), -skew((follower.T_map_base - leader.T_map_base)[:3, 3])])
    return (
        float(np.trace(follower.covariance[:3, :3]) / np.trace(J @ leader.covariance @ J.T)) ** 0.5
    )


def recovery(trials: Trials, limits: table.Limits) -> None:
    table.header("Back within 5 cm for good, after", "Median, s", "Longest, s", "3 s")
    known = replace(SCENARIOS["circle"], duration=12.0, start_known=True)
    for title, scenario, robot, since in (
        ("being carried 2 m", SCENARIOS["carried"], "limo1", SCENARIOS["carried"].faults[0].end),
        (
            "a jump of 2 m",
            SCENARIOS["teleported"],
            "limo1",
            SCENARIOS["teleported"].faults[0].start,
        ),
        ("a leader's start 2 m off", known, "limo1", 0.0),
        ("a follower's start 2 m off", known, "limo2", 0.0),
    ):
        times = list(trials.each_seed(_time_to_recover, scenario, robot, since))
        table.row(
            title, f"{np.median(times):.2f}", f"{max(times):.2f}", limits.check(max(times) <= 3)
        )


def _time_to_recover(
    settings: Settings, scenario: Scenario, robot: str, since: float, seed: int
) -> float:
    sim = Simulation(scenario, seed)
    fleet = _misplaced(sim.fleet, robot, seed) if scenario.start_known else sim.fleet
    e = errors(sim, robot, localize(configured(fleet, settings), sim.events())[robot], since)
    first_good = np.flatnonzero(~(_distance(e) < 0.05)).max(initial=-1) + 1
    return float(np.append(e.stamps, np.inf)[first_good] - sim.start - since)


def _misplaced(fleet: Fleet, name: str, direction: float) -> Fleet:
    T = np.array(fleet.robots[name].T_map_initial)
    T[:2, 3] += 2 * np.array([np.cos(direction), np.sin(direction)])
    return replace(
        fleet, robots={**fleet.robots, name: replace(fleet.robots[name], T_map_initial=T)}
    )


def _distance(e: Errors) -> Array:
    return np.linalg.norm(e.errors[:, :3], axis=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25, help="default: 25")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--scenarios",
        nargs="+",
        choices=[name for name, scenario in SCENARIOS.items() if not scenario.foreign],
        default=NEES_SCENARIOS,
        metavar="NAME",
        help=f"for the NEES table (default: {' '.join(NEES_SCENARIOS)})",
    )
    parser.add_argument("--method", choices=("default", "paper"), default="default")
    parser.add_argument("--planar", action="store_true", help="give every robot `planar: true`")
    parser.add_argument(
        "--jobs", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)"
    )
    args = parser.parse_args()
    if min(args.seeds, args.jobs) < 1:
        parser.error("--seeds and --jobs must be 1 or more")
    settings, limits = {"method": args.method, "planar": args.planar}, table.Limits()
    print(f"Simulated, seeds 1 to {args.seeds}; method {args.method}{', planar' * args.planar}.")
    with ProcessPoolExecutor(args.jobs) as pool:
        trials = Trials(range(1, args.seeds + 1), settings, pool)
        if "nees" in args.only:
            nees(args.scenarios, trials, limits)
        if "faults" in args.only:
            faults(trials, limits)
        if "parked" in args.only:
            parked(1, settings, limits)
        if "recovery" in args.only:
            recovery(trials, limits)
    return int(limits.missed)


if __name__ == "__main__":
    sys.exit(main())
