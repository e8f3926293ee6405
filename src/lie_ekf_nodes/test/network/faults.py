"""Live fleets on a bad network, in real time. `make test-network` runs these; it needs root."""

import os
import pickle
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.serialization import deserialize_message

from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_harness.feed import encode, records_of, types_of
from lie_ekf_harness.harness import trajectory_of
from lie_ekf_msgs.msg import Estimate, Status
from lie_ekf_tools.evaluation import Trajectory, compare
from lie_ekf_tools.simulator import SCENARIOS, Simulation

NEAR, WITHIN = 0.05, 3.0  # Back within so many metres, so many seconds after hearing again.
MAX_NEES = 2.0  # Of one short run; its mean over many is 1.
MAX_GAP = 0.3
IN_TEAM = ("teammate", "fused")
MAX_LINK = 30.0  # kB/s of IP packets, from one robot to another.


class LiveFleet:
    """Each robot is a host with its drivers and its localizer. Times count from the start."""

    def __init__(self, ros, network, folder, scenario, output):
        self._ros, self._network, self._folder = ros, network, folder
        self.simulation, self.duration = Simulation(scenario, seed=1), scenario.duration
        self.names = scenario.names
        description = self.simulation.site.description(mounts=True)
        description["defaults"]["output"] = output
        (folder / "fleet.yaml").write_text(yaml.safe_dump(description))
        records = [(t, encode(m), at) for t, m, at in records_of(self.simulation, self.names)]
        for name in self.names:
            network.add_host(name)
            types = types_of(self.simulation, [name])
            del types["/tf_static"]
            own = [record for record in records if record[0] in types]
            (folder / f"{name}.input").write_bytes(pickle.dumps((types, own)))
        self.nodes = {}

    def start_node(self, name):
        fleet, prefix = self._folder / "fleet.yaml", self._network.on(name)
        self.nodes[name] = self._ros.start("localizer", prefix=prefix, robot=name, fleet=fleet)

    def start(self):
        drive = [sys.executable, str(Path(__file__).with_name("drive.py")), str(self._folder)]
        self._drivers = []
        for name in self.names:
            self.start_node(name)
            self._drivers.append(self._ros.spawn([*self._network.on(name), *drive, name], name))
        for name in self.names:
            self._ros.wait((self._folder / f"{name}.ready").exists, f"{name} to start", 180)
        self._start = int(time.time()) + 2
        (self._folder / "next").write_text(str(self._start))
        (self._folder / "next").rename(self._folder / "start")

    def at(self, t):
        time.sleep(max(0.0, self._start + t - time.time()))

    def finish(self):
        """Wait for the end, check that no node exited or blocked, and read what they said."""
        self.at(self.duration)
        self._ros.wait(lambda: not any(d.running for d in self._drivers), "the end")
        assert all(node.running for node in self.nodes.values()), self._ros.logs
        assert [node.stop() for node in self.nodes.values()] == [0] * len(self.nodes)
        self.errors, self.statuses = {}, {}
        for name in self.names:
            heard = pickle.loads((self._folder / f"{name}.output").read_bytes())
            assert heard["pose"], f"{name} was never localized\n{self._ros.logs}"
            poses = [deserialize_message(data, PoseWithCovarianceStamped) for data in heard["pose"]]
            path = trajectory_of(poses)
            path = replace(path, stamps=path.stamps - self._start)
            true = self.simulation.truth(name, path.stamps + self.simulation.start)
            self.errors[name] = compare(path, Trajectory.from_matrices(path.stamps, true))
            statuses = [deserialize_message(data, Status) for data in heard["status"]]
            self.statuses[name] = [
                (s.header.stamp.sec - self._start + s.header.stamp.nanosec * 1e-9, s)
                for s in statuses
            ]

    def between(self, name, start, end):
        e = self.errors[name]
        rows = (e.stamps >= start) & (e.stamps <= end)
        return type(e)(e.stamps[rows], e.errors[rows], e.sigmas[rows], e.nees[rows])

    def teams(self, name, start=0.0):
        """Its teammates in each status from this time on."""
        return [
            {s.name.split("/")[1] for s in status.sources if (s.kind, s.last_reason) == IN_TEAM}
            for t, status in self.statuses[name]
            if t >= start
        ]

    def whole(self, name, start):
        """The share of its statuses, from this time on, in which its team was full."""
        size = min(self.simulation.fleet.team_size, len(self.names)) - 1
        return np.mean([len(team) == size for team in self.teams(name, start)])

    def received(self, name, neighbour, kinds=("estimate", "records")):
        """The times of a robot's statuses, and how many messages it had heard by each."""
        topics = [f"/{neighbour}/lie_ekf/{kind}" for kind in kinds]
        counts = [
            (t, sum(source.received for source in status.sources if source.name in topics))
            for t, status in self.statuses[name]
        ]
        return np.array(counts).T

    def heard_again(self, name, neighbour, after):
        """The last status before the first message that came after this time."""
        t, count = self.received(name, neighbour)
        more = np.flatnonzero((np.diff(count) > 0) & (t[:-1] > after))
        assert len(more), f"{name} never heard {neighbour} again"
        return t[more[0]]


