"""Which marker of the fleet file a detector means, and which way up the detector takes it.

A family has two names. OpenCV's, as DICT_APRILTAG_36h11, and the AprilTag library's, as tag36h11,
have the same codes under the same ids, but each draws them upside down from the other.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from lie_ekf_core.settings.robot import Fleet

DICTIONARIES = (
    "DICT_ARUCO_ORIGINAL",
    "DICT_ARUCO_MIP_36h12",
    *(f"DICT_{n}X{n}_{count}" for n in (4, 5, 6, 7) for count in (50, 100, 250, 1000)),
    *(f"DICT_APRILTAG_{family}" for family in ("16h5", "25h9", "36h10", "36h11")),
)
_APRILTAGS = "16h5 25h9 36h10 36h11 Circle21h7 Circle49h12 Custom48h12 Standard41h12 Standard52h13"
FAMILIES = (*(f"tag{family}" for family in _APRILTAGS.split()), *DICTIONARIES)

_OPENCV, _APRILTAG = "DICT_", "DICT_APRILTAG_"
# The frames that detectors name after a marker: tag36h11:25, tag_25, marker_25 and their like.
_FRAME = re.compile(
    r"(?:.*/)?(?:(?:tag)?(?P<family>[A-Za-z]*[0-9]+h[0-9]+):"
    r"|(?:\w*_)?(?:(?P<tag>(?:april)?tag)|marker|aruco|fiducial)_?)(?P<id>[0-9]{1,9})"
)
_USUAL_FAMILY = "tag36h11"


class Match(NamedTuple):
    """A marker's key in the fleet file, and whether the detector has it upside down."""

    number: int
    turned: bool


def codes_of(family: str) -> str:
    """One name for all that have the same codes. OpenCV's smaller dictionaries begin the larger."""
    if family.startswith(_APRILTAG):
        return "tag" + family.removeprefix(_APRILTAG)
    return family.rpartition("_")[0] if re.fullmatch(r"DICT_\dX\d_\d+", family) else family


def named_in(frame: str, dictionary: str = DICTIONARIES[0]) -> tuple[str, int] | None:
    """The family and id in the name of a frame, for a camera with this `dictionary`."""
    found = _FRAME.fullmatch(frame)
    if found is None:
        return None
    family = f"tag{found['family']}" if found["family"] else dictionary
    if found["tag"]:
        family = codes_of(dictionary) if dictionary.startswith(_APRILTAG) else _USUAL_FAMILY
    return family, int(found["id"])


class Tags:
    """A marker with no `family` answers to its id in every family that has no marker of that id.

    It is upright as its detector has it; but where our own detector reads its family, as OpenCV
    draws it, for every detector.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._tags = tags = fleet.tags
        self._named = {(codes_of(t.family), t.id): n for n, t in tags.items() if t.family}
        self._plain = {*fleet.markers, *fleet.unplaced_markers} - set(self._named.values())
        self._frames = {tag.frame: tag for tag in tags.values() if tag.frame}
        cameras = (camera for robot in fleet.robots.values() for camera in robot.cameras)
        self._ours = {codes_of(camera.dictionary) for camera in cameras if camera.image_topic}

    def find(self, family: str, number: int) -> Match | None:
        """The marker that a detector calls by this family and id, if the fleet file has it."""
        by_opencv = family.startswith(_OPENCV)
        if self._named and (key := self._named.get((codes_of(family), number))) is not None:
            return Match(key, by_opencv != str(self._tags[key].family).startswith(_OPENCV))
        if number in self._plain:
            return Match(number, not by_opencv and family in self._ours)
        return None

    def of_frame(self, frame: str, dictionary: str) -> tuple[str, int] | None:
        """The family and id that a frame under a camera stands for, if it is a marker's."""
        if (tag := self._frames.get(frame)) is not None:
            # It is the AprilTag library's nodes that let each tag's frame be named.
            return codes_of(tag.family or dictionary), tag.id
        return named_in(frame, dictionary)
