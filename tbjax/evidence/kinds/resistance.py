"""WHO's estimates of the share of patients whose TB resists rifampicin."""

import numpy as np

from tbjax._errors import InputError
from tbjax.evidence.kinds.burden import people_in_any_year
from tbjax.evidence.sources.kinds import TableKind, with_bounds
from tbjax.evidence.sources.reader import CountryReader
from tbjax.evidence.sources.series import Estimate, is_empty, missing

_OUTPUTS = {"rr_pct_new": "e_rr_pct_new", "rr_pct_retreated": "e_rr_pct_ret"}
# Resistance under 1% does occur in new cases, but not under this in every row of a table.
_SMALLEST_PCT = 0.1
_SMALL_COUNTRY = 1e6  # People.

RESISTANCE = TableKind(
    name="resistance",
    label="WHO's RR-TB estimates",
    marks=("year e_rr_pct_new", "year e_rr_pct_ret"),
    layouts=(with_bounds(*_OUTPUTS.values()),),
    essentials="e_rr_pct_new_lo e_rr_pct_ret_lo",
    headings={
        "estimatedpercentageofnewtbcaseswithrifampicinresistanttb": "e_rr_pct_new",
        "errpctnew|enewmdrpcnt": "e_rr_pct_new",
        "estimatedpercentageofpreviouslytreatedtbcaseswithrifampicinresistanttb": "e_rr_pct_ret",
        "errpctret|eretmdrpcnt": "e_rr_pct_ret",
    },
    service="mdr_rr_estimates",
)
KINDS = (RESISTANCE,)
TABLES = ()


def _is_too_small(reader: CountryReader) -> bool:
    """WHO's report of 2025 stopped estimating resistance in 32 countries, all of them small.
    Nothing is under review there, so an earlier report does not stand in."""
    reports = reader.ranked(RESISTANCE)
    if not reports or not np.all(people_in_any_year(reader) < _SMALL_COUNTRY):
        return False
    newest, *older = reports
    if not all(is_empty(newest.series(column, reader.iso3)) for column in _OUTPUTS.values()):
        return False
    reader.account.preferred[RESISTANCE.name] = newest
    for source in older:
        reason = f"{newest.label} is newer, and has no estimate for so small a country"
        reader.account.remark(source, reason)
    return True


def resistance(reader: CountryReader) -> dict[str, Estimate]:
    """`rr_pct_new` and `rr_pct_retreated`."""
    if _is_too_small(reader):
        return dict.fromkeys(_OUTPUTS, Estimate.without_bounds(missing()))
    found = {name: reader.estimate(RESISTANCE, column, name) for name, column in _OUTPUTS.items()}
    source = reader.account.preferred.get(RESISTANCE.name)
    if source is None:
        return found
    if 0 < source.largest("e_rr_pct_new") < _SMALLEST_PCT and source.largest("e_rr_pct_ret") <= 1:
        raise InputError(
            f"{source.table.name}: every figure of e_rr_pct_new is under {_SMALLEST_PCT}, so they "
            "look like fractions. Give them in per cent."
        )
    if "e_new_mdr_pcnt" in source.table.headings and "e_rr_pct_new" not in source.table.headings:
        reader.notes.append(
            "This early report estimates multidrug resistance, which stands in for rifampicin "
            "resistance."
        )
    return found
