"""Small files in the formats of the mesh codes: little more than headers and particles."""

import struct

import h5py
import numpy as np
from particle_code_files import hdf5, record
from reading_tools import MPC


def _fortran(path, *records):
    path.write_bytes(b"".join(record(np.asarray(values).tobytes()) for values in records))


def ramses(folder, positions, velocities, families, ndim=3, megaparsec=3.08e24):
    """Two processors' files of a 100 Mpc/h box at z = 1, with h = 0.7."""
    folder = folder / "output_00001"
    folder.mkdir()
    info = {"ncpu": 2, "ndim": ndim, "levelmin": 1, "levelmax": 1, "ngridmax": 9, "nstep_coarse": 0}
    physics = {
        "boxlen": 1.0,
        "time": -1.0,
        "aexp": 0.5,
        "H0": 70.0,
        "omega_m": 0.3,
        "omega_l": 0.7,
        "omega_k": 0.0,
        "omega_b": 0.04,
        "unit_l": 0.5 * 100 * megaparsec / 0.7,
        "unit_d": 0.3 * 1.88e-29 * 0.7**2 / 0.5**3,
        "unit_t": 0.5**2 / (70e5 / megaparsec),
    }
    lines = ["\n".join(f"{key} = {value}" for key, value in d.items()) for d in (info, physics)]
    lines.append("ordering type=hilbert\nDOMAIN ind_min ind_max\n1 0 32\n2 32 64\n")
    (folder / "info_00001.txt").write_text("\n\n".join(lines))
    names = [f"{kind}_{axis}, d" for kind in ("position", "velocity") for axis in "xyz"]
    names += ["mass, d", "identity, i", "levelp, i", "family, b", "tag, b"]
    (folder / "part_file_descriptor.txt").write_text(
        "# version: 1\n# ivar, name, type\n"
        + "".join(f"{i:2}, {n}\n" for i, n in enumerate(names, 1))
    )
    i4, zeros = np.int32, np.zeros
    for cpu, rows in enumerate(np.array_split(np.arange(len(positions)), 2), start=1):
        _fortran(
            folder / f"amr_00001.out{cpu:05d}",
            *map(i4, (2, ndim, [1, 1, 1], 1, 9, 0, 1)),
            *(1.0, i4([1, 1, 1]), *zeros(5), i4([0, 0]), zeros(3), zeros(7), zeros(5), 0.0),
            *(i4([0, 0]), i4([0, 0]), i4([1, 0]), i4([0]), i4([0] * 5), np.bytes_("hilbert")),
            *zeros(4),
        )
        _fortran(
            folder / f"part_00001.out{cpu:05d}",
            *map(i4, (2, ndim, len(rows), [0] * 4, 0)),
            *(0.0, 0.0, i4(0), *positions[rows].T, *velocities[rows].T),
            *(np.full(len(rows), 1 / len(positions)), i4(rows), np.ones(len(rows), i4)),
            *(np.int8(families[rows]), zeros(len(rows), np.int8)),
        )
    return folder / "info_00001.txt"


