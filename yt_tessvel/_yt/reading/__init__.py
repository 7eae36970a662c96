"""From a yt dataset, a data container or arrays to plain columns and a corrected frame."""

from .arrays import from_arrays
from .dataset import open_snapshot
from .loading import load_snapshot
from .snapshot import Snapshot, Tally

__all__ = ["Snapshot", "Tally", "from_arrays", "load_snapshot", "open_snapshot"]
