"""Teams: what a robot gains from its teammates' records, and what a bad teammate can't do to it."""

import heapq
import math
import random
from dataclasses import fields, replace
from functools import cache
from itertools import count
from operator import itemgetter

import numpy as np
import pytest
from trial import Trial, sigma

from lie_ekf_core.localizer import Localizer
from lie_ekf_core.localizer.estimator.startup import LEVEL_SIGMA
from lie_ekf_core.measurements import VelocitySample
from lie_ekf_core.results import Mode, Reason, Role, TeamRecords
from lie_ekf_tools.simulator import Fault, Flaws


class Linked(Trial):
    """Its records go through `link(t, sender, records)`, which gives (delay, records) pairs."""

    def play_over(self, link, before=None, tamper=None):
        queue, order = [], count()

        def intercept(run):
            if before:
                before(run)
            for localizer in run.localizers.values():
                localizer.add = gated(localizer, localizer.add)

        def gated(localizer, add):
            def gate(message, received):
                while queue and queue[0][0] <= received:
                    at, _, deliver, records = heapq.heappop(queue)
                    deliver(records, at)
                if not isinstance(message, TeamRecords):
                    return add(message, received)
                for delay, records in link(received - self.sim.start, message.robot, message):
                    heapq.heappush(queue, (received + delay, next(order), add, records))

            return gate

        def watch(*image):
            self.note_problems()
            if tamper:
                tamper(*image)

        self.problems = set()
        return self.play(0.0, intercept, watch)

    def note_problems(self):
        for name in self.fleet.robots:
            self.problems |= {
                (name, p.source.split("/")[1], p.reason) for p in self.status(name).problems
            }


def perfect(t, sender, records):
    return [(0.0, records)]


def convoy(**changes):
    return Linked("chain5", **{"robots": 3, "radius": 3.0, **changes})


def test_a_sighting_corrects_both_robots():
    blind = (Fault("no_ceiling", start=6.0),)
    team, alone = (convoy(duration=25.0, faults=blind).teams_of(n).play() for n in (3, 1))
    team.assert_localized()
    assert (
        sorted(team.status("limo1").team) == ["limo2", "limo3"] and not alone.status("limo1").team
    )
    assert sigma(team.estimates("limo1")[-1]) < 0.7 * sigma(alone.estimates("limo1")[-1])


@pytest.mark.slow
def test_a_taped_team_is_honest_over_seeds():
    trials = [Trial("taped_ceiling", seed, duration=16.0).play() for seed in range(6)]
    for robot in ("limo1", "limo2", "limo3"):
        assert 0.5 < np.mean([trial.errors(robot, 5.0).mean_nees for trial in trials]) < 1.5
        assert not any(trial.resets(robot) for trial in trials)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_chain_longer_than_a_team_is_led_through_its_edges(size):
    trial = Trial("chain5").teams_of(size).play()
    trial.assert_localized(start=6.0)
    assert [len(trial.status(robot).team) for robot in trial.fleet.robots] == [size - 1] * 5
    assert trial.roles("limo5", 8.0) == {Role.FOLLOWER_2}


def chains(seeds, team_size=8, **plan):
    rates = {"imu_rate": 50.0, "wheel_rate": 25.0, "camera_rate": 10.0}
    return [Trial("chain10", s, **rates, **plan).teams_of(team_size).play() for s in range(seeds)]


def nees_down_the_chain(trials):
    return np.mean([t.errors(r, 3.0).mean_nees for t in trials for r in list(t.fleet.robots)[2:]])


def test_a_team_that_forms_counts_nothing_twice():
    teams, (alone,) = chains(8, robots=6, duration=4.0), chains(1, robots=1, duration=4.0)
    assert 0.5 < nees_down_the_chain(teams) < 1.5
    # All that standing followers know of tilt, but through the leader, is that each is about level.
    own, joint = (t.errors("limo1", 3.0).sigmas[0, 3:5] for t in (alone, teams[0]))
    assert joint**-2 == pytest.approx(own**-2 + 5 * LEVEL_SIGMA**-2, rel=0.1)
    assert (joint**-2 < 1.02 * (own**-2 + 5 * LEVEL_SIGMA**-2)).all()


