"""Subscriptions that follow the ROS graph: to sensors of any accepted type, and to neighbours."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.node import Node
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.messages import MESSAGE_TYPES, input_topics, neighbour_topic
from lie_ekf_core.messages.reading import FOREIGN_TYPES
from lie_ekf_core.results import Level, Problem, Reason
from lie_ekf_nodes import played_bags, qos
from lie_ekf_nodes.graph import decode, message_class, reader, subscribe
from lie_ekf_nodes.view import FRAME

Receiver = Callable[[str, str, Any], None]
"""Takes the kind, the topic and the message, which is None if its bytes make no sense."""

CLOCK_PATIENCE = 8.0  # s; a player or a simulator takes a while to start.
_SEARCH_EVERY = 1.0  # s; listing a fleet's topics takes milliseconds.
# The visualizer moves RViz's camera on /tf_static, which tells nothing of the robot's publishers.
_OF_RVIZ = FRAME.encode()


class Input:
    """One topic. While it is quiet, its publishers tell which type to read, or why none will do."""

    def __init__(
        self, node: Node, topic: str, kind: str, types: tuple[str, ...], receiver: Receiver
    ) -> None:
        self._node, self._topic, self._kind, self._types = node, topic, kind, types
        self._receiver = receiver
        self.subscription: Subscription | None = None
        self._type: str | None = None
        self._latched: Subscription | None = None
        self._seeks_latched = kind == "pose"
        self._heard = False
        self.problem: Problem | None = None
        if len(types) == 1:
            self._subscribe(types[0])

    def refresh(self) -> None:
        """Subscribe with the type that is published, if that has changed."""
        if self._seeks_latched or self._latched is not None:
            self._follow_latched()
        if self._heard:
            self._heard, self.problem = False, None
            return
        offered = {i.topic_type for i in self._node.get_publishers_info_by_topic(self._topic)}
        known = [name for name in self._types if name in offered]
        usable = [name for name in known if message_class(name) is not None]
        self.problem = None
        if usable:
            # A publisher that was killed stays in the graph for a while, so try each in turn.
            others = [name for name in usable if name != self._type]
            if self.subscription is None:
                self._subscribe((others or usable)[0])
            elif others:
                self.close()  # DDS allows another type only once the loop has let go of this.
        elif known:
            package = known[0].partition("/")[0]
            self._complain(
                f"it carries {known[0]}, whose package is not installed; install {package} and "
                "source its workspace before starting the localizer"
            )
        elif offered:
            self._complain(
                f"it carries {' and '.join(sorted(offered))}, but must carry "
                f"{' or '.join(self._types)}; check the topic's name in the fleet file"
            )

    def close(self) -> None:
        """Stop listening."""
        for subscription in filter(None, (self.subscription, self._latched)):
            self._node.destroy_subscription(subscription)
        self.subscription = self._latched = None

    def _follow_latched(self) -> None:
        """Ask for a pose that was sent before we came, until any has arrived.

        Only of a publisher that keeps it: any other would complain of an incompatible QoS.
        """
        if self._latched is not None and not self._seeks_latched:
            self._node.destroy_subscription(self._latched)
            self._latched = None
        if self._latched is not None or self.subscription is None or not self._seeks_latched:
            return
        for offer in self._node.get_publishers_info_by_topic(self._topic):
            if offer.topic_type == self._type and qos.is_latched(offer.qos_profile):
                kind, topic = self.subscription.msg_type, self._topic
                self._latched = subscribe(
                    self._node, kind, topic, self._on_latched, qos.LATCHED, True
                )
                return

    def _on_latched(self, data: bytes) -> None:
        if self._seeks_latched:
            self._on_data(data)

    def _subscribe(self, type_name: str) -> None:
        self._type, self._read = type_name, reader(type_name)
        profile = qos.SHARED if self._kind in ("neighbour", "teammate") else qos.SENSOR
        self.subscription = subscribe(
            self._node, message_class(type_name), self._topic, self._on_data, profile, raw=True
        )

    def _on_data(self, data: bytes) -> None:
        self._heard, self._seeks_latched = True, False
        self._receiver(self._kind, self._topic, self._read(data))

    def _complain(self, message: str) -> None:
        text = f"{self._topic}: {message}"
        self.problem = Problem(Level.ERROR, self._topic, Reason.MALFORMED, text)


class StaticTransforms:
    """/tf_static, less the repeats: the LIMO's driver sends it again with every IMU sample."""

    def __init__(self, node: Node, receiver: Receiver) -> None:
        self._node, self._receiver = node, receiver
        self._last = b""
        self._latched = False
        self._offered_at = math.inf
        subscribe(node, TFMessage, "/tf_static", self._on_latched, qos.STATIC, raw=True)
        # A bag that was recorded without its QoS is played back unlatched.
        self._unlatched: Subscription | None = subscribe(
            node, TFMessage, "/tf_static", self._on_data, qos.SENSOR, raw=True
        )

    def refresh(self) -> None:
        """Stop hearing everything twice, once the latched subscription has proved itself."""
        if self._latched and self._unlatched is not None:
            self._node.destroy_subscription(self._unlatched)
            self._unlatched = None

    def problems(self) -> Iterator[Problem]:
        """Whether a bag's player has long offered them, and sent none."""
        if self._last or not played_bags.players(self._node, "/tf_static"):
            self._offered_at = math.inf
            return
        self._offered_at = min(self._offered_at, time.monotonic())
        if time.monotonic() - self._offered_at > CLOCK_PATIENCE:
            yield played_bags.skipped_static_transforms()

    def _on_latched(self, data: bytes) -> None:
        self._latched |= _OF_RVIZ not in data
        self._on_data(data)

    def _on_data(self, data: bytes) -> None:
        unstamped = data[:8] + data[16:]  # In CDR, the first transform's stamp lies between.
        if unstamped != self._last and _OF_RVIZ not in data:
            self._last = unstamped
            if (message := decode(data, TFMessage)) is not None:
                self._receiver("tf_static", "/tf_static", message)


