"""A Kalman filter over named blocks. It knows no robot and no rule. Internal: use `Localizer`."""

from lie_ekf_core.filter.blocks import Blocks
from lie_ekf_core.filter.gate import Test
from lie_ekf_core.filter.kalman import Kalman

__all__ = ["Blocks", "Kalman", "Test"]
