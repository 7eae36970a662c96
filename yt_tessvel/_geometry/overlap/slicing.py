"""The part of a tetrahedron on one side of a plane, as up to three smaller tetrahedra.

Each piece comes with its share of the whole. Shares are products of ratios along edges, and never
ratios of volumes, so they stay accurate for slivers and are defined for flat tetrahedra too.

The plane is always x = level. `turned` brings the next axis to the front.
"""

from ..._runtime.jit import inline
from ..vectors import Point, add, scale, sub

Tet = tuple[Point, Point, Point, Point]


@inline
def turned(tet: Tet) -> Tet:
    """Return the corners with their coordinates in the order y, z, x."""
    a, b, c, d = tet
    return (a[1], a[2], a[0]), (b[1], b[2], b[0]), (c[1], c[2], c[0]), (d[1], d[2], d[0])


@inline
def _in_order(p: Point, q: Point) -> tuple[Point, Point]:
    swap = q[0] < p[0]
    low = min(p[0], q[0]), q[1] if swap else p[1], q[2] if swap else p[2]
    return low, (max(p[0], q[0]), p[1] if swap else q[1], p[2] if swap else q[2])


@inline
def sorted_by_x(tet: Tet) -> Tet:
    """Return the corners in order of rising x, as the functions below need them."""
    a, b = _in_order(tet[0], tet[1])
    c, d = _in_order(tet[2], tet[3])
    a, c = _in_order(a, c)
    b, d = _in_order(b, d)
    b, c = _in_order(b, c)
    return a, b, c, d


@inline
def centroid(tet: Tet) -> Point:
    return scale(add(add(tet[0], tet[1]), add(tet[2], tet[3])), 0.25)


@inline
def _crossing(p: Point, q: Point, level: float) -> tuple[Point, float]:
    """Return where the edge from p to q meets the plane, and how far along it that is."""
    t = (level - p[0]) / (q[0] - p[0])
    return add(p, scale(sub(q, p), t)), t


@inline
def _tip(apex: Point, p: Point, q: Point, r: Point, level: float) -> tuple[Tet, float]:
    """Return the piece that the plane cuts off around one corner."""
    (p, s), (q, t), (r, u) = (
        _crossing(apex, p, level),
        _crossing(apex, q, level),
        _crossing(apex, r, level),
    )
    return (apex, p, q, r), s * t * u


@inline
def _wedge_piece(tet: Tet, level: float, n: int) -> tuple[Tet, float]:
    """Return one of the three pieces below a plane that has two corners on each side."""
    a, b, c, d = tet
    (ac, s), (ad, t) = _crossing(a, c, level), _crossing(a, d, level)
    (bc, u), (bd, v) = _crossing(b, c, level), _crossing(b, d, level)
    if n == 0:
        return (a, b, ac, ad), s * t
    if n == 1:
        return (b, ac, ad, bd), s * (1 - t) * v
    return (b, ac, bc, bd), (1 - s) * u * v


@inline
def signed_pieces(tet: Tet, level: float) -> int:
    """Return how many pieces `signed_piece` has, for a level strictly within the tetrahedron."""
    return 3 if tet[1][0] < level <= tet[2][0] else 1


@inline
def signed_piece(tet: Tet, level: float, n: int) -> tuple[Tet, float]:
    """Return piece n of what lies below the plane.

    With three corners below, it is the tip above with a negative share. The caller adds the whole.
    """
    a, b, c, d = tet
    if level <= b[0]:
        return _tip(a, b, c, d, level)
    if level <= c[0]:
        return _wedge_piece(tet, level, n)
    piece, share = _tip(d, a, b, c, level)
    return piece, -share


@inline
def positive_piece(tet: Tet, level: float, n: int) -> tuple[Tet, float]:
    """Return piece n, of three, of what lies below any plane. Unused pieces have no share."""
    a, b, c, d = tet
    if level >= d[0] or level <= a[0]:
        return tet, 1.0 if n == 0 and level >= d[0] else 0.0
    if level <= c[0]:
        piece, share = signed_piece(tet, level, n)
        return piece, share if n < signed_pieces(tet, level) else 0.0
    (ad, s), (bd, t), (cd, u) = (
        _crossing(a, d, level),
        _crossing(b, d, level),
        _crossing(c, d, level),
    )
    if n == 0:
        return (a, b, c, cd), u
    if n == 1:
        return (a, b, bd, cd), (1 - u) * t
    return (a, ad, bd, cd), (1 - u) * (1 - t) * s
