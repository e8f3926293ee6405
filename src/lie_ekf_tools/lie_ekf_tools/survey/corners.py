"""A sighting against its prediction, by where the marker's four corners lie in the image.

A square's mirrored pose has almost the same corners, so it needs no deciding between the two.
"""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import hat, inverse, left_jacobian, rotate
from lie_ekf_tools.survey.motion import Bodies
from lie_ekf_tools.survey.parameters import ANGLE, DELAY, FOCAL, POSITION, RANGE

# The eight rows are orthonormal sums of the corners' x and y. Only PERSPECTIVE tells a pose from
# its mirror image, and only CENTRE changes much when the camera turns.
CENTRE, SHAPE, PERSPECTIVE = slice(0, 2), slice(2, 6), slice(6, 8)
# The Jacobian's columns. Bodies turn about the world's axes, rotation first.
CAMERA, MARKER, OBSERVER, CARRIER = slice(0, 9), slice(9, 15), slice(15, 21), slice(21, 27)

_SQUARE = np.array([[-0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 0]])
_X, _Y = 2 * _SQUARE[:, 0], 2 * _SQUARE[:, 1]
_ROWS = np.kron(np.array([_X * _X, _X, _Y, _X * _Y]) / 2, np.eye(2))
_NEAREST = 0.02  # m; keeps a wild prediction finite


def image_of(R_camera_marker: Array, p: Array, size: Array) -> Array:
    """The eight rows, in pixels over the focal length."""
    return _project(_arms(R_camera_marker, size) + p[..., None, :])[0]


def mirrored(R_camera_marker: Array, p: Array) -> Array:
    """The other orientation that gives this picture: leaning the other way from the sight line."""
    sight = p / np.linalg.norm(p, axis=-1, keepdims=True)
    return (
        (np.eye(3) - 2 * sight[..., :, None] * sight[..., None, :]) @ R_camera_marker * (1, 1, -1)
    )


def predict(
    observer: Bodies,
    T_base_camera: Array,
    camera: Array,
    carrier: Bodies,
    T_parent_marker: Array,
    marker: Array,
    size: Array,
) -> tuple[Array, Array, Array]:
    """The image, its Jacobian, and the marker's position in the camera's frame.

    `camera` and `marker` are their parameters. A fixed marker's carrier is the world, at rest.
    With R and p the marker in the camera's frame, a corner c is seen at
        (1 + focal) project(R c + (1 + range) p)
    """
    R_camera_map = inverse(observer.R @ T_base_camera[:, :3, :3])
    camera_arm = rotate(observer.R, T_base_camera[:, :3, 3])
    marker_arm = rotate(carrier.R, T_parent_marker[:, :3, 3])
    p = rotate(R_camera_map, carrier.p + marker_arm - observer.p - camera_arm)
    arms = _arms(R_camera_map @ carrier.R @ T_parent_marker[:, :3, :3], size)
    stretch, zoom = 1 + camera[:, RANGE], 1 + camera[:, FOCAL]
    image, by_point = _project(arms + (stretch * p)[:, None])

    # By a shift of the marker, and a turn about its centre, first in the camera's axes.
    by_shift = zoom[:, :, None] * (_ROWS @ by_point.reshape(-1, 8, 3))
    by_turn = zoom[:, :, None] * (_ROWS @ np.cross(arms[:, :, None], by_point).reshape(-1, 8, 3))
    J = np.empty((len(p), 8, CARRIER.stop))
    J_camera, J_marker, J_observer, J_carrier = (
        J[:, :, s] for s in (CAMERA, MARKER, OBSERVER, CARRIER)
    )
    # Without the bulges: their noise is in the residual too, and would swell the whole map.
    steady = p - rotate(R_camera_map, carrier.bulge - observer.bulge)
    J_camera[:, :, RANGE], J_camera[:, :, FOCAL] = by_shift @ steady[:, :, None], image[:, :, None]
    by_shift = stretch[:, :, None] * by_shift
    by_camera_turn = (by_shift @ hat(p) - by_turn) @ R_camera_map
    by_shift, by_turn = by_shift @ R_camera_map, by_turn @ R_camera_map

    J_camera[:, :, ANGLE] = by_camera_turn @ (observer.R @ left_jacobian(camera[:, ANGLE]))
    J_camera[:, :, POSITION] = -by_shift @ observer.R
    J_marker[:, :, ANGLE] = by_turn @ (carrier.R @ left_jacobian(marker[:, ANGLE]))
    J_marker[:, :, POSITION] = by_shift @ carrier.R
    J_observer[:, :, ANGLE] = by_camera_turn + by_shift @ hat(camera_arm)
    J_carrier[:, :, ANGLE] = by_turn - by_shift @ hat(marker_arm)
    J_observer[:, :, POSITION], J_carrier[:, :, POSITION] = -by_shift, by_shift
    twists = np.hstack([observer.rate, observer.velocity, carrier.rate, carrier.velocity])
    J_camera[:, :, DELAY] = -J[:, :, OBSERVER.start :] @ twists[:, :, None]
    return zoom * image, J, p


def _arms(R_camera_marker: Array, size: Array) -> Array:
    return np.asarray(_SQUARE @ inverse(R_camera_marker) * size[..., None, None])


def _project(points: Array) -> tuple[Array, Array]:
    """The eight rows, and the change of each corner's x and y with its point: (..., 4, 2, 3)."""
    depth = np.maximum(points[..., 2:], _NEAREST)
    xy = points[..., :2] / depth
    by_point = (np.eye(2, 3) - xy[..., None] * (0, 0, 1)) / depth[..., None]
    return xy.reshape(*xy.shape[:-2], 8) @ _ROWS.T, by_point
