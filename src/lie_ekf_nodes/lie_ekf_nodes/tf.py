"""tf2_ros's broadcaster, or the same through tf2_msgs where tf2_ros is not installed."""

from __future__ import annotations

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

__all__ = ["TransformBroadcaster"]

try:
    from tf2_ros import TransformBroadcaster
except ImportError:

    class TransformBroadcaster:  # type: ignore[no-redef]
        """Publishes on /tf."""

        def __init__(self, node: Node) -> None:
            self.pub_tf = node.create_publisher(TFMessage, "/tf", 100)

        def sendTransform(self, transform: TransformStamped) -> None:
            """Publish one transform."""
            self.pub_tf.publish(TFMessage(transforms=[transform]))
