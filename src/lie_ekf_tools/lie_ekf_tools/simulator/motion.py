"""True motion as a closed-form function of time, so that any instant costs the same."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from lie_ekf_core.arrays import Array
from lie_ekf_tools.simulator.easing import covered, ramped
from lie_ekf_tools.simulator.motion_faults import MotionFaults
from lie_ekf_tools.simulator.scenario import AXLE, Scenario
from lie_ekf_tools.simulator.wander import SHORTEST_TRACK, Moves, winding_heading

BASE_HEIGHT = 0.15
_CORNER = 1.25  # m of track for a quarter turn whose tightest radius is a LIMO's 0.4 m
_SURGE, _SURGE_LENGTH = 0.02, 1.3  # robots gain and lose this much on each other, over this far
_SWING_LENGTH = 2.9  # m from one peak of speed to the next
_BUMP_LENGTH = 0.6
_LIFT, _SWAY = 0.3, 0.15  # m and rad, while carried
_STEP = 1e-3  # s, of the central differences


def poses_from(position: Array, roll: Array, pitch: Array, yaw: Array) -> Array:
    """(n, 4, 4) poses with R = Rz(yaw) Ry(pitch) Rx(roll)."""
    (cr, cp, cy), (sr, sp, sy) = np.cos([roll, pitch, yaw]), np.sin([roll, pitch, yaw])
    T = np.zeros((len(yaw), 4, 4))
    T[:, :3, 0] = np.transpose([cy * cp, sy * cp, -sp])
    T[:, :3, 1] = np.transpose([cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr])
    T[:, :3, 2] = np.transpose([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])
    T[:, :3, 3] = position
    T[:, 3, 3] = 1
    return T


class Track:
    """A closed curve by arc length, starting at the origin along x. Only a wander turns right."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.length = max(math.tau * scenario.radius, (scenario.robots + 1) * scenario.spacing)
        if scenario.path == "corners":
            self.length = max(self.length, 4 * _CORNER + 2 * scenario.stretch)
        elif scenario.path == "wander":
            self.length = max(self.length, SHORTEST_TRACK)
        s = np.linspace(0, self.length, 4 * math.ceil(self.length / 0.02) + 1)
        heading = math.tau * s / self.length
        if scenario.path == "corners":
            side, along = np.divmod(s, self.length / 4)
            corner = self.length / 8 + scenario.stretch / 4 * (-1) ** side
            turn = np.clip((along - corner) / _CORNER + 0.5, 0, 1)
            heading = math.pi / 2 * (side + turn - np.sin(math.tau * turn) / math.tau)
        elif scenario.path == "wander":
            heading = winding_heading(scenario, seed, s)
        tangent = np.column_stack([np.cos(heading), np.sin(heading)])
        xy = cumulative_trapezoid(tangent, s, axis=0, initial=0)
        xy[-1] = xy[0]
        self.centre = xy[:-1].mean(axis=0)
        self.bounds = xy.min(axis=0), xy.max(axis=0)
        self.curve = CubicSpline(s, xy, bc_type="periodic")
        self.moves = Moves(scenario, seed) if scenario.path == "wander" else None


@dataclass(frozen=True)
class Kinematics:
    """A frame's angular rate, velocity and specific force in its own axes, each (n, 3)."""

    angular: Array
    velocity: Array
    force: Array


