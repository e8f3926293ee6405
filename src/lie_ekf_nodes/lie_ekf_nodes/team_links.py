"""The topics on which teammates exchange their records."""

from __future__ import annotations

from rclpy.node import Node
from rclpy.publisher import Publisher

from lie_ekf_core.fleet import Fleet, Robot
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.messages import MESSAGE_TYPES, fill_records, records_topic
from lie_ekf_core.results import Problem
from lie_ekf_msgs.msg import TeamRecords
from lie_ekf_nodes import qos
from lie_ekf_nodes.graph import advertise, subscribers
from lie_ekf_nodes.inputs import Input, Receiver


def has_team(fleet: Fleet, robot: Robot) -> bool:
    """Whether the fleet file lets this robot have teammates."""
    localizers = sum(each.pose_topic is None for each in fleet.robots.values())
    return fleet.team_size > 1 and localizers > 1 and robot.method != "paper"


def seen_by_topic(robot: str) -> str:
    """Where a robot hears from those that see it, which it could not otherwise know of."""
    return f"/{robot}/lie_ekf/seen_by"


class TeamLinks:
    """Records are made only if someone listens, and cross a link only once."""

    def __init__(self, node: Node, localizer: Localizer, receiver: Receiver) -> None:
        self._node, self.localizer, self._receiver = node, localizer, receiver
        self._topic, self._message = records_topic(localizer.robot.name), TeamRecords()
        self._records_out = advertise(node, TeamRecords, self._topic, qos.SHARED)
        self._records_wanted = False
        self._seen: dict[str, Publisher] = {}
        self._unaware: list[Publisher] = []
        self._seen_by = self._listen(seen_by_topic(localizer.robot.name))
        self._teammates: dict[str, Input] = {}

    def refresh(self) -> None:
        """Listen to the wanted teammates only, and note who listens to this robot."""
        wanted = self.localizer.wanted_teammates
        for name in self._teammates.keys() - wanted:
            self._teammates.pop(name).close()
        for source in self._sources():
            source.refresh()
        for name in wanted - self._teammates.keys():
            self._teammates[name] = self._listen(records_topic(name))
        self._records_wanted = self._records_out.get_subscription_count() > 0
        self._follow_seen()

    def publish_due(self) -> None:
        """Publish the localizer's records, if it has new ones."""
        if not (self._records_wanted or self._unaware):
            return
        if (records := self.localizer.due_records()) is None:
            return
        publishers = [self._records_out] if self._records_wanted else []
        if len(records.state):
            publishers += self._unaware
        if publishers:
            fill_records(self._message, records)
        for publisher in publishers:
            publisher.publish(self._message)

    def problems(self) -> list[Problem]:
        """Why topics can't be read."""
        return [source.problem for source in self._sources() if source.problem is not None]

    def _follow_seen(self) -> None:
        """Find the robots in view that don't read this one's records."""
        robots = self.localizer.fleet.robots
        seen = {name for name in self.localizer.wanted_neighbours if not robots[name].pose_topic}
        self._unaware = []
        for name in self._seen.keys() - seen:
            self._node.destroy_publisher(self._seen.pop(name))
        for name in seen - self._seen.keys():
            self._seen[name] = advertise(self._node, TeamRecords, seen_by_topic(name), qos.SHARED)
        if seen:
            readers = subscribers(self._node, self._topic)
            self._unaware = [
                publisher
                for name, publisher in self._seen.items()
                if subscribers(self._node, seen_by_topic(name)) - readers
            ]

    def _listen(self, topic: str) -> Input:
        return Input(self._node, topic, "teammate", MESSAGE_TYPES["teammate"], self._receiver)

    def _sources(self) -> tuple[Input, ...]:
        return self._seen_by, *self._teammates.values()
