"""The ``yt-tessvel`` command."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yt
from matplotlib.image import imread
from numpy.testing import assert_allclose

import yt_tessvel as tv
from yt_tessvel._cli import typed
from yt_tessvel._estimators.engine import Engine

THETA = ("tessvel", "theta")


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        ("Mpc/h", ["8Mpc/h", "8 mpc/h", "8 h^-1 Mpc", "8 Mpc h-1", "8h^{-1}Mpc", "8 h⁻¹ Mpc"]),
        ("Mpc/h", ["8 Mpc*h**-1", " 8.0 MPC / h ", "0.8e1 pMpc/h", "8/h Mpc", "8 physical Mpc/h"]),
        (
            "Mpccm/h",
            ["8 Mpccm/h", "8 cMpc/h", "8 h^-1 cMpc", "8 Mpc/h comoving", "8 comoving Mpc/h"],
        ),
        ("kpc", ["8kpc", "8 Kpc", "8 pkpc"]),
        ("pc", ["8 pc"]),
        ("pccm", ["8 cpc"]),
        ("code_length", ["8 code_length"]),
        ("cm", ["8cm"]),
    ],
)
def test_lengths_as_people_type_them(unit, spellings):
    assert [typed.length(text) for text in spellings] == [(8, unit)] * len(spellings)


def test_several_lengths_and_other_values():
    assert typed.lengths("4, 8 cMpc 500 kpc") == [(4, "Mpccm"), (8, "Mpccm"), (500, "kpc")]
    assert typed.lengths("0") == [(0, "code_length")]
    assert typed.hubble("70") == typed.hubble("70km/s/mpc") == (70, "km/s/Mpc")
    assert [sum(typed.periodic(text)) for text in ("yes", "No", "xz")] == [3, 0, 2]
    assert typed.keyword("unit_base={'length': (1, 'Mpc')}") == (
        "unit_base",
        {"length": (1, "Mpc")},
    )
    assert typed.keyword("parameter_file=a/b.param") == ("parameter_file", "a/b.param")


@pytest.mark.slow
def test_grid_gives_what_the_library_gives(run, box_grid):
    status, out, err = run('grid BOX --radius "5 cMpc/h" --dims 8 --fields delta -o out.h5 --plots')
    assert (status, err) == (0, "") and "PartType1" in out and "Parameters" not in out
    for key in (THETA, ("tessvel", "delta")):
        assert_allclose(tv.load("out.h5")[key], box_grid[key], atol=1e-10)
    assert sorted(os.listdir()) == ["out.h5", "out_omega.png", "out_sigma.png", "out_theta.png"]
    assert imread("out_theta.png").std() > 0.1


@pytest.mark.slow
def test_every_option_reaches_the_library(run, box_file):
    status, out, _ = run(
        "grid BOX -r 6 7.5 Mpccm/h --dims 4 3 2 --method Voronoi --type all --thin 4cMpc/h -q "
        "--periodic xy --hubble 50 --workers 1 --memory-limit 2GiB "
        """--load 'unit_base={"length": (2, "kpccm/h")}'"""
    )
    assert status == 0 and out.count("\n") == 2
    ds = yt.load(box_file, unit_base={"length": (2, "kpccm/h")})
    options = {"thin": (4, "Mpccm/h"), "periodic": (1, 1, 0), "hubble": (50, "km/s/Mpc")}
    flow = tv.VelocityField(ds, "all", **options)
    for radius in (6, 7.5):
        expected = flow.covering_grid((radius, "Mpccm/h"), (4, 3, 2), method="voronoi")
        found = tv.load(f"box_tessvel_{radius}Mpccm_h.h5")
        assert_allclose(found[THETA], expected[THETA], atol=1e-10)
        assert found.ds.parameters["tessvel"] == expected.ds.parameters["tessvel"]


@pytest.mark.slow
def test_tolerance_and_window(run):
    assert run("grid BOX -r 6 cMpc/h --dims 4 --tolerance 0.05 --window gaussian -o g.h5")[0] == 0
    made = tv.load("g.h5").ds.parameters["tessvel"]
    assert (made["window"], made["tolerance"]) == ("gaussian", 0.05)


@pytest.mark.slow
def test_a_proper_radius_is_pointed_out_even_when_quiet(run):
    status, _, err = run("grid BOX -r 4Mpc/h --dims 2 -q")
    assert status == 0 and "8 Mpccm/h comoving" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "COMMAND"),
        ("grid BOX", 2, "--radius"),
        ("grid -r 8cMpc BOX", 2, "before the options"),
        ("grid BOX -r 8", 2, '8 needs a unit, such as "8 Mpccm/h"'),
        ("grid BOX -r eight", 2, "expected a number"),
        ("grid BOX -r 8 8 cMpc", 2, "twice"),
        ("grid BOX -r 8 pMpccm", 2, "both comoving and proper"),
        ("grid BOX -r 8cMpc --method sph", 2, "voronoi"),
        ("grid BOX -r 8cMpc --load unit_base={length:1}", 2, "single quotes"),
        ("grid BOX -r 8cMpc --periodic maybe", 2, "yes, no"),
        ("grid BOX -r 8 leagues", 1, "unknown unit"),
        ("grid BOX -r '-8 cMpc'", 1, "at least 0"),
        ("grid BOX -r 8cMpc --dims 4 4", 1, "or three"),
        ("grid BOX -r 8cMpc --type stars", 1, "PartType1"),
        ("grid BOX --window cell --tolerance 0.1", 1, "leave out --tolerance"),
        ("grid BOX -r 8cMpc --plots thetta", 1, 'closest are "theta"'),
        ("grid BOX -r 8cMpc --load nonsense=1", 1, "nonsense"),
        ("grid BOX -r 8cMpc -o out.txt", 1, "must end in"),
        ("grid BOX -r 8cMpc -o nowhere/out.h5", 1, "no folder nowhere"),
        ("grid BOX -r 8cMpc --scratch nowhere", 1, "no folder nowhere for --scratch"),
        ("grid BOX -r 8cMpc --dtype float32 -o out.csv", 1, "ends in .h5"),
        ("grid absent.hdf5 -r 8cMpc", 1, "no file absent.hdf5"),
        ("stats BOX -r 8cMpc -o pdf.txt", 1, "must end in"),
        ("stats BOX -r 8cMpc --spectrum absent.txt", 1, "absent.txt"),
        ("stats BOX -r 8cMpc --growth-rate -1", 1, "growth_rate"),
        ("grid BOX -r 8cMpc --window cell", 2, "drop --radius"),
        ("grid BOX -r 8cMpc --left-edge 1 2 cMpc", 2, "one length or three"),
        ("grid BOX -r 8cMpc --left-edge 1 2 3", 2, "3 needs a unit"),
        ("grid BOX -r 8cMpc --left-edge 9 cMpc --right-edge 8 cMpc", 1, "must be above"),
        ("grid BOX -r 8cMpc --redshift-space up", 2, "x, y, z or a position"),
        ("grid BOX -r 8cMpc --only thetta", 1, "thetta"),
        ("grid BOX -r 8cMpc --only theta --plots omega", 1, "in --only too"),
        ("grid BOX -r 8cMpc --method sheet --initial absent.hdf5", 1, "no file absent.hdf5"),
        ("at BOX absent.csv", 2, "--radius-column"),
        ("at BOX absent.csv -r 8cMpc", 1, "no file absent.csv"),
        ("at BOX absent.csv -r 8cMpc --keep id -o out.h5", 1, "ends in .csv"),
        ("at BOX absent.csv -r 8cMpc --window cell", 2, "gaussian"),
        ("at BOX absent.csv -r 8cMpc --dtype float32", 1, "ends in .h5"),
        ("spectra BOX --method two-step", 2, "voronoi"),
        ("spectra BOX --spectrum absent.txt", 1, "no file absent.txt"),
        ("stats BOX", 2, "--radius"),
        ("stats BOX -r 8cMpc --table a.csv --pdf-table a.csv", 1, "two outputs"),
        ("stats BOX -r 8cMpc --field thetta", 1, "thetta"),
        ("stats BOX -r 8cMpc --method two-step --convergence", 1, "two-step"),
        ("demo --particles 2", 1, "at least 16"),
    ],
)
def test_a_mistake_gives_one_line_before_any_work(run, engine_calls, line, status, message):
    found, _, err = run(line)
    assert found == status and err.count("\n") == 1 and message in err
    assert err.startswith("yt-tessvel: error: ") and not engine_calls and not os.listdir()


@pytest.mark.parametrize("path", ["runs/method=a/snap", "radius=8/overwrite=True", "NUMBA_x"])
def test_a_path_is_shown_as_it_was_typed(run, box_file, path):
    assert run(f"grid {path} -r 8cMpc")[2] == f"yt-tessvel: error: there is no file {path}\n"
    Path(path).mkdir(parents=True)
    Path(path, "points").write_text("1 2 3")
    Path(path, "out.h5").touch()
    assert f"{path}/out.h5 already exists" in run(f"grid BOX -r 8cMpc -o {path}/out.h5")[2]
    assert f"from {path}/points:" in run(f"at BOX {path}/points --unit cMpc -r 8cMpc")[1]


def test_options_are_flags_only_while_a_command_runs(run, box_flow):
    assert "out --tolerance" in run("grid BOX --window cell --tolerance 0.1")[2]
    with pytest.raises(ValueError, match="leave out tolerance="):
        box_flow.covering_grid(dims=2, window="cell", tolerance=0.1)


def test_an_unknown_format_points_to_load(run):
    Path("mystery").write_bytes(bytes(range(256)))
    assert "go in --load" in run("grid mystery -r 8cMpc")[2]


def test_nothing_is_overwritten_unasked(run, engine_calls):
    for name in ("a.h5", "b_theta.png"):
        Path(name).write_text("mine")
    for line in ("grid BOX -r 8cMpc -o a.h5", "grid BOX -r 8cMpc -o b.h5 --plots"):
        status, _, err = run(line)
        assert status == 1 and "--overwrite" in err
    assert "snapshot itself" in run("grid a.h5 -r 8cMpc -o a.h5 --overwrite")[2]
    assert "does not recognise" in run("grid b_theta.png -r 8cMpc")[2]
    assert not engine_calls and {path.read_text() for path in Path().iterdir()} == {"mine"}
    assert run("grid BOX -r 8cMpc --dims 2 -o a.h5 --overwrite")[0] == 0
    assert tv.load("a.h5")[THETA].shape == (2, 2, 2)


def test_a_file_whose_units_yt_misreads_needs_no_warning(run):
    tv.make_snapshot("flat.hdf5", particles=8, box=20, omega_matter=1)
    assert run("grid flat.hdf5 -r 5cMpc/h --dims 2")[::2] == (0, "")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.slow
def test_stats_prints_the_moments_and_the_theory(run, box_grid, encoding):
    k = np.geomspace(1e-6, 1e5, 500)
    np.savetxt("power.txt", np.c_[k, k**-1.5], encoding=encoding)
    status, out, _ = run("stats BOX -r 5 cMpc/h --dims 8 --spectrum power.txt")
    f = (0.3 * 8 / (0.3 * 8 + 0.7)) ** 0.55
    assert status == 0 and repr(tv.moments(box_grid)) in out and f"f = {f:.3f}" in out
    assert f"{-(26 / 7 - 1.5) / f:.2f}" in out.partition("Perturbation")[2]
    assert imread("box_pdf.png").std() > 0.05


@pytest.mark.slow
def test_stats_still_plots_where_the_theory_does_not_hold(run):
    status, _, err = run("stats BOX -r 5 8 cMpc/h --dims 4 --index 0.5 -o pdf.png")
    assert status == 0 and "Panel 2 shows no theory" in err and Path("pdf.png").exists()


@pytest.mark.slow
def test_the_demo_writes_its_maps_in_a_new_folder(run):
    Path("tessvel_demo").mkdir()
    status, out, err = run("demo --particles 16 --resolution 16")
    assert (status, err) == (0, "") and "Moments of theta" in out and "filament" in out
    for name in ("theta", "shear", "vorticity"):
        assert imread(f"tessvel_demo_2/{name}.png").std() > 0.1
    assert "--overwrite" in run("demo -o tessvel_demo_2")[2]


def test_ctrl_c_and_debug(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    assert "Traceback" in run("grid absent -r 8cMpc --debug")[2]
    monkeypatch.setattr(Engine, "measure_tiles", interrupt)
    assert run("grid BOX -r 8cMpc")[::2] == (130, "yt-tessvel: interrupted\n")


@pytest.mark.parametrize(
    ("mpi", "message"),
    [(None, "needs mpi4py"), (SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1)), "--mpi=pmix")],
)
@pytest.mark.parametrize("task", ["0", "2"])
def test_tasks_of_srun_that_mpi_does_not_join_are_refused(run, monkeypatch, mpi, message, task):
    monkeypatch.setitem(sys.modules, "mpi4py", mpi and SimpleNamespace(MPI=mpi))
    for name, value in {"STEP_ID": "0", "STEP_NUM_TASKS": "3", "PROCID": task}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    status, _, err = run("grid BOX -r 8cMpc --dims 2")
    assert status == 1 and message in err and not os.listdir()


def test_a_batch_script_with_several_tasks_is_one_process(run, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert run("grid BOX -r 8cMpc --dims 2")[::2] == (0, "")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="queues send POSIX signals")
@pytest.mark.parametrize("output", ["out.h5", "out.csv"])
def test_a_job_that_the_queue_ends_leaves_the_old_file_and_resumes(
    run, box_file, engine_calls, output
):
    Path(output).write_text("old")
    script = (
        "import os, signal, sys; from yt_tessvel._cli.main import main; "
        "os.replace = lambda *names, replace=os.replace: "
        "os.kill(os.getpid(), signal.SIGTERM) if str(names[1]).endswith(sys.argv[-1]) "
        "else replace(*names); sys.exit(main())"
    )
    line = f"grid {box_file} -r 8cMpc --dims 2 --overwrite -o {output}"
    done = subprocess.run([sys.executable, "-c", script, *line.split()], capture_output=True)
    assert done.returncode in (-15, 143), done.stderr
    remains = [f"{output}.unfinished"] if output == "out.h5" else []
    assert sorted(os.listdir()) == [output, *remains] and Path(output).read_text() == "old"
    assert run(f"{line} --resume")[0] == 0 and os.listdir() == [output]
    assert Path(output).read_bytes() != b"old" and bool(engine_calls) != bool(remains)


@pytest.mark.slow
def test_astropy_is_not_loaded_until_a_table_is():
    modules = "yt_tessvel._cli.at, yt_tessvel._cli.grid, yt_tessvel._cli.spectra"
    code = f"import sys, {modules}; print([name for name in sys.modules if 'astropy' in name])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_command_that_draws_nothing_does_without_matplotlib(box_file, tmp_path):
    """The plots still work afterwards, and reading ahead changes no value."""
    code = f"""
import sys
from yt_tessvel._cli.main import main
sys.argv[1:] = ["grid", {str(box_file)!r}, "-r20 code_length", "--dims=4", "--workers=2", "-og.h5"]
assert main() == 0
unused = {{"matplotlib", "scipy.special", "yt.frontends.ramses"}} & set(sys.modules)
assert not unused, unused
import yt, yt_tessvel as tv
saved, flow = tv.load("g.h5"), tv.VelocityField({str(box_file)!r}, workers=1)
assert abs(flow.covering_grid((20, "code_length"), 4)["theta"] - saved["theta"]).max() < 1e-12
yt.write_image(saved["theta"][0].d, "slice.png")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=tmp_path)
    assert done.returncode == 0 and (tmp_path / "slice.png").exists(), done.stderr.decode()


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "yt_tessvel", "grid", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--radius" in done.stdout and "numpy" not in done.stderr
