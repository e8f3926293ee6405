"""Sites and robots that differ from their fleet file: what is learnt, allowed for and survived."""

import numpy as np
import pytest
from trial import Trial, sigma

from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat
from lie_ekf_core.localizer.estimator.sightings import MAX_MARKERS
from lie_ekf_core.models.marker import corner_modes, corners, project
from lie_ekf_core.results import Level, Mode, Reason
from lie_ekf_tools.simulator import Fault, Fixed, Flaws

ROBOT = "limo1"


def alone(name="taped_ceiling", duration=30.0, **changes):
    return Trial(name, robots=1, duration=duration, **changes)


def learnt(trial, name):
    (found,) = [x for s in trial.status(ROBOT).sources for x in s.learnt if x.name == name]
    return np.array(found.value), np.array(found.sigma)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["taped_room", "taped_ceiling"])
def test_a_taped_site_is_honest_over_seeds_and_needs_no_reset(name):
    trials = [alone(name, 20.0, seed=seed).play() for seed in range(8)]
    assert 0.5 < np.mean([trial.errors(ROBOT, 5.0).mean_nees for trial in trials]) < 1.5
    assert not any(trial.resets(ROBOT) or trial.status(ROBOT).problems for trial in trials)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flaw", "value", "name", "axis", "within"),
    [
        ("wheel_scale", 0.05, "scale", 0, 0.007),
        ("pivot", -0.1, "pivot", 0, 0.02),
        ("delay", 0.15, "delay", 0, 0.012),
        ("delay", -0.1, "delay", 0, 0.012),
        ("gyro_scale", 0.01, "gyro scale", 0, 0.004),
        ("camera_angle", (0.0, 0.035, 0.0), "camera rotation", 1, 0.007),
    ],
)
def test_a_flaw_is_learnt_with_its_value(flaw, value, name, axis, within):
    trial = alone(duration=45.0, flaws=Flaws.only(**{flaw: Fixed(value)})).play()
    found, sigmas = learnt(trial, name)
    assert sigmas[axis] < within and abs(found[axis] - np.ravel(value)[axis]) < 3 * sigmas[axis]
    trial.assert_localized(start=15.0, within=0.07)
    assert not trial.resets(ROBOT)


def test_an_exact_site_learns_no_calibration():
    sources = alone("circle", 8.0).play().status(ROBOT).sources
    assert [each.name for source in sources for each in source.learnt if each.sigma] == []


@pytest.mark.slow
def test_steady_motion_under_vibration_teaches_nothing_false():
    trial = alone("circle", 150.0, flaws=Flaws.only(accel_vibration=1.5, gyro_vibration=0.05))
    trial.play()
    for name in ("scale", "pivot", "delay", "rotation", "camera rotation"):
        found, sigmas = learnt(trial, name)
        assert (abs(found) < 2 * sigmas).all(), name


def test_a_slip_is_not_learnt():
    slip = Fault("slip", start=12.0, end=14.0, amount=0.2)
    trial = alone(duration=18.0, flaws=Flaws.only(), faults=(slip,)).play()
    assert Reason.WHEEL_SLIP in trial.reasons(ROBOT) and abs(learnt(trial, "scale")[0][0]) < 0.015


LOUD = {"gyro_noise": 0.005, "accel_noise": 0.15, "wheel_sigma": 0.04, "corner_sigma_px": 1.5}


def louder_than_its_fleet_file():
    trial = alone("circle", speed=0.3, radius=2.0, **LOUD)
    trial.fleet = alone("circle", speed=0.3, radius=2.0).fleet
    return trial.play()


def test_a_start_with_noise_far_above_the_fleet_files_is_soon_put_right():
    louder_than_its_fleet_file().assert_localized(start=8.0, within=0.1)


def test_noise_far_above_the_fleet_files_is_measured_and_the_covariance_stays_true():
    trial = louder_than_its_fleet_file()
    assert 0.1 < trial.errors(ROBOT, 8.0, 30.0).mean_nees < 3
    for name, key in [
        ("gyro noise", "gyro_noise"),
        ("accelerometer noise", "accel_noise"),
        ("noise", "wheel_sigma"),
        ("corner noise", "corner_sigma_px"),
    ]:
        assert learnt(trial, name)[0].mean() == pytest.approx(LOUD[key], rel=0.3), name
    assert not trial.resets(ROBOT)


