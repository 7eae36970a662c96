"""The velocity, particle fields, the density and sums over particles, against scipy."""

import numpy as np
import pytest
import scattered as s
import yt
from numpy.testing import assert_allclose
from references import rms, sphere, surface_gradient, volume_mean

import yt_tessvel as tv

BALL = (s.RADIUS, "kpc")
SUMS = ["delta", "mass_weighted_velocity", "velocity_dispersion"]
methods = pytest.mark.parametrize("method", ["delaunay", "voronoi"])
boundaries = pytest.mark.parametrize("periodic", [True, False], ids=["periodic", "open"])


def cell_centres(grid, unit="kpc"):
    return np.stack([grid["index", axis].to_value(unit) for axis in "xyz"], -1)


@pytest.mark.slow
@methods
@boundaries
def test_means_and_gradients_match_quadrature(method, periodic):
    density = s.MASSES / s.site_volumes(method, periodic)
    values = np.stack([*map(s.merged, (*s.V.T, s.T)), density], -1)
    field, centres = s.interpolant(values, method, periodic), s.centres(periodic)
    fields = ["velocity", "temperature", "density"]
    at = s.make_flow(periodic).at(centres, BALL, method=method, fields=fields)
    velocity = s.vector(at, "velocity", "km/s")
    found = np.c_[velocity, at["temperature"].to_value("K"), at["density"].to_value("Msun/kpc**3")]
    means = [volume_mean(field, centre, s.RADIUS, count=5000) for centre in centres]
    # The bounds are the quadrature's, which converges slowly where the field jumps.
    assert (abs(found - means) < (3e-4 if method == "delaunay" else 3e-3) * values.std(0)).all()
    assert_allclose(at["velocity_magnitude"].to_value("km/s"), np.linalg.norm(velocity, axis=1))
    slopes = [surface_gradient(field, centre, s.RADIUS, 50_000)[3] for centre in centres]
    gradient = s.vector(at, "temperature_gradient", "K/kpc")
    assert_allclose(gradient, slopes, atol=2e-3 * s.T.std() / s.RADIUS)


@boundaries
def test_at_radius_zero_the_values_are_the_interpolated_ones(periodic):
    density = s.MASSES / s.site_volumes("delaunay", periodic)
    field = s.interpolant(np.c_[s.merged(s.V[:, 1]), s.merged(s.T), density], "delaunay", periodic)
    points = np.vstack([s.centres(periodic), s.X[-3:]])
    at = s.make_flow(periodic).at(points, 0, fields=["velocity", "temperature", "density"])
    units = {"velocity_y": "km/s", "temperature": "K", "density": "Msun/kpc**3"}
    found = np.transpose([at[name].to_value(unit) for name, unit in units.items()])
    assert_allclose(found, field(points), rtol=1e-7)


def test_the_mean_of_a_linear_flow_is_its_value_at_the_centre():
    matrix = np.array([[3.0, 7, -1], [-9, -4, 3], [2, 1, -6]])
    at = s.make_flow(False, s.X @ matrix + 1e4).at(s.CENTRES, BALL, fields="velocity")
    assert_allclose(s.vector(at, "velocity", "km/s") - 1e4, s.CENTRES @ matrix, atol=1e-8)


@methods
@boundaries
def test_a_grid_holds_the_values_at_its_centres(method, periodic):
    flow, fields = s.make_flow(periodic), ["velocity", "temperature", "density", *SUMS]
    grid = flow.covering_grid(BALL, (5, 6, 7), method=method, fields=fields)
    at = flow.at(cell_centres(grid), BALL, method=method, fields=fields)
    assert np.isfinite(at["temperature"]).sum() > 10
    assert np.isnan(at["temperature"]).any() != periodic
    for name, expected in at.items():
        found, scale = grid["tessvel", name].to_value(expected.units), np.nanmax(abs(expected.d))
        slack = 1e-6 if name == "velocity_dispersion" else 1e-9  # the root of a difference
        assert_allclose(found, expected.d, atol=slack * scale, err_msg=name)


