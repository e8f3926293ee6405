"""Runs a command, and starts it again when this computer gains a network address.

    python3 -m lie_ekf_nodes.rejoin ros2 launch lie_ekf_nodes robot.launch.py ...

Fast DDS lists the addresses once, as a process starts, so a robot that boots before its Wi-Fi
would never be heard. Waiting for the Wi-Fi instead would stop a robot that has none.
"""

from __future__ import annotations

import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

__all__ = ["main"]

POLL_PERIOD = 0.5
STOP_TIME = 15.0
"""Seconds that the command has to end. `ros2 launch` gives its nodes ten."""

_SIOCGIFFLAGS, _SIOCGIFADDR, _IFF_LOOPBACK, _IFF_RUNNING = 0x8913, 0x8915, 0x8, 0x40


def addresses() -> set[str]:
    """The IPv4 address of each running interface, but for bridges: Docker's come and go."""
    found = set()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, name in socket.if_nameindex():
            request = struct.pack("40s", os.fsencode(name))
            with suppress(OSError):  # It has no address, or has just gone.
                (flags,) = struct.unpack_from("16xH", fcntl.ioctl(probe, _SIOCGIFFLAGS, request))
                running = flags & _IFF_RUNNING and not flags & _IFF_LOOPBACK
                if running and not Path("/sys/class/net", name, "bridge").exists():
                    found.add(socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, request)[20:24]))
    return found


def members(group: int) -> set[int]:
    """The processes of a process group."""
    found = set()
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            if os.getpgid(pid) == group:
                found.add(pid)
    return found


def watch(child: subprocess.Popen[bytes], known: set[str], signals: list[int]) -> set[str]:
    """Return the addresses that `child` doesn't know, or none once it ends or a signal comes."""
    processes = {child.pid}
    while child.poll() is None and not signals:
        time.sleep(POLL_PERIOD)
        present = addresses()
        if new := present - known:
            return new
        # An address that only drops out and returns works again, except for a process that was
        # started meanwhile.
        before, processes = processes, members(child.pid)
        if processes - before:
            known = present
    return set()


def stop(child: subprocess.Popen[bytes]) -> int:
    """End `child` and all that it started, as Ctrl-C would, and return its status as a shell's."""
    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(child.pid, signal.SIGINT)
        child.wait(STOP_TIME)
    with suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)
    status = child.wait()
    return status if status >= 0 else 128 - status


def main() -> int:
    """Run the command line's command, and exit with its status."""
    command = sys.argv[1:]
    if not command or command[0].startswith("-"):
        print(__doc__, file=sys.stderr)
        return 2
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    while True:
        known = addresses()
        if not known:
            _say("there is no network yet, so other robots can't hear this one.")
        try:
            child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        except OSError as error:
            _say(f"can't start {command[0]}: {error.strerror}")
            return 2
        try:
            if new := watch(child, known, signals):
                _say(f"starting again, to be heard at {', '.join(sorted(new))}.")
        finally:
            status = stop(child)
        if signals or not new:
            return status


def _say(text: str) -> None:
    print(f"rejoin: {text}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