class Motion:
    """One robot, `behind` the first along the track and `left` of it.

    The point at x = `pivot` on the base follows the track, so the base slides sideways in turns.
    """

    def __init__(
        self,
        scenario: Scenario,
        track: Track,
        robot: str,
        behind: float,
        left: float,
        pivot: float = 0.0,
    ) -> None:
        self._scenario, self._track, self._behind, self._left = scenario, track, behind, left
        self.T_base_pivot = np.eye(4)
        self.T_base_pivot[0, 3] = pivot
        self._index = scenario.names.index(robot)
        self._phase = 2.0 * self._index
        self._carries = scenario.faults_of(robot, "carry")
        self._teleports = scenario.faults_of(robot, "teleport")
        self._faults = MotionFaults(scenario, robot)

    def poses(self, t: Array) -> Array:
        """T_site_base at each time; the site is the map shifted by the scenario's origin."""
        return self._body(t, self._jumped(t))

    def wheel_speed(self, t: Array) -> Array:
        """The speed that the motors are asked for."""
        along, _ = self._rates(t)
        _, spun = self._planned(self._faults.clock(t))
        return np.asarray(along * np.cos(spun))

    def pace(self, t: Array) -> Array:
        """How fast the wheels roll, driven or pushed, which is what shakes the body."""
        along, spin = self._rates(t)
        pushed = (self._faults.pushed(t + _STEP) - self._faults.pushed(t - _STEP)) / (2 * _STEP)
        return np.asarray(np.hypot(along + pushed, AXLE / 2 * spin))

    def kinematics(self, t: Array, T_base_sensor: Array) -> Kinematics:
        """What a sensor on the body feels."""
        T = self._body(_around(t), np.tile(self._jumped(t), 3))
        return self._differentiated(T @ T_base_sensor)

    def rolled(self, t: Array) -> Kinematics:
        """The pivot's motion as the wheels know it: never stuck, pushed, lifted or bouncing."""
        times, held = _around(t), np.tile(t, 3)
        clock, pushed = self._faults.clock(times, held), self._faults.pushed(times, held)
        T = self._poses(times, clock, pushed, self._jumped(held))
        return self._differentiated(T @ self.T_base_pivot)

    def _differentiated(self, T: Array) -> Kinematics:
        """[w]x = R^T dR/dt, v = R^T dp/dt and f = R^T (d2p/dt2 + g z), by central differences."""
        before, now, after = np.split(T, 3)
        R_sensor_site = now[:, :3, :3].transpose(0, 2, 1)
        twist = R_sensor_site @ (after - before)[:, :3] / (2 * _STEP)
        acceleration = (after - 2 * now + before)[:, :3, 3:] / _STEP**2
        acceleration[:, 2] += self._scenario.gravity
        return Kinematics(
            angular=twist[:, (2, 0, 1), (1, 2, 0)],
            velocity=twist[:, :, 3],
            force=(R_sensor_site @ acceleration)[:, :, 0],
        )

    def _jumped(self, t: Array) -> Array:
        return sum((f.amount * (t >= f.start) for f in self._teleports), np.zeros(len(t)))

    def _rates(self, t: Array) -> Array:
        """The commanded speed along the track, and rate of spin."""
        before, after = (self._planned(self._faults.clock(t + dt, t)) for dt in (-_STEP, _STEP))
        return np.asarray(np.subtract(after, before) / (2 * _STEP))

    def _planned(self, clock: Array) -> tuple[Array, Array]:
        """Metres driven along the track, and radians spun."""
        since, moves = np.maximum(clock - self._scenario.stand, 0), self._track.moves
        steady, spun = moves.at(since) if moves else (self._lapped(since), np.zeros(len(since)))
        if self._scenario.sprint:
            steady = steady + self._sprinted(since)
        k = math.tau / _SWING_LENGTH
        return steady + self._scenario.speed_swing * np.sin(k * steady) / k, spun

    def _sprinted(self, since: Array) -> Array:
        plan = self._scenario
        rounds, since = np.divmod(since, (plan.robots + 1) * plan.sprint_time)
        done = covered(since - (self._index + 1) * plan.sprint_time, plan.sprint_time, plan.ramp)
        return np.asarray(plan.sprint * (rounds + done))

    def _lapped(self, since: Array) -> Array:
        plan = self._scenario
        if math.isinf(plan.drive):
            return plan.speed * ramped(since, plan.ramp)
        rounds, since = np.divmod(since, plan.drive + plan.pause)
        within = ramped(since, plan.ramp) - ramped(since - plan.drive, plan.ramp)
        return plan.speed * (rounds * plan.drive + within)

    def _body(self, t: Array, jumped: Array) -> Array:
        T = self._poses(t, self._faults.clock(t), self._faults.pushed(t), jumped)
        rise, roll, pitch = self._faults.heave(t)
        T[:, 2, 3] += rise
        if roll.any():
            T = T @ poses_from(np.zeros(3), roll, pitch, np.zeros(len(t)))
        return T

    def _poses(self, t: Array, clock: Array, pushed: Array, jumped: Array) -> Array:
        driven, spun = self._planned(clock)
        driven = driven + pushed
        surge = np.sin(math.tau * driven / _SURGE_LENGTH + self._phase)
        s = driven + _SURGE * surge * (self._phase > 0) - self._behind + jumped
        lifted = np.zeros(len(t))
        for carry in self._carries:
            u = np.clip((t - carry.start) / (carry.end - carry.start), 0, 1)
            s = s + carry.amount * (u - np.sin(math.tau * u) / math.tau)
            lifted += np.sin(math.pi * u) ** 4
        xy, (dx, dy) = self._track.curve(s), self._track.curve(s, 1).T
        yaw = np.arctan2(dy, dx)
        xy += self._left * np.column_stack([-np.sin(yaw), np.cos(yaw)])
        height, slope, bank = self._ground(s)
        T = poses_from(
            np.column_stack([xy, BASE_HEIGHT + height + _LIFT * lifted]),
            bank + _SWAY * lifted * np.sin(5 * t),
            -np.arctan(slope) + _SWAY * lifted * np.cos(3 * t),
            yaw,
        )
        if spun.any():
            T = T @ poses_from(np.zeros(3), np.zeros(len(t)), np.zeros(len(t)), spun)
        T[:, :3, 3] -= self.T_base_pivot[0, 3] * T[:, :3, 0]
        return T

    def _ground(self, s: Array) -> tuple[Array, Array, Array]:
        """Height, slope and bank of a floor that repeats with each lap."""
        lap, half = math.tau / self._track.length, self._scenario.bumps / 2
        count = round(self._track.length / _BUMP_LENGTH)
        k, k_bank = lap * count, lap * (count + 3)
        return half * (1 - np.cos(k * s)), half * k * np.sin(k * s), half * k * np.sin(k_bank * s)


class Standing(Motion):
    """Something that is fixed at the site's origin."""

    def __init__(self) -> None:
        pass

    def poses(self, t: Array) -> Array:
        return np.tile(np.eye(4), (len(t), 1, 1))


def _around(t: Array) -> Array:
    return np.concatenate([t - _STEP, t, t + _STEP])
