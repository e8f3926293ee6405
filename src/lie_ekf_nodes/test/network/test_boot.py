"""How a robot finds the others at its start, even if its network comes late."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lie_ekf_nodes.rejoin import POLL_PERIOD

pytestmark = pytest.mark.slow

REJOIN = [sys.executable, "-m", "lie_ekf_nodes.rejoin"]
PROFILE = Path(__file__).resolve().parents[2] / "config" / "fastdds.xml"
WITH_PROFILE = f"FASTRTPS_DEFAULT_PROFILES_FILE={PROFILE}"

NODE = """
import sys, time, rclpy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import String
rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
node = rclpy.create_node(sys.argv[1])
publisher = node.create_publisher(String, "/names", 1)
node.create_subscription(String, "/names", lambda m: print("heard", m.data, flush=True), 10)
node.create_timer(0.2, lambda: publisher.publish(String(data=sys.argv[1])))
try:
    while True:
        rclpy.spin_once(node, timeout_sec=0.2)
except KeyboardInterrupt:
    pass
"""

WHEELS = """
import time, rclpy
from geometry_msgs.msg import TwistStamped
rclpy.init()
publisher = rclpy.create_node("wheels").create_publisher(TwistStamped, "/limo1/odom", 1)
while not publisher.get_subscription_count():
    time.sleep(0.1)
"""

# Takes the discovery ports of a host's first four processes, as its drivers and detector would.
CROWD = """
import os, socket
first = 7410 + 250 * int(os.environ["ROS_DOMAIN_ID"])
taken = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(8)]
for port, each in enumerate(taken, first):
    each.bind(("", port))
"""

needs_namespaces = pytest.mark.skipif(
    not shutil.which("ip") or subprocess.run(["unshare", "--net", "true"]).returncode != 0,
    reason="needs `ip`, and the right to make network namespaces",
)


def ip(network, host, *commands):
    for command in commands:
        subprocess.run([*network.on(host), "ip", *command.split()], check=True)


@needs_namespaces
def test_a_robot_that_boots_before_its_wifi_is_heard(network, ros):
    network.add_host("robot")
    network.add_host("desk")
    ip(network, "robot", "link set eth0 down")
    node = [sys.executable, "-c", NODE]
    desk = ros.spawn([*network.on("desk"), *node, "desk"], "desk")
    robot = ros.spawn([*network.on("robot"), WITH_PROFILE, *REJOIN, *node, "robot"], "robot")
    ros.wait(lambda: "heard robot" in robot.log, "the robot to run with no network")
    assert "no network yet" in robot.log and "heard robot" not in desk.log
    ip(network, "robot", "link set eth0 up", "route add 224.0.0.0/4 dev eth0")
    ros.wait(lambda: "heard robot" in desk.log and "heard desk" in robot.log, "contact")
    assert robot.log.count("starting again") == 1
    assert robot.stop(signal.SIGTERM) == 0


@needs_namespaces
def test_a_dropout_restarts_only_what_began_during_it(network, ros, tmp_path):
    network.add_host("robot")
    go = tmp_path / "go"
    subprocess.run(["mkfifo", go], check=True)
    script = f"echo began; read < {go}; sleep 60; true"
    robot = ros.spawn([*network.on("robot"), *REJOIN, "bash", "-c", script], "robot")
    ros.wait(lambda: "began" in robot.log, "its start")
    docker = ["link add docker0 up type bridge", "address add 10.213.1.1/24 dev docker0"]
    for commands in (["link set eth0 down"], ["link set eth0 up", *docker], ["link set eth0 down"]):
        ip(network, "robot", *commands)
        ros.spin(2 * POLL_PERIOD)
    assert "starting again" not in robot.log
    go.write_text("\n")
    ros.spin(4 * POLL_PERIOD)
    ip(network, "robot", "link set eth0 up")
    ros.wait(lambda: robot.log.count("began") == 2, "its second start")


@needs_namespaces
@pytest.mark.skipif(
    not shutil.which("nft") or os.environ.get("ROS_DISTRO") == "humble",
    reason="needs nftables, and Jazzy's static peers",
)
def test_static_peers_reach_a_robots_fifth_process(network, ros):
    hosts = ("limo1", "limo2")
    for host in hosts:
        network.add_host(host)
    network.block_multicast()
    network.list_peers()
    node = [WITH_PROFILE, sys.executable, "-c", CROWD + NODE]
    first, _ = (ros.spawn([*network.on(host), *node, host], host) for host in hosts)
    ros.wait(lambda: "heard limo2" in first.log, "contact")


@needs_namespaces
@pytest.mark.skipif(os.environ.get("ROS_DISTRO") == "humble", reason="Humble has no static peers")
def test_a_static_peer_that_has_no_address_is_left_out(network, ros):
    network.add_host("limo1")  # From here no query can reach a name server.
    network.list_peers("limo2.invalid")
    fleet = PROFILE.with_name("fleet.yaml")
    node = ros.start("localizer", prefix=network.on("limo1"), robot="limo1", fleet=fleet)
    ros.wait(lambda: "Localizing limo1" in node.log or not node.running, "its start")
    assert "no address was found for limo2.invalid;" in node.log
    assert node.running and node.stop() == 0


@needs_namespaces
def test_sensors_of_any_type_are_heard_through_a_discovery_server(network, ros):
    network.add_host("limo1")
    network.serve_discovery(ros, "limo1")
    # As a TurtleBot's set-up has it, outside a terminal.
    on_robot = [*network.on("limo1"), "ROS_SUPER_CLIENT=False"]
    ros.start("localizer", prefix=on_robot, robot="limo1", fleet=PROFILE.with_name("fleet.yaml"))
    wheels = ros.spawn([*on_robot, sys.executable, "-c", WHEELS], "wheels")
    ros.wait(lambda: not wheels.running, "a subscriber to the wheels")
    assert wheels.popen.returncode == 0


@pytest.mark.parametrize(
    "command, status, words",
    [
        (["sh", "-c", "exit 3"], 3, ""),
        (["sh", "-c", "kill -KILL $$"], 137, ""),
        (["no-such-program"], 2, "can't start no-such-program"),
        ([], 2, "python3 -m lie_ekf_nodes.rejoin"),
    ],
)
def test_rejoin_ends_with_its_command(command, status, words):
    result = subprocess.run([*REJOIN, *command], capture_output=True, text=True, timeout=30)
    assert result.returncode == status and words in result.stderr
