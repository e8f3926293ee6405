"""`lie-ekf survey`."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.fleet.document import read_text
from lie_ekf_tools.commands import BAG_HELP
from lie_ekf_tools.drive.drive import Progress, read_drives
from lie_ekf_tools.evaluation import write_tum
from lie_ekf_tools.report.survey_page import render
from lie_ekf_tools.staging import refuse_to_replace, staged, write_new
from lie_ekf_tools.survey import summary
from lie_ekf_tools.survey.advice import about_initial_poses
from lie_ekf_tools.survey.rewrite import FleetText
from lie_ekf_tools.survey.run import survey

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bags", type=Path, nargs="+", metavar="BAG", help=BAG_HELP)
    parser.add_argument(
        "--config",
        type=Path,
        required=True,
        metavar="FLEET.yaml",
        help="the fleet file; a marker needs only its size, and an anchor only its name",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="NEW.yaml", help="a new file, to use instead"
    )
    parser.epilog = "The report and the trajectories go into the folder NEW.survey."


def run(args: argparse.Namespace) -> int:
    fleet = load_fleet(args.config)
    refuse_to_replace(args.out)
    folder = args.out.with_suffix(".survey")
    if folder == args.out:
        raise InputError(f"{folder} is the name of the report's folder; end --out in .yaml.")
    document = FleetText(read_text(args.config))
    if document.stand_ins:  # They say nothing of the world frame.
        starts = {name: robot.T_map_initial for name, robot in fleet.robots.items()}
        given = [name for name, T in starts.items() if T is not None and np.allclose(T, np.eye(4))]
        robots = {name: replace(fleet.robots[name], T_map_initial=None) for name in given}
        fleet = replace(fleet, robots={**fleet.robots, **robots})
    names = []
    with staged(folder) as result_file:
        with _progress() as progress:
            drives = read_drives(args.bags, fleet, progress)
            result = survey(fleet, drives, progress)
        text, check = document.surveyed(result), result_file("fleet.yaml")
        check.write_text(text, encoding="utf-8")
        result.findings.extend(about_initial_poses(load_fleet(check), result.trajectories))
        check.unlink()
        for (robot, drive), trajectory in result.trajectories.items():
            number = f".{drive + 1}" * (len(result.drives) > 1)
            names.append(f"{robot}{number}.tum")
            write_tum(result_file(names[-1]), trajectory)
        result_file("report.html").write_text(render(result), encoding="utf-8")
        write_new(args.out, text.encode())
    _remove_stale(folder, fleet.robots, names)

    print(summary.heading(result), end="\n\n")
    if result.markers or result.anchors:
        print(summary.aligned(summary.marker_rows(result), 1), end="\n\n")
    print(summary.aligned(summary.sensor_rows(result), 2), end="\n\n")
    for finding in result.findings:
        print(finding.wrapped())
    if document.stand_ins:
        print("The stand-in `initial_pose` lines of `lie-ekf init` are taken out.")
    print(f"\nWrote {args.out}; see {folder / 'report.html'}")
    return 0


def _remove_stale(folder: Path, robots: Collection[str], written: Collection[str]) -> None:
    """An earlier survey of more or fewer drives gave its trajectories other names."""
    for file in folder.glob("*.tum"):
        if file.name not in written and re.sub(r"\.\d+$", "", file.stem) in robots:
            file.unlink()


@contextmanager
def _progress() -> Iterator[Progress]:
    """One line that changes on a terminal; elsewhere, a line for each stage."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(bar_format="{elapsed} {desc}", leave=False) as line:
            yield line.set_description_str
        return
    stages = set()

    def show(doing: str) -> None:
        if (stage := doing.split(",")[0]) not in stages:
            stages.add(stage)
            print(f"lie-ekf: {stage}", file=sys.stderr, flush=True)

    yield show
