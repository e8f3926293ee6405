"""The `localizer` executable: one robot's `Localizer`, wired to ROS."""

from __future__ import annotations

import random
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.subscription import Subscription
from rclpy.timer import Timer
from std_msgs.msg import Empty
from std_srvs.srv import Trigger

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.fleet.robots import is_fixed
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.messages import deliver
from lie_ekf_core.ros_fields import raw_pose
from lie_ekf_core.settings.fingerprint import plain
from lie_ekf_nodes import qos
from lie_ekf_nodes.earth import Conversions, is_on_earth
from lie_ekf_nodes.graph import advertise, subscribe
from lie_ekf_nodes.health import Health
from lie_ekf_nodes.inputs import Inputs
from lie_ekf_nodes.outputs import Outputs
from lie_ekf_nodes.reloading import RobotNode, reloaded_topic
from lie_ekf_nodes.remembering import Remembering
from lie_ekf_nodes.runtime import parameter, run, steady_timer, text_parameter
from lie_ekf_nodes.shedding import Shedding
from lie_ekf_nodes.team_links import TeamLinks, has_team
from lie_ekf_nodes.tf_input import TfInput
from lie_ekf_nodes.tf_output import TfOutput

__all__ = ["main"]

# How often to look at the ROS graph (s). Each robot of a chain waits twice this at most to start.
GRAPH_PERIOD = 0.25
# Several steps of a start wait for a look each, so for so long (s) it looks this often (s).
_STARTING, _STARTING_PERIOD = 3.0, 0.05
# While the IMU is silent, the other topics are read at least this often (s).
_PATIENCE = 0.05
# A fixed camera has no IMU, so it is told the time this often (s).
_TICK = 0.02


