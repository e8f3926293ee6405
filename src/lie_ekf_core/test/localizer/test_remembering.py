"""A pose and calibrations, carried over a restart, a reboot and a changed fleet file."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from trial import Trial

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Datum, PoseSource
from lie_ekf_core.groups import SE3
from lie_ekf_core.groups.poses import from_xyz_quat, to_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.localizer.memory import Circumstances, decode, encode
from lie_ekf_core.localizer.saving import SAVING_PERIOD, Schedule
from lie_ekf_core.measurements import PoseSample, VelocitySample
from lie_ekf_core.results import Level, Mode, Reason
from lie_ekf_tools.simulator import Fault, Simulation

ROBOT, WHEELS, CAMERA = "limo1", "/limo1/odom", "/limo1/up/aruco_markers"
BEFORE = Circumstances("boot", frozenset({"driver"}))
REBOOTED = Circumstances("another boot", frozenset({"another driver"}))
NEW_DRIVER = REBOOTED._replace(boot="boot")


def learnt(localizer):
    sources = localizer.status().sources
    return {(s.name, each.name): each for s in sources for each in s.learnt if each.sigma}


def with_robot(fleet, name=ROBOT, **settings):
    return replace(fleet, robots={**fleet.robots, name: replace(fleet.robots[name], **settings)})


class Restarted(Trial):
    """One robot saves at `saved`, is killed at `killed`, and has a new localizer from `back`."""

    def go(self, saved, killed, back, now=BEFORE, fleet=None, robot=ROBOT, edit=iter):
        def events(given):
            self.memory = self.new = None
            for event in edit(given):
                t = event[0] - self.sim.start
                if self.memory is None and t >= saved:
                    self.memory = decode(encode(self.run.localizers[robot].remember(BEFORE)))
                    self.knew = learnt(self.run.localizers[robot])
                if t >= killed and self.new is None:
                    self.new = Localizer(fleet or self.fleet, robot, session=1)
                    self.new.recall(self.memory, lambda: now)
                    self.run.localizers[robot] = self.new
                if event[1] != robot or not killed <= t < back:
                    yield event

        self.play(edit=events)
        self.notes = " ".join(self.new.take_notes())
        return self


def blind(after, seed=11, **changes):
    plan = {"robots": 1, "duration": after + 5, "faults": (Fault("no_ceiling", start=after),)}
    return Restarted("taped_ceiling", seed, **{**plan, **changes})


def zeroed(at):
    """The driver's odometry begins anew."""

    def edit(events):
        T_new_old = None
        for received, robot, m in events:
            if isinstance(m, VelocitySample) and received >= Simulation.start + at:
                T_new_old = SE3.inverse(from_xyz_quat(m.pose)) if T_new_old is None else T_new_old
                m = replace(m, pose=to_xyz_quat(T_new_old @ from_xyz_quat(m.pose)))
            yield received, robot, m

    return edit


@cache
def driven():
    """A trial that has ended, at rest, after a drive."""
    return Trial("taped_ceiling", robots=1, duration=17.0).play()


def memory():
    return driven().run.localizers[ROBOT].remember(BEFORE)


def started(fleet, now=BEFORE, saved=None, mounts=()):
    """A new localizer, after a second of the same drive's start, with no marker in view."""
    localizer = Localizer(fleet, ROBOT)
    for frames in mounts:
        localizer.set_transform(*frames)
    localizer.recall(saved or memory(), lambda: now)
    for received, _, sample in Trial("taped_ceiling", robots=1, duration=1.0).sim.events():
        if mounts or getattr(sample, "topic", "") != CAMERA:
            localizer.add(sample, received)
    return localizer


def test_it_carries_on_by_the_odometry_and_says_that_it_is_unconfirmed():
    trial = blind(8.0).go(7.0, 8.0, 11.0)
    after = trial.estimates(ROBOT, 8.5)
    assert after[0].stamp - trial.sim.start < 11.3 and trial.misses(ROBOT, 11).max() < 0.15
    assert np.linalg.norm(after[0].T_map_base - trial.memory.pose.T_map_base) > 0.8
    assert {each.mode for each in after} == {Mode.RECOVERING}
    status = trial.status(ROBOT)
    assert status.level is Level.WARN and status.message.startswith("unconfirmed")


