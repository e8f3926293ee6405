"""How the state moves: by the IMU, standing still, or coasting without an IMU."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SO3, skew
from lie_ekf_core.models import state
from lie_ekf_core.models.state import (
    ACCEL_BIAS,
    D_ACCEL_BIAS,
    D_GYRO_BIAS,
    D_POSITION,
    D_ROTATION,
    D_VELOCITY,
    DIM,
    GYRO_BIAS,
    POSITION,
    VELOCITY,
    rotation,
)

INERTIAL, STILL, WHEELS, BLIND = range(4)

# A parked robot's pose wanders this much (rad and m a root second), so that staring at one marker,
# whose error then repeats, does not drive the covariance to zero.
PARKED_WALK = 5e-5
PARKED_SPEED_SIGMA = 1e-3
# With no IMU, how fast the orientation wanders from what the wheels say (rad a root second).
WHEEL_TURN_NOISE = 0.02
# With no wheels either, the same for the heading, at the start of a gap.
BLIND_TURN_NOISE = 0.075
# With no accelerometer, how fast the velocity wanders (m/s a root second).
UNSEEN_ACCEL = 0.5
# After this long with no input (s), nothing is known, and more time adds nothing to that.
MAX_BLIND = 10.0

NO_EXTRA_NOISE = (0.0,) * 6
_I3 = np.eye(3)


class Motion(NamedTuple):
    """An interval's mean rate and specific force, in the body's axes.

    INERTIAL and STILL hold the IMU's readings. With no IMU, `gyro` is the wheels' rate (WHEELS)
    or a guess (BLIND), free of bias, and `accel` is zero. But a robot that never has an IMU learns
    its wheels' turn, and there `accel` holds that turn's noise density and the speed.

    `extra_noise` is the squared noise density of the six readings, beyond the IMU's own. `trend` is
    the gyro's reading without its noise, for the Jacobians of scales and arms: noise there would
    pass for excitation, and bias them. Those of rotations keep the readings, so that turning every
    sensor alike stays exactly unobservable.
    """

    kind: int
    gyro: Sequence[float]
    accel: Sequence[float]
    extra_noise: Sequence[float] = NO_EXTRA_NOISE
    trend: Sequence[float] = ()


class Inflation(NamedTuple):
    """Sigmas to add to the covariance. The velocity's error has been at work for `lasted` s."""

    velocity: float = 0.0
    lasted: float = 0.0
    position: float = 0.0
    tilt: float = 0.0
    gyro_bias: float = 0.0
    accel_bias: float = 0.0


class ImuNoise(NamedTuple):
    """Densities (rad/s, m/s^2 and their rates, a root hertz), and gravity (m/s^2)."""

    gyro: float
    accel: float
    gyro_walk: float
    accel_walk: float
    gravity: float


def true_rate(x: Array, motion: Motion) -> tuple[Array, Array]:
    """The body's rate, w = (I - scale I + [rotation]x)(gyro - b_g), and its Jacobian."""
    J = np.zeros((3, state.dimension(x)))
    if motion.kind > STILL:
        return np.array(motion.gyro), J
    M = _I3
    if len(x) > state.SIZE:
        M = (1 - x[state.GYRO_SCALE]) * _I3 + skew(x[state.IMU_ROTATION])
        J[:, state.D_GYRO_SCALE] = x[GYRO_BIAS] - (motion.trend or motion.gyro)
        J[:, state.D_IMU_ROTATION] = -skew(motion.gyro - x[GYRO_BIAS])
    J[:, D_GYRO_BIAS] = -M
    return M @ (motion.gyro - x[GYRO_BIAS]), J


def true_force(x: Array, motion: Motion) -> tuple[Array, Array]:
    """The body's specific force, a = (I + [rotation]x)(accel - b_a), and its Jacobian."""
    J, M = np.zeros((3, state.dimension(x))), _I3
    if len(x) > state.SIZE:
        M = _I3 + skew(x[state.IMU_ROTATION])
        J[:, state.D_IMU_ROTATION] = -skew(motion.accel - x[ACCEL_BIAS])
    J[:, D_ACCEL_BIAS] = -M
    return M @ (motion.accel - x[ACCEL_BIAS]), J


