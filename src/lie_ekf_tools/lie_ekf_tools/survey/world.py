"""What gives each connected group of the first layout its place in the world frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_tools.drive.rotations import about_z, heading_of, inverse, rotate, transforms
from lie_ekf_tools.survey.layout import Nodes
from lie_ekf_tools.survey.motion import SHIFT
from lie_ekf_tools.survey.problem import Origin, Problem
from lie_ekf_tools.survey.sightings import FIXED
from lie_ekf_tools.survey.ties import Ties

ELSEWHERE = 0.25
"""Metres by which the first layout may miss."""

_MOST_PLACES = 20  # whose pairs are tried
_EXACTLY = 1e-5


class World:
    """`frames` holds T_map_layout by a group's label, and `origins` go by track.

    In order of preference, the frame is that of placed markers; of a source; of placed anchors;
    of a robot's `initial_pose`; of a fixed camera's; and of the first robot's start.
    """

    def __init__(
        self,
        problem: Problem,
        nodes: Nodes,
        labels: Array,
        ties: Ties,
        found: Mapping[int, Array],
        T_layout_map: Array,
    ) -> None:
        self._problem, self._ties, places = problem, ties, problem.parameters.places
        self.of_track, of_place, of_camera, (of_world,) = np.split(labels, nodes)
        self.frames: dict[int, Array] = {}
        self.origins: dict[int, Origin] = {}
        fixed = [index for index in found if places[index].robot is None]
        for group in set(self.of_track.tolist()):
            taped = [i for i in fixed if of_place[i] == group and places[i].taped]
            if markers := [i for i in taped if not places[i].anchor]:
                self.frames[group] = _align([(places[i].T_nominal, found[i]) for i in markers], 1)
            elif group == of_world:
                self.frames[group] = self._at_height(np.linalg.inv(T_layout_map), group)
            elif len(taped) > 1:
                flat = [(_flat(places[i].T_nominal), _flat(found[i])) for i in taped]
                self.frames[group] = self._at_height(_align(flat, 0), group)

        cameras = problem.parameters.cameras
        stations = [i for i in set(problem.seen.camera.tolist()) if cameras[i].is_fixed]
        marked = {of_place[i] for i in fixed if not places[i].anchor}
        heard = {t for each in problem.observed for t in (*each.rows.observer, *each.rows.carrier)}
        anchored = {*self.of_track[ties.track[ties.place != FIXED]], *of_camera[stations]}
        useful = [i for i, group in enumerate(self.of_track) if group in marked | anchored]
        posed = [i for i in useful if self._initial_pose(i) is not None]
        for index in stations if not (self.frames or posed) else ():
            if (T_written := cameras[index].T_written) is not None:
                self.frames.setdefault(
                    of_camera[index], _align([(T_written, cameras[index].T_nominal)], 1)
                )
        if not self.frames and useful:
            self._start_at((posed or useful)[0], exact=True)
        # Robots that only range to each other are tied by their starts.
        for index in sorted(heard - {FIXED}):
            if (
                self.of_track[index] not in {*self.frames, *marked}
                and self._initial_pose(index) is not None
            ):
                self._start_at(index, exact=False)
        if not self.frames:
            raise InputError(
                "no fixed marker was seen, and no anchor or other source gives the world frame. "
                "Hang some markers, list them under `markers` with no `robot`, and drive past "
                "them; among anchors, drive in curves."
            )
        self.adrift = [
            [places[i].id for i in fixed if of_place[i] == group and not places[i].anchor]
            for group in sorted(marked - self.frames.keys())
        ]

    def _initial_pose(self, index: int) -> Array | None:
        """It holds only for a robot's first track, in the first drive."""
        tracks = self._problem.tracks
        first = next(track for track in tracks if track.robot is tracks[index].robot)
        return first.robot.T_map_initial if first is tracks[index] and not first.drive else None

    def _start_at(self, index: int, exact: bool) -> None:
        """With a compass and no `initial_pose`, the world's axes are the compass's."""
        problem, given = self._problem, self._initial_pose(index)
        track, T = problem.tracks[index], np.eye(4) if given is None else given
        R, p = problem.knots.R[track.first_knot], problem.knots.x[track.first_knot, SHIFT]
        heading, robot = heading_of(T[:3, :3] @ R.T), track.robot
        sigma = np.repeat([robot.initial_angle_sigma, robot.initial_position_sigma], 3)
        if exact:
            sigma[2:] = _EXACTLY
        if given is None:
            sigma[:2] = np.inf
        ties = self._ties[self.of_track[self._ties.track] == self.of_track[index]]
        if given is None and len(ties := ties[np.isfinite(ties.heading)]):
            laid = heading_of(problem.bodies_at(ties.track, ties.stamp).R)
            heading = np.asarray(np.vdot(laid, np.exp(1j * ties.heading)))
            T, sigma[2] = transforms(about_z(np.angle(heading)) @ R, T[:3, 3]), np.inf
        self.frames[self.of_track[index]] = _level(heading, p, T[:3, 3])
        self.origins[index] = Origin(T, sigma)

    def _at_height(self, T: Array, group: int) -> Array:
        """By the sources' heights; with none, by an `initial_pose`.

        Else z = 0 is the floor, and the base is as low as it can be with no sensor beneath that.
        """
        ties, problem = self._ties[self.of_track[self._ties.track] == group], self._problem
        if len(heights := (ties.actual - ties.point)[np.isfinite(ties.actual[:, 2]), 2]):
            T[2, 3] = np.median(heights)
            return T
        own = np.flatnonzero(self.of_track == group).tolist()
        index = next((i for i in own if self._initial_pose(i) is not None), own[0])
        track, given = problem.tracks[index], self._initial_pose(index)
        T[2, 3] = (
            -min(0, track.imu_point[2], track.wheel_point[2]) if given is None else given[2, 3]
        )
        if ties.in_world.any():  # Nothing else fixes the height, so this defines it.
            self.origins[index] = Origin(T, np.r_[np.full(5, np.inf), _EXACTLY])
        return T


