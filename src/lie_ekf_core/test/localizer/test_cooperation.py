"""Whole fleets, from simulated sensors to estimates: every graph of sightings, and every fault.

One short seeded run each. benchmarks/consistency.py holds NEES to narrow limits over many seeds.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from trial import Trial, sigma

from lie_ekf_core.groups import skew
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.results import Mode, Reason, Role
from lie_ekf_tools.simulator import Fault


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("circle", [Role.LEADER, Role.FOLLOWER_1, Role.FOLLOWER_2]),
        ("diamond", [Role.LEADER, Role.FOLLOWER_1, Role.FOLLOWER_1, Role.FOLLOWER_2]),
        ("mutual", [Role.LEADER, Role.FOLLOWER_1, Role.FOLLOWER_2]),
        ("two_leaders", [Role.LEADER, Role.FOLLOWER_1, Role.FOLLOWER_1, Role.LEADER]),
    ],
)
def test_any_graph_localizes_and_roles_follow_from_sight(name, roles):
    # Right under a lone marker any filter is unsure by 4 cm, so the long track gets more of them.
    trial = Trial(name, ceiling_markers=16 if name == "diamond" else None).play()
    trial.assert_localized()
    assert [trial.roles(robot, 5.0) for robot in trial.fleet.robots] == [{role} for role in roles]
    assert not any(map(trial.resets, trial.fleet.robots))


@pytest.mark.parametrize("name", ["ring", "mutual"])
def test_a_loop_with_no_marker_does_not_talk_itself_into_certainty(name):
    trial = Trial(name, duration=22.0, faults=(Fault("no_ceiling", start=6.0),)).play()
    trial.assert_localized(within=0.08)
    # At best the fleet's heading walks as the mean of its gyros does.
    least = trial.sim.scenario.gyro_noise**2 * 16.0 / len(trial.fleet.robots)
    for robot in trial.fleet.robots:
        assert trial.estimates(robot)[-1].covariance[5, 5] > least


def test_a_leader_that_loses_its_markers_is_helped_by_a_neighbour_that_has_them():
    faults = (Fault("no_ceiling", "limo1", 6.0), Fault("no_ceiling", "limo2", end=6.0))
    helped = Trial("handover", duration=25.0, faults=faults).play()
    alone = Trial("handover", duration=25.0, faults=faults, formation="chain").teams_of(1).play()
    helped.assert_localized()
    assert helped.roles("limo1", 3.0, 6.0) == helped.roles("limo2", 10.0) == {Role.LEADER}
    assert helped.roles("limo2", 3.0, 6.0) == helped.roles("limo1", 10.0) == {Role.FOLLOWER_1}
    assert sigma(helped.estimates("limo1")[-1]) < 0.7 * sigma(alone.estimates("limo1")[-1])


def test_a_robot_joins_late_while_driving_and_its_follower_waits_for_it():
    trial = Trial("circle", faults=(Fault("silent", "limo2", end=6.0),)).play()
    assert not trial.estimates("limo2", end=6.0) and not trial.estimates("limo3", end=6.0)
    trial.assert_localized(start=9.0)


def test_followers_dead_reckon_honestly_when_their_leader_leaves():
    trial = Trial("circle", duration=18.0, faults=(Fault("silent", "limo1", 7.0),)).play()
    trial.assert_localized("limo2", "limo3")
    estimates = trial.estimates("limo2", 7.0)
    assert estimates[-1].mode is Mode.DEAD_RECKONING
    assert sigma(estimates[-1]) > sigma(estimates[0])
    assert Reason.NEIGHBOUR_STALE in trial.reasons("limo2", 8.0)
    assert not any(reason.used for reason in trial.reasons("limo2", 8.0))


def test_a_restarted_leader_is_followed_again():
    def restart(run):
        run.localizers["limo1"] = Localizer(trial.fleet, "limo1", session=99)

    trial = Trial("circle")
    trial.play(7.0, restart)
    trial.assert_localized("limo1", start=10.0)
    trial.assert_localized("limo2", "limo3")
    assert trial.reasons("limo2", 10.0).count(Reason.FUSED) > 40


def test_a_leaders_wrong_reset_does_not_poison_its_followers():
    def reset(run):
        T = trial.sim.truth("limo1", [trial.sim.start + 7.0])[0]
        T[0, 3] += 2.0
        run.localizers["limo1"].reset(T, np.eye(6) * 1e-4)

    trial = Trial("circle")
    trial.play(7.0, reset)
    assert trial.misses("limo1", 7.0).max() > 1.9
    trial.assert_localized("limo1", start=10.0)
    trial.assert_localized("limo2", "limo3")


def test_a_carried_leader_does_not_drag_its_followers_along():
    carry = Fault("carry", "limo1", 6.0, 8.0, amount=0.5)
    trial = Trial("chain5", robots=3, radius=3.0, faults=(carry,)).play()
    trial.assert_localized("limo1", start=11.0)
    trial.assert_localized("limo2", "limo3")


def test_a_robot_with_other_software_can_lead():
    trial = Trial("foreign_leader").play()
    trial.assert_localized("limo2", "limo3")
    assert trial.roles("limo2", 5.0) == {Role.FOLLOWER_1} and not trial.estimates("limo1")


@pytest.mark.parametrize(
    "fault", [Fault("carry", None, 6.0, 9.0, 1.75), Fault("teleport", None, 9.0, amount=2.05)]
)
def test_a_robot_moved_two_metres_is_back_in_three_seconds(fault):
    Trial("carried", duration=17.0, faults=(fault,)).play().assert_localized(start=12.0)


@pytest.mark.parametrize("robot", ["limo1", "limo2"])
def test_a_robot_started_two_metres_off_is_back_in_three_seconds(robot):
    trial = Trial("circle", duration=9.0).misplace(robot).play()
    assert Reason.RESET_MARKERS_AGREE in trial.resets(robot)
    trial.assert_localized(start=3.0)


def test_a_burst_of_random_wrong_ids_cannot_move_the_robot():
    burst = Fault("wrong_ids", start=6.0, end=10.0)
    trial = Trial("chain5", robots=2, radius=3.0, faults=(burst,)).play()
    trial.assert_localized()
    assert not trial.resets("limo1") and not trial.resets("limo2")
    assert Reason.OUTLIER in trial.reasons("limo1", 6.0, 10.0)


@pytest.mark.parametrize(
    "misread",
    [lambda t: 6.0 < t < 6.5, lambda t: t > 6.0 and int(t * 5) % 2],
    ids=["for half a second", "half of the time"],
)
def test_one_wrong_id_that_repeats_cannot_move_the_robot(misread):
    def tamper(t, robot, image):
        if misread(t):
            image.ids = [marker + 3 for marker in image.ids]

    trial = Trial("carried", faults=(), speed=0.02).play(tamper=tamper)
    assert Reason.OUTLIER in trial.reasons("limo1") and not trial.resets("limo1")
    trial.assert_localized(within=0.1)  # It is under a lone marker; the wrong one is 4.5 m away.


@pytest.mark.parametrize(
    "fault",
    [Fault("flips", amount=0.3), Fault("glare", amount=8.0), Fault("wrong_ids", amount=0.1)],
)
def test_bad_detections_among_good_ones_do_no_harm(fault):
    Trial("circle", robots=2, faults=(fault,)).play().assert_localized(within=0.04)


def test_a_flipped_marker_still_gives_its_position():
    trial = Trial("circle", robots=1, faults=(Fault("flips", start=5.0),)).play()
    trial.assert_localized()
    assert sum(reason.used for reason in trial.reasons("limo1", 5.0)) > 0.8 * 9 * 15


@pytest.mark.parametrize("robot", ["limo1", "limo2"])
def test_wheel_slip_is_named_and_does_not_lock_the_markers_out(robot):
    trial = Trial("circle", robots=2, faults=(Fault("slip", robot, 6.0, 8.0, 0.2),)).play()
    trial.assert_localized()
    assert Reason.WHEEL_SLIP in trial.reasons(robot, 6.0, 8.0)
    assert trial.reasons(robot, 9.0).count(Reason.FUSED) > 0.9 * 5 * 15


@pytest.mark.parametrize("kind", ["no_imu", "no_wheels", "no_cameras"])
def test_a_follower_goes_on_without_any_one_sensor(kind):
    trial = Trial("circle", robots=2, faults=(Fault(kind, "limo2", 6.0, 10.0),)).play()
    trial.assert_localized()


def test_a_follower_comes_back_from_a_blackout_and_its_own_follower_is_unharmed():
    trial = Trial("circle", duration=18.0, faults=(Fault("silent", "limo2", 6.0, 12.0),)).play()
    trial.assert_localized("limo2", start=15.0)
    trial.assert_localized("limo1", "limo3")


@pytest.mark.parametrize("quiet", [False, True], ids=["noisy wheels", "quiet wheels"])
def test_a_robot_parked_out_of_sight_of_markers_does_not_drift(quiet):
    blind = Fault("no_ceiling", start=7.0)
    plan = {"robots": 1, "duration": 50.0, "drive": 3.0, "pause": 100.0, "faults": (blind,)}
    trial = Trial("circle", wheels_quiet_at_rest=quiet, **plan).play()
    estimates = trial.estimates("limo1", 10.0)
    T = np.array([e.T_map_base for e in estimates])
    assert len(T) > 1500 and sigma(estimates[-1]) < 1.01 * sigma(estimates[0])
    # Learning the biases still refines the pose. Wheels and gyro would walk 1 cm and 6 mrad.
    assert np.ptp(T[:, :3, 3], axis=0).max() < 4e-3 and np.ptp(T[:, :2, :2], axis=0).max() < 2e-3


def test_a_parked_follower_is_never_surer_than_its_leader_allows():
    trial = Trial("parked", duration=45.0).play()
    trial.assert_localized()
    for second in range(5, 45):
        leader, follower = (trial.estimates(r, second, second + 0.1)[0] for r in ("limo1", "limo2"))
        J = np.hstack([np.eye(3), -skew((follower.T_map_base - leader.T_map_base)[:3, 3])])
        assert sigma(follower) > 0.99 * np.trace(J @ leader.covariance @ J.T) ** 0.5


def test_the_simulators_documented_example_runs():
    page = (Path(__file__).parents[4] / "docs/simulator.md").read_text()
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert np.linalg.norm(names["miss"]) < 0.05
