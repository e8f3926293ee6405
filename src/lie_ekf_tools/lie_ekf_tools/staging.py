"""Results appear in their folder only once all of them are whole and on the disk."""

from __future__ import annotations

import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lie_ekf_core.errors import InputError

__all__ = ["refuse_to_replace", "staged", "write_new"]

_SUFFIX = ".part"


@contextmanager
def staged(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield a function from a result's name to the path at which to write it for now.

    If the block raises, or the process is told to end, `folder` is left as it was. A process that
    is killed outright leaves only `.incomplete/*.part`, which the next run removes.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --out needs a folder.")
    new = not folder.exists()
    stage = folder / ".incomplete"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder), _handling(signal.default_int_handler):
            try:
                shutil.rmtree(stage, ignore_errors=True)
                stage.mkdir()
                yield lambda name: stage / (name + _SUFFIX)
                _publish(stage, folder)
            finally:
                shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"can't finish the results in {folder}: {error.strerror or error}. "
            "Earlier results there are as they were."
        ) from error
    finally:
        if new:
            with suppress(OSError):
                folder.rmdir()  # Only if empty.


def refuse_to_replace(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and this command replaces nothing; choose another name.")


def write_new(path: Path, data: bytes) -> None:
    """A new file, whole or not at all: the first half of a fleet file could pass for one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _handling(signal.SIG_IGN):
        file = path.open("xb")
        try:
            with file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            path.unlink()
            raise


def _publish(stage: Path, folder: Path) -> None:
    moves = {part: folder / part.stem for part in sorted(stage.glob("*" + _SUFFIX))}
    for part, final in moves.items():
        if final.is_dir():
            raise InputError(f"{final} is a folder, where a result should go; move it away.")
        with part.open("rb+") as file:
            os.fsync(file.fileno())  # Some file systems report a full disk only now.
    with _handling(signal.SIG_IGN):  # Never half of the old results and half of the new.
        for part, final in moves.items():
            part.replace(final)


@contextmanager
def _handling(handler: Any) -> Iterator[None]:
    """Give `handler` the signals that ask a process to end, but for those that it ignores."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another lie-ekf is writing to {folder}; use another.") from None
        except OSError:
            pass  # This file system has no locks.
        yield
    finally:
        os.close(descriptor)
