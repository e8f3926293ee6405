"""A live follower's CPU, latency, memory and traffic, beside a node that does nothing.

The follower, limo2, gets an IMU at 100 Hz, wheels at 50 Hz, a camera at 30 Hz and its leader's
estimates at 20 Hz. Its pose (50 Hz) and its own estimate (20 Hz) each have a subscriber. In a
team it gets the records of the other robots in place of estimates, and sends its own (10 Hz).
"""

from __future__ import annotations

import argparse
import itertools
import math
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.serialization import deserialize_message, serialize_message

from lie_ekf_core.localizer import Localizer
from lie_ekf_core.messages import deliver, fill_records, fill_shared, input_topics, records_topic
from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_msgs.msg import Estimate, Status, TeamRecords
from lie_ekf_nodes import qos
from lie_ekf_nodes.team_links import seen_by_topic
from lie_ekf_tools.simulator import SCENARIOS, Simulation
from lie_ekf_tools.simulator.flaws import Flaws

sys.path.append(str(Path(__file__).resolve().parents[1] / "scripts"))
from lie_ekf_harness import feed as feeding
from lie_ekf_harness.harness import Harness, Process, open_harness

LEADER_TOPIC, SEEN_BY = "/limo1/lie_ekf/estimate", seen_by_topic("limo2")
TEAM_TOPICS = (*(records_topic(f"limo{n}") for n in (1, *range(3, 9))), SEEN_BY)
WARM_UP, LAP = 6.0, 30  # s
KINDS = ("localizer", "empty", "mute")
OUTPUTS = {"pose": PoseWithCovarianceStamped, "estimate": Estimate, "records": TeamRecords}


@dataclass
class Run:
    cpu: float  # of one core
    latencies: list[float]  # s
    memory: float  # MiB
    estimates: list[bytes]
    records: list[bytes]


class Chain:
    """Three simulated robots, or a team of more, of which the second is under test."""

    def __init__(self, seconds: float, team_size: int, taped: bool) -> None:
        circle = replace(SCENARIOS["circle"], camera_rate=30.0, stand=1.0, duration=seconds)
        speed, flaws = math.tau * circle.radius / LAP, Flaws() if taped else None
        circle = replace(circle, robots=max(team_size, 3))
        self.simulation = Simulation(replace(circle, speed=speed, flaws=flaws))
        self.start, self.team_size = self.simulation.start, team_size

    def inputs(self) -> list[feeding.Record]:
        """limo2's sensors, and what the others say to it as all run in this process."""
        fleet = replace(self.simulation.fleet, team_size=self.team_size)
        localizers = {name: Localizer(fleet, name) for name in fleet.robots}
        readers = {
            topic: (name, kind)
            for name, robot in fleet.robots.items()
            for topic, kind in input_topics(robot).items()
        }
        inputs = []
        for topic, message, received in feeding.records_of(self.simulation, localizers):
            name, kind = readers.get(topic, (None, ""))
            if name in (None, "limo2"):
                inputs.append((topic, feeding.encode(message), received))
            if name is not None:
                deliver(localizers[name], kind, topic, message, received)
                inputs += _speak(name, localizers, received)
        return sorted(inputs, key=lambda record: record[2])

    def endless_laps(self) -> Iterator[feeding.Record]:
        """Two laps, then the second again and again: simulating an hour would take the longest."""
        inputs = self.inputs()
        yield from inputs
        lap = [record for record in inputs if record[2] >= self.start + LAP]
        for shift in itertools.count(LAP, LAP):
            yield from (later(record, shift) for record in lap)


def _speak(name: str, localizers: dict[str, Localizer], now: float) -> Iterator[feeding.Record]:
    """Pass on what a robot has to say; yields what goes to limo2."""
    shared, records = localizers[name].due_shared(), localizers[name].due_records()
    for other, listener in localizers.items():
        if shared is not None and name in listener.wanted_neighbours:
            listener.add(shared, now)
            if other == "limo2":
                fill_shared(message := Estimate(), shared)
                yield LEADER_TOPIC, serialize_message(message), now + 0.003
        if records is None:
            continue
        read = name in listener.wanted_teammates
        if read or (len(records.state) and other in localizers[name].wanted_neighbours):
            listener.add(records, now)
            if other == "limo2":
                fill_records(message := TeamRecords(), records)
                topic = records_topic(name) if read else SEEN_BY
                yield topic, serialize_message(message), now + 0.003


