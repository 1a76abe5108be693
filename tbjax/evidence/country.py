"""What is known of a country beyond its targets: the tables of `Targets.evidence`.

A table is absent if nothing is known, and `Targets.account` says where each came from. Counts
are people, and a figure that is not known is NaN. `docs/data.md` explains each column.
"""

import pandas as pd

from tbjax._errors import InputError, require_known
from tbjax.evidence.kinds import evidence_tables
from tbjax.evidence.kinds.population import FIVE_YEAR_AGES, LIFE_TABLE_AGES
from tbjax.tables.targets import Targets

__all__ = ["COLUMNS", "FIVE_YEAR_AGES", "LIFE_TABLE_AGES", "require"]

COLUMNS = {name: table.columns.split() for name, table in evidence_tables().items()}


def require(targets: Targets, name: str) -> pd.DataFrame:
    """A table that a model cannot do without. If it is absent, the error says what to add."""
    require_known(name, COLUMNS, "table of evidence")
    if name in targets.evidence:
        return targets.evidence[name]
    table = evidence_tables()[name]
    if not targets.iso3:
        raise InputError(f"This model needs a country's {table.words}. Name the COUNTRY too.")
    advice = (
        f"The files have no {table.words} for {targets.name}, which is needed here. Run `tbjax "
        f"data download`, or add a table of {table.kinds[0].label} with --data."
    )
    raise InputError(" ".join([advice, *targets.gaps.get(name, ())]))
