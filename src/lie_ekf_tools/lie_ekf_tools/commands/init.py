"""`lie-ekf init`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.inspection.draft import UNUSED, draft_fleet
from lie_ekf_tools.staging import refuse_to_replace, write_new

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help=BAG_HELP)
    parser.add_argument(
        "--out", type=Path, metavar="FLEET.yaml", help="a new file; without it, standard output"
    )


def run(args: argparse.Namespace) -> int:
    if args.out is not None:
        refuse_to_replace(args.out)
    with open_bag(args.bag) as bag:
        text = draft_fleet(bag)
        for warning in bag.warnings:
            print(f"lie-ekf: warning: {warning}", file=sys.stderr)
    if args.out is None:
        print(text, end="")
        return 0
    write_new(args.out, text.encode())
    print(f"Wrote {args.out}, with {text.count('# TODO')} TODO to settle.")
    if unused := text.partition(UNUSED)[2]:
        print("It leaves these topics unused:" + unused.replace("#", "").rstrip())
    return 0
