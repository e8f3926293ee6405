"""Eight simulated hours: true rotations, honest NEES, flat memory, no warning. Exit 1 on a miss."""

from __future__ import annotations

import argparse
import resource
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import table
from trials import SETTLE, errors

from lie_ekf_core.arrays import Array
from lie_ekf_core.results import Estimate
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Simulation

ROWS = 8
POLL = 4.0  # s; a problem stays in the status for 5
BATCH = 30.0  # s of estimates held at a time, so that scoring itself takes flat memory


def batches(
    sim: Simulation, warnings: dict[str, str]
) -> Iterator[list[tuple[float, float, float]]]:
    """For each robot: mean squared position error, mean NEES, and the largest |R^T R - I|.

    `warnings` gets the first message of each problem that a status shows.
    """
    published: dict[str, list[Estimate]] = {name: [] for name in sim.fleet.robots}

    def scored(robot: str) -> tuple[float, float, float]:
        estimates, published[robot] = published[robot][::5], []
        e = errors(sim, robot, estimates, SETTLE)
        R = np.array([estimate.T_map_base[:3, :3] for estimate in estimates]).reshape(-1, 3, 3)
        return (
            e.position_rmse**2,
            e.mean_nees,
            np.abs(R @ R.swapaxes(1, 2) - np.eye(3)).max(initial=0),
        )

    run = FleetRun(sim.fleet, lambda robot, estimate: published[robot].append(estimate))
    due, polled = sim.start + BATCH, sim.start
    for received, robot, measurement in sim.events():
        if received >= due:
            due += BATCH
            yield [scored(name) for name in published]
        run.add(robot, measurement, received)
        if received > polled + POLL:
            polled = received
            for problem in (p for each in run.localizers.values() for p in each.status().problems):
                when = f"at {received - sim.start:.0f} s, {problem.message}"
                warnings.setdefault(f"{problem.source} {problem.reason.value}", when)
    yield [scored(name) for name in published]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8.0, help="default: 8")
    per_row = max(1, round(parser.parse_args().hours * 3600 / ROWS / BATCH))
    sim = Simulation(replace(SCENARIOS["endurance"], duration=ROWS * per_row * BATCH))
    print("Simulated: a leader and a follower, each figure in that order. Limits: NEES 0.5 to 1.5,")
    print("|RᵀR - I| under 1e-9, and peak memory within 5 MiB of the first row's.")
    table.header("Until, h", "RMSE, cm", "NEES", "Largest of RᵀR - I", "Peak memory, MiB", "Limits")
    warnings: dict[str, str] = {}
    limits, stream, memory = table.Limits(), batches(sim, warnings), []
    for index in range(1, ROWS + 1):
        squared, nees, skewed = np.transpose([next(stream) for _ in range(per_row)])
        nees = nees.mean(axis=1)
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        honest = ((nees >= 0.5) & (nees <= 1.5)).all()
        table.row(
            f"{index * per_row * BATCH / 3600:.3g}",
            _each(100 * np.sqrt(squared.mean(axis=1))),
            _each(nees),
            f"{skewed.max():.0e}",
            f"{memory[-1]:.1f}",
            limits.check(honest and skewed.max() < 1e-9 and memory[-1] - memory[0] < 5),
        )
    print(
        f"\nWarnings: {len(warnings)}; {limits.check(not warnings)}", *warnings.values(), sep="\n"
    )
    return int(limits.missed)


def _each(values: Array) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


if __name__ == "__main__":
    sys.exit(main())