def test_a_corner_error_that_persists_is_told_from_one_that_changes():
    trial = alone("taped_room", flaws=Flaws.only(corner_px=1.0)).play()
    assert 0.5 < learnt(trial, "lasting corner error")[0][0] < 1.5
    assert learnt(trial, "corner noise")[0][0] < 0.6 and trial.errors(ROBOT, 5.0).mean_nees < 3


def test_a_warp_of_the_image_is_one_lasting_error_however_the_marker_is_turned():
    stretch, found = np.array([[1.0, 0.3], [0.0, -0.5]]), []
    for degrees in (0, 40, 170):
        T = from_xyz_rpy((0, 0, 3), (np.pi, 0, np.radians(degrees)))
        modes, error = corner_modes(T), (project(corners(T, 1.0)).reshape(4, 2) @ stretch).ravel()
        assert np.allclose(modes @ modes.T, np.eye(8))
        found.append(error @ modes)
    assert np.allclose(found, found[0])


def test_a_fast_camera_is_thinned():
    reasons = alone("circle", 10.0, camera_rate=60.0).play().reasons(ROBOT, 4.0, 9.0)
    assert reasons.count(Reason.FUSED) == pytest.approx(5 * 15, abs=5)
    assert reasons.count(Reason.THINNED) == pytest.approx(5 * 45, abs=5)


def test_a_flat_floor_holds_the_height_out_of_sight_of_markers():
    blind = (Fault("no_ceiling", start=12.0),)
    free, flat = (alone(faults=blind).configure(planar=p).play() for p in (False, True))
    ends = [
        t.estimates(ROBOT, start)[0].covariance[2, 2] for t in (free, flat) for start in (13, 29)
    ]
    assert ends[3] - ends[2] < 0.1 * (ends[1] - ends[0]) and flat.errors(ROBOT, 5.0).mean_nees < 3


def test_a_long_track_keeps_a_bounded_state_and_stays_honest():
    plan = {
        "radius": 25.0,
        "speed": 1.5,
        "ramp": 3.0,
        "flaws": Flaws(accel_vibration=0.1, gyro_vibration=0.004),
    }
    trial = alone("circle", 100.0, **plan).play()
    kalman = trial.run.localizers[ROBOT]._supervisor.run.estimator.kalman
    assert len({v.marker for v in trial._verdicts[ROBOT]}) > MAX_MARKERS + 10
    assert len(kalman.considered) < MAX_MARKERS + 10 and trial.errors(ROBOT, 5.0).mean_nees < 2


@pytest.mark.parametrize(("rate", "seconds"), [(1.0, 5.0), (4.0, 3.0), (60.0, 3.0)])
def test_a_kidnap_is_mended_at_any_rate_of_detections(rate, seconds):
    jump = Fault("teleport", start=9.0, amount=0.5)
    trial = alone("teleported", 18.0, camera_rate=rate, ceiling_markers=40, faults=(jump,)).play()
    assert trial.resets(ROBOT) == [Reason.RESET_MARKERS_AGREE]
    trial.assert_localized(start=9.0 + seconds)


def keep_one_far_marker(image):
    index = image.ids.index(31)
    image.ids, image.poses = [31], [image.poses[index]]


def mirrored(pose):
    T = from_xyz_quat(pose)
    sight = T[:3, 3] / np.linalg.norm(T[:3, 3])
    T[:3, :3] = (np.eye(3) - 2 * np.outer(sight, sight)) @ T[:3, :3] * (1, 1, -1)
    return to_xyz_quat(T)


def test_a_reset_does_not_go_to_the_mirror_image_of_one_far_marker():
    def tamper(t, robot, image):
        if t > 7.0:
            keep_one_far_marker(image)
            image.poses = [mirrored(image.poses[0])]

    jump = Fault("teleport", start=7.0, amount=0.3)
    trial = alone("taped_room", 14.0, speed=0.0, faults=(jump,)).play(tamper=tamper)
    assert trial.resets(ROBOT) == [Reason.RESET_MARKERS_AGREE]
    errors = trial.errors(ROBOT, 10.0)
    assert abs(errors.errors[:, 5]).max() < 0.03 and errors.mean_nees < 3
    assert errors.position_rmse < 0.15


