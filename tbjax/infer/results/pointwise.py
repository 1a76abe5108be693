"""The log likelihood of each target in each draw, for leave-one-out cross-validation.

These are whole densities of the targets' `value`, constants and all, so that models with
different likelihoods can be compared. For a count they are probabilities.
"""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from scipy import stats

from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.likelihood import TINY, interval_edges, own_distribution, stated_spread
from tbjax.infer.problem.observed import dispersion_name
from tbjax.infer.problem.series import error_covariance, to_scale
from tbjax.infer.results.simulated import ByDraw


def _of_series(problem: Problem, rows: pd.DataFrame, predicted: ByDraw) -> ByDraw:
    """The errors are correlated, so each target's density is the one given all the others."""
    rows = problem.errors.loc[rows.index]
    value, offset = rows["value"].to_numpy(float), rows["offset"].to_numpy(float)
    share = rows["share"].to_numpy(bool)
    precision = np.linalg.inv(error_covariance(rows, problem.conventions))
    errors = to_scale(value, offset, share) - to_scale(predicted, offset, share)
    # The part of each error that the other errors do not lead one to expect, and its spread.
    surprise = errors @ precision / np.diag(precision)
    on_scale = stats.norm.logpdf(surprise, scale=np.diag(precision) ** -0.5)
    steepness = 1 / (value + offset) + share / (np.abs(100 - value) + offset)  # Of `to_scale`.
    return np.asarray(on_scale + np.log(steepness))


def _of_intervals(rows: pd.DataFrame, predicted: ByDraw) -> ByDraw:
    low, high, edge = interval_edges(rows)
    outside = (predicted - np.clip(predicted, low, high)) / edge
    return np.asarray(-(outside**2) / 2 - np.log((rows["high"] - rows["low"]).to_numpy(float)))


def _of_own(
    problem: Problem, rows: pd.DataFrame, predicted: ByDraw, values: Mapping[str, np.ndarray]
) -> ByDraw:
    """A multivariate distribution is one observation, which stands in its first target's place."""
    function, observed = problem.own[rows["output"].iloc[0]], rows["observed"].to_numpy(float)

    def of_draw(predicted: jax.Array, p: Mapping[str, jax.Array]) -> jax.Array:
        return own_distribution(function, rows, predicted, p).log_prob(observed)

    return np.asarray(jax.jit(jax.vmap(of_draw))(predicted, values)).reshape(len(predicted), -1)


def _of_stated(rows: pd.DataFrame, predicted: ByDraw, values: Mapping[str, np.ndarray]) -> ByDraw:
    kind, observed = rows["kind"].iloc[0], rows["observed"].to_numpy(float)
    mean = np.maximum(predicted / rows["per"].to_numpy(float), TINY)
    if kind == "normal":
        found = stats.norm.logpdf(observed, predicted, stated_spread(rows))
    elif kind == "lognormal":
        found = stats.lognorm.logpdf(observed, stated_spread(rows), scale=mean)
    elif kind == "poisson":
        found = stats.poisson.logpmf(observed, mean)
    elif kind == "binomial":
        total = rows["total"].to_numpy(float)
        found = stats.binom.logpmf(observed, total, np.minimum(mean / total, 1 - TINY))
    else:
        size = 1 / values[dispersion_name(rows["output"].iloc[0])][:, None]
        found = stats.nbinom.logpmf(observed, size, size / (size + mean))
    return np.asarray(found)


def log_likelihoods(
    problem: Problem, predicted: ByDraw, values: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, ByDraw]:
    """The places among the targets of those that the fit saw, and a column for each of them."""
    places, parts = [], []
    seen = problem.rows[problem.rows["seen"]]
    for (_, kind), rows in seen.groupby(["output", "kind"], sort=False):
        columns = problem.rows.index.get_indexer(rows.index)
        if kind == "series":
            part = _of_series(problem, rows, predicted[:, columns])
        elif kind == "intervals":
            part = _of_intervals(rows, predicted[:, columns])
        elif kind == "own":
            part = _of_own(problem, rows, predicted[:, columns], values)
        else:
            part = _of_stated(rows, predicted[:, columns], values)
        places.append(columns[: part.shape[1]])
        parts.append(part)
    order = np.argsort(np.concatenate(places))
    return np.concatenate(places)[order], np.hstack(parts)[:, order]
