"""Detections for a camera that recorded only images, by the robots' own detector."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from lie_ekf_core.errors import InputError
from lie_ekf_core.fleet import Camera, Fleet
from lie_ekf_core.sources.camera.detections import MarkerReader
from lie_ekf_tools.bags import Bag
from lie_ekf_tools.drive.streams import Stream

__all__ = ["detect"]


def detect(
    bag: Bag, fleet: Fleet, camera: Camera, period: float, progress: Callable[[str], None]
) -> tuple[Stream, list[str]]:
    """The markers of one image in each `period`, and a warning if any could not be searched."""
    from lie_ekf_core.vision import MarkerDetector  # OpenCV is slow to load.

    detector, stream = MarkerDetector(fleet, camera), Stream(camera.topic, "camera")
    reader = MarkerReader(fleet, "", camera)
    failures: Counter[str] = Counter()
    last = None
    topics = [topic for topic in (camera.image_topic, camera.info_topic) if topic]
    for topic, message, received in bag.messages(topics):
        try:
            if topic == camera.info_topic:
                detector.set_camera_info(message)
            elif detector.ready and (slot := received // period) != last:
                last = slot
                progress(f"finding markers on {topic}, {received - bag.start:.0f} s")
                stream.add(reader.plain(detector.detect(message)), received)
        except (InputError, AttributeError) as error:
            failures[str(error)] += 1
    skipped = failures.most_common(1)
    return stream, [f"{camera.image_topic}: {n:,} messages skipped: {why}" for why, n in skipped]
