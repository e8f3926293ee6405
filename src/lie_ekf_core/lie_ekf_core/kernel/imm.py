"""One step of a bank of linear Kalman filters: interacting multiple models, in NumPy.

After Blom and Bar-Shalom (1988). The filters share one model, and differ only in which states they
hold at zero, and in how the others fade and walk.
"""

from collections.abc import Sequence

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.models.imm import Bank, Modes, Observation, Transition

# Gains and likelihoods are Student's t, so that one wild sample decides nothing.
DEGREES_OF_FREEDOM = 20.0
# No mode is ever less likely than this, so that each can come back.
LEAST_PROBABILITY = 1e-20
# A smaller share of another mode is not worth mixing in.
_LEAST_SHARE = 1e-7
# A variance this small is zero.
_KNOWN = 1e-14
# Beyond this squared distance from zero, holding a state there counts against a mode. Plain IMM
# has no held states, and so no such term.
_HELD_GATE = 6.0


def imm_step(
    bank: Bank, modes: Modes, transition: Transition, observations: Sequence[Observation]
) -> tuple[Array, Array, Array, float]:
    """Mix, predict and update; gives the fields of the next `Bank`, and the first mode's misfit.

    That is the sum of its squared Mahalanobis distances, each less its number of rows.
    """
    (F, shift, Q), n = transition, len(transition[0])
    switch, tolerance, kept, walk = modes[0], *(each[:, :n] for each in modes[1:])
    x, P, probability = _mixed(*bank, switch, tolerance)
    # A mode must not gain by overruling its model: what it holds at zero has to be about zero.
    score = np.log(probability) - np.maximum(_hold(x, P, tolerance) - _HELD_GATE, 0.0) / 2
    x, P = x * kept, P * kept[:, :, None] * kept[:, None, :]
    P[:, range(n), range(n)] += walk
    x, P = x @ F.T + shift, F @ P @ F.T + Q
    misfit = 0.0
    for z, H, R in observations:
        m, width = H.shape
        HP = H @ P[:, :width]
        root = np.linalg.cholesky(HP[:, :, :width] @ H.T + R)
        white = np.linalg.solve(root, (z - x[:, :width] @ H.T)[:, :, None])
        G, distance = np.linalg.solve(root, HP), (white**2).sum(axis=(1, 2))
        misfit += distance[0] - m
        score -= np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        score -= (DEGREES_OF_FREEDOM + m) / 2 * np.log1p(distance / DEGREES_OF_FREEDOM)
        weight = np.minimum((DEGREES_OF_FREEDOM + m) / (DEGREES_OF_FREEDOM + distance), 1.0)
        weighted = weight[:, None, None] * G.transpose(0, 2, 1)
        x, P = x + (weighted @ white)[:, :, 0], P - weighted @ G
    probability = np.exp(score - score.max())
    probability = np.maximum(probability / probability.sum(), LEAST_PROBABILITY)
    return x, (P + P.transpose(0, 2, 1)) / 2, probability, misfit


def _mixed(
    x: Array, P: Array, probability: Array, switch: Array, tolerance: Array
) -> tuple[Array, Array, Array]:
    """Each mode's share of all the modes. A switch that the state forbids does not happen."""
    spread = P.diagonal(axis1=1, axis2=2)[:, None] + np.where(tolerance > 0, tolerance**2, np.inf)
    switch = switch * np.exp(-0.5 * (x[:, None] ** 2 / spread).sum(axis=2))
    flow = probability[:, None] * (switch + np.diag(1 - switch.sum(axis=1)))
    probability = flow.sum(axis=0)
    share = (flow / probability).T
    share *= share >= _LEAST_SHARE
    share /= share.sum(axis=1, keepdims=True)
    mean = share @ x
    apart = x - mean[:, None]
    scatter = (share[:, :, None] * apart).transpose(0, 2, 1) @ apart
    return mean, np.tensordot(share, P, 1) + scatter, probability


def _hold(x: Array, P: Array, tolerance: Array) -> Array:
    """Condition each mode on its held states being zero, in place; gives the squared distances."""
    distance = np.zeros(len(x))
    for k in np.flatnonzero(tolerance.any(axis=0)):
        held, variance, column = tolerance[:, k] > 0, P[:, k, k], P[:, k].copy()
        precision = (held & (variance > _KNOWN)) / np.maximum(variance, _KNOWN)
        gain = column * precision[:, None]
        distance += x[:, k] ** 2 * precision
        x -= gain * x[:, k, None]
        P -= gain[:, :, None] * column[:, None]
        x[held, k] = P[held, k] = P[held, :, k] = 0.0
    return distance
