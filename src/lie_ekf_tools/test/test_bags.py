"""Bags in every form, whole and damaged. rosbags' writers make them."""

import random
import shutil
import sqlite3
import struct
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag1
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from lie_ekf_core.errors import InputError
from lie_ekf_tools.bags import open_bag, typestore

POINT, IMAGE = "geometry_msgs/msg/PointStamped", "sensor_msgs/msg/CompressedImage"
TOPICS = {"/point": POINT, "/image": IMAGE}
COUNT = 2000


def records(numbers=range(COUNT)):
    """Every tenth message is too large for an SQLite page; in all they fill several chunks."""
    store = typestore()
    types = store.types
    for n in numbers:
        header = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](n, 0), "frame")
        if n % 10:
            topic, message = (
                "/point",
                types[POINT](header, types["geometry_msgs/msg/Point"](n, 0, 0)),
            )
        else:
            noise = np.random.default_rng(n).integers(0, 256, 15_000, dtype=np.uint8)
            topic, message = "/image", types[IMAGE](header, "noise", noise)
        yield topic, bytes(store.serialize_cdr(message, TOPICS[topic])), (1000 + n) * 10**7


def write(path, form, items):
    """`form` is a storage and a compression. Returns the file that holds the messages."""
    storage, compression = form.split("-")
    if storage == "ROS1":
        path.mkdir()
        writer = rosbag1.Writer(path / "old.bag")
        if compression != "NONE":
            writer.set_compression(writer.CompressionFormat[compression])
        store = get_typestore(Stores.ROS1_NOETIC)
    else:
        writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage])
        if compression != "NONE":
            writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
        store = typestore()
    with writer:
        connections = {t: writer.add_connection(t, k, typestore=store) for t, k in TOPICS.items()}
        for topic, data, time in items:
            if storage == "ROS1":
                data = typestore().cdr_to_ros1(data, TOPICS[topic])
            writer.write(connections[topic], time, data)
    return next(file for file in path.iterdir() if file.name != "metadata.yaml")


def read(path):
    with open_bag(path) as bag:
        return [(t, data, round(s * 100) * 10**7) for t, data, s in bag.raw_messages(TOPICS)], bag


FORMS = [
    "MCAP-NONE",
    "MCAP-STORAGE",
    "MCAP-FILE",
    "MCAP-MESSAGE",
    "SQLITE3-NONE",
    "SQLITE3-FILE",
    "SQLITE3-MESSAGE",
    "ROS1-NONE",
    "ROS1-LZ4",
    "ROS1-BZ2",
]


@pytest.fixture(scope="module")
def everything():
    return list(records())


@pytest.fixture(scope="module", params=FORMS)
def file(request, tmp_path_factory, everything):
    file = write(tmp_path_factory.mktemp("bags") / "a bag", request.param, everything)
    return file.parent.rename(file.parent.with_name("run #1 at 50%?")) / file.name


def test_a_folder_and_its_bare_file_give_every_message(file, everything):
    for path in (file.parent, file):
        messages, bag = read(path)
        assert messages == everything
        assert (bag.topics, bag.warnings) == (TOPICS, [])
        assert bag.counts == {"/point": 1800, "/image": 200}
        assert (bag.start, bag.end) == pytest.approx((10, 29.99))


@pytest.mark.parametrize("tail", [b"", bytes(100_000)], ids=["cut", "zeros"])
def test_a_bag_cut_short_is_read_up_to_the_damage(file, everything, tmp_path, tail):
    data = file.read_bytes()
    (tmp_path / file.name).write_bytes(data[: int(0.8 * len(data))] + tail)
    messages, bag = read(tmp_path)
    # Zeros may fill up the last message, or spoil the last compressed chunk.
    assert len(messages) > 0.65 * COUNT
    assert messages[:-1] == everything[: len(messages) - 1]
    assert tail or messages[-1] == everything[len(messages) - 1]
    assert "cut short" in bag.warnings[0]


