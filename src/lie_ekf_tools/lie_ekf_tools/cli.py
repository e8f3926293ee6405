"""The `lie-ekf` command: picks a module of `commands`, and turns its errors into exit statuses."""

from __future__ import annotations

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Any, TextIO

from lie_ekf_core.terminal import printable
from lie_ekf_tools import __version__
from lie_ekf_tools.commands import COMMANDS

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit status 2 means input that can't be used, 130 an interruption."""
    # Before numpy loads: threads only slow matrices this small.
    for variable in (
        "OPENBLAS_NUM_THREADS",
        "OMP_NUM_THREADS",
        "MKL_NUM_THREADS",
        "OPENCV_FOR_THREADS_NUM",
    ):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # An ASCII terminal has no degree sign.
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        print("lie-ekf: interrupted", file=sys.stderr)
        return 130
    except ModuleNotFoundError as error:
        if error.name is None or error.name.startswith("lie_ekf"):
            raise
        remedy = "In the lie_ekf repository, run: make setup && source scripts/env.sh"
        print(f"lie-ekf: error: {error.name} is not installed. {remedy}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader left, as `head` does. Keep Python from complaining again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _dispatch(argv: list[str]) -> int:
    from lie_ekf_core.errors import InputError

    parser = argparse.ArgumentParser(
        prog="lie-ekf", description="Cooperative localization for fleets of ground robots."
    )
    parser.add_argument("--version", action="version", version=f"lie-ekf {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:  # Only the chosen command pays for its imports.
            command = importlib.import_module(f"lie_ekf_tools.commands.{name}")
            command.add_arguments(subparser)
    args = parser.parse_args(argv or ["--help"])
    try:
        with redirect_stdout(_Printable(sys.stdout)), redirect_stderr(_Printable(sys.stderr)):
            return int(command.run(args))
    except InputError as error:
        message = str(error)
    except BrokenPipeError:
        raise
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    print(f"lie-ekf: error: {printable(message)}", file=sys.stderr)
    return 2


class _Printable:
    """A stream that passes no escape code on, whatever a bag calls its frames and topics."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        rest = text.removeprefix("\r")  # A progress bar begins each drawing so.
        self._stream.write(text[: len(text) - len(rest)] + printable(rest))
        return len(text)

    def flush(self) -> None:
        self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
