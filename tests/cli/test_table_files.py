"""Tables, however they were typed or saved: spectra and catalogues of points."""

import csv
import gzip
from itertools import product

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.units import UnrecognizedUnit
from numpy.testing import assert_allclose

from yt_tessvel._cli.catalogue import read_catalogue
from yt_tessvel._cli.parser import parse
from yt_tessvel._cli.tables.linear_spectrum import read_spectrum
from yt_tessvel._cli.tables.writing import FORMATS, write_columns
from yt_tessvel._yt.units.cosmology import MPC_CM, Cosmology
from yt_tessvel._yt.units.frame import Frame

K = np.array([1e-4, 0.0125, 0.125, 1.5, 12.25, 1250.5])
P = np.array([450.5, 22500.75, 4500.5, 32.125, 0.25, 1.5e-6])
H = 0.7
X = np.array([[10.5, 20, 30], [99.125, -2.5, 0.5], [3, 4.75, 5], [6.5, 7, 8.125]])
BOX = (0.0,) * 3, (100.0,) * 3, (True,) * 3
pytestmark = pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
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
    "underflow": rows("{} {}", [0, 1e-9, *K, 1e5], [0, 0, *P, 0]),
    "underflow in rows": " ".join(map(str, [1e-9, *K])) + "\n" + " ".join(map(str, [0, *P])),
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
        (CSV.replace("0.125", "#N/A"), "line 4, column k: the value is missing"),
        (CSV.replace("0.125", "about 0.1"), 'line 4, column k: "about 0.1" is not a number'),
        (CSV.replace("4500.5", "0"), "line 4, column P: .* above 0"),
        (CSV.replace("22500.75", "22,500.75"), "line 3: it has 3 values where most rows have 2"),
        (CSV.replace("1.5e-06", "(1.5)"), "line 7.* without brackets"),
        (CSV.replace("0.25\n", '"0.25\n'), "line 6: a quotation mark is never closed"),
        (rows("{} {}", K, P)[:-9], "line 6: it has 1 values"),
        ("1;1,250\n2;2,500\n3;3,125\n4;4,750\n", 'line 1.*"1,250" may be for decimals or for thou'),
        (rows("{} {}", np.log10(K), np.log10(P)), "line 1, column 1: .* not logarithms"),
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
    "pandas' index": (",x,y,z\n" + rows("{i},{},{},{}", *X.T), "--unit cMpc/h"),
    "spaces after commas": (rows("{:.3f}, {:.3f}, {:.3f}", *X.T), "--unit cMpc/h"),
    "angles with spaces": (
        "ra,dec,x,y,z\n" + rows("12 30 49.4,-12 23 28.0,{},{},{}", *X.T),
        "--unit cMpc/h",
    ),
    "wide commas": ("x，y，z\n" + rows("{}，{}，{}", *X.T), "--unit cMpc/h"),
    "a long comment": (f"# a{' ' * 10**6}b\nx y z\n" + rows("{} {} {}", *X.T), "--unit cMpc/h"),
    "a long note": ("x,y,z\n" + rows("{},{},{}" + " " * 10**5 + "# a", *X.T), "--unit cMpc/h"),
    "a long title": (f"x,y,z,{'a (' * 10**4}\n" + rows("{},{},{},1", *X.T), "--unit cMpc/h"),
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
    ("content", "warning"),
    [
        (rows("{n} {} {} {}", *X.T), "if it is x, give --columns"),
        ("0,1,2\n" + rows("{},{},{}", *X.T), "line 1: left out as titles"),
        ("Haloes,,\n" + rows("{},{},{}", *X.T), None),
        ("x,y,z\n-,-,-\n" + rows("{},{},{}", *X.T), "line 2: left out as a row of units"),
        ("x,y,z\n" + rows("{},{},{}", *X.T) + ",,\n,,\n", "lines 6, 7: left out"),
        ("x y z\n#1 2 3\n" + rows("{} {} {}", *X.T), "line 2: left out as a comment"),
        ("name,x,y,z\n" + rows("A,{},{},{}", *X.T) + "Mean,29.8,7.31,10.9", "line 6: left out"),
        ("name,x,y,z\n" + rows("A,{},{},{}", *X.T) + "Total,119,29.25,43.6", "line 6: left out"),
    ],
)
def test_what_may_be_a_row_or_a_coordinate_is_left_out_aloud(content, warning, tmp_path, log):
    found = catalogue(written(tmp_path, content))
    assert_allclose(found.positions, X)
    assert found.is_present.all() and (log.warnings(warning) if warning else not log.warnings())


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize(
    ("header", "gap"),
    [
        *(
            ("name,x,y,z", gap)
            for gap in ("B,,,", "B,1,,3", "B,1,,", "B,NaN,NA,#N/A", 'B,"",inf,?')
        ),
        ("name\tx\ty\tz", "B\t\t\t"),
        ("x;y;z", "1,5;;3"),
        ("x y z", "-- -- --"),
        ("x y z", '"" 2 3'),
        ("x y z name", "nan nan nan B"),
    ],
)
def test_a_missing_point_keeps_its_row(header, gap, row, tmp_path, log):
    whole = header.translate(str.maketrans("xyz", "123"))
    lines = [whole, whole]
    lines.insert(row, gap)
    found = catalogue(written(tmp_path, "\n".join([header, *lines])))
    assert found.is_present.tolist() == [n != row for n in range(3)]
    assert found.positions.tolist() == [[1, 2, 3]] * 2 and log.warnings(f"line {row + 2}:")


