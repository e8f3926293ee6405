"""The ports that killed processes leave. test_remembering_live.py restarts a real node."""

import fcntl
import os

from lie_ekf_nodes.stale_ports import stale_ports_held


def is_locked(path):
    with path.open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return True
    return False


def test_the_newest_of_this_domain_are_held_while_the_node_is_made(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", "1")
    ours = [tmp_path / f"fastrtps_port{7661 + 2 * n}_el" for n in range(11)]
    others = [tmp_path / "fastrtps_port7411_el", tmp_path / "fastrtps_portx_el"]
    for age, path in enumerate(others + ours):
        path.touch()
        os.utime(path, (1000 - age, 1000 - age))
    with ours[0].open() as alive:
        fcntl.flock(alive, fcntl.LOCK_EX)
        with stale_ports_held(tmp_path):
            assert list(map(is_locked, ours)) == [True] * 9 + [False] * 2
            assert not any(map(is_locked, others))
    assert not any(map(is_locked, ours))
