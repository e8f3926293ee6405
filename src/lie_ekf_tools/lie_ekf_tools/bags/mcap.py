"""MCAP files, as specified at mcap.dev/spec.

The `mcap` package (1.6) is slower and salvages less. On three recordings of 10,000 to 49,000 small
messages, checksums on, it took 10 to 13 us of CPU a message in order of time and 6 to 7 in the
file's order, where this takes 1.4 to 1.7. It also drops the chunk in which a file was cut: of 15
cut copies it read fewer messages from 11, by up to 1,947, and more from none.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from lie_ekf_tools.bags.storage import Block, Channel, Record, Storage, decompress

__all__ = ["McapFile"]

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 8, 11
_RECORD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")
_LOOSE_BYTES = 1 << 20  # Messages outside any chunk are read this many bytes at a time.


def _string(data: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    return data[at + 4 : end].decode(), end


class McapFile(Storage):
    MAGIC = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, str] = {}
        super().__init__(path)

    def _read_index(self) -> bool:
        footer = self.size - 37
        summary, magic = struct.unpack("<9xQ12x8s", self._read(footer, 37))
        if magic != self.MAGIC:
            raise EOFError
        if not summary:
            return False
        while summary < footer:
            op, size = _RECORD.unpack(self._read(summary, 9))
            body = self._read(summary + 9, size)
            summary += 9 + size
            if op == _CHUNK_INDEX:
                self._blocks.append(Block(*struct.unpack_from("<Q8xQQ", body)))
            elif op == _STATISTICS:
                self.start, self.end, length = struct.unpack_from("<26xQQI", body)
                self.counts.update(dict(struct.iter_unpack("<HQ", body[46 : 46 + length])))
            else:
                self._declare(op, body)
        return bool(self._blocks and self.counts and self.channels and self._schemas)

    def _spans(self) -> Iterator[tuple[int, int]]:
        begin = at = len(self.MAGIC)
        while at + 9 <= self.size:
            op, size = _RECORD.unpack(self._read(at, 9))
            if op in (0, _FOOTER):  # Zeros are what a file system shows for unwritten data.
                break
            at += 9 + size
            if op == _CHUNK or at - begin > _LOOSE_BYTES:
                yield begin, at - begin
                begin = at
        if at > begin:
            yield begin, at - begin

    def _parse(self, data: bytes) -> Iterator[Record]:
        at, length = 0, len(data)
        while at < length:
            op, size = _RECORD.unpack_from(data, at)
            begin, at = at + 9, at + 9 + size
            if op == _CHUNK:
                yield from self._parse(self._unpack_chunk(data[begin:at], whole=at <= length))
            if at > length or op == 0:
                raise EOFError
            if op == _MESSAGE:
                channel, time = _MESSAGE_HEAD.unpack_from(data, begin)
                yield time, channel, data[begin + 22 : at]
            else:
                self._declare(op, data[begin:at])

    def _unpack_chunk(self, body: bytes, whole: bool) -> bytes:
        size, crc = struct.unpack_from("<16xQI", body)
        method, at = _string(body, 28)
        (stored,) = struct.unpack_from("<Q", body, at)
        content = decompress(method, body[at + 8 : at + 8 + stored])
        if whole and (len(content) != size or (crc and zlib.crc32(content) != crc)):
            raise ValueError("bad checksum")
        return content

    def _declare(self, op: int, body: bytes) -> None:
        if op == _SCHEMA:
            name, at = _string(body, 2)
            self._schemas[struct.unpack_from("<H", body)[0]] = name
            if (encoding := _string(body, at))[0] == "ros2msg":
                self.definitions[name] = body[encoding[1] + 4 :].decode(errors="replace")
        elif op == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            self.channels[channel] = Channel(_string(body, 4)[0], self._schemas.get(schema, "?"))
