"""From a file's bytes to a tree of entries.

Scalars stay text until the schema says what they are. YAML's own guesses are traps here: it takes
1e-3 for text, the id 010 for 8 and a robot called `no` for false, and keeps the last of two keys.
"""

from __future__ import annotations

import codecs
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import yaml

from lie_ekf_core.errors import InputError
from lie_ekf_core.settings.entry import TOO_DEEP, Budget, Entry, quote, wrap

MAX_BYTES = 1 << 20
MAX_ALIASES = 1000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NULLS = ("", "~", "null", "Null", "NULL")
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")
# What text pasted from a web page or a word processor brings, and what was meant.
_PASTED = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": None, "\ufeff": None}
)


def read_document(path: Path) -> Entry:
    text = read_text(path)
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        _explain(error, text.split("\n"))


def read_text(path: Path) -> str:
    """The file as plain YAML text, however it was saved."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("no such fleet file; check the path") from None
    except OSError as error:
        raise InputError(f"can't read this as a fleet file: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"larger than {MAX_BYTES >> 20} MiB, the limit; is it a fleet file?")
    return _decode(data)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Every key and value is ASCII, so a legacy code page matters only in comments.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
        text = text.removeprefix(codecs.BOM_UTF8.decode("cp1252"))
    text = text.translate(_PASTED)
    text = re.sub("\r*\n|\r", "\n", text).rstrip("\x1a")
    if found := _CONTROL.search(text):
        Entry(None, line=text.count("\n", 0, found.start()) + 1).fail(
            f"the control character {found.group()!r} is not text; save the file as UTF-8 YAML"
        )
    # Tabs mean something only as indentation, where `_explain` names them.
    return "\n".join(_untab(line) for line in text.split("\n"))


def _untab(line: str) -> str:
    body = line.lstrip(" \t")
    if not body or body.startswith("#"):
        return line.expandtabs(2) if body else ""
    return line[: len(line) - len(body)] + body.replace("\t", " ")


def _explain(error: yaml.MarkedYAMLError, lines: list[str]) -> NoReturn:
    mark = error.problem_mark or error.context_mark
    index = min(mark.line, len(lines) - 1) if mark else 0
    at = Entry(None, line=index + 1)
    if "\t" in lines[index]:
        at.fail("indented with a tab, which YAML forbids; indent with spaces")
    if lines[index].lstrip().startswith("```"):
        at.fail("a Markdown fence was copied with the example; delete this line")
    if "nesting depth" in str(error.problem):  # libyaml looks ahead, and meets its own limit first
        at.fail(TOO_DEEP)
    context = ""
    if error.context and error.context_mark:
        context = f" {error.context} from line {error.context_mark.line + 1}"
    at.fail(
        f"not valid YAML: {error.problem}{context}; check the indentation, the brackets and "
        "that a space follows each colon"
    )


class _Builder:
    """Builds from the parser's events, so that a limit stops it before the work is done."""

    def __init__(self, text: str) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self._anchors: dict[str, Entry] = {}
        self._aliases = 0
        self._budget = Budget()

    def document(self) -> Entry:
        root = Entry(None)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                found = self._node(event, Entry(None), 0)
                if found.value is not None and root.value is not None:
                    _at(event, "").fail("a second YAML document; remove the `---` before it")
                root = root if found.value is None else found
        return root

    def _node(self, event: Any, at: Entry, depth: int) -> Entry:
        here = _at(event, at.path)
        if isinstance(event, yaml.AliasEvent):
            self._aliases += 1
            if self._aliases > MAX_ALIASES:
                here.fail(f"more than {MAX_ALIASES} aliases; put what is shared under `defaults`")
            if event.anchor not in self._anchors:
                here.fail(f"the alias {quote(event.anchor)} needs a finished &anchor above it")
            return wrap(self._anchors[str(event.anchor)], here, self._budget, depth)
        self._budget.spend(here, depth)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool)", event.tag):
            here.fail(f"the tag {quote(event.tag)} has no meaning here; write the plain value")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._node(item, Entry(None, at.child_path(len(value))), depth + 1))
        else:
            value = self._mapping(here, depth)
        entry = Entry(value, at.path, at.line or (here.line if depth else None))
        if event.anchor:
            self._anchors[event.anchor] = entry
        return entry

    def _mapping(self, at: Entry, depth: int) -> dict[str, Entry]:
        own: dict[str, Entry] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                _at(event, at.path).fail("a key must be a plain name or number")
            key = event.value.strip()
            place = _at(event, at.child_path(key))
            if key in own:
                place.fail(f"given twice, first on line {own[key].line}; remove or rename one")
            own[key] = self._node(next(self._events), place, depth + 1)
        if (merge := own.pop("<<", None)) is not None:
            for source in merge.value if isinstance(merge.value, list) else [merge]:
                for key, entry in source.mapping().items():
                    own.setdefault(key, replace(entry, path=at.child_path(key)))
        return own


def _at(event: Any, path: str) -> Entry:
    return Entry(None, path, event.start_mark.line + 1)
