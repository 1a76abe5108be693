"""A country's births, deaths, migration and ages, from the UN's World Population Prospects."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.evidence import countries
from tbjax.evidence.files.reading import read_paths
from tbjax.evidence.sources import un
from tbjax.evidence.sources.kinds import UN_KINDS
from tbjax.evidence.sources.library import Library

_AGES = np.arange(un.OLDEST + 1)
_YEARS = np.arange(1950, 2101) + 0.5
_PERIODS = np.arange(1950, 2100, 5) + 3.0  # The UN's periods run from mid-year to mid-year.
_SMALLEST_RATE = 1e-7  # Death rates are interpolated on a log scale, so none may be zero.
_GROWTH_BEFORE_1950 = 0.015  # A year. It only shapes the ages within each group.
_LARGEST_BIRTH_RATE = 0.1  # No country has reached 0.06, so more than this is another unit.


@dataclasses.dataclass(frozen=True, eq=False)
class Demography:
    """A country's rates for each person and year, and its people in mid-1950.

    `tbjax.demography` reads one from the UN's files.

    Attributes:
        source: Whose it is and where it came from, in words.
        birth_rate: Births for each person and year, indexed by time in years.
        migration_rate: Net immigration for each person and year, indexed likewise.
        death_rate: Deaths for each person and year, with a row for each time and a column for
            the first age of each group.
        population: The people of mid-1950, indexed by the first age of each group.
    """

    source: str
    birth_rate: pd.Series
    migration_rate: pd.Series
    death_rate: pd.DataFrame
    population: pd.Series

    def __repr__(self) -> str:
        return f"<Demography: {self.source}>"

    def frozen(self, year: float = 1950) -> "Demography":
        """The same, but with the birth and death rates of one year for ever, and no migration.

        Args:
            year: The year whose rates are kept.

        Returns:
            A demography under which the ages settle to a stable structure.
        """

        def nearest(times: pd.Index) -> list[int]:
            return [int(np.abs(times - year).argmin())]

        return Demography(
            f"{self.source}, held at {year:g}",
            self.birth_rate.iloc[nearest(self.birth_rate.index)],
            0 * self.migration_rate,
            self.death_rate.iloc[nearest(self.death_rate.index)],
            self.population,
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """The tables of a model in single years of age.

        Returns:
            `birth_rate`, `death_rate` and cumulative `migrated`, each with its times under the
            same name plus `_years`, and the `population` of 1949. Their shapes are the same for
            every country.
        """
        logs = np.log(self.death_rate.clip(lower=_SMALLEST_RATE))
        grouped = np.exp(
            np.column_stack([np.interp(_PERIODS, logs.index, logs[age]) for age in logs])
        )
        single = grouped[:, np.searchsorted(self.death_rate.columns, _AGES, side="right") - 1]
        migration = np.interp(_YEARS, self.migration_rate.index, self.migration_rate)
        births = np.interp(_YEARS, self.birth_rate.index, self.birth_rate)
        people = self._single_years(single[0])
        # The model starts a year before the count, to which the people then grow.
        growth = births[0] - single[0] @ people / people.sum()
        return {
            "birth_rate_years": _YEARS,
            "birth_rate": births,
            "migrated_years": _YEARS,
            "migrated": np.cumsum(migration) - (migration + migration[0]) / 2,
            "death_rate_years": _PERIODS,
            # Between two yearly steps of ageing, people spend half their time a year younger.
            "death_rate": (single + single[:, np.maximum(_AGES - 1, 0)]) / 2,
            "population": people * np.exp(-growth),
        }

    def _single_years(self, death_rates: np.ndarray) -> np.ndarray:
        """Each age group, shared among its years as in a population that grows steadily."""
        shape = np.exp(-np.cumsum(death_rates + _GROWTH_BEFORE_1950) + death_rates / 2)
        group = np.searchsorted(self.population.index, _AGES, side="right") - 1
        return np.asarray(shape * (self.population.to_numpy() / np.bincount(group, shape))[group])


def demography(country: str | int, files: PathLike | Sequence[PathLike]) -> Demography:
    """Read a country's demography from the UN's World Population Prospects.

    Args:
        country: A code or a name.
        files: A file, a folder or a list of them. Between them they must give the crude birth
            rate, death rates by age, and the population of 1950 by age.

    Returns:
        What `tbjax.models.age_structured` takes as its `demography`.

    Examples:
        >>> import pathlib, tbjax
        >>> rows = ["iso3,year,cbr,age,mx,PopTotal", "NAM,1950,40,0,0.02,500"]
        >>> _ = pathlib.Path("un.csv").write_text("\\n".join(rows))
        >>> float(tbjax.demography("Namibia", "un.csv").population.sum())
        500000.0
    """
    return demography_from(read_paths(files, kinds=UN_KINDS), countries.resolve(country, {}))


def demography_from(library: Library, iso3: str) -> Demography:
    """A country's demography, from tables that have been read."""
    listing = {kind: [s for s in library.of_kind(kind) if s.rows_of(iso3)] for kind in UN_KINDS}
    crude = un.crude_rates(listing["births"], iso3)
    deaths = un.death_rates(listing["life_table"], iso3)
    censuses = un.populations(listing["population"], iso3)
    censuses = [census for census in censuses if un.FIRST_YEAR in census.frame.index]
    if crude is None or deaths is None or not censuses:
        found = {
            "crude birth rates (CBR)": crude,
            "death rates by age (mx)": deaths,
            "population of 1950 by age": censuses,
        }
        lacking = " and no ".join(what for what, table in found.items() if not table)
        advice = f"The files of demography have no {lacking} for {iso3}. Add the UN's file of them."
        raise InputError(library.with_reasons(advice))
    # Of several revisions, the one that agrees with the births.
    implied = (crude.frame["births"] / crude.frame["birth_rate"]).get(un.FIRST_YEAR + 0.5, 0)
    census = min(censuses, key=lambda c: abs(c.frame.loc[un.FIRST_YEAR].sum() - implied))
    births, people = crude.frame["birth_rate"], census.frame.loc[un.FIRST_YEAR].dropna()
    _check_figures(iso3, births, deaths.frame, people)
    end = _check_years(iso3, births.index, deaths.frame.index)
    labels = dict.fromkeys(s.label for part in (crude, deaths, census) for s in part.sources)
    source = f"that of {countries.name_of(iso3)}, from {', '.join(labels)}"
    if end < un.NEEDED_UNTIL:
        source += f"; these end in about {end:.0f}, and their last rates are held from then on"
    return Demography(source, births, crude.frame["migration_rate"], deaths.frame, people)


