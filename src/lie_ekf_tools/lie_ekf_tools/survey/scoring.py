"""A survey against the truth, for tests and benchmarks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, UnplacedMarker
from lie_ekf_tools.drive.rotations import about_z, heading_of, log, transforms
from lie_ekf_tools.simulator import Simulation
from lie_ekf_tools.survey.result import Quantity, Result


def sizes_only(fleet: Fleet) -> Fleet:
    unplaced = {n: UnplacedMarker(size=m.size, robot=m.robot) for n, m in fleet.markers.items()}
    return replace(fleet, markers={}, unplaced_markers=unplaced)


def built_markers(sim: Simulation) -> dict[int, Array]:
    markers = sim.fleet.markers.items()
    return {n: sim.built.markers[n].applied_to(marker.T_parent_marker) for n, marker in markers}


def fixed_markers(result: Result) -> dict[int, Array]:
    return {n: m.T_parent_marker for n, m in result.markers.items() if m.robot is None}


def best_fit(found: Mapping[int, Array], true: Mapping[int, Array]) -> Array:
    """The rigid T_true_found that brings the markers' centres closest."""
    points, goals = (np.array([poses[n][:3, 3] for n in found]) for poses in (found, true))
    T = np.eye(4)
    rotation = Rotation.align_vectors(goals - goals.mean(axis=0), points - points.mean(axis=0))[0]
    T[:3, :3] = rotation.as_matrix()
    T[:3, 3] = goals.mean(axis=0) - T[:3, :3] @ points.mean(axis=0)
    return T


def distances(found: Mapping[int, Array], true: Mapping[int, Array]) -> Array:
    """Of each marker from its true place, after the best rigid fit."""
    T = best_fit(found, true)
    return np.array([np.linalg.norm((T @ found[n] - true[n])[:3, 3]) for n in found])


def anchor_distances(result: Result, true: Fleet) -> Array:
    anchors = list(result.anchors.items())
    found = {i: anchor.T_parent_marker for i, (_, anchor) in enumerate(anchors)}
    places = np.array([true.anchors[name].xyz for name, _ in anchors])
    return distances(found, dict(enumerate(transforms(np.eye(3), places))))


def errors_in_sigmas(result: Result, sim: Simulation) -> dict[str, Array]:
    """For each kind of value, rows of its error over its sigma and over its written tolerance.

    A map made from sizes alone is compared in the frame of the first robot's start.
    """
    true = built_markers(sim)
    ratios: dict[str, list[Array]] = defaultdict(list)

    def add(kind: str, error: Array, quantity: Quantity) -> None:
        ratios[kind] += list(np.c_[error / quantity.sigma, error / quantity.tolerance])

    T_true_map = np.eye(4)
    if not result.fleet.markers:
        (robot_name, _), path = next(iter(result.trajectories.items()))
        (T,) = sim.truth(robot_name, path.stamps[:1])
        T_true_map = transforms(about_z(np.angle(heading_of(T[:3, :3]))), T[:3, 3])
    for number, marker in result.markers.items():
        T, kind = marker.T_parent_marker, "carried_markers" if marker.robot else "markers"
        T_true = true[number] if marker.robot else np.linalg.solve(T_true_map, true[number])
        add(f"{kind}.position", (T - T_true)[:3, 3], marker.quantities["position"])
        add(f"{kind}.angle", log(T[:3, :3] @ T_true[:3, :3].T), marker.quantities["angle"])
    for sensor in result.sensors:
        robot = sim.built.robots[sensor.robot]
        changes: dict[str, object] = {
            "angle": robot.imu.angle if sensor.key == "imu" else 0,
            "gyro_scale": 1 / (1 + robot.gyro_scale) - 1,
            "scale": 1 / (1 + robot.wheel_scale) - 1,
            "pivot": (robot.pivot, 0),
        }
        if camera := robot.cameras.get(sensor.topic):
            changes = {
                "position": camera.mount.position,
                "angle": camera.mount.angle,
                "delay": camera.delay,
                "range_scale": camera.range_scale - camera.focal_length,
                "focal_length": camera.focal_length,
            }
        for name, quantity in sensor.quantities.items():
            add(f"{sensor.key}.{name}", quantity.change - np.array(changes[name]), quantity)
    return {kind: np.array(rows) for kind, rows in ratios.items()}