def test_a_missing_radius_keeps_its_row_and_a_negative_one_is_refused(tmp_path):
    options = "--unit cMpc/h --radius-column r cMpc/h"
    found = catalogue(written(tmp_path, "x,y,z,r\n1,2,3,4\n1,2,3,\n1,2,3,5"), options)
    assert found.is_present.tolist() == [True, False, True] and found.radii[0].tolist() == [4, 5]
    with pytest.raises(ValueError, match="line 3, column r: a radius must be at least 0"):
        catalogue(written(tmp_path, "x,y,z,r\n1,2,3,4\n1,2,3,-99"), options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0 1 2\n1 5 5\n2 7 8", ""),
        ("x y z\n0 1 2\n1 5.0 5.0\n2 7.0 8.0", ""),
        ("# x y z\n0 1 2\n1 5.0 5.0\n2 7.0 8.0", ""),
        ("0 1 2 9\n1 5 5 9\n2 7 8 9", "--radius-column 4 cMpc/h"),
    ],
)
def test_coordinates_that_count_up_are_coordinates(content, options, tmp_path):
    found = catalogue(written(tmp_path, content), f"--unit cMpc/h {options}")
    assert found.positions.tolist() == [[0, 1, 2], [1, 5, 5], [2, 7, 8]]


NAMES = [
    *("#2", "%a", "!", "//b", "\\c", "Mean", "Total", "Abell 2 #3", "2 #3", "M₂₀₀ ½", "−1", "007"),
    *("a\nb", "a\r\n\r\n#b", 'say "x"', " padded ", "", "nan", "name", "9007199254740993"),
    pytest.param("A" * 140_000 + ",", id="long", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_in_any_row_comes_out_as_it_went_in(name, tmp_path):
    for separator, row, titles in product(",\t", range(4), (["name", *"xyz"], [*"xyz", "name"])):
        names = [name if n == row else "B" for n in range(4)]
        with open(tmp_path / "in.csv", "w", encoding="utf-8", newline="") as stream:
            writer = csv.DictWriter(stream, titles, delimiter=separator)
            writer.writeheader()
            writer.writerows(dict(zip(["name", *"xyz"], r)) for r in zip(names, *X.T))  # noqa: B905
        found = catalogue(tmp_path / "in.csv")
        assert_allclose(found.positions, X)
        assert list(found.kept["name"]) == names
    write_columns({**found.kept, "x": X[:, 0]}, tmp_path / "out.csv", overwrite=False)
    with open(tmp_path / "out.csv", encoding="utf-8", newline="") as stream:
        assert [row["name"] for row in csv.DictReader(stream)] == names


@pytest.mark.parametrize("header", ["name x y z", "#name x y z"])
def test_every_name_may_start_like_a_comment(header, tmp_path):
    found = catalogue(written(tmp_path, f"{header}\n" + rows("#{n} {} {} {}", *X.T)))
    assert_allclose(found.positions, X)
    assert list(found.kept["name"]) == ["#1", "#2", "#3", "#4"]


@pytest.mark.parametrize("separator", " ,")
def test_a_mark_for_arcseconds_is_no_quote(separator, tmp_path):
    content = "name x y z dec\n" + rows('"a" {} {} {} -{n}d30\'15"', *X.T)
    found = catalogue(written(tmp_path, content.replace(" ", separator)), "--unit cMpc --keep dec")
    assert list(found.kept["dec"]) == [f"-{n}d30'15\"" for n in (1, 2, 3, 4)]


def test_a_spreadsheet_runs_nothing_that_is_written(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "＝1"]
    others = ["-1", "+1.5e3", "-12:30:15", "--", "a=b", "-inf"]
    write_columns({"=x": np.array(formulas + others, object)}, tmp_path / "t.csv", overwrite=False)
    with open(tmp_path / "t.csv", encoding="utf-8", newline="") as stream:
        cells = [cell for (cell,) in csv.reader(stream)]
    assert cells == [f"'{text}" for text in ["=x", *formulas]] + others


AT = {"t.hdf5": {"path": "a", "serialize_meta": True}}
IDS = [2**63 - 1, 8, 9, 11]
TEXT_FORMATS = ["ecsv", "csv", "tab", "basic", "commented_header", "fixed_width", "ipac", "mrt"]


@pytest.mark.parametrize(
    "form", [*(f"ascii.{form}" for form in TEXT_FORMATS), "fits", "hdf5", "votable"]
)
def test_the_tables_that_astropy_writes(form, tmp_path):
    table = Table([IDS[::-1], *X.T], names=["id", *"xyz"], masked=True)
    table["y"].mask[1] = True
    table.write(tmp_path / "t", format=form, **AT.get(f"t.{form}", {}))
    found = catalogue(tmp_path / "t")
    assert_allclose(found.positions, X[[0, 2, 3]])
    assert list(found.kept["id"]) == list(map(str, IDS[::-1]))


@pytest.mark.parametrize("name", ["t.ecsv", "t.fits", "t.fits.gz", "t.hdf5"])
@pytest.mark.parametrize("unit", ["Mpccm/h", "cMpc / littleh"])
def test_a_column_of_vectors_with_its_unit(name, unit, tmp_path):
    table = Table({"name": ["#1", "b", "c", "d"], "Position": X})
    table["Position"].unit = UnrecognizedUnit(unit)
    table.write(tmp_path / name, **AT.get(name, {}))
    found = catalogue(tmp_path / name, "")
    assert_allclose(found.positions, X)
    assert list(found.kept["name"]) == ["#1", "b", "c", "d"]


def test_the_table_with_coordinates_is_found_among_others(tmp_path):
    tables = [Table({"a": [1.0]}), Table(X, names=list("XYZ"))]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(tmp_path / "t.fits")
    assert_allclose(catalogue(tmp_path / "t.fits").positions, X)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["redshift"], file["id"] = [1.0], IDS
        file.create_dataset("pos", data=1e3 * X).attrs["units"] = "ckpc/h"
    assert_allclose(catalogue(tmp_path / "t.h5", "").positions, X)


@pytest.mark.parametrize("name", ["t.fits", "t.hdf5"])
def test_a_binary_table_that_is_cut_short_is_refused(name, tmp_path):
    Table(np.ones((3000, 3)), names=list("xyz")).write(path := tmp_path / name, **AT.get(name, {}))
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        catalogue(path)


@pytest.mark.parametrize("suffix", FORMATS)
def test_what_is_written_reads_back(suffix, tmp_path):
    columns = {axis: AT_Z1.quantity(x / 3, "Mpccm/h") for axis, x in zip("xyz", X.T, strict=True)}
    kept = {
        "id": list(map(str, IDS)),
        "name": ["007", "1", "é b", "a#"],
        "m [Msun/h]": ["1e12"] * 4,
    }
    path = tmp_path / f"t{suffix}"
    write_columns({key: np.array(kept[key], object) for key in kept} | columns, path, False)
    found = catalogue(path, "--keep id name")
    assert found.positions.tolist() == (X / 3).tolist()
    assert [list(cells) for cells in found.kept.values()] == [kept["id"], kept["name"]]
    if suffix not in (".csv", ".txt"):
        table = Table.read(path)
        assert table["id"].dtype.kind == "i" and table["id"].tolist() == IDS
        assert table["m"][0] == 1e12 and "littleh" in str(table["m"].unit)


def test_the_units_of_an_ecsv_table_count(tmp_path):
    Table(X, names=list("xyz"), units=["kpc"] * 3).write(tmp_path / "t.ecsv")
    with pytest.raises(ValueError, match="--unit kpccm if they are comoving, else --unit kpc"):
        catalogue(tmp_path / "t.ecsv", "")


def test_radii_and_kept_columns(tmp_path):
    content = ROCKSTAR + rows(f"{2**64 - 1} -1 1e12 {{n}}00 {{}} {{}} {{}} 30", *X.T)
    found = catalogue(written(tmp_path, content), "--radius-column rvir")
    assert_allclose(AT_Z1.radii(found.radii), [0.1, 0.2, 0.3, 0.4])
    assert list(found.kept["ID"]) == [str(2**64 - 1)] * 4
    found = catalogue(tmp_path / "table.txt", "--radius-column 8 ckpc/h --keep mvir 2")
    assert_allclose(AT_Z1.radii(found.radii), 0.03)
    assert {key: set(found.kept[key]) for key in found.kept} == {"Mvir": {"1e12"}, "DescID": {"-1"}}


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
        ("x y z", "--unit cMpc --catalogue-type Group", "is a table"),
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
