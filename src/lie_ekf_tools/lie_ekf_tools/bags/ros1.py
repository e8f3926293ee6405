"""ROS 1 bags, format 2.0, as specified at wiki.ros.org/Bags/Format/2.0."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from lie_ekf_tools.bags.storage import Block, Channel, Record, Storage, decompress

__all__ = ["Ros1File"]

_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_UINT32 = struct.Struct("<I")
_OPEN_BYTES = 1 << 26  # The most that is read of a chunk whose length was never filled in.


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(header):
        begin, at = at + 4, at + 4 + _UINT32.unpack_from(header, at)[0]
        name, value = header[begin:at].split(b"=", 1)
        fields[name] = value
    return fields


def _records(data: bytes) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """Each record's header fields and body. Only a chunk is of use when it is incomplete."""
    at = 0
    while at < len(data):
        middle = at + 4 + _UINT32.unpack_from(data, at)[0]
        fields = _fields(data[at + 4 : middle])
        (size,) = _UINT32.unpack_from(data, middle)
        chunk = fields[b"op"] == _CHUNK
        at = len(data) + 1 if chunk and not size else middle + 4 + size
        if at <= len(data) or chunk:
            yield fields, data[middle + 4 : at]
    if at > len(data):
        raise EOFError


def _nanoseconds(time: bytes) -> int:
    seconds, nanoseconds = struct.unpack("<II", time)
    return int(seconds * 10**9 + nanoseconds)


class Ros1File(Storage):
    MAGIC = b"#ROSBAG V2.0\n"
    ros1 = True

    def _read_index(self) -> bool:
        header, _ = next(_records(self._read(len(self.MAGIC), 1 << 13)), ({}, b""))
        (index,) = struct.unpack("<Q", header[b"index_pos"])
        if not index:
            raise EOFError
        for fields, body in _records(self._read(index, self.size)):
            if fields[b"op"] == _CONNECTION:
                self._declare(fields, body)
            elif fields[b"op"] == _CHUNK_INFO:
                (offset,) = struct.unpack("<Q", fields[b"chunk_pos"])
                start, end = _nanoseconds(fields[b"start_time"]), _nanoseconds(fields[b"end_time"])
                self._blocks.append(Block(start, offset, self._measure(offset)[1]))
                self.start, self.end = min(self.start, start), max(self.end, end)
                self.counts.update(dict(struct.iter_unpack("<II", body)))
        if len(self._blocks) != _UINT32.unpack(header[b"chunk_count"])[0]:
            raise EOFError
        return True

    def _measure(self, offset: int) -> tuple[bytes, int]:
        """The kind and the whole length of the record at `offset`."""
        (length,) = _UINT32.unpack(self._read(offset, 4))
        op = _fields(self._read(offset + 4, min(length, 1 << 16)))[b"op"]
        (size,) = _UINT32.unpack(self._read(offset + 4 + length, 4))
        return op, 8 + length + (_OPEN_BYTES if op == _CHUNK and not size else size)

    def _spans(self) -> Iterator[tuple[int, int]]:
        at = len(self.MAGIC)
        while at < self.size:
            op, size = self._measure(at)
            if op == _CHUNK:
                yield at, size
            at += size

    def _parse(self, data: bytes) -> Iterator[Record]:
        for fields, body in _records(data):
            op = fields[b"op"]
            if op == _MESSAGE:
                yield _nanoseconds(fields[b"time"]), _UINT32.unpack(fields[b"conn"])[0], body
            elif op == _CHUNK:
                yield from self._parse(decompress(fields[b"compression"].decode(), body))
            elif op == _CONNECTION:
                self._declare(fields, body)

    def _declare(self, fields: dict[bytes, bytes], body: bytes) -> None:
        name = _fields(body)[b"type"].decode().replace("tf/tfMessage", "tf2_msgs/TFMessage")
        topic = "/" + fields[b"topic"].decode().lstrip("/")
        channel = Channel(topic, name.replace("/", "/msg/"))
        text = _fields(body).get(b"message_definition", b"")
        self.definitions[channel.type] = text.decode(errors="replace")
        self.channels[_UINT32.unpack(fields[b"conn"])[0]] = channel
