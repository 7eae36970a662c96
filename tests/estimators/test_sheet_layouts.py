"""The sheet finds the initial arrangement of the particles, or says why it cannot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sheet_flows import BASES, flow_of, lattice, rms, sheet_at, waves, zeldovich

import yt_tessvel as tv

N = 16
Q = lattice(N)
MOVES = zeldovich(Q, 1.4, highest=2)
SITES = np.indices((N, N, N)).reshape(3, -1).T
PLAIN = np.arange(N**3)
POINTS = np.random.default_rng(1).random((500, 3))
SHUFFLED = np.random.default_rng(2).permutation(N**3)


def tiled(side, inner=(0, 1, 2), species=1):
    """The IDs of N-GenIC and 2LPTic, less 1, with `species` kinds of particle in each tile."""
    tile = np.ravel_multi_index((SITES // side).T, (N // side,) * 3)
    return tile * species * side**3 + np.ravel_multi_index(
        (SITES % side).T[list(inner)], (side,) * 3
    )


def shuffled_tiles(side):
    """Each tile lists its particles in the same random order, as a tiled glass does."""
    tile, place = np.divmod(tiled(side), side**3)
    return tile * side**3 + np.random.default_rng(0).permutation(side**3)[place]


def shuffled_blocks(side):
    """The plain IDs, but in no order within each block."""
    ids, order = PLAIN.copy(), np.argsort(tiled(side)).reshape(-1, side**3)
    ids[order] = np.random.default_rng(0).permuted(order, axis=1)
    return ids


def swapped(pairs):
    ids, chosen = PLAIN.copy(), SHUFFLED[: 2 * pairs]
    ids[chosen] = chosen[::-1]
    return ids


def in_any_order(ids, moves=MOVES, **options):
    options = {name: value[SHUFFLED] for name, value in options.items()}
    return flow_of(Q[SHUFFLED], moves[SHUFFLED], ids=ids[SHUFFLED], **options)


@pytest.fixture(scope="module")
def expected():
    return sheet_at(flow_of(Q, MOVES), POINTS)


def assert_same(found, expected):
    assert_array_equal(found["streams"], expected["streams"])
    assert_allclose(found["density"], expected["density"], rtol=1e-8)
    assert_allclose(found["G"], expected["G"], rtol=1e-6, atol=1e-8)


LAYOUTS = {
    "from 0": (PLAIN, "along z, then y, then x"),
    "after the gas": (PLAIN + N**3, "16³"),
    "doubled by SWIFT": (2 * PLAIN + 2, "16³"),
    "above 2**63": (PLAIN.astype(np.uint64) + np.uint64(2**63 - 99), "16³"),
    "x fastest": (SITES @ (1, N, N * N), "along x, then y, then z"),
    "y fastest": (SITES @ (N * N, 1, N), "along y, then z, then x"),
    "tiles of 8": (tiled(8) + 1, "tiles of 8³"),
    "tiles of 2": (tiled(2), "tiles of 2³"),
    "x fastest in tiles": (tiled(4, (2, 1, 0)), "along x, then y, then z, in tiles of 4³"),
    "x fastest in small tiles": (tiled(2, (2, 1, 0)), "along x, then y, then z, in tiles of 2³"),
    "two species in each tile": (tiled(4, species=2), "tiles of 4³"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_sheet(name, expected, log):
    ids, words = LAYOUTS[name]
    assert_same(sheet_at(in_any_order(ids), POINTS), expected)
    assert len(log.containing(words)) == 1


def test_the_lattice_may_start_anywhere_in_the_box(expected):
    shift = np.array([0.5, 0.37, -0.25])
    assert_same(sheet_at(flow_of(Q + shift, MOVES), POINTS + shift), expected)


@pytest.mark.parametrize("kind", list(BASES)[1:])
def test_monofonics_other_lattices_follow_the_flow(kind):
    q, fine = lattice(14, kind), lattice(40)
    result = flow_of(q, zeldovich(q, 0.4, highest=2)).at(
        POINTS[:30], (0.15, "unitary"), method="sheet"
    )
    assert f"a {kind} lattice of 14³" in result.provenance["sheet"]
    truth = sheet_at(flow_of(fine, zeldovich(fine, 0.4, highest=2)), POINTS[:30], 0.15, fields=())
    assert rms(result["velocity_divergence"].d - truth["divergence"]) < 0.06 * rms(
        truth["divergence"]
    )


def test_a_box_need_not_be_a_cube():
    q, sides = lattice((24, 6, 12)), np.array([4.0, 1, 2])
    moves = waves(q) * sides
    flow = tv.VelocityField.from_arrays(
        (q * sides + moves) % sides, moves, sides, ids=np.arange(len(q))
    )
    assert list(sheet_at(flow, [[0, 0.2, 1], [2, 0.2, 1]])["streams"]) == [3, 1]


WRONG = {
    "shuffled": SHUFFLED,
    "Morton order": sum(((SITES >> bit) & 1) @ (4, 2, 1) << 3 * bit for bit in range(4)),
    "sorted by today's x": np.argsort(np.argsort((Q + MOVES)[:, 0] % 1)),
    "glass tiles of 8": shuffled_tiles(8),
    "glass tiles of 4": shuffled_tiles(4),
    "glass tiles of 2": shuffled_tiles(2),
    "shuffled blocks": shuffled_blocks(4),
    "a few swapped": swapped(20),
    "mirrored": PLAIN[::-1],
}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize("growth", [0.02, 1])
def test_ids_that_fit_no_layout_are_refused(name, growth):
    with pytest.raises(ValueError, match="initial="):
        sheet_at(in_any_order(WRONG[name], growth * MOVES), POINTS)


def test_missing_repeated_massless_and_open_particles_are_refused():
    for flow, reason in (
        (flow_of(Q[1:], MOVES[1:]), "some are missing"),
        (flow_of(Q[:3072], MOVES[:3072] / 9, ids=PLAIN[:3072]), "gap .* seem to be missing"),
        (flow_of(Q[SHUFFLED[:512]], MOVES[SHUFFLED[:512]], ids=SHUFFLED[:512]), "no known order"),
        (flow_of(Q[1:], MOVES[1:], masses=1 + PLAIN[1:] % 8), "zoom"),
        (flow_of(Q, MOVES, ids=PLAIN // 2), "2,048 of the 4,096 IDs repeat"),
        (flow_of(Q, MOVES, masses=PLAIN), "mass above 0"),
        (flow_of(Q, MOVES, periodic=(True, True, False)), "periodic box"),
        (flow_of(Q, MOVES, thin=(0.1, "unitary")), "thin="),
        (flow_of(Q, MOVES, ids=None), "ids="),
    ):
        with pytest.raises(ValueError, match=reason):
            sheet_at(flow, POINTS)


def test_displacements_of_over_half_the_box_are_refused():
    with pytest.raises(ValueError, match="half the box"):
        sheet_at(flow_of(Q, waves(Q, (3.5, 0, 0))), POINTS)


def test_initial_positions_need_no_ids_even_if_the_positions_and_their_unit_are_a_list(expected):
    flow = tv.VelocityField.from_arrays([(Q + MOVES) % 1, "pc"], (MOVES, "km/s"), 1, initial=Q)
    found = flow.at(POINTS, 0, method="sheet", fields="streams")
    assert_array_equal(found["streams"], expected["streams"])


def test_a_memory_limit_is_checked_before_the_sheet_is_built():
    with pytest.raises(MemoryError, match="sheet"):
        sheet_at(flow_of(lattice(24), 0 * lattice(24), memory_limit=120 * 24**3), [0, 0, 0])


@pytest.mark.parametrize("growth", [0, 0.05])
def test_initial_positions_near_a_lattice_give_its_sheet_for_ids_in_no_order(growth, expected):
    flow = in_any_order(SHUFFLED, initial=(Q + 0.01 + growth * MOVES) % 1)
    assert_same(sheet_at(flow, POINTS), expected)


def test_initial_positions_of_other_particles_are_refused():
    with pytest.raises(ValueError, match="initial= is of this run"):
        sheet_at(flow_of(Q, MOVES, initial=Q[SHUFFLED]), POINTS)
    with pytest.raises(ValueError, match="not initial conditions"):
        sheet_at(flow_of(Q, MOVES, initial=(Q + MOVES) % 1), POINTS)
    with pytest.raises(ValueError, match="same place as another"):
        sheet_at(flow_of(Q, MOVES, initial=Q[PLAIN // 2 * 2]), POINTS)


@pytest.fixture(scope="module")
def glass():
    return (lattice(24) + np.random.default_rng(0).uniform(-0.4, 0.4, (24**3, 3)) / 24) % 1


def test_a_glass_at_rest_is_one_stream_of_uniform_density(glass):
    found = sheet_at(flow_of(glass, 0 * glass, initial=glass), np.vstack([POINTS, glass[:50]]))
    assert_array_equal(found["streams"], 1)
    assert_allclose(found["density"], 1, rtol=1e-8)


def test_a_zoom_needs_its_initial_positions():
    fine = lattice(32)
    coarse, fine = (q[(q < 0.5).all(axis=1) == inside] for q, inside in ((Q, False), (fine, True)))
    q, masses = np.vstack([coarse, fine]), np.repeat([8.0, 1], [len(coarse), len(fine)]) / 32**3
    found = sheet_at(
        flow_of(q, waves(q, (0.3, 0, 0)), masses=masses, initial=q), POINTS * (0, 1, 1)
    )
    assert_array_equal(found["streams"], 1)
    assert_allclose(found["density"], 1 / 0.7, rtol=0.02)


def test_a_glass_follows_the_pancake(glass):
    flow, q = flow_of(glass, waves(glass), initial=glass), lattice((512, 4, 4))
    centres = POINTS[:30] * (0.6, 1, 1) - (0.3, 0, 0)
    found, truth = (sheet_at(one, centres, 0.15) for one in (flow, flow_of(q, waves(q))))
    for name in ("divergence", "density", "streams"):
        assert rms(found[name] - truth[name]) < 0.06 * rms(truth[name]), name
    middle = sheet_at(flow, POINTS * (0, 1, 1))
    assert (middle["streams"] % 2 == 1).all()
    assert np.median(middle["G"][:, 0, 0]) == pytest.approx(2.0994, rel=0.15)
    cells = flow.covering_grid(dims=3, method="sheet", window="cell", fields=["density"])
    assert cells["tessvel", "density"].d.mean() == pytest.approx(1, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "gadget4/lcdm32_z49.hdf5",
        "gadget4/split_z1.0.hdf5",
        "gadget4/lcdm32_kpc_z1.gadget1",
        "monofonic/test_2lpt_baryons_vrel_gadget.hdf5",
    ],
)
def test_the_files_of_simulation_codes(snapshots, name):
    flow = tv.VelocityField(tv.load_snapshot(snapshots / name))
    found = flow.at((POINTS, "unitary"), 0, method="sheet", fields=["streams"])
    assert "a cubic lattice of 32³" in found.provenance["sheet"]
    assert np.mean(found["streams"] == 1) > 0.85


@pytest.mark.slow
def test_real_initial_conditions_undo_a_renumbering(snapshots, tmp_path):
    import h5py

    for name in ("z49", "z0"):
        path = tmp_path / f"{name}.hdf5"
        path.write_bytes((snapshots / f"gadget4/lcdm32_{name}.hdf5").read_bytes())
        with h5py.File(path, "r+") as file:
            ids = file["PartType1/ParticleIDs"]
            ids[:] = np.random.default_rng(0).permutation(32**3)[ids[:] - 1]
    options = {"points": (POINTS, "unitary"), "radius": 0, "method": "sheet", "fields": ["density"]}
    expected = tv.VelocityField(snapshots / "gadget4/lcdm32_z0.hdf5").at(**options)
    found = tv.VelocityField(path, initial=tmp_path / "z49.hdf5").at(**options)
    assert_allclose(found["density"], expected["density"], rtol=1e-9)
    with h5py.File(path, "r+") as file:  # as SWIFT does when it adds gas
        file["PartType1/ParticleIDs"][:] *= 2
    found = tv.VelocityField(path, initial=tmp_path / "z49.hdf5").at(**options)
    assert_allclose(found["density"], expected["density"], rtol=1e-9)
    with pytest.raises(ValueError, match="initial="):
        tv.VelocityField(path).at(**options)
    with pytest.raises(ValueError, match="are not those"):
        tv.VelocityField(path, initial=snapshots / "gadget4/lcdm32_z49.hdf5").at(**options)
