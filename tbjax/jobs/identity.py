"""Whether a folder's calibration is the one that a command would make again."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from tbjax import _files
from tbjax.core.definition.model import Model
from tbjax.infer.problem import learnt
from tbjax.infer.problem.defaults import conventions_of
from tbjax.infer.results.posterior import Posterior
from tbjax.jobs.loading import POSTERIOR
from tbjax.jobs.settings import Settings
from tbjax.tables import storage
from tbjax.tables.targets import Targets

INPUTS = ".inputs"  # The file that holds a calibration's stamp.


def _identity(model: Model, targets: Targets, settings: Settings) -> str:
    """All that bears on a fit. The names of files do not, nor do other countries' figures."""
    figures = targets.replace(inputs={}, notes=(), account=(), gaps={}).to_dict()
    data = [_files.digest(np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(model.data)]
    which = [model.name, model.options, model.file_digest, model.defaults, data]
    options = dataclasses.asdict(settings)
    priors = settings.priors or conventions_of(model).learning.file
    options["priors"] = priors and learnt.read(priors).to_dict("list")
    return _files.json_text([_files.source_digest(), which, options, figures])


def _stamp(model: Model, targets: Targets, settings: Settings, result_digest: str) -> str:
    """A digest of a calibration's inputs and of its result, which may be saved over."""
    return _files.digest(_identity(model, targets, settings) + result_digest)


def stamp_file(
    posterior: Posterior, model: Model, targets: Targets, settings: Settings
) -> dict[str, str]:
    """The file to write beside the calibration that these inputs gave."""
    return {INPUTS: _stamp(model, targets, settings, posterior.attrs["tbjax_digest"])}


def is_in(folder: Path, model: Model, targets: Targets, settings: Settings) -> bool:
    """Whether the folder has the calibration that these inputs gave, with today's code."""
    if not all((folder / name).is_file() for name in (POSTERIOR, INPUTS)):
        return False
    with storage.read(folder / POSTERIOR, lazy=True) as stored:
        expected = _stamp(model, targets, settings, stored.attrs["tbjax_digest"])
    return (folder / INPUTS).read_text() == expected
