"""The fleet file's `tolerances`: how they are written, and how a part's own override the site's.

The upper limits lie below the numbers that people write in the wrong unit: 0.3 for degrees, 0.5
for per cent, 1 for centimetres.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from lie_ekf_core.settings.entry import Entry, nearest
from lie_ekf_core.settings.values import Reader, each_axis, number, read_keys

EXACT = "exact"
CARRIED_MARKER_POSITION = (0.003, 0.003, 0.003)


def _sigma(high: float, unit: str, remedy: Callable[[float], str]) -> Reader:
    def read(entry: Entry) -> float:
        if entry.value == EXACT:
            return 0.0
        value = number(entry)
        if value < 0:
            entry.fail(f"{value:g} is negative; write a standard deviation, or 0 for exact")
        if value > high:
            entry.fail(f"{value:g} must be from 0 to {high:g}{unit}; it looks like {remedy(value)}")
        return value

    return read


def _length(high: float) -> Reader:
    return _sigma(high, " m", lambda _: "centimetres or millimetres: write metres")


_angle = _sigma(0.25, " rad", lambda value: f"degrees: write radians, {math.radians(value):.3g}")
_delay = _sigma(1, " s", lambda value: f"milliseconds: write seconds, {value / 1000:g}")
_plain_share = _sigma(0.2, "", lambda value: f"a percentage: write a share, {value / 100:g}")


def _share(entry: Entry) -> float:
    if str(entry.value).endswith("%"):
        entry.fail(f"{entry.shown} is a percentage; write a share, as 0.01 for 1 %")
    return float(_plain_share(entry))


_ON_ROBOT = {"position": each_axis(_length(0.2)), "angle": each_axis(_angle)}
KEYS: dict[str, dict[str, Reader]] = {
    "markers": {"position": each_axis(_length(0.5)), "angle": each_axis(_angle)},
    "carried_markers": _ON_ROBOT,
    "cameras": {**_ON_ROBOT, "delay": _delay, "range_scale": _share, "focal_length": _share},
    "imu": {"angle": each_axis(_angle), "gyro_scale": _share},
    "odometry": {"scale": _share, "pivot": _length(0.5), "angle": _angle},
}


def _exact_or_keys(readers: Mapping[str, Reader]) -> Reader:
    """`exact` is short for every key at `exact`."""

    def read(entry: Entry) -> dict[str, Any]:
        if entry.value == EXACT:
            return {key: reader(entry) for key, reader in readers.items()}
        if entry.value is not None and not isinstance(entry.value, dict):
            if ":" in entry.shown:
                entry.fail(f"found {entry.shown}; put a space after each colon")
            guess = nearest(str(entry.value), [EXACT])
            remedy = guess if guess.endswith("?") else "leave it out for a tape measure's"
            entry.fail(
                f"expected `{EXACT}` or some of the keys {', '.join(readers)}, "
                f"but found {entry.shown}; {remedy}"
            )
        return read_keys(entry, readers)

    return read


def of_part(kind: str) -> Reader:
    """Reads the keys that are given for one marker or sensor of a kind in `KEYS`."""
    return _exact_or_keys(KEYS[kind])


of_site = _exact_or_keys({kind: of_part(kind) for kind in KEYS})


def resolve(kind: str, site: Mapping[str, Any], *own: Mapping[str, Any]) -> dict[str, Any]:
    """The values for one part: the site's, overridden key by key by each of `own` in turn."""
    resolved = {"position": CARRIED_MARKER_POSITION} if kind == "carried_markers" else {}
    for given in (site.get(kind, {}), *own):
        resolved.update(given)
    return resolved
