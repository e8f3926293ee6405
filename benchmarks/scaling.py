"""CPU time and peak memory of the whole `lie-ekf replay` process, as fleet and bag grow.

The bags are simulated chains. Exit status 1 on a miss.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import table

FULL = 10  # From so many robots on, teams are full.


class Site(NamedTuple):
    team_size: int | None  # None: the default
    taped: bool
    placed: bool


def simulate(folder: Path, site: Site, robots: int, duration: float) -> None:
    # In a process of its own, imports included: a child's peak memory starts at its parent's.
    from lie_ekf_tools.simulator import Scenario, Simulation, write_recording
    from lie_ekf_tools.simulator.flaws import Flaws

    flaws = Flaws() if site.taped else None
    scenario = Scenario(robots=robots, duration=duration, radius=10.0, speed=0.2, flaws=flaws)
    write_recording(Simulation(replace(scenario, start_known=site.placed)), folder)
    if site.team_size is not None:
        with (folder / "fleet.yaml").open("a") as fleet:
            print(f"team_size: {site.team_size}", file=fleet)


def replay(site: Site, robots: int, duration: float) -> tuple[float, float, float]:
    """CPU seconds, peak MiB, and the share of the robots that were localized."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as pool:
            pool.submit(simulate, folder, site, robots, duration).result()
        # The short runs divide all the others, and vary the most.
        repeats = 3 if robots * duration <= 200 else 1
        cpu, memory = sorted(timed(folder) for _ in range(repeats))[repeats // 2]
        return cpu, memory, sum(path.stat().st_size > 0 for path in folder.glob("*.tum")) / robots


def timed(folder: Path) -> tuple[float, float]:
    arguments = ["replay", folder / "bag", "--config", folder / "fleet.yaml", "--out", folder]
    process = subprocess.Popen(
        [sys.executable, "-m", "lie_ekf_tools", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"replay ended with status {process.returncode}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(
    site: Site, fleets: list[int], seconds: float, longer: int, limits: table.Limits
) -> None:
    """One table: each fleet, and then the first on a bag `longer` times as long."""
    fewest, teams = fleets[0], site.team_size != 1
    # Start-up would flatter the larger runs, so growth is measured without it.
    start_up, _, _ = replay(site, fewest, 1.0)
    print(f"\nWith team_size {site.team_size or 'at its default'}.")
    print(f"Start-up takes {start_up:.2f} s of CPU: speed includes it, and growth does not.")
    if teams:
        print(
            f"Targets: speed 30 or more for a team of three, growth under 1.5 from {FULL} robots,"
        )
    else:
        print("Targets: speed 50 or more, growth under 1.5,")
    print("every robot localized, and the long bag's memory within 10 % of the short one's.")
    table.header(
        "Robots", "Bag, s", "CPU, s", "Robot-seconds a second", "Growth", "Peak MiB", "Targets"
    )
    costs: dict[bool, float] = {}
    memories = []
    for robots, times in dict.fromkeys([*((count, 1) for count in fleets), (fewest, longer)]):
        duration = times * seconds
        cpu, memory, localized = replay(site, robots, duration)
        cost = (cpu - start_up) / (robots * duration - fewest)
        memories.append(memory)
        # A smaller team costs less, so a fleet is compared with the first that has the same teams.
        growth = cost / costs.setdefault(teams and robots >= FULL, cost)
        speed, least = robots * duration / cpu, 30 * (robots <= 3) if teams else 50
        flat = times == 1 or memory < 1.1 * memories[0]
        met = limits.check(speed >= least and growth < 1.5 and flat and localized == 1)
        if localized < 1:
            met += f" ({localized:.0%} localized)"
        cells = (f"{duration:g}", f"{cpu:.1f}", f"{speed:.0f}", f"{growth:.2f}", f"{memory:.0f}")
        table.row(robots, *cells, met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=60.0, help="s of a bag (default: 60)")
    parser.add_argument("--robots", type=int, nargs="+", default=[3, 10, 30, 100])
    parser.add_argument(
        "--team-sizes", type=int, nargs="+", default=[None, 1], help="(the default size, then 1)"
    )
    parser.add_argument("--taped", action="store_true", help="a site with errors to be learnt")
    parser.add_argument(
        "--placed", action="store_true", help="robots know where they start, so teams form at once"
    )
    parser.add_argument(
        "--longer", type=int, default=10, help="times, the last bag (default: 10; 1 for none)"
    )
    args = parser.parse_args()
    limits = table.Limits()
    for size in args.team_sizes:
        measure(
            Site(size, args.taped, args.placed), args.robots, args.duration, args.longer, limits
        )
    return int(limits.missed)


if __name__ == "__main__":
    sys.exit(main())
