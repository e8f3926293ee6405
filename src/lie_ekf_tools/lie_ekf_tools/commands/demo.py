"""`lie-ekf demo`."""

from __future__ import annotations

import argparse
from pathlib import Path

from lie_ekf_tools.demo import Demo

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="gets the recording and report.html (default: out/demo)",
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="of the track, the noise and the flaws (default: 1)"
    )


def run(args: argparse.Namespace) -> int:
    demo = Demo(args.out, args.seed)
    demo.report(demo.together(), "replayed from a bag")
    return 0
