"""A survey's result as rows of text, for the terminal and the report alike."""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import angle_of
from lie_ekf_tools.survey.result import Result

# Each quantity's unit, how many make one of the fleet file's, and the digits to show.
_UNITS = {
    "position": (" cm", 100, 2),
    "pivot": (" cm", 100, 2),
    "angle": ("°", math.degrees(1), 2),
    "delay": (" ms", 1000, 1),
}
_SHARE = (" %", 100, 2)
# What a change means, in the direction in which people speak of it.
_MEANINGS = {
    "position": ("shifted", 1),
    "angle": ("turned", 1),
    "pivot": ("pivot shifted", 1),
    "delay": ("stamps late", 1),
    "range_scale": ("ranges long", 1),
    "focal_length": ("focal length long", 1),
    "gyro_scale": ("gyro reads high", -1),
    "scale": ("wheels read long", -1),
}


def heading(result: Result) -> str:
    said = [f"{len(result.markers)} markers"] * bool(result.markers)
    said += [f"{len(result.anchors)} anchors"] * bool(result.anchors)
    words = f"{' and '.join(said) or 'Calibrations'} from {result.duration:.0f} s."
    for sensor in result.sensors:
        if sensor.key != "cameras" and (heard := sensor.residuals):
            rejected = heard.count - len(heard.pixels)
            words += f" {sensor.topic} gave {heard.count:,} samples, with {rejected:,} rejected."
    fitted = [s.residuals for s in result.sensors if s.residuals and s.key == "cameras"]
    if count := sum(residuals.count for residuals in fitted):
        pixels = np.concatenate([residuals.pixels for residuals in fitted])
        words += f" Of {count:,} sightings, {count - len(pixels):,} were rejected."
        words += f" Corners miss by {np.median(pixels):.2f} px."
    return words


def marker_rows(result: Result) -> list[list[str]]:
    """The heads, then a row for each marker and anchor."""
    rows = [["Place", "x y z (m)", "Moved", "Sigma", "Tolerance", "Seen", "Miss"]]
    for number, marker in result.markers.items():
        T, moved = marker.T_parent_marker, "new"
        if written := result.fleet.markers.get(number):
            T_old = written.T_parent_marker
            moved = _pose(math.dist(T[:3, 3], T_old[:3, 3]), angle_of(T[:3, :3] @ T_old[:3, :3].T))
        position, angle = marker.quantities["position"], marker.quantities["angle"]
        rows.append(
            [
                f"{number}" + f" on {marker.robot}" * bool(marker.robot),
                " ".join(f"{value:6.3f}" for value in T[:3, 3]),
                moved,
                _pose(position.sigma.max(), angle.sigma.max()),
                _pose(position.tolerance.max(), angle.tolerance.max()),
                f"{marker.residuals.count:,}",
                f"{np.median(marker.residuals.pixels):.2f} px",
            ]
        )
    for name, anchor in result.anchors.items():
        p, given = anchor.T_parent_marker[:3, 3], result.fleet.anchors.get(name)
        moved = f"{100 * math.dist(p, given.xyz):.1f} cm" if given else "new"
        sigma = " ".join(f"{100 * value:.0f}" for value in anchor.quantities["position"].sigma)
        heard, xyz = anchor.residuals, " ".join(f"{value:6.3f}" for value in p)
        miss = f"{100 * np.median(heard.pixels):.0f} cm"
        rows.append([name, xyz, moved, f"{sigma} cm", "", f"{heard.count:,}", miss])
    return rows


def sensor_rows(result: Result) -> list[list[str]]:
    """The heads, then a row for each quantity that is not exact. An axis that is kept shows ?."""
    rows = [["Sensor", "Found", "By", "Tolerance"]]
    for sensor in result.sensors:
        topic = sensor.topic
        for name, quantity in sensor.quantities.items():
            if quantity.tolerance.any():
                if quantity.unit is None:
                    (unit, factor, digits), (meaning, sign) = (
                        _UNITS.get(name, _SHARE),
                        _MEANINGS[name],
                    )
                else:
                    unit, factor, digits = (f" {quantity.unit}", 1, 3) if quantity.unit else _SHARE
                    meaning, sign = name, 1
                changes = (
                    f"{sign * factor * value:+.{digits}f}" if revealed else "?"
                    for value, revealed in zip(quantity.change, quantity.revealed, strict=True)
                )
                change = " ".join(changes) + unit if quantity.revealed.any() else "not revealed"
                tolerance = " ".join(f"{factor * value:.{digits}f}" for value in quantity.tolerance)
                rows.append([topic, meaning, change, tolerance + unit])
                topic = ""
    return rows


def aligned(rows: list[list[str]], numbers_from: int) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if column >= numbers_from else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )


def _pose(metres: float, radians: float | Array) -> str:
    return f"{100 * metres:.1f} cm {math.degrees(radians):.2f}°"
