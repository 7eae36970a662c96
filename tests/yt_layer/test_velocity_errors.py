"""`theta_noise` is the scatter that the velocities' errors give θ."""

import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose

import yt_tessvel as tv

R = (22, "Mpc")


def flow_of(x, v, box=100, **options):
    return tv.VelocityField.from_arrays(
        (x, "Mpc"), (v, "km/s"), box, hubble=(70, "km/s/Mpc"), workers=1, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("window", [{"radius": R}, {"radius": (60, "Mpc")}, {"window": "cell"}])
def test_the_noise_is_that_of_each_particle_moved_in_turn(method, periodic, window):
    """A particle field's gradient gives all three components of one particle's effect."""
    random = np.random.default_rng(0)
    x, errors = random.random((70, 3)) * 100, random.uniform(50, 300, (70, 3))
    x[1] = x[0]  # coincident objects are averaged, which lowers their error
    units = {f"p{i}": np.eye(70)[i] for i in range(70)}
    flow = flow_of(x, 0 * x, periodic=periodic, velocity_errors=(errors, "km/s"), fields=units)
    edges = {"left_edge": 40, "right_edge": 60}
    grid = flow.covering_grid(dims=2, method=method, fields=list(units), **window, **edges)
    effects = [[grid["tessvel", f"{p}_gradient_{k}"].to("1/Mpc").d for k in "xyz"] for p in units]
    expected = np.sqrt(np.einsum("pk...,pk->...", np.square(effects), errors**2)) / 70
    assert np.isfinite(expected).all() or (not periodic and window.get("radius") == (60, "Mpc"))
    assert_allclose(grid["tessvel", "theta_noise"].d, expected, rtol=1e-9)


@pytest.mark.slow
def test_the_noise_is_the_scatter_of_noisy_realisations():
    random = np.random.default_rng(1)
    x, points = random.random((150, 3)) * 100, random.random((40, 3)) * 100
    radii = (random.uniform(10, 25, 40), "Mpc")
    thetas = [
        flow_of(x, random.normal(0, 200, x.shape)).at(points, radii)["theta"].d for _ in range(100)
    ]
    noise = flow_of(x, 0 * x, velocity_errors=(200, "km/s")).at(points, radii)["theta_noise"].d
    assert np.std(thetas / noise) == pytest.approx(1, abs=0.05)


def test_a_dataset_names_the_field_that_holds_the_errors():
    random = np.random.default_rng(2)
    x, errors = random.random((80, 3)) * 100, random.uniform(5e4, 3e5, 80)
    data = {f"particle_position_{k}": (x[:, i], "Mpc") for i, k in enumerate("xyz")}
    data |= {f"particle_velocity_{k}": (0 * errors, "km/s") for k in "xyz"}
    data |= {"particle_mass": (np.ones(80), "g"), "spread": (errors, "m/s"), "age": (errors, "s")}
    ds = yt.load_particles(data, "Mpc", bbox=np.array([[0, 100.0]] * 3), velocity_unit="km/s")
    flow = tv.VelocityField(ds, hubble=(70, "km/s/Mpc"), periodic=True, velocity_errors="spread")
    twin = flow_of(x, 0 * x, velocity_errors=(errors / 1000, "km/s"))
    found, expected = (one.at(([50, 50, 50], "Mpc"), R)["theta_noise"] for one in (flow, twin))
    assert found.d == pytest.approx(expected.d, rel=1e-6)
    with pytest.raises(ValueError, match="must be a velocity"):
        tv.VelocityField(ds, velocity_errors="age")
    with pytest.raises(ValueError, match="name of a particle field"):
        tv.VelocityField(ds, velocity_errors=(200, "km/s"))


@pytest.mark.parametrize(
    ("errors", "options", "message"),
    [
        (None, {"fields": ["theta_noise"]}, "needs a flow with velocity_errors"),
        ((9, "km/s"), {"method": "two-step"}, "cannot carry velocity errors"),
        ((9, "km/s"), {"window": "gaussian", "tolerance": 0.01}, "ball or a cell"),
        ((9, "km/s"), {"radius": 0}, "radius above 0"),
    ],
)
def test_what_cannot_carry_errors_is_refused(errors, options, message):
    x = np.random.default_rng(3).random((50, 3)) * 100
    with pytest.raises(ValueError, match=message):
        flow_of(x, x, velocity_errors=errors).covering_grid(**{"radius": R, "dims": 2, **options})
