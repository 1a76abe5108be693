"""WHO's estimates of a country's burden, as targets."""

import numpy as np

from tbjax.evidence.sources.reader import CountryReader, Estimate, Yearly
from tbjax.tables.outputs import AGE_BANDS
from tbjax.tables.reading.ages import age_group

# The bands whose share of incidence is a target, by the bands of WHO's that each is made of.
SHARE_BANDS = {
    "0-4": ["0-4"],
    "5-14": ["5-14"],
    "15-34": ["15-24", "25-34"],
    "35-64": ["35-44", "45-54", "55-64"],
    "65plus": ["65plus"],
}
_HALVES = {"5-14": ("5-9", "10-14"), "15-24": ("15-19", "20-24")}


def mortality(reader: CountryReader) -> Estimate:
    """Deaths with and without HIV. Early reports have only the two parts, or only one."""
    total = reader.estimate("mortality", "e_mort_100k", "mortality")
    if not total.is_empty:
        return total
    negative = reader.estimate("mortality", "e_mort_exc_tbhiv_100k", "mortality")
    positive = reader.estimate("mortality", "e_mort_tbhiv_100k", "mortality_hiv")
    if negative.is_empty:
        return negative
    if positive.is_empty:
        reader.notes.append("Mortality leaves out people with HIV: the file has no more.")
        return negative
    reader.notes.append("Mortality and its bounds are the sums of those with and without HIV.")
    return Estimate(*np.add(negative, np.nan_to_num(positive)).round(10))


def notification_rate(reader: CountryReader, cases: np.ndarray, people: np.ndarray) -> np.ndarray:
    """New and relapse cases per 100,000: WHO's own rate, or else the count over the people."""
    rate = reader.yearly("burden")["c_newinc_100k"]
    kind = "burden"
    if np.isnan(rate).all():
        rate, kind = (1e5 * cases / people).round(2), "notifications"
    if not np.isnan(rate).all():
        reader.credit(reader.best(kind), "notifications")
    return rate


def share_with_hiv(reader: CountryReader, incidence: Estimate, with_hiv: Estimate) -> Estimate:
    """The percentage of incidence that is in people with HIV."""
    given = reader.estimate("burden", "e_tbhiv_prct", "tbhiv_pct")
    if not given.is_empty:
        return given
    cases = np.where(incidence.value > 0, incidence.value, np.nan)
    return Estimate.without_bounds(np.minimum(100 * with_hiv.value / cases, 100).round(2))


def cases_by_age(reader: CountryReader) -> dict[str, Estimate]:
    """Incident cases in each of WHO's age bands. Before 2025 WHO gave them only by sex."""
    source = reader.best("ages")
    if source is None:
        return {}
    rows = source.rows_where(reader.iso3, risk_factor=["all"], measure=["inc"], unit=["num"])
    has_sexes = "sex" in source.table.columns
    sexes = source.table.texts("sex", rows) if has_sexes else ["a"] * len(rows)
    groups: dict[tuple[object, str], list[int]] = {}
    for row, text, sex in zip(rows, source.table.texts("age_group", rows), sexes, strict=True):
        groups.setdefault((age_group(text), sex.casefold()[:1]), []).append(row)

    def of_one_sex(band: str, sex: str) -> np.ndarray:
        columns = Yearly(source, reader.iso3, groups.get((age_group(band), sex), []))
        return np.array([columns["best"], columns["lo"], columns["hi"]])

    def of_both(band: str) -> np.ndarray:
        figures = of_one_sex(band, "a")
        if np.isnan(figures[0]).all():
            figures = of_one_sex(band, "f") + of_one_sex(band, "m")
        if np.isnan(figures[0]).all() and band in _HALVES:
            figures = of_both(_HALVES[band][0]) + of_both(_HALVES[band][1])
        return figures

    bands = {band: Estimate(*of_both(band)) for band in AGE_BANDS}
    bands = {band: cases for band, cases in bands.items() if not cases.is_empty}
    if bands:
        reader.credit(source, "incidence by age")
    return bands


def rates_by_age(
    reader: CountryReader, cases: dict[str, Estimate], people: np.ndarray
) -> dict[str, Estimate]:
    """Incidence in each band, per 100,000 of the whole population."""
    if cases and all(np.isnan(band.value + people).all() for band in cases.values()):
        reason = "its counts give no rates, since the burden estimates lack that year's population"
        reader.remark(reader.chosen["ages"], reason)
    return {
        f"incidence_age_{band}": Estimate(*(1e5 * (np.array(figures) / people)))
        for band, figures in cases.items()
    }


def shares_by_age(cases: dict[str, Estimate]) -> dict[str, Estimate]:
    """The percentage of incidence in each of five bands. The errors of WHO's bands are taken to
    be independent."""
    if set(cases) != set(AGE_BANDS):
        return {}
    everyone = np.sum([band.value for band in cases.values()], axis=0)
    everyone = np.where(everyone > 0, everyone, np.nan)
    shares = {}
    for name, bands in SHARE_BANDS.items():
        values, lows, highs = np.stack([cases[band] for band in bands], axis=1)
        value = values.sum(axis=0)
        below, above = np.linalg.norm(values - lows, axis=0), np.linalg.norm(highs - values, axis=0)
        figures = 100 * np.array([value, value - below, value + above]) / everyone
        shares[f"incidence_pct_age_{name}"] = Estimate(*figures.clip(0, 100).round(2))
    return shares


def total_population(reader: CountryReader) -> np.ndarray:
    """The people to whom WHO's rates refer."""
    people = reader.yearly("burden")["e_pop_num"]
    if (people > 0).any():
        reader.credit(reader.best("burden"), "the total population")
    return np.where(people > 0, people, np.nan)
