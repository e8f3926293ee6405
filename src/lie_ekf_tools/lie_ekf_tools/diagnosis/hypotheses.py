"""The simple explanations: each frees one correction, of one part or of several alike."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.frontend.clocks import TOLERANCE
from lie_ekf_tools.diagnosis.edits import Part
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.fixes import Fixes
from lie_ekf_tools.diagnosis.views import looks_up

__all__ = ["Hypothesis", "hypotheses"]

_FACTORS = np.array([0.1, 0.25, 0.5, 0.7, 0.85, 1, 1.2, 1.5, 2, 4, 10])
_SIGNED = np.r_[_FACTORS, -0.5, -1, -2]
_DEGREES = np.array([math.radians(1), math.degrees(1)])
_DELAYS = np.array([-1.5, -0.8, -0.4, -0.2, 0, 0.2, 0.4, 0.8, 1.5])
_FOCALS = np.array([0.33, 0.5, 0.75, 1, 1.4, 2, 3])
_RESOLUTIONS = np.array([1 / 3, 1 / 2, 2 / 3, 3 / 4, 4 / 3, 3 / 2, 2, 3])
# A precise source misses by so many sigmas that a fit must start near its place on the robot.
_ARMS = np.r_[[(0, 0)], np.kron([[0.3], [0.6], [-0.3], [-0.6]], np.eye(2))]
_DISTORTIONS = np.array([-0.3, -0.15, 0, 0.2])
_QUARTERS = Rotation.create_group("O")
_QUARTERS = _QUARTERS[np.argsort(_QUARTERS.magnitude().round(6), kind="stable")[1:]]
_FOR_A_VALUE, _FOR_A_TWIN = 3.0, 12.0
_SUSPECT = 0.15  # the share of a marker's pairs that must disagree before it is tried
_FEW = 2  # markers, of which each is always tried
_ONE_PLACE = 0.25  # m within which two votes agree

# Less than this is left to the filter and to `survey`. Shares, seconds, radians and metres.
_LEAST = {
    "scale": 0.06,
    "range": 0.06,
    "size": 0.06,
    "focal": 0.05,
    "distortion": 0.035,
    "delay": 0.11,
    "turn": 0.1,
    "yaw": 0.1,
    "spin": 0.15,
    "forward": 0.06,
    "sideways": 0.1,
    "resolution": 0.12,
    "centre": 0.0,
    "force": 1.0,
    "shift": 0.12,
    "pivot": 0.15,
    "twin": 0.0,
}
# Beyond these, a value that fits is a coincidence.
_BOUNDS = {
    "range": (-0.99, 99),
    "size": (-0.99, 99),
    "focal": (-0.8, 4),
    "resolution": (-0.85, 6),
    "distortion": (-0.7, 0.7),
}
_IMAGE_EDGE = 0.6  # the tangent of a bearing
_SIDEWAYS = 0.15  # the share of its way that a robot must go sideways for that axis to show
_OFF_CENTRE = 0.2  # focal lengths by which a principal point may be from the usual one
_ON_A_ROBOT = 0.2  # m by which a place on a robot is usually wrong, if it is
_LEAST_OF_IMU = {"scale": 0.03, "turn": 0.25}


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One vector of values is added to the corrections `names` of all `parts`.

    `columns` has a row for each part. The search tries each of `starts`, and fits the values at the
    indices `free`. With none free, each start is an explanation by itself.
    """

    parts: tuple[Part, ...]
    names: tuple[str, ...]
    columns: Array
    starts: Array
    free: tuple[int, ...]
    least: Array
    most: float = math.inf

    @property
    def price(self) -> float:
        """What its freedom costs, so that of two that fit alike the simpler wins."""
        return _FOR_A_VALUE * len(self.free) + _FOR_A_TWIN * ("twin" in self.names)

    @property
    def marker(self) -> Part | None:
        """The one marker that it is about, if so."""
        return self.parts[0] if len(self.parts) == 1 and self.parts[0].kind == "marker" else None

    def added(self, x: Array, values: Array) -> Array:
        result = x.copy()
        result[self.columns] += values
        return result

    def allows(self, values: Array) -> bool:
        if self.free and self.names == ("turn",) and self.parts[0].kind == "imu":
            # An accelerometer gives angles too roughly to overrule a quarter turn nearby.
            apart = Rotation.from_rotvec(self.starts[1:]) * Rotation.from_rotvec(values).inv()
            return bool(apart.magnitude().min() > self.least[0])
        if self.names[0] == "resolution" and abs(values[0]) < self.least[0]:
            return False
        low, high = _BOUNDS.get(self.names[0], (-np.inf, np.inf))
        own = values[:1] if "centre" in self.names else values
        return bool(low < own.min() and own.max() < min(high, self.most))

    def surprise(self, values: Array) -> float:
        """On a steady circle, a sensor that is far outside its robot would explain much."""
        if "centre" in self.names:
            return float(values[1:3] @ values[1:3] / _OFF_CENTRE**2)
        on_a_robot = self.names[0] in ("shift", "pivot") and self.parts[0].robot is not None
        return float(on_a_robot * (values @ values) / _ON_A_ROBOT**2)

    def matters(self, values: Array) -> bool:
        if self.names == ("distortion",):  # k2 may undo k1.
            return bool(abs(values @ (1, _IMAGE_EDGE**2)) > self.least[0])
        sized = self.least > 0
        return bool(np.linalg.norm(values[sized] / self.least[sized]) > 1)


