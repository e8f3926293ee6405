"""Markers whose ranges are all off by one factor, as they are when a size is wrong.

The fit has no parameter for that, and would put such a marker in a wrong place, or in several.
"""

from __future__ import annotations

import math

import numpy as np

from lie_ekf_core.errors import InputError
from lie_ekf_tools.drive.rotations import inverse, rotate
from lie_ekf_tools.drive.solver import robust_fit
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.replay.words import listing
from lie_ekf_tools.survey.parameters import FOCAL, RANGE
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.sightings import Sightings

_ENOUGH, _MOST = 30, 200  # sightings
_NOISE, _NOISE_PER_SQUARE_METRE = 0.01, 0.005  # m, of where one sighting puts a marker
_OTHER_SIZE = 0.08  # share; a detector's own bias is less
_BETTER = 0.25  # of the cost at the given size
# A true factor is the one found to such a power, since the trajectories have taken up some of it.
_POWER = (0.85, 1.5)


def wrong_sizes(problem: Problem) -> dict[int, str]:
    """What to say of each such id. Raises if the cause is a detector that knows only one size."""
    places, cameras = problem.parameters.places, problem.parameters.cameras
    ids = np.array([place.id for place in places])[problem.seen.place]
    seen = {number: problem.seen[rows] for number, rows in groups(ids)}
    sizes = {number: places[its.place[0]].size for number, its in seen.items()}
    factors = {n: k for n, its in seen.items() if (k := _range_factor(problem, its))}
    sound = {size for number, size in sizes.items() if number not in factors}
    for size in sorted(sound):
        like = [
            n for n, k in factors.items() if _POWER[0] < math.log(sizes[n] / size, k) < _POWER[1]
        ]
        theirs = (cameras[i].settings for number in like for i in set(seen[number].camera))
        if untold := sorted({c.topic for c in theirs if not c.detector_marker_size}):
            raise InputError(
                f"these markers appear at a wrong distance, so nothing was written: "
                f"{listing(like)}. The detector seems to take every marker to be {size:g} m "
                f"wide. Set `detector_marker_size: {size:g}` for {listing(untold)} and any other "
                "camera with that detector, and survey again."
            )
    return {
        number: f"marker {number} appears at about {1 / k:.1f} times its true distance, so it is "
        f"left as it was. Measure its black square: a `size` of {sizes[number] * k:.3f} fits "
        "better. Check the size that the detector was told, and `detector_marker_size`. Then "
        "survey again, since this may have bent the other values."
        for number, k in factors.items()
    }


def _range_factor(problem: Problem, seen: Sightings) -> float | None:
    """The factor on one id's ranges that makes its sightings meet, if they clearly need one."""
    if len(seen) < _ENOUGH:
        return None
    seen = seen[np.unique(np.linspace(0, len(seen) - 1, _MOST).astype(int))]
    observer, carrier = problem.bodies(seen)
    T_base_camera = problem.parameters.T_base_camera[seen.camera]
    errors = problem.parameters.camera_values[seen.camera]
    p = seen.p / (1 + errors[:, RANGE])
    p[:, 2:] *= 1 + errors[:, FOCAL]
    to_parent = inverse(carrier.R)
    eye = rotate(to_parent, observer.p + rotate(observer.R, T_base_camera[:, :3, 3]) - carrier.p)
    ray = rotate(to_parent @ observer.R @ T_base_camera[:, :3, :3], p)
    noise = _NOISE + _NOISE_PER_SQUARE_METRE * p[:, 2:] ** 2
    centre = np.median(eye + ray, axis=0)
    given, free = (
        robust_fit(
            lambda x: ((eye + (1 + x[3]) * ray - centre - x[:3]) / noise).ravel(),
            np.zeros(4),
            np.array([10.0, 10.0, 10.0, sigma]),
        )
        for sigma in (1e-6, 1.0)
    )
    factor = 1 + float(free.x[3])
    clear = free.cost + len(seen) * _BETTER < _BETTER * given.cost
    return factor if clear and factor > 0 and abs(math.log(factor)) > _OTHER_SIZE else None
