"""Every format opens as the first file of a process, before `yt.load` has imported anything."""

import json
import os
import subprocess
import sys

import mesh_code_files as mesh
import numpy as np
import particle_code_files as files
import pytest
from reading_tools import cloud

X, V = cloud()
#: For each of yt's classes, a function that writes one of its files into a folder.
WRITERS = {
    "GadgetHDF5Dataset": lambda f: files.gadget_hdf5(f / "s.hdf5", {1: (X, V)}, files.LCDM),
    "GizmoDataset": lambda f: files.gizmo(f / "s.hdf5", {1: (X, V)}),
    "GadgetDataset": lambda f: files.gadget_binary(f / "s", {1: (1e3 * X, V)}),
    "ArepoHDF5Dataset": lambda f: files.arepo(f / "s.hdf5", {1: (X, V)}),
    "TessvelSwiftDataset": lambda f: files.swift(f / "s.hdf5", X, V, files.SWIFT_LCDM),
    "GadgetFOFDataset": lambda f: files.gadget_catalogue(f, X, V, "GADGET-4"),
    "TipsyDataset": lambda f: files.tipsy(f / "run", X - 0.5, V),  # without a parameter file
    "AHFHalosDataset": lambda f: files.ahf(f, 1e3 * X, V),
    "RAMSESDataset": lambda f: mesh.ramses(f, X, V, np.ones(len(X))),
    "NyxDataset": lambda f: mesh.nyx(f, X, V, False),
    "DarkMatterARTDataset": lambda f: mesh.art(f, X, V),
    "GAMERDataset": lambda f: mesh.gamer(f / "Data_000000", X, V, np.full(len(X), 2)),
    "FLASHParticleDataset": lambda f: mesh.flash(f / "run_hdf5_part_0000", X, V, True),
}
REAL_FILES = {
    "EnzoDataset": "enzo/DD0010/moving7_0010",
    "ParticleDataset": "rockstar/rev1_14.0.bin",
}
# Each file gets a fork of a process that has only imported the package, which saves the imports.
SCRIPT = """
import json, os, sys
from yt_tessvel import load_snapshot
import yt
yt.set_log_level("error")
for path in sys.argv[1:]:
    if os.fork() == 0:
        try:
            found = type(load_snapshot(path)).__name__
        except Exception as error:
            found = repr(error)
        print(json.dumps(found), flush=True)
        os._exit(0)
    os.wait()
"""
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")]


def classes_of(paths):
    output = subprocess.check_output([sys.executable, "-c", SCRIPT, *paths], text=True)
    return [json.loads(line) for line in output.splitlines()]


def test_written_files(tmp_path):
    for name in WRITERS:
        (tmp_path / name).mkdir()
    assert classes_of(write(tmp_path / name) for name, write in WRITERS.items()) == list(WRITERS)


def test_real_files(snapshots):
    assert classes_of(snapshots / name for name in REAL_FILES.values()) == list(REAL_FILES)