def test_random_damage_gives_messages_or_an_input_error(file, tmp_path):
    data, rng = file.read_bytes(), random.Random(1)
    readable = 0
    for _ in range(3 if b"=bz2" in data[:5000] else 12):
        broken = bytearray(data[: rng.choice([len(data), rng.randrange(20, 200_000)])])
        for _ in range(4):
            at = rng.choice(
                [rng.randrange(300), -rng.randrange(9, 900), rng.randrange(len(broken))]
            )
            broken[at % len(broken)] = rng.randrange(256)
        (tmp_path / file.name).write_bytes(broken)
        try:
            with open_bag(tmp_path / file.name) as bag:
                readable += sum(1 for _ in bag.messages(TOPICS))
        except InputError:
            continue
    assert readable


@pytest.mark.parametrize("form", ["MCAP-NONE", "SQLITE3-FILE", "ROS1-NONE"])
def test_a_split_bag_without_metadata_is_read_in_order_of_time(tmp_path, everything, form):
    folder = tmp_path / "split"
    folder.mkdir()
    for part in range(11):  # By name, part 10 comes before part 2.
        file = write(tmp_path / str(part), form, everything[20 * part : 20 * part + 20])
        file.rename(folder / f"split_{part}{''.join(file.suffixes)}")
    assert read(folder)[0] == everything[:220]


def test_a_missing_or_empty_part_is_named_and_the_rest_is_read(tmp_path, everything):
    write(tmp_path / "bag", "MCAP-NONE", everything[:50])
    (tmp_path / "bag/empty.mcap").touch()
    (tmp_path / "bag/metadata.yaml").write_text(
        "rosbag2_bagfile_information: {relative_file_paths: [bag.mcap, gone.mcap, empty.mcap]}"
    )
    messages, bag = read(tmp_path / "bag")
    assert messages == everything[:50]
    assert "gone.mcap is missing" in bag.warnings[0] and "empty.mcap is empty" in bag.warnings[1]


@pytest.mark.parametrize("metadata", ["", "rosbag2_bagfile_information: [", "\0\0\0", "7"])
def test_broken_metadata_does_not_matter(tmp_path, everything, metadata):
    write(tmp_path / "bag", "SQLITE3-NONE", everything[:50])
    (tmp_path / "bag/metadata.yaml").write_text(metadata)
    assert read(tmp_path / "bag")[0] == everything[:50]


@pytest.mark.parametrize("form", ["MCAP-STORAGE", "SQLITE3-NONE", "ROS1-NONE"])
def test_messages_written_topic_by_topic_come_in_order_of_time(tmp_path, everything, form):
    write(tmp_path / "bag", form, sorted(everything, key=lambda item: item[0]))
    assert read(tmp_path / "bag")[0] == everything


def test_files_that_overlap_in_time_are_merged(tmp_path, everything):
    write(tmp_path / "a", "MCAP-NONE", everything[0:100:2]).rename(tmp_path / "a.mcap")
    write(tmp_path / "b", "MCAP-NONE", everything[1:100:2]).rename(tmp_path / "b.mcap")
    assert read(tmp_path)[0] == everything[:100]


def test_an_mcap_file_with_no_chunks_and_no_index(tmp_path, everything):
    def record(op, body):
        return struct.pack("<BQ", op, len(body)) + body

    def string(text):
        return struct.pack("<I", len(text)) + text.encode()

    magic, ids = b"\x89MCAP0\r\n", {"/point": 1, "/image": 2}
    parts = [magic, record(1, string("ros2") + string(""))]
    for topic, n in ids.items():
        parts.append(record(3, struct.pack("<H", n) + string(TOPICS[topic]) + bytes(8)))
        parts.append(record(4, struct.pack("<HH", n, n) + string(topic) + string("cdr") + bytes(4)))
    parts += [record(5, struct.pack("<HIQQ", ids[t], 0, ns, ns) + x) for t, x, ns in everything]
    (tmp_path / "fast.mcap").write_bytes(b"".join([*parts, record(2, bytes(20)), magic]))
    messages, bag = read(tmp_path / "fast.mcap")
    assert messages == everything and not bag.warnings


def test_a_ros1_bag_whose_recorder_died_inside_a_chunk(tmp_path, everything):
    # rosbag fills in the index's place and a chunk's length only when it closes them.
    data = bytearray(write(tmp_path / "bag", "ROS1-NONE", everything[:100]).read_bytes())
    at = data.index(b"index_pos=") + 10
    data[at : at + 8] = bytes(8)
    chunk = 13  # Past the magic, then past the first record's header and body.
    for _ in range(2):
        chunk += 4 + struct.unpack_from("<I", data, chunk)[0]
    length = chunk + 4 + struct.unpack_from("<I", data, chunk)[0]
    (size,) = struct.unpack_from("<I", data, length)
    data[length : length + 4] = bytes(4)
    (tmp_path / "run.bag.active").write_bytes(data[: length + 4 + size - 3])
    messages, bag = read(tmp_path)
    assert messages == everything[:99] and "cut short" in bag.warnings[0]


