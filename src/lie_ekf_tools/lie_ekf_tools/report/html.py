"""The pieces of HTML that reports are made of. Text is escaped, unless it is said to be HTML."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from lie_ekf_core.results import Level

__all__ = ["document", "finding", "key", "note", "table"]


def document(title: str, parts: Iterable[str]) -> str:
    """One file with no scripts. `parts` are HTML."""
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        f"<title>lie_ekf {escape(title)}</title>",
        f"<style>{Path(__file__).with_name('style.css').read_text('utf-8')}</style>",
    ]
    return "\n".join([*head, *parts, "</html>\n"])


def table(heads: Sequence[str], rows: Iterable[Sequence[str]], numbers_from: int = 99) -> str:
    """Cells are HTML already."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(
            f"<{tag}{' class=number' * (column >= numbers_from)}>{cell}</{tag}>"
            for column, cell in enumerate(cells)
        )

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table>{line("th", heads)}{body}</table></div>'


def finding(level: Level, message: str) -> str:
    return f'<p class="finding {level.name}">{escape(message)}</p>'


def note(words: str) -> str:
    return f'<p class="note">{escape(words).replace("   ", " &emsp;")}</p>'


def key(names: Mapping[str, str]) -> str:
    items = (f'<span><i class="{style}"></i>{escape(name)}</span>' for style, name in names.items())
    return f'<p class="key">{" ".join(items)}</p>'
