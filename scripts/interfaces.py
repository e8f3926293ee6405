"""Source packages for the messages of other projects that this ROS installation lacks.

    interfaces.py list                    print the absent messages and their fields
    interfaces.py write DIR [PACKAGE...]  write the absent packages, or these of them, under DIR

A package that is installed is never generated, so that it is never shadowed.
"""

import os
import runpy
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DEFINITIONS = ROOT / "src/lie_ekf_tools/lie_ekf_tools/bags/definitions.py"
GENERATED = ROOT / "build/interfaces"
# For the live tests of examples/landmarks, and of the services that Nav2 calls.
TEST_INTERFACES = {
    "geographic_msgs/msg/GeoPoint": ("float64 latitude", "float64 longitude", "float64 altitude"),
    "robot_localization/srv/FromLL": (
        "geographic_msgs/GeoPoint ll_point",
        "---",
        "geometry_msgs/Point map_point",
    ),
    "robot_localization/srv/FromLLArray": (
        "geographic_msgs/GeoPoint[] ll_points",
        "---",
        "geometry_msgs/Point[] map_points",
    ),
    "robot_localization/srv/ToLL": (
        "geometry_msgs/Point map_point",
        "---",
        "geographic_msgs/GeoPoint ll_point",
    ),
    "landmark_msgs/msg/Landmark": (
        "int32 id",
        "int32 hamming",
        "float32 goodness",
        "float32 decision_margin",
        "float32 range",
        "float32 bearing",
    ),
    "landmark_msgs/msg/LandmarkArray": (
        "std_msgs/Header header",
        "landmark_msgs/Landmark[] landmarks",
    ),
}

MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>{package}</name>
  <version>0.0.0</version>
  <description>A stand-in for {package}, with the messages that lie_ekf reads.</description>
  <maintainer email="maintainers@example.org">lie_ekf maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  {depends}
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""

CMAKE = """cmake_minimum_required(VERSION 3.16)
project({package})
foreach(dependency ament_cmake rosidl_default_generators {needs})
  find_package(${{dependency}} REQUIRED)
endforeach()
rosidl_generate_interfaces({package} {files} DEPENDENCIES {needs})
ament_package()
"""


def is_installed(package: str) -> bool:
    """Whether the ament index has `package`, other than from an earlier run of this script."""
    prefixes = [Path(text) for text in os.environ["AMENT_PREFIX_PATH"].split(os.pathsep) if text]
    return any(
        (prefix / "share/ament_index/resource_index/packages" / package).exists()
        for prefix in prefixes
        if not prefix.resolve().is_relative_to(GENERATED)
    )


def absent_packages() -> dict[str, dict[str, tuple[str, ...]]]:
    """The fields of each message of each package that is not installed."""
    packages: dict[str, dict[str, tuple[str, ...]]] = {}
    messages = runpy.run_path(str(DEFINITIONS))["FOREIGN_MESSAGES"] | TEST_INTERFACES
    for type_name, fields in messages.items():
        package, _, message = type_name.partition("/")
        if not is_installed(package):
            packages.setdefault(package, {})[message] = fields
    return packages


def write_package(folder: Path, messages: dict[str, tuple[str, ...]]) -> None:
    """Write an interface package, named as `folder` is."""
    files = {f"{name}.{name[:3]}": fields for name, fields in messages.items()}
    for file, fields in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text("\n".join(fields) + "\n")
    used = {field.split("/")[0] for fields in files.values() for field in fields if "/" in field}
    needs = sorted(used - {folder.name} | {"std_msgs"})
    depends = "".join(f"<depend>{package}</depend>" for package in needs)
    (folder / "package.xml").write_text(MANIFEST.format(package=folder.name, depends=depends))
    cmake = CMAKE.format(package=folder.name, files=" ".join(files), needs=" ".join(needs))
    (folder / "CMakeLists.txt").write_text(cmake)


def main() -> None:
    """Do what the command line says."""
    match sys.argv[1:]:
        case ["list"]:
            print(absent_packages())
        case ["write", folder, *only]:
            for package, messages in absent_packages().items():
                if package in only or not only:
                    write_package(Path(folder, package), messages)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
