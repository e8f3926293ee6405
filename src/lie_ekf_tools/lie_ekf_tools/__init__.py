"""The `lie-ekf` command and the simulator."""

__version__ = "0.1.0"
