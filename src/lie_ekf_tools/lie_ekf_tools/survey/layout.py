"""A first layout from above, which needs no guess: where the knots and the markers roughly are.

With positions and headings as complex numbers, a step of the wheels (p' = p + h d, h' = h t) and a
sighting (m = p + h q) are linear. Only |h| = 1 is not, and is restored after each solution.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.reckoning import Reckoning
from lie_ekf_tools.drive.rotations import about_z, heading_of, inverse, rotate, transforms
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.drive.tracks import CELLS, INTERVAL
from lie_ekf_tools.survey.motion import KNOT_WIDTH, SHIFT, Knots
from lie_ekf_tools.survey.parameters import Parameters
from lie_ekf_tools.survey.sightings import FIXED, Sightings
from lie_ekf_tools.survey.ties import Ties

# Sightings first count for little, so that the wheels hold the shape against a wrong one.
_SLACKS = (3.0, 1.5, 0.8, 0.4, 0.2, 0.1, 0.05, 0.05)  # m, and rad
_STEP_SIGMA, _STEP_SHARE, _TURN_SIGMA = 0.005, 0.05, 0.01
_RANGE_SHARE = 0.03
_FACING_SIGMA = 1e-3  # rad, times the square of the range in marker sizes
_UNPLACED_SIGMA = 0.2  # m from a base to a marker on it
_ANCHOR_SIGMA = 1e3


class _Equations(NamedTuple):
    """Rows of sum(coefficient * unknown[column]) = 0."""

    matrix: sparse.csr_matrix
    sigma: Array


class Nodes(NamedTuple):
    """Where the places, the cameras and the world begin, after the knots or the tracks."""

    places: int
    cameras: int
    world: int

    @classmethod
    def after(cls, count: int, parameters: Parameters) -> Nodes:
        cameras = count + len(parameters.places)
        return cls(count, cameras, cameras + len(parameters.cameras))

    def of(self, ties: Ties) -> Array:
        return np.where(ties.place == FIXED, self.world, self.places + ties.place)


def lay_out(
    guesses: Sequence[Reckoning], seen: Sightings, ties: Ties, parameters: Parameters
) -> tuple[Knots, Array]:
    """Level knots at one height, and the poses of the `Nodes` after them.

    Each connected group of tracks is in a frame of its own.
    """
    count = sum(guess.track.intervals + 1 for guess in guesses)
    first = Nodes.after(count, parameters)
    nodes = first.world + 1  # positions first, then as many headings
    steps, headings = _steps(guesses, nodes)
    # About their centre, the world's points make short levers, however far its origin is.
    centre = np.median(ties.actual[ties.in_world, :2], axis=0) if ties.in_world.any() else (0, 0)
    both = _sights(guesses, seen, parameters, first), _ties(guesses, ties, complex(*centre), first)
    sights = _Equations(
        sparse.vstack([e.matrix for e in both]), np.r_[both[0].sigma, both[1].sigma]
    )
    matrix = sparse.vstack([steps.matrix, sights.matrix], format="csr")
    # A marker's heading is free in size: one that is mostly seen mirrored then counts for less.
    unit = np.zeros(2 * nodes, bool)
    unit[nodes : nodes + count] = unit[nodes + first.cameras :] = True
    unknowns = np.r_[np.zeros(nodes), headings, unit[nodes + count :]]
    miss = np.zeros(len(sights.sigma))
    for slack in _SLACKS:
        sigma = np.hypot(sights.sigma, slack)
        weights = 1 / np.r_[steps.sigma, sigma * (1 + (miss / (2 * sigma)) ** 2)]
        A = sparse.diags(weights) @ matrix
        H = (A.conj().T @ A + sparse.identity(2 * nodes) / _ANCHOR_SIGMA**2).tocsc()
        headings = _solve(H, unknowns * unit)[unit]
        unknowns[unit] = np.exp(1j * np.angle(headings))
        unknowns[~unit] = _solve(H[~unit][:, ~unit], -H[~unit][:, unit] @ unknowns[unit])
        miss = abs(sights.matrix @ unknowns)
    x = np.zeros((count, KNOT_WIDTH))
    unknowns[first.world] -= unknowns[-1] * complex(*centre)
    R = about_z(np.angle(unknowns[nodes:]))
    p = np.c_[unknowns[:nodes].real, unknowns[:nodes].imag, np.zeros(nodes)]
    x[:, SHIFT] = p[:count]
    return Knots(R[:count], x), transforms(R[count:], p[count:])


def _solve(H: sparse.csc_matrix, right: Array) -> Array:
    """The default ordering fills in between all the passes of a marker."""
    factor = splu(H, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(factor.solve(right))


def _steps(guesses: Sequence[Reckoning], nodes: int) -> tuple[_Equations, Array]:
    """The wheels' and the gyro's equations, and the headings that they alone give."""
    firsts, ways, turns, doubts, headings = [], [], [], [], []
    for guess in guesses:
        R, p, track = guess.R[::CELLS], guess.p[::CELLS], guess.track
        firsts.append(track.first_knot + np.arange(track.intervals))
        ways.append(_flat(rotate(inverse(R[:-1]), np.diff(p, axis=0))))
        turns.append(np.exp(1j * np.angle(heading_of(inverse(R[:-1]) @ R[1:]))))
        doubts.append(track.noise[:, (6, 2)] * np.sqrt(INTERVAL))
        headings.append(np.cumprod(np.r_[1, turns[-1]]))
    k, way, turn, doubt = map(np.concatenate, (firsts, ways, turns, doubts))
    blocks = [
        _rows(nodes, (k + 1, 1), (k, -1), (nodes + k, -way)),
        _rows(nodes, (nodes + k + 1, 1), (nodes + k, -turn)),
    ]
    sigma = np.r_[_STEP_SIGMA + _STEP_SHARE * abs(way) + doubt[:, 0], _TURN_SIGMA + doubt[:, 1]]
    return _Equations(sparse.vstack(blocks), sigma), np.concatenate(headings)


def _sights(
    guesses: Sequence[Reckoning], seen: Sightings, parameters: Parameters, first: Nodes
) -> _Equations:
    nodes = first.world + 1
    T_base_camera = parameters.T_base_camera[seen.camera]
    k, R_knot_base, p_knot_base = _from_knots(guesses, seen.observer, seen.stamp)
    k = np.where(seen.observer == FIXED, first.cameras + seen.camera, k)
    R_knot_camera = R_knot_base @ T_base_camera[:, :3, :3]
    R = R_knot_camera @ seen.R
    p = p_knot_base + rotate(R_knot_base, T_base_camera[:, :3, 3]) + rotate(R_knot_camera, seen.p)

    # A carried marker is a point and a heading on its carrier's knot; a fixed one is a node itself.
    carried = seen.carrier != FIXED
    T_parent_marker = parameters.T_parent_marker[seen.place]
    node, R_node_base, p_node_base = _from_knots(guesses, seen.carrier, seen.stamp)
    node[~carried] = first.places + seen.place[~carried]
    arm = carried * _flat(p_node_base + rotate(R_node_base, T_parent_marker[:, :3, 3]))
    R_reference = R_node_base @ T_parent_marker[:, :3, :3]
    sizes = np.array([place.size for place in parameters.places])[seen.place]
    distance = np.linalg.norm(seen.p, axis=1)
    for _, rows in groups(seen.place):
        if not carried[rows[0]]:
            R_reference[rows] = R[rows[np.argmin(distance[rows])]]
    facing = np.exp(1j * np.angle(heading_of(R @ inverse(R_reference))))
    # Until it has a place, a carried marker is taken to be at its robot's centre, facing anywhere.
    oriented = ~carried | np.array([place.taped for place in parameters.places], bool)[seen.place]
    blocks = [
        _rows(nodes, (node, 1), (nodes + node, arm), (k, -1), (nodes + k, -_flat(p))),
        _rows(nodes, (nodes + node, 1), (nodes + k, -facing))[oriented],
    ]
    offset_sigma = np.where(oriented, 0, _UNPLACED_SIGMA)
    facing_sigma = _FACING_SIGMA * (distance / sizes)[oriented] ** 2
    sigma = np.r_[_RANGE_SHARE * distance + offset_sigma, facing_sigma]
    return _Equations(sparse.vstack(blocks, format="csr"), sigma)


def _ties(guesses: Sequence[Reckoning], ties: Ties, centre: complex, first: Nodes) -> _Equations:
    nodes, node, oriented = first.world + 1, first.of(ties), np.isfinite(ties.heading)
    k, R, p = _from_knots(guesses, ties.track, ties.stamp)
    arm = np.where(ties.in_world, _flat(ties.actual) - centre, 0)
    facing = np.exp(1j * (np.angle(heading_of(R)) - np.nan_to_num(ties.heading)))
    blocks = [
        _rows(
            nodes,
            (node, 1),
            (nodes + node, arm),
            (k, -1),
            (nodes + k, -_flat(p + rotate(R, ties.point))),
        ),
        _rows(nodes, (nodes + node, 1), (nodes + k, -facing))[oriented],
    ]
    return _Equations(sparse.vstack(blocks, format="csr"), np.r_[ties.sigma, ties.sigma[oriented]])


def _from_knots(
    guesses: Sequence[Reckoning], tracks: Array, stamps: Array
) -> tuple[Array, Array, Array]:
    """The nearest knot, and the base's R and p in its frame; the identity for no track."""
    knots, p = np.zeros(len(stamps), int), np.zeros((len(stamps), 3))
    R = np.tile(np.eye(3), (len(stamps), 1, 1))
    for index, rows in groups(tracks):
        if index != FIXED:
            guess = guesses[index]
            k = np.round((stamps[rows] - guess.track.start) / INTERVAL).astype(int)
            R_then, p_then = guess.at(stamps[rows])
            back = inverse(guess.R[CELLS * k])
            knots[rows] = guess.track.first_knot + k
            R[rows], p[rows] = back @ R_then, rotate(back, p_then - guess.p[CELLS * k])
    return knots, R, p


def _rows(nodes: int, *terms: tuple[Array, Array | int]) -> sparse.csr_matrix:
    count = len(terms[0][0])
    values = np.concatenate([np.broadcast_to(value, count) for _, value in terms]).astype(complex)
    where = np.tile(np.arange(count), len(terms)), np.concatenate([column for column, _ in terms])
    return sparse.csr_matrix((values, where), shape=(count, 2 * nodes))


def _flat(points: Array) -> Array:
    return points[:, 0] + 1j * points[:, 1]
