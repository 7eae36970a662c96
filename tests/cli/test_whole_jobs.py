"""Points, spectra, parts of the box, saved grids and tables, from the command line."""

import os
from pathlib import Path

import numpy as np
import pytest
import yt
from astropy.table import Table
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

import yt_tessvel as tv

pytestmark = pytest.mark.slow

THETA, R = ("tessvel", "theta"), (5, "Mpccm/h")
POINTS = np.array([[1.5, 20, 39], [30, 2.25, 7], [41, -3, 12.5]])


def csv(path):
    return Table.read(path, format="ascii.csv")


def test_values_at_the_points_of_a_table(run, box_flow):
    table = Table([["a, b", "c", "d"], *(1e3 * POINTS.T), [4, 5, 6]], names=["name", *"xyz", "R"])
    table.write("haloes.csv")
    status, out, err = run("at BOX haloes.csv --unit ckpc/h -r 5 cMpc/h --fields delta")
    assert (status, err) == (0, "") and "3 points" in out
    found = csv("haloes_tessvel.csv")
    expected = box_flow.at((POINTS, "Mpccm/h"), R, fields="delta")
    assert list(found["name"]) == ["a, b", "c", "d"] and len(found.columns) == 5 + len(expected)
    assert_allclose([found[f"{axis} [Mpccm/h]"] for axis in "xyz"], POINTS.T)
    for title in ("theta", "delta", "shear_xy [1/s]"):
        assert_allclose(found[title], expected[title.split()[0]].d, rtol=1e-9)

    line = "at BOX haloes.csv --unit ckpc/h --radius-column R cMpc/h --only theta velocity_x -o"
    assert run(f"{line} each.csv --keep x")[0] == run(f"{line} each.h5")[0] == 0
    found, saved = csv("each.csv"), tv.load("each.h5")
    assert found.colnames[0] == "catalogue_x" and list(saved) == ["theta", "velocity_x"]
    assert found.colnames[4:] == ["radius [Mpccm/h]", "theta", "velocity_x [cm/s]"]
    assert_allclose(found["radius [Mpccm/h]"], [4, 5, 6])
    each = [
        box_flow.at((x, R[1]), (r, R[1]))["theta"].d for x, r in zip(POINTS, [4, 5, 6], strict=True)
    ]
    assert_allclose([found["theta"], saved["theta"]], [each, each], rtol=1e-9)


@pytest.mark.parametrize("output", ["out.csv", "out.fits", "out.h5"])
@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_a_row_without_its_point_gets_nan(run, box_flow, output):
    Path("in.csv").write_text("id,x,y,z,r\n1,1.5,20,39,5\n2,,,,5\n3,1,2,3,\n4,30,2.25,7,5\n")
    line = f"at BOX in.csv --unit cMpc/h --radius-column r cMpc/h --only theta -o {output}"
    status, _, err = run(line)
    assert status == 0 and "line 3, line 4" in err
    found = tv.load(output) if output == "out.h5" else Table.read(output)
    first, last = box_flow.at((POINTS[:2], "Mpccm/h"), R)["theta"].d
    assert_allclose(np.ma.filled(found["theta"], np.nan), [first, np.nan, np.nan, last], rtol=1e-9)
    assert output == "out.h5" or list(found["id"]) == [1, 2, 3, 4]


def test_the_axes_of_the_web_under_a_gaussian(run, box_flow):
    np.savetxt("points.txt", POINTS)
    line = "at BOX points.txt --unit cMpc/h -r 5 cMpc/h --window gaussian"
    assert run(f"{line} --only web_axes -o axes.csv")[0] == 0
    assert run(f"{line} --fields web_axes -o all.csv")[0] == 0
    assert run(f"{line} --only theta web_axes --dtype float32 -o some.h5")[0] == 0
    expected = box_flow.at((POINTS, "Mpccm/h"), R, window="gaussian")
    names = [f"web_axis_{rank}_{axis}" for rank in "123" for axis in "xyz"]
    assert csv("axes.csv").colnames[4:] == names == csv("all.csv").colnames[4 + len(expected) :]
    found = np.transpose([csv("axes.csv")[name] for name in names]).reshape(3, 3, 3)
    assert_allclose(found, expected["web_axes"].d, atol=1e-9)
    assert_allclose(csv("all.csv")["theta"], expected["theta"].d, rtol=1e-9)
    assert_allclose(tv.load("some.h5")["web_axes"].d, found, atol=1e-5)
    assert 0 < abs(tv.load("some.h5")["theta"] / expected["theta"] - 1).max() < 1e-6


