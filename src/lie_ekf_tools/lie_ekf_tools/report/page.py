"""The report's text and layout. Whatever comes from a bag or a fleet file is escaped."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from html import escape

from lie_ekf_core.results import Level
from lie_ekf_tools.replay.findings import why_not
from lie_ekf_tools.replay.outcome import Outcome, RobotOutcome, fates
from lie_ekf_tools.replay.words import counted
from lie_ekf_tools.report import figures, html

__all__ = ["render"]

_MOST_OPEN = 6


def render(outcome: Outcome) -> str:
    """The whole of report.html."""
    histories = {name: robot.history for name, robot in outcome.robots.items()}
    methods = " and ".join(sorted({robot.status.method for robot in outcome.robots.values()}))
    count, unplaced = len(outcome.robots), ", ".join(outcome.never_localized)
    colours = {name: index for index, name in enumerate(outcome.robots)}
    parts = [
        f"<h1>Replay of {escape(outcome.bag)}</h1>",
        html.note(
            f"{count} robot{'s' * (count > 1)}, {outcome.duration:.1f} s, {methods} method, "
            f"in the frame “{outcome.fleet.world_frame}”"
        ),
        html.finding(Level.ERROR, f"Never localized: {unplaced}") if unplaced else "",
        *(html.finding(Level.WARN, warning) for warning in outcome.warnings),
        _overview(outcome),
        "<h2>Trajectories</h2>",
        figures.site_map(outcome.fleet, histories),
        html.note(
            "○ start   ● end   ■ fixed marker"
            + "   ▲ anchor" * any(anchor.robot is None for anchor in outcome.fleet.anchors.values())
            + "   ╌ truth" * any(history.scored for history in histories.values())
        ),
        "<h2>Roles</h2>",
        figures.role_strips(histories),
        html.key(figures.STATES),
        *(_section(robot, colours, count <= _MOST_OPEN) for robot in outcome.robots.values()),
    ]
    return html.document(f"replay of {outcome.bag}", parts)


def _overview(outcome: Outcome) -> str:
    scored = any(robot.history.scored for robot in outcome.robots.values())
    teams = any(robot.history.team for robot in outcome.robots.values())
    rows = []
    for index, (name, robot) in enumerate(outcome.robots.items()):
        row = [f'<i class="c{index % figures.COLOURS}"></i>{escape(name)}']
        row += [_shares(robot.states if robot.history.rows else "never localized")]
        row += [_shares(robot.teammates or "none")] * teams
        if robot.history.scored:
            position, angle, nees = robot.history.accuracy
            row += [f"{100 * position:.2f} cm", f"{math.degrees(angle):.2f}°", f"{nees:.2f}"]
        elif scored:
            row += ["", "", ""]
        rows.append([*row, str(sum(robot.status.resets.values())), str(len(robot.findings))])
    words = ["Robot", "Share of its poses", *["Teammates, by share of the time"] * teams]
    numbers = [*["Position RMSE", "Angle RMSE", "NEES"] * scored, "Resets", "Problems"]
    table = html.table([*words, *numbers], rows, numbers_from=len(words))
    if not scored:
        return table + html.note("With --truth, this report also shows errors and their bounds.")
    return table + html.note(
        "Errors are in the world frame with no alignment. NEES is per degree of freedom: 1 is "
        "honest, more is overconfident."
    )


def _section(robot: RobotOutcome, colours: Mapping[str, int], unfolded: bool) -> str:
    history, status = robot.history, robot.status
    ending = f"ends at {robot.end_pose}" if history.rows else f"never localized: {why_not(status)}"
    sources = [
        [escape(cell) for cell in (source.name, source.kind, *fates(source))]
        for source in status.sources
    ]
    parts = [
        f"<details{' open' * unfolded}>",
        f"<summary>{escape(status.robot)} <span>{escape(ending)}</span></summary>",
        *(html.finding(finding.level, str(finding)) for finding in robot.findings),
        html.table(["Source", "Kind", "Used", "Not used"], sources),
        f"<p>Resets: {escape(counted(status.resets) or 'none')}</p>",
    ]
    if history.team:
        parts += ["<h3>Teammates</h3>", figures.team_strips(history, colours)]
    learnt = [
        [escape(cell) for cell in (source.name, each.name, str(each))]
        for source in status.sources
        for each in source.learnt
    ]
    if learnt:
        parts += [
            "<h3>Learnt by the end</h3>",
            html.table(["Source", "What", "Value"], learnt),
            html.note(
                "A value with ±, one standard deviation, is a correction to the fleet file; a "
                "noise is as measured. Several values are for x, y and z of the base."
            ),
        ]
    if history.scored:
        key = html.key(
            {"error": "truth less estimate", "bound": "three sigma", "beyond": "off the scale"}
        )
        parts += ["<h3>Error</h3>", figures.error_plots(history), key]
    if history.events:
        parts += ["<h3>Faults, rejections and resets</h3>", figures.event_strips(history)]
    return "\n".join([*parts, "</details>"])


def _shares(words: str) -> str:
    """No line breaks between a name and its share."""
    return re.sub(r" (\d+) %", r"&nbsp;\1&nbsp;%", escape(words))
