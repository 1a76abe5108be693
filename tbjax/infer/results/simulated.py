"""Observations that the model and the likelihood could have given."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.likelihood import own_distribution, stated_spread
from tbjax.infer.problem.observed import dispersion_name
from tbjax.infer.problem.series import Spreads, from_scale, to_scale

ByDraw = Float[np.ndarray, "draws rows"]
_LARGEST_MEAN = 1e18  # NumPy refuses a Poisson count with a larger one, which a prior may give.


def with_stated_errors(
    problem: Problem,
    rows: pd.DataFrame,
    predicted: ByDraw,
    values: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> ByDraw:
    """For rows of one output and one named likelihood, in the unit of their column `observed`."""
    kind, output = rows["kind"].iloc[0], rows["output"].iloc[0]
    mean = np.maximum(predicted, 0) / rows["per"].to_numpy()
    if kind == "normal":
        return rng.normal(predicted, stated_spread(rows))
    if kind == "lognormal":
        return mean * rng.lognormal(0, stated_spread(rows), mean.shape)
    if kind == "binomial":
        total = rows["total"].to_numpy(int)
        return rng.binomial(total, np.minimum(mean / total, 1))
    if kind == "negative_binomial":  # A Poisson count whose mean has a gamma distribution.
        dispersion = values[dispersion_name(output)][:, None]
        mean = rng.gamma(1 / dispersion, dispersion * mean)
    if kind in ("poisson", "negative_binomial"):
        return rng.poisson(np.minimum(mean, _LARGEST_MEAN))

    def own(key: jax.Array, predicted: jax.Array, p: Mapping[str, jax.Array]) -> jax.Array:
        return own_distribution(problem.own[output], rows, predicted, p).sample(key)

    keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(predicted))
    try:
        return np.asarray(jax.jit(jax.vmap(own))(keys, predicted, values))
    except NotImplementedError:  # A distribution that has only a density.
        return np.full(predicted.shape, np.nan)


def _with_series_errors(
    problem: Problem, rows: pd.DataFrame, predicted: ByDraw, rng: np.random.Generator
) -> ByDraw:
    """For all the rows of one series. Hidden years take their errors from the nearest seen."""
    output = rows["output"].iloc[0]
    known = problem.errors[problem.errors["output"] == output]
    later = rows.index.difference(known.index)
    spreads = Spreads.of(known)
    spreads = Spreads(*map(np.append, spreads, spreads.at(rows.loc[later, "year"].to_numpy(float))))
    root = np.linalg.cholesky(spreads.covariance(problem.conventions.errors_of(output)))
    errors = rng.normal(size=predicted.shape) @ root.T
    in_order = errors[:, known.index.append(later).get_indexer(rows.index)]
    offset, share = known["offset"].iloc[0], known["share"].iloc[0]
    return from_scale(to_scale(predicted, offset, share) + in_order, offset, share)


def simulated_targets(
    problem: Problem, predicted: ByDraw, values: Mapping[str, np.ndarray], rng: np.random.Generator
) -> ByDraw:
    """For each draw, another `value` of every target, hidden or not."""
    simulated = np.array(predicted, float)  # Intervals have no errors, and stay as predicted.
    for (_, kind), rows in problem.rows.groupby(["output", "kind"], sort=False):
        columns = problem.rows.index.get_indexer(rows.index)
        if kind == "series":
            simulated[:, columns] = _with_series_errors(problem, rows, predicted[:, columns], rng)
        elif kind != "intervals":
            observed = with_stated_errors(problem, rows, predicted[:, columns], values, rng)
            # A small rate that was read as a count is given back as a rate.
            simulated[:, columns] = observed * rows["per"].where(rows["total"].isna(), 1).to_numpy()
    return simulated
