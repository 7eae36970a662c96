"""Each Gadget file of the reference values, against its raw bytes and units written out."""

import json
import math
import struct

import h5py
import numpy as np
import pytest
import yt
from reading_tools import KPC, MPC, assert_units, hubble, read

from yt_tessvel._yt.snapshot.dataset import open_snapshot


def gadget_units(unit, a, h, matter, dark):
    return unit * a / h, 1e5 * math.sqrt(a), hubble(h, matter, dark, 1 / a - 1)


def hdf5(paths):
    parts = []
    for path in paths:
        with h5py.File(path) as file:
            header = {**file["Header"].attrs, **file["Parameters"].attrs}
            dark = file["PartType1"]
            parts.append([dark[name][:] for name in ("Coordinates", "Velocities", "ParticleIDs")])
    keys = ("Time", "HubbleParam", "Omega0", "OmegaLambda")
    return parts, header["BoxSize"], gadget_units(MPC, *map(header.get, keys))


def binary(paths):
    parts = []
    for path in paths:
        data, blocks = path.read_bytes(), []
        while data:
            (size,) = struct.unpack_from("<i", data)
            if size != 8:  # a label of format 2
                blocks.append(data[4 : 4 + size])
            data = data[size + 8 :]
        gas, dark = struct.unpack_from("<2i", blocks[0])
        (a,) = struct.unpack_from("<d", blocks[0], 72)
        side, matter, vacuum, h = struct.unpack_from("<4d", blocks[0], 128)
        types = ("<3f4", "<3f4", "<u4")
        parts.append([np.frombuffer(blocks[i + 1], types[i])[gas : gas + dark] for i in range(3)])
    return parts, side, gadget_units(KPC, a, h, matter, vacuum)


READERS = {
    "gadget_binary/simu_32_id.gad": binary,
    "gadget_format2/test_g2_snap.0": binary,
    "gadget4/lcdm32_kpc_z1.gadget1": binary,
    "gadget4/lcdm32_z0.hdf5": hdf5,
    "gadget4/lcdm32_z1.hdf5": hdf5,
    "gadget4/lcdm32_z49.hdf5": hdf5,
    "gadget4/split_z1.0.hdf5": hdf5,
    "gadget4/paper128.hdf5": hdf5,
}
# Those that the tests of their own frontends compare with the raw files.
ELSEWHERE = {"tipsy_cube/cube300.tbin", "enzo/DD0010/moving7_0010"}


def test_no_reference_file_is_left_out(snapshots):
    rows = json.loads((snapshots / "expected.json").read_text())
    assert {row["file"] for row in rows} == set(READERS) | ELSEWHERE


@pytest.mark.slow
@pytest.mark.parametrize("name", READERS)
def test_frame_and_columns(snapshots, name):
    siblings = (snapshots / name.replace(".0", f".{number}") for number in range(4))
    parts, side, units = READERS[name](sorted({p for p in siblings if p.exists()}))
    snapshot = open_snapshot(yt.load(snapshots / name))
    frame, got = snapshot.frame, read(snapshot, "id")
    assert_units(frame, *units)
    assert (frame.left, frame.right, frame.periodic) == ((0, 0, 0), (side,) * 3, (True,) * 3)
    for column, raw in zip(("position", "velocity", "id"), zip(*parts, strict=True), strict=True):
        assert np.array_equal(got[column], np.concatenate(raw))
