"""Fixtures for the tests of every package."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path

import pytest


class Bugs(BufferingHandler):
    def shouldFlush(self, record):
        return False


BUGS = Bugs(0)
logging.getLogger("lie_ekf").addHandler(BUGS)


@pytest.fixture(autouse=True)
def bugs():
    """`Localizer.add` never raises, so a bug in it must fail the test from here."""
    yield BUGS.buffer
    found, BUGS.buffer = BUGS.buffer, []
    if found:
        pytest.fail("\n".join(map(BUGS.format, found)), pytrace=False)


@pytest.fixture(scope="session")
def shared():
    """The folder of acceptance recordings and public data, which is no part of the project."""
    folder = Path(__file__).resolve().parent.parent / "shared"
    if not (folder / "recordings").is_dir():
        pytest.skip("needs the recordings in ../shared")
    return folder
