"""What is public can never be taken back, so every change to it is made here on purpose."""

import inspect
import pkgutil
import subprocess
import sys

import pytest

import yt_tessvel as tv

POSITIONAL = {
    "VelocityField": "source particle_type",
    "Survey": "positions radial_velocities errors",
    "load_snapshot": "path",
    "save": "grid path",
    "load": "path",
    "moments": "grid field",
    "pdf": "grid field",
    "conditional": "grid field",
    "slopes": "grids field",
    "growth_rate": "grid n",
    "classify_web": "grid",
    "plot_slice": "source field",
    "plot_projection": "source field",
    "plot_web": "source",
    "plot_pdf": "grid field",
    "plot_comparison": "grid_x grid_y field",
    "plot_conditional": "grid field",
    "plot_profiles": "profiles field",
    "plot_spectra": "spectra linear",
    "make_snapshot": "path",
    "linear_spectrum": "k",
}
METHODS = {
    "from_arrays": "positions velocities box",
    "from_pieces": "pieces box",
    "covering_grid": "self radius dims",
    "covering_grids": "self radii dims",
    "save_grid": "self path radius dims",
    "convergence": "self radius dims",
    "at": "self points radius",
    "profiles": "self centres radii scale",
    "add_fields": "self radius",
    "power_spectra": "self dims",
    "tessellation": "self",
}


def test_the_public_names():
    assert set(tv.__all__) == set(dir(tv)) == {*POSITIONAL, "theory", "__version__"}
    assert {name for name in dir(tv.VelocityField) if name[0] != "_"} == set(METHODS)
    assert [m.name for m in pkgutil.iter_modules(tv.__path__) if m.name[0] != "_"] == ["theory"]
    with pytest.raises(AttributeError, match="no attribute 'Velocityfield'"):
        _ = tv.Velocityfield


def test_everything_is_documented_and_options_are_keyword_only():
    for owner, expected in ((tv, POSITIONAL), (tv.VelocityField, METHODS)):
        for name, words in expected.items():
            parameters = inspect.signature(getattr(owner, name)).parameters.values()
            assert [p.name for p in parameters if p.kind < p.VAR_POSITIONAL] == words.split()
            assert getattr(owner, name).__doc__


@pytest.mark.slow
def test_importing_loads_nothing_and_changes_nothing_in_yt():
    script = """
import sys
import yt_tessvel as tv
assert not {"numpy", "yt", "numba"} & set(sys.modules)
import yt
from yt.fields.local_fields import local_fields
from yt.utilities.object_registries import output_type_registry
from yt.visualization.plot_modifications import callback_registry
from yt.frontends import _all
import yt_tessvel._yt.snapshot.formats.gadget.swift_frontend  # as yt.load does, by our entry point
state = lambda: [list(each) for each in (local_fields, output_type_registry, callback_registry)]
before = state()
from yt_tessvel import *
assert state() == before and "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_name_is_imported_only_when_it_is_first_used():
    assert tv.moments is vars(tv)["moments"]


@pytest.mark.slow
def test_opening_a_flow_loads_no_slow_library_that_it_does_not_use(box_file):
    script = f"""
import sys
import yt_tessvel as tv
import yt_tessvel._cli.grid
tv.VelocityField({str(box_file)!r})
slow = {{"numba", "astropy", "pandas", "scipy.special", "scipy.linalg", "scipy.fft"}}
assert not slow & set(sys.modules), slow & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
