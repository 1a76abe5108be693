"""Reading a user's table of targets, and refusing rows that cannot be right."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax._errors import InputError, nearest, require_known
from tbjax.tables.outputs import is_share, unit
from tbjax.tables.reading import numbers
from tbjax.tables.reading.tables import InputTable, column_key
from tbjax.tables.targets.dates import read_times
from tbjax.tables.targets.rows import (
    COLUMNS,
    COUNTS,
    LONGEST_FOLLOW_UP,
    OPTIONAL_COLUMNS,
    PER,
    ROW_LIKELIHOODS,
    is_whole_calendar_year,
    tidy,
    times_of,
    with_all_columns,
)

MAX_TARGETS = 2000
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
_KNOWN = (*COLUMNS, *OPTIONAL_COLUMNS)
_SYNONYMS = {
    **dict.fromkeys(["date", "time", "period", "periodid"], "year"),
    **dict.fromkeys(["start_date", "period_start"], "start"),
    **dict.fromkeys(["end_date", "period_end"], "end"),
}
# A bound's column has one of these words, and otherwise only words of `_ABOUT_BOUNDS`.
_BOUNDS = {
    "low": {"lo", "low", "lower", "lwr", "lb", "lcl", "lci", "ll", "min", "minimum"},
    "high": {"hi", "high", "upper", "upr", "ub", "ucl", "uci", "ul", "max", "maximum"},
}
_ABOUT_BOUNDS = {
    *("bound", "bounds", "bd", "limit", "ci", "cri", "ui", "95", "conf", "confidence"),
    *("uncertainty", "interval", "value", "val", "estimate", "est"),
}
_UNCERTAINTY = {"se", "sd", "sigma", "std", "stderr", "error", "deviation", "variance", "ci", "ui"}
_LIKELIHOOD_NAMES = {name.replace("_", ""): name for name in ROW_LIKELIHOODS} | {
    **dict.fromkeys(["negbin", "negbinomial", "nbinom"], "negative_binomial"),
    "gaussian": "normal",
}
# No population has had a fifth of its people fall ill with TB, or die of it, in a year.
_MOST_EVENTS = 20_000
# Notifications or deaths this many times the incidence beside them are in another unit.
_MOST_TIMES_INCIDENCE = 20
# Per 100,000. A series that never passes these is a per cent, or a rate for each person.
_LEAST_RATES = {
    **dict.fromkeys(["incidence", "notifications", "prevalence"], 0.5),
    "survey_prevalence": 5,
    "mortality": 0.01,
}
# A user's series that is this many times below the country's own is in another unit.
_OTHER_UNITS = 100


class _Row(NamedTuple):
    output: str
    year: float
    value: float
    low: float
    high: float
    likelihood: str
    total: float
    population: float
    start: float
    end: float


def _words(column: str) -> set[str]:
    return set(re.findall(r"[a-z]+|\d+", column))


def standard_name(column: str) -> str:
    """Our name for a column, or its own if it is none of ours."""
    words = _words(column.replace("bound", "_bound")) - _ABOUT_BOUNDS
    for bound, names in _BOUNDS.items():
        if len(words) == 1 and words <= names:
            return bound
    return _SYNONYMS.get(column, column)


def is_known(column: str) -> bool:
    return standard_name(column) in _KNOWN


def _rename_columns(table: InputTable) -> list[str]:
    """Give the columns our names, and return notes on those that are not used."""
    own = table.columns
    table.columns = [c if standard_name(c) in own else standard_name(c) for c in own]
    unused = [column for column in table.columns if column not in _KNOWN]
    periods = {"start", "end"} & set(table.columns)
    table.require("output", *(("start", "end") if periods else ("year",)), "value")
    if ("low" in table.columns) != ("high" in table.columns):
        table.require("low", "high")
    notes = []
    for column in unused:
        about_errors = _words(column) & (_UNCERTAINTY | _BOUNDS["low"] | _BOUNDS["high"])
        if about_errors and "low" not in table.columns:
            raise InputError(
                f"{table.name}: the column {column!r} seems to give the uncertainty, but cannot be "
                "read. Give the ends of a 95% interval in columns named low and high, or remove it."
            )
        if column in ("month", "quarter", "week", "day") and not periods:
            raise InputError(
                f"{table.name}: the column {column!r} cannot be read. Give each row's period as "
                "`start` and `end`, such as 2020-03-01 and 2020-03-31, or a date under `year`."
            )
        hint = nearest(column, _KNOWN)
        hint = f" {hint}" if hint.startswith("Did you mean") else ""
        notes.append(f"The targets' column {column!r} is not used.{hint}")
    return notes


def _likelihoods(table: InputTable) -> list[str]:
    if "likelihood" not in table.columns:
        return [""] * len(table.rows)
    names = []
    for row, text in enumerate(table.texts("likelihood")):
        if text.casefold() in numbers.MISSING:
            names.append("")
            continue
        name = _LIKELIHOOD_NAMES.get(re.sub(r"[\s_-]", "", text.casefold()), text)
        require_known(name, ROW_LIKELIHOODS, "likelihood", table.where(row))
        names.append(name)
    return names


def checked(table: InputTable, outputs: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The targets for a model with these outputs, and notes on how they were read."""
    notes = _rename_columns(table)
    if not 0 < len(table.rows) <= MAX_TARGETS:
        raise InputError(
            f"{table.name} has {len(table.rows):,} targets; give 1 to {MAX_TARGETS:,}."
        )
    by_key = {column_key(output): output for output in outputs}
    names = [by_key.get(column_key(text), text) for text in table.texts("output")]
    likelihoods, populations = _likelihoods(table), table.numbers("population")
    # A number of people is counted over a period. A prevalence is counted at one time.
    is_counted = [
        (likelihood in COUNTS or population > 0) and "prevalence" not in name.split("_")
        for name, likelihood, population in zip(names, likelihoods, populations, strict=True)
    ]
    times = read_times(table, names, is_counted)
    frame = pd.DataFrame(
        {
            "output": names,
            "year": times.year,
            "value": table.filled("value"),
            "likelihood": likelihoods,
            "start": times.start,
            "end": times.end,
            "population": populations,
            **{name: table.numbers(name) for name in ("low", "high", "total")},
        }
    )[list(_Row._fields)]
    for index, cells in enumerate(frame.itertuples(index=False)):
        row = _Row(*cells)
        if row.output == "survey_prevalence" and row.output not in outputs:
            raise InputError(
                f"{table.where(index)}: this model has no survey_prevalence, which is confirmed "
                "pulmonary TB among adults and is not its `prevalence`. Use --model national."
            )
        require_known(row.output, outputs, "output", table.where(index))
        if problem := _time_problem(row) or _figure_problem(row) or _likelihood_problem(row):
            raise InputError(f"{table.where(index)}: {problem}.")
    _refuse_two_clocks(frame, table)
    frame["year"] = frame["year"].where(frame["start"].isna(), (frame["start"] + frame["end"]) / 2)
    _refuse_conflicts(frame, table)
    _refuse_fractions(frame, table)
    # Rows with a likelihood are observations, and two of those may well be equal.
    frame = frame[~frame.duplicated() | (frame["likelihood"] != "")]
    return tidy(frame), [*notes, *times.notes, *_remarks(frame)]


