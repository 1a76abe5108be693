"""The embedded figures, as tables of evidence and as targets."""

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from tbjax.evidence.country import COLUMNS, LIFE_TABLE_AGES, population
from tbjax.evidence.country import quoted_figures as figures
from tbjax.evidence.country.surveys import Survey, asymptomatic_target
from tbjax.evidence.sources.reader import TargetRow

WHO = "WHO's Global Tuberculosis Reports 2024 and 2025"
_UN = "the UN's World Population Prospects 2024"
SOURCES = {
    **dict.fromkeys(["population", "births", "life_table"], _UN),
    **dict.fromkeys(["outcomes", "coverage", "notified", "households", "finance"], WHO),
    **dict.fromkeys(["underweight", "survey_prevalence", "asymptomatic_pct"], WHO),
    "hiv": "UNAIDS and the World Bank",
    "contacts": "Prem et al. 2021",
    "infection_risk_pct": "Houben and Dodd 2016",
}
_THOUSAND = 1000


def _rows(text: str, iso3: str) -> list[list[str]]:
    """The words after the code, on each of a country's lines."""
    return [line.split()[1:] for line in text.splitlines() if line.startswith(iso3)]


def _numbers(text: str, iso3: str) -> np.ndarray:
    return np.array([[_number(word) for word in row] for row in _rows(text, iso3)])


def _number(word: str) -> float:
    return np.nan if word == "-" else float(word)


def tables(iso3: str, names: list[str]) -> dict[str, pd.DataFrame]:
    """Those of the named tables that are quoted for this country."""
    if not _rows(figures.PEOPLE, iso3):
        return {}
    made = {"population": _population, "births": _births, "life_table": _life_table}
    made |= {"outcomes": _outcomes, "coverage": _coverage}
    found = {name: make(iso3) for name, make in made.items() if name in names}
    for name, text in figures.YEARLY.items():
        if name in names:
            table = pd.DataFrame(_numbers(text, iso3), columns=COLUMNS[name])
            found[name] = table.astype({"year": int})
    return found


def _population(iso3: str) -> pd.DataFrame:
    rows = _numbers(figures.PEOPLE, iso3)
    bands = pd.DataFrame(_THOUSAND * rows[:, 2:], rows[:, 0].astype(int), figures.PEOPLE_AGES)
    return population.as_evidence(population.in_five_year_groups(bands))


def _births(iso3: str) -> pd.DataFrame:
    quoted_years, thousands = _numbers(figures.PEOPLE, iso3)[:, :2].T
    years = np.arange(int(quoted_years[0]), int(quoted_years[-1]) + 1)
    births = _THOUSAND * PchipInterpolator(quoted_years, thousands)(years)
    return pd.DataFrame({"year": years, "births": births.round()})


def _life_table(iso3: str) -> pd.DataFrame:
    """Between the quoted ages and times, the log of the rate is taken to be linear."""
    rows = _numbers(figures.DEATHS, iso3)
    logs = np.log(rows[:, 1:] / _THOUSAND)
    by_age = np.array([np.interp(LIFE_TABLE_AGES, figures.DEATH_AGES, row) for row in logs])
    times = np.arange(rows[0, 0], rows[-1, 0] + 1, 5)
    rates = [np.exp(np.interp(times, rows[:, 0], column)).round(8) for column in by_age.T]
    return pd.DataFrame(np.column_stack([times, *rates]), columns=COLUMNS["life_table"])


def _outcomes(iso3: str) -> pd.DataFrame:
    rows = []
    for cohort, year, *words in _rows(figures.OUTCOMES, iso3):
        patients, *ends = map(float, words)
        rows.append((cohort, int(year), patients, *ends, patients - sum(ends)))
    return pd.DataFrame(rows, columns=COLUMNS["outcomes"])


def _coverage(iso3: str) -> pd.DataFrame:
    rows = [
        (measure, int(words[at]), float(words[at + 1]), float(words[at + 2]))
        for measure, *words in _rows(figures.COVERAGE, iso3)
        for at in range(0, len(words), 3)
    ]
    return pd.DataFrame(rows, columns=COLUMNS["coverage"])


def contacts(iso3: str) -> np.ndarray | None:
    """The country's contact matrix in five bands, if it is quoted."""
    matrix = _numbers(figures.CONTACTS, iso3)
    return matrix if matrix.size else None


def shares_by_age(iso3: str) -> list[TargetRow]:
    return [
        TargetRow(f"incidence_pct_age_{band}", figures.AGES_YEAR, *map(float, words))
        for band, *words in _rows(figures.AGES, iso3)
    ]


def surveys(iso3: str) -> list[Survey]:
    """The headline figure of each of the country's national prevalence surveys."""
    rows = _numbers(figures.SURVEYS, iso3).tolist()
    return [Survey(int(year), int(age), *rest[:4]) for year, age, *rest in rows]


def survey_targets(iso3: str) -> list[TargetRow]:
    """`asymptomatic_pct` and `infection_risk_pct`."""
    rows = [
        asymptomatic_target(int(year), without, with_symptoms)
        for year, *_, without, with_symptoms in _numbers(figures.SURVEYS, iso3).tolist()
        if without >= 0
    ]
    for year, *risk in _numbers(figures.INFECTION, iso3).tolist():
        rows.append(TargetRow("infection_risk_pct", int(year), *risk))
    return rows
