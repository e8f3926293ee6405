"""The visualizer's shapes, as RViz markers with no header. Lengths are metres."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups.poses import to_xyz_quat

__all__ = [
    "Colour",
    "arrow",
    "box",
    "ellipsoid",
    "line",
    "point",
    "ring",
    "segments",
    "text",
    "wedge",
]

Colour = tuple[float, float, float]

_THINNEST = 0.002  # RViz complains of a scale of 0
_SPACE = 0.5  # of a line's height; RViz's own space is over a metre wide, whatever the height


def point(xyz: Iterable[float]) -> Point:
    """A Point message."""
    x, y, z = map(float, xyz)
    return Point(x=x, y=y, z=z)


def arrow(start: Array, end: Array, width: float, colour: Colour) -> Marker:
    """From one place to another."""
    head = min(5 * width, 0.4 * float(np.linalg.norm(end - start)))
    marker = _shape(Marker.ARROW, (width, 2.5 * width, head), colour)
    marker.points = [point(start), point(end)]
    return marker


def line(points: Sequence[Point], width: float, colour: Colour) -> Marker:
    """Through at least two points."""
    marker = _shape(Marker.LINE_STRIP, (width, 0, 0), colour)
    marker.points = list(points)
    return marker


def segments(ends: Iterable[Array], width: float, colour: Colour) -> Marker:
    """A faint line between each pair of places."""
    marker = _shape(Marker.LINE_LIST, (width, 0, 0), colour, 0.45)
    marker.points = [point(xyz) for xyz in ends]
    return marker


def box(T: Array, size: Iterable[float], colour: Colour, alpha: float = 1.0) -> Marker:
    """Centred on T, and along its axes."""
    return _shape(Marker.CUBE, (max(side, _THINNEST) for side in size), colour, alpha, T)


def text(words: str, xyz: Array, height: float, colour: Colour) -> Marker:
    """Lines of this height that face the viewer. RViz's font has nothing but ASCII."""
    marker = _shape(Marker.TEXT_VIEW_FACING, (_SPACE * height, 0, height), colour)
    marker.pose.position = point(xyz)
    marker.text = re.sub(r"[^\n -~]", "?", words)
    return marker


def ellipsoid(
    centre: Array, covariance: Array, sigmas: float, colour: Colour, alpha: float = 0.3
) -> Marker:
    """The points x with (x - centre)^T covariance^-1 (x - centre) = sigmas^2."""
    variances, axes = np.linalg.eigh(covariance)
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = axes, centre
    diameters = np.maximum(2 * sigmas * np.sqrt(variances.clip(0)), _THINNEST)
    return _shape(Marker.SPHERE, diameters, colour, alpha, T)


def wedge(T: Array, half_angle: float, radius: float, width: float, colour: Colour) -> Marker:
    """The outline of a level sector about the heading of T."""
    angles = np.arctan2(T[1, 0], T[0, 0]) + min(half_angle, np.pi) * np.linspace(-1, 1, 13)
    rim = T[:3, 3] + radius * np.c_[np.cos(angles), np.sin(angles), np.zeros_like(angles)]
    return line([point(xyz) for xyz in (T[:3, 3], *rim, T[:3, 3])], width, colour)


def ring(centre: Array, radius: float, width: float, colour: Colour) -> Marker:
    """A level circle."""
    angles = np.linspace(0, 2 * np.pi, 25)
    rim = centre + radius * np.c_[np.cos(angles), np.sin(angles), np.zeros_like(angles)]
    return line([point(xyz) for xyz in rim], width, colour)


def _shape(
    kind: int, scale: Iterable[float], colour: Colour, alpha: float = 1.0, T: Array | None = None
) -> Marker:
    x, y, z = map(float, scale)
    r, g, b = colour
    marker = Marker(
        type=kind, scale=Vector3(x=x, y=y, z=z), color=ColorRGBA(r=r, g=g, b=b, a=alpha)
    )
    if T is not None:
        p, q = marker.pose.position, marker.pose.orientation
        p.x, p.y, p.z, q.x, q.y, q.z, q.w = to_xyz_quat(T)
    return marker