def humble_database(path, journal):
    database = sqlite3.connect(path)
    database.executescript(
        f"""PRAGMA journal_mode={journal}; PRAGMA wal_autocheckpoint=0;
        CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT, type TEXT,
            serialization_format TEXT, offered_qos_profiles TEXT);
        CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER, timestamp INTEGER,
            data BLOB);
        CREATE INDEX timestamp_idx ON messages (timestamp ASC);
        INSERT INTO topics VALUES (1, '/point', '{POINT}', 'cdr', ''),
            (2, '/custom', 'lab/msg/Custom', 'cdr', '');"""
    )
    rows = [(time, data) for _, data, time in records(range(1, 6))] + [(11 * 10**9, b"\0\1\0\0x")]
    database.executemany("INSERT INTO messages VALUES (NULL, 1, ?, ?)", rows)
    database.commit()
    return database


def test_humbles_sqlite_needs_no_definitions_and_a_bad_message_is_counted(tmp_path):
    humble_database(tmp_path / "humble.db3", "DELETE").close()
    with open_bag(tmp_path) as bag:
        assert [m.point.x for _, m, _ in bag.messages(["/point", "/absent"])] == [1, 2, 3, 4, 5]
        assert "1 messages of /point could not be decoded" in bag.warnings[0]
        with pytest.raises(InputError, match="lab/msg/Custom"):
            list(bag.messages(["/custom"]))


def test_bad_messages_count_once_however_the_bag_is_read_again(tmp_path):
    humble_database(tmp_path / "humble.db3", "DELETE").close()
    with open_bag(tmp_path) as bag:
        for topic in ("/point", "/point", "/absent"):
            list(bag.messages([topic]))
            assert [warning.split()[:4] for warning in bag.warnings] == [
                ["1", "messages", "of", "/point"]
            ]


def test_messages_left_in_a_write_ahead_log_are_read_and_the_bag_is_untouched(tmp_path):
    (tmp_path / "live").mkdir()
    database = humble_database(tmp_path / "live/run.db3", "WAL")
    dead = Path(shutil.copytree(tmp_path / "live", tmp_path / "dead"))
    database.close()
    before = {file: file.read_bytes() for file in dead.iterdir()}
    assert len(read(dead)[0]) == 6
    assert {file: file.read_bytes() for file in dead.iterdir()} == before


def test_what_is_no_bag_is_refused_with_its_cause(tmp_path):
    write(tmp_path / "bag", "MCAP-NONE", [])
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "other").mkdir()
    (tmp_path / "other/empty.db3").touch()
    for name, cause in {
        "nowhere": "does not exist",
        "notes.txt": "not a bag",
        "other": "is empty",
        "bag": "no messages",
        ".": "Did you mean .*bag",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_our_markers_message_is_that_of_lie_ekf_msgs():
    from rosbags.typesys import get_types_from_msg

    name = "lie_ekf_msgs/msg/Markers"
    text = (Path(__file__).parents[2] / "lie_ekf_msgs/msg/Markers.msg").read_text()
    assert get_types_from_msg(text, name)[name][1] == list(typestore().fielddefs[name][1])


def test_real_bags_give_the_bytes_that_rosbags_gives(shared):
    from rosbags.highlevel import AnyReader

    for path in [
        shared / "recordings/real_mbot/bag",
        shared / "public/turtlebot3/rosbag2_2025_11_06-17_30_33",
        shared / "public/robot_localization/test2.bag",
    ]:
        with AnyReader([path], default_typestore=typestore()) as reader, open_bag(path) as bag:
            ros1 = path.suffix == ".bag"
            expected = [
                (time / 1e9, c.topic, bytes(typestore().ros1_to_cdr(x, c.msgtype) if ros1 else x))
                for c, time, x in reader.messages()
            ]
            found = [(time, topic, data) for topic, data, time in bag.raw_messages(bag.topics)]
        assert sorted(found) == sorted(expected)
