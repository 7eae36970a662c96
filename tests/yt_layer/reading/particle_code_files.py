"""Small files laid out as the output routines of the particle codes and halo finders have them."""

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


def hdf5(path, attributes, datasets, **options):
    with h5py.File(path, "w") as file:
        for group, values in attributes.items():
            file.require_group(group).attrs.update(values)
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **options)
    return path


def _particles(types, slots=6, mass=0.125):
    counts, datasets = np.zeros(slots, dtype=np.int64), {}
    for number, (positions, velocities) in types.items():
        ids = counts.sum() + np.arange(len(positions), dtype=np.uint64)
        counts[number] = len(positions)
        datasets[f"PartType{number}/Coordinates"] = positions
        datasets[f"PartType{number}/Velocities"] = velocities
        datasets[f"PartType{number}/ParticleIDs"] = ids.astype(np.uint64)
        datasets[f"PartType{number}/Masses"] = np.full(len(positions), mass)
    header = {
        "NumPart_ThisFile": counts,
        "NumPart_Total": counts,
        "MassTable": np.zeros(slots),
        "NumFilesPerSnapshot": 1,
    }
    return header, datasets


def gadget_hdf5(path, types, header, extra=None, mass=0.125, options=(), **groups):
    """At z = 1 in a box of side 1, unless `header` says otherwise."""
    counts, datasets = _particles(types, max(6, max(types, default=0) + 1), mass)
    header = {**counts, "BoxSize": 1.0, "Time": 0.5, "Redshift": 1.0, **header}
    return hdf5(path, {"Header": header, **groups}, datasets | (extra or {}), **dict(options))


def arepo(path, types, config=(), **more):
    """AREPO repeats its units and cosmology in the header and the parameters."""
    header = {**LCDM, **GADGET_UNITS, "OmegaBaryon": 0.04, "NumPart_Total_HighWord": [0] * 6}
    parameters = {**LCDM, **GADGET_UNITS, "ComovingIntegrationOn": 1, "BoxSize": 1.0}
    config = {"VORONOI": np.bytes_(""), "NTYPES": 6.0, **dict(config)}
    return gadget_hdf5(path, types, header, Parameters=parameters, Config=config, **more)


def gizmo(path, types, comoving=True, **header):
    """GIZMO has only a header. Its units there are divided by h, and its box has one length."""
    h = 0.7 if comoving else 1.0
    omegas = {
        "Omega_Matter": 0.3,
        "Omega_Lambda": 0.7,
        "Omega_Baryon": 0.04,
        "Omega_Radiation": 0.0,
    }
    stated = {
        "GIZMO_version": 2022,
        "ComovingIntegrationOn": int(comoving),
        "HubbleParam": h,
        "UnitLength_In_CGS": 3.085678e24 / h,
        "UnitVelocity_In_CGS": 1e5,
        "UnitMass_In_CGS": 1.989e43 / h,
        "NumPart_Total_HighWord": [0] * 6,
    }
    return gadget_hdf5(path, types, stated | (omegas if comoving else {"Redshift": 0.0}) | header)


def gadget_binary(
    path, types, real="f4", integer="u4", endian="<", version=1, gas=("U",), **header
):
    """At z = 1 in a box of side 1000, with masses 1 + type in a block.

    The gas has the blocks named in `gas`, which hold 1, 2 and so on.
    """
    counts = [len(types[number][0]) if number in types else 0 for number in range(6)]
    stated = {"total": counts, "files": 1, "side": 1000, "cosmology": (0.3, 0.7, 0.7)} | header
    packed = struct.pack(
        f"{endian}6i6d2d2i6I2i4d",
        *(*counts, *[0] * 6, 0.5, 1, 0, 0, *stated["total"], 0),
        *(stated["files"], stated["side"], *stated["cosmology"]),
    )
    if "hubble" in stated:  # GADGET-4 with GADGET2_HEADER
        packed += struct.pack(f"{endian}d40x6q", stated["hubble"], *stated["total"])
    columns = {
        "POS": np.concatenate([x for x, _ in types.values()]),
        "VEL": np.concatenate([v for _, v in types.values()]),
        "ID": np.arange(sum(counts), dtype=np.uint64) + np.uint64(stated.get("first_id", 0)),
        "MASS": np.repeat(np.arange(1, 7), counts) * stated.get("mass", 1),
    }
    columns |= {name: np.full(counts[0], i + 1) for i, name in enumerate(gas) if counts[0]}
    blocks = {"HEAD": packed.ljust(256, b"\0")}
    for name, values in columns.items():
        blocks[name] = values.astype(endian + (integer if name == "ID" else real)).tobytes()
    with open(path, "wb") as file:
        for name, data in blocks.items():
            if version == 2:
                label = name.ljust(4).encode() + struct.pack(f"{endian}i", len(data) + 8)
                file.write(record(label, endian))
            file.write(record(data, endian))
    return path


