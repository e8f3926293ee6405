"""Markers as a PDF to print: a sheet each, at true size, with its id, its top and a ruler."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from lie_ekf_core.arrays import Array
from lie_ekf_core.errors import InputError

__all__ = ["PAPERS", "Sheet", "lay_out", "to_pdf"]

_A_SERIES: dict[str, tuple[float, float]] = {
    "A3": (297, 420),
    "A2": (420, 594),
    "A1": (594, 841),
    "A0": (841, 1189),
}
PAPERS: dict[str, dict[str, tuple[float, float]]] = {
    "a4": {"A4": (210, 297), **_A_SERIES},
    "letter": {"Letter": (215.9, 279.4), "Tabloid": (279.4, 431.8), **_A_SERIES},
}
"""For each choice, the sheets from which a marker gets the first that holds it, in mm."""

_MARGIN = 0.5  # cells of white that a detector needs around the square
_LEAST_MARGIN, _CAPTIONS = 10.0, 70.0  # mm: what printers leave blank, and the words' height
_RULER, _INCH = 150, 25.4


class Sheet(NamedTuple):
    """Lengths are millimetres. `cells` is the black square, True where it is black."""

    id: int
    size: float
    cells: Array
    caption: str
    paper: str
    width: float
    height: float


def lay_out(number: int, size: float, robot: str | None, dictionary: str, papers: str) -> Sheet:
    """`size` is in metres. `dictionary` may be the AprilTag library's name for a family."""
    cells, side = _cells(number, dictionary), 1000 * size
    width = side + 2 * max(_MARGIN * side / len(cells), _LEAST_MARGIN)
    fitting = [
        (name, sheet)
        for name, sheet in PAPERS[papers].items()
        if width <= sheet[0] and width + _CAPTIONS <= sheet[1]
    ]
    own = f"{width:.0f} x {width + _CAPTIONS:.0f} mm", (width, width + _CAPTIONS)
    paper, sheet = fitting[0] if fitting else own
    caption = f"{side:g} mm, {dictionary}" + f", for {robot}" * bool(robot)
    return Sheet(number, side, cells, caption, paper, *sheet)


def to_pdf(sheets: Sequence[Sheet]) -> bytes:
    file = io.BytesIO()
    # A user's own settings, such as tight cropping, must not change the scale.
    with (
        rc_context({"savefig.bbox": "standard"}),
        PdfPages(file, metadata={"CreationDate": None}) as pdf,
    ):
        for sheet in sheets:
            pdf.savefig(_draw(sheet), facecolor="white")
    return file.getvalue()


def _cells(number: int, dictionary: str) -> Array:
    aruco: Any = getattr(cv2, "aruco", None)
    if dictionary.startswith("tag"):
        if not hasattr(aruco, same_codes := dictionary.replace("tag", "DICT_APRILTAG_")):
            raise InputError(
                f"OpenCV can't draw a {dictionary}; print the AprilTag project's image."
            )
        return np.rot90(_cells(number, same_codes), 2)  # The two libraries differ by half a turn.
    if not hasattr(aruco, dictionary):
        raise InputError(
            f"OpenCV {cv2.__version__} here has no aruco.{dictionary}; choose another dictionary, "
            "or install python3-opencv or opencv-python-headless 4.8 or later."
        )
    codes = aruco.getPredefinedDictionary(getattr(aruco, dictionary))
    if number >= len(codes.bytesList):
        raise InputError(
            f"{dictionary} has the ids 0 to {len(codes.bytesList) - 1}, and no {number}; give the "
            "marker another id, or choose a larger dictionary."
        )
    draw = getattr(aruco, "generateImageMarker", None) or aruco.drawMarker
    return np.asarray(draw(codes, number, codes.markerSize + 2) == 0)


def _draw(sheet: Sheet) -> Figure:
    """In millimetres from the middle of the sheet."""
    figure = Figure(figsize=(sheet.width / _INCH, sheet.height / _INCH))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set(xlim=(-sheet.width / 2, sheet.width / 2), ylim=(-sheet.height / 2, sheet.height / 2))
    axes.set_axis_off()
    # One path, since separate squares would show hairlines between them.
    cell, half = sheet.size / len(sheet.cells), sheet.size / 2
    corners = np.array([(0, 0), (1, 0), (1, -1), (0, -1), (0, 0)])
    squares = [
        Path(np.add(corners * cell, (column * cell - half, half - row * cell)), closed=True)
        for row, column in np.argwhere(sheet.cells)
    ]
    outline = Path.make_compound_path(*squares)
    axes.add_patch(PathPatch(outline, facecolor="black", linewidth=0, snap=False))

    def write(y: float, words: str, size: int, x: float = 0) -> None:
        axes.text(x, y, words, fontsize=size, ha="center", va="center", color="black")

    clear = min(half + cell, sheet.height / 2 - _CAPTIONS / 2 - _LEAST_MARGIN / 2)
    write(clear + 18, "↑ top ↑", 14)
    write(clear + 7, f"id {sheet.id}", 20)
    write(-clear - 4, sheet.caption, 10)
    marks = np.arange(_RULER + 1)
    lengths = 1.5 + (marks % 5 == 0) + (marks % 10 == 0)
    axes.vlines(marks - _RULER / 2, -clear - 10 - lengths, -clear - 10, "black", linewidth=0.4)
    for mark in marks[::10]:
        write(-clear - 16, str(mark), 7, mark - _RULER / 2)
    write(-clear - 23, f"Print at 100 %, not to fit. This ruler must measure {_RULER} mm.", 10)
    return figure
