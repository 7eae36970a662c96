"""Tables 1 and 2 of Bernardeau & van de Weygaert (1996), on a GADGET-4 run of their set-up."""

import h5py
import numpy as np
import pytest
import yt

import yt_tessvel as tv

pytestmark = pytest.mark.slow
RADII = ([7.5, 10, 12.5, 15], "Mpccm/h")

# The paper's values at RADII, and for θ their errors.
PAPER_THETA = {
    ("delaunay", "rms"): ([0.63, 0.53, 0.45, 0.38], [0.02, 0.02, 0.015, 0.015]),
    ("voronoi", "rms"): ([0.67, 0.55, 0.46, 0.39], [0.02, 0.02, 0.015, 0.015]),
    ("delaunay", "t3"): ([-1.74, -1.66, -1.58, -1.50], [0.06, 0.06, 0.10, 0.12]),
    ("voronoi", "t3"): ([-1.70, -1.64, -1.56, -1.48], [0.05, 0.07, 0.09, 0.12]),
    ("delaunay", "t4"): ([4.9, 4.6, 4.5, 4.5], [0.6, 0.6, 1.5, 2]),
    ("voronoi", "t4"): ([4.6, 4.3, 4.2, 4.3], [0.4, 0.9, 1.5, 2]),
}
PAPER_MEANS = {
    ("delaunay", "omega"): [0.183, 0.118, 0.081, 0.059],
    ("voronoi", "omega"): [0.243, 0.147, 0.098, 0.070],
    ("delaunay", "sigma"): [0.50, 0.41, 0.347, 0.297],
    ("voronoi", "sigma"): [0.55, 0.45, 0.366, 0.310],
}
# From a separate program, on scipy's tessellation of the same particles; good to about 1%.
REFERENCE = {
    ("delaunay", "delta", "rms"): [1.024, 0.756, 0.592, 0.480],
    ("delaunay", "theta", "rms"): [0.634, 0.535, 0.455, 0.389],
    ("delaunay", "theta", "t3"): [-1.78, -1.69, -1.59, -1.50],
    ("delaunay", "theta", "t4"): [4.84, 4.29, 3.79, 3.28],
    ("delaunay", "omega", "mean"): [0.170, 0.111, 0.078, 0.057],
    ("delaunay", "sigma", "mean"): [0.500, 0.419, 0.356, 0.305],
    ("voronoi", "theta", "rms"): [0.682, 0.564, 0.473, 0.402],
    ("voronoi", "omega", "mean"): [0.212, 0.134, 0.092, 0.067],
}


@pytest.fixture(scope="module")
def flow(snapshots):
    return tv.VelocityField(yt.load(snapshots / "gadget4/paper128.hdf5"), thin=(10, "Mpccm/h"))


@pytest.fixture(scope="module")
def measure(flow):
    grids = {
        "delaunay": flow.covering_grids(RADII, 50, fields=["delta"]),
        "voronoi": flow.covering_grids(RADII, 30, method="voronoi"),
    }

    def measure(method, field, statistic):
        return np.array([getattr(tv.moments(grid, field), statistic) for grid in grids[method]])

    return measure


def test_thinning_keeps_the_known_number(flow):
    assert len(flow.tessellation().points) == 36_948


@pytest.mark.parametrize(("method", "statistic"), PAPER_THETA)
def test_the_moments_of_theta_are_within_twice_the_papers_errors(measure, method, statistic):
    published, errors = PAPER_THETA[method, statistic]
    np.testing.assert_array_less(abs(measure(method, "theta", statistic) - published) / errors, 2)


@pytest.mark.parametrize(("method", "field"), PAPER_MEANS)
def test_mean_vorticity_and_shear_are_within_15_percent_of_the_papers(measure, method, field):
    np.testing.assert_allclose(measure(method, field, "mean"), PAPER_MEANS[method, field], 0.15)


@pytest.mark.parametrize(("method", "field", "statistic"), REFERENCE)
def test_a_separate_program_agrees_to_2_percent(measure, method, field, statistic):
    expected = REFERENCE[method, field, statistic]
    np.testing.assert_allclose(measure(method, field, statistic), expected, 0.02)


def test_the_sharp_method_keeps_the_rms_of_theta_from_an_eighth_of_the_particles(snapshots):
    with h5py.File(snapshots / "gadget4/paper128.hdf5") as file:
        kept = np.random.default_rng(0).random(128**3) < 1 / 8
        x, v = (file[f"PartType1/{name}"][:][kept] for name in ("Coordinates", "Velocities"))
    sparse = tv.VelocityField.from_arrays((x, "Mpc"), (v, "km/s"), 200, hubble=(100, "km/s/Mpc"))
    rms = tv.moments(sparse.covering_grid((10, "Mpc"), 24, method="sharp")).rms
    assert rms == pytest.approx(0.618, abs=0.018)  # that of the sheet of all the particles
