"""Any source against dead reckoning, by that source's own `linearize`.

Each sample is linearized once, at a pose that it agrees with. A stretch is a few samples. Dead
reckoning is laid onto them by one shift and one yaw, and what is left is whitened with the
source's noise, its blocks' time-correlated errors and the drift of dead reckoning.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3
from lie_ekf_core.models.state import wrapped
from lie_ekf_core.sources import Residual, Sample
from lie_ekf_tools.diagnosis.comparison import Comparison, Placings, evenly
from lie_ekf_tools.diagnosis.edits import Part
from lie_ekf_tools.diagnosis.motion import Path
from lie_ekf_tools.diagnosis.readings import Timed
from lie_ekf_tools.diagnosis.unknowns import Unknowns
from lie_ekf_tools.drive.rotations import heading_of, inverse, rotate
from lie_ekf_tools.drive.samples import Samples

__all__ = ["Fixes", "Implied", "Route", "imply"]

_TOLERANCES = {"delay": [0.05], "yaw": [0.02], "shift": [0.0, 0.0], "scale": [0.0]}
_RATE, _MOST_SAMPLES, _MOST_STRETCHES = 10.0, 4000, 400  # Hz, and counts
_NUMBERS, _OVERLAP = 10, 4  # measured in a stretch; stretches that share a moment
_SPANS, _SHORTEST, _LONGEST, _SIGMAS = (1, 3), 2.0, 15.0, 10  # The shorter covers so many sigmas.
_ANYWHERE = (100.0, 100.0, 1.0)  # m and rad
_SPEED_SPAN, _SPEED_ERROR = 0.2, 0.03  # s, and a share
_FASTEST_TURN = 1.0  # rad/s; a gyro in a wrong unit must not excuse itself
_NEWTON_STEPS, _AGREES, _TINY = 4, 1e-4, 1e-9


class Route(NamedTuple):
    """A replay's poses by their arrival. A range, which allows many poses, takes the nearest."""

    received: Array
    T_map_base: Array


class _Agreeing(NamedTuple):
    T_map_sensor: Array
    velocity: Array
    J: Array
    residual: Residual


class Implied(NamedTuple):
    """A row for each sample: the sensor's pose and velocity that it implies, and its model there.

    `J` is by the pose, with the rotation first, and then by the velocity.
    """

    part: Part
    times: Array
    lag: float
    samples: list[Sample]
    T_map_sensor: Array
    velocity: Array
    J: list[Array]
    residuals: list[Residual]


def imply(samples: Samples, timed: Timed, route: Route | None) -> Implied | None:
    """Of the samples of what is fixed in the world."""
    found = {}
    most = min(_MOST_SAMPLES, math.ceil(_RATE * np.ptp(timed.times)))
    for index in evenly(len(timed.rows), most):
        sample, T_map_base = samples.samples[timed.rows[index]], np.eye(4)
        if route is not None:
            row = np.searchsorted(route.received[:-1], samples.received[timed.rows[index]])
            T_map_base = route.T_map_base[row]
        if sample.robot is None and (agreeing := _agreeing(samples, sample, T_map_base)):
            found[index] = agreeing
    if len(found) < _NUMBERS:
        return None
    T, velocity, J, residuals = zip(*found.values(), strict=True)
    part = Part(samples.source.kind, samples.topic, samples.robot)
    kept = [samples.samples[row] for row in timed.rows[[*found]]]
    return Implied(
        part,
        timed.times[[*found]],
        timed.lag,
        kept,
        np.array(T),
        np.array(velocity),
        [*J],
        [*residuals],
    )


def _agreeing(samples: Samples, sample: Sample, T_map_base: Array) -> _Agreeing | None:
    T, velocity = T_map_base @ sample.T_base_sensor, np.zeros(3)
    T_sensor_base = SE3.inverse(sample.T_base_sensor)
    for _ in range(_NEWTON_STEPS):
        try:
            residual = samples.linearize(sample, T @ T_sensor_base, velocity)
        except Exception:  # Another package's bug, which the localizer names.
            return None
        if residual is None:
            return None
        J = np.zeros((len(residual.value), 9))
        J[:, :6] = 0 if residual.by_sensor is None else residual.by_sensor
        J[:, 6:] = 0 if residual.by_velocity is None else residual.by_velocity
        if not np.isfinite(J.sum() + np.sum(residual.value) + np.sum(residual.R)):
            return None
        if np.abs(residual.value).max() < _AGREES:
            return _Agreeing(T, velocity, J, residual)
        step = np.linalg.lstsq(J, residual.value, rcond=None)[0]
        T, velocity = T @ SE3.exp(step[:6]), velocity + step[6:]
    return None


def _stacked(place: Array, turn: Array, speed: Array) -> Array:
    return np.stack([place.real, place.imag, turn, speed.real, speed.imag], axis=-1)[..., None]


