"""Starts real nodes as processes and listens to them: for the demo, the tests and the benchmark."""

from __future__ import annotations

import fcntl
import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from ament_index_python import get_package_prefix
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile

from lie_ekf_core.ros_fields import raw_pose
from lie_ekf_nodes import qos as profiles
from lie_ekf_tools.evaluation import Trajectory

# Their ports lie below Linux's ephemeral range, and few people choose them.
_DOMAINS = range(70, 101)


class Process:
    """A child process whose output goes to a file."""

    def __init__(self, command: Sequence[str], log_path: Path) -> None:
        self._log_path = log_path
        with log_path.open("w") as log:
            self.popen = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                # A shell's background job ignores SIGINT, and its children would too.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def log(self) -> str:
        """All that it has printed."""
        return self._log_path.read_text(errors="replace")

    @property
    def running(self) -> bool:
        """Whether it has not exited."""
        return self.popen.poll() is None

    def stop(self, how: int = signal.SIGINT, timeout: float = 20.0) -> int:
        """Send a signal, kill it if that doesn't end it, and return its exit status."""
        self.popen.send_signal(how)
        try:
            return self.popen.wait(timeout)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            return self.popen.wait()


class Harness:
    """A node in this process, `node`, which is spun only inside `spin` and `wait`."""

    def __init__(self, folder: Path, resources: ExitStack) -> None:
        self._folder = folder
        self._resources = resources
        self.processes: list[Process] = []
        self._recordings: list[list[Any]] = []
        context = rclpy.Context()
        rclpy.init(args=[], context=context)
        resources.callback(context.try_shutdown)
        self.node = rclpy.create_node("harness", context=context, start_parameter_services=False)
        resources.callback(self.node.destroy_node)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        resources.callback(self._executor.shutdown)

    @property
    def logs(self) -> str:
        """The end of what each process has printed."""
        return "\n".join(process.log[-3000:] for process in self.processes)

    def start(
        self,
        executable: str,
        remaps: Mapping[str, str] | None = None,
        prefix: Sequence[str] = (),
        **parameters: Any,
    ) -> Process:
        """Start an installed executable of lie_ekf_nodes, after the words of `prefix`."""
        path = Path(get_package_prefix("lie_ekf_nodes"), "lib/lie_ekf_nodes", executable)
        command = [*prefix, str(path), "--ros-args"]
        for name, value in parameters.items():
            command += ["-p", f"{name}:={json.dumps(value, default=str, ensure_ascii=False)}"]
        namespace = {"__ns": f"/{parameters['robot']}"} if "robot" in parameters else {}
        for name, target in {**namespace, **(remaps or {})}.items():
            command += ["-r", f"{name}:={target}"]
        return self.spawn(command, "-".join([executable, *namespace.values()]).replace("/", ""))

    def spawn(self, command: Sequence[str], name: str) -> Process:
        """Start any command; it is stopped when the harness closes."""
        process = Process(command, self._folder / f"{len(self.processes)}-{name}.log")
        self.processes.append(process)
        self._resources.callback(process.stop)
        return process

    def record(self, message_type: Any, topic: str, qos: QoSProfile = profiles.SENSOR) -> list[Any]:
        """A list that gains each message of `topic`."""
        messages: list[Any] = []
        self.node.create_subscription(message_type, topic, messages.append, qos)
        self._recordings.append(messages)
        return messages

    def spin(self, seconds: float) -> None:
        """Receive for so long, and then whatever is still waiting to be recorded."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)
        for _ in range(1000):
            before = sum(map(len, self._recordings))
            self._executor.spin_once(timeout_sec=0)
            if sum(map(len, self._recordings)) == before:
                break

    def wait(self, condition: Callable[[], Any], what: str, timeout: float = 60.0) -> Any:
        """Receive until `condition` gives something true, and return that."""
        end = time.monotonic() + timeout
        while not (result := condition()):
            if time.monotonic() > end:
                raise TimeoutError(f"waited {timeout:.0f} s for {what}.\n{self.logs}")
            self._executor.spin_once(timeout_sec=0.05)
        return result


def trajectory_of(messages: Sequence[Any]) -> Trajectory:
    """The poses and covariances of PoseWithCovarianceStamped or Odometry messages."""
    return Trajectory(
        np.array([m.header.stamp.sec + m.header.stamp.nanosec * 1e-9 for m in messages]),
        np.array([raw_pose(m.pose.pose) for m in messages]).reshape(-1, 7),
        np.array([m.pose.covariance for m in messages]).reshape(-1, 6, 6),
    )


@contextmanager
def open_harness(folder: Path) -> Iterator[Harness]:
    """A harness in a DDS domain of its own on this machine, with its logs in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as resources:
        resources.callback(_replace_environment, dict(os.environ))
        for name in list(os.environ):
            if name.startswith(("ROS_STATIC_PEERS", "ROS_DISCOVERY", "ROS_LOCALHOST", "FASTRTPS_")):
                del os.environ[name]
        os.environ["ROS_DOMAIN_ID"] = str(_reserve_domain(resources))
        os.environ["ROS_LOG_DIR"] = str(folder / "ros")
        # What the localizers save must reach neither a real robot nor another run.
        os.environ["ROS_HOME"] = resources.enter_context(tempfile.TemporaryDirectory())
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        yield Harness(folder, resources)


def _replace_environment(variables: Mapping[str, str]) -> None:
    os.environ.clear()
    os.environ.update(variables)


def _reserve_domain(resources: ExitStack) -> int:
    for domain in _DOMAINS:
        path = Path(tempfile.gettempdir(), f"lie_ekf-{os.getuid()}-domain-{domain}.lock")
        lock = resources.enter_context(path.open("a"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            continue
        return domain
    raise RuntimeError("every DDS domain for tests is in use")