def _time_problem(row: _Row) -> str:
    if np.isnan(row.start) != np.isnan(row.end):
        return "a period needs both a `start` and an `end`"
    if np.isnan(row.year) and np.isnan(row.start):
        return "the cell of the year is empty. Give it a number or a date, or a `start` and `end`"
    for name, time in ("year", row.year), ("start", row.start), ("end", row.end):
        if time < 0 or LONGEST_FOLLOW_UP < time < _FIRST_YEAR or time > _LAST_YEAR:
            problem = (
                f"the {name} is {time:g}; it must be between {_FIRST_YEAR} and {_LAST_YEAR}, or "
                f"from 0 to {LONGEST_FOLLOW_UP} years since entry"
            )
            if time > _LAST_YEAR:
                problem += ". If it is a spreadsheet's number for a date, write it as 2020-03-31"
            return problem
    if row.end <= row.start:
        return (
            f"the period from {row.start:g} to {row.end:g} is empty. Its end must be later: the "
            f"whole of {int(row.start)} runs from {int(row.start)} to {int(row.start) + 1}"
        )
    if row.year < np.floor(row.start) or row.year > row.end:
        return f"the year {row.year:g} is outside the row's period. Leave the year empty"
    return ""


def _figure_problem(row: _Row) -> str:
    if np.isinf([row.value, row.low, row.high, row.total, row.population]).any():
        return "a figure is infinite"
    if (row.value < 0 or row.low < 0) and row.likelihood != "normal":
        return "a target cannot be negative"
    if np.isnan(row.low) != np.isnan(row.high):
        return "only one bound is given. Give both or neither"
    if row.likelihood == "binomial":
        return ""
    if row.low > row.value or row.high < row.value:
        return f"the bounds {row.low:g} to {row.high:g} do not enclose the value {row.value:g}"
    beyond = row.value > 100 or (row.high > 100 and row.likelihood != "normal")
    if is_share(row.output) and beyond and row.likelihood not in COUNTS:
        return f"{row.output} is in per cent, and cannot be above 100"
    return ""


