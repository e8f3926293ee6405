"""Is a random fault found, and blamed on the right sensor? Exit status 1 on a miss.

All of it is simulated: each seed wanders on a taped site, with one fault of random kind, size,
start and length. NEES is per degree of freedom of the pose; 1 is honest.
"""

from __future__ import annotations

import argparse
import math
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import table
from trials import SETTLE, errors

from lie_ekf_core.arrays import Array
from lie_ekf_core.results import Estimate, Problem
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Fault, Scenario, Simulation
from lie_ekf_tools.simulator.scenario import FaultKind

DURATION = 30.0  # s, or until AFTER past the fault's end
STARTS = (7.0, 20.0)  # s
AFTER = 5.0  # s left to take the sensor back
BLIND_MARGIN = 0.5  # s on each side of a fault that has no witness
POLL = 0.2  # s
PAIRS, MOVING_STARTS = 0.25, 0.2  # shares of the runs
RMSE_LIMIT, NEES_LIMIT = 0.1, 3.0
LEAST_ACCURATE, MOST_BLAMING = 0.95, 0.02
_TICK, _ATTEMPTS = 0.1, 20

BLAMED = {
    "wheel_slip": "wheels",
    "floor_moves": "wheels",
    "gyro_fault": "gyro",
    "accel_fault": "accelerometer",
    "outlier": "markers",
    "noisy": "markers",
    "sensors_disagree": "markers",
    "repeated_resets": "markers",
}

Need = Callable[[Array, Array], Array]  # of speed and rate of turn: where a fault has an effect


def _anywhere(speed: Array, rate: Array) -> Array:
    return np.ones(len(speed), dtype=bool)


def _driving(speed: Array, rate: Array) -> Array:
    return np.abs(speed) > 0.1


def _reversing(speed: Array, rate: Array) -> Array:
    return speed < -0.08


def _turning(speed: Array, rate: Array) -> Array:
    return np.abs(rate) > 0.15


def _turning_slowly(speed: Array, rate: Array) -> Array:
    return (np.abs(rate) > 0.03) & (np.abs(rate) < 0.15)


@dataclass(frozen=True)
class Kind:
    """Each range is drawn evenly, but sizes in their logarithm, so that mild faults are common."""

    sensor: str
    sizes: tuple[float, float] = (1.0, 1.0)  # the fault's amount; for a push, its speed
    signed: bool = True
    lengths: tuple[float, float] = (1.0, 12.0)
    need: Need = _anywhere
    speeds: tuple[float, float] = (0.25, 0.6)


FAULTS = {
    "slip": Kind("wheels", (0.05, 0.5), need=_driving),
    "creeping_slip": Kind("wheels", (0.05, 0.5), lengths=(3.0, 12.0), need=_driving),
    "turn_slip": Kind("wheels", (0.05, 0.3), need=_driving),
    "wheel_scale": Kind("wheels", (0.2, 1.0), signed=False, need=_driving),
    "unsigned": Kind("wheels", signed=False, need=_reversing),
    "stuck": Kind("wheels", signed=False, need=_driving),
    "pushed": Kind("wheels", (0.05, 0.5)),
    "lift": Kind("wheels", (0.3, 1.0), signed=False, lengths=(2.0, 8.0)),
    "bounce": Kind("wheels", (0.005, 0.03), signed=False, need=_driving),
    "gyro_bias": Kind("gyro", (0.02, 0.2)),
    "gyro_auto_zero": Kind(
        "gyro", (0.15, 0.3), False, (4.0, 12.0), _turning_slowly, speeds=(0.1, 0.2)
    ),
    "gyro_scale": Kind("gyro", (0.1, 0.5), need=_turning),
    "accel_bias": Kind("accelerometer", (0.3, 2.0)),
    "jolt": Kind("accelerometer", (0.2, 1.5), lengths=(0.02, 0.2)),
}
KINDS = ("none", *FAULTS)