@boundaries
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "voronoi"}, {"method": "two-step", "mesh": 4}, {"thin": (4, "kpc")}],
    ids=str,
)
def test_sums_over_particles_match_brute_force(periodic, options):
    options, centres = dict(options), s.centres(periodic)
    flow = s.make_flow(periodic, thin=options.pop("thin", None))
    at = flow.at(centres, BALL, fields=SUMS, **options)
    volume = s.SIDE**3 if periodic else s.ConvexHull(s.X).volume
    for k, centre in enumerate(centres):
        apart = (s.X - centre + s.SIDE / 2) % s.SIDE - s.SIDE / 2
        masses = s.M * (np.linalg.norm(apart, axis=1) < s.RADIUS)
        mean = np.average(s.V, 0, masses)
        variance = np.average(((s.V - mean) ** 2).sum(1), weights=masses)
        assert_allclose(s.vector(at, "mass_weighted_velocity", "km/s")[k], mean)
        assert_allclose(at["velocity_dispersion"].to_value("km/s")[k], variance**0.5)
        contrast = masses.sum() / (4 / 3 * np.pi * s.RADIUS**3) / (s.M.sum() / volume)
        assert_allclose(at["delta"].d[k], contrast - 1)


def test_an_empty_ball_has_no_mass_weighted_velocity_and_a_lone_particle_no_dispersion():
    lone = np.flatnonzero(np.bincount(s.SITE) == 1)[0]
    at = s.make_flow(True).at([s.X[lone], s.X[lone] + 0.03], (0.01, "kpc"), fields=SUMS)
    mean, spread = s.vector(at, "mass_weighted_velocity", "km/s"), at["velocity_dispersion"]
    assert_allclose(mean, [s.V[lone], [np.nan] * 3])
    assert_allclose(spread.to_value("km/s"), [0, np.nan], atol=1e-4)
    assert at["delta"][1] == -1


@pytest.mark.slow
@methods
def test_the_density_integrates_to_the_mass(method):
    flow = s.make_flow(True)
    cells = flow.tessellation()
    if method == "delaunay":
        mass = cells.volumes @ cells.delaunay_density[cells.simplices].mean(axis=1)
    else:
        mass = cells.cell_volumes @ cells.voronoi_density
    assert mass == pytest.approx(s.M.sum(), rel=1e-13)
    # A grid only samples the smoothed density, so its sum converges to the mass.
    density = flow.covering_grid(BALL, 20, method=method, fields="density")["tessvel", "density"]
    assert density.to_value("Msun/kpc**3").mean() * s.SIDE**3 == pytest.approx(mass, rel=1e-3)


def test_in_an_open_box_the_density_integrates_to_the_mass_over_the_hull():
    cells = s.make_flow(False).tessellation()
    mass = cells.volumes @ cells.delaunay_density[cells.simplices].mean(axis=1)
    assert mass == pytest.approx(s.M.sum(), rel=1e-13)


@pytest.mark.slow
@methods
@boundaries
def test_with_a_tolerance_the_extras_stay_close_and_the_sums_exact(method, periodic):
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 10, (6000, 3))
    x[-50:] = x[:50]
    v = 100 * np.sin(2 * np.pi * x / 10 + 1) + rng.normal(0, 20, x.shape)
    flow = tv.VelocityField.from_arrays(
        (x, "kpc"),
        (v, "km/s"),
        10,
        masses=rng.uniform(1, 9, len(x)),
        mass_unit="Msun",
        fields={"temperature": (1e6 + v[:, 0] + v[:, 1], "K")},
        periodic=periodic,
    )
    options = {"method": method, "fields": ["velocity", "temperature", *SUMS]}
    grid = flow.covering_grid((2.5, "kpc"), 32, tolerance=0.02, **options)
    assert grid.ds.parameters["tessvel"]["mesh"], "the exact path was taken"
    some = (slice(1, None, 3),) * 3
    exact = flow.at(cell_centres(grid)[some], (2.5, "kpc"), **options)
    bounds = dict.fromkeys(["velocity_x", "temperature", "temperature_gradient_y"], 0.02)
    bounds |= dict.fromkeys(["delta", "mass_weighted_velocity_z", "velocity_dispersion"], 1e-9)
    for name, bound in bounds.items():
        found, expected = grid["tessvel", name].d[some], exact[name].d
        known = np.isfinite(expected)
        assert known.sum() > 50 and (np.isfinite(found) == known).all()
        assert rms((found - expected)[known]) < bound * expected[known].std(), name


