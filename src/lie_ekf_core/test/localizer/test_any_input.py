"""For any sequence of messages: no exception, a sound estimate, rising stamps, bounded memory."""

import math
import pickle
import random
from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest

from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import Detections
from lie_ekf_core.results import Reason
from lie_ekf_tools.simulator import SCENARIOS, Simulation

SIM = Simulation(
    replace(SCENARIOS["circle"], robots=2, leaders=("limo1", "limo2"), duration=6.0, stand=1.0), 1
)
NASTY = [0, -1, 1e-300, 1e-9, 0.5, 30, 1e9, 1e300, math.nan, math.inf, -math.inf]


@cache
def inbox():
    leader, found = Localizer(SIM.fleet, "limo1"), []
    for received, robot, message in SIM.events():
        if robot == "limo1":
            leader.add(message, received)
            message = leader.due_shared()
        if message:
            found.append((received, message))
    return found


def spoilt(value, rng, mild):
    if isinstance(value, np.ndarray):
        return value * rng.choice((1e-3, 1e4) if mild else NASTY[:7])
    if isinstance(value, list | tuple):
        items = list(value)
        if items and (mild or rng.random() < 0.8):
            index = rng.randrange(len(items))
            items[index] = spoilt(items[index], rng, mild)
            return items
        return items if mild else rng.choice((items[1:], items * 2, None))
    if isinstance(value, float):
        return value + rng.gauss(0, 1) * rng.choice((0.01, 0.3, 5)) if mild else rng.choice(NASTY)
    if isinstance(value, int):
        return rng.choice((0, 1, 4, 25, 101, 102, 2**40))
    return value if mild else rng.choice(("", "limo2", "x" * 1000, None))


def mangled(seed, mild):
    """Mild damage passes the doors and reaches the filter; the rest tries the doors."""
    rng, messages = random.Random(seed), inbox()
    share, index, shift = rng.choice((0.01, 0.1, 0.5)), 0, 0.0
    for _ in messages:
        index += rng.choice((-300, -5, 0, 5, 200)) if rng.random() < 0.02 * share else 1
        shift += rng.choice((-3, 0.7, 20, 1e5)) if rng.random() < 0.005 * share else 0
        received, message = messages[index % len(messages)]
        received, message = received + shift, replace(message, stamp=message.stamp + shift)
        if rng.random() < share:
            name = rng.choice(fields(message)).name
            message = replace(message, **{name: spoilt(getattr(message, name), rng, mild)})
        yield rng.choice((None, *NASTY)) if rng.random() < 0.02 * share else received, message


@pytest.mark.parametrize("seed", range(90))
def test_no_sequence_breaks_it(seed):
    robot = replace(
        SIM.fleet.robots["limo2"],
        method="paper" if seed % 15 == 0 else "default",
        planar=seed % 4 == 1,
        fault_detection=seed % 7 != 2,
    )
    last, mild = [-math.inf], seed % 5 < 3

    def hear(verdict):
        assert not (mild and verdict.reason in (Reason.MALFORMED, Reason.RESET_NUMERICAL))
        if verdict.reason is Reason.RESET_TIME_JUMP:
            last[0] = -math.inf

    fleet = replace(SIM.fleet, robots={**SIM.fleet.robots, "limo2": robot})
    localizer = Localizer(fleet, "limo2", on_verdict=hear)
    for index, (received, message) in enumerate(mangled(seed, mild)):
        localizer.add(message, received)
        localizer.due_shared()
        if index % 100 == 0:
            assert localizer.status(received).message
        if estimate := localizer.due_estimate():
            assert estimate.stamp > last[0]
            last[0], R = estimate.stamp, estimate.T_map_base[:3, :3]
            assert np.isfinite(np.r_[estimate.T_map_base[:, 3], estimate.twist]).all()
            assert abs(R @ R.T - np.eye(3)).max() < 1e-6
            assert (estimate.covariance == estimate.covariance.T).all()
            assert np.isfinite(np.linalg.cholesky(estimate.covariance)).all()


def test_a_bug_is_reported_as_one_with_its_traceback(bugs, monkeypatch):
    def broken(*_):
        raise KeyError("an invariant")

    monkeypatch.setattr(
        "lie_ekf_core.localizer.frontend.record_builder.RecordBuilder.add_wheels", broken
    )
    localizer = Localizer(SIM.fleet, "limo2")
    for received, message in inbox()[:300]:
        localizer.add(message, received)
    (problem,) = localizer.status().problems
    assert problem.reason is Reason.BUG and "KeyError at test_any_input.py" in problem.message
    assert not any(Reason.MALFORMED in source.counts for source in localizer.status().sources)
    assert bugs.pop().exc_info[0] is KeyError and not bugs


def held(localizer):
    """Bytes of all that it holds; pickling reaches everything but closures."""

    class Counter:
        size = 0

        def write(self, data):
            self.size += len(data)

    class Pickler(pickle.Pickler):
        def persistent_id(self, value):
            return 0 if "<locals>" in getattr(value, "__qualname__", "") else None

    Pickler(counter := Counter()).dump(localizer)
    return counter.size


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ImuSample", "VelocitySample", "Detections", "SharedEstimate"])
def test_a_flood_from_one_source_fills_no_buffer(kind):
    localizer, sizes = Localizer(SIM.fleet, "limo2"), []
    for received, message in inbox():
        localizer.add(message, received)
    message = next(m for _, m in reversed(inbox()) if type(m).__name__ == kind)
    count = 1200 if isinstance(message, Detections) else 4500
    for index in range(1, 3 * count + 1):
        localizer.add(replace(message, stamp=received + 1e-6 * index), received)
        if index % (count // 3) == 0:
            sizes.append(held(localizer))
    assert max(sizes[-3:]) < 1.3 * max(sizes[:-3])
