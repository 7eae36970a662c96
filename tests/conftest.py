import logging
import os
import shutil
from pathlib import Path

import linear_flow as linear
import matplotlib
import numpy as np
import pytest
import yt
from hypothesis import HealthCheck, settings

import yt_tessvel as tv

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

SNAPSHOTS = Path(
    os.environ.get("TESSVEL_SNAPSHOTS", Path(__file__).parents[2] / "shared" / "snapshots")
)


@pytest.fixture(scope="session")
def snapshots(tmp_path_factory):
    """A scratch copy of the real snapshots, since yt writes beside what it reads."""
    if not (SNAPSHOTS / "expected.json").exists():
        reason = f"no real snapshots at {SNAPSHOTS}; set TESSVEL_SNAPSHOTS to their folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    copy = tmp_path_factory.mktemp("snapshots")
    for file in SNAPSHOTS.rglob("*"):
        if file.is_file():
            target = copy / file.relative_to(SNAPSHOTS)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    return copy


class Messages(logging.Handler):
    """Collects what goes through yt's logger."""

    def __init__(self):
        super().__init__()
        self.records = []

    def emit(self, record):
        self.records.append(record)

    def containing(self, text, level=logging.INFO):
        found = (record.getMessage() for record in self.records if record.levelno >= level)
        return [message for message in found if text in message]

    def warnings(self, text=""):
        return self.containing(text, logging.WARNING)


@pytest.fixture
def log():
    messages, level = Messages(), yt.mylog.level
    yt.mylog.addHandler(messages)
    yt.mylog.setLevel(logging.INFO)
    yield messages
    yt.mylog.removeHandler(messages)
    yt.mylog.setLevel(level)


@pytest.fixture(scope="session")
def open_flow():
    x = linear.positions()
    return tv.VelocityField.from_arrays(
        (x, "Mpccm/h"),
        (linear.velocity(x), "km/s"),
        linear.SIDE,
        periodic=False,
        fields={"temperature": (linear.temperature(x), "K")},
        workers=1,
        **linear.COSMOLOGY,
    )


@pytest.fixture(scope="session")
def open_grid(open_flow):
    """Unit cells from (2, 2, 2) to (8, 7, 6), all of them well inside the hull."""
    return open_flow.covering_grid(
        linear.RADIUS,
        (6, 5, 4),
        fields=["velocity", "temperature"],
        left_edge=2,
        right_edge=[8, 7, 6],
    )


@pytest.fixture(scope="session")
def bare_flow():
    """The same particles in kpc, with no cosmology."""
    x = linear.positions()
    return tv.VelocityField.from_arrays(
        (x, "kpc"), (linear.velocity(x), "km/s"), linear.SIDE, periodic=False, workers=1
    )


@pytest.fixture(scope="session")
def box_file(tmp_path_factory):
    """A periodic box of 40 Mpc/h at z = 1, whose code_length is kpc/h."""
    path = tmp_path_factory.mktemp("box") / "box.hdf5"
    return tv.make_snapshot(path, particles=12, box=40.0, **linear.COSMOLOGY)


@pytest.fixture(scope="session")
def box_flow(box_file):
    return tv.VelocityField(yt.load(box_file), workers=1)


@pytest.fixture(scope="session")
def box_grid(box_flow):
    return box_flow.covering_grid((5, "Mpccm/h"), 8, fields=["delta", "velocity"])


@pytest.fixture
def engine_calls(monkeypatch):
    """The number of centres in each measurement that is made."""
    from yt_tessvel._estimators.engine import Engine

    calls, measure, measure_tiles = [], Engine.measure, Engine.measure_tiles

    def counted(self, centres, request):
        calls.append(int(np.prod(centres.dims)) if hasattr(centres, "dims") else len(centres))
        return measure(self, centres, request)

    def counted_tiles(self, grid, request, tiles, deliver):
        calls.extend(int(np.prod(tile.dims)) for tile in tiles)
        measure_tiles(self, grid, request, tiles, deliver)

    monkeypatch.setattr(Engine, "measure", counted)
    monkeypatch.setattr(Engine, "measure_tiles", counted_tiles)
    return calls


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def docs_snapshot(tmp_path_factory):
    """The file that the docs' examples call snapshot.hdf5."""
    path = tmp_path_factory.mktemp("docs") / "snapshot.hdf5"
    return tv.make_snapshot(path, particles=32, box=100.0, omega_matter=0.3)
