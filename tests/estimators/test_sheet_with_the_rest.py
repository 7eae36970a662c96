"""The sheet works with subsamples, spectra, other windows, files, the command and MPI."""

import itertools
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from launching import mpirun, needs_mpi
from numpy.testing import assert_allclose, assert_array_equal
from sheet_flows import (
    BASES,
    flow_of,
    lattice,
    pancake_profile,
    rms,
    sheet_at,
    sheet_grid,
    waves,
    zeldovich,
)
from sheet_results import results

import yt_tessvel as tv
from yt_tessvel._cli.main import main
from yt_tessvel._estimators.methods.sheet.lattice import KINDS, Coarsening, Lattice
from yt_tessvel._estimators.request import Request, Subsample

POINTS = np.random.default_rng(1).random((300, 3))


def on_subsample(flow, parts, index):
    wanted = {"quantities": frozenset(["density", "streams"]), "subsample": Subsample(parts, index)}
    with flow._engine() as engine:
        return engine.measure(POINTS, Request((0.0,), "sheet", tolerance=0.01, **wanted))[0]


@pytest.mark.parametrize(("parts", "index"), [(8, 0), (8, 7), (64, 0)])
def test_a_subsample_is_the_sheet_of_a_coarser_lattice(parts, index):
    q, stride = lattice(24), round(parts ** (1 / 3))
    moves = zeldovich(q, 1.2, highest=2)
    kept = (np.rint(24 * q) % stride == index // 7).all(axis=1)
    found = on_subsample(flow_of(q, moves), parts, index)
    expected = sheet_at(flow_of(q[kept], moves[kept]), POINTS)
    assert_allclose(found.values["gradient"], expected["G"], rtol=1e-7, atol=1e-9)
    assert_allclose(found.values["density"], expected["density"], rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_the_coarser_lattices_share_out_the_sites(kind):
    whole = Lattice(kind, (4, 6, 8))
    cells = np.array(list(itertools.product(*map(range, (2, 3, 4)))))
    sites = (2 * cells[:, None] + kind.sites).reshape(-1, 3)
    numbers = [whole.numbers(Coarsening(whole, 2, i).refined(sites)) for i in range(8)]
    assert_array_equal(np.sort(numbers, axis=None), np.arange(whole.count))


@pytest.mark.parametrize("kind", [*BASES, "glass"])
def test_a_subsample_at_rest_is_uniform_whatever_the_number_of_cells(kind):
    q = np.random.default_rng(0).random((4000, 3)) if kind == "glass" else lattice(11, kind)
    flow = flow_of(q, 0 * q, initial=q if kind == "glass" else None)
    for parts in (8, 64):
        found = on_subsample(flow, parts, 7).values
        assert_array_equal(found["streams"], 1)
        assert_allclose(found["density"], 1, rtol=1e-8)


@pytest.mark.slow
def test_convergence_uses_coarser_lattices(log):
    q = lattice(24)
    flow = flow_of(q, zeldovich(q, 1.0, highest=2))
    assert "sheet" in str(flow.convergence((0.15, "unitary"), 5, method="sheet", tolerance=0.02))
    assert len(log.containing("lattice of 12³")) == 2 and log.containing("lattice of 6³")


@pytest.mark.slow
def test_the_spectrum_of_a_weak_wave_has_its_power_and_no_vorticity():
    q = lattice(32)
    moves, units = waves(q, (0.01, 0, 0)), {"length_unit": "Mpc", "velocity_unit": "km/s"}
    flow = flow_of(q, moves, 70 * moves, hubble=(70, "km/s/Mpc"), **units)
    spectra = flow.power_spectra(8, method="sheet")
    # θ is −0.01 cos kx: two modes of the first shell.
    assert spectra.theta_theta.d[0] * spectra.modes[0] == pytest.approx(0.01**2 / 2, rel=0.01)
    assert spectra.omega_omega.d.max() < 1e-10 * spectra.theta_theta.d[0]


@pytest.mark.slow
def test_the_gaussian_window_smooths_the_pancake():
    q, radius = lattice(12), 0.12
    flow = flow_of(q, waves(q))
    found, _ = sheet_grid(
        flow, radius, 8, ["density", "streams"], window="gaussian", tolerance=0.02
    )
    s = np.linspace(-5, 5, 20001)
    streams, density, v, _ = pancake_profile(12, (np.arange(8)[:, None] + 0.5) / 8 + radius * s)
    weights = np.exp(-s * s / 2) / np.exp(-s * s / 2).sum()
    for name, profile in (
        ("streams", streams),
        ("density", density),
        ("divergence", v * s / radius),
    ):
        expected = (profile @ weights)[:, None, None]
        assert rms(found[name] - expected) < 0.02 * rms(expected), name


@pytest.mark.slow
def test_a_made_snapshot_goes_through_the_command_and_a_file(box_file, box_flow, scratch):
    fields = ["streams", "stream_dispersion", "density"]
    words = ["grid", box_file, "--radius", 0, "--dims", 12, "--method", "sheet", "-o", "s.h5"]
    assert not main([*map(str, words), "--fields", *fields])
    saved, grid = tv.load("s.h5"), box_flow.covering_grid(0, 12, method="sheet", fields=fields)
    for name in ("theta", *fields):
        assert_allclose(saved["tessvel", name], grid["tessvel", name], rtol=1e-6, atol=1e-6)
    assert "cubic lattice of 12³" in saved.ds.parameters["tessvel"]["sheet"]


@pytest.mark.slow
def test_the_example_draws_its_maps(box_file, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["streams.py", str(box_file), "--pixels", "32"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/streams.py"), run_name="__main__")
    plt.close("all")
    assert 1 <= float(capsys.readouterr().out.split()[0]) < 3
    assert plt.imread("streams.png").std() > 0.1


@pytest.mark.slow
@needs_mpi
def test_every_rank_gets_the_single_processs_results(tmp_path):
    status, output = mpirun(3, Path(__file__).with_name("sheet_results.py"), tmp_path / "rank")
    assert status == 0, output
    alone = results()
    assert alone["refused"] == 1
    for rank in range(3):
        found = np.load(tmp_path / f"rank_{rank}.npz")
        for name, expected in alone.items():
            assert_allclose(
                found[name], expected, rtol=1e-9, atol=1e-9 * rms(expected), err_msg=name
            )
