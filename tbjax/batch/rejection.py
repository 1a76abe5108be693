"""Rejection sampling: draw from the prior, and keep the runs that meet every interval."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from tbjax import _progress
from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.batch import sweep
from tbjax.batch.simulate import Runner, warn_of_failures
from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Scenario, Schedule
from tbjax.core.field.structure import output_names
from tbjax.tables.targets import Targets, as_targets, times_of
from tbjax.tables.targets.rows import COUNTS, with_all_columns

_SAME_TIME = 1e-5  # Years: about five minutes.


def is_instant_value(table: pd.DataFrame) -> pd.Series:
    """Whether each target is an output's value at one time, and not a count or over a period."""
    full = with_all_columns(table)
    counted = full["likelihood"].isin(COUNTS) | full[["total", "population"]].notna().any(axis=1)
    return ~counted & full["start"].isna()


def meets(runs: xr.Dataset, table: pd.DataFrame) -> np.ndarray:
    """Whether each run (rows) is inside the bounds of each target (columns)."""
    values = np.column_stack(
        [
            runs[output].sel(year=time, method="nearest", tolerance=_SAME_TIME)
            for output, time in zip(table["output"], times_of(table), strict=True)
        ]
    )
    return np.asarray((values >= table["low"].to_numpy()) & (values <= table["high"].to_numpy()))


def _intervals(table: pd.DataFrame, progress: bool) -> pd.DataFrame:
    """The targets that bound an output at an instant."""
    other = ~is_instant_value(table)
    if other.any():
        raise InputError(
            f"A target of {table['output'][other].iloc[0]} is a count, or is over a period. "
            "Rejection only compares an output at one time with a `low` and a `high`: write the "
            "target that way, or use `fit` or `sample`."
        )
    bounded = table.dropna(subset=["low", "high"])
    if bounded.empty:
        raise InputError("Rejection needs targets with a `low` and a `high`.")
    if progress and len(bounded) < len(table):
        _progress.say(f"{len(table) - len(bounded)} targets have no bounds, and are not used.")
    return bounded


def reject(
    model: Model,
    targets: Targets | pd.DataFrame | PathLike,
    runs: int,
    *,
    years: Sequence[float] = (),
    seed: int = 0,
    design: str = "random",
    parameters: Mapping[str, float] | None = None,
    schedules: Scenario | Sequence[Schedule] = (),
    progress: bool = True,
) -> xr.Dataset:
    """Draw from the prior, and keep the runs that are inside the bounds of every target.

    Args:
        model: The model, whose parameters with priors are drawn.
        targets: `Targets`, a DataFrame or the path of a table. A whole `year` means mid-year,
            and one with a fraction that very time. Targets without `low` and `high` are not
            used. Counts and periods are refused.
        runs: The number of draws to try.
        years: Further times at which to keep the outputs, in decimal years.
        seed: The same seed gives the same draws as it does in `sweep`.
        design: "random", "lhs" (a Latin hypercube) or "sobol".
        parameters: Values to hold fixed, by name.
        schedules: Changes of parameters over time, or a `Scenario` of them.
        progress: Whether to show progress.

    Returns:
        The runs that were kept, as from `sweep`, at the targets' times and `years`. `share_met`
        is the share of all draws that met each target, and `share_met_by_output` the share that
        met all of an output's. The attributes `draws` and `failed` count the runs.

    Examples:
        >>> import pandas as pd
        >>> import tbjax
        >>> box = {"output": "incidence", "year": [2020], "value": 180, "low": 90, "high": 360}
        >>> model = tbjax.models.mdr_treatment()
        >>> kept = tbjax.reject(model, pd.DataFrame(box), 200, progress=False)
        >>> bool((kept["incidence"] <= 360).all())
        True
    """
    table = _intervals(as_targets(targets, output_names(model)).table, progress)
    times = np.union1d(times_of(table), years)
    runner = Runner.checked(model, times, parameters or {}, schedules, tolerance=sweep.TOLERANCE)
    plan = sweep.plan(runner, runs, design, seed)
    outputs = table["output"].unique()
    kept, failures = [], []
    met, met_by_output = np.zeros(len(table)), np.zeros(len(outputs))
    for _, chunk in sweep.run_parts(plan, plan.parts(), None, None, progress):
        inside, status = meets(chunk, table), chunk["status"].values
        met += inside.sum(axis=0)
        met_by_output += [inside[:, table["output"] == name].all(axis=1).sum() for name in outputs]
        failures.append(status[status != 0])
        kept.append(chunk.isel(run=inside.all(axis=1)))
    failed = np.concatenate(failures)
    warn_of_failures(failed, plan.runs)
    result = xr.concat(kept, "run").assign_attrs(draws=plan.runs, failed=failed.size)
    names = [f"{row.output} in {row.year:g}" for row in table.itertuples()]
    shares = {
        "share_met": ("target", met / plan.runs),
        "share_met_by_output": ("output", met_by_output / plan.runs),
    }
    return result.assign(shares).assign_coords(target=names, output=list(outputs))
