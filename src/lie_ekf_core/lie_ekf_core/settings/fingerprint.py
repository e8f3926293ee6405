"""Whether settings are the same as some others, which may be long gone."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Set
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Settings as lists and numbers, which can be compared. Arrays lose their rounding errors."""
    if is_dataclass(value):
        return [[field.name, plain(getattr(value, field.name))] for field in fields(value)]
    if isinstance(value, np.ndarray):
        return (value.round(9) + 0).tolist() if value.dtype.kind == "f" else value.tolist()
    if isinstance(value, Mapping):
        return [[key, plain(value[key])] for key in sorted(value, key=repr)]
    if isinstance(value, Set):
        return sorted(map(repr, value))
    return [*map(plain, value)] if isinstance(value, list | tuple) else value


def fingerprint(*values: Any) -> str:
    """A short text that changes with any of them."""
    return f"{zlib.crc32(repr(plain(values)).encode()):08x}"