@pytest.mark.slow
def test_the_covariance_of_a_resumed_pose_is_honest():
    squares = []
    for seed in range(12):
        trial = blind(6.0, seed, duration=12.0, wheel_yaw_error=0.1 * (-1) ** seed)
        errors = trial.go(5.0, 6.0, 11.0).errors(ROBOT, 11)
        squares.append(np.mean((errors.errors / errors.sigmas)[:, [0, 1, 5]] ** 2))
    assert 0.3 < np.mean(squares) < 1.5


def test_the_first_marker_that_agrees_confirms_it():
    trial = blind(8.0, faults=(Fault("no_ceiling", start=8.0, end=12.0),)).go(7.0, 8.0, 10.0)
    assert {each.mode for each in trial.estimates(ROBOT, 12.4)} == {Mode.TRACKING}
    assert not trial.status(ROBOT).resets


@pytest.mark.parametrize(
    ("name", "changes", "within"),
    [
        ("taped_ceiling", {"robots": 1}, 0.15),
        ("uwb", {}, 0.6),
        ("rtk_faults", {"compasses": (ROBOT,)}, 0.3),
        ("beacon", {}, 0.3),
    ],
)
def test_a_robot_that_was_carried_is_right_as_soon_as_on_a_fresh_start(name, changes, within):
    def first_right(**settings):
        trial = Restarted(
            name, duration=17.0, faults=(Fault("teleport", start=9.5, amount=3.0),), **changes
        )
        trial.go(8.0, 9.0, 10.0, REBOOTED, with_robot(trial.fleet, **settings))
        after, right = trial.estimates(ROBOT, 10), trial.misses(ROBOT, 10) < within
        assert right[-1]
        assert all(e.mode >= Mode.RECOVERING for e in after[: right.argmax()] if settings)
        return after[right.argmax()].stamp, right[0]

    (fresh, _), (resumed, at_once) = first_right(), first_right(resume_after_reboot=True)
    assert not at_once and resumed < fresh + 0.6


@pytest.mark.parametrize("name", ["uwb", "rtk_faults"])
def test_ranges_and_satellites_confirm_it(name):
    trial = Restarted(name, duration=14.0, faults=()).go(9.0, 9.0, 10.0)
    assert trial.estimates(ROBOT, 10)[0].mode is Mode.RECOVERING
    assert {each.mode for each in trial.estimates(ROBOT, 12)} == {Mode.TRACKING}
    assert not trial.status(ROBOT).resets


@pytest.mark.parametrize("team_size", [1, 8])
def test_teammates_do_not_lean_on_it(team_size):
    faults = (Fault("no_ceiling", start=5.0), Fault("no_cameras", "limo2", 5.0, 7.0))
    trial = Restarted(
        "circle",
        robots=2,
        duration=10.0,
        faults=(*faults, Fault("teleport", ROBOT, 6.0, amount=0.2)),
    )
    trial.teams_of(team_size)
    trial.go(5.0, 5.5, 6.5)
    if team_size == 1:
        assert set(trial.reasons("limo2", 7)) == {Reason.NEIGHBOUR_LOST}
    else:  # It is limo2 that corrects limo1.
        assert trial.misses(ROBOT, 7)[0] > 0.15 > 0.06 > trial.misses(ROBOT, 8.5).max()
    assert trial.misses("limo2", 6).max() < 0.05 and not trial.resets("limo2")


def test_a_teammate_in_view_confirms_it():
    trial = Restarted("circle", robots=2, duration=9.0).go(5.0, 5.0, 6.0, robot="limo2")
    assert trial.estimates("limo2", 6)[0].mode is Mode.RECOVERING
    assert trial.status("limo2").mode is Mode.TRACKING and trial.status(ROBOT).team == ("limo2",)


def test_where_nothing_could_confirm_it_it_takes_the_initial_poses_place():
    plan = {"robots": 2, "leaders": (), "ceiling_markers": 0, "start_known": True, "speed": 0.3}
    trial = Restarted("circle", duration=9.0, **plan).go(6.0, 6.0, 7.0)
    assert trial.estimates(ROBOT, 7)[0].mode is Mode.DEAD_RECKONING
    assert trial.misses(ROBOT, 7).max() < 0.1


