"""Corners, detectors on /tf and mounts that move, from the simulator's ROS messages."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from trial import Trial

from lie_ekf_core import kernel
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.groups.poses import from_xyz_rpy
from lie_ekf_core.kernel import reference, sightings
from lie_ekf_core.models import sighting
from lie_ekf_core.models.marker import corners, is_flipped, project
from lie_ekf_core.results import Reason
from lie_ekf_core.vision.lens import Lens
from lie_ekf_core.vision.squares import fit_square
from lie_ekf_tools.bags import typestore
from lie_ekf_tools.evaluation import Trajectory, compare
from lie_ekf_tools.fleet_run import FleetRun
from lie_ekf_tools.simulator import SCENARIOS, Fixed, Flaws, Simulation
from lie_ekf_tools.simulator.camera import K
from lie_ekf_tools.simulator.ros_messages import describe, ros_messages

SHORT = replace(SCENARIOS["circle"], robots=1, duration=6.0, stand=1.0, speed=0.3)
CAMERA, INFO = "/limo1/up/aruco_markers", "/limo1/up/camera_info"
TYPES = typestore().types


@cache
def recorded(detector, **changes):
    sim = Simulation(replace(SHORT, **changes), seed=2)
    return sim, list(ros_messages(sim, detector))


class Run:
    """`edit(topic, message, seconds)` gives what arrives instead: (topic, message, seconds)."""

    def __init__(self, detector, edit=None, camera=(), markers=None, **changes):
        self.sim, records = recorded(detector, **changes)
        description = describe(self.sim, detector)
        description["robots"]["limo1"]["cameras"][0].update(camera)
        description["markers"] = (
            markers(description["markers"]) if markers else description["markers"]
        )
        self.estimates, self.counts, start = [], defaultdict(int), self.sim.start
        self.run = FleetRun(parse_fleet(description), lambda _, e: self.estimates.append(e))
        inbox = []
        for topic, message, received in records:
            steady = edit is None or topic in ("/limo1/imu", "/limo1/odom")
            record = (topic, message, received - start)
            inbox += [record] if steady else edit(topic, deepcopy(message), received - start)
        for topic in {topic for topic, _, _ in inbox if topic.endswith("camera_info")}:
            self.run.offer_camera_info(topic)
        for topic, message, seconds in sorted(inbox, key=lambda record: record[2]):
            self.run.receive(topic, message, start + seconds)
        self.status = self.run.localizers["limo1"].status()
        self.counts |= next(s for s in self.status.sources if s.kind == "camera").counts

    def assert_localized(self, least=60):
        path = Trajectory.from_estimates(self.estimates[-100:])
        truth = Trajectory.from_matrices(path.stamps, self.sim.truth("limo1", path.stamps))
        errors = compare(path, truth)
        assert errors.position_rmse < 0.03 and errors.mean_nees < 3
        assert self.counts[Reason.FUSED] > least and not self.status.problems

    def said(self, reason):
        return next(problem.message for problem in self.status.problems if problem.reason is reason)


@pytest.mark.parametrize("rectified", [True, False])
def test_corners_of_rectified_and_of_raw_images(rectified):
    lens, d = (
        np.array([[535.0, 0, 335], [0, 525, 230], [0, 0, 1]]),
        np.array([-0.3, 0.1, 0.002, -0.001, 0]),
    )

    def edit(topic, message, seconds):
        if topic == INFO:
            message.k, message.d = lens.ravel(), d
        for point in (p for tag in getattr(message, "detections", ()) for p in tag.corners):
            if not rectified:
                ray = np.linalg.solve(K, (point.x - 0.5, point.y - 0.5, 1))[None]
                pixel = cv2.projectPoints(ray, np.zeros(3), np.zeros(3), lens, d)[0]
                point.x, point.y = pixel.ravel() + 0.5
        return [(topic, message, seconds)]

    Run("apriltag_ros", edit, {} if rectified else {"rectified": False}).assert_localized()


def with_info_on(*topics, frame="limo1/up_optical_frame"):
    """All but the first are of another resolution."""

    def edit(topic, message, seconds):
        if topic != INFO:
            return [(topic, message, seconds)]
        message.header.frame_id = frame
        other = replace(message, k=2 * message.k, p=2 * message.p)
        return [(name, other if index else message, seconds) for index, name in enumerate(topics)]

    return edit


def test_the_camera_info_is_found_among_others():
    topics = ("/limo1/color/camera_info", "/limo1/depth/camera_info", "/small/camera_info")
    Run("apriltag_ros", with_info_on(*topics)).assert_localized()


@pytest.mark.parametrize(
    ("edit", "camera", "words"),
    [
        (with_info_on(), {"info_topic": INFO}, f"no CameraInfo has come on {INFO}"),
        (with_info_on(INFO, frame="other"), {}, "with their frame 'limo1/up_optical_frame'"),
        (with_info_on("/a/camera_info", "/b/camera_info"), {}, "/a/camera_info or /b/camera_info"),
    ],
)
def test_corners_without_a_calibration_are_explained(edit, camera, words):
    run = Run("apriltag_ros", edit, camera)
    assert words in run.said(Reason.NO_CALIBRATION) and not run.estimates
    assert "no known marker" not in run.status.message


@pytest.mark.parametrize("spoil", [np.nan, 1e300, "mirror", "point"])
def test_corners_that_no_marker_has_are_dropped(spoil):
    def edit(topic, message, seconds):
        if topic == CAMERA and 0.3 < seconds < 0.8:
            points = message.detections[0].corners
            if isinstance(spoil, float):
                points[1].x = spoil
            else:
                points[:] = points[::-1] if spoil == "mirror" else points[:1] * 4
        return [(topic, message, seconds)]

    run = Run("apriltag_ros", edit, duration=2.0)
    assert run.counts[Reason.NOT_FINITE] + run.counts[Reason.OUT_OF_RANGE] >= 6
    assert run.counts[Reason.FUSED] > 10 and not run.counts[Reason.OUTLIER]


def test_one_id_in_two_families():
    def edit(topic, message, seconds):
        if topic == CAMERA:
            twin = deepcopy(message.detections[0])
            twin.family, twin.corners = "tag16h5", twin.corners[1:] + twin.corners[:1]
            message.detections.insert(0, twin)
        return [(topic, message, seconds)]

    assert "give that marker its `family`" in Run("apriltag_ros", edit).said(Reason.UNKNOWN_MARKER)

    def both(markers):
        T = Simulation(SHORT).fleet.markers[25].T_parent_marker @ from_xyz_rpy(
            (0, 0, 0), (0, 0, np.pi / 2)
        )
        rpy = [np.pi, 0, np.arctan2(T[1, 0], T[0, 0])]
        return markers | {1025: markers[25] | {"family": "tag16h5", "id": 25, "rpy": rpy}}

    run = Run("apriltag_ros", edit, markers=both)
    assert run.counts[Reason.FUSED] > 140 and not run.status.problems


def test_the_residual_is_that_of_the_measured_corners_even_where_the_pose_flips(monkeypatch):
    sim = Simulation(replace(SHORT, ceiling_marker_size=0.1, corner_sigma_px=0.6))
    measured, misses, flips, linearize = {}, [], [], sightings._Fuser._linearize

    def spy(self, steps, position_only):
        found, seen = linearize(self, steps, position_only), self._seen
        if found is not None and not position_only and not steps.any():
            miss = measured[seen.stamp] - project(corners(found.predicted, seen.size))
            ends = (np.eye(4), np.eye(4), np.eye(4), found.predicted)
            J = sighting.sighting(*ends, self._detected, seen.size, False)[1]
            misses.append(found.value - J[:, sighting.CORNERS] @ miss)
            flips.append(is_flipped(self._detected, found.predicted[:3, 2], seen.size, 0.0))
        return found

    monkeypatch.setattr(kernel, "fuse_sightings", reference.fuse_sightings)
    monkeypatch.setattr(sightings._Fuser, "_linearize", spy)
    run = FleetRun(sim.fleet, lambda *_: None)
    run.offer_camera_info(INFO)
    for topic, message, received in ros_messages(sim, "apriltag_ros"):
        if topic == CAMERA:
            pixels = [(p.x - 0.5, p.y - 0.5) for p in message.detections[0].corners[::-1]]
            stamp = message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec
            measured[stamp] = ((pixels - K[:2, 2]) / K[0, 0]).ravel()
        run.receive(topic, message, received)
    assert sum(flips) > 10 and np.abs(misses).max() < 1e-12
    assert Reason.POSITION_ONLY not in run.localizers["limo1"].status().sources[-1].counts


@pytest.mark.parametrize(("distance", "tilt"), [(0.6, 0.0), (0.6, 0.6), (3.0, 0.0), (3.0, 0.6)])
def test_a_teammate_loses_little_by_getting_the_pose(distance, tilt):
    """What the pose leaves out, against the noise, in the six directions that a filter uses."""
    rng, lens, size, sigma = np.random.default_rng(0), Lens((640, 480), K), 0.1, 0.4
    T = from_xyz_rpy((0.1, 0.05, distance), (np.pi + tilt, 0, 0.3))
    J = sighting.sighting(np.eye(4), np.eye(4), np.eye(4), T, T, size, False)[1]
    pixels = K[0, 0] * project(corners(T, size)).reshape(4, 2) + K[:2, 2]
    lost = [
        J[:, sighting.CORNERS] @ fit_square(pixels + rng.normal(0, sigma, (4, 2)), size, lens)[1]
        for _ in range(200)
    ]
    share = np.mean(np.square(lost)) / (sigma / K[0, 0]) ** 2
    assert share < (0.1 if distance > 1 and not tilt else 0.01)


def test_a_message_of_boards_alone_is_explained():
    def edit(topic, message, seconds):
        if topic == CAMERA:
            board = TYPES["aruco_opencv_msgs/msg/BoardPose"]("dock", message.poses[0])
            message = TYPES["aruco_opencv_msgs/msg/ArucoDetection"](message.header, [], [board])
        return [(topic, message, seconds)]

    message = Run("ros2_aruco", edit, duration=2.0).status.message
    assert "the board 'dock'" in message and "no known marker" not in message


def test_an_image_waits_for_its_transform():
    run = Run("ros2_aruco", lambda t, m, s: [(t, m, s + 0.25 * (t == "/tf"))], pan=0.8)
    run.assert_localized()
    assert not run.counts[Reason.OUTLIER] + run.counts[Reason.POSITION_ONLY]


def test_an_image_in_an_unknown_frame_holds_up_no_other():
    def edit(topic, message, seconds):
        if topic == CAMERA and 1 < seconds < 1.2:
            message.header.frame_id = "nowhere"
        return [(topic, message, seconds)]

    run, clean = Run("ros2_aruco", edit, duration=3.0), Run("ros2_aruco", duration=3.0)
    lost = clean.counts[Reason.FUSED] - run.counts[Reason.FUSED]
    assert 0 < lost == run.counts[Reason.NO_TRANSFORM] < 5


@pytest.mark.parametrize("late", [0.7, np.inf])
def test_a_transform_that_is_too_late_is_not_made_up(late):
    def edit(topic, message, seconds):
        seconds += late if topic == "/tf" and seconds > 3 else 0
        return [(topic, message, seconds)] * bool(seconds < 6)

    run = Run("ros2_aruco", edit, pan=0.8)
    assert "doesn't give 'limo1/up_optical_frame'" in run.said(Reason.NO_TRANSFORM)
    assert run.counts[Reason.NO_TRANSFORM] > 30 and not run.counts[Reason.OUTLIER]


@pytest.mark.parametrize("rate", [10, 1])
def test_fixed_frames_on_tf_as_astra_publishes_them(rate):
    def edit(topic, message, seconds):
        if topic != "/tf_static":
            return [(topic, message, seconds)]
        sent = []
        for t in np.arange(0, 6, 1 / rate):
            again = deepcopy(message)
            for item in again.transforms:
                item.header.stamp.sec += int(t)
                item.header.stamp.nanosec = round(t % 1 * 1e9)
            sent.append(("/tf", again, t + 0.01))
        return sent

    Run("ros2_aruco", edit).assert_localized(least=40)


def test_an_imu_on_a_joint_is_refused():
    def edit(topic, message, seconds):
        if topic == "/tf":
            message.transforms.append(
                replace(message.transforms[0], child_frame_id="limo1/imu_link")
            )
        return [(topic, message, seconds)] * (topic != "/tf_static")

    assert "only a camera may move" in Run("ros2_aruco", edit, pan=0.8).said(Reason.NO_TRANSFORM)


@pytest.mark.parametrize(("pan", "wanted"), [(0.0, []), (0.8, ["limo1/up_optical_frame"])])
def test_the_rest_of_tf_is_not_even_decoded(pan, wanted):
    run, message = (
        Run("ros2_aruco", pan=pan).run,
        deepcopy(recorded("ros2_aruco", pan=0.8)[1][0][1]),
    )
    for child in (
        "limo1/base_link",
        "limo1/odom",
        "limo2/up_optical_frame",
        "limo1/up_optical_frame",
    ):
        message.transforms[0].child_frame_id = child
        data = bytes(typestore().serialize_cdr(message, message.__msgtype__))
        assert run.wants("/tf", data) == (child in wanted)


def test_a_panning_camera_whose_mount_and_stamps_are_off():
    flaws = Flaws.only(camera_angle=Fixed((0.017, -0.017, 0.0)), delay=Fixed(0.04))
    trial = Trial("circle", robots=1, speed=0.3, pan=3.0, pan_period=16.0, flaws=flaws).play()
    assert trial.errors("limo1", 5.0).mean_nees < 2 and not trial.resets("limo1")
    learnt = {each.name: each.value for each in trial.status("limo1").sources[-1].learnt}
    assert learnt["delay"][0] == pytest.approx(0.04, abs=0.01)


def test_teammates_use_what_a_panning_camera_saw():
    trial = Trial("circle", robots=2, duration=8.0, pan=0.35, pan_period=2.5).play()
    trial.assert_localized(within=0.025)
    assert trial.status("limo1").team == ("limo2",) and trial.status("limo2").team == ("limo1",)
