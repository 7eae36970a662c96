"""Constants written out by hand, and short ways to make and read a snapshot."""

import math

import numpy as np
import yt
from yt.data_objects.particle_filters import ParticleFilter

from yt_tessvel._estimators.particles.source import Tally

MPC = 3.0856775814913673e24
KPC = MPC / 1000
KM_S_MPC = 1e5 / MPC
MSUN = 1.98841e33
PARSEC_PRECISION = 2e-7  # definitions of the parsec differ by 1e-7


def read(snapshot, *extra):
    """All particles as whole columns, after the checks that the operator makes."""
    columns = ["position", "velocity", "mass", *extra]
    chunks = list(snapshot.chunks(columns))
    snapshot.check(Tally.total(map(Tally.of, chunks)))
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in columns}


def hubble(h, matter, dark, redshift):
    """H(z) in 1/s, with curvature."""
    x = 1 + redshift
    return 100 * h * KM_S_MPC * math.sqrt(matter * x**3 + (1 - matter - dark) * x**2 + dark)


def assert_units(frame, length, velocity, rate):
    """The three numbers that scale a gradient."""
    np.testing.assert_allclose(
        [frame.length_cm, frame.velocity_cm_s], [length, velocity], rtol=PARSEC_PRECISION
    )
    if rate is None:
        assert frame.hubble is None
    else:
        np.testing.assert_allclose(frame.hubble, rate, rtol=PARSEC_PRECISION)


def cloud(count=64, seed=0):
    """Positions in the unit box and velocities, both exact in single precision."""
    rng = np.random.default_rng(seed)
    return rng.integers(1, 4096, (count, 3)) / 4096, rng.integers(-999, 999, (count, 3)) / 8


def in_memory(positions, velocities, **arguments):
    """`yt.load_particles` with IDs in order; a velocity may be an (array, unit) pair."""
    values, unit = velocities if isinstance(velocities, tuple) else (velocities, None)
    data = {"particle_mass": np.ones(len(positions)), "particle_index": np.arange(len(positions))}
    for axis, x, v in zip("xyz", positions.T, values.T, strict=True):
        data[f"particle_position_{axis}"] = x.copy()
        data[f"particle_velocity_{axis}"] = (v.copy(), unit) if unit else v.copy()
    return yt.load_particles(data, **arguments)


def add_filter(ds, name, base, field, test):
    """A particle filter on this dataset alone, which keeps those whose field passes the test."""

    def function(step, data):
        return test(data[step.filtered_type, field].d)

    assert ds.add_particle_filter(ParticleFilter(name, function, [field], base))
