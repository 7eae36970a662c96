"""Wrong units and origins are caught by the physics of a snapshot, and right data never are."""

import functools
import re

import numpy as np
import pytest
from launching import mpirun, needs_mpi

import yt_tessvel as tv
from yt_tessvel._estimators.particles.source import SAMPLE_ROWS, Tally
from yt_tessvel._yt.snapshot import arrays, physics
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.observed import ObservedSnapshot

SIDE, H = 200.0, 0.7
LATTICE = (np.indices((32, 32, 32)).reshape(3, -1).T + 0.5) * SIDE / 32
RANDOM = np.random.default_rng(0).uniform(0, SIDE, (5000, 3))


@functools.cache
def displacements(seed):
    """A Gaussian potential flow of 9 Mpc/h rms, with a density spectrum of slope -1."""
    k = np.array(np.meshgrid(*[np.fft.fftfreq(32)] * 3, indexing="ij"))
    delta = np.fft.fftn(np.random.default_rng(seed).normal(size=(32, 32, 32)))
    psi = np.fft.ifftn(1j * k * delta / np.maximum((k**2).sum(0), 1e-9) ** 1.25, axes=(1, 2, 3))
    psi = psi.real.reshape(3, -1).T
    return psi * 9 / np.sqrt((psi**2).sum(axis=1).mean())


def zeldovich(z, seed=1):
    """Positions in Mpc/h and peculiar velocities with Ω = 1, where D = a and aHf = 100 / √a."""
    psi = displacements(seed) / (1 + z)
    return (LATTICE + psi) % SIDE, 100 * (1 + z) ** 0.5 * psi


def particles(x, v, z=0, box=SIDE, *, assumed=True, **more):
    snapshot = arrays.from_arrays(
        (x, "Mpccm/h"), (v, "km/s"), box, redshift=z, hubble_constant=H, omega_matter=1, **more
    )
    if assumed:
        snapshot.sources = {**snapshot.sources, "velocity": "assumed"}
    return snapshot


def tally(snapshot, **options):
    seen = ObservedSnapshot(snapshot, **options)
    return Tally.total(map(seen.tally, seen.chunks(["position", "velocity", "mass"])))


def check(snapshot, **options):
    ObservedSnapshot(snapshot, **options).check(tally(snapshot, **options))


def ratio_in(message):
    return float(re.search(r"theta is (\S+) times", str(message))[1])


# Velocities against the density


@pytest.mark.parametrize(
    ("z", "factor"),
    [(z, factor) for z in (1, 99) for factor in (41, 1 / 41, 1e3, 1e-3)]
    + [(5, 6**0.5)]
    + [(z, (1 + z) ** power) for z in (15, 99) for power in (0.5, -0.5)],
)
def test_an_assumed_unit_that_is_wrong_is_refused_with_its_factor(z, factor):
    x, v = zeldovich(z)
    with pytest.raises(ValueError, match="velocity_unit=") as caught:
        check(particles(x, factor * v, z))
    assert ratio_in(caught.value) == pytest.approx(factor, rel=0.15)
    assert ("sqrt(a)" in str(caught.value)) == (0.05 < factor < 20)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_wrong_prefix_of_the_length_is_refused(factor):
    x, v = zeldovich(1)
    with pytest.raises(ValueError, match="Mpccm/h wide") as caught:
        check(particles(factor * x, v, 1, factor * SIDE))
    assert ratio_in(caught.value) == pytest.approx(1 / factor, rel=0.15)


def test_a_stated_unit_is_only_doubted_and_only_once(log):
    x, v = zeldovich(49)
    snapshot = particles(x, 50**0.5 * v, 49, assumed=False)
    check(snapshot)
    check(snapshot)
    assert len(log.warnings()) == len(log.warnings("1/sqrt(a)")) == 1


