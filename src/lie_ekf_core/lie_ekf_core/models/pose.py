"""A pose source's measurement: the world pose of a frame that is fixed to the body."""

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import SE3


def pose_residual(
    T_map_body: Array, T_body_sensor: Array, T_map_sensor: Array
) -> tuple[Array, Array]:
    """Log(predicted^-1 measured), and its Jacobian for the body's pose."""
    predicted = T_map_body @ T_body_sensor
    return SE3.log(SE3.inverse(predicted) @ T_map_sensor), SE3.Ad(SE3.inverse(T_body_sensor))
