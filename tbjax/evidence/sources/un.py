"""A country's rows in the UN's World Population Prospects, in whichever layout they come."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax.evidence.sources.source import Source
from tbjax.tables.reading.ages import age_group

FIRST_YEAR = 1950  # The UN's series start here, and so do the models that use them.
NEEDED_UNTIL = 2050  # Projections and plans commonly run this far.
PERIOD_YEARS = 5
OLDEST = 100
_PERIOD = re.compile(r"x?(\d{4})[-\u2013_](\d{4})")
_THOUSAND = 1000  # The UN counts people in thousands, and its crude rates are for each thousand.
# WHO's copy of the population has people, by sex, in these bands.
_WHO_BANDS = {"04": 0, "514": 5} | {f"{age}{age + 9}": age for age in range(15, 65, 10)}
_WHO_BANDS |= {"65": 65}


def middle_of(period: str) -> float | None:
    """The middle of one of the UN's periods, such as "1950-1955", which start in mid-year."""
    match = _PERIOD.fullmatch(period)
    return (int(match[1]) + int(match[2])) / 2 + 0.5 if match else None


class Joined(NamedTuple):
    """A series, indexed by time in years, and the tables that it came from."""

    frame: pd.DataFrame
    sources: list[Source]


def crude_rates(sources: list[Source], iso3: str) -> Joined | None:
    """`birth_rate` and `migration_rate` for each person and year, and `births` where given."""
    return _joined([(_crude_rates(source, iso3), source) for source in sources])


def death_rates(sources: list[Source], iso3: str) -> Joined | None:
    """Deaths for each person and year, in periods of five years, by the first age of a group."""
    joined = _joined([(_death_rates(source, iso3), source) for source in sources])
    if joined is None:
        return None
    frame = joined.frame.loc[:, joined.frame.columns <= OLDEST]
    single_years = frame.index % 1 == 0.5
    middles = frame.index // PERIOD_YEARS * PERIOD_YEARS + PERIOD_YEARS / 2
    periods = np.where(single_years, middles, frame.index)
    return Joined(frame.groupby(periods).mean(), joined.sources)


def populations(sources: list[Source], iso3: str) -> list[Joined]:
    """People by year and by the first age of a group. Tables with the same groups that continue
    one another, as the UN's estimates and projections do, count as one."""
    series: list[list[tuple[pd.DataFrame, Source]]] = []
    for source in sorted(sources, key=lambda source: source.label, reverse=True):
        frame = _population(source, iso3)
        continued = next((parts for parts in series if _continues(frame, parts)), None)
        if continued is None:
            series.append([(frame, source)])
        else:
            continued.append((frame, source))
    return [joined for parts in series if (joined := _joined(parts))]


def shortfall(times: pd.Index, until: float = NEEDED_UNTIL) -> str | None:
    """How a series fails to cover the years from 1950 to `until`, if it does."""
    first, last = int(times[0]), int(times[-1])
    if first >= FIRST_YEAR + PERIOD_YEARS or last <= until - PERIOD_YEARS:
        return f"covers only about {first} to {last}, and {FIRST_YEAR} to {until:.0f} is needed"
    gaps = np.flatnonzero(np.diff(times) > PERIOD_YEARS + 1)
    if gaps.size:
        return f"has nothing between {int(times[gaps[0]])} and {int(times[gaps[0] + 1])}"
    return None


def _continues(frame: pd.DataFrame, parts: list[tuple[pd.DataFrame, Source]]) -> bool:
    return all(
        frame.columns.equals(other.columns) and len(frame.index.intersection(other.index)) <= 1
        for other, _ in parts
    )


def _joined(parts: list[tuple[pd.DataFrame, Source]]) -> Joined | None:
    """Where tables overlap, the one whose name sorts last wins: WPP2024 over WPP2022."""
    frames: list[pd.DataFrame] = []
    used = []
    for frame, source in sorted(parts, key=lambda part: part[1].label, reverse=True):
        if frames and not frame.columns.equals(frames[0].columns):
            continue
        if frames:
            # A period's middle is a whole year, and a year's is not, so compare by span.
            covered = [(frame.index >= f.index[0]) & (frame.index <= f.index[-1]) for f in frames]
            frame = frame[~np.any(covered, axis=0)]
        if len(frame):
            frames.append(frame)
            used.append(source)
    return Joined(pd.concat(frames).sort_index(), used[::-1]) if frames else None


def _times(source: Source, rows: list[int]) -> np.ndarray:
    """The middle of each row's year or period."""
    middles = [middle_of(text) for text in source.table.texts("year", rows)]
    if all(middles):
        return np.array(middles)
    return np.floor(source.table.filled("year", rows)) + 0.5


