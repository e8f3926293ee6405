"""A flat floor as a measurement: the base is level, and stays at one height."""

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups import skew


def floor_residual(T_map_body: Array, lever: Array, height: float) -> tuple[Array, Array]:
    """0 - h, and its Jacobian for the body's pose, for the base at `lever`:

    h = (x and y of the vertical in the body's axes, the base's z - height).
    """
    up = T_map_body[2, :3]
    H = np.zeros((3, 6))
    H[:2, :3] = skew(up)[:2]
    H[2, :3], H[2, 3:] = -up @ skew(lever), up
    return -np.append(up[:2], T_map_body[2, 3] + up @ lever - height), H
