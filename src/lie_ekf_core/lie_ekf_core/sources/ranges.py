"""Ranges by radio, as sensor_msgs/Range: to anchors that are fixed, or that other robots carry."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3
from lie_ekf_core.results import Learnt, Reason
from lie_ekf_core.settings import values
from lie_ekf_core.settings.entry import nearest, quote
from lie_ekf_core.settings.robot import Fleet
from lie_ekf_core.settings.sensor import Sensor, key
from lie_ekf_core.sources.checks import Refusal
from lie_ekf_core.sources.hypothesis import Clue
from lie_ekf_core.sources.source import (
    Block,
    Context,
    Drift,
    PartialSource,
    Residual,
    Sample,
    SiteCalibration,
    State,
)

RANGE_TYPE = "sensor_msgs/msg/Range"
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# A site's radios are of one make, so most of their error is common to all.
SCALE = SiteCalibration("range scale", (0.04,), "", 36_000.0, of_site=True)
BIAS = SiteCalibration("range bias", (0.25,), "m", 36_000.0, of_site=True)
# Each end adds a bias (m) of its own, by its antenna's delay and its taped place, for so long (s).
_OWN_BIAS, _BIAS_TIME = 0.06, 1800.0
# The white noise (m), at first and at least. Its steps' median is 0.954 times as large.
_NOISE, _LEAST_NOISE, _MEDIAN_STEP = 0.25, 0.02, 0.954
# It is judged by so many steps, of which the first few are those of its prior.
_STEPS, _PRIOR_STEPS = 150, 5
# Echoes and the antennas' patterns add so much (m), and this share of the noise, for so long (s).
_ECHO, _ECHO_SHARE, _ECHO_TIME = 0.03, 0.25, 3.0
# More ranges to an anchor than one in so long (s) add cost and little else.
_INTERVAL = 0.09
# No ranging radio reaches further (m), unless the anchors are as far apart.
REACH = 300.0
# Anchors near one plane tell little of the height, so it is kept to this sigma (m).
_HEIGHT = 0.3
# Ranges that agree on another pose reset it after this long (s).
_PATIENCE = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RangeSource(Sensor):
    """A radio. Each message's frame names its anchor, unless the whole topic is of one `anchor`.

    A range is `scale` times the reading, less the `bias` (m).
    """

    anchor: str | None = key(None, values.optional(values.frame))
    unit: Literal["m", "cm", "mm"] = key("m", values.choice(*METRES))
    scale: float = key(1.0, values.factor)
    bias: float = key(0.0, values.length(-10, 10))


class Ranges(PartialSource):
    """A sample's target is its anchor's place among the sorted names.

    Its values are the range, the sigma of the white noise, and the time since the last one.
    """

    key, kind, Settings, message_types = "range_sources", "range", RangeSource, (RANGE_TYPE,)
    _sizes, _firm_rows, _needs_mount = (3,), 1, False
    _carried = ("_sigma", "_steps")

    def __init__(self, settings: RangeSource, context: Context) -> None:
        anchors = context.fleet.anchors
        own = [anchor.xyz for anchor in anchors.values() if anchor.robot == context.robot]
        if settings.T_base_sensor is None and len(own) == 1:  # One radio asks and answers.
            settings = replace(settings, T_base_sensor=SE3.exp((0.0, 0.0, 0.0, *own[0])))
        super().__init__(settings, context)
        self._names = sorted(anchors)
        self._targets = {name: target for target, name in enumerate(self._names)}
        self._places = [np.array(anchors[name].xyz) for name in self._names]
        fixed = [anchor.xyz for anchor in anchors.values() if anchor.robot is None]
        self._reach = REACH + (math.hypot(*np.ptp(fixed, axis=0)) if fixed else 0.0)
        self._sigma, self._steps = _NOISE, deque([_NOISE] * _PRIOR_STEPS, _STEPS)
        self._stamps: dict[int, float] = {}
        self._left: dict[int | None, float] = {}

    @classmethod
    def robots_seen(cls, settings: RangeSource, fleet: Fleet) -> set[str]:
        anchors = (a for name, a in fleet.anchors.items() if settings.anchor in (None, name))
        return {anchor.robot for anchor in anchors if anchor.robot is not None}

    def linearize(self, sample: Sample, state: State) -> Residual | None:
        """measured = (1 + scale) |radio - anchor| + bias + each end's bias + echo + noise."""
        (measured, noise, _), T_map_sensor = sample.values, state.T_map_sensor
        sigma = math.hypot(noise, _ECHO, _ECHO_SHARE * noise)
        line = T_map_sensor[:3, 3] - self._place(sample, state)
        if not (distance := math.hypot(*line)):
            return None
        along, one = line / distance, np.ones((1, 1))
        by_sensor, by_robot = np.zeros((1, 6)), None
        by_sensor[0, 3:] = along @ T_map_sensor[:3, :3]
        if state.T_map_robot is not None:
            away = -along @ state.T_map_robot[:3, :3]
            (x, y, z), (u, v, w) = self._places[sample.target or 0].tolist(), away.tolist()
            by_robot = np.array([[y * w - z * v, z * u - x * w, x * v - y * u, u, v, w]])
        by_blocks: dict[Block, Array] = {SCALE: distance * one, BIAS: one}
        for end in (self._context.robot, sample.robot or sample.target):
            by_blocks[Drift(("bias", end), (_OWN_BIAS,), "m", _BIAS_TIME, of_site=True)] = one
        value = np.array([measured - distance])
        if sample.robot is not None or state.height_variance < _HEIGHT**2:
            return Residual(value, sigma**2 * one, by_sensor, by_robot, by_blocks=by_blocks)
        by_sensor = np.vstack((by_sensor, (0.0, 0.0, 0.0, *T_map_sensor[2, :3])))
        by_blocks = {block: np.vstack((J, 0.0)) for block, J in by_blocks.items()}
        R = np.diag((sigma**2, _HEIGHT**2))
        return Residual(np.append(value, 0.0), R, by_sensor, by_blocks=by_blocks)

    def learn(self, sample: Sample, before: Array, after: Array) -> None:
        """A bias or a wall leaves the same residual again, so its steps show the noise."""
        if (left := self._left.get(sample.target)) is not None:
            self._steps.append(abs(before[0] - left) / _MEDIAN_STEP)
            self._sigma = max(float(sorted(self._steps)[len(self._steps) // 2]), _LEAST_NOISE)
        self._left[sample.target] = after[0]

    def measured(self) -> list[Learnt]:
        return [Learnt("range noise", (self._sigma,), (), "m")] if self._left else []

    def calibrated(self, errors: Mapping[Block, Array]) -> dict[str, float]:
        gain, bias = 1 + errors.get(SCALE, (0.0,))[0], errors.get(BIAS, (0.0,))[0]
        return {"scale": self.settings.scale / gain, "bias": (self.settings.bias + bias) / gain}

    def _frame(self, measurement: Any) -> str:
        """Only where the topic names the anchor can the frame be the radio's own."""
        return measurement.frame if self.settings.anchor else ""

    def _heard(self, measurement: Any) -> bool:
        message, name = measurement.message, self._anchor_of(measurement)
        if name not in self._targets:
            raise Refusal(Reason.UNKNOWN_ANCHOR, self._why_unknown(name))
        if math.isnan(given := float(message.range)):
            raise Refusal(Reason.NOT_FINITE, f"a range to {name} is NaN; check its driver")
        if self._reach < given * METRES[self.settings.unit] < math.inf:
            raise Refusal(
                Reason.WRONG_UNITS,
                f"a range of {given:,.0f} {self.settings.unit} to {name} is beyond any radio's "
                "reach; if its ranges are in millimetres or centimetres, set its unit to mm or cm",
            )
        # Drivers say so that an anchor gave no answer, or that it is this robot's own.
        unanswered = not 0 < given < math.inf or given == message.max_range
        if unanswered or self.fleet.anchors[name].robot == self._context.robot:
            self._log.tally(Reason.OUT_OF_RANGE)
            return False
        return not self._thins(name, measurement.stamp, _INTERVAL)

    def _samples(self, measurement: Any, stamp: float, T_base_sensor: Any) -> list[Sample]:
        name = self._anchor_of(measurement)
        target, given = self._targets[name], float(measurement.message.range)
        distance = given * METRES[self.settings.unit] * self.settings.scale - self.settings.bias
        since, self._stamps[target] = stamp - self._stamps.get(target, -math.inf), stamp
        return [
            Sample(
                (distance, self._sigma, min(max(since, _INTERVAL), 1e3)),
                target,
                self.fleet.anchors[name].robot,
            )
        ]

    def _unpack(self, target: int | None, numbers: Sequence[float]) -> Sample | None:
        known = target is not None and 0 <= target < len(self._names)
        return super()._unpack(target, numbers) if known else None

    def _clue(self, sample: Sample, state: State) -> Clue:
        (distance, sigma, _), seen = sample.values, state.T_map_sensor[:3, 3]
        return Clue(seen, sigma, _OWN_BIAS, 0.0, _PATIENCE, self._place(sample, state), distance)

    def _repeated(self, sample: Sample) -> float:
        """A state for each pair's echo would cost too much. White noise of its density will do."""
        _, noise, since = sample.values
        variance = _ECHO**2 + (_ECHO_SHARE * noise) ** 2
        return variance * (1 / math.tanh(since / (2 * _ECHO_TIME)) - 1)

    def _is_blocked(self, miss: Sequence[float]) -> bool:
        return miss[0] > 0

    def _target_name(self, sample: Sample) -> str:
        return f"anchor {self._names[sample.target or 0]}"

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        what, error = self._target_name(sample), miss[0] if len(miss) else math.nan
        if error > 0:
            return (
                f"{what} reads {error:.2f} m too long, so it is not fused; its path may be "
                "blocked, or else check its xyz in the fleet file"
            )
        return f"{what} reads {-error:.2f} m too short; check its name and xyz in the fleet file"

    def _anchor_of(self, measurement: Any) -> str:
        return str(self.settings.anchor or measurement.frame.lstrip("/"))

    def _why_unknown(self, name: str) -> str:
        if name in self.fleet.unplaced_anchors:
            return f"the anchor {name} has no place yet; give it an xyz, or run `lie-ekf survey`"
        if not name:
            return "its messages have no frame_id to name their anchor; set this source's `anchor`"
        guess = nearest(name, self._names) if self._names else ""
        return (
            f"the anchor {quote(name)} is not in the fleet file, so it is not used; add it under "
            f"`anchors`, or if the topic is of one anchor, set this source's `anchor`"
        ) + (f"; {guess}" if guess.endswith("?") else "")

    def _place(self, sample: Sample, state: State) -> Any:
        place, T = self._places[sample.target or 0], state.T_map_robot
        return place if T is None else T[:3, :3] @ place + T[:3, 3]