def _likelihood_problem(row: _Row) -> str:
    name = row.likelihood
    if name in (*COUNTS, "binomial") and row.value % 1:
        return f"a {name} target is a number of people, so it must be whole, not {row.value:g}"
    if name == "binomial":
        if not row.total >= max(row.value, 1) or row.total % 1:
            return f"{row.value:g} of how many? Give a whole `total` that is no smaller"
    elif not np.isnan(row.total):
        return (
            "`total` is for the likelihood binomial. Name that likelihood; or for a count among "
            "so many people, use the column `population`"
        )
    if name in COUNTS and is_share(row.output):
        return f"{row.output} is a share, not a count. Use the likelihood binomial, with a `total`"
    if not np.isnan(row.population):
        if not name or name == "binomial" or is_share(row.output):
            return (
                "`population` turns a rate per 100,000 into a number of people. Name a likelihood "
                "for that number, such as poisson, or leave the population out"
            )
        if row.population <= 0:
            return "the population must be above 0"
    if name in ("normal", "lognormal") and not row.low < row.high:
        return f"a {name} target needs a `low` below its `high`: the ends of its 95% interval"
    if name == "lognormal" and row.low <= 0:
        return "a lognormal target needs a `low` above 0. Use the likelihood normal, or a count"
    return ""


def _refuse_two_clocks(frame: pd.DataFrame, table: InputTable) -> None:
    """A year that has lost some digits must not pass for a time since entry."""
    times = frame[["year", "start", "end"]]
    since_entry = (times <= LONGEST_FOLLOW_UP).any(axis=1)
    if since_entry.any() and (times >= _FIRST_YEAR).any(axis=None):
        row = int(since_entry.argmax())
        raise InputError(
            f"{table.where(row)}: the time {times.iloc[row].min():g} means years since entry, but "
            "the table also has calendar years. Use one kind, and give a year all four digits."
        )


def _refuse_conflicts(frame: pd.DataFrame, table: InputTable) -> None:
    """A series has one estimate for each time."""
    series = frame[frame["likelihood"] == ""].drop_duplicates()
    first_rows: dict[tuple[str, float, float], int] = {}
    starts = series["start"].fillna(-1)
    for row, time in zip(series.index, times_of(series), strict=True):
        output = series["output"][row]
        first = first_rows.setdefault((output, time, starts[row]), row)
        if first != row:
            raise InputError(
                f"{table.where(row)}: {output} in {series['year'][row]:g} conflicts with row "
                f"{table.lines[first]}{_mid_year_hint(series['year'][[first, row]])}. Remove one."
            )


def _mid_year_hint(years: pd.Series) -> str:
    if years.nunique() == 1:
        return ""
    return ", since a whole year means mid-year (New Year is a date, such as 2020-01-01)"


def _refuse_fractions(frame: pd.DataFrame, table: InputTable) -> None:
    """Resistance under 1% does occur in new cases, so small shares alone are only suspect."""
    shares = frame[
        frame["output"].map(is_share) & (frame["value"] > 0) & (frame["likelihood"] != "binomial")
    ]
    largest = shares[["value", "high"]].max(axis=None) if len(shares) else np.inf
    usually_large = shares["output"].isin(["rr_pct_retreated", "latent_pct"]).any()
    if largest <= 1 and (usually_large or shares["value"].max() < 0.1):
        row = shares.index[0]
        output, value = shares.loc[row, "output"], shares.loc[row, "value"]
        raise InputError(
            f"{table.where(row)}: {output} is {value:g}, which looks like a fraction. It is in per "
            f"cent: write {100 * value:g}. If {value:g}% is meant, give a `high` above 1."
        )


