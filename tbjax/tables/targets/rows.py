"""The columns of a table of targets, and the times for which its rows stand."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

COLUMNS = ["output", "year", "value", "low", "high"]
# A table has each of these only if some row uses it.
OPTIONAL_COLUMNS = ["likelihood", "total", "population", "start", "end"]
COUNTS = ("poisson", "negative_binomial")
ROW_LIKELIHOODS = (*COUNTS, "binomial", "normal", "lognormal")
MID_YEAR = 0.5
LONGEST_FOLLOW_UP = 200  # A time up to this is in years since entry, and is no calendar year.
PER = 100_000  # The people to whom a rate refers.


def with_all_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table with every optional column: "" for no likelihood, and NaN for no number."""
    missing = {column: np.nan for column in OPTIONAL_COLUMNS if column not in table}
    full = table.assign(**missing)
    numbers = dict.fromkeys([*COLUMNS[2:], *OPTIONAL_COLUMNS[1:]], float)
    likelihoods = [name if isinstance(name, str) else "" for name in full["likelihood"]]
    return full.astype(numbers).assign(likelihood=pd.Series(likelihoods, full.index, str))


def tidy(table: pd.DataFrame, columns: Sequence[str] = COLUMNS) -> pd.DataFrame:
    """The table without optional columns that no row uses, and with whole years as integers."""
    full = with_all_columns(table).reset_index(drop=True)
    used = [c for c in OPTIONAL_COLUMNS if (full[c].notna() & (full[c] != "")).any()]
    whole = (full["year"] % 1 == 0).all()
    return full[[*columns, *used]].astype({"year": int if whole else float})


def is_whole_calendar_year(years: np.ndarray | float) -> np.ndarray:
    """Whether each number names a year, such as 2020, and not a moment."""
    return np.logical_and(years % 1 == 0, years > LONGEST_FOLLOW_UP)


def time_of(years: np.ndarray) -> np.ndarray:
    """A whole calendar year stands for its middle. Any other number is that very time."""
    return np.where(is_whole_calendar_year(years), years + MID_YEAR, years)


def times_of(table: pd.DataFrame) -> np.ndarray:
    """The time of each row, in decimal years. That of a period is its middle."""
    years = table["year"].to_numpy(float)
    if "start" not in table:
        return time_of(years)
    return np.where(table["start"].notna(), years, time_of(years))


def last_times(table: pd.DataFrame) -> np.ndarray:
    """The time of each row, or the end of its period."""
    return np.fmax(times_of(table), table["end"].to_numpy(float) if "end" in table else np.nan)


def is_after(table: pd.DataFrame, until: float | None) -> np.ndarray:
    """Whether each row is later than `until`. A whole calendar year includes all of itself."""
    if until is None or until == math.inf:
        return np.zeros(len(table), bool)
    years, last = table["year"].to_numpy(float), last_times(table)
    if is_whole_calendar_year(until):
        return last > until + 1
    yearly = (years % 1 == 0) & (times_of(table) != years)
    return np.where(yearly, years, last) > until


def is_hidden(table: pd.DataFrame, until: float | None, without: Collection[str]) -> np.ndarray:
    """Whether each row is kept from a fit."""
    return is_after(table, until) | table["output"].isin(without).to_numpy()


def calendar_years(table: pd.DataFrame) -> list[range]:
    """The calendar years that each row falls in."""
    full = with_all_columns(table)
    first = np.floor(np.fmin(times_of(full), full["start"])).astype(int)
    after = np.ceil(last_times(full)).astype(int)
    return [range(*ends) for ends in zip(first, after, strict=True)]
