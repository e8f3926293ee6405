"""The `play` executable."""

from dataclasses import replace
from pathlib import Path

import pytest
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from lie_ekf_nodes import qos
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording


@pytest.fixture
def bag(tmp_path):
    write_recording(Simulation(replace(SCENARIOS["circular"], duration=1.0)), tmp_path)
    return tmp_path / "bag"


def test_it_loops_with_a_clock_and_latches_static_transforms(ros, bag):
    clock, imu = ros.record(Clock, "/clock"), ros.record(Imu, "/limo1/imu")
    player = ros.start("play", bag=bag, loop=True, rate=2, exclude="odom", wait_for=["/limo1/imu"])
    ros.wait(lambda: any(m.header == imu[0].header for m in imu[1:]), "a second round")
    times = [m.clock.sec + m.clock.nanosec * 1e-9 - Simulation.start for m in clock]
    assert 0 <= min(times) < 0.2 < 0.8 < max(times) <= 1
    static = ros.record(TFMessage, "/tf_static", qos.STATIC)
    ros.wait(lambda: static, "/tf_static")
    assert ros.node.count_publishers("/limo1/odom") == 0
    assert player.stop() == 0


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"bag": "absent"}, "absent does not exist"),
        ({"bag": "~/an absent bag"}, f"{Path.home() / 'an absent bag'} does not exist"),
        ({"rate": 0}, "must be above 0"),
        ({"wait_for": ["/imu"]}, "/limo1/imu"),
    ],
)
def test_bad_input_gives_status_2(ros, bag, parameters, words):
    player = ros.start("play", **{"bag": bag, **parameters})
    ros.wait(lambda: not player.running, "its exit")
    assert player.stop() == 2
    assert words in player.log
