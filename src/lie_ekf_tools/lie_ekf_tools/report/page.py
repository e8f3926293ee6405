"""The report's text and layout. Whatever comes from a bag or a fleet file is escaped."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from lie_ekf_core.results import Level
from lie_ekf_tools.replay.findings import why_not
from lie_ekf_tools.replay.outcome import Outcome, RobotOutcome, fates
from lie_ekf_tools.replay.words import counted
from lie_ekf_tools.report import figures

__all__ = ["render"]

_MOST_OPEN = 6


def render(outcome: Outcome) -> str:
    """The whole of report.html."""
    histories = {name: robot.history for name, robot in outcome.robots.items()}
    methods = " and ".join(sorted({robot.status.method for robot in outcome.robots.values()}))
    count, unplaced = len(outcome.robots), ", ".join(outcome.never_localized)
    colours = {name: index for index, name in enumerate(outcome.robots)}
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>lie_ekf replay of {escape(outcome.bag)}</title>",
        f"<style>{Path(__file__).with_name('style.css').read_text('utf-8')}</style>",
        f"<h1>Replay of {escape(outcome.bag)}</h1>",
        _note(
            f"{count} robot{'s' * (count > 1)}, {outcome.duration:.1f} s, {methods} method, "
            f"in the frame “{outcome.fleet.world_frame}”"
        ),
        _finding(Level.ERROR, f"Never localized: {unplaced}") if unplaced else "",
        *(_finding(Level.WARN, warning) for warning in outcome.warnings),
        _overview(outcome),
        "<h2>Trajectories</h2>",
        figures.site_map(outcome.fleet, histories),
        _note(
            "○ start   ● end   ■ fixed marker"
            + "   ╌ truth" * any(history.scored for history in histories.values())
        ),
        "<h2>Roles</h2>",
        figures.role_strips(histories),
        _key(figures.STATES),
        *(_section(robot, colours, count <= _MOST_OPEN) for robot in outcome.robots.values()),
        "</html>\n",
    ]
    return "\n".join(parts)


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
    table = _table([*words, *numbers], rows, numbers_from=len(words))
    if not scored:
        return table + _note("With --truth, this report also shows errors and their bounds.")
    return table + _note(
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
        *(_finding(finding.level, str(finding)) for finding in robot.findings),
        _table(["Source", "Kind", "Used", "Not used"], sources),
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
            _table(["Source", "What", "Value"], learnt),
            _note(
                "A value with ±, one standard deviation, is a correction to the fleet file; a "
                "noise is as measured. Several values are for x, y and z of the base."
            ),
        ]
    if history.scored:
        key = _key(
            {"error": "truth less estimate", "bound": "three sigma", "beyond": "off the scale"}
        )
        parts += ["<h3>Error</h3>", figures.error_plots(history), key]
    if history.events:
        parts += ["<h3>Rejections and resets</h3>", figures.event_strips(history)]
    return "\n".join([*parts, "</details>"])


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]], numbers_from: int = 99) -> str:
    """Cells are HTML already."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(
            f"<{tag}{' class=number' * (column >= numbers_from)}>{cell}</{tag}>"
            for column, cell in enumerate(cells)
        )

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table>{line("th", heads)}{body}</table></div>'


def _shares(words: str) -> str:
    """No line breaks between a name and its share."""
    return re.sub(r" (\d+) %", r"&nbsp;\1&nbsp;%", escape(words))


def _finding(level: Level, message: str) -> str:
    return f'<p class="finding {level.name}">{escape(message)}</p>'


def _note(words: str) -> str:
    return f'<p class="note">{escape(words).replace("   ", " &emsp;")}</p>'


def _key(names: Mapping[str, str]) -> str:
    items = (f'<span><i class="{style}"></i>{name}</span>' for style, name in names.items())
    return f'<p class="key">{" ".join(items)}</p>'
