"""The named scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

from lie_ekf_tools.simulator.flaws import Flaws
from lie_ekf_tools.simulator.scenario import Fault, Scenario

_ALONE = Scenario(robots=1, wheel_yaw_error=0.1)
_HALL = Scenario(robots=1, radius=3.0, duration=30.0)
_TAPED = Scenario(path="corners", speed=0.3, speed_swing=0.3, drive=12.0, pause=3.0, flaws=Flaws())
_WANDER = Scenario(robots=1, path="wander", speed=0.4, spacing=0.8, flaws=Flaws())
_BLIND = replace(_WANDER, leaders=(), ceiling_markers=0, front_cameras=False)
_ONE, _FOUR = ("limo1",), ("limo1", "limo2", "limo3", "limo4")

SCENARIOS: Mapping[str, Scenario] = MappingProxyType(
    {
        "circle": Scenario(summary="A leader under a ceiling marker and two followers"),
        "taped_room": replace(
            _TAPED,
            summary="Three robots lap a room with markers on its walls, measured by tape",
            duration=100.0,
            radius=2.48,  # with this stretch, the walls are 7 m by 4.5 m
            stretch=2.5,
            spacing=0.8,
            leaders=(),
            ceiling_markers=0,
            wall_spacing=1.4,
        ),
        "taped_ceiling": replace(
            _TAPED,
            summary="A leader and two followers under six ceiling markers, measured by tape",
            duration=80.0,
            radius=1.7,
            ceiling_markers=6,
        ),
        "wander": replace(
            _WANDER,
            summary="One robot drives, reverses, spins and stops at random, on a taped site",
        ),
        "meeting": replace(
            _WANDER,
            summary="Three robots wander, part and meet; one is stuck from 26 s to 31 s",
            duration=56.0,
            robots=3,
            sprint=5.0,
            sprint_time=10.0,
            start_known=True,
            faults=(Fault("stuck", "limo2", 26.0, 31.0),),
        ),
        "stuck": replace(
            _TAPED,
            summary="A follower is stuck from 10 s to 18 s, wheels spinning, and its leader waits",
            duration=40.0,
            robots=2,
            radius=1.7,
            spacing=0.8,
            faults=(Fault("stuck", "limo2", 10.0, 18.0),),
        ),
        "circular": replace(_ALONE, summary="One robot on a circle; its wheels overstate turns"),
        "cornering": replace(
            _ALONE, summary="The same around a square", path="corners", radius=1.2, duration=80.0
        ),
        "uneven": replace(_ALONE, summary="The circle over bumps", bumps=0.015),
        "glare": replace(
            _ALONE, summary="The circle under glare", faults=(Fault("glare", amount=8.0),)
        ),
        "abrupt": Scenario(
            summary="A leader and a follower around a square, with sudden stops and starts",
            robots=2,
            path="corners",
            radius=1.2,
            speed=0.3,
            ramp=0.15,
            drive=4.0,
            pause=1.0,
            wheel_yaw_error=0.1,
        ),
        "stop_and_go": Scenario(
            summary="Three robots drive for 8 s and stand for 6 s in turns",
            drive=8.0,
            pause=6.0,
            wheels_quiet_at_rest=True,
        ),
        "parked": Scenario(
            summary="A leader and a follower stand for ten minutes",
            robots=2,
            speed=0.0,
            duration=600.0,
        ),
        "chain5": Scenario(summary="Five robots in a chain", robots=5, radius=1.5, speed=0.2),
        "chain10": Scenario(summary="Ten robots in a chain", robots=10, radius=2.0, speed=0.2),
        "chain100": Scenario(summary="A hundred robots in a chain", robots=100, speed=0.2),
        "ring": Scenario(
            summary="Four robots each see the next; no ceiling marker from 15 s to 70 s",
            robots=4,
            formation="ring",
            radius=0.6,
            duration=80.0,
            faults=(Fault("no_ceiling", start=15.0, end=70.0),),
        ),
        "diamond": Scenario(
            summary="The last robot sees two followers, which both see the leader",
            robots=4,
            formation="diamond",
            radius=3.0,
            spacing=0.7,
        ),
        "mutual": Scenario(summary="Neighbours see each other both ways", formation="mutual"),
        "two_leaders": Scenario(
            summary="Both ends of a chain with mutual sight see the ceiling",
            robots=4,
            formation="mutual",
            leaders=("limo1", "limo4"),
        ),
        "handover": Scenario(
            summary="At 20 s the leader loses the ceiling and its neighbour finds it",
            robots=2,
            formation="mutual",
            leaders=("limo1", "limo2"),
            faults=(Fault("no_ceiling", "limo1", 20.0), Fault("no_ceiling", "limo2", end=20.0)),
        ),
        "join_leave": Scenario(
            summary="The last robot is switched on at 15 s, and the leader off at 45 s",
            faults=(Fault("silent", "limo3", end=15.0), Fault("silent", "limo1", 45.0)),
        ),
        "foreign_leader": Scenario(
            summary="The leader runs other software and publishes only its pose",
            foreign=("limo1",),
        ),
        "outage": Scenario(
            summary="Laps over bumps with sudden stops, often out of sight of the ceiling markers",
            radius=2.5,
            ceiling_markers=3,
            bumps=0.01,
            speed=0.3,
            ramp=0.2,
            drive=10.0,
            pause=2.0,
        ),
        "faults": Scenario(
            summary="Glare, 3 % wrong ids, 5 % flips, and 2 s of wheel slip on two robots",
            faults=(
                Fault("wrong_ids", amount=0.03),
                Fault("flips", amount=0.05),
                Fault("glare", start=10.0, end=20.0, amount=8.0),
                Fault("slip", "limo1", 25.0, 27.0, amount=0.2),
                Fault("slip", "limo2", 40.0, 42.0, amount=0.2),
            ),
        ),
        "gaps": Scenario(
            summary="A follower loses its IMU, then its wheels, then every sensor for 6 s",
            faults=(
                Fault("no_imu", "limo2", 10.0, 12.0),
                Fault("no_wheels", "limo2", 20.0, 25.0),
                Fault("silent", "limo2", 35.0, 41.0),
            ),
        ),
        "carried": replace(
            _HALL,
            summary="A robot is picked up at 15 s and put down 2 m away at 18 s",
            faults=(Fault("carry", start=15.0, end=18.0, amount=1.75),),  # it drives the rest
        ),
        "teleported": replace(
            _HALL,
            summary="A robot jumps 2 m at 15 s, unfelt by its sensors",
            faults=(Fault("teleport", start=15.0, amount=2.05),),
        ),
        "awkward": Scenario(
            summary="The site is far from the origin, and the IMUs are tilted, turned and offset",
            origin=(400.0, -250.0),
            imu_xyz=(0.08, -0.05, 0.04),
            imu_rpy=(2.9, 0.4, 1.6),
            radius=1.5,
            speed=0.3,
        ),
        "gnss_room": Scenario(
            summary="One robot drives by satellites into a room of markers, and out again",
            duration=80.0,
            robots=1,
            radius=9.0,
            speed=0.8,
            speed_swing=0.2,
            gnss=_ONE,
            room=(0.45, 0.65),
            flaws=Flaws(),
        ),
        "rtk_faults": replace(
            _BLIND,
            summary="RTK and a compass: a false solution, a magnet, and 8 s with no fix",
            gnss=_ONE,
            compasses=_ONE,
            gnss_sigma=0.02,
            faults=(
                Fault("fix_jump", start=15.0, end=23.0, amount=0.5),
                Fault("magnet", start=30.0, end=40.0, amount=0.7),
                Fault("no_fix", start=45.0, end=53.0),
            ),
        ),
        "uwb": replace(
            _BLIND,
            summary="One robot among four ranging anchors, one of which is blocked for 10 s",
            radios=_ONE,
            anchors=4,
            faults=(Fault("blocked", start=25.0, end=35.0, amount=0.7),),
        ),
        "uwb_team": replace(
            _BLIND,
            summary="Four robots from known starts range to each other, and to one anchor",
            robots=4,
            formation="ring",
            radios=_FOUR,
            anchors=1,
            start_known=True,
        ),
        "beacon": replace(_BLIND, summary="One robot is told only its position", beacons=_ONE),
        "overhead": replace(
            _BLIND,
            summary="Two robots with no camera, under one that is fixed to the ceiling",
            robots=2,
            path="circle",
            speed=0.2,
            tower=True,
        ),
        "endurance": Scenario(
            summary="Eight hours of stop and go; the ceiling is hidden for 30 s in every 5 minutes",
            robots=2,
            duration=8 * 3600.0,
            speed=0.2,
            drive=100.0,
            pause=10.0,
            faults=(Fault("no_ceiling", start=120.0, end=150.0, every=300.0),),
            flaws=Flaws(),
        ),
    }
)
