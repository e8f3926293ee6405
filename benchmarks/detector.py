"""The detector's CPU for an image, beside OpenCV's detectMarkers. Exit 1 on a miss.

Ours goes from a grey image message to poses; OpenCV's only finds corners, to a sub-pixel. Both run
on one thread, as in the node, and neither pays for decoding. "Full" is ours with all three
thresholds for every image, as when the stamps stand still: recall and delay count against that.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace as Message
from typing import Any

import cv2
import numpy as np
import table

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.groups.poses import from_xyz_quat, from_xyz_rpy
from lie_ekf_core.measurements import Detections
from lie_ekf_core.vision import MarkerDetector
from lie_ekf_core.vision.images import to_grey
from lie_ekf_tools.bags import open_bag

RECORDING = Path(__file__).resolve().parents[2] / "shared/recordings/physics_images/bag"
K = np.array([[475.0, 0, 319.5], [0, 475.0, 239.5], [0, 0, 1]])  # The recording's too.
SIZE = 0.15
SQUARE = SIZE * np.array([[-0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 0]])
CODES = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_ARUCO_ORIGINAL)
MAX_RATIO = 1.0
MAX_DELAY = 0.3
BATCH = 50  # The contenders take turns, so that a busy machine slows them alike.


@dataclass(frozen=True)
class Frame:
    """`truth` has each marker's corners, in pixels, where they are known."""

    stamp: float
    grey: Array
    truth: dict[int, Array] | None = None


def recorded() -> Iterator[list[Frame]]:
    """Each robot's images."""
    for robot in ("limo1", "limo2", "limo3"):
        with open_bag(RECORDING) as bag:
            yield [
                Frame(m.header.stamp.sec + 1e-9 * m.header.stamp.nanosec, to_grey(m))
                for _, m, _ in bag.messages([f"/{robot}/color/image_raw/compressed"])
            ]


