"""A flow from functions that each read a piece, and the recipes of docs/pieces.md."""

import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import yt_tessvel as tv

RANDOM = np.random.default_rng(0)
X, V = RANDOM.uniform(0, 50, (900, 3)), RANDOM.normal(0, 300, (900, 3))
COLUMNS = {"positions": X, "velocities": V, "masses": RANDOM.uniform(1, 2, 900), "heat": X[:, 0]}
UNITS = {"length_unit": "Mpc", "velocity_unit": "km/s", "hubble": (70, "km/s/Mpc"), "workers": 1}
CUTS = [slice(0, 0), slice(500, 900), slice(0, 1), slice(0, 0), slice(1, 500)]
RADIUS = 9, "Mpc"


def piece(rows, **changes):
    return {name: values[rows] for name, values in COLUMNS.items()} | changes


def theta(flow, radius=RADIUS):
    return flow.covering_grid(radius, 3)["tessvel", "theta"].d


@pytest.mark.parametrize(("box", "periodic"), [(50, True), (40, (False,) * 3), (None, None)])
def test_pieces_in_any_order_give_what_the_arrays_give(box, periodic):
    pieces = [dict, *(partial(piece, rows) for rows in CUTS)]
    flow = tv.VelocityField.from_pieces(pieces, box, periodic=periodic, **UNITS)
    whole = tv.VelocityField.from_arrays(
        X, V, box, periodic=periodic, masses=COLUMNS["masses"], fields={"heat": X[:, 0]}, **UNITS
    )
    found, expected = (f.covering_grid(RADIUS, 3, fields=["delta", "heat"]) for f in (flow, whole))
    assert_allclose(found.RightEdge.d, expected.RightEdge.d)
    for name in ("theta", "delta", "heat"):
        assert np.isfinite(expected["tessvel", name]).any()
        assert_allclose(found["tessvel", name].d, expected["tessvel", name].d, atol=1e-10)


def test_thinning_follows_the_ids_or_else_the_order_of_the_pieces():
    options, ids = UNITS | {"thin": (12, "Mpc")}, 2**63 + np.arange(900, dtype=np.uint64) - 400
    expected = theta(tv.VelocityField.from_arrays(X, V, 50, **options))
    for pieces in (
        [partial(piece, rows, ids=ids[rows]) for rows in CUTS[::-1]],
        [partial(piece, slice(0, 300)), partial(piece, slice(300, 900))],
    ):
        assert_allclose(theta(tv.VelocityField.from_pieces(pieces, 50, **options)), expected)


def test_pieces_may_carry_their_units_and_share_one_mass():
    pieces = [lambda r=r: {"positions": (X[r], "Mpc"), "velocities": (V[r], "km/s")} for r in CUTS]
    flow = tv.VelocityField.from_pieces(pieces, 50, masses=(2, "Msun"), workers=1)
    density = flow.covering_grid(dims=1, window="cell", fields="density")["tessvel", "density"]
    assert_allclose(density.to_value("Msun/Mpc**3"), 2 * 900 / 50**3)


@pytest.mark.parametrize(
    ("bad", "kind", "words"),
    [
        (partial(open, "gone.bin"), FileNotFoundError, r"open\(gone.bin\)"),
        (lambda: {}["pos"], ValueError, "KeyError"),
        (lambda: (X, V), ValueError, "must return a mapping"),
        (lambda: {"pos": X, "vel": V}, ValueError, 'needs "positions"'),
        (partial(piece, slice(5), velocities=V[:4]), ValueError, "must have shape"),
        (partial(piece, slice(5), velocities=V[:5] * np.nan), ValueError, "5 particles have"),
        (partial(piece, slice(5), age=X[:5, 1]), ValueError, "differ from those of piece 0"),
        (partial(piece, slice(5), heat=(X[:5, 1], "K")), ValueError, "differ from those"),
    ],
)
def test_an_error_names_its_piece(bad, kind, words):
    flow = tv.VelocityField.from_pieces([partial(piece, slice(5, 900)), bad], 50, **UNITS)
    with pytest.raises(kind, match=f"in piece 1 of the 2, .*{words}"):
        theta(flow)