def inertial_step(x: Array, motion: Motion, dt: float, gravity: float) -> tuple[Array, Array]:
    """The next mean and F, with the body's increments apart from gravity, which is exact:

    R' = R dR,  v' = v + R dv + g dt,  p' = p + v dt + R dp + g dt^2 / 2,
    dR = Exp(w dt),  dv = Jl(w dt) a dt,  dp = dv dt / 2.
    """
    (w, J_w), (a, J_a) = true_rate(x, motion), true_force(x, motion)
    dR, Jr_dt = SO3.exp(w * dt), SO3.Jr(w * dt) * dt
    dv_new = Jr_dt @ a  # dR^T dv: in the new body frame.
    R_new = rotation(x) @ dR
    dv_map = R_new @ dv_new
    dv_map[2] -= gravity * dt
    y = x.copy()
    y[:9] = R_new.ravel()
    y[POSITION] += (x[VELOCITY] + 0.5 * dv_map) * dt
    y[VELOCITY] += dv_map

    back, W = dR.T, skew(dv_new)
    F = np.eye(J_w.shape[1])
    F[0:3] = Jr_dt @ J_w
    F[6:9] = Jr_dt @ J_a - (0.5 * dt) * W @ J_w
    F[0:3, 0:3] = F[6:9, 6:9] = back
    F[6:9, 0:3] = -W @ back
    F[3:6] = F[6:9] * (0.5 * dt)
    F[3:6, 3:6] = back
    F[3:6, 6:9] = back * dt
    return y, F


def inertial_noise(
    dt: float, noise: ImuNoise, extra_noise: Sequence[float] = NO_EXTRA_NOISE
) -> Array:
    """The 15x15 Q of white gyro and accelerometer noise and of the biases' walks, over dt."""
    gyro, accel = (
        [density**2 * dt + extra * dt for extra in extras]
        for density, extras in ((noise.gyro, extra_noise[:3]), (noise.accel, extra_noise[3:]))
    )
    walks = [noise.gyro_walk**2 * dt] * 3 + [noise.accel_walk**2 * dt] * 3
    Q = np.diag((*gyro, *(q * dt * dt / 3 for q in accel), *accel, *walks))
    Q[(3, 4, 5, 6, 7, 8), (6, 7, 8, 3, 4, 5)] = [q * dt / 2 for q in accel] * 2
    return Q


def still_noise(dt: float, noise: ImuNoise) -> Array:
    """The diagonal of Q while the pose is held."""
    walks = (PARKED_WALK, PARKED_WALK, PARKED_SPEED_SIGMA, noise.gyro_walk, noise.accel_walk)
    return np.repeat(np.square(walks) * dt, 3)


def still_innovation(
    x: Array, motion: Motion, dt: float, noise: ImuNoise
) -> tuple[Array, Array, Array]:
    """Innovation, H and R of a standing robot: gyro = b_g, accel = b_a - R^T g, R^T v = 0."""
    R, (a, J_a) = rotation(x), true_force(x, motion)
    up, v_body = noise.gravity * R[2], x[VELOCITY] @ R
    innovation = np.concatenate((motion.gyro - x[GYRO_BIAS], a - up, -v_body))
    H = np.zeros((9, J_a.shape[1]))
    H[3:6] = -J_a
    H[0:3, D_GYRO_BIAS] = H[6:9, D_VELOCITY] = _I3
    H[3:6, D_ROTATION], H[6:9, D_ROTATION] = skew(up), skew(v_body)
    densities = np.repeat((noise.gyro**2, noise.accel**2), 3) + motion.extra_noise
    return innovation, H, np.diag((*(densities / dt), *(PARKED_SPEED_SIGMA**2,) * 3))


