"""The patients whom providers outside the national programme notified."""

import pandas as pd

from tbjax.evidence.kinds.burden import people_in_any_year
from tbjax.evidence.kinds.notifications import patients
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import first_of, positive, stacked_table

_SECTORS = {"private": "priv", "other_public": "pub"}

PROVIDERS = TableKind(
    name="providers",
    label="WHO's public-private mix",
    marks=("year priv_new_dx", "year pub_new_dx"),
    layouts=("priv_new_dx priv_wrd pub_new_dx pub_wrd",),
    borrows="c_newinc",
    whole_numbers=True,
)


def _providers(reader: CountryReader) -> pd.DataFrame | None:
    columns, sectors = reader.reported(PROVIDERS), {}
    notified = first_of(positive(patients(reader).cases), people_in_any_year(reader))
    for sector, start in _SECTORS.items():
        cases = columns.up_to(f"{start}_new_dx", notified, "all notified cases")
        tested = columns.up_to(f"{start}_wrd", cases, f"{start}_new_dx")
        sectors[sector] = {"cases": cases, "rapid_test": tested}
    columns.credit("patients of other providers")
    return stacked_table("sector", sectors)


KINDS = (PROVIDERS,)
TABLES = (
    EvidenceTable(
        "providers",
        "sector year cases rapid_test",
        "patients of other providers",
        KINDS,
        _providers,
    ),
)