def nyx(folder, positions, velocities, named, radiation=0):
    """One grid over 1 Mpc at z = 1. Newer particle headers name their components."""
    folder = folder / "plt00000"
    for part in ("Level_0", "DM/Level_0"):
        (folder / part).mkdir(parents=True)
    cells, count = "((0,0,0) (1,1,1) (0,0,0))", len(positions)
    version = (
        "Version_Two_Dot_Zero_double\n3\n4\nmass\nxvel\nyvel\nzvel\n0\n1"
        if named
        else "Version_One_Dot_Zero_double\n3\n4"
    )
    texts = {
        "Header": f"HyperCLaw-V1.1\n1\ndensity\n3\n0.0\n0\n0 0 0\n1 1 1\n\n{cells}\n0\n"
        "0.5 0.5 0.5\n0\n0\n0 1 0.0\n0\n0 1\n0 1\n0 1\nLevel_0/Cell\n",
        "Level_0/Cell_H": f"1\n0\n1\n0\n(1 0\n{cells}\n)\n1\nFabOnDisk: Cell_D_00000 0\n",
        "Level_0/Cell_D_00000": "FAB ((8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)))"
        f"{cells} 1\n" + "\0" * 64,
        "job_info": " Nyx Job Information\n Cosmology Information\nOmega_m (comoving): 0.3\n"
        "Omega_lambda (comoving): 0.7\nh (comoving): 0.7\ngeometry.is_periodic = 1 1 1\n"
        f"nyx.comoving_OmR = {radiation}\n",
        "comoving_a": "0.5\n",
        "DM/Header": f"{version}\n{count}\n{count + 1}\n0\n1\n0 {count} 0\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    ids = np.column_stack([1 + np.arange(count), np.zeros(count)]).astype(np.int32)[:, : 2 * named]
    reals = np.column_stack([positions, np.full(count, 6e8), velocities])
    (folder / "DM/Level_0/DATA_00000").write_bytes(ids.tobytes() + reals.tobytes())
    return folder


def art(folder, positions, velocities, endian=">"):
    """The N-body code's 64 particles of two species, on a 16³ mesh over 100 Mpc/h at z = 1.

    Its pages hold 4² particles: first their x, then their y, and so on.
    """
    header = struct.pack(
        f"{endian}45s4fi7f4i5f", b"", 0.5, *[0] * 11, 4, 16, 2, 0, 0.3, 0.7, 0.7, 0, 0
    )
    extras = struct.pack(f"{endian}10f10i80f", 8, 120, *[0] * 8, 32, 64, *[0] * 87, 100)
    (folder / "PMcrda0.500.DAT").write_bytes(record(header + extras, endian))
    pages = np.column_stack([16 * positions + 1, velocities]).reshape(4, 16, 6).transpose(0, 2, 1)
    (folder / "PMcrs0a0.500.DAT").write_bytes(pages.astype(f"{endian}f4").tobytes())
    return folder / "PMcrs0a0.500.DAT"


def gamer(path, positions, velocities, kinds):
    """Two groups of patches over 2 x 1 x 1 Mpc/h at z = 1, with h = 0.7."""

    def compound(**values):
        dtype = [(key, np.asarray(value).dtype, np.shape(value)) for key, value in values.items()]
        return np.array(tuple(values.values()), dtype=dtype)

    units = {"Opt__Unit": 1, "Unit_L": MPC / 0.7, "Unit_T": MPC / 70e5, "Unit_M": 2.4e44}
    sizes = {"BoxSize": [2.0, 1.0, 1.0], "NX0": [8, 4, 4], "NPatch": [16, 0], "CellScale": [1, 1]}
    datasets = {
        "Info/KeyInfo": compound(
            FormatVersion=2509, Model=3, NLevel=1, PatchSize=2, Time=[0.5, 0.5], **sizes
        ),
        "Info/Makefile": compound(Model=3, Comoving=1, Particle=1),
        "Info/InputPara": compound(
            BoxSize=2.0, Opt__BC_Flu=[1] * 6, OmegaM0=0.3, Hubble0=0.7, **units
        ),
        "Tree/Corner": 2 * np.array(list(np.ndindex(4, 2, 2))),
        "Tree/Son": np.full(16, -1),
        "Tree/NPar": [len(positions)] + [0] * 15,
        "GridData/Dens": np.ones((16, 2, 2, 2)),
        "Particle/ParMass": np.full(len(positions), 1 / len(positions)),
        "Particle/ParType": kinds,
        "Particle/ParPUID": np.arange(len(positions))[::-1],
    }
    for axis, x, v in zip("XYZ", positions.T, velocities.T, strict=True):
        datasets |= {f"Particle/ParPos{axis}": x, f"Particle/ParVel{axis}": v}
    hdf5(path, {}, datasets)
    with h5py.File(path, "a") as file:
        file["Tree/Corner"].attrs["Cvt2Phy"] = 0.25
    return path


def flash(path, positions, velocities, cosmological):
    """A particle file over 1 comoving cm, at z = 1 if it is cosmological."""

    def table(kind, **values):
        return np.array(list(values.items()), dtype=[("name", "S80"), ("value", kind)])

    edges = {f"{a}{end}": side for a in "xyz" for side, end in enumerate(("min", "max"))}
    walls = {f"{axis}l_boundary_type": "periodic" for axis in "xyz"}
    names = [f"{kind}{axis}" for kind in ("pos", "vel") for axis in "xyz"] + ["tag"]
    datasets = {
        "file format version": [9],
        "integer scalars": table("i4", nxb=2, nyb=2, nzb=2, dimensionality=3, globalnumblocks=1),
        "real scalars": table("f8", time=1.0, scalefactor=0.5 if cosmological else 1),
        "real runtime parameters": table(
            "f8",
            omegamatter=0.3,
            cosmologicalconstant=0.7,
            omegaradiation=5e-5,
            hubbleconstant=70e5 / MPC,
            **edges,
        ),
        "logical runtime parameters": table("i4", usecosmology=cosmological),
        "string runtime parameters": table("S80", geometry="cartesian", **walls),
        "localnp": [len(positions)],
        "particle names": np.array(names, dtype="S24")[:, None],
        "tracer particles": np.column_stack([positions, velocities, np.arange(len(positions))]),
    }
    return hdf5(path, {}, datasets)
