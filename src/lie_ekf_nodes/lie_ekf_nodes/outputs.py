"""The pose, both odometries and the estimate for neighbours, each made only if someone listens."""

from __future__ import annotations

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from lie_ekf_core.localizer import Localizer
from lie_ekf_core.messages import (
    fill_header,
    fill_odometry,
    fill_pose_with_covariance,
    fill_shared,
    fill_smooth_odometry,
    neighbour_topic,
)
from lie_ekf_msgs.msg import Estimate
from lie_ekf_nodes import qos
from lie_ekf_nodes.earth import FixOutput, is_on_earth
from lie_ekf_nodes.tf_output import TfOutput


class Outputs:
    """Each topic has one message, which is filled again and again."""

    def __init__(self, node: Node, localizer: Localizer, tf: TfOutput) -> None:
        robot = localizer.robot
        self._node, self._tf, self._reckoning = node, tf, False
        prefix = f"/{robot.name}/lie_ekf"
        self._pose = PoseWithCovarianceStamped()
        self._odometry = Odometry()
        self._smooth = Odometry()
        self._shared = Estimate()
        self._pose_out = node.create_publisher(type(self._pose), f"{prefix}/pose", qos.OUTPUT)
        self._odometry_out = node.create_publisher(Odometry, f"{prefix}/odometry", qos.OUTPUT)
        self._smooth_out = node.create_publisher(Odometry, f"{prefix}/odom", qos.OUTPUT)
        self._shared_out = node.create_publisher(Estimate, neighbour_topic(robot), qos.SHARED)
        self._fix: FixOutput | None = None
        self.follow(localizer)

    def follow(self, localizer: Localizer) -> None:
        """Publish for this localizer from now on, with the same publishers."""
        robot, self._localizer, self._frame = (
            localizer.robot,
            localizer,
            localizer.fleet.world_frame,
        )
        self._odometry.child_frame_id = self._smooth.child_frame_id = robot.base_frame
        self._reckoning |= robot.output.odom_tf
        if self._fix is not None:
            self._fix.localizer = localizer
        elif is_on_earth(localizer):
            self._fix = FixOutput(self._node, robot, localizer)
        self.refresh()

    def refresh(self) -> None:
        """Note which topics have subscribers."""
        self._pose_wanted = self._pose_out.get_subscription_count() > 0
        self._odometry_wanted = self._odometry_out.get_subscription_count() > 0
        self._smooth_wanted = self._smooth_out.get_subscription_count() > 0
        self._reckoning |= self._smooth_wanted  # For good, or it would miss a part of the way.
        self._shared_wanted = self._shared_out.get_subscription_count() > 0
        self._estimate_wanted = self._pose_wanted or self._odometry_wanted or self._tf.wanted
        if self._fix is not None:
            self._fix.refresh()
            self._estimate_wanted |= self._fix.wanted

    def publish_due(self) -> None:
        """Publish whatever the localizer has ready. map -> odom is worked out from the odometry."""
        if self._reckoning and (smooth := self._localizer.due_odometry()) is not None:
            smooth = self._tf.send_odom(smooth)
            if self._smooth_wanted:
                fill_header(self._smooth.header, smooth.stamp, self._tf.odom_frame)
                fill_smooth_odometry(self._smooth, smooth)
                self._smooth_out.publish(self._smooth)
        if self._estimate_wanted and (estimate := self._localizer.due_estimate()) is not None:
            if self._pose_wanted:
                fill_header(self._pose.header, estimate.stamp, self._frame)
                fill_pose_with_covariance(self._pose.pose, estimate)
                self._pose_out.publish(self._pose)
            if self._odometry_wanted:
                fill_header(self._odometry.header, estimate.stamp, self._frame)
                fill_odometry(self._odometry, estimate)
                self._odometry_out.publish(self._odometry)
            if self._tf.wanted:
                self._tf.send(estimate)
            if self._fix is not None:
                self._fix.send(estimate)
        if self._shared_wanted and (shared := self._localizer.due_shared()) is not None:
            fill_shared(self._shared, shared)
            self._shared_out.publish(self._shared)
