"""What a robot says to others: its estimate to those that see it, and records to teammates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.localizer.estimator.joint_filter import JointFilter
from lie_ekf_core.localizer.frontend.neighbour import MAX_UPSTREAM
from lie_ekf_core.localizer.frontend.packing import pack_pose
from lie_ekf_core.localizer.publishing import mode_of, role_of
from lie_ekf_core.localizer.run import Run
from lie_ekf_core.localizer.team.team import Team
from lie_ekf_core.models.inertial import INERTIAL, STILL, WHEEL_TURN_NOISE
from lie_ekf_core.models.record import RECORDS_A_SECOND
from lie_ekf_core.models.state import D_VELOCITY
from lie_ekf_core.results import Estimate, SharedEstimate, TeamRecords

# The whole state goes with one record in so many, and with each for this long (s) of a new pose.
_STATE_EVERY, _NEW = 5, 1.0
# How long a velocity's error lasts (s).
_MOMENT = 0.1
_NOTHING, _NO_ROOT = np.zeros(0), np.zeros(0, np.float32)


class Sender(NamedTuple):
    """What every message begins with."""

    frame: str
    robot: str
    session: int
    epoch: int


def shared_estimate(run: Run, estimate: Estimate, sender: Sender) -> SharedEstimate:
    """Teammates count as upstream, so that none takes our pose for news."""
    graph = run.graph
    upstream = tuple(dict.fromkeys((*run.team.tied(), *graph.upstream(estimate.stamp))))
    drift, jitter = _drift(run, len(upstream))
    return SharedEstimate(
        stamp=estimate.stamp,
        frame=sender.frame,
        robot=sender.robot,
        session=sender.session,
        epoch=sender.epoch,
        mode=int(estimate.mode),
        role=int(estimate.role),
        pose=to_xyz_quat(estimate.T_map_base),
        covariance=estimate.covariance,
        twist=estimate.twist.tolist(),
        upstream=upstream[:MAX_UPSTREAM],
        anchor_stamp=graph.anchor_stamp,
        drift=drift,
        jitter=jitter,
    )


def team_records(run: Run, sender: Sender) -> TeamRecords:
    """Seal the records that are due, and add what the robot now believes."""
    writer, team, estimator, now = run.writer, run.team, run.estimator, run.builder.newest
    assert writer is not None and isinstance(team, Team) and isinstance(estimator, JointFilter)
    before, (x, P), role = writer.newest, run.predictor.closed(), role_of(run)
    mounts, motion, sightings = writer.seal()
    pose, mean, root = _NOTHING, _NOTHING, _NO_ROOT
    if run.relocalization.located:
        pose, since = pack_pose(x, P), max(run.relocalization.moved_at, run.started)
        if writer.newest // _STATE_EVERY > before // _STATE_EVERY or now - since < _NEW:
            mean, covariance = estimator.own_state()
            root = kernel.pack_root(covariance).astype(np.float32)
    return TeamRecords(
        stamp=writer.newest / RECORDS_A_SECOND,
        frame=sender.frame,
        robot=sender.robot,
        session=sender.session,
        epoch=sender.epoch,
        mode=int(mode_of(run, P, role)),
        role=int(role),
        anchor_stamp=run.graph.anchor_stamp,
        moving_since=run.monitor.moving_since,
        lateness=writer.lateness,
        contacts=team.roster.contacts(now),
        newest=writer.newest,
        mounts=mounts,
        motion=motion,
        sightings=sightings,
        pose=pose,
        state_stamp=estimator.stamp,
        state=mean,
        state_root=root,
    )


def _drift(run: Run, others: int) -> tuple[list[float], list[float]]:
    """For followers on the first release: how fast the pose's error wanders, and its variances over
    a moment, rotation first. It is safe to say that an error lasts, and also flickers.

    The filter pools our odometry with that of so many `others`; the predictor's is ours alone.
    """
    robot, motion = run.robot, run.monitor.motion()
    if motion.kind == STILL:
        return [0.0] * 6, [0.0] * 6
    turning = robot.imu.gyro_noise if motion.kind == INERTIAL else WHEEL_TURN_NOISE
    drift = [turning**2 + extra for extra in motion.extra_noise[:3]]
    # The wheels' noise; or, while they are not fused, the velocity's error for a moment.
    speeds = run.predictor.closed()[1].diagonal()[D_VELOCITY].tolist()
    for sigma, speed in zip(robot.odometry.sigma, speeds, strict=True):
        drift.append(min(max(sigma**2 * run.builder.wheel_period, speed * _MOMENT), 10.0))
    return [each / (1 + others) for each in drift], [each * run.horizon.lag for each in drift]
