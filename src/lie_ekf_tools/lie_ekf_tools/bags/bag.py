"""A bag, whatever its format, as topics and messages in the order of recording."""

from __future__ import annotations

import heapq
import itertools
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from rosbags.serde import SerdeError

from lie_ekf_core.errors import InputError
from lie_ekf_core.messages import wire
from lie_ekf_tools.bags.files import ZSTD_MAGIC, open_files
from lie_ekf_tools.bags.message_types import learn_type, typestore
from lie_ekf_tools.bags.storage import DAMAGE, Storage, decompress

__all__ = ["Bag", "open_bag"]

_UNDECODABLE = (SerdeError, AssertionError, OverflowError, *DAMAGE)
_Raw = tuple[str, bytes, float]


def _decode(type_name: str, data: bytes) -> Any:
    return typestore().deserialize_cdr(data, type_name)  # Slow to load, so only when needed.


@contextmanager
def open_bag(path: str | os.PathLike[str]) -> Iterator[Bag]:
    """Open a rosbag2 folder, a bare .mcap or .db3 file, or a ROS 1 bag."""
    with ExitStack() as resources:
        warnings: list[str] = []
        yield Bag(Path(path), open_files(Path(path), resources, warnings), warnings)


class Bag:
    """`topics` gives each topic's type, `counts` its messages; `start` and `end` are seconds.

    Type names are ROS 2's, as "sensor_msgs/msg/Imu", in a ROS 1 bag too.
    """

    def __init__(self, path: Path, files: list[Storage], warnings: list[str]) -> None:
        self.path = path
        self.start = files[0].start / 1e9
        self.end = max(file.end for file in files) / 1e9
        self.topics: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        for file in files:
            for channel, (topic, name) in file.channels.items():
                if self.topics.setdefault(topic, name) == name:
                    self.counts[topic] += file.counts[channel]
                else:
                    warnings.append(f"{topic} has a second type, {name}, which is not read.")
        self._files = files
        self._warnings = warnings
        self._undecodable: Counter[str] = Counter()

    @property
    def name(self) -> str:
        """For a title: the last part of the path, or the last two if that is just "bag"."""
        path = Path(os.path.abspath(self.path))
        return f"{path.parent.name}/{path.name}" if path.stem == "bag" else path.name

    @property
    def warnings(self) -> list[str]:
        """What could not be read so far."""
        damaged = [
            f"{file.path} is cut short or damaged. What is left of it was read: "
            f"{file.counts.total():,} messages over {(file.end - file.start) / 1e9:.1f} s."
            for file in self._files
            if file.damaged
        ]
        undecodable = [
            f"{count:,} messages of {topic} could not be decoded as {self.topics[topic]}."
            for topic, count in self._undecodable.items()
        ]
        return [*dict.fromkeys(self._warnings), *damaged, *undecodable]

    def describe(self, limit: int = 40) -> str:
        """The topics, one a line, for a message to the user."""
        lines = [
            f"  {topic}  ({name.replace('/msg/', '/')}, {self.counts[topic]:,} messages)"
            for topic, name in sorted(self.topics.items())
        ]
        more = [f"  and {len(lines) - limit} more"] if len(lines) > limit else []
        return "\n".join(lines[:limit] + more)

    def messages(
        self,
        topics: Collection[str],
        *,
        quick: bool = False,
        wanted: Callable[[str, bytes], bool] | None = None,
    ) -> Iterator[tuple[str, Any, float]]:
        """Topic, message and time of recording. Topics that the bag lacks yield nothing.

        `quick` is faster, but a message then has only the fields that a localizer reads. One whose
        topic and bytes are not `wanted` is not decoded.
        """
        decoders: dict[str, Callable[[bytes], Any]] = {}
        for topic in self.topics.keys() & set(topics):
            name = self.topics[topic]
            definition = next(
                filter(None, (file.definitions.get(name) for file in self._files)), ""
            )
            if not (quick and name in wire.QUICK) and not learn_type(name, definition):
                raise InputError(
                    f"{topic} is a {name}, which lie-ekf can't read: the bag doesn't define it. "
                    "Source a workspace that has its package."
                )
            decode = partial(_decode, name)
            decoders[topic] = wire.reader(name, decode) if quick else decode
        failed: Counter[str] = Counter()
        for topic, data, received in self._in_order(topics, failed):
            if wanted is not None and not wanted(topic, data):
                continue
            try:
                message = decoders[topic](data)
            except _UNDECODABLE:
                message = None
            if message is None:
                self._fail(topic, failed)
            else:
                yield topic, message, received

    def raw_messages(self, topics: Collection[str]) -> Iterator[_Raw]:
        """The same with each message left as ROS 2 CDR bytes."""
        return self._in_order(topics, Counter())

    def _fail(self, topic: str, failed: Counter[str]) -> None:
        """`failed` counts one pass. Another may read the same messages, or only other topics."""
        failed[topic] += 1
        self._undecodable[topic] = max(self._undecodable[topic], failed[topic])

    def _in_order(self, topics: Collection[str], failed: Counter[str]) -> Iterator[_Raw]:
        streams = [self._stream(file, set(topics), failed) for file in self._files]
        if any(a.end > b.start for a, b in itertools.pairwise(self._files)):
            return heapq.merge(*streams, key=itemgetter(2))
        return streams[0] if len(streams) == 1 else itertools.chain(*streams)

    def _stream(self, file: Storage, topics: set[str], failed: Counter[str]) -> Iterator[_Raw]:
        wanted = {
            channel: topic
            for channel, (topic, name) in file.channels.items()
            if topic in topics and name == self.topics[topic] and file.counts[channel]
        }
        if not wanted:
            return
        for time, channel, data in file.records(wanted):
            topic = wanted[channel]
            try:
                if file.ros1:
                    data = bytes(typestore().ros1_to_cdr(data, self.topics[topic]))
                elif data[:4] == ZSTD_MAGIC:  # CDR starts with a zero, so this can't be mistaken.
                    data = decompress("zstd", data)
            except _UNDECODABLE:
                self._fail(topic, failed)
            else:
                yield topic, data, time / 1e9
