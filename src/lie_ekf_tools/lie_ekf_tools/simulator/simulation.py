"""One seeded run of a scenario."""

from __future__ import annotations

import itertools
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_tools.simulator.camera import CameraSensor, JointSensor
from lie_ekf_tools.simulator.radio import radio_sensors
from lie_ekf_tools.simulator.scenario import Scenario
from lie_ekf_tools.simulator.sensors import (
    START,
    Event,
    ForeignPose,
    ImuSensor,
    Sensor,
    WheelSensor,
)
from lie_ekf_tools.simulator.site import TOWER, Site

_CHUNK = 5.0  # s made at a time


class Simulation:
    """`fleet` describes it, mounts included, and `built` is how far each part is from that.

    A stamp is `start` plus the scenario's time.
    """

    start = START

    def __init__(self, scenario: Scenario, seed: int = 1) -> None:
        if seed < 0:
            raise InputError(f"the seed must be 0 or more, not {seed}")
        self.scenario, self.seed = scenario, seed
        self.site = Site(scenario, seed)
        self.built = self.site.built
        self.fleet = parse_fleet(self.site.description(mounts=True))

    def events(self, corners: bool = False) -> Iterator[Event]:
        """(received, robot, measurement) in order of arrival, the same on every call.

        A shorter duration gives the beginning of the same run. With `corners`, detections hold the
        corners that their poses would have been solved from.
        """
        sensors = list(self._sensors(corners))
        received = itemgetter(0)
        waiting: list[Event] = []
        for chunk in itertools.count(1):
            for sensor in sensors:
                waiting += sensor.until(chunk * _CHUNK)
            waiting.sort(key=received)
            end = min(chunk * _CHUNK, self.scenario.duration)
            due = bisect_left(waiting, START + end, key=received)
            yield from waiting[:due]
            del waiting[:due]
            if end == self.scenario.duration:
                return

    def truth(self, robot: str, stamps: Sequence[float] | Array) -> Array:
        """T_map_base at each stamp, (n, 4, 4)."""
        T = self.site.motions[robot].poses(np.asarray(stamps, dtype=float).reshape(-1) - START)
        T[:, :2, 3] += self.scenario.origin
        return T

    def _sensors(self, corners: bool) -> Iterator[Sensor]:
        site = self.site
        for index, robot in enumerate(self.scenario.names):
            # A stream each, so that changing one sensor leaves the others' noise as it was.
            seeds = np.random.SeedSequence([self.seed, index]).spawn(5)
            imu, wheels, *cameras = map(np.random.default_rng, seeds)
            if robot in self.scenario.foreign:
                yield ForeignPose(site, robot, imu)
                continue
            yield ImuSensor(site, robot, imu)
            yield WheelSensor(site, robot, wheels)
            yield from radio_sensors(site, robot)
            for camera, rng in zip(site.cameras[robot], cameras, strict=False):
                yield CameraSensor(site, camera, rng, corners)
                if self.scenario.pan:
                    yield JointSensor(site, camera, np.random.default_rng([self.seed, index]))
        for camera in site.cameras.get(TOWER, ()):
            yield CameraSensor(site, camera, site.builder.stream("images", TOWER), corners)
