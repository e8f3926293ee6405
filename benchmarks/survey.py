"""The survey's accuracy, honesty, time and memory.

python benchmarks/survey.py [recordings] [coverage] [scaling] [anchors] [--seeds N]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import table
import yaml

from lie_ekf_core.fleet import load_fleet, parse_fleet
from lie_ekf_tools.drive.drive import drive_of, read_drives
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording
from lie_ekf_tools.survey import scoring
from lie_ekf_tools.survey.run import survey

RECORDINGS = Path(__file__).resolve().parents[2] / "shared/recordings"
# The recording, whether from sizes alone, the file with its true map, and the limit in cm.
CASES = (
    ("taped_room", False, "built.yaml", 0.6),
    ("taped_room", True, "built.yaml", 1.5),
    ("taped_room_again", False, "../taped_room/built.yaml", 0.6),
    ("taped_room_again", True, "../taped_room/built.yaml", 1.5),
    ("taped_ceiling", False, "built.yaml", None),
    ("taped_ceiling", True, "built.yaml", None),
    ("physics", False, "built.yaml", 1.2),
    ("physics", True, "built.yaml", None),
    ("physics_images", False, "built.yaml", 1.2),
    ("real_phil", True, "fleet.yaml", 5.2),
)


def recordings(limits: table.Limits) -> None:
    if not RECORDINGS.is_dir():
        print("The recordings in ../shared are absent.")
        return
    table.header("Recording", "From", "Markers", "RMS (cm)", "Median (cm)", "Limit", "")
    drives = {}
    for name, from_sizes, truth, limit in CASES:
        fleet = load_fleet(RECORDINGS / name / "fleet.yaml")
        if name not in drives:
            drives = {name: read_drives([RECORDINGS / name / "bag"], fleet, lambda _: None)}
        markers = yaml.safe_load((RECORDINGS / name / truth).read_text())["markers"]
        built = parse_fleet({"markers": markers, "robots": dict.fromkeys(fleet.robots)}).markers
        result = survey(scoring.sizes_only(fleet) if from_sizes else fleet, drives[name])
        true = {number: marker.T_parent_marker for number, marker in built.items()}
        cm = 100 * scoring.distances(scoring.fixed_markers(result), true)
        rms = np.sqrt(np.mean(cm**2))
        figures = len(cm), f"{rms:.2f}", f"{np.median(cm):.2f}"
        verdict = (limit, limits.check(rms < limit)) if limit else ("", "")
        table.row(name, "sizes" if from_sizes else "tape", *figures, *verdict)


def coverage(limits: table.Limits, seeds: int) -> None:
    """Errors over sigmas have an RMS of 1 if those are honest, and over tolerances of 1 or less."""
    ratios, misses = defaultdict(list), defaultdict(list)
    for name in ("taped_room", "taped_ceiling"):
        for seed in range(1, seeds + 1):
            sim = Simulation(replace(SCENARIOS[name], robots=2), seed)
            drive = drive_of(name, sim.fleet, sim.events())
            for source, fleet in (("tape", sim.fleet), ("sizes", scoring.sizes_only(sim.fleet))):
                result = survey(fleet, [drive])
                for kind, rows in scoring.errors_in_sigmas(result, sim).items():
                    ratios[kind, source].append(rows)
                cm = 100 * scoring.distances(
                    scoring.fixed_markers(result), scoring.built_markers(sim)
                )
                misses[name, source].append(np.sqrt(np.mean(cm**2)))
    table.header("Scenario", "From", "RMS (cm): least", "median", "most")
    for key, values in misses.items():
        table.row(*key, *(f"{cm:.2f}" for cm in np.percentile(values, (0, 50, 100))))
    table.header("Value", "From", "Error / sigma", "Error / tolerance", "Within 3 tolerances", "")
    for key, parts in sorted(ratios.items()):
        rows = np.concatenate(parts)
        own, written = np.sqrt(np.mean(rows**2, axis=0))
        within = np.mean(abs(rows[:, 1]) < 3)
        verdict = limits.check(written < 1.3 and within >= 0.97)
        table.row(*key, f"{own:.2f}", f"{written:.2f}", f"{100 * within:.1f} %", verdict)


def scaling(limits: table.Limits) -> None:
    """The whole command on a bag, in a process of its own."""
    table.header("Drive (s)", "CPU (s)", "Times the first", "Memory (MiB)", "RMS (cm)", "")
    first = None
    for duration in (100.0, 1000.0):
        with tempfile.TemporaryDirectory() as name:
            folder, sim = (
                Path(name),
                Simulation(replace(SCENARIOS["taped_room"], duration=duration)),
            )
            write_recording(sim, folder)
            files = ["--config", folder / "fleet.yaml", "--out", folder / "new.yaml"]
            command = [sys.executable, "-m", "lie_ekf_tools", "survey", folder / "bag", *files]
            child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            usage = os.wait4(child.pid, 0)[2]
            markers = load_fleet(folder / "new.yaml").markers
        found = {n: marker.T_parent_marker for n, marker in markers.items() if not marker.robot}
        cm = 100 * np.sqrt(np.mean(scoring.distances(found, scoring.built_markers(sim)) ** 2))
        seconds, mib = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
        first = first or seconds
        verdict = limits.check(seconds < duration and seconds <= 12 * first and mib < 2048)
        figures = f"{seconds:.1f}", f"{seconds / first:.1f}", f"{mib:.0f}", f"{cm:.2f}"
        table.row(f"{duration:.0f}", *figures, verdict)


def anchors(limits: table.Limits) -> None:
    """Real ranges, with the anchors' places taken out of the fleet file."""
    if not (folder := RECORDINGS.parent / "sensors/uwb_plaza2").is_dir():
        print("The recordings in ../shared are absent.")
        return
    placed = load_fleet(folder / "fleet.yaml")
    fleet = replace(placed, anchors={}, unplaced_anchors=tuple(placed.anchors))
    result = survey(fleet, read_drives([folder / "bag"], fleet, lambda _: None))
    cm = 100 * scoring.anchor_distances(result, placed)
    table.header("Recording", "Anchors", "RMS (cm)", "Most (cm)", "")
    figures = f"{np.sqrt(np.mean(cm**2)):.0f}", f"{cm.max():.0f}"
    table.row(folder.name, len(cm), *figures, limits.check(cm.max() < 100))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="all, if none is named")
    parser.add_argument("--seeds", type=int, default=8)
    args, limits = parser.parse_args(), table.Limits()
    parts = {
        "recordings": lambda: recordings(limits),
        "coverage": lambda: coverage(limits, args.seeds),
        "scaling": lambda: scaling(limits),
        "anchors": lambda: anchors(limits),
    }
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"no part {unknown.pop()}")
    for part in args.parts or parts:
        parts[part]()
    return int(limits.missed)


if __name__ == "__main__":
    sys.exit(main())
