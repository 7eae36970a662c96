"""Find the particles around a block: those in memory, their images, and those further away."""

import threading
from functools import lru_cache, partial

import numpy as np

from .._geometry.delaunay.blocks import Ghosts, boxes_in_spheres, points_in_spheres, reach_of
from .._geometry.kdtree import select
from .._geometry.space import EVERYWHERE, Space
from .._runtime.thread_pool import checkpoint
from .particles.buckets import Buckets, images, in_boxes, meeting, within
from .particles.store import Particles

#: The particles of far buckets that are kept for further searches, as a share of those near,
#: and at least.
_KEPT_SHARE, _FEWEST_KEPT = 1 / 8, 1 << 17
_GROUP = 4 * 128  # the corners of the queries whose reach is tested together


class Surroundings:
    """Numbered particles, and the searches among them that a block needs. Any thread may search.

    `near` are in memory, and come first in the numbering. With `buckets`, they are just those in
    `region`. A search that leaves it, as in a large void, goes on in the buckets, and the far
    particles that it finds take the next numbers. So the answers are those for all the particles.
    """

    def __init__(
        self,
        space: Space,
        near: Particles,
        buckets: Buckets | None = None,
        region: np.ndarray = EVERYWHERE,
    ) -> None:
        self._space, self.near, self._lock = space, near, threading.Lock()
        #: The numbers of the far particles, by their bucket and their place in it.
        self._numbers: dict[tuple[int, int], int] = {}
        #: Their points, followed by their columns.
        self._names = list(near.columns)
        self._far = np.empty((0, 3 + len(self._names)))
        #: The buckets that have particles outside the region, and their boxes.
        self._outer, self._boxes = np.empty(0, int), np.empty((0, 6))
        if buckets is not None:
            held = images(space, region)
            self._outer = np.flatnonzero(~within(buckets.boxes, held))
            self._boxes = buckets.boxes[self._outer]
            #: The region's images, in which every particle is near.
            self._held = np.concatenate([held + np.tile(shift, 2) for shift in space.shifts])
            self._held += np.repeat([1e-14, -1e-14], 3)
            kept = max(int(max(_KEPT_SHARE * len(near), _FEWEST_KEPT) / buckets.counts.mean()), 8)
            self._bucket = lru_cache(kept)(partial(_beyond, buckets, held))

    def __len__(self) -> int:
        return len(self.near) + len(self._far)

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """Return the points of some particles."""
        is_near = numbers < len(self.near)
        points = np.empty((len(numbers), 3))
        points[is_near] = self.near.tree.points[numbers[is_near]]
        points[~is_near] = self._far[numbers[~is_near] - len(self.near), :3]
        return points

    def column(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Return one column of some particles."""
        if not len(self._far):
            return self.near.column(name, numbers)
        is_near, values = numbers < len(self.near), np.empty(len(numbers))
        values[is_near] = self.near.column(name, numbers[is_near])
        far = self._far[:, 3 + self._names.index(name)]
        values[~is_near] = far[numbers[~is_near] - len(self.near)]
        return values

    def within(self, box: np.ndarray, hole: np.ndarray, most: int) -> Ghosts:
        """Return the particles in `box` but not in `hole`: all of them, or at least `most`."""
        parts = [self._select(self.near, box, hole, most)]
        if self._reaches_far(box):
            for bucket in dict.fromkeys(self._candidates(box, box[:3].clip(0, 1))[0].tolist()):
                if sum(len(part.numbers) for part in parts) >= most:
                    break
                far = self._bucket(bucket)
                parts.append(self._numbered(bucket, far, self._select(far, box, hole, most)))
        return Ghosts.joined(parts)

    def points_in_spheres(self, held: np.ndarray, queries: np.ndarray) -> Ghosts:
        """Return some particles outside `held` that are in the queries' spheres, if any are."""
        ghosts, queries = self._search(self.near, held, queries)
        if not len(queries) or not self._reaches_far(reach_of(queries)):
            return ghosts
        groups = (queries[start : start + _GROUP] for start in range(0, len(queries), _GROUP))
        queries = np.concatenate(
            [queries[:0], *(g for g in groups if self._reaches_far(reach_of(g)))]
        )
        parts, (buckets, boxes) = [ghosts], self._candidates(reach_of(queries), queries[:1])
        has_changed = True
        while len(queries) and len(buckets):
            if has_changed:
                is_met = boxes_in_spheres(queries, boxes)
                buckets, boxes, has_changed = buckets[is_met], boxes[is_met], False
                continue
            far = self._bucket(bucket := int(buckets[0]))
            ghosts, queries = self._search(far, held, queries)
            parts.append(self._numbered(bucket, far, ghosts))
            buckets, boxes = buckets[buckets != bucket], boxes[buckets != bucket]
            has_changed = len(ghosts.numbers) > 0
        return Ghosts.joined(parts)

    def _reaches_far(self, box: np.ndarray) -> bool:
        """Return whether a box may hold a particle that is not near, or an image of one."""
        if not len(self._outer):
            return False
        ends = np.concatenate([np.zeros(3), self._space.size])
        box = np.where(
            np.tile(self._space.periodic, 2),
            box,
            box.clip(ends[[0, 1, 2] * 2], ends[[3, 4, 5] * 2]),
        )
        return not within(box[None], self._held)[0]

    def _candidates(self, box: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outer buckets' images that meet a box, with the nearest to a point first."""
        found = [(self._outer[:0], self._boxes[:0])]
        for shift in np.tile(self._space.shifts, 2):
            if (shift[:3] <= box[3:]).all() and (shift[:3] + self._space.size >= box[:3]).all():
                is_met = meeting(self._boxes, box - shift + np.repeat([-1e-14, 1e-14], 3))
                found.append((self._outer[is_met], self._boxes[is_met] + shift))
        buckets, boxes = map(np.concatenate, zip(*found, strict=True))
        point = point.reshape(-1, 3).sum(axis=0)
        gaps = np.maximum(boxes[:, :3] - point, point - boxes[:, 3:]).clip(0)
        order = np.argsort((gaps**2).sum(axis=1), kind="stable")
        return buckets[order], boxes[order]

    def _select(self, part: Particles, box: np.ndarray, hole: np.ndarray, most: int) -> Ghosts:
        """Return those of some particles that `within` asks for, with their places among them."""
        tree, parts = part.tree, []
        for shift in self._space.shifts if len(part) else ():
            found = select(tree, tuple(shift), box, hole, most)
            parts.append(Ghosts(tree.points[found] + shift, found))
        return Ghosts.joined(parts)

    def _search(
        self, part: Particles, held: np.ndarray, queries: np.ndarray
    ) -> tuple[Ghosts, np.ndarray]:
        """Return those of some particles that are in the spheres, and the queries that had none."""
        if not len(part):
            return Ghosts.joined([]), queries
        tree, shifts = part.tree, self._space.shifts
        found = points_in_spheres(tree, shifts, held, queries)
        which, image = np.divmod(np.unique(found[found >= 0]), len(shifts))
        rest = queries.compress((found < 0).repeat(4), axis=0) if len(self._outer) else queries[:0]
        return Ghosts(tree.points[which] + shifts[image], which), rest

    def _numbered(self, bucket: int, far: Particles, ghosts: Ghosts) -> Ghosts:
        """Return some particles of a far bucket with their numbers, which new ones are given."""
        keys = [(bucket, place) for place in ghosts.numbers.tolist()]
        with self._lock:
            if new := [key for key in dict.fromkeys(keys) if key not in self._numbers]:
                places = np.array([place for _, place in new])
                self._numbers.update(zip(new, range(len(self), len(self) + len(new)), strict=True))
                rows = np.hstack([far.tree.points[places], far.rows(self._names, places)])
                self._far = np.concatenate([self._far, rows])
            return ghosts._replace(numbers=np.array([self._numbers[key] for key in keys], np.int64))


def _beyond(buckets: Buckets, held: np.ndarray, number: int) -> Particles:
    """Return the particles of a bucket that lie outside some boxes."""
    checkpoint()
    points, columns = buckets.fetch(np.array([number]))
    is_far = ~in_boxes(points, held)
    columns = {name: column[is_far] for name, column in columns.items()}
    return Particles(points[is_far], columns)


class Others:
    """The surroundings of scattered sites, which leave out those sites themselves."""

    def __init__(self, around: Surroundings, own: np.ndarray) -> None:
        self._around, self._own = around, own
        self.points_in_spheres = around.points_in_spheres

    def within(self, box: np.ndarray, hole: np.ndarray, most: int) -> Ghosts:
        """Return what `Surroundings.within` does, but for the sites."""
        points, numbers = self._around.within(box, hole, most)
        is_own = np.isin(numbers, self._own) & (points == self._around.points(numbers)).all(axis=1)
        return Ghosts(points[~is_own], numbers[~is_own])
