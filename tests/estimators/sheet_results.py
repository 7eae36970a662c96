"""Work out one of everything that the sheet gives. Run under MPI, each rank saves its own copy."""

import sys

import numpy as np
import yt
from sheet_flows import STREAM_FIELDS, flow_of, lattice, sheet_at, sheet_grid, zeldovich

POINTS = np.random.default_rng(1).random((100, 3))


def results():
    q, random, found = lattice(18), np.random.default_rng(0), {}
    moves, order = zeldovich(q, 1.4, highest=2), random.permutation(len(q))
    flows = {
        "lattice": flow_of(q[order], moves[order], ids=order, masses=1.0 + order % 3),
        "renumbered": flow_of(q, moves, ids=order, initial=q),
        "glass": flow_of(q, moves, initial=(q + random.uniform(-0.02, 0.02, q.shape)) % 1),
        "one patch": flow_of(lattice(4), zeldovich(lattice(4), 0.2, highest=1)),
    }
    for label, flow in flows.items():
        for radius in (0, 0.1):
            values = sheet_at(flow, POINTS, radius, tolerance=0.1)
            found |= {
                f"{label} {radius} {name}": values[name] for name in ("G", *STREAM_FIELDS[:3])
            }
    values, made = sheet_grid(flows["lattice"], 0.2, 12, STREAM_FIELDS, tolerance=0.03)
    assert made["path"] == "fft"
    found |= {f"grid {name}": values[name] for name in ("G", "v", *STREAM_FIELDS[:3])}
    found["errors"] = np.array(list(made["errors"].values()))
    try:
        sheet_at(flow_of(q, moves, ids=order), POINTS)
    except ValueError as error:
        found["refused"] = np.array(float("no known order" in str(error)))
    return found


if __name__ == "__main__":
    yt.enable_parallelism()
    rank = yt.config.ytcfg.get("yt", "internals", "global_parallel_rank")
    np.savez(f"{sys.argv[1]}_{rank}", **results())
