import time

import numpy as np
import pytest
import unyt
from scipy.integrate import simpson

import yt_tessvel as tv
from yt_tessvel import theory
from yt_tessvel._simulation import linear_spectrum

NU = 21 / 13


def published_closed_form(theta, rms):
    lam = 1 - 2 * theta / 3
    kappa = 1 + theta**2 / (9 * lam)
    bracket = (2 * kappa - 1) / np.sqrt(kappa) + (lam - 1) / np.sqrt(lam)
    gauss = np.exp(-(theta**2) / (2 * lam * rms**2)) / (np.sqrt(2 * np.pi) * rms)
    return bracket**-1.5 * gauss / kappa**0.75


def fourier_pdf(theta, rms, n, step, top):
    """The slow way: follow the Legendre transform up the imaginary axis by Newton's method."""

    def rate(x):
        u = 1 + x / NU
        return (x / u) ** 2 * u ** (NU * (n + 3) / 3) / 2

    def slope(x):
        u = 1 + x / NU
        return u ** (NU * (n + 3) / 3) * (x / u**3 + (n + 3) / 6 * x**2 / u**3)

    x, heights, generating = 0j, np.arange(0, top, step).tolist(), []
    for height in heights:
        for _ in range(4):
            x -= (slope(x) - 1j * height) * 2e-6 / (slope(x + 1e-6) - slope(x - 1e-6))
        generating.append(1j * height * x - rate(x))
    terms = np.exp((np.array(generating) + 1j * np.outer(theta, heights)) / rms**2).real
    return (terms.sum(axis=1) - 0.5) * step / (np.pi * rms**2)


def support(rms, count):
    """θ from far down the tail to the cut-off, evenly in ln(1 − θ/ν)."""
    return -NU * np.expm1(np.linspace(-1, 1, count) * min(14 * rms, 7))


def test_moments_match_the_papers_table():
    n, gamma2 = [-1.16, -0.98, -0.86, -0.73], [-0.51, -0.57, -0.60, -0.64]
    assert theory.t3(n) == pytest.approx([-1.87, -1.69, -1.57, -1.44], abs=0.005)
    assert theory.t4(n, gamma2) == pytest.approx([5.35, 4.04, 3.25, 2.47], abs=0.01)
    assert theory.t3(-3, 0.5) == pytest.approx(-52 / 7)
    assert theory.t4(-3, growth_rate=0.5) == pytest.approx(4 * 12088 / 441)


@pytest.mark.parametrize("rms", [0.002, 0.02, 0.1, 0.4, 1.0, 2.0])
def test_transform_and_closed_form_match_the_published_expression(rms):
    theta = -1.5 * np.expm1(np.linspace(-1, 1, 300) * min(8 * rms, 5))
    expected = published_closed_form(theta, rms)
    theta, expected = (a[expected > 1e-30] for a in (theta, expected))
    assert theory.theta_pdf(theta, rms, nu=1.5) == pytest.approx(expected, rel=1e-10, abs=0)
    assert theory.theta_pdf_closed_form(theta, rms) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("n", [-3, -2, -1.5, -8 / 7, -1, -0.6, -0.3])
@pytest.mark.parametrize(
    ("rms", "step", "top"), [(0.02, 0.002, 0.3), (0.3, 0.008, 30), (0.6, 0.008, 250)]
)
def test_pdf_matches_a_direct_fourier_inversion_to_1e_6_of_its_peak(n, rms, step, top):
    theta = support(rms, 121)
    found = theory.theta_pdf(theta, rms, n)
    keep = found > 1e-6 * found.max()
    assert keep.sum() > 15
    assert found[keep] == pytest.approx(fourier_pdf(theta[keep], rms, n, step, top), rel=1e-4)


