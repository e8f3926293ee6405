"""The `markers` of a starting fleet file: each id that was seen, ready for a survey."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping

import yaml

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, parse_fleet
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive.drive import read_drive
from lie_ekf_tools.drive.inspection import Inspection
from lie_ekf_tools.inspection.carriers import Carrier, guess_carriers
from lie_ekf_tools.inspection.draft_cameras import Tags, quoted

__all__ = ["entries", "marker_lines"]

_MOST_IDS = 1000
_OTHER_FAMILY = 1000  # added to an id to make another key
_SELDOM = 10  # sightings; fewer may be misreadings
_IMAGE_PERIOD = 0.3  # s between the images that are searched for ids


def marker_lines(bag: Bag, inspection: Inspection, robots: str, on_tf: Tags) -> Iterator[str]:
    """`robots` is that part of the file, and `on_tf` what its detectors publish only there."""
    yield "# A marker needs only its size, the side of its black square, and its robot if one"
    yield "# carries it. `lie-ekf survey` then finds where it is. If you measure that by hand,"
    yield "# delete each `initial_pose` that is there only until the survey."
    yield "markers:"
    named = {topic: stream.tags for topic, stream in inspection.streams.items() if stream.tags}
    try:
        fleet = parse_fleet(yaml.load(robots, yaml.BaseLoader))
        named |= {c.topic: Tags() for r in fleet.robots.values() for c in r.cameras if c.tf_frame}
        carriers = _carriers(bag, inspection, fleet)
    except InputError:
        carriers = {}  # The draft has a name to mend, which `check` will explain.
    seen = Tags()
    for (family, number), count in sum(named.values(), on_tf).items():
        seen[family if family.startswith("tag") else "", number] += count
    for topic, stream in inspection.streams.items():
        seen.update({("", n): count for n, count in stream.ids.items() if topic not in named})
    if seen:
        yield "  # TODO: measure each size."
    yield from entries(seen, carriers)


def entries(seen: Tags, carriers: Mapping[int, Carrier]) -> Iterator[str]:
    """A family of "" is none."""
    ids = Counter(number for _, number in seen)
    for key, ((family, number), count) in sorted(_keyed(seen).items()):
        more, remark = f", family: {quoted(family)}" * bool(family), f"seen {count:,} times"
        more += f", id: {number}" * (key != number)
        if ids[number] == 1 and (carrier := carriers.get(number)):
            more += f", robot: {carrier.robot}"
            remark += "; it moves as this robot does"
            remark += "" if carrier.sure else ". TODO: so do others; check its robot"
        doubtful = count < _SELDOM or number < 0
        remark += "; a misreading?" * doubtful
        yield f"  {'# ' * doubtful}{key}: {{size: 0.1{more}}}  # {remark}"


def _keyed(seen: Tags) -> dict[int, tuple[tuple[str, int], int]]:
    """An id is its own key, but where families share it. One with no family can have no other."""
    ids, keyed = {number for _, number in seen}, {}
    for tag, count in sorted(seen.most_common(_MOST_IDS), key=lambda item: bool(item[0][0])):
        key = tag[1]
        while key in keyed or (key != tag[1] and key in ids):
            key += _OTHER_FAMILY
        keyed[key] = tag, count
    return keyed


def _carriers(bag: Bag, inspection: Inspection, fleet: Fleet) -> dict[int, Carrier]:
    """Also adds the markers in the images to `inspection`."""
    inspection.read_cameras(fleet)
    drive = read_drive(bag, fleet, inspection, _IMAGE_PERIOD)
    inspection.streams |= drive.streams
    return guess_carriers(fleet, drive)