def _ages(source: Source, rows: list[int]) -> np.ndarray:
    groups = [age_group(text) for text in source.table.texts("age", rows)]
    plain = [row for row, group in zip(rows, groups, strict=True) if group is None]
    numbers = iter(source.table.filled("age", plain))
    return np.array([next(numbers) if group is None else group.first for group in groups])


def _indexed(source: Source, frame: pd.DataFrame, *keys: np.ndarray) -> pd.DataFrame:
    """The rows under their keys, in order, and without repeats."""
    frame = frame.set_index(list(keys))
    if frame.index.has_duplicates:
        frame = frame[~frame.reset_index(allow_duplicates=True).duplicated().to_numpy()]
        if frame.index.has_duplicates:
            raise InputError(
                f"{source.table.name} has different figures for the same year or age. Keep one "
                "variant, and the rows of both sexes together."
            )
    return frame.sort_index()


def _columns(source: Source, rows: list[int], labels: dict[str, float]) -> pd.DataFrame:
    values = np.column_stack([source.table.filled(column, rows) for column in labels])
    return pd.DataFrame(values, columns=list(labels.values())).sort_index(axis=1)


def _by_time_and_age(source: Source, rows: list[int], values: np.ndarray) -> pd.DataFrame:
    keys = _times(source, rows), _ages(source, rows)
    return _indexed(source, pd.DataFrame({"value": values}), *keys)["value"].unstack()


def _crude_rates(source: Source, iso3: str) -> pd.DataFrame:
    table, rows = source.table, source.rows_of(iso3)
    table.filled("cbr", rows[:-1])  # The UN's last row, for 2101, has only a population.
    times = _times(source, rows)
    frame = pd.DataFrame(
        {
            "birth_rate": table.numbers("cbr", rows) / _THOUSAND,
            "migration_rate": np.nan_to_num(table.numbers("cnmr", rows)) / _THOUSAND,
            # The births of a period are those of five years, and are left out.
            "births": np.where(times % 1 == 0.5, table.numbers("births", rows) * _THOUSAND, np.nan),
        }
    )
    return _indexed(source, frame, times).dropna(subset="birth_rate")


def _death_rates(source: Source, iso3: str) -> pd.DataFrame:
    table, rows = source.table, source.rows_of(iso3)
    if {"year", "age", "mx"} <= set(table.columns):
        return _by_time_and_age(source, rows, table.filled("mx", rows))
    if "mx_0" in table.columns:
        ages = {c: float(c[3:]) for c in table.columns if re.fullmatch("mx_[0-9]{1,3}", c)}
        return _indexed(source, _columns(source, rows, ages), _times(source, rows))
    periods = {column: middle for column in table.columns if (middle := middle_of(column))}
    return _indexed(source, _columns(source, rows, periods), _ages(source, rows)).T


def _population(source: Source, iso3: str) -> pd.DataFrame:
    table, rows = source.table, source.rows_of(iso3)
    columns = set(table.columns)
    if "e_pop_m04" in columns:
        men, women = (
            _columns(source, rows, {f"e_pop_{sex}{band}": a for band, a in _WHO_BANDS.items()})
            for sex in "mf"
        )
        people = _indexed(source, men + women, _times(source, rows))
    elif {"age", "poptotal"} <= columns:
        people = _THOUSAND * _by_time_and_age(source, rows, table.filled("poptotal", rows))
    elif {"age", "popmale", "popfemale"} <= columns:
        both = table.filled("popmale", rows) + table.filled("popfemale", rows)
        people = _THOUSAND * _by_time_and_age(source, rows, both)
    else:
        thousands = _columns(source, rows, _consecutive_groups(source))
        people = _THOUSAND * _indexed(source, thousands, _times(source, rows))
    return people.set_axis(people.index.astype(int)).set_axis(people.columns.astype(int), axis=1)


def _consecutive_groups(source: Source) -> dict[str, float]:
    """The narrowest columns that run from birth to the oldest age. Broader ones overlap them."""
    groups = {c: group for c in source.table.columns if (group := age_group(c))}
    chosen: dict[str, float] = {}
    age: int | None = 0
    while age is not None:
        starting = [column for column, group in groups.items() if group.first == age]
        if not starting:
            raise InputError(f"{source.table.name} has no age group that starts at {age}. Add it.")
        column = min(starting, key=lambda column: groups[column].last or np.inf)
        chosen[column] = age
        last = groups[column].last
        age = None if last is None else last + 1
    return chosen