def test_a_table_that_was_written_can_be_read_as_a_catalogue(run):
    np.savetxt("points.txt", POINTS)
    assert run("at BOX points.txt --unit cMpc/h -r 5 6 cMpc/h --only theta -o a.csv")[0] == 0
    assert run("at BOX a_6Mpccm_h.csv --radius-column radius --only theta -o b.csv")[::2] == (0, "")
    assert_allclose(csv("b.csv")["theta"], csv("a_6Mpccm_h.csv")["theta"], rtol=1e-9)


def test_values_at_the_haloes_of_a_yt_dataset(run, snapshots):
    box, haloes = snapshots / "gadget4/lcdm32_kpc_z1.gadget1", snapshots / "rockstar/rev1_14.0.bin"
    status, _, err = run(f"at {box} {haloes} -r 10 cMpc/h --only theta -o out.csv")
    assert status == 0, err
    data = yt.load(haloes).all_data()
    x = data["halos", "particle_position"].to_value("Mpccm/h")
    expected = tv.VelocityField(box).at((x, "Mpccm/h"), (10, "Mpccm/h"))["theta"]
    assert_allclose(csv("out.csv")["theta"], expected.d, atol=1e-6)
    assert_array_equal(
        csv("out.csv")["particle_identifier"], data["halos", "particle_identifier"].d
    )
    assert "one of" in run(f"at {box} {haloes} -r 10 cMpc/h --catalogue-type stars")[2]
    assert "its own positions" in run(f"at {box} {haloes} -r 10 cMpc/h --unit kpc")[2]
    assert '"virial_radius"' in run(f"at {box} {haloes} --radius-column virial")[2]


