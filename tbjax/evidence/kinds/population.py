"""A country's people by age, births and life table, on the same grid for every country."""

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from tbjax.evidence import quoted
from tbjax.evidence.kinds.burden import total_population
from tbjax.evidence.sources import un
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import YEARS

FIVE_YEAR_AGES = tuple(range(0, 101, 5))
LIFE_TABLE_AGES = (0, 1, *FIVE_YEAR_AGES[1:])
_THOUSAND = 1000
_EDGES = np.array([*FIVE_YEAR_AGES, un.OLDEST + 5])
# The oldest group is shared out as if deaths and past growth thinned it by this much a year at
# 65, and the thinning doubled every so many years. Both are stand-ins.
_THINNING_AT_65, _DOUBLING_YEARS = 0.045, 11
# Tables are often rounded to thousands, which says too little of the ages in a smaller country.
_FEWEST_FOR_SHAPE = 1e6
# Revisions differ by tens of per cent at most. A table that is this far off is in other units.
_OTHER_UNITS = 3
_UNKNOWN_DISTANCE = 1.0  # For a table that cannot be compared: usable, but the last choice.
_OF_AGE = "age agegrp age_group age_interval_(n)"

BIRTHS = TableKind(
    name="births",
    label="the UN's birth rates",
    marks=("year cbr",),
    layouts=("cbr cnmr births",),
    headings={"crudebirthrate.*": "cbr", "netmigrationrate.*": "cnmr", "birthsthousands": "births"},
    figure="cbr",
    titles=(r"(file fert \d+ )?crude birth rates?( by (region|country|major area).*)?", "cbr"),
)
LIFE_TABLE = TableKind(
    name="life_table",
    label="the UN's life table",
    marks=("year age mx", "year mx_0", "age PERIODS"),
    headings={"centraldeathrate.*": "mx", "agegrpstart|agex": "age"},
    breakdowns=_OF_AGE,
)
POPULATION = TableKind(
    name="population",
    label="the UN's population by age",
    marks=("year age poptotal", "year age popmale popfemale", "year AGES", "year e_pop_m04"),
    breakdowns=_OF_AGE,
)


def _by_age(ages: tuple[int, ...]) -> str:
    return " ".join(["year", *(f"age_{age}" for age in ages)])


def _population(reader: CountryReader) -> pd.DataFrame | None:
    """People in five-year groups.

    The table that agrees best with WHO's total sets their number. If its groups are broad or its
    years few, another says how each group divides and how it changes in the other years.
    """
    usable, who_total = [], total_population(reader)
    for table in un.populations(reader.all_of(POPULATION), reader.iso3):
        if problem := _misfit(table.frame, who_total):
            _refuse(reader, table, f"its population by age {problem}")
        else:
            usable.append(table)
    usable = [_held_if_dissolved(reader, table, who_total) for table in usable]
    whole = [table for table in usable if not un.shortfall(table.frame.index)]
    if not whole:
        return _from_short_tables(reader, usable)
    level = min([*whole, *usable], key=lambda table: _distance(table.frame, who_total))
    shape = max(whole, key=lambda table: (table.frame.shape[1], table is level))
    is_whole = any(table is level for table in whole)
    if is_whole and (shape is level or shape.frame.sum(axis=1).min() < _FEWEST_FOR_SHAPE):
        shape, people = level, _in_five_year_groups(level.frame)
    else:
        people = _scaled(_in_five_year_groups(shape.frame), level.frame)
    for table in usable:
        for source in table.sources:
            if table is level:
                reader.account.credit(source, "the population by age")
            elif table is shape:
                reader.account.credit(source, "the detail of the population's ages and years")
            else:
                reader.account.remark(
                    source, f"{level.sources[0].label} agrees better with WHO's total"
                )
    return _as_evidence(people)


def _held_if_dissolved(reader: CountryReader, table: un.Joined, who_total: np.ndarray) -> un.Joined:
    """The UN projects nothing for a state that WHO's newest report has stopped counting."""
    last = table.frame.index[-1]
    newest = reader.library.last_year
    if not YEARS[who_total > 0].max(initial=0) == last < newest:
        return table
    reader.notes.append(
        f"WHO's and the UN's figures for {reader.name} end in {last}. Its population is held from "
        "then on, as a stand-in, so a projection describes no real country."
    )
    held = table.frame.reindex([*table.frame.index, *range(last + 1, int(un.NEEDED_UNTIL) + 1)])
    return table._replace(frame=held.ffill())


