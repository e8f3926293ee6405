"""Latitude and longitude on WGS 84, to and from a site's flat world frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lie_ekf_core.arrays import Array

__all__ = ["Datum"]

_RADIUS, _FLATTENING = 6378137.0, 1 / 298.257223563
_E2 = _FLATTENING * (2 - _FLATTENING)


@dataclass(frozen=True, kw_only=True)
class Datum:
    """The world's origin: degrees, and metres above the ellipsoid, if that is known.

    The world's x-y plane is level there, and its x axis is `yaw` (rad) anticlockwise from east.
    """

    latitude: float
    longitude: float
    altitude: float | None = None
    yaw: float = 0.0

    def to_map(self, latitude: float, longitude: float, altitude: float = math.nan) -> Array:
        """x, y and z. Unless both altitudes are known, the place is taken to be at the datum's."""
        if self.altitude is None or math.isnan(altitude):
            altitude = self.altitude or 0.0
        return self._R_map_earth @ (_earth_fixed(latitude, longitude, altitude) - self._origin)

    def to_earth(self, xyz: Sequence[float] | Array) -> tuple[float, float, float]:
        """Latitude, longitude and altitude, which is NaN if the datum has none."""
        x, y, z = (self._origin + np.asarray(xyz, float) @ self._R_map_earth).tolist()
        across = math.hypot(x, y)
        phi = math.atan2(z, across * (1 - _E2))
        for _ in range(4):  # Each round gains more than two digits.
            phi = math.atan2(z + _E2 * _normal(phi) * math.sin(phi), across)
        height = across * math.cos(phi) + z * math.sin(phi) - _RADIUS**2 / _normal(phi)
        altitude = math.nan if self.altitude is None else height
        return math.degrees(phi), math.degrees(math.atan2(y, x)), altitude

    @cached_property
    def R_enu_map(self) -> Array:
        """From the world's axes to east, north and up."""
        c, s = math.cos(self.yaw), math.sin(self.yaw)
        return np.array(((c, -s, 0.0), (s, c, 0.0), (0.0, 0.0, 1.0)))

    @cached_property
    def _origin(self) -> Array:
        return _earth_fixed(self.latitude, self.longitude, self.altitude or 0.0)

    @cached_property
    def _R_map_earth(self) -> Array:
        phi, lam = math.radians(self.latitude), math.radians(self.longitude)
        east = (-math.sin(lam), math.cos(lam), 0.0)
        up = (math.cos(phi) * math.cos(lam), math.cos(phi) * math.sin(lam), math.sin(phi))
        return self.R_enu_map.T @ np.array((east, np.cross(up, east), up))


def _normal(phi: float) -> float:
    """The prime vertical's radius of curvature."""
    return _RADIUS / math.sqrt(1 - _E2 * math.sin(phi) ** 2)


def _earth_fixed(latitude: float, longitude: float, altitude: float) -> Array:
    phi, lam = math.radians(latitude), math.radians(longitude)
    across = (_normal(phi) + altitude) * math.cos(phi)
    along = (_normal(phi) * (1 - _E2) + altitude) * math.sin(phi)
    return np.array((across * math.cos(lam), across * math.sin(lam), along))
