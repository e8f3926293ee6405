"""Ranges and bearings to landmarks, as a source for lie_ekf. docs/sources.md explains it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lie_ekf_core.errors import InputError
from lie_ekf_core.groups import skew
from lie_ekf_core.sources import Block, Hypothesis, Residual, Sample, Sensor, Source, State, setting


def _places(given: dict) -> dict[int, np.ndarray]:
    return {int(id): np.array(xyz, float).reshape(3) for id, xyz in given.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class LandmarkSensor(Sensor):
    """`places` gives each fixed landmark's x, y and z; `robots` names the robot that an id is."""

    places: dict[int, np.ndarray] = setting({}, parse=_places)
    robots: dict[int, str] = setting({}, parse=lambda given: {int(k): given[k] for k in given})
    range_sigma: float = setting(0.03, 1e-4, 10, "m")
    bearing_sigma: float = setting(0.025, 1e-5, 1, "rad")
    place_sigma: float = setting(0.02, 0, 10, "m")


class Landmarks(Source):
    """A scanner that measures in its own xy plane, with the bearing from its x axis."""

    key, kind, Settings = "landmarks", "landmark", LandmarkSensor
    message_types = ("landmark_msgs/msg/LandmarkArray",)
    intermittent = shared = True

    @classmethod
    def robots_seen(cls, settings: LandmarkSensor, fleet: Any) -> set[str]:
        return set(settings.robots.values())

    def read(self, message: Any) -> Iterator[Sample]:
        for seen in message.landmarks:
            if seen.id not in self.settings.places and seen.id not in self.settings.robots:
                continue
            if not (0 < seen.range < math.inf and math.isfinite(seen.bearing)):
                raise InputError(f"landmark {seen.id} has no range or bearing; check the detector")
            yield Sample((seen.range, seen.bearing), seen.id, self.settings.robots.get(seen.id))

    def linearize(self, sample: Sample, state: State) -> Residual | None:
        """(range, bearing) = (hypot(x, y), atan2(y, x)) + noise, for the landmark at x, y."""
        R, settings = state.T_map_sensor[:3, :3], self.settings
        x, y, _ = point = (self._place(sample, state) - state.T_map_sensor[:3, 3]) @ R
        if (distance := math.hypot(x, y)) < 1e-3:
            return None
        turn = math.remainder(sample.values[1] - math.atan2(y, x), math.tau)
        by_point = np.array([[x, y, 0], [-y / distance, x / distance, 0]]) / distance
        residual = Residual(
            value=np.array([sample.values[0] - distance, turn]),
            R=np.diag([settings.range_sigma**2, settings.bearing_sigma**2]),
            by_sensor=by_point @ np.hstack([skew(point), -np.eye(3)]),
        )
        if state.T_map_robot is not None:
            by_shift = by_point @ R.T @ state.T_map_robot[:3, :3]
            return residual._replace(by_robot=np.hstack([np.zeros((2, 3)), by_shift]))
        # An error of the survey is the same each time, and for every robot.
        survey = Block(sample.target, (settings.place_sigma,) * 3, of_site=True)
        return residual._replace(by_blocks={survey: by_point @ R.T})

    def hypothesis(self, sample: Sample, state: State) -> Hypothesis:
        """Where the filter's pose puts the landmark, and where it is. Two give the heading."""
        (distance, bearing), settings = sample.values, self.settings
        point = (distance * math.cos(bearing), distance * math.sin(bearing), 0.0, 1.0)
        sigmas = (settings.range_sigma, distance * settings.bearing_sigma, settings.place_sigma)
        seen = (state.T_map_sensor @ point)[:3]
        return Hypothesis(seen, self._place(sample, state), math.hypot(*sigmas))

    def _place(self, sample: Sample, state: State) -> np.ndarray:
        if state.T_map_robot is not None:
            return state.T_map_robot[:3, 3]
        return self.settings.places[sample.target]
