"""Faults that change how the body moves: stuck, pushed, lift and bounce."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.simulator.easing import covered, ramped
from lie_ekf_tools.simulator.scenario import BRAKING, HALTING, Fault, Scenario

_IMPACT = 0.15  # s in which an obstacle stops the body
_PUSH_RAMP, _LIFT_RAMP, _BOUNCE_RAMP = 0.5, 1.0, 0.4  # s
_STEPS = math.tau * 2.0  # rad/s; a legged body rolls once for every two steps
_ROCK = 2.0  # rad for each m of bounce


class MotionFaults:
    """One robot's. A halt or a push moves the whole fleet alike, which keeps it in formation.

    With `held`, this robot's own faults stay as they are at those times. Differences about them
    then give the motion that its wheels know of.
    """

    def __init__(self, scenario: Scenario, robot: str) -> None:
        self._halts = [f for f in scenario.faults if f.kind in HALTING]
        self._unfelt = scenario.faults_of(robot, "stuck", "pushed")
        self._lifts = scenario.faults_of(robot, "lift")
        self._bounces = scenario.faults_of(robot, "bounce")

    def clock(self, t: Array, held: Array | None = None) -> Array:
        """How far the planned drive has got, in seconds: it stands still during a halt."""
        clock = t
        for f in self._halts:
            if f.kind == "stuck":
                when = self._when(f, t, held)
                # Drives off only once it has stopped, however short the fault.
                free = max(f.end, f.start + _IMPACT)
                lost = f.amount * (ramped(when - f.start, _IMPACT) - ramped(when - free, BRAKING))
            else:
                lost = ramped(t - f.start + BRAKING, BRAKING) - ramped(t - f.end, BRAKING)
            clock = clock - lost
        return clock

    def pushed(self, t: Array, held: Array | None = None) -> Array:
        """Metres along the track."""
        pushes = (f for f in self._halts if f.kind == "pushed")
        return sum((_moved(f, self._when(f, t, held), _PUSH_RAMP) for f in pushes), 0 * t)

    def heave(self, t: Array) -> tuple[Array, Array, Array]:
        """The body's rise, roll and pitch."""
        rise = sum((_moved(f, t, _LIFT_RAMP) for f in self._lifts), 0 * t)
        size = sum((f.amount * _faded(f, t) for f in self._bounces), 0 * t)
        return (
            rise + size * np.sin(_STEPS * t),
            _ROCK * size * np.sin(_STEPS / 2 * t),
            _ROCK * size * np.cos(_STEPS * t),
        )

    def _when(self, fault: Fault, t: Array, held: Array | None) -> Array:
        return held if held is not None and fault in self._unfelt else t


def _moved(fault: Fault, t: Array, ramp: float) -> Array:
    length = fault.end - fault.start
    return fault.amount * covered(t - fault.start, length, min(ramp, length / 2))


def _faded(fault: Fault, t: Array) -> Array:
    """1 during the fault, rising from 0 and falling back at its ends."""
    rise, fall = (
        covered(since, _BOUNCE_RAMP, _BOUNCE_RAMP / 2) for since in (t - fault.start, fault.end - t)
    )
    return np.asarray(rise * fall)
