"""The one least-squares problem: its unknowns, and its factors at their present values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import inverse, log, rotate
from lie_ekf_tools.drive.solver import Block, trust
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.drive.tracks import CELL, CELLS, INTERVAL, Track
from lie_ekf_tools.survey import corners
from lie_ekf_tools.survey.motion import (
    ACCEL_BIAS,
    GYRO_BIAS,
    KNOT_WIDTH,
    SHIFT,
    TURN,
    Bodies,
    Knots,
    Path,
    knot_columns,
    motion_residuals,
    reckon,
)
from lie_ekf_tools.survey.observations import Linearized, Observations
from lie_ekf_tools.survey.parameters import DELAY, Parameters
from lie_ekf_tools.survey.sightings import FIXED, Sightings

_ADRIFT_SIGMA = 10.0  # keeps a track solvable whose sightings are all rejected
_LEAST_BIAS_SIGMA = 1e-6
# A floor that nothing measures is so near its guess (m), and changes so much an interval.
_HEIGHT, _FLOOR_SIGMA, _FLOOR_STEP, _PLANAR_STEP = SHIFT.stop - 1, 0.3, 0.003, 0.0002
# A standing robot turns by so much (rad) an interval. At so many sigmas of the gyro, it is pushed.
_STANDING_TURN, _PUSHED = 1e-4, 4.0
_VELOCITY_SPAN = 0.2  # s


class Origin(NamedTuple):
    """A prior of a track's start. `sigma` is by a knot's turn and shift, and may be infinite."""

    T_map_start: Array
    sigma: Array


class Comparison(NamedTuple):
    """Predicted less seen corners (px), with the Jacobian as `corners.predict` orders it."""

    residual: Array
    jacobian: Array
    observer: Bodies
    carrier: Bodies
    p_camera_marker: Array


@dataclass
class Problem:
    """The unknowns are `knots` and `parameters`; in a step, the knots' columns come first.

    `origins` and `floors` go by track. The latter are the heights of those taken to stay level.
    """

    tracks: list[Track]
    seen: Sightings
    knots: Knots
    parameters: Parameters
    gravity: float
    observed: list[Observations]
    origins: dict[int, Origin] = field(default_factory=dict)
    floors: dict[int, float] = field(default_factory=dict)
    reckonings: list[Path] = field(init=False)

    def __post_init__(self) -> None:
        self.move(np.zeros(self.size))

    @property
    def size(self) -> int:
        return self.knots.x.size + len(self.parameters.values)

    @property
    def order(self) -> Array:
        """The knots' columns by drive and time, so that each factor's lie close together."""
        times = [track.start + INTERVAL * np.arange(track.intervals + 1) for track in self.tracks]
        drives = np.repeat([track.drive for track in self.tracks], [len(t) for t in times])
        return knot_columns(np.lexsort((np.concatenate(times), drives))).ravel()

    def move(self, step: Array) -> None:
        of_knots, of_parameters = np.split(step, [self.knots.x.size])
        self.knots = self.knots.moved(of_knots.reshape(-1, KNOT_WIDTH))
        parameters = self.parameters
        parameters.values = parameters.values + of_parameters
        self.reckonings = [
            reckon(t, self.knots[t.knots], parameters.values[parameters.of_robot(t.robot.name)])
            for t in self.tracks
        ]

    def in_time(self, rows: Array) -> Array:
        """These rows of `seen`, the earliest first."""
        return rows[np.lexsort((self.seen.stamp[rows], self.seen.drive[rows]))]

    def bodies(self, seen: Sightings) -> tuple[Bodies, Bodies]:
        """The observers and the carriers, when the images were taken."""
        stamps = seen.stamp - self.parameters.camera_values[seen.camera, DELAY.start]
        return self.bodies_at(seen.observer, stamps), self.bodies_at(seen.carrier, stamps)

    def compare(self, seen: Sightings) -> Comparison:
        parameters, (observer, carrier) = self.parameters, self.bodies(seen)
        size = np.array([place.size for place in parameters.places])[seen.place]
        focal_px = np.array([camera.focal_px for camera in parameters.cameras])[seen.camera, None]
        image, J, p = corners.predict(
            observer,
            parameters.T_base_camera[seen.camera],
            parameters.camera_values[seen.camera],
            carrier,
            parameters.T_parent_marker[seen.place],
            parameters.place_values[seen.place],
            size,
        )
        J *= focal_px[:, :, None]
        residual = focal_px * (image - corners.image_of(seen.R, seen.p, size))
        return Comparison(residual, J, observer, carrier, p)

    def sighting_blocks(self, comparison: Comparison, weights: Array) -> list[Block]:
        """The first is of the fixed markers, as the robots' cameras see them."""
        seen, parameters, blocks = self.seen, self.parameters, []
        own = np.c_[parameters.of_camera(seen.camera), parameters.of_place(seen.place)]
        sides = (comparison.observer, corners.OBSERVER), (comparison.carrier, corners.CARRIER)
        driving, carried = seen.observer != FIXED, seen.carrier != FIXED
        # A side that is fixed in the world has no columns.
        by_knots = (driving, ~carried, sides[:1]), (driving, carried, sides)
        for some, others, moving in (
            *by_knots,
            (~driving, carried, sides[1:]),
            (~driving, ~carried, ()),
        ):
            rows = some & others
            J = comparison.jacobian[rows] * weights[rows, :, None]
            parts, columns = [J[:, :, : corners.MARKER.stop]], [self.knots.x.size + own[rows]]
            for bodies, side in moving:
                share = bodies.share[rows, None, None]
                parts += [J[:, :, side] * (1 - share), J[:, :, side] * share]
                columns += [knot_columns(bodies.knot[rows] + i)[:, : SHIFT.stop] for i in (0, 1)]
            residual = comparison.residual[rows] * weights[rows]
            blocks.append(Block(residual, np.concatenate(parts, axis=2), np.hstack(columns)))
        return blocks

    def linearized(self, each: Observations) -> tuple[Linearized, tuple[Bodies, Bodies]]:
        """With its observers and carriers."""
        rows, point = each.rows, each.T_base_sensor[:, :3, 3]
        half = np.maximum(rows.span, _VELOCITY_SPAN) / 2
        ends = (self.bodies_at(rows.observer, rows.stamp + lead) for lead in (-half, half))
        before, after = (end.p + rotate(end.R, point) for end in ends)
        bodies = self.bodies_at(rows.observer, rows.stamp), self.bodies_at(rows.carrier, rows.stamp)
        return each.linearize(
            self.parameters, *bodies, (after - before) / 2 / half[:, None]
        ), bodies

    def source_block(self, each: Observations, slack: float) -> Block:
        """Whitened, for poses that may still be `slack` metres off."""
        found, bodies = self.linearized(each)
        return each.factors(found, self.parameters, self.knots.x.size, bodies, slack)

    def floor_block(self) -> Block:
        """Whitened steps of the height."""
        tracks = [self.tracks[index] for index in self.floors]
        k = np.array([t.first_knot + i for t in tracks for i in range(t.intervals)], int)
        sigmas = [_PLANAR_STEP if track.robot.planar else _FLOOR_STEP for track in tracks]
        J = (
            np.array([-1, 1])
            / np.repeat(sigmas, np.array([t.intervals for t in tracks], int))[:, None, None]
        )
        ends = np.c_[k, k + 1]
        return Block(rotate(J, self.knots.x[ends, _HEIGHT]), J, KNOT_WIDTH * ends + _HEIGHT)

    def standing_block(self) -> Block:
        """Whitened zero-velocity updates of the heading, which show the gyro's bias."""
        parts = []
        for path in self.reckonings:
            track, yaw = path.track, TURN.stop - 1
            k = np.flatnonzero((track.standing & track.known[:, 0]).reshape(-1, CELLS).all(axis=1))
            wheels, gyro = (
                CELL * rate.reshape(-1, CELLS).sum(axis=1)[k]
                for rate in (track.twist[:, 5], path.rate[:, 2])
            )
            weight = trust((gyro / _PUSHED / track.noise[k, 2]) ** 2 / INTERVAL) ** 2
            weight = (weight / np.hypot(_STANDING_TURN, wheels))[:, None]
            ends = track.first_knot + np.c_[k, k + 1]
            R0, R1 = self.knots.R[ends.T]
            turn = log(R1 @ inverse(R0))[:, yaw:]
            parts.append((turn * weight, weight[:, None] * (-1, 1), KNOT_WIDTH * ends + yaw))
        return Block(*map(np.concatenate, zip(*parts, strict=True)))

    def motion_block(self) -> Block:
        """Every track's intervals in turn, not yet whitened."""
        parts = []
        for reckoning in self.reckonings:
            track = reckoning.track
            k = track.first_knot + np.arange(track.intervals)
            own = self.knots.x.size + self.parameters.of_robot(track.robot.name)
            columns = np.c_[knot_columns(k), knot_columns(k + 1), np.tile(own, (len(k), 1))]
            residual, J = motion_residuals(reckoning, self.knots[track.knots], self.gravity)
            parts.append((residual, J, columns))
        return Block(*map(np.concatenate, zip(*parts, strict=True)))

    def prior_block(self, sigma: Array) -> Block:
        """Whitened priors: of the parameters, with this `sigma`, and of each track's start."""
        columns = [self.knots.x.size + np.arange(len(sigma))]
        residuals, sigmas = [self.parameters.values], [sigma]
        for index, track in enumerate(self.tracks):
            first, imu = track.first_knot, track.robot.imu
            x, miss = self.knots.x[first], np.zeros(KNOT_WIDTH)
            spread = np.full(KNOT_WIDTH, _ADRIFT_SIGMA)
            miss[GYRO_BIAS], spread[GYRO_BIAS] = x[GYRO_BIAS] - track.gyro_bias, imu.gyro_bias_sigma
            miss[ACCEL_BIAS] = x[ACCEL_BIAS] - track.accel_bias
            spread[ACCEL_BIAS] = imu.accel_bias_sigma
            if index in self.floors:
                miss[_HEIGHT], spread[_HEIGHT] = x[_HEIGHT] - self.floors[index], _FLOOR_SIGMA
            if origin := self.origins.get(index):
                T, own = origin.T_map_start, np.flatnonzero(origin.sigma < spread[: SHIFT.stop])
                misses = np.r_[log(self.knots.R[first] @ T[:3, :3].T), x[SHIFT] - T[:3, 3]]
                miss[own], spread[own] = misses[own], origin.sigma[own]
            columns.append(knot_columns(first))
            residuals.append(miss)
            sigmas.append(np.maximum(spread, _LEAST_BIAS_SIGMA))
        weights = 1 / np.concatenate(sigmas)[:, None]
        residual = np.concatenate(residuals)[:, None] * weights
        return Block(residual, weights[:, :, None], np.concatenate(columns)[:, None])

    def bodies_at(self, tracks: Array, stamps: Array) -> Bodies:
        bodies = Bodies.at_rest(len(stamps))
        for index, rows in groups(tracks):
            if index != FIXED:
                knots = self.knots[self.tracks[index].knots]
                found = self.reckonings[index].bodies(knots, stamps[rows])
                for column, values in zip(bodies, found, strict=True):
                    column[rows] = values
        return bodies
