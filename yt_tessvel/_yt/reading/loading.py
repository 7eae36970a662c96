"""Opening a snapshot file as a yt dataset."""

import os
from typing import Any

import yt


def load_snapshot(path: str | os.PathLike[str], **yt_load_arguments: Any) -> Any:
    """Open a snapshot or halo catalogue as a yt dataset."""
    return yt.load(path, **yt_load_arguments)
