"""A simulated fleet run through its localizers, for tests to question."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lie_ekf_core.measurements import Detections
from lie_ekf_tools.evaluation import Trajectory, compare
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Simulation


class Trial:
    """A scenario run through its localizers. Times are seconds since its start."""

    def __init__(self, name, seed=11, **changes):
        self.sim = Simulation(replace(SCENARIOS[name], **{"duration": 14.0, **changes}), seed)
        self.fleet = self.sim.fleet
        self._estimates, self._verdicts = defaultdict(list), defaultdict(list)

    def misplace(self, robot):
        """Start it 2 m off, claiming 1 cm."""
        T = self.sim.truth(robot, [self.sim.start])[0]
        T[:2, 3] += (1.2, -1.6)
        settings = replace(self.fleet.robots[robot], T_map_initial=T)
        self.fleet = replace(self.fleet, robots={**self.fleet.robots, robot: settings})
        return self

    def configure(self, **settings):
        robots = {name: replace(r, **settings) for name, r in self.fleet.robots.items()}
        self.fleet = replace(self.fleet, robots=robots)
        return self

    def teams_of(self, size):
        self.fleet = replace(self.fleet, team_size=size)
        return self

    def play(self, at=np.inf, action=None, tamper=None, edit=iter):
        """`edit` takes all the simulation's events, and gives those to play."""
        self.run = run = FleetRun(
            self.fleet,
            lambda robot, estimate: self._estimates[robot].append(estimate),
            lambda robot, verdict: self._verdicts[robot].append(verdict),
        )
        for received, robot, sample in edit(self.sim.events()):
            if received - self.sim.start >= at:
                at = np.inf
                action(run)
            if tamper and isinstance(sample, Detections):
                tamper(sample.stamp - self.sim.start, robot, sample)
            run.add(robot, sample, received)
        return self

    def estimates(self, robot, start=0.0, end=np.inf):
        return [e for e in self._estimates[robot] if start <= e.stamp - self.sim.start < end]

    def reasons(self, robot, start=0.0, end=np.inf):
        return [v.reason for v in self._verdicts[robot] if start <= v.stamp - self.sim.start < end]

    def resets(self, robot):
        return [reason for reason in self.reasons(robot) if reason.name.startswith("RESET")]

    def status(self, robot):
        return self.run.localizers[robot].status()

    def roles(self, robot, start, end=np.inf):
        return {e.role for e in self.estimates(robot, start, end)}

    def errors(self, robot, start, end=np.inf):
        path = Trajectory.from_estimates(self.estimates(robot, start, end))
        truth = Trajectory.from_matrices(path.stamps, self.sim.truth(robot, path.stamps))
        return compare(path, truth)

    def misses(self, robot, start, end=np.inf):
        return np.linalg.norm(self.errors(robot, start, end).errors[:, :3], axis=1)

    def assert_localized(self, *robots, start=5.0, end=None, within=0.05):
        """Always published, always near the truth, with a covariance that is about right."""
        end = end or self.sim.scenario.duration
        for robot in robots or self.fleet.robots:
            errors = self.errors(robot, start, end)
            assert np.diff([start, *(errors.stamps - self.sim.start), end]).max() < 0.2, robot
            assert self.misses(robot, start, end).max() < within, robot
            assert 0.1 < errors.mean_nees < 3, robot


def sigma(estimate):
    return np.trace(estimate.covariance[:3, :3]) ** 0.5
