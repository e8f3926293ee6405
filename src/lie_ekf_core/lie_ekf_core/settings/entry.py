"""A value of the fleet file that knows where it stood, so that any message can point at it."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from lie_ekf_core.errors import InputError

MAX_DEPTH = 16
MAX_VALUES = 100_000
TOO_DEEP = f"nested more than {MAX_DEPTH} deep, which no fleet file needs"
# Characters of a value, and names of a list, that a message shows.
_LONGEST_SHOWN, _MOST_LISTED = 40, 25


@dataclass(frozen=True)
class Entry:
    """A scalar, a list of entries or a dict of them, at a `path` such as robots.limo1.imu."""

    value: Any
    path: str = ""
    line: int | None = None

    def fail(self, problem: str) -> NoReturn:
        place = [f"line {self.line}" if self.line else "", self.path]
        raise InputError(": ".join([*filter(None, place), problem]))

    def child_path(self, key: str | int) -> str:
        if isinstance(key, int):
            return f"{self.path}[{key}]"
        name = key if key.isprintable() and 0 < len(key) <= _LONGEST_SHOWN else quote(key)
        return f"{self.path}.{name}" if self.path else name

    @property
    def shown(self) -> str:
        """The value, short enough for a message."""
        if isinstance(self.value, dict):
            return "a set of keys"
        if isinstance(self.value, list):
            return "a list"
        return "nothing" if self.value is None else quote(self.value)

    def mapping(self) -> dict[str, Entry]:
        """The entries under this one; a key with nothing under it has none."""
        if self.value is None:
            return {}
        if not isinstance(self.value, dict):
            hint = " (put a space after each colon)" if ":" in self.shown else ""
            self.fail(f"expected keys with values, as `key: value`, but found {self.shown}{hint}")
        return self.value

    def sequence(self) -> list[Entry]:
        if self.value is None:
            return []
        if not isinstance(self.value, list):
            self.fail(f"expected a list, each item starting with `- `, but found {self.shown}")
        return self.value

    def merged_over(self, base: Entry | None) -> Entry:
        """This entry with the keys that it lacks taken from `base`. Lists are not merged."""
        if base is None or not (isinstance(self.value, dict) and isinstance(base.value, dict)):
            return self
        own = {key: entry.merged_over(base.value.get(key)) for key, entry in self.value.items()}
        return replace(self, value={**base.value, **own})


class Budget:
    """Bounds a tree while it is built: aliases can make a small file stand for a huge one."""

    def __init__(self) -> None:
        self._values = 0

    def spend(self, at: Entry, depth: int) -> None:
        self._values += 1
        if depth > MAX_DEPTH:
            at.fail(TOO_DEEP)
        if self._values > MAX_VALUES:
            at.fail(f"more than {MAX_VALUES:,} values, aliases expanded; split the fleet")


def wrap(value: Any, at: Entry, budget: Budget, depth: int = 0) -> Entry:
    """Plain values, or a copy of entries, as a tree of entries in the place of `at`."""
    if isinstance(value, Entry):
        value = value.value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    budget.spend(at, depth)

    def child(key: str | int, item: Any) -> Entry:
        line = item.line if isinstance(item, Entry) else at.line
        return wrap(item, Entry(None, at.child_path(key), line), budget, depth + 1)

    if isinstance(value, Mapping):
        children = {str(key): child(str(key), item) for key, item in value.items()}
        if len(children) < len(value):
            at.fail("a key is given twice, as a number and as text; remove one")
        return replace(at, value=children)
    if isinstance(value, list | tuple):
        return replace(at, value=[child(index, item) for index, item in enumerate(value)])
    return replace(at, value=value)


def quote(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def nearest(word: str, valid: Collection[str]) -> str:
    """The remedy for a `word` that is not among `valid`."""
    by_lower = {name.lower(): name for name in valid}
    close = difflib.get_close_matches(word[: 2 * _LONGEST_SHOWN].lower(), by_lower, n=1)
    if close:
        return f"did you mean '{by_lower[close[0]]}'?"
    names = list(valid)
    more = ", ..." if len(names) > _MOST_LISTED else ""
    return "use one of " + ", ".join(names[:_MOST_LISTED]) + more
