"""Pairs of sightings, against the motion between them and the fleet file's markers.

Dead reckoning puts each marker that a robot sees into a frame of that robot's own. The fleet file
puts it into the world or, by the carrier's dead reckoning, into a frame of the carrier's. Over
some seconds the two frames differ by one shift and one yaw, so both must give the same step from
one sighting to the other, and the same yaw. No pose of any robot is needed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import CameraTolerances, Fleet, MarkerTolerances
from lie_ekf_core.groups import SO3
from lie_ekf_core.models.state import wrapped
from lie_ekf_tools.diagnosis.comparison import Comparison, Memo, Placings
from lie_ekf_tools.diagnosis.edits import Part
from lie_ekf_tools.diagnosis.lens import through_lens
from lie_ekf_tools.diagnosis.motion import Path, Places
from lie_ekf_tools.diagnosis.sightings import Sightings, pair_up
from lie_ekf_tools.diagnosis.unknowns import Unknowns
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.rotations import about_z, exp, heading_of, inverse, rotate
from lie_ekf_tools.survey.corners import mirrored

__all__ = ["Views", "looks_up"]

_WEIGHT = 0.15
_CARRIED_SIZE = 0.01  # a share
_USUAL_CENTRE = (0.67, 0.5)
_UPRIGHT = 0.98  # a cosine
_DISTORTION = 0.01  # of k1: what a calibration leaves
_DELAY = 0.03  # s: what is usual. The filter's default tolerance leaves room for more.
_BEARING, _RANGE = 0.005, 0.006  # rad and a share: a sighting's least errors
_LEAN = 2.0  # times the blur, by which a marker's lean errs when it is seen from the side
_FLOOR = 0.015  # rad by which the base may be off level
_LENS = ("focal", "distortion", "resolution", "centre")
_TINY = 1e-9


class _Seen(NamedTuple):
    """Markers in the base's axes; `R` has both mirror images. The rest is for their noise.

    `sight` and `distance` are from the camera, before any change of lens. A focal length stretches
    space along the optical axis, noise included, by `zoom`; `level` and `upward` are its effects
    on level and on upward lengths. Without them, a lens that flattens the noise would seem to fit.
    `zoom` and `upward` stop at 1, or a long lens would excuse any tilt.
    """

    R: Array
    p: Array
    sight: Array
    distance: Array
    zoom: Array
    level: Array
    upward: Array


class _Listed(NamedTuple):
    """Markers on their parent, where the fleet file and the corrections put them."""

    R: Array
    p: Array


class _Matched(NamedTuple):
    """For both mirror images: the yaw between the two frames, and what tilt is left."""

    yaw: Array
    tilt: Array


class Views(Comparison):
    """One robot's sightings of the fixed markers, or of those on one `carrier`."""

    def __init__(
        self, fleet: Fleet, seen: Sightings, path: Path, carrier: Path | None, unknowns: Unknowns
    ) -> None:
        self._path, self._carrier = path, carrier
        self._movers = [path, carrier] if carrier else [path]
        self.seen, self._a, self._b = pair_up(seen, [mover.readings for mover in self._movers])
        seen, robot = self.seen, path.readings.robot
        ids, self._marker = np.unique(seen.id, return_inverse=True)
        markers = [fleet.markers[number] for number in ids]
        self.markers = [Part("marker", int(n), m.robot) for n, m in zip(ids, markers, strict=True)]
        self.cameras = {
            int(index): Part("camera", robot.cameras[index].topic, robot.name)
            for index in np.unique(seen.camera)
        }
        self._of_cameras = {
            index: _camera_columns(
                unknowns,
                part,
                robot.cameras[index].tolerances,
                path.readings.mount(robot.cameras[index]),
            )
            for index, part in self.cameras.items()
        }
        drive = path.readings.drive
        self._centres = {i: _principal_point(drive, part) for i, part in self.cameras.items()}
        # A carried marker's size shows only in turns, and so must be fitted to be noticed.
        size = _CARRIED_SIZE if carrier else 0.0
        tolerances = {"size": [size], "turn": [0.0] * 3, "shift": [0.0] * 3, "twin": [0.0]}
        self._of_markers = {
            name: np.array(
                [unknowns.add(part, name, *values) for part in self.markers], int
            ).reshape(-1, len(values))
            for name, values in tolerances.items()
        }
        self._T_parent_marker = np.array([m.T_parent_marker for m in markers]).reshape(-1, 4, 4)
        usual = MarkerTolerances()
        self._placing = np.array([max(m.tolerances.position + usual.position) for m in markers])
        self._hanging = np.array([max(m.tolerances.angle + usual.angle) for m in markers])
        self._wobble = path.readings.wobble[path.readings.index(seen.arrival)]
        self._distance = np.linalg.norm(seen.p, axis=1)
        self._sight = seen.p / self._distance[:, None]
        # The variance of a turn across the sight line. Head-on, it shows only in the second order.
        aside = 1 - (seen.R[:, :, 2] * self._sight).sum(axis=1) ** 2
        self._lean = (_LEAN * seen.blur) ** 2 / (aside + _LEAN * seen.blur)

        cameras = [c for columns in self._of_cameras.values() for c in columns.values()]
        lenses = [c[name] for c in self._of_cameras.values() for name in _LENS]
        self._lenses = Memo(self._through_lenses, np.concatenate([np.zeros(0, int), *lenses]))
        optics = [c for of in self._of_cameras.values() for n, c in of.items() if n != "delay"]
        self._in_base = Memo(
            self._mounted, np.concatenate([self._of_markers["size"][:, 0], *optics])
        )
        self.of_one_marker = seen.id[self._a] == seen.id[self._b]
        """Which pairs have one id twice, and so don't depend on its place."""
        whose = f"markers on {carrier.readings.robot.name}" if carrier else "fixed markers"
        self.subject = f"its motion and its sightings of the {whose}"
        columns = [*cameras, *(c.ravel() for c in self._of_markers.values())]
        super().__init__(
            tuple(mover.readings.robot.name for mover in self._movers),
            [*columns, *(mover.columns for mover in self._movers)],
            np.c_[seen.arrival[self._a], seen.arrival[self._b]],
            _WEIGHT,
        )

    def of_marker(self, part: Part) -> Array:
        """Which pairs have a sighting of this marker."""
        its = self.seen.id == part.name
        return np.asarray(its[self._a] | its[self._b])

    def sightings_among(self, part: Part, pairs: Array) -> int:
        """How many of a marker's sightings have most of their pairs among these."""
        ends = np.r_[self._a, self._b]
        some, every = (np.bincount(ends, w, len(self.seen)) for w in (np.tile(pairs, 2), None))
        return int(((2 * some > every) & (self.seen.id == part.name)).sum())

    def compare(self, x: Array) -> Array:
        """Along the step, across it, up, the yaw, and the first marker's tilt about two axes."""
        seen, places = self._in_base(x), self._places(x)
        moved = self._listed(x)
        twins = x[self._of_markers["twin"][:, 0]] > 0
        if not twins.any():
            return self._misses(seen, places, moved, moved)
        # Each sighting of an id that hangs twice is of the print that suits it.
        prints = moved, self._listed(x, ~twins)
        options = np.array([self._misses(seen, places, a, b) for a in prints for b in prints])
        return np.asarray(options[(options**2).sum(axis=2).argmin(axis=0), np.arange(len(self._a))])

    def votes(self, x: Array, part: Part) -> tuple[Array, Array]:
        """Where its pairs with other markers put a fixed one: a shift and a turn from each."""
        a, b = np.r_[self._a, self._b], np.r_[self._b, self._a]
        pairs = (self.seen.id[a] != part.name) & (self.seen.id[b] == part.name)
        a, b = a[pairs], b[pairs]
        seen, (place, *_), listed = self._in_base(x), self._places(x), self._listed(x)
        matched = self._match(seen, [place], listed)
        upright = abs(matched.tilt).argmin(axis=0)
        yaw = matched.yaw[upright[a], a]
        flat = place.carry(seen.p @ (1, 1j, 0))
        step = (flat[b] - flat[a]) * np.exp(-1j * yaw)
        shift = listed.p[a] + np.c_[step.real, step.imag, seen.p[b, 2] - seen.p[a, 2]] - listed.p[b]
        R_map_marker = about_z(place.heading[b] - yaw) @ seen.R[upright[b], b]
        return shift, inverse(listed.R[b]) @ R_map_marker

    def placings(self, x: Array) -> Placings:
        """By each sighting of a fixed marker."""
        seen, (place, *_), listed = self._in_base(x), self._places(x), self._listed(x)
        matched, rows = self._match(seen, [place], listed), np.arange(len(self.seen))
        turn = -matched.yaw[abs(matched.tilt).argmin(axis=0), rows]
        flat = place.carry(seen.p @ (1, 1j, 0))
        return Placings(self.seen.arrival, turn, self.seen.blur, listed.p @ (1, 1j, 0), flat)

    def _through_lenses(self, x: Array) -> tuple[Array, Array]:
        R, p = self.seen.R.copy(), self.seen.p.copy()
        for index, columns in self._of_cameras.items():
            _, (k1, k2), more, centre = lens = [x[columns[name]] for name in _LENS]
            if np.concatenate(lens).any():
                its, axis = self.seen.camera == index, more * self._centres[index] + centre
                R[its], p[its] = through_lens(R[its], p[its], _zoom(x, columns), k1, k2, axis)
        return np.array([R, mirrored(R, p)]), p

    def _mounted(self, x: Array) -> _Seen:
        R, p = self._lenses(x)
        scale = 1 + x[self._of_markers["size"][self._marker, 0]]
        R_base_camera = self.seen.T_base_camera[:, :3, :3].copy()
        origin, zoom = self.seen.T_base_camera[:, :3, 3].copy(), np.ones(len(p))
        for index, columns in self._of_cameras.items():
            its = self.seen.camera == index
            scale[its] *= 1 + x[columns["range"]]
            R_base_camera[its] = R_base_camera[its] @ SO3.exp(x[columns["turn"]])
            origin[its, :2] += x[columns["shift"]]
            zoom[its] = _zoom(x, columns)
        stretch, steep = zoom**2 - 1, R_base_camera[:, 2, 2] ** 2
        return _Seen(
            R_base_camera @ R,
            origin + rotate(R_base_camera, p) * abs(scale)[:, None],
            rotate(R_base_camera, self._sight),
            abs(scale) * self._distance + _TINY,
            np.minimum(zoom, 1),
            np.sqrt(1 + stretch * (1 - steep) + _TINY),
            np.sqrt(1 + np.minimum(stretch, 0) * steep + _TINY),
        )

    def _places(self, x: Array) -> list[Places]:
        times = self.seen.time.copy()
        for index, columns in self._of_cameras.items():
            times[self.seen.camera == index] += x[columns["delay"]]
        return [mover.at(x, times) for mover in self._movers]

    def _listed(self, x: Array, corrected: Array | bool = True) -> _Listed:
        turn, shift = (x[self._of_markers[n]] * np.c_[corrected] for n in ("turn", "shift"))
        R, p = self._T_parent_marker[:, :3, :3], self._T_parent_marker[:, :3, 3] + shift
        return _Listed((R @ exp(turn) if turn.any() else R)[self._marker], p[self._marker])

    def _match(self, seen: _Seen, places: list[Places], listed: _Listed) -> _Matched:
        R_base_parent = seen.R @ inverse(listed.R)
        yaw = np.angle(heading_of(R_base_parent)) + places[0].heading
        up = R_base_parent[..., 0, 2] + 1j * R_base_parent[..., 1, 2]
        tilt = up / (abs(up) + _TINY) * np.arctan2(abs(up), R_base_parent[..., 2, 2])
        return _Matched(yaw - places[1].heading if self._carrier else yaw, tilt)

    def _misses(self, seen: _Seen, places: list[Places], first: _Listed, last: _Listed) -> Array:
        a, b, own = self._a, self._b, places[0]
        of_a = self._match(seen, places, first)
        of_b = of_a if last is first else self._match(seen, places, last)
        flat = own.carry(seen.p @ (1, 1j, 0))
        from_a, to_b = first.p @ (1, 1j, 0), last.p @ (1, 1j, 0)
        if self._carrier:
            from_a, to_b = places[1].carry(from_a), places[1].carry(to_b)
        step, listed_step = flat[b] - flat[a], to_b[b] - from_a[a]
        length, two = abs(listed_step), ~self.of_one_marker
        level_sight = seen.sight @ (1, 1j, 0)
        sight = np.exp(1j * own.heading) * level_sight

        # A step that the map gives is compared by length and by direction, so that a poor yaw
        # leaves its length alone. Where the marker should stay put, the sight line is the axis.
        stays = length < _TINY
        axis = np.where(stays, sight[b], step)
        axis = axis / (abs(axis) + _TINY) + (axis == 0)
        offset = step * axis.conj()
        along = offset.real - length
        swing = wrapped(np.angle(step * listed_step.conj()) - of_a.yaw[:, a])
        lever = np.sqrt(length * abs(step))
        across = np.where(stays, offset.imag, swing * lever)
        up = seen.p[b, 2] - seen.p[a, 2] - last.p[b, 2] + first.p[a, 2]
        turn = abs(wrapped(of_a.yaw[:, None, a] - of_b.yaw[None, :, b]))
        nearest = of_b.yaw[turn.argmin(axis=1), b]
        turn = wrapped(nearest - of_a.yaw[:, a])
        tilt = (of_a.tilt * np.exp(-1j * np.angle(level_sight)))[:, a]

        seconds = self.spans[:, 1] - self.spans[:, 0]
        position = two * (self._placing[self._marker[a]] ** 2 + self._placing[self._marker[b]] ** 2)
        heading = np.zeros(len(a))
        for mover, place in zip(self._movers, places, strict=True):
            way, _, driven, turned = (column[b] - column[a] for column in place)
            of_position, of_heading = mover.drift(driven, turned, seconds)
            of_position += of_heading * abs(way) ** 2 / 3
            position, heading = position + of_position, heading + of_heading
        sideways = (_BEARING**2 + self._wobble**2) * seen.distance**2
        depth = (_RANGE**2 + self.seen.blur**2) * seen.distance**2
        anywhere = position + sideways[a] + sideways[b] + heading * abs(seen.p[b] @ (1, 1j, 0)) ** 2
        sight_a, sight_b = sight[a] * axis.conj(), sight[b] * axis.conj()
        steep = seen.sight[:, 2] ** 2
        hanging = self._hanging[self._marker] ** 2
        yaw = self.seen.blur**2 + _BEARING**2 + self._lean * (1 - steep) * seen.level**2
        askew = (self.seen.blur**2 + hanging + _FLOOR**2 + self._wobble**2)[a]

        def of_depths(share_a: Array, share_b: Array) -> Array:
            return np.asarray(anywhere + depth[a] * share_a + depth[b] * share_b)

        sight_a, sight_b = sight_a * seen.level[a], sight_b * seen.level[b]
        along /= np.sqrt(of_depths(sight_a.real**2, sight_b.real**2))
        across /= np.sqrt(
            of_depths(sight_a.imag**2, sight_b.imag**2) + (yaw + hanging)[a] * lever**2
        )
        up /= np.sqrt(of_depths(steep[a], steep[b]) * seen.upward[a] * seen.upward[b])
        turn /= np.sqrt(yaw[a] + yaw[b] + heading + two * (hanging[a] + hanging[b]))
        nod = tilt.real / (np.sqrt(askew + self._lean[a]) * seen.zoom[a])
        roll = tilt.imag / (np.sqrt(askew + (self._lean * steep)[a]) * seen.upward[a])
        mirrors = np.array([across, turn, nod, roll])
        better = np.log1p(mirrors**2).sum(axis=0).argmin(axis=0)
        across, turn, nod, roll = mirrors[:, better, np.arange(len(a))]
        return np.column_stack([along, across, up, turn, nod, roll])


