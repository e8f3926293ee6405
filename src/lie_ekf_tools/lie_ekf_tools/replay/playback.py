"""A bag played through a fleet's localizers, in the order of recording."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Estimate, Level, Reason, Status, Verdict
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.replay.findings import Finding, ProblemLog
from lie_ekf_tools.replay.topics import info_candidates, needs_detector, tf_topics

__all__ = ["Playback"]

_STATUS_PERIOD = 1.0
_TRANSFORM_PATIENCE = 10.0


class Playback:
    """The callbacks get the robot, the seconds since the bag's start, and the value.

    The topics in `skip` are not read.
    """

    def __init__(
        self,
        fleet: Fleet,
        bag: Bag,
        on_estimate: Callable[[str, float, Estimate], None],
        on_verdict: Callable[[str, float, Verdict], None],
        skip: Collection[str] = (),
    ) -> None:
        self._bag, self._skip = bag, set(skip)
        self._elapsed = 0.0
        self._run = FleetRun(
            fleet,
            lambda robot, estimate: on_estimate(robot, self._elapsed, estimate),
            lambda robot, verdict: on_verdict(robot, self._elapsed, verdict),
        )
        self._static = {topic for topic, kind in self._run.topics.items() if kind == "tf_static"}
        self._transforms_to_come = sum(bag.counts[topic] for topic in self._static)
        # What is on /tf shows only as it is read.
        moving = (topic for topic, kind in self._run.topics.items() if kind == "tf")
        self._transforms_to_come += any(bag.counts[topic] for topic in moving)
        cameras = [camera for robot in fleet.robots.values() for camera in robot.cameras]
        for topic in {topic for camera in cameras for topic in info_candidates(camera, bag)}:
            self._run.offer_camera_info(topic)
        self._detectors = None
        if any(needs_detector(camera, bag) for camera in cameras):
            from lie_ekf_tools.replay.images import Detectors  # OpenCV is slow to load.

            self._detectors = Detectors(fleet, bag, self._run)
        self._logs = {robot: ProblemLog() for robot in self._run.localizers}
        self.statuses: dict[str, Status] = {}

    def play(self) -> Iterator[float]:
        """Play the bag, yielding the elapsed time each second, with `statuses` up to date."""
        bag, run = self._bag, self._run
        topics = {t for t in run.topics if bag.counts[t]} - self._skip
        topics -= {t for t in topics if run.topics[t] == "tf"} - {*tf_topics(bag, run.localizers)}
        for_detectors = self._detectors.topics - self._skip if self._detectors else set()
        due = _STATUS_PERIOD
        with _rare_collections(), _progress(bag) as show:
            wanted = run.wants if "tf" in map(run.topics.get, topics) else None
            messages = bag.messages(topics | for_detectors, quick=True, wanted=wanted)
            for topic, message, received in messages:
                self._elapsed = received - bag.start
                if topic in topics:
                    run.receive(topic, message, received)
                if self._detectors and topic in for_detectors:
                    self._detectors.receive(topic, message, received)
                if topic in self._static:
                    self._transforms_to_come -= 1
                if self._elapsed >= due:
                    due = self._elapsed + _STATUS_PERIOD
                    self._poll()
                    show(self._elapsed)
                    yield self._elapsed
        self._poll()

    def findings(self, robot: str) -> list[Finding]:
        """Every problem that the robot has had so far."""
        images = self._detectors.findings(robot) if self._detectors else []
        return images + self._logs[robot].findings

    def missing_transforms(self, at_end: bool) -> list[Finding]:
        """Sources that have been of no use for want of a transform, which can't come any more."""
        if not at_end and (self._transforms_to_come or self._elapsed < _TRANSFORM_PATIENCE):
            return []
        return [
            Finding(Level.ERROR, problem.source, problem.message, problem.reason)
            for status in self.statuses.values()
            for problem in status.problems
            if problem.reason is Reason.NO_TRANSFORM
            and not any(
                reason.used and count
                for source in status.sources
                if source.name == problem.source
                for reason, count in source.counts.items()
            )
        ]

    def _poll(self) -> None:
        for robot, localizer in self._run.localizers.items():
            self.statuses[robot] = localizer.status(self._bag.start + self._elapsed)
            self._logs[robot].note(self._elapsed, self.statuses[robot])


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A sample lives for a second and then is freed by its count; scanning them all is wasted."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _progress(bag: Bag) -> Iterator[Callable[[float], object]]:
    if not sys.stderr.isatty():
        yield lambda elapsed: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar}| {n:.0f} of {total:.0f} s of the bag, {remaining} left"
    total = max(bag.end - bag.start, 1.0)
    with tqdm(total=total, bar_format=layout, leave=False) as bar:
        yield lambda elapsed: bar.update(min(elapsed, total) - bar.n)
