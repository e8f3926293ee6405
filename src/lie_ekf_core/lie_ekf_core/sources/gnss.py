"""Satellite fixes, as sensor_msgs/NavSatFix."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.filter.statistics import FailureCounter
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.results import Learnt, Level, Reason
from lie_ekf_core.settings import values
from lie_ekf_core.settings.sensor import Sensor, key
from lie_ekf_core.sources.checks import Refusal
from lie_ekf_core.sources.hypothesis import Clue
from lie_ekf_core.sources.position import PositionModel
from lie_ekf_core.sources.source import Block, Context, PartialSource, Residual, Sample, State

FIX_TYPE = "sensor_msgs/msg/NavSatFix"
_NO_FIX, _UNKNOWN = -1, 0  # A status, and a type of covariance.
# Further from the datum (m), the world's z axis is half a degree from gravity.
_FARTHEST = 50_000.0
# No receiver is better than this (m), whatever it claims.
_LEAST_SIGMA = 0.005
# Satellites are all on one side of the ground, so heights are worse by about this factor.
_VERTICAL = 2.0
# Echoes and false RTK solutions last about this long (s), so fixes reset a pose no sooner.
_PATIENCE = 30.0
# Altitudes that miss by so many sigmas for so long (s) are reported.
_WRONG_HEIGHT, _WRONG_FOR = 5.0, 10.0
_DELAY = Block("delay", (0.03,), "s")


@dataclass(frozen=True, eq=False, kw_only=True)
class GnssSource(Sensor):
    """A receiver, whose mount is its antenna's. `sigma` stands in for a missing covariance."""

    sigma: float = key(1.5, values.position_sigma)


def has_fix(message: Any) -> bool:
    """Some drivers say that they have none by 0, 0. A status that was never set is -2."""
    return bool(message.status.status != _NO_FIX and (message.latitude or message.longitude))


class Gnss(PartialSource):
    """A sample's values are those of `PositionModel`, in the world frame."""

    key, kind, Settings, message_types = "gnss_sources", "GNSS", GnssSource, (FIX_TYPE,)
    calibrations, _sizes, _firm_rows, _lost_beyond = (_DELAY,), (5, 7), 2, 20.0
    _carried = ("_model",)

    def __init__(self, settings: GnssSource, context: Context) -> None:
        super().__init__(settings, context)
        self._model, self._wrong_height = PositionModel(), FailureCounter(2, _WRONG_FOR)
        self._support = 0
        """For a datum that it took from a fix: how many more fixes were near that than far."""

    def read(self, message: Any) -> list[Sample]:
        if not has_fix(message):
            raise Refusal(Reason.NO_FIX, "it has no fix; its antenna needs a view of the sky")
        self._log.resolve(Reason.NO_FIX)
        place = (float(message.latitude), float(message.longitude), float(message.altitude))
        east, north, up = np.asarray(message.position_covariance, float)[::4].tolist()
        if message.position_covariance_type == _UNKNOWN and not math.isfinite(east + north):
            east = north = up = 0.0
        if not math.isfinite(place[0] + place[1] + east + north) or math.isinf(place[2]):
            raise Refusal(Reason.NOT_FINITE, "a fix holds NaN or infinity; check its driver")
        datum = self._datum_for(*place)
        if math.hypot(*(xyz := datum.to_map(*place).tolist())) > _FARTHEST:
            raise Refusal(Reason.OUT_OF_RANGE, _why_far(datum, *place))
        variance = max(east, north)
        sigma = max(math.sqrt(variance), _LEAST_SIGMA) if variance > 0 else self.settings.sigma
        height_sigma = max(math.sqrt(up), _LEAST_SIGMA) if 0 < up < math.inf else _VERTICAL * sigma
        has_height = datum.altitude is not None and not math.isnan(place[2])
        return [self._model.sample(xyz, sigma, height_sigma if has_height else None)]

    def linearize(self, sample: Sample, state: State) -> Residual:
        """As `PositionModel.residual`, for where the antenna was a delay before the stamp."""
        value, R, by_sensor, _, _, by_blocks = self._model.residual(sample, state)
        by_delay = -(state.T_map_sensor[: len(value), :3] @ state.velocity)[:, None]
        value = value - by_delay @ state.calibrations[_DELAY]
        return Residual(value, R, by_sensor, by_blocks={**(by_blocks or {}), _DELAY: by_delay})

    def learn(self, sample: Sample, before: Array, after: Array) -> None:
        self._model.learn(sample, before, after)
        if len(before) == 3:
            sigma = sample.values[2] * sample.values[6]
            alone = abs(before[2]) > _WRONG_HEIGHT * max(sigma, math.hypot(*before[:2]))
            if self._wrong_height.note(alone, sample.stamp):
                message = (
                    f"its altitudes are {before[2]:+.1f} m from the robot's height, so they count "
                    "for little. Echoes can do that; if it is always so, check that datum.altitude "
                    "is above the ellipsoid, as the fixes are, and not above the sea"
                )
                self._log.report(Level.WARN, Reason.SENSORS_DISAGREE, message)

    def measured(self) -> list[Learnt]:
        return self._model.measured()

    def calibrated(self, errors: Mapping[Block, Array]) -> dict[str, float]:
        return {"time_offset": self.settings.time_offset - errors[_DELAY][0]}

    def _clue(self, sample: Sample, state: State) -> Clue:
        return self._model.clue(sample, state, _PATIENCE)

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        return (
            f"its fixes are {math.hypot(*miss[:2]):.2f} m from the other sensors, though it claims "
            f"{sample.values[2]:.2f} m, so they are not fused. Echoes or a false RTK solution do "
            "that; if it is always so, check the datum and the antenna's mount"
        )

    def _datum_for(self, latitude: float, longitude: float, altitude: float) -> Datum:
        """The fleet file's, or else the first fix."""
        frames = self._context.frames
        if abs(latitude) > 90 or abs(longitude) > 360:
            cause = "is not in degrees"
            if abs(longitude) <= 90 and abs(latitude) <= 180:
                cause = "has its latitude and longitude swapped"
            message = f"a fix at {latitude:.6g}, {longitude:.6g} {cause}; check its driver"
            raise Refusal(Reason.OUT_OF_RANGE, message)
        if self._support and frames.datum is not None:
            near = math.hypot(*frames.datum.to_map(latitude, longitude)) < _FARTHEST
            self._support += 1 if near else -1
            if not self._support:  # Most fixes are far from the first, so that one was wild.
                frames.datum = None
        if frames.datum is None:
            self._support = 2
            known = None if math.isnan(altitude) else altitude
            frames.datum = Datum(latitude=latitude, longitude=longitude, altitude=known)
        return frames.datum


def _why_far(datum: Datum, latitude: float, longitude: float, altitude: float) -> str:
    def distance(*place: float) -> float:
        return math.hypot(*datum.to_map(*place))

    where = f"its fixes, at latitude {latitude:.5f} and longitude {longitude:.5f},"
    if distance(latitude, longitude) < _FARTHEST:
        return f"its altitude of {altitude:.6g} is not in metres; check its driver"
    if distance(longitude, latitude) < _FARTHEST:
        return f"{where} fit the datum only with the two swapped; correct the datum or the driver"
    return (
        f"{where} are {distance(latitude, longitude) / 1000:,.0f} km from the datum; put the datum "
        f"within {_FARTHEST / 1000:.0f} km of the site, with south and west negative"
    )
