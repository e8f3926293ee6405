"""Readers: each turns an entry into one kind of value, or says what is wrong with it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lie_ekf_core.settings.entry import Entry, nearest

Reader = Callable[[Entry], Any]
Vector3 = tuple[float, float, float]

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TOKEN = r"[A-Za-z_][A-Za-z0-9_]*"
_POINT = "write decimals with a point (0.5), not a decimal comma (0,5)"
_FULL_TURN = 6.3  # however it was rounded
_LONGEST_TEXT = 200
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def number(entry: Entry) -> float:
    text = str(entry.value).strip()
    if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    if re.fullmatch(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?", text):
        entry.fail(f"{entry.shown} is not a number; {_POINT}")
    entry.fail(
        f"expected a finite number, but found {entry.shown}; "
        "write metres, radians or seconds in digits, with no unit"
    )


def within(low: float, high: float, unit: str, remedy: str = "") -> Reader:
    """A number from `low` to `high`. `remedy` names the usual cause of one that is too large."""

    def read(entry: Entry) -> float:
        value = number(entry)
        if not low <= value <= high:
            cause = f"; {remedy}" if remedy and abs(value) > high else ""
            entry.fail(f"{value:g} must be from {low:g} to {high:g} {unit}".rstrip() + cause)
        return value

    return read


def either_sign(reader: Reader) -> Reader:
    """A number whose size `reader` accepts."""

    def read(entry: Entry) -> float:
        value = number(entry)
        return math.copysign(reader(replace(entry, value=abs(value))), value)

    return read


def length(low: float, high: float) -> Reader:
    return within(low, high, "m", "it looks like millimetres or centimetres: write metres")


def angle(entry: Entry) -> float:
    value = number(entry)
    if abs(value) > _FULL_TURN:
        entry.fail(f"{value:g} looks like degrees; write radians: {math.radians(value):.6f}")
    return value


def vector(component: Reader) -> Reader:
    def read(entry: Entry) -> Vector3:
        if not isinstance(entry.value, list):
            entry.fail(f"expected three numbers, as [0, 0, 0], but found {entry.shown}")
        if len(entry.value) != 3:
            cause = _POINT if len(entry.value) > 3 else "separate them with commas"
            entry.fail(f"expected three numbers, but found {len(entry.value)}; {cause}")
        x, y, z = map(component, entry.value)
        return x, y, z

    return read


def pair(component: Reader) -> Reader:
    def read(entry: Entry) -> tuple[float, float]:
        if not isinstance(entry.value, list) or len(entry.value) != 2:
            entry.fail(f"expected two numbers, x and y, as [0.1, 0]; {_POINT}")
        x, y = map(component, entry.value)
        return x, y

    return read


def padded(component: Reader, names: str) -> Reader:
    """Up to as many numbers as `names` lists; those left out are zero."""
    most = len(names.split(","))

    def read(entry: Entry) -> tuple[float, ...]:
        if not isinstance(entry.value, list) or len(entry.value) > most:
            entry.fail(f"expected a list of at most {most} numbers, [{names}]; {_POINT}")
        return (*map(component, entry.value), *(0.0,) * (most - len(entry.value)))

    return read


def each_axis(component: Reader) -> Reader:
    """Three numbers, or one that stands for all three."""
    three = vector(component)
    return lambda entry: three(entry) if isinstance(entry.value, list) else (component(entry),) * 3


def whole(entry: Entry) -> int:
    text = str(entry.value).strip()
    if not re.fullmatch(r"\+?[0-9]{1,18}(\.0*)?", text):
        entry.fail(f"expected a whole number, 0 or more, but found {entry.shown}")
    return int(text.partition(".")[0])


def flag(entry: Entry) -> bool:
    value = _FLAGS.get(str(entry.value).lower())
    if value is None:
        entry.fail(f"expected true or false, but found {entry.shown}")
    return value


def choice(*valid: str) -> Reader:
    def read(entry: Entry) -> str:
        if entry.value not in valid:
            entry.fail(f"{entry.shown} is not a choice here; {nearest(str(entry.value), valid)}")
        return str(entry.value)

    return read


def _text(pattern: str, expected: str) -> Reader:
    def read(entry: Entry) -> str:
        value = entry.value
        if (
            not isinstance(value, str)
            or len(value) > _LONGEST_TEXT
            or not re.fullmatch(pattern, value)
        ):
            entry.fail(f"expected {expected}, but found {entry.shown}")
        return value

    return read


# A robot's name becomes part of topics and of file names, so it is one ROS name token.
name = _text(
    r"(?!.*__)[A-Za-z][A-Za-z0-9_]{0,63}",
    "a name of at most 64 letters, digits and single underscores that starts with a letter",
)
topic = _text(
    rf"/?{_TOKEN}(/{_TOKEN})*", "a ROS topic of letters, digits and underscores, as /limo1/imu"
)
_frame = _text(r"/?[A-Za-z0-9_]+([./:-]+[A-Za-z0-9_]+)*", "a TF frame, as limo1/base_link")


def frame(entry: Entry) -> str:
    """tf2 has no leading slash, which ROS 1 habits add."""
    return str(_frame(entry)).lstrip("/")


def optional(reader: Reader) -> Reader:
    return lambda entry: None if entry.value is None else reader(entry)


def listed(reader: Reader) -> Reader:
    return lambda entry: [reader(item) for item in entry.sequence()]


def read_keys(entry: Entry, readers: Mapping[str, Reader], *required: str) -> dict[str, Any]:
    """The keys that are given, each through its reader."""
    given = entry.mapping()
    for key, child in given.items():
        if key in readers:
            continue
        if child.value is None and re.fullmatch(r"[0-9]+([eE][-+]?[0-9]+)?", key):
            child.fail(f"a comma has split a number in two; {_POINT}")
        if ":" in key:
            child.fail("unknown key; put a space after the colon")
        child.fail(f"unknown key; {nearest(key, readers)}")
    for key in required:
        if key not in given:
            entry.fail(f"the key '{key}' is missing; add it")
    return {key: readers[key](child) for key, child in given.items()}


def section(readers: Mapping[str, Reader], *required: str) -> Reader:
    return lambda entry: read_keys(entry, readers, *required)


marker_size = length(0.001, 3)
position_sigma = length(1e-6, 1000)
angle_sigma = within(1e-6, 3.2, "rad", "it looks like degrees: write radians")
factor = within(0.2, 5, "", "write a factor, as 1.02 for 2 % more")
signed_factor = either_sign(factor)