def coasting_step(x: Array, motion: Motion, dt: float) -> tuple[Array, Array]:
    """The next mean and F when the body keeps its twist (w, u = R^T v):

    R' = R Exp(w dt),  p' = p + R Jl(w dt) u dt,  v' = R' u.

    Wheels whose turn is learnt have the gyro's states: w_z = (1 - scale) reading - b_z speed.
    """
    R, by_state = rotation(x), np.zeros(state.dimension(x))
    if turns_by_wheels(motion):
        by_state[D_GYRO_BIAS.stop - 1] = -motion.accel[1]
        by_state[state.D_GYRO_SCALE : state.D_GYRO_SCALE + 1] = -motion.gyro[2]
    phi = np.add(motion.gyro, (0.0, 0.0, float(by_state[9:] @ x[15:]))) * dt
    dR, Jr_dt = SO3.exp(phi), SO3.Jr(phi) * dt
    u, R_new = x[VELOCITY] @ R, R @ dR
    y = x.copy()
    y[:9] = R_new.ravel()
    y[POSITION] += R_new @ Jr_dt @ u
    y[VELOCITY] = R_new @ u

    U = skew(u)
    F = np.eye(state.dimension(x))
    F[D_ROTATION, D_ROTATION] = F[D_POSITION, D_POSITION] = dR.T
    F[D_POSITION, D_ROTATION] = Jr_dt @ U - skew(Jr_dt @ u) @ dR.T
    F[D_POSITION, D_VELOCITY] = Jr_dt
    F[D_VELOCITY, D_ROTATION] = U @ (_I3 - dR.T)
    turn = Jr_dt[:, 2]
    F[:9] += np.outer(np.concatenate((turn, U @ turn * (-dt / 2), -U @ turn)), by_state)
    return y, F


def turns_by_wheels(motion: Motion) -> bool:
    """Whether it is of a robot with no IMU, which learns the errors of its wheels' turn.

    Its record has no force to carry, so `accel` holds that turn's noise density, and the speed.
    """
    return motion.kind == WHEELS and motion.accel[0] > 0


def wheel_yaw_noise(rate: float) -> float:
    """The density of the wheels' yaw rate: they misjudge a turn in proportion."""
    return WHEEL_TURN_NOISE + 0.1 * abs(rate)


def blind_noise(gap: float) -> tuple[float, ...]:
    """The extra noise of a gap of so many seconds in which nothing is measured."""
    return (0.0, 0.0, (0.5 * min(gap, 1.0)) ** 2, 0.0, 0.0, 0.0)


def coasting_densities(motion: Motion) -> tuple[float, float, float]:
    """The squared densities of the turn with no IMU."""
    yaw = wheel_yaw_noise(motion.gyro[2]) if motion.kind == WHEELS else BLIND_TURN_NOISE
    extra = motion.extra_noise[2] * (motion.kind == BLIND)
    return WHEEL_TURN_NOISE**2, WHEEL_TURN_NOISE**2, yaw**2 + extra


def densities(motion: Motion, noise: ImuNoise) -> list[float]:
    """The squared densities of the rate and of the force, whatever gives them."""
    if motion.kind > STILL:
        return [*coasting_densities(motion), *[UNSEEN_ACCEL**2] * 3]
    return (np.repeat((noise.gyro, noise.accel), 3) ** 2 + motion.extra_noise).tolist()


def own_densities(motion: Motion, noise: ImuNoise) -> list[float]:
    """As `densities`, for a filter that learns the wheels' turn. The fault models don't."""
    found = densities(motion, noise)
    found[2] = motion.accel[0] ** 2 if turns_by_wheels(motion) else found[2]
    return found


def coasting_noise(x: Array, motion: Motion, dt: float, noise: ImuNoise) -> Array:
    """Q with no IMU: what a ground robot can do unseen, or with only its wheels' rate known."""
    Q = inertial_noise(dt, noise._replace(gyro=0.0, accel=UNSEEN_ACCEL))
    G = np.zeros((DIM, 3))
    G[D_ROTATION] = _I3
    G[D_VELOCITY] = -skew(x[VELOCITY] @ rotation(x))  # The velocity turns with the body.
    return Q + (G * own_densities(motion, noise)[:3]) @ G.T * dt


def inflation_noise(x: Array, sigmas: Inflation) -> Array:
    """The 15x15 Q of an inflation."""
    along = sigmas.velocity * np.array((0.0, sigmas.lasted, 1.0, 0.0, 0.0))
    apart = (0.0, sigmas.position, 0.0, sigmas.gyro_bias, sigmas.accel_bias)
    Q = np.kron(np.outer(along, along) + np.diag(np.square(apart)), _I3)
    up = rotation(x)[2]
    Q[D_ROTATION, D_ROTATION] = sigmas.tilt**2 * (_I3 - np.outer(up, up))
    return Q
