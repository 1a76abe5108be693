"""The fitted outputs beside their targets: the table of `fit.csv`."""

import numpy as np
import pandas as pd

from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.observed import SERIES
from tbjax.infer.problem.series import NO_OFFSET, variance_in
from tbjax.infer.problem.units import is_per_cent
from tbjax.infer.results.posterior import FIT_COLUMNS
from tbjax.infer.results.predictions import Predictions
from tbjax.tables.scatter import inside
from tbjax.tables.targets.rows import tidy, time_of, times_of


def _rows_without_targets(problem: Problem, output: str, targets: pd.DataFrame) -> pd.DataFrame:
    """The whole years in which an output has no target, if it is shown year by year."""
    plain = targets[targets["start"].isna() & (targets["scale"] == 1)]
    # Monthly figures trace the output themselves, and yearly rows among them would only confuse.
    sparse = 0 < plain["year"].nunique() <= problem.years.size
    yearly = targets.empty or sparse or (plain["year"] % 1 == 0).any()
    has_target = np.isin(time_of(problem.years), times_of(plain))
    years = problem.years[yearly & ~has_target]
    return pd.DataFrame(
        {"output": output, "year": years, "scale": 1.0, "kind": "", "stated": False}
    )


def _table_of(problem: Problem, output: str, predictions: Predictions) -> pd.DataFrame:
    targets = problem.rows[problem.rows["output"] == output]
    errors = problem.errors[problem.errors["output"] == output]
    parts = [targets, _rows_without_targets(problem, output, targets)]
    rows = pd.concat([part for part in parts if len(part)]).reindex(columns=targets.columns)
    # Rows in the output's own unit come first, then counts and periods; each in order of time.
    order = np.lexsort([times_of(rows), rows["population"].notna(), rows["start"].notna()])
    rows = rows.iloc[order].reset_index(drop=True)
    offset = errors["offset"].iloc[0] if len(errors) else NO_OFFSET
    share = is_per_cent(problem.density.model, output)

    predictive = np.full((2, len(rows)), np.nan)
    if (errors["kind"] == "series").any():
        chosen = rows[rows["kind"].isin(["series", ""])]
        noise = variance_in(chosen["year"].to_numpy(float), errors, problem.conventions)
        predictive[:, chosen.index] = predictions.with_series_errors(chosen, noise, offset, share)
    named = ~rows["kind"].isin([*SERIES, ""])
    for _, chosen in rows[named].groupby("kind"):
        predictive[:, chosen.index] = predictions.with_likelihood(chosen, share)

    # So many of a total are shown as a share, as the model's output is.
    of_total = rows["total"].notna()
    given = [
        rows["value"].mask(of_total, rows["value"] * rows["per"]),
        rows["low"].mask(of_total),
        rows["high"].mask(of_total),
    ]
    figures = [*predictions.intervals(rows, offset, share), *predictive, *given]
    columns = dict(zip(FIT_COLUMNS[2:], figures, strict=True))
    return rows.assign(**columns, likelihood=rows["kind"].where(named, ""))


def fit_table(problem: Problem, predictions: Predictions) -> pd.DataFrame:
    """A row for each target, and for each other year of each output that is reported."""
    table = pd.concat([_table_of(problem, name, predictions) for name in problem.reported])
    return tidy(table, FIT_COLUMNS)


def share_inside(seen: pd.DataFrame, rounded: bool) -> dict[str, list[int]]:
    """For each output with bounds: the rows whose median is inside them, and all such rows.

    If the bounds are `rounded`, a median that rounds to a bound is inside.
    """
    rows = seen[seen["target_low"].notna()]
    within = inside(rows["median"], rows["target_low"], rows["target_high"], rounded)
    by_output = pd.Series(within, rows["output"]).groupby(level=0, sort=False)
    return {str(name): [int(years.sum()), len(years)] for name, years in by_output}
