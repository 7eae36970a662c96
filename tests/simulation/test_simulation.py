import h5py
import numpy as np
import pytest
import yt
from scipy.integrate import quad
from scipy.special import hyp2f1

from yt_tessvel._simulation import linear_spectrum, make_snapshot
from yt_tessvel._simulation.cosmology import growth
from yt_tessvel._simulation.particle_mesh import Mesh, displacements, evolve, gaussian_modes
from yt_tessvel._simulation.snapshot import lattice


def exact_growth(a, omega_matter):
    """D and f in a flat universe, from the hypergeometric solution."""

    def mode(a):
        return a * hyp2f1(1 / 3, 1, 11 / 6, -(a**3) * (1 - omega_matter) / omega_matter)

    return mode(a) / mode(1), np.log(mode(a * 1.0001) / mode(a / 1.0001)) / (2 * np.log(1.0001))


def read(path):
    """Comoving positions in Mpc/h and peculiar velocities in km/s."""
    with h5py.File(path) as file:
        a = file["Header"].attrs["Time"]
        group = file["PartType1"]
        return group["Coordinates"][:].astype(float) / 1000, group["Velocities"][:] * np.sqrt(a)


@pytest.mark.parametrize("omega_matter", [1.0, 0.3])
@pytest.mark.parametrize("a", [0.05, 0.5, 1.0])
def test_growth_matches_the_closed_forms(omega_matter, a):
    d, f = exact_growth(a, omega_matter)
    omega = omega_matter / (omega_matter + (1 - omega_matter) * a**3)
    found = growth(a, omega_matter)
    assert (found.first, found.rate) == pytest.approx((d, f), rel=1e-7)
    assert found.second == pytest.approx(-3 / 7 * d**2 * omega ** (-1 / 143), rel=1e-3)


def test_spectrum_has_the_asked_sigma8():
    k = np.geomspace(1e-4, 50, 3000)
    power = linear_spectrum(k, omega_matter=0.3, hubble_constant=0.7, sigma8=0.8, redshift=1)

    def integrand(x):
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        return np.interp(x / 8, k, power) * window**2 * x**2 / (2 * np.pi**2 * 8**3)

    variance = quad(integrand, 1e-2, 100, limit=500, epsrel=1e-5)[0]
    assert np.sqrt(variance) == pytest.approx(0.8 * exact_growth(0.5, 0.3)[0], rel=1e-4)


def test_random_field_has_the_asked_power():
    modes = gaussian_modes(33, 50.0, lambda k: np.full_like(k, 7.0), seed=1)
    assert np.mean(np.abs(modes / 33**3) ** 2) * 50.0**3 == pytest.approx(7.0, rel=0.03)


@pytest.mark.parametrize(("omega_matter", "redshift"), [(1.0, 0.0), (0.3, 0.0), (0.3, 1.0)])
def test_large_scales_follow_linear_theory(tmp_path, omega_matter, redshift):
    size, box, a = 24, 300.0, 1 / (1 + redshift)
    universe = {"omega_matter": omega_matter, "sigma8": 0.02}
    path = make_snapshot(
        tmp_path / "s.hdf5", particles=size, box=box, redshift=redshift, seed=3, **universe
    )
    positions, velocities = read(path)
    initial = gaussian_modes(size, box, lambda k: linear_spectrum(k, **universe), 3) / size**3
    d, f = exact_growth(a, omega_matter)
    hubble = 100 * np.sqrt(omega_matter / a**3 + 1 - omega_matter)
    for index in [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0), (1, 1, 1)]:
        k = 2 * np.pi / box * np.array(index)
        wave = np.exp(-1j * (positions - 0.25 * box / size) @ k)
        theta = np.mean(1j * (velocities @ k) * wave) / (a * hubble)
        assert wave.mean() == pytest.approx(d * initial[index], rel=0.02)
        assert theta == pytest.approx(-f * d * initial[index], rel=0.02)


def test_two_crossed_waves_grow_the_second_order_mode():
    """δ = A (cos kx + cos ky) breeds 10/7 A² cos kx cos ky, as the kernel F2 is 5/7 for them."""
    size, amplitude = 32, 0.05
    modes = np.zeros((size, size, size // 2 + 1), complex)
    modes[[1, -1, 0, 0], [0, 0, 1, -1], 0] = amplitude / 2 * size**3
    first, second = displacements(modes, 1.0)
    times = [growth(a, 1.0) for a in (0.3, 0.6, 1.0)]
    positions = lattice(size, 1.0) + times[0].first * first + times[0].second * second
    velocities = first + times[0].second_slope * second
    evolve(positions, velocities, Mesh(2 * size, 1.0), times)
    phase = 2 * np.pi * (positions[0] + positions[1] - 0.5 / size)
    expected = 10 / 7 * amplitude**2 / 4
    assert np.mean(np.cos(phase)) == pytest.approx(expected, rel=0.01)
    # By continuity, the mass flux gives the mode's rate of growth, which is twice the mode.
    flux = -2 * np.pi * (velocities[0] + velocities[1]) * np.sin(phase)
    assert flux.mean() == pytest.approx(2 * expected, rel=0.01)


def test_the_seed_decides_the_snapshot(tmp_path):
    a, b, c = (
        np.hstack(read(make_snapshot(tmp_path / f"{name}.hdf5", particles=8, seed=seed)))
        for name, seed in [("a", 1), ("b", 1), ("c", 2)]
    )
    assert np.array_equal(a, b)
    assert not np.allclose(a, c)


def test_yt_reads_the_units_by_itself(tmp_path):
    path = make_snapshot(
        tmp_path / "s.hdf5", particles=9, box=80, omega_matter=0.3, hubble_constant=0.7, redshift=1
    )
    ds = yt.load(path)
    data = ds.all_data()
    positions, velocities = read(path)
    assert (ds.current_redshift, ds.omega_lambda, ds.hubble_constant) == (1, 0.7, 0.7)
    assert ds.domain_width.to_value("Mpccm/h") == pytest.approx(80)
    assert positions.min() >= 0 and positions.max() < 80
    assert data["all", "particle_velocity"].to_value("km/s") == pytest.approx(velocities, rel=1e-5)
    assert sorted(data["all", "particle_index"].d) == list(range(1, 9**3 + 1))
    density = data["all", "particle_mass"].sum() / ds.domain_width.prod() / 2**3
    omega = (density / ds.cosmology.critical_density(0)).to_value("dimensionless")
    assert omega == pytest.approx(0.3, rel=1e-3)


def test_an_existing_file_is_left_alone(tmp_path):
    path = tmp_path / "s.hdf5"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="choose another name"):
        make_snapshot(path)
    assert path.read_text() == "precious"


@pytest.mark.parametrize(
    "option",
    [
        {"particles": 64**3},
        {"particles": 8.5},
        {"box": -1},
        {"omega_matter": 0},
        {"hubble_constant": 70},
        {"sigma8": float("nan")},
        {"redshift": -1},
        {"steps": 0},
        {"seed": None},
    ],
)
def test_bad_parameters_are_named(tmp_path, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        make_snapshot(tmp_path / "s.hdf5", **option)
    assert not list(tmp_path.iterdir())
