"""One printed tag has one key and one pose, whichever detector saw it."""

from types import SimpleNamespace as Message

import cv2
import numpy as np
import pytest

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.groups import SO3
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat
from lie_ekf_core.measurements import Transform, Transforms
from lie_ekf_core.messages import to_measurement
from lie_ekf_core.settings.tags import Tags, named_in
from lie_ekf_core.sources.camera.detections import MarkerReader
from lie_ekf_core.vision import MarkerDetector

K = np.array([[475.0, 0, 319.5], [0, 475.0, 239.5], [0, 0, 1]])
HEADER = Message(stamp=Message(sec=5, nanosec=0), frame_id="optical")
INFO = Message(
    header=HEADER, width=640, height=480, k=K.ravel(), p=np.c_[K, [0, 0, 0]].ravel(), d=[],
    distortion_model="plumb_bob", binning_x=0, binning_y=0,
    roi=Message(x_offset=0, y_offset=0, width=0, height=0),
)  # fmt: skip
SIZE, FACE_AWAY = 0.2, np.diag([1.0, -1, -1, 1])
T_DRAWN = from_xyz_rpy((0.15, -0.1, 0.9), (0.4, -0.3, 0.7)) @ FACE_AWAY


def site(markers, *cameras):
    markers = {key: {"size": SIZE, **marker} for key, marker in markers.items()}
    return parse_fleet({"markers": markers, "robots": {"a": {"cameras": list(cameras)}}})


def picture(dictionary):
    """Tag 7 at T_DRAWN, upright as OpenCV draws it. Each pixel is a mean of sixteen."""
    codes = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, dictionary))
    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    side = 60 * (codes.markerSize + 2)
    metres = SIZE / side * np.array([[1, 0, 0.5 - side / 2], [0, -1, side / 2 - 0.5]])
    finer = np.array([[4, 0, 1.5], [0, 4, 1.5], [0, 0, 1]])
    H = finer @ K @ T_DRAWN[:3, [0, 1, 3]] @ np.vstack([metres, (0, 0, 1)])
    fine = cv2.warpPerspective(draw(codes, 7, side), H, (2560, 1920), borderValue=255)
    return cv2.GaussianBlur(cv2.resize(fine, (640, 480), interpolation=cv2.INTER_AREA), (0, 0), 0.7)


def on_tf(family, R, t):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = R, np.ravel(t)
    return Transforms([Transform(5.0, "optical", f"{family}:7", to_xyz_quat(T))])


