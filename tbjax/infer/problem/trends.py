"""Fitted trends: their knots, their prior, and their continuation into the future."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tbjax.core.definition.model import Model, Trend
from tbjax.core.definition.schedules import Knots
from tbjax.tables.scatter import scatter

_REGULAR_FROM = 2000  # Knots are evenly spaced from this year, as `Trend` describes.
_LEAST_SCATTER = 0.1  # So that yearly factors can still move where a short series looks smooth.


def trends_of(model: Model, usual: Sequence[str]) -> tuple[Trend, ...]:
    """The model's own trends; or if it lists none, one on each `usual` parameter that it has."""
    if model.trends is not None:
        return tuple(model.trends)
    return tuple(Trend(name) for name in usual if name in model.defaults)


def knot_years(trend: Trend, until: float) -> tuple[float, ...]:
    """The knots, up to the first at or after `until`; or the years that have a factor."""
    if trend.scatter_of:
        return tuple(np.arange(_REGULAR_FROM - 1.0, max(until, _REGULAR_FROM + 1)).tolist())
    later = np.arange(_REGULAR_FROM, max(until, _REGULAR_FROM) + trend.spacing, trend.spacing)
    return (float(trend.start), *later[later > trend.start].astype(float).tolist())


def prior_factor(trend: Trend, years: Sequence[float]) -> Float[np.ndarray, "knots knots-1"]:
    """The matrix that turns independent standard normals into the log factor at each knot.

    It is lower triangular, and more knots only add to it: the past never depends on the future.
    """
    if trend.scatter_of:
        return trend.slope * np.eye(len(years))[:, 1:]
    # The slopes between the knots are correlated, and the log factor adds up their rises.
    widths = np.diff(years)
    middles = np.asarray(years[:-1]) + widths / 2
    correlation = np.exp(-np.abs(middles[:, None] - middles) / trend.memory)
    rises = trend.slope * widths[:, None] * np.linalg.cholesky(correlation)
    return np.vstack([np.zeros(widths.size), np.cumsum(rises, axis=0)])


class KnotPrior(NamedTuple):
    """The log factor at each knot is `mean + root @ z`, for independent standard normals `z`."""

    mean: Float[np.ndarray, " knots"]
    root: Float[np.ndarray, "knots knots-1"]


def knot_prior(trend: Trend, years: Sequence[float]) -> KnotPrior:
    return KnotPrior(trend.drift * (np.asarray(years) - years[0]), prior_factor(trend, years))


def scaled_to(trend: Trend, seen: pd.DataFrame) -> Trend:
    """The trend with the `slope` that the targets call for, if it has a factor for each year."""
    if not trend.scatter_of:
        return trend
    spread = scatter(seen[seen["output"] == trend.scatter_of]).spread
    return dataclasses.replace(trend, slope=max(spread, _LEAST_SCATTER))


def schedule(trend: Trend, years: Sequence[float], factors: Array | np.ndarray) -> Knots:
    if trend.scatter_of:
        # Each New Year stands twice, with the factors before and after it: 0, 1, 1, 2, 2, ...
        twice = np.arange(1, 2 * len(years) - 1) // 2
        steps = tuple(np.repeat(years[1:], 2).tolist())
        return Knots(trend.parameter, steps, multiply=factors[twice], log=True)
    return Knots(trend.parameter, tuple(years), multiply=factors, log=True)


def variable_name(trend: Trend) -> str:
    """The trend's name in a posterior."""
    return f"{trend.parameter}_factor"
