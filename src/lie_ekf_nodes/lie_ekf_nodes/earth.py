"""A robot on the earth: its estimate as a NavSatFix, and waypoints converted for Nav2."""

from __future__ import annotations

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

from geometry_msgs.msg import Point
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from lie_ekf_core.fleet import Datum, Robot
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.messages import fill_fix
from lie_ekf_core.results import Estimate
from lie_ekf_nodes import qos


def is_on_earth(localizer: Localizer) -> bool:
    """Whether it has a datum, or will take one from its first fix."""
    return localizer.datum is not None or any(s.enabled for s in localizer.robot.gnss_sources)


class FixOutput:
    """The base's place, made only if someone listens."""

    def __init__(self, node: Node, robot: Robot, localizer: Localizer) -> None:
        self.localizer, self._message = localizer, NavSatFix()
        self._out = node.create_publisher(NavSatFix, f"/{robot.name}/lie_ekf/fix", qos.OUTPUT)
        self.refresh()

    def refresh(self) -> None:
        """Note whether it has subscribers."""
        self.wanted = self._out.get_subscription_count() > 0

    def send(self, estimate: Estimate) -> None:
        """Nothing is sent before there is a datum."""
        if self.wanted and (datum := self.localizer.datum) is not None:
            fill_fix(self._message, estimate, datum, self.localizer.robot.base_frame)
            self._out.publish(self._message)


class Conversions:
    """`navsat_transform_node`'s services. Their types are robot_localization's, as Nav2's are.

    They have no way to fail, so without a datum they answer NaN.
    """

    def __init__(self, node: Node, prefixes: list[str], datum: Callable[[], Datum | None]) -> None:
        self._logger, self._datum = node.get_logger(), datum
        try:
            types = import_module("robot_localization.srv")
        except ImportError:
            self._logger.info("robot_localization is not installed, so there is no fromLL service.")
            return
        served = {"FromLL": self._from_ll, "FromLLArray": self._from_ll_array, "ToLL": self._to_ll}
        for name, callback in served.items():
            for prefix in prefixes if hasattr(types, name) else ():  # Humble's has no arrays.
                service = f"{prefix}/{name[0].lower()}{name[1:]}"
                node.create_service(getattr(types, name), service, callback)

    def _from_ll(self, request: Any, response: Any) -> Any:
        response.map_point = self._in_map(request.ll_point)
        return response

    def _from_ll_array(self, request: Any, response: Any) -> Any:
        response.map_points = [self._in_map(point) for point in request.ll_points]
        return response

    def _to_ll(self, request: Any, response: Any) -> Any:
        xyz, out = (
            (request.map_point.x, request.map_point.y, request.map_point.z),
            response.ll_point,
        )
        datum = self._checked_datum(sum(xyz))
        out.latitude, out.longitude, out.altitude = datum.to_earth(xyz) if datum else [math.nan] * 3
        return response

    def _in_map(self, point: Any) -> Point:
        """A waypoint's altitude is mostly left at 0, which then stands for the datum's."""
        altitude = point.altitude if point.altitude and math.isfinite(point.altitude) else math.nan
        x = y = z = math.nan
        if datum := self._checked_datum(point.latitude + point.longitude):
            x, y, z = datum.to_map(point.latitude, point.longitude, altitude).tolist()
        return Point(x=x, y=y, z=z)

    def _checked_datum(self, total: float) -> Datum | None:
        if (datum := self._datum()) is not None and math.isfinite(total):
            return datum
        cause = "it is not finite" if datum else "there is no datum yet; give one in the fleet file"
        self._logger.warning(f"A point was not converted: {cause}.")
        return None
