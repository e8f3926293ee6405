"""Our error as a ratio to that of one central filter over the whole fleet.

Both get the same measurements with the same delays, and are scored at the same instants.
See central_filter.py for what the central filter is told besides.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import table
from central_filter import central_estimates
from trials import Event, localize

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, load_fleet
from lie_ekf_core.frames import Frames
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.messages import input_topics, to_measurement
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.evaluation import Errors, Trajectory, compare, read_tum
from lie_ekf_tools.simulator import SCENARIOS, Simulation

Run = tuple[Fleet, list[Event], dict[str, Trajectory]]
DEFAULT = ("circle", "outage", "diamond", "mutual", "ring", "chain10")
TICK = 0.53  # s between scored instants: out of step with every sensor


def simulated(name: str, seeds: int, duration: float | None) -> Iterator[Run]:
    scenario = SCENARIOS[name] if duration is None else replace(SCENARIOS[name], duration=duration)
    for seed in range(1, seeds + 1):
        sim = Simulation(scenario, seed)
        stamps = sim.start + np.arange(0, scenario.duration, 0.01)
        truths = {r: Trajectory.from_matrices(stamps, sim.truth(r, stamps)) for r in scenario.names}
        yield sim.fleet, list(sim.events()), truths


def recorded(folder: Path) -> Iterator[Run]:
    """A folder with bag/, fleet.yaml and truth/<robot>.tum."""
    fleet = load_fleet(folder / "fleet.yaml")
    truths = {name: read_tum(folder / "truth" / f"{name}.tum") for name in fleet.robots}
    readers = {
        topic: (name, kind)
        for name, robot in fleet.robots.items()
        for topic, kind in input_topics(robot).items()
        if kind in ("imu", "odometry", "camera")
    }
    frames = {name: Frames(robot.base_frame) for name, robot in fleet.robots.items()}
    events, frame_of = [], {}
    with open_bag(folder / "bag") as bag:
        for topic, message, received in bag.messages({"/tf_static", *readers} & set(bag.topics)):
            if topic in readers:
                name, kind = readers[topic]
                sample = to_measurement(kind, topic, message)
                events.append((received, name, sample))
                frame_of[topic] = sample.frame
                continue
            for edge in message.transforms:
                p, q = edge.transform.translation, edge.transform.rotation
                T = from_xyz_quat((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
                for tree in frames.values():
                    tree.set(edge.header.frame_id, edge.child_frame_id, T)

    def mounted(name: str, sensor: Any) -> Any:
        if sensor.T_base_sensor is not None or sensor.topic not in frame_of:
            return sensor
        return replace(sensor, T_base_sensor=frames[name].base_from(frame_of[sensor.topic]))

    robots = {
        name: replace(
            r, imu=mounted(name, r.imu), cameras=tuple(mounted(name, c) for c in r.cameras)
        )
        for name, r in fleet.robots.items()
    }
    yield replace(fleet, robots=robots), events, truths


def score(fleet: Fleet, events: list[Event], truths: dict[str, Trajectory]) -> Iterator[tuple]:
    """(robot, our errors, the central filter's errors)."""
    central = central_estimates(fleet, events, truths, np.arange(events[0][0], events[-1][0], TICK))
    for name, estimates in localize(fleet, events).items():
        ours = Trajectory.from_estimates(estimates)
        if name not in central or not len(ours):
            raise InputError(f"{name} has no estimate to score; is the run long enough?")
        latest = np.maximum(np.searchsorted(ours.stamps, central[name].stamps) - 1, 0)
        yield name, compare(ours[latest], truths[name]), compare(central[name], truths[name])


def report(title: str, runs: Iterator[Run], team_size: int | None) -> None:
    scores: dict[str, list[list[Errors]]] = {}
    for fleet, *rest in runs:
        fleet = replace(fleet, team_size=team_size or fleet.team_size)
        for name, *pair in score(fleet, *rest):
            scores.setdefault(name, []).append(pair)
    for name, pairs in scores.items():
        rmse = np.sqrt(np.mean([[e.position_rmse**2 for e in pair] for pair in pairs], axis=0))
        nees = np.mean([[e.mean_nees for e in pair] for pair in pairs], axis=0)
        table.row(title, name, *(f"{v:.2f}" for v in (*100 * rmse, rmse[0] / rmse[1], *nees)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "runs", nargs="*", default=DEFAULT, help="names of scenarios, or recordings' folders"
    )
    parser.add_argument("--seeds", type=int, default=3, help="of each scenario (default: 3)")
    parser.add_argument("--duration", type=float, help="instead of each scenario's own")
    parser.add_argument("--team-size", type=int, help="instead of the default")
    args = parser.parse_args()
    table.header("Run", "Robot", "RMSE, cm", "Central, cm", "Ratio", "NEES", "Central NEES")
    try:
        for run in args.runs:
            if run in SCENARIOS:
                report(run, simulated(run, args.seeds, args.duration), args.team_size)
            else:
                report(f"{Path(run).name} (recording)", recorded(Path(run)), args.team_size)
    except InputError as error:
        parser.error(str(error))
    return 0


if __name__ == "__main__":
    sys.exit(main())
