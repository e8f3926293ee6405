"""The robot's pose and calibrations, saved now and then and taken up at the next start."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rclpy.node import Node

from lie_ekf_core.errors import InputError
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.localizer.memory import Circumstances, Memory, decode, encode
from lie_ekf_core.localizer.saving import Schedule
from lie_ekf_core.results import Level, Mode, Problem, Reason
from lie_ekf_nodes import saved_file

# How often (s) to ask whether anything is worth saving; until a pose has been saved, at each call.
_EVERY = 1.0
# At exit, a disk gets this long (s) for each write: launch loses patience after five seconds.
_EXIT_PATIENCE = 2.0
# The system's clock has been set if it gains or loses so much (s) on the steady one at once.
_STEP = 1.0


def _boot_id() -> str:
    """In a container it is the host's."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def _clock_offset() -> float:
    return time.time() - time.monotonic()


class Remembering:
    """Its `localizer` is replaced at a reload. Nothing is read or written unless it `remember`s."""

    def __init__(self, node: Node, localizer: Localizer, simulated: bool) -> None:
        self.localizer, self._node, self._simulated = localizer, node, simulated
        self._writer = saved_file.Writer(saved_file.saved_path(localizer.robot.name, simulated))
        self._boot, self._schedule, self._asked_at = _boot_id(), Schedule(), 0.0
        self._latest: Memory | None = None
        self.heard_odometry, self._drivers = False, frozenset[str]()
        self._offset, self._step = _clock_offset(), 0.0
        if localizer.robot.remember:
            self._recall(self._writer.path)

    def refresh(self) -> None:
        """Log what the localizer has kept or dropped, and save if that is due."""
        for note in self.localizer.take_notes():
            self._node.get_logger().info(note)
        before, self._offset = self._offset, _clock_offset()
        if not self._simulated and abs(self._offset - before) > _STEP:
            self._step += self._offset - before
            return  # Messages with the old time may still be waiting.
        if self._step:
            self._bridge_step()
        now, saved = time.monotonic(), self._schedule.saved
        due = saved is None or saved.pose is None or now - self._asked_at >= _EVERY
        if not (due and self.localizer.robot.remember and self._writer.is_idle()):
            return
        self._asked_at = now
        if self._writer.error is not None:
            self._schedule.saved = None
        memory = self._latest = self.localizer.remember(self._circumstances_of_pose())
        if memory is not None and self._schedule.take(memory, now):
            self._writer.write(encode(memory))

    def close(self) -> None:
        """Save once more. A simulator may have gone a moment earlier, which is no news."""
        saved, now = self._schedule.saved, self._circumstances_of_pose()
        if saved is not None:
            now = now._replace(clock=now.clock or saved.circumstances.clock)
        memory = self.localizer.remember(now) if self.localizer.robot.remember else None
        if memory is not None and self._writer.is_idle(_EXIT_PATIENCE):
            self._writer.write(encode(memory))
            self._writer.is_idle(_EXIT_PATIENCE)

    def problems(self) -> Iterator[Problem]:
        """Why nothing can be saved."""
        if (error := self._writer.error) is not None and self.localizer.robot.remember:
            message = (
                f"{self._writer.path}: the pose can't be saved ({error.strerror}); set ROS_HOME to "
                "a folder that can be written, or `remember: false` in the fleet file"
            )
            yield Problem(Level.WARN, str(self._writer.path), Reason.NOT_SAVED, message)

    def _bridge_step(self) -> None:
        """NTP sets a clock soon after a boot. If that has cost the pose, go on as at a restart."""
        memory, status, step, self._step = self._latest, self.localizer.status(), self._step, 0.0
        self._node.get_logger().info(f"The computer's clock was set by {step:+.1f} s.")
        if memory is None:
            return
        carried = memory.pose is not None and memory.pose.T_odom_base is not None
        dropped = step < 0 and Reason.RESET_TIME_JUMP in status.resets
        if dropped or (carried and status.mode is Mode.LOST):
            memory = replace(memory, stamp=memory.stamp + step)
            with suppress(InputError):  # A reload has just changed the world.
                self.localizer.recall(memory, self._circumstances)

    def _recall(self, path: Path) -> None:
        try:
            self.localizer.recall(decode(saved_file.read(path)), self._circumstances)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self._node.get_logger().warning(f"{path} is ignored: {error.strerror}.")
        except InputError as error:
            self._node.get_logger().warning(f"{path} is ignored: {error}.")

    def _circumstances(self) -> Circumstances:
        drivers = self._publishers(self.localizer.robot.odometry.topic)
        clock = self._publishers("/clock") if self._simulated else None
        return Circumstances(self._boot, drivers, clock)

    def _circumstances_of_pose(self) -> Circumstances:
        """A driver that has appeared but not spoken is not the one whose odometry is saved."""
        now = self._circumstances()
        if self.heard_odometry and now.drivers:
            self.heard_odometry, self._drivers = False, now.drivers
        return now._replace(drivers=self._drivers)

    def _publishers(self, topic: str) -> frozenset[str]:
        """A process that starts again has other ids."""
        found = self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(topic))
        return frozenset(bytes(each.endpoint_gid).hex() for each in found)
