"""National surveys of the prevalence of TB, and their cases by symptoms."""

import functools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from tbjax._errors import InputError
from tbjax.evidence import quoted
from tbjax.evidence.kinds import burden
from tbjax.evidence.sources import surveys
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable, once
from tbjax.evidence.sources.series import FIRST_YEAR, TargetRow, extended
from tbjax.evidence.sources.source import Source

ADULT = 15  # Surveys since 2010 all start at this age, and `survey_prevalence` means it.
_EVERYONE = ("a", "all", "both", "total", "national", "")
_CONFIRMED = ("b",)
_YES = ("1", "1.0", "1,0", "1.00", "1,00", "true", "yes", "")
_FROM_AGE = re.compile(r"(\d{1,2}) ?(month)?(?:plus|\+)")
_CODES = "(case_type b, age_group 15plus, and sex and area_type a)"
_TAILS = np.array([0.025, 0.975])
_REQUIRED = "case_type age_group prev prev_lo prev_hi"

SURVEYS = TableKind(
    name="surveys",
    label="prevalence surveys",
    marks=("year prev case_type age_group",),
    layouts=(_REQUIRED, f"{_REQUIRED} sex area_type is_national participants"),
    headings={"prev": "prev"},
    breakdowns="sex age_group area_type area_type_description is_national",
    whole_numbers=True,
    is_survey=True,
)
SYMPTOMS = TableKind(
    name="symptoms",
    label="surveys' cases by symptoms",
    marks=("year screen_group cases",),
    layouts=("screen_group cases case_type sex age_group",),
    breakdowns="sex age_group screen_group",
    whole_numbers=True,
    is_survey=True,
)


class Survey(NamedTuple):
    """Bacteriologically confirmed pulmonary TB, per 100,000 people of `from_age` and over."""

    year: int
    from_age: int
    prevalence: float
    low: float
    high: float
    participants: float


def quoted_surveys(iso3: str) -> list[Survey]:
    """The headline figure of each of the country's national surveys."""
    rows = quoted.rows("surveys", iso3)[list(Survey._fields)]
    return [Survey(*row) for row in rows.itertuples(index=False)]


@once
def _prevalence(reader: CountryReader) -> list[Survey]:
    """The files' surveys, and the embedded ones that no file has."""
    by_file = surveys.of_all_files(reader, SURVEYS, functools.partial(_surveys_in, reader))
    for source, own in by_file.items():
        reader.account.credit(source, *surveys.in_years(_targets(own)))
        for year in (survey.year for survey in own if survey.from_age != ADULT):
            reader.account.credit(source, f"the survey of {year} (no target: it includes children)")
    found = [survey for own in by_file.values() for survey in own]
    others = [s for s in quoted_surveys(reader.iso3) if not surveys.is_among(s, found)]
    if added := _targets(others):
        reader.account.quote(quoted.WHO, *surveys.in_years(added))
    return sorted(found + others)


def _surveys_in(reader: CountryReader, source: Source) -> list[Survey]:
    """Each national survey's figure for adults, or else for the ages nearest to theirs."""
    rows = source.rows_of(
        reader.iso3, case_type=_CONFIRMED, sex=_EVERYONE, area_type=_EVERYONE, is_national=_YES
    )
    own: dict[int, Survey] = {}
    for row, age in sorted(_from_ages(source, rows).items(), key=lambda item: item[1]):
        value, low, high = surveys.figure_and_bounds(reader, source, "prev", row, 100_000)
        if not np.isnan(value):
            participants = float(source.figures("participants", [row])[0])
            survey = Survey(int(source.years_of([row])[0]), age, value, low, high, participants)
            _check(reader, source.table.where(row), own.get(survey.year), survey)
            own[survey.year] = survey
    for year in sorted(set(source.years_of(source.rows_of(reader.iso3)).tolist()) - set(own)):
        clause = f"the survey of {year} has no national figure for confirmed TB {_CODES}"
        reader.account.remark(source, clause)
    distinct: list[Survey] = []
    for survey in sorted(own.values()):
        if surveys.is_among(survey, [s for s in distinct if s.prevalence == survey.prevalence]):
            reader.account.remark(source, f"its survey of {survey.year} repeats an earlier row")
        else:
            distinct.append(survey)
    return distinct


def _check(reader: CountryReader, where: str, same_year: Survey | None, survey: Survey) -> None:
    rival = same_year if same_year and same_year.from_age == survey.from_age else survey
    if rival.prevalence != survey.prevalence:
        raise InputError(
            f"{where}: the survey of {survey.year} has another figure in an earlier row. "
            "Remove one, or tell them apart by sex, area_type or is_national."
        )
    incidence = extended(burden.incidence(reader).value)[survey.year - FIRST_YEAR]
    if 0 < survey.prevalence < incidence / burden.OTHER_UNITS:
        raise InputError(
            f"{where}: a prevalence of {survey.prevalence:g} per 100,000 cannot go with an "
            f"incidence of {incidence:.0f}. If it is a per cent, write "
            f"{1e3 * survey.prevalence:g}; if a share of all people, {1e5 * survey.prevalence:g}."
        )


def _targets(found: list[Survey]) -> list[TargetRow]:
    return [
        TargetRow("survey_prevalence", survey.year, survey.prevalence, survey.low, survey.high)
        for survey in found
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


def _asymptomatic_in(iso3: str, source: Source) -> list[TargetRow]:
    """The share of a survey's adult cases that had no symptoms, of those who were asked."""
    rows = source.rows_of(iso3, case_type=_CONFIRMED, sex=_EVERYONE)
    rows = [row for row, age in _from_ages(source, rows).items() if age == ADULT]
    groups = [text.casefold() for text in source.table.texts("screen_group", rows)]
    keys = zip(source.years_of(rows).tolist(), groups, strict=True)
    cases = dict(zip(keys, source.figures("cases", rows), strict=True))
    found = []
    for year in sorted({year for year, _ in cases}):
        without = cases.get((year, "cxr_abn_only"), np.nan)
        with_symptoms = cases.get((year, "symptomatic"), np.nan)
        if without + with_symptoms > 0:
            found.append(_asymptomatic(year, without, with_symptoms))
    return found


def _asymptomatic(year: int, without: float, with_symptoms: float) -> TargetRow:
    """With Jeffreys's 95% interval for a binomial share."""
    share = 100 * without / (without + with_symptoms)
    low, high = 100 * betaincinv(without + 0.5, with_symptoms + 0.5, _TAILS)
    figures = (round(float(x), 1) for x in (share, min(low, share), max(high, share)))
    return TargetRow("asymptomatic_pct", year, *figures)


def targets(reader: CountryReader) -> list[TargetRow]:
    """`asymptomatic_pct` and `survey_prevalence`."""
    prevalence = _targets(_prevalence(reader))
    found = surveys.of_all_files(reader, SYMPTOMS, functools.partial(_asymptomatic_in, reader.iso3))
    cases = quoted.rows("surveys", reader.iso3)[["year", "without_symptoms", "with_symptoms"]]
    embedded = [_asymptomatic(*row) for row in cases.dropna().itertuples(index=False)]
    return surveys.joined(reader, found, embedded, quoted.WHO) + prevalence


def _surveys(reader: CountryReader) -> pd.DataFrame | None:
    found = _prevalence(reader)
    return pd.DataFrame(found, columns=Survey._fields) if found else None


KINDS = (SURVEYS, SYMPTOMS)
TABLES = (
    EvidenceTable("surveys", " ".join(Survey._fields), "prevalence survey", (SURVEYS,), _surveys),
)
