"""Opening whatever a command stored."""

from pathlib import Path
from typing import Any

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.data import storage
from tbjax.infer.posterior import Posterior

POSTERIOR = "posterior.nc"


def load(path: PathLike) -> Any:
    """A stored result: a `Posterior` for a calibration's folder, or a Dataset for a sweep's file."""
    path = Path(path)
    if path.is_dir():
        path = path / POSTERIOR
    with storage.read(path, lazy=True) as tree:
        kind = tree.attrs["tbjax_kind"]
    if kind == "sweep":  # One too large for memory is read as it is used.
        return storage.read(path, lazy=path.stat().st_size > 500e6).to_dataset()
    return Posterior.of(storage.read(path))


def load_posterior(path: PathLike) -> Posterior:
    result = load(path)
    if not isinstance(result, Posterior):
        raise InputError(f"{path} is not a calibration. Give the --out of `tbjax calibrate`.")
    return result
