"""Chi-square thresholds, without scipy.special, whose import costs a robot about 30 MiB."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache


@dataclass(slots=True)
class Test:
    """An innovation, and its squared Mahalanobis distance over the gate: above 1 fails."""

    ratio: float
    innovation: Sequence[float]


def _tail(x: float, dof: int) -> float:
    """P(chi-square > x), by the recurrence of the upper incomplete gamma function."""
    half = x / 2
    shape, tail = (0.5, math.erfc(math.sqrt(half))) if dof % 2 else (1.0, math.exp(-half))
    while shape < dof / 2:
        tail += half**shape * math.exp(-half) / math.gamma(shape + 1)
        shape += 1
    return tail


@cache
def gate(probability: float, dof: int) -> float:
    """The squared Mahalanobis distance that a sound measurement stays under, this often."""
    low, high = 0.0, 200.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _tail(middle, dof) > 1 - probability else (low, middle)
    return high
