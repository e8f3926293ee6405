"""A small file that is always whole, and that nobody waits for."""

from __future__ import annotations

import os
import threading
from pathlib import Path

# Ours are a few kilobytes.
_LARGEST = 1 << 20


def saved_path(robot: str, simulated: bool) -> Path:
    """Under ROS_HOME. A simulation or a bag must not overwrite what the real robot has saved."""
    home = os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros")
    return Path(home, "lie_ekf", f"{robot}{'.simulated' * simulated}.json")


def read(path: Path) -> bytes:
    """Its bytes, or the first of a file that is far too large."""
    with path.open("rb") as file:
        return file.read(_LARGEST)


def replace(path: Path, data: bytes) -> None:
    """A power cut at any moment leaves the old file or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())  # Else the new name could reach the disk before the data.
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class Writer:
    """Replaces a file in a thread, since an SD card can take seconds."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: OSError | None = None
        """Why the last write failed, if it did."""
        self._thread: threading.Thread | None = None

    def is_idle(self, patience: float = 0.0) -> bool:
        """Whether the last write has ended, or does within so many seconds."""
        if self._thread is not None:
            self._thread.join(patience)
        return self._thread is None or not self._thread.is_alive()

    def write(self, data: bytes) -> None:
        """Call it only while it `is_idle`."""
        self._thread = threading.Thread(target=self._replace, args=(data,), daemon=True)
        self._thread.start()

    def _replace(self, data: bytes) -> None:
        try:
            replace(self.path, data)
        except OSError as error:
            self.error = error
        else:
            self.error = None
