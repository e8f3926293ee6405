"""All the comparisons that a drive allows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_tools.diagnosis.clocks import clocks_of
from lie_ekf_tools.diagnosis.comparison import Comparison
from lie_ekf_tools.diagnosis.edits import Part
from lie_ekf_tools.diagnosis.events import Event, Witness, events
from lie_ekf_tools.diagnosis.fixes import Fixes, Implied, Route, imply
from lie_ekf_tools.diagnosis.motion import Inertial, Path
from lie_ekf_tools.diagnosis.readings import Readings
from lie_ekf_tools.diagnosis.sightings import Sightings, choose
from lie_ekf_tools.diagnosis.unknowns import Unknowns
from lie_ekf_tools.diagnosis.views import Views
from lie_ekf_tools.drive.drive import Drive, surveyed_robots
from lie_ekf_tools.drive.rotations import rotate

__all__ = ["Evidence"]

_FEWEST = 8  # stretches in a comparison


class Evidence:
    """`lags` tells how far each sensor's stamps trail their arrival, on the robot's clock."""

    def __init__(self, fleet: Fleet, drive: Drive, routes: Mapping[str, Route]) -> None:
        self.fleet, self.drive, self.unknowns = fleet, drive, Unknowns()
        self.paths = {
            robot.name: Path(Readings(robot, drive, fleet.gravity), self.unknowns)
            for robot in surveyed_robots(fleet)
        }
        self.lags: dict[Part, float] = {}
        self.implied: list[Implied] = []
        self.events: list[Event] = []
        seen = {name: self._read(path, routes.get(name)) for name, path in self.paths.items()}
        found: list[Comparison] = [Inertial(p) for p in self.paths.values() if p.readings.imu]
        found += [
            Fixes(path, each, self.unknowns)
            for each in self.implied
            if (path := self.paths[str(each.part.robot)]).readings.wheels
        ]
        for name, path in self.paths.items():
            for whose, parts in seen[name].items():
                if whose is None or (whose in self.paths and whose != name):
                    carrier = None if whose is None else self.paths[whose]
                    found.append(
                        Views(fleet, Sightings.joined(parts), path, carrier, self.unknowns)
                    )
        self.comparisons = [each for each in found if len(each.spans) >= _FEWEST]
        self.views = [each for each in self.comparisons if isinstance(each, Views)]
        self.fixes = [each for each in self.comparisons if isinstance(each, Fixes)]
        self.markers = tuple(dict.fromkeys(part for each in self.views for part in each.markers))
        self.tolerances = np.array(self.unknowns.tolerances)

    def touched_by(self, columns: Array) -> list[Comparison]:
        return [each for each in self.comparisons if np.isin(each.columns, columns).any()]

    def views_of(self, marker: Part) -> list[Views]:
        return [each for each in self.views if marker in each.markers]

    def cost(self, x: Array, among: list[Comparison]) -> float:
        return float(sum(each.costs(x).sum() for each in among))

    def mount(self, part: Part) -> Array:
        """A sensor on its base, or a marker on its parent."""
        if part.kind == "marker":
            return self.fleet.markers[int(part.name)].T_parent_marker
        own = [each.mount for each in self.fixes if each.part == part]
        return own[0] if own else self.drive.mounts[str(part.robot), str(part.name)]

    def witnessed(self) -> set[str]:
        """The robots whose place or heading something besides their own motion tells."""
        witnesses = [*self.views, *(each for each in self.fixes if not each.speeds)]
        return {name for each in witnesses for name in each.robots}

    def _read(self, path: Path, route: Route | None) -> dict[str | None, list[Sightings]]:
        """Notes a robot's lags, samples and events, and gives its sightings by their carrier."""
        readings, robot, witnesses = path.readings, path.readings.robot, []
        for part, clock in clocks_of(robot, self.drive).items():
            if readings.clock is not None:
                self.lags[part] = clock.behind(readings.clock)[0]
        for samples in (each for each in self.drive.sources if each.robot == robot.name):
            timed = readings.timed(samples.stamps, samples.received)
            if timed and (implied := imply(samples, timed, route)):
                self.implied.append(implied)
                if np.linalg.matrix_rank(implied.J[0][:, 3:6]) > 1:
                    sigma = np.sqrt([np.diagonal(each.R).min() for each in implied.residuals])
                    times, points = implied.times + implied.lag, implied.T_map_sensor[:, :3, 3]
                    witnesses.append(Witness(times, points, 2 * sigma))
        by_carrier = defaultdict(list)
        for index in range(len(robot.cameras)):
            for seen in filter(len, choose(self.fleet, readings, index)):
                by_carrier[self.fleet.markers[seen.id[0]].robot].append(seen)
                if self.fleet.markers[seen.id[0]].robot is None:
                    points = rotate(seen.T_base_camera[:, :3, :3], seen.p)
                    witnesses.append(Witness(seen.arrival, points, seen.blur * seen.p[:, 2]))
        self.events += events(path, np.zeros(len(self.unknowns)), witnesses)
        return by_carrier