def record(data, endian="<"):
    """One record of a Fortran unformatted file."""
    marker = struct.pack(f"{endian}i", len(data))
    return marker + data + marker


def gadget_catalogue(folder, positions, velocities, code="GADGET-3", files=1, subfind=True):
    """Groups and subhaloes alike, at z = 1, with these stored velocities. Returns the last file.

    AREPO's are in kpc/h, and GADGET-4's in Mpc/h; GADGET-3 does not say. GADGET-4 keeps its
    cosmology outside the header, and leaves out an empty group.
    """
    is_gadget4 = code == "GADGET-4"
    name, integer = ("Nsubhalos", np.uint64) if is_gadget4 else ("Nsubgroups", np.int32)
    run = {**LCDM, **GADGET_UNITS, "ComovingIntegrationOn": 1}
    groups = {
        "GADGET-3": {},
        "GADGET-4": {"Parameters": run | {"Hubble": 100.0}, "Config": {"PERIODIC": np.bytes_("")}},
        "AREPO": {"Parameters": run | {"UnitLength_in_cm": 3.085678e21}, "Config": {"VORONOI": ""}},
    }[code]
    groups |= {} if is_gadget4 else {"Group": {}, "Subhalo": {}, "IDs": {}}
    scale = 1000 if code == "AREPO" else 1
    # The last of several files has no haloes.
    parts = [*np.array_split(np.arange(len(positions)), max(files - 1, 1)), []][:files]
    for number, rows in enumerate(parts):
        header = {"NumFiles": files, "BoxSize": 1.0 * scale, "Time": 0.5, "Redshift": 1.0}
        for scope, count in {"ThisFile": len(rows), "Total": len(positions)}.items():
            counts = {"Ngroups": count, name: count * subfind, "Nids": 0}
            header |= {f"{key}_{scope}": integer(value) for key, value in counts.items()}
        datasets = {}
        for kind in ("Group", "Subhalo")[: 1 + subfind] if len(rows) else ():
            datasets[f"{kind}/{kind}Pos"] = scale * positions[rows]
            datasets[f"{kind}/{kind}Vel"] = velocities[rows]
            datasets[f"{kind}/{kind}Mass"] = np.ones(len(rows))
        suffix = f".{number}" * (files > 1 or code == "GADGET-3")
        attributes = {"Header": header | ({} if is_gadget4 else LCDM), **groups}
        path = hdf5(folder / f"fof_subhalo_tab_000{suffix}.hdf5", attributes, datasets)
    return path


SWIFT_UNITS = {
    "Unit length in cgs (U_L)": 3.08567758e24,
    "Unit mass in cgs (U_M)": 1.98841e43,
    "Unit time in cgs (U_t)": 3.08567758e19,
    "Unit current in cgs (U_I)": 1.0,
    "Unit temperature in cgs (U_T)": 1.0,
}
SWIFT_LCDM = {"Redshift": 1.0, "h": 0.7, "Omega_m": 0.3, "Omega_lambda": 0.7}


