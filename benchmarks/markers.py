"""The localizer's CPU time with 1,000 markers in the fleet file against 10. Exit 1 on a miss.

One simulated robot drives under ceiling markers that were measured by tape.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import table
from trials import SETTLE, Event, errors, localize

from lie_ekf_core.fleet import Fleet
from lie_ekf_core.measurements import Detections
from lie_ekf_tools.simulator import Flaws, Scenario, Simulation

FEW, MANY = 10, 1000
SPACING = 1.8  # m between markers on either track, so that as many are in view
MAX_RATIO = 2.0
MAX_ERROR = 0.5  # m RMS; a localizer that is lost may be cheap


@dataclass(frozen=True)
class Cost:
    """CPU seconds for a second of driving: over the run, start-up included, and at its end."""

    whole: float
    last_fifth: float
    rmse: float


def track(markers: int, duration: float) -> Simulation:
    radius = markers * SPACING / math.tau
    return Simulation(
        Scenario(
            robots=1,
            ceiling_markers=markers,
            radius=radius,
            speed=1.0,
            speed_swing=0.2,
            ramp=2.0,
            duration=duration,
            flaws=Flaws(accel_vibration=0.15, gyro_vibration=0.006),  # as usual, at this speed
        )
    )


def with_unseen(fleet: Fleet, count: int) -> Fleet:
    """The same fleet, with copies of a fixed marker in a hall far away."""
    model = next(marker for marker in fleet.markers.values() if marker.robot is None)
    markers, first_id = dict(fleet.markers), max(fleet.markers) + 1
    for k in range(count):
        T = np.array(model.T_parent_marker)
        T[:2, 3] = 50 + SPACING * np.array(divmod(k, 30))
        markers[first_id + k] = replace(model, T_parent_marker=T)
    return replace(fleet, markers=markers)


def measure(sim: Simulation, fleet: Fleet, events: Sequence[Event]) -> Cost:
    split, duration = len(events) * 4 // 5, sim.scenario.duration
    clock = [time.process_time()]

    def timed() -> Iterator[Event]:
        for part in (events[:split], events[split:]):
            yield from part
            clock.append(time.process_time())

    published = localize(fleet, timed())["limo1"]
    start, at_split, end = clock
    rmse = errors(sim, "limo1", published, SETTLE).position_rmse
    return Cost((end - start) / duration, (end - at_split) / (duration / 5), rmse)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=400.0, help="s at 1 m/s (default: 400)")
    duration = parser.parse_args().duration
    if not SETTLE < duration < math.inf:
        parser.error(f"--duration must be over {SETTLE:g} s")
    short, long = track(FEW, duration), track(MANY, duration)
    print(
        f"Simulated, {duration:g} s. CPU is in ms for a second of driving. Targets: over the run,"
    )
    print(f"at most {MAX_RATIO:g} times the first row's, with RMSE under {100 * MAX_ERROR:g} cm.")
    table.header(
        "Markers", "Seen", "In an image", "RMSE, cm", "CPU", "In the last fifth", "Ratio", "Targets"
    )
    limits, costs = table.Limits(), []
    for title, sim, fleet in (
        (f"{FEW}", short, short.fleet),
        (f"{MANY:,}, most never seen", short, with_unseen(short.fleet, MANY - FEW)),
        (f"{MANY:,}, along the track", long, long.fleet),
    ):
        events = list(sim.events())
        images = [sample.ids for _, _, sample in events if isinstance(sample, Detections)]
        costs.append(cost := measure(sim, fleet, events))
        ratio = cost.whole / costs[0].whole
        table.row(
            title,
            len(set().union(*images)),
            f"{np.mean([len(ids) for ids in images]):.2f}",
            f"{100 * cost.rmse:.1f}",
            f"{1000 * cost.whole:.1f}",
            f"{1000 * cost.last_fifth:.1f}",
            f"{ratio:.2f}",
            limits.check(ratio <= MAX_RATIO and cost.rmse < MAX_ERROR),
        )
    return int(limits.missed)


if __name__ == "__main__":
    sys.exit(main())
