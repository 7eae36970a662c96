"""Text tables, however they were typed or saved: spectra and catalogues of points."""

import gzip

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from yt_tessvel._cli.catalogue import read_catalogue
from yt_tessvel._cli.parser import parse
from yt_tessvel._cli.tables.linear_spectrum import read_spectrum
from yt_tessvel._yt.units.cosmology import MPC_CM, Cosmology
from yt_tessvel._yt.units.frame import Frame

K = np.array([1e-4, 0.0125, 0.125, 1.5, 12.25, 1250.5])
P = np.array([450.5, 22500.75, 4500.5, 32.125, 0.25, 1.5e-6])
H = 0.7
X = np.array([[10.5, 20, 30], [99.125, -2.5, 0.5], [3, 4.75, 5], [6.5, 7, 8.125]])
BOX = (0.0,) * 3, (100.0,) * 3, (True,) * 3
AT_Z1 = Frame(*BOX, 0.5 * MPC_CM / H, 1e5, 1.0, 0.0, Cosmology(1.0, H, 0.3, 0.7), None)


def rows(layout, *columns):
    """A line for each row. The layout also gets the row's number, from 0 as i and from 1 as n."""
    table = enumerate(zip(*(np.asarray(column).tolist() for column in columns), strict=True))
    return "".join(layout.format(*row, i=i, n=i + 1) + "\n" for i, row in table)


def written(tmp_path, content):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


CSV = "k,P\n" + rows("{},{}", K, P)
CLASS = """# Matter power spectrum P(k) at redshift z=0
# for k=0.0001 to 1250.5 h/Mpc,
# number of wavenumbers equal to 6
#    1:k (h/Mpc)              2:P (Mpc/h)^3
"""
SPECTRA = {
    "plain": rows("{} {}", K, P),
    "CAMB": "#           k/h    P    \n" + rows("{:15.6E}{:15.6E}", K, P),
    "CLASS": CLASS + rows("       {:.12e}       {:.12e} ", K, P),
    "Fortran": rows("{:.8E} {:.8E}", K, P).replace("E", "D"),
    "count above": "6\n" + rows("{} {}", K, P),
    "titles and remarks": "Planck 2018\n\nk P(k)\n---- ----\n" + rows("{} {}", K, P) + "The end\n",
    "other comments": "% k P\n! by hand\n" + rows("{} {} # a note, twice", K, P),
    "no header, commas": rows("{}, {}", K, P),
    "aligned by tabs": "k\tP\n" + rows("{}\t\t{}", K, P),
    "spaces in titles": "k [h/Mpc] P(k) [(Mpc/h)^3]\n" + rows("{} {}", K, P),
    "German": "sep=;\nk;P\n" + rows("{};{:,}", K, P).translate(str.maketrans(".,", ",.")),
    "decimal commas and spaces": rows("{} {}", K, P).replace(".", ","),
    "quoted decimal commas": rows('"{}";"{}"', K, P).replace(".", ",").replace(";", ","),
    "thousands": "k,P\n" + rows('"{:,}","{:,}"', K, P),
    "pandas": ",k,P\n" + rows("{i},{},{}", K, P),
    "pandas without names": ",0,1\n" + rows("{i},{},{}", K, P),
    "R": '"k" "P"\n' + rows('"{n}" {} {}', K, P),
    "Markdown": "```\n| k | P |\n|---|--:|\n" + rows("| {} | {} |", K, P) + "```\n",
    "P first": "power,wavenumber\n" + rows("{},{}", P, K),
    "linear one of several": "k P_nl P_lin\n" + rows("{} {} {}", K, 2 * P, P),
    "descending": rows("{} {}", K[::-1], P[::-1]),
    "two files joined": CSV + CSV,
    "two rows": " ".join(map(str, K)) + "\n" + " ".join(map(str, P)),
    "without h": "k [1/Mpc],P [Mpc^3]\n" + rows("{},{}", K * H, P / H**3),
    "without h, in a row": "k\tP\nMpc⁻¹\tMpc³\n" + rows("{}\t{}", K * H, P / H**3),
    "without h, in a comment": "# k (1/Mpc)  P (Mpc^3)\n" + rows("{} {}", K * H, P / H**3),
    "without h, glued": "# k[1/Mpc] P(k)[Mpc^3]\n" + rows("{} {}", K * H, P / H**3),
    "capitals": "K [H/MPC],P(K) [(MPC/H)^3]\n" + rows("{},{}", K, P),
    "totals and empty rows": CSV.replace("\n", ",\n") + "Total,27484.1,\n,,\n",
    "old Mac": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode()),
    **{
        encoding: ("# für Ω\r\n" + CSV).encode(encoding, errors="replace")
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "shift_jis")
    },
}


