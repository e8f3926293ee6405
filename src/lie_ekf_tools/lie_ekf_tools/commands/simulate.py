"""`lie-ekf simulate`: a named scenario as a bag, with its fleet file and truth."""

from __future__ import annotations

import argparse
import shlex
from dataclasses import replace
from pathlib import Path

from lie_ekf_tools.simulator import SCENARIOS, Flaws, Simulation, write_recording
from lie_ekf_tools.simulator.ros_messages import DETECTORS

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "scenarios:\n" + "\n".join(
        f"  {name:15} {scenario.summary}" for name, scenario in SCENARIOS.items()
    )
    parser.add_argument("scenario", choices=SCENARIOS, metavar="SCENARIO", help="see below")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="gets bag/, fleet.yaml and truth/"
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="of the noise and the flaws (default: 1)"
    )
    parser.add_argument(
        "--duration", type=float, metavar="SECONDS", help="instead of the scenario's own"
    )
    parser.add_argument(
        "--taped",
        action="store_true",
        help="build the site as if measured by tape; built.yaml gets its errors",
    )
    parser.add_argument(
        "--storage", choices=("mcap", "sqlite3"), default="mcap", help="default: mcap"
    )
    parser.add_argument(
        "--detector",
        choices=DETECTORS,
        default="ros2_aruco",
        help="whose message carries the detections (default: ros2_aruco)",
    )


def run(args: argparse.Namespace) -> int:
    scenario = SCENARIOS[args.scenario]
    if args.duration is not None:
        scenario = replace(scenario, duration=args.duration)
    if args.taped:
        scenario = replace(scenario, flaws=scenario.flaws or Flaws())
    write_recording(Simulation(scenario, args.seed), args.out, args.storage, args.detector)
    bag, fleet, out = (shlex.quote(str(args.out / name)) for name in ("bag", "fleet.yaml", "out"))
    print(f"Simulated {scenario.duration:g} s of '{args.scenario}' into {args.out}. To localize:")
    print(f"  lie-ekf replay {bag} --config {fleet} --out {out}")
    return 0
