"""Where sightings put a marker, given the trajectories: the start from which the fit refines it."""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.rotations import angle_of, inverse, rotate, transforms
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.survey import corners
from lie_ekf_tools.survey.parameters import FOCAL, RANGE, Parameters
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.sightings import FIXED, Sightings

_MOST_VOTERS, _MOST_CANDIDATES = 100, 12
_SAME_SPOT, _SAME_SPOT_PER_METRE = 0.1, 0.05
_SHAPE_SIGMA = 0.004  # pixels over the focal length, for a shape at a rough pose
# Another orientation replaces the present one if it is this far from it, and this much better.
_OTHER_ANGLE, _BETTER = 0.3, 0.5


class Votes:
    """The poses, in its parent's frame, that some of a marker's sightings give it."""

    def __init__(self, problem: Problem, seen: Sightings) -> None:
        seen = seen[np.unique(np.linspace(0, len(seen) - 1, _MOST_VOTERS).astype(int))]
        observer, carrier = problem.bodies(seen)
        T_base_camera = problem.parameters.T_base_camera[seen.camera]
        R_parent_camera = inverse(carrier.R) @ observer.R @ T_base_camera[:, :3, :3]
        camera = observer.p + rotate(observer.R, T_base_camera[:, :3, 3]) - carrier.p
        errors = problem.parameters.camera_values[seen.camera]
        p = seen.p / (1 + errors[:, RANGE])
        p[:, 2:] *= 1 + errors[:, FOCAL]
        where = rotate(inverse(carrier.R), camera) + rotate(R_parent_camera, p)
        reach = _SAME_SPOT + _SAME_SPOT_PER_METRE * seen.p[:, 2]
        agree = np.linalg.norm(where[:, None] - where, axis=2) < reach
        rows = agree[np.argmax(agree.sum(axis=1))]
        self.position = np.median(where[rows], axis=0)
        self._seen, self._R_parent_camera = seen[rows], R_parent_camera[rows]
        self._size = np.array(problem.parameters.places[seen.place[0]].size)

    def pose(self) -> Array:
        """With the orientation, detected or mirrored, that best explains all the pictures."""
        seen = self._seen
        rows = np.argsort(seen.p[:, 2])[:: max(1, len(seen) // _MOST_CANDIDATES)]
        both = np.array([seen.R[rows], corners.mirrored(seen.R[rows], seen.p[rows])])
        candidates = (self._R_parent_camera[rows] @ both).reshape(-1, 3, 3)
        T = np.eye(4)
        T[:3, :3], T[:3, 3] = candidates[np.argmin(self.costs(candidates))], self.position
        return T

    def costs(self, R_parent_marker: Array) -> Array:
        """For each orientation, how badly it gives the shapes that were seen."""
        seen = self._seen
        R_camera_marker = inverse(self._R_parent_camera) @ R_parent_marker[:, None]
        expected = corners.image_of(R_camera_marker, seen.p, self._size)
        miss = (expected - corners.image_of(seen.R, seen.p, self._size))[..., corners.SHAPE.start :]
        return np.asarray(np.log1p((miss**2).sum(axis=2) / _SHAPE_SIGMA**2).sum(axis=1))


def levelled(parameters: Parameters, seen: Sightings) -> Array:
    """A fixed camera's tilt, and its height above the bases, from the markers that it sees.

    Mirrored orientations scatter, so the true way up is the one that most agree on. A marker with
    no place is taken to face up, unless the fleet file has the camera's tilt.
    """
    if (seen.carrier != FIXED).any():
        seen = seen[seen.carrier != FIXED]
    seen = seen[np.unique(np.linspace(0, len(seen) - 1, _MOST_VOTERS).astype(int))]
    T_parent_marker = parameters.T_parent_marker[seen.place]
    both = np.array([seen.R, corners.mirrored(seen.R, seen.p)])
    ups = rotate(both, T_parent_marker[:, 2, :3]).reshape(-1, 3)
    agree = ups @ ups.T > np.cos(_OTHER_ANGLE / 2)
    up = ups[agree[np.argmax(agree.sum(axis=1))]].mean(axis=0)
    T_written = parameters.cameras[seen.camera[0]].T_written
    if T_written is not None and not any(parameters.places[i].taped for i in seen.place):
        up = T_written[2, :3]
    across = np.cross(up, np.eye(3)[np.argmin(abs(up))])
    R = np.array([axis / np.linalg.norm(axis) for axis in (across, np.cross(up, across), up)])
    return transforms(R, np.array([0, 0, np.median(T_parent_marker[:, 2, 3] - seen.p @ R[2])]))


def mend_orientations(problem: Problem, usable: Array) -> bool:
    """Turn each marker that the fit, or the fleet file, has facing wrongly. True if any was."""
    seen, parameters, turned = problem.seen[usable], problem.parameters, False
    present = parameters.T_parent_marker[:, :3, :3]
    for index, rows in groups(seen.place):
        votes = Votes(problem, seen[rows])
        best = votes.pose()[:3, :3]
        new, old = votes.costs(np.array([best, present[index]]))
        margin = _BETTER if parameters.places[index].taped else 1.0
        if angle_of(best @ present[index].T) > _OTHER_ANGLE and new < margin * old:
            parameters.turn(index, best)
            turned = True
    return turned
