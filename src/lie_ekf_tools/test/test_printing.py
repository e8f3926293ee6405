"""`lie-ekf markers`, by rendering its pages and detecting what is on them."""

import numpy as np
import pytest

from lie_ekf_core.vision.corners import CornerFinder
from lie_ekf_core.vision.lens import Lens
from lie_ekf_tools.printing import lay_out

pypdfium2 = pytest.importorskip("pypdfium2", reason="renders the pages, and is not in rosdep")

FLEET = """
markers:
  10: {size: 0.15}
  25: {size: 0.36, xyz: [0, 0, 3]}
  26: {size: 0.9}
  41: {size: 0.085, robot: limo1}
robots:
  limo1:
    cameras:
    - {topic: markers, dictionary: DICT_4X4_50}
"""
POINTS_A_MM = 72 / 25.4


@pytest.fixture
def fleet(tmp_path):
    (tmp_path / "fleet.yaml").write_text(FLEET)
    return tmp_path / "fleet.yaml"


def rendered(page, pixels_a_mm):
    return page.render(scale=pixels_a_mm / POINTS_A_MM, grayscale=True).to_numpy().squeeze().copy()


@pytest.mark.parametrize(
    ("options", "dictionary", "width"),
    [
        ([], "DICT_4X4_50", 210),
        (
            ["--dictionary", "DICT_APRILTAG_36h11", "--paper", "Letter"],
            "DICT_APRILTAG_36h11",
            215.9,
        ),
    ],
)
def test_each_page_shows_its_marker_upright_at_true_size(
    lie_ekf, fleet, options, dictionary, width
):
    out = fleet.with_name("markers.pdf")
    assert lie_ekf("markers", "--config", fleet, "--out", out, *options).status == 0
    pages = pypdfium2.PdfDocument(out)
    assert pages[0].get_width() / POINTS_A_MM == pytest.approx(width, abs=0.01)
    for page, (number, side) in zip(
        pages, ((10, 150), (25, 360), (26, 900), (41, 85)), strict=True
    ):
        grey = rendered(page, 400 / side)
        ((found, corners),) = CornerFinder(dictionary).find(grey, Lens.ideal(grey.shape[::-1], 500))
        mm_a_pixel = page.get_width() / POINTS_A_MM / grey.shape[1]
        expected = side * np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        assert found == number
        np.testing.assert_allclose((corners - corners[0]) * mm_a_pixel, expected, atol=mm_a_pixel)
        words = page.get_textpage().get_text_range()
        assert f"id {number}" in words and "top" in words and f"{side} mm" in words


def test_the_ruler_is_as_long_as_it_says(lie_ekf, fleet):
    lie_ekf("markers", "--config", fleet, "--out", fleet.with_name("markers.pdf"))
    dark = rendered(pypdfium2.PdfDocument(fleet.with_name("markers.pdf"))[3], 8) < 200
    strokes = np.diff(dark.astype(int), axis=1) == 1
    marks = np.flatnonzero(strokes[np.flatnonzero(strokes.sum(axis=1) == 151)[0]])
    assert np.ptp(marks) / 8 == pytest.approx(150, abs=0.25)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("41:", "50:", "has the ids 0 to 49"),
        ("    - {", "    - {topic: other}\n    - {", "choose one with --dictionary"),
        (FLEET[: FLEET.index("robots:")], "", "has no markers"),
    ],
)
def test_what_cannot_be_printed_is_explained(lie_ekf, fleet, old, new, words):
    fleet.write_text(FLEET.replace(old, new))
    result = lie_ekf("markers", "--config", fleet, "--out", fleet.with_name("markers.pdf"))
    assert result.status == 2 and words in result.err
    assert list(fleet.parent.iterdir()) == [fleet]


def test_a_tag_is_upright_for_the_library_that_names_its_family():
    library = pytest.importorskip("pyapriltags")
    cells = lay_out(7, 0.1, None, "tag36h11", "a4").cells
    grey = np.pad(np.kron(~cells, np.full((20, 20), 255)), 40, constant_values=255)
    detector = library.Detector(families="tag36h11")
    (tag,) = detector.detect(grey.astype(np.uint8), True, (500, 500, 120, 120), 0.1)
    assert tag.tag_id == 7 and np.allclose(tag.pose_R, np.eye(3), atol=0.1)
