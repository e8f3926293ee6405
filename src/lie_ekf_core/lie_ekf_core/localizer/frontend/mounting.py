"""Where a sensor that must be fixed is on the base, or why that is not known."""

from __future__ import annotations

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Sensor
from lie_ekf_core.frames import Frames
from lie_ekf_core.results import Level, Reason
from lie_ekf_core.sources.log import SourceLog


class Mounting:
    """From the fleet file or TF."""

    def __init__(self, sensor: Sensor, frames: Frames, log: SourceLog) -> None:
        self._given, self._frames, self._log = sensor.T_base_sensor, frames, log
        self._known: tuple[str, int, Array | None] = ("", -1, None)

    def of(self, frame: str, stamp: float) -> Array | None:
        """T_base_sensor; None for a sample that has had its verdict."""
        if self._given is not None:
            return self._given
        frames, log = self._frames, self._log
        if frame == self._known[0] and frames.version == self._known[1]:
            return self._known[2]
        route, self._known = frames.route(frame), ("", -1, None)
        if route is None:
            message = no_route(frames, frame)
        elif route.on_tf and (joint := frames.joint(route)):
            message = (
                f"/tf moves '{joint[:60]}' against '{frames.base}', and only a camera may move; "
                "fix this sensor to the base, or give it a mount in the fleet file"
            )
        else:
            log.resolve(Reason.NO_TRANSFORM)
            self._known = (frame, frames.version, route.T)
            return route.T
        log.verdict(stamp, Reason.NO_TRANSFORM)
        log.report(Level.ERROR, Reason.NO_TRANSFORM, message)
        return None


def no_route(frames: Frames, frame: str) -> str:
    """What to say of a frame that nothing joins to the base."""
    cause = (
        f"/tf_static has no transform from '{frames.base}' to '{frame[:60]}', nor has /tf; "
        "publish it"
    )
    if not frame:
        cause = "its messages have no frame_id; set one in its publisher"
    return f"{cause}, correct the robot's base_frame, or give this sensor a mount in the fleet file"