class LocalizerNode(RobotNode):
    """Every message goes to the localizer in its turn, and what is then due is published."""

    def __init__(self) -> None:
        super().__init__("localizer")
        self._method = text_parameter(self, "method", "default or paper; else the fleet file's", "")
        if self._method not in ("", "default", "paper"):
            raise InputError(f"parameter 'method' is default or paper, not '{self._method}'")
        self._may_remember = parameter(self, "remember", "false overrides the fleet file's", True)
        self._simulated = self.get_parameter("use_sim_time").value
        self._shedding = Shedding()
        self._conversions: Conversions | None = None
        self._team: TeamLinks | None = None
        self._common_pose: Subscription | None = None
        self._paced: list[Timer] = []
        prefix = f"/{self.robot_name}/lie_ekf"
        self.create_service(Trigger, f"{prefix}/reset", self._on_reset)
        self.create_service(Trigger, f"{prefix}/reload", self._on_reload)
        self._reloaded = advertise(self, Empty, reloaded_topic(self.robot_name), qos.LATCHED)
        self.start()

    def check(self, fleet: Fleet, robot: Robot) -> None:
        if robot.pose_topic is not None:
            raise InputError(
                f"{robot.name} has a pose_topic in the fleet file, which says that it runs other "
                "software; remove that key to localize it with lie_ekf"
            )

    def wire(self, fleet: Fleet, robot: Robot) -> None:
        self._localizer = localizer = self._new_localizer(fleet, robot)
        self._remembering = Remembering(self, localizer, self._simulated)
        self._tf = TfOutput(self, fleet, robot, localizer.frames)
        self._tf_input = TfInput(self, self._wanted_frames, partial(self._on_message, "tf", "/tf"))
        self._outputs = Outputs(self, localizer, self._tf)
        self._inputs = Inputs(self, fleet, robot, self._on_message)
        self._health = Health(self, fleet, robot)
        self._listen_for_pose(f"/{robot.name}")
        steady_timer(self, GRAPH_PERIOD, self._follow_graph)
        self._starting = (time.monotonic(), steady_timer(self, _STARTING_PERIOD, self._hurry))
        self._configure(localizer.fleet, localizer.robot)

    def rewire(self, fleet: Fleet, robot: Robot) -> None:
        """Topics that stay keep their endpoints: new ones would take a while to be matched."""
        localizer = self._new_localizer(fleet, robot)
        if plain(localizer.fleet) == plain(self._localizer.fleet):
            return
        localizer.continue_from(self._localizer)
        self._localizer = self._remembering.localizer = localizer
        self._tf.configure(fleet, robot, localizer.frames)
        self._outputs.follow(localizer)
        self._inputs.configure(fleet, robot)
        self._health.frame = fleet.world_frame
        self._configure(localizer.fleet, localizer.robot)

    def destroy_node(self) -> None:
        with self._surviving("Saving the pose"):
            self._remembering.close()
        super().destroy_node()

    def _new_localizer(self, fleet: Fleet, robot: Robot) -> Localizer:
        """The node's parameters come before the fleet file."""
        robot = replace(robot, remember=robot.remember and self._may_remember)
        if self._method:
            robot = replace(robot, method="paper" if self._method == "paper" else "default")
        fleet = replace(fleet, robots={**fleet.robots, robot.name: robot})
        return Localizer(fleet, robot.name, session=random.getrandbits(63))

    def _configure(self, fleet: Fleet, robot: Robot) -> None:
        """Make the parts that only some fleet files need."""
        localizer, self.patience = self._localizer, min(1 / robot.output.rate, _PATIENCE)
        if self._team is not None:
            self._team.localizer = localizer
        elif has_team(fleet, robot):
            self._team = TeamLinks(self, localizer, self._on_message)
        # RViz's own topic is for everyone, so it can only mean a robot that is alone.
        alone = len(fleet.robots) == 1
        if self._common_pose is not None:
            self.destroy_subscription(self._common_pose)
        self._common_pose = self._listen_for_pose("") if alone else None
        if self._conversions is None and is_on_earth(localizer):
            prefixes = [f"/{robot.name}"] + [""] * alone
            self._conversions = Conversions(self, prefixes, lambda: self._localizer.datum)
        for timer in self._paced:
            self.destroy_timer(timer)
        self._paced = [steady_timer(self, 1 / robot.output.status_rate, self._report)]
        if is_fixed(robot):
            self._paced.append(steady_timer(self, _TICK, self._tick))
        self.pacers = self._inputs.pacers
        self._tf_input.refresh()

        status = localizer.status()
        self.get_logger().info(
            f"Localizing {robot.name} in '{fleet.world_frame}' "
            f"(method {status.method}, backend {status.backend})."
        )

    def _listen_for_pose(self, prefix: str) -> Subscription:
        topic = f"{prefix}/initialpose"
        return subscribe(self, PoseWithCovarianceStamped, topic, self._on_initial_pose, qos.OUTPUT)

    def _now(self) -> float | None:
        """The ROS clock; None until /clock has started."""
        if self._simulated:
            return self.get_clock().now().nanoseconds * 1e-9 or None
        return time.time()  # The same clock, without rclpy's wrappers.

    def _wanted_frames(self) -> frozenset[str]:
        return self._localizer.wanted_frames | self._tf.wanted_frames

    def _on_message(self, kind: str, topic: str, message: Any) -> None:
        if message is None:
            self._localizer.drop(topic, "it is damaged, or of another version of its type")
            return
        if kind == "camera" and not self._simulated and self._shedding.sheds(topic, self.behind):
            return
        try:
            deliver(self._localizer, kind, topic, message, self._now())
            self._publish_due()
            if kind == "odometry":
                self._tf.on_odometry(message)
                self._remembering.heard_odometry = True
            elif kind == "tf":
                self._tf.on_tf(message)
        except Exception:
            self._log_bug(f"A message on {topic}")

    def _tick(self) -> None:
        with self._surviving("A tick of the clock"):
            self._localizer.advance(self._now() or 0.0)
            self._publish_due()

    @contextmanager
    def _surviving(self, cause: str) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._log_bug(cause)

    def _log_bug(self, cause: str) -> None:
        """A robot is better served by the next estimate than by a node that has died."""
        text = f"{cause} met a bug in lie_ekf:\n{traceback.format_exc()}"
        self.get_logger().error(text, throttle_duration_sec=60.0)

    def _publish_due(self) -> None:
        self._outputs.publish_due()
        if self._team is not None:
            self._team.publish_due()

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        world = self._localizer.fleet.world_frame
        frame = message.header.frame_id.lstrip("/") or world
        try:
            if frame != world:
                raise InputError(f"it is in '{frame}'; make '{world}' the fixed frame")
            T_map_base = from_xyz_quat(raw_pose(message.pose.pose))
            self._localizer.reset(T_map_base, message.pose.covariance.reshape(6, 6))
        except InputError as error:
            self.get_logger().warning(f"The initial pose was ignored: {error}")
        else:
            x, y = T_map_base[:2, 3]
            self.get_logger().info(f"The pose was set to x = {x:.2f} m, y = {y:.2f} m.")

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._localizer.reset()
        response.success, response.message = True, "The pose was dropped; starting again."
        self.get_logger().info(response.message)
        return response

    def _on_reload(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = self.reload()
        if response.success:
            self._reloaded.publish(Empty())
        return response

    def _hurry(self) -> None:
        self._follow_graph()
        if time.monotonic() - self._starting[0] > _STARTING:
            self.destroy_timer(self._starting[1])

    def _follow_graph(self) -> None:
        self._simulated = self.get_parameter("use_sim_time").value
        self._inputs.refresh(self._localizer.wanted_neighbours)
        self.pacers = self._inputs.pacers
        self._inputs.find_camera_info(self._localizer)
        self._tf.refresh(self._tf_input.listening)
        self._tf_input.refresh()
        self._outputs.refresh()
        with self._surviving("Saving the pose"):
            self._remembering.refresh()
        if self._team is not None:
            self._team.refresh()

    def _report(self) -> None:
        now = self._now()
        problems = [*self._inputs.problems(now), *self._tf.problems(), *self._shedding.problems()]
        problems += self._remembering.problems()
        if self._team is not None:
            problems += self._team.problems()
        self._health.report(self._localizer.status(now), problems, now or 0.0)


def main() -> int:
    """Run the localizer."""
    return run(LocalizerNode)
