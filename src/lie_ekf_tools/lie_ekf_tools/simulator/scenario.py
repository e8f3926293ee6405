"""What to simulate. Metres, radians, and seconds since the start."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError
from lie_ekf_core.settings.robot import Vector3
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
    "stuck",
    "pushed",
    "lift",
    "bounce",
    "unsigned",
    "wheel_scale",
    "turn_slip",
    "creeping_slip",
    "gyro_bias",
    "gyro_auto_zero",
    "gyro_scale",
    "accel_bias",
    "jolt",
    "no_fix",
    "fix_jump",
    "fix_lies",
    "magnet",
    "no_ranges",
    "blocked",
]
Path = Literal["circle", "corners", "wander"]
Formation = Literal["chain", "mutual", "ring", "diamond"]

AXLE = 0.172  # m between the left and right wheels
HALTING: tuple[FaultKind, ...] = ("stuck", "pushed", "lift")
BRAKING = 0.5  # s to stop before a push or a lift, and to drive off after any halt
_MOVING = ("carry", "teleport", "bounce", *HALTING)
_PACED = ("pushed", "lift", "creeping_slip", "jolt")  # their length sets their pace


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

    The body moves, and the IMU feels it. In the first three, the other robots keep their distance.
    stuck: it loses the share `amount` of its speed in 0.15 s; the wheels keep the twist they had.
    pushed: it has stopped, and is moved `amount` m along the track while the wheels say zero.
    lift: it has stopped, and its floor rises `amount` m, and stays there.
    bounce: it bobs `amount` m each way at 2 Hz, and rocks; the odometry stays smooth.

    Only a reading is wrong.
    unsigned: the wheels' speed has no sign in reverse.
    wheel_scale, gyro_scale: both wheels, or the gyro, read 1 + `amount` times the truth.
    turn_slip: the right wheel reports `amount` m/s too much, which spoils speed and rate of turn.
    creeping_slip: a slip that grows evenly from nothing to `amount` m/s at `end`.
    gyro_bias: `amount` rad/s too much about the base's z.
    gyro_auto_zero: the firmware takes a turn slower than `amount` rad/s for bias, over some 3 s.
    accel_bias: `amount` m/s^2 too much along the base's x.
    jolt: the accelerometer reports a gain of `amount` m/s along the base's x that did not happen.

    no_fix, no_ranges: the receiver, the beacons or the radio have nothing to give.
    fix_jump: fixes and beacons' positions are `amount` m too far along x.
    fix_lies: fixes err `amount` times as much as they claim.
    magnet: the compass is turned by `amount` rad.
    blocked: ranges to the first anchor, or with none to the last robot, are `amount` m too long.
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
        if self.kind in _PACED and math.isinf(self.end - self.start):
            raise InputError(f"the fault '{self.kind}' needs an end, which sets its pace")
        if self.every is not None and (self.kind in _MOVING or not self.every > 0):
            raise InputError(f"`every` must be positive, and {', '.join(_MOVING)} can't repeat")
        if self.kind == "stuck" and not 0 < self.amount <= 1:
            raise InputError(f"stuck takes a share of the speed, over 0 to 1; not {self.amount}")

    def active(self, t: Array) -> Array:
        return np.asarray((t >= self.start) & (self.elapsed(t) < self.end - self.start))

    def elapsed(self, t: Array) -> Array:
        """Seconds since it last began."""
        since = t - self.start
        return since if self.every is None else since % self.every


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
    # To `wander` is to drive, reverse, stop and (alone) spin at random, at up to `speed`, on a
    # winding track of 20 m or more. The seed draws both, and `drive` and `pause` play no part.
    path: Path = "circle"
    radius: float = 0.9
    stretch: float = 0.0  # with corners, how much longer the sides along x are than the others
    bumps: float = 0.0  # their height
    origin: tuple[float, float] = (0.0, 0.0)
    gravity: float = 9.80637

    # Stand, then drive; or drive and pause in turns. A change of speed takes `ramp`.
    # With a negative `stand` they set off that long before the first message.
    speed: float = 0.1
    speed_swing: float = 0.0  # 0.4: along the track, it goes up to 40 % faster and slower
    stand: float = 3.0
    ramp: float = 1.0
    drive: float = math.inf
    pause: float = 0.0
    # With a `sprint`, the robots part and meet again: after `sprint_time` together, each in its
    # turn drives that much further in as long.
    sprint: float = 0.0
    sprint_time: float = 8.0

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

    # The robots that have each of these. Radios range to each other, and to `anchors` round the
    # track. The `room` is a stretch of the track, in shares of a lap, that has the ceiling
    # markers and no satellites. A `tower` is a camera over the track's centre that looks down.
    gnss: tuple[str, ...] = ()
    compasses: tuple[str, ...] = ()
    radios: tuple[str, ...] = ()
    beacons: tuple[str, ...] = ()
    anchors: int = 0
    room: tuple[float, float] | None = None
    tower: bool = False
    front_cameras: bool = True  # without them, no robot sees another
    gnss_rate: float = 5.0
    gnss_sigma: float = 1.0
    range_sigma: float = 0.05
    beacon_sigma: float = 0.05

    flaws: Flaws | None = None  # None: built exactly as the fleet file says
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        _one_of("formation", self.formation, get_args(Formation))
        _one_of("path", self.path, get_args(Path))
        rates = ("camera_rate", "imu_rate", "wheel_rate", "joint_rate", "pan_period", "gnss_rate")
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
        if self.path == "wander" and not 0 < self.speed < math.inf:
            raise InputError(f"the path 'wander' needs a positive speed, not {self.speed}")
        halts = sorted((f for f in self.faults if f.kind in HALTING), key=lambda f: f.start)
        for first, second in itertools.pairwise(halts):
            if second.start - first.end < 2 * BRAKING:
                raise InputError(
                    f"'{first.kind}' and '{second.kind}' each halt every robot; "
                    f"leave {2 * BRAKING:g} s between them"
                )
        if self.sprint and not (0 < self.sprint < math.inf and self.sprint_time >= 2 * self.ramp):
            raise InputError("sprint is 0 or more metres, and sprint_time two ramps or more")
        if not 0 <= self.speed_swing < 1:
            raise InputError(f"speed_swing is a share from 0 to under 1, not {self.speed_swing}")
        if self.wall_spacing is not None and not 0 < self.wall_marker_size < self.wall_spacing:
            raise InputError("wall_spacing must exceed wall_marker_size, and both be positive")
        if not 0 <= self.latency[0] <= self.latency[1]:
            raise InputError("latency is (least, most), in seconds")
        if self.room is not None and not 0 <= self.room[0] < self.room[1] <= 1:
            raise InputError(f"room is (start, end), in shares of a lap; not {self.room}")
        equipped = (*self.leaders, *self.gnss, *self.compasses, *self.radios, *self.beacons)
        for name in (*equipped, *self.foreign, *(f.robot for f in self.faults if f.robot)):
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
