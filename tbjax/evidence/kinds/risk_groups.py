"""The size, screening and patients of groups at high risk, from WHO's policies and services."""

from typing import NamedTuple

import pandas as pd

from tbjax.evidence.kinds.burden import people_in_any_year
from tbjax.evidence.kinds.notifications import patients
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import first_of, positive, stacked_table


class _Columns(NamedTuple):
    """WHO's columns for a group. It does not ask for every figure of every group."""

    people: str = ""
    screened: str = ""
    cases: str = ""


_IN_EVERY_RELEASE = {
    "prisoners": _Columns("prisoners", "prisoners_screen", "newrel_prisoners"),
    "miners": _Columns("miners", "miners_screen"),
    "hiv": _Columns("plhiv_all", "plhiv_all_screen"),
    "health_workers": _Columns("hcw_tot", cases="hcw_tb_infected"),
}
_GROUPS = _IN_EVERY_RELEASE | {
    group: _Columns(cases=f"newrel_{group}") for group in ("indigenous", "migrants", "homeless")
}

RISK_GROUPS = TableKind(
    name="risk_groups",
    label="WHO's risk groups",
    marks=tuple(f"year {c}" for c in ("newrel_prisoners", "prisoners", "miners", "hcw_tot")),
    layouts=tuple(
        " ".join(column for columns in groups.values() for column in columns)
        for groups in (_IN_EVERY_RELEASE, _GROUPS)
    ),
    renamed={"hcw_tb_notified": "hcw_tb_infected"},
    borrows="c_newinc",
    # These two count the country's districts, and say what it calls them.
    breakdowns="district district_description",
    whole_numbers=True,
    service="policies",
)


def _risk_groups(reader: CountryReader) -> pd.DataFrame | None:
    columns, groups = reader.reported(RISK_GROUPS), {}
    everyone = people_in_any_year(reader)
    notified = first_of(positive(patients(reader).cases), everyone)
    for group, names in _GROUPS.items():
        groups[group] = {
            "people": positive(columns.up_to(names.people, everyone, "the population")),
            "screened": columns.up_to(names.screened, everyone, "the population"),
            "cases": columns.up_to(names.cases, notified, "all notified cases"),
        }
    table = stacked_table("group", groups)
    if table is not None:
        columns.credit("risk groups")
    return table


KINDS = (RISK_GROUPS,)
TABLES = (
    EvidenceTable(
        "risk_groups", "group year people screened cases", "risk groups", KINDS, _risk_groups
    ),
)