@pytest.fixture
def fleet_of(network, ros, tmp_path):
    def make(scenario="circle", output=None, **changes):
        scenario = replace(SCENARIOS[scenario], **{"speed": 0.2, **changes})
        return LiveFleet(ros, network, tmp_path, scenario, output or {"status_rate": 10})

    return make


def show(title, rows):
    print(f"\n\n{title}\n\n| {' | '.join(rows[0])} |\n|{'---|' * len(rows[0])}")
    for row in rows:
        print(f"| {' | '.join(row.values())} |")


def distance(vectors):
    return np.linalg.norm(vectors[:, :3], axis=1)


def check_steady(fleet, title, started_by, whole=0.9):
    """Every robot starts in time, never pauses, is near and honest, and mostly has its team."""
    rows = [
        {
            "Robot": name,
            "First pose (s)": f"{e.stamps[0]:.1f}",
            "Longest gap (ms)": f"{1000 * np.diff(e.stamps).max():.0f}",
            "RMSE (cm)": f"{100 * e.position_rmse:.1f}",
            "NEES": f"{e.mean_nees:.2f}",
            "Team whole (%)": f"{100 * fleet.whole(name, started_by):.0f}",
        }
        for name, e in fleet.errors.items()
    ]
    show(title, rows)
    for name, e in fleet.errors.items():
        assert fleet.whole(name, started_by) > whole
        assert e.stamps[0] < started_by
        assert np.diff([*e.stamps, fleet.duration]).max() < MAX_GAP
        assert e.position_rmse < NEAR
        assert e.mean_nees < MAX_NEES


def check_outage(fleet, title, start, end, drift=0.0):
    """The followers dead-reckon honestly while the leader is unheard, and come back after.

    Each must have drifted by more than `drift` first.
    """
    heard = fleet.heard_again("limo2", "limo1", start + 0.5)
    rows = []
    for name in fleet.names[1:]:
        e, during = fleet.errors[name], fleet.between(name, start, heard)
        sigma, after = distance(during.sigmas), fleet.between(name, heard + WITHIN, np.inf)
        far = e.stamps[(e.stamps > heard) & (distance(e.errors) > NEAR)]
        rows.append(
            {
                "Robot": name,
                "Sigma before (cm)": f"{100 * sigma[0]:.1f}",
                "At the end (cm)": f"{100 * sigma[-1]:.1f}",
                "Error then (cm)": f"{100 * distance(during.errors)[-1]:.1f}",
                "NEES meanwhile": f"{during.mean_nees:.2f}",
                "Within 5 cm after (s)": f"{max(far, default=heard) - heard:.1f}",
                "Sigma 3 s after (cm)": f"{100 * distance(after.sigmas)[0]:.1f}",
            }
        )
    show(f"{title}. The leader was heard {heard - end:.1f} s after it ended.", rows)

    assert heard > end - 0.2, "the fault did not silence the leader"
    assert heard + WITHIN + 2 < fleet.duration
    modes = {s.mode for t, s in fleet.statuses["limo2"] if start + 3 < t < heard}
    assert modes == {Estimate.MODE_DEAD_RECKONING}
    for name in fleet.names[1:]:
        during, after = fleet.between(name, start, heard), fleet.between(name, heard + WITHIN, 1e9)
        assert np.diff([*fleet.errors[name].stamps, fleet.duration]).max() < MAX_GAP
        assert distance(during.sigmas)[-1] > distance(during.sigmas)[0]
        assert distance(during.errors)[-1] > drift, "it had no way to come back from"
        assert during.mean_nees < MAX_NEES
        assert distance(after.errors).max() < NEAR
        assert distance(after.sigmas)[0] < distance(during.sigmas)[-1]
        assert fleet.statuses[name][-1][1].mode == Estimate.MODE_TRACKING
    for name in fleet.names:
        assert fleet.teams(name)[-1] == set(fleet.names) - {name}


def test_loss(network, fleet_of):
    fleet = fleet_of(duration=45.0)
    network.lose(30)
    fleet.start()
    fleet.finish()
    t, count = fleet.received("limo2", "limo1", ["records"])
    share = count[-1] / (t[-1] - t[count > 0][0]) / RECORDS_A_SECOND
    check_steady(fleet, f"30 % loss from the start; {share:.0%} of the records came", 25.0, 0.5)
    assert 0.6 < share**0.5 < 0.8  # A message is two packets, and needs both.


