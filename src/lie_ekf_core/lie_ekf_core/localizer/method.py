"""The parts of a `Localizer` that a method replaces, and those of the default method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.localizer.estimator.following import Graph, OneWayGraph
from lie_ekf_core.localizer.estimator.interfaces import Estimator
from lie_ekf_core.localizer.estimator.joint_filter import JointFilter
from lie_ekf_core.localizer.estimator.member import imu_noise
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.models.inertial import ImuNoise


@dataclass(frozen=True)
class Method:
    """`estimator` takes the arguments of a `JointFilter`."""

    backend: str
    noise: ImuNoise
    estimator: Callable[[Robot, Inputs, float, Array, Array, Sequence[float]], Estimator]
    graph: Callable[[str], Graph]
    detects_faults: bool
    """Whether it has fault models, and resets a pose that is refuted."""
    wheel_variance: float | None = None
    """With one, no noise is estimated and no standstill is noticed."""


def default_method(fleet: Fleet, robot: Robot) -> Method:
    """Without `fault_detection`, nothing is refused and no pose is reset; nor is a fixed one."""
    return Method(
        kernel.BACKEND,
        imu_noise(robot, fleet.gravity),
        JointFilter,
        OneWayGraph,
        robot.fault_detection and not is_fixed(robot),
    )
