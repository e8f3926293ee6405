"""The lens of a camera whose detector gives corners: from its `info_topic`, or from one found."""

from __future__ import annotations

from itertools import accumulate
from operator import and_, eq
from typing import TYPE_CHECKING, Any

from lie_ekf_core.errors import InputError
from lie_ekf_core.settings.robot import Fleet
from lie_ekf_core.sources.camera.settings import Camera

if TYPE_CHECKING:
    from lie_ekf_core.vision.lens import Lens

_MAX_TOPICS = 100


class Calibration:
    """With no `info_topic`, it is the CameraInfo that has the detections' frame.

    Of several, it is the one whose topic shares the most namespaces with the detections'.
    """

    def __init__(self, fleet: Fleet, robot: str, camera: Camera) -> None:
        self.lens: Lens | None = None
        """The last that was used."""
        self._camera = camera
        self._others = tuple(f"/{name}/" for name in fleet.robots if name != robot)
        self._frame: str | None = None
        self._offers: dict[str, Any] = {}
        self._read: object = None

    @property
    def seeking(self) -> bool:
        """Whether corners have come, and no topic is named."""
        return self._frame is not None and not self._camera.info_topic

    def wants(self, topic: str) -> bool:
        """Whether a topic of CameraInfo may be this camera's. None is, until corners come."""
        if not self.seeking or topic.startswith(self._others):
            return topic == self._camera.info_topic
        return topic not in self._offers or _frame_of(self._offers[topic]) == self._frame

    def offer(self, topic: str, info: Any) -> None:
        """Take a sensor_msgs/CameraInfo of any topic."""
        own = self._camera.info_topic
        possible = topic == own if own else not topic.startswith(self._others)
        if possible and (topic in self._offers or len(self._offers) < _MAX_TOPICS):
            self._offers[topic] = info

    def lens_for(self, frame: str) -> Lens:
        """The lens for corners in this frame, or InputError with why there is none."""
        self._frame = frame.lstrip("/")
        info, rectified = self._chosen(), self._camera.rectified
        numbers = _numbers(info)
        if self.lens is None or numbers != self._read:
            from lie_ekf_core.vision.lens import Lens  # OpenCV is slow to load.

            if not (info.k[0] or info.p[0]):
                raise InputError("the CameraInfo holds no calibration; calibrate the camera")
            # Some drivers leave P empty, and then nothing can have rectified their images.
            self.lens = Lens.from_camera_info(info, rectified and bool(info.p[0]))
            self._read = numbers
        return self.lens

    def _chosen(self) -> Any:
        need = "its corners are pixels, which need the camera's calibration"
        if own := self._camera.info_topic:
            if own not in self._offers:
                raise InputError(
                    f"{need}, but no CameraInfo has come on {own}; start the camera's driver, "
                    "or correct info_topic"
                )
            return self._offers[own]
        ranks = {t: self._rank(t) for t, i in self._offers.items() if _frame_of(i) == self._frame}
        if not ranks:
            raise InputError(
                f"{need}, but no CameraInfo has come with their frame '{str(self._frame)[:60]}'; "
                "publish or record it, or name its topic as info_topic"
            )
        best = sorted(topic for topic, rank in ranks.items() if rank == max(ranks.values()))
        if len({_numbers(self._offers[topic]) for topic in best}) > 1:
            raise InputError(f"{need}, and {' or '.join(best[:3])} could give it; set info_topic")
        return self._offers[best[0]]

    def _rank(self, topic: str) -> tuple[int, bool]:
        """Depth that is registered to the colour image has the colour image's frame."""
        same = map(eq, topic.split("/")[:-1], self._camera.topic.split("/")[:-1])
        return sum(accumulate(same, and_)), "depth" not in topic


def _frame_of(info: Any) -> str:
    return str(info.header.frame_id.lstrip("/"))


def _numbers(info: Any) -> tuple[object, ...]:
    roi = info.roi
    window = (info.binning_x, info.binning_y, roi.x_offset, roi.y_offset, roi.width, roi.height)
    return (info.width, info.height, info.distortion_model, *info.k, *info.p, *info.d, *window)
