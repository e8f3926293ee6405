"""The launch files, under the real launch system, and the files in config/."""

import json
import os
import re
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import yaml
from ament_index_python import get_package_share_directory, get_packages_with_prefixes
from geometry_msgs.msg import PoseWithCovarianceStamped
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from lie_ekf_core.fleet import load_fleet
from lie_ekf_nodes.visualizer import TOPIC
from lie_ekf_tools.simulator import Simulation

SHARE = Path(get_package_share_directory("lie_ekf_nodes"))
EXAMPLE = SHARE / "config" / "fleet.yaml"
STOCK_FRAMES = "defaults: {base_frame: base_link}\nrobots: {limo1: {}, limo2: {}}"

# Like Orbbec's, it has every stream on, and waits on for a driver that has gone.
CAMERA_DRIVER = """
from launch import LaunchDescription, actions, substitutions
from launch_ros.actions import Node

def generate_launch_description():
    names = ["camera_name", "enable_depth", "enable_ir", "enable_point_cloud"]
    values = {name: substitutions.LaunchConfiguration(name) for name in names}
    return LaunchDescription([
        *(actions.DeclareLaunchArgument(name, default_value="true") for name in names),
        Node(package="orbbec_camera", executable="orbbec_camera", parameters=[values]),
        actions.TimerAction(period=100.0, actions=[]),
    ])
"""

needs_launch = pytest.mark.skipif(
    find_spec("launch_ros") is None or find_spec("ros2launch") is None,
    reason="needs launch_ros and `ros2 launch`, which the ROS 2 wheels lack",
)


