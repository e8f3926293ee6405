"""Publishes a simulation to live nodes: for the tests and the benchmark."""

from __future__ import annotations

import math
import struct
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

from rcl_interfaces.srv import GetParameterTypes
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile
from rclpy.subscription import Subscription
from rosgraph_msgs.msg import Clock

from lie_ekf_core.messages import MESSAGE_TYPES, input_topics
from lie_ekf_harness.harness import Harness
from lie_ekf_nodes import qos
from lie_ekf_nodes.graph import message_class
from lie_ekf_tools.bags import typestore
from lie_ekf_tools.simulator import Simulation
from lie_ekf_tools.simulator.ros_messages import DETECTORS, info_topic, ros_messages

Record = tuple[str, Any, float]
"""A topic, a message of rosbags' or its bytes, and the time at which it arrives."""

RELIABLE = QoSProfile(depth=100)
_DETECTOR = "ros2_aruco"
_CLOCK_PERIOD = 0.02
_STAMP = struct.Struct("<iI")


def records_of(
    simulation: Simulation, robots: Collection[str], detector: str = _DETECTOR
) -> Iterator[Record]:
    """What the sensors of these robots publish."""
    for record in ros_messages(simulation, detector):
        if record[0] in ("/tf", "/tf_static") or record[0].split("/")[1] in robots:
            yield record


def types_of(
    simulation: Simulation, robots: Collection[str], detector: str = _DETECTOR
) -> dict[str, str]:
    """The topics of `records_of`, with their types."""
    types = {"/tf_static": "tf2_msgs/msg/TFMessage"}
    for robot in map(simulation.fleet.robots.__getitem__, robots):
        for topic, kind in input_topics(robot).items():
            types[topic] = MESSAGE_TYPES[kind][0]
        for camera in robot.cameras:
            del types[camera.topic]
            types["/tf" if detector == "apriltag_tf" else camera.topic] = DETECTORS[detector]
            if detector == "apriltag_ros":
                types[info_topic(camera.topic)] = "sensor_msgs/msg/CameraInfo"
    if simulation.scenario.pan:
        types["/tf"] = types["/tf_static"]
    return types


def advertise(
    node: Node, types: Mapping[str, str], profile: QoSProfile = RELIABLE
) -> dict[str, Publisher]:
    """A publisher for each topic."""
    return {
        topic: node.create_publisher(
            message_class(name), topic, qos.STATIC if topic == "/tf_static" else profile
        )
        for topic, name in types.items()
    }


def encode(message: Any) -> bytes:
    """A message of rosbags' as CDR."""
    if isinstance(message, bytes):
        return message
    return bytes(typestore().serialize_cdr(message, message.__msgtype__))


def stamp_of(data: bytes) -> float:
    """The stamp of a message that begins with a header."""
    seconds, nanoseconds = _STAMP.unpack_from(data, 4)
    return float(seconds + nanoseconds * 1e-9)


def shifted(data: bytes, shift: int) -> bytes:
    """The same message, stamped so many seconds later."""
    seconds, nanoseconds = _STAMP.unpack_from(data, 4)
    return data[:4] + _STAMP.pack(seconds + shift, nanoseconds) + data[12:]


def take_all(subscription: Subscription) -> Iterator[tuple[bytes, float]]:
    """What waits in a subscription that is never spun, and when each was published."""
    while taken := subscription.handle.take_message(subscription.msg_type, True):
        yield taken[0], taken[1]["source_timestamp"] / 1e9


def in_real_time(records: Iterable[Record], shift: int) -> Iterator[tuple[str, bytes]]:
    """Each message when the system's clock says so, with all times `shift` seconds later."""
    for topic, message, received in records:
        data = encode(message)
        if topic != "/tf_static":
            data = shifted(data, shift)
        if (ahead := received + shift - time.time()) > 0:
            time.sleep(ahead)
        yield topic, data


class Feed:
    """Plays records with /clock, in steps; after each it waits for the localizers of `robots`.

    So a busy machine slows the simulated time down, and loses nothing. `now` is that time.
    """

    def __init__(
        self,
        harness: Harness,
        publishers: dict[str, Publisher],
        records: Iterable[Record],
        robots: Collection[str],
        speed: float = 3.0,
        step: float = 0.1,
    ) -> None:
        self._harness, self.publishers, self.speed, self._step = harness, publishers, speed, step
        self.clock_on = True
        self.edit: Callable[[Record], Iterable[Record]] = lambda record: [record]
        """Gives the records to publish in place of one."""
        self._clock = harness.node.create_publisher(Clock, "/clock", qos.OUTPUT)
        self._barriers: dict[str, Any] = {}
        self.restart(records)
        for robot in robots:
            self.join(robot)

    def restart(self, records: Iterable[Record]) -> None:
        """Go on with other records, whatever their times."""
        self._records = iter(records)
        self._next: Record | None = next(self._records)
        self.now = self._tick = self._next[2]

    def join(self, robot: str) -> None:
        """Wait until this robot's localizer answers, and keep step with it from now on."""
        service = f"/{robot}/localizer/get_parameter_types"
        client = self._harness.node.create_client(GetParameterTypes, service)
        self._harness.wait(client.service_is_ready, f"the localizer of {robot}")
        self._barriers[robot] = client
        self._keep_step()

    def leave(self, robot: str) -> None:
        """Stop waiting for this robot's localizer."""
        self._harness.node.destroy_client(self._barriers.pop(robot))

    def connect(self) -> None:
        """Wait until every topic has a subscriber."""
        for topic, publisher in self.publishers.items():
            self._harness.wait(publisher.get_subscription_count, f"a subscriber to {topic}")

    def play(self, seconds: float) -> None:
        """Play so much simulated time."""
        for _ in range(math.ceil(seconds / self._step - 1e-6)):
            self._advance()

    def until(self, condition: Callable[[], Any], what: str, seconds: float = 30.0) -> Any:
        """Play until `condition` gives something true, and return that."""
        end = self.now + seconds
        while not (result := condition()):
            if self.now > end:
                raise TimeoutError(f"played {seconds} s without {what}.\n{self._harness.logs}")
            self._advance()
        return result

    def _advance(self) -> None:
        due = time.monotonic() + self._step / self.speed
        self.now += self._step
        while self._next is not None and self._next[2] <= self.now:
            self._run_clock(self._next[2])
            for topic, message, _ in self.edit(self._next):
                self.publishers[topic].publish(encode(message))
            self._next = next(self._records, None)
        self._run_clock(self.now)
        self._keep_step()
        self._harness.spin(due - time.monotonic())

    def _run_clock(self, until: float) -> None:
        while self._tick <= until:
            if self.clock_on:
                message = Clock()
                message.clock.sec, message.clock.nanosec = divmod(round(self._tick * 1e9), 10**9)
                self._clock.publish(message)
            self._tick += _CLOCK_PERIOD

    def _keep_step(self) -> None:
        # A node answers a request after the messages that reached it earlier.
        for robot, client in self._barriers.items():
            for patience in (1, 2, 4, 8, 45):  # The first answer can be lost to discovery.
                answer = client.call_async(GetParameterTypes.Request())
                try:
                    self._harness.wait(answer.done, f"an answer from {robot}", patience)
                    break
                except TimeoutError:
                    if patience == 45:
                        raise
