"""When a fit reads the model, and the fixed steps in which it solves it."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.core.definition.model import Model
from tbjax.core.field.structure import structure
from tbjax.core.solvers.solve import Solver, check_years
from tbjax.tables.targets.rows import is_whole_calendar_year, last_times, time_of

# Spans of years and lists of times come in blocks, so that places share a compiled program.
_YEAR_BLOCK, _TIME_BLOCK = 5, 32
# Long steps end at least this many years before the first target, so that their error has faded.
_SETTLING_YEARS = 10
# A model with fewer states is quick to solve in short steps throughout.
_MANY_STATES = 64
# Within this many years of a start that is given, half a year is much of the time gone by.
_EARLY_YEARS = 10
_MONTH = 1 / 12  # Periods shorter than this are left to the check of the steps.


class Timing(NamedTuple):
    years: np.ndarray  # The whole years that the targets span.
    times: np.ndarray  # Every time at which the model is read, in order. The last may repeat.
    end: int  # The year at whose start the steps and the trends may stop.


def timing_of(model: Model, rows: pd.DataFrame) -> Timing:
    """The times that the rows need, and the middle of each year between them for the report."""
    needed = check_years(model, np.union1d(last_times(rows), rows["start"].dropna()))
    years = np.arange(math.floor(needed.min()), math.ceil(needed.max()))
    years = years[time_of(years) >= model.start_year]
    times = np.union1d(needed, time_of(years))
    times = np.pad(times, (0, -times.size % _TIME_BLOCK), mode="edge")

    last_year = math.ceil(times.max()) - 1  # The instant 2025.0 ends the year 2024.
    last_year_of_block = _YEAR_BLOCK * math.ceil(last_year / _YEAR_BLOCK)
    return Timing(years, times, end=last_year_of_block + 1)


def mid_year_notes(model: Model, rows: pd.DataFrame) -> list[str]:
    """A note if whole years may have been meant as anniversaries of the model's start."""
    years = rows.loc[rows["start"].isna(), "year"].to_numpy(float)
    first = years[is_whole_calendar_year(years)].min(initial=math.inf)
    if model.equilibrium or first - model.start_year > _EARLY_YEARS:
        return []
    return [
        f"A whole year means mid-year, so the target of {first:g} is compared with the model "
        f"{time_of(first) - model.start_year:g} years after its start. For years since entry, give "
        "the model start_year=0, and the targets the years 1, 2 and so on."
    ]


def fixed_steps(
    model: Model, rows: pd.DataFrame, timing: Timing, counted: tuple[str, ...]
) -> Solver:
    """Steps that are no longer than the shortest period, or than the shortest clock."""
    shortest = (rows["end"] - rows["start"]).min()  # NaN if no target is for a period.
    edges = structure(model).edges
    if edges is not None:
        shortest = np.fmin(shortest, edges.shortest_clock)
    step = model.step
    while step > shortest and step > _MONTH:
        step /= 2

    quiet_until = None
    if model.layout.size >= _MANY_STATES or step < model.step:
        latest = timing.times.min() - _SETTLING_YEARS
        quiet_until = _YEAR_BLOCK * math.floor(latest / _YEAR_BLOCK)
    solver = Solver.stepping("fixed", model, timing.end, step, quiet_until)
    return solver.counting(*counted).native_if_supported(model)
