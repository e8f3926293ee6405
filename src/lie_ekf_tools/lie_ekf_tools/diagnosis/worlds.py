"""Sources whose world is not ours: on its side by gravity, or turned by another source."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.models.state import wrapped
from lie_ekf_core.sources.gnss import GnssSource
from lie_ekf_tools.diagnosis.comparison import Placings
from lie_ekf_tools.diagnosis.edits import SITE, Edit, Part, Remedy, placement, settings_of
from lie_ekf_tools.diagnosis.evidence import Evidence
from lie_ekf_tools.diagnosis.fixes import Fixes, Implied
from lie_ekf_tools.drive.rotations import exp, inverse, log, transforms
from lie_ekf_tools.drive.signals import level_rpy, up_axis

__all__ = ["tilted_worlds", "turned_worlds"]

_TILTED, _SQUARE = 0.25, 0.1  # rad from upright, which no floor is; and from an axis
_STEP, _LEAST_TURN, _EXPLAINED = 0.5, 0.5, 0.8  # s, rad, and a correlation
_NED = (math.pi, 0.0, math.pi / 2)
_NEAR, _FEWEST = 3.0, 8  # s between two placings that are compared, and so many pairs
_LEAST_ANGLE, _LEAST_SHIFT, _SIGMAS = 0.1, 0.2, 4  # rad and m
_UP = np.array([0.0, 0.0, 1.0])


def tilted_worlds(evidence: Evidence) -> Iterator[Remedy]:
    """A ground robot turns about the vertical, and drives across it."""
    for implied in evidence.implied:
        mount, part = implied.samples[-1].T_base_sensor, implied.part
        in_world, on_base = _verticals(evidence, implied)
        words, edits = [], []
        if in_world[2] < math.cos(_TILTED):
            words.append(f"its world has {_named(in_world)} up, where ours has z")
            edits += _moved(evidence.fleet, part, _levelling(in_world, _NED))
        if on_base[2] < math.cos(_TILTED):
            words.append(f"its frame on the robot has {_named(on_base @ mount[:3, :3])} up")
            T = _levelling(on_base, level_rpy("-z")) @ mount
            T[:3, 3] = mount[:3, 3]
            edits.append(Edit(part, "mount", placement(T)))
        if words:
            advice = ". Setting its publisher to z up (REP 103) mends it too"
            yield Remedy("world", (part,), ", and ".join(words) + advice, tuple(edits), bool(edits))


def _verticals(evidence: Evidence, implied: Implied) -> tuple[Array, Array]:
    """By the source: in its world, and on the base as it is mounted. Each is z if it can't tell."""
    path, zero = evidence.paths[str(implied.part.robot)], np.zeros(len(evidence.unknowns))
    rows = np.unique(implied.times // _STEP, return_index=True)[1]
    times, T, J = implied.times[rows] + implied.lag, implied.T_map_sensor[rows], implied.J[0]
    base, R = path.at(zero, times), T[:, :3, :3] @ implied.samples[-1].T_base_sensor[:3, :3].T
    turns = np.diff(base.heading) * path.readings.measured(times[:-1], times[1:])
    if path.readings.wheels:  # Either sensor's sign may be the fault, so they must agree.
        spun = np.diff(path.wheel_sums(zero, times)[1])
        turns *= spun @ turns > 0
    if np.linalg.matrix_rank(J[:, :3]) == 3:
        steps = log(inverse(R[:-1]) @ R[1:]) * (turns != 0)[:, None]
        axis, on_base = turns @ steps, _UP
        alike = np.linalg.norm(axis) > _EXPLAINED * np.linalg.norm(turns) * np.linalg.norm(steps)
        if alike and abs(turns).sum() > _LEAST_TURN:
            on_base = axis / np.linalg.norm(axis)
        in_world = (R @ on_base).mean(axis=0)
        size = float(np.linalg.norm(in_world))
        return (in_world / size, on_base) if size > math.cos(_TILTED) else (_UP, _UP)
    if np.linalg.matrix_rank(J[:, 3:6]) == 3 and abs(turns).sum() > _LEAST_TURN:
        driven, steps = np.diff(base.position) * (turns != 0), np.diff(T[:, :3, 3], axis=0)
        A, steps = np.c_[driven.real, driven.imag], steps * (turns != 0)[:, None]
        axes = np.linalg.lstsq(A, steps, rcond=None)[0]
        across = np.linalg.svd(A @ axes, compute_uv=False)[1:2].sum()
        if across > np.linalg.norm(steps - A @ axes):
            return np.cross(*axes) / np.linalg.norm(np.cross(*axes)), _UP
    return _UP, _UP


def _named(up: Array) -> str:
    if abs(up).max() > math.cos(_SQUARE):
        return up_axis(up).lstrip("+")
    return f"the direction {(up.round(2) + 0.0).tolist()}"


def _levelling(up: Array, flip: tuple[float, float, float]) -> Array:
    """The least turn that makes it z, or the usual `flip` if it is -z."""
    if abs(up).max() > math.cos(_SQUARE):
        return from_xyz_rpy((0, 0, 0), flip if up_axis(up) == "-z" else level_rpy(up_axis(up)))
    axis = np.cross(up, _UP)
    return transforms(exp(axis / np.linalg.norm(axis) * math.acos(up[2])), np.zeros(3))


def turned_worlds(evidence: Evidence, x: Array) -> Iterator[Remedy]:
    """Each source against the robot's first that can't be moved by a key, or else its first."""
    fleet = evidence.fleet
    for name, path in evidence.paths.items():
        own = [each for each in evidence.fixes if each.robots == (name,) and not each.speeds]
        own.sort(key=lambda f: (not f.places, len(_moved(fleet, f.part, np.eye(4))), f.faces))
        views = [each for each in evidence.views if each.robots == (name,)]
        if views:
            right, whose, sigma = views[0].placings(x), "the markers", 0.0
        elif own:
            first = own.pop(0)
            right, whose, sigma = first.placings(x), str(first.part.name), first.sigmas[0]
        for fixes in own:
            theirs = fixes.placings(x)
            nearest = np.array([abs(right.times - time).argmin() for time in theirs.times], int)
            ours = Placings(*(column[nearest] for column in right))
            since, until = np.sort([theirs.times, ours.times], axis=0)
            rows = path.readings.measured(since, until) & (until - since < _NEAR)
            rows &= np.hypot(theirs.sigma, ours.sigma) < 2 * _LEAST_ANGLE
            if rows.sum() < _FEWEST or (found := _apart(fixes, theirs, ours, rows, sigma)) is None:
                continue
            T = from_xyz_rpy((found[1].real, found[1].imag, 0), (0, 0, found[0]))
            how = [f"turned by {math.degrees(found[0]):.0f} degrees"] * bool(found[0])
            how += [f"shifted by {abs(found[1]):.2f} m"] * bool(found[1])
            words = f"its world is {' and '.join(how)} from that of {whose}"
            edits = tuple(_moved(fleet, fixes.part, T))
            words += "; have its publisher use our world frame" * (not edits)
            yield Remedy("world", (fixes.part,), words, edits, bool(edits))
            if any(edit.part is SITE for edit in edits):
                return  # It moves other sources too.


def _apart(
    fixes: Fixes, theirs: Placings, ours: Placings, rows: Array, sigma: float
) -> tuple[float, complex] | None:
    """The turn and then the shift that take a source's world to ours, if they stand out."""
    turns = (ours.turn - theirs.turn)[rows]
    turn = float(np.angle(np.exp(1j * turns).sum()))
    turn += float(np.median(wrapped(turns - turn)))
    claimed = fixes.sigmas[2] if fixes.faces else 0.0
    scatter = max(float(np.median(abs(wrapped(turns - turn)))), claimed)
    turned = abs(turn) > max(_LEAST_ANGLE, _SIGMAS * scatter)
    if not fixes.places:
        return (turn, 0j) if turned else None
    true = ours.in_world + np.exp(1j * ours.turn) * (theirs.reckoned - ours.reckoned)
    true, told = true[rows], theirs.in_world[rows]
    if told.std() > 1:  # Places that are metres apart tell the turn better.
        turn = float(np.angle(np.vdot(told - told.mean(), true - true.mean())))
    turn *= bool(turned or abs(turn) > max(scatter, _LEAST_ANGLE / _SIGMAS))
    misses = true - np.exp(1j * turn) * told
    shift = complex(np.median(misses.real), np.median(misses.imag))
    noise = max(float(np.median(abs(misses - shift))), math.hypot(fixes.sigmas[0], sigma))
    shifted = np.median(abs(true - told)) > max(_LEAST_SHIFT, _SIGMAS * noise)
    return (turn, shift) if turned or shifted else None


def _moved(fleet: Fleet, part: Part, T_map_world: Array) -> list[Edit]:
    """The keys that move a source's world, if it has any."""
    settings, yaw = settings_of(fleet, part), math.atan2(T_map_world[1, 0], T_map_world[0, 0])
    if hasattr(settings, "origin"):
        old = np.eye(4) if settings.origin is None else settings.origin
        return [Edit(part, "origin", placement(T_map_world @ old))]
    if T_map_world[2, 2] < 1:
        return []
    if hasattr(settings, "yaw_offset"):
        offset = math.remainder(settings.yaw_offset + yaw, math.tau)
        return [Edit(part, "yaw_offset", round(offset, 3))]
    if isinstance(settings, GnssSource) and (datum := fleet.datum):
        latitude, longitude, _ = datum.to_earth(np.linalg.inv(T_map_world)[:3, 3])
        keys = {key: value for key, value in asdict(datum).items() if value is not None}
        keys |= {"latitude": round(latitude, 8), "longitude": round(longitude, 8)}
        keys["yaw"] = round(math.remainder(datum.yaw - yaw, math.tau), 4)
        return [Edit(SITE, "datum", keys)]
    return []