def _remarks(frame: pd.DataFrame) -> list[str]:
    """Notes on rows that may not mean what their author thinks."""
    notes = []
    for output, rows in frame.groupby("output", sort=False):
        whole = is_whole_calendar_year(rows.loc[rows["start"].isna(), "year"].to_numpy())
        if whole.any() and not whole.all():
            notes.append(
                f"Some targets of {output} have a whole year, which means mid-year, and some a "
                "fraction, which is that very time. For New Year, write a date such as 2020-01-01."
            )
        instants = rows.loc[rows["start"].isna() & rows["likelihood"].isin(COUNTS), "year"]
        if unit(str(output)).endswith("a year") and (instants % 1 > 0).any():
            notes.append(
                f"Counts of {output} that have a date and no period are each taken for a whole "
                "year's worth. If they are of months, write the months, such as 2020-03."
            )
        if rows.duplicated().any():
            notes.append(
                f"Some targets of {output} are repeated. Each counts as an observation of its own."
            )
        if (rows["likelihood"].isin([*COUNTS, "binomial"]) & rows["low"].notna()).any():
            notes.append(f"The bounds of the counts of {output} are not used: a count needs none.")
    return notes


def _rates(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that are in their output's own unit, with each value as a `yearly` one."""
    rows = with_all_columns(table)
    rows = rows[rows["population"].isna() & (rows["likelihood"] != "binomial")]
    return rows.assign(yearly=rows["value"] / (rows["end"] - rows["start"]).fillna(1))


def _refuse_small_rates(rows: pd.DataFrame, is_rate: Callable[[str], bool]) -> None:
    for output, least in _LEAST_RATES.items():
        own = rows[(rows["output"] == output) & (rows["value"] > 0)]
        if len(own) and own[["yearly", "high"]].max(axis=None) < least and is_rate(output):
            value = own["value"].iloc[0]
            raise InputError(
                f"The target of {output} in {own['year'].iloc[0]:g} is {value:g}, which is too "
                f"small for a rate per 100,000. If it is a rate for each person, write "
                f"{PER * value:g}; if a per cent, {PER / 100 * value:g}. If it is meant, give a "
                f"`high` above {least:g}."
            )


def refuse_other_scale(own: pd.DataFrame, countrys: pd.DataFrame, name: str) -> None:
    """Refuse a user's rates that are a tiny part of the lowest that the country itself has."""
    rows = _rates(own)
    rows = rows[rows["output"].isin(_LEAST_RATES) & ~rows["likelihood"].isin(COUNTS)]
    for output, largest in rows.groupby("output")["yearly"].max().items():
        lowest = countrys.loc[countrys["output"] == output, "value"].min()
        if 0 < largest < lowest / _OTHER_UNITS:
            raise InputError(
                f"Your targets of {output} are at most {largest:g}, and those of {name} are at "
                f"least {lowest:g}. Give them per 100,000, not in per cent or for each person."
            )


def refuse_counts_as_rates(table: pd.DataFrame, is_rate: Callable[[str], bool]) -> None:
    """Refuse a number of people given for an output that `is_rate` says is per 100,000, and
    likewise a per cent or a rate for each person."""
    rows = _rates(table)
    _refuse_small_rates(rows[~rows["likelihood"].isin(COUNTS)], is_rate)
    yearly = rows["yearly"]
    events = rows["output"].isin(["notifications", "mortality"])
    incidence = yearly[rows["output"] == "incidence"].max()
    suspect = (
        (yearly > PER)
        | ((events | (rows["output"] == "incidence")) & (yearly > _MOST_EVENTS))
        | (events & (yearly > _MOST_TIMES_INCIDENCE * np.maximum(incidence, 10)))
    )
    for output, found in rows[suspect].groupby("output", sort=False):
        if is_rate(str(output)):
            year, value = found["year"].iloc[0], found["value"].iloc[0]
            raise InputError(
                f"The target of {output} in {year:g} is {value:,.10g}, which is no rate per "
                "100,000: it looks like a number of people. Divide it by the population and "
                "multiply by 100,000; or keep the count, and add the columns `likelihood` "
                "(negative_binomial or poisson) and `population`."
            )
