"""What the examples in this folder share: their options, and a snapshot to work on."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yt_tessvel as tv


@contextmanager
def example(description: str | None) -> Iterator[tuple[Any, int]]:
    """The dataset that the command line asks for, and the cells across a map."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("snapshot", nargs="?", help="a periodic cosmological box; by default ours")
    parser.add_argument("--particles", type=int, default=64, help="a side of our simulation")
    parser.add_argument("--resolution", type=int, default=300, help="cells across a map")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        path = options.snapshot or tv.make_snapshot(
            Path(scratch, "run.hdf5"), particles=options.particles
        )
        yield tv.load_snapshot(path), options.resolution
