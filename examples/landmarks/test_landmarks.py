"""The example's model, and the example as an installed source: in replay and in a live node."""

import math
import os
import re
import runpy
import subprocess
import sys
from itertools import takewhile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from lie_ekf_core.groups import SE3
from lie_ekf_core.sources import Sample, State
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.evaluation import compare, read_tum

HERE = Path(__file__).parent
SOURCE = HERE / "lie_ekf_landmarks.py"
TOPIC = "/robot/landmarks"


def test_it_is_short_and_uses_only_stable_modules():
    text = SOURCE.read_text()
    assert len(text.splitlines()) < 100 and not re.search(r"\b(?!self\b)\w+\._(?!replace)", text)
    assert set(re.findall(r"from lie_ekf_core\.(\S+)", text)) <= {"errors", "groups", "sources"}


@pytest.mark.parametrize("robot", [None, "other"])
def test_its_jacobians(robot):
    example, T_map_sensor = runpy.run_path(str(SOURCE)), SE3.exp((0.1, -0.2, 2.0, 1, 2, 0.1))
    T_map_robot, sample = SE3.exp((0, 0.1, -1.0, 3, -1, 0)), Sample((2.0, 0.3), 7, robot)

    def residual(h):
        settings = example["LandmarkSensor"](topic="", places={7: np.add((3, -1, 0), h[12:])})
        source = example["Landmarks"](settings, SimpleNamespace(fleet=None, log=None))
        carrier = None if robot is None else T_map_robot @ SE3.exp(h[6:12])
        return source.linearize(
            sample, State(T_map_sensor @ SE3.exp(h[:6]), None, carrier, {}, 0, 0)
        )

    J = np.transpose([residual(-h).value - residual(h).value for h in 1e-6 * np.eye(15)]) / 2e-6
    _, _, by_sensor, by_robot, _, by_blocks = residual(np.zeros(15))
    assert by_sensor == pytest.approx(J[:, :6], abs=1e-7)
    if robot:
        assert by_robot == pytest.approx(J[:, 6:12], abs=1e-7)
    else:
        assert next(iter(by_blocks.values())) == pytest.approx(J[:, 12:], abs=1e-7)


@pytest.fixture
def woods(shared, tmp_path, monkeypatch):
    """The recording; its fleet file with the scanner; and the entry point, as pip writes it."""
    installed = tmp_path / "lie_ekf_landmarks-0.1.0.dist-info"
    installed.mkdir()
    project = (HERE / "pyproject.toml").read_text()
    group, point = re.search(r'entry-points\."(.+)"\]\n(.+)', project).groups()
    (installed / "METADATA").write_text("Name: lie-ekf-landmarks\n")
    (installed / "entry_points.txt").write_text(f"[{group}]\n" + point.replace('"', ""))
    paths = [str(tmp_path), str(HERE), os.environ.get("PYTHONPATH", "")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))

    folder = shared / "sensors" / "landmarks_woods"
    fleet, places = (
        yaml.safe_load((folder / f"{n}.yaml").read_text()) for n in ("fleet", "landmarks")
    )
    fleet["robots"]["robot"] |= {"planar": True, "landmarks": [{"topic": TOPIC, "places": places}]}
    (tmp_path / "fleet.yaml").write_text(yaml.safe_dump(fleet))
    return folder


@pytest.mark.slow
def test_a_real_robot_meets_its_limits_in_replay(shared, woods, tmp_path):
    command = [sys.executable, "-m", "lie_ekf_tools", "replay", woods / "bag", "--out", tmp_path]
    result = subprocess.run(
        [*command, "--config", tmp_path / "fleet.yaml"], capture_output=True, text=True
    )
    assert result.returncode == 0 and "warning" not in result.stdout, result.stdout + result.stderr
    figures, missed = runpy.run_path(str(shared / "tools" / "score.py"))["score"](woods, tmp_path)
    assert not missed and figures["robot"]["doubting"] < 0.01, figures


@pytest.mark.slow
def test_a_live_node_takes_the_same_sensor(woods, tmp_path):
    pytest.importorskip("rclpy")
    pytest.importorskip("landmark_msgs")
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from lie_ekf_harness.feed import Feed, advertise
    from lie_ekf_harness.harness import open_harness, trajectory_of
    from lie_ekf_msgs.msg import Status

    with open_bag(woods / "bag") as bag, open_harness(tmp_path / "logs") as ros:
        node = ros.start(
            "localizer", robot="robot", fleet=tmp_path / "fleet.yaml", use_sim_time=True
        )
        poses = ros.record(PoseWithCovarianceStamped, "/robot/lie_ekf/pose")
        statuses = ros.record(Status, "/robot/lie_ekf/status")
        records = takewhile(
            lambda record: record[2] < bag.start + 101, bag.raw_messages(bag.topics)
        )
        feed = Feed(
            ros, advertise(ros.node, bag.topics), records, ["robot"], speed=math.inf, step=0.2
        )
        feed.connect()
        feed.play(100.0)
        ros.spin(1.5)
    (scanner,) = (source for source in statuses[-1].sources if source.name == TOPIC)
    assert scanner.kind == "landmark" and scanner.last_reason == "fused", node.log
    errors = compare(trajectory_of(poses), read_tum(woods / "truth" / "robot.tum"))
    assert len(errors) > 500 and np.sqrt(np.mean(errors.errors[:, :2] ** 2) * 2) < 0.045
