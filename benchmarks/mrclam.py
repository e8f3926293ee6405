"""Cooperative localization of five real robots: two see landmarks, and three see only robots.

DATA is the folder of one UTIAS MRCLAM data set, such as MRCLAM_Dataset6.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Collection, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
from mrclam_data import ROBOTS, Dataset
from mrclam_filters import METHODS, DeadReckoning
from mrclam_team import team_estimates
from table import header, row

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.groups import SE2

OURS = "Ours"
PERIOD = 0.5  # s between scored poses


Estimates = Iterator[tuple[int, float, Array, Array]]
"""A robot, a stamp, its T_map_base on SE(2), and the covariance of a right perturbation."""


def filter_estimates(method: DeadReckoning, leaders: Collection[int], duration: float) -> Estimates:
    data = method.data
    sightings = iter(data.sightings)
    seen = next(sightings, None)
    for stamp in np.arange(data.start + PERIOD, min(data.end, data.start + duration), PERIOD):
        while seen is not None and seen.stamp <= stamp:
            if seen.subject in ROBOTS:
                method.see_robot(seen)
            elif seen.robot in leaders:
                method.see_landmark(seen)
            seen = next(sightings, None)
        for robot in ROBOTS:
            estimate = method.pose(robot, stamp)
            yield robot, stamp, estimate.mean, estimate.covariance


def score(
    data: Dataset, name: str, duration: float, team_size: int, leaders: Collection[int]
) -> Array:
    """A row a robot: position RMSE (m), and mean NEES a degree of freedom."""
    if name == OURS:
        estimates = team_estimates(data, leaders, duration, PERIOD, team_size)
    else:
        estimates = filter_estimates(METHODS[name](data), leaders, duration)
    errors: dict[int, list[tuple[float, float]]] = {robot: [] for robot in ROBOTS}
    for robot, stamp, mean, covariance in estimates:
        truth = data.truth(robot, stamp)
        zeta = SE2.minus(truth, mean)
        nees = zeta @ np.linalg.solve(covariance, zeta) / SE2.dim
        errors[robot].append((math.dist(truth[:2, 2], mean[:2, 2]) ** 2, nees))
    return np.array([np.mean(each, axis=0) for each in errors.values()]) ** (0.5, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument(
        "--leaders",
        type=int,
        nargs=2,
        choices=ROBOTS,
        help="the two that see landmarks (default: each of the ten pairs in turn)",
    )
    parser.add_argument("--duration", type=float, default=math.inf, help="use the first seconds")
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, OURS], default=[*METHODS, OURS])
    parser.add_argument("--team-size", type=int, default=len(ROBOTS), help="of ours (default: 5)")
    parser.add_argument("--jobs", type=int, default=2, help="processes (default: 2)")
    args = parser.parse_args()
    if not args.duration > 2 * PERIOD or (args.leaders and len(set(args.leaders)) < 2):
        parser.error("--duration must be over a second, and --leaders two different robots")
    try:
        data = Dataset(args.data)
    except InputError as error:
        parser.error(str(error))

    pairs = [args.leaders] if args.leaders else list(combinations(ROBOTS, 2))
    leads = np.array([[robot in pair for robot in ROBOTS] for pair in pairs])
    seconds = min(data.end - data.start, args.duration)
    print(f"{seconds:.0f} s. Means over robots and {len(pairs)} pairs of leaders (and the worst).")
    header("Method", "Leaders' RMSE (m)", "Leaders' NEES", "Followers' RMSE (m)", "Followers' NEES")
    for name in args.methods:
        with ProcessPoolExecutor(args.jobs) as pool:
            scores = np.array(
                list(pool.map(partial(score, data, name, args.duration, args.team_size), pairs))
            )
        columns = [*scores[leads].T, *scores[~leads].T]
        row(name, *(f"{column.mean():.2f} ({column.max():.2f})" for column in columns))


if __name__ == "__main__":
    main()
