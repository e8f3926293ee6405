"""All the comparisons that a recording allows."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, PoseSource, VelocitySource
from lie_ekf_tools.diagnosis.comparison import Comparison, cost_of
from lie_ekf_tools.diagnosis.motion import Inertial, Path
from lie_ekf_tools.diagnosis.readings import Readings
from lie_ekf_tools.diagnosis.recording import Recording
from lie_ekf_tools.diagnosis.sightings import Sightings, choose
from lie_ekf_tools.diagnosis.sources import Poses, Speeds
from lie_ekf_tools.diagnosis.unknowns import Part, Unknowns
from lie_ekf_tools.diagnosis.views import Views
from lie_ekf_tools.drive.drive import surveyed_robots

__all__ = ["Evidence"]

_FEWEST = 8  # stretches in a comparison


class Evidence:
    """`lags` tells how far each sensor's stamps trail their arrival, on the robot's clock."""

    def __init__(self, fleet: Fleet, drive: Recording) -> None:
        self.fleet, self.drive, self.unknowns = fleet, drive, Unknowns()
        self.paths = {
            robot.name: Path(Readings(robot, drive), self.unknowns)
            for robot in surveyed_robots(fleet)
        }
        self.lags: dict[Part, float] = {}
        found = [each for path in self.paths.values() for each in self._comparisons(path)]
        self.comparisons = [each for each in found if len(each.spans) >= _FEWEST]
        self.views = [each for each in self.comparisons if isinstance(each, Views)]
        self.tolerances = np.array(self.unknowns.tolerances)

    def touched_by(self, columns: Array) -> list[Comparison]:
        return [each for each in self.comparisons if np.isin(each.columns, columns).any()]

    def cost(self, x: Array, among: list[Comparison]) -> float:
        return float(sum(each.weight * cost_of(each.misses(x)).sum() for each in among))

    def _comparisons(self, path: Path) -> list[Comparison]:
        readings, robot = path.readings, path.readings.robot
        found: list[Comparison] = [Inertial(path)] if readings.imu else []
        for part, integral in ((path.imu, readings.imu), (path.wheels, readings.wheels)):
            if integral:
                self.lags[part] = integral.lag
        sources: list[PoseSource | VelocitySource] = [*robot.pose_sources, *robot.velocity_sources]
        for source in sources:
            stream = readings.stream(source) if readings.wheels else None
            if stream and (timed := readings.timed(source, stream.stamps, stream.received)):
                arguments = timed, stream.values, self.unknowns
                each = (
                    Poses(path, source, *arguments)
                    if isinstance(source, PoseSource)
                    else Speeds(path, source, *arguments)
                )
                found.append(each)
                self.lags[each.part] = timed.lag
        by_carrier = defaultdict(list)
        for index, camera in enumerate(robot.cameras):
            focal_px = self.drive.focal_px.get(camera.topic, camera.focal_px)
            for seen in filter(len, choose(self.fleet, readings, index, focal_px)):
                by_carrier[self.fleet.markers[seen.id[0]].robot].append(seen)
                self.lags[Part("camera", camera.topic, robot.name)] = seen.arrival[0] - seen.time[0]
        for name, parts in by_carrier.items():
            if name is None or (name in self.paths and name != robot.name):
                carrier = None if name is None else self.paths[name]
                found.append(
                    Views(self.fleet, Sightings.joined(parts), path, carrier, self.unknowns)
                )
        return found