def later(record: feeding.Record, shift: int) -> feeding.Record:
    """The same message, with all its times so many seconds later."""
    topic, data, received = record
    if topic == LEADER_TOPIC or topic in TEAM_TOPICS:
        message = deserialize_message(data, Estimate if topic == LEADER_TOPIC else TeamRecords)
        stamps = [message.anchor_stamp]
        if topic != LEADER_TOPIC:
            message.newest += shift * RECORDS_A_SECOND
            stamps += [message.moving_since, message.state_stamp]
        for stamp in stamps:
            stamp.sec += shift if stamp.sec else 0
        data = serialize_message(message)
    return topic, data if topic == "/tf_static" else feeding.shifted(data, shift), received + shift


def start(ros: Harness, kind: str, chain: Chain, folder: Path, **extra: Any) -> Process:
    if kind == "localizer":
        fleet, description = folder / "fleet.yaml", chain.simulation.site.description(mounts=False)
        fleet.write_text(yaml.safe_dump({**description, "team_size": chain.team_size}))
        return ros.start("localizer", robot="limo2", fleet=fleet, **extra)
    script = str(Path(__file__).with_name("empty_node.py"))
    parameters = ["-p", f"kind:={kind}", "-p", f"team_size:={chain.team_size}"]
    return ros.spawn([sys.executable, script, "--ros-args", *parameters], kind)


def advertise(ros: Harness, chain: Chain) -> dict[str, Any]:
    """The inputs' publishers, once the node listens to its sensors."""
    publishers = feeding.advertise(ros.node, feeding.types_of(chain.simulation, ["limo2"]))
    for topic, publisher in publishers.items():
        ros.wait(publisher.get_subscription_count, f"a subscriber to {topic}")
    types = dict.fromkeys(TEAM_TOPICS, "lie_ekf_msgs/msg/TeamRecords")
    types[LEADER_TOPIC] = "lie_ekf_msgs/msg/Estimate"
    return publishers | feeding.advertise(ros.node, types, qos.SHARED)


def subscribe_to_outputs(ros: Harness) -> dict[str, Any]:
    """On a node that is never spun, so that receiving takes little from the node under test."""
    node = rclpy.create_node("audience", context=ros.node.context, start_parameter_services=False)
    return {
        name: node.create_subscription(kind, f"/limo2/lie_ekf/{name}", [].append, qos.SENSOR)
        for name, kind in OUTPUTS.items()
    }


