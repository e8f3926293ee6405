"""When the localizer meets an exception: was it the measurement's form, or a bug, and whose?"""

from __future__ import annotations

import logging
import traceback
from dataclasses import fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, get_args

import numpy as np

from lie_ekf_core.measurements import Measurement, Transform
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.source import Source

LOG = logging.getLogger("lie_ekf")

_TEXTS = {"families", "boards", "upstream", "contacts"}
# Of each field that holds numbers; None is any length. The others are flat, and of any length.
_SHAPES: dict[str, tuple[tuple[int | None, ...], ...]] = {
    **dict.fromkeys(("gyro", "accel", "linear", "angular"), ((3,),)),
    **dict.fromkeys(("twist", "drift", "jitter"), ((6,),)),
    "covariance": ((36,), (6, 6)),
    "pose": ((7,),),
    "poses": ((0,), (None, 7)),
    "corners": ((0,), (None, 4, 2)),
}
_SCALARS = {"float": Real, "int": Integral, "str": str}


def malformation(measurement: Any) -> str | None:
    """What is not of the type or the length that `measurements` gives it. Values don't matter."""
    if not isinstance(measurement, get_args(Measurement)):
        return f"a {type(measurement).__name__} is no measurement"
    for field in fields(measurement):
        value = getattr(measurement, field.name)
        if not _fits(field.name, str(field.type), value):
            return f"its {field.name} is {value!r:.80}"
    return None


def _fits(name: str, annotation: str, value: Any) -> bool:
    if annotation in _SCALARS:
        return isinstance(value, _SCALARS[annotation])
    if annotation == "Any":
        return True
    if value is None:
        return annotation.endswith("| None")
    if name == "transforms":
        return isinstance(value, list | tuple) and all(map(_is_transform, value))
    if name in _TEXTS:
        return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    try:
        numbers = np.asarray(value)
    except ValueError:
        return False
    flat = (name, annotation) == ("pose", "Array")
    return numbers.dtype.kind in "fiub" and any(
        len(shape) == numbers.ndim
        and all(n in (None, m) for n, m in zip(shape, numbers.shape, strict=True))
        for shape in (((None,),) if flat else _SHAPES.get(name, ((None,),)))
    )


def _is_transform(item: Any) -> bool:
    if not isinstance(item, tuple) or len(item) != len(Transform._fields):
        return False
    kinds = ("float", "str", "str", "RawPose")
    return all(map(_fits, Transform._fields, kinds, item))


class Bugs:
    """Logs each place's traceback once: a bug may come back with every sample."""

    def __init__(self) -> None:
        self._places: set[str] = set()

    def note(self, error: Exception, culprit: str = "lie_ekf") -> str:
        """Gives the words for the status."""
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}:{frame.lineno}"
        if place not in self._places:
            self._places.add(place)
            LOG.error(f"A bug in {culprit}; please report it with this traceback.", exc_info=error)
        return (
            f"a bug in {culprit}, {type(error).__name__} at {place}, has cost a measurement; "
            "please report it with the traceback in the log"
        )

    def note_in(self, source: Source, error: Exception) -> None:
        """A source may be another package's, whose bug must cost no more than its sample."""
        message = self.note(error, f"the source {type(source).__qualname__}")
        source._log.report(Level.ERROR, Reason.BUG, message)
