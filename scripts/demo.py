"""A leader and two followers: three `localizer` processes over DDS, on a simulated taped site."""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from matplotlib.figure import Figure
from tqdm import tqdm

from lie_ekf_core.errors import InputError
from lie_ekf_core.messages import input_topics
from lie_ekf_harness.harness import open_harness, trajectory_of
from lie_ekf_tools.evaluation import Errors, Trajectory, compare, read_tum
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording

SCENARIO = replace(SCENARIOS["taped_ceiling"], duration=28.0)
ROLES = ("leader", "follows limo1", "follows limo2")
# A robot counts as localized if it has a pose for this share of the run, is this near (m RMS),
# and claims no more than this.
MIN_COVERAGE, MAX_ERROR, MAX_NEES = 0.75, 0.06, 3.0


def run_fleet(simulation: Simulation, folder: Path) -> dict[str, Trajectory]:
    """Play the recording in `folder` to live nodes, and return what they publish."""
    robots = simulation.fleet.robots
    with open_harness(folder / "logs") as ros:
        poses = {n: ros.record(PoseWithCovarianceStamped, f"/{n}/lie_ekf/pose") for n in robots}
        nodes = [
            ros.start("localizer", robot=name, fleet=folder / "fleet.yaml", use_sim_time=True)
            for name in robots
        ]
        inputs = [topic for robot in robots.values() for topic in input_topics(robot)]
        player = ros.start("play", bag=folder / "bag", wait_for=inputs)
        print(
            "Running",
            ", ".join(f"{n} (process {p.popen.pid})" for n, p in zip(robots, nodes, strict=True)),
        )
        with tqdm(total=round(SCENARIO.duration), unit="s", leave=False, disable=None) as progress:

            def finished() -> bool:
                if leader := poses["limo1"]:
                    progress.update(
                        int(leader[-1].header.stamp.sec - simulation.start) - progress.n
                    )
                return not all(process.running for process in ros.processes)

            ros.wait(finished, "the end of the recording", timeout=5 * SCENARIO.duration)
        if player.popen.poll() != 0 or not all(node.running for node in nodes):
            raise ChildProcessError(f"a process ended early.\n{ros.logs}")
    return {name: trajectory_of(messages) for name, messages in poses.items()}


def draw_map(axes: Any, simulation: Simulation, truths: Any, estimates: Any) -> None:
    """The paths from above, with a dot where each ends."""
    for index, (name, estimate) in enumerate(estimates.items()):
        label = "truth" if index == 0 else None
        axes.plot(*truths[name].poses[:, :2].T, color="0.85", linewidth=7, label=label, zorder=1)
        axes.plot(
            *estimate.poses[:, :2].T,
            color=f"C{index}",
            linewidth=1.2,
            marker="o",
            markevery=[-1] if len(estimate) else [],
            label=name,
        )
    fixed = [m.T_parent_marker[:2, 3] for m in simulation.fleet.markers.values() if not m.robot]
    axes.plot(*np.transpose(fixed), "ks", markersize=8)
    axes.annotate("ceiling marker", fixed[0], (0, 8), textcoords="offset points", ha="center")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.legend(loc="center", bbox_to_anchor=(0.5, 0.32), ncol=2, frameon=False)


def plot(simulation: Simulation, truths: Any, estimates: Any, errors: dict[str, Errors]) -> Figure:
    """The paths, and each robot's error beside the error that it expects."""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle("Three live localizers over DDS, on a simulated site that was measured by tape")
    mosaic: Any = [["map", name] for name in errors]
    panels = figure.subplot_mosaic(mosaic, gridspec_kw={"width_ratios": (2, 3)})
    draw_map(panels["map"], simulation, truths, estimates)
    for index, (name, error) in enumerate(errors.items()):
        axes, t, color = panels[name], error.stamps - simulation.start, f"C{index}"
        bound = 300 * np.linalg.norm(error.sigmas[:, :3], axis=1)
        axes.fill_between(t, bound, color=color, alpha=0.15, linewidth=0, label="3 sigma")
        axes.plot(t, 100 * np.linalg.norm(error.errors[:, :3], axis=1), color, label="error")
        axes.set_title(
            f"{name}, {ROLES[index]}: {100 * error.position_rmse:.1f} cm RMS",
            loc="left",
            fontsize=10,
        )
        axes.set(xlim=(0, SCENARIO.duration), ylim=(0, 300 * MAX_ERROR), ylabel="cm")
        axes.tick_params(labelbottom=index == len(errors) - 1)
    panels["limo1"].legend(loc="upper right", ncol=2, frameon=False)
    axes.set_xlabel("time (s)")
    return figure


def report(errors: dict[str, Errors]) -> list[str]:
    """Print each robot's errors, and return those that were not localized."""
    failed = []
    print(f"\n{'robot':7}{'role':15}{'poses':>6}{'position RMSE':>15}{'angle RMSE':>12}{'NEES':>6}")
    for (name, error), role in zip(errors.items(), ROLES, strict=True):
        print(
            f"{name:7}{role:15}{len(error):6}{100 * error.position_rmse:12.1f} cm"
            f"{np.degrees(error.angle_rmse):8.2f} deg{error.mean_nees:6.2f}"
        )
        coverage = len(np.unique(np.floor(error.stamps))) / SCENARIO.duration
        if coverage < MIN_COVERAGE or not (
            error.position_rmse < MAX_ERROR and error.mean_nees < MAX_NEES
        ):
            failed.append(name)
    print("NEES is near 1 if the covariance is honest, and above if it claims too much.")
    return failed


def main() -> int:
    """Exit with 1 if a robot was not localized."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/demo"), help="default: out/demo")
    folder = parser.parse_args().out
    simulation = Simulation(SCENARIO, seed=1)
    print(f"Simulating {SCENARIO.duration:.0f} s of three robots into {folder}", flush=True)
    try:
        write_recording(simulation, folder)
        estimates = run_fleet(simulation, folder)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    truths = {name: read_tum(folder / f"truth/{name}.tum") for name in estimates}
    errors = {name: compare(estimates[name], truths[name]) for name in estimates}
    failed = report(errors)
    plot(simulation, truths, estimates, errors).savefig(folder / "demo.png", dpi=100)
    print(f"Plot: {folder / 'demo.png'}")
    if failed:
        limits = f"within {100 * MAX_ERROR:g} cm with NEES under {MAX_NEES:g}"
        print(
            f"Not localized {limits}: {', '.join(failed)}. See {folder / 'logs'}.", file=sys.stderr
        )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
