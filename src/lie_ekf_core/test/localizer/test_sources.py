"""The interface for sources, tried with ranges to beacons and with the built-in ones."""

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from trial import Trial

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.frames import Frames
from lie_ekf_core.groups import SE3, SO3
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import Detections, SourceMessage, VelocitySample
from lie_ekf_core.models.state import heading
from lie_ekf_core.results import Mode, Reason, Role
from lie_ekf_core.sources import (
    Block,
    Hypothesis,
    Residual,
    Sample,
    Sensor,
    Source,
    State,
    register,
    registry,
    setting,
)
from lie_ekf_core.sources.log import SourceLog
from lie_ekf_core.sources.pose import Poses, PoseSource, WorldPose
from lie_ekf_core.sources.source import Context
from lie_ekf_core.sources.velocity import Velocities, VelocitySource

BEACONS = np.array([(4, 0, 2), (-3, 3, 0.5), (-2, -4, 2.5), (1, 4, 1)], float)
BIAS, ANTENNA = Block("range bias", (0.3,), "m"), SE3.exp((0, 0, 0, 0.2, 0.1, 0.3))


@dataclass(frozen=True, eq=False, kw_only=True)
class Radio(Sensor):
    sigma: float = setting(0.02, 1e-3, 1, "m")
    channel: int = setting(parse=int)


class Ranges(Source):
    key, kind, Settings, message_types = "ranges", "beacon", Radio, ("a_msgs/msg/Range",)
    calibrations, shared = (BIAS,), True

    def read(self, message):
        if message.range < 0:
            raise InputError("a range is negative; check the radio")
        return [Sample((message.range,), message.id)]

    def linearize(self, sample, state):
        line = (BEACONS[sample.target] - state.T_map_sensor[:3, 3]) @ state.T_map_sensor[:3, :3]
        distance = np.linalg.norm(line)
        return Residual(
            sample.values - distance - state.calibrations[BIAS],
            np.array([[self.settings.sigma**2]]),
            by_sensor=np.r_[0, 0, 0, -line / distance][None],
            by_blocks={BIAS: np.ones((1, 1))},
        )


@pytest.fixture(autouse=True)
def registered():
    register(Ranges)
    yield
    del registry.KINDS["ranges"], registry.BY_KIND["beacon"], registry.MESSAGE_TYPES["beacon"]


def ranged(seed=1, tamper=lambda t, message: message, **plan):
    """limo1 has a radio in place of its camera, whose ranges are 20 cm too long."""
    trial, rng = (
        Trial("circle", seed, **{"robots": 1, "start_known": True, **plan}),
        np.random.default_rng(seed),
    )
    radio = Radio(topic="/radio", channel=1, T_base_sensor=ANTENNA)
    first = replace(trial.fleet.robots["limo1"], cameras=(), other_sources={"ranges": (radio,)})
    trial.fleet = replace(trial.fleet, robots={**trial.fleet.robots, "limo1": first})

    def with_ranges(events):
        times = np.arange(0.5, trial.sim.scenario.duration, 0.1)
        events = [e for e in events if not (e[1] == "limo1" and isinstance(e[2], Detections))]
        for t, T in zip(
            times, trial.sim.truth("limo1", trial.sim.start + times) @ ANTENNA, strict=True
        ):
            for id, beacon in enumerate(BEACONS):
                said = SimpleNamespace(
                    id=id, range=math.dist(beacon, T[:3, 3]) + rng.normal(0.2, 0.02)
                )
                message = SourceMessage(trial.sim.start + t, "", "/radio", tamper(t, said))
                events.append((message.stamp + 0.05, "limo1", message))
        return sorted(events, key=itemgetter(0))

    return trial.play(edit=with_ranges)


def radio_of(trial):
    return next(source for source in trial.status("limo1").sources if source.kind == "beacon")


def test_a_source_leads_a_robot_honestly_and_learns_its_calibration():
    trials = [ranged(seed) for seed in range(5)]
    assert 0.4 < np.mean([trial.errors("limo1", 4.0).mean_nees for trial in trials]) < 1.6
    for trial in trials:
        trial.assert_localized(within=0.05)
        (bias,) = radio_of(trial).learnt
        assert abs(bias.value[0] - 0.2) < 3.5 * bias.sigma[0] < 0.02
        assert trial.roles("limo1", 3.0) == {Role.LEADER} and not trial.status("limo1").problems


def test_teammates_fuse_a_shared_source():
    trial = ranged(robots=2)
    trial.assert_localized(within=0.06)
    assert trial.status("limo2").team == ("limo1",)
    assert trial.roles("limo2", 5.0) == {Role.FOLLOWER_1}


def test_a_target_that_keeps_failing_is_named_and_does_no_harm():
    def moved(t, message):
        return SimpleNamespace(id=message.id, range=message.range + 3 * (message.id == 2 and t > 4))

    trial = ranged(tamper=moved)
    trial.assert_localized(within=0.06)
    (problem,) = trial.status("limo1").problems
    assert "/radio: beacon 2 keeps disagreeing" in problem.message


