"""Any source's samples as factors, by that source's own model. Cameras have corners.py."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lie_ekf_core import sources
from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.gate import gate
from lie_ekf_core.sources.source import SiteCalibration
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.rotations import hat, inverse, rotate, transforms
from lie_ekf_tools.drive.samples import Samples
from lie_ekf_tools.drive.solver import Block, robust_sigma, trust
from lie_ekf_tools.drive.tables import Table
from lie_ekf_tools.drive.tracks import INTERVAL, Track
from lie_ekf_tools.survey.motion import SHIFT, Bodies, knot_columns
from lie_ekf_tools.survey.parameters import ANGLE, POSITION, Parameters
from lie_ekf_tools.survey.sightings import FIXED, NO_MOTION, track_at

_SLOT = 0.19  # s, in which one sample of a target is enough
_LEAST_WHITE = 0.04  # of the variance that a source claims
_SLOW = 20.0  # s, for which an error that its source does not model is taken to last
_HALF, _REJECTED = 0.999, 2.0  # the gate at which a sample has half its weight; a multiple of it


@dataclass
class Rows(Table):
    """Indices of a sample, two tracks and an anchor's place; `FIXED` where there is none."""

    sample: Array
    target: Array
    stamp: Array
    span: Array
    observer: Array
    carrier: Array
    place: Array


class Linearized(NamedTuple):
    """Predicted less measured, padded with zeros, and the noise `R`. `by_blocks` has its `columns`.

    `by_bodies` is by the observer's and the carrier's turn and shift, in the world's axes, and by
    the sensor's velocity in those.
    """

    residual: Array
    R: Array
    rows: Array
    by_bodies: Array
    by_blocks: Array
    columns: Array


