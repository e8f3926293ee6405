"""Tables as dataclasses whose fields are columns, and their rows in groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from lie_ekf_core.arrays import Array

__all__ = ["Table", "groups", "interpolated"]

_Table = TypeVar("_Table", bound="Table")


@dataclass
class Table:
    """Each field of a subclass is an array, with the rows on its first axis."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self: _Table, rows: Array) -> _Table:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    @classmethod
    def joined(cls: type[_Table], parts: Sequence[_Table]) -> _Table:
        return cls(*(np.concatenate([getattr(p, c.name) for p in parts]) for c in fields(cls)))


def interpolated(times: Array, known: Array, rows: Array) -> Array:
    """A row for each of the `times`, from `rows` at the rising times `known`."""
    return np.column_stack([np.interp(times, known, column) for column in rows.T])


def groups(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label, with the rows that have it."""
    order = np.argsort(labels, kind="stable")
    values, firsts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, firsts[1:]), strict=False)
