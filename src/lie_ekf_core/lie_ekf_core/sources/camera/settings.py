"""A camera's keys in the fleet file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from lie_ekf_core.settings import tolerances as loose
from lie_ekf_core.settings import values
from lie_ekf_core.settings.entry import Entry
from lie_ekf_core.settings.robot import CameraTolerances
from lie_ekf_core.settings.sensor import Sensor, key, readers
from lie_ekf_core.settings.tags import DICTIONARIES
from lie_ekf_core.settings.values import choice, optional, within


@dataclass(frozen=True, eq=False, kw_only=True)
class Camera(Sensor):
    """A topic of detections. With no `detector_marker_size`, the detector knows each size.

    Detected positions are multiplied by `range_scale`. `distortion` is OpenCV's k1, k2, p1, p2
    and k3, of what the detector has not undone. With a `tf_frame` the detections are on /tf, and
    `topic` is only the camera's name.
    """

    detector_marker_size: float | None = key(None, optional(values.marker_size))
    focal_px: float = key(475.0, within(50, 50_000, "pixels (not millimetres)"))
    corner_sigma_px: float = key(0.5, within(0.001, 100, "pixels"))
    info_topic: str | None = key(None, optional(values.topic))
    image_topic: str | None = key(None, optional(values.topic))
    dictionary: str = key(DICTIONARIES[0], choice(*DICTIONARIES))
    tolerances: CameraTolerances = key(CameraTolerances(), loose.of_part("cameras"))
    range_scale: float = key(1.0, values.factor)
    distortion: tuple[float, ...] = key(
        (0.0,) * 5, values.padded(within(-100, 100, ""), "k1, k2, p1, p2, k3")
    )
    rectified: bool = key(True, values.flag)
    tf_frame: str | None = key(None, optional(values.frame))
    pose_method: Literal["pnp", "homography"] = key("pnp", choice("pnp", "homography"))
    focal_scale: float = key(1.0, values.factor)

    @property
    def has_lens_errors(self) -> bool:
        """Whether `distortion` or `focal_scale` changes its detections."""
        return any(self.distortion) or self.focal_scale != 1

    @classmethod
    def _read(cls, entry: Entry) -> dict[str, Any]:
        """Its detections are on a topic, or on /tf."""
        given = values.read_keys(entry, readers(cls))
        if given.get("tf_frame"):
            for name in given.keys() & {"topic", "image_topic"}:
                entry.mapping()[name].fail(
                    "a camera with a tf_frame reads /tf; remove one of the two"
                )
            return given
        if super()._read(entry)["topic"].rpartition("/")[2] == "tf":
            entry.mapping()["topic"].fail(
                "for a detector that publishes on /tf, replace `topic` with `tf_frame`: the "
                "optical frame that its markers hang under"
            )
        return given
