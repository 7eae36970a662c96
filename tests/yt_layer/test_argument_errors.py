"""Mistakes are refused before any work, with the cause and the cure."""

import numpy as np
import pytest
import yt

import yt_tessvel as tv
from yt_tessvel._yt.units.arguments import byte_count

R = (5, "Mpccm/h")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 5}, "needs a length unit"),
        ({"radius": "5"}, "needs a length unit"),
        ({"radius": (-8, "Mpccm/h")}, "at least 0, got -8 Mpccm/h"),
        ({"radius": (np.nan, "Mpc")}, "must be finite"),
        ({"radius": (5, "km/s")}, "must be a length"),
        ({"radius": (5, "leagues")}, "unknown unit"),
        ({"radius": ([5, 6], "Mpc")}, "one length"),
        ({"dims": 0}, "dims must be a whole number"),
        ({"dims": 8.5}, "dims must be a whole number"),
        ({"dims": True}, "dims must be a whole number"),
        ({"dims": (4, 4)}, "one whole number or three"),
        ({"method": "sph"}, '"delaunay", "voronoi", "two-step"'),
        ({"window": "box"}, '"tophat", "gaussian"'),
        ({"tolerance": 2}, "between 0 and 1"),
        ({"mesh": 32}, "belongs to"),
        ({"method": "two-step", "tolerance": 0.1}, "neither tolerance"),
        ({"radius": 0, "method": "voronoi"}, "radius=0 needs"),
        ({"radius": 0, "tolerance": 0.1}, "always exact"),
        ({"radius": 0, "fields": ["delta"]}, "radius above 0"),
        ({"fields": ["detla"]}, 'fields= takes "delta"'),
        ({"fields": [3]}, "must be a name"),
        ({"fields": ["particle_velocity"]}, "3 components"),
        ({"fields": ["density"], "method": "two-step"}, "all the particles"),
        ({"left_edge": 9, "right_edge": 9}, "right_edge must be above"),
        ({"left_edge": [0, 0]}, "one coordinate or three"),
    ],
)
def test_bad_options_of_a_grid(box_flow, engine_calls, options, message):
    with pytest.raises(ValueError, match=message):
        box_flow.covering_grid(**{"radius": R, "dims": 4, **options})
    assert not engine_calls


@pytest.mark.parametrize(
    ("points", "message"),
    [([[1, 2]], r"shape \(n, 3\)"), ([[1, np.inf, np.nan]], "2 of its 3"), ("c", "hold numbers")],
)
def test_bad_points(box_flow, points, message):
    with pytest.raises(ValueError, match=message):
        box_flow.at(points, R)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particle_type": "stars"}, "PartType1"),
        ({"workers": 0}, "workers must be"),
        ({"memory_limit": "lots"}, "4GiB"),
        ({"thin": (0, "Mpc")}, "above 0"),
        ({"hubble": 70}, "km/s/Mpc"),
        ({"periodic": (True, False)}, "three such flags"),
    ],
)
def test_bad_options_of_a_flow(box_file, options, message):
    with pytest.raises(ValueError, match=message):
        tv.VelocityField(yt.load(box_file), **options)


def test_what_cannot_fit_or_makes_no_sense_is_refused_with_the_figure(box_flow):
    with pytest.raises((ValueError, MemoryError), match=r"\d [KMGTP]iB"):
        box_flow.covering_grid(R, 100_000)
    with pytest.raises(ValueError, match="radius"):
        box_flow.covering_grid((1000, "unitary"), 2)


def test_non_finite_particles_are_counted():
    x = np.random.default_rng(0).random((50, 3))
    v = x.copy()
    v[:3, 1] = np.nan
    with pytest.raises(ValueError, match="3 of the 50 particles.*velocities"):
        tv.VelocityField.from_arrays(x, v, 1).covering_grid((0.3, "code_length"), 2)


def test_a_radius_below_the_spacing_warns(box_file, log):
    tv.VelocityField(yt.load(box_file)).covering_grid((1, "Mpccm/h"), 2)
    assert len(log.warnings("spacing")) == 1


def test_spectra_need_a_periodic_box(open_flow):
    with pytest.raises(ValueError, match="periodic box"):
        open_flow.power_spectra(8)


def test_sizes_of_memory():
    sizes = [byte_count(text, "size") for text in ("4GiB", "4 gb", "1.5 MiB", 2**30)]
    assert sizes == [4 * 2**30, 4 * 10**9, 3 * 2**19, 2**30]
