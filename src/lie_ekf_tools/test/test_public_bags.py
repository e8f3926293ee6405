"""`init`, `check`, `calibrate` and `replay` on real robots' bags, recorded by others."""

import re
from functools import cache

import numpy as np
import pytest
import yaml

from lie_ekf_core.fleet import load_fleet
from lie_ekf_core.groups.poses import to_xyz_rpy
from lie_ekf_tools.cli import main
from lie_ekf_tools.evaluation import read_csv

pytestmark = pytest.mark.slow

LOOP = "turtlebot3/rosbag2_2024_11_20-10_02_21"
WIFI = "turtlebot3/rosbag2_2025_11_06-17_30_33"
LIFTED = "turtlebot3/rosbag2_2025_11_06-16_53_28"
HUSKY = "robot_localization/test1.bag"
JACKAL = "robot_localization/test2.bag"

QUIRKS = {
    LOOP: [
        "/odom: its twist is zero while its pose moves",
        "/imu: its covariance is zero",
        "/odom: its covariance is zero",
    ],
    WIFI: [
        "/odom: angular.z has 1 spike, of up to 124 rad/s",
        "/imu: its stamps are 0.18 s ahead of the recorder's clock",
        "/odom: its stamps are 0.18 s ahead of the recorder's clock",
        "the longest 4.3 s",
        "/imu: gravity reads 10.2",
        "/imu: it repeats one sample",
        "/imu: its covariance is zero",
    ],
    HUSKY: ["/imu/data: gravity is on its +y axis", "30.0 Hz", "10.1 Hz"],
    JACKAL: [
        "the wheels turn by 35.7 rad in all and the gyro by 4.7",
        "its clock starts at 47.58 s and ticks exactly every 20 ms",
    ],
}


@pytest.fixture(scope="module")
def draft_of(tmp_path_factory):
    """What `init` writes for a bag, which is asked only once."""

    @cache
    def text(bag):
        file = tmp_path_factory.mktemp("draft") / "fleet.yaml"
        assert main(["init", str(bag), "--out", str(file)]) == 0
        return file.read_text()

    return text


@pytest.fixture
def drafted(draft_of, shared, tmp_path):
    def draft(name):
        bag, fleet = shared / "public" / name, tmp_path / "fleet.yaml"
        fleet.write_text(draft_of(bag))
        return bag, fleet

    return draft


@pytest.mark.parametrize("name", QUIRKS)
def test_check_finds_the_known_quirks(lie_ekf, drafted, name):
    bag, fleet = drafted(name)
    result = lie_ekf("check", bag, "--config", fleet)
    assert result.status == 0, result.out
    assert [quirk for quirk in QUIRKS[name] if quirk not in result.out] == []
    # The Husky's wheels do trail its gyro: their rates of turn correlate best 0.35 s apart.
    # But with that offset, the filter outvotes them for an eighth of the drive.
    late = re.findall(r"note: \S+/odom: the odometry's stamps are (\S+) s late", result.out)
    assert [*map(float, late)] == [pytest.approx(0.35, abs=0.1)] * (name == HUSKY)
    assert "# under" not in result.out
    assert "times the true" not in result.out


@pytest.mark.parametrize(
    ("name", "rows"), [(LOOP, 2300), (WIFI, 900), (HUSKY, 11_000), (JACKAL, 2900)]
)
def test_replay_runs_on_what_init_wrote(lie_ekf, drafted, tmp_path, name, rows):
    bag, fleet = drafted(name)
    result = lie_ekf("replay", bag, "--config", fleet, "--out", tmp_path)
    assert result.status == 0 and "is off by" not in result.out
    assert ("outvoted" in result.out) == (name in (WIFI, JACKAL))  # One is lifted, one skids.
    path = read_csv(tmp_path / "robot.csv")
    if name == WIFI:
        assert abs(path.poses[:, :3]).max() < 3
    assert len(path) > rows and np.isfinite(path.poses).all()
    assert np.linalg.eigvalsh(path.covariances).min() > 0
    if name == LOOP:  # 8.5 m, back to where it began.
        assert np.hypot(*path.poses[:, :2].T).max() > 1 and np.hypot(*path.poses[-1, :2]) < 0.25


def test_a_robot_that_turns_and_is_then_picked_up_says_so(lie_ekf, drafted, tmp_path):
    bag, fleet = drafted(LIFTED)
    said = lie_ekf("replay", bag, "--config", fleet, "--out", tmp_path).out
    assert "picked up" in said and "[between 35 and" in said
    path = read_csv(tmp_path / "robot.csv")
    on_the_floor = path[path.stamps < path.stamps[0] + 33]
    assert on_the_floor.covariances[-1, 0, 0] < 0.2**2 and path.covariances[-1, 0, 0] > 1
    assert abs(path.poses[:, :3]).max() < 2
    assert "odometry.model" not in lie_ekf("check", bag, "--config", fleet).out


def test_init_finds_how_the_huskys_imu_is_turned_and_check_asks_for_a_mount(lie_ekf, drafted):
    bag, fleet = drafted(HUSKY)
    _, rpy = to_xyz_rpy(load_fleet(fleet).robots["robot"].imu.T_base_sensor)
    assert rpy == pytest.approx((np.pi / 2, 0, -np.pi / 2), abs=1e-4)
    fleet.write_text(fleet.read_text().replace("mount:", "# mount:"))
    result = lie_ekf("check", bag, "--config", fleet)
    assert result.status == 2 and "imu_link" in result.out and "rpy: [1.5708, 0" in result.out


@pytest.mark.parametrize(
    ("name", "begins"), [(LOOP, (0, 116)), (WIFI, (0,)), (HUSKY, (240,)), (JACKAL, (59,))]
)
def test_calibrate_finds_where_the_robot_stood(lie_ekf, shared, name, begins):
    out = lie_ekf("calibrate", "imu", shared / "public" / name).out
    begin = float(out.split("standing from ")[1].split()[0])
    assert any(abs(begin - expected) < 4 for expected in begins)
    assert len(yaml.safe_load(out)["robots"]["robot"]["imu"]["gyro_bias"]) == 3
