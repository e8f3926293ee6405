"""Which place is each marker's, and what must be said of those that have none, or two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import cKDTree

from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Fleet
from lie_ekf_core.results import Level
from lie_ekf_tools.drive.drive import Drive
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.replay.findings import Finding
from lie_ekf_tools.survey.fit import Fit
from lie_ekf_tools.survey.second_places import NUDGE
from lie_ekf_tools.survey.sizes import wrong_sizes

_ENOUGH, _LEAST_SHARE = 5, 0.5  # accepted sightings: of a place, and of all that have its id
_OVERLAP = 5  # percent of a place's sightings that may fall in the other's time
_LONG_AFTER = 10.0  # s; a look this long before or after a place was seen belongs to another pass
_SAME_VIEW = 0.2  # m and rad


class Verdicts:
    """`chosen` maps each measured marker's id to its place; `named` have a finding."""

    def __init__(self, fit: Fit, fleet: Fleet, drives: Sequence[Drive]) -> None:
        problem = fit.problem
        seen, self._fleet, self._drives = problem.seen, fleet, drives
        self._positions = problem.parameters.T_parent_marker[:, :3, 3]
        self._drive = seen.drive
        self._elapsed = seen.stamp - np.array([drive.start for drive in drives])[self._drive]
        starts = np.cumsum([0, *(drive.end - drive.start + _LONG_AFTER for drive in drives)])
        self._time = starts[self._drive] + self._elapsed
        observer, self._camera = fit.observers, seen.camera
        self._views = np.c_[observer.p, observer.R[:, :, 0]]
        self.chosen: dict[int, int] = {}
        self.misfits = 0  # ids that have no place, or two at once
        self.named: set[int] = set()
        self.findings: list[Finding] = []
        ids = np.array([place.id for place in problem.parameters.places])
        missized = wrong_sizes(problem)
        for number, rows in groups(ids[seen.place]):
            good = rows[fit.sightings.accepted[rows]]
            places = {i: good[its] for i, its in groups(seen.place[good]) if len(its) >= _ENOUGH}
            if number in missized:
                self.misfits += 1
                self._warn(number, missized[number])
            elif len(good) < _LEAST_SHARE * len(rows):
                self.misfits += 1
                self._warn(
                    number,
                    f"marker {number} fits no place: {len(rows) - len(good)} of {len(rows)} "
                    "sightings disagree, so it is left as it was. Check its `size`, that it hangs "
                    "still and flat, and its `robot` if one carries it.",
                )
            elif len(places) == 1:
                self.chosen[number] = next(iter(places))
            elif places:
                self.chosen[number] = self._choose(number, places)

    def _choose(self, number: int, places: dict[int, Array]) -> int:
        spans = {
            place: np.percentile(self._time[rows], (_OVERLAP, 100 - _OVERLAP))
            for place, rows in places.items()
        }
        *_, before, last = sorted(places, key=lambda place: spans[place][1])
        distance = float(np.linalg.norm(self._positions[last] - self._positions[before]))
        where = " and ".join(self._where(sorted(places, key=lambda place: spans[place][1])))
        in_turn = spans[before][1] < spans[last][0]
        earlier = self._time < spans[last][0] - _LONG_AFTER
        later = self._time > spans[before][1] + _LONG_AFTER
        if in_turn and (
            distance < NUDGE
            or self._looked(places[last], earlier)
            or self._looked(places[before], later)
        ):
            left = places[before][np.argmax(self._time[places[before]])]
            came = places[last][np.argmin(self._time[places[last]])]
            self._warn(
                number,
                f"marker {number} moved by {100 * distance:.1f} cm between {self._when(left)} and "
                f"{self._when(came)}: it was seen at {where}. The last place is written.",
            )
            return last
        self.misfits += 1
        chosen = max(places, key=lambda place: len(places[place]))
        if written := self._fleet.markers.get(number):
            p = written.T_parent_marker[:3, 3]
            chosen = min(places, key=lambda place: np.linalg.norm(self._positions[place] - p))
        self._warn(
            number,
            f"marker {number} hangs in two places, {distance:.2f} m apart: at {where}"
            f"{', unless it was moved there' * bool(in_turn)}. The one at "
            f"{next(self._where([chosen]))} is written; take the other down, or give it a new id.",
        )
        return chosen

    def _looked(self, rows: Array, period: Array) -> bool:
        """Whether, in another period, a camera had the view in which it made these sightings."""
        return any(
            cKDTree(self._views[period & (self._camera == camera)]).count_neighbors(
                cKDTree(self._views[rows[its]]), _SAME_VIEW
            )
            for camera, its in groups(self._camera[rows])
        )

    def _where(self, places: Sequence[int]) -> Iterator[str]:
        return ("({:.2f}, {:.2f}, {:.2f})".format(*self._positions[place]) for place in places)

    def _when(self, row: int) -> str:
        of_drive = f" of {self._drives[self._drive[row]].name}" * (len(self._drives) > 1)
        return f"{self._elapsed[row]:.0f} s{of_drive}"

    def _warn(self, number: int, message: str) -> None:
        self.named.add(number)
        self.findings.append(Finding(Level.WARN, "", message))
