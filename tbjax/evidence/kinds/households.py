"""WHO's estimates of the household contacts of confirmed patients."""

import numpy as np
import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable, once
from tbjax.evidence.sources.reported import Reported
from tbjax.evidence.sources.series import first_of, yearly_table
from tbjax.evidence.sources.source import Source

_WHAT = "household size and contacts"
_LARGEST_HOUSEHOLD = 20  # The largest mean of any country is under 10.

HOUSEHOLDS = TableKind(
    name="households",
    label="WHO's household contacts",
    marks=("year e_hh_size", "year e_hh_contacts"),
    layouts=("e_hh_size e_hh_contacts newinc_con_prevtx e_prevtx_hh_contacts_pct",),
    borrows="newinc_con_prevtx",
    service="ltbi_estimates",
)


@once
def columns(reader: CountryReader) -> Reported:
    """Those of one report, since each revises the estimates."""

    def series_in(source: Source) -> np.ndarray:
        return first_of(*(source.series(c, reader.iso3) for c in ("e_hh_contacts", "e_hh_size")))

    source = reader.report_for(HOUSEHOLDS, _WHAT, series_in)
    return Reported([source] if source else [], reader.iso3, reader.account)


def _households(reader: CountryReader) -> pd.DataFrame | None:
    estimated = columns(reader)
    size = estimated.up_to("e_hh_size", _LARGEST_HOUSEHOLD, f"{_LARGEST_HOUSEHOLD} people")
    table = yearly_table({"size": size.round(2), "contacts": estimated["e_hh_contacts"]})
    estimated.credit(_WHAT)
    return table


KINDS = (HOUSEHOLDS,)
TABLE = EvidenceTable(
    "households", "year size contacts", "household size", KINDS, _households, quoted.WHO
)
TABLES = (TABLE,)
