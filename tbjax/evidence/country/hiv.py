"""HIV and antiretroviral therapy (ART), from UNAIDS's estimates."""

import pandas as pd

from tbjax.evidence.sources.reader import YEARS, CountryReader, Estimate, TargetRow

# The World Bank gives this for any prevalence up to it, so it is a limit and not an estimate.
_SMALLEST_PREVALENCE_PCT = 0.1
# Each column of the table `hiv`, and the kind of file that gives it.
_KINDS = {
    "prevalence_pct": "hiv_pct",
    "people": "hiv_people",
    "new_infections": "hiv_new_infections",
    "art_pct": "art_pct",
}
_IN_WORDS = {"hiv_people": "people living with HIV", "hiv_new_infections": "new HIV infections"}


def series(reader: CountryReader) -> dict[str, Estimate]:
    """Each column of the table `hiv`, with its bounds."""
    return {
        column: reader.estimate(kind, kind, _IN_WORDS.get(kind, kind))
        for column, kind in _KINDS.items()
    }


def series_in(table: pd.DataFrame) -> dict[str, Estimate]:
    """The same, from a table `hiv`, which has no bounds."""
    yearly = table.set_index("year").reindex(YEARS)
    return {column: Estimate.without_bounds(yearly[column].to_numpy(float)) for column in _KINDS}


def targets(reader: CountryReader, found: dict[str, Estimate]) -> list[TargetRow]:
    """`hiv_pct`, of people aged 15 to 49, and `art_pct`, of all people with HIV."""
    prevalence = found["prevalence_pct"].rows("hiv_pct")
    measured = [row for row in prevalence if row.value != _SMALLEST_PREVALENCE_PCT]
    if len(measured) < len(prevalence) and (source := reader.best("hiv_pct")):
        reader.remark(source, "years at 0.1% are not targets, since no lower figure is ever given")
    return measured + found["art_pct"].rows("art_pct")
