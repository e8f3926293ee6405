"""MRCLAM through five whole `Localizer`s, whose records cross a network with loss and delay.

Only the camera's model is replaced, since these robots measure depth and bearing and no pose. They
have no IMU either: their commands stand in for one, and the floor is flat.
"""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from mrclam_data import ROBOTS, Dataset
from mrclam_filters import DRIFT, R

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, parse_fleet
from lie_ekf_core.groups import SE2, SE3, skew
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.localizer.fusion.estimator import BlockEstimator
from lie_ekf_core.localizer.fusion.fixes import Fixes
from lie_ekf_core.measurements import Detections, ImuSample, VelocitySample
from lie_ekf_core.models import sighting
from lie_ekf_core.models.pseudo_pose import MarkerFix
from lie_ekf_core.models.sighting import Moving
from lie_ekf_core.models.state import heading

LOSS, DELAY = 0.3, 0.2
STEP = 0.1  # s between samples
# The same noise as the other methods', of depth and of bearing; an elevation says nothing new.
_SIGMAS = np.sqrt((*R.diagonal(), 1.0))
_OPTICAL = [-math.pi / 2, 0, -math.pi / 2]


class DepthAndBearing(Fixes):
    """Three rows, scaled to the noise that the localizer expects of a corner."""

    def _sighting(
        self, camera: Moving, rotation: Array, marker: Moving, fix: MarkerFix, position_only: bool
    ) -> tuple[Array, Array, Array, Array]:
        T_body_camera, T_carrier_marker = sighting.at_image(camera), sighting.at_image(marker)
        T_body_marker = SE3.inverse(camera.T_map_body) @ marker.T_map_body @ T_carrier_marker
        T_camera_marker = SE3.inverse(T_body_camera) @ T_body_marker
        (x, y, z), (u, v, w) = T_camera_marker[:3, 3], fix.T_camera_marker[:3, 3]
        miss = np.array(
            (w - z, math.remainder(math.atan2(u, w) - math.atan2(x, z), math.tau), v - y)
        )
        scale = fix.sigma / _SIGMAS
        by_point = (
            np.array(((0, 0, 1), np.array((z, 0, -x)) / (x * x + z * z), (0, 1, 0)))
            * scale[:, None]
        )
        J = np.zeros((3, sighting.CORNERS.stop))
        by_body = by_point @ T_body_camera[:3, :3].T
        J[:, sighting.OBSERVER] = by_body @ np.hstack((skew(T_body_marker[:3, 3]), -np.eye(3)))
        J[:, sighting.CARRIER] = (
            by_point @ T_camera_marker[:3, :3] @ SE3.Ad(SE3.inverse(T_carrier_marker))[3:]
        )
        return miss * scale, J, miss, T_camera_marker


class Estimator(BlockEstimator):
    fixes_type = DepthAndBearing

    def correct(self, fix: Any, fuse: bool) -> Any:
        """There are no corners whose noise could be measured."""
        return super().correct(fix, fuse)._replace(evidence=None)


def fleet_of(data: Dataset, team_size: int) -> Fleet:
    """Robots start at the truth, as for the other methods."""
    markers: dict[int, Any] = {n: {"xyz": [*xy, 0]} for n, xy in data.landmarks.items()}
    markers |= {r: {"robot": f"robot{r}", "xyz": [0, 0, 0]} for r in ROBOTS}
    starts = {r: data.truth(r, data.start) for r in ROBOTS}
    yaw, forward, sideways = np.sqrt(DRIFT)
    return parse_fleet(
        {
            "tolerances": "exact",
            "team_size": team_size,
            "markers": {n: {"size": 0.1, **place} for n, place in markers.items()},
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
                "cameras": [{"topic": "seen", "mount": {"rpy": _OPTICAL}}],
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
    for each in localizers.values():  # A reset would need a marker's orientation.
        estimator = partial(Estimator, each.robot, fleet.gravity)
        supervisor = each._supervisor
        supervisor.method = replace(supervisor.method, estimator=estimator, quorums=None)
    queue: list[tuple[float, int, int, Any]] = []
    for seen in data.sightings:
        if seen.subject in ROBOTS or seen.robot in leaders:
            pose = (-seen.depth * math.tan(seen.bearing), 0, seen.depth, 1, 0, 0, 0)
            image = Detections(seen.stamp, "", f"/robot{seen.robot}/seen", [seen.subject], [pose])
            queue.append((seen.stamp, next(order), seen.robot, image))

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