@pytest.mark.parametrize("n", [-3, -2, -1.2, -1, -0.6])
@pytest.mark.parametrize("rms", [0.02, 0.3, 1.0])
def test_pdf_has_the_moments_of_perturbation_theory(n, rms):
    theta = support(rms, 501)
    log_u = np.log1p(-theta / NU)
    weight = theory.theta_pdf(theta, rms, n) * (NU - theta)
    norm, mean, m2, m3, m4 = (simpson(weight * theta**i, x=log_u) for i in range(5))
    assert (norm, mean, m2) == pytest.approx((1, 0, rms**2), abs=1e-9)
    assert m3 / m2**2 == pytest.approx(theory.t3(n), rel=1e-6)
    assert (m4 - 3 * m2**2) / m2**3 == pytest.approx(theory.t4(n) + 80 / 441, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", np.linspace(-3, -0.3, 10))
def test_pdf_converges_over_its_whole_range(n):
    for rms in (1e-4, 0.05, 0.15, 0.5, 0.8, 1.0):
        found = theory.theta_pdf([-np.inf, -1e20, -1e4, 0, NU - 1e-15], rms, n)
        assert found[3] > 0
        assert np.delete(found, 3) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("pdf", [theory.theta_pdf, theory.theta_pdf_closed_form])
def test_growth_rate_rescales_theta(pdf):
    theta = np.linspace(-2, 1, 12).reshape(3, 4)
    assert pdf(theta, 0.2, growth_rate=0.5) == pytest.approx(2 * pdf(2 * theta, 0.4))
    assert isinstance(pdf(0, 0.2), float)
    assert np.isnan(pdf(np.nan, 0.2))
    assert pdf([], 0.2).shape == (0,)


def test_pdf_is_zero_past_the_cut_off():
    assert not theory.theta_pdf([NU / 2, 1, np.inf], 0.5, growth_rate=0.5).any()
    assert not theory.theta_pdf_closed_form([0.75, 1, np.inf], 0.5, growth_rate=0.5).any()


def test_pdf_is_quick():
    start = time.process_time()
    theory.theta_pdf(np.linspace(-5, 1.5, 1000), 0.5, -0.7)
    assert time.process_time() - start < 0.5


def test_theta_from_delta():
    assert theory.theta_from_delta([-1, 0, 7], 0.5) == pytest.approx([0.75, 0, -2.25])
    assert theory.theta_from_delta(1e-6) == pytest.approx(-1e-6, rel=1e-5)


@pytest.mark.parametrize("n", [-2, -1, 0])
def test_slopes_of_a_power_law(n):
    k = np.geomspace(1e-4, 100, 50)
    assert theory.spectral_slopes(8, k, 3 * k**n) == pytest.approx((n, 0), abs=1e-9)


def test_slopes_of_two_power_laws():
    """σ² is 9/4 / R² for P = 1/k and 3π/5 / R for P = 1/k², in units of 1/(2π²)."""
    k, radius = np.geomspace(1e-5, 1e3, 200), np.array([0.5, 2, 10])
    share = 1 / (1 + (3 * np.pi / 5 / radius) / (9 / 4 / radius**2))
    n, gamma2 = theory.spectral_slopes(radius, k, (1 / k + 1 / k**2)[None])
    assert n == pytest.approx(share - 2, abs=1e-5)
    assert gamma2 == pytest.approx(share * (1 - share), abs=1e-5)


def test_slopes_of_a_spectrum_with_wiggles_match_finite_differences():
    def power(k):
        wiggles = 1 + 0.08 * np.sin(105 * k) * np.exp(-((k / 0.2) ** 2))
        return linear_spectrum(k, omega_matter=0.3, hubble_constant=0.7) * wiggles

    k = np.geomspace(1e-5, 1e3, 200_001)
    x = np.outer(30 * np.exp([-0.01, 0, 0.01]), k)
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    below, at, above = np.log(np.sum(k**3 * power(k) * window**2, axis=1))
    table = np.geomspace(1e-4, 1, 300)
    n, gamma2 = theory.spectral_slopes(30, table, power(table))
    assert n == pytest.approx(-3 - (above - below) / 0.02, abs=1e-3)
    assert gamma2 == pytest.approx((above - 2 * at + below) / 1e-4, abs=1e-3)


K = np.geomspace(1e-3, 10, 40)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (theory.theta_pdf, (0, 0.3, -0.29), "n must be from -3 to -0.3"),
        (theory.theta_pdf, (0, 0.3, -3.1), "n must be from -3 to -0.3"),
        (theory.theta_pdf, (0, 2.0, -0.3), "tail is negative"),
        (theory.theta_pdf, (0, 1e4), "does not converge"),
        (theory.theta_pdf, (0, 0), "rms must be positive"),
        (theory.theta_pdf, (0, [0.1, 0.2]), "rms must be one number"),
        (theory.theta_pdf, (unyt.unyt_quantity(1, "1/s"), 0.3), "got the unit 1/s"),
        (theory.t3, (-1, 0), "growth_rate must be positive"),
        (theory.t4, (np.nan,), "n must be finite"),
        (theory.theta_from_delta, (-1.5,), "at least -1"),
        (theory.spectral_slopes, (0.1, K, 1 / K), "does not cover radius 0.1.*higher k"),
        (theory.spectral_slopes, (8000, K, 1 / K), "does not cover radius 8000.*lower k"),
        (theory.spectral_slopes, ((8, "Mpccm/h"), K, 1 / K), "plain numbers"),
        (theory.spectral_slopes, (0, K, 1 / K), "radius must be positive"),
        (theory.spectral_slopes, (8, K[::-1], K), "ascend"),
        (theory.spectral_slopes, (8, K, [K, K]), "one redshift"),
    ],
)
def test_bad_input_is_refused(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def test_a_unit_is_converted_or_refused_but_never_dropped(tmp_path):
    kpc = pytest.importorskip("astropy.units").kpc
    k = np.geomspace(1e-4, 100, 200)
    for radius in (8000 * kpc, [8000 * kpc], [unyt.unyt_quantity(8, "Mpc")]):
        with pytest.raises(ValueError, match="radius must be plain numbers, got the unit"):
            theory.spectral_slopes(radius, k, 1 / k)
    with pytest.raises(ValueError, match="box must be plain numbers in Mpccm/h"):
        tv.make_snapshot(tmp_path / "run.hdf5", box=100 * kpc)
    ds = tv.load_snapshot(tv.make_snapshot(tmp_path / "run.hdf5", particles=4, redshift=1))
    assert tv.linear_spectrum(ds.arr(k, "h/Mpccm").to("1/kpc")) == pytest.approx(
        tv.linear_spectrum(k)
    )