def rendered(markers: int, turn_rate: float, rows: int = 1) -> Iterator[list[Frame]]:
    """Ten seconds at 10 Hz of a camera that turns inside a ring of markers."""
    rng = np.random.default_rng(0)
    ring = [
        from_xyz_rpy((0, 0, 0), (0, np.pi * 2 * (n // rows) * rows / markers, 0))
        @ from_xyz_rpy(
            (0, 0.35 * (n % rows - (rows - 1) / 2), rng.uniform(1.6, 2.0)),
            rng.uniform(-0.4, 0.4, 3),
        )
        @ np.diag([1.0, -1, -1, 1])
        for n in range(markers)
    ]
    frames = []
    for stamp in np.arange(100) / 10:
        T_camera_ring = from_xyz_rpy((0, 0, 0), (0, turn_rate * stamp, 0))
        poses = {n + 1: T_camera_ring @ T for n, T in enumerate(ring)}
        truth = {n: project(T) for n, T in poses.items() if T[2, 3] > 1}
        frames.append(Frame(stamp, draw(truth, rng), truth))
    yield frames


def project(T_camera_marker: Array) -> Array:
    seen = (SQUARE @ T_camera_marker[:3, :3].T + T_camera_marker[:3, 3]) @ K.T
    return seen[:, :2] / seen[:, 2:]


def draw(corners: dict[int, Array], rng: np.random.Generator) -> Array:
    """Drawn at twice the size, then shrunk, blurred and made noisy."""
    generate = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    canvas = np.full((960, 1280), 130, np.uint8)
    border = np.float32([[0, 0], [70, 0], [70, 70], [0, 70]]) + 14.5
    for marker, pixels in corners.items():
        paper = np.pad(generate(CODES, marker, 70), 15, constant_values=255) // 4 * 3 + 25
        H = cv2.getPerspectiveTransform(border, np.float32(2 * pixels + 0.5))
        cv2.warpPerspective(paper, H, (1280, 960), canvas, borderMode=cv2.BORDER_TRANSPARENT)
    grey = cv2.GaussianBlur(
        cv2.resize(canvas, (640, 480), interpolation=cv2.INTER_AREA), (0, 0), 0.7
    )
    return np.rint(grey + rng.normal(0, 1.5, grey.shape)).astype(np.uint8)


def ours(stamped: bool) -> Callable[[Frame], Detections]:
    camera = {"topic": "m", "image_topic": "i", "focal_px": K[0, 0], "detector_marker_size": SIZE}
    fleet = parse_fleet({"robots": {"robot": {"cameras": [camera]}}})
    detector = MarkerDetector(fleet, fleet.robots["robot"].cameras[0])

    def detect(frame: Frame) -> Detections:
        sec, fraction = divmod(frame.stamp * stamped, 1)
        header = Message(stamp=Message(sec=sec, nanosec=1e9 * fraction), frame_id="")
        shape = {"height": 480, "width": 640, "step": 640}
        return detector.detect(Message(header=header, encoding="mono8", data=frame.grey, **shape))

    return detect


def opencv() -> Callable[[Frame], Any]:
    modern = hasattr(cv2.aruco, "ArucoDetector")
    parameters = cv2.aruco.DetectorParameters() if modern else cv2.aruco.DetectorParameters_create()
    parameters.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    if modern:
        detector = cv2.aruco.ArucoDetector(CODES, parameters)
        return lambda frame: detector.detectMarkers(frame.grey)
    return lambda frame: cv2.aruco.detectMarkers(frame.grey, CODES, parameters=parameters)


def corners_of(found: Any) -> dict[int, Array]:
    """Ours are those of the pose."""
    if isinstance(found, Detections):
        return {n: project(from_xyz_quat(p)) for n, p in zip(found.ids, found.poses, strict=True)}
    quads, ids, _ = found
    return {} if ids is None else {n: q[0] for n, q in zip(ids.ravel(), quads, strict=True)}


class Score:
    """The sums over one scene's cameras."""

    def __init__(self) -> None:
        self.cpu = dict.fromkeys(("opencv", "full", "ours"), 0.0)
        self.errors: dict[str, list[Array]] = {name: [] for name in self.cpu}
        self.differences: list[Array] = []
        self.images = self.sightings = 0
        self.delay = 0.0

    def add(self, frames: Sequence[Frame]) -> None:
        contenders = {"opencv": opencv(), "full": ours(False), "ours": ours(True)}
        seen: dict[str, list[dict[int, Array]]] = {name: [] for name in contenders}
        for start in range(0, len(frames), BATCH):
            for name, detect in contenders.items():
                began = time.process_time()
                found = [detect(frame) for frame in frames[start : start + BATCH]]
                self.cpu[name] += time.process_time() - began
                seen[name] += map(corners_of, found)
        self.images += len(frames)
        for name, errors in self.errors.items():
            for frame, markers in zip(frames, seen[name], strict=True):
                truth = frame.truth or {}
                errors += [markers[n] - truth[n] for n in markers.keys() & truth.keys()]
        missed_since: dict[int, float] = {}
        for frame, full, quick in zip(frames, seen["full"], seen["ours"], strict=True):
            self.sightings += len(full)
            self.differences += [quick[n] - full[n] for n in full.keys() & quick.keys()]
            waits = [frame.stamp - since for n, since in missed_since.items() if n in full]
            self.delay = max([self.delay, *waits])
            missed_since = {n: missed_since.get(n, frame.stamp) for n in full.keys() - quick.keys()}


def rms(errors: Sequence[Array]) -> str:
    return f"{np.sqrt(np.mean(np.square(errors))):.3f}" if errors else ""


def main() -> int:
    cv2.setNumThreads(1)
    # The title, the images, and whether the target for CPU is for them.
    scenes = [
        ("Rendered, turning at 0.3 rad/s", rendered(10, 0.3), not RECORDING.is_dir()),
        ("Rendered, turning at 2 rad/s", rendered(10, 2.0), False),
        ("Rendered, many markers", rendered(120, 0.3, rows=4), False),
        ("Rendered, no marker", rendered(0, 0.0), False),
    ]
    if RECORDING.is_dir():
        scenes.insert(0, ("`physics_images`", recorded(), True))
    print(f"OpenCV {cv2.__version__}. CPU is in ms an image; corners' errors are RMS, in pixels.")
    print(f"Targets: a ratio of {MAX_RATIO:g} in the first row, and a delay of {MAX_DELAY:g} s.")
    table.header(
        *("Images", "Markers in each", "OpenCV", "Full", "Ours", "Ratio", "Recall, %"),
        *("Longest delay, s", "Ours from full", "From truth: OpenCV; full; ours", "Targets"),
    )
    limits = table.Limits()
    for title, cameras, timed in scenes:
        score = Score()
        for frames in cameras:
            score.add(frames)
        ratio = score.cpu["ours"] / score.cpu["opencv"]
        table.row(
            title,
            f"{score.sightings / score.images:.1f}",
            *(f"{1000 * seconds / score.images:.2f}" for seconds in score.cpu.values()),
            f"{ratio:.2f}",
            f"{100 * len(score.differences) / score.sightings:.1f}" if score.sightings else "",
            f"{score.delay:.2f}",
            rms(score.differences),
            "; ".join(filter(None, map(rms, score.errors.values()))),
            limits.check(score.delay <= MAX_DELAY and (ratio <= MAX_RATIO or not timed)),
        )
    return int(limits.missed)


if __name__ == "__main__":
    sys.exit(main())
