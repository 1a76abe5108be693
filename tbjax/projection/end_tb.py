"""The milestones of WHO's End TB Strategy, and how a projection stands against them."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tbjax.projection.files import BASELINE
from tbjax.tables.statistics import summarise

# The fall from 2015, in per cent, of the incidence rate and of the number of deaths.
END_TB = {"incidence": {2025: 50, 2030: 80, 2035: 90}, "deaths": {2025: 75, 2030: 90, 2035: 95}}
END_TB_FROM = 2015
# WHO's figures appear late in the following year, and its latest report may not be to hand. So a
# milestone is taken to be past once the data are this many years short of it, or fewer.
_REPORTING_LAG = 2


class Reported(NamedTuple):
    """The fall from 2015 in the data, beside the baseline's median fall over the same years."""

    reported_year: float = math.nan
    reported_pct: float = math.nan
    fitted_pct: float = math.nan


class Milestone(NamedTuple):
    """How one scenario stands against one milestone. The falls are in per cent."""

    scenario: str
    indicator: str
    year: int
    milestone_pct: int
    probability: float
    median: float
    low: float
    high: float


def _falls(series: xr.DataArray, scenario: str, year: int) -> np.ndarray:
    then = series.sel(scenario=BASELINE, year=END_TB_FROM).values
    return 100 * (1 - series.sel(scenario=scenario, year=year).values / then)


def _reported(series: xr.DataArray, data: pd.Series, milestone: int) -> Reported:
    """The data for the milestone's year if it is past, or for the last year before it."""
    if not data.get(END_TB_FROM, 0) > 0:
        return Reported()
    year = int(data.index[data.index <= milestone].max())
    if year < milestone - _REPORTING_LAG:
        return Reported()
    fitted = float(np.median(_falls(series, BASELINE, year)))
    return Reported(year, 100 * (1 - data[year] / data[END_TB_FROM]), fitted)


def _by_year(targets: pd.DataFrame, output: str) -> pd.Series:
    rows = targets[(targets["output"] == output) & (targets["year"] % 1 == 0)]
    return rows["value"].groupby(rows["year"].astype(int)).mean()


def _starts_from_zero(data: pd.Series) -> bool:
    return bool(data.get(END_TB_FROM) == 0)


def _indicators(
    draws: xr.Dataset, targets: pd.DataFrame
) -> dict[str, tuple[xr.DataArray, pd.Series]]:
    """For each indicator that the model has: its draws, and its data by year."""
    people = draws["people"].to_series()

    def data(output: str) -> pd.Series:
        return _by_year(targets[targets["year"].isin(people.index)], output)

    found = {}
    if "incidence" in draws:
        found["incidence"] = draws["incidence"], data("incidence")
        if draws["incidence"].attrs.get("counts_people"):
            found["incidence"] = draws["incidence"] / draws["people"], data("incidence") / people
    if "deaths" in draws:
        among = 1 if draws["mortality"].attrs.get("counts_people") else people
        found["deaths"] = draws["deaths"], data("mortality") * among
    return {
        name: (series, known.dropna())
        for name, (series, known) in found.items()
        if not _starts_from_zero(known)
    }


def zero_base_notes(targets: pd.DataFrame) -> list[str]:
    """A sentence for each of End TB's indicators that has no fall, since it starts from zero."""
    return [
        f"The targets' {output} is 0 in {END_TB_FROM}, so no change since then is given."
        for output in ("incidence", "mortality")
        if _starts_from_zero(_by_year(targets, output))
    ]


def changes(draws: xr.Dataset, targets: pd.DataFrame) -> pd.DataFrame:
    """For each scenario, indicator and year from 2015: its change since then, in per cent."""
    frames, later = [], draws.sel(year=slice(END_TB_FROM, None))
    indicators = _indicators(later, targets) if END_TB_FROM in draws["year"].values else {}
    for index, scenario in enumerate(map(str, draws["scenario"].values)):
        for indicator, (series, _) in indicators.items():
            values = series.transpose("scenario", "draw", "year").values
            summary = summarise(100 * (values[index] / values[0, :, :1] - 1))
            about = {"scenario": scenario, "indicator": indicator, "year": later["year"].values}
            frames.append(pd.DataFrame(about | summary._asdict()))
    columns = ["scenario", "indicator", "year", "median", "low", "high"]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)


def milestones(draws: xr.Dataset, targets: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario and each milestone that is within the projection's years."""
    rows, years = [], draws["year"].values
    indicators = _indicators(draws, targets) if END_TB_FROM in years else {}
    for scenario in map(str, draws["scenario"].values):
        for indicator, (series, data) in indicators.items():
            for year, needed in END_TB[indicator].items():
                if year not in years:
                    continue
                falls = _falls(series, scenario, year)
                chance = float(np.mean(falls >= needed)) if falls.size > 1 else math.nan
                row = Milestone(scenario, indicator, year, needed, chance, *summarise(falls))
                rows.append((*row, *_reported(series, data, year)))
    table = pd.DataFrame(rows, columns=[*Milestone._fields, *Reported._fields])
    return table.astype({"reported_year": float})