def hypotheses(evidence: Evidence, x: Array) -> Iterator[Hypothesis]:
    """Those that could mend what the corrections `x` leave; of two alike, the likelier first."""
    maker = _Maker(evidence, x)
    yield from maker.of_markers()
    for kind, make in (
        ("odometry", maker.of_wheels),
        ("imu", maker.of_imus),
        ("camera", maker.of_cameras),
    ):
        parts = [part for part in evidence.unknowns.parts(kind) if part in evidence.lags]
        for group in [(part,) for part in parts] + [tuple(parts)] * (len(parts) > 1):
            yield from make(group)
    for fixes in evidence.fixes:
        yield from maker.of_source(fixes)


class _Maker:
    def __init__(self, evidence: Evidence, x: Array) -> None:
        self._evidence, self._x = evidence, x

    def make(
        self,
        parts: tuple[Part, ...],
        names: tuple[str, ...],
        starts: Array,
        free: Sequence[int] | None = None,
    ) -> Hypothesis:
        unknowns = self._evidence.unknowns
        columns = np.array([np.concatenate([unknowns[p, name] for name in names]) for p in parts])
        limits = _LEAST | (_LEAST_OF_IMU if parts[0].kind == "imu" else {})
        least = np.array([limits[name] for name in names for _ in unknowns[parts[0], name]])
        width = columns.shape[1]
        indices = tuple(range(width) if free is None else free)
        return Hypothesis(
            parts, names, columns, np.reshape(starts, (-1, width)).astype(float), indices, least
        )

    def of_wheels(self, parts: tuple[Part, ...]) -> Iterator[Hypothesis]:
        yield self.make(parts, ("scale",), _SIGNED - 1)
        paths = [self._evidence.paths[str(part.robot)] for part in parts]
        if any(path.readings.imu for path in paths):  # Then only the sense of a turn is compared.
            yield self.make(parts, ("spin",), np.array([-2.0]), ())
        else:
            yield self.make(parts, ("spin",), np.r_[_SIGNED, _DEGREES] - 1)
        rolled = [path.wheel_sums(0 * self._x, path.readings.grid[::25])[0] for path in paths]
        steps = np.concatenate([np.diff(each) for each in rolled])
        if min(abs(steps.real).sum(), abs(steps.imag).sum()) > _SIDEWAYS * abs(steps).sum() / 2:
            yield from (self.make(parts, (name,), _SIGNED - 1) for name in ("forward", "sideways"))
        yield self.make(parts, ("scale", "spin"), np.array([-2.0, -2.0]), (0,))
        yield self.make(parts, ("yaw",), np.pi / 2 * np.array([-1, 1]), ())
        yield self.make(parts, ("pivot",), np.zeros(2), (0,))
        yield self.delay(parts)

    def of_imus(self, parts: tuple[Part, ...]) -> Iterator[Hypothesis]:
        """Against the wheels alone, a gyro shows only its sign, and a delay is taken for theirs."""
        evidence = self._evidence
        witnessed = {part.robot for part in parts} <= evidence.witnessed()
        if witnessed:
            yield self.make(parts, ("scale",), np.r_[_FACTORS, _DEGREES, -1] - 1)
        else:
            yield self.make(parts, ("scale",), np.array([-2.0]), ())
        yield self.make(parts, ("force",), np.array([-2.0]), ())
        yield from self._turns(parts)
        if witnessed or abs(evidence.lags[parts[0]]) > TOLERANCE:
            yield self.delay(parts)

    def of_cameras(self, parts: tuple[Part, ...]) -> Iterator[Hypothesis]:
        if not any(part.name in self._evidence.drive.solved_here for part in parts):
            yield self.make(parts, ("range",), _FACTORS - 1)
        yield self.make(parts, ("focal",), _FOCALS - 1)
        yield self.make(parts, ("resolution",), _RESOLUTIONS - 1)
        # The principal point may be elsewhere. From below, it alone shows the resolution.
        free = (0, 2, 3) if looks_up(self._evidence.mount(parts[0])) else (0, 1, 2)
        starts = np.outer(_RESOLUTIONS - 1, (1, 0, 0, 0))
        yield self.make(parts, ("resolution", "centre", "focal"), starts, free)
        radial = np.outer(_DISTORTIONS, (1, 0))
        yield self.make(parts, ("distortion",), radial, (0,))
        yield self.make(parts, ("distortion",), radial)
        yield from self._turns(parts)
        yield self.make(parts, ("shift",), np.zeros(2))
        yield self.delay(parts)

    def of_source(self, fixes: Fixes) -> Iterator[Hypothesis]:
        """Those that its model lets show."""
        parts = (fixes.part,)
        if fixes.speeds:
            yield self.make(parts, ("scale",), _SIGNED - 1)
        yield self.delay(parts)
        if fixes.speeds or (fixes.places and fixes.faces):
            yield self.make(
                parts, ("yaw",), np.pi / 2 * np.array([-1, 0, 1] + [2] * (not fixes.speeds))
            )
        if fixes.speeds or fixes.places:
            yield self.make(parts, ("shift",), _ARMS)

    def of_markers(self) -> Iterator[Hypothesis]:
        evidence, seen = self._evidence, self._evidence.markers
        alike = defaultdict(list)
        for part in seen:
            size = evidence.fleet.markers[int(part.name)].size
            for key in ("all", part.robot is None, (part.robot is None, size)):
                alike[key].append(part)
        for group in dict.fromkeys(tuple(parts) for parts in alike.values() if len(parts) > 1):
            yield self.make(group, ("size",), _FACTORS - 1)
            yield self.make(group, ("turn",), _QUARTERS.as_rotvec(), ())
        for part in seen:
            bad = [v.disagrees(self._x)[v.of_marker(part)] for v in evidence.views_of(part)]
            # The few pairs of a marker that is seen alone may fail to show even a clear fault.
            if part.robot is not None or len(seen) <= _FEW or np.concatenate(bad).mean() > _SUSPECT:
                yield self.make((part,), ("size",), _FACTORS - 1)
                yield from self._turns((part,))
                yield from self._places(part)

    def delay(self, parts: tuple[Part, ...]) -> Hypothesis:
        """A clock that is far off shows in the arrivals."""
        lag = self._evidence.lags[parts[0]] - self._x[self._evidence.unknowns[parts[0], "delay"]]
        found = self.make(parts, ("delay",), np.r_[_DELAYS, lag])
        # An IMU that seems early but is with the recorder would be stamped after it arrives.
        return replace(found, most=lag[0] + _LEAST["delay"]) if parts[0].kind == "imu" else found

    def _turns(self, parts: tuple[Part, ...]) -> Iterator[Hypothesis]:
        """Quarter turns about the part's own axes and about its parent's, and then any turn."""
        R = Rotation.from_matrix(np.array(self._evidence.mount(parts[0])[:3, :3]))
        aligned = min((_QUARTERS * R.inv()).magnitude().min(), R.magnitude()) < _LEAST["turn"]
        turns = _QUARTERS.as_rotvec()
        if not aligned and len(parts) == 1:
            others = R.inv() * _QUARTERS * R
            new = [(other.inv() * _QUARTERS).magnitude().min() > _LEAST["turn"] for other in others]
            turns = np.r_[turns, others.as_rotvec()[new]]
        yield self.make(parts, ("turn",), turns, ())
        yield self.make(parts, ("turn",), np.r_[np.zeros((1, 3)), turns])

    def _places(self, part: Part) -> Iterator[Hypothesis]:
        if part.robot is not None:
            yield self.make((part,), ("shift",), np.zeros(3), (0, 1))
            return
        votes = [views.votes(self._x, part) for views in self._evidence.views_of(part)]
        shifts, turns = (np.concatenate(column) for column in zip(*votes, strict=True))
        elsewhere = np.linalg.norm(shifts, axis=1) > _LEAST["shift"]
        shifts, turns = shifts[elsewhere], turns[elsewhere]
        if not len(shifts):
            return
        near = np.linalg.norm(shifts - shifts[:, None], axis=2) < _ONE_PLACE
        agreeing = near[near.sum(axis=1).argmax()]
        shift, turns = np.median(shifts[agreeing], axis=0), turns[agreeing]
        apart = np.linalg.norm(turns - turns[:, None], axis=(2, 3)).sum(axis=1)
        turn = Rotation.from_matrix(turns[apart.argmin()]).as_rotvec()
        yield self.make((part,), ("shift",), shift)
        yield self.make((part,), ("shift", "turn"), np.r_[shift, turn])
        yield self.make((part,), ("shift", "turn", "twin"), np.r_[shift, turn, 1], range(6))