def _principal_point(drive: Drive, camera: Part) -> Array:
    """In focal lengths from the image's corner: by the CameraInfo, or else as is usual."""
    k = getattr(drive.infos.get(str(camera.name)), "k", None)
    return np.array(_USUAL_CENTRE if k is None or not k[0] * k[4] else (k[2] / k[0], k[5] / k[4]))


def looks_up(T_base_camera: Array) -> bool:
    """Looking straight up, a focal length changes only the height, which nothing here measures."""
    return bool(abs(T_base_camera[2, 2]) > _UPRIGHT)


def _zoom(x: Array, columns: dict[str, Array]) -> float:
    """Images of another resolution than the calibration's have another focal length."""
    return abs(float((1 + x[columns["focal"][0]]) * (1 + x[columns["resolution"][0]]))) + _TINY


def _camera_columns(
    unknowns: Unknowns, part: Part, given: CameraTolerances, T_base_camera: Array
) -> dict[str, Array]:
    usual, upright = CameraTolerances(), looks_up(T_base_camera)
    tolerances = {
        "turn": [max(given.angle + usual.angle)] * 3,
        "shift": [0.0, 0.0],
        "delay": [given.delay if given.delay > usual.delay else _DELAY],
        "range": [max(given.range_scale, usual.range_scale)],
        "focal": [0.0 if upright else max(given.focal_length, usual.focal_length)],
        "distortion": [_DISTORTION, 0.0],
        "resolution": [0.0],
        "centre": [0.0, 0.0],
    }
    return unknowns.add_all(part, tolerances)
