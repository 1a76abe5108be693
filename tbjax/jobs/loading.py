"""Opening whatever a command stored."""

from pathlib import Path
from typing import Any

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.data import storage
from tbjax.infer.posterior import Posterior

POSTERIOR = "posterior.nc"


def load(path: PathLike) -> Any:
    """A stored result: a `Posterior` from a calibration's folder or its `posterior.nc`."""
    path = Path(path)
    if path.is_dir():
        path = path / POSTERIOR
    tree = storage.read(path)
    return Posterior.of(tree)


def load_posterior(path: PathLike) -> Posterior:
    result = load(path)
    if not isinstance(result, Posterior):
        raise InputError(f"{path} is not a calibration. Give the --out of `tbjax calibrate`.")
    return result