def _from_short_tables(reader: CountryReader, tables: list[un.Joined]) -> pd.DataFrame | None:
    """WHO's copy starts when a country did. The UN's births say how many lived there before."""
    crude = un.crude_rates(reader.all_of(BIRTHS), reader.iso3)
    for table in tables:
        if crude is not None:
            first = table.frame.iloc[0]
            totals = (crude.frame["births"] / crude.frame["birth_rate"]).dropna().rename(int)
            totals = totals[totals.index < first.name]
            earlier = pd.DataFrame(np.outer(totals, first / first.sum()), totals.index, first.index)
            people = pd.concat([earlier, table.frame])
            if not un.shortfall(people.index):
                for source in table.sources:
                    reader.account.credit(source, "the population by age")
                    reader.account.remark(
                        source, f"as a stand-in, the ages of {first.name} hold before it"
                    )
                return _as_evidence(_in_five_year_groups(people))
        _refuse(reader, table, f"its population by age {un.shortfall(table.frame.index)}")
    return None


def _as_evidence(people: pd.DataFrame) -> pd.DataFrame:
    """The table `population`, with a row for every year, from people in five-year groups."""
    years = np.arange(people.index[0], people.index[-1] + 1)
    values = people.to_numpy()
    if years.size > len(people):
        values = PchipInterpolator(people.index, values)(years)
    table = pd.DataFrame(values.round(1), columns=_by_age(FIVE_YEAR_AGES).split()[1:])
    table.insert(0, "year", years)
    return table


def _in_five_year_groups(people: pd.DataFrame) -> pd.DataFrame:
    """Any groups as five-year ones, by a monotone cubic through the number under each age."""
    people = people.fillna(0.0)
    if tuple(people.columns) == FIVE_YEAR_AGES:
        return people
    starts, values = people.columns.to_numpy(), people.to_numpy()
    oldest = np.append(starts[-1], _EDGES[:-1][_EDGES[:-1] > starts[-1]])
    widths = np.diff(oldest, append=max(_EDGES[-1], oldest[-1] + 1))
    middles = oldest + widths / 2
    thinned = (
        _THINNING_AT_65 * _DOUBLING_YEARS / np.log(2) * 2 ** ((middles - 65) / _DOUBLING_YEARS)
    )
    weights = widths * np.exp(thinned[0] - thinned)
    values = np.hstack([values[:, :-1], values[:, -1:] * weights / weights.sum()])
    edges = np.concatenate([starts[:-1], oldest, [oldest[-1] + widths[-1]]])
    under = np.hstack([np.zeros((len(values), 1)), values.cumsum(axis=1)])
    at_edges = PchipInterpolator(edges, under, axis=1)([*_EDGES[:-1], edges[-1]])
    return pd.DataFrame(np.diff(at_edges).clip(0), people.index, list(FIVE_YEAR_AGES))


def _scaled(shape: pd.DataFrame, level: pd.DataFrame) -> pd.DataFrame:
    """`shape`, with the sum of each of `level`'s bands made equal to it. Beyond `level`'s years,
    the last ratio holds."""
    years = shape.index.union(level.index)
    shape = shape.reindex(years).interpolate("index", limit_direction="both")
    band = np.searchsorted(level.columns, FIVE_YEAR_AGES, side="right") - 1
    sums = shape.to_numpy() @ (band[:, None] == np.arange(level.shape[1]))
    ratios = level.reindex(years) / np.maximum(sums, 1)
    return shape * ratios.interpolate("index", limit_direction="both").to_numpy()[:, band]


def _distance(people: pd.DataFrame, who_total: np.ndarray) -> float:
    """The mean size of the log of the ratio to WHO's total population, in the years of both."""
    known = (who_total > 0) & np.isin(YEARS, np.arange(people.index[0], people.index[-1] + 1))
    if not known.any():
        return _UNKNOWN_DISTANCE
    totals = np.interp(YEARS[known], people.index, people.sum(axis=1))
    return float(np.abs(np.log(totals / who_total[known])).mean())


def _misfit(people: pd.DataFrame, who_total: np.ndarray) -> str | None:
    if people.columns[0] != 0 or (people < 0).any(axis=None) or people.sum(axis=1).min() <= 0:
        return "has negative figures, or years or ages without anyone"
    if _distance(people, who_total) > np.log(_OTHER_UNITS):
        return "is far from WHO's total. The UN's tables count thousands"
    return None