def _check_figures(iso3: str, births: pd.Series, deaths: pd.DataFrame, people: pd.Series) -> None:
    in_range = (
        births.between(0, _LARGEST_BIRTH_RATE).all()
        and (deaths >= 0).all(axis=None)
        and (people >= 0).all()
        and people.sum() > 0
    )
    if not (in_range and deaths.columns.min() == people.index[0] == 0):
        raise InputError(
            f"The demography of {iso3} has gaps or negative figures, or its ages do not start at 0."
        )
    if people.index[-1] > un.OLDEST:
        raise InputError(f"The population of {iso3} must end with a group of {un.OLDEST} and over.")


def _check_years(iso3: str, births: pd.Index, deaths: pd.Index) -> float:
    """Refuse a series that stops long before the other, and return the year in which they end."""
    end = min(max(births[-1], deaths[-1]), un.NEEDED_UNTIL)
    if problem := un.shortfall(deaths, end):
        raise InputError(
            f"The life table of {iso3} {problem}. The UN's comes in two files, of estimates and "
            "of projections: give both."
        )
    if len(set(np.diff(births))) > 1:
        raise InputError(f"The birth rates of {iso3} must skip no year. Check the rows' codes.")
    if problem := un.shortfall(births, end):
        raise InputError(
            f"The table of birth rates of {iso3} {problem}. Give the UN's estimates and its "
            "projections."
        )
    return float(end)
