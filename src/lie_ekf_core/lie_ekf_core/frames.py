"""The tree of a robot's frames, from /tf_static and /tf."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_core.geodesy import Datum
from lie_ekf_core.groups import SE3, SO3
from lie_ekf_core.groups.poses import from_xyz_quat
from lie_ekf_core.measurements import Transforms

MAX_TRANSFORMS = 20_000
# Of /tf: so many links are kept, each for so long (s), as in tf2, and with at most so many samples.
MAX_MOVING, HISTORY, MAX_SAMPLES = 200, 10.0, 2000
_MAX_NEEDED = 32
# A sample this far (s) before a link's newest means that time has jumped back.
_JUMP = 1.0
# A joint can have been anywhere during a longer gap (s) between two samples that differ.
_LONGEST_GAP = 0.6
# A link that has never changed is believed this long (s) beyond its samples.
_HELD = 3.0
# Stamps this close (s) are one: a float holds today's date to a quarter of a microsecond.
_SAME_TIME = 1e-6
# A smaller change (m, or of a rotation matrix) is rounding.
_STILL = 1e-5
_FARTHEST = 1e9
_IDENTITY = np.eye(4)


class Link(NamedTuple):
    """A frame's pose in its parent. A `fixed` one is from /tf_static."""

    parent: str
    child: str
    stamp: float
    T_parent_child: Array
    fixed: bool = False

    @classmethod
    def of(cls, parent: str, child: str, stamp: float, pose: Sequence[float]) -> Link | None:
        """From x y z qx qy qz qw; None if these make no link."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        sound = math.hypot(*pose) < _FARTHEST and any(pose[3:]) and math.isfinite(stamp)
        if not (sound and parent and child) or parent == child:
            return None
        return cls(parent, child, stamp, from_xyz_quat(pose))


class Route(NamedTuple):
    """A frame's pose in another, and the frames between them whose links are from /tf."""

    T: Array
    on_tf: tuple[str, ...] = ()


class Gap(NamedTuple):
    """A frame whose link /tf doesn't give at a stamp, and the stamp of its newest sample."""

    child: str
    newest: float


class _Samples:
    """One frame's links on /tf, in the order of their stamps."""

    def __init__(self, link: Link) -> None:
        self.links, self.stamps = [link], [link.stamp]
        self.moved_at = -math.inf

    def add(self, link: Link, history: float) -> None:
        links, stamps = self.links, self.stamps
        index = bisect_left(stamps, link.stamp)
        if link.stamp < stamps[-1] - _JUMP:
            moved = self.moved_at > -math.inf or not _same(link, links[-1])
            self.links, self.stamps = [link], [link.stamp]
            self.moved_at = link.stamp - HISTORY if moved else -math.inf
        elif index == len(stamps) or stamps[index] != link.stamp:  # tf2 ignores a repeated stamp.
            # Against the oldest too, or a slow joint would pass for rounding.
            if not _same(link, links[max(index - 1, 0)]) or (
                self.moved_at == -math.inf and not _same(link, links[0])
            ):
                self.moved_at = max(self.moved_at, link.stamp)
            links.insert(index, link)
            stamps.insert(index, link.stamp)
            if history < math.inf:
                old = max(bisect_left(stamps, stamps[-1] - history), len(stamps) - MAX_SAMPLES)
                del links[:old], stamps[:old]

    def at(self, stamp: float, hold: bool) -> Link | None:
        """Interpolated as tf2 does: the position along a line, the rotation along an arc."""
        links, index = self.links, bisect_left(self.stamps, stamp - _SAME_TIME)
        if index < len(links) and links[index].stamp <= stamp + _SAME_TIME:
            return links[index]
        if not 0 < index < len(links):
            nearest = links[min(index, len(links) - 1)]
            steady = len(links) > 1 and self.moved_at == -math.inf
            return nearest if hold and steady and abs(stamp - nearest.stamp) < _HELD else None
        before, after = links[index - 1], links[index]
        if before.parent != after.parent or _same(before, after):
            return before
        if after.stamp - before.stamp > _LONGEST_GAP:
            return None
        share = (stamp - before.stamp) / (after.stamp - before.stamp)
        A, B = before.T_parent_child, after.T_parent_child
        T = A + share * (B - A)
        T[:3, :3] = A[:3, :3] @ SO3.exp(share * SO3.log(A[:3, :3].T @ B[:3, :3]))
        return Link(before.parent, before.child, stamp, T)