def test_robots_of_a_small_fleet_join_before_they_meet_and_lose_nothing():
    blind = (Fault("no_ceiling", start=0.0),)
    plan = {"robots": 2, "start_known": True, "duration": 3.0, "faults": blind}

    def unseen(t, robot, image):
        image.ids, image.poses = [], []

    team, alone = (convoy(**plan).teams_of(size).play(tamper=unseen) for size in (2, 1))
    assert team.status("limo1").team == ("limo2",)
    block = team.run.localizers["limo1"]._supervisor.run.estimator.members["limo2"].pose()[1]
    assert np.trace(block[3:, 3:]) ** 0.5 == pytest.approx(
        sigma(alone.estimates("limo2")[-1]), rel=0.03
    )
    assert sigma(team.estimates("limo1")[-1]) == pytest.approx(
        sigma(alone.estimates("limo1")[-1]), rel=0.01
    )


@pytest.mark.slow
def test_the_edges_of_teams_count_nothing_twice():
    assert 0.5 < nees_down_the_chain(chains(3, team_size=3, robots=8, duration=8.0)) < 1.25


def test_a_robot_that_is_only_seen_waits_for_that_and_then_has_its_pose():
    trial = Trial("circle", leaders=("limo3",)).play()
    assert not trial.fleet.robots["limo1"].cameras
    trial.assert_localized()
    assert trial.misses("limo1", 0.0).max() < 0.3
    assert trial.roles("limo2", 6.0) == {Role.FOLLOWER_1}
    assert trial.roles("limo1", 6.0) == {Role.FOLLOWER_2}
    unseen = Trial("circle", leaders=("limo3",), duration=3.0).teams_of(1).play()
    assert not unseen.estimates("limo1") and "waits to be seen" in unseen.status("limo1").message


def test_with_nothing_to_tie_the_fleet_to_the_world_the_robot_in_front_is_the_origin():
    trial = Trial("circle", leaders=(), duration=4.0)
    carried = {id: marker for id, marker in trial.fleet.markers.items() if marker.robot}
    trial.fleet = replace(trial.fleet, markers=carried)
    trial.play()
    assert np.abs(trial.estimates("limo1")[0].T_map_base[:3, 3]).max() < 0.01
    assert trial.estimates("limo3")


def test_a_robot_on_the_previous_release_is_followed_by_its_published_pose():
    def without_teams(run):
        run.localizers["limo1"] = Localizer(replace(trial.fleet, team_size=1), "limo1")

    trial = convoy()
    trial.play_over(perfect, without_teams)
    trial.assert_localized()
    assert trial.status("limo2").team == ("limo3",) and not trial.problems


def test_loss_and_delay_cost_little():
    rng = random.Random(0)

    def link(t, sender, records):
        return [(rng.uniform(0.15, 0.25), records)] * (rng.random() > 0.3)

    trial = convoy(duration=20.0).play_over(link)
    trial.assert_localized()
    assert all(len(trial.status(robot).team) == 2 for robot in trial.fleet.robots)
    assert not trial.problems


def test_a_silent_teammate_delays_no_output_and_no_fixed_marker_by_a_second():
    trial, delays = convoy(), []
    record = trial._verdicts["limo1"].append

    class Timed(list):
        def append(self, verdict):
            record(verdict)
            if verdict.marker is not None and trial.estimates("limo1"):
                delays.append(trial._estimates["limo1"][-1].stamp - verdict.stamp)

    trial._verdicts["limo1"] = Timed()
    trial.play_over(lambda t, sender, records: [(0.0, records)] * (t < 7 or sender == "limo1"))
    assert 0.7 < max(delays) < 1.0 and not trial.status("limo1").team
    assert np.diff([e.stamp for e in trial.estimates("limo1")]).max() < 0.035
    assert ("limo1", "limo2", Reason.TEAMMATE_DROPPED) in trial.problems


def assert_contained(trial, culprit="limo3", reason=Reason.TEAMMATE_DROPPED):
    others = [robot for robot in trial.fleet.robots if robot != culprit]
    trial.assert_localized(*others, within=0.04)
    assert not any(map(trial.resets, others))
    assert all((robot, culprit, reason) in trial.problems for robot in others)


def test_a_teammate_that_jumps_is_dropped_and_named_and_comes_back():
    fault = Fault("teleport", "limo3", 6.0, amount=-0.2)
    trial = convoy(duration=16.0, faults=(fault,)).play_over(perfect)
    assert_contained(trial)
    trial.assert_localized("limo3", start=12.0)
    assert "limo3" in trial.status("limo1").team


