"""What to simulate. Metres, radians, and seconds since the start."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet.settings import Vector3
from lie_ekf_tools.simulator.flaws import Flaws

FaultKind = Literal[
    "silent",
    "no_imu",
    "no_wheels",
    "no_cameras",
    "no_ceiling",
    "slip",
    "glare",
    "wrong_ids",
    "flips",
    "carry",
    "teleport",
]
Path = Literal["circle", "corners"]
Formation = Literal["chain", "mutual", "ring", "diamond"]


@dataclass(frozen=True)
class Fault:
    """Something that befalls `robot` (None: all) from `start` to `end`, and again `every` so often.

    silent, no_imu, no_wheels, no_cameras, no_ceiling: those messages are missing.
    slip: the wheels report `amount` m/s too much.
    glare: in three detections of ten, the corners are `amount` times as noisy.
    wrong_ids, flips: a detection has another marker's id, or the mirrored orientation, with
        probability `amount`.
    carry: lifted, with cameras covered, and put down `amount` m further along the track.
    teleport: moved that far at `start`, unfelt by any sensor.
    """

    kind: FaultKind
    robot: str | None = None
    start: float = 0.0
    end: float = math.inf
    amount: float = 1.0
    every: float | None = None

    def __post_init__(self) -> None:
        _one_of("a fault's kind", self.kind, get_args(FaultKind))
        if not self.start < self.end:
            raise InputError(f"the fault '{self.kind}' must start before it ends")
        if self.kind == "carry" and math.isinf(self.end):
            raise InputError("a carry needs an end; for a jump, use the fault 'teleport'")
        if self.every is not None and (self.kind in ("carry", "teleport") or not self.every > 0):
            raise InputError("`every` must be positive, and a carry or teleport can't repeat")

    def active(self, t: Array) -> Array:
        since = t - self.start
        phase = since if self.every is None else since % self.every
        return np.asarray((since >= 0) & (phase < self.end - self.start))


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Robots limo1, limo2, ... lap one closed track. Make variants with `dataclasses.replace`."""

    summary: str = ""
    duration: float = 60.0

    # Who sees whom. In a chain each robot sees the one ahead; `mutual` adds the one behind.
    robots: int = 3
    formation: Formation = "chain"
    spacing: float = 0.6
    leaders: tuple[str, ...] = ("limo1",)  # these have a camera that looks at the ceiling
    foreign: tuple[str, ...] = ()  # these run other software, and only publish a pose
    start_known: bool = False  # give the fleet file each robot's true initial_pose

    # The track, 2 pi `radius` long; it grows if the robots would not fit on it.
    path: Path = "circle"
    radius: float = 0.9
    stretch: float = 0.0  # with corners, how much longer the sides along x are than the others
    bumps: float = 0.0  # their height
    origin: tuple[float, float] = (0.0, 0.0)
    gravity: float = 9.80637

    # Stand, then drive; or drive and pause in turns. A change of speed takes `ramp`.
    speed: float = 0.1
    speed_swing: float = 0.0  # 0.4: along the track, it goes up to 40 % faster and slower
    stand: float = 3.0
    ramp: float = 1.0
    drive: float = math.inf
    pause: float = 0.0

    # One ceiling marker hangs over the centre, several along the track; None: enough to see one.
    ceiling_markers: int | None = None
    ceiling_marker_size: float = 0.36
    # With a `wall_spacing`, walls around the track have markers about that far apart, and every
    # robot's front camera sees them. Its detector is then told the wall markers' size.
    wall_spacing: float | None = None
    wall_marker_size: float = 0.15
    robot_marker_size: float = 0.085
    camera_rate: float = 15.0
    corner_sigma_px: float = 0.4
    latency: tuple[float, float] = (0.05, 0.12)
    # With a `pan`, every camera swings that far each way about the base's z, on a joint that is
    # published on /tf.
    pan: float = 0.0
    pan_period: float = 6.0
    joint_rate: float = 20.0

    # Noises and walks are densities; each run draws its biases with these sigmas.
    imu_rate: float = 100.0
    imu_xyz: Vector3 = (0.0, 0.0, -0.1)
    imu_rpy: Vector3 = (0.0, 0.0, 0.0)
    gyro_noise: float = 0.001
    accel_noise: float = 0.02
    gyro_bias_walk: float = 5e-5
    accel_bias_walk: float = 5e-4
    gyro_bias_sigma: float = 0.005
    accel_bias_sigma: float = 0.1

    wheel_rate: float = 50.0
    wheel_sigma: float = 0.012
    wheel_yaw_error: float = 0.0  # 0.1: they report a yaw rate 10 % too large
    wheels_quiet_at_rest: bool = False  # exactly zero when standing, as encoders are
    wheels_silent_at_rest: bool = False  # no message at all when standing

    flaws: Flaws | None = None  # None: built exactly as the fleet file says
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        _one_of("formation", self.formation, get_args(Formation))
        _one_of("path", self.path, get_args(Path))
        rates = ("camera_rate", "imu_rate", "wheel_rate", "joint_rate", "pan_period")
        for key in ("duration", "spacing", "radius", "ramp", *rates):
            if not 0 < getattr(self, key) < math.inf:
                raise InputError(f"{key} must be a positive number, not {getattr(self, key)}")
        low, high = {"diamond": (4, 4), "ring": (3, 100)}.get(self.formation, (1, 100))
        if not low <= self.robots <= high:
            raise InputError(f"a {self.formation} takes {low} to {high} robots, not {self.robots}")
        if self.drive < self.ramp or (self.drive < math.inf and self.pause < self.ramp):
            raise InputError("drive and pause must each last at least as long as the ramp")
        if not 0 <= self.stretch < math.inf or (self.stretch and self.path != "corners"):
            raise InputError("stretch is 0 or more metres, and needs the path 'corners'")
        if not 0 <= self.speed_swing < 1:
            raise InputError(f"speed_swing is a share from 0 to under 1, not {self.speed_swing}")
        if self.wall_spacing is not None and not 0 < self.wall_marker_size < self.wall_spacing:
            raise InputError("wall_spacing must exceed wall_marker_size, and both be positive")
        if not 0 <= self.latency[0] <= self.latency[1]:
            raise InputError("latency is (least, most), in seconds")
        for name in (*self.leaders, *self.foreign, *(f.robot for f in self.faults if f.robot)):
            _one_of("a robot's name", name, self.names)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"limo{index + 1}" for index in range(self.robots))

    def faults_of(self, robot: str, *kinds: FaultKind) -> list[Fault]:
        return [f for f in self.faults if f.kind in kinds and f.robot in (None, robot)]

    def suffers(self, robot: str, t: Array, *kinds: FaultKind) -> Array:
        """Whether any such fault is active at each time."""
        return sum((f.active(t) for f in self.faults_of(robot, *kinds)), np.zeros(len(t))) > 0

    def amount(self, robot: str, t: Array, kind: FaultKind) -> Array:
        """The summed amount of such faults at each time."""
        return sum((f.amount * f.active(t) for f in self.faults_of(robot, kind)), np.zeros(len(t)))


def _one_of(what: str, value: str, valid: tuple[str, ...]) -> None:
    if value not in valid:
        raise InputError(f"{what} is one of {', '.join(valid)}; not '{value}'")
