"""What a robot installs, and what the Dockerfile and the compose files assume, with no Docker."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[3]
IN_IMAGE = "/opt/lie_ekf/"
ROBOT_PACKAGES = ("lie_ekf_core", "lie_ekf_msgs", "lie_ekf_nodes")
DESK_MODULES = {"lie_ekf_tools", "rosbags", "matplotlib", "scipy", "ruamel", "tqdm", "lz4"}
KEYS = {
    "cv2": "python3-opencv",
    "numpy": "python3-numpy",
    "tf2_ros": "tf2_ros_py",
    "yaml": "python3-yaml",
}
"""The rosdep keys that are not their module's name. Each is an apt package on Jammy and Noble."""


def dependencies(package, distro="humble"):
    """What it needs to be built and run."""
    return {
        element.text
        for element in ElementTree.parse(ROOT / "src" / package / "package.xml").getroot()
        if element.tag.endswith("depend")
        and element.tag != "test_depend"
        and element.get("condition") in (None, f"$ROS_DISTRO == {distro}")
    }


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def ignored(path):
    """Docker's rule: the last pattern that matches the path, or a folder above it, decides."""
    verdict = False
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        if line and not line.startswith("#"):
            pattern = re.escape(line.removeprefix("!")).replace(r"\*\*/", "(.+/)?")
            if re.fullmatch(pattern.replace(r"\*", "[^/]*") + "(/.+)?", str(path)):
                verdict = not line.startswith("!")
    return verdict


def stages():
    """The instructions of each stage of the Dockerfile."""
    found = {}
    for line in (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "").splitlines():
        word, _, rest = line.partition(" ")
        if word == "FROM":
            base, _, name = rest.split()
            instructions = found[name] = list(found.get(base, []))
        elif found and word.isupper():
            instructions.append((word, rest))
    return found


def lay_out(stage, folder):
    """Do a stage's COPYs, and check that each file that it runs has been copied by then."""

    def left_out(parent, names):
        return [name for name in names if ignored(Path(parent, name).relative_to(ROOT))]

    for word, rest in stages()[stage]:
        if word == "COPY":
            source, target = rest.split()
            assert not ignored(source)
            if (ROOT / source).is_dir():
                for link in (folder / target).glob("*/*"):
                    if link.is_symlink():
                        link.unlink()
                shutil.copytree(ROOT / source, folder / target, True, left_out, dirs_exist_ok=True)
            else:
                (folder / target).mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / source, folder / target)
        elif word in ("RUN", "ENTRYPOINT"):
            for script in re.findall(r"(?:docker|scripts)/\w+\.\w+", rest):
                assert os.access(folder / script, os.X_OK if script.endswith(".sh") else os.R_OK)
    assert all(path.exists() for path in folder.rglob("*")), "a link leads nowhere"
    return folder


def python(code, *paths):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, [*paths, *sys.path]))}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def services(file):
    return yaml.safe_load((ROOT / "docker" / file).read_text())["services"]


@pytest.fixture(scope="module")
def robot_image(tmp_path_factory):
    return lay_out("robot", tmp_path_factory.mktemp("image"))


def test_the_build_context_keeps_a_drivers_libraries_and_drops_ours():
    vendor = "docker/drivers/OrbbecSDK_ROS2/orbbec_camera/SDK/lib/arm64"
    assert not ignored(f"{vendor}/libOrbbecSDK.so") and not ignored(f"{vendor}/libob_usb.so")
    assert ignored("docker/drivers/OrbbecSDK_ROS2/.git/config") and ignored(".venv/bin/python")
    assert ignored("src/lie_ekf_core/lie_ekf_core/_kernel.cpython-310-x86_64-linux-gnu.so")


def test_a_robot_needs_no_pip_and_none_of_the_desks_packages():
    needed = set().union(*map(dependencies, ROBOT_PACKAGES))
    assert {key for key in needed if key.startswith("python3-")} <= {*KEYS.values(), "python3-dev"}
    assert "lie_ekf_tools" not in needed


def test_rosdep_needs_no_pip_on_jazzy():
    assert not [key for key in dependencies("lie_ekf_tools", "jazzy") if key.endswith("-pip")]


