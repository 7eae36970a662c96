"""Calls of yt's own readers, with an error that says what to do if they fail."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def naming_the_cause(ds: Any) -> Iterator[None]:
    """Turn a failure of yt to read a dataset, or to open a path, into an error with a cure."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or "from_arrays" in str(error):
            raise
        cure = "Check its arguments" if isinstance(ds, str) else "Try tv.load_snapshot for yt.load"
        raise ValueError(
            f"yt cannot read {ds}: {type(error).__name__}: {error}. {cure}, or read its particles "
            "in another way and pass them to VelocityField.from_arrays"
        ) from error


def build_index(ds: Any) -> None:
    """Have yt build its index and its list of fields, which is collective under MPI."""
    with naming_the_cause(ds):
        ds.index  # noqa: B018
