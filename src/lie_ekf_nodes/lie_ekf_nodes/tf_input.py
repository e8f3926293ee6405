"""The one subscription to /tf, which exists only while someone needs a frame from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from lie_ekf_core.messages.reading import mentions
from lie_ekf_nodes import qos
from lie_ekf_nodes.graph import reader, subscribe


class TfInput:
    """`wanted` gives the frames that matter now, and `receiver` gets the messages about them."""

    def __init__(
        self, node: Node, wanted: Callable[[], frozenset[str]], receiver: Callable[[Any], None]
    ) -> None:
        self._node, self._wanted, self._receiver = node, wanted, receiver
        self._read = reader("tf2_msgs/msg/TFMessage")
        self._subscription: Subscription | None = None

    @property
    def listening(self) -> bool:
        """Whether this node is among the subscribers of /tf."""
        return self._subscription is not None

    def refresh(self) -> None:
        """Subscribe, or stop."""
        if not self._wanted():
            if self._subscription is not None:
                self._node.destroy_subscription(self._subscription)
                self._subscription = None
        elif self._subscription is None:
            self._subscription = subscribe(
                self._node, TFMessage, "/tf", self._on_data, qos.SENSOR, raw=True
            )

    def _on_data(self, data: bytes) -> None:
        # Most of it is about other robots, and not worth decoding.
        if mentions(data, self._wanted()) and (message := self._read(data)) is not None:
            self._receiver(message)