def test_density_makes_a_call_exact():
    flow = s.make_flow(True)
    exact, asked = (
        flow.covering_grid(BALL, 6, fields="density", tolerance=tolerance)
        for tolerance in (None, 0.1)
    )
    assert_allclose(asked["tessvel", "density"].d, exact["tessvel", "density"].d)


def test_a_particle_field_of_a_real_snapshot_has_proper_units(snapshots):
    """The mean of x is the centre's, and its gradient is 1 only if both lengths are proper."""
    flow = tv.VelocityField(yt.load(snapshots / "gadget4" / "lcdm32_z1.hdf5"))
    centres = (50 + 20 * sphere(4), "Mpccm/h")
    at = flow.at(centres, (6, "Mpccm/h"), fields=["particle_position_x", "particle_mass"])
    assert_allclose(at["particle_position_x"].to_value("Mpccm/h"), centres[0][:, 0], rtol=1e-7)
    assert_allclose(s.vector(at, "particle_position_x_gradient", ""), [[1, 0, 0]] * 4, atol=1e-7)
    critical = 2.775e11  # h² Msun / Mpc³
    mass = 0.308 * critical * 100**3 / 32**3
    assert_allclose(at["particle_mass"].to_value("Msun/h"), mass, rtol=1e-3)


def test_a_velocity_taken_as_a_particle_field_is_the_peculiar_one(snapshots):
    flow = tv.VelocityField(yt.load(snapshots / "gadget4" / "lcdm32_z1.hdf5"))
    fields = ["velocity", "particle_velocity_y"]
    at = flow.at((50 + 20 * sphere(4), "Mpccm/h"), (6, "Mpccm/h"), fields=fields)
    for suffix, unit in (("", "km/s"), ("_gradient_z", "km/s/Mpc")):
        found, expected = at[f"particle_velocity_y{suffix}"], at[f"velocity_y{suffix}"]
        assert_allclose(found.to_value(unit), expected.to_value(unit), rtol=1e-5)


@pytest.mark.slow
@methods
@boundaries
def test_the_web_matches_the_eigenvalues_of_a_quadrature(method, periodic):
    field = s.interpolant(np.stack([*map(s.merged, s.V.T)], -1), method, periodic)
    flow = s.make_flow(periodic, hubble=(20, "km/s/kpc"))
    grid = flow.covering_grid(BALL, 2, method=method, left_edge=3, right_edge=7)
    centres = cell_centres(grid).reshape(-1, 3)
    g = np.array([surface_gradient(field, centre, s.RADIUS, 30_000) for centre in centres]) / 20
    expected = np.linalg.eigvalsh(-(g + g.swapaxes(1, 2)) / 2)[:, ::-1]
    found = np.transpose([grid["tessvel", f"web_eigenvalue_{k}"].d.ravel() for k in (1, 2, 3)])
    assert_allclose(found, expected, atol=5e-3 * rms(expected))
    web = tv.classify_web(grid, threshold=0.3)
    classes = (expected > 0.3).sum(axis=1)
    assert (grid[web.field].d.ravel() == classes).all() and len(set(classes)) > 1
    names = ["void", "sheet", "filament", "knot"]
    assert_allclose([web.fractions[name] for name in names], np.bincount(classes, None, 4) / 8)
