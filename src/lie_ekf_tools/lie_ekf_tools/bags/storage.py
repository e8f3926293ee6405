"""What the three file formats share: messages in blocks, each of which can be read by itself.

rosbags decodes and writes messages, but its readers refuse a file whose index was never written,
which is what a dead battery leaves. So the containers are walked here, whole and damaged alike.
"""

from __future__ import annotations

import bisect
import bz2
import struct
import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

__all__ = ["DAMAGE", "Block", "Channel", "Record", "Storage", "decompress", "zstd"]

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DAMAGE = (ValueError, LookupError, EOFError, struct.error)
"""What parsing damaged bytes can raise."""

Record = tuple[int, int, bytes]
"""The time of recording in nanoseconds, the channel's id, and the serialized message."""


class Channel(NamedTuple):
    topic: str
    type: str


class Block(NamedTuple):
    """`size` bytes at `offset`, whose earliest message was recorded at `start` (ns)."""

    start: int
    offset: int
    size: int


def decompress(method: str, data: bytes) -> bytes:
    """As much of the content as `data`, which may be cut short, still holds."""
    decompressor: Any
    if method in ("", "none"):
        return data
    if method == "zstd":
        decompressor = zstd.ZstdDecompressor()
    elif method == "bz2":
        decompressor = bz2.BZ2Decompressor()
    elif method == "lz4":
        import lz4.frame

        decompressor = lz4.frame.LZ4FrameDecompressor()
    else:
        raise ValueError(f"unknown compression {method!r}")
    try:
        return bytes(decompressor.decompress(data))
    except (zstd.ZstdError, OSError, RuntimeError) as error:
        raise ValueError(f"bad {method} data") from error


class Storage(ABC):
    """One file of a bag. Opening it finds its channels, their counts and its times (ns)."""

    ros1 = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size
        self.damaged = False
        self.definitions: dict[str, str] = {}
        """The text of each message type that the file defines."""
        self._forget()
        self._file = path.open("rb")
        try:
            indexed = self._read_index()
        except DAMAGE:
            indexed, self.damaged = False, True
        if not indexed:
            self._forget()
            self._scan()
        self._blocks.sort()

    def close(self) -> None:
        self._file.close()

    def records(self, channels: Collection[int]) -> Iterator[Record]:
        """These channels' messages in order of time. Only blocks that overlap are held at once."""
        waiting: list[Record] = []
        for block in self._blocks:
            ready = bisect.bisect_left(waiting, (block.start,))
            yield from waiting[:ready]
            del waiting[:ready]
            waiting += [r for r in self._salvage(block.offset, block.size) if r[1] in channels]
            waiting.sort(key=itemgetter(0))
        yield from waiting

    @abstractmethod
    def _read_index(self) -> bool:
        """Fill in channels, counts, times and blocks; False if a sound file has no index."""

    @abstractmethod
    def _spans(self) -> Iterator[tuple[int, int]]:
        """The offset and size of each block, found without the index."""

    @abstractmethod
    def _parse(self, data: bytes) -> Iterator[Record]:
        """A block's messages. Notes the channels that it declares, and raises at damage."""

    def _read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes: a damaged length must not ask for more than the file has."""
        if not 0 <= offset <= self.size:
            raise EOFError
        self._file.seek(offset)
        return self._file.read(max(0, min(size, self.size - offset)))

    def _salvage(self, offset: int, size: int) -> list[Record]:
        records: list[Record] = []
        try:
            records += self._parse(self._read(offset, size))  # What came before damage stays.
        except DAMAGE:
            self.damaged = True
        return records

    def _forget(self) -> None:
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[int] = Counter()
        self.start, self.end = 2**63, 0
        self._blocks: list[Block] = []

    def _scan(self) -> None:
        try:
            for offset, size in self._spans():
                if records := self._salvage(offset, size):
                    times = [record[0] for record in records]
                    self.counts.update(record[1] for record in records)
                    self.start, self.end = min(self.start, *times), max(self.end, *times)
                    self._blocks.append(Block(min(times), offset, size))
        except DAMAGE:
            self.damaged = True
