"""Building yt's index, with an error that says what to do if that fails."""

from typing import Any


def build_index(ds: Any) -> None:
    """Have yt build its index and its list of fields, which is collective under MPI."""
    try:
        ds.index  # noqa: B018
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, ZeroDivisionError) and (ds.domain_width.d == 0).any():
            raise ValueError(
                f"the particles of {ds} lie in one plane; a velocity gradient needs 3-D data"
            ) from error
        raise ValueError(
            f"yt cannot read the particles of {ds}: {type(error).__name__}: {error}. If it came "
            "from yt.load, try tv.load_snapshot; else pass them to VelocityField.from_arrays"
        ) from error
