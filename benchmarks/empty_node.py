"""The yardstick of node.py: limo2's topics and QoS on rclpy's SingleThreadedExecutor, and no more.

Its parameter `kind` is one of
  empty   an ordinary node that sends its messages at the localizer's rates, with only a stamp;
  mute    the same, but it sends nothing.
With a `team_size` over 1, it also gets its teammates' records, and sends empty ones.
"""

import sys
from typing import Any

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from ros2_aruco_interfaces.msg import ArucoMarkers
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from lie_ekf_msgs.msg import Estimate, TeamRecords
from lie_ekf_nodes import qos
from lie_ekf_nodes.runtime import parameter, run


class EmptyNode(Node):
    def __init__(self) -> None:
        super().__init__("localizer", namespace="limo2")
        kind = parameter(self, "kind", "empty or mute", "empty")
        subscribe = self.create_subscription
        subscribe(Imu, "imu", _ignore if kind == "mute" else self._on_imu, qos.SENSOR)
        subscribe(Odometry, "odom", _ignore, qos.SENSOR)
        subscribe(ArucoMarkers, "front/aruco_markers", _ignore, qos.SENSOR)
        subscribe(Estimate, "/limo1/lie_ekf/estimate", _ignore, qos.SHARED)
        subscribe(TFMessage, "/tf_static", _ignore, qos.STATIC)
        self._pose, self._estimate, self._count = PoseWithCovarianceStamped(), Estimate(), 0
        self._pose_out = self.create_publisher(type(self._pose), "lie_ekf/pose", qos.OUTPUT)
        self._estimate_out = self.create_publisher(Estimate, "lie_ekf/estimate", qos.SHARED)
        self._records, self._records_out = TeamRecords(), None
        if (size := parameter(self, "team_size", "of the team whose topics it has", 1)) > 1:
            for number in (1, *range(3, size + 1)):
                subscribe(TeamRecords, f"/limo{number}/lie_ekf/records", _ignore, qos.SHARED)
            self._records_out = self.create_publisher(TeamRecords, "lie_ekf/records", qos.SHARED)

    def _on_imu(self, message: Any) -> None:
        self._count += 1
        if self._count % 2 == 0:
            self._pose.header.stamp = message.header.stamp
            self._pose_out.publish(self._pose)
        if self._count % 5 == 0:
            self._estimate_out.publish(self._estimate)
        if self._count % 10 == 0 and self._records_out is not None:
            self._records_out.publish(self._records)


def _ignore(_: object) -> None:
    pass


if __name__ == "__main__":
    sys.exit(run(EmptyNode, rclpy.spin))
