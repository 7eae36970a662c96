"""``yt-tessvel survey`` reads tables as they are published, and says what is wrong with them."""

import re
import shlex

import numpy as np
import pytest
import survey_reference as dense

import yt_tessvel as tv
from yt_tessvel._cli import survey as command
from yt_tessvel._cli.main import main
from yt_tessvel._cli.parser import parse

SKY, Z, MU, ERRORS = dense.catalogue(150, 0.2, 0, (200, -300, 100))
L, B, RA, DEC = SKY.l.degree, SKY.b.degree, SKY.icrs.ra, SKY.icrs.dec
CZ, CZ_SUN, D = dense.LIGHT * Z, dense.LIGHT * dense.heliocentric(SKY, Z), 10 ** (MU / 5 - 5)
RELATIVE = ERRORS * np.log(10) / 5
USUAL = {"glon": L, "glat": B, "cz_cmb": CZ, "mu": MU, "e_mu": ERRORS}


def write(columns, separator=",", header=""):
    rows = [separator.join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    with open("t.txt", "w", encoding="utf-8") as file:
        file.write("\n".join([header + separator.join(columns), *rows]))


def theta(survey):
    return survey.at([[0, 0, 0], [30, -20, 10]], (20, "Mpc/h"))["theta"].d


@pytest.fixture(scope="module")
def expected():
    return tv.Survey.from_distances(SKY.supergalactic, Z, MU, ERRORS, omega_matter=0.31)


@pytest.mark.parametrize(
    ("columns", "layout", "options"),
    [
        (
            {"group": B > 0, "latGroup[deg]": B, "longGroup[deg]": L, "czGroupHelio[km/s]": CZ_SUN}
            | {"muGroup": MU, "muGroupError": ERRORS},
            ("\t", "# "),
            "",
        ),
        (
            {"RA": RA.deg, "DEC": DEC.deg, "zCMB": Z, "dist [Mpc]": D, "dist_err": D * RELATIVE},
            (),
            "",
        ),
        ({"RA [h]": RA.hour, "Dec": DEC.deg, "Vcmb": CZ, "Dist": D, "eD": RELATIVE}, (), ""),
        (
            {"RAJ2000": RA.to_string("hour", sep=" "), "DEJ2000": DEC.to_string(sep=":")}
            | {"cz": CZ_SUN, "DM": MU, "eDM": ERRORS},
            (),
            "--heliocentric",
        ),
        (
            dict(zip("pqrst", (MU, ERRORS, Z, L, B), strict=True)),
            (),
            "--columns s t 3 1 2 --coordinates galactic --no-heliocentric",
        ),
    ],
)
def test_each_form_of_a_table_gives_the_same_flow(columns, layout, options, expected, scratch, log):
    write(columns, *layout)
    survey = command._read(parse(shlex.split(f"survey t.txt {options}")))
    np.testing.assert_allclose(theta(survey), theta(expected), atol=1e-3)
    assert survey.hubble_constant == pytest.approx(expected.hubble_constant, rel=1e-4)
    assert not log.warnings()


@pytest.mark.parametrize(
    ("columns", "text"),
    [
        (USUAL | {"glon": B, "glat": L}, "line \\d+, column glat: a latitude"),
        (USUAL | {"glon": np.radians(L), "glat": np.radians(B)}, "hours or radians"),
        (USUAL | {"mu": MU[::-1]}, "χ² is"),
        (USUAL | {"cz_cmb": CZ / 10}, "Hubble constant|too few"),
        ({"glon": L, "glat": B, "cz_cmb": CZ, "mu": MU}, "and its error.*--columns"),
    ],
)
def test_a_wrong_table_is_refused_and_nothing_is_written(columns, text, scratch, capsys):
    write(columns)
    assert main(["survey", "t.txt"]) == 1
    assert re.search(text, capsys.readouterr().err)
    assert [file.name for file in scratch.iterdir()] == ["t.txt"]


def test_galactic_coordinates_under_equatorial_names_get_a_warning(scratch, log):
    write({"ra": L, "dec": B, "cz_cmb": CZ, "mu": MU, "e_mu": ERRORS})
    command._read(parse(["survey", "t.txt"]))
    assert log.warnings("If the coordinates were galactic")


@pytest.mark.slow
def test_the_command_writes_a_grid_and_a_map_and_prints_the_flow(expected, scratch, capsys):
    columns = {"l": L, "b": B, "z": Z, "mu": MU, "mu_err": ERRORS}
    write({name: [*values, "" if name == "mu" else 0.02] for name, values in columns.items()})
    assert main(shlex.split("survey t.txt --dims 6 -r 20 Mpc/h")) == 0
    out, err = capsys.readouterr()
    assert "Using 150 of 151 rows" in err and "does not name its frame" in err
    assert "missing value: line 152" in out and (scratch / "t_tessvel_theta.png").stat().st_size
    grid = expected.covering_grid((20, "Mpc/h"), 6)
    found = tv.load("t_tessvel.h5")["tessvel", "theta"]
    np.testing.assert_allclose(found, grid["tessvel", "theta"], atol=1e-4)
    assert repr(expected.growth_rate()) in out
    # The direction is printed in Galactic coordinates, whatever the axes of the grid.
    galactic = tv.Survey.from_distances(SKY, Z, MU, ERRORS, omega_matter=0.31)
    x, y, z = galactic.at([0, 0, 0], (50, "Mpc/h"), fields="velocity")["velocity"].to_value("km/s")
    printed = re.search(r"^ +50 +(\d+) +(\d+)° +(-?\d+)°", out, re.MULTILINE).groups()
    angles = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    np.testing.assert_allclose(
        np.array(printed, float), [np.linalg.norm([x, y, z]), *angles], atol=1
    )