def _flat(T: Array) -> Array:
    return transforms(T[:3, :3], T[:3, 3] * (1, 1, 0))


def _level(heading: Array, point: Array, goal: Array) -> Array:
    """The turn about z by a complex `heading`, and the shift, that take `point` to `goal`."""
    R = about_z(np.angle(heading))
    return transforms(R, goal - rotate(R, point))


def _align(pairs: Sequence[tuple[Array, Array]], facing: float) -> Array:
    """T_map_layout from poses in both; some may have moved. Orientations count by `facing`."""
    goals, found = np.array(pairs).swapaxes(0, 1)
    facings = facing * heading_of(goals[:, :3, :3] @ inverse(found[:, :3, :3]))

    def fit(rows: list[int]) -> Array:
        goal, point = goals[rows, :3, 3], found[rows, :3, 3]
        a, b = ((p - p.mean(axis=0))[:, :2] @ (1, 1j) for p in (goal, point))
        # A facing counts as a lever of the length that the layout may miss by.
        heading = np.vdot(b, a) + ELSEWHERE**2 * facings[rows].sum()
        return _level(heading, point.mean(axis=0), goal.mean(axis=0))

    def misses(T: Array) -> Array:
        return np.asarray(np.linalg.norm((T @ found - goals)[:, :3, 3], axis=1))

    some, counts = range(0, len(pairs), -(-len(pairs) // _MOST_PLACES)), (1, 2) if facing else (2,)
    trials = [fit(list(rows)) for count in counts for rows in combinations(some, count)]
    miss = min(map(misses, trials), key=lambda miss: np.log1p((miss / ELSEWHERE) ** 2).sum())
    return fit(np.flatnonzero(miss <= np.sort(miss)[counts[0] - 1] + ELSEWHERE).tolist())