def test_a_message_that_its_source_refuses_is_counted_with_the_remedy():
    trial = ranged(tamper=lambda t, m: SimpleNamespace(id=m.id, range=-1) if t > 13 else m)
    assert radio_of(trial).counts[Reason.MALFORMED] > 30
    assert "/radio: a range is negative; check the radio" in trial.status("limo1").message


def test_a_target_counts_once_at_a_stamp():
    trial = ranged(tamper=lambda t, m: m if m.id < 3 else SimpleNamespace(id=0, range=9.0))
    counts = radio_of(trial).counts
    assert counts[Reason.REPEATED] == 135 and Reason.OUTLIER not in counts


@pytest.mark.parametrize(
    "spoil",
    [
        lambda residual: 1 / 0,
        lambda residual: residual._replace(R=-residual.R * 1e6),
        lambda residual: residual._replace(R=residual.R[0]),
        lambda residual: residual._replace(by_sensor=np.ones((2, 6))),
        lambda residual: residual._replace(by_blocks={BIAS: np.ones((1, 4))}),
    ],
)
def test_a_bug_in_a_model_costs_only_its_samples(monkeypatch, bugs, spoil):
    def linearize(self, sample, state):
        return (spoil if sample.target == 1 else lambda r: r)(sound(self, sample, state))

    sound = Ranges.linearize
    monkeypatch.setattr(Ranges, "linearize", linearize)
    trial = ranged(duration=8.0)
    trial.assert_localized(within=0.08)
    assert not trial.resets("limo1") and Reason.BUG in radio_of(trial).counts
    assert bugs.pop() and not bugs


@pytest.mark.parametrize("hook", ["read", "hypothesis", "learn", "measured"])
def test_a_bug_in_any_other_hook_is_laid_at_its_source_and_restarts_nothing(
    monkeypatch, bugs, hook
):
    def broken(self, *given):
        calls.append(given)
        return 1 / 0 if len(calls) % 7 == 1 else sound(self, *given)

    def strays(t, message):  # Only a sample that fails is asked for a hypothesis.
        return SimpleNamespace(id=message.id, range=message.range + 5 * (t > 5 and message.id == 2))

    calls, sound = [], getattr(Ranges, hook)
    monkeypatch.setattr(Ranges, hook, broken)
    trial = ranged(duration=8.0, tamper=strays)
    trial.assert_localized(within=0.08)
    assert not trial.resets("limo1") and trial.roles("limo1", 3.0) == {Role.LEADER}
    trial.status("limo1")
    assert "/radio: a bug in the source Ranges, ZeroDivisionError" in trial.status("limo1").message
    assert bugs.pop() and not bugs


def test_a_calibration_may_have_the_name_of_a_built_in_one(monkeypatch):
    monkeypatch.setitem(globals(), "BIAS", BIAS._replace(name="delay"))
    monkeypatch.setattr(Ranges, "calibrations", (BIAS,))
    assert radio_of(ranged(duration=6.0)).learnt[0].value[0] == pytest.approx(0.2, abs=0.02)


def test_a_robot_that_a_source_can_see_waits_for_that(monkeypatch):
    def starts_at_the_origin():
        robots = {
            "a": {"ranges": [{"topic": "radio", "channel": 1}]},
            "b": {"imu": {"enabled": False}},
        }
        localizer = Localizer(parse_fleet({"robots": robots}), "b")
        localizer.add(VelocitySample(1.0, "", (0, 0, 0), (0, 0, 0)))
        return localizer.estimate() is not None

    assert starts_at_the_origin()
    monkeypatch.setattr(Ranges, "robots_seen", lambda settings, fleet: {"b"})
    assert not starts_at_the_origin()


class Positions(Ranges):
    """Where the antenna is in the plane."""

    calibrations = ()

    def read(self, message):
        return [Sample(message)]

    def linearize(self, sample, state):
        R, p = state.T_map_sensor[:3, :3], state.T_map_sensor[:2, 3]
        return Residual(sample.values[:2] - p, 0.02**2 * np.eye(2), np.c_[np.zeros((2, 3)), R[:2]])

    def hypothesis(self, sample, state):
        seen = state.T_map_sensor[:3, 3]
        return Hypothesis(seen, np.r_[sample.values[:2], seen[2]], 0.03)


class Compass(Ranges):
    calibrations, read = (), Positions.read

    def linearize(self, sample, state):
        miss = math.remainder(sample.values[2] - heading(state.T_map_sensor), math.tau)
        return Residual(
            np.array([miss]), np.array([[0.02**2]]), np.r_[state.T_map_sensor[2, :3], 0, 0, 0][None]
        )