@pytest.mark.parametrize(
    ("now", "edit", "words"),
    [
        (REBOOTED, iter, "rebooted"),
        (NEW_DRIVER, zeroed(8.2), "begun anew"),
        (BEFORE, zeroed(9.15), "begun anew"),
    ],
)
def test_without_the_odometry_since_a_key_must_ask_for_the_pose(now, edit, words):
    trial = blind(7.0, duration=10.0).go(7.0, 8.0, 9.0, now, edit=edit)
    assert not trial.estimates(ROBOT, 8.1) and words in trial.notes
    assert "resume_after_reboot" in trial.notes


def test_after_a_reboot_the_key_gives_the_pose_at_which_it_stood():
    localizer = started(with_robot(driven().fleet, resume_after_reboot=True), REBOOTED)
    estimate, last = localizer.estimate(), driven().estimates(ROBOT)[-1]
    np.testing.assert_allclose(estimate.T_map_base, last.T_map_base, atol=0.02)
    assert estimate.mode is Mode.RECOVERING and estimate.covariance[0, 0] < 0.1**2


def test_a_drive_between_the_boot_and_the_nodes_start_widens_the_pose():
    faults = (Fault("no_ceiling", start=3.5),)
    trial = Restarted("circle", robots=1, duration=8.0, stand=4.0, speed=0.3, faults=faults)
    fleet = with_robot(trial.fleet, resume_after_reboot=True)
    errors = trial.go(3.4, 3.5, 7.0, REBOOTED, fleet, edit=zeroed(3.6)).errors(ROBOT, 7)
    assert trial.misses(ROBOT, 7).min() > 0.4
    assert 0.3 < abs(errors.errors / errors.sigmas)[:, [0, 1, 5]].max() < 2


@pytest.mark.parametrize(("off", "resets"), [(0.1, 0), (2.0, 1)])
def test_a_latched_pose_confirms_it_or_overrules_it(off, resets):
    sources = (PoseSource(topic="/amcl_pose"),)
    fleet = with_robot(driven().fleet, resume_after_reboot=True, pose_sources=sources)
    localizer = started(fleet, REBOOTED)
    T = localizer.estimate().T_map_base @ SE3.exp((0, 0, 0, off, 0, 0))
    start, flat = driven().sim.start, np.diag((1e-3, 1e-3, 1e3, 1e3, 1e3, 1e-3))
    localizer.add(PoseSample(start - 60, "map", "/amcl_pose", to_xyz_quat(T), flat), start + 1)
    for received, _, sample in Trial("taped_ceiling", robots=1, duration=2.0).sim.events():
        if received > start + 1 and getattr(sample, "topic", "") != CAMERA:
            localizer.add(sample, received)
    status = localizer.status()
    assert status.mode is Mode.TRACKING and len(status.resets) == resets
    np.testing.assert_allclose(localizer.estimate().T_map_base, T, atol=0.11)


def test_a_lone_robots_first_fix_stays_its_datum():
    trial = Restarted("rtk_faults", duration=13.0, faults=())
    trial.fleet = replace(trial.fleet, datum=None)
    trial.go(9.0, 9.0, 10.0)
    assert trial.new.datum == trial.memory.pose.datum is not None
    assert trial.status(ROBOT).mode is Mode.TRACKING and not trial.status(ROBOT).resets


def test_calibrations_stay_while_their_settings_do():
    fleet, knew = driven().fleet, learnt(driven().run.localizers[ROBOT])
    fresh = learnt(
        started(with_robot(fleet, odometry=replace(fleet.robots[ROBOT].odometry, scale=1.01)))
    )
    for key, each in learnt(started(fleet, REBOOTED)).items():
        assert each.value == pytest.approx(knew[key].value, abs=1e-4)
        assert np.all(np.greater_equal(each.sigma, np.multiply(knew[key].sigma, 0.99)))
        assert fresh[key].value == pytest.approx(
            (0,) * len(each.value) if key[0] == WHEELS else each.value, abs=1e-4
        )
    assert knew[WHEELS, "scale"].sigma[0] < fresh[WHEELS, "scale"].sigma[0] / 2


@pytest.mark.parametrize("shift", [0.0, 0.02])
def test_a_calibration_goes_with_a_mount_that_tf_has_changed(shift):
    robot = driven().fleet.robots[ROBOT]
    (camera,) = (each for each in robot.cameras if each.topic == CAMERA)
    fleet = with_robot(driven().fleet, cameras=(replace(camera, T_base_sensor=None),))
    settings = Localizer(fleet, ROBOT)._supervisor.settings
    saved = replace(memory(), learning=memory().learning._replace(settings=settings))
    frame = next(m.frame for *_, m in driven().sim.events() if getattr(m, "topic", "") == CAMERA)
    T = camera.T_base_sensor @ SE3.exp((shift, 0, 0, 0, 0, 0))
    localizer = started(fleet, REBOOTED, saved, [(robot.base_frame, frame, T)])
    delay = learnt(localizer)[CAMERA, "delay"]
    assert (
        (delay.sigma[0] > 0.049)
        == ("mount has changed" in str(localizer.take_notes()))
        == bool(shift)
    )


