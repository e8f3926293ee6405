"""Finding markers in a camera's pictures, with a third of OpenCV's usual work for each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import cv2

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError

__all__ = ["MarkerSearch", "Quads"]

Quads = list[tuple[int, Array]]
"""Each marker's id and its (4, 2) corners in pixels, clockwise from its top left."""

# The least and the greatest window of OpenCV's thresholds, which go in steps of 10 pixels.
_ALL_WINDOWS = (3, 23)
# Before 4.6 it takes two at a time, since an outline that is found only once is dropped. To pay
# for that, every third picture is searched only near the last sightings.
_NEEDS_TWO = tuple(map(int, cv2.__version__.split(".")[:2])) < (4, 6)
_TURNS = [(13, 23), (3, 13), None] if _NEEDS_TWO else [(13, 13), (23, 23), (3, 3)]
# Seconds between pictures, up to which the windows take turns: each has had one within 0.3 s.
_LONGEST_INTERVAL = 0.125
_FORGET_AFTER = 0.25  # s; a marker at the limit of legibility comes and goes.

# Around the place where a marker is expected: pixels, and shares of its size and of its travel.
_MARGIN_PX, _MARGIN_OF_SIZE, _MARGIN_OF_TRAVEL = 20, 0.1, 0.3
_SMALLEST_PART, _CLEAR_OF_EDGE = 8, 3  # pixels
_MOST_IN_PARTS = 0.5  # of the picture; beyond it, one search of the whole is cheaper.
# With a distance, OpenCV drops a marker whose paper reaches the edge. We check the marker itself.
_FOR_PARTS = {"minMarkerPerimeterRate": 0.2, "minDistanceToBorder": 0}


@dataclass(frozen=True)
class _Track:
    """A marker's last sighting, in pixels: the centre and half-sides of the box around it."""

    stamp: float
    centre: complex
    half: complex
    velocity: complex

    def expected(self, stamp: float) -> tuple[slice, slice]:
        """The rows and columns in which to look for it."""
        travel = self.velocity * (stamp - self.stamp)
        margin = _MARGIN_PX + _MARGIN_OF_SIZE * abs(self.half) + _MARGIN_OF_TRAVEL * abs(travel)
        reach = self.half + complex(margin, margin)
        low, high = self.centre + travel - reach, self.centre + travel + reach
        return (
            slice(max(int(low.imag), 0), max(int(high.imag), 0)),
            slice(max(int(low.real), 0), max(int(high.real), 0)),
        )


class MarkerSearch:
    """OpenCV's ArUco detector over one camera's pictures. Corners are good to about a pixel.

    OpenCV thresholds a picture three times, and most markers show in each. Here each picture of a
    quick series gets one threshold, in turn. A recent marker that this misses is sought with all
    three where it is expected, and one of the last picture then everywhere. So the saving can
    delay a new marker by two pictures, but doesn't lose one that is in view.
    """

    def __init__(self, dictionary: str) -> None:
        aruco: Any = getattr(cv2, "aruco", None)
        if not hasattr(aruco, dictionary):
            raise InputError(
                f"OpenCV {cv2.__version__} here has no aruco.{dictionary}; choose another "
                "dictionary, or install python3-opencv or opencv-python-headless 4.8 or later"
            )
        codes = aruco.getPredefinedDictionary(getattr(aruco, dictionary))
        self.cells: int = codes.markerSize + 2
        self._thorough = _aruco(codes, _ALL_WINDOWS)
        self._in_part = _aruco(codes, _ALL_WINDOWS, **_FOR_PARTS)
        self._turns = cycle([windows and _aruco(codes, windows) for windows in _TURNS])
        self._tracks: dict[int, _Track] = {}
        self._in_view: set[int] = set()
        self._twins = False
        self._last = -math.inf

    def find(self, grey: Array, stamp: float | None = None) -> Quads:
        """The markers in a picture. With no stamp it gets all thresholds, and is forgotten."""
        if stamp is None:
            return self._thorough(grey)
        self._tracks = {
            n: track for n, track in self._tracks.items() if 0 < stamp - track.stamp < _FORGET_AFTER
        }
        # Tracks go by id, so they would not tell that one of two alike is missing.
        quick = 0 < stamp - self._last <= _LONGEST_INTERVAL and not self._twins
        found = self._find_quickly(grey, stamp) if quick else None
        if found is None:
            found = self._thorough(grey)
        self._remember(found, stamp)
        return found

    def _find_quickly(self, grey: Array, stamp: float) -> Quads | None:
        """None if a marker is lost, or if too many are missing for this to pay."""
        found = detect(grey) if (detect := next(self._turns)) else []
        missing = self._tracks.keys() - {marker for marker, _ in found}
        places = {marker: self._tracks[marker].expected(stamp) for marker in missing}
        if sum(grey[place].size for place in places.values()) > _MOST_IN_PARTS * grey.size:
            return None
        for marker, place in places.items():
            near = self._find_near(grey, place, marker)
            if not near and marker in self._in_view:
                return None
            found += near
        return found

    def _find_near(self, grey: Array, place: tuple[slice, slice], marker: int) -> Quads:
        """Only `marker`: a neighbour has its own place, and one that is cut may be misread."""
        part, origin = grey[place], (place[1].start, place[0].start)
        if min(part.shape) < _SMALLEST_PART:
            return []
        highest = [side - 1 - _CLEAR_OF_EDGE for side in part.shape[::-1]]
        return [
            (marker, quad + origin)
            for found, quad in self._in_part(part)
            if found == marker and ((quad >= _CLEAR_OF_EDGE) & (quad <= highest)).all()
        ]

    def _remember(self, found: Quads, stamp: float) -> None:
        before = dict(self._tracks)
        for marker, quad in found:
            xs, ys = quad.T.tolist()
            low, high = complex(min(xs), min(ys)), complex(max(xs), max(ys))
            centre, last = (low + high) / 2, before.get(marker)
            velocity = (centre - last.centre) / (stamp - last.stamp) if last else 0j
            self._tracks[marker] = _Track(stamp, centre, high - centre, velocity)
        self._in_view = {marker for marker, _ in found}
        self._twins, self._last = len(self._in_view) < len(found), stamp


def _aruco(codes: Any, windows: tuple[int, int], **settings: float) -> Callable[[Array], Quads]:
    """OpenCV's detector, whose interface changed in 4.7."""
    aruco: Any = cv2.aruco
    modern = hasattr(aruco, "ArucoDetector")
    parameters = aruco.DetectorParameters() if modern else aruco.DetectorParameters_create()
    parameters.adaptiveThreshWinSizeMin, parameters.adaptiveThreshWinSizeMax = windows
    for name, value in settings.items():
        setattr(parameters, name, value)
    detector = aruco.ArucoDetector(codes, parameters) if modern else None

    def detect(grey: Array) -> Quads:
        if detector is None:
            quads, ids, _ = aruco.detectMarkers(grey, codes, parameters=parameters)
        else:
            quads, ids, _ = detector.detectMarkers(grey)
        markers = [] if ids is None else ids.ravel().tolist()
        return [
            (n, quad.reshape(4, 2).astype(float)) for n, quad in zip(markers, quads, strict=True)
        ]

    return detect
