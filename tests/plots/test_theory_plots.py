"""The theory curves, labels and ticks of the plots on matplotlib axes."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose

import yt_tessvel as tv
from yt_tessvel._plots.spectra import plot_spectra

F = (0.3 * 8 / (0.3 * 8 + 0.7)) ** 0.55  # at z = 1


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def spectra(box_flow):
    return box_flow.power_spectra(12)


@pytest.fixture(scope="module")
def redshifted(box_file):
    return tv.VelocityField(yt.load(box_file), redshift_space="z", workers=1)


def legend(ax):
    texts = [ax.get_legend().get_title(), *ax.get_legend().get_texts()]
    return " | ".join(text.get_text() for text in texts)


def curves(ax):
    return [line.get_data() for line in ax.lines if line.get_ls() == "-" and len(line.get_xdata())]


def test_theory_curves_take_the_growth_rate_of_the_cosmology(box_grid):
    for options, f in (({}, F), ({"growth_rate": 1}, 1)):
        ((x, y),) = curves(tv.plot_conditional(box_grid.ds, **options))
        assert_allclose(y, 1.5 * f * (1 - (1 + x) ** (2 / 3)), rtol=2e-3)
        ((x, y),) = curves(ax := tv.plot_pdf(box_grid, n=-1, **options))
        assert_allclose(
            y, tv.theory.theta_pdf(x, box_grid["tessvel", "theta"].d.std(), -1, f), atol=0.01
        )
        assert f"f = {f:.3g}" in legend(ax)
    assert not curves(tv.plot_conditional(box_grid, growth_rate=None))
    with pytest.raises(ValueError, match="growth_rate must be"):
        tv.plot_conditional(box_grid, growth_rate="auto")


@pytest.mark.slow
def test_theory_curves_refuse_redshift_space_and_cells(redshifted, box_flow):
    grid = redshifted.covering_grid((5, "Mpccm/h"), 4, fields="delta")
    spectra = redshifted.power_spectra(8)
    for ax in (tv.plot_pdf(grid), tv.plot_conditional(grid), plot_spectra(spectra)):
        assert "redshift space along $z$" in legend(ax) and not curves(ax)
    for call in (
        lambda: tv.plot_pdf(grid, n=-1),
        lambda: tv.plot_conditional(grid, growth_rate=0.5),
        lambda: plot_spectra(spectra, np.sqrt),
    ):
        with pytest.raises(ValueError, match="real space"):
            call()
    cells = box_flow.covering_grid(dims=4, window="cell")
    assert "cell averages" in legend(tv.plot_pdf(cells))
    with pytest.raises(ValueError, match="top-hat"):
        tv.plot_pdf(cells, n=-1)


@pytest.mark.parametrize(
    ("field", "log"), [("theta", False), ("omega", False), ("sigma", True), ("omega", True)]
)
def test_tick_labels_stay_apart_in_a_small_panel(box_grid, field, log):
    figure, axes = plt.subplots(1, 3, figsize=(6, 2), layout="constrained")
    ax = tv.plot_pdf(box_grid, field, log=log, ax=axes[1])
    figure.canvas.draw()
    low, high = ax.get_xlim()
    labels = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    spans = sorted(tuple(t.get_window_extent().intervalx) for t in labels if t.get_text())
    assert spans and all(one[1] < other[0] for one, other in pairwise(spans))
    assert ax.bbox.width > 0.2 * figure.bbox.width


def test_spectra_against_their_own_density(spectra):
    ax = plot_spectra(spectra)
    assert_allclose([y for _, y in curves(ax)], np.outer([F, F**2], spectra.delta_delta.d), 2e-3)


def test_spectra_against_a_table_or_a_function(spectra):
    k = np.geomspace(1e-2, 1e2, 9)
    per_kpc = spectra.frame.quantity(k / 1000, "h/kpccm")
    for linear in ((k, 7 / k), (per_kpc, 7 / k), lambda k: 7 / k):
        found = curves(plot_spectra(spectra, linear, growth_rate=0.5))
        assert_allclose([x * y for x, y in found], np.outer([7, 3.5, 1.75], np.ones(200)))
    for linear, message in (((k * 1e5, k), "check its unit"), ((k[::-1], k), "ascending")):
        with pytest.raises(ValueError, match=message):
            plot_spectra(spectra, linear)
    with pytest.raises(TypeError, match="power_spectra"):
        plot_spectra(k)


@pytest.mark.parametrize("field", ["theta", "sampling", "vorticity_x"])
def test_at_a_columns_width_the_legend_covers_no_point(box_grid, field):
    figure, ax = plt.subplots(figsize=(3.4, 2.6), layout="constrained")
    for label in ("A first long label", "A second one", "And a third"):
        tv.plot_pdf(box_grid, field, bins=12, label=label, ax=ax)
    figure.draw_without_rendering()
    points = ax.transData.transform(np.concatenate([line.get_xydata() for line in ax.lines]))
    assert not ax.get_legend().get_window_extent().count_contains(points)
    assert ("$10^{-" in ax.get_xlabel()) == (field == "vorticity_x")
    assert not ax.xaxis.get_offset_text().get_visible()
    plt.close(figure)


def test_values_at_points_are_plotted_like_a_grid(box_flow):
    points = np.random.default_rng(0).uniform(0, 4e4, (50, 3))
    values = box_flow.at(points, (np.linspace(5, 6, 50), "Mpccm/h"), fields=["delta"])
    for ax in (
        tv.plot_pdf(values),
        tv.plot_conditional(values),
        tv.plot_comparison(values, values),
    ):
        assert "$R$ varies" in legend(ax) and "theta" in ax.get_xlabel() + ax.get_ylabel()
        plt.close(ax.figure)