def with_source(kind, monkeypatch, trial, **settings):
    def fed(events):
        stamps, rng = trial.sim.start + np.arange(0.5, 14, 0.1), np.random.default_rng(0)
        said = [rng.normal((*T[:2, 3], heading(T)), 0.02) for T in trial.sim.truth("limo1", stamps)]
        extra = [
            (t, "limo1", SourceMessage(t, "", "/radio", each))
            for t, each in zip(stamps, said, strict=True)
        ]
        return sorted([*events, *extra], key=itemgetter(0))

    monkeypatch.setitem(registry.KINDS, "ranges", kind)
    return trial.configure(
        other_sources={"ranges": (Radio(topic="/radio", channel=1),)}, **settings
    ).play(edit=fed)


@pytest.mark.parametrize("misplaced", [False, True])
def test_positions_alone_find_the_pose_once_the_robot_has_driven(monkeypatch, misplaced):
    trial = Trial("circle", robots=1, speed=0.3)
    with_source(Positions, monkeypatch, trial.misplace("limo1") if misplaced else trial, cameras=())
    assert abs(trial.errors("limo1", 10.0).errors[:, :2]).max() < 0.05
    assert {estimate.mode for estimate in trial.estimates("limo1", 10.0)} == {Mode.TRACKING}


def test_a_compass_does_not_vouch_for_a_wrong_position(monkeypatch):
    with_source(
        Compass, monkeypatch, Trial("circle", robots=1).misplace("limo1")
    ).assert_localized()


def test_keys_are_read_with_defaults_limits_and_the_robots_name():
    def fleet(**keys):
        return parse_fleet({"robots": {"a": {"ranges": [{"topic": "radio", **keys}]}}})

    (radio,) = fleet(channel=3).robots["a"].other_sources["ranges"]
    assert (radio.topic, radio.channel, radio.sigma) == ("/a/radio", 3, 0.02)
    for keys, words in (
        ({}, "channel"),
        ({"channel": "x"}, "channel"),
        ({"channel": 1, "sigma": 7}, "sigma"),
        ({"channel": 1, "sigme": 1}, "sigma"),
    ):
        with pytest.raises(InputError, match=words):
            fleet(**keys)
    with pytest.raises(InputError, match="install its package"):
        parse_fleet({"robots": {"a": {"sonars": [{"topic": "sonar"}]}}})
    with pytest.raises(InputError, match="no model of ranges"):
        Localizer(
            replace(f := fleet(channel=1), robots={"a": replace(f.robots["a"], method="paper")}),
            "a",
        )


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"key": "cameras", "kind": "x"}, "is taken"),
        ({"key": "imu", "kind": "x"}, "is taken"),
        ({"key": "x", "kind": "odometry"}, "is taken"),
        ({"key": "x", "kind": "x", "message_types": "a/msg/B"}, "tuple"),
        ({"key": "x", "kind": "x", "Settings": dict}, "dataclass"),
    ],
)
def test_a_source_that_cannot_work_is_not_registered(attributes, words):
    with pytest.raises(InputError, match=words):
        register(type("Bad", (Ranges,), attributes))


def built_in(kind, settings):
    fleet = parse_fleet({"robots": {"a": {}}})
    return kind(settings, Context(fleet, "a", SourceLog("/a", "a", None), Frames("a"), lambda: 0.0))


def derivative(function, size):
    return np.transpose([function(h) - function(-h) for h in 1e-6 * np.eye(size)]) / 2e-6


STATE = State(SE3.exp((0.1, 0.2, 2, 3, 4, 0.1)), np.array((0.3, -0.1, 0.05)), None, {}, 0.0, 0.0)


def test_a_pose_sources_jacobian():
    source = built_in(Poses, PoseSource(topic="/a"))
    pose = WorldPose((), T_map_sensor=STATE.T_map_sensor, covariance=np.eye(6), flat=False)

    def value(h):
        return -source.linearize(
            pose, STATE._replace(T_map_sensor=STATE.T_map_sensor @ SE3.exp(h))
        ).value

    assert_allclose(source.linearize(pose, STATE).by_sensor, derivative(value, 6), atol=1e-6)


def test_a_velocity_sources_jacobians():
    source, sample = built_in(Velocities, VelocitySource(topic="/a")), Sample((0, 0, 0, 1, 1, 1))
    sample.T_base_sensor = SE3.exp((0.3, -0.2, 1, 0, 0, 0))
    value, _, _, _, by_velocity, by_blocks = source.linearize(sample, STATE)
    moved = derivative(
        lambda h: -source.linearize(sample, STATE._replace(velocity=STATE.velocity + h)).value, 3
    )
    assert_allclose(by_velocity, moved, atol=1e-6)
    erring = derivative(lambda e: (1 + e[0]) * SO3.exp(e[1:]) @ -value, 4)
    assert_allclose(*by_blocks.values(), erring, atol=1e-6)
