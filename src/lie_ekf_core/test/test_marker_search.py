"""Sharing the search between pictures saves work, delays a new marker little, and loses none."""

from types import SimpleNamespace as Message

import cv2
import numpy as np
import pytest

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.vision import MarkerDetector, search

START = 1_800_000_000.0
OLD, NEW = (7, 60, 60), (9, 220, 150)


def picture(*markers, shape=(240, 320), blur=0.7):
    """Each marker is (id, x, y), 35 pixels wide, and may be partly or wholly outside."""
    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    codes = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_ARUCO_ORIGINAL)
    grey = np.full(shape, 255, np.uint8)
    for marker, x, y in markers:
        shift = np.array([[1.0, 0, x], [0, 1, y]])
        grey &= cv2.warpAffine(draw(codes, marker, 35), shift, shape[::-1], borderValue=255)
    return cv2.GaussianBlur(grey, (0, 0), blur)


def faint(*markers):
    """So soft and pale that the narrowest threshold shows nothing."""
    return picture(*markers, blur=1.2) // 4 + 100


def camera():
    """A function from a time and a picture to its detections."""
    fleet = parse_fleet({"robots": {"r": {"cameras": [{"topic": "m", "image_topic": "i"}]}}})
    detector = MarkerDetector(fleet, fleet.robots["r"].cameras[0])

    def detect(seconds, grey):
        stamp = Message(sec=int(START + seconds // 1), nanosec=round(seconds % 1 * 1e9))
        height, width = grey.shape
        fields = {"height": height, "width": width, "step": width, "encoding": "mono8"}
        return detector.detect(
            Message(header=Message(stamp=stamp, frame_id=""), data=grey, **fields)
        )

    return detect


@pytest.fixture
def searched(monkeypatch):
    """For each call of OpenCV: the pixels, and the least and greatest window."""
    calls, real = [], search._aruco

    def counting(codes, windows, **settings):
        detect = real(codes, windows, **settings)
        return lambda grey: calls.append((grey.size, windows)) or detect(grey)

    monkeypatch.setattr(search, "_aruco", counting)
    return calls


@pytest.fixture
def one_good_turn(monkeypatch):
    """A faint marker shows in only one of three turns, on any version of OpenCV."""
    monkeypatch.setattr(search, "_TURNS", [(3, 3), (3, 3), (13, 23)])
    detect = camera()
    assert [detect(n / 30, faint(OLD) if n else faint()).ids for n in range(4)] == [[], [], [], [7]]


@pytest.mark.parametrize("markers", [0, 1, 24])
def test_a_quick_series_gets_one_cheap_search_for_each_picture(searched, markers):
    detect = camera()
    grey = picture(*[(n + 1, 10 + 50 * (n % 6), 20 + 50 * (n // 6)) for n in range(markers)])
    full, *quick = (detect(n / 10, grey) for n in range(7))
    thresholded = sum(size * len(range(low, high + 1, 10)) for size, (low, high) in searched[1:])
    assert thresholded <= (14 if search._NEEDS_TWO else 6) * grey.size  # In full, 18 times.
    assert {window for _, pair in searched[1:4] for window in pair} == {3, 13, 23}
    for found in quick:
        assert found.ids == full.ids == list(range(1, markers + 1))
        for pose, expected in zip(found.poses, full.poses, strict=True):
            assert pose[:3] == pytest.approx(expected[:3], abs=1e-3)


def test_a_faint_marker_is_followed_in_parts_of_the_picture(one_good_turn, searched):
    detect = camera()
    pictures = [faint((7, 10 + 2.1 * n * n, 100 - 3.3 * n)) for n in range(12)]
    followed = [detect(n / 10, grey) for n, grey in enumerate(pictures)]
    assert searched.count((240 * 320, (3, 23))) == 1
    for found, grey in zip(followed, pictures, strict=True):
        assert found.ids == [7]
        assert found.poses[0][:3] == pytest.approx(detect(0, grey).poses[0][:3], abs=3e-3)


@pytest.mark.parametrize("rate", [1, 4, 6, 7, 8, 10, 15, 30, 60])
def test_a_faint_new_marker_is_found_within_three_tenths_of_a_second(one_good_turn, rate):
    before, after = faint(OLD), faint(OLD, NEW)
    for first in range(1, 5):
        detect = camera()
        for n in range(first):
            assert detect(n / rate, before).ids == [7]
        n = next(n for n in range(first, 100) if detect(n / rate, after).ids == [7, 9])
        assert (n - first) / rate < 0.3


@pytest.mark.parametrize("jump", [-100, -0.01, 0, 0.3, 100])
def test_after_a_jump_in_time_the_search_is_full(one_good_turn, jump):
    detect = camera()
    detect(0, faint(OLD))
    detect(0.03, faint(OLD))
    assert detect(0.03 + jump, faint(OLD, NEW)).ids == [7, 9]
    assert detect(0.06 + jump, faint(OLD, NEW)).ids == [7, 9]


@pytest.mark.parametrize("phase", range(3))
def test_a_faint_marker_that_leaps_hides_or_leaves_is_reported_while_in_view(one_good_turn, phase):
    detect = camera()
    places = [150] * (phase + 1) + [270, 20, 22, 24, None, 24, None, None, 26, 10, -20, -90, None]
    for n, x in enumerate(places):
        grey = faint(OLD) if x is None else faint(OLD, (9, x, 170))
        assert detect(n / 30, grey).ids == ([7, 9] if x is not None and x > 0 else [7]), n


@pytest.mark.parametrize("ids", [(7, 7), (7, 9)])
def test_neighbours_and_twins_are_each_reported_once(one_good_turn, ids):
    for gap in (42, 150):
        detect, grey = camera(), faint((ids[0], 60, 60), (ids[1], 60 + gap, 60))
        assert [detect(n / 30, grey).ids for n in range(4)] == [list(ids)] * 4


def test_many_faint_markers_are_not_sought_one_by_one(one_good_turn, searched):
    markers = [(n + 1, 10 + 50 * (n % 6), 20 + 50 * (n // 6)) for n in range(24)]
    detect, grey = camera(), faint(*markers)
    assert [detect(n / 30, grey).ids for n in range(3)] == [list(range(1, 25))] * 3
    assert {size for size, _ in searched} == {grey.size}


def test_the_picture_may_change_its_size(one_good_turn):
    detect = camera()
    assert detect(0, faint(NEW)).ids == [9]
    assert detect(0.03, picture(OLD, shape=(120, 160))).ids == [7]


def test_opencvs_threads_are_left_alone():
    before = cv2.getNumThreads()
    try:
        cv2.setNumThreads(3)
        chosen = cv2.getNumThreads()
        assert camera()(0, picture(OLD)).ids == [7]
        assert cv2.getNumThreads() == chosen
    finally:
        cv2.setNumThreads(before)
