"""Running the localizers over events, and scoring them, for the accuracy benchmarks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.measurements import Measurement
from lie_ekf_core.results import Estimate, Verdict
from lie_ekf_tools.evaluation import Errors, Trajectory, compare
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import Simulation

Event = tuple[float, str, Measurement]
SETTLE = 5.0  # s after the start that are not scored


def localize(
    fleet: Fleet, events: Iterable[Event], on_verdict: Callable[[str, Verdict], None] | None = None
) -> dict[str, list[Estimate]]:
    """What each robot would have published."""
    published: dict[str, list[Estimate]] = {name: [] for name in fleet.robots}
    run = FleetRun(fleet, lambda robot, estimate: published[robot].append(estimate), on_verdict)
    for received, robot, measurement in events:
        run.add(robot, measurement, received)
    return published


def errors(sim: Simulation, robot: str, estimates: Sequence[Estimate], start: float) -> Errors:
    """Of the estimates from `start` seconds into the run."""
    path = Trajectory.from_estimates([e for e in estimates if e.stamp >= sim.start + start])
    return compare(path, Trajectory.from_matrices(path.stamps, sim.truth(robot, path.stamps)))