@dataclass(eq=False)
class Observations:
    """One source in one drive. `accepted` and `misses` are those of the last `factors`.

    `excess` is how many times as large as the source claims its misses were.
    """

    samples: Samples
    drive: int
    rows: Rows
    columns: dict[sources.Block, Array] = field(default_factory=dict)
    accepted: Array = field(init=False)
    misses: Array = field(init=False)
    excess: float = 1.0
    # By column: the variance of a block's changing part, and how many samples share it.
    _changing: dict[int, tuple[float, float]] = field(default_factory=dict)

    def linearize(
        self, parameters: Parameters, observer: Bodies, carrier: Bodies, velocity: Array
    ) -> Linearized:
        """`velocity` is the sensor's, in the world. New blocks become parameters."""
        rows, samples = self.rows, [self.samples.samples[i] for i in self.rows.sample]
        T_map_base, T_map_robot = (
            transforms(observer.R, observer.p),
            transforms(carrier.R, carrier.p),
        )
        # To move an anchor from where the source believes it to be, move the robot the other way.
        anchored = np.flatnonzero(rows.place != FIXED)
        T_map_base[anchored, :3, 3] -= parameters.anchor_shifts[rows.place[anchored]]
        T_base_sensor = self.T_base_sensor
        R_sensor_map = inverse(observer.R @ T_base_sensor[:, :3, :3])
        own, path = (
            rotate(R_sensor_map, velocity),
            np.linalg.norm(np.diff(observer.p, axis=0), axis=1),
        )
        calibrations = {
            block: self._values(block, parameters, 0.0)
            for block in self.samples.source.calibrations
        }
        found = [
            self.samples.linearize(sample, T, v, T_robot if sample.robot else None, calibrations)
            for sample, T, v, T_robot in zip(samples, T_map_base, own, T_map_robot, strict=True)
        ]
        sound = [(i, each) for i, each in enumerate(found) if each is not None]
        blocks = {block for _, each in sound for block in each.by_blocks or ()} - {*calibrations}
        left_out = {b: self._values(b, parameters, path.sum()) for b in sorted(blocks, key=repr)}
        n, m = len(rows), max((len(each.value) for _, each in sound), default=1)
        width = max((sum(len(b.sigmas) for b in e.by_blocks or ()) for _, e in sound), default=0)
        residual, R, count = np.zeros((n, m)), np.tile(np.eye(m), (n, 1, 1)), np.zeros(n, int)
        J, by_blocks = np.zeros((n, m, 15)), np.zeros((n, m, width))
        columns = np.zeros((n, width), int)
        for i, each in sound:
            count[i] = k = len(each.value)
            residual[i, :k], R[i, :k, :k], at = np.negative(each.value), each.R, 0
            for first, part in ((0, each.by_sensor), (6, each.by_robot), (12, each.by_velocity)):
                if part is not None:
                    J[i, :k, first : first + part.shape[1]] = part
            for block, part in (each.by_blocks or {}).items():
                its = slice(at, at := at + len(block.sigmas))
                by_blocks[i, :k, its], columns[i, its] = part, self.columns[block]
                if block in left_out:
                    residual[i, :k] += part @ left_out[block]
        for first in range(0, 15, 3):
            axes = inverse(carrier.R) if first in (6, 9) else R_sensor_map
            J[:, :, first : first + 3] = J[:, :, first : first + 3] @ axes
        arm = rotate(observer.R, T_base_sensor[:, :3, 3])
        J[:, :, ANGLE] += J[:, :, 12:] @ hat(velocity) - J[:, :, POSITION] @ hat(arm)
        broken = ~np.isfinite(residual.sum(axis=1) + J.sum(axis=(1, 2)))
        residual[broken] = J[broken] = by_blocks[broken] = count[broken] = 0
        return Linearized(residual, R, count, J, by_blocks, columns)

    @property
    def T_base_sensor(self) -> Array:
        return np.array([self.samples.samples[i].T_base_sensor for i in self.rows.sample])

    def factors(
        self,
        found: Linearized,
        parameters: Parameters,
        first: int,
        bodies: Sequence[Bodies],
        slack: float,
    ) -> Block:
        """Whitened. The parameters' columns begin at `first`, and poses may be `slack` (m) off."""
        by_observer, by_carrier, by_velocity = np.split(found.by_bodies, [6, 12], axis=2)
        anchored = self.rows.place != FIXED
        places = parameters.of_place(self.rows.place)[:, POSITION] * anchored[:, None]
        parts = [found.by_blocks, -by_observer[:, :, POSITION] * anchored[:, None, None]]
        columns = [first + found.columns, first + places]
        # A fixed target has the observer's columns again, which keeps the band narrow.
        knots = bodies[0].knot, np.where(self.rows.carrier == FIXED, bodies[0].knot, bodies[1].knot)
        by_speeds = np.concatenate([0 * by_velocity, by_velocity], axis=2) / INTERVAL, 0
        for body, knot, J, by_speed in zip(
            bodies, knots, (by_observer, by_carrier), by_speeds, strict=True
        ):
            share = body.share[:, None, None]
            parts += [J * (1 - share) - by_speed, J * share + by_speed]
            columns += [knot_columns(knot + i)[:, : SHIFT.stop] for i in (0, 1)]
        loose = np.c_[bodies[0].jitter + slack**2, bodies[1].jitter, np.zeros((len(anchored), 3))]
        whitening = self._whitening(
            found, (found.by_bodies * loose[:, None]) @ inverse(found.by_bodies), slack
        )
        J = whitening @ np.concatenate(parts, axis=2)
        return Block(rotate(whitening, found.residual), J, np.hstack(columns))

    def _whitening(self, found: Linearized, of_poses: Array, slack: float) -> Array:
        """An error that lasts over n samples counts n times in the variance of each.

        The residuals' steps show the white noise, and their size shows what lasts.
        """
        to_unit = np.linalg.inv(np.linalg.cholesky(found.R))
        z, J = rotate(to_unit, found.residual), to_unit @ found.by_blocks
        table = np.zeros((found.columns.max(initial=0) + 1, 2))
        for column in self._changing.keys() & range(len(table)):
            table[column] = self._changing[column]
        variance, repeats = table[found.columns].transpose(2, 0, 1)[:, :, None]
        modelled, repeated = (J * variance) @ inverse(J), (J * variance * repeats) @ inverse(J)
        following, (white, slow) = np.diff(self.rows.target) == 0, np.zeros((2, z.shape[1]))
        for row, column in enumerate(z.T):
            has = found.rows > row
            steps = np.diff(column)[following & has[1:] & has[:-1]]
            white[row] = max(robust_sigma(steps) ** 2 / 2, _LEAST_WHITE) if len(steps) else 1.0
            if has.any():
                known = white[row] + np.median(modelled[has, row, row])
                slow[row] = max(robust_sigma(column[has]) ** 2 - known, 0)
                excess = math.sqrt((known + slow[row]) / (known - white[row] + 1))
                self.excess = max(self.excess, excess) if row else excess
        waits = np.diff(self.rows.stamp)[following]
        sharing = max(_SLOW / max(np.median(waits), _SLOT), 1) if len(waits) and not slack else 1
        noise = np.diag(white) + to_unit @ of_poses @ inverse(to_unit)
        misfit = (z * rotate(np.linalg.inv(noise + np.diag(slow) + modelled), z)).sum(axis=1)
        ratio = (
            misfit / np.array([gate(_HALF, max(k, 1)) for k in range(z.shape[1] + 1)])[found.rows]
        )
        self.accepted, self.misses = (ratio < _REJECTED) & (found.rows > 0), found.residual
        root = np.linalg.cholesky(noise + np.diag(slow * sharing) + repeated)
        return np.asarray(np.sqrt(trust(ratio))[:, None, None] * np.linalg.solve(root, to_unit))

    def _values(self, block: sources.Block, parameters: Parameters, metres: float) -> Array:
        """A Gauss-Markov error's mean over the drive is a parameter. The rest of it is noise."""
        if block not in self.columns:
            source, stamps = self.samples.source, self.rows.stamp
            key = (source.key,) if block.of_site else (self.samples.robot, self.samples.name)
            lengths = np.ptp(stamps) / block.time_constant + metres / block.distance
            steady = not lengths or isinstance(block, SiteCalibration)
            mean = 1.0 if steady else min(2 * (lengths + math.expm1(-lengths)) / lengths**2, 1.0)
            sigmas = np.array(block.sigmas)
            name = (*key, block, None if steady else self.drive)
            self.columns[block] = parameters.of_block(name, sigmas * math.sqrt(mean))
            repeats = max(len(stamps) / max(lengths / 2, 4), 1)
            for column, sigma in zip(self.columns[block].tolist(), sigmas, strict=True):
                self._changing[column] = (1 - mean) * sigma**2, repeats
        return np.asarray(parameters.values[self.columns[block]])


