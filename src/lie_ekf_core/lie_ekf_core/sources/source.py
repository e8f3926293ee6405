"""A kind of sensor: its keys, its messages, its blocks and its model."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.frames import Frames
from lie_ekf_core.measurements import SourceMessage
from lie_ekf_core.results import Learnt, Reason
from lie_ekf_core.ros_fields import seconds
from lie_ekf_core.settings.robot import Fleet, Robot
from lie_ekf_core.settings.sensor import Sensor
from lie_ekf_core.sources.hypothesis import Clue, Hypothesis
from lie_ekf_core.sources.log import SourceLog

# A sample goes to teammates as so many numbers.
PACKED = 9


class Block(NamedTuple):
    """Some errors of a sensor, with these independent prior `sigmas`.

    Among a source's `calibrations` it is estimated, and shown in the status in `unit`. Any other is
    only allowed for, as a Schmidt state: a Gauss-Markov error, correlated over `time_constant` (s)
    and `distance` (m). One that is `of_site` is common to all sensors of its kind.
    """

    name: Hashable
    sigmas: tuple[float, ...]
    unit: str = ""
    time_constant: float = math.inf
    distance: float = math.inf
    of_site: bool = False


class Drift(Block):
    """A Gauss-Markov error that is estimated. A source's residual leaves it out, as if zero."""

    __slots__ = ()


class SiteCalibration(Drift):
    """A drift so slow that it is a calibration, but one that a whole team learns together."""

    __slots__ = ()


@dataclass(slots=True)
class Sample:
    """One measurement, which is gated and fused by itself.

    `target` is the id of what was seen, if that could be mistaken, and `robot` carries it, if any
    does. A velocity may be the mean over the `span` (s) before the stamp.
    """

    values: Sequence[float]
    target: int | None = None
    robot: str | None = None
    span: float = 0.0
    stamp: float = field(default=math.nan, init=False)
    T_base_sensor: Array = field(default_factory=lambda: identity(4), init=False)
    """This and the stamp are filled in once the source has read the sample."""
    _sweep: Array | None = field(default=None, init=False, repr=False)
    """The sensor's twist against the base, in the base's frame, if its mount is moving."""


class State(NamedTuple):
    """What the filter believes at a sample's stamp."""

    T_map_sensor: Array
    velocity: Array
    """Of the sensor, in its own axes."""
    T_map_robot: Array | None
    """The base of the sample's `robot`."""
    calibrations: Mapping[Block, Array]
    tilt_variance: float
    height_variance: float
    """Infinite until the pose in the world is known."""


class Residual(NamedTuple):
    """`value` is the measurement less its prediction, and `R` the covariance of its white noise.

    The Jacobians are the prediction's. Those by the two poses of a `State` have six columns, for T
    Exp(zeta) with the rotation first.
    """

    value: Array
    R: Array
    by_sensor: Array | None = None
    by_robot: Array | None = None
    by_velocity: Array | None = None
    by_blocks: Mapping[Block, Array] | None = None


class Context(NamedTuple):
    """A source's surroundings. `travel` gives the metres and radians that the wheels have gone."""

    fleet: Fleet
    robot: str
    log: SourceLog
    frames: Frames
    travel: Callable[[], float]
    driven: Callable[[], float] = float
    """The metres alone."""


