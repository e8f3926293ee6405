"""One robot's estimates on their way to its .csv and .tum files, a batch at a time."""

from __future__ import annotations

from pathlib import Path
from struct import Struct

import numpy as np

from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.results import Estimate
from lie_ekf_tools.evaluation import TUM_ROW, Trajectory, compare
from lie_ekf_tools.replay.history import History
from lie_ekf_tools.replay.numerals import scientific
from lie_ekf_tools.replay.truth import TruthFile

__all__ = ["Track"]

_BATCH = 512
_ROW = Struct("8d 288s 3d")  # t, pose; covariance; mode, role, elapsed
_HEADER = ",".join(
    ["t,x,y,z,qx,qy,qz,qw", *(f"c{i}{j}" for i in range(6) for j in range(6)), "mode,role\n"]
)


class Track:
    """Files are open only during a write, so a large fleet doesn't run out of descriptors."""

    def __init__(self, csv: Path, tum: Path, history: History, truth: TruthFile | None) -> None:
        self._csv, self._tum, self._history, self._truth = csv, tum, history, truth
        self._waiting = bytearray()
        csv.write_bytes(_HEADER.encode())
        tum.write_bytes(b"")

    def add(self, elapsed: float, estimate: Estimate) -> None:
        pose, covariance = to_xyz_quat(estimate.T_map_base), estimate.covariance.tobytes()
        mode, role = estimate.mode, estimate.role
        self._waiting += _ROW.pack(estimate.stamp, *pose, covariance, mode, role, elapsed)
        if len(self._waiting) == _BATCH * _ROW.size:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, bytearray()
        if not waiting:
            return
        rows = np.frombuffer(waiting).reshape(-1, _ROW.size // 8)
        poses = ((TUM_ROW + "\n") * len(rows) % tuple(rows[:, :8].ravel().tolist())).encode()
        with self._tum.open("ab") as file:
            file.write(poses)
        states = rows[:, 44:46].astype(int)
        starts, covariances = poses.replace(b" ", b",").splitlines(), scientific(rows[:, 8:44])
        lines = zip(starts, covariances, *states.T.tolist(), strict=True)
        with self._csv.open("ab") as file:
            file.write(b"".join(b"%b%b,%d,%d\n" % line for line in lines))

        batch = Trajectory(rows[:, 0], rows[:, 1:8], rows[:, 8:44].reshape(-1, 6, 6))
        self._history.add_rows(rows[:, 46], batch, *states.T)
        if self._truth is not None:
            errors = compare(batch, self._truth.around(batch.stamps.min(), batch.stamps.max()))
            scored = rows[np.isin(batch.stamps, errors.stamps)]
            self._history.add_errors(scored[:, 46], errors, scored[:, 1:3] + errors.errors[:, :2])
