"""Message classes by name, and endpoints that can come and go while a node spins."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription

from lie_ekf_core.messages import wire

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble.
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

__all__ = ["advertise", "decode", "message_class", "reader", "subscribe", "subscribers"]

# In DDS, so many bytes of an endpoint's id are its process's.
_GUID_PREFIX = 12


def message_class(type_name: str) -> Any:
    """The class of a type such as "sensor_msgs/msg/Imu"; None if its package is not installed."""
    module, _, name = type_name.rpartition("/")
    try:
        return getattr(import_module(module.replace("/", ".")), name, None)
    except (ImportError, ValueError):
        return None


def decode(data: bytes, message_type: Any) -> Any:
    """The message that a raw subscription received; None if it is damaged."""
    try:
        return deserialize_message(data, message_type)
    except (RuntimeError, MemoryError):
        return None


def reader(type_name: str) -> Callable[[bytes], Any]:
    """The same for one type, by the quick readers where they can."""
    return wire.reader(type_name, partial(decode, message_type=message_class(type_name)))


def subscribe(
    node: Node,
    message_type: Any,
    topic: str,
    callback: Callable[[Any], None],
    qos: QoSProfile,
    raw: bool = False,
) -> Subscription:
    """Subscribe with no QoS event handlers: the loop serves none."""
    no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
    return node.create_subscription(
        message_type, topic, callback, qos, event_callbacks=no_events, raw=raw
    )


def advertise(node: Node, message_type: Any, topic: str, qos: QoSProfile) -> Publisher:
    """A publisher with no QoS event handlers, for the same reason."""
    no_events = PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(message_type, topic, qos, event_callbacks=no_events)


def subscribers(node: Node, topic: str) -> set[Hashable]:
    """An id for each node that subscribes to a topic: its name, unless another has that too.

    Then it is the process, in DDS. Zenoh's ids are hashes, so there each endpoint gets its own.
    """
    names = Counter(node.get_node_names_and_namespaces())
    return {
        name
        if names[name := (each.node_name, each.node_namespace)] == 1
        else bytes(each.endpoint_gid[:_GUID_PREFIX])
        for each in node.get_subscriptions_info_by_topic(node.resolve_topic_name(topic))
    }
