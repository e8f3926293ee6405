"""`lie-ekf demo`, with three `localizer` processes that talk over DDS in place of the replay."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from tqdm import trange

from lie_ekf_core.errors import InputError
from lie_ekf_harness.feed import Feed, advertise
from lie_ekf_harness.harness import open_harness, trajectory_of
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.demo import SCENARIO, Demo
from lie_ekf_tools.evaluation import Errors, Trajectory

SPEED = 3.0  # Times real time, at most: on a busy machine the sensors wait for the nodes.
# A robot counts as localized if it has a pose for this share of the run, is this near (m RMS),
# and claims no more than this.
MIN_COVERAGE, MAX_ERROR, MAX_NEES = 0.75, 0.15, 3.0


def run_fleet(folder: Path) -> dict[str, Trajectory]:
    """Play the recording in `folder` to live nodes, and return what they publish."""
    names = SCENARIO.names
    with open_harness(folder / "logs") as ros, open_bag(folder / "bag") as bag:
        poses = {n: ros.record(PoseWithCovarianceStamped, f"/{n}/lie_ekf/pose") for n in names}
        for name in names:
            node = ros.start(
                "localizer", robot=name, fleet=folder / "fleet.yaml", use_sim_time=True
            )
            print(f"Localizing {name} live, in process {node.popen.pid}.", flush=True)
        types = {topic: kind for topic, kind in bag.topics.items() if topic != "/tf"}
        records = ((topic, bytes(data), at) for topic, data, at in bag.raw_messages(types))
        feed = Feed(ros, advertise(ros.node, types), records, names, SPEED)
        feed.connect()
        for _ in trange(round(SCENARIO.duration), unit="s", leave=False, disable=None):
            feed.play(1.0)
    return {name: trajectory_of(messages) for name, messages in poses.items()}


def is_localized(errors: Errors) -> bool:
    """Whether a robot kept within the limits."""
    coverage = len(np.unique(np.floor(errors.stamps))) / SCENARIO.duration
    return (
        coverage > MIN_COVERAGE and errors.position_rmse < MAX_ERROR and errors.mean_nees < MAX_NEES
    )


def main() -> int:
    """Exit with 1 if a robot was not localized."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/demo"), help="default: out/demo")
    folder = parser.parse_args().out
    try:
        demo = Demo(folder)
        robots = demo.report(run_fleet(folder), "localized by three live nodes over DDS")
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    if failed := [name for name, robot in robots.items() if not is_localized(robot.errors[0])]:
        limits = f"within {100 * MAX_ERROR:g} cm with NEES under {MAX_NEES:g}"
        print(
            f"Not localized {limits}: {', '.join(failed)}. See {folder / 'logs'}.", file=sys.stderr
        )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
