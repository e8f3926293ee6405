"""The one least-squares problem: its unknowns, and its factors at their present values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import heading_of, inverse
from lie_ekf_tools.drive.solver import Block
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.drive.tracks import INTERVAL, Track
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
    motion_residuals,
    reckon,
)
from lie_ekf_tools.survey.parameters import DELAY, Parameters
from lie_ekf_tools.survey.sightings import FIXED, Sightings

_ORIGIN_SIGMA = 1e-5
_ADRIFT_SIGMA = 10.0  # keeps a track solvable whose sightings are all rejected
_LEAST_BIAS_SIGMA = 1e-6


class Origin(NamedTuple):
    """A track whose start has this position and heading, for want of a placed marker."""

    track: int
    T_map_start: Array


class Comparison(NamedTuple):
    """Predicted less seen corners (px), with the Jacobian as `corners.predict` orders it."""

    residual: Array
    jacobian: Array
    observer: Bodies
    carrier: Bodies
    p_camera_marker: Array


@dataclass
class Problem:
    """The unknowns are `knots` and `parameters`; in a step, the knots' columns come first."""

    tracks: list[Track]
    seen: Sightings
    knots: Knots
    parameters: Parameters
    gravity: float
    origin: Origin | None = None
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
        return _columns(np.lexsort((np.concatenate(times), drives))).ravel()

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
        drives = np.array([track.drive for track in self.tracks])[self.seen.observer[rows]]
        return rows[np.lexsort((self.seen.stamp[rows], drives))]

    def bodies(self, seen: Sightings) -> tuple[Bodies, Bodies]:
        """The observers and the carriers, when the images were taken."""
        stamps = seen.stamp - self.parameters.camera_values[seen.camera, DELAY.start]
        return self._bodies(seen.observer, stamps), self._bodies(seen.carrier, stamps)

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
        """Those of the fixed markers, then those of the carried ones."""
        seen, parameters, blocks = self.seen, self.parameters, []
        own = np.c_[parameters.of_camera(seen.camera), parameters.of_place(seen.place)]
        sides = (comparison.observer, corners.OBSERVER), (comparison.carrier, corners.CARRIER)
        for rows, moving in ((seen.carrier == FIXED, sides[:1]), (seen.carrier != FIXED, sides)):
            J = comparison.jacobian[rows] * weights[rows, :, None]
            parts, columns = [J[:, :, : corners.MARKER.stop]], [self.knots.x.size + own[rows]]
            for bodies, side in moving:
                share = bodies.share[rows, None, None]
                parts += [J[:, :, side] * (1 - share), J[:, :, side] * share]
                columns += [_columns(bodies.knot[rows] + i)[:, : SHIFT.stop] for i in (0, 1)]
            residual = comparison.residual[rows] * weights[rows]
            blocks.append(Block(residual, np.concatenate(parts, axis=2), np.hstack(columns)))
        return blocks

    def motion_block(self) -> Block:
        """Every track's intervals in turn, not yet whitened."""
        parts = []
        for reckoning in self.reckonings:
            track = reckoning.track
            k = track.first_knot + np.arange(track.intervals)
            own = self.knots.x.size + self.parameters.of_robot(track.robot.name)
            columns = np.c_[_columns(k), _columns(k + 1), np.tile(own, (len(k), 1))]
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
            if self.origin is not None and self.origin.track == index:
                T, yaw = self.origin.T_map_start, TURN.stop - 1
                miss[yaw] = np.angle(heading_of(self.knots.R[first] @ inverse(T[:3, :3])))
                miss[SHIFT] = x[SHIFT] - T[:3, 3]
                spread[yaw : SHIFT.stop] = _ORIGIN_SIGMA
            columns.append(_columns(first))
            residuals.append(miss)
            sigmas.append(np.maximum(spread, _LEAST_BIAS_SIGMA))
        weights = 1 / np.concatenate(sigmas)[:, None]
        residual = np.concatenate(residuals)[:, None] * weights
        return Block(residual, weights[:, :, None], np.concatenate(columns)[:, None])

    def _bodies(self, tracks: Array, stamps: Array) -> Bodies:
        bodies = Bodies.at_rest(len(stamps))
        for index, rows in groups(tracks):
            if index != FIXED:
                knots = self.knots[self.tracks[index].knots]
                found = self.reckonings[index].bodies(knots, stamps[rows])
                for column, values in zip(bodies, found, strict=True):
                    column[rows] = values
        return bodies


def _columns(knots: Array | int) -> Array:
    return np.add.outer(KNOT_WIDTH * knots, np.arange(KNOT_WIDTH))