@pytest.mark.parametrize("form", SPECTRA)
def test_a_spectrum_in_any_form(form, tmp_path, log):
    assert_allclose(read_spectrum(written(tmp_path, SPECTRA[form]), H), [K, P], rtol=1e-6)
    assert not log.warnings()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("k,P\n", "no rows of numbers"),
        (b"PK\x03\x04" + bytes(50), "a spreadsheet or zip archive, not a text table"),
        (np.arange(99.0).tobytes(), "a binary file"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "truncated"),
        (rows("{}", K), "must hold columns of k and P"),
        (CSV.replace("450.5", ""), "line 2, column P: the value is missing"),
        (CSV.replace("0.125", "#N/A"), 'line 4, column k: "#N/A" is not a finite number'),
        (CSV.replace("22500.75", "22,500.75"), "line 3: it has 3 values where most rows have 2"),
        (CSV.replace("1.5e-06", "(1.5)"), "line 7.* without brackets"),
        (CSV.replace("0.25\n", '"0.25\n'), "line 6: a quotation mark is never closed"),
        (rows("{} {}", K, P)[:-9], "line 6: it has 1 values"),
        ("1;1,250\n2;2,500\n3;3,125\n4;4,750\n", 'line 1.*"1,250" may be for decimals or for thou'),
        (rows("{} {}", np.log10(K), np.log10(P)), "line 1: .* not logarithms"),
        ("k log10(P)\n" + rows("{} {}", K, 7 + np.log10(P)), r'has "log10\(P\)"'),
        ("k Delta^2\n" + rows("{} {}", K, P), "Δ²"),
        ("# k/h CDM baryon\n" + rows("{} {} {}", K, P, P), "matterpower.dat"),
        ("k [h/kpc],P\n" + rows("{},{}", K, P), "give k in h/Mpc or 1/Mpc"),
        (rows("{} {}", K, P) + "\n" + rows("{} {}", K, P / 4), "keep one redshift"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_spectrum_that_is_faulty_or_ambiguous_is_refused_with_the_cause(
    content, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        read_spectrum(written(tmp_path, content), H)


def test_a_default_that_is_in_doubt_is_announced(tmp_path, log):
    assert_allclose(read_spectrum(written(tmp_path, rows("{} {} {}", K, P, K)), H), [K, P])
    assert log.warnings("columns 1 and 2")
    remark = "# units: k [1/Mpc]\n" + rows("{} {}", K, P)
    assert_allclose(read_spectrum(written(tmp_path, remark), H), [K, P])
    assert log.warnings('head it "k [1/Mpc]"')


def catalogue(path, options="--unit cMpc/h"):
    radius = [] if "--radius-column" in options else ["-r", "1Mpc"]
    return read_catalogue(AT_Z1, parse(["at", "box", str(path), *radius, *options.split()]))


ROCKSTAR = """#ID DescID Mvir Rvir X Y Z VX
#a = 0.500000
#Units: Positions in Mpc / h (comoving)
#Units: Halo Distances, Lengths, and Radii in kpc / h (comoving)
"""
CATALOGUES = {
    "bare": (rows("{} {} {}", *X.T), "--unit cMpc/h"),
    "counted": (rows("{n} {} {} {}", *X.T), "--unit cMpc/h"),
    "pandas without names": ("0,1,2\n" + rows("{},{},{}", *X.T), "--unit cMpc/h"),
    "names with spaces": ("Name,Z,Y,X\n" + rows("Abell {n} b,{2},{1},{0}", *X.T), "--unit cMpc/h"),
    "quoted": ("name,x,y,z\n" + rows('"A, ""b""\nc",{},{},{}', *X.T), "--unit cMpc/h"),
    "notes on some rows": ("x y z\n" + rows("{} {} {}", *X.T)[:-1] + " big", "--unit cMpc/h"),
    "AHF": ("#ID(1)\tXc(2)\tYc(3)\tZc(4)\t\n" + rows("{i}\t{}\t{}\t{}", *X.T), "--unit Mpccm/h"),
    "components": ("Pos[0];Pos[1];Pos[2]\n" + rows("{};{};{}", *X.T), "--unit code_length"),
    "by number": (rows("1e12 {} 9 {} {}", *X.T), "--columns 2 4 5 --unit cMpc/h"),
    "by name": ("# m a b c\n" + rows("1e12 {} {} {}", *X.T), "--columns a B c --unit cMpc/h"),
    "units in titles": (
        "x [cMpc/h],y (ckpc/h),z_Mpccm/h\n" + rows("{},{},{}", *(X * [1, 1e3, 1]).T),
        "",
    ),
    "a row of units": ("id;x;y;z\n-;cMpc/h;cMpc/h;cMpc/h\n" + rows("{i};{};{};{}", *X.T), ""),
    "proper": ("x [pMpc] y [pMpc] z [pMpc]\n" + rows("{} {} {}", *X.T / 1.4), ""),
    "settled": ("x [Mpc/h],y [Mpc/h],z [Mpc/h]\n" + rows("{},{},{}", *X.T), "--unit cMpc/h"),
    "Rockstar": (ROCKSTAR + rows("{i} -1 1e12 250 {} {} {} 30", *X.T), ""),
}


@pytest.mark.parametrize("form", CATALOGUES)
def test_a_catalogue_in_any_form(form, tmp_path, log):
    content, options = CATALOGUES[form]
    assert_allclose(catalogue(written(tmp_path, content), options).positions, X)
    assert not log.warnings()


@pytest.mark.parametrize(
    "form", ["ecsv", "csv", "basic", "commented_header", "fixed_width", "ipac"]
)
def test_the_tables_that_astropy_writes(form, tmp_path):
    Table([[7, 8, 9, 11], *X.T], names=["id", *"xyz"]).write(tmp_path / "t", format=f"ascii.{form}")
    found = catalogue(tmp_path / "t")
    assert_allclose(found.positions, X)
    assert found.kept == {"id": ["7", "8", "9", "11"]}


def test_the_units_of_an_ecsv_table_count(tmp_path):
    Table(X, names=list("xyz"), units=["kpc"] * 3).write(tmp_path / "t.ecsv")
    with pytest.raises(ValueError, match="--unit kpccm if they are comoving, else --unit kpc"):
        catalogue(tmp_path / "t.ecsv", "")


def test_radii_and_kept_columns(tmp_path):
    content = ROCKSTAR + rows(f"{2**64 - 1} -1 1e12 {{n}}00 {{}} {{}} {{}} 30", *X.T)
    found = catalogue(written(tmp_path, content), "--radius-column rvir")
    assert_allclose(AT_Z1.radii(found.radii), [0.1, 0.2, 0.3, 0.4])
    assert found.kept == {"ID": [str(2**64 - 1)] * 4}
    found = catalogue(tmp_path / "table.txt", "--radius-column 8 ckpc/h --keep mvir 2")
    assert_allclose(AT_Z1.radii(found.radii), 0.03)
    assert found.kept == {"Mvir": ["1e12"] * 4, "DescID": ["-1"] * 4}


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("x y z", "", "gives no unit for its lengths; give one, as --unit Mpccm/h"),
        ("x[Mpc/h] y[Mpc/h] z[Mpc/h]", "", "at z = 1 may be comoving or proper"),
        ("x y z", "--unit km/s", "must be a length"),
        ("# ra dec z", "--unit cMpc", 'its columns are "ra", "dec", "z"'),
        ("a b c", "--unit cMpc", "--columns X Y Z"),
        ("x y z", "--unit cMpc --columns x y w", 'no column "w"'),
        ("x y z", "--unit cMpc --columns 1 2 y", "three different"),
        ("x X z", "--unit cMpc", "not clear which"),
        ("x y z\n1 2", "--unit cMpc", "line 2: it has 2 values"),
        ("x y z", "--unit cMpc --catalogue-type Group", "is a text table"),
    ],
)
def test_a_catalogue_is_never_guessed_at(header, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        catalogue(written(tmp_path, f"{header}\n" + rows("{} {} {}", *X.T)), options)


@pytest.mark.parametrize(
    ("unit", "warning"),
    [("Mpc/h", "is a proper length"), ("Gpccm/h", "Is their unit right?"), ("cMpc", "table says")],
)
def test_a_doubtful_unit_is_pointed_out(unit, warning, tmp_path, log):
    content = "x [cMpc/h],y,z\n" + rows("{},{},{}", *X.T)
    catalogue(written(tmp_path, content), f"--unit {unit}")
    assert log.warnings(warning)