@pytest.mark.parametrize(
    "fault",
    [Fault("slip", "limo3", 6.0, 8.0, 0.2), Fault("carry", "limo3", 6.0, 8.0, -0.3)],
    ids=lambda fault: fault.kind,
)
def test_a_teammate_with_a_known_fault_names_it_and_stays_in_the_team(fault):
    trial = convoy(duration=16.0, faults=(fault,)).play_over(perfect)
    trial.assert_localized("limo1", "limo2", within=0.04)
    trial.assert_localized("limo3", start=12.0)
    assert not any(map(trial.resets, ("limo1", "limo2")))
    assert {problem[:2] for problem in trial.problems} == {("limo3", "limo3")}
    assert "limo3" in trial.status("limo1").team


def test_a_teammate_that_restarts_is_dropped_and_comes_back():
    def restart(run):
        run.localizers["limo2"] = Localizer(trial.fleet, "limo2", session=99)

    trial = convoy()
    trial.play(7.0, restart).assert_localized("limo1", "limo3", within=0.04)
    status = trial.status("limo1")
    (source,) = [s for s in status.sources if s.name == "/limo2/lie_ekf/records"]
    assert source.counts[Reason.TEAMMATE_DROPPED] == 1 and "limo2" in status.team


@pytest.mark.slow
@pytest.mark.parametrize("records", [-30, -10, 5, 864000])
def test_a_teammate_with_a_wrong_clock_is_named(records):
    def link(t, sender, message):
        if sender == "limo3" and t > 6:
            shift = records / 10
            message = replace(message, stamp=message.stamp + shift, newest=message.newest + records)
        return [(0.0, message)]

    assert_contained(convoy().play_over(link), reason=Reason.CLOCK_OFFSET)


def test_a_misplaced_marker_on_a_teammate_does_not_move_robots_that_know_better():
    def knocked(t, robot, image):
        if t > 6 and image.ids == [102]:
            image.poses = [np.add(image.poses[0], (0.08, 0, 0, 0, 0, 0, 0))]

    trial = convoy(leaders=("limo1", "limo2", "limo3")).play_over(perfect, tamper=knocked)
    trial.assert_localized(within=0.04)
    said = [p.message for p in trial.status("limo1").problems]
    assert any("marker 102" in words and "place on limo2" in words for words in said)
    assert not any(map(trial.resets, trial.fleet.robots))


def scaled(column, factor, offset=0.0):
    def change(message):
        motion = message.motion.reshape(-1, 46).copy()
        motion[:, [18 + column, 32 + column]] *= factor
        motion[:, [18 + column, 32 + column]] += offset
        return replace(message, motion=motion.ravel())

    return change


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (scaled(7, 3.0), Reason.TEAMMATE_DROPPED),
        (scaled(3, 1.0, 0.3), Reason.TEAMMATE_DROPPED),
        (scaled(0, 0.0, 1.0), Reason.TEAMMATE_DROPPED),
        (scaled(4, math.nan), Reason.OUT_OF_RANGE),
        (lambda m: replace(m, motion=np.tile(m.motion, 20)), Reason.MALFORMED),
        (lambda m: replace(m, frame="odom"), Reason.WRONG_FRAME),
    ],
    ids=["wheels", "gyro", "stands", "nan", "long", "frame"],
)
def test_a_teammate_that_sends_nonsense_is_named_and_harms_nobody(change, reason):
    def link(t, sender, message):
        return [(0.0, change(message) if sender == "limo3" and t > 6 else message)]

    assert_contained(convoy().play_over(link), reason=reason)


@cache
def inbox():
    """All that the first of a taped pair receives."""
    trial, found = Trial("circle", robots=2, duration=6.0, stand=1.0, flaws=Flaws()), []

    def listen(run):
        add = run.localizers["limo1"].add
        run.localizers["limo1"].add = lambda *both: (found.append(both), add(*both))

    return trial.play(0.0, listen).fleet, found


