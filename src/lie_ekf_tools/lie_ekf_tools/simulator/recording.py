"""A simulation written out as a recording: bag/, fleet.yaml, truth/ and, with flaws, built.yaml."""

from __future__ import annotations

import math
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml
from rosbags.interfaces import (
    Connection,
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer
from tqdm import tqdm

from lie_ekf_core.errors import InputError
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_tools.bags import typestore
from lie_ekf_tools.evaluation import TUM_ROW
from lie_ekf_tools.simulator.ros_messages import describe, ros_messages
from lie_ekf_tools.simulator.sensors import nanoseconds
from lie_ekf_tools.simulator.simulation import Simulation

_PARTS = ("bag", "truth", "built.yaml", "fleet.yaml")
_SIGNATURE = "# Simulated by lie-ekf simulate"
_TRUTH_RATE = 50
_NEVER = QosTime(0, 0)
# So that `ros2 bag play` gives /tf_static to nodes that start after it.
_LATCHED = Qos(
    history=QosHistory.KEEP_LAST,
    depth=1,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=_NEVER,
    lifespan=_NEVER,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_NEVER,
    avoid_ros_namespace_conventions=False,
)


def write_recording(
    simulation: Simulation,
    folder: str | os.PathLike[str],
    storage: Literal["mcap", "sqlite3"] = "mcap",
    detector: Literal["ros2_aruco", "lie_ekf", "apriltag_ros", "apriltag_tf"] = "ros2_aruco",
) -> None:
    """Nothing appears until all is written. It replaces an earlier simulation, and nothing else."""
    folder = Path(folder)
    present = [part for part in _PARTS if os.path.lexists(folder / part)]
    if present and not _is_simulated(folder):
        raise InputError(
            f"{folder / present[0]} exists and is not from a simulation; choose another folder"
        )
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as name:
        staging = Path(name)
        _write_bag(simulation, staging / "bag", StoragePlugin[storage.upper()], detector)
        _write_truth(simulation, staging / "truth")
        description = describe(simulation, detector)
        _write_yaml(staging / "fleet.yaml", f"{_SIGNATURE}, seed {simulation.seed}.", description)
        if simulation.scenario.flaws:
            title = "# How far each part is from fleet.yaml; docs/simulator.md gives the signs."
            _write_yaml(staging / "built.yaml", title, asdict(simulation.built))
        for part in present:
            (folder / part).rename(staging / f"earlier-{part}")
        for part in _PARTS:
            if (staging / part).exists():
                (staging / part).rename(folder / part)


def _write_yaml(path: Path, comment: str, content: dict[str, Any]) -> None:
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=100)
    path.write_text(f"{comment}\n{text}")


def _is_simulated(folder: Path) -> bool:
    fleet = folder / "fleet.yaml"
    return fleet.is_file() and fleet.read_bytes().startswith(_SIGNATURE.encode())


def _write_bag(simulation: Simulation, path: Path, storage: StoragePlugin, detector: str) -> None:
    store = typestore()
    connections: dict[str, Connection] = {}
    seconds = math.ceil(simulation.scenario.duration)
    with (
        Writer(path, version=8, storage_plugin=storage) as writer,
        tqdm(total=seconds, unit="s", desc="simulating", leave=False, disable=None) as progress,
    ):
        done = 0
        for topic, message, received in ros_messages(simulation, detector, odom_tf=True):
            kind = message.__msgtype__
            if topic not in connections:
                qos = [_LATCHED] if topic == "/tf_static" else []
                connections[topic] = writer.add_connection(
                    topic, kind, typestore=store, offered_qos_profiles=qos
                )
            data = store.serialize_cdr(message, kind)
            writer.write(connections[topic], nanoseconds(received), data)
            if received - simulation.start > done + 1:
                done += 1
                progress.update()


def _write_truth(simulation: Simulation, folder: Path) -> None:
    folder.mkdir()
    rows, block = math.ceil(simulation.scenario.duration * _TRUTH_RATE) + 1, 5000
    for robot in simulation.scenario.names:
        with (folder / f"{robot}.tum").open("w") as file:
            for first in range(0, rows, block):
                stamps = simulation.start + np.arange(first, min(first + block, rows)) / _TRUTH_RATE
                poses = [to_xyz_quat(T) for T in simulation.truth(robot, stamps)]
                np.savetxt(file, np.column_stack([stamps, poses]), fmt=TUM_ROW)
