"""Everything about a country but WHO's estimates: from the files, or else from quoted figures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.evidence.country import (
    COLUMNS,
    WHAT_AND_WHERE,
    contacts,
    hiv,
    population,
    quoted,
    surveys,
)
from tbjax.evidence.country.surveys import Survey
from tbjax.evidence.sources.reader import CountryReader, TargetRow, in_words, yearly_table

# Reports date one survey by its first or its last year, so this near means the same survey.
_SAME_SURVEY_YEARS = 2


class Gathered(NamedTuple):
    evidence: dict[str, pd.DataFrame]
    optional: list[TargetRow]


def gather(
    reader: CountryReader, programme: dict[str, pd.DataFrame | None], who_total: np.ndarray
) -> Gathered:
    """The tables of evidence, with those of the `programme`, and the targets that they give."""
    people = population.population(reader, who_total)
    hiv_series = hiv.series(reader)
    underweight = reader.estimate("underweight", "underweight_pct", "the share underweight")
    tables = programme | {
        "population": people,
        "births": population.births(reader, people),
        "life_table": population.life_table(reader),
        "contacts": contacts.contacts(reader),
        "hiv": yearly_table(COLUMNS["hiv"], [series.value for series in hiv_series.values()]),
        "underweight": yearly_table(COLUMNS["underweight"], list(underweight)),
    }
    evidence = {name: table for name, table in tables.items() if table is not None}
    evidence |= _quoted_tables(reader, evidence)
    if "contacts" not in evidence and "population" in evidence:
        evidence["contacts"] = _stand_in_contacts(reader, evidence["population"])
    if tables["hiv"] is None and "hiv" in evidence:
        hiv_series = hiv.series_in(evidence["hiv"])
    prevalence, optional = _surveys(reader)
    if prevalence:
        evidence["surveys"] = pd.DataFrame(prevalence, columns=COLUMNS["surveys"])
    optional += hiv.targets(reader, hiv_series)
    if lacking := [WHAT_AND_WHERE[name][0] for name in COLUMNS if name not in evidence]:
        reader.stand_in(f"No file gave these for {reader.name}: {', '.join(lacking)}.")
    return Gathered({name: evidence[name] for name in COLUMNS if name in evidence}, optional)


def _quoted_tables(
    reader: CountryReader, evidence: dict[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """The quoted tables that the files lack. Notifications belong with their report."""
    wanted = [name for name in COLUMNS if name not in evidence]
    if not reader.library.embedded and "notified" in wanted:
        wanted.remove("notified")
    tables = quoted.tables(reader.iso3, wanted)
    for name in tables:
        reader.quote(quoted.SOURCES[name], WHAT_AND_WHERE[name][0])
    return tables


def _stand_in_contacts(reader: CountryReader, people: pd.DataFrame) -> pd.DataFrame:
    banded = quoted.contacts(reader.iso3)
    if banded is not None:
        reader.quote(quoted.SOURCES["contacts"], "a contact matrix for five bands of age")
        return contacts.from_bands(banded, people)
    reader.notes.append(
        f"No file has a contact matrix for {reader.name}. A stand-in takes its place: the "
        "country's own ages, mixing as in the median of the countries of Prem et al. 2021."
    )
    return contacts.typical(people)


def _surveys(reader: CountryReader) -> tuple[list[Survey], list[TargetRow]]:
    """The files' surveys, and the quoted ones that no file has."""

    def is_new(year: int, years: list[int]) -> bool:
        return all(abs(year - other) > _SAME_SURVEY_YEARS for other in years)

    prevalence = surveys.prevalence(reader)
    years = [survey.year for survey in prevalence]
    more_prevalence = [s for s in quoted.surveys(reader.iso3) if is_new(s.year, years)]
    added = surveys.prevalence_targets(more_prevalence)
    optional = surveys.asymptomatic(reader) + surveys.infection_risk(reader)
    for row in quoted.survey_targets(reader.iso3):
        if is_new(row.year, [other.year for other in optional if other.output == row.output]):
            added.append(row)
    for output in dict.fromkeys(row.output for row in added):
        when = in_words(row.year for row in added if row.output == output)
        reader.quote(quoted.SOURCES[output], f"{output} in {when}")
    rows = surveys.prevalence_targets(prevalence) + optional + added
    return sorted(prevalence + more_prevalence), sorted(rows)
