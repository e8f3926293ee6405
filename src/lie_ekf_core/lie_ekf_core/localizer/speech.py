"""What a robot says to others: its estimate to those that see it, and records to teammates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.localizer import records
from lie_ekf_core.localizer.fusion.estimator import BlockEstimator
from lie_ekf_core.localizer.fusion.run import Run
from lie_ekf_core.localizer.inputs.neighbour import MAX_UPSTREAM
from lie_ekf_core.localizer.records import RECORDS_A_SECOND
from lie_ekf_core.localizer.team.team import Team
from lie_ekf_core.models import state
from lie_ekf_core.results import Estimate, SharedEstimate, TeamRecords

# The whole state goes with one record in so many.
_STATE_EVERY = 5
_NOTHING = np.zeros(0)


class Speaker(NamedTuple):
    """What every message begins with."""

    frame: str
    robot: str
    session: int
    epoch: int


def shared_estimate(run: Run, estimate: Estimate, speaker: Speaker) -> SharedEstimate:
    """Teammates count as upstream, so that none takes our pose for news."""
    graph = run.observer.graph
    upstream = tuple(dict.fromkeys((*run.team.tied, *graph.upstream(estimate.stamp))))
    drift, jitter = run.drift(len(upstream))
    return SharedEstimate(
        stamp=estimate.stamp,
        **speaker._asdict(),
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


def team_records(run: Run, speaker: Speaker) -> TeamRecords:
    """Seal the records that are due, and add what the robot now believes."""
    writer, team, estimator, now = run.writer, run.team, run.estimator, run.steps.newest
    assert writer is not None and isinstance(team, Team) and isinstance(estimator, BlockEstimator)
    before, health = writer.newest, records.WELL
    if run.recorder.troubled_at * RECORDS_A_SECOND > before:
        health = records.TROUBLED
    mounts, motion, sightings = writer.seal(health, run.observer.corners)
    stamp, (x, P) = writer.newest / RECORDS_A_SECOND, run.predictor.state()
    role, pose, mean, root = run.role(), _NOTHING, _NOTHING, _NOTHING
    if run.recovery.located:
        T_map_body = state.body_pose(x)
        pose = np.array((now - stamp, *to_xyz_quat(T_map_body), *records.pack_root(P[:6, :6])))
        if writer.newest // _STATE_EVERY > before // _STATE_EVERY:
            mean, covariance = estimator.own_state()
            root = records.pack_root(covariance)
    return TeamRecords(
        stamp=stamp,
        **speaker._asdict(),
        mode=int(run.mode(P, role)),
        role=int(role),
        anchor_stamp=run.observer.graph.anchor_stamp,
        moving_since=run.steps.moving_since,
        lateness=writer.lateness,
        contacts=team.roster.contacts(now),
        newest=writer.newest,
        mounts=mounts,
        motion=motion,
        sightings=sightings,
        pose=pose,
        state_stamp=estimator.stamp,
        state=mean,
        state_root=root.astype(np.float32),
    )
