"""A localizer in real time, on a machine too slow for its camera."""

import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from lie_ekf_harness.feed import advertise, in_real_time, records_of
from lie_ekf_harness.harness import trajectory_of
from lie_ekf_nodes import shedding

# Each image takes three of the camera's periods.
SLOWED = """
import sys, time
from lie_ekf_core.localizer import Localizer
from lie_ekf_nodes.localizer import main

add = Localizer.add
def slowly(self, measurement, received):
    time.sleep(0.1 * hasattr(measurement, "ids"))
    add(self, measurement, received)
Localizer.add = slowly
sys.exit(main())
"""


@pytest.mark.slow
def test_it_sheds_detections_says_so_and_stays_right(ros, simulated):
    fleet = simulated(duration=7.0, camera_rate=30.0)
    fleet.path.write_text(yaml.safe_dump(fleet.description))
    parameters = ["--ros-args", "-p", "robot:=limo1", "-p", f"fleet:={fleet.path}"]
    node = ros.spawn([sys.executable, "-c", SLOWED, *parameters], "slowed")
    publishers = advertise(ros.node, fleet.types)
    records = list(records_of(fleet.simulation, ["limo1"]))
    for topic, publisher in publishers.items():
        ros.wait(publisher.get_subscription_count, f"a subscriber to {topic}")
    shift = int(time.time() + 1.5 - fleet.simulation.start)
    for topic, data in in_real_time(records, shift):
        publishers[topic].publish(data)
    ros.wait(lambda: "short of CPU" in node.log, "a word about it", 5.0)
    ros.spin(1.0)
    path = trajectory_of(fleet.poses["limo1"])
    truth = fleet.simulation.truth("limo1", path.stamps - shift)
    assert path.stamps[-1] - shift - fleet.simulation.start > 6.8
    assert "stamp" not in node.log, "samples were lost"
    assert np.linalg.norm(path.poses[:, :3] - truth[:, :3, 3], axis=1).max() < 0.05


def test_shedding_outlasts_an_overload_but_not_a_stall(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(shedding, "time", clock)
    shedder = shedding.Shedding()

    def share_shed(seconds, behind):
        verdicts = []
        for _ in range(round(20 * seconds)):
            clock.now += 0.05
            verdicts.append(shedder.sheds("camera", behind))
        return np.mean(verdicts)

    assert share_shed(0.5, 0.3) > 0.7 and share_shed(6, 0.0) == 0
    assert not list(shedder.problems())
    assert share_shed(2, 0.3) > 0.7 and 0.7 < share_shed(4.5, 0.0) < 1
    assert list(shedder.problems())
    share_shed(1, 0.0)
    assert share_shed(1, 0.0) == 0 and not list(shedder.problems())
