"""rosbag2's SQLite files.

SQLite itself reads a sound file. In one that was cut short, the pages that lead to the rows are
often lost though the rows are not, so its leaf pages are read one by one, as specified at
sqlite.org/fileformat2.html.
"""

from __future__ import annotations

import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from lie_ekf_tools.bags.storage import DAMAGE, Channel, Record, Storage

__all__ = ["SqliteFile"]

_TABLE_LEAF = 0x0D
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)
_PAGES_A_BLOCK = 64


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _columns(payload: bytes) -> list[int | bytes | str | None]:
    header_end, at = _varint(payload, 0)
    body = header_end
    values: list[int | bytes | str | None] = []
    while at < header_end:
        kind, at = _varint(payload, at)
        size = (kind - 12) // 2 if kind >= 12 else _INTEGER_BYTES[kind]
        value, body = payload[body : body + size], body + size
        if kind >= 12:
            values.append(value.decode() if kind % 2 else value)
        elif kind >= 8:
            values.append(kind - 8)
        else:
            values.append(int.from_bytes(value, "big", signed=True) if kind else None)
    return values


class SqliteFile(Storage):
    MAGIC = b"SQLite format 3\0"

    def __init__(self, path: Path) -> None:
        self._resources = ExitStack()
        self._database: sqlite3.Connection | None = None
        super().__init__(path)

    def close(self) -> None:
        self._resources.close()
        super().close()

    def records(self, channels: Collection[int]) -> Iterator[Record]:
        if self._database is None:
            yield from super().records(channels)
            return
        wanted = ",".join(str(int(channel)) for channel in channels)
        try:
            yield from self._database.execute(
                "SELECT timestamp, topic_id, data FROM messages "
                f"WHERE topic_id IN ({wanted}) ORDER BY timestamp, id"
            )
        except sqlite3.Error:
            self.damaged = True

    def _read_index(self) -> bool:
        try:
            database = self._resources.enter_context(closing(self._connect()))
            for channel, topic, name in database.execute("SELECT id, name, type FROM topics"):
                self.channels[channel] = Channel(topic, name)
            for channel, time in database.execute("SELECT topic_id, timestamp FROM messages"):
                self.counts[channel] += 1
                self.start, self.end = min(self.start, time), max(self.end, time)
            (indexed,) = database.execute("SELECT count(timestamp) FROM messages").fetchone()
        except (sqlite3.Error, TypeError) as error:
            raise ValueError(error) from error
        if indexed != self.counts.total() or self.size % 512:
            raise EOFError
        with suppress(sqlite3.Error):  # Humble's files have no such table.
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            self.definitions.update(database.execute(f"{query} WHERE encoding = 'ros2msg'"))
        self._database = database
        return True

    def _connect(self) -> sqlite3.Connection:
        logs = [Path(f"{self.path}-{suffix}") for suffix in ("wal", "journal")]
        logs = [log for log in logs if log.is_file() and log.stat().st_size]
        if not logs:
            return sqlite3.connect(f"{self.path.resolve().as_uri()}?immutable=1", uri=True)
        # The recorder died with work in its log. Applying that writes, so do it on a copy.
        folder = self._resources.enter_context(tempfile.TemporaryDirectory())
        for file in (self.path, *logs):
            shutil.copyfile(file, Path(folder, file.name))
        self.damaged = True
        return sqlite3.connect(Path(folder, self.path.name))

    def _spans(self) -> Iterator[tuple[int, int]]:
        size, reserved = struct.unpack(">H2xB", self._read(16, 5))
        self._page_size = 65536 if size == 1 else size
        self._usable = self._page_size - reserved
        step = _PAGES_A_BLOCK * self._page_size
        for offset in range(self._page_size, self.size, step):
            yield offset, step

    def _parse(self, data: bytes) -> Iterator[Record]:
        rows = []
        for at in range(0, len(data) - self._page_size + 1, self._page_size):
            if data[at] == _TABLE_LEAF:
                try:
                    rows += list(self._rows(data[at : at + self._page_size]))
                except DAMAGE:
                    continue
        for row, columns in sorted(rows, key=lambda row: row[0]):
            match columns:
                case [None, int(channel), int(time), bytes(message)]:
                    yield time, channel, message
                case [None, str(topic), str(name), "cdr", *_]:
                    self.channels[row] = Channel(topic, name)

    def _rows(self, page: bytes) -> Iterator[tuple[int, list[int | bytes | str | None]]]:
        (cells,) = struct.unpack_from(">H", page, 3)
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        for at in struct.unpack_from(f">{cells}H", page, 8):
            size, at = _varint(page, at)
            row, at = _varint(page, at)
            local = size if size <= most else least + (size - least) % (self._usable - 4)
            local = local if local <= most else least
            payload, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
            while len(payload) < size <= self.size:  # The rest is on a chain of overflow pages.
                offset = (int.from_bytes(link, "big") - 1) * self._page_size
                if not 0 < offset <= self.size - self._page_size:
                    break
                overflow = self._read(offset, self._usable)
                link = overflow[:4]
                payload += overflow[4:]
            if len(payload) >= size:
                yield row, _columns(bytes(payload[:size]))
