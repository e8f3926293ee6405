"""`lie-ekf init`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from lie_ekf_core.errors import InputError
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.inspection.draft import draft_fleet

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help=BAG_HELP)
    parser.add_argument(
        "--out", type=Path, metavar="FLEET.yaml", help="a new file; without it, standard output"
    )


def run(args: argparse.Namespace) -> int:
    if args.out is not None and args.out.exists():
        raise InputError(f"{args.out} exists, and init replaces nothing; choose another name.")
    with open_bag(args.bag) as bag:
        text = draft_fleet(bag)
        for warning in bag.warnings:
            print(f"lie-ekf: warning: {warning}", file=sys.stderr)
    if args.out is None:
        print(text, end="")
        return 0
    args.out.parent.mkdir(parents=True, exist_ok=True)
    file = args.out.open("x", encoding="utf-8")
    try:
        with file:
            file.write(text)
    except OSError:
        args.out.unlink()  # The first half of a fleet file could pass for a whole one.
        raise
    print(f"Wrote {args.out}, with {text.count('# TODO')} TODO to settle.")
    return 0
