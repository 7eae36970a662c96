"""Small files in the formats of the particle codes and halo finders."""

import struct

import h5py
import numpy as np

GADGET_UNITS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
LCDM = {"Omega0": 0.3, "OmegaLambda": 0.7, "HubbleParam": 0.7}
ISOLATED = {"Omega0": 0.0, "OmegaLambda": 0.0, "HubbleParam": 1.0, "Time": 2.5, "Redshift": 0.0}


def hdf5(path, attributes, datasets):
    with h5py.File(path, "w") as file:
        for group, values in attributes.items():
            file.require_group(group).attrs.update(values)
        for name, values in datasets.items():
            file[name] = values
    return path


def _particles(types):
    counts, datasets = np.zeros(6, dtype=np.int64), {}
    for number, (positions, velocities) in types.items():
        ids = counts.sum() + np.arange(len(positions), dtype=np.uint64)
        counts[number] = len(positions)
        datasets[f"PartType{number}/Coordinates"] = positions
        datasets[f"PartType{number}/Velocities"] = velocities
        datasets[f"PartType{number}/ParticleIDs"] = ids.astype(np.uint64)
        datasets[f"PartType{number}/Masses"] = np.full(len(positions), 0.125)
    header = {
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "MassTable": np.zeros(6),
        "NumFilesPerSnapshot": 1,
    }
    return header, datasets


def gadget_hdf5(path, types, header, extra=None, **groups):
    """At z = 1 in a box of side 1, unless `header` says otherwise."""
    counts, datasets = _particles(types)
    header = {**counts, "BoxSize": 1.0, "Time": 0.5, "Redshift": 1.0, **header}
    return hdf5(path, {"Header": header, **groups}, datasets | (extra or {}))


def gadget_binary(path, types, real="f4", integer="u4"):
    """Format 1, at z = 1 in a box of side 1000, with masses 1 + type in a block."""
    counts = [len(types[number][0]) if number in types else 0 for number in range(6)]
    header = struct.pack(
        "<6i6d2d2i6i2i4d", *counts, *[0] * 6, 0.5, 1, 0, 0, *counts, 0, 1, 1000, 0.3, 0.7, 0.7
    )
    blocks = [
        header.ljust(256, b"\0"),
        np.concatenate([x for x, _ in types.values()]).astype(real).tobytes(),
        np.concatenate([v for _, v in types.values()]).astype(real).tobytes(),
        np.arange(sum(counts), dtype=integer).tobytes(),
        np.repeat(np.arange(1, 7), counts).astype(real).tobytes(),
    ]
    path.write_bytes(b"".join(map(record, blocks)))
    return path


def record(data):
    """One record of a Fortran unformatted file."""
    marker = struct.pack("<i", len(data))
    return marker + data + marker


def gadget_catalogue(folder, positions, velocities, header):
    datasets = {}
    for kind in ("Group", "Subhalo"):
        datasets[f"{kind}/{kind}Pos"] = positions
        datasets[f"{kind}/{kind}Vel"] = velocities
        datasets[f"{kind}/{kind}Mass"] = np.ones(len(positions))
    counts = {
        f"{kind}_{scope}": len(positions)
        for kind in ("Ngroups", "Nsubgroups", "Nids")
        for scope in ("ThisFile", "Total")
    }
    header = {**counts, **LCDM, "NumFiles": 1, "BoxSize": 1.0, "Redshift": 1.0, **header}
    return hdf5(folder / "fof_subhalo_tab_000.0.hdf5", {"Header": header}, datasets)


def swift(path, positions, velocities, cosmology, header=None, periodic=1):
    """In Mpc and km/s. `cosmology` holds the attributes of that group, or is None."""
    counts, datasets = _particles({1: (positions, velocities)})
    parameters = {"InitialConditions:periodic": np.bytes_(str(periodic))}
    for key in ("h", "Omega_m", "Omega_lambda") if cosmology else ():
        parameters[f"Cosmology:{key}"] = np.bytes_(str(cosmology[key]))
    attributes = {
        "Header": {
            **counts,
            "Code": np.bytes_("SWIFT"),
            "BoxSize": np.ones(3),
            "Dimension": 3,
            "Time": 0.006,
            "Redshift": cosmology["Redshift"] if cosmology else 0.0,
            **(header or {}),
        },
        "Units": {
            "Unit length in cgs (U_L)": 3.08567758e24,
            "Unit mass in cgs (U_M)": 1.98841e43,
            "Unit time in cgs (U_t)": 3.08567758e19,
            "Unit temperature in cgs (U_T)": 1.0,
        },
        "Cosmology": {key: [value] for key, value in (cosmology or {}).items()},
        "Policy": {"cosmological integration": int(cosmology is not None)},
        "Parameters": parameters,
        "HydroScheme": {},
        "SubgridScheme": {},
    }
    return hdf5(path, attributes, datasets)


def _tipsy_dark(real):
    return np.dtype([("mass", ">f4"), ("x", real, 3), ("v", ">f4", 3), ("rest", ">f4", 2)])


def tipsy(path, positions, velocities, time=0.5, real=">f4", stars=0):
    """Dark matter, and then this many stars at rest at the origin."""
    dark = np.zeros(len(positions), _tipsy_dark(real))
    dark["mass"], dark["x"], dark["v"] = 0.3 / len(dark), positions, velocities
    header = struct.pack(">d6i", time, len(dark) + stars, 3, 0, len(dark), stars, 0)
    path.write_bytes(header + dark.tobytes() + bytes(44 * stars))
    return path


def read_tipsy_dark(path):
    """The dark matter of a standard Tipsy file, as it is on disk."""
    data = path.read_bytes()
    gas, dark = struct.unpack_from(">2i", data, 16)
    return np.frombuffer(data, _tipsy_dark(">f4"), dark, 32 + 48 * gas)


def ahf(folder, positions, velocities):
    """At z = 1 in a box of 1 Mpc/h, with positions in kpc/h."""
    (folder / "run.parameter").write_text("\n" * 11 + "AHF\nz 1.0\n")
    (folder / "run.log").write_text("simu.boxsize: 1.0\nsimu.omega0: 0.3\nsimu.lambda0: 0.7\n")
    names = ["ID", "Mvir", "Xc", "Yc", "Zc", "VXc", "VYc", "VZc"]
    header = "#" + " ".join(f"{name}({i + 1})" for i, name in enumerate(names))
    ids = np.arange(len(positions))
    table = np.column_stack([ids, np.full(len(ids), 1e9), positions, velocities])
    np.savetxt(folder / "run.z1.000.AHF_halos", table, header=header, comments="")
    return folder / "run.parameter"