def _same(a: Link, b: Link) -> bool:
    return a.parent == b.parent and abs(a.T_parent_child - b.T_parent_child).max() < _STILL


class Frames:
    """Finds where a frame is on the robot's base. `history` (s) may be infinite, for a recording.

    Stock LIMOs all call their IMU `imu_link`, so a frame may have several fixed parents. The last
    that leads to this base counts. No route passes through the `world` or an odom frame: those
    links are estimates, and may be our own.
    """

    def __init__(self, base: str, world: str = "", history: float = HISTORY) -> None:
        self.base = base
        self.datum: Datum | None = None
        """Where the world frame is on the earth."""
        self.version = 0
        """Rises with every transform that could change a look-up."""
        self._world, self._history = world, history
        self._fixed: dict[str, dict[str, Link]] = {}
        self._moving: dict[str, _Samples] = {}
        self._count = 0
        self._needed: dict[str, Route | None] = {}
        self._stale = False
        self._watched: frozenset[str] = frozenset()

    def set(self, parent: str, child: str, T_parent_child: Array) -> None:
        """Add or replace a fixed transform. Drivers repeat theirs, which changes nothing."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        parents = self._fixed.get(child, {})
        if parent not in parents:
            if parent == child or self._count >= MAX_TRANSFORMS:
                return
            self._count += 1
        elif (parents[parent].T_parent_child == T_parent_child).all() and parent == [*parents][-1]:
            return
        parents.pop(parent, None)
        self._fixed[child] = parents | {parent: Link(parent, child, 0.0, T_parent_child, True)}
        self.version, self._stale = self.version + 1, True

    def continue_from(self, other: Frames) -> None:
        """Take over the links that it has heard, since the fixed ones won't be said again."""
        for child, parents in other._fixed.items():
            self._fixed[child] = parents | self._fixed.get(child, {})
        self._count = sum(map(len, self._fixed.values()))
        self._moving, self.datum = other._moving | self._moving, self.datum or other.datum
        self._needed = dict.fromkeys(other._needed) | self._needed
        self.version, self._stale = self.version + 1, True

    def take(self, message: Transforms) -> None:
        """Add the samples of a message of /tf that are `watched`."""
        for stamp, parent, child, pose in message.transforms:
            if child.lstrip("/") in self.watched:
                link = Link.of(parent, child, stamp, pose)
                if link is not None and link.parent != self._world:
                    self.add(link)

    def add(self, link: Link) -> None:
        """Add a sample from /tf."""
        samples = self._moving.get(link.child)
        if samples is None:
            if len(self._moving) >= MAX_MOVING:
                if (
                    spare := next((k for k in self._moving if k not in self.watched), None)
                ) is None:
                    return
                del self._moving[spare]
            self._moving[link.child], self._stale = _Samples(link), True
        else:
            if link.child in self._watched and not self._stale:
                self._stale = not _same(link, samples.links[-1])
            samples.add(link, self._history)
        self.version += 1

    def forget(self) -> None:
        """Time has jumped back. The newest samples stay, for those who ask for no stamp."""
        for samples in self._moving.values():
            del samples.links[:-1], samples.stamps[:-1]

    @property
    def watched(self) -> frozenset[str]:
        """The frames whose links on /tf could bear on a frame that has been asked for."""
        if self._stale:
            self._refresh()
        return self._watched

    def route(self, frame: str) -> Route | None:
        """T_base_frame by the newest samples: the same object until it changes."""
        if frame not in self._needed:
            if len(self._needed) >= _MAX_NEEDED:
                del self._needed[next(iter(self._needed))]
            self._needed[frame], self._stale = None, True
        if self._stale:
            self._refresh()
        return self._needed[frame]

    def base_from(self, frame: str) -> Array | None:
        """The transform of `route`; None if there is none."""
        route = self.route(frame)
        return None if route is None else route.T

    def base_from_at(self, frame: str, stamp: float, hold: bool = False) -> Array | Gap | None:
        """T_base_frame at a stamp, with no extrapolation; None if nothing joins the two.

        With `hold`, a link that has never changed needs no sample on each side of the stamp.
        """
        newest = self.route(frame)
        if newest is not None and not newest.on_tf:
            return newest.T
        search = _Search(self, stamp, hold)
        route = search.route(frame.lstrip("/"))
        if route is None:
            return search.gaps[0] if search.gaps and newest is not None else None
        return newest.T if newest is not None and (route.T == newest.T).all() else route.T

    def joint(self, route: Route, within: float = HISTORY) -> str | None:
        """A frame on a route that has moved within so many seconds of its newest sample."""
        for child in route.on_tf:
            samples = self._moving[child]
            if samples.stamps[-1] - samples.moved_at < within:
                return child
        return None

    def above(self, frame: str, alive: Container[str]) -> list[Link]:
        """The newest links from `frame` to its root. Of /tf, only those of `alive` frames count."""
        chain: dict[str, Link] = {}
        while frame not in chain:
            if frame in alive and frame in self._moving:
                chain[frame] = self._moving[frame].links[-1]
            elif frame in self._fixed:
                chain[frame] = next(reversed(self._fixed[frame].values()))
            else:
                break
            frame = chain[frame].parent
        return list(chain.values())

    def optical_child(self, frame: str) -> str | None:
        """A frame under this one that is named as optical frames are."""
        below = (child for child, parents in self._fixed.items() if frame in parents)
        return next((child for child in below if "optical" in child), None)

    def _refresh(self) -> None:
        watched: set[str] = set()
        for frame, old in self._needed.items():
            search = _Search(self, None, False)
            new = search.route(frame.lstrip("/"))
            if new is None:
                watched |= search.visited - self._fixed.keys() if frame else set()
            else:
                watched.update(new.on_tf)
                if old is not None and (old.T == new.T).all():
                    new = new._replace(T=old.T)
            self._needed[frame] = new
        self._stale = False
        if watched != self._watched:
            self._watched = frozenset(watched)