@pytest.mark.parametrize("package", ["lie_ekf_core", "lie_ekf_nodes"])
def test_every_import_is_declared(package):
    folder = ROOT / "src" / package
    files = [*(folder / package).rglob("*.py"), *(folder / "launch").glob("*.py")]
    used = {name: set(imports(name)) for name in files}
    on_robots = set().union(*(names for names in used.values() if "lie_ekf_tools" not in names))
    outside = on_robots - sys.stdlib_module_names - {package}
    assert {KEYS.get(module, module) for module in outside} - dependencies(package) == set()


def test_a_robots_nodes_load_no_desk_module(robot_image):
    nodes = ("localizer", "detector", "visualizer", "rejoin", "_install")
    code = "".join(f"import lie_ekf_nodes.{node}; " for node in nodes)
    code += "import sys; print(lie_ekf_nodes.__file__, *sys.modules)"
    result = python(code, *(robot_image / "src" / package for package in ROBOT_PACKAGES[::2]))
    assert result.returncode == 0, result.stderr
    origin, *modules = result.stdout.split()
    assert Path(origin).is_relative_to(robot_image)
    assert not DESK_MODULES & {module.partition(".")[0] for module in modules}


@pytest.mark.parametrize("module", ["lie_ekf_tools", "rosbags"])
def test_play_says_what_to_install(module):
    setup = (ROOT / "src/lie_ekf_nodes/setup.py").read_text()
    home, function = re.search(r"play = \{PACKAGE\}\.(\w+):(\w+)", setup).groups()
    result = python(
        f"import sys; sys.modules['{module}'] = None; import lie_ekf_nodes.{home} as home; "
        f"sys.exit(home.{function}())"
    )
    assert result.returncode == 2
    assert f"{module} is not installed" in result.stderr and "make setup" in result.stderr


def test_a_robots_image_has_its_packages_and_the_detectors_messages(robot_image):
    manifests = robot_image.glob("src/*/package.xml")
    assert sorted(path.parent.name for path in manifests) == list(ROBOT_PACKAGES)
    listed = subprocess.check_output(
        [sys.executable, "-I", robot_image / "scripts/interfaces.py", "list"],
        env={**os.environ, "AMENT_PREFIX_PATH": ""},
    )
    assert b"ros2_aruco_interfaces" in listed


def test_the_desks_image_is_the_default_and_holds_the_demo(tmp_path):
    assert list(stages())[-1] == "desk"
    image = lay_out("desk", tmp_path)
    demo = image / shlex.split(services("demo.compose.yaml")["demo"]["command"])[1]
    code = f"import runpy; runpy.run_path('{demo}')"
    result = python(code, demo.parent, *image.glob("src/lie_ekf_[cnt]*"))
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("file", ["demo.compose.yaml", "robot.compose.yaml"])
def test_the_compose_files_name_only_what_exists(file, robot_image):
    instructions = stages()["desk"]
    arguments = {rest.partition("=")[0] for word, rest in instructions if word == "ARG"}
    for service in services(file).values():
        if build := service.get("build"):
            assert (ROOT / "docker" / build["context"] / build["dockerfile"]).is_file()
            assert build.get("target", "desk") in stages()
            assert set(build["args"]) <= {"ROS_DISTRO", *arguments}
        for path in re.findall(rf"{IN_IMAGE}([\w/.]+)", str(service)):
            assert (robot_image / path).is_file()
        if launched := re.search(r"lie_ekf_nodes (\S+\.launch\.py)", service["command"]):
            text = (robot_image / "launch" / launched[1]).read_text()
            for included in re.findall(r'with_name\("(.+?)"\)', text):
                text += (robot_image / "launch" / included).read_text()
            declared = re.findall(r'DeclareLaunchArgument\(\s*"(\w+)"', text)
            assert set(re.findall(r"(\w+):=", service["command"])) <= set(declared)


@pytest.mark.parametrize("name", ["robot", "camera"])
def test_a_robots_containers_can_reach_each_other_and_the_fleet(name):
    service = services("robot.compose.yaml")[name]
    assert (service["network_mode"], service["ipc"]) == ("host", "host")
    assert service["restart"] == "unless-stopped"
    assert service["command"].startswith("python3 -m lie_ekf_nodes.rejoin ")
    environment = service["environment"]
    assert environment["FASTRTPS_DEFAULT_PROFILES_FILE"] == f"{IN_IMAGE}config/fastdds.xml"
    assert environment["ROS_STATIC_PEERS"] is environment["ROS_DISCOVERY_SERVER"] is None
