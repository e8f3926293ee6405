"""The compiled extension gives what the NumPy path gives."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel import reference
from lie_ekf_core.kernel.imm import Bank, Modes, Observation, Transition
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, WHEELS, Doubt, ImuNoise, Motion
from lie_ekf_core.models.sighting import Moving
from lie_ekf_core.models.step import Step
from lie_ekf_core.models.velocity import WheelVelocity

NOISE = ImuNoise(0.001, 0.02, 5e-5, 5e-4, 9.81)


@pytest.fixture(scope="module")
def compiled():
    return pytest.importorskip("lie_ekf_core._kernel", reason="the extension was not built")


def arguments(seed):
    rng = np.random.default_rng(seed)

    def covariance(n, rank=None):
        root = 0.01 * rng.standard_normal((n, rank or 2 * n))
        return root @ root.T

    def vector(scale, n=3):
        return tuple((scale * rng.standard_normal(n)).tolist())

    def motion(kind):
        accel, shake = np.add(vector(0.5), (0, 0, 9.8)).tolist(), np.square(vector(0.01, 6))
        return Motion(kind, vector(0.5), accel, shake.tolist(), vector(0.5, 3 * (seed % 3 > 0)))

    d = 24 if seed % 2 else 15
    T_map_body, T_body_camera, T_carrier_marker = (SE3.exp(rng.standard_normal(6)) for _ in "abc")
    x = np.r_[state.pack(T_map_body, *0.1 * rng.standard_normal((3, 3))), vector(0.01, d - 15)]
    P = covariance(d)
    wheels = WheelVelocity(
        vector(0.1),
        (1e-4, 2e-4, 3e-4),
        vector(0.1),
        vector(0.1, seed % 3 * 2)[:2],
        4.0 ** (seed % 4),
    )
    kinds = [INERTIAL] * 15 + [WHEELS] * 4 + [BLIND] * 2 + [STILL] * 4
    steps = [
        Step(0.01 * ((i + 1) // 2), motion(kind), None if i % 2 else wheels)
        for i, kind in enumerate(kinds)
    ]
    steps[4] = steps[4]._replace(doubt=Doubt(*vector(0.1, 6)))

    seen = SE3.exp([2.7, 0.3, 0.1, 0, 0, 0])
    seen[:3, 3] = 0.1, -0.1, 1.0
    T_map_carrier = T_map_body @ T_body_camera @ seen @ SE3.inverse(T_carrier_marker)
    camera = Moving(T_map_body, rng.standard_normal(6), 0.02, T_body_camera)
    marker = Moving(T_map_carrier, rng.standard_normal(6), -0.01, T_carrier_marker)
    behind = Moving(T_map_body @ T_body_camera, np.zeros(6), 0.0, np.eye(4))
    turn, detected = rng.normal(0, 0.02, 3), seen @ SE3.exp(rng.normal(0, 0.01, 6))

    n, m = 2 * d + 4, 11
    C = rng.normal(0, 0.01, (n, m))
    joint, shared = np.c_[2 * (shared := covariance(n)) + covariance(n) + C @ C.T, C], shared
    free = np.where((np.arange(n) % d >= 15) & (rng.random(n) < 0.5), 0.0, 1.0)
    J = rng.standard_normal((6, 15))
    terms = [(d, J[:, :6], None), (n - 3, J[:, 6:9], None), (n + 2, J[:, 9:], rng.random((6, 6)))]
    value, R = rng.normal(0, 0.1, 6), covariance(6)
    H, HP, whiten, *_ = reference.innovate(joint, terms, value, R)
    layout = [(0, 0, d, True), (d + 6, d, d + 2, True), (2 * d + 14, 2 * d + 2, 2, False)]
    F, means = rng.standard_normal((d, d)), np.r_[x, x, vector(1, 4)]
    whole, alone = ((means, joint, part, free, layout) for part in (shared, None))
    Psi, moved = 1e4 * covariance(d, 1 + 5 * (seed % 6)), state.retract(x, rng.normal(0, 0.1, d))[0]
    progress, step = (moved, P, F, Psi, rng.standard_normal(d)), rng.normal(0, 0.1, n)
    walks, held = rng.random((4, 9)), (rng.random((4, 9)) < 0.2) * 0.5
    modes = Modes(
        rng.random((4, 4)) / 4 * (1 - np.eye(4)), held, 1 - (walks > 0.7) / 3, walks / 100
    )
    bank = Bank(
        rng.normal(0, 0.1, (4, 9)), np.array([covariance(9) for _ in "abcd"]), rng.random(4)
    )
    sparse = np.eye(8) + rng.normal(0, 0.3, (8, 8)) * (rng.random((8, 1)) < 0.5)
    transition = Transition(sparse, rng.normal(0, 0.1, 8), covariance(8))
    observations = [
        Observation(rng.normal(0, scale, rows), rng.standard_normal((rows, 6)), covariance(rows))
        for rows, scale in ((3, 0.05), (2, 3.0))
    ]
    return [
        ("carry_pose", T_map_body, covariance(6), rng.standard_normal(6).tolist(), -0.1),
        ("inspect_covariance", covariance(6) + 1e-6 * rng.standard_normal((6, 6))),
        ("inspect_covariance", covariance(6) - np.eye(6)[::-1]),
        ("predict", x, P, 0.0, steps, NOISE),
        ("predict", x, P, 0.0, [Step(0.7, motion(INERTIAL)), Step(30.0, motion(BLIND))], NOISE),
        ("progress", x, P, 0.0, steps, NOISE),
        ("imm_step", bank, modes, transition, observations),
        ("imm_step", bank, modes, transition, []),
        ("base_estimate", x, P, vector(0.1), motion(INERTIAL), 1e-4),
        ("sighting", camera, turn, marker, detected, 0.2, False),
        ("sighting", camera, turn, marker, detected, 0.2, True),
        ("sighting", camera, turn, behind, detected, 0.2, False),
        ("innovate", joint, terms, value, R),
        ("intersection_weight", joint, shared, H, HP, R, covariance(6)),
        ("update", *whole, H, HP, whiten, covariance(6), step),
        ("update", *whole, H, HP, whiten, None, step),
        ("update", *alone, H, HP, whiten, None, step),
        ("absorb", *whole, d + 6, d, *progress),
        ("absorb", *alone, 0, 0, *progress),
        ("transform", joint, 3, F),
    ]


def flat(result):
    if isinstance(result, list | tuple):
        return np.concatenate([flat(part) for part in result])
    return np.ravel(0.0 if result is None else result)


@pytest.mark.parametrize("seed", range(12))
def test_every_function_agrees_to_1e_9_and_changes_its_arguments_only_if_it_returns_none(
    compiled, seed
):
    cases = arguments(seed)
    assert {case[0] for case in cases} == {n for n in dir(compiled) if n[0].islower()}
    for name, *given in cases:
        outcomes = []
        for backend in (reference, compiled):
            own = copy.deepcopy(given)
            result = getattr(backend, name)(*own)
            before, after = (
                flat([a for a in g if isinstance(a, np.ndarray | Bank)]) for g in (given, own)
            )
            assert (result is None) != np.array_equal(before, after), name
            outcomes.append(np.r_[flat(result), after])
        assert_allclose(outcomes[1], outcomes[0], rtol=1e-9, atol=1e-11, err_msg=name)


def test_wrong_shapes_raise_instead_of_reading_past_an_array(compiled):
    any_rows = {("innovate", 0)}
    for name, given in {name: given for name, *given in reversed(arguments(0))}.items():
        for index, value in enumerate(given):
            if isinstance(value, np.ndarray) and (name, index) not in any_rows:
                with pytest.raises(ValueError, match="wrong shape"):
                    getattr(compiled, name)(*given[:index], value[:1], *given[index + 1 :])


def test_a_bank_with_a_wrong_shape_raises_too(compiled):
    ((_, *given), _) = (case for case in arguments(0) if case[0] == "imm_step")
    for place, part in enumerate(given[:3]):
        for name, value in part._asdict().items():
            spoilt = part._replace(**{name: value[:1]})
            with pytest.raises(ValueError, match="wrong shape"):
                compiled.imm_step(*given[:place], spoilt, *given[place + 1 :])
