"""MRCLAM through five whole `Localizer`s, whose records cross a network with loss and delay.

These robots measure depth and bearing and no pose, so their source is that of examples/landmarks.
They have no IMU either: their commands stand in for one, and the floor is flat.
"""

from __future__ import annotations

import heapq
import math
import random
import sys
from collections.abc import Collection, Iterator
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from mrclam_data import ROBOTS, Dataset
from mrclam_filters import DRIFT, R

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, parse_fleet
from lie_ekf_core.groups import SE2
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import ImuSample, SourceMessage, VelocitySample
from lie_ekf_core.models.state import heading
from lie_ekf_core.sources import register

sys.path.append(str(Path(__file__).resolve().parent.parent / "examples" / "landmarks"))
from lie_ekf_landmarks import Landmarks

register(Landmarks)
LOSS, DELAY = 0.3, 0.2
STEP = 0.1  # s between samples


def fleet_of(data: Dataset, team_size: int) -> Fleet:
    """Robots start at the truth, as for the other methods."""
    range_sigma, bearing_sigma = np.sqrt(R.diagonal()).tolist()  # As for the other methods.
    scanner = {
        **{"topic": "seen", "mount": {"xyz": [0, 0, 0]}, "place_sigma": 0},
        **{"range_sigma": range_sigma, "bearing_sigma": bearing_sigma},
        "places": {n: [*map(float, xy), 0] for n, xy in data.landmarks.items()},
        "robots": {r: f"robot{r}" for r in ROBOTS},
    }
    starts = {r: data.truth(r, data.start) for r in ROBOTS}
    yaw, forward, sideways = np.sqrt(DRIFT)
    return parse_fleet(
        {
            "tolerances": "exact",
            "team_size": team_size,
            "defaults": {
                "planar": True,
                "imu": {
                    "mount": {"xyz": [0, 0, 0]},
                    **{"gyro_noise": yaw, "gyro_bias_sigma": 1e-6, "gyro_bias_walk": 0},
                    **{"accel_noise": 0.2, "accel_bias_sigma": 1e-6, "accel_bias_walk": 0},
                },
                "odometry": {
                    "sigma": (np.array((forward, sideways, sideways)) / STEP**0.5).tolist()
                },
                "landmarks": [scanner],
            },
            "robots": {
                f"robot{r}": {"initial_pose": {"xyz": [*T[:2, 2], 0], "rpy": [0, 0, heading(T)]}}
                for r, T in starts.items()
            },
        }
    )


def team_estimates(
    data: Dataset, leaders: Collection[int], duration: float, period: float, team_size: int
) -> Iterator[tuple[int, float, Array, Array]]:
    """What each robot publishes, once a `period`."""
    fleet, rng, order = fleet_of(data, team_size), random.Random(0), count()
    localizers = {r: Localizer(fleet, f"robot{r}") for r in ROBOTS}
    queue: list[tuple[float, int, int, Any]] = []
    for seen in data.sightings:
        if seen.subject in ROBOTS or seen.robot in leaders:
            distance = seen.depth / math.cos(seen.bearing)
            landmark = SimpleNamespace(id=seen.subject, range=distance, bearing=seen.bearing)
            topic, scan = f"/robot{seen.robot}/seen", SimpleNamespace(landmarks=[landmark])
            queue.append(
                (seen.stamp, next(order), seen.robot, SourceMessage(seen.stamp, "", topic, scan))
            )

    speeds = dict.fromkeys(ROBOTS, 0.0)

    def send(stamp: float, message: Any, to: list[int]) -> None:
        for robot in to:
            if rng.random() > LOSS:
                heapq.heappush(queue, (stamp + DELAY, next(order), robot, message))

    for index, stamp in enumerate(
        np.arange(data.start, min(data.end, data.start + duration), STEP).tolist()
    ):
        while queue and queue[0][0] <= stamp:
            received, _, robot, message = heapq.heappop(queue)
            localizers[robot].add(message, received)
        for robot, localizer in localizers.items():
            ends = (data.odometry(robot, stamp + side * STEP / 2) for side in (1, -1))
            rate, speed, _ = (SE2.minus(*ends) / STEP).tolist()
            force = ((speed - speeds[robot]) / STEP, rate * speed, fleet.gravity)
            speeds[robot] = speed
            localizer.add(VelocitySample(stamp, "", (speed, 0, 0), (0, 0, rate)), stamp)
            localizer.add(ImuSample(stamp, "", (0, 0, rate), force), stamp)
            name, others = (
                localizer.robot.name,
                [(r, x) for r, x in localizers.items() if r != robot],
            )
            if (shared := localizer.due_shared()) is not None:
                send(stamp, shared, [r for r, x in others if name in x.wanted_neighbours])
            if (records := localizer.due_records()) is not None:
                called = localizer.wanted_neighbours if len(records.state) else ()
                send(
                    stamp,
                    records,
                    [r for r, x in others if name in x.wanted_teammates or x.robot.name in called],
                )
            if index % round(period / STEP) == 0 and (estimate := localizer.estimate()) is not None:
                T = estimate.T_map_base[np.ix_((0, 1, 3), (0, 1, 3))]
                T[:2, :2] = SE2.exp((heading(T), 0, 0))[:2, :2]
                pick = np.zeros((3, 6))
                pick[0, 5], pick[1:, :2] = 1, T[:2, :2].T
                yield robot, estimate.stamp, T, pick @ estimate.covariance @ pick.T