def test_spectra_as_a_table_a_file_and_a_picture(run, box_flow):
    k = np.geomspace(1e-4, 100, 300)
    np.savetxt("linear.txt", np.c_[k, tv.linear_spectrum(k)])
    assert run("spectra BOX --dims 12 --method voronoi --spectrum linear.txt")[0] == 0
    assert run("spectra BOX --dims 12 --method voronoi -o s.h5 --plot s.svg")[0] == 0
    found, expected = csv("box_spectra.csv"), box_flow.power_spectra(12, method="voronoi")
    assert_allclose(found["k [h/Mpccm]"], expected.k.d)
    assert_allclose(found["delta_theta [Mpccm**3/h**3]"], expected.delta_theta.d)
    assert_array_equal(found["trusted"], expected.trusted)
    assert_allclose(tv.load("s.h5").theta_theta.d, expected.theta_theta.d)
    assert imread("box_spectra.png").std() > 0.05
    assert "<svg" in Path("s.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("options", ["--corrected", "--weight mass --cross-type all"])
def test_the_options_of_spectra_and_their_errors(run, box_file, box_flow, options):
    status, _, err = run(f"spectra BOX --dims 8 --method sharp {options}")
    assert status == 0, err
    other = {"weight": "mass", "cross": tv.VelocityField(box_file, "all")}
    keywords = {"corrected": True} if options == "--corrected" else other
    found, expected = csv("box_spectra.csv"), box_flow.power_spectra(8, method="sharp", **keywords)
    columns = {title.split()[0]: found[title] for title in found.colnames}
    assert list(columns).index("trusted") == 6
    for name in ("theta_theta", "velocity"):
        assert_allclose(columns[name], getattr(expected, name).d, rtol=1e-9)
        assert_allclose(columns[f"{name}_error"], expected.errors[name].d, rtol=1e-6)


def test_a_part_of_the_box_as_a_file_and_as_a_table(run, box_grid):
    line = (
        "grid BOX -r 5 cMpc/h --dims 2 3 1 --left-edge -5 0 10 cMpc/h --right-edge 5 15 15 cMpc/h"
    )
    assert run(f"{line} --only theta delta -o part.h5 --plots")[0] == 0
    assert run(f"{line} --only theta -o part.csv")[0] == 0
    assert sorted(os.listdir()) == ["part.csv", "part.h5", "part_theta.png"]
    expected, part, table = box_grid[THETA].d[[7, 0], :3, 2:3], tv.load("part.h5"), csv("part.csv")
    assert list(part.ds.values.fields) == ["theta", "delta"]
    assert_allclose(part[THETA].d, expected, atol=1e-10)
    assert_allclose(table["theta"], expected.ravel(), atol=1e-10)
    assert_allclose(table["x [Mpccm/h]"], [-2.5] * 3 + [2.5] * 3)
    assert_allclose(table["y [Mpccm/h]"], [2.5, 7.5, 12.5] * 2)


@pytest.mark.parametrize(
    ("options", "of_flow", "of_grid"),
    [
        ("--window cell", {}, {"window": "cell"}),
        ("-r 5 cMpc/h --method sharp", {}, {"radius": R, "method": "sharp"}),
        ("-r 5 cMpc/h --redshift-space Y", {"redshift_space": "y"}, {"radius": R}),
        (
            "-r 5 cMpc/h --periodic no --redshift-space 0 0 -9 cMpc/h",
            {"periodic": False, "redshift_space": ([0, 0, -9], "Mpccm/h")},
            {"radius": R},
        ),
        (
            "-r 5 cMpc/h --velocity-errors particle_velocity_magnitude",
            {"velocity_errors": "particle_velocity_magnitude"},
            {"radius": R},
        ),
    ],
)
def test_the_other_estimates_are_the_librarys(run, box_file, options, of_flow, of_grid):
    status, _, err = run(f"grid BOX --dims 3 {options} -o out.h5")
    assert status == 0, err
    found = tv.load("out.h5")
    expected = tv.VelocityField(box_file, **of_flow).covering_grid(dims=3, **of_grid)
    assert found.ds.parameters["tessvel"] == expected.ds.parameters["tessvel"]
    for name in {"theta", "theta_noise"} & set(expected.ds.values.fields):
        assert_allclose(found["tessvel", name], expected["tessvel", name], atol=1e-10)


def test_the_sheet_takes_its_initial_conditions_from_a_file(run, snapshots):
    early, late = (snapshots / f"gadget4/lcdm32_z{z}.hdf5" for z in (49, 1))
    line = f"grid {late} -r 20 cMpc/h --dims 2 --method sheet --initial {early} --tolerance 0.05"
    status, _, err = run(f"{line} --only theta -o out.h5")
    assert status == 0, err
    found, flow = tv.load("out.h5"), tv.VelocityField(late, initial=early)
    expected = flow.covering_grid((20, "Mpccm/h"), 2, method="sheet", tolerance=0.05)
    assert found.ds.parameters["tessvel"]["initial"] == early.name
    assert_allclose(found[THETA], expected[THETA], atol=0.05 * float(expected[THETA].std()))


def test_statistics_of_saved_grids_compute_nothing(run, box_grid, box_flow, engine_calls):
    wider = box_flow.covering_grid((8, "Mpccm/h"), 8)
    tv.save(box_grid, "a.h5")
    tv.save(wider, "b.h5", only=["theta"])
    engine_calls.clear()
    status, out, err = run("stats a.h5 b.h5 --index -1.5 --table m.csv --pdf-table p.csv")
    assert (status, err, engine_calls) == (0, "", []) and "Perturbation theory" in out
    table, bins = csv("m.csv"), csv("p.csv")
    assert_allclose(table["radius [Mpccm/h]"], [5, 8])
    assert_allclose(table["rms"], [grid[THETA].d.std() for grid in (box_grid, wider)])
    assert_allclose(table["theory_t3"], -(26 / 7 - 1.5) / (2.4 / 3.1) ** 0.55)
    areas = bins["probability_density"] * (bins["theta_to"] - bins["theta_from"])
    assert areas.sum() == pytest.approx(2) and bins["cells"].sum() == 2 * 8**3

    status, out, _ = run("stats a.h5 --field delta -o delta.png")
    assert status == 0 and repr(tv.moments(box_grid, "delta")) in out and "No theory" in out
    status, _, err = run("stats a.h5 -r 8cMpc -o other.png")
    assert status == 2 and "--radius is for a snapshot" in err


def test_stats_prints_the_convergence(run, box_flow):
    status, out, _ = run("stats BOX -r 8 cMpc/h --dims 4 --convergence --table m.csv")
    expected = box_flow.convergence((8, "Mpccm/h"), 4)
    assert status == 0 and str(expected) in out
    assert_allclose(csv("m.csv")["sampling_theta_error"], expected.theta_error)


@pytest.mark.parametrize("options", ["-r 8 cMpc/h --redshift-space z", "--window cell"])
def test_stats_leaves_the_theory_out_where_it_does_not_hold(run, options):
    status, out, _ = run(f"stats BOX --dims 4 {options} --table m.csv")
    assert status == 0 and "No theory is shown" in out and "Perturbation" not in out
    assert "theory_t3" not in csv("m.csv").colnames
