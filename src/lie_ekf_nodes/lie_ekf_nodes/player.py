"""The `play` executable: publishes a bag with /clock, where `ros2 bag play` is missing."""

from __future__ import annotations

import math
import os
import re
import time
from collections.abc import Collection, Iterator

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import load_fleet
from lie_ekf_nodes import qos
from lie_ekf_nodes.graph import message_class
from lie_ekf_nodes.recorded_tf import RecordedTf
from lie_ekf_nodes.runtime import parameter, path_parameter, run, text_parameter
from lie_ekf_tools.bags import Bag, open_bag

__all__ = ["main"]

CLOCK_PERIOD = 0.02
DISCOVERY_TIME = 1.0
MAX_LAG = 0.05
_POLL_PERIOD = 0.05
_LAST_DELIVERY = Duration(seconds=0.2)


class Player(Node):
    """Sends each message as it was recorded, without decoding it."""

    def __init__(self) -> None:
        super().__init__("play")
        self._path = path_parameter(self, "bag", "the path of the bag")
        self._rate = parameter(self, "rate", "seconds of the bag for each real second", 1.0)
        self._loop = parameter(self, "loop", "start again at the end", False)
        self._wait_for = parameter(self, "wait_for", "topics that need a subscriber first", [""])
        self._offset = parameter(self, "start_offset", "seconds of the bag to skip", 0.0)
        fleet = text_parameter(self, "fleet", "a fleet file, whose localizers' TF is left out", "")
        self._tf = RecordedTf(load_fleet(os.path.expanduser(fleet))) if fleet else None
        exclude = text_parameter(self, "exclude", "a pattern of topics to leave out", "^$")
        try:
            self._exclude = re.compile(exclude or "^$")
        except re.error as error:
            raise InputError(f"parameter 'exclude' is not a regular expression: {error}") from error
        if not 0 < self._rate < math.inf:
            raise InputError(f"parameter 'rate' must be above 0, not {self._rate}")
        self._clock_publisher = self.create_publisher(Clock, "/clock", qos.OUTPUT)
        self._clock_message = Clock()

    def play(self) -> None:
        """Publish the bag once, or until interrupted."""
        with open_bag(self._path) as bag:
            if self._offset and not 0 < self._offset < bag.end - bag.start:
                raise InputError(
                    f"parameter 'start_offset' must be from 0 to the bag's "
                    f"{bag.end - bag.start:.1f} s, not {self._offset}"
                )
            publishers = self._advertise(bag)
            self._await_subscribers(bag, publishers)
            self.get_logger().info(
                f"Playing {bag.end - bag.start - self._offset:.1f} s of {self._path}"
            )
            self._play_once(bag, publishers)
            for warning in bag.warnings:
                self.get_logger().warning(warning)
            while self._loop:
                self._play_once(bag, publishers)
        for publisher in publishers.values():
            publisher.wait_for_all_acked(_LAST_DELIVERY)

    def _advertise(self, bag: Bag) -> dict[str, Publisher]:
        publishers = {}
        for topic, type_name in bag.topics.items():
            if topic == "/clock" or not bag.counts[topic] or self._exclude.search(topic):
                continue
            if (message_type := message_class(type_name)) is None:
                self.get_logger().warning(f"Leaving out {topic}: {type_name} is not installed.")
                continue
            profile = qos.STATIC if topic.endswith("/tf_static") else QoSProfile(depth=100)
            publishers[topic] = self.create_publisher(message_type, topic, profile)
        if not publishers:
            raise InputError(f"{self._path} has nothing to play. Its topics:\n{bag.describe()}")
        return publishers

    def _await_subscribers(self, bag: Bag, publishers: dict[str, Publisher]) -> None:
        for topic in filter(None, self._wait_for):
            if topic not in publishers:
                raise InputError(f"can't wait for {topic}; the bag's topics:\n{bag.describe()}")
            while not publishers[topic].get_subscription_count():
                self.get_logger().info(
                    f"Waiting for a subscriber to {topic}", skip_first=True, throttle_duration_sec=5
                )
                time.sleep(_POLL_PERIOD)
        # A subscriber that this end knows of may not know this end yet.
        time.sleep(DISCOVERY_TIME)

    def _play_once(self, bag: Bag, publishers: dict[str, Publisher]) -> None:
        self._began = time.monotonic()
        tick = start = bag.start + self._offset
        for topic, data, recorded in self._messages(bag, publishers, start):
            # The clock runs on through gaps between messages.
            while tick <= recorded:
                self._sleep_until(tick - start)
                self._publish_clock(tick)
                tick += CLOCK_PERIOD * max(1.0, self._rate)
            self._sleep_until(recorded - start)
            publishers[topic].publish(data)

    def _messages(
        self, bag: Bag, topics: Collection[str], start: float
    ) -> Iterator[tuple[str, bytes, float]]:
        """Those from `start` on, after the static transforms from before it."""
        sent: set[tuple[str, bytes]] = set()
        for topic, raw, recorded in bag.raw_messages(topics):
            data: bytes | None = bytes(raw)
            if self._offset and recorded < start:
                # The LIMO's driver repeats its own with every IMU sample, stamped anew.
                if not topic.endswith("/tf_static") or (key := (topic, bytes(raw[16:]))) in sent:
                    continue
                sent.add(key)
                recorded = start
            if self._tf is not None and bag.topics[topic] == "tf2_msgs/msg/TFMessage":
                data = self._tf.filter(topic, bytes(raw))
            if data is not None:
                yield topic, data, recorded

    def _sleep_until(self, offset: float) -> None:
        ahead = self._began + offset / self._rate - time.monotonic()
        if ahead > 0:
            time.sleep(ahead)
        elif ahead < -MAX_LAG:
            # Catching up after a stall would be a burst that overflows the subscribers' queues.
            self._began -= ahead + MAX_LAG

    def _publish_clock(self, seconds: float) -> None:
        stamp = self._clock_message.clock
        stamp.sec, stamp.nanosec = divmod(round(seconds * 1e9), 10**9)
        self._clock_publisher.publish(self._clock_message)


def main() -> int:
    """Run the player."""
    return run(Player, Player.play)
