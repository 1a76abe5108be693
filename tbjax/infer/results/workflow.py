"""The groups on which ArviZ's predictive checks and comparisons of models work."""

import math

import numpy as np
import xarray as xr
from scipy import special, stats

from tbjax.batch.designs import from_unit_cube
from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.density import Density
from tbjax.infer.problem.likelihood import Readings, ResultGrid
from tbjax.infer.results.pointwise import log_likelihoods
from tbjax.infer.results.simulated import ByDraw, simulated_targets
from tbjax.infer.steps import Solved, accurate

_PRIOR_DRAWS = 500  # Enough to sketch each prior in the report.
_PRIOR_PREDICTIONS = 200  # The first so many of them are solved.
# Draws are thinned to keep a group within this many numbers, which are 2 MB in single precision.
_MOST_NUMBERS = 500_000


def _prior_quantiles(density: Density) -> np.ndarray:
    return stats.qmc.LatinHypercube(density.size, seed=0).random(_PRIOR_DRAWS)


def prior(density: Density) -> xr.Dataset:
    """Draws of the fitted parameters and dispersions from their priors."""
    fitted = (*density.free, *density.dispersions)
    columns = [density.names.index(parameter.name) for parameter in fitted]
    # With every name, this shares a compiled program with the table of parameters.
    fixed = density.model.defaults | {name: float(x) for name, x in density.fixed.items()}
    draws = from_unit_cube(fitted, _prior_quantiles(density)[:, columns], fixed) if fitted else {}
    return xr.Dataset(
        {name: (("chain", "draw"), values[None]) for name, values in draws.items()},
        {"chain": [0], "draw": np.arange(_PRIOR_DRAWS)},
    )


def observed_data(problem: Problem) -> xr.Dataset:
    """The targets. ArviZ takes every variable for an observation, so only `value` is one."""
    table = problem.targets.table
    about = {name: ("target", column.to_numpy()) for name, column in table.items()}
    return xr.Dataset({"value": about.pop("value")}, {"target": np.arange(len(table)), **about})


def _group(
    problem: Problem, numbers: ByDraw, chains: int, draws: np.ndarray, places: np.ndarray | None
) -> xr.Dataset:
    """`numbers` has the chains end to end, and a column for each of the targets in `places`."""
    labels = observed_data(problem).reset_coords()[["output", "year"]]
    if places is not None:
        labels = labels.isel(target=places)
    with np.errstate(over="ignore"):  # A prior may predict anything.
        single = numbers.astype(np.float32).reshape(chains, len(draws), numbers.shape[1])
    return xr.Dataset(
        {"value": (("chain", "draw", "target"), single)},
        {"chain": np.arange(chains), "draw": draws, **labels.variables},
    )


def _predicted(problem: Problem, solved: Solved) -> ByDraw:
    grid = ResultGrid(list(solved.series), problem.density.times)
    return Readings(problem.rows, grid)(np.stack(list(solved.series.values()), axis=1))


def _simulated(
    problem: Problem, predicted: ByDraw, values: dict[str, np.ndarray], rng: np.random.Generator
) -> ByDraw:
    """NaN wherever the prediction is."""
    known = np.isfinite(predicted)
    simulated = simulated_targets(problem, np.where(known, predicted, 0), values, rng)
    return np.where(known, simulated, np.nan)


def _prior_predictive(problem: Problem, rng: np.random.Generator) -> xr.Dataset:
    """Draws in which the model cannot be solved are left out, as they are of the posterior."""
    z = special.ndtri(_prior_quantiles(problem.density)[:_PRIOR_PREDICTIONS])
    solved = accurate(problem.density, z)
    simulated = _simulated(problem, _predicted(problem, solved), solved.values, rng)
    kept = np.flatnonzero(np.isfinite(simulated).any(axis=1))
    return _group(problem, simulated[kept], 1, kept, None)


def predictive_groups(
    problem: Problem, solved: Solved, chains: int, length: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """By ArviZ's names. `solved` begins with the draws of the chains, end to end."""
    thinning = math.ceil(chains * length * len(problem.rows) / _MOST_NUMBERS)
    draws = np.arange(0, length, thinning)
    chosen = (length * np.arange(chains)[:, None] + draws).ravel()
    predicted = _predicted(problem, solved)[chosen]
    values = {name: column[chosen] for name, column in solved.values.items()}
    places, pointwise = log_likelihoods(problem, predicted, values)
    simulated = _simulated(problem, predicted, values, rng)
    return {
        "log_likelihood": _group(problem, pointwise, chains, draws, places),
        "posterior_predictive": _group(problem, simulated, chains, draws, None),
        "prior_predictive": _prior_predictive(problem, rng),
    }