class Fixes(Comparison):
    """A source's samples seen from above: x, y and yaw in the world, and two speeds on the base.

    `sigmas` is how well one sample tells each of those five, and infinite if it doesn't.
    """

    def __init__(self, path: Path, implied: Implied, unknowns: Unknowns) -> None:
        self._path, self.part, readings = path, implied.part, path.readings
        self.subject = f"its motion and {self.part.name}"
        self._own = unknowns.add_all(self.part, _TOLERANCES)
        mounts = np.array([sample.T_base_sensor for sample in implied.samples])
        T, R_base_sensor = implied.T_map_sensor, mounts[:, :3, :3]
        self.mount, self._arm = mounts[-1], mounts[:, :2, 3] @ (1, 1j)
        self._times, self.arrivals = implied.times, implied.times + implied.lag
        self._means = np.array([sample.span for sample in implied.samples])
        self.position = T[:, :2, 3] @ (1, 1j)
        self._yaw = np.angle(heading_of(T[:, :3, :3] @ inverse(R_base_sensor)))
        self._velocity = rotate(R_base_sensor, implied.velocity) @ (1, 1j, 0)

        flat = np.zeros((len(T), 9, 5))
        flat[:, 3:6, :2], flat[:, :3, 2] = inverse(T[:, :2, :3]), T[:, 2, :3]
        flat[:, 6:, 3:] = inverse(R_base_sensor[:, :2])
        rank = max(int(np.linalg.matrix_rank(implied.J[0] @ flat[0], 1e-6)), 1)
        self._J, self._R = np.zeros((len(T), rank, 5)), np.tile(np.eye(rank), (len(T), 1, 1))
        self._blocks: dict[tuple[object, float, float], Array] = {}
        for n, (J, residual) in enumerate(zip(implied.J, implied.residuals, strict=True)):
            if len(J) >= rank:
                rows = np.linalg.svd(J @ flat[n])[0][:, :rank].T
                self._J[n], self._R[n] = rows @ J @ flat[n], rows @ residual.R @ rows.T
                for block, B in (residual.by_blocks or {}).items():
                    key = block.name, block.time_constant, block.distance
                    if key not in self._blocks:
                        self._blocks[key] = np.zeros((len(T), rank, len(block.sigmas)))
                    self._blocks[key][n] = rows @ B * block.sigmas
        self._R += _TINY * np.eye(rank)
        self._R *= max(self._scatter([sample.target or 0 for sample in implied.samples]), 1.0)
        total = self._R + sum(B @ inverse(B) for B in self._blocks.values())
        self._information = (self._J * np.linalg.solve(self._R, self._J)).sum(axis=1)
        known = np.median((self._J * np.linalg.solve(total, self._J)).sum(axis=1), axis=0)
        self.sigmas = np.where(known > _TINY, np.maximum(known, _TINY) ** -0.5, math.inf)
        self.places, self.faces, self.speeds = np.isfinite(self.sigmas[[0, 2, 3]])

        self._rows = self._stretches(math.ceil(_NUMBERS / rank))
        spans = self.arrivals[self._rows[:, [0, -1]]]
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance(np.zeros(len(unknowns)))))
        columns = [path.columns, *self._own.values()]
        super().__init__((readings.robot.name,), columns, spans, 1 / _OVERLAP)

    def compare(self, x: Array) -> Array:
        rows, (position, yaw, velocity) = self._rows, self._reckoned(x)
        laid = self._laid(position, yaw)
        moved = np.exp(1j * laid.turn[:, None]) * (position[rows] - laid.reckoned[:, None])
        place = self.position[rows] - laid.in_world[:, None] - moved
        turn = wrapped(self._yaw[rows] - yaw[rows] - laid.turn[:, None])
        speed = (self._velocity - velocity)[rows]
        misses = (self._J[rows] @ _stacked(place, turn, speed)).reshape(len(rows), -1, 1)
        return np.asarray((self._whiten @ misses)[..., 0])

    def placings(self, x: Array) -> Placings:
        return self._laid(*self._reckoned(x)[:2])

    def _scatter(self, targets: list[int]) -> float:
        """The white variance that second differences show, over the one that is claimed."""
        rows, yaw = np.argsort(targets, kind="stable"), np.unwrap(self._yaw)
        bends = (np.diff(each[rows], 2) for each in (self.position, yaw, self._velocity))
        misses = self._J[rows[1:-1]] @ _stacked(*bends)
        squares = (misses * np.linalg.solve(self._R[rows[1:-1]], misses)).sum(axis=(1, 2)) / 6
        return float(np.median(squares) / chdtri(misses.shape[1], 0.5))

    def _reckoned(self, x: Array) -> tuple[Array, Array, Array]:
        """What each sample should say, in dead reckoning's frame."""
        (delay,), (yaw,), shift, (scale,) = (x[columns] for columns in self._own.values())

        def at(times: Array) -> tuple[Array, Array]:
            base = self._path.at(x, times + delay)
            arm = self._arm + complex(*shift)
            return base.position + arm * np.exp(1j * base.heading), base.heading + yaw

        velocity = 0 * self._velocity
        if self.speeds:
            middle, span = self._times - self._means / 2, np.maximum(self._means, _SPEED_SPAN)
            (a, since), (b, until) = at(middle - span / 2), at(middle + span / 2)
            velocity = (b - a) * np.exp(-0.5j * (since + until)) / (span * (1 + scale) + _TINY)
        return *at(self._times), velocity

    def _laid(self, position: Array, yaw: Array) -> Placings:
        """For each stretch, the shift and the yaw that lay these best onto its samples."""
        rows, information = self._rows, self._information[self._rows]
        by_place, by_yaw = information[..., :2].mean(axis=2) + _TINY, information[..., 2]
        theirs, ours = self.position[rows], position[rows]
        middles = [np.average(each, 1, by_place) for each in (theirs, ours)]
        theirs, ours = theirs - middles[0][:, None], ours - middles[1][:, None]
        pull = by_place * theirs * ours.conj() + by_yaw * np.exp(1j * (self._yaw - yaw)[rows])
        sigma = (abs(pull.sum(axis=1)) + _TINY) ** -0.5
        return Placings(
            self.arrivals[rows].mean(axis=1), np.angle(pull.sum(axis=1)), sigma, *middles
        )

    def _stretches(self, count: int) -> Array:
        """The rows of each. They are drawn at random, or a cycle of anchors might give only one."""
        times, readings, rng = self.arrivals, self._path.readings, np.random.default_rng(0)
        white = (np.median(self._information[:, :2].sum(axis=1)) + _TINY) ** -0.5
        span = _SIGMAS * white / readings.speed if self.places else 0.0
        span = max(min(span, _LONGEST), _SHORTEST, count * np.ptp(times) / len(times))
        since = [np.arange(times[0], times[-1], n * span / _OVERLAP) for n in _SPANS]
        until = np.concatenate([each + n * span for each, n in zip(since, _SPANS, strict=True)])
        a, b = np.searchsorted(times, [np.concatenate(since), until])
        a, b = np.unique(np.c_[a, b][(b - a >= count) & (until < times[-1])], axis=0).T
        usable = np.flatnonzero(readings.measured(times[a], times[b - 1]))
        usable = usable[evenly(len(usable), _MOST_STRETCHES)]
        shares = (np.arange(count) + rng.random((len(usable), count))) / count
        spare = (shares * (b - a - count + 1)[usable, None]).astype(int)
        return np.asarray(a[usable, None] + np.arange(count) + spare)

    def _covariance(self, x: Array) -> Array:
        """Of each stretch's residuals. Each step's drift moves all the samples after it."""
        rows, J = self._rows, self._J[self._rows]
        (n, count, rank), times, position = J.shape[:3], self.arrivals[rows], self.position[rows]
        seconds = np.ptp(times, axis=1) + _TINY
        base = self._path.at(x, times)
        way = np.maximum(np.ptp(base.driven, axis=1), abs(position[:, -1] - position[:, 0]))
        turned = np.minimum(np.ptp(base.turned, axis=1), _FASTEST_TURN * seconds)
        along, turn = self._path.drift(way, turned, seconds)
        shares = np.diff(times, axis=1, prepend=times[:, :1]) / seconds[:, None]
        sigmas = np.sqrt(shares[..., None] * np.c_[along, along, turn][:, None])
        sigmas[:, 0] = _ANYWHERE
        lever = position[:, :, None] - position[:, None]
        G = np.tile(np.eye(3), (n, count, count, 1, 1))
        G[..., 0, 2], G[..., 1, 2] = -lever.imag, lever.real
        A = np.einsum("sjma,sjiac,sic,ji->sjmic", J[..., :3], G, sigmas, np.tri(count))
        A = A.reshape(n, count * rank, 3 * count)
        wheels = self._path.readings.robot.odometry.sigma[0]
        speed = wheels**2 + abs(_SPEED_ERROR * self._velocity[rows]) ** 2
        white = self._R[rows] + speed[..., None, None] * J[..., 3:] @ inverse(J[..., 3:])
        C = np.einsum("sjmn,jk->sjmkn", white, np.eye(count))
        for (_, lasts, reaches), B in self._blocks.items():
            alike = np.exp(-abs(times[:, :, None] - times[:, None]) / lasts - abs(lever) / reaches)
            C = C + np.einsum("sjma,skna,sjk->sjmkn", B[rows], B[rows], alike)
        return np.asarray(A @ inverse(A) + C.reshape(n, count * rank, count * rank))