def swift(path, positions, velocities, cosmology, header=None, periodic=1, gas=0, scalars=False):
    """In Mpc and km/s. `cosmology` holds the attributes of that group, or is None.

    The first `gas` particles are also gas. SWIFT writes each number as an array of one element;
    with `scalars` the file is one that yt's own class opens.
    """
    types = {0: (positions[:gas], velocities[:gas])} if gas else {}
    counts, datasets = _particles(types | {1: (positions, velocities)}, slots=7)
    for name in ("SmoothingLengths", "Densities", "InternalEnergies") if gas else ():
        datasets[f"PartType0/{name}"] = np.full(gas, 1 / 64, dtype="f4")
    parameters = {"InitialConditions:periodic": periodic}
    if cosmology:
        matter = {"Omega_cdm": cosmology["Omega_m"] - 0.05, "Omega_b": 0.05, "Omega_m": -1}
        stated = {"h": cosmology["h"], "Omega_lambda": cosmology["Omega_lambda"], **matter}
        parameters |= {f"Cosmology:{key}": value for key, value in stated.items()}
    redshift = cosmology["Redshift"] if cosmology else 0.0
    numbers = {
        "Header": {
            **counts,
            "NumPart_Total": counts["NumPart_Total"].astype(np.uint32),
            "NumPart_Total_HighWord": np.zeros(7, dtype=np.uint32),
            "Code": np.bytes_("SWIFT"),
            "BoxSize": np.ones(3),
            "Dimension": 3,
            "Time": 0.006,
            "Redshift": redshift,
            "Scale-factor": 1 / (1 + redshift),
            "Virtual": 0,
            **(header or {}),
        },
        "Units": SWIFT_UNITS,
        "Cosmology": {"Cosmological run": int(bool(cosmology)), **(cosmology or {})},
        "Policy": {"cosmological integration": int(bool(cosmology))},
        "SubgridScheme": {},
    } | ({"HydroScheme": {"Adiabatic index": np.float32(5 / 3)}} if gas or scalars else {})
    attributes = {
        group: {k: v if scalars or k == "Code" else np.atleast_1d(v) for k, v in values.items()}
        for group, values in numbers.items()
    }
    attributes["Parameters"] = {key: np.bytes_(str(value)) for key, value in parameters.items()}
    return hdf5(path, attributes, datasets)


def swift_distributed(folder, positions, velocities, count=2):
    """So many parts and an empty one, and the virtual file that joins them."""
    parts = [*np.array_split(np.arange(len(positions)), count), np.arange(0)]
    total = {"NumPart_Total": [0, len(positions), 0, 0, 0, 0, 0], "NumFilesPerSnapshot": count + 1}
    for number, rows in enumerate(parts):
        swift(folder / f"snap.{number}.hdf5", positions[rows], velocities[rows], SWIFT_LCDM, total)
    path = swift(folder / "snap.hdf5", positions, velocities, SWIFT_LCDM, {"Virtual": 1})
    with h5py.File(path, "a") as file:
        for name in [f"PartType1/{name}" for name in file["PartType1"]]:
            shape, layout = file[name].shape, h5py.VirtualLayout(file[name].shape, file[name].dtype)
            for number, rows in enumerate(parts[:-1]):
                part = h5py.VirtualSource(f"snap.{number}.hdf5", name, (len(rows), *shape[1:]))
                layout[rows[0] : rows[-1] + 1] = part
            del file[name]
            file.create_virtual_dataset(name, layout)
    return path


def swift_initial_conditions(path, positions, velocities, writer):
    """In Mpc and km/s, as "monofonIC" or "MUSIC" write them at z = 1, or the "least" that do."""
    counts, datasets = _particles({1: (positions, velocities)}, slots=7)
    header = {"BoxSize": 1.0, "Flag_Entropy_ICs": 0, "NumPart_Total_HighWord": [0] * 7}
    groups = {"Units": SWIFT_UNITS}
    if writer == "least":
        header |= {"BoxSize": [1.0, 1.0, 1.0], "NumPart_Total": counts["NumPart_Total"]}
        del datasets["PartType1/Masses"], datasets["PartType1/ParticleIDs"]
    else:
        header |= {**counts, "Dimension": 3, "Time": [0.5], "Redshift": [1.0]}
    if writer == "MUSIC":
        header |= LCDM
        groups["Cosmology"] = {"Omega_b": 0.05, "Omega_cdm": 0.25, "Omega_lambda": 0.7, "h": 0.7}
    return hdf5(path, {"Header": header, **groups}, datasets)