def cpu_seconds(process: Process) -> float:
    """Of all its threads, to the nanosecond."""
    threads = Path(f"/proc/{process.popen.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def resident_mib(process: Process) -> float:
    lines = Path(f"/proc/{process.popen.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) / 1024


def run_in_real_time(kind: str, chain: Chain, inputs: list[feeding.Record], folder: Path) -> Run:
    with open_harness(folder) as ros:
        node = start(ros, kind, chain, folder)
        publishers, audience = advertise(ros, chain), subscribe_to_outputs(ros)
        shift = int(time.time() + 3 - chain.start)
        inputs, begin = [later(record, shift) for record in inputs], chain.start + shift + WARM_UP
        sent: dict[int, float] = {}
        heard: dict[str, list[tuple[bytes, float]]] = {name: [] for name in audience}
        first = None
        for count, (topic, data) in enumerate(feeding.in_real_time(inputs, 0)):
            if first is None and time.time() > begin:
                first = time.time(), cpu_seconds(node)
            if count % 40 == 0:
                for name, subscription in audience.items():
                    heard[name] += (
                        each for each in feeding.take_all(subscription) if each[1] > begin
                    )
            if topic in ("/limo2/imu", "/limo2/odom"):
                sent.setdefault(round(feeding.stamp_of(data) * 1e4), time.time())
            publishers[topic].publish(data)
        assert first is not None
        cpu = (cpu_seconds(node) - first[1]) / (time.time() - first[0])
        latencies = [at - sent[round(feeding.stamp_of(d) * 1e4)] for d, at in heard["pose"]]
        said = ([data for data, _ in heard[name]] for name in ("estimate", "records"))
        run = Run(cpu, latencies, resident_mib(node), *said)
        if kind == "localizer":
            last = deserialize_message(run.estimates[-1], Estimate)
            assert last.mode == Estimate.MODE_TRACKING, f"it was not following\n{ros.logs}"
            teams = re.findall(r"Teammates: (.*)\.", node.log)
            whole = sum(len(team.split(", ")) for team in teams[-1:]) == chain.team_size - 1
            assert whole, f"it did not have its team\n{ros.logs}"
        return run


def memory_over(minutes: float, chain: Chain, folder: Path) -> list[float]:
    """Resident MiB after the first minute, half of them and all, fed as fast as it will go."""
    with open_harness(folder) as ros:
        node = start(ros, "localizer", chain, folder, use_sim_time=True)
        statuses = ros.record(Status, "/limo2/lie_ekf/status")
        publishers, inputs = advertise(ros, chain), chain.endless_laps()
        feed = feeding.Feed(ros, publishers, inputs, ["limo2"], speed=math.inf, step=0.2)
        _audience, sizes = subscribe_to_outputs(ros), []
        for end in (min(1, minutes / 4), minutes / 2, minutes):
            feed.play(chain.start + 60 * end - feed.now)
            sizes.append(resident_mib(node))
        assert statuses[-1].mode == Estimate.MODE_TRACKING, f"it was not following\n{ros.logs}"
        assert not statuses[-1].reset_reasons, f"it started again on the way\n{ros.logs}"
    return sizes


def report(runs: dict[str, list[Run]], seconds: float, team_size: int) -> None:
    cpu = {kind: 100 * np.median([run.cpu for run in runs[kind]]) for kind in KINDS}
    memory = {kind: max(run.memory for run in runs[kind]) for kind in KINDS}
    ours, empty = (
        1000 * np.percentile(np.concatenate([run.latencies for run in runs[kind]]), (50, 99))
        for kind in KINDS[:2]
    )
    estimates = runs["localizer"][-1].estimates
    longest = deserialize_message(estimates[-1], Estimate)
    longest.upstream = [f"limo{100 + index}" for index in range(16)]
    rate = len(estimates) / seconds
    traffic = [rate * len(data) / 1000 for data in (estimates[-1], serialize_message(longest))]

    print("\n| What | Follower | Empty node | Against it | Target |\n|---|---|---|---|---|")
    for kind, what, target in (
        ("empty", "CPU (% of a core)", "0.6 times" if team_size > 3 else "0.42 times"),
        ("mute", "The same, if the empty node publishes nothing", ""),
    ):
        a, b = cpu["localizer"], cpu[kind]
        row(what, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f} times", target)
    for a, b, what, target in (
        (ours[0], empty[0], "Sensor in to pose out, median (ms)", ""),
        (ours[1], empty[1], "The same, 99th percentile (ms)", "12 ms"),
        (memory["localizer"], memory["empty"], "Resident memory (MiB)", "+50 MiB"),
    ):
        row(what, f"{a:.2f}", f"{b:.2f}", f"{a - b:+.2f}", target)
    row("Estimates to one neighbour (kB/s of payload)", f"{traffic[0]:.1f}", "", "", "20 kB/s")
    row("The same behind 16 or more robots", f"{traffic[1]:.1f}", "", "", "20 kB/s")
    if team_size > 1:
        records = sum(map(len, runs["localizer"][-1].records)) / seconds / 1000
        row("Records to one teammate (kB/s of payload)", f"{records:.1f}", "", "", "30 kB/s")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="of each timed run (15)")
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each node (3)")
    parser.add_argument("--minutes", type=float, default=60, help="of data, for memory (60)")
    parser.add_argument("--team-sizes", type=int, nargs="+", choices=(1, 3, 8), default=[3, 8, 1])
    parser.add_argument("--taped", action="store_true", help="a site with errors to be learnt")
    args = parser.parse_args()
    for size in args.team_sizes:
        chain = Chain(WARM_UP + args.seconds, size, args.taped)
        backend = Localizer(chain.simulation.fleet, "limo2").status().backend
        print(
            f"\nLive node, team_size {size}: {backend} backend, "
            f"simulated sensors on {'a taped' if args.taped else 'an exact'} site",
            flush=True,
        )
        with tempfile.TemporaryDirectory() as name:
            if args.rounds:
                inputs = chain.inputs()
                runs: dict[str, list[Run]] = {kind: [] for kind in KINDS}
                for kind in KINDS * args.rounds:
                    runs[kind].append(run_in_real_time(kind, chain, inputs, Path(name)))
                report(runs, args.seconds, size)
            if args.minutes:
                sizes = memory_over(args.minutes, Chain(2 * LAP, size, args.taped), Path(name))
                what = f"MiB at the start, middle and end of {args.minutes:g} minutes"
                row(what, ", ".join(f"{each:.1f}" for each in sizes), "", "", "flat")


if __name__ == "__main__":
    main()