class _Search:
    """One look-up: up from the frame and up from the base, to where they meet."""

    def __init__(self, frames: Frames, stamp: float | None, hold: bool) -> None:
        self.gaps: list[Gap] = []
        self.visited: set[str] = set()
        self._frames, self._stamp, self._hold = frames, stamp, hold

    def route(self, frame: str) -> Route | None:
        base = self._frames.base
        above_frame = self._climb(frame)
        if base in above_frame:
            return above_frame[base]
        for top, up in self._climb(base).items():
            if (down := above_frame.get(top)) is not None:
                return Route(SE3.inverse(up.T) @ down.T, down.on_tf + up.on_tf)
        return None

    def _climb(self, start: str) -> dict[str, Route]:
        """The route from each frame above `start` down to it, those preferred first."""
        base, reached, stack = self._frames.base, {}, [(start, Route(_IDENTITY))]
        while stack:
            frame, route = stack.pop()
            if frame in reached:
                continue
            reached[frame] = route
            if frame == base != start:
                break
            self.visited.add(frame)
            for link in self._links(frame, start == base):
                on_tf = route.on_tf if link.fixed else (*route.on_tf, frame)
                stack.append((link.parent, Route(link.T_parent_child @ route.T, on_tf)))
        return reached

    def _links(self, child: str, above_base: bool) -> Iterator[Link]:
        """Those preferred last."""

        def is_mount(link: Link) -> bool:
            odom = above_base and "odom" in link.parent.rpartition("/")[2]
            return not odom and link.parent != frames._world

        frames = self._frames
        samples = frames._moving.get(child)
        if samples is not None and is_mount(newest := samples.links[-1]):
            link = newest if self._stamp is None else samples.at(self._stamp, self._hold)
            if link is None:
                self.gaps.append(Gap(child, newest.stamp))
            elif is_mount(link):
                yield link
        yield from filter(is_mount, frames._fixed.get(child, {}).values())


def compose(chain: Sequence[Link]) -> Array:
    """T_top_bottom of links that are listed from the bottom up."""
    T = _IDENTITY
    for link in chain:
        T = link.T_parent_child @ T
    return T
