"""The acceptance recordings, replayed with one set of defaults and scored by their own scorer."""

import re
import runpy

import pytest

from lie_ekf_tools.cli import main
from lie_ekf_tools.evaluation import compare, read_csv, read_tum

pytestmark = pytest.mark.slow

EXACT = "circle outage faults diamond ring blackout awkward stock_limo chain10"
EXACT += " anchor_last"
AS_BUILT = "real_phil real_mbot taped_room taped_ceiling physics physics_images"
AS_BUILT += " leapfrog hall hall_swarm"
FIELD = "wheel_radius skid_steer vibration camera_stamped_late crowded_kidnap odom_only_when_moving"
FIELD += " gravity_removed odometry_as_pose amcl amcl_and_markers amcl_given_start"
FIELD += " apriltag_corners pan_camera"
# What each says, if anything, of its sensors.
SURVIVED = {
    "stuck_at_wall": "/limo1/odom: the wheels say 0.2",
    "pushed_motors_off": "/limo1/odom: the wheels say that the robot stands, but it moves",
    "reverse_unsigned": "their twist may lack its sign",
    "gyro_auto_zero": "/limo1/imu: the gyro is off",
    "lift": "/limo1/odom: the wheels miss that the robot rises",
    "legged": "/limo1/odom: the wheels miss that the body bounces",
    "spin_on_the_spot": None,
    "moving_start": None,
    "slow_lidar_odometry": "/limo1/odom: silent",
}


def replay(folder, out, first_line=""):
    fleet = out / "fleet.yaml"
    fleet.write_text(first_line + (folder / "fleet.yaml").read_text())
    assert main(["replay", str(folder / "bag"), "--config", str(fleet), "--out", str(out)]) == 0


@pytest.fixture(scope="module")
def score(shared):
    return runpy.run_path(str(shared / "tools" / "score.py"))["score"]


@pytest.mark.parametrize("name", f"{EXACT} {AS_BUILT} {FIELD}".split())
def test_every_limit_holds(shared, score, tmp_path, name):
    folder = shared / ("field" if name in FIELD.split() else "recordings") / name
    replay(folder, tmp_path, "tolerances: exact\n" * (name in EXACT.split()))
    figures, missed = score(folder, tmp_path)
    assert figures and not missed, (figures, missed)


@pytest.mark.parametrize(
    "name",
    [
        *(f"sensors/{n}" for n in ("uwb_plaza2", "uwb_tiers", "gnss_comma", "gnss_nclt_20130110")),
        *(f"field/{n}" for n in ("rtk_float", "uwb_blocked", "overhead_camera")),
    ],
)
def test_every_limit_holds_beyond_markers(shared, score, tmp_path, name):
    replay(shared / name, tmp_path)
    figures, missed = score(shared / name, tmp_path)
    assert figures and not missed, (figures, missed)


@pytest.mark.parametrize("name", SURVIVED)
def test_a_fault_is_survived_and_only_its_own_sensor_is_named(
    shared, score, tmp_path, capsys, name
):
    replay(shared / "field" / name, tmp_path)
    figures, missed = score(shared / "field" / name, tmp_path)
    assert figures and not missed, (figures, missed)
    said = re.findall(r"(?:warning|error): .*", capsys.readouterr().out)
    assert [SURVIVED[name] in line for line in said] == [True] * bool(SURVIVED[name]), said


@pytest.mark.parametrize("name", ["circle", "outage"])
def test_an_exact_site_whose_file_does_not_say_so_is_still_served(shared, tmp_path, name):
    folder = shared / "recordings" / name
    replay(folder, tmp_path)
    for robot in ("limo1", "limo2", "limo3"):
        truth = read_tum(folder / "truth" / f"{robot}.tum")
        errors = compare(read_csv(tmp_path / f"{robot}.csv"), truth, start=truth.stamps[0] + 5)
        assert errors.position_rmse < 0.07 and errors.mean_nees < 3


def test_the_distortion_key_mends_an_uncorrected_lens(shared, tmp_path):
    folder, fleet = shared / "field" / "lens_distortion", tmp_path / "fleet.yaml"
    text = (folder / "fleet.yaml").read_text()
    fleet.write_text(text.replace("focal_px", "distortion: [-0.1], focal_px"))
    assert (
        main(["replay", str(folder / "bag"), "--config", str(fleet), "--out", str(tmp_path)]) == 0
    )
    truth = read_tum(folder / "truth" / "limo1.tum")
    errors = compare(read_csv(tmp_path / "limo1.csv"), truth, start=truth.stamps[0] + 5)
    assert errors.position_rmse < 0.035 and errors.mean_nees < 3


def test_init_asks_for_the_height_that_a_flat_source_lacks(lie_ekf, shared, tmp_path):
    folder, fleet = shared / "field" / "amcl_and_markers", tmp_path / "fleet.yaml"
    fleet.write_text(lie_ekf("init", folder / "bag").out.replace("# mount:", "mount:"))
    assert lie_ekf("replay", folder / "bag", "--config", fleet, "--out", tmp_path).status == 0
    errors = compare(read_csv(tmp_path / "limo1.csv"), read_tum(folder / "truth" / "limo1.tum"))
    assert abs(errors.errors[:, 2].mean()) < 0.03  # Its base is 0.15 m above the floor.


def test_check_notices_an_ackermann_twist_taken_for_a_plain_one(shared, tmp_path, capsys):
    folder, remedy = shared / "recordings" / "stock_limo", "set odometry.model: limo_ackermann"
    data, bag = (folder / "bag" / "bag.mcap").read_bytes(), tmp_path / "the first third.mcap"
    bag.write_bytes(data[: len(data) // 3])
    for model in ("limo_ackermann", "body_velocity"):
        fleet = tmp_path / f"{model}.yaml"
        fleet.write_text((folder / "fleet.yaml").read_text().replace("limo_ackermann", model))
        main(["check", str(bag), "--config", str(fleet)])
        assert (remedy in capsys.readouterr().out) == (model == "body_velocity")
