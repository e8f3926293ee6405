"""Text on its way to a terminal or a log, which may quote a frame id from a bag or the network."""

from __future__ import annotations

import re

__all__ = ["printable"]

# Every control character but the tab and the line feed.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that no terminal obeys them."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
