"""Yearly series: arrays with an entry for each year, so that those of different files line up."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.tables.targets import COLUMNS

FIRST_YEAR, LAST_YEAR = 1900, 2200
YEARS = np.arange(FIRST_YEAR, LAST_YEAR + 1)


def missing() -> np.ndarray:
    """A yearly series with no figure."""
    return np.full(YEARS.size, np.nan)


def is_empty(series: np.ndarray) -> bool:
    return bool(np.isnan(series).all())


def added(*series: np.ndarray) -> np.ndarray:
    """The sum of whichever series have a figure in each year."""
    return np.where(np.isnan(series).all(axis=0), np.nan, np.nansum(series, axis=0))


def first_of(*series: np.ndarray) -> np.ndarray:
    """In each year, the figure of the first series that has one."""
    result = missing()
    for figures in series:
        result = np.where(np.isnan(result), figures, result)
    return result


def positive(series: np.ndarray) -> np.ndarray:
    """The series without its zeros, which in WHO's tables often mean "not reported"."""
    return np.where(series > 0, series, np.nan)


def extended(series: np.ndarray) -> np.ndarray:
    """A figure for every year: straight between those that have one, and level beyond them."""
    known = ~np.isnan(series)
    return np.interp(YEARS, YEARS[known], series[known]) if known.any() else series


def usual_ratio(series: np.ndarray, other: np.ndarray) -> float:
    """The median ratio in the years in which both are above 0; NaN if there is no such year."""
    both = (series > 0) & (other > 0)
    return float(np.median(series[both] / other[both])) if both.any() else np.nan


def yearly_table(series: dict[str, np.ndarray]) -> pd.DataFrame | None:
    """The year and these series, in each year in which any has a figure; `None` if none has."""
    known = ~np.isnan(list(series.values())).all(axis=0)
    if not known.any():
        return None
    return pd.DataFrame({"year": YEARS[known]} | {name: s[known] for name, s in series.items()})


def stacked_table(key: str, parts: dict[str, dict[str, np.ndarray]]) -> pd.DataFrame | None:
    """A yearly table for each part, one below another, with the parts' names under `key`."""
    tables = {name: yearly_table(series) for name, series in parts.items()}
    found = {name: table for name, table in tables.items() if table is not None}
    if not found:
        return None
    return pd.concat(found, names=[key, None]).reset_index(key).reset_index(drop=True)


class TargetRow(NamedTuple):
    output: str
    year: int
    value: float
    low: float
    high: float


class Estimate(NamedTuple):
    """Three yearly series."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def without_bounds(cls, value: np.ndarray) -> "Estimate":
        return cls(value, missing(), missing())

    @property
    def is_empty(self) -> bool:
        return is_empty(self.value)

    def rows(self, output: str) -> list[TargetRow]:
        known = ~np.isnan(self.value)
        columns = (series[known].tolist() for series in (YEARS, *self))
        return [TargetRow(output, *row) for row in zip(*columns, strict=True)]


def target_rows(estimates: dict[str, Estimate]) -> list[TargetRow]:
    return [row for output, estimate in estimates.items() for row in estimate.rows(output)]


def target_table(rows: list[TargetRow]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=COLUMNS)


class Counts(NamedTuple):
    """So many of so many in a year: a row of `Targets.programme` or of the table `coverage`."""

    name: str
    year: int
    some: float
    total: float
