"""One predict and one velocity update, called from Python, beside GTSAM and filterpy."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

import gtsam
import numpy as np
import table
from filterpy.kalman import KalmanFilter

from lie_ekf_core import kernel
from lie_ekf_core.kernel import reference
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import INERTIAL, ImuNoise
from lie_ekf_core.models.record import HALVES, WIDTH, Record

DT, GYRO, ACCEL, VELOCITY = 0.01, (0.0, 0.0, 0.3), (0.0, 0.09, 9.81), (0.3, 0.0, 0.0)
STEPS, ROUNDS = 500, 30


def ours(backend: object) -> Callable[[], None]:
    x = state.pack(np.eye(4), np.array(VELOCITY), np.zeros(3), np.zeros(3))
    P, noise = 1e-4 * np.eye(15), ImuNoise(0.001, 0.02, 5e-5, 5e-4, 9.81)
    numbers = [0.0] * WIDTH  # A record this short has one half, with the wheels at its end.
    numbers[slice(*HALVES)] = (INERTIAL, *GYRO, *ACCEL, *VELOCITY, *[1.4e-4] * 3, 1.0)
    records = [Record(0.0, DT, numbers, (0.0, 0.0, 0.1))]

    def step() -> None:
        nonlocal x, P
        x, P = backend.predict(x, P, records, noise, 16.0)

    return step


def gtsam_step() -> Callable[[], None]:
    """Its update takes the prediction and H from the caller; H is made once, to its advantage."""
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(1e-6 * np.eye(3))
    parameters.setAccelerometerCovariance(4e-4 * np.eye(3))
    parameters.setIntegrationCovariance(1e-8 * np.eye(3))
    gyro, accel, z = map(np.array, (GYRO, ACCEL, VELOCITY))
    start = gtsam.NavState(gtsam.Rot3(), np.zeros(3), z)
    ekf = gtsam.NavStateImuEKF(start, 1e-4 * np.eye(9), parameters)
    H = np.asfortranarray(np.c_[gtsam.SO3.Hat(z), np.zeros((3, 3)), np.eye(3)])
    R = np.asfortranarray(1.4e-4 * np.eye(3))

    def step() -> None:
        ekf.predict(gyro, accel, DT)
        ekf.updateWithVector(ekf.state().bodyVelocity(), H, z, R)

    return step


def filterpy_step() -> Callable[[], None]:
    """Constant matrices: no model is evaluated."""
    kf, z = KalmanFilter(dim_x=15, dim_z=3), np.array(VELOCITY)
    kf.H = np.eye(15)[6:9]

    def step() -> None:
        kf.predict()
        kf.update(z)

    return step


def main() -> int:
    if kernel.BACKEND != "compiled":
        sys.exit("The extension is not built; run `make bench`.")
    steps = {
        "compiled": ours(kernel),
        "GTSAM": gtsam_step(),
        "NumPy": ours(reference),
        "filterpy": filterpy_step(),
    }
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(ROUNDS):  # Interleaved, so that a busy moment hits all alike.
        for name, step in steps.items():
            start = time.process_time()
            for _ in range(STEPS):
                step()
            times[name].append(1e6 * (time.process_time() - start) / STEPS)

    limits = table.Limits()
    table.header("Predict + velocity update", "µs", "Beside", "µs", "Ratio", "Target", "")
    for name, other, target in (("compiled", "GTSAM", 1), ("NumPy", "filterpy", 6)):
        a, b = np.median(times[name]), np.median(times[other])
        met = limits.check(a <= target * b)
        table.row(name, f"{a:.1f}", other, f"{b:.1f}", f"{a / b:.2f}", target, met)
    return int(limits.missed)


if __name__ == "__main__":
    sys.exit(main())
