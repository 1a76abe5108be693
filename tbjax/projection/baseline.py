"""What becomes of the fitted trends after the data end: they are held, or carried on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from tbjax._errors import require_known
from tbjax.core.definition.model import Model, Trend
from tbjax.infer.problem import trends

# Each baseline's name, and its words for a title.
BASELINES = {"hold": "today's programme held", "trend": "trends carried on"}
# Yearly factors that scatter by more than this come from years without a case. They are far from
# lognormal, whose median would be a small part of the average, and whose tail has huge epidemics.
_WIDEST_SCATTER = 0.75


class Course(NamedTuple):
    """A trend's knots, and its factor at them in each draw."""

    years: tuple[float, ...]
    factors: Float[np.ndarray, "draws knots"]


def choose_baseline(baseline: str | None, model: Model) -> str:
    """The baseline asked for, or else the one that the model declares."""
    baseline = model.baseline if baseline is None else baseline
    require_known(baseline, BASELINES, "baseline")
    return baseline


def continued(
    trend: Trend, fitted: Course, until: float, seed: Sequence[int] | None, seen: float = math.inf
) -> Course:
    """The trend with knots up to `until`. New ones are drawn from the prior, given the fitted.

    Without a `seed`, they take their most probable values. The fit had no data after `seen`.
    """
    years = max(fitted.years, trends.knot_years(trend, until), key=len)
    if trend.scatter_of and trend.slope > _WIDEST_SCATTER:
        known = max(2, int(np.searchsorted(fitted.years, seen, side="right")))
        return _averaged(Course(fitted.years[:known], fitted.factors[:, :known]), years, seed)
    (mean, root), known = trends.knot_prior(trend, years), len(fitted.years) - 1
    departures = np.log(fitted.factors[:, 1:]) - mean[1 : known + 1]
    past = scipy.linalg.solve_triangular(root[1 : known + 1, :known], departures.T, lower=True)
    shape = (len(years) - len(fitted.years), len(fitted.factors))
    fresh = np.zeros(shape) if seed is None else np.random.default_rng(seed).normal(size=shape)
    later = np.exp(mean[known + 1 :] + (root[known + 1 :] @ np.vstack([past, fresh])).T)
    return Course(years, np.hstack([fitted.factors, later]))


def _averaged(fitted: Course, years: tuple[float, ...], seed: Sequence[int] | None) -> Course:
    """Every new year gets the average of the fitted ones. With a `seed`, each draw weighs them at
    random, which is the Bayesian bootstrap of that average."""
    past = fitted.factors[:, 1:]
    weights = np.ones(past.shape)
    if seed is not None:
        weights = np.random.default_rng(seed).exponential(size=past.shape)
    average = np.average(past, axis=1, weights=weights, keepdims=True)
    later = average.repeat(len(years) - len(fitted.years), axis=1)
    return Course(years, np.hstack([fitted.factors, later]))


def held(fitted: Course, time: float) -> Course:
    """The trend as fitted up to `time`, and level from then on."""
    time = max(time, fitted.years[0])
    earlier = max(1, int(np.searchsorted(fitted.years, time)))
    # A trend is straight on a log scale, so its value at any time is a weighted mean of logs.
    weights = [np.interp(time, fitted.years, unit) for unit in np.eye(len(fitted.years))]
    last = np.exp(np.log(fitted.factors) @ weights)
    return Course(
        (*fitted.years[:earlier], time), np.column_stack([fitted.factors[:, :earlier], last])
    )


def baseline_note(baseline: str, fitted: Sequence[Trend], data_end: float) -> str:
    """What the baseline assumes, for a projection's notes."""
    opening = f"The baseline is {baseline!r}, {BASELINES[baseline]}:"
    smooth = ", ".join(trend.parameter for trend in fitted if not trend.scatter_of)
    if not smooth:
        return f"{opening} no trend was fitted, so both baselines are the model as it is written."
    if baseline == "hold":
        return (
            f"{opening} each fitted trend ({smooth}) stays at its value of {int(data_end)}, the "
            "last year of the data. The intervals do not allow for changes after that."
        )
    return (
        f"{opening} each fitted trend ({smooth}) goes on, with a slope that returns to its "
        "prior mean, and wanders as its prior allows. All else stays as it was last."
    )
