"""Fixtures of the live tests, which run real nodes as processes over DDS on this machine."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest
import yaml

if find_spec("rclpy") is None:
    collect_ignore_glob = ["*"]
else:
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from lie_ekf_harness.feed import RELIABLE, Feed, advertise, records_of, types_of
    from lie_ekf_harness.harness import open_harness, trajectory_of
    from lie_ekf_msgs.msg import Status
    from lie_ekf_tools.simulator import SCENARIOS, Simulation
    from lie_ekf_tools.simulator.ros_messages import describe


@pytest.fixture
def ros(tmp_path, monkeypatch):
    """A `Harness` in a DDS domain of its own. No node that it started may print a traceback."""
    monkeypatch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")  # Humble always checks the fields' types.
    with open_harness(tmp_path / "logs") as harness:
        yield harness
    for process in harness.processes:
        assert "Traceback" not in process.log, process.log


class SimulatedFleet:
    """Localizers in simulated time. Change `description` and `types`, then `start` and `feed`."""

    def __init__(self, ros, folder, robots=1, detector="ros2_aruco", **changes):
        plan = {"robots": robots, "speed": 0.3, "stand": 1.5, **changes}
        scenario = replace(SCENARIOS["circle"], **plan)
        self.simulation, self.names = Simulation(scenario), scenario.names
        self.description = describe(self.simulation, detector)
        self.description["defaults"]["output"] = {"status_rate": 10}
        self.types = types_of(self.simulation, self.names, detector)
        self._detector = detector
        self.path = folder / "fleet.yaml"
        self.nodes, self._ros = {}, ros
        self.options = {}  # For one robot's node.
        self.poses = {
            name: ros.record(PoseWithCovarianceStamped, f"/{name}/lie_ekf/pose")
            for name in self.names
        }
        self._statuses = {n: ros.record(Status, f"/{n}/lie_ekf/status") for n in self.names}

    def records(self):
        return records_of(self.simulation, self.names, self._detector)

    def start_node(self, name, **options):
        if not self.nodes:
            self.path.write_text(yaml.safe_dump(self.description))
        start = partial(self._ros.start, "localizer", fleet=self.path, use_sim_time=True)
        self.nodes[name] = start(robot=name, **{**options, **self.options.get(name, {})})

    def start(self, profile=None, connect=True, **options):
        for name in self.names:
            self.start_node(name, **options)
        publishers = advertise(self._ros.node, self.types, profile or RELIABLE)
        self.feed = Feed(self._ros, publishers, self.records(), self.names)
        if connect:
            self.feed.connect()
        return self.feed

    def status(self, name="limo1"):
        """The latest."""
        return self._ros.wait(lambda: self._statuses[name], f"a status of {name}")[-1]

    def source(self, topic, name="limo1"):
        return next((s for s in self.status(name).sources if s.name == topic), None)

    def problem(self, *words, name="limo1"):
        """A present problem with all these words in it."""
        return next((p for p in self.status(name).problems if all(w in p for w in words)), None)

    def error(self, name="limo1"):
        """The latest pose's distance from the truth (m); infinite if it is not of now."""
        last = trajectory_of(self.poses[name][-1:])
        if not len(last) or abs(last.stamps[0] - self.feed.now) > 0.5:
            return np.inf
        T_true = self.simulation.truth(name, last.stamps)[0]
        return np.linalg.norm(last.poses[0, :3] - T_true[:3, 3])

    def localize(self, seconds=30.0):
        """Play until every robot is within 5 cm."""
        self.feed.until(lambda: max(map(self.error, self.names)) < 0.05, "good poses", seconds)


@pytest.fixture
def simulated(ros, tmp_path):
    """Makes a `SimulatedFleet`."""
    return partial(SimulatedFleet, ros, tmp_path)
