"""`lie-ekf replay`."""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.results import Reason
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.replay.run import replay

__all__ = ["add_arguments", "run"]

_DISAGREE = (Reason.OUTLIER, Reason.REPEATED_RESETS, Reason.CLOCK_OFFSET)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", type=Path, metavar="BAG", help=BAG_HELP)
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FLEET.yaml", help="the fleet file"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for <robot>.csv, <robot>.tum and report.html",
    )
    parser.add_argument(
        "--method", choices=("default", "paper"), help="for every robot, over the fleet file's"
    )
    parser.add_argument(
        "--truth",
        action="append",
        default=[],
        metavar="[ROBOT=]SOURCE",
        help="a folder of <robot>.tum files, a .tum file, or a topic of the bag; "
        "{robot} stands for each robot's name; may be repeated",
    )
    parser.add_argument(
        "--write-bag", action="store_true", help="also write estimates.mcap, for RViz or Foxglove"
    )


def run(args: argparse.Namespace) -> int:
    fleet = load_fleet(args.config)
    if args.method:
        robots = {name: replace(robot, method=args.method) for name, robot in fleet.robots.items()}
        fleet = replace(fleet, robots=robots)
    with open_bag(args.bag) as bag:
        outcome = replay(bag, fleet, args.out, args.truth, args.write_bag)
    print(outcome.summary())
    if any(f.reason in _DISAGREE for robot in outcome.robots.values() for f in robot.findings):
        print(
            "\nSensors disagree. `lie-ekf check` on this bag looks for a setting that explains it."
        )
    print(f"\nResults are in {args.out}; see {args.out / 'report.html'}", flush=True)
    for warning in outcome.warnings:
        print(f"lie-ekf: warning: {warning}", file=sys.stderr)
    if outcome.never_localized:
        names = ", ".join(outcome.never_localized)
        print(f"lie-ekf: warning: never localized, so with no rows: {names}", file=sys.stderr)
    return 0
