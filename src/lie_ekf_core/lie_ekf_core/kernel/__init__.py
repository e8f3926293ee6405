"""The filter's arithmetic, compiled if it could be built, else in NumPy.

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

base_estimate = _chosen.base_estimate
carry_pose = _chosen.carry_pose
fault_model = _chosen.fault_model
fuse_sightings = _chosen.fuse_sightings
imm_step = _chosen.imm_step
innovate = _chosen.innovate
inspect_covariance = _chosen.inspect_covariance
intersection_weight = _chosen.intersection_weight
pack_root = _chosen.pack_root
pose_at = _chosen.pose_at
predict = _chosen.predict
propagate = _chosen.propagate
summarize = _chosen.summarize
transform = _chosen.transform
unpack_root = _chosen.unpack_root
update = _chosen.update
with_witnesses = _chosen.with_witnesses
