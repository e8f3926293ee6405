"""Ground truth for a replay: TUM files, or topics of the bag, which become TUM files."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lie_ekf_core.errors import InputError
from lie_ekf_core.ros_fields import seconds
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.evaluation import TUM_ROW, Trajectory, parse_tum

__all__ = ["TruthFile", "open_truth"]

_POSE_OF: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "geometry_msgs/msg/PoseStamped": lambda m: (m.pose.position, m.pose.orientation),
    "geometry_msgs/msg/PoseWithCovarianceStamped": lambda m: (
        m.pose.pose.position,
        m.pose.pose.orientation,
    ),
    "nav_msgs/msg/Odometry": lambda m: (m.pose.pose.position, m.pose.pose.orientation),
    "geometry_msgs/msg/TransformStamped": lambda m: (m.transform.translation, m.transform.rotation),
}


class TruthFile:
    """A TUM file in order of time, read only as far as the replay has come."""

    def __init__(self, path: Path) -> None:
        self.path, self._offset = path, 0
        self._held = Trajectory(np.empty(0), np.empty((0, 7)))
        self._read_more()  # A file of the wrong kind is refused before the replay starts.

    def around(self, start: float, end: float) -> Trajectory:
        """The rows from the last before `start` to one after `end`. Earlier ones are forgotten."""
        while True:
            self._held = self._held[max(int(np.searchsorted(self._held.stamps, start)) - 1, 0) :]
            if (len(self._held) and self._held.stamps[-1] >= end) or not self._read_more():
                return self._held

    def _read_more(self) -> bool:
        with self.path.open("rb") as file:
            file.seek(self._offset)
            data = file.read(1 << 16) + file.readline()
        self._offset += len(data)
        more = parse_tum(data.decode("utf-8-sig", "replace").splitlines(), self.path)
        stamps, order = np.unique(np.append(self._held.stamps, more.stamps), return_index=True)
        self._held = Trajectory(stamps, np.vstack([self._held.poses, more.poses])[order])
        return bool(data)


def open_truth(
    given: Sequence[str],
    robots: Collection[str],
    world_frame: str,
    bag: Bag,
    result_path: Callable[[str], Path],
    warnings: list[str],
) -> dict[str, TruthFile]:
    """Each robot's truth from the `--truth` arguments. A topic's is kept as <robot>.truth.tum."""
    sources: dict[str, str | Path] = {}
    for text in given:
        sources.update(_resolve(text, robots, bag))
    topics = {source: robot for robot, source in sources.items() if isinstance(source, str)}
    paths = {robot: source for robot, source in sources.items() if isinstance(source, Path)}
    paths.update({robot: result_path(f"{robot}.truth.tum") for robot in topics.values()})
    for topic in topics:
        if bag.topics[topic] not in _POSE_OF:
            kinds = ", ".join(name.split("/")[-1] for name in _POSE_OF)
            raise InputError(f"--truth {topic} is a {bag.topics[topic]}; it can be {kinds}.")
    frames = {}
    with ExitStack() as stack:
        files = {t: stack.enter_context(paths[robot].open("w")) for t, robot in topics.items()}
        for topic, message, _ in bag.messages(topics, quick=True):
            p, q = _POSE_OF[bag.topics[topic]](message)
            stamp = seconds(message.header.stamp)
            print(TUM_ROW % (stamp, p.x, p.y, p.z, q.x, q.y, q.z, q.w), file=files[topic])
            frames[topic] = message.header.frame_id.lstrip("/")
    warnings += [
        f"The truth on {topic} is in the frame '{frame}', which is taken to be '{world_frame}'."
        for topic, frame in frames.items()
        if frame != world_frame
    ]
    return {robot: TruthFile(path) for robot, path in paths.items()}


def _resolve(text: str, robots: Collection[str], bag: Bag) -> dict[str, str | Path]:
    def find(name: str) -> str | Path | None:
        return name if name in bag.topics else Path(name) if Path(name).is_file() else None

    robot, equals, rest = text.partition("=")
    if equals and robot in robots:
        names = {robot: rest}
    elif "{robot}" in text:
        names = {robot: text.replace("{robot}", robot) for robot in robots}
    elif text not in bag.topics and Path(text).is_dir():
        names = {robot: str(Path(text, f"{robot}.tum")) for robot in robots}
    else:
        hints = text.split("/") if text in bag.topics else [Path(text).stem]
        owners = [robot for robot in robots if robot in hints] or list(robots)
        if len(owners) > 1 and find(text):
            raise InputError(f"--truth {text}: say whose it is, as --truth {owners[0]}={text}")
        names = {owners[0]: text}
    found = {robot: source for robot, name in names.items() if (source := find(name))}
    if not found:
        raise InputError(
            f"--truth: {next(iter(names.values()))} is neither a file nor a topic of the bag, "
            f"which has:\n{bag.describe()}"
        )
    return found
