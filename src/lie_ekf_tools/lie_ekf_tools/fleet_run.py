"""A whole fleet in one process: a `Localizer` a robot, and a network with no delay or loss."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import Measurement
from lie_ekf_core.messages import deliver, input_topics
from lie_ekf_core.messages.reading import mentions
from lie_ekf_core.results import Estimate, Verdict

__all__ = ["FleetRun"]

_NONE: frozenset[str] = frozenset()
# These seldom change what a robot wants, so after them it is asked only so often (s).
_STREAMS, _REWIRING = ("imu", "odometry"), 0.05
_TICK = 0.019  # s


class _Audience:
    """Who listens to whom."""

    def __init__(self) -> None:
        self.of: dict[str, dict[str, None]] = defaultdict(dict)

    def follow(self, listener: str, before: frozenset[str], now: frozenset[str]) -> None:
        for speaker in before - now:
            del self.of[speaker][listener]
        for speaker in now:
            self.of[speaker][listener] = None


class FleetRun:
    """Routes input to the robots, and what each says to those that want it, as live."""

    def __init__(
        self,
        fleet: Fleet,
        on_estimate: Callable[[str, Estimate], None],
        on_verdict: Callable[[str, Verdict], None] | None = None,
    ) -> None:
        self.localizers = {
            name: Localizer(fleet, name, on_verdict=on_verdict and partial(on_verdict, name))
            for name, robot in fleet.robots.items()
            if robot.pose_topic is None
        }
        self._on_estimate, self._ticked_at = on_estimate, 0.0
        self._fixed = [name for name in self.localizers if is_fixed(fleet.robots[name])]
        self._readers: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for name in self.localizers:
            tf = dict.fromkeys(("/tf_static", f"/{name}/tf_static"), "tf_static")
            for topic, kind in (input_topics(fleet.robots[name]) | tf).items():
                self._readers[topic].append((name, kind))
        self._foreign = {r.pose_topic: r.name for r in fleet.robots.values() if r.pose_topic}
        self.topics = dict.fromkeys(self._foreign, "neighbour")
        """Every topic that is read, with its kind."""
        self.topics |= {topic: readers[0][1] for topic, readers in self._readers.items()}
        self._tf = {"/tf": list(self.localizers)} | {f"/{n}/tf": [n] for n in self.localizers}
        self.topics |= dict.fromkeys(self._tf, "tf")
        self._frames = {n: f for n, each in self.localizers.items() if (f := each.wanted_frames)}
        self._wired_at = dict.fromkeys(self.localizers, 0.0)
        self._listeners, self._teammates = _Audience(), _Audience()
        self._wanted = {n: (self._frames.get(n, _NONE), _NONE, _NONE) for n in self.localizers}

    def offer_camera_info(self, topic: str) -> None:
        """Read a topic of CameraInfo that the fleet file doesn't name, for cameras with none."""
        self.topics[topic] = "camera_info"
        self._readers[topic] = [(name, "camera_info") for name in self.localizers]

    def wants(self, topic: str, data: bytes) -> bool:
        """Whether a message is worth decoding: most of /tf is not."""
        return topic not in self._tf or any(mentions(data, f) for f in self._frames.values())

    def receive(self, topic: str, message: Any, received: float) -> None:
        """Take a ROS message."""
        if self._fixed:
            self._tick(received)
        for name, kind in self._readers.get(topic, ()):
            deliver(self.localizers[name], kind, topic, message, received)
            self._publish(name, received, kind in _STREAMS)
        if topic in self._tf:
            for name in [name for name in self._frames if name in self._tf[topic]]:
                deliver(self.localizers[name], "tf", topic, message, received)
                self._publish(name, received)
        if topic in self._foreign:
            for listener in self._listeners.of[self._foreign[topic]]:
                deliver(self.localizers[listener], "neighbour", topic, message, received)

    def add(self, robot: str, measurement: Measurement, received: float) -> None:
        """Take a robot's measurement; from one that runs other software, its pose."""
        if self._fixed:
            self._tick(received)
        if robot in self.localizers:
            self.localizers[robot].add(measurement, received)
            self._publish(robot, received)
        else:
            self._tell(self._listeners.of[robot], measurement, received)

    def _tick(self, now: float) -> None:
        """Fixed cameras get the time from whatever arrives, as they get it from a timer live."""
        if not 0 <= now - self._ticked_at < _TICK:
            self._ticked_at = now
            for name in self._fixed:
                self.localizers[name].advance(now)
                self._publish(name, now)

    def _publish(self, name: str, received: float, routine: bool = False) -> None:
        localizer = self.localizers[name]
        if not (routine and 0 <= received - self._wired_at[name] < _REWIRING):
            self._wired_at[name] = received
            wanted = (
                localizer.wanted_frames,
                localizer.wanted_neighbours,
                localizer.wanted_teammates,
            )
            if wanted != self._wanted[name]:
                self._rewire(name, *wanted)
        estimate = localizer.due_estimate()
        if estimate is not None:
            self._on_estimate(name, estimate)
        if self._listeners.of[name] and (shared := localizer.due_shared()) is not None:
            self._tell(self._listeners.of[name], shared, received)
        heard, seen = self._teammates.of[name], self._wanted[name][1]
        if (heard or seen) and (records := localizer.due_records()) is not None:
            called = sorted(seen & self.localizers.keys()) if len(records.state) else ()
            self._tell(dict.fromkeys((*heard, *called)), records, received)

    def _rewire(
        self, name: str, frames: frozenset[str], seen: frozenset[str], teammates: frozenset[str]
    ) -> None:
        _, seen_before, teammates_before = self._wanted[name]
        self._wanted[name] = (frames, seen, teammates)
        self._listeners.follow(name, seen_before, seen)
        self._teammates.follow(name, teammates_before, teammates)
        if frames:
            self._frames[name] = frames
        else:
            self._frames.pop(name, None)

    def _tell(self, listeners: Iterable[str], measurement: Measurement, received: float) -> None:
        for listener in listeners:
            self.localizers[listener].add(measurement, received)
