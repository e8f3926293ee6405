"""Two ways in which playing a bag misleads a localizer, told by who publishes what."""

from __future__ import annotations

from rclpy.node import Node

from lie_ekf_core.results import Level, Problem, Reason

_PLAYERS = ("rosbag2_player", "play")


def players(node: Node, topic: str) -> int:
    """How many of a topic's publishers play a bag."""
    return sum(each.node_name in _PLAYERS for each in node.get_publishers_info_by_topic(topic))


def recorded_outputs(topic: str) -> Problem:
    """For a bag that holds what this localizer published when it was recorded."""
    message = (
        f"{topic}: a bag is playing what a localizer published then, which mixes with what this "
        "one does; play it with replay.launch.py, or on Jazzy with -x '.*/lie_ekf/.*|/tf|/clock'"
    )
    return Problem(Level.ERROR, topic, Reason.DUPLICATE_NAME, message)


def skipped_static_transforms() -> Problem:
    """For a bag whose /tf_static is advertised, and never sent."""
    message = (
        "/tf_static: the bag's player has sent none, as when --start-offset skips them; play it "
        "from the start, or with replay.launch.py start_offset:=SECONDS"
    )
    return Problem(Level.WARN, "/tf_static", Reason.NO_TRANSFORM, message)
