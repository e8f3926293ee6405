"""Pose sources and velocity sources against dead reckoning."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import PoseSource, VelocitySource
from lie_ekf_tools.diagnosis.comparison import Comparison, evenly, wrapped
from lie_ekf_tools.diagnosis.motion import Path, drift
from lie_ekf_tools.diagnosis.readings import Integral, Timed
from lie_ekf_tools.diagnosis.unknowns import Part, Unknowns

__all__ = ["Poses", "Speeds"]

_POSE_DELAY, _SCALE, _YAW = 0.05, 0.02, 0.02  # tolerances: s, a share, rad
_POSE_LAGS, _POSE_SLOT = (1.0, 3.0, 6.0), 0.5  # s
_MOST_STRETCHES = 800
_SPAN, _HOP = 1.0, 0.5  # s
_SPEED_ERROR = 0.03  # a share
_TINY = 1e-12


class Poses(Comparison):
    """A pose source's steps against dead reckoning's."""

    def __init__(
        self, path: Path, source: PoseSource, timed: Timed, xyz_rpy: Array, unknowns: Unknowns
    ) -> None:
        self._path, self._source, readings = path, source, path.readings
        self.part = Part("pose", source.topic, readings.robot.name)
        self.subject = f"its motion and the poses on {source.topic}"
        self._delay = unknowns.add(self.part, "delay", _POSE_DELAY)
        self._yaw = unknowns.add(self.part, "yaw", source.angle_sigma)
        keys = np.unique(timed.times // _POSE_SLOT, return_index=True)[1]
        arrivals, self._times = timed.arrivals[keys], timed.times[keys]
        x, y, *_, self._heading = xyz_rpy[timed.rows[keys]].T
        self._position = x + 1j * y
        a = np.tile(np.arange(len(keys)), len(_POSE_LAGS))
        b = np.concatenate([np.searchsorted(arrivals, arrivals + lag) for lag in _POSE_LAGS])
        a, b = a[b < len(keys)], b[b < len(keys)]
        usable = readings.measured(arrivals[a], arrivals[b])
        pairs = np.flatnonzero(usable & (arrivals[b] - arrivals[a] < 2 * _POSE_LAGS[-1]))
        pairs = pairs[evenly(len(pairs), _MOST_STRETCHES)]
        self._a, self._b = a[pairs], b[pairs]
        spans = np.c_[arrivals[self._a], arrivals[self._b]]
        columns = [path.columns, self._delay, self._yaw]
        super().__init__((readings.robot.name,), columns, spans, _POSE_SLOT / len(_POSE_LAGS))

    def compare(self, x: Array) -> Array:
        path, source, a, b = self._path, self._source, self._a, self._b
        places = path.at(x, self._times + x[self._delay])
        mount = path.readings.mount(source)
        heading = places.heading + math.atan2(mount[1, 0], mount[0, 0]) + x[self._yaw]
        position = places.position + complex(*mount[:2, 3]) * np.exp(1j * places.heading)
        step = (self._position[b] - self._position[a]) * np.exp(-1j * self._heading[a])
        miss = step - (position[b] - position[a]) * np.exp(-1j * heading[a])
        turn = wrapped(self._heading[b] - self._heading[a] - heading[b] + heading[a])
        of_position, of_heading = drift(path, places.rows(a), places.rows(b), np.ptp(self.spans, 1))
        of_position += 2 * source.position_sigma**2 + (source.angle_sigma * abs(step)) ** 2
        miss /= np.sqrt(of_position)
        return np.c_[miss.real, miss.imag, turn / np.sqrt(of_heading + 2 * source.angle_sigma**2)]


class Speeds(Comparison):
    """A velocity source's mean over each second against the wheels'."""

    def __init__(
        self, path: Path, source: VelocitySource, timed: Timed, twists: Array, unknowns: Unknowns
    ) -> None:
        self._path, self._source, readings = path, source, path.readings
        self.part = Part("velocity", source.topic, readings.robot.name)
        self.subject = f"its wheels and the speeds on {source.topic}"
        tolerances = {"scale": _SCALE, "yaw": _YAW, "delay": _POSE_DELAY}
        self._own = np.concatenate([unknowns.add(self.part, *item) for item in tolerances.items()])
        self._wheel_scale = unknowns[path.wheels, "scale"]
        mount = readings.mount(source)
        self._point = complex(*mount[:2, 3])
        self._sums = Integral.of(timed, source.scale * twists[timed.rows, :3] @ mount[:2, :3].T)
        since = np.arange(timed.arrivals[0], timed.arrivals[-1] - _SPAN, _HOP)
        heard = np.searchsorted(timed.arrivals, since + _SPAN * np.array([[-0.5], [0], [1], [1.5]]))
        since = since[readings.measured(since, since + _SPAN) & np.diff(heard, axis=0).all(axis=0)]
        since = since[evenly(len(since), _MOST_STRETCHES)]
        spans = np.c_[since, since + _SPAN]
        super().__init__((readings.robot.name,), [path.columns, self._own], spans, _HOP / _SPAN)

    def compare(self, x: Array) -> Array:
        path, (scale, yaw, delay) = self._path, x[self._own]
        rolled = path.wheel_sums(x, self.spans)[0]
        rolled += 1j * (self._point - path.pivot(x)) * path.at(x, self.spans).heading
        told = (1 + scale) * np.exp(1j * yaw) * (self._sums.at(self.spans - delay) @ (1, 1j))
        rolled, told = np.diff(rolled)[:, 0] / _SPAN, np.diff(told)[:, 0] / _SPAN
        # Noise shrinks with a scale too, or else a smaller one would always seem to fit.
        variance = self._source.sigma**2 * abs((1 + scale) * (1 + x[self._wheel_scale])) + _TINY
        miss = (told - rolled) / np.sqrt(variance + _SPEED_ERROR**2 * abs(told) * abs(rolled))
        return np.c_[miss.real, miss.imag]