def test_a_piece_that_changes_between_calls_is_refused():
    random = np.random.default_rng(1)
    pieces = [lambda: piece(slice(None), velocities=random.normal(size=V.shape))]
    flow = tv.VelocityField.from_pieces(pieces, 50, **UNITS)
    theta(flow)
    with pytest.raises(ValueError, match="piece 0 .* has changed"):
        flow.covering_grid(RADIUS, 3, fields="heat")


@pytest.mark.parametrize(
    ("pieces", "options", "words"),
    [
        (dict, {}, "a list of functions"),
        ([COLUMNS], {}, "piece 0 is a dict"),
        ([dict, dict], {}, "none of the 2 pieces"),
        ([partial(piece, slice(None))], {"ids": np.arange(900)}, "takes no ids="),
        ([partial(piece, slice(None))], {"masses": 1}, "leave one out"),
    ],
)
def test_a_call_that_cannot_work_is_refused_at_once(pieces, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tv.VelocityField.from_pieces(pieces, 50, **options, **UNITS)


def run_recipe(heading):
    page = (Path(__file__).parents[3] / "docs" / "pieces.md").read_text(encoding="utf-8")
    names = {"tv": tv, "partial": partial}
    exec(re.search(rf"^## {heading}.*?^```py\n(.*?)^```", page, re.M | re.S)[1], names)
    return names["flow"]


@pytest.mark.slow
def test_the_recipe_for_abacus(snapshots, scratch):
    asdf = pytest.importorskip("asdf")
    shutil.copytree(snapshots / "abacus", "z0.000")
    words = []
    for path in Path("z0.000").glob("*/*.asdf"):
        with asdf.open(path) as file:
            words.append(np.array(file["data"]["rvint"]))
    # The upper 20 bits count millionths of the box, and the lower 12 span ±6,000 km/s.
    words = np.concatenate(words)
    x, v = (words >> 12) * 32e-6, ((words & 0xFFF) - 2048) * 6000 / 2048
    by_hand = tv.VelocityField.from_arrays(
        (x, "Mpc"), (v, "km/s"), [[-16, 16]] * 3, hubble=(100, "km/s/Mpc"), workers=1
    )
    found = theta(run_recipe("Abacus"), (5, "Mpccm/h"))
    assert_allclose(found, theta(by_hand, (5, "Mpc")), atol=1e-4)


@pytest.mark.parametrize("is_peculiar", [0, 1])
def test_the_recipe_for_mp_gadget(is_peculiar, scratch):
    bigfile = pytest.importorskip("bigfile")
    a, header = 0.5, {"BoxSize": 5e4, "Omega0": 0.3, "OmegaLambda": 0.7, "HubbleParam": 0.7}
    header |= {"UnitLength_in_cm": 3.085678e21, "UnitVelocity_in_cm_per_s": 1e5, "Time": a}
    with bigfile.File("PART_005", create=True) as file:
        with file.create("Header") as block:
            for name, value in (header | {"UsePeculiarVelocity": np.int32(is_peculiar)}).items():
                block.attrs[name] = value
        file.create_from_array("1/Position", 1e3 * X, Nfile=2)
        file.create_from_array("1/Velocity", (V * (1 if is_peculiar else a)).astype("f4"))
        file.create_from_array("1/ID", np.arange(1, 901, dtype="u8"))
    rate = a * 100 * (0.3 / a**3 + 0.7) ** 0.5  # aH, in km/s per comoving Mpc/h
    by_hand = tv.VelocityField.from_arrays(X, V, 50, **UNITS | {"hubble": (rate, "km/s/Mpc")})
    assert_allclose(theta(run_recipe("MP-Gadget"), (9, "Mpccm/h")), theta(by_hand), atol=1e-5)
