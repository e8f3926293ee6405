"""The array type of every signature, and the identity matrices."""

from functools import cache
from typing import Any

import numpy as np
import numpy.typing as npt

__all__ = ["Array"]

Array = npt.NDArray[Any]


@cache
def identity(size: int) -> Array:
    """One read-only matrix for each size: making it anew costs more than a small product."""
    unit = np.eye(size)
    unit.flags.writeable = False
    return unit
