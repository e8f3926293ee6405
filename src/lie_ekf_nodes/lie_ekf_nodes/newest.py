"""The newest message of a topic of large ones, for a node that may fall behind."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from lie_ekf_nodes.graph import subscribe
from lie_ekf_nodes.runtime import steady_timer

__all__ = ["Newest"]

# Those that wait are only counted: half a second of a camera's.
_DEPTH = 15
# Each look at the queue costs a wake-up, and each wait for one adds to a message's age.
_POLLS_A_PERIOD, _LONGEST_POLL, _SHORTEST_PERIOD = 3, 0.025, 0.01
_DISCOVER = 0.2  # s between two looks at the publishers


class Newest:
    """Hands `work` the bytes of the newest message, at most once a `period`, and drops the rest.

    `shed` counts those that were dropped because the node was late, not because of the period.
    """

    def __init__(
        self, node: Node, kind: Any, topic: str, period: float, work: Callable[[bytes], None]
    ) -> None:
        self._node, self._kind, self._topic = node, kind, topic
        self._period, self._work = max(period, _SHORTEST_PERIOD), work
        self.received = self.shed = 0
        self.heard = self._due = time.monotonic()
        self._newest, self._waiting = b"", 0
        self.reliable = False
        self._subscription = self._subscribe()
        steady_timer(node, min(self._period / _POLLS_A_PERIOD, _LONGEST_POLL), self._poll)
        steady_timer(node, _DISCOVER, self._match_publishers)

    def _subscribe(self) -> Subscription:
        policy = ReliabilityPolicy.RELIABLE if self.reliable else ReliabilityPolicy.BEST_EFFORT
        profile = QoSProfile(depth=_DEPTH, reliability=policy)
        return subscribe(self._node, self._kind, self._topic, self._keep, profile, raw=True)

    def _match_publishers(self) -> None:
        """Best effort loses a message with any fragment; reliable can't hear best effort."""
        offers = [
            publisher.qos_profile.reliability == ReliabilityPolicy.RELIABLE
            for publisher in self._node.get_publishers_info_by_topic(self._topic)
        ]
        if offers and all(offers) != self.reliable:
            self.reliable = all(offers)
            self._node.destroy_subscription(self._subscription)
            self._subscription = self._subscribe()

    def _keep(self, data: bytes) -> None:
        self._newest, self.heard = data, time.monotonic()
        self._waiting += 1
        self.received += 1

    def _poll(self) -> None:
        # More may have come since the callbacks ran, as while another camera's image was searched.
        for _ in range(_DEPTH):
            if (taken := self._subscription.handle.take_message(self._kind, True)) is None:
                break
            self._keep(taken[0])
        now, waiting, self._waiting = time.monotonic(), self._waiting, 0
        if waiting and now >= self._due:
            missed, late = divmod(now - self._due, self._period)
            self.shed += int(min(missed, waiting - 1))
            self._hand_over(now - late)
        elif self._newest and now - self.heard >= self._period:
            self._hand_over(now)  # It came early, and no fresher one has followed.
        elif not waiting:
            # The publisher is the slower. The slack keeps its jitter from lowering the rate.
            self._due = max(self._due, now - self._period / 2)

    def _hand_over(self, turn: float) -> None:
        data, self._newest, self._due = self._newest, b"", turn + self._period
        self._work(data)