def test_a_start_before_one_far_marker_claims_no_heading_that_it_lacks():
    def tamper(t, robot, image):
        keep_one_far_marker(image)
        image.poses = [mirrored(image.poses[0])]

    trial = alone("taped_room", 8.0, speed=0.0).play(tamper=tamper)
    errors = trial.errors(ROBOT, 2.0)
    assert (abs(errors.errors) < 3 * errors.sigmas).all() and not trial.resets(ROBOT)


def test_glare_on_every_image_causes_no_reset():
    rng = np.random.default_rng(0)

    def tamper(t, robot, image):
        if t > 7.0:
            noise = rng.standard_normal(6) * (0.3, 0.3, 0.05, 0.01, 0.01, 0.1)
            image.poses = [to_xyz_quat(from_xyz_quat(image.poses[0]) @ SE3.exp(noise))]

    trial = alone("circle", 14.0).play(tamper=tamper)
    assert not trial.resets(ROBOT) and trial.misses(ROBOT, 7.0).max() < 0.04
    assert [problem.reason for problem in trial.status(ROBOT).problems] == [Reason.NOISY]


def test_resets_that_repeat_are_a_problem_and_leave_the_covariance_wide():
    elsewhere = from_xyz_rpy((0.5, 0, 0), (0, 0, 0))

    def tamper(t, robot, image):
        if int(t / 4) % 2:
            image.poses = [to_xyz_quat(elsewhere @ from_xyz_quat(image.poses[0]))]

    trial = alone("circle", 24.0, speed=0.0).play(tamper=tamper)
    status, last = trial.status(ROBOT), trial.estimates(ROBOT)[-1]
    assert (status.level, status.problems[0].reason) == (Level.ERROR, Reason.REPEATED_RESETS)
    assert sigma(last) > 0.4 and trial.errors(ROBOT, 16.0).mean_nees < 3


@pytest.mark.parametrize("stand", [3.0, 30.0], ids=["after a drive", "from the start"])
def test_wheels_that_are_silent_at_rest_do_not_let_it_drift(stand):
    plan = {"stand": stand, "drive": 4.0, "pause": 30.0, "speed": 0.3}
    blind = (Fault("no_ceiling", start=6.0),)
    trial = alone("circle", 25.0, wheels_silent_at_rest=True, faults=blind, **plan).play()
    places = [e.T_map_base[:3, 3] for e in trial.estimates(ROBOT, 10.0)]
    assert np.ptp(places, axis=0).max() < 0.01 and trial.status(ROBOT).standing_still


def test_wheels_that_fail_under_way_are_not_taken_for_a_standstill():
    dead = (Fault("no_wheels", start=6.0), Fault("no_ceiling", start=6.0))
    trial = alone("circle", 25.0, radius=60.0, speed=0.3, faults=dead).play()
    assert not trial.status(ROBOT).standing_still and trial.errors(ROBOT, 6.0).mean_nees < 3


def test_a_robot_that_is_picked_up_just_after_driving_is_noticed():
    plan = {"drive": 4.0, "pause": 30.0, "speed": 0.3, "ramp": 0.3}
    trial = alone("carried", 16.0, faults=(Fault("carry", None, 7.6, 10.6, 1.0),), **plan).play()
    assert Reason.WHEEL_SLIP in trial.reasons(ROBOT, 7.6, 10.6)
    trial.assert_localized(start=13.6)
    assert trial.estimates(ROBOT)[-1].mode is Mode.TRACKING


def test_a_detector_slower_than_the_horizon_is_waited_for_up_to_max_delay():
    trial = alone("circle", 14.0, latency=(0.7, 0.8)).configure(max_delay=1.0).play()
    trial.assert_localized()
    assert Reason.TOO_LATE not in trial.reasons(ROBOT, 3.0)
