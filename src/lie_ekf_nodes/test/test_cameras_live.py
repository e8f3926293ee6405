"""Corners, a detector on /tf and a moving camera, through real nodes."""

import pytest

CAMERA, INFO = "/limo1/up/aruco_markers", "/limo1/up/camera_info"


@pytest.mark.slow
def test_corners_wait_for_a_camera_info_that_no_key_names(ros, simulated):
    fleet = simulated(detector="apriltag_ros")
    fleet.description["defaults"]["output"]["tf"] = "none"
    feed = fleet.start(connect=False)
    feed.edit = lambda record: [record] * (record[0] != INFO)
    feed.until(lambda: fleet.problem(CAMERA, "no CameraInfo has come"), "the complaint")
    feed.edit = lambda record: [record]
    fleet.localize()
    feed.play(2.0)  # The images that came before the CameraInfo get their verdicts.
    assert fleet.source(CAMERA).last_reason == "fused" and not fleet.status().problems
    assert ros.node.count_subscribers("/tf") == 0, "nothing here needs /tf"


@pytest.mark.slow
def test_a_panning_camera_whose_detector_publishes_on_tf(simulated):
    fleet = simulated(detector="apriltag_tf", pan=0.8)
    feed = fleet.start()
    fleet.localize()
    errors = []
    for _ in range(30):
        feed.play(0.1)
        errors.append(fleet.error())
    assert max(errors) < 0.05 and not fleet.status().problems
    assert fleet.source("/limo1/tf:limo1/up_optical_frame").last_reason == "fused"
