"""Satellites, compasses, ranging radios, beacons and fixed cameras, on simulated drives."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from trial import Trial

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import ImuSample
from lie_ekf_core.messages import deliver, fill_fix, input_topics, to_measurement
from lie_ekf_core.results import Mode, Reason, Role
from lie_ekf_tools.simulator import SCENARIOS, Fault, Simulation

ONE = ("limo1",)


def rtk(*faults, **changes):
    return Trial("rtk_faults", **{"faults": faults, "compasses": (), "duration": 30.0, **changes})


def spoilt(topic, change, start=0.0):
    def edit(events):
        for event in events:
            if (
                getattr(event[2], "topic", "").endswith(topic)
                and event[0] > Simulation.start + start
            ):
                change(event[2])
            yield event

    return edit


def setting(**fields):
    return lambda sample: vars(sample.message).update(fields)


def said(trial, robot="limo1"):
    return " | ".join(problem.message for problem in trial.status(robot).problems)


def without_imu(trial):
    return trial.configure(imu=replace(trial.fleet.robots["limo1"].imu, enabled=False))


def test_there_is_no_pose_until_driving_has_shown_the_heading():
    trial, standing = rtk(stand=6.0, duration=16.0), []
    trial.play(at=5.5, action=lambda _: standing.append(trial.status("limo1")))
    assert standing[0].mode is Mode.STARTING and "heading is unknown" in standing[0].message
    assert not trial.estimates("limo1", end=6.0) and not trial.resets("limo1")
    trial.assert_localized(start=9.0, within=0.15)
    assert trial.roles("limo1", 10.0) == {Role.LEADER}


def test_with_a_compass_a_standing_robot_has_its_pose_at_once():
    trial = rtk(compasses=ONE, stand=9.0, duration=4.0).play()
    assert trial.estimates("limo1")[0].stamp < trial.sim.start + 1.5
    assert np.abs(trial.errors("limo1", 0).errors[:, 5]).max() < 0.25


def test_a_compass_alone_turns_dead_reckoning_to_north():
    trial = rtk(compasses=ONE, gnss=(), duration=10.0)
    turned = replace(trial.fleet.robots["limo1"].heading_sources[0], yaw_offset=2.5)
    errors = trial.configure(heading_sources=(turned,)).play().errors("limo1", 2.0)
    assert np.abs(errors.errors[:, 5] + 2.5).max() < 0.2


@pytest.mark.parametrize("size", [0.4, 5.0])
def test_fixes_that_jump_are_named_and_not_followed(size):
    trial, words = rtk(Fault("fix_jump", start=12.0, end=22.0, amount=size)), []
    trial.play(at=21.0, action=lambda _: words.append(said(trial)))
    assert trial.misses("limo1", 8.0).max() < 0.2 and not trial.resets("limo1")
    assert "from the other sensors, though it claims 0.02 m" in words[0]


def test_a_robot_that_was_moved_unfelt_is_honest_meanwhile_and_is_reset_by_its_fixes():
    trial = rtk(Fault("teleport", start=10.0, amount=0.6), path="circle", radius=8, duration=50.0)
    trial.play().assert_localized(start=44.0, within=0.15)
    assert len(trial.resets("limo1")) == 1
    errors = trial.errors("limo1", 13.0, 40.0)
    assert np.abs(errors.errors[:, :2] / errors.sigmas[:, :2]).max() < 5


@pytest.mark.parametrize(("name", "by"), [("rtk_faults", 3.0), ("uwb", 10.0), ("beacon", 3.0)])
def test_a_wrong_start_gives_way_within_seconds(name, by):
    trial = Trial(name, faults=(), duration=12.0).misplace("limo1").play()
    assert trial.misses("limo1", by).max() < 0.6 and trial.resets("limo1")


def test_the_covariance_widens_for_a_receiver_that_errs_five_times_its_claim():
    def sigma(*faults):
        return rtk(*faults, gnss_sigma=0.1, duration=80.0).play().errors("limo1", 75.0).sigmas[0, 0]

    assert sigma(Fault("fix_lies", amount=5)) > 0.18 and sigma() < 0.12


def test_a_compass_that_reads_zero_facing_north_gives_way_to_the_fixes():
    trial = rtk(compasses=ONE, gnss_sigma=0.5, path="circle", radius=30, speed=1.0, duration=40.0)
    turned = replace(trial.fleet.robots["limo1"].heading_sources[0], yaw_offset=-math.pi / 2)
    errors = trial.configure(heading_sources=(turned,)).play().errors("limo1", 30.0)
    assert np.abs(errors.errors[:, 5]).max() < 0.2 and "yaw_offset: 1.5708" in said(trial)


def test_a_heading_in_the_imus_messages_has_its_mount_and_its_clock():
    imu = {"mount": {"rpy": [0, 0, 1]}, "time_offset": 0.2}
    headings = [{"topic": "imu"}, {"topic": "compass"}]
    robot = parse_fleet({"robots": {"a": {"imu": imu, "heading_sources": headings}}}).robots["a"]
    same, other = robot.heading_sources
    assert same.T_base_sensor is robot.imu.T_base_sensor and same.time_offset == 0.2
    assert other.T_base_sensor is None and other.time_offset == 0


def test_with_no_altitude_the_base_starts_on_the_ground_and_not_the_antenna():
    trial = rtk(compasses=ONE, duration=4.0)
    trial.fleet = replace(trial.fleet, datum=replace(trial.fleet.datum, altitude=None))
    (source,) = trial.fleet.robots["limo1"].gnss_sources
    T_base_mast = source.T_base_sensor.copy()
    T_base_mast[2, 3] = 2.0
    trial.configure(gnss_sources=(replace(source, T_base_sensor=T_base_mast),)).play()
    assert abs(trial.estimates("limo1")[-1].T_map_base[2, 3]) < 0.2


def test_a_wild_first_fix_does_not_stay_the_datum():
    def wild_at_first(sample):
        sample.message.latitude += sample.stamp < Simulation.start + 0.5

    trial = rtk(duration=12.0)
    latitude, trial.fleet = trial.fleet.datum.latitude, replace(trial.fleet, datum=None)
    trial.play(edit=spoilt("fix", wild_at_first))
    assert abs(trial.run.localizers["limo1"].datum.latitude - latitude) < 0.001
    assert trial.roles("limo1", 10.0) == {Role.LEADER}


def test_a_magnet_is_named_and_not_followed():
    trial, words = rtk(Fault("magnet", start=10, end=25, amount=0.6), gnss=(), compasses=ONE), []
    trial.play(at=24.0, action=lambda _: words.append(said(trial)))
    assert np.ptp(trial.errors("limo1", 9.0).errors[:, 5]) < 0.06
    assert "Iron or a motor" in words[0]


def test_ranges_give_the_first_pose_and_their_errors_and_a_blocked_one_is_left_out():
    trial = Trial("uwb", duration=40.0).play()
    trial.assert_localized(start=12.0, within=0.45)
    assert trial.errors("limo1", 20.0).position_rmse < 0.25 and not trial.resets("limo1")
    assert trial.reasons("limo1", 25, 35).count(Reason.BLOCKED) > 60
    learnt = {each.name: each for each in trial.status("limo1").sources[-1].learnt}
    assert learnt["range scale"].sigma[0] < 0.02 and 0.03 < learnt["range noise"].value[0] < 0.08


def test_wheels_that_are_stuck_are_outvoted_by_fixes():
    trial, words = rtk(Fault("stuck", start=12.0, end=20.0), path="circle", duration=24.0), []
    trial.play(at=19.0, action=lambda _: words.append(said(trial)))
    assert trial.misses("limo1", 8.0).max() < 0.2
    assert "it may be stuck" in words[0] and "/fix" not in words[0]


def test_a_range_between_two_robots_corrects_the_one_that_measures_nothing():
    def variance(**changes):
        trial = Trial("uwb_team", robots=3, anchors=0, duration=25.0, **changes).play()
        trial.assert_localized(within=0.25)
        return np.trace(trial.estimates("limo3")[-1].covariance[:2, :2]), trial

    (alone, _), (ranged, trial) = variance(radios=()), variance(radios=("limo1", "limo2", "limo3"))
    assert not trial.fleet.robots["limo3"].range_sources and ranged < 0.85 * alone


def test_ranges_make_contacts_in_a_fleet_larger_than_a_team():
    trial = Trial("uwb_team", radios=("limo2", "limo4"), duration=5.0).teams_of(2).play()
    assert [trial.status(f"limo{n}").team for n in (1, 2, 4)] == [(), ("limo4",), ("limo2",)]


@pytest.mark.parametrize("imu", [True, False])
def test_positions_alone_give_an_honest_pose(imu):
    trial = Trial("beacon", duration=25.0, wheel_yaw_error=0.1)
    (trial if imu else without_imu(trial)).play().assert_localized(start=8.0, within=0.25)


def test_a_point_is_a_pose_with_no_orientation():
    header = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0), frame_id="map")
    message = SimpleNamespace(header=header, point=SimpleNamespace(x=1.0, y=2.0, z=0.0))
    point = to_measurement("pose", "/limo1/beacon", message)

    def as_point(sample):
        sample.pose, sample.covariance = (*sample.pose[:3], *point.pose[3:]), point.covariance

    trial = Trial("beacon", duration=25.0).play(edit=spoilt("beacon", as_point))
    assert point.pose[:2] == (1, 2)
    trial.assert_localized(start=10.0, within=0.25)


def test_a_robot_with_no_imu_learns_its_turn():
    trial = without_imu(rtk(wheel_yaw_error=0.15, duration=40.0)).play()
    trial.assert_localized(start=10.0, within=0.2)
    learnt = {each.name: each.value for each in trial.status("limo1").sources[0].learnt}
    assert learnt["turn scale"][0] == pytest.approx(1 - 1 / 1.15, abs=0.03)


@pytest.mark.parametrize("rate", [1.0, 100.0])
def test_a_car_at_20_m_s_kilometres_from_the_datum(rate):
    rates = {"imu_rate": rate, "wheel_rate": min(rate, 50), "gnss_rate": min(rate, 5)}
    shape = {"path": "circle", "radius": 300.0, "speed": 20.0, "ramp": 8.0, "flaws": None}
    trial = rtk(gnss_sigma=1.0, duration=60.0, **rates, **shape)
    north = trial.fleet.datum.latitude - 4000 / 111_140
    trial.fleet = replace(trial.fleet, datum=replace(trial.fleet.datum, latitude=north))
    estimates = trial.play().estimates("limo1", 15.0)
    truth = trial.sim.truth("limo1", [e.stamp for e in estimates])[:, :2, 3] + (0, 4000)
    misses = np.linalg.norm([e.T_map_base[:2, 3] for e in estimates] - truth, axis=1)
    assert len(estimates) > 0.9 * 45 * min(rate, 50) and misses.max() < 5
    assert {e.mode for e in estimates} == {Mode.TRACKING} and not said(trial)


def test_a_lone_robot_takes_its_first_fix_for_its_datum_and_gives_fixes_back():
    trial = rtk(duration=12.0, origin=(500.0, 0.0))
    site, trial.fleet = trial.fleet.datum, replace(trial.fleet, datum=None)
    estimate, datum = trial.play().estimates("limo1")[-1], trial.run.localizers["limo1"].datum
    assert np.abs(estimate.T_map_base[:2, 3]).max() < 5
    header = SimpleNamespace(stamp=SimpleNamespace())
    fix = SimpleNamespace(header=header, status=SimpleNamespace(), position_covariance=np.zeros(9))
    fill_fix(fix, estimate, datum, "base")
    back = site.to_map(fix.latitude, fix.longitude, fix.altitude)
    assert math.dist(back, trial.sim.truth("limo1", [estimate.stamp])[0, :3, 3]) < 0.2
    assert fix.status.status == 0 and fix.position_covariance[0] == estimate.covariance[0, 0]


def test_a_fixed_camera_anchors_robots_that_have_none_and_outlasts_seeing_nothing():
    trial = Trial("overhead", duration=16.0, faults=(Fault("no_cameras", start=7, end=11),)).play()
    trial.assert_localized("limo1", "limo2", start=3.0, within=0.15)
    assert trial.roles("limo1", 13.0) == {Role.FOLLOWER_1} and not said(trial)
    tower = trial.estimates("tower")
    assert {e.role for e in tower[20:]} == {Role.LEADER}
    assert np.abs(tower[-1].T_map_base - np.eye(4)).max() < 0.005


def test_a_heading_may_share_the_imu_s_topic():
    sim = Simulation(replace(SCENARIOS["rtk_faults"], duration=3.0))
    robot = sim.fleet.robots["limo1"]
    robot = replace(robot, heading_sources=(replace(robot.heading_sources[0], topic="/limo1/imu"),))
    localizer = Localizer(replace(sim.fleet, robots={"limo1": robot}), "limo1")
    assert input_topics(robot)["/limo1/imu"] == "imu"
    for received, _, sample in sim.events():
        if getattr(sample, "topic", "").endswith("compass"):
            sample.message.linear_acceleration = SimpleNamespace(x=0.0, y=0.0, z=9.8)
            deliver(localizer, "imu", "/limo1/imu", sample.message, received)
        elif not isinstance(sample, ImuSample):
            localizer.add(sample, received)
    fused = {s.name: s.counts.get(Reason.FUSED, 0) for s in localizer.status().sources}
    assert fused["/limo1/imu"] > 40 and fused["/limo1/imu (heading)"] > 5


def swap(sample):
    sample.message.latitude, sample.message.longitude = -75.696, 45.385


def in_millimetres(sample):
    sample.message.range *= 1000


def misnamed(sample):
    sample.frame = sample.frame.replace("a2", "a22")


def north_east_down(sample):
    q = sample.message.orientation
    q.x, q.y, q.z, q.w = q.w, q.z, 0.0, 0.0


@pytest.mark.parametrize(
    ("topic", "change", "words"),
    [
        ("fix", setting(latitude=math.nan), "a fix holds NaN"),
        ("fix", setting(position_covariance=np.full(9, np.nan)), "a fix holds NaN"),
        ("fix", setting(latitude=0.0, longitude=0.0), "it has no fix"),
        ("fix", swap, "only with the two swapped"),
        ("fix", setting(latitude=151.2, longitude=-33.9), "latitude and longitude swapped"),
        ("fix", setting(latitude=46.385), "111 km from the datum"),
        ("fix", setting(altitude=6e7), "not in metres"),
        ("compass", north_east_down, "not north-east-down"),
        ("compass", setting(orientation_covariance=-np.eye(9)[0]), "no orientation"),
        ("ranges", setting(range=math.nan), "is NaN"),
        ("ranges", in_millimetres, "set its unit to mm"),
        ("ranges", misnamed, "'a22' is not in the fleet file"),
    ],
)
def test_bad_input_is_named_and_the_rest_goes_on(topic, change, words):
    trial = rtk(compasses=ONE, radios=ONE, anchors=4, duration=6.0)
    trial.play(edit=spoilt(topic, change, start=3.0))
    assert words in said(trial) and Reason.BUG not in trial.reasons("limo1")
    assert trial.misses("limo1", 3.0).max() < 0.3


def test_a_wrong_altitude_of_the_datum_is_named_and_costs_no_position():
    trial = rtk(start_known=True, duration=15.0)
    trial.fleet = replace(trial.fleet, datum=replace(trial.fleet.datum, altitude=94.0))
    assert trial.play().misses("limo1", 1.0).max() < 0.15
    assert "altitudes are -34.0 m" in said(trial)


def test_the_unit_and_a_topic_for_each_anchor_give_the_same_path():
    def split(sample):
        in_millimetres(sample)
        sample.topic, sample.frame = f"/{sample.frame}/ranges", ""

    plain, other = Trial("uwb", duration=10.0).play(), Trial("uwb", duration=10.0)
    (source,) = other.fleet.robots["limo1"].range_sources
    sources = [replace(source, topic=f"/a{n}/ranges", anchor=f"a{n}", unit="mm") for n in range(4)]
    other.configure(range_sources=tuple(sources)).play(edit=spoilt("ranges", split))
    ends = (trial.estimates("limo1")[-1].T_map_base[:2, 3] for trial in (plain, other))
    assert math.dist(*ends) < 0.1


@pytest.mark.parametrize(
    ("site", "words"),
    [
        ({"robots": {"a": {"gnss_sources": [{"topic": "fix"}]}, "b": {}}}, "`datum: {"),
        ({"datum": {"latitude": 151.2, "longitude": -33.9}}, "may be swapped"),
        ({"anchors": {"x": {"robot": "b"}}}, "no robot 'b'"),
        ({"robots": {"a": {"range_sources": [{"topic": "r", "anchor": "x"}]}}}, "no anchor 'x'"),
    ],
)
def test_a_fleet_file_that_can_t_work_is_refused(site, words):
    with pytest.raises(InputError, match=words.replace("{", r"\{")):
        parse_fleet({"robots": {"a": {}}, **site})


@pytest.mark.slow
def test_from_satellites_into_a_room_and_out_it_is_honest_and_its_odometry_never_jumps():
    nees, jumps = [], []
    for seed in range(1, 26):
        trial, smooth = Trial("gnss_room", seed, duration=80.0), []

        def reckoning(events, trial=trial, smooth=smooth):
            for event in events:
                yield event
                if odometry := trial.run.localizers["limo1"].due_odometry():
                    smooth.append((odometry.stamp, *odometry.T_odom_base[:2, 3]))

        nees.append(trial.play(edit=reckoning).errors("limo1", 5.0).mean_nees)
        steps = np.diff(smooth, axis=0)
        jumps.append((np.hypot(*steps[:, 1:].T) - steps[:, 0]).max())  # It goes 1 m/s at most.
        assert trial.misses("limo1", 43.0, 47.0).max() < 0.15
    assert 0.5 < np.mean(nees) < 1.5 and max(jumps) < 0.01
