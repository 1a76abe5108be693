"""National surveys of the prevalence of TB and of infection.

Surveys are not revised as estimates are, so those of all files are taken together. Where two
files have the same survey, the one given last wins.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from tbjax._errors import InputError
from tbjax.evidence.sources.reader import CountryReader, TargetRow, in_words
from tbjax.evidence.sources.source import Source

ADULT = 15  # Surveys since 2010 all start at this age, and `survey_prevalence` means it.
_BOTH_SEXES, _CONFIRMED, _EVERYWHERE = ("a", "all", ""), ("b",), ("a", "all", "")
_YES = ("1", "1.0", "1,0", "1.00", "1,00", "true", "yes", "")
_FROM_AGE = re.compile(r"(\d{1,2}) ?(month)?(?:plus|\+)")
_CODES = "(case_type b, age_group 15plus, and sex and area_type a)"
_TAILS = np.array([0.025, 0.975])


class Survey(NamedTuple):
    """Bacteriologically confirmed pulmonary TB, per 100,000 people of `from_age` and over."""

    year: int
    from_age: int
    prevalence: float
    low: float
    high: float
    participants: float


def prevalence(reader: CountryReader) -> list[Survey]:
    """Each national survey's figure for adults, or else for the ages nearest to theirs."""
    surveys: dict[int, Survey] = {}
    for source in reader.all_of("surveys"):
        rows = source.rows_where(
            reader.iso3,
            case_type=_CONFIRMED,
            sex=_BOTH_SEXES,
            area_type=_EVERYWHERE,
            is_national=_YES,
        )
        own: dict[int, Survey] = {}
        for row, age in sorted(_from_ages(source, rows).items(), key=lambda item: item[1]):
            value, low, high = _with_bounds(reader, source, "prev", row, 100_000)
            if not np.isnan(value):
                participants = float(source.figures("participants", [row])[0])
                survey = Survey(int(source.years[row]), age, value, low, high, participants)
                _require_one(source, row, own.get(survey.year), survey)
                own[survey.year] = survey
        _account_for(reader, source, list(own.values()))
        surveys |= own
    return sorted(surveys.values())


def _require_one(source: Source, row: int, earlier: Survey | None, survey: Survey) -> None:
    if earlier and earlier.from_age == survey.from_age and earlier.prevalence != survey.prevalence:
        raise InputError(
            f"{source.table.where(row)}: the survey of {survey.year} has another figure in an "
            "earlier row. Remove one."
        )


def _account_for(reader: CountryReader, source: Source, surveys: list[Survey]) -> None:
    _credit(reader, source, prevalence_targets(surveys))
    for survey in surveys:
        if survey.from_age != ADULT:
            reader.credit(source, f"the survey of {survey.year} (no target: it includes children)")
    others = {int(year) for year in source.years[source.rows[reader.iso3]]}
    for year in sorted(others - {survey.year for survey in surveys}):
        reader.remark(
            source, f"the survey of {year} has no national figure for confirmed TB {_CODES}"
        )


def _credit(reader: CountryReader, source: Source, rows: list[TargetRow]) -> None:
    if rows:
        reader.credit(source, f"{rows[0].output} in {in_words(sorted(row.year for row in rows))}")


def prevalence_targets(surveys: list[Survey]) -> list[TargetRow]:
    return [
        TargetRow("survey_prevalence", survey.year, survey.prevalence, survey.low, survey.high)
        for survey in surveys
        if survey.from_age == ADULT
    ]


def _from_ages(source: Source, rows: list[int]) -> dict[int, int]:
    """Of rows for everyone from an age up to 15, that age."""
    if "age_group" not in source.table.columns:
        return dict.fromkeys(rows, ADULT)
    ages = {}
    for row, text in zip(rows, source.table.texts("age_group", rows), strict=True):
        if match := _FROM_AGE.fullmatch(text.casefold()):
            ages[row] = 0 if match[2] else int(match[1])
    return {row: age for row, age in ages.items() if age <= ADULT}


def _with_bounds(
    reader: CountryReader, source: Source, column: str, row: int, most: float
) -> tuple[float, float, float]:
    value, low, high = (float(source.figures(column + e, [row])[0]) for e in ("", "_lo", "_hi"))
    if value > most or low > value or high < value:
        raise InputError(
            f"{source.table.where(row, column)}: {value:g} must be at most {most:,}, and between "
            "its bounds."
        )
    if not np.isnan(low + high):
        return value, low, high
    if not np.isnan(value):
        needed = f"it needs both {column}_lo and {column}_hi"
        reader.remark(source, f"a figure of {source.years[row]} has no bounds, since {needed}")
    return value, np.nan, np.nan


def asymptomatic(reader: CountryReader) -> list[TargetRow]:
    """The share of a survey's adult cases that had no symptoms, of those who were asked."""
    found: dict[int, TargetRow] = {}
    for source in reader.all_of("symptoms"):
        rows = source.rows_where(reader.iso3, case_type=_CONFIRMED, sex=_BOTH_SEXES)
        rows = [row for row, age in _from_ages(source, rows).items() if age == ADULT]
        groups = [text.casefold() for text in source.table.texts("screen_group", rows)]
        keys = zip(source.years[rows].tolist(), groups, strict=True)
        cases = dict(zip(keys, source.figures("cases", rows), strict=True))
        own = []
        for year in sorted({year for year, _ in cases}):
            without = cases.get((year, "cxr_abn_only"), np.nan)
            with_symptoms = cases.get((year, "symptomatic"), np.nan)
            if without + with_symptoms > 0:
                own.append(asymptomatic_target(year, without, with_symptoms))
        _credit(reader, source, own)
        found |= {row.year: row for row in own}
    return sorted(found.values())


def asymptomatic_target(year: int, without: float, with_symptoms: float) -> TargetRow:
    """With Jeffreys's 95% interval for a binomial share."""
    share = 100 * without / (without + with_symptoms)
    low, high = 100 * betaincinv(without + 0.5, with_symptoms + 0.5, _TAILS)
    figures = (round(float(x), 1) for x in (share, min(low, share), max(high, share)))
    return TargetRow("asymptomatic_pct", year, *figures)


def infection_risk(reader: CountryReader) -> list[TargetRow]:
    """The yearly risk of infection in tuberculin surveys. Several figures for a year, as of two
    age groups or two ways to read the test, give their mean and bounds that span them all."""
    found: dict[int, TargetRow] = {}
    for source in reader.all_of("infection"):
        by_year: dict[int, list[tuple[float, float, float]]] = {}
        for row in source.rows[reader.iso3]:
            figures = _with_bounds(reader, source, "ari", row, 100)
            if np.isnan(figures[0]):
                reader.remark(source, f"the survey of {source.years[row]} has no central figure")
            else:
                by_year.setdefault(int(source.years[row]), []).append(figures)
        for year, rows in by_year.items():
            values, lows, highs = np.array(list(dict.fromkeys(rows))).T
            bounds = float(lows.min()), float(highs.max())
            found[year] = TargetRow("infection_risk_pct", year, float(values.mean()), *bounds)
        _credit(reader, source, [found[year] for year in by_year])
    return sorted(found.values())
