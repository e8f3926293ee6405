"""From image messages to marker poses, on rendered pictures and on real photos."""

import array
from types import SimpleNamespace as Message

import cv2
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy, to_xyz_quat
from lie_ekf_core.localizer import Localizer
from lie_ekf_core.measurements import ImuSample, VelocitySample
from lie_ekf_core.vision import MarkerDetector
from lie_ekf_core.vision.distortion import undistorted_pose
from lie_ekf_core.vision.images import to_grey
from lie_ekf_core.vision.pnp import solve_square

K = np.array([[475.0, 0, 319.5], [0, 475.0, 239.5], [0, 0, 1]])
OFF_CENTRE = np.array([[460.0, 0, 331.0], [0, 470.0, 228.0], [0, 0, 1]])
SIZES = {25: 0.36, 102: 0.085}
SQUARE = np.array([[-0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 0]])


def detector(**camera):
    markers = {id_: {"size": size, "xyz": [0, 0, 0]} for id_, size in SIZES.items()}
    camera = {"topic": "markers", "image_topic": "image_raw", **camera}
    fleet = parse_fleet({"markers": markers, "robots": {"limo1": {"cameras": [camera]}}})
    return MarkerDetector(fleet, fleet.robots["limo1"].cameras[0])


def facing(xyz, rpy=(0, 0, 0)):
    """A marker's pose, turned by rpy from upright and head-on."""
    return from_xyz_rpy(xyz, rpy) @ np.diag([1.0, -1, -1, 1])


def project(points, K, d=(), model="plumb_bob"):
    """The lens models, written out apart from the code under test."""
    x, y = points[..., 0] / points[..., 2], points[..., 1] / points[..., 2]
    r2 = x * x + y * y
    if model == "equidistant":
        angle = np.arctan(np.sqrt(r2))
        scale = angle * np.polyval([*d[::-1], 1], angle**2) / np.sqrt(r2)
        x, y = x * scale, y * scale
    elif len(d):
        k1, k2, p1, p2, k3, k4, k5, k6 = [*d, 0, 0, 0][:8]
        scale = np.polyval([k3, k2, k1, 1], r2) / np.polyval([k6, k5, k4, 1], r2)
        x, y = (
            x * scale + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
            y * scale + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
        )
    return np.stack([K[0, 0] * x + K[0, 2], K[1, 1] * y + K[1, 2]], axis=-1)