def test_the_scale_of_the_sites_radios_is_kept():
    trial = Restarted("uwb", duration=25.6, faults=()).go(24.0, 24.0, 25.0)
    (key,) = (key for key in trial.knew if key[1] == "range scale")
    before, after = trial.knew[key], learnt(trial.new)[key]
    assert before.sigma[0] < after.sigma[0] < 1.5 * before.sigma[0] < 0.035
    assert after.value == pytest.approx(before.value, abs=before.sigma[0])


def moved_site(fleet, shift):
    T = SE3.exp((0, 0, 0, shift, 0, 0))
    markers = {
        n: replace(m, T_parent_marker=T @ m.T_parent_marker) for n, m in fleet.markers.items()
    }
    return replace(fleet, markers=markers)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda fleet: replace(fleet, world_frame="hall"), "its frame is 'map', not 'hall'"),
        (lambda fleet: replace(fleet, datum=Datum(latitude=1, longitude=2)), "datum"),
        (lambda fleet: moved_site(fleet, 3.0), "stand elsewhere"),
    ],
)
def test_another_worlds_is_ignored(change, words):
    with pytest.raises(InputError, match=words):
        started(change(driven().fleet))
    assert learnt(started(moved_site(driven().fleet, 0.05)))[WHEELS, "scale"].value[0]


def test_another_robots_or_another_clocks_is_ignored():
    fleet, simulated = driven().fleet, BEFORE._replace(clock=frozenset({"player"}))
    with pytest.raises(InputError, match="robot 'limo2'"):
        started(fleet, saved=replace(memory(), robot="limo2"))
    with pytest.raises(InputError, match="another clock"):
        started(fleet, simulated)
    saved = replace(memory(), circumstances=simulated)
    with pytest.raises(InputError, match="another run of the simulated clock"):
        started(fleet, BEFORE._replace(clock=frozenset({"another player"})), saved)
    rewound = started(with_robot(fleet, resume_after_reboot=True), simulated, saved)
    assert "another run of the simulated clock" in rewound.take_notes()[0]
    assert rewound.estimate() is None and abs(learnt(rewound)[WHEELS, "scale"].value[0]) < 1e-4


