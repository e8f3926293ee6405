"""The parts of the default method."""

from __future__ import annotations

from functools import partial

from lie_ekf_core import kernel
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.localizer.fusion.estimator import BlockEstimator
from lie_ekf_core.localizer.fusion.graph import OneWayGraph
from lie_ekf_core.localizer.fusion.member import imu_noise
from lie_ekf_core.localizer.inputs.wheels import wheel_gate
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.method import Method
from lie_ekf_core.localizer.monitors.motion import NoiseMonitors
from lie_ekf_core.localizer.monitors.recovery import Quorums
from lie_ekf_core.localizer.team.team import Team


def default_method(fleet: Fleet, robot: Robot) -> Method:
    """Without `fault_detection`, nothing is refused and no pose is reset."""
    gravity = fleet.gravity
    noise = imu_noise(robot, gravity)
    return Method(
        backend=kernel.BACKEND,
        noise=noise,
        estimator=partial(BlockEstimator, robot, gravity),
        monitors=partial(NoiseMonitors, noise, robot.odometry, wheel_gate(robot)),
        graph=OneWayGraph,
        quorums=Quorums() if robot.fault_detection else None,
        team=Team if fleet.team_size > 1 else None,
        bank=partial(FaultBank, robot, gravity) if robot.fault_detection else None,
    )
