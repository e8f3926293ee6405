"""What comes out of a `Localizer`: estimates, verdicts on measurements, and its status."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum

from lie_ekf_core.arrays import Array

__all__ = [
    "Estimate",
    "Learnt",
    "Level",
    "Mode",
    "Problem",
    "Reason",
    "Role",
    "SharedEstimate",
    "Sighting",
    "SmoothOdometry",
    "SourceStatus",
    "Status",
    "TeamRecords",
    "Verdict",
]


class Mode(IntEnum):
    """How far the pose can be trusted. Neighbours fuse only TRACKING and DEAD_RECKONING.

    A saved pose that nothing has confirmed yet is RECOVERING.
    """

    STARTING = 0
    TRACKING = 1
    DEAD_RECKONING = 2
    RECOVERING = 3
    LOST = 4


class Role(IntEnum):
    """What the pose comes from: fixed markers, a leader, or another follower."""

    NONE = 0
    LEADER = 1
    FOLLOWER_1 = 2
    FOLLOWER_2 = 3


class Level(IntEnum):
    """Severity, numbered as in diagnostic_msgs."""

    OK = 0
    WARN = 1
    ERROR = 2


class Reason(str, Enum):
    """What became of a measurement, why the pose was reset, or what is wrong with a source."""

    FUSED = "fused"
    POSITION_ONLY = "position_only"

    BUG = "bug"
    MALFORMED = "malformed"
    NOT_FINITE = "not_finite"
    OUT_OF_RANGE = "out_of_range"
    BAD_QUATERNION = "bad_quaternion"
    BAD_COVARIANCE = "bad_covariance"
    BAD_STAMP = "bad_stamp"
    REPEATED = "repeated"
    THINNED = "thinned"
    TOO_LATE = "too_late"
    CLOCK_OFFSET = "clock_offset"
    NO_TRANSFORM = "no_transform"
    NO_CALIBRATION = "no_calibration"
    ONLY_BOARDS = "only_boards"
    WRONG_FRAME = "wrong_frame"
    WRONG_UNITS = "wrong_units"
    WRONG_MOUNT = "wrong_mount"
    UNKNOWN_MARKER = "unknown_marker"
    UNPLACED_MARKER = "unplaced_marker"
    UNKNOWN_ANCHOR = "unknown_anchor"
    NO_FIX = "no_fix"
    BLOCKED = "blocked"
    STARTING = "starting"
    OUTLIER = "outlier"
    WHEEL_SLIP = "wheel_slip"
    FLOOR_MOVES = "floor_moves"
    GYRO_FAULT = "gyro_fault"
    ACCEL_FAULT = "accel_fault"
    ZERO_TWIST = "zero_twist"
    NOISY = "noisy"
    NOT_LEVEL = "not_level"
    FROZEN = "frozen"
    SILENT = "silent"
    REPEATED_RESETS = "repeated_resets"
    SENSORS_DISAGREE = "sensors_disagree"
    NOT_SAVED = "not_saved"

    NEIGHBOUR_STALE = "neighbour_stale"
    NEIGHBOUR_LOST = "neighbour_lost"
    NEIGHBOUR_DOWNSTREAM = "neighbour_downstream"
    NEIGHBOUR_SPARE = "neighbour_spare"
    DUPLICATE_NAME = "duplicate_name"
    TEAMMATE_DROPPED = "teammate_dropped"

    RESET_MARKERS_AGREE = "reset_markers_agree"
    # The next two are found only in bags of earlier releases.
    RESET_VELOCITY = "reset_velocity"
    RESET_GYRO_BIAS = "reset_gyro_bias"
    RESET_REQUESTED = "reset_requested"
    RESET_TIME_JUMP = "reset_time_jump"
    RESET_NEW_MOUNT = "reset_new_mount"
    RESET_NUMERICAL = "reset_numerical"

    __hash__ = str.__hash__  # An Enum's own is written in Python, and these are counted often.

    @property
    def used(self) -> bool:
        """Whether the measurement changed the estimate."""
        return self is Reason.FUSED or self is Reason.POSITION_ONLY


@dataclass(slots=True)
class SmoothOdometry:
    """A flat pose that drifts but never jumps, as REP-105 wants of odom; the twist as below."""

    stamp: float
    T_odom_base: Array
    twist: Array
    twist_covariance: Array


@dataclass(slots=True)
class Estimate:
    """The base's pose in the world, and its twist (linear, angular) in its own frame.

    Both covariances are 6x6 in ROS order: translation first, the pose's about the world's axes.
    """

    stamp: float
    T_map_base: Array
    covariance: Array
    twist: Array
    twist_covariance: Array
    mode: Mode
    role: Role


@dataclass(slots=True, kw_only=True)
class SharedEstimate:
    """What a robot tells its neighbours; lie_ekf_msgs/Estimate explains each field."""

    stamp: float
    frame: str
    robot: str
    session: int
    epoch: int
    mode: int
    role: int
    pose: Sequence[float]
    covariance: Array
    twist: Sequence[float]
    upstream: Sequence[str]
    anchor_stamp: float
    drift: Sequence[float]
    jitter: Sequence[float]


@dataclass(slots=True, kw_only=True)
class TeamRecords:
    """What a robot tells its teammates; lie_ekf_msgs/TeamRecords explains each field."""

    stamp: float
    frame: str
    robot: str
    session: int
    epoch: int
    mode: int
    role: int
    anchor_stamp: float
    moving_since: float
    lateness: float
    contacts: Sequence[str]
    newest: int
    mounts: Array
    motion: Array
    sightings: Array
    pose: Array
    state_stamp: float
    state: Array
    state_root: Array


@dataclass(slots=True)
class Verdict:
    """The fate of a marker, a pose or a rejected sample, or a reset.

    `test_ratio` is the squared Mahalanobis distance over the gate; NaN where nothing was tested.
    """

    stamp: float
    source: str
    reason: Reason
    marker: int | None = None
    test_ratio: float = float("nan")


@dataclass(frozen=True)
class Problem:
    """Something that the user should know, with its cause and remedy in `message`.

    `since` is the stamp at which a sensor's fault began, where that is known.
    """

    level: Level
    source: str
    reason: Reason
    message: str
    since: float | None = None


@dataclass(frozen=True)
class Sighting:
    """The last verdict on a marker seen in the past second; `robot` carries it, if any."""

    stamp: float
    marker: int
    robot: str | None
    reason: Reason


@dataclass(frozen=True)
class Learnt:
    """What the robot has found out about a source, beyond the fleet file; docs/method.md lists all.

    `value` and `sigma` have a number for each axis, in `unit`. A measured noise has no `sigma`.
    """

    name: str
    value: tuple[float, ...]
    sigma: tuple[float, ...]
    unit: str

    def __str__(self) -> str:
        factor, unit = _SHOWN.get(self.unit, (1.0, self.unit))
        if not self.sigma:
            return ", ".join(f"{factor * value:.2g}" for value in self.value) + f" {unit}"
        pairs = zip(self.value, self.sigma, strict=True)
        return ", ".join(f"{factor * v:+.2f} ± {factor * s:.2f}" for v, s in pairs) + f" {unit}"


_SHOWN = {"": (100.0, "%"), "m": (100.0, "cm"), "s": (1000.0, "ms"), "rad": (180 / math.pi, "deg")}


@dataclass(frozen=True, kw_only=True)
class SourceStatus:
    """The same record for every source. `name` is its topic.

    `kind` is imu, odometry, neighbour, teammate, or a source's, such as camera, GNSS or range.
    `counts` holds every verdict so far.
    Stamps and `test_ratio` are NaN until there is one.
    """

    name: str
    kind: str
    level: Level
    message: str
    received: int
    counts: Mapping[Reason, int]
    last_reason: Reason | None
    last_fused: float
    innovation: tuple[float, ...]
    test_ratio: float
    learnt: tuple[Learnt, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Status:
    """A robot's health. `backend` is "compiled" or "numpy"; `message` sums it up in words."""

    stamp: float
    robot: str
    mode: Mode
    role: Role
    level: Level
    message: str
    method: str
    backend: str
    standing_still: bool
    sources: tuple[SourceStatus, ...]
    problems: tuple[Problem, ...]
    sightings: tuple[Sighting, ...]
    resets: Mapping[Reason, int]
    team: tuple[str, ...] = ()
    """The other robots in this one's filter."""
