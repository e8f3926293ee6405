"""The compiled extension gives what the NumPy path gives, on the calls of real localizers."""

import copy
from collections import defaultdict
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from trial import Trial

from lie_ekf_core import kernel
from lie_ekf_core.fleet import VelocitySource
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel import reference
from lie_ekf_core.kernel.types import FUSED, OUTLIER, POSITION_ONLY, Body, NeighbourPose
from lie_ekf_core.measurements import ImuSample, VelocitySample
from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, WHEELS
from lie_ekf_core.models.record import HALVES
from lie_ekf_tools.simulator import Fault, Flaws

FUNCTIONS = reference.__all__


def runs():
    """A taped team with faults, a chain of neighbours, a robot whose sensors come and go, and one
    with no IMU."""
    faults = (Fault("slip", "limo2", 3.0, 4.0, 0.2), Fault("teleport", "limo3", 4.5, amount=-0.25))
    Trial("circle", duration=5.5, stand=1.5, flaws=Flaws(), faults=faults).configure(
        planar=True
    ).play()
    Trial("chain5", robots=4, duration=3.0, stand=1.0).teams_of(2).play()

    def thinned(events):
        for at, robot, sample in events:
            t = at - trial.sim.start
            if isinstance(sample, VelocitySample) and not 2.6 < t < 4:
                yield at, robot, replace(sample, topic="/lidar")
            if not (isinstance(sample, ImuSample) and 2 < t < 4) and not 2.6 < t < 4:
                yield at, robot, sample

    trial = Trial("circle", robots=1, duration=5.0, stand=0.5, flaws=Flaws())
    trial.configure(velocity_sources=(VelocitySource(topic="/lidar"),)).play(edit=thinned)
    for flaws in (None, Flaws()):
        trial = Trial("uwb", duration=2.0, stand=0.0, start_known=True, path="circle", flaws=flaws)
        trial.configure(imu=replace(trial.fleet.robots["limo1"].imu, enabled=False)).play()


def rare_inputs(whole, sightings, gates):
    """Measured corners, and a camera that swings on a joint."""
    rng = np.random.default_rng(0)
    extras = {"leftover": rng.normal(0, 1e-4, 8), "sweep": rng.normal(0, 0.05, 6)}
    joined = [
        each._replace(
            blocks=(*each.blocks[:5], each.blocks[3]),
            turned=SE3.exp(extras["sweep"])[:3, :3] - np.eye(3),
            **extras,
        )
        for each in sightings
    ]
    return whole, joined, gates


@pytest.fixture(scope="module")
def calls():
    found, counts = defaultdict(list), defaultdict(int)

    def spy(name, function):
        def call(*arguments):
            counts[name] += 1
            if (
                counts[name] < 20
                or counts[name] % (3 if name in ("propagate", "fuse_sightings") else 17) == 0
            ):
                found[name].append(copy.deepcopy(arguments))
            return function(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in FUNCTIONS:
            patch.setattr(kernel, name, spy(name, getattr(kernel, name)))
        runs()
    found["fuse_sightings"] += [rare_inputs(*each) for each in found["fuse_sightings"][10:20]]
    return found


@pytest.fixture(scope="module")
def compiled():
    return pytest.importorskip("lie_ekf_core._kernel", reason="the extension was not built")


def numbers(value):
    if isinstance(value, np.ndarray):
        return [value.ravel()]
    if is_dataclass(value) and isinstance(value, Body):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, list | tuple):
        return [part for item in value for part in numbers(item)]
    return [np.array([value], float)] if isinstance(value, int | float) else []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_gives_the_same_and_changes_its_arguments_alike(compiled, calls, name):
    assert calls[name]
    for given in calls[name]:
        outcomes = []
        for backend in (reference, compiled):
            own = copy.deepcopy(given)
            outcomes.append(np.concatenate(numbers((getattr(backend, name)(*own), own))))
        assert_allclose(outcomes[1], outcomes[0], rtol=1e-6, atol=1e-9)


def test_those_calls_reach_every_function_and_branch(compiled, calls):
    assert set(FUNCTIONS) == {name for name in dir(compiled) if name[0].islower()}
    records = [record for _, moves in calls["propagate"] for _, record in moves]
    assert {r.motion[at] for r in records for at in HALVES} == {INERTIAL, STILL, WHEELS, BLIND}
    batches = copy.deepcopy(calls["fuse_sightings"])
    carriers = {type(each.carrier) for _, sightings, _ in batches for each in sightings}
    assert carriers == {type(None), Body, NeighbourPose}
    verdicts = {outcome[0] for batch in batches for outcome in compiled.fuse_sightings(*batch)[0]}
    assert verdicts == {FUSED, POSITION_ONLY, OUTLIER}


def shortened(value):
    """Copies of nested arguments, in each of which one array has lost all but its first row."""
    if isinstance(value, np.ndarray) and len(value) > 1:
        yield value[:1].copy()
    elif isinstance(value, Body):
        for name in ("T_odom_body", "history", "steady"):
            yield replace(value, **{name: getattr(value, name)[:1].copy()})
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            for short in shortened(item):
                items = [*value[:index], short, *value[index + 1 :]]
                yield type(value)(*items) if hasattr(value, "_fields") else type(value)(items)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_wrong_shape_raises_or_is_never_read(compiled, calls, name):
    given, raised = calls[name][-1], 0
    expected = np.concatenate(numbers(getattr(compiled, name)(*copy.deepcopy(given))) or [[]])
    for spoilt in shortened(given):
        try:
            result = getattr(compiled, name)(*copy.deepcopy(spoilt))
        except ValueError:
            raised += 1
        else:
            assert_allclose(np.concatenate(numbers(result) or [[]]), expected)
    assert raised