def test_no_damage_goes_unnoticed():
    data, rng = encode(memory()), np.random.default_rng(1)
    assert len(data) < 8000 and encode(decode(data))[:200] == data[:200]
    spoilt = [b"", b"[]", b"null", b"[" * 100_000, b"\0" * len(data), data[: len(data) // 2]]
    for at in rng.integers(20, len(data) - 1, 300):
        spoilt.append(data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :])
    for each in spoilt:
        try:
            decode(each)
        except InputError as error:
            assert "damaged" in str(error)
        else:  # A last digit that makes no other number.
            assert json.loads(each) == json.loads(data)
    with pytest.raises(InputError, match="version 2"):
        decode(data.replace(b'"version": 1', b'"version": 2'))


def writes(poses):
    """The seconds at which a robot with these poses, one a second, saves."""
    schedule, first = Schedule(), memory()
    return [t for t, pose in enumerate(poses) if schedule.take(replace(first, pose=pose), t)]


def at(x, speed, odometry=None):
    pose = memory().pose
    T_map, T_odom = (
        SE3.exp((0, 0, 0, way, 0, 0)) for way in (x, x if odometry is None else odometry)
    )
    return pose._replace(T_map_base=T_map, T_odom_base=T_odom, speed=speed, rate=0.0)


def test_it_saves_when_it_matters_and_never_often():
    assert writes([at(0, 0)] * 500) == [0]
    assert writes([at(min(t, 10), t < 10) for t in range(200)]) == [0, 10]
    assert np.diff(writes([at(t, 1) for t in range(200)])) == pytest.approx(SAVING_PERIOD, abs=1)
    assert writes([at(t + 2 * (t >= 7), 1, t) for t in range(20)]) == [0, 7]
    assert len(writes([at(t % 2, 0) for t in range(600)])) <= 5 + 600 / SAVING_PERIOD


def test_a_parked_robot_saves_when_a_reload_changes_its_world():
    schedule, first = Schedule(), memory()
    second = replace(first, world=first.world._replace(datum="another"))
    taken = [schedule.take(each, t) for t, each in enumerate((first, first, second, second))]
    assert taken == [True, False, True, False]


def reloaded(change, name="taped_ceiling", when=12.0, **plan):
    """Smooth odometry and estimates, with and without a new fleet file; and both localizers."""
    trial = Trial(name, **{"robots": 1, "duration": when + 0.7, **plan})
    found = []
    for reload_at in (when, np.inf):
        localizer, smooth, estimates = Localizer(trial.fleet, ROBOT), [], []
        for received, _, sample in trial.sim.events():
            if received - trial.sim.start > reload_at:
                old, localizer, reload_at = localizer, Localizer(change(trial.fleet), ROBOT), np.inf
                localizer.continue_from(old)
            localizer.add(sample, received)
            smooth += filter(None, [localizer.due_odometry()])
            estimates += filter(None, [localizer.due_estimate()])
        found.append((smooth, estimates, localizer))
    return found


def with_imu(**settings):
    return lambda fleet: with_robot(fleet, imu=replace(fleet.robots[ROBOT].imu, **settings))


@pytest.mark.parametrize(
    "change",
    [
        lambda fleet: replace(fleet, team_size=4),
        with_imu(gyro_noise=0.002),
        with_imu(T_base_sensor=SE3.exp((0, 0, 0, 0.02, 0, -0.1))),
    ],
)
def test_a_reload_neither_pauses_nor_moves_anything(change):
    (smooth, estimates, new), (unbroken, same, old) = reloaded(change, when=8.0)
    for outputs in (smooth, estimates):
        steps = np.diff([each.stamp for each in outputs])
        assert steps.min() > 0 and steps.max() < 0.045
    np.testing.assert_allclose(smooth[-1].T_odom_base, unbroken[-1].T_odom_base, atol=0.015)
    np.testing.assert_allclose(estimates[-1].T_map_base, same[-1].T_map_base, atol=0.02)
    assert not new.status().problems and not new.status().resets
    kept, known = (learnt(each)[WHEELS, "scale"] for each in (new, old))
    assert kept.sigma[0] < 1.3 * known.sigma[0] < 0.015
    assert kept.value[0] == pytest.approx(known.value[0], abs=known.sigma[0])


def test_a_reload_that_takes_the_imu_away_goes_on_by_the_wheels():
    (smooth, estimates, _), _ = reloaded(with_imu(enabled=False), when=6.0)
    for outputs in (smooth, estimates):
        assert np.diff([each.stamp for each in outputs]).max() < 0.045
    assert abs(np.diff([each.T_odom_base for each in smooth], axis=0)).max() < 0.02


def test_a_reload_to_another_world_drops_only_the_pose():
    faults = (Fault("no_ceiling", start=5.0),)
    (smooth, _, new), _ = reloaded(
        lambda f: replace(f, world_frame="hall"), when=6.0, faults=faults
    )
    assert new.estimate() is None and np.diff([each.stamp for each in smooth]).max() < 0.045


@pytest.mark.parametrize(("shift", "mode"), [(0.1, Mode.DEAD_RECKONING), (3.0, Mode.RECOVERING)])
def test_a_reload_that_moves_the_site_leaves_the_pose_unconfirmed(shift, mode):
    faults = (Fault("no_ceiling", start=4.0),)
    (_, estimates, _), _ = reloaded(lambda f: moved_site(f, shift), when=6.0, faults=faults)
    assert estimates[-1].mode is mode and np.diff([e.stamp for e in estimates]).max() < 0.045


def test_a_reload_confirms_no_saved_pose():
    fleet = with_robot(driven().fleet, resume_after_reboot=True)
    new = Localizer(replace(fleet, team_size=4), ROBOT)
    new.continue_from(started(fleet, REBOOTED))
    for received, _, sample in Trial("taped_ceiling", robots=1, duration=2.0).sim.events():
        if received > driven().sim.start + 1 and getattr(sample, "topic", "") != CAMERA:
            new.add(sample, received)
    assert new.status().message.startswith("unconfirmed")