def launch(ros, file, **arguments):
    words = [f"{name}:={value}" for name, value in arguments.items()]
    return ros.spawn(["ros2", "launch", "--noninteractive", "lie_ekf_nodes", file, *words], file)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Installs as a package's executable one that saves its command line, and runs while that
    file is there."""

    def install(package):
        prefix, saved = tmp_path / package, tmp_path / f"{package}.json"
        index = prefix / "share/ament_index/resource_index/packages" / package
        program = prefix / "lib" / package / package
        for path in (index, program):
            path.parent.mkdir(parents=True)
            path.touch(0o755)
        program.write_text(
            f"#!{sys.executable}\nimport json, os, signal, sys, time\n"
            "signal.signal(signal.SIGINT, lambda *_: sys.exit())\n"
            f"with open('{saved}.part', 'w') as file: json.dump(sys.argv[1:], file)\n"
            f"os.rename('{saved}.part', '{saved}')\n"
            f"while os.path.exists('{saved}'): time.sleep(0.1)\n"
        )
        monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix), prepend=":")
        return saved

    return install


def read_command(ros, saved):
    """The words, remappings and parameters that a stand-in was started with."""
    ros.wait(saved.exists, "the stand-in to start")
    words = json.loads(saved.read_text())
    remappings = dict(word.split(":=") for word in words if ":=" in word)
    (section,) = yaml.safe_load(Path(words[words.index("--params-file") + 1]).read_text()).values()
    return words, remappings, section["ros__parameters"]


def pids(process, executable):
    """Each process that launch has started for it."""
    return list(map(int, re.findall(rf"\[{executable}-\d+\]: .*with pid \[(\d+)", process.log)))


def assert_has_the_profile(pid):
    variables = Path(f"/proc/{pid}/environ").read_text().split("\0")
    expected = os.environ.get("ROS_LOCALHOST_ONLY") != "1"
    assert (f"FASTRTPS_DEFAULT_PROFILES_FILE={SHARE}/config/fastdds.xml" in variables) == expected


def test_the_example_fleet_file_means_what_its_comments_say():
    fleet = load_fleet(EXAMPLE)
    (camera,) = fleet.robots["limo2"].cameras
    assert (camera.topic, camera.image_topic) == ("/limo2/markers", "/limo2/color/image_raw")
    np.testing.assert_allclose(camera.T_base_sensor[:3, 1:3].T, [[0, 0, -1], [1, 0, 0]], atol=1e-5)
    tops_and_faces = {
        10: [[0, 0, 1], [-1, 0, 0]],
        11: [[0, 0, 1], [0, -1, 0]],
        25: [[0, -1, 0], [0, 0, -1]],
        101: [[0, 0, 1], [-1, 0, 0]],
    }
    for marker, axes in tops_and_faces.items():
        np.testing.assert_allclose(
            fleet.markers[marker].T_parent_marker[:3, 1:3].T, axes, atol=1e-5
        )


def test_rviz_shows_the_visualizers_topic():
    config = yaml.safe_load((SHARE / "config" / "fleet.rviz").read_text())
    displays = {d["Class"]: d for d in config["Visualization Manager"]["Displays"] if d["Enabled"]}
    assert displays["rviz_default_plugins/MarkerArray"]["Topic"]["Value"] == TOPIC


@needs_launch
def test_a_robot_with_its_detector_and_the_driver(ros, stand_in):
    saved = stand_in("limo_base")
    process = launch(ros, "robot.launch.py", robot="limo2", fleet=EXAMPLE, driver="true")
    _, remappings, parameters = read_command(ros, saved)
    assert (remappings["/imu"], remappings["/odom"]) == ("/limo2/imu", "/limo2/odom")
    assert remappings["/cmd_vel"] == "/limo2/cmd_vel"
    assert "/tf" not in remappings and remappings["/tf_static"].startswith("/limo2/")
    assert (parameters["odom_frame"], parameters["base_frame"]) == ("limo2/odom", "limo2/base_link")
    assert parameters["pub_odom_tf"] is True

    ros.wait(lambda: ros.node.count_subscribers("/limo2/imu"), "the localizer")
    ros.wait(lambda: ros.node.count_subscribers("/limo2/color/image_raw"), "the detector")
    assert process.stop() == 0
    assert "process has died" not in process.log


@needs_launch
def test_the_driver_leaves_the_odom_frame_to_the_smooth_odometry(ros, stand_in, tmp_path):
    saved, fleet = stand_in("limo_base"), tmp_path / "fleet.yaml"
    fleet.write_text("robots: {limo1: {output: {odom_tf: true, odom_frame: smooth}}}")
    launch(ros, "robot.launch.py", robot="limo1", fleet=fleet, driver="true")
    _, _, parameters = read_command(ros, saved)
    assert (parameters["pub_odom_tf"], parameters["odom_frame"]) == (False, "smooth")
    ros.wait(lambda: ros.node.count_subscribers("/limo1/imu"), "the localizer")


@needs_launch
def test_what_dies_starts_again_until_the_fleet_file_is_bad(ros, stand_in, tmp_path):
    saved = stand_in("limo_base")
    (fleet := tmp_path / "fleet.yaml").write_text("robots: {limo1: {}}")
    process = launch(ros, "robot.launch.py", robot="limo1", fleet=fleet, driver="true")
    ros.wait(lambda: saved.exists() and ros.node.count_subscribers("/limo1/imu"), "the nodes")
    for executable in ("limo_base", "localizer"):
        os.kill(pids(process, executable)[0], signal.SIGKILL)
        ros.wait(lambda name=executable: len(pids(process, name)) == 2, f"a second {executable}")
        assert_has_the_profile(pids(process, executable)[1])
    ros.wait(lambda: ros.node.count_subscribers("/limo1/imu") == 2, "the second to subscribe")

    fleet.write_text("robots: {limo1: {camera: []}}")
    os.kill(pids(process, "localizer")[1], signal.SIGKILL)
    ros.wait(lambda: not process.running, "its exit")
    assert process.popen.returncode == 1 and len(pids(process, "localizer")) == 3
    assert "cameras" in process.log and "see its error above" in process.log
    assert not Path(f"/proc/{pids(process, 'limo_base')[1]}").exists()


@needs_launch
def test_the_camera_keeps_its_depth_and_ends_with_its_driver(ros, stand_in, tmp_path):
    saved = stand_in("orbbec_camera")
    (folder := tmp_path / "orbbec_camera/share/orbbec_camera/launch").mkdir(parents=True)
    (folder / "dabai.launch.py").write_text(CAMERA_DRIVER)
    process = launch(ros, "camera.launch.py", robot="limo2", enable_ir="true")
    _, _, parameters = read_command(ros, saved)
    assert parameters == {
        "camera_name": "limo2",
        "enable_depth": True,
        "enable_ir": True,
        "enable_point_cloud": False,
    }
    assert_has_the_profile(pids(process, "orbbec_camera")[0])
    saved.unlink()
    ros.wait(lambda: not process.running, "its exit")

    process = launch(ros, "camera.launch.py", robot="limo2", model="dubai")
    ros.wait(lambda: not process.running, "its exit")
    assert "no model 'dubai'; it has dabai" in process.log


@needs_launch
@pytest.mark.parametrize("file", ["replay.launch.py", "simulation.launch.py"])
def test_without_the_tools_it_says_what_to_install(ros, file):
    code = "import sys; sys.modules['lie_ekf_tools'] = None; from ros2cli.cli import main; main()"
    words = ["launch", "lie_ekf_nodes", file, "bag:=bag", f"fleet:={EXAMPLE}"]
    process = ros.spawn([sys.executable, "-c", code, *words], file)
    ros.wait(lambda: not process.running, "its exit")
    assert "make setup" in process.log and "process started" not in process.log


@needs_launch
def test_robots_with_the_same_frames_get_a_tf_tree_each(ros, stand_in, tmp_path):
    saved = stand_in("limo_base")
    (fleet := tmp_path / "my fleet.yaml").write_text(STOCK_FRAMES)
    launch(ros, "robot.launch.py", robot="limo1", fleet=fleet, driver="true", use_sim_time="true")
    _, remappings, parameters = read_command(ros, saved)
    assert (remappings["/tf"], remappings["/tf_static"]) == ("/limo1/tf", "/limo1/tf_static")
    assert (parameters["odom_frame"], parameters["base_frame"]) == ("odom", "base_link")
    for topic in ("/limo1/tf_static", "/clock"):
        ros.wait(lambda topic=topic: ros.node.count_subscribers(topic), topic)
    ros.wait(lambda: ros.node.count_publishers("/limo1/tf"), "the localizer's broadcaster")
    assert not ros.node.count_publishers("/tf")


@needs_launch
@pytest.mark.parametrize(
    "text, robot, words",
    [
        (STOCK_FRAMES, "limo3", "no robot 'limo3'; it has limo1, limo2"),
        ("robots: {limo1: {}, limo2: {}}", "limo1", "give imu a mount"),
        ("robots: {limo1: {camera: []}}", "limo1", "cameras"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_starts(ros, tmp_path, text, robot, words):
    (fleet := tmp_path / "fleet.yaml").write_text(text)
    process = launch(ros, "robot.launch.py", robot=robot, fleet=fleet, driver="true")
    ros.wait(lambda: not process.running, "its exit")
    assert process.popen.returncode != 0
    assert words in process.log and "process started" not in process.log


@needs_launch
@pytest.mark.parametrize(
    "package, file, arguments",
    [
        ("limo_base", "robot.launch.py", {"robot": "limo1", "driver": "true"}),
        ("rviz2", "replay.launch.py", {"bag": "bag"}),
    ],
)
def test_a_missing_package_leaves_no_node_behind(ros, package, file, arguments):
    if package in get_packages_with_prefixes():
        pytest.skip(f"{package} is installed")
    process = launch(ros, file, fleet=EXAMPLE, **arguments)
    ros.wait(lambda: not process.running, "its exit")
    assert f"package '{package}' not found" in process.log
    ros.spin(5)
    assert ros.node.get_node_names() == [ros.node.get_name()]


@needs_launch
def test_rviz_gets_the_world_frame_and_one_robots_initial_pose(ros, stand_in, tmp_path):
    saved = stand_in("rviz2")
    site = "world_frame: lab\nanchors: {far: {xyz: [400, -250, 0]}}"
    (fleet := tmp_path / "fleet.yaml").write_text(f"{site}\n{STOCK_FRAMES}")
    process = launch(ros, "rviz.launch.py", fleet=fleet, robot="limo2", use_sim_time="true")
    words, remappings, parameters = read_command(ros, saved)
    assert (words[0], *words[2:4]) == ("-d", "-f", "lab")
    orbit = yaml.safe_load(Path(words[1]).read_text())["Visualization Manager"]["Views"]["Current"]
    assert orbit["Focal Point"] == pytest.approx({"X": 400, "Y": -250, "Z": 0}, abs=1)
    assert (remappings["/initialpose"], remappings["/tf"]) == ("/limo2/initialpose", "/limo2/tf")
    assert parameters == {"use_sim_time": True}
    ros.wait(lambda: ros.node.count_publishers(TOPIC), "the visualizer")
    saved.unlink()
    ros.wait(lambda: not process.running, "everything to stop with RViz")
    assert not Path(words[1]).exists()


@needs_launch
def test_an_rviz_config_of_ones_own_is_left_as_it_is(ros, stand_in, tmp_path):
    saved, own = stand_in("rviz2"), tmp_path / "own.rviz"
    launch(ros, "rviz.launch.py", fleet=EXAMPLE, rviz_config=own)
    assert read_command(ros, saved)[0][:2] == ["-d", str(own)]
    ros.wait(lambda: ros.node.count_publishers(TOPIC), "the visualizer")


@needs_launch
def test_a_simulated_fleet_is_replayed_localized_and_drawn(ros):
    poses = ros.record(PoseWithCovarianceStamped, "/limo3/lie_ekf/pose")
    drawings = ros.record(MarkerArray, TOPIC)
    process = launch(ros, "simulation.launch.py", duration=8, rviz="false")
    ros.wait(lambda: not process.running, "the end of the bag", timeout=120)
    assert process.popen.returncode == 0 and "process has died" not in process.log
    assert len(poses) > 20 and not Path(os.environ["ROS_HOME"], "lie_ekf").exists()
    assert "sees/limo3" in {marker.ns for drawing in drawings for marker in drawing.markers}


@needs_launch
def test_a_replay_may_start_late_and_its_tf_reaches_the_base(ros):
    heard = ros.record(TFMessage, "/tf")
    process = launch(ros, "simulation.launch.py", duration=12, start_offset=4, rviz="false")
    ros.wait(lambda: not process.running, "the end of the bag", timeout=120)
    items = [item for message in heard for item in message.transforms]
    links = {(item.header.frame_id, item.child_frame_id) for item in items}
    assert {("map", "limo1/odom"), ("limo1/odom", "limo1/base_link")} <= links
    assert min(item.header.stamp.sec for item in items) >= Simulation.start + 3
