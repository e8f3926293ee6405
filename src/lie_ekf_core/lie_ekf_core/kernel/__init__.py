"""The filter's arithmetic, compiled if it could be built, else in NumPy. It decides nothing.

LIE_EKF_BACKEND=numpy in the environment forces the NumPy path.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from lie_ekf_core.kernel import reference

__all__: list[str] = []

BACKEND = "numpy"
_chosen = reference
if not TYPE_CHECKING and os.environ.get("LIE_EKF_BACKEND") != "numpy":
    try:
        _chosen, BACKEND = import_module("lie_ekf_core._kernel"), "compiled"
    except ImportError:
        _chosen = reference

absorb = _chosen.absorb
base_estimate = _chosen.base_estimate
carry_pose = _chosen.carry_pose
imm_step = _chosen.imm_step
innovate = _chosen.innovate
inspect_covariance = _chosen.inspect_covariance
intersection_weight = _chosen.intersection_weight
predict = _chosen.predict
progress = _chosen.progress
sighting = _chosen.sighting
transform = _chosen.transform
update = _chosen.update