@pytest.mark.parametrize("axis", [None, "z"])
def test_the_ratio_is_the_same_in_chunks_in_a_moving_box_and_in_redshift_space(axis, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_ROWS", 3000)
    x, v = zeldovich(49)
    snapshot = particles(x, 41 * v + 5000, 49)
    assert len(tally(snapshot).sample) == SAMPLE_ROWS
    with pytest.raises(ValueError, match="theta is 41 times"):
        check(snapshot, redshift_space=axis)


def test_a_subsample_serves_where_the_clustering_is_strong():
    x, v = (np.tile(column, (4, 1)) for column in zeldovich(0))
    waves = tally(particles(x, v)).waves
    exact = np.exp(-2j * np.pi * x @ physics._MODES.T / SIDE).mean(axis=0)
    assert 1e-4 < np.abs(waves[0] / len(x) - exact).max() < 4 / np.sqrt(4e4)


def test_a_region_that_streams_far_too_fast_is_doubted(log):
    x, v = zeldovich(1)
    inside = (x < 80).all(axis=1)
    check(particles(x[inside], 41 * v[inside], 1, None))
    assert log.warnings("is probably wrong")


def right_data():
    rng = np.random.default_rng(2)
    (x, v), (early, slow) = zeldovich(1), zeldovich(49)
    cells = np.ravel_multi_index((x // 12.5).astype(int).T, (16,) * 3)
    density = np.bincount(cells)[cells]
    wave = np.sin(2 * np.pi * LATTICE / SIDE)
    for seed in range(3):
        for z in (0, 3, 127):
            yield f"seed {seed} at z = {z}", *zeldovich(z, seed), z
    for name, kept in {
        "peaks": density > np.quantile(density, 0.8),
        "voids": density < np.quantile(density, 0.2),
        "a few": slice(None, None, 401),
    }.items():
        yield name, x[kept], v[kept], 1
    for radius in (30, 80, 110):
        inside = np.linalg.norm(early - SIDE / 2, axis=1) < radius
        yield f"a zoom of radius {radius}", early[inside], slow[inside], 49
    yield "redshift space", x + v * [0, 0, 2**-0.5 / 100], v, 1
    yield "neutrinos", early, slow + rng.normal(0, 1e5, v.shape), 49
    yield "a bulk flow", x, v + 3e4, 1
    yield "a glass at rest", LATTICE + rng.normal(0, 0.5, v.shape), 0 * v, 49
    yield "clustered points at rest", x, 0 * v, 1
    for speed in (1e-3, 1, 1000):
        yield f"a wave of {speed} on random points", RANDOM, speed * np.sin(RANDOM / 31.83), 1
        yield f"a wave of {speed} on clustered points", x, speed * np.sin(x / 31.83), 1
        yield f"three pancakes of {speed}", LATTICE + 20 * wave, speed * wave, 1


def test_right_data_pass_in_silence(log):
    for name, x, v, z in right_data():
        check(particles(x, v, z))
        assert not log.warnings(), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("gadget4/lcdm32_z49.hdf5", None),
        ("gadget_binary/simu_32_id.gad", None),
        ("gadget_format2/test_g2_snap.0", "Gas"),
        ("codes/arepo/fof_subhalo_tab_000.hdf5", "Group"),
    ],
)
def test_real_files_pass_as_they_are_and_fail_in_a_wrong_unit(snapshots, log, path, kind):
    snapshot = open_snapshot(snapshots / path, kind)
    seen, total = ObservedSnapshot(snapshot), tally(snapshot)
    log.records.clear()
    seen.check(total)
    assert not log.warnings()
    snapshot.sources = {"length": "assumed", "velocity": "file"}
    total.sample[:, 3:] *= 41
    total.waves[1:] *= 41
    with pytest.raises(ValueError, match=r"do not fit its density.*units_override"):
        physics.check_velocities(snapshot, total)


# Radial velocities

OBSERVER = np.array([30.0, -20, 100])
SIGHT = (RANDOM - OBSERVER) / np.linalg.norm(RANDOM - OBSERVER, axis=1, keepdims=True)
DISTANCE = np.linalg.norm(RANDOM - OBSERVER, axis=1)
NOISE = np.random.default_rng(3).normal(0, 300, len(RANDOM))


@pytest.mark.parametrize("count", [40, 5000])
@pytest.mark.parametrize("radial", [SIGHT @ [300, 0, 0], NOISE, 100 * DISTANCE + NOISE])
def test_radial_velocities_are_sent_to_the_survey(radial, count, log):
    x, v = RANDOM[:count].round(3), (radial[:, None] * SIGHT)[:count].round(2)
    check(arrays.from_arrays(x, v))
    assert len(log.warnings("tv.Survey")) == len(log.warnings("[30, -20, 100]")) == 1


@pytest.mark.parametrize(
    "v",
    [
        np.float32(70 * RANDOM + 300),
        np.sin(DISTANCE / 10)[:, None] * SIGHT,
        RANDOM @ np.diag([1, 1.002, 0.997]),
        NOISE[:, None] * [0, 0, 1],
        np.cross(RANDOM, [0, 0, 1]),
    ],
    ids=["expansion", "shells", "slight shear", "parallel", "rotation"],
)
def test_analytic_flows_are_not_taken_for_a_survey(v, log):
    check(arrays.from_arrays(RANDOM, v))
    assert not log.warnings()


# Haloes against the snapshot

HALOES = np.random.default_rng(4).uniform(0, SIDE, (200, 3))
SCATTER = np.random.default_rng(5).normal(0, 1, (40, 200, 3))
CLUMPS = np.vstack([LATTICE, *(HALOES + SCATTER)])


def check_haloes(haloes, x=CLUMPS, box=SIDE, **more):
    physics.check_haloes(particles(x, 0 * x, 1, box, **more), haloes, "the list", "Mend it")


@pytest.mark.parametrize(
    ("haloes", "change"),
    [
        (HALOES + SIDE / 2, "shifted by half the box"),
        (HALOES / 2, "divided by a"),
        (HALOES / H, "multiplied by h"),
        (HALOES / 2 / H, "multiplied by h/a"),
        (HALOES * 1000, "divided by 1000"),
        (HALOES / 1000, "multiplied by 1000"),
    ],
)
def test_haloes_off_the_peaks_are_refused_with_what_mends_them(haloes, change):
    with pytest.raises(ValueError, match=f"positions are {change}, so.*Mend it"):
        check_haloes(haloes)


def test_haloes_in_a_box_about_the_origin():
    x, box = CLUMPS - SIDE / 2, [[-SIDE / 2, SIDE / 2]] * 3
    check_haloes(HALOES - SIDE / 2, x, box)
    with pytest.raises(ValueError, match="are shifted by half the box"):
        check_haloes(HALOES, x, box)
    with pytest.raises(ValueError, match="are multiplied by h"):
        check_haloes(HALOES / H - SIDE / 2, x, box)


def test_haloes_pass_in_silence_where_they_fit_or_nothing_can_be_told(log):
    check_haloes(np.vstack([HALOES, [np.nan] * 3]))
    check_haloes(HALOES, CLUMPS[(CLUMPS < 70).all(axis=1)], None)  # a region
    check_haloes(HALOES[:3] / 2)
    check_haloes(HALOES / 2, zeldovich(49)[0])
    assert not log.warnings()


def test_points_that_are_not_this_runs_haloes_are_never_refused(log):
    snapshot = particles(CLUMPS, 0 * CLUMPS, 1)
    for number, points in enumerate(np.split(RANDOM, 5)):
        physics.check_haloes(snapshot, points, f"list {number}", "")
    assert len(log.warnings("from this run")) == 5


@pytest.mark.slow
def test_a_catalogues_own_array_is_checked_and_plain_points_are_not(snapshots, log):
    flow = tv.VelocityField(snapshots / "codes/arepo/snap_000.hdf5", workers=1)
    catalogue = tv.load_snapshot(snapshots / "codes/arepo/fof_subhalo_tab_000.hdf5")
    haloes, radius = catalogue.all_data()["Group", "particle_position"], (5, "Mpccm/h")
    assert flow.at(haloes, radius)["theta"].mean() < -0.5
    assert not log.warnings("peaks")
    with pytest.raises(ValueError, match=r"fof_subhalo_tab_000.*divided by a"):
        flow.at(haloes.to("Mpccm/h") / 2, radius)
    assert flow.at((haloes.to_value("Mpccm/h") / 2, "Mpccm/h"), radius)["theta"].mean() > -0.5


ON_TWO_RANKS = """
import sys, yt
yt.enable_parallelism()
import yt_tessvel as tv
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.physics import check_haloes
snapshot = open_snapshot(sys.argv[1])
x = next(snapshot.chunks(["position"]))["position"]
try:
    check_haloes(snapshot, x + 50, "the list", "")
except ValueError as error:
    print(error)
wrong = tv.load_snapshot(sys.argv[1], units_override={"velocity_unit": (41, "km/s")})
flow = tv.VelocityField(wrong, workers=1)
flow._snapshot._stored.sources["velocity"] = "assumed"
try:
    flow.at([50, 50, 50], (10, "code_length"))
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
@needs_mpi
def test_ranks_judge_all_the_particles_together(snapshots):
    status, output = mpirun(2, "-c", ON_TWO_RANKS, snapshots / "gadget4/split_z1.0.hdf5")
    assert status == 0, output
    assert output.count("are shifted by half the box") == output.count("do not fit its") == 2
    assert ratio_in(output) == pytest.approx(41 / 0.5**0.5, rel=0.1)  # the true unit is √a km/s