def plan(
    seed: int, kinds: Sequence[str] = KINDS, witness: bool = True
) -> tuple[Scenario, Fault | None]:
    """What `Simulation(scenario, seed)` is to run. Given its kind alone, a seed plans the same."""
    rng = np.random.default_rng([seed, 1000])  # apart from the robots' streams
    name = kinds[int(rng.random() * len(kinds))]
    kind = FAULTS.get(name, Kind("none"))
    scenario = replace(
        SCENARIOS["wander"],
        robots=2 if rng.random() < PAIRS else 1,
        speed=rng.uniform(*kind.speeds),
        ramp=rng.uniform(0.4, 1.0),
        stand=-rng.uniform(1.0, 2.0) if rng.random() < MOVING_STARTS else 3.0,
    )
    robot = scenario.names[rng.integers(scenario.robots)]
    length = rng.uniform(*kind.lengths)
    amount = math.exp(rng.uniform(*np.log(kind.sizes)))
    if kind.signed and rng.random() < 0.5:
        amount = -amount
    if name == "pushed":
        amount *= length
    # What stuck wheels report is set by the moment of the impact.
    scenario, start = _placed(
        scenario, seed, robot, kind, _TICK if name == "stuck" else length, rng
    )
    end = start + length

    # A pair rides a lift together, or the follower would lose sight of its leader.
    victim = None if name == "lift" else robot
    fault = None if name == "none" else Fault(cast(FaultKind, name), victim, start, end, amount)
    faults = [fault] if fault else []
    if not witness:
        faults.append(Fault("no_cameras", None, start - BLIND_MARGIN, end + BLIND_MARGIN))
    return replace(scenario, duration=max(DURATION, end + AFTER), faults=tuple(faults)), fault


def _placed(
    scenario: Scenario, seed: int, robot: str, kind: Kind, length: float, rng: np.random.Generator
) -> tuple[Scenario, float]:
    """A start at which the fault has an effect, and keeps it about as long as at any other."""
    ticks = math.ceil(length / _TICK)
    t = np.arange(STARTS[0], STARTS[1] + length, _TICK)
    for _ in range(_ATTEMPTS):
        true = Simulation(scenario, seed).site.motions[robot].rolled(t)
        met = kind.need(true.velocity[:, 0], true.angular[:, 2])
        lasting = np.convolve(met, np.ones(ticks), "valid") * met[: len(t) - ticks + 1]
        if lasting.max() >= min(ticks, 1 / _TICK):
            return scenario, float(t[rng.choice(np.flatnonzero(lasting >= 0.7 * lasting.max()))])
        scenario = replace(scenario, stand=-rng.uniform(0, 600))  # a later part of the same path
    raise RuntimeError(f"seed {seed}: no stretch of the path suits its fault")


@dataclass(frozen=True)
class Blame:
    """A problem with a sensor of `robot`, polled at `time` seconds into the run."""

    time: float
    robot: str
    reason: str


@dataclass(frozen=True)
class Outcome:
    seed: int
    robots: int
    fault: Fault | None
    found_after: float | None
    wrong: tuple[Blame, ...]
    rmse: float
    nees: float

    @property
    def kind(self) -> str:
        return self.fault.kind if self.fault else "none"

    @property
    def accurate(self) -> bool:
        return self.rmse < RMSE_LIMIT and self.nees < NEES_LIMIT

    def __str__(self) -> str:
        what, f = "none", self.fault
        if f:
            what = f"{f.kind} {f.amount:+.3f} on {f.robot or 'all'}, {f.start:.1f} to {f.end:.1f} s"
            what += (
                ", not found"
                if self.found_after is None
                else f", found in {self.found_after:.1f} s"
            )
        missed = "" if self.accurate else " MISSED"
        wrong = "".join(f"; WRONG {b.robot} {b.reason} at {b.time:.1f} s" for b in self.wrong)
        return (
            f"seed {self.seed}, {'alone' if self.robots == 1 else 'pair'}: {what}; "
            f"{100 * self.rmse:.1f} cm, NEES {self.nees:.2f}{missed}{wrong}"
        )


def judge(fault: Fault | None, blames: Iterable[Blame]) -> tuple[float | None, tuple[Blame, ...]]:
    """Seconds until the fault was found, and the first of each blame on a healthy sensor."""
    found, wrong = None, dict[tuple[str, str], Blame]()
    for blame in blames:
        if (
            fault
            and blame.time >= fault.start
            and fault.robot in (None, blame.robot)
            and BLAMED[blame.reason] == FAULTS[fault.kind].sensor
        ):
            found = blame.time - fault.start if found is None else found
        else:
            wrong.setdefault((blame.robot, blame.reason), blame)
    return found, tuple(wrong.values())


