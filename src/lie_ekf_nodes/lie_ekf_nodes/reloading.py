"""A node that is wired from the fleet file, and can be wired again from a changed one."""

from __future__ import annotations

import traceback

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Fleet, Robot, load_fleet
from lie_ekf_core.fleet.robots import robot_named
from lie_ekf_nodes.loop import PacedNode
from lie_ekf_nodes.runtime import fleet_path, text_parameter


def reloaded_topic(robot: str) -> str:
    """Where a robot's localizer tells its other nodes that it has taken up a changed file."""
    return f"/{robot}/lie_ekf/reloaded"


class RobotNode(PacedNode):
    """What a subclass makes before `start` stays at a reload; `rewire` sees to the rest."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._path = fleet_path(self)
        self.robot_name = text_parameter(self, "robot", "this robot's name in the fleet file")
        self._fleet = self._read()

    def check(self, fleet: Fleet, robot: Robot) -> None:
        """Raise `InputError` if this node can't run on the file."""

    def wire(self, fleet: Fleet, robot: Robot) -> None:
        """Make the subscriptions, publishers and timers."""
        raise NotImplementedError

    def rewire(self, fleet: Fleet, robot: Robot) -> None:
        """Destroy all that was made since `start`, and `wire` again."""
        self.pacers = ()
        for subscription in set(self.subscriptions) - self._lasting:
            if subscription.topic_name != "/clock":  # It is rclpy's, and may have come later.
                self.destroy_subscription(subscription)
        for publisher in set(self.publishers) - self._lasting:
            self.destroy_publisher(publisher)
        for timer in set(self.timers) - self._lasting:
            self.destroy_timer(timer)
        self.wire(fleet, robot)

    def start(self) -> None:
        """Call it last in `__init__`."""
        self._lasting = {*self.subscriptions, *self.publishers, *self.timers}
        self.wire(self._fleet, self._fleet.robots[self.robot_name])

    def reload(self) -> tuple[bool, str]:
        """Whether the file was taken up, and that in words, which are also logged."""
        try:
            self._fleet = self._read()
        except InputError as error:
            self.get_logger().error(text := f"The old fleet file stays in force: {error}")
            return False, text
        try:
            self.rewire(self._fleet, self._fleet.robots[self.robot_name])
        except Exception:
            text = f"The reload met a bug in lie_ekf; restart the node:\n{traceback.format_exc()}"
            self.get_logger().error(text)
            return False, text
        self.get_logger().info(text := f"{self._path} was taken up.")
        return True, text

    def _read(self) -> Fleet:
        fleet = load_fleet(self._path)
        self.check(fleet, robot_named(fleet, self.robot_name))
        return fleet
