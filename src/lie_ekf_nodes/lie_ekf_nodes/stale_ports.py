"""Keeps a new process off the shared-memory ports that a killed one has left behind.

Fast DDS would take such a port again. Its peers still write to the old one, and need two to four
seconds to notice. A port whose lock is held is skipped.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# RTPS gives each domain this many ports, from the first on.
_FIRST_PORT, _PORTS = 7400, 250
# Older ones are used again, so that a node that keeps crashing doesn't run out of ports.
_NEWEST = 8


@contextmanager
def stale_ports_held(folder: Path = Path("/dev/shm")) -> Iterator[None]:
    """Create the first node within this."""
    with ExitStack() as locks:
        held = 0
        for path in _lock_files(folder):
            with suppress(OSError), ExitStack() as attempt:  # Its owner is alive, or another user.
                fcntl.flock(attempt.enter_context(path.open("rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                locks.push(attempt.pop_all())
                held += 1
            if held == _NEWEST:
                break
        yield


def _lock_files(folder: Path) -> list[Path]:
    """Those of this domain's ports, the newest first."""
    found = []
    for path in folder.glob("fast*_port*_el"):
        with suppress(OSError, ValueError):
            port = int(path.name.partition("_port")[2].removesuffix("_el"))
            if (port - _FIRST_PORT) // _PORTS == int(os.environ.get("ROS_DOMAIN_ID") or 0):
                found.append((path.stat().st_mtime, path))
    return [path for _, path in sorted(found, reverse=True)]
