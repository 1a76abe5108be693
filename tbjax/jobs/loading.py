"""Opening whatever a command stored."""

from pathlib import Path
from typing import Any

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.core.definition.model import Model
from tbjax.core.finding import find_model
from tbjax.infer.results.posterior import Posterior, fitted_model
from tbjax.projection.result import Projection
from tbjax.tables import storage

POSTERIOR = "posterior.nc"
_LARGEST_IN_MEMORY = 500e6  # Bytes. A laptop can spare this much.


def load(path: PathLike) -> Any:
    """Open a result that this or an earlier version of tbjax stored. No code in it is run.

    Args:
        path: A netCDF file, or a calibration's folder, which stands for its `posterior.nc`.

    Returns:
        A `Posterior`, a `Projection`, or a sweep's `xarray.Dataset`, by what the file holds. A
        sweep of over 500 MB is read as it is used, and its file stays open until you close it.

    Raises:
        InputError: If the file is missing or damaged, or comes from a later version.

    Examples:
        >>> import tbjax
        >>> model, targets = tbjax.models.mdr_treatment(), tbjax.who.targets("VNM")
        >>> tbjax.fit(model, targets, progress=False).save("best.nc")
        >>> tbjax.load("best.nc").targets.iso3
        'VNM'
    """
    path = Path(path)
    if path.is_dir():
        path = path / POSTERIOR
    with storage.read(path, lazy=True) as tree:
        kind = tree.attrs["tbjax_kind"]
    if kind == "sweep":  # One too large for memory is read as it is used.
        return storage.read(path, lazy=path.stat().st_size > _LARGEST_IN_MEMORY).to_dataset()
    if kind == "projection":
        return Projection(storage.read(path).to_dataset())
    return Posterior.of(storage.read(path))


def load_posterior(path: PathLike) -> Posterior:
    result = load(path)
    if not isinstance(result, Posterior):
        raise InputError(f"{path} is not a calibration. Give the --out of `tbjax calibrate`.")
    return result


def model_of(posterior: Posterior, name: str | None) -> Model:
    """The model that was fitted. That of a user is found by the `name` given to --model."""
    own = None if name is None else find_model(name, **posterior.meta["model"]["options"])
    return fitted_model(posterior, own)
