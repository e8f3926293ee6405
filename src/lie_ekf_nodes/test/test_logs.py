"""What a node logs of the messages that it gets."""

from dataclasses import replace


def test_escape_codes_in_a_frame_id_are_spelt_out(ros, simulated):
    def rename(record):
        topic, message, received = record
        if topic == "/limo1/imu":
            message = replace(message, header=replace(message.header, frame_id="imu\x1b[2J\r"))
        return [(topic, message, received)]

    fleet = simulated()
    fleet.start().edit = rename
    node = fleet.nodes["limo1"]
    fleet.feed.until(lambda: "[2J" in node.log, "the frame to be named")
    assert r"imu\x1b[2J\x0d" in node.log and "\x1b[2J" not in node.log