def run(seed: int, kinds: Sequence[str] = KINDS, witness: bool = True) -> Outcome:
    scenario, fault = plan(seed, kinds, witness)
    sim, blames, due = Simulation(scenario, seed), list[Blame](), POLL
    published: dict[str, list[Estimate]] = {name: [] for name in scenario.names}
    fleet = FleetRun(sim.fleet, lambda robot, estimate: published[robot].append(estimate))
    for received, robot, measurement in sim.events():
        fleet.add(robot, measurement, received)
        if (now := received - sim.start) >= due:
            due += POLL
            blames += [
                Blame(now, _owner(problem, name, scenario.names), problem.reason.value)
                for name, localizer in fleet.localizers.items()
                for problem in localizer.status().problems
                if problem.reason.value in BLAMED
            ]
    rmse, nees = np.max([_score(sim, *each) for each in published.items()], axis=0).tolist()
    return Outcome(seed, scenario.robots, fault, *judge(fault, blames), rmse, nees)


def _owner(problem: Problem, speaker: str, names: Sequence[str]) -> str:
    """A robot may report a teammate's sensor."""
    return next((name for name in names if name in problem.source.split("/")), speaker)


def _score(sim: Simulation, robot: str, estimates: Sequence[Estimate]) -> Array:
    """RMSE and NEES; infinite for a robot that is silent at the end, which must not pass."""
    if not estimates or estimates[-1].stamp < sim.start + sim.scenario.duration - 1:
        return np.full(2, math.inf)
    e = errors(sim, robot, estimates, SETTLE)
    figures = np.array([e.position_rmse, e.mean_nees])
    return np.where(np.isnan(figures), math.inf, figures)


def report(outcomes: Sequence[Outcome]) -> bool:
    """Prints the tables, and says whether the limits were met."""
    table.header(
        "Fault",
        "Runs",
        "Found",
        "After, s",
        "Blames a healthy sensor",
        "RMSE, cm: median",
        "Worst",
        "NEES: median",
        "Worst",
    )
    for kind in KINDS:
        if alike := [o for o in outcomes if o.kind == kind]:
            _row(kind, alike)
    _row("All", outcomes)

    limits = table.Limits()
    accurate = np.mean([o.accurate for o in outcomes])
    blaming = np.mean([bool(o.wrong) for o in outcomes])
    table.header("Runs that", "Share", "Limit", "")
    table.row(
        f"stay under {100 * RMSE_LIMIT:g} cm RMSE with NEES under {NEES_LIMIT:g}",
        f"{100 * accurate:.1f} %",
        f"{100 * LEAST_ACCURATE:g} % or more",
        limits.check(accurate >= LEAST_ACCURATE),
    )
    table.row(
        "blame a healthy sensor",
        f"{100 * blaming:.1f} %",
        f"{100 * MOST_BLAMING:g} % or less",
        limits.check(blaming <= MOST_BLAMING),
    )
    print(
        f"\nRMSE and NEES are of each run's worst robot, from {SETTLE:g} s on. After: the median."
    )
    return not limits.missed


def _row(title: str, outcomes: Sequence[Outcome]) -> None:
    faulty = sum(o.fault is not None for o in outcomes)
    delays = [o.found_after for o in outcomes if o.found_after is not None]
    rmse, nees = [100 * o.rmse for o in outcomes], [o.nees for o in outcomes]
    table.row(
        title,
        len(outcomes),
        f"{100 * len(delays) / faulty:.0f} %" if faulty else "",
        f"{np.median(delays):.1f}" if delays else "",
        f"{100 * np.mean([bool(o.wrong) for o in outcomes]):.0f} %",
        *(f"{value:.1f}" for value in (np.median(rmse), max(rmse), np.median(nees), max(nees))),
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="default: 200")
    parser.add_argument("--first-seed", type=int, default=1, help="default: 1")
    parser.add_argument(
        "--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=" ".join(KINDS)
    )
    parser.add_argument(
        "--jobs", type=int, default=os.cpu_count() or 1, help="processes (default: one a core)"
    )
    parser.add_argument("--verbose", action="store_true", help="print a line for each run")
    parser.add_argument("--no-witness", action="store_true", help="hide all markers in the fault")
    args = parser.parse_args(argv)
    if min(args.runs, args.jobs) < 1 or args.first_seed < 0:
        parser.error("--runs and --jobs must be 1 or more, and --first-seed 0 or more")
    seeds = range(args.first_seed, args.first_seed + args.runs)
    print(f"Simulated, seeds {seeds[0]} to {seeds[-1]}{'; no witness' * args.no_witness}.")
    trial, outcomes = partial(run, kinds=args.kinds, witness=not args.no_witness), []
    with ProcessPoolExecutor(args.jobs) as pool:
        for outcome in (pool.map if args.jobs > 1 else map)(trial, seeds):
            outcomes.append(outcome)
            if args.verbose:
                print(outcome, flush=True)
    return int(not report(outcomes))


if __name__ == "__main__":
    sys.exit(main())
