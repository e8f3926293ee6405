"""The interface by which a package adds a kind of sensor. docs/sources.md is its guide."""

from lie_ekf_core.settings.sensor import Sensor, setting
from lie_ekf_core.sources.hypothesis import Hypothesis
from lie_ekf_core.sources.registry import register
from lie_ekf_core.sources.source import Block, Residual, Sample, Source, State

__all__ = [
    "Block",
    "Hypothesis",
    "Residual",
    "Sample",
    "Sensor",
    "Source",
    "State",
    "register",
    "setting",
]
