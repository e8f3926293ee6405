"""The ament package. `launch` and `config` are links to the folders at the repository's root."""

from glob import glob

from setuptools import setup

PACKAGE = "lie_ekf_nodes"

setup(
    name=PACKAGE,
    version="0.1.0",
    description="The ROS 2 nodes of lie_ekf",
    maintainer="lie_ekf maintainers",
    maintainer_email="maintainers@example.org",
    license="Apache-2.0",
    packages=[PACKAGE],
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/launch", sorted(glob("launch/*.*"))),
        (f"share/{PACKAGE}/config", sorted(glob("config/*.*"))),
    ],
    extras_require={"test": ["pytest"]},
    entry_points={
        "console_scripts": [
            f"detector = {PACKAGE}.detector:main",
            f"localizer = {PACKAGE}.localizer:main",
            f"play = {PACKAGE}._install:play",
            f"visualizer = {PACKAGE}.visualizer:main",
        ]
    },
)