def observe(
    drives: Sequence[Drive], tracks: Sequence[Track], parameters: Parameters
) -> Iterator[Observations]:
    """Each source's samples at times when the motion is known: thinned, by target and time."""
    places = {place.anchor: index for index, place in enumerate(parameters.places) if place.anchor}
    for number, drive in enumerate(drives):
        for its in drive.sources:
            span = np.array([sample.span for sample in its.samples])
            stamp = its.stamps - span / 2
            target = np.array([FIXED if s.target is None else s.target for s in its.samples])
            place = np.array([places.get(its.anchor(sample), FIXED) for sample in its.samples])
            observer, carrier = (
                track_at(stamp, tracks, number, its.robot),
                np.full(len(span), FIXED),
            )
            usable = observer >= 0
            for robot in {sample.robot for sample in its.samples if sample.robot}:
                some = np.array([sample.robot == robot for sample in its.samples])
                carrier[some] = track_at(stamp[some], tracks, number, robot)
                usable &= ~some | (carrier >= 0)
            rows = Rows(np.arange(len(span)), target, stamp, span, observer, carrier, place)
            if len(rows := rows[drive.keep(its.name, usable, NO_MOTION)]):
                slots = np.c_[rows.target, (rows.stamp - rows.stamp.min()) // _SLOT]
                yield Observations(
                    its, number, rows[np.unique(slots, axis=0, return_index=True)[1]]
                )
