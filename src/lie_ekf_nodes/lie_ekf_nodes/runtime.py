"""What every node shares: the main loop, its parameters, and timers that need no /clock."""

from __future__ import annotations

import gc
import os
import signal
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.timer import Timer

from lie_ekf_core.errors import InputError
from lie_ekf_core.terminal import printable
from lie_ekf_nodes.discovery import discovery_environment
from lie_ekf_nodes.loop import Loop
from lie_ekf_nodes.stale_ports import stale_ports_held

__all__ = [
    "fleet_path",
    "parameter",
    "path_parameter",
    "run",
    "steady_timer",
    "text_parameter",
]

Value = TypeVar("Value")


def run(make_node: Callable[[], Node], work: Callable[[Any], None] | None = None) -> int:
    """Spin a node, or call `work` with it, until Ctrl-C or SIGTERM; return the exit status.

    An `InputError` gives one line on stderr and status 2.
    """
    node = None
    try:
        _on_signals(signal.default_int_handler)
        _keep_logs_printable()
        with stale_ports_held():
            _start_ros()
            node = make_node()
        (work or _spin)(node)
    except InputError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass
    finally:
        # Under `ros2 launch`, Ctrl-C arrives twice: from the terminal, and passed on.
        _on_signals(signal.SIG_IGN)
        if node is not None:
            node.destroy_node()
        rclpy.try_shutdown()
    return 0


def _on_signals(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _keep_logs_printable() -> None:
    """Every logger of rclpy's ends in one function.

    A wrapper around a logger would not do: it ties throttles and severities to its caller's line.
    """
    log = rclpy_implementation.rclpy_logging_rcutils_log

    def log_printable(severity: int, name: str, message: str, *place: Any) -> None:
        log(severity, name, printable(message), *place)

    rclpy_implementation.rclpy_logging_rcutils_log = log_printable


def _start_ros() -> None:
    os.environ.update(discovery_environment())
    try:
        # rclpy's own handlers would shut ROS down from another thread, under a running callback.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except (RuntimeError, rclpy_implementation.RCLInvalidROSArgsError) as error:
        raise InputError(f"ROS could not start: {error}") from error


def _spin(node: Node) -> None:
    loop = Loop(node)
    gc.freeze()  # Else a full collection walks every imported module, and a pose waits for it.
    signals: list[int] = []
    _on_signals(lambda number, _: signals.append(number))
    while not signals:
        loop.turn()


def parameter(node: Node, name: str, description: str, default: Value) -> Value:
    """Declare and read a parameter of `default`'s type. A whole number will do for a float."""
    descriptor = ParameterDescriptor(description=description, read_only=True, dynamic_typing=True)
    value = node.declare_parameter(name, default, descriptor).value
    if isinstance(default, float) and type(value) is int:
        value = float(value)
    if type(value) is not type(default):
        raise InputError(
            f"parameter '{name}' ({description}) must be of type {type(default).__name__}, "
            f"not {value!r}"
        )
    return value


def text_parameter(node: Node, name: str, description: str, default: str | None = None) -> str:
    """Declare and read a string parameter, which is required if it has no default."""
    value = parameter(node, name, description, default or "")
    if default is None and not value:
        raise InputError(
            f"parameter '{name}' ({description}) is missing; add --ros-args -p {name}:=..."
        )
    return value


def path_parameter(node: Node, name: str, description: str) -> str:
    """Declare and read a required path. A shell doesn't expand the ~ in `-p name:=~/file`."""
    return os.path.expanduser(text_parameter(node, name, description))


def fleet_path(node: Node) -> str:
    """Declare and read the parameter `fleet`."""
    return path_parameter(node, "fleet", "the path of the fleet file")


def steady_timer(node: Node, period: float, callback: Callable[[], None]) -> Timer:
    """A timer in real seconds, which runs even if /clock is silent or jumps."""
    return node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))