def spoilt(value, rng):
    number = rng.choice((0, -1, 0.5, 3, 70, 1e9, 1e-30, math.nan, math.inf))
    if isinstance(value, np.ndarray):
        if not len(value) or rng.random() < 0.2:
            return rng.choice((value[1:], np.r_[value, 1.0]))
        value = value.copy()
        value[rng.randrange(len(value))] = number
        return value
    if isinstance(value, list):
        return rng.choice((["limo1"] * 17, ["stranger"], []))
    return (
        type(value)(number)
        if isinstance(value, float)
        else rng.choice((0, 3, 2**40))
        if isinstance(value, int)
        else "x"
    )


@pytest.mark.parametrize("seed", range(25))
def test_no_record_breaks_a_robot(seed):
    (fleet, messages), rng, said = inbox(), random.Random(seed), []
    localizer = Localizer(fleet, "limo1", on_verdict=lambda verdict: said.append(verdict.reason))
    localizer.drop = lambda topic, cause: pytest.fail(cause)  # A bug that `add` has caught.
    for message, received in messages:
        if isinstance(message, TeamRecords) and rng.random() < 0.3:
            name = rng.choice(
                [f.name for f in fields(message)] + ["motion", "sightings", "state"] * 4
            )
            message = replace(message, **{name: spoilt(getattr(message, name), rng)})
        localizer.add(message, received)
        if estimate := localizer.due_estimate():
            assert np.isfinite(np.linalg.cholesky(estimate.covariance)).all()
    assert Reason.RESET_NUMERICAL not in said and localizer.estimate().mode is Mode.TRACKING


@pytest.mark.slow
def test_a_camera_that_moves_with_its_marker_learns_no_false_delay():
    plan = {"robots": 2, "speed": 0.2, "drive": 4.0, "pause": 2.0, "flaws": Flaws()}
    trial = Trial("circle", duration=90.0, **plan).play()
    (built,) = trial.sim.built.robots["limo2"].cameras.values()
    (delay,) = [x for s in trial.status("limo2").sources for x in s.learnt if x.name == "delay"]
    assert abs(delay.value[0] - built.delay) < 2.5 * delay.sigma[0]


def test_a_team_waits_for_wheels_that_come_late():
    def delayed(event):
        at, robot, sample = event
        return at + 0.3 * (robot == "limo2" and isinstance(sample, VelocitySample)), robot, sample

    trial = convoy(robots=2, duration=10.0)
    trial.play(edit=lambda events: sorted(map(delayed, events), key=itemgetter(0)))
    trial.assert_localized()
    assert trial.status("limo1").team == ("limo2",)
    assert Reason.TOO_LATE not in trial.reasons("limo2", 2.0)


def test_one_late_wheel_sample_does_not_delay_records_for_good():
    trial, ages = convoy(robots=2, duration=24.0), []

    def link(t, sender, records):
        ages.append((t, t - (records.stamp - trial.sim.start)))
        return [(0.0, records)]

    def delayed(event):
        at, robot, sample = event
        late = isinstance(sample, VelocitySample) and 4 < at - trial.sim.start < 4.25
        return trial.sim.start + 4.25 if late else at, robot, sample

    events = sorted(map(delayed, trial.sim.events()), key=itemgetter(0))
    trial.sim.events = lambda: events
    trial.play_over(link)
    assert max(age for t, age in ages if 4 < t < 6) > 0.15 > 0.05 > ages[-1][1]


def test_a_refused_message_leaves_a_teammates_mounts_as_they_were():
    fleet, messages = inbox()
    localizer = Localizer(fleet, "limo1")
    *earlier, (last, received) = [
        pair for pair in messages if not isinstance(pair[0], TeamRecords) or len(pair[0].sightings)
    ]
    while not isinstance(last, TeamRecords):
        last, received = earlier.pop()
    for pair in earlier:
        localizer.add(*pair)
    teammate = localizer._inputs.teammates["limo2"]
    lever, mounts = teammate.base[:], last.mounts + np.float32(0.5)
    localizer.add(replace(last, mounts=mounts, sightings=last.sightings * 1e-9), received)
    assert teammate.log.problems(received, None) and teammate.base[:] == lever


def test_glare_in_a_newcomers_first_image_does_not_tie_it_askew():
    glare = {"faults": (Fault("glare", amount=8.0),), "start_known": True, "duration": 3.0}
    trials = [Trial("circle", seed, **glare).play() for seed in range(1, 7)]
    assert max(t.errors(robot, 2.0).mean_nees for t in trials for robot in t.fleet.robots) < 3
