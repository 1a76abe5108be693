"""What a calibration foresees for the targets after the last year that it saw."""

import numpy as np
import pandas as pd

from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.series import Spreads, from_scale, to_scale
from tbjax.infer.results.predictions import Predictions
from tbjax.tables.targets.rows import is_after, times_of

GROUP = "predictions"  # ArviZ's name for what is predicted out of sample.
QUANTILES = {"median": 0.5, "low": 0.025, "high": 0.975, "low_50": 0.25, "high_50": 0.75}
# The model's curve with an error of unknown sign; the last target seen, moved as the curve and the
# error may move; and the curve with the errors that those seen so far lead one to expect.
LEVEL, CHANGE, GIVEN_ERRORS = "level", "change", "given_errors"
_LEVELS = list(QUANTILES.values())


def _of_series(
    problem: Problem, predictions: Predictions, seen: pd.DataFrame, later: pd.DataFrame
) -> dict[str, np.ndarray]:
    """The quantiles of each forecast, for rows of one output. `seen` are of `error_model`."""
    offset, share = seen["offset"].iloc[0], seen["share"].iloc[0]
    count = len(seen)
    errors = problem.conventions.errors_of(seen["output"].iloc[0])
    past = Spreads.of(seen)
    future = past.at(later["year"].to_numpy(float))
    both = Spreads(*map(np.append, past, future))
    # With this root, later errors are a part that the earlier ones fix, and a part that is new.
    root = np.linalg.cholesky(both.covariance(errors))
    curves = predictions.on_scale(pd.concat([seen, later]), offset, share)
    targets = to_scale(seen["value"].to_numpy(float), offset, share)
    normal = predictions.rng.normal(size=curves.shape)
    blind = curves + normal @ root.T
    # For the years seen, put in the numbers that give each curve the errors that it really has.
    past_errors = targets - curves[:, :count]
    normal[:, :count] = np.linalg.solve(root[:count, :count], past_errors.T).T
    last = np.argmax(times_of(seen))
    draws = {
        LEVEL: blind,
        CHANGE: targets[last] + blind - blind[:, [last]],
        GIVEN_ERRORS: curves + normal @ root.T,
    }
    return {
        name: from_scale(np.quantile(values[:, count:], _LEVELS, axis=0), offset, share)
        for name, values in draws.items()
    }


def _forecasts(
    problem: Problem, predictions: Predictions, later: pd.DataFrame
) -> dict[str, np.ndarray]:
    """For rows that have one output and one kind of likelihood."""
    output, kind, share = later[["output", "kind", "share"]].iloc[0]
    if kind == "series":
        seen = problem.errors[(problem.errors["output"] == output) & problem.errors["seen"]]
        return _of_series(problem, predictions, seen, later) if len(seen) else {}
    if kind == "intervals":  # They say nothing of errors.
        return {}
    # Independent errors: those of the past say nothing more about the future.
    quantiles = predictions.with_likelihood(later, share, _LEVELS)
    return dict.fromkeys([LEVEL, CHANGE, GIVEN_ERRORS], quantiles)


def table(problem: Problem, predictions: Predictions) -> pd.DataFrame:
    """The `QUANTILES` of each forecast of each target after `until`, in the unit of `fit.csv`."""
    until = problem.options["until"]
    if until is None:
        return pd.DataFrame()
    hidden, frames = problem.rows[is_after(problem.rows, until)], []
    for (output, _), later in hidden.groupby(["output", "kind"], sort=False):
        target = later["value"].mask(later["total"].notna(), later["value"] * later["per"])
        about = {"output": output, "year": later["year"].astype(float), "target": target}
        for name, quantiles in _forecasts(problem, predictions, later).items():
            figures = dict(zip(QUANTILES, quantiles, strict=True))
            frames.append(pd.DataFrame({**about, "of": name, **figures}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