@pytest.mark.parametrize("codes", ["36h11", "25h9", "16h5"])
@pytest.mark.parametrize("named", ["tag", "DICT_APRILTAG_", None])
def test_every_detector_gives_a_printed_tag_the_same_pose(codes, named):
    library = pytest.importorskip("pyapriltags")
    family, dictionary = f"tag{codes}", f"DICT_APRILTAG_{codes}"
    key, marker = (107, {"family": named + codes, "id": 7}) if named else (7, {})
    fleet = site(
        {key: marker},
        {"topic": "ours", "image_topic": "image", "dictionary": dictionary},
        {"topic": "corners"},
        {"tf_frame": "optical"},
        {"tf_frame": "optical", "pose_method": "homography", "enabled": False},
    )
    ours, corners, pnp, homography = (
        MarkerReader(fleet, "a", c) for c in fleet.robots["a"].cameras
    )
    grey = picture(dictionary)
    detector = library.Detector(families=family, quad_decimate=1)
    (tag,) = detector.detect(grey, True, (475, 475, 320, 240), SIZE)

    image = Message(
        header=HEADER, height=480, width=640, encoding="mono8", step=640, data=grey.tobytes()
    )
    found = [ours.plain(MarkerDetector(fleet, ours.camera).detect(image))]
    points = [Message(x=x, y=y) for x, y in tag.corners]
    message = Message(header=HEADER, detections=[Message(family=family, id=7, corners=points)])
    corners.calibration.offer("/a/camera_info", INFO)
    found.append(corners.plain(to_measurement("camera", "/a/corners", message)))
    # apriltag_ros's `pnp`; the library's own pose; and apriltag_ros's `homography` since 3.3.
    square = SIZE / 2 * np.array([[-1.0, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    _, rotation, t = cv2.solvePnP(square, tag.corners - 0.5, K, None)
    for reader, R, position in (
        (pnp, cv2.Rodrigues(rotation)[0], t),
        (pnp, tag.pose_R, tag.pose_t),
        (homography, tag.pose_R[[1, 0, 2]] * [[1], [1], [-1]], tag.pose_t),
    ):
        found += map(reader.plain, reader.on_tf(on_tf(family, R, position)))

    expected = T_DRAWN @ np.diag([-1, -1, 1, 1]) if named == "tag" else T_DRAWN
    assert [each.ids for each in found] == [[key]] * 5
    for T in (from_xyz_quat(each.poses[0]) for each in found):
        assert np.linalg.norm(SO3.log(expected[:3, :3].T @ T[:3, :3])) < 0.01
        # Half a pixel would be 0.001.
        assert np.allclose(T[:2, 3] / T[2, 3], expected[:2, 3] / expected[2, 3], rtol=0, atol=3e-4)
        assert T[2, 3] == pytest.approx(expected[2, 3], abs=0.003)


def test_one_id_in_several_families():
    markers = {3: {}, 4: {"family": "tag25h9"}, 103: {"family": "DICT_4X4_50", "id": 3}}
    tags = Tags(site(markers | {203: {"family": "tag16h5", "id": 3}}))
    assert tags.find("tag36h11", 3) == tags.find("DICT_APRILTAG_36h11", 3) == (3, False)
    assert tags.find("DICT_4X4_1000", 3) == (103, False)
    assert tags.find("tag16h5", 3) == (203, False)
    assert tags.find("DICT_APRILTAG_16h5", 3) == (203, True)
    assert tags.find("tag36h11", 4) is tags.find("tag16h5", 203) is None


@pytest.mark.parametrize(
    ("frame", "tag"),
    [
        ("tag36h11:25", ("tag36h11", 25)),
        ("limo1/tagStandard41h12:3", ("tagStandard41h12", 3)),
        ("tag_7", ("tag36h11", 7)),
        ("marker_12", ("DICT_5X5_50", 12)),
        ("ar_marker_4", ("DICT_5X5_50", 4)),
        ("camera_2", None),
        ("board_1", None),
    ],
)
def test_frames_that_name_a_marker(frame, tag):
    assert named_in(frame, "DICT_5X5_50") == tag


def test_a_marker_may_name_its_own_frame():
    fleet = site({9: {"frame": "/dock"}}, {"tf_frame": "optical"})
    reader, pose = MarkerReader(fleet, "a", fleet.robots["a"].cameras[0]), to_xyz_quat(T_DRAWN)
    links = [Transform(5.0, parent, "dock", pose) for parent in ("/optical", "another_camera")]
    (found,) = map(reader.plain, reader.on_tf(Transforms(links)))
    assert found.ids == [9] and np.allclose(found.poses[0], pose)


@pytest.mark.parametrize(
    ("markers", "camera", "words"),
    [
        ({1: {"id": 2}}, {"topic": "a"}, "give its `family`"),
        ({1: {"family": "36h11"}}, {"topic": "a"}, "did you mean 'tag36h11'"),
        (
            {1: {"family": "tag16h5"}, 2: {"family": "DICT_APRILTAG_16h5", "id": 1}},
            {"topic": "a"},
            "family and id of markers.1",
        ),
        ({1: {"frame": "dock"}, 2: {"frame": "dock"}}, {"topic": "a"}, "frame of markers.1"),
        ({}, {"topic": "/tf"}, "replace `topic` with `tf_frame`"),
        ({}, {"topic": "a", "tf_frame": "optical"}, "remove one"),
        ({}, {"topic": "a", "distortion": [0] * 8}, "at most 5"),
    ],
)
def test_what_cannot_be_meant_is_refused(markers, camera, words):
    with pytest.raises(InputError, match=words):
        site(markers, camera)
