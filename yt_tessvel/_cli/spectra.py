"""``yt-tessvel spectra``: the power spectra of θ, δ and ω."""

import hashlib
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._yt import mpi
from .._yt.flow import snapshot_of
from .._yt.io.files import is_saved, save
from .._yt.io.output import check_output
from .._yt.results.spectra import PowerSpectra, columns_of
from . import outputs
from .parser import OF_PARTICLES, given
from .session import open_flow, say
from .tables.linear_spectrum import read_spectrum

_OF_SPECTRA = ("dims", "method", "corrected", "weight")
_FIRST_COLUMNS = ("k", "modes", "theta_theta", "delta_theta", "delta_delta", "omega_omega")


def run(arguments: Namespace) -> None:
    """Write the spectra, and any picture of them."""
    path = arguments.output or Path(f"{arguments.name}_spectra.csv")
    paths = [outputs.checked_name(path, outputs.RESULTS)]
    if arguments.plot or arguments.spectrum:
        picture = arguments.plot if isinstance(arguments.plot, Path) else path.with_suffix(".png")
        paths.append(outputs.checked_name(picture, outputs.PICTURES))
    outputs.check_outputs(paths, arguments)

    record, is_h5 = {"command": _fingerprint(arguments)}, path.suffix == ".h5"
    wanted = outputs.still_wanted(paths[is_h5:], arguments)
    if is_h5 and arguments.resume and mpi.from_all(is_saved(path, record))[0]:
        say(f"Kept {path}")
    elif is_h5:
        outputs.on_root(check_output, path, arguments.overwrite)  # it may be another job's
        wanted.append(path)
    if not wanted:
        return

    flow, linear = open_flow(arguments.snapshot, arguments), None
    if arguments.spectrum is not None:
        if (model := snapshot_of(flow).frame.cosmology) is None:
            raise ValueError("--spectrum is in Mpc/h, so it needs a snapshot with a cosmology")
        linear = read_spectrum(arguments.spectrum, model.hubble_constant)
    keywords = given(arguments, *_OF_SPECTRA)
    if arguments.cross or arguments.cross_particle_type:
        other = {"particle_type": arguments.cross_particle_type}
        other |= {"load": arguments.load_cross} if arguments.cross else {}
        source = arguments.cross or arguments.snapshot
        keywords["cross"] = open_flow(source, Namespace(**vars(arguments) | other))
    spectra = flow.power_spectra(**keywords)
    if path in wanted and not is_h5:
        outputs.on_root(outputs.write_table, _columns(spectra), path, arguments.overwrite)
    elif path in wanted:
        spectra.provenance.update(record)
        save(spectra, path, overwrite=arguments.overwrite)
        say(f"Wrote {path}")
    for picture in set(wanted) - {path}:
        outputs.on_root(_draw, spectra, linear, picture, arguments.overwrite)


def _fingerprint(arguments: Namespace) -> str:
    """Return a digest of the options and the input files, by which ``--resume`` knows its job."""
    names = *_OF_SPECTRA, *OF_PARTICLES, "cross_particle_type", "load", "load_cross", "load_initial"
    inputs = given(arguments, "snapshot", "cross", "initial").items()
    files = [
        (name, path.resolve(), path.stat().st_size, path.stat().st_mtime_ns)
        for name, path in inputs
        if path.exists()
    ]
    return hashlib.sha256(repr((given(arguments, *names), files)).encode()).hexdigest()[:32]


def _columns(spectra: PowerSpectra) -> dict[str, np.ndarray]:
    """Return the columns of the table, with a row for each shell."""
    arrays = {name: array for name, array in columns_of(spectra).items() if np.ndim(array)}
    first = {name: arrays[name] for name in _FIRST_COLUMNS if name in arrays}
    return first | {"trusted": spectra.trusted.astype(int)} | arrays


def _draw(
    spectra: PowerSpectra, linear: tuple[np.ndarray, np.ndarray] | None, path: Path, overwrite: bool
) -> None:
    """Write a picture of the spectra, against the linear (k, power) if that is given."""
    from matplotlib.figure import Figure  # only here: matplotlib is slow to load

    from .._plots.spectra import plot_spectra

    figure = plot_spectra(spectra, linear).figure
    assert isinstance(figure, Figure)
    outputs.write_picture(figure.savefig, path, overwrite)
