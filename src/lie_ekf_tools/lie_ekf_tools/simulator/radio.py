"""Satellites, a compass, ranging radios and beacons, as the ROS messages of their drivers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.signal import lfilter

from lie_ekf_core.arrays import Array
from lie_ekf_core.measurements import PoseSample, SourceMessage
from lie_ekf_tools.bags import typestore
from lie_ekf_tools.simulator.sensors import Event, Sensor, nanoseconds
from lie_ekf_tools.simulator.site import ANTENNA, DATUM, DECLINATION, Site

_LATENCY = 0.03
# Metres to a degree of latitude and of longitude at the datum, which will do for a small site.
_NORTH, _EAST = 111_140.3, 78_317.7
_COMPASS_RATE, _RANGE_RATE, _BEACON_RATE = 20.0, 8.0, 8.0


class _Lingering:
    """Errors of unit variance that last for `time` seconds."""

    def __init__(self, rng: np.random.Generator, width: int, rate: float, time: float) -> None:
        self._rng, self._kept = rng, math.exp(-1 / (time * rate))
        self._last = rng.standard_normal((1, width))

    def next(self, count: int) -> Array:
        kept, white = self._kept, self._rng.standard_normal((count, self._last.shape[1]))
        errors, _ = lfilter([(1 - kept**2) ** 0.5], [1, -kept], white, axis=0, zi=kept * self._last)
        self._last = errors[-1:]
        return np.asarray(errors)


class _Radio(Sensor):
    def _antenna(self, robot: str, t: Array) -> Array:
        return np.asarray((self._site.motions[robot].poses(t) @ (*ANTENNA, 1.0))[:, :3])

    def _event(self, stamp: float, topic: str, frame: str, kind: str, **fields: Any) -> Event:
        time = _new("builtin_interfaces/msg/Time", *divmod(nanoseconds(stamp), 10**9))
        message = _new(kind, header=_new("std_msgs/msg/Header", time, frame), **fields)
        sample = SourceMessage(stamp, frame, f"/{self._robot}/{topic}", message)
        return stamp + _LATENCY, self._robot, sample


def _new(kind: str, *values: Any, **fields: Any) -> Any:
    types: dict[str, Any] = typestore().types
    return types[kind](*values, **fields)


class GnssSensor(_Radio):
    """Of its claimed variance, 60 % is the sky's, for 200 s and for all robots; 35 % its own, for
    40 s; and the rest white. Heights are twice as bad. In the room it has no fix."""

    def __init__(self, site: Site, robot: str, rng: np.random.Generator) -> None:
        super().__init__(site, robot, site.scenario.gnss_rate, rng)
        self._phase = 0.0  # Every receiver ticks by the satellites' clock.
        self._sky = _Lingering(site.builder.stream("sky", ""), 3, self._rate, 200.0)
        self._own = _Lingering(rng, 3, self._rate, 40.0)

    def _sample(self, t: Array) -> list[Event]:
        plan, robot, count = self._plan, self._robot, len(t)
        parts = (self._sky.next(count), self._own.next(count), self._noise(t, 3))
        sigmas = plan.gnss_sigma * np.array((1.0, 1.0, 2.0))
        error = np.tensordot(np.sqrt((0.6, 0.35, 0.05)), parts, 1) * sigmas
        error *= np.maximum(plan.amount(robot, t, "fix_lies"), 1)[:, None]
        error[:, 0] += plan.amount(robot, t, "fix_jump")
        true = self._antenna(robot, t)
        xyz = true + error + (*plan.origin, 0.0)
        place = xyz[:, (1, 0, 2)] / (_NORTH, _EAST, 1) + list(DATUM.values())
        lost = plan.suffers(robot, t, "no_fix") | self._site.is_indoors(true)
        place[lost] = 0.0
        return [
            self._event(
                stamp, "fix", f"{robot}/antenna", "sensor_msgs/msg/NavSatFix",
                status=_new("sensor_msgs/msg/NavSatStatus", -1 if none else 0, 1),
                latitude=latitude, longitude=longitude, altitude=altitude,
                position_covariance=np.diag(sigmas**2).ravel(), position_covariance_type=2,
            )
            for stamp, (latitude, longitude, altitude), none in self._rows(
                t, plan.suffers(robot, t, "silent"), place, lost
            )
        ]  # fmt: skip


class CompassSensor(_Radio):
    """It errs by 2 degrees for good, by 2 with the heading, by 3 for 20 s, and by 1 in a sample."""

    def __init__(self, site: Site, robot: str, rng: np.random.Generator) -> None:
        super().__init__(site, robot, _COMPASS_RATE, rng)
        self._iron, self._drift = rng.normal(0, 2, 3), _Lingering(rng, 1, self._rate, 20.0)

    def _sample(self, t: Array) -> list[Event]:
        T, robot = self._motion.poses(t), self._robot
        yaw = np.arctan2(T[:, 1, 0], T[:, 0, 0])
        degrees = self._iron @ (np.ones(len(t)), np.cos(yaw), np.sin(yaw))
        degrees += 3 * self._drift.next(len(t))[:, 0] + self._noise(t, 1)[:, 0]
        yaw += DECLINATION + np.radians(degrees) + self._plan.amount(robot, t, "magnet")
        nothing, absent = _new("geometry_msgs/msg/Vector3", 0.0, 0.0, 0.0), -np.eye(9)[0]
        return [
            self._event(
                stamp, "compass", f"{robot}/base_link", "sensor_msgs/msg/Imu",
                orientation=_new("geometry_msgs/msg/Quaternion", 0, 0, math.sin(a), math.cos(a)),
                orientation_covariance=np.zeros(9),
                angular_velocity=nothing, angular_velocity_covariance=absent,
                linear_acceleration=nothing, linear_acceleration_covariance=absent,
            )
            for stamp, a in self._rows(t, self._plan.suffers(robot, t, "silent"), yaw / 2)
        ]  # fmt: skip


class RangeSensor(_Radio):
    """To one anchor or robot. All radios read long by some 2 % and 20 cm, and each by 5 cm more or
    less. Anchors hang 2 cm from their places. Echoes add 3 cm, by where both ends are."""

    def __init__(self, site: Site, robot: str, anchor: str, rng: np.random.Generator) -> None:
        super().__init__(site, robot, _RANGE_RATE, rng)
        draw = site.builder.stream
        self._anchor, (self._scale, bias) = anchor, draw("radios", "").normal((0, 0.2), (0.02, 0.1))
        self._bias = bias + sum(draw("radio", end).normal(0, 0.05) for end in (robot, anchor))
        self._hung = draw("anchor", anchor).normal(0, 0.02, 3)
        self._waves, self._phases = rng.normal(0, 1.5, (6, 8)), rng.uniform(0, math.tau, 8)

    def _sample(self, t: Array) -> list[Event]:
        plan, robot, anchor, here = (
            self._plan,
            self._robot,
            self._anchor,
            self._antenna(self._robot, t),
        )
        missing = plan.suffers(robot, t, "silent", "no_ranges")
        if anchor in plan.names:
            there, missing = self._antenna(anchor, t), missing | plan.suffers(anchor, t, "silent")
        else:
            there = np.tile(self._site.anchors[anchor] + self._hung, (len(t), 1))
        echo = np.sin(np.hstack((here, there)) @ self._waves + self._phases).sum(axis=1) / 2
        ranges = np.linalg.norm(here - there, axis=1) * (1 + self._scale) + self._bias
        ranges += 0.03 * echo + plan.range_sigma * self._noise(t, 1)[:, 0]
        if anchor == next(iter(self._site.anchors), plan.names[-1]):
            ranges += plan.amount(robot, t, "blocked") * self._rng.uniform(0.8, 1.2, len(t))
        return [
            self._event(
                stamp, "ranges", anchor, "sensor_msgs/msg/Range",
                radiation_type=0, field_of_view=0.0, min_range=0.0, max_range=100.0, range=distance,
            )
            for stamp, distance in self._rows(t, missing, ranges)
        ]  # fmt: skip


class BeaconSensor(_Radio):
    """A position with no orientation. Half of its claimed variance lasts for 20 s."""

    def __init__(self, site: Site, robot: str, rng: np.random.Generator) -> None:
        super().__init__(site, robot, _BEACON_RATE, rng)
        self._drift = _Lingering(rng, 3, self._rate, 20.0)

    def _sample(self, t: Array) -> list[Event]:
        plan, robot, sigma = self._plan, self._robot, self._plan.beacon_sigma
        error = (self._drift.next(len(t)) + self._noise(t, 3)) * sigma * 0.5**0.5
        error[:, 0] += plan.amount(robot, t, "fix_jump")
        xyz = self._antenna(robot, t) + error + (*plan.origin, 0.0)
        covariance, topic = np.diag(np.repeat((sigma**2, 1e6), 3)), f"/{robot}/beacon"
        return [
            (stamp + _LATENCY, robot, PoseSample(stamp, "map", topic, (*p, 0, 0, 0, 1), covariance))
            for stamp, p in self._rows(t, plan.suffers(robot, t, "silent", "no_fix"), xyz)
        ]


def radio_sensors(site: Site, robot: str) -> Iterator[Sensor]:
    """Those that the scenario gives a robot. Of two robots, the first measures their range."""
    plan = site.scenario
    kinds = ((plan.gnss, GnssSensor), (plan.compasses, CompassSensor), (plan.beacons, BeaconSensor))
    for robots, kind in kinds:
        if robot in robots:
            yield kind(site, robot, site.builder.stream(kind.__name__, robot))
    if robot in plan.radios:
        for anchor in (*site.anchors, *plan.radios[plan.radios.index(robot) + 1 :]):
            yield RangeSensor(
                site, robot, anchor, site.builder.stream("range", f"{robot} {anchor}")
            )
