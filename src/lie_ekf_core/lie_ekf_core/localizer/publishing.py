"""What a run gives its own robot: the estimate, the role and the mode."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.localizer.estimator.floor import SUSPENSION
from lie_ekf_core.localizer.estimator.outputs import levelled
from lie_ekf_core.localizer.estimator.recovery import wider
from lie_ekf_core.localizer.estimator.verdicts import FRESH
from lie_ekf_core.localizer.run import Run
from lie_ekf_core.models.inertial import STILL
from lie_ekf_core.results import Estimate, Mode, Role

# Beyond this sigma (rad) an orientation is of no use to anyone.
_LOST = 0.5
# How far off a rate is without a gyro (rad/s).
_BLIND_RATE = 0.1
# A tilt (rad) that is never projected away, whatever the horizon has yet to find.
_STEEP = 0.03


def role_of(run: Run) -> Role:
    """At the horizon."""
    return run.updater.role(min(run.estimator.stamp, run.builder.newest - run.horizon.lag))


def mode_of(run: Run, P: Array, role: Role) -> Mode:
    """How far the pose can be trusted."""
    if not run.relocalization.located:
        return Mode.STARTING
    if run.locatable and wider(P, (_LOST, run.lost_beyond)):
        return Mode.LOST
    if run.relocalization.remembered or run.estimator.stamp - run.relocalization.doubted_at < FRESH:
        return Mode.RECOVERING
    return Mode.DEAD_RECKONING if role is Role.NONE else Mode.TRACKING


def estimate_of(run: Run, x: Array, P: Array) -> Estimate:
    """The base at the newest stamp, given the predictor's state."""
    stamp, motion, rate_variance = run.builder.newest, run.monitor.motion(), _BLIND_RATE**2
    if motion.kind <= STILL:
        density = run.robot.imu.gyro_noise**2 + max(motion.extra_noise[:3])
        rate_variance = density / run.inputs.imu.stream.period
    T_map_base, covariance, twist, twist_covariance = kernel.base_estimate(
        x, P, run.base, motion, rate_variance
    )
    if motion.kind == STILL:
        twist[:] = 0.0
    if (resets := run.relocalization.repeated_resets(stamp)) is not None:
        yaw, distance = resets
        covariance += np.diag((distance, distance, distance / 4, 0.0, 0.0, yaw))
    if (widening := run.updater.agreement.widening(stamp)) is not None:
        covariance += widening
    if (widening := run.updater.recovery.alignment.widening(stamp)) is not None:
        covariance += widening
    role = role_of(run)
    return Estimate(
        stamp, T_map_base, covariance, twist, twist_covariance, mode_of(run, P, role), role
    )


def is_uneven(run: Run) -> bool:
    """Whether the floor has lately belied `planar`."""
    return run.estimator.stamp - run.estimator.uneven_at < SUSPENSION


def on_floor(run: Run, estimate: Estimate) -> Estimate:
    """The estimate with no roll or pitch, unless the floor is uneven."""
    if is_uneven(run) or estimate.T_map_base[2, 2] < 1 - _STEEP**2 / 2:
        return estimate
    T_map_base, covariance = levelled(estimate.T_map_base, estimate.covariance)
    return replace(estimate, T_map_base=T_map_base, covariance=covariance)
