"""No command passes a bag's escape codes on to the terminal."""

from dataclasses import replace

import pytest
from rosbags.rosbag2 import Writer

from lie_ekf_core.terminal import printable
from lie_ekf_tools.bags import open_bag, typestore
from lie_ekf_tools.cli import main
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording


def test_only_control_characters_change():
    assert printable("5°\t± é\n") == "5°\t± é\n"
    assert printable("\x1b]0;a\x07\x9b2J\r\0") == r"\x1b]0;a\x07\x9b2J\x0d\x00"


@pytest.mark.parametrize("command", ["replay", "check"])
def test_a_frame_id_is_spelt_out(tmp_path, capsys, command):
    write_recording(Simulation(replace(SCENARIOS["circular"], duration=5.0)), tmp_path)
    store, bag, fleet = typestore(), str(tmp_path / "odd"), str(tmp_path / "fleet.yaml")
    with open_bag(tmp_path / "bag") as source, Writer(bag, version=8) as writer:
        topics = {t: writer.add_connection(t, k, typestore=store) for t, k in source.topics.items()}
        for topic, data, at in source.raw_messages(topics):
            if topic == "/limo1/imu":
                data = bytes(data).replace(b"limo1/imu", b"\x1b[2J\r/imu")
            writer.write(topics[topic], round(at * 1e9), data)
    out = ["--out", str(tmp_path / "out")] * (command == "replay")
    main([command, bag, "--config", fleet, *out])
    printed = "".join(capsys.readouterr())
    assert r"\x1b[2J" in printed and "\x1b" not in printed and "\r" not in printed
