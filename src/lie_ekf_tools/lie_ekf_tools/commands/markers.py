"""`lie-ekf markers`."""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera, Fleet, Marker, Tag, UnplacedMarker, load_fleet
from lie_ekf_core.fleet.keys import FAMILIES
from lie_ekf_tools.printing import PAPERS, lay_out, to_pdf
from lie_ekf_tools.replay.words import listing
from lie_ekf_tools.staging import refuse_to_replace, write_new

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FLEET.yaml", help="the fleet file"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("markers.pdf"), metavar="FILE.pdf", help="a new file"
    )
    parser.add_argument(
        "--paper",
        type=str.lower,
        choices=PAPERS,
        default="a4",
        help="a marker that is too large for it gets a larger sheet",
    )
    parser.add_argument(
        "--dictionary",
        choices=FAMILIES,
        metavar="DICT_...",
        help="for markers with no `family`: OpenCV's name, or for apriltag_ros its own, as "
        "tag36h11; without it, the cameras'",
    )


def run(args: argparse.Namespace) -> int:
    fleet = load_fleet(args.config)
    refuse_to_replace(args.out)
    markers: dict[int, Marker | UnplacedMarker] = {**fleet.markers, **fleet.unplaced_markers}
    if not markers:
        raise InputError(f"{args.config} has no markers; list them, as `10: {{size: 0.15}}`.")
    tags = {number: fleet.tags.get(number, Tag(id=number)) for number in markers}
    families = {n: tag.family or args.dictionary or _dictionary(fleet) for n, tag in tags.items()}
    dictionary = listing(sorted(set(families.values())))
    sheets = [
        lay_out(tags[number].id, marker.size, marker.robot, families[number], args.paper)
        for number, marker in sorted(markers.items())
    ]
    write_new(args.out, to_pdf(sheets))
    by_paper = defaultdict(list)
    for sheet in sheets:
        by_paper[sheet.paper].append(sheet.id)
    print(f"Wrote {args.out}, in {dictionary}. Print it at 100 % on matt paper, and check a ruler.")
    for paper, ids in by_paper.items():
        print(f"  on {paper}: {listing(ids)}")
    return 0


def _dictionary(fleet: Fleet) -> str:
    names = {c.dictionary for robot in fleet.robots.values() for c in robot.cameras if c.enabled}
    if len(names) > 1:
        raise InputError(
            f"the cameras read {listing(sorted(names))}; choose one with --dictionary."
        )
    return names.pop() if names else Camera.dictionary
