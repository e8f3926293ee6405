"""Markers' corners to a fraction of a pixel."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.vision.lens import Lens
from lie_ekf_core.vision.search import MarkerSearch, Quads

__all__ = ["CornerFinder"]

_ALONG = np.linspace(0.15, 0.85, 16)  # of an edge; blur rounds its ends
_ACROSS = np.linspace(-1.0, 1.0, 17)
_PASSES = 3
_SETTLED_PX = 0.1  # After so small a step, the next would be of about 0.01 pixels.
_REACH_OF_CELL, _LEAST_REACH_PX, _MOST_REACH_PX = 0.7, 1.5, 5.0
_NEXT, _BEFORE = np.array([1, 2, 3, 0]), np.array([3, 0, 1, 2])

_NO_MAP: Any = None  # One map holds both coordinates.
_SIDES = np.array([-1.0, 1.0])
_BETWEEN = ((1 + np.outer(_SIDES, _ACROSS)) / 2).astype(complex)  # From a profile's two ends.
_T, _U = np.meshgrid(_ALONG, (_ACROSS[1:] + _ACROSS[:-1]) / 2, indexing="ij")
_MOMENTS = np.stack([np.ones_like(_T), _T, _T * _T, _U, _T * _U]).reshape(5, -1)


class CornerFinder:
    """The markers in one camera's pictures, with refined corners."""

    def __init__(self, dictionary: str) -> None:
        self._search = MarkerSearch(dictionary)

    def find(self, grey: Array, lens: Lens, stamp: float | None = None) -> Quads:
        """Each marker's id and undistorted corners. With stamps, it uses the last sightings."""
        found = self._search.find(grey, stamp)
        if not found:
            return []
        markers, quads = zip(*found, strict=True)
        rough = _complex(lens.undistort(np.concatenate(quads))).reshape(-1, 4)
        corners = _refine(grey, lens, rough, self._search.cells)
        return list(zip(markers, _pairs(corners), strict=True))


# Below, a pixel is x + iy and a row is a marker: the cost is in NumPy's calls, not in their sizes.


def _pairs(pixels: Array) -> Array:
    return np.ascontiguousarray(pixels)[..., None].view(float)


def _complex(pairs: Array) -> Array:
    return np.ascontiguousarray(pairs, float).view(complex)[..., 0]


def _refine(grey: Array, lens: Lens, rough: Array, cells: int) -> Array:
    """Corners where the lines fitted to the four edges meet; the rough ones if that fails.

    OpenCV's cornerSubPix pulls a blurred corner inward, which makes a marker of 40 pixels 1 % too
    far in every frame, so no filter can average it away. Blur doesn't move a straight edge.
    """
    cell_px = abs(rough.take(_NEXT, 1) - rough).min(axis=1, keepdims=True) / cells
    reach = np.minimum(np.maximum(_REACH_OF_CELL * cell_px, _LEAST_REACH_PX), _MOST_REACH_PX)
    corners, limit, good = rough, 2 * reach, np.True_
    with np.errstate(all="ignore"):  # an edge with no contrast gives NaN
        for _ in range(_PASSES):
            before, corners = corners, _meet(*_fit_edges(grey, lens, corners, reach))
            good = good & (abs((corners - rough).view(float)) < limit).all(axis=1, keepdims=True)
            corners = np.where(good, corners, rough)
            if abs(corners - before).max() < _SETTLED_PX:
                break
    return corners


def _fit_edges(grey: Array, lens: Lens, corners: Array, reach: Array) -> tuple[Array, Array]:
    """A point and the direction of each edge, sought within `reach` pixels of the present one."""
    edges = corners.take(_NEXT, 1) - corners
    outward = edges * (-1j * reach / abs(edges))

    # Profiles across the edge, from the black border to the white paper.
    points = corners[..., None] + edges[..., None] * _ALONG
    ends = points[..., None] + outward[..., None, None] * _SIDES
    grid = _complex(lens.distort(_pairs(ends))) @ _BETWEEN
    grid = grid.astype(np.complex64).view(np.float32).reshape(corners.size, -1, 2)
    profiles = cv2.remap(grey, grid, _NO_MAP, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    profiles = profiles.reshape(-1, len(_ACROSS)).astype(float)
    rise = np.maximum(profiles[:, 1:] - profiles[:, :-1], 0.0).reshape(corners.size, -1)

    # The line u = a + b t, across and along the edge, by least squares weighted with rise squared.
    sums = (_MOMENTS @ (rise * rise).T).reshape(-1, *corners.shape)
    t, tt, u, tu = sums[1:] / sums[0]
    slope = (tu - t * u) / (tt - t * t)
    return corners + t * edges + u * outward, edges + slope * outward


def _meet(points: Array, directions: Array) -> Array:
    """Where each line crosses the one before it."""
    before = directions.take(_BEFORE, 1).conj()
    gap = points.take(_BEFORE, 1) - points
    return points + (gap * before).imag / (directions * before).imag * directions
