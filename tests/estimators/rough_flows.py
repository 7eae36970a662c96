"""Flows in the unit box whose error on a mesh lives in a small part of the volume."""

import numpy as np


def _calm(random, count=6000):
    points = random.random((count, 3))
    return points, np.sin(2 * np.pi * points)


def _ball(random, centre, width, count):
    return (centre + width * random.normal(size=(count, 3))) % 1


def _joined(*parts):
    return tuple(np.vstack(each) for each in zip(*parts, strict=True))


def clump(random):
    """One hot clump, which carries most of θ."""
    points = _ball(random, random.random(3), random.uniform(0.003, 0.01), 1000)
    return _joined(_calm(random), (points, 200 * random.normal(size=points.shape)))


def faint_clump(random):
    """One that carries little of θ, but much of its error."""
    points = _ball(random, random.random(3), 0.005, 1000)
    return _joined(_calm(random), (points, 8 * random.normal(size=points.shape)))


def bullet(random):
    """A cold clump that moves as a whole."""
    points = _ball(random, random.random(3), 0.003, 500)
    return _joined(_calm(random), (points, 0 * points + 100 * random.normal(size=3)))


def zoom(random):
    """A finely sampled region with short waves and a few haloes."""
    centre = random.random(3)
    points = centre + random.uniform(-0.06, 0.06, (4000, 3))
    haloes = [_ball(random, at, 0.003, 200) for at in points[:5]]
    waves = np.sin(2 * np.pi * points) + 10 * np.sin(150 * points[:, [1, 0, 2]])
    hot = [(at, 40 * random.normal(size=at.shape)) for at in haloes]
    return _joined(_calm(random, 3000), (points % 1, waves), *hot)


def _sheets(random, normal, offsets):
    """Return points that crowd on planes n·x = const, and their signed distances from the first."""
    normal, place = np.array(normal, float), random.random()
    crowd = random.random((3000, 3))
    crowd[:, 0] = (place - crowd[:, 1:] @ normal[1:]) / normal[0]
    layers = [crowd + [offset, 0, 0] + 1e-5 * random.random(crowd.shape) for offset in offsets]
    points = np.vstack([random.random((3000, 3)), *layers]) % 1
    return points, (points @ normal - place + 0.5) % 1 - 0.5


def shock(random, normal=(1, 0, 0)):
    """A thin shock, by default parallel to the planes of a mesh."""
    points, distance = _sheets(random, normal, (-1e-3, 1e-3))
    return points, np.outer(2 * distance - np.sign(distance), normal)


def oblique_shock(random):
    return shock(random, (1, 1, 0))


def thin_jet(random):
    """A moving layer between two shocks, which mostly falls between the planes of a mesh."""
    points, distance = _sheets(random, (1, 0, 0), (-1e-3, 0, 1e-3))
    return points, np.sin(2 * np.pi * points) + np.outer(abs(distance) < 5e-4, [30, 0, 0])


def speck(random):
    """A fast core in a calm halo, far smaller than a mesh step."""
    centre = random.random(3)
    halo, core = _ball(random, centre, 0.003, 2000), _ball(random, centre, 0.0007, 300)
    return _joined(_calm(random), (halo, np.sin(2 * np.pi * halo)), (core, 0 * core + 3000))


def decoy(random):
    """A clump, beside a speck that is far faster but too small to matter."""
    centre = random.random(3)
    halo, core = _ball(random, centre, 1e-6, 300), centre[None]
    return _joined(faint_clump(random), (halo, np.sin(2 * np.pi * halo)), (core, 0 * core + 1e5))


FLOWS = [clump, faint_clump, bullet, zoom, shock, oblique_shock, thin_jet, speck, decoy]