class Source:
    """One sensor of one robot. The localizer sees to stamps, mounts, gates, status and time-outs.

    Members whose names begin with an underscore serve the built-in sources, and may change.
    """

    key: ClassVar[str]
    """Of a robot's list of these sensors in the fleet file."""
    kind: ClassVar[str]
    """One word for a sensor in the status, or for what it sees in a warning."""
    Settings: ClassVar[type[Sensor]] = Sensor
    message_types: ClassVar[tuple[str, ...]]
    absolute: ClassVar[bool] = True
    """Whether it says where the robot is in the world, unlike an odometer."""
    intermittent: ClassVar[bool] = False
    """Whether it is silent while it sees nothing."""
    shared: ClassVar[bool] = False
    """Whether teammates fuse its samples too. These then have at most eight values."""

    calibrations: Sequence[Block] = ()
    """The blocks to be estimated, which start at zero. It may be a property."""

    _may_move: ClassVar[bool] = False
    """Whether its mount may move, so that a message waits for /tf."""
    _needs_mount: ClassVar[bool] = True
    _carried: ClassVar[tuple[str, ...]] = ()
    """The attributes that outlast a reload, if its settings do."""
    _latches: ClassVar[bool] = False
    """Whether it may speak only on motion, and keep its last message for those who come later."""
    _measurement: ClassVar[type] = SourceMessage
    _firm_rows: ClassVar[int | None] = None
    """Of a partial sample. Further rows, as a height's, count for less if they would fail it."""
    _lost_beyond: ClassVar[float] = 1.0
    """The sigma (m) beyond which a position is of no use in a fleet that has such a source."""

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings, self.fleet, self._context = settings, context.fleet, context
        self._log = context.log

    @classmethod
    def robots_seen(cls, settings: Any, fleet: Fleet) -> Collection[str]:
        """The robots that its samples may name. Those that have no pose then wait to be seen."""
        return ()

    def read(self, message: Any) -> Iterable[Sample]:
        """A message's samples. Raise `InputError`, with the remedy, to refuse it."""
        raise NotImplementedError

    def linearize(self, sample: Sample, state: State) -> Residual | None:
        """None refuses the sample as an outlier. It may be called several times."""
        raise NotImplementedError

    def hypothesis(self, sample: Sample, state: State) -> Hypothesis | None:
        """For finding a pose that is unknown or wrong. With none, a robot needs an initial pose."""
        return None

    def learn(self, sample: Sample, before: Array, after: Array) -> None:
        """Take a residual's value before and after its update, to estimate the noise."""

    def measured(self) -> Sequence[Learnt]:
        """What it has found out about its noise, for the status."""
        return ()

    def calibrated(self, errors: Mapping[Block, Array]) -> Mapping[str, float]:
        """For `lie-ekf survey`: the new values of its keys that take out these `calibrations`."""
        return {}

    @cached_property
    def _name(self) -> str:
        return self._named(self.settings, self.fleet.robots[self._context.robot])

    @classmethod
    def _named(cls, settings: Any, robot: Robot) -> str:
        """In the status, and in the names of its blocks."""
        return str(settings.topic)

    @classmethod
    def _decode(cls, topic: str, message: Any) -> Any:
        """A ROS message as a measurement with a stamp and a frame."""
        return SourceMessage(seconds(message.header.stamp), message.header.frame_id, topic, message)

    def _frame(self, measurement: Any) -> str:
        """The frame whose mount a measurement needs."""
        return str(measurement.frame or self._context.frames.base)

    def _heard(self, measurement: Any) -> bool:
        """Look at a measurement as it arrives; whether there is anything in it to read."""
        return True

    def _lacks(self, measurement: Any) -> str | None:
        """For a source that `_may_move`: what calibration a measurement has yet to wait for."""
        return None

    def _samples(self, measurement: Any, stamp: float, T_base_sensor: Array) -> Iterable[Sample]:
        samples = list(self.read(measurement.message))
        for sample in samples:
            if sample.target is not None:
                sample.target = operator.index(sample.target)
            if self.shared and len([*map(float, sample.values)]) >= PACKED:
                raise ValueError(f"a shared sample has at most {PACKED - 1} values")
        return samples

    def _is_resting(self) -> bool:
        """Whether its silence is no fault at present."""
        return False

    def _bring_forward(self, sample: Sample) -> bool:
        """Widen a sample that was latched long ago, so that it holds now; whether it can."""
        return False

    def _forget(self) -> None:
        """Time has jumped back."""

    def _is_partial(self, sample: Sample) -> bool:
        """Whether it finds a pose by its `_clue`, together with others, and not by a hypothesis."""
        return False

    def _clue(self, sample: Sample, state: State) -> Clue:
        raise NotImplementedError

    def _repeated(self, sample: Sample) -> float:
        """A variance for its first row beyond the gate's, where it repeats the last one's error."""
        return 0.0

    def _is_blocked(self, miss: Sequence[float]) -> bool:
        """Whether something in the way would explain a failure at the gate."""
        return False

    def _target_name(self, sample: Sample) -> str:
        return f"{self.kind} {sample.target}"

    def _explain(self, sample: Sample, miss: Sequence[float], upright: bool) -> str:
        """Why its samples keep being refused. They are `upright` if they agree with gravity."""
        what = "it" if sample.target is None else self._target_name(sample)
        return f"{what} keeps disagreeing with the pose; check the mount and keys in the fleet file"

    def _pack(self, sample: Sample) -> Sequence[float]:
        """NaN follows the values, and the last number says which robot carries the target."""
        carrier = -1 if sample.robot is None else sorted(self.fleet.robots).index(sample.robot)
        return (*sample.values, *(math.nan,) * (PACKED - 1 - len(sample.values)), carrier)

    def _unpack(self, target: int | None, numbers: Sequence[float]) -> Sample | None:
        """A teammate's sample; None if it means nothing to us."""
        *values, carrier = numbers
        robots = sorted(self.fleet.robots)
        if not -1 <= carrier < len(robots) or any(map(math.isinf, values)):
            return None
        robot = None if carrier < 0 else robots[int(carrier)]
        return Sample([value for value in values if not math.isnan(value)], target, robot)


class PartialSource(Source):
    """One whose every sample gives only a part of a pose, and goes to teammates."""

    shared = True
    _sizes: ClassVar[tuple[int, ...]]
    """How many values a sample may have, of which the last is positive."""

    def __init__(self, settings: Any, context: Context) -> None:
        super().__init__(settings, context)
        self._kept: dict[Hashable, float] = {}

    def _is_partial(self, sample: Sample) -> bool:
        return True

    def _thins(self, target: Hashable, stamp: float, interval: float) -> bool:
        """Whether to leave out a message, since one of this target came within the `interval`."""
        if 0 < stamp - self._kept.get(target, -math.inf) < interval:
            self._log.tally(Reason.THINNED)
            return True
        self._kept[target] = stamp
        return False

    def _unpack(self, target: int | None, numbers: Sequence[float]) -> Sample | None:
        sample = super()._unpack(target, numbers)
        sound = sample is not None and len(sample.values) in self._sizes and sample.values[-1] > 0
        return sample if sound else None