def _tipsy_dark(real):
    return np.dtype([("mass", ">f4"), ("x", real, 3), ("v", ">f4", 3), ("rest", ">f4", 2)])


def tipsy(path, positions, velocities, time=0.5, real=">f4", stars=0):
    """Dark matter, and then this many stars at rest at the origin."""
    dark = np.zeros(len(positions), _tipsy_dark(real))
    dark["mass"], dark["x"], dark["v"] = 0.3 / len(dark), positions, velocities
    header = struct.pack(">d6i", time, len(dark) + stars, 3, 0, len(dark), stars, 0)
    path.write_bytes(header + dark.tobytes() + bytes(44 * stars))
    return path


def pkdgrav_hdf5(folder, positions, velocities, parts=1, ordered=True, units=None):
    """At z = 1, with two classes of mass. Every part has the totals, and counts one file."""
    counts = [0, len(positions), 0, 0, 0, 0]
    header = {
        "PKDGRAV version": np.bytes_("3.3"),
        **{"NumPart_ThisFile": counts, "NumPart_Total": counts, "NumFilesPerSnapshot": 1},
        **{"MassTable": np.zeros(6), "BoxSize": 0.7, "Time": 0.14, "Redshift": 1.0},
        **{"Hubble0": (8 * np.pi / 3) ** 0.5, "Cosmological run": 1, **LCDM},
    }
    stated = {"KpcUnit": 1000.0, "MsolUnit": 1.0, "SecUnit": 1.0} | (units or {})
    kinds = np.dtype([("class", "u1"), ("mass", "f8"), ("soft", "f8"), ("start", "u8")])
    light, half = 0.2 / len(positions), len(positions) // 2
    classes = np.array([(0, light, 0, 0), (1, 2 * light, 0, half)], kinds)
    for number, rows in enumerate(np.array_split(np.arange(len(positions)), parts)):
        columns = {
            "Coordinates": positions[rows],
            "Velocities": velocities[rows],
            "classes": classes,
        }
        if not ordered:
            columns |= {"class": np.uint8(rows >= half), "ParticleIDs": np.uint64(rows)}
        groups = {
            "Header": header,
            "Units": stated,
            "PartType1": {"iOrder": rows[0]} if ordered else {},
        }
        datasets = {f"PartType1/{name}": values for name, values in columns.items()}
        path = hdf5(folder / f"run.00010.{number}", groups, datasets)
    return path


def read_tipsy_dark(path):
    """The dark matter of a standard Tipsy file, as it is on disk."""
    data = path.read_bytes()
    gas, dark = struct.unpack_from(">2i", data, 16)
    return np.frombuffer(data, _tipsy_dark(">f4"), dark, 32 + 48 * gas)


def ahf(folder, positions, velocities):
    """At z = 1 in a box of 1 Mpc/h, with positions in kpc/h."""
    (folder / "run.parameter").write_text("\n" * 11 + "AHF\nz 1.0\n")
    stated = {"omega0": 0.3, "lambda0": 0.7, "boxsize": 1}
    (folder / "run.log").write_text("".join(f"simu.{k:<16}:  {v:g}\n" for k, v in stated.items()))
    names = [
        "ID",
        "hostHalo",
        "numSubStruct",
        "Mvir",
        "npart",
        "Xc",
        "Yc",
        "Zc",
        "VXc",
        "VYc",
        "VZc",
    ]
    header = "#" + "".join(f"{name}({i + 1})\t" for i, name in enumerate(names))
    rest = np.tile([0, 0, 1e9, 100], (len(positions), 1))
    table = np.column_stack([np.arange(len(positions)), rest, positions, velocities])
    formats = ["%d"] * 3 + ["%12.6g", "%10d"] + ["%16.8f"] * 3 + ["%8.2f"] * 3
    np.savetxt(folder / "run.z1.000.AHF_halos", table, formats, "\t", header=header, comments="")
    return folder / "run.parameter"