class Inputs:
    """All that one robot listens to."""

    def __init__(self, node: Node, fleet: Fleet, robot: Robot, receiver: Receiver) -> None:
        self._node, self._fleet, self._name, self._receiver = node, fleet, robot.name, receiver
        self._started = time.monotonic()
        self._own_topic = node.resolve_topic_name(neighbour_topic(robot))
        self._replayed = 0
        self._static = StaticTransforms(node, receiver)
        self._sensors: list[Input] = []
        self._named: dict[str, str] = {}
        self._neighbours: dict[str, Input] = {}
        self._infos: dict[str, Input] = {}
        self.configure(fleet, robot)

    def configure(self, fleet: Fleet, robot: Robot) -> None:
        """Take up a fleet file. A topic that stays keeps its subscription, and loses no message."""
        old = dict(zip(self._named.items(), self._sensors, strict=True))
        self._fleet, self._named, self._searched = fleet, input_topics(robot), -math.inf
        for key in old.keys() - self._named.items():
            old[key].close()
        for found in (self._neighbours, self._infos):  # These will be looked for again.
            while found:
                found.popitem()[1].close()
        sensors = {
            topic: old.get((topic, kind))
            or Input(self._node, topic, kind, MESSAGE_TYPES[kind], self._receiver)
            for topic, kind in self._named.items()
        }
        self._sensors = list(sensors.values())
        self._pacer = sensors.get((robot.imu if robot.imu.enabled else robot.odometry).topic)

    @property
    def pacers(self) -> list[Subscription]:
        """The IMU's subscription, or else the wheels': no other message makes a pose due."""
        subscription = self._pacer and self._pacer.subscription
        return [subscription] if subscription else []

    def refresh(self, wanted_neighbours: frozenset[str]) -> None:
        """Follow the publishers, and listen to the wanted neighbours only."""
        # If another process has this robot's name, the localizer must hear it to say so.
        twins = self._node.count_publishers(self._own_topic) - 1
        self._replayed = played_bags.players(self._node, self._own_topic) if twins > 0 else 0
        if twins > self._replayed:
            wanted_neighbours |= {self._name}
        for name in self._neighbours.keys() - wanted_neighbours:
            self._neighbours.pop(name).close()
        self._static.refresh()
        for source in (*self._sensors, *self._neighbours.values()):
            source.refresh()
        for name in wanted_neighbours - self._neighbours.keys():
            robot = self._fleet.robots[name]
            types = FOREIGN_TYPES if robot.pose_topic else ("lie_ekf_msgs/msg/Estimate",)
            self._neighbours[name] = Input(
                self._node, neighbour_topic(robot), "neighbour", types, self._receiver
            )

    def find_camera_info(self, localizer: Localizer) -> None:
        """Listen to each CameraInfo that may belong to a camera with no info_topic."""
        if not localizer.seeks_camera_info or time.monotonic() - self._searched < _SEARCH_EVERY:
            return
        self._searched, types = time.monotonic(), MESSAGE_TYPES["camera_info"]
        topics = (t for t, names in self._node.get_topic_names_and_types() if types[0] in names)
        wanted = {t for t in topics if t not in self._named and localizer.wants_camera_info(t)}
        for topic in self._infos.keys() - wanted:
            self._infos.pop(topic).close()
        for topic in wanted - self._infos.keys():
            self._infos[topic] = Input(self._node, topic, "camera_info", types, self._receiver)

    def problems(self, now: float | None) -> Iterator[Problem]:
        """Why topics can't be read, given the ROS clock."""
        if now is None and time.monotonic() - self._started > CLOCK_PATIENCE:
            message = (
                "/clock: use_sim_time is set, but nothing has been received; start the simulator, "
                "play the bag with --clock, or unset use_sim_time"
            )
            yield Problem(Level.WARN, "/clock", Reason.SILENT, message)
        if self._replayed:
            yield played_bags.recorded_outputs(self._own_topic)
        yield from self._static.problems()
        for source in (*self._sensors, *self._neighbours.values()):
            if source.problem is not None:
                yield source.problem