def render(poses, K=K, d=(), model="plumb_bob", seed=0):
    """A blurred, noisy 640x480 picture of {id: T_camera_marker}, drawn as a mean of points."""
    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    codes = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_ARUCO_ORIGINAL)
    picture = np.full(480 * 640, 140.0)
    for id_, T in poses.items():
        size = SIZES.get(id_, 0.1)
        n = 9 * int(np.clip(1.2 * K[0, 0] * size / T[2, 3], 20, 90))
        paper = np.pad(draw(codes, id_, 7), 1, constant_values=255).repeat(n // 9, 0)
        paper = paper.repeat(n // 9, 1).ravel()
        steps = ((np.arange(n) + 0.5) / n - 0.5) * size * 9 / 7
        x, y = np.meshgrid(steps, -steps)
        points = x.reshape(-1, 1) * T[:3, 0] + y.reshape(-1, 1) * T[:3, 1] + T[:3, 3]
        u, v = np.rint(project(points, K, d, model)).astype(int).T
        inside = (u >= 0) & (u < 640) & (v >= 0) & (v < 480)
        index = (v * 640 + u)[inside]
        count = np.bincount(index, minlength=picture.size)
        total = np.bincount(index, paper[inside], minlength=picture.size)
        picture[count > 0] = 30 + 0.7 * total[count > 0] / count[count > 0]
    picture = cv2.GaussianBlur(picture.reshape(480, 640), (0, 0), 0.8)
    picture += np.random.default_rng(seed).normal(0, 2, picture.shape)
    return np.rint(picture).astype(np.uint8)


def header(stamp=12.5):
    return Message(
        stamp=Message(sec=int(stamp), nanosec=round(stamp % 1 * 1e9)), frame_id="optical"
    )


def raw(pixels, encoding="mono8", padding=0, stamp=12.5):
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=7)
    return Message(
        header=header(stamp),
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding=encoding,
        is_bigendian=pixels.dtype.byteorder == ">",
        step=rows.shape[1],
        data=array.array("B", rows.tobytes()),
    )


def compressed(data, format="jpeg"):
    return Message(header=header(), format=format, data=np.frombuffer(data, np.uint8))


def camera_info(K=K, d=(), model="plumb_bob", **fields):
    info = {
        "width": 640,
        "height": 480,
        "k": np.ravel(K),
        "p": np.c_[K, np.zeros(3)].ravel(),
        "d": list(d),
        "distortion_model": model,
        "binning_x": 0,
        "binning_y": 0,
        "roi": Message(x_offset=0, y_offset=0, width=0, height=0),
    }
    return Message(**{**info, **fields})


def errors(pose, T):
    """Metres and degrees between a detected pose and the true one."""
    found = from_xyz_quat(pose)
    angle = Rotation.from_matrix(found[:3, :3].T @ T[:3, :3]).magnitude()
    return np.linalg.norm(found[:3, 3] - T[:3, 3]), np.degrees(angle)


NEAR = facing((0.1, 0.05, 0.6), (0.3, -0.4, 0.2))


def test_each_id_is_solved_at_its_own_size():
    poses = {25: facing((-0.6, -0.3, 2.0), (-0.4, 0.3, 2.0)), 102: NEAR}
    found = detector().detect(raw(render(poses)))
    assert (found.stamp, found.frame, found.topic) == (12.5, "optical", "/limo1/markers")
    assert found.ids == [25, 102]
    for id_, pose in zip(found.ids, found.poses, strict=True):
        metres, degrees = errors(pose, poses[id_])
        assert metres < 0.002 * poses[id_][2, 3] and degrees < 0.5


def test_one_configured_size_scales_the_translation_as_other_detectors_do():
    (pose,) = detector(detector_marker_size=0.17).detect(raw(render({102: NEAR}))).poses
    assert pose[:3] == pytest.approx(2 * NEAR[:3, 3], abs=0.003)


def test_an_unknown_id_is_reported_and_an_empty_picture_gives_nothing():
    assert detector().detect(raw(render({7: NEAR}))).ids == [7]
    assert detector().detect(raw(render({}))).ids == []


def test_a_small_markers_range_has_no_bias_and_its_corners_are_sub_pixel():
    rng = np.random.default_rng(1)
    finder, scale, pixels = detector(), [], []
    for seed in range(20):
        T = facing((*rng.uniform(-0.3, 0.3, 2), 1.0), rng.uniform(-0.5, 0.5, 3))
        (pose,) = finder.detect(raw(render({102: T}, seed=seed))).poses
        scale.append(pose[2] / T[2, 3] - 1)
        seen, true = (
            project(0.085 * SQUARE @ X[:3, :3].T + X[:3, 3], K) for X in (from_xyz_quat(pose), T)
        )
        pixels.append(seen - true)
    assert abs(np.mean(scale)) < 0.002
    assert np.sqrt(np.mean(np.square(pixels))) < 0.1


@pytest.mark.parametrize(
    "model, d",
    [
        ("plumb_bob", (-0.3, 0.1, 0.002, -0.003, 0.0)),
        ("rational_polynomial", (0.4, 0.05, 0.001, 0.001, 0.0, 0.7, 0.1, 0.0)),
        ("equidistant", (-0.03, 0.01, 0.0, 0.0)),
        ("equidistant", (0.0, 0.0, 0.0, 0.0)),
    ],
)
def test_distortion_is_undone(model, d):
    T = facing((0.55, 0.3, 1.2), (0.2, 0.3, 0.1))
    image = raw(render({25: T}, OFF_CENTRE, d, model))
    calibrated = detector(info_topic="camera_info")
    calibrated.set_camera_info(camera_info(OFF_CENTRE, d, model))
    metres, degrees = errors(calibrated.detect(image).poses[0], T)
    assert metres < 0.002 and degrees < 0.3
    assert errors(detector().detect(image).poses[0], T)[0] > 0.05


def test_rectified_images_use_the_projection_matrix():
    finder = detector(image_topic="image_rect_color", info_topic="camera_info")
    finder.set_camera_info(camera_info(OFF_CENTRE, (-0.3, 0.1, 0, 0, 0), p=camera_info().p))
    assert errors(finder.detect(raw(render({102: NEAR}))).poses[0], NEAR)[0] < 0.002


def test_binning_and_a_region_of_interest():
    T = facing((0.2, 0.1, 1.2), (0.3, 0.3, 0))
    part = cv2.resize(render({25: T})[100:460, 200:600], (200, 180), interpolation=cv2.INTER_AREA)
    roi = Message(x_offset=200, y_offset=100, width=400, height=360)
    finder = detector(info_topic="camera_info")
    finder.set_camera_info(camera_info(binning_x=2, binning_y=2, roi=roi))
    assert errors(finder.detect(raw(part)).poses[0], T)[0] < 0.001


def test_ros1_camera_info():
    fields = vars(camera_info(OFF_CENTRE))
    finder = detector(info_topic="camera_info")
    finder.set_camera_info(Message(**{k.upper() if len(k) == 1 else k: fields[k] for k in fields}))
    assert errors(finder.detect(raw(render({102: NEAR}, OFF_CENTRE))).poses[0], NEAR)[0] < 0.002


@pytest.mark.parametrize("roll", np.arange(8) * np.pi / 4)
@pytest.mark.parametrize("xyz", [(0, 0, 1), (0.2, -0.1, 1)])
def test_exactly_head_on(roll, xyz):
    T = facing(xyz, (0, 0, roll))
    corners = project(0.2 * SQUARE @ T[:3, :3].T + T[:3, 3], K)
    np.testing.assert_allclose(solve_square(corners, 0.2, K), T, atol=1e-3)


def test_the_pose_has_the_least_reprojection_error():
    rng = np.random.default_rng(2)
    for _ in range(40):
        T = facing((*rng.uniform(-0.4, 0.4, 2), rng.uniform(0.8, 2)), rng.uniform(-0.7, 0.7, 3))
        corners = project(0.1 * SQUARE @ T[:3, :3].T + T[:3, 3], K) + rng.normal(0, 0.4, (4, 2))

        def residual(step, X, corners=corners):
            R = X[:3, :3] @ Rotation.from_rotvec(step[:3]).as_matrix()
            return (project(0.1 * SQUARE @ R.T + X[:3, 3] + step[3:], K) - corners).ravel()

        found = solve_square(corners, 0.1, K)
        least = min(least_squares(residual, np.zeros(6), args=(X,)).cost for X in (T, found))
        assert np.sum(residual(np.zeros(6), found) ** 2) / 2 < least + 1e-3


def test_from_images_to_a_driving_robots_world_pose():
    wall = {"xyz": [4.0, 2.3, 0.4], "rpy": [np.pi / 2, 0, -1.3]}
    mount = {"xyz": [0.084, 0, 0.03], "rpy": [-np.pi / 2, 0, -np.pi / 2]}
    camera = {"topic": "markers", "image_topic": "image", "info_topic": "info", "mount": mount}
    robot = {"imu": {"mount": {"xyz": [0, 0, 0]}}, "cameras": [camera]}
    fleet = parse_fleet({"markers": {25: {"size": 0.36, **wall}}, "robots": {"limo1": robot}})
    finder = MarkerDetector(fleet, fleet.robots["limo1"].cameras[0])
    lens = OFF_CENTRE, (-0.2, 0.05, 0, 0, 0)
    finder.set_camera_info(camera_info(*lens))
    localizer = Localizer(fleet, "limo1")

    speed, turn, base = 0.2, 0.1, "limo1/base_link"
    for step in range(301):
        stamp, yaw = 100 + step / 100, turn * step / 100
        arc = speed / turn * np.array([np.sin(yaw), 1 - np.cos(yaw), 0])
        T_map_base = from_xyz_rpy(arc + np.array([2.0, 2.0, 0.15]), (0, 0, yaw))
        localizer.add(ImuSample(stamp, base, (0, 0, turn), (0, speed * turn, 9.80665)), stamp)
        if step % 2 == 0:
            localizer.add(VelocitySample(stamp, base, (speed, 0, 0), (0, 0, turn)), stamp)
        if step % 10 == 5:
            T_map_camera = T_map_base @ from_xyz_rpy(**mount)
            seen = np.linalg.inv(T_map_camera) @ from_xyz_rpy(**wall)
            image = raw(render({25: seen}, *lens, seed=step), stamp=stamp)
            localizer.add(finder.detect(image), stamp)

    metres, degrees = errors(to_xyz_quat(localizer.estimate().T_map_base), T_map_base)
    assert metres < 0.01 and degrees < 0.3


def encoded(encoding, rgb):
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    other = np.full_like(grey, 128)
    if encoding.startswith("bayer"):
        mosaic = np.empty_like(grey)
        for (row, column), colour in zip(np.ndindex(2, 2), encoding[6:10], strict=True):
            mosaic[row::2, column::2] = rgb[row::2, column::2, "rgb".index(colour)]
        return mosaic
    return {
        "mono8": grey,
        "rgb8": rgb,
        "bgr8": rgb[..., ::-1],
        "rgba8": np.dstack([rgb, other]),
        "bgra8": np.dstack([rgb[..., ::-1], other]),
        "yuv422": np.dstack([other, grey]),
        "yuv422_yuy2": np.dstack([grey, other]),
    }[encoding]


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize(
    "encoding",
    ["mono8", "rgb8", "bgr8", "rgba8", "bgra8", "yuv422", "yuv422_yuy2"]
    + [f"bayer_{pattern}8" for pattern in ("rggb", "bggr", "gbrg", "grbg")],
)
def test_raw_encodings(encoding, padding):
    ramp = np.add.outer(np.arange(12), np.arange(16))
    rgb = (ramp[..., None] + (200, 90, 10)).astype(np.uint8)
    grey = to_grey(raw(encoded(encoding, rgb), encoding, padding))
    np.testing.assert_allclose(grey, rgb @ (0.299, 0.587, 0.114), atol=3)


@pytest.mark.parametrize("order", ["<u2", ">u2"])
def test_twelve_bits_in_sixteen(order):
    grey = np.arange(256).reshape(16, 16)
    np.testing.assert_array_equal(to_grey(raw((16 * grey).astype(order), "mono16", 3)), grey)


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_compressed_images(suffix):
    data = cv2.imencode(suffix, cv2.cvtColor(render({102: NEAR}), cv2.COLOR_GRAY2BGR))[1]
    assert errors(detector().detect(compressed(data.tobytes())).poses[0], NEAR)[0] < 0.002


BLANK = np.zeros((480, 640), np.uint8)


@pytest.mark.parametrize(
    "image, words",
    [
        (raw(BLANK.astype(np.uint16), "16UC1"), "not to a depth image"),
        (raw(BLANK, "rgb8"), "cut short"),
        (Message(**{**vars(raw(BLANK)), "data": b"abc"}), "cut short"),
        (Message(**{**vars(raw(BLANK)), "height": 0}), "empty"),
        (compressed(b""), "can't be decoded"),
        (compressed(b"not a picture", "h264"), "'h264' can't be decoded"),
        (raw(BLANK[:240, :320]), "320x240 but the CameraInfo is for 640x480"),
    ],
)
def test_bad_images_are_named(image, words):
    finder = detector(info_topic="camera_info")
    finder.set_camera_info(camera_info())
    with pytest.raises(InputError, match=words):
        finder.detect(image)


@pytest.mark.parametrize(
    "info, words",
    [
        (camera_info(np.zeros((3, 3))), "no calibration"),
        (camera_info(np.eye(3)), "no calibration"),
        (camera_info(d=[np.nan] * 5), "no calibration"),
        (camera_info(d=[0.1] * 5, model="double_sphere"), "'double_sphere'"),
        (camera_info(d=[0.1] * 3), "3 coefficients"),
    ],
)
def test_without_a_usable_camera_info_nothing_is_guessed(info, words):
    finder = detector(info_topic="camera_info")
    with pytest.raises(InputError, match=words):
        finder.set_camera_info(info)
    assert not finder.ready
    with pytest.raises(InputError, match="/limo1/camera_info"):
        finder.detect(raw(BLANK))


@pytest.mark.parametrize(
    "photo, dictionary, ids",
    [
        ("ubiquity/tag_01_d7_14cm.png", "DICT_5X5_1000", [1]),
        ("ubiquity/tag_245-246_d7_14cm.png", "DICT_5X5_1000", [245, 246]),
        ("ubiquity/403.jpg", "DICT_5X5_1000", [403]),
        ("opencv/singlemarkersoriginal.jpg", "DICT_6X6_250", [23, 40, 62, 98, 124, 203]),
        ("opencv/choriginal.jpg", "DICT_6X6_250", list(range(17))),
        ("opencv/chocclusion_original.jpg", "DICT_6X6_250", 13),
    ],
)
def test_real_photos(shared, photo, dictionary, ids):
    data = (shared / "public" / "aruco_photos" / photo).read_bytes()
    found = detector(dictionary=dictionary).detect(compressed(data))
    assert ids == (found.ids if isinstance(ids, list) else len(set(found.ids)))


def test_a_real_ros1_image_gives_the_poses_that_another_detector_recorded(shared):
    highlevel = pytest.importorskip("rosbags.highlevel")
    messages = {}
    for name in ("aruco_images.bag", "aruco_transforms.bag"):
        with highlevel.AnyReader([shared / "public/aruco_photos/ubiquity" / name]) as bag:
            for link, _, data in bag.messages():
                messages[link.msgtype.split("/")[-1]] = bag.deserialize(data, link.msgtype)
    finder = detector(dictionary="DICT_5X5_1000", info_topic="info", detector_marker_size=0.14)
    finder.set_camera_info(messages["CameraInfo"])
    found = finder.detect(messages["CompressedImage"])
    recorded = {t.fiducial_id: t.transform for t in messages["FiducialTransformArray"].transforms}
    assert found.ids == sorted(recorded)
    for id_, pose in zip(found.ids, found.poses, strict=True):
        p, q = recorded[id_].translation, recorded[id_].rotation
        metres, degrees = errors(pose, from_xyz_quat((p.x, p.y, p.z, q.x, q.y, q.z, q.w)))
        assert metres < 0.015 * p.z and degrees < 2


@pytest.mark.parametrize("d", [(-0.1, 0, 0, 0, 0), (-0.25, 0.08, 0.004, -0.003, 0.01)])
def test_a_pose_solved_without_the_distortion_is_mended(d):
    def pixels(T, d=()):
        return project(0.36 * SQUARE @ T[:3, :3].T + T[:3, 3], K, d)

    rng, misses = np.random.default_rng(0), []
    for _ in range(30):
        T = facing((rng.uniform(0.7, 1.5), rng.uniform(-1, 1), 3), rng.uniform(-0.5, 0.5, 3))
        solved = solve_square(pixels(T, d), 0.36, K)
        mended = undistorted_pose(solved, 0.36, d)
        misses.append([abs(pixels(each) - pixels(T)).max() for each in (solved, mended)])
    before, after = np.transpose(misses)
    # A pose keeps six of the corners' eight numbers, so a little is beyond mending.
    assert np.median(after) < 0.1 and (after < 0.15 * before).all()


def test_a_pose_that_the_distortion_cannot_give_is_not_mended():
    assert undistorted_pose(facing((3, 0, 3)), 0.36, (-0.5, 0, 0, 0, 0)) is None