def _refuse(reader: CountryReader, table: un.Joined, clause: str) -> None:
    for source in table.sources:
        reader.account.remark(source, clause)


def _births(reader: CountryReader) -> pd.DataFrame | None:
    """Births in each year: the UN's count, or else its rate times the population."""
    crude = un.crude_rates(reader.all_of(BIRTHS), reader.iso3)
    if crude is None:
        return None
    times = crude.frame.index
    if problem := un.shortfall(times):
        _refuse(reader, crude, f"its series of births {problem}")
        return None
    if crude.frame["births"].notna().all():
        years = np.arange(int(times[0]), int(times[-1]) + 1)
        counts = np.interp(years + 0.5, times, crude.frame["births"])
    elif (people := reader.evidence(PEOPLE)) is not None:
        years = people["year"].to_numpy()
        rates = np.interp(years + 0.5, times, crude.frame["birth_rate"])
        counts = rates * people.drop(columns="year").sum(axis=1).to_numpy()
    else:
        _refuse(reader, crude, "it has rates, and counts of births need the population too")
        return None
    for source in crude.sources:
        reader.account.credit(source, "births")
    return pd.DataFrame({"year": years, "births": counts.round(1)})


def _life_table(reader: CountryReader) -> pd.DataFrame | None:
    """Death rates in the age groups of an abridged life table, for each period of five years."""
    rates = un.death_rates(reader.all_of(LIFE_TABLE), reader.iso3)
    if rates is None:
        return None
    frame = rates.frame
    problem = un.shortfall(frame.index)
    if problem:
        problem += ". The UN's comes in two files: give both"
    elif frame.columns.min() != 0 or not (frame >= 0).all(axis=None):
        problem = "has gaps or negative figures, or does not start at age 0"
    if problem:
        _refuse(reader, rates, f"its life table {problem}")
        return None
    for source in rates.sources:
        reader.account.credit(source, "the life table")
    ages = np.arange(un.OLDEST + 1)
    single = frame.to_numpy()[:, np.searchsorted(frame.columns, ages, side="right") - 1]
    widths = np.diff(LIFE_TABLE_AGES, append=ages.size)
    grouped = np.add.reduceat(single, LIFE_TABLE_AGES, axis=1) / widths
    return pd.DataFrame(
        np.column_stack([frame.index, grouped.round(10)]), columns=_by_age(LIFE_TABLE_AGES).split()
    )


def _quoted_population(iso3: str) -> pd.DataFrame | None:
    thousands = quoted.rows("people", iso3).set_index("year").drop(columns="births")
    if thousands.empty:
        return None
    return _as_evidence(_in_five_year_groups(_THOUSAND * thousands.rename(columns=int)))


def _quoted_births(iso3: str) -> pd.DataFrame | None:
    rows = quoted.rows("people", iso3)
    if rows.empty:
        return None
    years = np.arange(rows["year"].min(), rows["year"].max() + 1)
    births = _THOUSAND * PchipInterpolator(rows["year"], rows["births"])(years)
    return pd.DataFrame({"year": years, "births": births.round()})


def _quoted_life_table(iso3: str) -> pd.DataFrame | None:
    """Between the quoted ages and times, the log of the rate is taken to be linear."""
    rows = quoted.rows("deaths", iso3).set_index("year").rename(columns=int)
    if rows.empty:
        return None
    logs = np.log(rows.to_numpy() / _THOUSAND)
    by_age = np.array([np.interp(LIFE_TABLE_AGES, rows.columns, row) for row in logs])
    times = np.arange(rows.index[0], rows.index[-1] + 1, un.PERIOD_YEARS)
    rates = [np.exp(np.interp(times, rows.index, column)).round(8) for column in by_age.T]
    return pd.DataFrame(np.column_stack([times, *rates]), columns=_by_age(LIFE_TABLE_AGES).split())


PEOPLE = EvidenceTable(
    "population",
    _by_age(FIVE_YEAR_AGES),
    "population by age",
    (POPULATION,),
    _population,
    quoted.UN,
    _quoted_population,
)
KINDS = (BIRTHS, LIFE_TABLE, POPULATION)
TABLES = (
    PEOPLE,
    EvidenceTable("births", "year births", "births", (BIRTHS,), _births, quoted.UN, _quoted_births),
    EvidenceTable(
        "life_table",
        _by_age(LIFE_TABLE_AGES),
        "life table",
        (LIFE_TABLE,),
        _life_table,
        quoted.UN,
        _quoted_life_table,
    ),
)
