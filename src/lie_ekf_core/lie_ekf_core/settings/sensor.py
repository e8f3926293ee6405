"""The keys that every sensor has, and how a source declares its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from lie_ekf_core.arrays import Array
from lie_ekf_core.settings import values
from lie_ekf_core.settings.entry import Entry
from lie_ekf_core.settings.values import Reader

ON_ROBOT = {"xyz": values.vector(values.length(-5, 5)), "rpy": values.vector(values.angle)}
SENSOR: dict[str, Reader] = {
    "topic": values.topic,
    "enabled": values.flag,
    "time_offset": values.within(-1e10, 1e10, "s"),
    "mount": values.optional(values.section(ON_ROBOT)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """What every source has. `T_base_sensor` is the file's `mount`; None asks TF."""

    topic: str
    enabled: bool = True
    time_offset: float = 0.0
    T_base_sensor: Array | None = None

    @classmethod
    def _read(cls, entry: Entry) -> dict[str, Any]:
        """The keys that an entry of the fleet file gives, checked."""
        required = [f.name for f in fields(cls) if f.default is f.default_factory is MISSING]
        return values.read_keys(entry, readers(cls), *required)


def readers(settings: type[Sensor]) -> dict[str, Reader]:
    """Each key of a source, with its reader."""
    return SENSOR | {f.name: f.metadata["reader"] for f in fields(settings) if f.metadata}


def key(default: Any, reader: Reader) -> Any:
    """A field that the fleet file may set."""
    if default is not MISSING and default.__hash__ is None:
        return field(default_factory=default.copy, metadata={"reader": reader})
    return field(default=default, metadata={"reader": reader})


def setting(
    default: Any = MISSING,
    low: float = -1e10,
    high: float = 1e10,
    unit: str = "",
    *,
    parse: Callable[[Any], Any] | None = None,
) -> Any:
    """A field of a source's `Settings` that the fleet file may set, or with no default must.

    It is a number from `low` to `high`; a flag, if its default is one; or what `parse` makes of the
    file's lists, dicts and text. An error in `parse` is reported with the key's line.
    """
    if parse is None:
        return key(
            default, values.flag if isinstance(default, bool) else values.within(low, high, unit)
        )

    def read(entry: Entry) -> Any:
        try:
            return parse(_plain(entry))
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            entry.fail(f"{entry.shown} can't be read: {error}")

    return key(default, read)


def _plain(entry: Entry) -> Any:
    if isinstance(entry.value, dict):
        return {name: _plain(each) for name, each in entry.value.items()}
    return [*map(_plain, entry.value)] if isinstance(entry.value, list) else entry.value
