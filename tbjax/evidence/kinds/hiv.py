"""HIV and antiretroviral therapy (ART), from UNAIDS's estimates."""

import functools

import numpy as np
import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.kinds.burden import people_in_any_year
from tbjax.evidence.sources.kinds import TableKind, with_bounds
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable, ScaleCheck, once
from tbjax.evidence.sources.series import (
    YEARS,
    Estimate,
    TargetRow,
    is_empty,
    usual_ratio,
    yearly_table,
)
from tbjax.evidence.sources.source import Source

# The World Bank gives this for any prevalence up to it, so it is a limit and not an estimate.
_SMALLEST_PREVALENCE_PCT = 0.1
# UNAIDS writes "<100" for a smaller count, so a table with no larger figure holds none.
_SMALLEST_COUNT = 100
_SHARE_AGED_15_TO_49 = 0.5  # Roughly, for checks of scale.
_OTHER_UNITS = 20
# New infections for each person with HIV. Below this, people would live with it for centuries.
_FEWEST_NEW = 0.002
_ALL = "(adultsandchildren|allages)?"


def _kind(name: str, label: str, headings: str, *titles: str, ages: str = "") -> TableKind:
    return TableKind(
        name=name,
        label=label,
        marks=(f"year {name}",),
        layouts=(with_bounds(name),),
        headings={f"{name.replace('_', '')}|{headings}": name},
        ages=ages,
        figure=name,
        titles=titles,
        whole_numbers=not name.endswith("_pct"),
    )


PREVALENCE = _kind(
    "hiv_pct",
    "HIV prevalence",
    "shdynaidszs|prevalenceofhivtotalofpopulationages1549|adults?1549prevalence"
    "|hivprevalence(sextotalage|adults|ages?)?1549",
    "hiv prevalence|prevalence of hiv( total)?( pct)?( of population)?|(api )?sh dyn aids zs",
    ages=r"(adults? |ages? |aged )*15 (to )?49( years)?|adults?",
)
PEOPLE = _kind(
    "hiv_people",
    "people living with HIV",
    f"(estimated)?(numberof)?(people|adultsandchildren)livingwithhiv{_ALL}",
    "((people|adults and children) )?living with hiv|plhiv",
)
NEW_INFECTIONS = _kind(
    "hiv_new_infections",
    "new HIV infections",
    f"(numberof)?newhivinfections{_ALL}|adultsandchildrennewlyinfectedwithhiv",
    "(trend of |hiv )?new (hiv )?infections",
)
ART = _kind(
    "art_pct",
    "ART coverage",
    "shhivartczs|antiretroviraltherapycoverageofpeoplelivingwithhiv|coverageofpeoplereceivingart"
    + _ALL,
    "(art|antiretroviral therapy) coverage( pct of people living with hiv)?",
    "(coverage of )?people( living with hiv)? receiving art|(api )?sh hiv artc zs",
)
KINDS = (PREVALENCE, PEOPLE, NEW_INFECTIONS, ART)


def _check_count(everyone: np.ndarray, source: Source, counts: np.ndarray) -> str:
    if is_empty(counts):
        return ""
    if source.largest(source.kinds[0].figure) <= _SMALLEST_COUNT or np.nanmax(counts) < 1:
        return f"its figures are at most {np.nanmax(counts):g}, so they are not numbers of people"
    return "its figures are above the population" if (counts > everyone).any() else ""


def _check_new(people: np.ndarray, everyone: np.ndarray, source: Source, new: np.ndarray) -> str:
    ratio = usual_ratio(new, people)
    if ratio > 1 or ratio < _FEWEST_NEW:
        return f"it has {ratio:.2g} new infections for each person with HIV, which cannot be"
    return _check_count(everyone, source, new)


def _check_prevalence(implied: np.ndarray, source: Source, prevalence: np.ndarray) -> str:
    ratio = usual_ratio(np.where(prevalence == _SMALLEST_PREVALENCE_PCT, 0, prevalence), implied)
    if ratio > _OTHER_UNITS or ratio < 1 / _OTHER_UNITS:
        return f"its prevalence is {ratio:.2g} times what the number of people with HIV implies"
    if np.isnan(ratio) and 0 < source.largest("hiv_pct") < _SMALLEST_PREVALENCE_PCT:
        return f"all its figures are under {_SMALLEST_PREVALENCE_PCT}, so they look like fractions"
    return ""


def _check_art(source: Source, _: np.ndarray) -> str:
    if 0 < source.largest("art_pct") <= 1:
        return "all its figures are at most 1, so they look like fractions and not per cent"
    return ""


def _read(
    reader: CountryReader, kind: TableKind, column: str, what: str, check: ScaleCheck
) -> Estimate:
    """One series from the files, or else from the embedded figures, where it is `column`."""
    found = reader.estimate(kind, kind.figure, what, check)
    embedded = quoted.rows("hiv", reader.iso3).set_index("year")[column].reindex(YEARS)
    if not found.is_empty or embedded.isna().all():
        return found
    reader.account.quote("UNAIDS and the World Bank", what)
    return Estimate.without_bounds(embedded.to_numpy(float))


@once
def _series(reader: CountryReader) -> dict[str, Estimate]:
    """Each column of the table `hiv`, with its bounds. Each is checked against those before."""
    everyone = people_in_any_year(reader)
    check = functools.partial(_check_count, everyone)
    people = _read(reader, PEOPLE, "people", PEOPLE.label, check)
    check = functools.partial(_check_new, people.value, everyone)
    new = _read(reader, NEW_INFECTIONS, "new_infections", NEW_INFECTIONS.label, check)
    implied = 100 * people.value / (_SHARE_AGED_15_TO_49 * everyone)
    check = functools.partial(_check_prevalence, implied)
    return {
        "prevalence_pct": _read(reader, PREVALENCE, "prevalence_pct", "hiv_pct", check),
        "people": people,
        "new_infections": new,
        "art_pct": _read(reader, ART, "art_pct", "art_pct", _check_art),
    }


def _hiv(reader: CountryReader) -> pd.DataFrame | None:
    return yearly_table({column: series.value for column, series in _series(reader).items()})


def targets(reader: CountryReader) -> list[TargetRow]:
    """`hiv_pct`, of people aged 15 to 49, and `art_pct`, of all people with HIV."""
    found = _series(reader)
    prevalence = found["prevalence_pct"].rows("hiv_pct")
    measured = [row for row in prevalence if row.value != _SMALLEST_PREVALENCE_PCT]
    if len(measured) < len(prevalence) and (source := reader.account.preferred.get("hiv_pct")):
        reason = "years at 0.1% are not targets, since no lower figure is ever given"
        reader.account.remark(source, reason)
    return measured + found["art_pct"].rows("art_pct")


TABLE = EvidenceTable(
    "hiv",
    "year prevalence_pct people new_infections art_pct",
    "figures on HIV",
    KINDS,
    _hiv,
)
TABLES = (TABLE,)
