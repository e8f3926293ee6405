"""The survey's report."""

from __future__ import annotations

from html import escape

from lie_ekf_tools.report import html
from lie_ekf_tools.report.figures import COLOURS
from lie_ekf_tools.report.survey_figures import MAGNIFIED, histograms, survey_map
from lie_ekf_tools.survey import summary
from lie_ekf_tools.survey.result import Result

__all__ = ["render"]


def render(result: Result) -> str:
    """The whole of report.html."""
    title = f"of {', '.join(result.drives)}"
    driven = {robot for robot, _ in result.trajectories}
    robots = {
        f"c{i % COLOURS}": name for i, name in enumerate(result.fleet.robots) if name in driven
    }
    drawn = any(m.robot is None and n in result.fleet.markers for n, m in result.markers.items())
    before = {"before": "where the old file has a marker"} if drawn else {}
    pixels = {
        sensor.topic: sensor.residuals.pixels
        for sensor in result.sensors
        if sensor.residuals and sensor.residuals.count and sensor.key == "cameras"
    }
    parts = [
        f"<h1>Survey {escape(title)}</h1>",
        html.note(summary.heading(result)),
        *(html.finding(finding.level, finding.message) for finding in result.findings),
        "<h2>The map</h2>",
        survey_map(result),
        html.key({**robots, **before, "ellipse": "one sigma"}),
        html.note(
            "■ anchor, or marker with a line out of its face. Small moves and uncertainties are "
            f"drawn {MAGNIFIED} times as large."
        ),
        "<h2>Markers and anchors</h2>",
        _table(summary.marker_rows(result), 1),
        html.note(
            "Sigma is that of the worst axis. A tolerance is wider where neighbours share their "
            "error, since the filter takes each marker's as its own."
        ),
        "<h2>Robots</h2>",
        _table(summary.sensor_rows(result), 2),
    ]
    if pixels:
        note = html.note("For each accepted sighting, the RMS over its four corners' x and y.")
        parts += ["<h2>Residuals</h2>", histograms(pixels), note]
    return html.document(f"survey {title}", parts)


def _table(rows: list[list[str]], numbers_from: int) -> str:
    heads, *body = ([escape(cell) for cell in row] for row in rows)
    return html.table(heads, body, numbers_from)
