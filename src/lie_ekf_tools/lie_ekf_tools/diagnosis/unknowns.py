"""Every correction to a fleet file, as columns of one vector. Zero means as written."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.diagnosis.edits import Part

__all__ = ["Unknowns"]


class Unknowns:
    """A correction with a tolerance is fitted under every hypothesis, with that as its prior.

    A `scale`, `range`, `focal` or `size` is a factor less one, a `delay` adds to the stamps, a
    `turn` is a rotation vector in the part's own axes, and a `shift` lies in its parent's.
    """

    def __init__(self) -> None:
        self.tolerances: list[float] = []
        self._columns: dict[tuple[Part, str], Array] = {}

    def __len__(self) -> int:
        return len(self.tolerances)

    def __getitem__(self, key: tuple[Part, str]) -> Array:
        return self._columns[key]

    def add(self, part: Part, name: str, *tolerances: float) -> Array:
        """A column for each tolerance; one of zero moves only under a hypothesis about it."""
        if (part, name) not in self._columns:
            self._columns[part, name] = len(self) + np.arange(len(tolerances))
            self.tolerances += [math.fabs(tolerance) for tolerance in tolerances]
        return self._columns[part, name]

    def add_all(self, part: Part, tolerances: Mapping[str, Sequence[float]]) -> dict[str, Array]:
        return {name: self.add(part, name, *values) for name, values in tolerances.items()}

    def parts(self, kind: str) -> list[Part]:
        return list(dict.fromkeys(part for part, _ in self._columns if part.kind == kind))
