"""The `markers` of a starting fleet file: each id that was seen, ready for a survey."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import yaml

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, parse_fleet
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.inspection import signals
from lie_ekf_tools.inspection.carriers import Carrier, Watcher, guess_carriers
from lie_ekf_tools.inspection.images import detect
from lie_ekf_tools.inspection.streams import Inspection
from lie_ekf_tools.replay.topics import needs_detector

__all__ = ["marker_lines"]

_MOST_IDS = 1000
_SELDOM = 10  # sightings; fewer may be misreadings
_IMAGE_PERIOD = 0.3  # s between the images that are searched for ids


def marker_lines(bag: Bag, inspection: Inspection, robots: str) -> Iterator[str]:
    """`robots` is that part of the file."""
    yield "# A marker needs only its size, the side of its black square, and its robot if one"
    yield "# carries it. `lie-ekf survey` then finds where it is."
    yield "markers:"
    try:
        carriers = _carriers(bag, inspection, parse_fleet(yaml.load(robots, yaml.BaseLoader)))
    except InputError:
        carriers = {}  # The draft has a name to mend, which `check` will explain.
    seen = sum((stream.ids for stream in inspection.streams.values()), Counter[int]())
    if seen:
        yield "  # TODO: measure each size."
    for number, count in sorted(seen.most_common(_MOST_IDS)):
        robot, remark = "", f"seen {count:,} times"
        if carrier := carriers.get(number):
            robot = f", robot: {carrier.robot}"
            remark += "; it moves as this robot does"
            remark += "" if carrier.sure else ". TODO: so do others; check its robot"
        doubtful = count < _SELDOM or number < 0
        remark += "; a misreading?" * doubtful
        yield f"  {'# ' * doubtful}{number}: {{size: 0.1{robot}}}  # {remark}"


def _carriers(bag: Bag, inspection: Inspection, fleet: Fleet) -> dict[int, Carrier]:
    """Also adds the markers in the images to `inspection`."""
    watchers, streams = {}, inspection.streams
    for name, robot in fleet.robots.items():
        cameras = []
        for camera in robot.cameras:
            if needs_detector(camera, bag):
                streams[camera.topic], _ = detect(bag, fleet, camera, _IMAGE_PERIOD, lambda _: None)
            if stream := streams.get(camera.topic):
                mount = camera.T_base_sensor
                if mount is None:
                    mount = inspection.mount(name, robot.base_frame, stream.frame)
                cameras += [] if mount is None else [(stream, mount)]
        wheels = streams.get(robot.odometry.topic)
        if wheels is not None and len(wheels) >= signals.ENOUGH:
            imu, units = streams.get(robot.imu.topic), (robot.imu.gyro_unit, robot.imu.accel_unit)
            readings = (imu.stamps, signals.in_si_units(imu, *units)) if imu else None
            watchers[name] = Watcher(wheels, readings, cameras)
    return guess_carriers(watchers)
