"""Things that the user should know, whether the localizer or a tool noticed them."""

from __future__ import annotations

import shutil
import sys
import textwrap
from dataclasses import dataclass

from lie_ekf_core.results import Level, Reason, Status

__all__ = ["LABELS", "Finding", "ProblemLog", "why_not", "wrapped"]

LABELS = {Level.OK: "note", Level.WARN: "warning", Level.ERROR: "error"}


@dataclass
class Finding:
    """`message` gives cause and remedy; `span` is first and last noticed, in the bag's seconds."""

    level: Level
    source: str
    message: str
    reason: Reason | None = None
    span: tuple[float, float] | None = None

    def __str__(self) -> str:
        text = self.message if self.source in self.message else f"{self.source}: {self.message}"
        if self.span is None:
            return text
        first, last = (f"{seconds:.0f}" for seconds in self.span)
        return (
            f"{text} [at {first} s]" if first == last else f"{text} [between {first} and {last} s]"
        )

    def wrapped(self) -> str:
        return wrapped(f"{LABELS[self.level]}: {self}")


class ProblemLog:
    """One finding for each source and reason, since a status holds only present problems."""

    def __init__(self) -> None:
        self._findings: dict[tuple[str, Reason], Finding] = {}

    def note(self, elapsed: float, status: Status) -> None:
        for problem in status.problems:
            key = problem.source, problem.reason
            old = self._findings.get(key)
            level = max(old.level, problem.level) if old else problem.level
            first, message = elapsed, problem.message
            if problem.since is not None:  # The span says when it began.
                first -= status.stamp - problem.since
                message = message.rpartition(" (began ")[0]
            span = (old.span[0] if old and old.span else first), elapsed
            self._findings[key] = Finding(level, key[0], message, problem.reason, span)

    @property
    def findings(self) -> list[Finding]:
        return sorted(self._findings.values(), key=lambda finding: -finding.level)


def why_not(status: Status) -> str:
    """Why a robot has no pose, less the problems, which are listed by themselves."""
    message = status.message
    for problem in status.problems:
        message = message.replace(problem.message, "")
    return message.removeprefix("no pose yet: ").rstrip(" .") + "."


def wrapped(text: str, indent: int = 2) -> str:
    """Indented, and folded to the terminal's width. In a pipe it stays one line, for grep."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10**6
    return textwrap.fill(
        text,
        max(width - 1, 40),
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + 4),
        break_long_words=False,
        break_on_hyphens=False,
    )