def test_delay(network, fleet_of):
    fleet = fleet_of(duration=35.0)
    network.delay("limo2", 200, jitter=50)
    fleet.start()
    fleet.at(20)
    round_trip = network.round_trip("limo1", "limo2")
    fleet.finish()
    check_steady(fleet, f"200 ms of delay and 50 of jitter; round trip {round_trip:.3f} s", 15.0)
    assert 0.35 < round_trip < 0.6


@pytest.mark.skipif(os.environ.get("ROS_DISTRO") == "humble", reason="Humble has no static peers")
def test_no_multicast(network, fleet_of):
    fleet = fleet_of(duration=20.0)
    network.block_multicast()
    network.list_peers()
    network.count("limo2", ["limo1"])
    fleet.start()
    fleet.finish()
    check_steady(fleet, "No multicast, with static peers", 10.0)
    assert network.counted("limo2")[0] > 5000 * fleet.duration, "the network was bypassed"


def test_discovery_server(network, fleet_of, ros):
    fleet = fleet_of(duration=20.0)
    network.add_host("desk")
    network.block_multicast()
    network.serve_discovery(ros, "desk")
    network.count("limo2", ["limo1"])
    fleet.start()
    fleet.finish()
    check_steady(fleet, "No multicast, with a discovery server", 10.0)
    assert network.counted("limo2")[0] > 5000 * fleet.duration, "the network was bypassed"


def test_partition(network, fleet_of):
    # Fast, far and with poor gyros, so that there is a real error to come back from.
    fleet = fleet_of(duration=60.0, speed=0.5, radius=3.0, gyro_noise=0.01)
    fleet.start()
    fleet.at(12)
    network.isolate("limo1")
    fleet.at(42)
    network.heal()
    fleet.finish()
    check_outage(fleet, "A partition of 30 s", 12, 42, drift=0.1)
    assert fleet.teams("limo2", 30)[0] == {"limo3"}, "the followers did not stay a team"
    assert np.diff(fleet.errors["limo1"].stamps).max() < MAX_GAP


def test_leader_killed_and_restarted(fleet_of):
    fleet = fleet_of(duration=40.0)
    fleet.start()
    fleet.at(12)
    fleet.nodes["limo1"].stop(signal.SIGKILL)
    fleet.at(22)
    fleet.start_node("limo1")
    fleet.finish()
    check_outage(fleet, "The leader killed, and started again after 10 s", 12, 22)
    assert "name" not in fleet.nodes["limo1"].log, "it took its dead self for a twin"


def test_traffic(network, fleet_of):
    # The longest messages: a taped site has the largest state, and several markers are in view.
    fleet = fleet_of("taped_room", duration=30.0)
    senders = {name: [other for other in fleet.names if other != name] for name in fleet.names}
    fleet.start()
    fleet.at(8)
    for name in fleet.names:
        network.count(name, senders[name])
    fleet.at(28)
    links = {
        (sender, name): count / 20e3
        for name in fleet.names
        for sender, count in zip(senders[name], network.counted(name), strict=True)
    }
    fleet.finish()
    rows = [{"From": a, "To": b, "kB/s": f"{rate:.1f}"} for (a, b), rate in links.items()]
    show("The links of a team of three in a taped room", rows)
    assert min(fleet.whole(name, 8) for name in fleet.names) > 0.9
    assert min(links.values()) > 5 and max(links.values()) < MAX_LINK


SLOW_SENSORS = {"imu_rate": 50.0, "wheel_rate": 25.0, "camera_rate": 10.0, "output": {"rate": 20}}


@pytest.mark.parametrize("rates", [SLOW_SENSORS, {"output": {"rate": 50}}], ids=["slow", "limo"])
def test_ten_nodes(network, fleet_of, rates):
    fleet = fleet_of("chain10", duration=45.0, **rates)
    fleet.start()
    fleet.at(12)
    network.count("limo10", ["limo9", "limo1"])
    fleet.at(42)
    seen, unseen = (count / 30e3 for count in network.counted("limo10"))
    fleet.finish()
    traffic = f"limo10 gets {seen:.1f} kB/s from limo9, which it sees, and {unseen:.1f} from limo1"
    check_steady(fleet, f"Ten robots in a chain; {traffic}", 25.0)
    assert unseen < 2 < seen < MAX_LINK
    for index, name in enumerate(fleet.names):
        heard = {s.name for s in fleet.statuses[name][-1][1].sources if s.kind == "neighbour"}
        assert heard == ({f"/limo{index}/lie_ekf/estimate"} if index else set())
        assert set(fleet.names[max(index - 1, 0) : index + 2]) - {name} <= fleet.teams(name)[-1]
