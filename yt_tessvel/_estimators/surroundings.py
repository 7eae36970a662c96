"""Find the particles around a block: those in memory, their images, and those further away."""

import threading
from functools import lru_cache, partial

import numpy as np

from .._geometry.delaunay.blocks import Ghosts, boxes_in_spheres, points_in_spheres, reach_of
from .._geometry.kdtree import select
from .._geometry.space import EVERYWHERE, Space
from .._runtime.thread_pool import checkpoint
from .particles.buckets import Buckets, box_around, images, in_boxes, meeting, within
from .particles.store import Particles

#: The particles of far buckets that are kept for further searches, as a share of those near,
#: and at least.
_KEPT_SHARE, _FEWEST_KEPT = 1 / 8, 1 << 17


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
            self._boxes = np.asfortranarray(buckets.boxes[self._outer])
            #: The region's images, in which every particle is near.
            self._held = np.concatenate([held + np.tile(shift, 2) for shift in space.shifts])
            self._held += np.repeat([1e-14, -1e-14], 3)
            #: No particle lies beyond the box along an open axis.
            ends = np.where(space.periodic, [[-np.inf], [np.inf]], [0 * space.size, space.size])
            self._ends = np.tile(ends, 2)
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
        if len(self._outer) and self._reach_far(box[None])[0]:
            (buckets, boxes), point = self._candidates(box), hole[:3].clip(0, 1)
            for bucket in dict.fromkeys(buckets[np.argsort(_distances(boxes, point))].tolist()):
                if sum(len(part.numbers) for part in parts) >= most:
                    break
                far = self._bucket(bucket)
                parts.append(self._numbered(bucket, far, self._select(far, box, hole, most)))
        return Ghosts.joined(parts)

    def points_in_spheres(self, held: np.ndarray, queries: np.ndarray) -> Ghosts:
        """Return some particles outside `held` that are in the queries' spheres, if any are."""
        ghosts, queries = self._search(self.near, held, queries)
        if not len(queries) or not self._reach_far(box_around(reach := reach_of(queries))[None])[0]:
            return ghosts
        if not (leaves := self._reach_far(reach)).any():
            return ghosts
        parts, queries = [ghosts], queries.compress(leaves.repeat(4), axis=0)
        buckets, boxes = self._candidates(box_around(reach[leaves]))
        # Each sphere takes its nearest bucket first. A point there mostly ends a vast sphere.
        while len(queries):
            if not (is_met := boxes_in_spheres(queries[:4], boxes)).any():
                queries = queries[4:]
                continue
            bucket = int(buckets[is_met][np.argmin(_distances(boxes[is_met], queries[0]))])
            ghosts, queries = self._search(far := self._bucket(bucket), held, queries)
            parts.append(self._numbered(bucket, far, ghosts))
            buckets, boxes = buckets[buckets != bucket], boxes[buckets != bucket]
        return Ghosts.joined(parts)

    def _reach_far(self, boxes: np.ndarray) -> np.ndarray:
        """Return which boxes may hold a particle that is not near, or an image of one."""
        boxes = boxes.clip(*self._ends)
        return ~within(boxes, self._held[meeting(self._held, box_around(boxes))])

    def _candidates(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers and the boxes of the outer buckets' images that meet a box."""
        found = [(self._outer[:0], self._boxes[:0])]
        for shift in np.tile(self._space.shifts, 2):
            if (shift[:3] <= box[3:]).all() and (shift[:3] + self._space.size >= box[:3]).all():
                is_met = meeting(self._boxes, box - shift + np.repeat([-1e-14, 1e-14], 3))
                found.append((self._outer[is_met], self._boxes[is_met] + shift))
        buckets, boxes = map(np.concatenate, zip(*found, strict=True))
        return buckets, boxes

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


def _distances(boxes: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the squared distance of each box from a point."""
    return (np.maximum(boxes[:, :3] - point, point - boxes[:, 3:]).clip(0) ** 2).sum(axis=1)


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
