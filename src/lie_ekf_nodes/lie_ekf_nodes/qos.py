"""The quality of service of every topic; docs/network.md gives the reasons."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

__all__ = ["LATCHED", "OUTPUT", "SENSOR", "SHARED", "STATIC", "is_latched"]

SENSOR = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For inputs: it matches reliable and best-effort publishers, and holds a second of an IMU."""

OUTPUT = QoSProfile(depth=10, reliability=ReliabilityPolicy.RELIABLE)
"""For outputs: it matches every subscriber. Keeping only the last few, it never waits for one."""

SHARED = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
"""Between robots: the next message is worth more than a lost one sent again."""

STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""For /tf_static, and whatever else is said once and must reach those who come later."""

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""For the last of something that is seldom said: AMCL's pose, or the notice of a reload."""


def is_latched(offered: QoSProfile) -> bool:
    """Whether a publisher with this profile would match `LATCHED`."""
    return bool(
        (offered.durability, offered.reliability) == (LATCHED.durability, LATCHED.reliability)
    )
